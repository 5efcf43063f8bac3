"""The Gaussian that whitens the unknowns α = (b, β), as a sparse elimination, with its reverse-mode derivatives.

The matrix is [[A, h], [hᵀ, c]] for the log density -αᵀAα / 2 + hᵀα - c / 2, so that α ends with a constant -1. It is a
lower triangle in compressed columns. Elimination leaves in column j a pivot dⱼ and entries Sₖⱼ, such that

    αⱼ = (zⱼ √dⱼ - Σₖ Sₖⱼ αₖ) / dⱼ

has that density when z is standard normal. The map is triangular, so its log Jacobian is -Σ log dⱼ / 2 whatever the
entries are. That allows a cheap approximation: some updates are *frozen*, that is, made only once, at a typical θ.

An *adjoint* is the derivative of the log density in some quantity.
"""

import math
from typing import NamedTuple

from vbglmm._jit.compiling import at, bare_kernel, called, subroutine
from vbglmm._jit.lanes import LANES, Lanes, add_up, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.direct.kernels import locate

PIVOT_ROOT, STANDARD, UNKNOWN, UNKNOWN_ADJOINT = range(4)  # the rows of `vectors`: 1 / √d, z, α and α's adjoint
ENTRY, ENTRY_ADJOINT = range(2)  # the rows of `matrix`
PANEL = 4  # columns that update a later one together, so that it is read and written only once
NO_PANEL = -1
_SAFE_PRODUCT = 1e100  # one more factor can hardly make it overflow


class Elimination(NamedTuple):
    """The pattern of the lower triangle, and the updates that are made at each θ.

    Column j updates, one by one, the columns named by its entries before position `live_ends[j]`. The positions that
    this changes are listed in `targets`, from `first_target[j]` on. If `panel_start[j]` is a column, then j is the last
    of a *panel* of columns that all have that row and every later one, and which update those columns together.
    """

    indptr: Integers
    indices: Integers
    live_ends: Integers
    first_target: Integers
    targets: Integers
    panel_start: Integers


@called
def inner_product(one: Floats, other: Floats) -> float:
    """The inner product, as four sums, so that no addition waits for the one before."""
    first = second = third = fourth = 0.0
    for k in range(0, len(one) - 3, 4):
        first += one[at(k)] * other[at(k)]
        second += one[at(k + 1)] * other[at(k + 1)]
        third += one[at(k + 2)] * other[at(k + 2)]
        fourth += one[at(k + 3)] * other[at(k + 3)]
    for k in range(len(one) - len(one) % 4, len(one)):
        first += one[k] * other[k]
    return (first + second) + (third + fourth)


@subroutine
def _update(elimination: Elimination, matrix: Floats, column: int, reciprocal: float) -> None:
    """Make those of a column's updates that are in no panel, given the reciprocal of its pivot."""
    number = elimination.first_target[at(column)]
    end = elimination.indptr[at(column + 1)]
    for entry in range(elimination.indptr[at(column)] + 1, elimination.live_ends[at(column)]):
        multiplier = matrix[ENTRY, at(entry)] * reciprocal
        for below in range(entry, end):
            matrix[ENTRY, at(elimination.targets[at(number)])] -= multiplier * matrix[ENTRY, at(below)]
            number += 1


@subroutine
def _update_adjoint(elimination: Elimination, matrix: Floats, column: int, reciprocal: float) -> None:
    """Carry the adjoints back through `_update`."""
    number = elimination.first_target[at(column)]
    pivot = elimination.indptr[at(column)]
    end = elimination.indptr[at(column + 1)]
    for entry in range(pivot + 1, elimination.live_ends[at(column)]):
        multiplier = matrix[ENTRY, at(entry)] * reciprocal
        total = 0.0
        for below in range(entry, end):
            adjoint = matrix[ENTRY_ADJOINT, at(elimination.targets[at(number)])]
            total += adjoint * matrix[ENTRY, at(below)]
            matrix[ENTRY_ADJOINT, at(below)] -= adjoint * multiplier
            number += 1
        matrix[ENTRY_ADJOINT, at(entry)] -= total * reciprocal
        matrix[ENTRY_ADJOINT, at(pivot)] += total * multiplier * reciprocal


@subroutine
def _panel_source(indptr: Integers, matrix: Floats, vectors: Floats, column: int, length: int) -> tuple[int, float]:
    """The position of the first of a column's last `length` entries, and that entry over its pivot."""
    entry = indptr[at(column + 1)] - length
    root = vectors[PIVOT_ROOT, at(column)]
    return entry, matrix[ENTRY, at(entry)] * root * root


