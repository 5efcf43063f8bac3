"""The compiled likelihood of a row that depends on several predictors, any of which may have effects of its own.

It is one subroutine, with the signature of a family's `prepare`:

    row(data, predictors, scratch, gradient) -> (0, the row's weighted log-likelihood)

which writes its derivative in every predictor. `whole_row` makes one from any family's kernel and steps, so a family
with one η needs nothing more to take effects in `zero=` or `dispersion=`, to follow a curve, or to be one of several.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from vbglmm._jit.addresses import RowKernel, RowPreparation, Rows, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps
from vbglmm.families.curves.program import Curve
from vbglmm.families.kernels import MAX_EXTRAS, skip
from vbglmm.families.predictors import LinearPredictor

_KERNEL_WEIGHT, _CONSTANT_WEIGHT, _SHIFT, _CONSTANT, _OWN_DATA = range(5)  # the data of `whole_row`


@dataclass(frozen=True)
class CoupledLikelihood:
    """A `row` subroutine that reads so many predictors, its `count`, and writes in so many fields of `scratch`.

    Attributes:
        data: Each is a number, or has a value a row.
        places: By name, where each predictor that coefficients or effects add to is among those.
        of_parameters: What the family's parameters add to the predictor at each of some places.
        curve: If there is one, its K parameters are the first predictors. Its value then takes the place K, where the
            subroutine's own predictors begin.
        inputs: The curve's, (n, m).
    """

    row: RowPreparation
    data: tuple[float | Floats, ...]
    scratch: int
    count: int
    places: Mapping[str, int]
    of_parameters: Sequence[tuple[int, LinearPredictor]] = ()
    curve: Curve | None = None
    inputs: Floats | None = None

    def moved(self, places: int, coefficients: int = 0) -> "CoupledLikelihood":
        """With so many other predictors before its own, and so many other coefficients before those of its family."""
        shifted = [(place + places, replace(own, first=own.first + coefficients)) for place, own in self.of_parameters]
        named = {name: place + places for name, place in self.places.items()}
        return replace(self, count=self.count + places, places=named, of_parameters=shifted)


def whole_row(
    likelihood: CompiledLikelihood,
    predictors: Sequence[LinearPredictor],
    of_kernel: float | Floats,
    of_constant: float | Floats,
) -> CoupledLikelihood:
    """That of a family with one η, named "", which its own `predictors` follow. Its two parts have these weights."""
    steps = likelihood.steps_to_wrap
    return CoupledLikelihood(
        row=_whole_row(likelihood.kernel, steps, len(predictors)),
        data=(of_kernel, of_constant, likelihood.shift, likelihood.constant, *likelihood.data),
        scratch=steps.fields + MAX_EXTRAS + 2 * len(predictors),
        count=1 + len(predictors),
        places={"": 0},
        of_parameters=list(enumerate(predictors, 1)),
    )


@functools.cache
def _whole_row(kernel: RowKernel, steps: ParameterSteps, count: int) -> RowPreparation:
    """The subroutine for a family with `count` predictors beside η."""
    prepare, chain = steps.prepare, steps.chain
    field_count, has_extras = steps.fields, steps.extras > 0

    @subroutine
    def row(data: Rows, predictors: Rows, scratch: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        own_data = skip(data, _OWN_DATA)
        others = skip(predictors, 1)
        extras = skip(scratch, field_count)
        of_constant = skip(extras, MAX_EXTRAS)
        of_kernel = skip(of_constant, count)

        shift, constant = prepare(own_data, others, scratch, of_constant)
        terms = kernel(read(predictors, 0) + read(data, _SHIFT) + shift, scratch)
        if has_extras:
            write(extras, 0, terms[3])
            write(extras, 1, terms[4])
            write(extras, 2, terms[5])
            chain(own_data, others, terms[1], extras, of_kernel)

        kernel_weight = read(data, _KERNEL_WEIGHT)
        constant_weight = read(data, _CONSTANT_WEIGHT)
        write(gradient, 0, kernel_weight * terms[1])
        for other in range(count):
            slope = kernel_weight * read(of_kernel, other) + constant_weight * read(of_constant, other)
            write(gradient, 1 + other, slope)
        return spread(0.0), kernel_weight * terms[0] + constant_weight * (constant + read(data, _CONSTANT))

    return row


def added(parts: Sequence[CoupledLikelihood]) -> CoupledLikelihood:
    """The sum of some likelihoods, whose predictors have distinct names, and whose coefficients come in turn."""
    return reduce(_both, parts)


def _both(first: CoupledLikelihood, second: CoupledLikelihood) -> CoupledLikelihood:
    coefficients = max((own.span.stop for _, own in first.of_parameters), default=0)
    later = second.moved(first.count, coefficients)
    return CoupledLikelihood(
        row=_sum_of_rows(first.row, second.row, len(first.data), first.count, first.scratch),
        data=(*first.data, *second.data),
        scratch=first.scratch + second.scratch,
        count=later.count,
        places={**first.places, **later.places},
        of_parameters=[*first.of_parameters, *later.of_parameters],
    )


@functools.cache
def _sum_of_rows(
    first: RowPreparation, second: RowPreparation, data_count: int, count: int, scratch_count: int
) -> RowPreparation:
    """The three counts are those of the `first`."""

    @subroutine
    def row(data: Rows, predictors: Rows, scratch: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        nothing, value = first(data, predictors, scratch, gradient)
        _, rest = second(
            skip(data, data_count), skip(predictors, count), skip(scratch, scratch_count), skip(gradient, count)
        )
        return nothing, value + rest

    return row
