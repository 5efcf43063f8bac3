"""The log posterior density in the sampler's coordinates, and its gradient.

A position is (x, y). Then θ = centre + root x, and z = shift + scale y + xᵀ slope, and `elimination` takes z to the
unknowns α. Where the likelihood is Gaussian, α is integrated out, and there is no y.
"""

import math
from typing import Any, NamedTuple

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats, Integers
from vbglmm.sampler.elimination import (
    PIVOT_ROOT,
    STANDARD,
    UNKNOWN,
    UNKNOWN_ADJOINT,
    eliminate,
    eliminate_adjoint,
    inner_product,
    standardise,
    substitute,
    substitute_adjoint,
)
from vbglmm.sampler.likelihood import PackedRows, RowWork, log_likelihood
from vbglmm.sampler.tape import ADJOINT, VALUE, propagate, replay

POSITION, GRADIENT = range(2)  # the first rows of a chain's state


class Metric(NamedTuple):
    """The affine map from a position to (θ, z): (d,), (d, d), then (size,), (size,) and (d, size)."""

    centre: Floats
    root: Floats
    shift: Floats
    scale: Floats
    slope: Floats


class Precision(NamedTuple):
    """The lower triangle of α's prior precision. Entry e is coefficient[e] times the tape's value number source[e].

    It lies at (row[e], column[e]), which is `position[e]` among the elimination's values. Only the first `moving`
    entries are added to those.
    """

    row: Integers
    column: Integers
    source: Integers
    coefficient: Floats
    position: Integers
    moving: int


class Density(NamedTuple):
    """All that the density reads.

    The matrix to eliminate is the prior's, plus `data` times exp(powers · θ + log_weight). The tape's
    value number `rest` is the part of the log density that depends on θ alone.
    """

    dimension: int
    is_marginal: bool
    metric: Metric
    steps: Integers
    rest: int
    powers: Floats
    log_weight: float
    precision: Precision
    indptr: Integers
    indices: Integers
    reach: Integers
    data: Floats
    rows: PackedRows


class Work(NamedTuple):
    """What one chain writes: for the tape, for the elimination (three arrays), and for the likelihood."""

    registers: Floats
    values: Floats
    adjoints: Floats
    vectors: Floats
    rows: RowWork


@called
def _place(metric: Metric, state: Floats, registers: Floats, vectors: Floats) -> None:
    count = len(metric.centre)
    for k in range(len(metric.shift)):
        vectors[STANDARD, k] = metric.shift[k] + metric.scale[k] * state[POSITION, at(count + k)]
    for i in range(count):
        total, x = metric.centre[i], state[POSITION, i]
        for j in range(count):
            total += metric.root[i, j] * state[POSITION, j]
        registers[VALUE, i] = total
        for k in range(len(metric.shift)):
            vectors[STANDARD, k] += metric.slope[i, k] * x


@called
def _place_adjoint(metric: Metric, state: Floats, registers: Floats, vectors: Floats) -> None:
    count = len(metric.centre)
    for k in range(len(metric.shift)):
        state[GRADIENT, at(count + k)] = metric.scale[k] * vectors[UNKNOWN_ADJOINT, k]
    for i in range(count):
        total = 0.0
        for j in range(count):
            total += metric.root[j, i] * registers[ADJOINT, j]
        state[GRADIENT, i] = total + inner_product(metric.slope[i], vectors[UNKNOWN_ADJOINT])


@called
def _weight(target: Any, registers: Floats) -> float:
    total = target.log_weight
    for k in range(len(target.powers)):
        total += target.powers[k] * registers[VALUE, k]
    return math.exp(total)


@called
def _assemble(precision: Precision, data: Floats, weight: float, registers: Floats, values: Floats) -> None:
    for k in range(len(data)):
        values[k] = weight * data[k]
    for e in range(precision.moving):
        values[at(precision.position[e])] += precision.coefficient[e] * registers[VALUE, at(precision.source[e])]


@called
def _assemble_adjoint(precision: Precision, data: Floats, registers: Floats, adjoints: Floats) -> float:
    """Add to the tape's adjoints, and return the derivative in the weight."""
    for e in range(precision.moving):
        registers[ADJOINT, at(precision.source[e])] += precision.coefficient[e] * adjoints[at(precision.position[e])]
    return inner_product(data, adjoints)


