"""Solves and draws under a sparse precision A, by conjugate gradients on what eliminating the lead factor leaves.

With A = [[L Lᵀ, L Hᵀ], [H Lᵀ, T]], that is S = T - H Hᵀ. It is never formed: a product with it is one pass over A's
entries, for four vectors at once. The iteration runs on B = Wᵀ S W, where W makes each level's own block the identity.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.lanes import LANES, add_up, if_above, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.pattern import Pattern

_MAX_ITERATIONS = 3000  # a well-mixed graph takes about 20, and a long thin one hundreds
_DRAW_RESIDUAL = 1e-4  # squared, over that of one unknown: no direction of a draw is then off by more than 1%


class _System(NamedTuple):
    """A's entries, with L and H in its first `lead` columns, and W by rows."""

    indptr: Integers
    indices: Integers
    values: Floats
    lead: int
    width: int
    whitener_starts: Integers
    whitener_columns: Integers
    whitener_values: Floats


def eliminate_lead(pattern: Pattern, values: Floats) -> Floats:
    """Overwrite the lead columns of A with those of its Cholesky factor."""
    if not _eliminate(pattern.indptr, values, pattern.lead_size, pattern.lead_shape[1]):
        raise NotPositiveDefiniteError
    return values


def in_lanes(matrix: Floats, first: int) -> Floats:
    """A copy of four columns, padded with zeros."""
    lanes, columns = np.zeros((len(matrix), LANES)), matrix[:, first : first + LANES]
    lanes[:, : columns.shape[1]] = columns
    return lanes