@called
def _update_by_panel(indptr: Integers, matrix: Floats, vectors: Floats, first: int, start: int) -> None:
    """Update the columns from `start` on, by the panel that begins at column `first`."""
    for other in range(start, len(indptr) - 1):
        place = indptr[at(other)]
        length = indptr[at(other + 1)] - place
        one, by_one = _panel_source(indptr, matrix, vectors, first, length)
        two, by_two = _panel_source(indptr, matrix, vectors, first + 1, length)
        three, by_three = _panel_source(indptr, matrix, vectors, first + 2, length)
        four, by_four = _panel_source(indptr, matrix, vectors, first + 3, length)
        in_lanes = length - length % LANES
        for k in range(0, in_lanes, LANES):
            share = by_one * load(matrix, ENTRY, one + k) + by_two * load(matrix, ENTRY, two + k)
            share = share + by_three * load(matrix, ENTRY, three + k) + by_four * load(matrix, ENTRY, four + k)
            store(matrix, ENTRY, place + k, load(matrix, ENTRY, place + k) - share)
        for k in range(in_lanes, length):
            rest = by_one * matrix[ENTRY, at(one + k)] + by_two * matrix[ENTRY, at(two + k)]
            rest += by_three * matrix[ENTRY, at(three + k)] + by_four * matrix[ENTRY, at(four + k)]
            matrix[ENTRY, at(place + k)] -= rest


@subroutine
def _pull_lanes(matrix: Floats, entry: int, multiplier: float, adjoints: Lanes) -> Lanes:
    """Carry some updated entries' adjoints back to their sources, and return them times those sources."""
    store(matrix, ENTRY_ADJOINT, entry, load(matrix, ENTRY_ADJOINT, entry) - multiplier * adjoints)
    return adjoints * load(matrix, ENTRY, entry)


@subroutine
def _pull_rest(indptr: Integers, matrix: Floats, vectors: Floats, column: int, other: int, lanes: Lanes) -> None:
    """Finish what `_pull_lanes` began for one column: the entries left over, and then the multiplier."""
    place = indptr[at(other)]
    length = indptr[at(other + 1)] - place
    entry, multiplier = _panel_source(indptr, matrix, vectors, column, length)
    total = add_up(lanes)
    for k in range(length - length % LANES, length):
        adjoint = matrix[ENTRY_ADJOINT, at(place + k)]
        total += adjoint * matrix[ENTRY, at(entry + k)]
        matrix[ENTRY_ADJOINT, at(entry + k)] -= multiplier * adjoint
    total *= vectors[PIVOT_ROOT, at(column)] * vectors[PIVOT_ROOT, at(column)]
    matrix[ENTRY_ADJOINT, at(entry)] -= total
    matrix[ENTRY_ADJOINT, at(indptr[at(column)])] += total * multiplier


@called
def _update_by_panel_adjoint(indptr: Integers, matrix: Floats, vectors: Floats, first: int, start: int) -> None:
    """Carry the adjoints back through `_update_by_panel`."""
    for other in range(start, len(indptr) - 1):
        place = indptr[at(other)]
        length = indptr[at(other + 1)] - place
        one, by_one = _panel_source(indptr, matrix, vectors, first, length)
        two, by_two = _panel_source(indptr, matrix, vectors, first + 1, length)
        three, by_three = _panel_source(indptr, matrix, vectors, first + 2, length)
        four, by_four = _panel_source(indptr, matrix, vectors, first + 3, length)
        total_one = total_two = total_three = total_four = spread(0.0)
        for k in range(0, length - length % LANES, LANES):
            adjoints = load(matrix, ENTRY_ADJOINT, place + k)
            total_one = total_one + _pull_lanes(matrix, one + k, by_one, adjoints)
            total_two = total_two + _pull_lanes(matrix, two + k, by_two, adjoints)
            total_three = total_three + _pull_lanes(matrix, three + k, by_three, adjoints)
            total_four = total_four + _pull_lanes(matrix, four + k, by_four, adjoints)
        _pull_rest(indptr, matrix, vectors, first, other, total_one)
        _pull_rest(indptr, matrix, vectors, first + 1, other, total_two)
        _pull_rest(indptr, matrix, vectors, first + 2, other, total_three)
        _pull_rest(indptr, matrix, vectors, first + 3, other, total_four)


@bare_kernel
def list_targets(indptr: Integers, indices: Integers, live_ends: Integers, targets: Integers) -> None:
    """Fill in the positions that `_update` changes, in its order."""
    number = 0
    for column in range(len(live_ends)):
        for entry in range(indptr[column] + 1, live_ends[column]):
            place = indptr[indices[entry]]
            for below in range(entry, indptr[column + 1]):
                place = locate(indptr, indices, indices[entry], indices[below], place)
                targets[number] = place
                number += 1


