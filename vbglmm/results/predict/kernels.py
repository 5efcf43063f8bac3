"""The variance cᵀA⁻¹c of each row's linear predictor, from a Cholesky factor and its selected inverse."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from vbglmm._jit.compiling import at, kernel, subroutine
from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.kernels import locate, sort_range

_wide = cast(Callable[[Any], int], np.int64)


@subroutine
def _quadratic_form(
    indptr: Integers, indices: Integers, inverse: Floats, unknowns: Integers, values: Floats, start: int, stop: int
) -> float:
    """cᵀA⁻¹c for the entries of c from `start` to `stop`, or NaN if the pattern lacks a pair of their `unknowns`."""
    size, total = len(indptr) - 1, 0.0
    for entry in range(start, stop):
        column = unknowns[at(entry)]
        position, end = _wide(indptr[at(column)]), indptr[at(column + 1)]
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
def variances_on_pattern(
    indptr: Integers, indices: Integers, inverse: Floats, starts: Integers, unknowns: Integers, values: Floats
) -> Floats:
    """For each row of a CSR matrix with sorted columns; NaN for one that joins unknowns that the pattern does not."""
    variances = np.empty(len(starts) - 1)
    for row in range(len(variances)):
        variances[row] = _quadratic_form(indptr, indices, inverse, unknowns, values, starts[row], starts[row + 1])
    return variances


@kernel
def variances_off_pattern(
    indptr: Integers,
    indices: Integers,
    factor: Floats,
    inverse: Floats,
    starts: Integers,
    unknowns: Integers,
    values: Floats,
) -> Floats:
    """As `variances_on_pattern`, for any row.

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
            solved = dense[column] / factor[indptr[column]]
            total += solved * solved
            for position in range(indptr[column] + 1, indptr[column + 1]):
                unknown = indices[position]
                if owner[unknown] != row:
                    support[count], dense[unknown], owner[unknown], count = unknown, 0.0, row, count + 1
                dense[unknown] -= factor[position] * solved
            sort_range(support, first, count)
            for entry in range(first, count):
                packed[entry] = dense[support[entry]]
            rest = _quadratic_form(indptr, indices, inverse, support, packed, _wide(first), _wide(count))
        variances[row] = total + rest
    return variances
