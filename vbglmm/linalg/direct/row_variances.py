"""The variance cᵀA⁻¹c of each row's linear predictor, from the selected inverse of A."""

import numpy as np
from scipy import sparse

from vbglmm._jit.compiling import at, kernel, subroutine, wide
from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.direct.kernels import locate, sort_range
from vbglmm.linalg.pattern import Pattern


def on_pattern(pattern: Pattern, inverse: Floats, rows: sparse.csr_array) -> Floats:
    """From a symmetric matrix on the pattern alone. NaN for a row that joins unknowns that the pattern does not."""
    return _on_pattern(pattern.indptr, pattern.indices, inverse, *_arrays(rows))


def under_dense(covariance: Floats, rows: sparse.csr_array) -> Floats:
    """From a full covariance, at a cost for each row that depends only on its nonzero entries."""
    columns, below = np.triu_indices(len(covariance))
    starts = np.searchsorted(columns, np.arange(len(covariance) + 1)).astype(np.int32)
    return _on_pattern(starts, below.astype(np.int32), covariance[columns, below], *_arrays(rows))


def by_substitution(pattern: Pattern, root: Floats, inverse: Floats, rows: sparse.csr_array) -> Floats:
    """For any rows, given also the L of A = L Lᵀ."""
    return _by_substitution(pattern.indptr, pattern.indices, root, inverse, *_arrays(rows))


def _arrays(matrix: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
    """A matrix as the kernels take it, in one set of types so that they compile once."""
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


@subroutine
def _quadratic_form(
    indptr: Integers, indices: Integers, inverse: Floats, unknowns: Integers, values: Floats, start: int, stop: int
) -> float:
    """cᵀA⁻¹c for the entries of c from `start` to `stop`, or NaN if the pattern lacks a pair of their `unknowns`."""
    size, total = len(indptr) - 1, 0.0
    for entry in range(start, stop):
        column = unknowns[at(entry)]
        position, end = wide(indptr[at(column)]), indptr[at(column + 1)]
        partial, full, base = 0.5 * inverse[at(position)] * values[at(entry)], end - position == size - column, position
        for other in range(entry + 1, stop):
            row = unknowns[at(other)]
            position = base + row - column if full else locate(indptr, indices, column, row, position)
            if not full and indices[at(position)] != row:
                return np.nan
            partial += inverse[at(position)] * values[at(other)]
        total += 2.0 * partial * values[at(entry)]
    return total


@kernel
def _on_pattern(
    indptr: Integers, indices: Integers, inverse: Floats, starts: Integers, unknowns: Integers, values: Floats
) -> Floats:
    variances = np.empty(len(starts) - 1)
    for row in range(len(variances)):
        variances[row] = _quadratic_form(indptr, indices, inverse, unknowns, values, starts[row], starts[row + 1])
    return variances


@kernel
def _by_substitution(
    indptr: Integers,
    indices: Integers,
    root: Floats,
    inverse: Floats,
    starts: Integers,
    unknowns: Integers,
    values: Floats,
) -> Floats:
    """For a CSR matrix with sorted columns.

    A step of forward substitution removes the row's first unknown j: it adds (cⱼ / Lⱼⱼ)² to the variance and leaves a
    row in the later unknowns. Steps are taken until what is left lies on the pattern, as it does in the dense tail.
    """
    size, variances = len(indptr) - 1, np.empty(len(starts) - 1)
    support, packed, dense, owner = (
        np.empty(size, np.int32),
        np.empty(size),
        np.empty(size),
        np.full(size, -1, np.int64),
    )
    for row in range(len(variances)):
        first, count, total, rest = 0, 0, 0.0, np.nan if starts[row] < starts[row + 1] else 0.0
        for entry in range(starts[row], starts[row + 1]):
            unknown = unknowns[entry]
            support[count], dense[unknown], owner[unknown], count = unknown, values[entry], row, count + 1
        while np.isnan(rest) and first < count:
            column, first = support[first], first + 1
            solved = dense[column] / root[indptr[column]]
            total += solved * solved
            for position in range(indptr[column] + 1, indptr[column + 1]):
                unknown = indices[position]
                if owner[unknown] != row:
                    support[count], dense[unknown], owner[unknown], count = unknown, 0.0, row, count + 1
                dense[unknown] -= root[position] * solved
            sort_range(support, first, count)
            for entry in range(first, count):
                packed[entry] = dense[support[entry]]
            rest = _quadratic_form(indptr, indices, inverse, support, packed, wide(first), wide(count))
        variances[row] = total + rest
    return variances