@called
def _log_prior(precision: Precision, registers: Floats, vectors: Floats) -> float:
    """-αᵀQα / 2. Its derivatives are added to those in α and on the tape."""
    total = 0.0
    for e in range(len(precision.row)):
        row, column, source = at(precision.row[e]), at(precision.column[e]), at(precision.source[e])
        share = precision.coefficient[e] * (-0.5 if row == column else -1.0)
        one, two, entry = vectors[UNKNOWN, row], vectors[UNKNOWN, column], share * registers[VALUE, source]
        total += entry * one * two
        registers[ADJOINT, source] += share * one * two
        vectors[UNKNOWN_ADJOINT, row] += entry * two
        vectors[UNKNOWN_ADJOINT, column] += entry * one
    return total


@called
def _integrate(indptr: Integers, values: Floats, adjoints: Floats, vectors: Floats) -> float:
    """The greatest value of the eliminated quadratic. With the log Jacobian it is the log of its integral."""
    for k in range(len(adjoints)):
        adjoints[k] = 0.0
    for column in range(len(indptr) - 2):
        adjoints[at(indptr[column])] = -0.5 * vectors[PIVOT_ROOT, column] ** 2
    adjoints[-1] = -0.5
    return -0.5 * float(values[-1])


@called
def _factor(target: Any, work: Any, state: Floats) -> float:
    _place(target.metric, state, work.registers, work.vectors)
    replay(target.steps, work.registers)
    _assemble(target.precision, target.data, _weight(target, work.registers), work.registers, work.values)
    return eliminate(target.indptr, target.indices, target.reach, work.values, work.vectors)


@called
def log_density(target: Any, work: Any, state: Floats) -> float:
    """Up to a constant, at the state's POSITION. Its GRADIENT is filled in. Both records come `by_reference`."""
    value = _factor(target, work, state) + work.registers[VALUE, target.rest]
    work.registers[ADJOINT, target.rest] = 1.0
    if target.is_marginal:
        value += _integrate(target.indptr, work.values, work.adjoints, work.vectors)
    else:
        substitute(target.indptr, target.indices, work.values, work.vectors)
        value += log_likelihood(target.rows, work.rows, work.registers, work.vectors)
        value += _log_prior(target.precision, work.registers, work.vectors)
        substitute_adjoint(target.indptr, target.indices, work.values, work.adjoints, work.vectors)
    eliminate_adjoint(target.indptr, target.indices, target.reach, work.values, work.adjoints)
    slope = _weight(target, work.registers) * _assemble_adjoint(
        target.precision, target.data, work.registers, work.adjoints
    )
    for k in range(len(target.powers)):
        work.registers[ADJOINT, k] += slope * target.powers[k]
    propagate(target.steps, work.registers)
    _place_adjoint(target.metric, state, work.registers, work.vectors)
    return float(value)


@called
def record_draw(target: Any, work: Any, normals: Floats, output: Floats) -> None:
    """Write θ and α where the density was last evaluated. If α is integrated out, `normals` (d + size) draws it."""
    count = len(target.metric.centre)
    if target.is_marginal:
        for k in range(len(target.reach)):
            work.vectors[STANDARD, k] = normals[count + k]
        substitute(target.indptr, target.indices, work.values, work.vectors)
    for k in range(len(output)):
        output[k] = work.registers[VALUE, k] if k < count else work.vectors[UNKNOWN, k - count]


@bare_kernel
def evaluate_draws(target: Density, work: Work, draws: Floats, states: Floats, values: Floats) -> None:
    """Fill in the positions and gradients (n, 2, dimension) and the log densities of draws of (θ, α).

    Each position's x must be there already.
    """
    model, memory, metric, count = by_reference(target), by_reference(work), target.metric, len(target.metric.centre)
    for draw in range(len(draws)):
        if not target.is_marginal:
            _factor(model, memory, states[draw])
            for k in range(len(metric.shift)):
                work.vectors[UNKNOWN, k] = draws[draw, count + k]
                states[draw, POSITION, count + k] -= work.vectors[STANDARD, k] / metric.scale[k]
            standardise(target.indptr, target.indices, work.values, work.vectors)
            for k in range(len(metric.shift)):
                states[draw, POSITION, count + k] += work.vectors[STANDARD, k] / metric.scale[k]
        values[draw] = log_density(model, memory, states[draw])
