"""How the family's parameters enter the sampler's log-likelihood, and how its gradient gets back to them.

Before the rows are visited, `prepare_rows` takes the family's coefficients from the tape, through its predictors and
its compiled `prepare`, to each row's fields. Afterwards `chain_rows` takes the rows' derivatives back to the tape. Both
work on the prototypes of `families/prototypes.py`.
"""

from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, called
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.kernels import ETA, EXTRAS, SLOPE
from vbglmm.families.prototypes import (
    CONSTANT,
    CONSTANT_GRADIENT,
    SHIFT,
    Prototypes,
    chain_prototypes,
    prepare_prototypes,
)
from vbglmm.sampler.tape import ADJOINT, VALUE

PREDICTOR, SOURCE = range(2)  # the columns of `PackedPrototypes.places`


class PackedPrototypes(NamedTuple):
    """A family's `Prototypes`, as compiled code reads them. There are m prototypes of n rows, and K predictors.

    Attributes:
        prepare: The address of the family's step of that name.
        chain: The same for its other step.
        weighted_fields: How many of the first fields a row's weight multiplies.
        prototype: Each row's prototype, (n,).
        weights: Each row's weight, (n,).
        data: Each prototype's data, (·, m).
        counts: How many times each prototype's constant enters the log-likelihood, (1, m).
        offsets: Those of the predictors, (K, m).
        columns: The columns of all the predictors, (c, m).
        places: For each column, the predictor that it adds to, and where the tape holds its coefficient, (c, 2).
    """

    prepare: int
    chain: int
    weighted_fields: int
    prototype: Integers
    weights: Floats
    data: Floats
    counts: Floats
    offsets: Floats
    columns: Floats
    places: Integers


class PrototypeWork(NamedTuple):
    """One chain's arrays for `prepare_prototypes` and `chain_prototypes`, each with a column a prototype."""

    predictors: Floats
    fields: Floats
    results: Floats
    slopes: Floats
    gradient: Floats


def no_prototypes() -> PackedPrototypes:
    """The empty prototypes of a family with no parameters, which let one compiled density serve every family."""
    empty = np.zeros((0, 0))
    return PackedPrototypes(
        0, 0, 0, np.zeros(0, np.intp), np.zeros(0), empty, empty, empty, empty, np.zeros((0, 2), np.intp)
    )


def pack_prototypes(prototypes: Prototypes, sources: list[int]) -> PackedPrototypes:
    """The prototypes of a family whose coefficients the tape holds at `sources`."""
    predictors = prototypes.predictors
    places = [(number, source) for number, each in enumerate(predictors) for source in sources[each.span]]
    weights = np.ones(len(prototypes.prototype)) if prototypes.weights is None else prototypes.weights
    return PackedPrototypes(
        *prototypes.addresses,
        prototypes.weighted_fields,
        prototypes.prototype,
        np.array(weights, dtype=float),
        prototypes.data,
        prototypes.counts[None],
        np.array([each.offset for each in predictors]),
        np.ascontiguousarray(np.hstack([each.columns for each in predictors]).T),
        np.array(places, np.intp).reshape(-1, 2),
    )


def new_prototype_work(prototypes: PackedPrototypes, fields: int, extras: int) -> PrototypeWork:
    """The arrays for one chain, where the family's kernel has so many fields and extras."""
    count, size = prototypes.offsets.shape
    heights = count, fields, CONSTANT_GRADIENT + count, 1 + extras, count
    return PrototypeWork(*(np.zeros((height, size)) for height in heights))


@called
def predict_parameters(
    offsets: Floats, columns: Floats, places: Integers, registers: Floats, predictors: Floats
) -> None:
    """Fill in the `predictors`, from the tape's coefficients. The rest is as in `PackedPrototypes`."""
    for predictor in range(len(predictors)):
        for first in range(0, predictors.shape[1], LANES):
            store(predictors, predictor, first, load(offsets, predictor, first))
    for column in range(len(columns)):
        predictor = places[column, PREDICTOR]
        coefficient = registers[VALUE, at(places[column, SOURCE])]
        for first in range(0, predictors.shape[1], LANES):
            term = coefficient * load(columns, column, first)
            store(predictors, predictor, first, load(predictors, predictor, first) + term)


@called
def prepare_rows(
    prototypes: PackedPrototypes, work: PrototypeWork, registers: Floats, by_row: Floats, fields: Floats
) -> float:
    """Fill each row's `fields`, add its shift to its η in `by_row`, and return the sum of the rows' constants."""
    prototype, weights, counts = prototypes.prototype, prototypes.weights, prototypes.counts
    by_prototype, results = work.fields, work.results
    predict_parameters(prototypes.offsets, prototypes.columns, prototypes.places, registers, work.predictors)
    prepare_prototypes(prototypes.prepare, prototypes.data, work.predictors, by_prototype, results)

    for row in range(len(prototype)):
        by_row[ETA, row] += results[SHIFT, at(prototype[row])]
    for field in range(prototypes.weighted_fields):
        for row in range(len(prototype)):
            fields[at(field), row] = weights[row] * by_prototype[at(field), at(prototype[row])]
    for field in range(prototypes.weighted_fields, len(fields)):
        for row in range(len(prototype)):
            fields[at(field), row] = by_prototype[at(field), at(prototype[row])]

    total = spread(0.0)
    for first in range(0, results.shape[1], LANES):
        total += load(counts, 0, first) * load(results, CONSTANT, first)
    return add_up(total)


@called
def _total_by_prototype(prototype: Integers, by_row: Floats, slopes: Floats) -> None:
    """Add up the slopes in η and the extras over the rows of each prototype."""
    for line in range(len(slopes)):
        for first in range(0, slopes.shape[1], LANES):
            store(slopes, line, first, 0.0)
        source = at(EXTRAS + line - 1 if line else SLOPE)
        for row in range(len(prototype)):
            slopes[line, at(prototype[row])] += by_row[source, row]


@called
def chain_rows(prototypes: PackedPrototypes, work: PrototypeWork, registers: Floats, by_row: Floats) -> None:
    """Add the gradient in the family's coefficients to the tape's adjoints, once the kernel has filled `by_row`."""
    columns, places, counts = prototypes.columns, prototypes.places, prototypes.counts
    results, of_kernel = work.results, work.gradient
    _total_by_prototype(prototypes.prototype, by_row, work.slopes)
    chain_prototypes(prototypes.chain, prototypes.data, work.predictors, work.slopes, of_kernel)

    for column in range(len(columns)):
        predictor = places[column, PREDICTOR]
        total = spread(0.0)
        for first in range(0, columns.shape[1], LANES):
            of_constant = load(counts, 0, first) * load(results, CONSTANT_GRADIENT + predictor, first)
            total += load(columns, column, first) * (load(of_kernel, predictor, first) + of_constant)
        registers[ADJOINT, at(places[column, SOURCE])] += add_up(total)
