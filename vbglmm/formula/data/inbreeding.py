"""Inbreeding coefficients by Colleau's (2002) indirect method, kept to the ancestors of each sire and its mates."""

import numpy as np

from vbglmm._jit.compiling import kernel, subroutine
from vbglmm._util.arrays import Floats, Integers


@subroutine
def _add_ancestors(parents: Integers, first: int, mark: int, marks: Integers, work: Integers, count: int) -> int:
    """Extend the `count` in work[0] by an individual and its unmarked ancestors, parents first. work[1] is a stack."""
    work[1, 0], depth = first, int(marks[first] != mark)
    while depth:
        top = work[1, depth - 1]
        parent = parents[top, 0] if marks[parents[top, 0]] != mark else parents[top, 1]
        if marks[parent] != mark:
            work[1, depth], depth = parent, depth + 1
        else:
            work[0, count], marks[top], count, depth = top, mark, count + 1, depth - 1
    return count


@kernel
def mendelian_variances(parents: Integers, order: Integers) -> tuple[Floats, Floats]:
    """D and the inbreeding F, for `parents` (n, 2). `order` goes sire by sire, each after those of its ancestors.

    A sire's column of A is T⁻¹ D T⁻ᵀ times a unit vector: a pass up its ancestors, and one down to its mates. An
    unknown parent, -1, reads a spare last element, which acts as an unrelated individual with F = -1.
    """
    size = len(parents)
    inbreeding, column, variances = np.full(size + 1, 0.0), np.full(size + 1, 0.0), np.empty(size)
    marks, work = np.full(size + 1, -1, np.int64), np.empty((2, size + 1), np.int64)
    inbreeding[-1], start, stop = -1.0, 0, 0
    while stop < size:
        start, sire = stop, parents[order[stop], 0]
        while stop < size and parents[order[stop], 0] == sire:
            stop += 1
        if sire < 0:
            continue
        marks[-1] = sire
        count = _add_ancestors(parents, sire, sire, marks, work, start - start)
        column[sire] = 1.0
        for place in range(count - 1, -1, -1):
            one = work[0, place]
            column[parents[one, 0]] += 0.5 * column[one]
            column[parents[one, 1]] += 0.5 * column[one]
            column[one] *= 0.5 - 0.25 * (inbreeding[parents[one, 0]] + inbreeding[parents[one, 1]])
        column[-1] = 0.0
        for place in range(start, stop):
            count = _add_ancestors(parents, parents[order[place], 1], sire, marks, work, count)
        for place in range(count):
            one = work[0, place]
            column[one] += 0.5 * (column[parents[one, 0]] + column[parents[one, 1]])
        for place in range(start, stop):
            inbreeding[order[place]] = 0.5 * column[parents[order[place], 1]]
        for place in range(count):
            column[work[0, place]] = 0.0
    for one in range(size):
        variances[one] = 0.5 - 0.25 * (inbreeding[parents[one, 0]] + inbreeding[parents[one, 1]])
    return variances, inbreeding[:size]