@bare_kernel
def apply_updates(
    indptr: Integers, indices: Integers, starts: Integers, stops: Integers, source: Floats, target: Floats
) -> None:
    """Make the updates of each column's entries from `starts` to `stops`. With one array, that is elimination.

    It searches for each position, since the frozen updates are made seldom, and may be too many to list.
    """
    for column in range(len(starts)):
        end = indptr[column + 1]
        for entry in range(starts[column], stops[column]):
            other = indices[at(entry)]
            multiplier = source[at(entry)] / source[at(indptr[column])]
            place = indptr[at(other)]
            below = entry
            while end - below < indptr[at(other + 1)] - place and below < end:
                place = locate(indptr, indices, other, indices[at(below)], place)
                target[at(place)] -= multiplier * source[at(below)]
                place += 1
                below += 1
            for k in range(end - below):  # the two columns have the same rows from here on
                target[at(place + k)] -= multiplier * source[at(below + k)]


@called
def eliminate(elimination: Elimination, matrix: Floats, vectors: Floats) -> float:
    """Eliminate in place, and return the log Jacobian. It is NaN unless every pivot is positive."""
    logarithm = 0.0
    product = 1.0  # one logarithm serves many columns
    for column in range(len(elimination.live_ends)):
        reciprocal = 1.0 / matrix[ENTRY, at(elimination.indptr[column])]
        root = math.sqrt(reciprocal)
        vectors[PIVOT_ROOT, column] = root
        product *= root
        if not 1.0 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
            logarithm += math.log(product)
            product = 1.0
        _update(elimination, matrix, column, reciprocal)
        start = elimination.panel_start[column]
        if start != NO_PANEL:
            _update_by_panel(elimination.indptr, matrix, vectors, column + 1 - PANEL, start)
    return logarithm + math.log(product)


@called
def eliminate_adjoint(elimination: Elimination, matrix: Floats, vectors: Floats) -> None:
    """Turn the adjoints of the eliminated entries into those of the entries as they were before."""
    for column in range(len(elimination.live_ends) - 1, -1, -1):
        start = elimination.panel_start[at(column)]
        if start != NO_PANEL:
            _update_by_panel_adjoint(elimination.indptr, matrix, vectors, column + 1 - PANEL, start)
        root = vectors[PIVOT_ROOT, at(column)]
        _update_adjoint(elimination, matrix, column, root * root)


@called
def substitute(indptr: Integers, indices: Integers, matrix: Floats, vectors: Floats) -> None:
    """Compute α from z."""
    for column in range(len(indptr) - 3, -1, -1):
        total = 0.0
        for entry in range(indptr[at(column)] + 1, indptr[at(column + 1)]):
            total += matrix[ENTRY, at(entry)] * vectors[UNKNOWN, at(indices[at(entry)])]
        root = vectors[PIVOT_ROOT, at(column)]
        vectors[UNKNOWN, at(column)] = root * (vectors[STANDARD, at(column)] - root * total)


@called
def substitute_adjoint(indptr: Integers, indices: Integers, matrix: Floats, vectors: Floats) -> None:
    """Turn α's adjoint into z's, in place, and find those of the eliminated entries, with the Jacobian's share."""
    for column in range(len(indptr) - 2):
        pivot = indptr[column]
        root = vectors[PIVOT_ROOT, column]
        vectors[UNKNOWN_ADJOINT, column] *= root
        share = vectors[UNKNOWN_ADJOINT, column] * root
        for entry in range(pivot + 1, indptr[column + 1]):
            row = at(indices[at(entry)])
            vectors[UNKNOWN_ADJOINT, row] -= share * matrix[ENTRY, at(entry)]
            matrix[ENTRY_ADJOINT, at(entry)] = -share * vectors[UNKNOWN, row]
        deviation = vectors[UNKNOWN, column] - 0.5 * root * vectors[STANDARD, column]
        matrix[ENTRY_ADJOINT, at(pivot)] = -share * deviation - 0.5 * root * root


@called
def standardise(indptr: Integers, indices: Integers, matrix: Floats, vectors: Floats) -> None:
    """Compute z from α."""
    for column in range(len(indptr) - 2):
        total = 0.0
        for entry in range(indptr[column], indptr[column + 1]):
            total += matrix[ENTRY, at(entry)] * vectors[UNKNOWN, at(indices[at(entry)])]
        vectors[STANDARD, column] = total * vectors[PIVOT_ROOT, column]
