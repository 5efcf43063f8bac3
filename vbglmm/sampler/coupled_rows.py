"""The sampler's log-likelihood of rows that have several predictors, in compiled code.

The K predictors that α adds to are stacked in one long η, with m places for each. The family's coefficients add to
the predictors as they do to those of prototypes, with a prototype for each row.
"""

from vbglmm._jit.compiling import at, called
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.coupled_rows import CoupledRows, evaluate_rows
from vbglmm.families.kernels import ETA, SLOPE
from vbglmm.sampler.family_parameters import PREDICTOR, SOURCE, PackedPrototypes, predict_parameters
from vbglmm.sampler.tape import ADJOINT


@called
def coupled_log_likelihood(
    length: int, places: Integers, of_family: PackedPrototypes, rows: CoupledRows, registers: Floats, by_row: Floats
) -> float:
    """That of `length` rows, whose stacked η is in `by_row`, where its slopes are left. `places` is as in the model."""
    predictors, values, gradient = rows.predictors, rows.values, rows.gradient
    width = predictors.shape[1]
    predict_parameters(of_family.offsets, of_family.columns, of_family.places, registers, predictors)
    for number in range(len(places)):
        for first in range(0, width, LANES):
            whole = load(predictors, places[number], first) + load(by_row, ETA, number * width + first)
            store(predictors, places[number], first, whole)
    for spare in range(length, width):  # a curve may be undefined at zero
        for place in range(len(predictors)):
            predictors[place, spare] = predictors[place, length - 1]

    evaluate_rows(rows, width)
    for spare in range(length, width):
        values[0, spare] = 0.0
        for place in range(len(gradient)):
            gradient[place, spare] = 0.0

    for number in range(len(places)):
        for first in range(0, width, LANES):
            store(by_row, SLOPE, number * width + first, load(gradient, places[number], first))
    for column in range(len(of_family.columns)):
        total = spread(0.0)
        for first in range(0, width, LANES):
            total += load(of_family.columns, column, first) * load(gradient, of_family.places[column, PREDICTOR], first)
        registers[ADJOINT, at(of_family.places[column, SOURCE])] += add_up(total)

    total = spread(0.0)
    for first in range(0, width, LANES):
        total += load(values, 0, first)
    return add_up(total)
