"""Sparse triangular algebra on a `Pattern`. Each kernel covers a range of columns, and LAPACK the dense tail."""

import math

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel, kernel, subroutine, wide
from vbglmm._util.arrays import Floats, Integers


@subroutine
def sort_range(values: Integers, start: int, stop: int) -> None:
    """Shell sort, which is quick on short lists and much quicker to compile than NumPy's sort."""
    gap = 1
    while gap < (stop - start) // 3:
        gap = 3 * gap + 1
    while gap:
        for position in range(start + gap, stop):
            value, slot = values[position], position
            while slot - gap >= start and values[slot - gap] > value:
                values[slot] = values[slot - gap]
                slot -= gap
            values[slot] = value
        gap //= 3


@subroutine
def locate(indptr: Integers, indices: Integers, column: int, row: int, after: int) -> int:
    """The position of (row, column), which is known to be in the pattern at position `after` or later.

    Give it 64-bit integers. Numba would compile it again for each mixture of widths.
    """
    # A full column is indexed directly. In any other the row is at least as near the end as it would be there.
    earliest = indptr[column + 1] - (len(indptr) - 1 - row)
    low = earliest if earliest > after else after
    if indices[low] == row:
        return low
    high = indptr[column + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if indices[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def locate_all(indptr: Integers, indices: Integers, rows: Integers, columns: Integers) -> Integers:
    """`locate` for many entries."""
    positions = np.empty(len(rows), np.int64)
    for entry in range(len(rows)):
        column = wide(columns[entry])
        positions[entry] = locate(indptr, indices, column, wide(rows[entry]), wide(indptr[column]))
    return positions


@kernel
def fill(starts: Integers, members: Integers, size: int, density: float, limit: int) -> tuple[Integers, Integers, int]:
    """The Cholesky pattern of a sum of dense cliques, each a sorted run of `members`, up to where it turns dense.

    Returns indptr, indices and the number of columns done: it stops at the first whose density exceeds `density`, or
    once there are over `limit` entries. A clique need only join its first column, since fill carries it to the others.
    """
    clique_head, clique_next = np.full(size, -1, np.int64), np.empty(len(starts), np.int64)
    child_head, child_next = np.full(size, -1, np.int64), np.empty(size, np.int64)
    seen = np.full(size, -1, np.int64)
    for clique in range(len(starts) - 1):
        if starts[clique + 1] > starts[clique]:
            first = members[starts[clique]]
            clique_next[clique], clique_head[first] = clique_head[first], clique
    indptr, indices = np.full(size + 1, 0, np.int64), np.empty(4 * size, np.int32)
    for column in range(size):
        start = indptr[column]
        if start + size > len(indices):
            grown = np.empty(2 * len(indices), np.int32)
            for position in range(start):
                grown[position] = indices[position]
            indices = grown
        indices[start], seen[column], stop = column, column, start + 1
        for of_cliques in (True, False):
            source, bounds, links = (members, starts, clique_next) if of_cliques else (indices, indptr, child_next)
            item = clique_head[column] if of_cliques else child_head[column]
            while item >= 0:
                for position in range(bounds[item] + 1, bounds[item + 1]):
                    row = source[position]
                    if seen[row] != column:
                        seen[row], indices[stop], stop = column, row, stop + 1
                item = links[item]
        if stop - start > density * (size - column) or stop > limit:
            return indptr, indices, column
        sort_range(indices, start, stop)
        indptr[column + 1] = stop
        if stop > start + 1:
            parent = indices[start + 1]
            child_next[column], child_head[parent] = child_head[parent], column
    return indptr, indices, size


@bare_kernel
def eliminate(indptr: Integers, indices: Integers, values: Floats, stop: int) -> bool:
    """Turn the columns before `stop` into L's, leaving their Schur complement after them. False if not positive."""
    size = len(indptr) - 1
    for column in range(stop):
        first, last = indptr[column], indptr[column + 1]
        if not values[first] > 0.0:
            return False
        values[first] = math.sqrt(values[first])
        reciprocal = 1.0 / values[first]
        for position in range(first + 1, last):
            values[at(position)] *= reciprocal
        for position in range(first + 1, last):
            other = wide(indices[at(position)])
            multiplier = values[at(position)]
            target = wide(indptr[other])
            if indptr[other + 1] - target == size - other:
                for below in range(position, last):
                    values[at(target - other + indices[at(below)])] -= multiplier * values[at(below)]
            else:
                for below in range(position, last):
                    target = locate(indptr, indices, other, wide(indices[below]), target)
                    values[target] -= multiplier * values[below]
    return True


@bare_kernel
def invert(indptr: Integers, indices: Integers, root: Floats, inverse: Floats, start: int, stop: int) -> None:
    """Takahashi's recursion: the columns of A⁻¹ from `stop` - 1 down to `start`, given those that they touch.

    With R the rows below the diagonal of column j, A⁻¹[R, j] = -A⁻¹[R, R] L[R, j] / L[j, j].
    """
    size = len(indptr) - 1
    for column in range(stop - 1, start - 1, -1):
        first, last = indptr[column], indptr[column + 1]
        for position in range(first + 1, last):
            inverse[at(position)] = 0.0
        reciprocal, diagonal = 1.0 / root[first], 0.0
        for position in range(first + 1, last):
            other = wide(indices[at(position)])
            multiplier = root[at(position)]
            source = wide(indptr[other])
            total = inverse[at(position)] + inverse[source] * multiplier
            full, base = indptr[other + 1] - source == size - other, source - other
            for below in range(position + 1, last):
                row = wide(indices[at(below)])
                source = base + row if full else locate(indptr, indices, other, row, source)
                total += inverse[at(source)] * root[at(below)]
                inverse[at(below)] += inverse[at(source)] * multiplier
            inverse[at(position)] = -total * reciprocal
            diagonal += total * multiplier
        inverse[first] = (1.0 + diagonal) * reciprocal * reciprocal


@bare_kernel
def solve(indptr: Integers, indices: Integers, root: Floats, vector: Floats, start: int) -> float:
    """Overwrite a vector x with (L Lᵀ)⁻¹ x. Returns the sum of squares of L⁻¹x from `start` on."""
    squares = 0.0
    for column in range(len(vector)):
        value = vector[column] = vector[column] / root[indptr[column]]
        squares += value * value if column >= start else 0.0
        for position in range(indptr[column] + 1, indptr[column + 1]):
            vector[at(indices[at(position)])] -= root[at(position)] * value
    for column in range(len(vector) - 1, -1, -1):
        value = vector[column]
        for position in range(indptr[column] + 1, indptr[column + 1]):
            value -= root[at(position)] * vector[at(indices[at(position)])]
        vector[column] = value / root[indptr[column]]
    return squares


@bare_kernel
def back_substitute(indptr: Integers, indices: Integers, root: Floats, matrix: Floats, stop: int) -> None:
    """Overwrite the rows before `stop` of a (size, n) matrix z with x such that Lᵀx = z there, given x in the rest.

    With standard normal z, that draws those unknowns from N(0, A⁻¹) conditional on the rest. Any last rows that the
    matrix lacks count as zero.
    """
    for column in range(stop - 1, -1, -1):
        for position in range(indptr[column] + 1, indptr[column + 1]):
            row, multiplier = indices[position], root[position]
            if row >= len(matrix):
                break
            for draw in range(matrix.shape[1]):
                matrix[column, draw] -= multiplier * matrix[row, draw]
        reciprocal = 1.0 / root[indptr[column]]
        for draw in range(matrix.shape[1]):
            matrix[column, draw] *= reciprocal


@bare_kernel
def forward_substitute(indptr: Integers, indices: Integers, root: Floats, matrix: Floats) -> None:
    """Overwrite a matrix z, (m, n), with x such that L x = z, for the first m rows and columns of L."""
    for column in range(len(matrix)):
        reciprocal = 1.0 / root[indptr[column]]
        for draw in range(matrix.shape[1]):
            matrix[column, draw] *= reciprocal
        for position in range(indptr[column] + 1, indptr[column + 1]):
            row, multiplier = indices[position], root[position]
            if row >= len(matrix):
                break
            for draw in range(matrix.shape[1]):
                matrix[row, draw] -= multiplier * matrix[column, draw]


@bare_kernel
def add_symmetric_products(
    rows: Integers,
    columns: Integers,
    sources: Integers,
    amounts: Floats,
    weights: Floats,
    vectors: Floats,
    products: Floats,
) -> None:
    """Add to `products` each column of `vectors`, (size, n), times a symmetric matrix of its own.

    The lower triangle of the k-th matrix has amounts[e] weights[sources[e], k] at (rows[e], columns[e]).
    """
    for entry in range(len(rows)):
        row, column = rows[entry], columns[entry]
        source, amount = sources[entry], amounts[entry]
        for draw in range(vectors.shape[1]):
            products[row, draw] += amount * weights[source, draw] * vectors[column, draw]
        if row != column:
            for draw in range(vectors.shape[1]):
                products[column, draw] += amount * weights[source, draw] * vectors[row, draw]