class ReducedSystem:
    """The first `factors` factors of a pattern, given `values` from `eliminate_lead`. Vectors have four columns."""

    def __init__(self, pattern: Pattern, values: Floats, factors: int) -> None:
        self._pattern, self._values, self._trailing = pattern, values, pattern.order[1:factors]
        self._lead = pattern.lead_size

    @cached_property
    def _whiteners(self) -> list[Floats]:
        """The blocks of W, by trailing factor."""
        pattern, base = self._pattern, int(self._pattern.indptr[self._lead])
        shapes = [pattern.shapes[number] for number in self._trailing]
        following = np.concatenate([np.empty(0, int), *(np.tile(np.arange(u, 0, -1), m) for m, u in shapes)])
        blocks = self._values[base:].copy()
        arrays = pattern.indptr, pattern.indices, self._values
        _subtract_within_levels(*arrays, self._lead, pattern.lead_shape[1], following, blocks)
        return [_whitener(blocks[pattern.level_positions[number] - base]) for number in self._trailing]

    @cached_property
    def _whitener(self) -> sparse.csr_array:
        parts = [sparse.bsr_array((w, np.arange(len(w)), np.arange(len(w) + 1))).tocsr() for w in self._whiteners]
        if len(parts) < 2:
            return parts[0] if parts else sparse.csr_array((0, 0))
        return sparse.csr_array(sparse.block_diag(parts, format="csr"))

    @cached_property
    def _system(self) -> _System:
        pattern, whitener = self._pattern, self._whitener
        by_rows = whitener.indptr.astype(np.int32), whitener.indices.astype(np.int32), whitener.data
        return _System(pattern.indptr, pattern.indices, self._values, self._lead, pattern.lead_shape[1], *by_rows)

    def prepared(self) -> "ReducedSystem":
        """Itself, ready to be shared by threads. Raises `NotPositiveDefiniteError`."""
        _ = self._system
        return self

    def _times(self, vectors: Floats) -> Floats:
        product = np.empty_like(vectors)
        _multiply(self._system, vectors, product)
        return product

    def _iterate(self, residual: Floats, targets: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        solution, history = np.zeros_like(residual), np.empty((2 * _MAX_ITERATIONS, LANES))
        work = np.empty_like(residual), np.empty_like(residual), np.empty_like(residual)
        count = _iterate(self._system, residual, solution, *work, targets.reshape(1, LANES), history, coefficients)
        if count < 0:
            raise NotPositiveDefiniteError
        return solution, history[: 2 * count]

    def solve(self, vectors: Floats, start: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """x with A x = vectors, and the trailing part of its residual, whose whitened squares are below `targets`."""
        lead, whitener, solution = self._lead, self._whitener, vectors.copy()
        _forward(self._system, solution)
        reduced = solution[lead:] - self._times(start[lead:]) if start.any() else solution[lead:].copy()
        change = whitener @ self._iterate(whitener.T @ reduced, targets, np.empty((0, LANES)))[0]
        solution[lead:] = start[lead:] + change
        _backward(self._system, solution)
        return solution, reduced - self._times(change)

    def _whitened_draws(self, normal: Floats) -> Floats:
        """B^(-1/2) normal, by Lanczos's method. Its basis is the residuals, which a second run saves storing."""
        targets = _DRAW_RESIDUAL * np.einsum("ij,ij->j", normal, normal) / max(len(normal), 1)
        history = self._iterate(normal.copy(), targets, np.empty((0, LANES)))[1]
        coefficients = np.zeros((len(history) // 2, LANES))
        for lane, (squares, lengths) in enumerate(zip(history[::2].T, history[1::2].T, strict=True)):
            squares, lengths = squares[lengths > 0.0], lengths[lengths > 0.0]
            if len(lengths):
                ratios = squares[1:] / squares[:-1]
                diagonal = 1.0 / lengths + np.append(0.0, ratios / lengths[:-1])
                values, axes = linalg.eigh_tridiagonal(diagonal, -np.sqrt(ratios) / lengths[:-1])
                coefficients[: len(lengths), lane] = axes @ (axes[0] / np.sqrt(values)) * np.sqrt(squares[0] / squares)
        return self._iterate(normal.copy(), targets, coefficients)[0]

    def sample(self, normal: Floats) -> Floats:
        """Draws of N(0, A⁻¹). Where the lead's normals are zero, it is at its mean given the rest."""
        draws = normal.copy()
        draws[self._lead :] = self._whitener @ self._whitened_draws(normal[self._lead :])
        _backward(self._system, draws)
        return draws

    def conditional_means(self, normal: Floats) -> Floats:
        """Each level's mean given all the other trailing levels, at draws of those from their `normal`s."""
        whitener, means = self._whitener, np.zeros((self._lead + len(normal), LANES))
        means[self._lead :] = draws = whitener @ self._whitened_draws(normal)
        _backward(self._system, means)
        means[self._lead :] -= whitener @ (whitener.T @ self._times(draws))
        return means

    def conditional_covariances(self) -> list[Floats]:
        """The covariances that go with `conditional_means`, (levels, u, u), in the order of elimination."""
        lead = invert_lower_batch(np.tril(self._values[self._pattern.lead_positions])).swapaxes(1, 2)
        return [np.einsum("lik,ljk->lij", root, root) for root in (lead, *self._whiteners)]


def _whitener(blocks: Floats) -> Floats:
    if not np.einsum("lii->li", blocks).min() > 0.0:
        raise NotPositiveDefiniteError
    if blocks.shape[1] == 1:
        return 1.0 / np.sqrt(blocks)
    try:
        return np.ascontiguousarray(invert_lower_batch(np.asarray(np.linalg.cholesky(blocks), float)).swapaxes(1, 2))
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError from None


@bare_kernel
def _eliminate(indptr: Integers, values: Floats, lead: int, width: int) -> bool:
    for column in range(lead):
        first, last = indptr[column], indptr[column + 1]
        if not values[first] > 0.0:
            return False
        reciprocal = 1.0 / math.sqrt(values[first])
        for position in range(first, last):
            values[at(position)] *= reciprocal
        for later in range(1, width - column % width):  # a level's columns all end in the same rows
            shift = indptr[column + later] - first - later
            for position in range(first + later, last):
                values[at(position + shift)] -= values[first + later] * values[at(position)]
    return True


@bare_kernel
def _subtract_within_levels(
    indptr: Integers, indices: Integers, values: Floats, lead: int, width: int, following: Integers, blocks: Floats
) -> None:
    """Take H Hᵀ from each trailing level's own block. `following` counts a level's effects from each one on."""
    base = indptr[lead]
    for column in range(lead):
        for position in range(indptr[column] + width - column % width, indptr[column + 1]):
            row = indices[at(position)]
            for later in range(following[at(row - lead)]):
                blocks[at(indptr[at(row)] - base + later)] -= values[at(position)] * values[at(position + later)]


@called
def _product(system: _System, vectors: Floats, product: Floats) -> None:
    indptr, indices, values, lead, width = system.indptr, system.indices, system.values, system.lead, system.width
    for row in range(len(vectors)):
        store(product, row, 0, 0.0)
    for row in range(len(vectors)):
        first, own = indptr[at(lead + row)], load(vectors, row, 0)
        total = load(product, row, 0) + values[at(first)] * own
        for position in range(first + 1, indptr[at(lead + row + 1)]):
            other = indices[at(position)] - lead
            total += values[at(position)] * load(vectors, other, 0)
            store(product, other, 0, load(product, other, 0) + values[at(position)] * own)
        store(product, row, 0, total)
    within = 0
    for column in range(lead):
        within = within - 1 if within > 1 else width
        first, last, total = indptr[at(column)] + within, indptr[at(column + 1)], spread(0.0)
        for position in range(first, last):
            total += values[at(position)] * load(vectors, indices[at(position)] - lead, 0)
        for position in range(first, last):
            other = indices[at(position)] - lead
            store(product, other, 0, load(product, other, 0) - values[at(position)] * total)


@bare_kernel
def _multiply(system: _System, vectors: Floats, product: Floats) -> None:
    _product(system, vectors, product)


@bare_kernel
def _iterate(
    system: _System,
    residual: Floats,
    solution: Floats,
    direction: Floats,
    image: Floats,
    spare: Floats,
    targets: Floats,
    history: Floats,
    coefficients: Floats,
) -> int:
    """Solve B x = residual, and return the number of steps, or -1 on failure.

    `history` gets each step's squared residual and length. Given `coefficients`, the residuals are added up with those
    in place of the solution.
    """
    starts, columns, whitener = system.whitener_starts, system.whitener_columns, system.whitener_values
    size, target, squares = len(residual), load(targets, 0, 0), spread(0.0)
    for row in range(size):
        store(direction, row, 0, load(residual, row, 0))
        squares += load(residual, row, 0) * load(residual, row, 0)
    for step in range(len(history) // 2):
        if not math.isfinite(add_up(squares)):
            break
        if add_up(if_above(squares, target, 1.0, 0.0)) == 0.0:
            return step
        for row in range(size):
            total = spread(0.0)
            for entry in range(starts[at(row)], starts[at(row + 1)]):
                total += whitener[at(entry)] * load(direction, columns[at(entry)], 0)
            store(image, row, 0, total)
        _product(system, image, spare)
        curvature = spread(0.0)
        for row in range(size):
            curvature += load(image, row, 0) * load(spare, row, 0)
            store(image, row, 0, 0.0)
        for row in range(size):
            for entry in range(starts[at(row)], starts[at(row + 1)]):
                other = columns[at(entry)]
                store(image, other, 0, load(image, other, 0) + whitener[at(entry)] * load(spare, row, 0))
        length, after = (
            if_above(squares, target, if_above(curvature, 0.0, squares / curvature, np.nan), 0.0),
            spread(0.0),
        )
        store(history, 2 * step, 0, squares)
        store(history, 2 * step + 1, 0, length)
        source, amount = (residual, load(coefficients, step, 0)) if len(coefficients) else (direction, length)
        for row in range(size):
            store(solution, row, 0, load(solution, row, 0) + amount * load(source, row, 0))
            left = load(residual, row, 0) - length * load(image, row, 0)
            store(residual, row, 0, left)
            after += left * left
        ratio, squares = if_above(squares, target, after / squares, 0.0), after
        for row in range(size):
            store(direction, row, 0, load(residual, row, 0) + ratio * load(direction, row, 0))
    return -1


@bare_kernel
def _forward(system: _System, vectors: Floats) -> None:
    indptr, indices, values = system.indptr, system.indices, system.values
    for column in range(system.lead):
        solved = load(vectors, column, 0) / values[at(indptr[at(column)])]
        store(vectors, column, 0, solved)
        for position in range(indptr[at(column)] + 1, indptr[at(column + 1)]):
            row = indices[at(position)]
            store(vectors, row, 0, load(vectors, row, 0) - values[at(position)] * solved)


@bare_kernel
def _backward(system: _System, vectors: Floats) -> None:
    indptr, indices, values = system.indptr, system.indices, system.values
    for column in range(system.lead - 1, -1, -1):
        total = load(vectors, column, 0)
        for position in range(indptr[at(column)] + 1, indptr[at(column + 1)]):
            total -= values[at(position)] * load(vectors, indices[at(position)], 0)
        store(vectors, column, 0, total / values[at(indptr[at(column)])])
