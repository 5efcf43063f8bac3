"""What a family gives to compiled code: one description of its likelihood, for the sweep and the sampler alike.

A row's log-likelihood is kernel(η + shift, fields) + constant. The work is split by how often it must be done:

- NumPy makes a row's *data* once, with the parts of the shift and of the constant that depend on the response alone.
- `prepare` runs once for each θ. From the data and the row's other predictors, as in `predictors.py`, it makes the
  fields and the rest of the shift and of the constant.
- The kernel runs for each value of η. See `kernels.py`.
- `chain` takes the kernel's derivatives back to those predictors.

All of it describes a row of unit weight. `prototypes.py` applies the weights.
"""

import functools
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.addresses import RowChain, RowKernel, RowPreparation, Rows, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.predictors import LARGEST_LOGARITHM
from vbglmm.families.special import within


@dataclass(frozen=True)
class ParameterSteps:
    """The two subroutines through which a family's parameters enter its likelihood.

    `prepare(data, predictors, fields, gradient)` writes the kernel's `fields`, and returns the shift and the constant.
    In `gradient` it writes the constant's derivative in each predictor.

    `chain(data, predictors, slope, extras, gradient)` writes the kernel's derivative in each predictor, given that in
    η and its first `extras` extras. These may be expectations, or sums over like rows, so it must be linear in them.
    No `extras` means that the parameters enter the constant alone, and `chain` is then skipped. So ask for one even if
    they enter only the shift.

    A derivative that is never written is zero.
    """

    prepare: RowPreparation
    chain: RowChain
    fields: int
    extras: int


@dataclass(frozen=True)
class CompiledLikelihood:
    """A family's likelihood of some rows. `shift`, `constant` and each of `data` are a number or have a value a row.

    A family with no parameters has no `steps`, and its data are the kernel's fields. The kernel must be proportional
    to its first `weighted_fields` fields, so that a weight can multiply them.
    """

    kernel: RowKernel
    data: tuple[float | Floats, ...] = ()
    shift: float | Floats = 0.0
    constant: float | Floats = 0.0
    weighted_fields: int = 1
    steps: ParameterSteps | None = None

    @property
    def steps_to_wrap(self) -> ParameterSteps:
        """Its steps, or ones that only pass on its data, so that a wrapper can treat every family alike."""
        count = len(self.data)
        return self.steps or ParameterSteps(_copying(count), _no_chain, fields=count, extras=0)


@functools.cache
def _copying(count: int) -> RowPreparation:
    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        for field in range(count):
            write(fields, field, read(data, field))
        return spread(0.0), spread(0.0)

    return prepare


@subroutine
def _no_chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
    return


@functools.cache
def linear_chain(*factors: tuple[float, ...]) -> RowChain:
    """The `chain` for a shift, and quantities behind the extras, that are linear in the predictors.

    Each of `factors` is for one predictor. It has the derivative of the shift, and then that of each extra's quantity.
    """
    matrix = np.array(factors, dtype=float)
    count, width = matrix.shape

    @subroutine
    def chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
        for predictor in range(count):
            total = matrix[predictor, 0] * slope
            for extra in range(1, width):
                total += matrix[predictor, extra] * read(extras, extra - 1)
            write(gradient, predictor, total)

    return chain


@subroutine
def read_logarithm(predictors: Rows, place: int) -> Lanes:
    """A predictor that is the log of a dispersion, held where the dispersion can still be squared."""
    return within(read(predictors, place), LARGEST_LOGARITHM)
