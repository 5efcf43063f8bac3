"""Solves and draws under a sparse precision A, by conjugate gradients on what eliminating the lead factor leaves.

With A = [[L Lᵀ, L Hᵀ], [H Lᵀ, T]], that is S = T - H Hᵀ. It is never formed: a product with it is one pass over A's
entries, for four vectors at once. The iteration runs on B = Wᵀ S W, where W makes each level's own block the identity.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.lanes import LANES, add_up, if_above, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.pattern import Pattern

_MAX_ITERATIONS = 3000  # a well-mixed graph takes about 20, and a long thin one hundreds
_DRAW_RESIDUAL = 1e-4  # squared, over that of one unknown: no direction of a draw is then off by more than 1%


class _System(NamedTuple):
    """What the kernels need: A's entries, with L and H in its first `lead_size` columns, and W in compressed rows."""

    indptr: Integers
    indices: Integers
    values: Floats
    lead_size: int
    lead_width: int
    whitener_starts: Integers
    whitener_columns: Integers
    whitener_values: Floats


def eliminate_lead(pattern: Pattern, values: Floats) -> Floats:
    """Overwrite the lead columns of A with those of its Cholesky factor."""
    if not _eliminate(pattern.indptr, values, pattern.lead_size, pattern.lead_shape[1]):
        raise NotPositiveDefiniteError
    return values


def in_lanes(matrix: Floats, first: int) -> Floats:
    """A copy of LANES columns of a matrix, from the `first` on, padded with zeros."""
    columns = matrix[:, first : first + LANES]
    lanes = np.zeros((len(matrix), LANES))
    lanes[:, : columns.shape[1]] = columns
    return lanes


