"""Runs a family's compiled steps over the rows of a response, once for all the rows that are alike.

Rows are alike if they agree in their data and in how their predictors depend on the coefficients. One of them, their
*prototype*, stands for them all. So a negative binomial needs a gamma function for each distinct count, and Student's
family needs one for all its rows.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from vbglmm._jit.addresses import CHAIN, PREPARATION, address_of, call_chain, call_preparation, select
from vbglmm._jit.compiling import bare_kernel
from vbglmm._jit.lanes import LANES, load, store
from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.families.compiled import CompiledLikelihood
from vbglmm.families.kernels import RowLikelihood, skip
from vbglmm.families.predictors import LinearPredictor
from vbglmm.priors.block import ParameterBlock, with_places
from vbglmm.priors.parameter import Parameter

SHIFT, CONSTANT, CONSTANT_GRADIENT = range(3)  # the rows that `prepare_prototypes` fills. The gradient has several
_MOST_PROTOTYPES = 0.75  # a share of the rows. Beyond it, too little work would be saved to be worth finding them


@bare_kernel
def prepare_prototypes(address: int, data: Floats, predictors: Floats, fields: Floats, results: Floats) -> None:
    """Run the `prepare` at an address, to fill `fields` and `results`. Each array has a column a prototype."""
    for first in range(0, results.shape[1], LANES):
        gradient = skip(select(results, first, LANES), CONSTANT_GRADIENT)
        shift, constant = call_preparation(
            address,
            select(data, first, LANES),
            select(predictors, first, LANES),
            select(fields, first, LANES),
            gradient,
        )
        store(results, SHIFT, first, shift)
        store(results, CONSTANT, first, constant)


@bare_kernel
def chain_prototypes(address: int, data: Floats, predictors: Floats, slopes: Floats, gradient: Floats) -> None:
    """Run the `chain` at an address, to fill `gradient`. The rows of `slopes` are the slope in η and the extras."""
    for first in range(0, slopes.shape[1], LANES):
        extras = skip(select(slopes, first, LANES), 1)
        call_chain(
            address,
            select(data, first, LANES),
            select(predictors, first, LANES),
            load(slopes, 0, first),
            extras,
            select(gradient, first, LANES),
        )


class PlainRows:
    """The rows of a family with no parameters, whose fields need no preparation.

    Its methods, like those of `Prototypes`, do the work of the `Family` methods of the same names.

    `weights` multiply the kernel and `constant_weights` the constant. Each is (n,), or None if all are 1.
    """

    def __init__(
        self, likelihood: CompiledLikelihood, count: int, weights: Floats | None, constant_weights: Floats | None
    ) -> None:
        fields = _weigh_fields(_stack(likelihood.data, count), likelihood.weighted_fields, weights)
        self._rows = RowLikelihood(likelihood.kernel, fields, likelihood.shift, extras=0)
        self._constant = _weigh(np.broadcast_to(likelihood.constant, count), constant_weights)

    def rows(self, auxiliary: Sequence[float] | Floats) -> RowLikelihood:
        return self._rows

    def constant(self, auxiliary: Sequence[float] | Floats) -> tuple[Floats, Floats]:
        return self._constant, np.zeros(0)

    def chain(self, auxiliary: Sequence[float] | Floats, slopes: Floats) -> Floats:
        return np.zeros(0)


class Prototypes:
    """The rows of a family with parameters, as m prototypes.

    `owned` is the family's part of θ. The weights are as for `PlainRows`.

    Attributes:
        prototype: Each row's prototype, (n,).
        data: Each prototype's data, (·, m). The last prototype is repeated, so that m fills whole lanes.
        predictors: The family's predictors, with a row a prototype.
        counts: How many times each prototype's constant enters the log-likelihood, (m,).
    """

    def __init__(
        self,
        likelihood: CompiledLikelihood,
        count: int,
        weights: Floats | None,
        constant_weights: Floats | None,
        predictors: Sequence[LinearPredictor],
        owned: Iterable[Parameter | ParameterBlock],
    ) -> None:
        assert likelihood.steps is not None
        self._kernel = likelihood.kernel
        self._steps = likelihood.steps
        self.shift = likelihood.shift
        self.weighted_fields = likelihood.weighted_fields
        self.weights = weights
        self._constant = likelihood.constant
        self._constant_weights = constant_weights
        self._lone = [(place, each) for place, each in with_places(owned) if isinstance(each, Parameter)]

        by_row = [np.broadcast_to(column, count) for column in likelihood.data]
        keys = [*by_row, *(key for predictor in predictors for key in predictor.inputs)]
        self.prototype, examples = _find_prototypes(keys, count)
        examples = np.append(examples, np.repeat(examples[-1:], -len(examples) % LANES))
        self.data = _stack([column[examples] for column in by_row], len(examples))
        self.predictors = [predictor.take(examples) for predictor in predictors]
        self.counts = np.bincount(self.prototype, constant_weights, len(examples)).astype(float)

    @property
    def addresses(self) -> tuple[int, int]:
        """Those of `prepare` and `chain`, in this process only."""
        return address_of(self._steps.prepare, PREPARATION), address_of(self._steps.chain, CHAIN)

    @property
    def fixed_constant(self) -> float:
        """The sum over the rows of the part of the constant that depends on no parameter."""
        return float(_weigh(np.broadcast_to(self._constant, len(self.prototype)), self._constant_weights).sum())

    def rows(self, auxiliary: Sequence[float] | Floats) -> RowLikelihood:
        fields, results = self._prepare(auxiliary)
        fields = _weigh_fields(fields.take(self.prototype, axis=1), self.weighted_fields, self.weights)
        shift = self.shift + results[SHIFT].take(self.prototype)
        return RowLikelihood(self._kernel, fields, shift, self._steps.extras if len(auxiliary) else 0)

    def constant(self, auxiliary: Sequence[float] | Floats) -> tuple[Floats, Floats]:
        _, results = self._prepare(auxiliary)
        constant = _weigh(self._constant + results[CONSTANT].take(self.prototype), self._constant_weights)
        return constant, self._to_coefficients(self.counts * results[CONSTANT_GRADIENT:], len(auxiliary))

    def chain(self, auxiliary: Sequence[float] | Floats, slopes: Floats) -> Floats:
        if not self._steps.extras or not len(auxiliary):  # then the parameters are in the constant alone
            return np.zeros(len(auxiliary))
        totals = np.array([totals_by(self.prototype, column, len(self.counts)) for column in slopes.T])
        predictors = self._predictor_values(auxiliary)
        gradient = np.zeros(predictors.shape)
        chain_prototypes(self.addresses[1], self.data, predictors, totals, gradient)
        return self._to_coefficients(gradient, len(auxiliary))

    def _prepare(self, auxiliary: Sequence[float] | Floats) -> tuple[Floats, Floats]:
        """The fields and the results that `prepare_prototypes` fills."""
        predictors = self._predictor_values(auxiliary)
        count, size = predictors.shape
        fields = np.empty((self._steps.fields, size))
        results = np.zeros((CONSTANT_GRADIENT + count, size))
        prepare_prototypes(self.addresses[0], self.data, predictors, fields, results)
        return fields, results

    def _predictor_values(self, auxiliary: Sequence[float] | Floats) -> Floats:
        """Each predictor in each prototype, (K, m), from the natural values of the family's elements of θ."""
        coefficients = np.array(auxiliary, dtype=float)
        for place, parameter in self._lone:
            coefficients[place] = parameter.unconstrain(coefficients[place])
        return np.array([each.columns.dot(coefficients[each.span]) + each.offset for each in self.predictors])

    def _to_coefficients(self, by_predictor: Floats, size: int) -> Floats:
        """The gradient in the `size` coefficients, from that in each prototype's predictors, (K, m)."""
        gradient = np.zeros(size)
        for predictor, own in zip(self.predictors, by_predictor, strict=True):
            gradient[predictor.span] += own.dot(predictor.columns)
        return gradient


def _weigh(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else weights * values


def _weigh_fields(fields: Floats, count: int, weights: Floats | None) -> Floats:
    """Multiply the first `count` fields by any weights, in place."""
    if weights is not None:
        fields[:count] *= weights
    return fields


def _stack(columns: Sequence[float | Floats], count: int) -> Floats:
    """A (len(columns), count) array of numbers or of values by row."""
    stacked = np.empty((len(columns), count))
    for place, column in enumerate(columns):
        stacked[place] = column
    return stacked


def _find_prototypes(keys: Iterable[Floats | Integers], count: int) -> tuple[Integers, Integers]:
    """Number `count` rows so that those with one number agree in every key. Also returns a row with each number."""
    prototype = np.zeros(count, np.intp)
    size = min(count, 1)
    for key in keys:
        if (key == key[:1]).all():
            continue
        codes, values = pd.factorize(key, use_na_sentinel=False)
        prototype, pairs = pd.factorize(prototype * len(values) + codes)
        size = len(pairs)
        if size > _MOST_PROTOTYPES * count:
            every = np.arange(count)
            return every, every
    examples = np.empty(size, np.intp)
    examples[prototype] = np.arange(count)
    return prototype, examples
