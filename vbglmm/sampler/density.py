"""The log posterior density in the sampler's coordinates, and its gradient.

A *position* is (x, y). Then θ = centre + root x, and z = shift + scale y + xᵀ slope, and `elimination` takes z to the
unknowns α. A *draw* is (θ, α). Where the likelihood is Gaussian, α is integrated out, and there is no y.

Functions that take a whole `Density` or `Work` are given it `by_reference`.
"""

import math
from typing import NamedTuple

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats, Integers
from vbglmm.sampler.elimination import (
    ENTRY,
    ENTRY_ADJOINT,
    PIVOT_ROOT,
    STANDARD,
    UNKNOWN,
    UNKNOWN_ADJOINT,
    Elimination,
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

    It lies at (row[e], column[e]), which is number `place[e]` among the entries of the matrix to eliminate. Only the
    first `moving` entries are added to that matrix at each θ.
    """

    row: Integers
    column: Integers
    source: Integers
    coefficient: Floats
    place: Integers
    moving: int


class Density(NamedTuple):
    """All that the density reads.

    The matrix to eliminate is the prior's, plus `data` times the weight exp(powers · θ + log_weight). The tape has the
    `steps`, and its value number `theta_term` is the part of the log density that depends on θ alone.
    """

    dimension: int
    is_marginal: bool
    metric: Metric
    steps: Integers
    theta_term: int
    powers: Floats
    log_weight: float
    precision: Precision
    elimination: Elimination
    data: Floats
    rows: PackedRows


class Work(NamedTuple):
    """What one chain writes: `registers` for the tape, two arrays for the elimination, and the likelihood's own."""

    registers: Floats
    matrix: Floats
    vectors: Floats
    rows: RowWork


@called
def _apply_metric(metric: Metric, state: Floats, registers: Floats, vectors: Floats) -> None:
    """Compute θ and z from the position."""
    count = len(metric.centre)
    for k in range(len(metric.shift)):
        vectors[STANDARD, k] = metric.shift[k] + metric.scale[k] * state[POSITION, at(count + k)]
    for i in range(count):
        theta = metric.centre[i]
        for j in range(count):
            theta += metric.root[i, j] * state[POSITION, j]
        registers[VALUE, i] = theta
        x = state[POSITION, i]
        for k in range(len(metric.shift)):
            vectors[STANDARD, k] += metric.slope[i, k] * x


@called
def _apply_metric_adjoint(metric: Metric, state: Floats, registers: Floats, vectors: Floats) -> None:
    """Compute the gradient in the position from the adjoints of θ and z."""
    count = len(metric.centre)
    for k in range(len(metric.shift)):
        state[GRADIENT, at(count + k)] = metric.scale[k] * vectors[UNKNOWN_ADJOINT, k]
    for i in range(count):
        total = 0.0
        for j in range(count):
            total += metric.root[j, i] * registers[ADJOINT, j]
        state[GRADIENT, i] = total + inner_product(metric.slope[i], vectors[UNKNOWN_ADJOINT])


@called
def _weight(powers: Floats, log_weight: float, registers: Floats) -> float:
    for k in range(len(powers)):
        log_weight += powers[k] * registers[VALUE, k]
    return math.exp(log_weight)


@called
def _assemble(precision: Precision, data: Floats, weight: float, registers: Floats, matrix: Floats) -> None:
    """Fill in the matrix to eliminate."""
    for k in range(len(data)):
        matrix[ENTRY, k] = weight * data[k]
    for e in range(precision.moving):
        matrix[ENTRY, at(precision.place[e])] += precision.coefficient[e] * registers[VALUE, at(precision.source[e])]


@called
def _assemble_adjoint(precision: Precision, data: Floats, registers: Floats, matrix: Floats) -> float:
    """Add to the tape's adjoints, and return that of the weight."""
    for e in range(precision.moving):
        adjoint = matrix[ENTRY_ADJOINT, at(precision.place[e])]
        registers[ADJOINT, at(precision.source[e])] += precision.coefficient[e] * adjoint
    return inner_product(data, matrix[ENTRY_ADJOINT])


@called
def _log_prior(precision: Precision, registers: Floats, vectors: Floats) -> float:
    """-αᵀQα / 2, for the prior precision Q. Its derivatives are added to the adjoints of α and of the tape."""
    total = 0.0
    for e in range(len(precision.row)):
        row = at(precision.row[e])
        column = at(precision.column[e])
        source = at(precision.source[e])
        share = precision.coefficient[e] * (-0.5 if row == column else -1.0)
        entry = share * registers[VALUE, source]
        product = vectors[UNKNOWN, row] * vectors[UNKNOWN, column]
        total += entry * product
        registers[ADJOINT, source] += share * product
        vectors[UNKNOWN_ADJOINT, row] += entry * vectors[UNKNOWN, column]
        vectors[UNKNOWN_ADJOINT, column] += entry * vectors[UNKNOWN, row]
    return total


@called
def _integrate(indptr: Integers, matrix: Floats, vectors: Floats) -> float:
    """The greatest value of the eliminated quadratic. With the log Jacobian it is the log of its integral over α.

    The entries' adjoints are set to those of that sum.
    """
    for k in range(matrix.shape[1]):
        matrix[ENTRY_ADJOINT, k] = 0.0
    for column in range(len(indptr) - 2):
        matrix[ENTRY_ADJOINT, at(indptr[column])] = -0.5 * vectors[PIVOT_ROOT, column] ** 2
    matrix[ENTRY_ADJOINT, -1] = -0.5
    return -0.5 * float(matrix[ENTRY, -1])


@called
def _factorise(target: Density, work: Work, state: Floats) -> float:
    """Compute θ, z and the eliminated matrix at the state's position, and return the log Jacobian."""
    _apply_metric(target.metric, state, work.registers, work.vectors)
    replay(target.steps, work.registers)
    weight = _weight(target.powers, target.log_weight, work.registers)
    _assemble(target.precision, target.data, weight, work.registers, work.matrix)
    return eliminate(target.elimination, work.matrix, work.vectors)


@called
def log_density(target: Density, work: Work, state: Floats) -> float:
    """The log density at the state's POSITION, up to a constant. The state's GRADIENT is filled in."""
    indptr = target.elimination.indptr
    indices = target.elimination.indices
    value = _factorise(target, work, state) + work.registers[VALUE, target.theta_term]
    work.registers[ADJOINT, target.theta_term] = 1.0
    if target.is_marginal:
        value += _integrate(indptr, work.matrix, work.vectors)
    else:
        substitute(indptr, indices, work.matrix, work.vectors)
        value += log_likelihood(target.rows, work.rows, work.registers, work.vectors)
        value += _log_prior(target.precision, work.registers, work.vectors)
        substitute_adjoint(indptr, indices, work.matrix, work.vectors)
    eliminate_adjoint(target.elimination, work.matrix, work.vectors)
    weight_adjoint = _assemble_adjoint(target.precision, target.data, work.registers, work.matrix)
    log_weight_adjoint = weight_adjoint * _weight(target.powers, target.log_weight, work.registers)
    for k in range(len(target.powers)):
        work.registers[ADJOINT, k] += log_weight_adjoint * target.powers[k]
    propagate(target.steps, work.registers)
    _apply_metric_adjoint(target.metric, state, work.registers, work.vectors)
    return float(value)


@called
def write_draw(target: Density, work: Work, state: Floats, normals: Floats, draw: Floats) -> None:
    """Write the draw at the state's position. If α is integrated out, its z is the end of `normals`, (d + size,)."""
    count = len(target.metric.centre)
    _factorise(target, work, state)
    if target.is_marginal:
        for k in range(len(draw) - count):
            work.vectors[STANDARD, k] = normals[count + k]
    substitute(target.elimination.indptr, target.elimination.indices, work.matrix, work.vectors)
    for k in range(len(draw)):
        draw[k] = work.registers[VALUE, k] if k < count else work.vectors[UNKNOWN, k - count]


@called
def _read_draw(target: Density, work: Work, state: Floats, draw: Floats) -> None:
    """Move the y of the state's position to that of a draw. Its x must be the draw's already."""
    count = len(target.metric.centre)
    scale = target.metric.scale
    _factorise(target, work, state)
    for k in range(len(scale)):
        work.vectors[UNKNOWN, k] = draw[count + k]
        state[POSITION, count + k] -= work.vectors[STANDARD, k] / scale[k]
    standardise(target.elimination.indptr, target.elimination.indices, work.matrix, work.vectors)
    for k in range(len(scale)):
        state[POSITION, count + k] += work.vectors[STANDARD, k] / scale[k]


@bare_kernel
def evaluate_states(
    target: Density, work: Work, states: Floats, draws: Floats, from_draws: bool, values: Floats
) -> None:
    """Fill in the gradients of n states, (n, 2, dimension), and their log densities.

    With `from_draws`, each position's y is first taken from `draws`, (n, d + size). Without, those are overwritten with
    the draws at the positions, and serve before that as the `normals` of `write_draw`.
    """
    density = by_reference(target)
    memory = by_reference(work)
    for number in range(len(draws)):
        if not from_draws:
            write_draw(density, memory, states[number], draws[number], draws[number])
        elif not target.is_marginal:
            _read_draw(density, memory, states[number], draws[number])
        values[number] = log_density(density, memory, states[number])