class ReducedSystem:
    """The precision of the first `factors` factors of a pattern, given its `values` from `eliminate_lead`.

    Vectors have LANES columns, and threads may share the system. It raises `NotPositiveDefiniteError`.
    """

    def __init__(self, pattern: Pattern, values: Floats, factors: int) -> None:
        self._pattern = pattern
        self._values = values
        self._lead_size = pattern.lead_size
        self._whitener_blocks = _whitener_blocks(pattern, values, pattern.order[1:factors])
        by_rows = _block_diagonal(self._whitener_blocks)
        self._system = _System(
            pattern.indptr, pattern.indices, values, pattern.lead_size, pattern.lead_shape[1], *by_rows
        )

    def solve(self, vectors: Floats, start: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """Solve A x = vectors from x = `start`, until each whitened residual's square is below its `targets`.

        Returns x, and the residual of S's equations.
        """
        trailing = slice(self._lead_size, None)
        solution = vectors.copy()
        _forward(self._system, solution)
        residual = solution[trailing] - self._times(start[trailing]) if start.any() else solution[trailing].copy()
        whitened_change, _ = self._iterate(self._whiten(residual, transposed=True), targets)
        change = self._whiten(whitened_change)
        solution[trailing] = start[trailing] + change
        _backward(self._system, solution)
        return solution, residual - self._times(change)

    def sample(self, normal: Floats) -> Floats:
        """Draws of N(0, A⁻¹). Where the lead's normals are zero, it is at its mean given the rest."""
        draws = normal.copy()
        draws[self._lead_size :] = self._trailing_draws(normal[self._lead_size :])
        _backward(self._system, draws)
        return draws

    def conditional_means(self, normal: Floats) -> Floats:
        """Each level's mean given all the other trailing levels, at draws of those from their `normal`s."""
        draws = self._trailing_draws(normal)
        means = np.zeros((self._lead_size + len(draws), LANES))
        means[self._lead_size :] = draws
        _backward(self._system, means)
        means[self._lead_size :] -= self._whiten(self._whiten(self._times(draws), transposed=True))
        return means

    def conditional_covariances(self) -> list[Floats]:
        """The covariances that go with `conditional_means`, (levels, u, u), in the order of elimination."""
        lead = invert_lower_batch(np.tril(self._values[self._pattern.lead_positions])).swapaxes(1, 2)
        return [np.einsum("lik,ljk->lij", root, root) for root in (lead, *self._whitener_blocks)]

    def _times(self, vectors: Floats) -> Floats:
        """S vectors."""
        product = np.empty_like(vectors)
        _multiply(self._system, vectors, product)
        return product

    def _whiten(self, vectors: Floats, transposed: bool = False) -> Floats:
        """W vectors, or Wᵀ vectors."""
        product = np.empty_like(vectors)
        _multiply_by_whitener(self._system, vectors, product, transposed)
        return product

    def _iterate(self, residual: Floats, targets: Floats, coefficients: Floats | None = None) -> tuple[Floats, Floats]:
        """The solution and the history of `_conjugate_gradients`, which overwrites `residual`."""
        if coefficients is None:
            coefficients = np.empty((0, LANES))
        solution = np.zeros_like(residual)
        history = np.empty((2 * _MAX_ITERATIONS, LANES))
        scratch = np.empty_like(residual), np.empty_like(residual), np.empty_like(residual)
        limits = targets.reshape(1, LANES)
        steps = _conjugate_gradients(self._system, residual, solution, *scratch, limits, history, coefficients)
        if steps < 0:
            raise NotPositiveDefiniteError
        return solution, history[: 2 * steps]

    def _trailing_draws(self, normal: Floats) -> Floats:
        """W B^(-1/2) normal, by Lanczos's method. Its basis is the residuals, which a second run saves storing."""
        targets = _DRAW_RESIDUAL * np.einsum("ij,ij->j", normal, normal) / max(len(normal), 1)
        _, history = self._iterate(normal.copy(), targets)
        coefficients = np.zeros((len(history) // 2, LANES))
        for lane in range(LANES):
            squares = history[0::2, lane]
            lengths = history[1::2, lane]
            is_taken = lengths > 0.0  # a lane stops when it meets its own target
            if is_taken.any():
                coefficients[: is_taken.sum(), lane] = _inverse_root_coefficients(squares[is_taken], lengths[is_taken])
        whitened, _ = self._iterate(normal.copy(), targets, coefficients)
        return self._whiten(whitened)


def _inverse_root_coefficients(squares: Floats, lengths: Floats) -> Floats:
    """The combination of a run's residuals that is B^(-1/2) times the first, from their squares and the steps' lengths.

    Those give the tridiagonal matrix that B becomes in the basis of the normalised residuals.
    """
    ratios = squares[1:] / squares[:-1]
    diagonal = 1.0 / lengths + np.append(0.0, ratios / lengths[:-1])
    values, axes = linalg.eigh_tridiagonal(diagonal, -np.sqrt(ratios) / lengths[:-1])
    return np.asarray(axes @ (axes[0] / np.sqrt(values)) * np.sqrt(squares[0] / squares))


def _whitener_blocks(pattern: Pattern, values: Floats, numbers: tuple[int, ...]) -> list[Floats]:
    """The blocks of W, (levels, u, u), for the trailing factors with these `numbers`."""
    base = int(pattern.indptr[pattern.lead_size])
    shapes = [pattern.shapes[number] for number in numbers]
    following = np.concatenate([np.empty(0, int), *(np.tile(np.arange(u, 0, -1), levels) for levels, u in shapes)])
    reduced = values[base:].copy()
    _subtract_within_levels(
        pattern.indptr, pattern.indices, values, pattern.lead_size, pattern.lead_shape[1], following, reduced
    )
    return [_inverse_roots(reduced[pattern.level_positions[number] - base]) for number in numbers]


def _inverse_roots(blocks: Floats) -> Floats:
    """L⁻ᵀ for each of some matrices L Lᵀ, (N, u, u)."""
    if not np.einsum("lii->li", blocks).min() > 0.0:
        raise NotPositiveDefiniteError
    if blocks.shape[1] == 1:
        return 1.0 / np.sqrt(blocks)
    try:
        roots = np.asarray(np.linalg.cholesky(blocks), float)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError from None
    return np.ascontiguousarray(invert_lower_batch(roots).swapaxes(1, 2))


def _block_diagonal(stacks: list[Floats]) -> tuple[Integers, Integers, Floats]:
    """The matrix whose diagonal has the blocks of each (N, u, u) stack in turn: its rows' starts, columns and values.

    SciPy takes longer to build such a matrix than a small system takes to solve.
    """
    starts = [np.zeros(1, np.int32)]
    columns = [np.empty(0, np.int32)]
    size = 0
    for stack in stacks:
        count, width, _ = stack.shape
        unknowns = np.arange(size, size + count * width, dtype=np.int32)
        columns.append(unknowns.reshape(count, width).repeat(width, axis=0).ravel())
        starts.append(starts[-1][-1] + width * (unknowns - size + 1))
        size += count * width
    values = np.concatenate([np.empty(0), *(stack.ravel() for stack in stacks)])
    return np.concatenate(starts), np.concatenate(columns), values


@bare_kernel
def _eliminate(indptr: Integers, values: Floats, lead_size: int, width: int) -> bool:
    """Turn the lead columns into L and H, and leave T as it is. False if a pivot is not positive."""
    for column in range(lead_size):
        first = indptr[column]
        last = indptr[column + 1]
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
    indptr: Integers, indices: Integers, values: Floats, lead_size: int, width: int, following: Integers, blocks: Floats
) -> None:
    """Take H Hᵀ from each trailing level's own block of T. `following` counts a level's effects from each one on."""
    base = indptr[lead_size]
    for column in range(lead_size):
        for position in range(indptr[column] + width - column % width, indptr[column + 1]):
            row = indices[at(position)]
            for later in range(following[at(row - lead_size)]):
                blocks[at(indptr[at(row)] - base + later)] -= values[at(position)] * values[at(position + later)]


@called
def _product(system: _System, vectors: Floats, product: Floats) -> None:
    """Fill `product` with S vectors, as T vectors - H (Hᵀ vectors)."""
    indptr, indices, values = system.indptr, system.indices, system.values
    lead_size = system.lead_size
    width = system.lead_width
    for row in range(len(vectors)):
        store(product, row, 0, 0.0)
    for row in range(len(vectors)):  # each entry of T's lower triangle also serves for its mirror image
        first = indptr[at(lead_size + row)]
        element = load(vectors, row, 0)
        total = load(product, row, 0) + values[at(first)] * element
        for position in range(first + 1, indptr[at(lead_size + row + 1)]):
            other = indices[at(position)] - lead_size
            total += values[at(position)] * load(vectors, other, 0)
            store(product, other, 0, load(product, other, 0) + values[at(position)] * element)
        store(product, row, 0, total)
    in_root = 0  # the column's entries that belong to L, counted down so as to avoid a division
    for column in range(lead_size):
        in_root = in_root - 1 if in_root > 1 else width
        first = indptr[at(column)] + in_root
        last = indptr[at(column + 1)]
        total = spread(0.0)
        for position in range(first, last):
            total += values[at(position)] * load(vectors, indices[at(position)] - lead_size, 0)
        for position in range(first, last):
            other = indices[at(position)] - lead_size
            store(product, other, 0, load(product, other, 0) - values[at(position)] * total)


@bare_kernel
def _multiply(system: _System, vectors: Floats, product: Floats) -> None:
    """`_product`, for Python to call."""
    _product(system, vectors, product)


@called
def _whitener_product(system: _System, vectors: Floats, product: Floats) -> None:
    """Fill `product` with W vectors."""
    starts, columns, whitener = system.whitener_starts, system.whitener_columns, system.whitener_values
    for row in range(len(vectors)):
        total = spread(0.0)
        for entry in range(starts[at(row)], starts[at(row + 1)]):
            total += whitener[at(entry)] * load(vectors, columns[at(entry)], 0)
        store(product, row, 0, total)


@called
def _transposed_whitener_product(system: _System, vectors: Floats, product: Floats) -> None:
    """Fill `product` with Wᵀ vectors."""
    starts, columns, whitener = system.whitener_starts, system.whitener_columns, system.whitener_values
    for row in range(len(vectors)):
        store(product, row, 0, 0.0)
    for row in range(len(vectors)):
        for entry in range(starts[at(row)], starts[at(row + 1)]):
            other = columns[at(entry)]
            store(product, other, 0, load(product, other, 0) + whitener[at(entry)] * load(vectors, row, 0))


@bare_kernel
def _multiply_by_whitener(system: _System, vectors: Floats, product: Floats, transposed: bool) -> None:
    """Either product with the whitener, for Python to call."""
    if transposed:
        _transposed_whitener_product(system, vectors, product)
    else:
        _whitener_product(system, vectors, product)


@bare_kernel
def _conjugate_gradients(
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

    Each lane stops once its squared residual is below its `targets`. `history` gets two rows a step: that square, and
    the step's length. Given `coefficients`, a row a step, `solution` gets that combination of the residuals instead.
    `direction`, `image` and `spare` are scratch.
    """
    size = len(residual)
    target = load(targets, 0, 0)
    squares = spread(0.0)
    for row in range(size):
        store(direction, row, 0, load(residual, row, 0))
        squares += load(residual, row, 0) * load(residual, row, 0)
    for step in range(len(history) // 2):
        if not math.isfinite(add_up(squares)):
            break
        if add_up(if_above(squares, target, 1.0, 0.0)) == 0.0:
            return step

        # The image of the direction is B direction = Wᵀ S W direction.
        _whitener_product(system, direction, image)
        _product(system, image, spare)
        curvature = spread(0.0)
        for row in range(size):
            curvature += load(image, row, 0) * load(spare, row, 0)
        _transposed_whitener_product(system, spare, image)

        length = if_above(curvature, 0.0, squares / curvature, np.nan)
        length = if_above(squares, target, length, 0.0)
        store(history, 2 * step, 0, squares)
        store(history, 2 * step + 1, 0, length)
        source, amount = (residual, load(coefficients, step, 0)) if len(coefficients) else (direction, length)
        next_squares = spread(0.0)
        for row in range(size):
            store(solution, row, 0, load(solution, row, 0) + amount * load(source, row, 0))
            left = load(residual, row, 0) - length * load(image, row, 0)
            store(residual, row, 0, left)
            next_squares += left * left
        ratio = if_above(squares, target, next_squares / squares, 0.0)
        squares = next_squares
        for row in range(size):
            store(direction, row, 0, load(residual, row, 0) + ratio * load(direction, row, 0))
    return -1


@bare_kernel
def _forward(system: _System, vectors: Floats) -> None:
    """Substitute forwards through the lead columns, in place. The trailing rows become the right side for S."""
    indptr, indices, values = system.indptr, system.indices, system.values
    for column in range(system.lead_size):
        solved = load(vectors, column, 0) / values[at(indptr[at(column)])]
        store(vectors, column, 0, solved)
        for position in range(indptr[at(column)] + 1, indptr[at(column + 1)]):
            row = indices[at(position)]
            store(vectors, row, 0, load(vectors, row, 0) - values[at(position)] * solved)


@bare_kernel
def _backward(system: _System, vectors: Floats) -> None:
    """Substitute backwards through the lead columns, in place, given the trailing rows' solution."""
    indptr, indices, values = system.indptr, system.indices, system.values
    for column in range(system.lead_size - 1, -1, -1):
        total = load(vectors, column, 0)
        for position in range(indptr[at(column)] + 1, indptr[at(column + 1)]):
            total -= values[at(position)] * load(vectors, indices[at(position)], 0)
        store(vectors, column, 0, total / values[at(indptr[at(column)])])
