"""The Gaussian that whitens the unknowns α = (b, β), as a sparse elimination, with its reverse-mode derivatives.

The matrix is [[A, h], [hᵀ, c]] for the log density -αᵀAα / 2 + hᵀα - c / 2, so that α ends with a constant -1. It is a
lower triangle in compressed columns. Elimination leaves in column j a pivot dⱼ and entries Sₖⱼ, such that

    αⱼ = (zⱼ √dⱼ - Σₖ Sₖⱼ αₖ) / dⱼ

has that density when z is standard normal. The map is triangular, so its log Jacobian is -Σ log dⱼ / 2 whatever the
entries are. That allows a cheap approximation: column j updates only the columns of its entries before `reach[j]`, and
its other updates are made once, at a typical θ.
"""

import math

from vbglmm._jit.compiling import at, called, kernel, subroutine
from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.direct.kernels import locate

_LONG = 12  # a loop this long repays the start of vector instructions
PIVOT_ROOT, STANDARD, UNKNOWN, UNKNOWN_ADJOINT = range(4)  # the rows of `vectors`: 1 / √d, z, α and ∂/∂α


@called
def inner_product(one: Floats, other: Floats) -> float:
    """Four sums, so that no addition waits for the one before."""
    a = b = c = d = 0.0
    for k in range(0, len(one) - 3, 4):
        a, b = a + one[at(k)] * other[at(k)], b + one[at(k + 1)] * other[at(k + 1)]
        c, d = c + one[at(k + 2)] * other[at(k + 2)], d + one[at(k + 3)] * other[at(k + 3)]
    for k in range(len(one) - len(one) % 4, len(one)):
        a += one[k] * other[k]
    return (a + b) + (c + d)


@called
def _subtract(target: Floats, multiplier: float, source: Floats) -> None:
    for k in range(len(target)):
        target[k] -= multiplier * source[k]


@subroutine
def _update(indptr: Integers, indices: Integers, source: Floats, target: Floats, column: int, entry: int) -> None:
    """Subtract a column's share of the Schur complement from the column that one of its entries names."""
    other, last = indices[at(entry)], indptr[at(column + 1)]
    multiplier, place = source[at(entry)] / source[at(indptr[at(column)])], indptr[at(other)]
    offset = indptr[at(other + 1)] - last
    if place - entry == offset and last - entry > _LONG:
        _subtract(target[place : last + offset], multiplier, source[entry:last])
        return
    for below in range(entry, last):
        if place - below != offset:  # or else the two columns have the same rows from here on
            place = locate(indptr, indices, other, indices[at(below)], place)
        target[at(place)] -= multiplier * source[at(below)]
        place += 1


@kernel
def apply_updates(
    indptr: Integers, indices: Integers, starts: Integers, stops: Integers, source: Floats, target: Floats
) -> None:
    """Make the updates of each column's entries from `starts` to `stops`. With one array, that is elimination."""
    for column in range(len(starts)):
        for entry in range(starts[column], stops[column]):
            _update(indptr, indices, source, target, column, entry)


@called
def eliminate(indptr: Integers, indices: Integers, reach: Integers, values: Floats, vectors: Floats) -> float:
    """Eliminate in place, and return the log Jacobian. It is NaN unless every pivot is positive."""
    logarithm, product = 0.0, 1.0
    for column in range(len(reach)):
        first = indptr[column]
        root = vectors[PIVOT_ROOT, column] = 1.0 / math.sqrt(values[at(first)])
        product *= root
        if not 1e-100 < product < 1e100:  # one logarithm serves many columns
            logarithm, product = logarithm + math.log(product), 1.0
        for entry in range(first + 1, reach[column]):
            _update(indptr, indices, values, values, column, entry)
    return logarithm + math.log(product)


@called
def eliminate_adjoint(indptr: Integers, indices: Integers, reach: Integers, values: Floats, adjoints: Floats) -> None:
    """Turn derivatives in the eliminated entries into derivatives in the entries as they were before."""
    for column in range(len(reach) - 1, -1, -1):
        first, last = indptr[at(column)], indptr[at(column + 1)]
        for entry in range(first + 1, reach[at(column)]):
            other, reciprocal = indices[at(entry)], 1.0 / values[at(first)]
            multiplier, place, total = values[at(entry)] * reciprocal, indptr[at(other)], 0.0
            offset = indptr[at(other + 1)] - last
            if place - entry == offset and last - entry > _LONG:
                total = inner_product(adjoints[place : last + offset], values[entry:last])
                _subtract(adjoints[entry:last], multiplier, adjoints[place : last + offset])
            else:
                for below in range(entry, last):
                    if place - below != offset:
                        place = locate(indptr, indices, other, indices[at(below)], place)
                    total += adjoints[at(place)] * values[at(below)]
                    adjoints[at(below)] -= adjoints[at(place)] * multiplier
                    place += 1
            adjoints[at(entry)] -= total * reciprocal
            adjoints[at(first)] += total * multiplier * reciprocal


@called
def substitute(indptr: Integers, indices: Integers, values: Floats, vectors: Floats) -> None:
    """α from z."""
    for column in range(len(indptr) - 3, -1, -1):
        total, root = 0.0, vectors[PIVOT_ROOT, at(column)]
        for entry in range(indptr[at(column)] + 1, indptr[at(column + 1)]):
            total += values[at(entry)] * vectors[UNKNOWN, at(indices[at(entry)])]
        vectors[UNKNOWN, at(column)] = root * (vectors[STANDARD, at(column)] - root * total)


@called
def substitute_adjoint(indptr: Integers, indices: Integers, values: Floats, adjoints: Floats, vectors: Floats) -> None:
    """Turn the derivative in α into that in z, and find those in the eliminated entries, Jacobian included."""
    for column in range(len(indptr) - 2):
        first, root = indptr[column], vectors[PIVOT_ROOT, column]
        vectors[UNKNOWN_ADJOINT, column] *= root
        share = vectors[UNKNOWN_ADJOINT, column] * root
        for entry in range(first + 1, indptr[column + 1]):
            row = at(indices[at(entry)])
            vectors[UNKNOWN_ADJOINT, row] -= share * values[at(entry)]
            adjoints[at(entry)] = -share * vectors[UNKNOWN, row]
        deviation = vectors[UNKNOWN, column] - 0.5 * root * vectors[STANDARD, column]
        adjoints[at(first)] = -share * deviation - 0.5 * root * root


@called
def standardise(indptr: Integers, indices: Integers, values: Floats, vectors: Floats) -> None:
    """z from α."""
    for column in range(len(indptr) - 2):
        total = 0.0
        for entry in range(indptr[column], indptr[column + 1]):
            total += values[at(entry)] * vectors[UNKNOWN, at(indices[at(entry)])]
        vectors[STANDARD, column] = total * vectors[PIVOT_ROOT, column]
