"""The compiled loops of `batched.py`: the factorization and the selected inverse of one matrix in each SIMD lane."""

import math

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES, if_above, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.special import log

TINY = 2.0**-300  # stands for the last diagonal entry of the inverse, which leaves A⁻¹ itself above it
_MIN_PIVOT = 1e-13  # as a share of the data's diagonal entry. A smaller one is mostly rounding error
_PIVOTS_A_LOGARITHM = 4  # multiplied together first, which saves logarithms and is too few to overflow
_PANEL = 4  # the most columns that update the later ones together. `factorize_lanes` has a variable for each


@bare_kernel
def factorize_lanes(
    indptr: Integers,
    indices: Integers,
    base: Floats,
    positions: Integers,
    sources: Integers,
    amounts: Floats,
    coefficients: Floats,
    results: Floats,
    first_lane: int,
    last_lane: int,
    work: Floats,
) -> None:
    """Write some matrices' log determinants and last pivots in the two rows of `results`.

    `work`, (entries, LANES), is left with L D for the last set of lanes, where A = L D Lᵀ. Up to four neighbouring
    columns with the same rows form a panel, and update the later columns together, which quarters the traffic with
    memory.
    """
    size = len(indptr) - 1
    for lane in range(first_lane, last_lane, LANES):
        for entry in range(len(base)):
            store(work, entry, 0, base[at(entry)])
        for term in range(len(positions)):
            entry = positions[at(term)]
            addition = amounts[at(term)] * load(coefficients, sources[at(term)], lane)
            store(work, entry, 0, load(work, entry, 0) + addition)
        log_determinant = spread(0.0)
        pending_pivots = spread(1.0)  # the product of those that are not yet in the log determinant
        pivot = spread(0.0)
        width = 0  # of the panel
        # The reciprocals of the panel's pivots, from the latest back. They are zero for columns that it lacks.
        first = second = third = fourth = spread(0.0)
        for column in range(size):
            start, stop = indptr[at(column)], indptr[at(column + 1)]
            pivot = load(work, start, 0)
            pivot = if_above(pivot, _MIN_PIVOT * base[at(start)], pivot, np.nan)
            is_corner = column == size - 1
            if column % _PIVOTS_A_LOGARITHM == 0 or is_corner:
                # Adding zero times a number passes on its NaN, which `log` would lose.
                log_determinant = log_determinant + log(pending_pivots) + 0.0 * pending_pivots
                pending_pivots = spread(1.0)
            if is_corner:
                break
            pending_pivots *= pivot
            first, second, third, fourth = 1.0 / pivot, first, second, third
            width += 1
            if width == 1:
                second = third = fourth = spread(0.0)
            # A panel's columns end with the same rows, so the distances between their ends line up their entries.
            to_second = indptr[at(column - min(width - 1, 1) + 1)] - stop
            to_third = indptr[at(column - min(width - 1, 2) + 1)] - stop
            to_fourth = indptr[at(column - width + 2)] - stop
            next_length = indptr[at(column + 2)] - stop
            next_has_same_rows = indices[at(start + 1)] == column + 1 and next_length == stop - start - 1
            panel_grows = next_has_same_rows and width < _PANEL
            # A growing panel updates only the column that joins it.
            for position in range(start + 1, start + 2 if panel_grows else stop):
                first_multiplier = load(work, position, 0) * first
                second_multiplier = load(work, position + to_second, 0) * second
                third_multiplier = load(work, position + to_third, 0) * third
                fourth_multiplier = load(work, position + to_fourth, 0) * fourth
                other = indices[at(position)]
                target = indptr[at(other)]
                is_full = indptr[at(other + 1)] - target == size - other
                row_to_entry = target - other
                for below in range(position, stop):
                    row = indices[at(below)]
                    if is_full:
                        entry = row_to_entry + row
                    else:
                        while indices[at(target)] < row:
                            target += 1
                        entry = target
                    change = first_multiplier * load(work, below, 0)
                    if width > 1:
                        change += second_multiplier * load(work, below + to_second, 0)
                        third_change = third_multiplier * load(work, below + to_third, 0)
                        change += third_change + fourth_multiplier * load(work, below + to_fourth, 0)
                    store(work, entry, 0, load(work, entry, 0) - change)
            if not panel_grows:
                width = 0
                first = second = third = spread(0.0)
        # If either result is NaN, both are.
        store(results, 0, lane, log_determinant + 0.0 * pivot)
        store(results, 1, lane, pivot + 0.0 * log_determinant)


@bare_kernel
def invert_lanes(
    indptr: Integers,
    indices: Integers,
    factors: Floats,
    inverses: Floats,
    chosen: Integers,
    variances: Floats,
    lane: int,
    roots: Floats,
    selected: Floats,
) -> None:
    """Invert one set of lanes on their pattern, by Takahashi's recursion. The border comes out as -TINY A⁻¹ g.

    Each lane's row of `selected` gets the `chosen` entries of the inverse. Its row of `roots` gets the Cholesky root
    of A / σ², without the border.
    """
    size = len(indptr) - 1
    store(inverses, indptr[size] - 1, 0, TINY)
    for column in range(size - 2, -1, -1):
        start, stop = indptr[at(column)], indptr[at(column + 1)]
        for position in range(start + 1, stop):
            store(inverses, position, 0, 0.0)
        reciprocal = 1.0 / load(factors, start, 0)
        diagonal = spread(0.0)
        for position in range(start + 1, stop):
            other = indices[at(position)]
            multiplier = load(factors, position, 0)
            source = indptr[at(other)]
            total = load(inverses, position, 0) + load(inverses, source, 0) * multiplier
            is_full = indptr[at(other + 1)] - source == size - other
            row_to_entry = source - other
            for below in range(position + 1, stop):
                row = indices[at(below)]
                source = row_to_entry + row if is_full else source
                while indices[at(source)] < row:
                    source += 1
                known = load(inverses, source, 0)
                total += known * load(factors, below, 0)
                store(inverses, below, 0, load(inverses, below, 0) + known * multiplier)
            store(inverses, position, 0, -total * reciprocal)
            diagonal += total * multiplier
        store(inverses, start, 0, (1.0 + diagonal * reciprocal) * reciprocal)
    for k in range(LANES):
        for entry in range(len(chosen)):
            selected[lane + k, at(entry)] = inverses[at(chosen[at(entry)]), k]
        for column in range(size - 1):
            scale = 1.0 / math.sqrt(factors[indptr[column], k] * variances[lane + k])
            for position in range(indptr[column], indptr[column + 1] - 1):
                roots[lane + k, at(position - column)] = factors[at(position), k] * scale
