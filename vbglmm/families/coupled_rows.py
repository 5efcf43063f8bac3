"""Runs a `CoupledLikelihood` in compiled code: first any curve, then the rows, then the curve backwards."""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.addresses import PREPARATION, address_of, call_preparation, select
from vbglmm._jit.compiling import called
from vbglmm._jit.lanes import LANES, load, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.coupled import CoupledLikelihood
from vbglmm.families.curves.kernel import run_backward, run_forward
from vbglmm.families.kernels import skip

_LARGEST_ETA = 1e150  # of a curve, whose square is still finite


class CoupledRows(NamedTuple):
    """Room for m rows, in whole lanes, and for P predictors. The caller fills in `predictors`, (P, m).

    Attributes:
        address: That of the row's subroutine.
        curve_parameters: The number of those, or 0 if there is no curve.
        steps: The curve's.
        data: The subroutine's, (·, m).
        registers: The curve's, (·, m), with its inputs and constants in their places.
        adjoints: Theirs.
        scratch: The subroutine's, (·, LANES).
        values: Each row's log-likelihood, (1, m).
        gradient: Its derivative in each predictor, (P, m).
    """

    address: int
    curve_parameters: int
    steps: Integers
    data: Floats
    registers: Floats
    adjoints: Floats
    scratch: Floats
    predictors: Floats
    values: Floats
    gradient: Floats

    @classmethod
    def none(cls) -> "CoupledRows":
        """The empty ones of a model with one η, which let one compiled density serve every model."""
        empty = np.zeros((0, 0))
        return cls(0, 0, np.zeros((0, 3), np.int64), *[empty] * 7)

    @classmethod
    def of(cls, likelihood: CoupledLikelihood, count: int) -> "CoupledRows":
        """For all of its `count` rows. The last one fills any spare lanes."""
        width = math.ceil(count / LANES) * LANES
        steps, registers, parameters = np.zeros((0, 3), np.int64), np.zeros((0, width)), 0
        if (curve := likelihood.curve) is not None:
            assert likelihood.inputs is not None
            steps, parameters = np.ascontiguousarray(curve.steps, np.int64), len(curve.parameters)
            known = *[0.0] * parameters, *likelihood.inputs.T, *curve.constants
            registers = _stacked([*known, *[0.0] * len(steps)], count, width)
        address, data = address_of(likelihood.row, PREPARATION), _stacked(list(likelihood.data), count, width)
        unfilled = cls.none()._replace(address=address, curve_parameters=parameters, steps=steps)
        scratch, predictors = np.zeros((likelihood.scratch, LANES)), np.zeros((likelihood.count, 0))
        return unfilled._replace(data=data, registers=registers, scratch=scratch, predictors=predictors).own_copy()

    def own_copy(self, width: int | None = None) -> "CoupledRows":
        """One that another thread can write in. With a `width`, it has only so many of the first rows."""
        data = self.data if width is None else self.data[:, :width].copy()
        registers = self.registers[:, :width].copy()
        predictors, gradient = np.zeros((2, len(self.predictors), data.shape[1]))
        written = np.zeros_like(registers), np.zeros_like(self.scratch), predictors, np.zeros((1, data.shape[1]))
        return CoupledRows(self.address, self.curve_parameters, self.steps, data, registers, *written, gradient)


def _stacked(columns: list[float | Floats], count: int, width: int) -> Floats:
    """Numbers, or values for `count` rows, as (len(columns), width)."""
    array = np.empty((len(columns), width))
    for place, column in enumerate(columns):
        array[place, :count] = column
    array[:, count:] = array[:, count - 1 : count]
    return array


@called
def copy_line(source: Floats, line: int, target: Floats, target_line: int, width: int) -> None:
    """Copy the start of one row of an array to another's, in whole lanes."""
    for first in range(0, width, LANES):
        store(target, target_line, first, load(source, line, first))


@called
def evaluate_rows(rows: CoupledRows, width: int) -> None:
    """Fill in the values and the gradient of the first `width` rows. Where a curve is undefined, the value is -∞."""
    address, curved, steps, data, registers, adjoints, scratch, predictors, values, gradient = rows
    if curved:
        for parameter in range(curved):
            copy_line(predictors, parameter, registers, parameter, width)
        run_forward(steps, registers, width)
        copy_line(registers, len(registers) - 1, predictors, curved, width)

    for first in range(0, width, LANES):
        own_predictors = skip(select(predictors, first, LANES), curved)
        own_gradient = skip(select(gradient, first, LANES), curved)
        _, value = call_preparation(
            address, select(data, first, LANES), own_predictors, select(scratch, 0, LANES), own_gradient
        )
        store(values, 0, first, value)

    if curved:
        copy_line(gradient, curved, adjoints, len(adjoints) - 1, width)
        run_backward(steps, registers, adjoints, width)
        for parameter in range(curved):
            copy_line(adjoints, parameter, gradient, parameter, width)
        for row in range(width):
            if not abs(predictors[curved, row]) < _LARGEST_ETA:
                values[0, row] = -math.inf
