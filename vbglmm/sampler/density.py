"""The log posterior density in the sampler's coordinates, and its gradient.

A *position* is (x, y). `metric` takes it to θ and z, and `elimination` takes z to the unknowns α. A *draw* is (θ, α).
Where the likelihood is Gaussian, α is integrated out, and there is no y.

Functions that take a whole `Density` or `Work` are given it `by_reference`.
"""

import math
from typing import NamedTuple

import numpy as np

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
    standardise,
    substitute,
    substitute_adjoint,
)
from vbglmm.sampler.likelihood import PackedRows, RowWork, log_likelihood
from vbglmm.sampler.metric import POSITION, Metric, apply_metric, apply_metric_adjoint, log_growth
from vbglmm.sampler.tape import ADJOINT, VALUE, Tape, propagate, replay
from vbglmm.sampler.unknowns import PriorEntries


class MatrixParts(NamedTuple):
    """The matrix to eliminate, as a sum of constant sparse parts, each times the tape's value number `sources[k]`.

    Part k has the `amounts` from `starts[k]` up to `starts[k + 1]`, at those `places` among the matrix's entries.
    Its gate is as in `PriorEntries`.
    """

    sources: Integers
    gates: Integers
    starts: Integers
    places: Integers
    amounts: Floats


class PriorRuns(NamedTuple):
    """`PriorEntries` in runs that share a source and a gate. Run k is from `starts[k]` up to `starts[k + 1]`."""

    sources: Integers
    gates: Integers
    starts: Integers
    row: Integers
    column: Integers
    coefficient: Floats

    @classmethod
    def of(cls, prior: PriorEntries) -> "PriorRuns":
        firsts = np.flatnonzero(np.diff(prior.source, prepend=-1))
        starts = np.append(firsts, len(prior.source))
        return cls(prior.source[firsts], prior.gate[firsts], starts, prior.row, prior.column, prior.coefficient)


class Density(NamedTuple):
    """All that the density reads. The tape's value number `theta_term` is the part that depends on θ alone."""

    dimension: int
    is_marginal: bool
    metric: Metric
    tape: Tape
    theta_term: int
    prior: PriorRuns
    parts: MatrixParts
    elimination: Elimination
    rows: PackedRows


class Work(NamedTuple):
    """What one chain writes: `registers` for the tape, two arrays for the elimination, and the likelihood's own."""

    registers: Floats
    matrix: Floats
    vectors: Floats
    rows: RowWork


@called
def _assemble(parts: MatrixParts, registers: Floats, matrix: Floats) -> None:
    """Fill in the matrix to eliminate."""
    sources, gates, starts, places, amounts = parts
    for k in range(matrix.shape[1]):
        matrix[ENTRY, k] = 0.0
    for part in range(len(sources)):
        if registers[VALUE, at(gates[part])] == 0.0:
            continue
        factor = registers[VALUE, at(sources[part])]
        for k in range(starts[part], starts[part + 1]):
            matrix[ENTRY, at(places[at(k)])] += factor * amounts[at(k)]


@called
def _assemble_adjoint(parts: MatrixParts, registers: Floats, matrix: Floats) -> None:
    """Add to the tape's adjoints, from those of the entries."""
    sources, gates, starts, places, amounts = parts
    for part in range(len(sources)):
        if registers[VALUE, at(gates[part])] == 0.0:
            continue
        total = 0.0
        for k in range(starts[part], starts[part + 1]):
            total += amounts[at(k)] * matrix[ENTRY_ADJOINT, at(places[at(k)])]
        registers[ADJOINT, at(sources[part])] += total


@called
def _log_prior(prior: PriorRuns, registers: Floats, vectors: Floats) -> float:
    """-αᵀQα / 2, for the prior precision Q. Its derivatives are added to the adjoints of α and of the tape."""
    sources, gates, starts, rows, columns, coefficients = prior
    total = 0.0
    for run in range(len(sources)):
        if registers[VALUE, at(gates[run])] == 0.0:
            continue
        factor = registers[VALUE, at(sources[run])]
        by_factor = 0.0
        for k in range(starts[run], starts[run + 1]):
            row = at(rows[at(k)])
            column = at(columns[at(k)])
            share = coefficients[at(k)] * (-0.5 if row == column else -1.0)
            by_factor += share * vectors[UNKNOWN, row] * vectors[UNKNOWN, column]
            vectors[UNKNOWN_ADJOINT, row] += share * factor * vectors[UNKNOWN, column]
            vectors[UNKNOWN_ADJOINT, column] += share * factor * vectors[UNKNOWN, row]
        total += factor * by_factor
        registers[ADJOINT, at(sources[run])] += by_factor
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
    log_jacobian = apply_metric(target.metric, state, work.registers, work.vectors)
    replay(target.tape.steps, work.registers)
    _assemble(target.parts, work.registers, work.matrix)
    return log_jacobian + eliminate(target.elimination, work.matrix, work.vectors)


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
        value += _log_prior(target.prior, work.registers, work.vectors)
        substitute_adjoint(indptr, indices, work.matrix, work.vectors)
    eliminate_adjoint(target.elimination, work.matrix, work.vectors)
    _assemble_adjoint(target.parts, work.registers, work.matrix)
    propagate(target.tape.steps, work.registers)
    apply_metric_adjoint(target.metric, state, work.registers, work.vectors)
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
    factor = math.exp(log_growth(target.metric, work.registers))
    for k in range(len(scale)):
        work.vectors[UNKNOWN, k] = draw[count + k]
        state[POSITION, count + k] -= work.vectors[STANDARD, k] / (factor * scale[k])
    standardise(target.elimination.indptr, target.elimination.indices, work.matrix, work.vectors)
    for k in range(len(scale)):
        state[POSITION, count + k] += work.vectors[STANDARD, k] / (factor * scale[k])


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
