"""First part of a group's visit: the distribution of its rows' predictors, and where its nodes go.

With ξ standard normal and t the bending direction, row j has η = ETA + loadings · ξ + BEND t + ε, var(ε) = NOISE.
"""

import math

from vbglmm.arrays import Floats
from vbglmm.compiled import at, subroutine
from vbglmm.inference.layout import Rows
from vbglmm.inference.sweep.records import (
    BEND,
    BEND_NODE,
    BEND_SHIFT,
    BENDING,
    DIRECTION,
    ETA,
    FIRST,
    FREE,
    LOG_DENSITY,
    NODE_FIELDS,
    NODE_SCALE_SLOPE,
    NOISE,
    POINT,
    ROOT,
    ROW_FIELDS,
    SECOND,
    SHIFT,
    SPARE,
    Gaussian,
    Rules,
    Scratch,
)
from vbglmm.inference.sweep.small import dot, gram, invert_lower, multiply
from vbglmm.linalg.kernels import locate


@subroutine
def gather(group: int, mode: int, rows: Rows, gaussian: Gaussian, lead_size: int, scratch: Scratch) -> None:
    """Copy the moments of the group's effect and of its members out of the sparse arrays."""
    width, indptr, inverse = rows.lead.shape[1], rows.indptr, gaussian.inverse
    start, count = rows.member_start[group], rows.member_start[group + 1] - rows.member_start[group]
    members, matrices, size = scratch.members, scratch.matrices, len(indptr) - 1
    for one in range(count):
        column = lead_size + rows.members[at(start + one)]
        members[0, one] = gaussian.mean[at(column)]
        if mode != POINT:
            position = base = indptr[at(column)] + 0
            full = indptr[at(column + 1)] - base == size - column
            for two in range(one, count):
                row = lead_size + rows.members[at(start + two)]
                position = base + row - column if full else locate(indptr, rows.indices, column, row, position)
                scratch.square[one, at(two)] = inverse[at(position)]
    if mode == POINT:
        return
    for one in range(width):
        first = indptr[group * width + one] - one
        for two in range(one, width):
            matrices[FIRST, two, one] = gaussian.factor[first + two]
            matrices[SHIFT, two, one] = matrices[SHIFT, one, two] = inverse[first + two]
        for member in range(count):
            members[1 + one, member] = inverse[at(first + width + member)]
    for one in range(width if mode == BENDING else 0):
        for two in range(one + 1):
            total = 0.0
            for column in range(two + 1):
                total += matrices[FIRST, one, column] * matrices[FIRST, two, column]
            matrices[SECOND, one, two] = matrices[SECOND, two, one] = total
    invert_lower(matrices, FIRST)
    for one in range(width):
        for two in range(width):
            matrices[ROOT, one, two] = matrices[FIRST, two, one]
            if mode >= FREE:
                matrices[SHIFT, one, two] -= gram(matrices, FIRST, one, two)


@subroutine
def choose_bend(mode: int, scratch: Scratch) -> bool:
    """Find t: the combination of γ that moves b furthest, in b's own SDs. False if there is to be no bending.

    That is the leading eigenvector of SHIFT A, by power iteration, with A the conditional precision in SECOND.
    """
    matrices, vectors, width = scratch.matrices, scratch.vectors, scratch.matrices.shape[1]
    reach = 0.0
    for one in range(width if mode == BENDING else 0):
        vectors[DIRECTION, one] = math.sqrt(matrices[SECOND, one, one]) / (1 + one)
    for remaining in range(0 if mode != BENDING else 1 if width == 1 else 8, 0, -1):
        multiply(matrices, SHIFT, vectors, DIRECTION, BEND_SHIFT)
        variance = dot(vectors, DIRECTION, BEND_SHIFT, width)
        scale = 1.0 / math.sqrt(variance) if variance > 0.0 else 0.0
        for one in range(width):
            vectors[BEND_SHIFT, one] *= scale
            vectors[DIRECTION, one] *= scale
        multiply(matrices, SECOND, vectors, BEND_SHIFT, SPARE)
        reach = dot(vectors, SPARE, BEND_SHIFT, width)
        for one in range(width if remaining > 1 else 0):
            vectors[DIRECTION, one] = vectors[SPARE, one]
    for one in range(0 if reach > 1e-8 else width):
        vectors[BEND_SHIFT, one] = 0.0
    return reach > 1e-8


@subroutine
def describe_rows(group: int, mode: int, bending: bool, rows: Rows, mean: Floats, offset: Floats, scratch: Scratch) -> float:
    """Fill ETA, BEND and NOISE for each row, and return the largest NOISE."""
    width, first, members, largest = rows.lead.shape[1], rows.group_start[group], scratch.members, 0.0
    for place in range(rows.group_start[group + 1] - first):
        row = at(first + place)
        start, stop = rows.row_start[row], rows.row_start[at(first + place + 1)]
        eta, noise, bend = offset[row], 0.0, 0.0
        for entry in range(start, stop):
            eta += rows.value[at(entry)] * members[0, at(rows.local[at(entry)])]
        for one in range(width):
            eta += rows.lead[row, one] * mean[at(group * width + one)]
        if mode != POINT:
            for entry in range(start, stop):  # a row's members rise, so the upper triangle serves
                member, value = at(rows.local[at(entry)]), rows.value[at(entry)]
                total = 0.5 * value * scratch.square[member, member]
                for later in range(entry + 1, stop):
                    total += rows.value[at(later)] * scratch.square[member, at(rows.local[at(later)])]
                noise += 2.0 * value * total
            for one in range(width):
                cross = own = 0.0
                for entry in range(start, stop):
                    cross += rows.value[at(entry)] * members[1 + one, at(rows.local[at(entry)])]
                for two in range(width):
                    own += scratch.matrices[SHIFT, one, two] * rows.lead[row, two]
                noise += rows.lead[row, one] * (2.0 * cross + own)
                if bending:
                    bend += scratch.vectors[DIRECTION, one] * (cross + own)
            noise = max(noise - bend * bend, 0.0)
            largest = max(largest, noise)
        scratch.rows[ETA, place], scratch.rows[NOISE, place], scratch.rows[BEND, place] = eta, noise, bend
    return largest


@subroutine
def count_nodes(group: int, rows: Rows, rules: Rules, scratch: Scratch) -> tuple[int, bool]:
    """Fill the loadings and choose a product rule. Returns its size, and whether it is smaller than was wanted.

    ξ is first reflected so that its first direction is the one that the rows load on, which leaves few nodes needed in
    the others.
    """
    width, first = rows.lead.shape[1], rows.group_start[group]
    count, matrices, vectors = rows.group_start[group + 1] - first, scratch.matrices, scratch.vectors
    if width > 1:
        length = 0.0
        for one in range(width):
            total = 0.0
            for place in range(count):
                for two in range(one + 1):
                    total += rows.lead[at(first + place), two] * matrices[ROOT, two, one]
            vectors[SPARE, one] = total
            length += total * total
        lean = abs(vectors[SPARE, 0])
        vectors[SPARE, 0] += math.copysign(math.sqrt(length), vectors[SPARE, 0])
        for one in range(width if length > 0.0 else 0):
            total = 0.0
            for two in range(width):
                total += matrices[ROOT, one, two] * vectors[SPARE, two]
            total /= length + lean * math.sqrt(length)
            for two in range(width):
                matrices[ROOT, one, two] -= total * vectors[SPARE, two]
    size, crowded = 1, False
    for one in range(width):
        largest = 0.0
        for place in range(count):
            loading = 0.0
            for two in range(width):
                loading += rows.lead[at(first + place), two] * matrices[ROOT, two, one]
            scratch.rows[ROW_FIELDS + one, place] = loading
            largest = max(largest, abs(loading))
        last = len(rules.effect_counts) - 1
        crowded |= not largest < last * rules.step
        scratch.counts[one] = rules.effect_counts[int(largest / rules.step) if largest < last * rules.step else last]
        size *= scratch.counts[one]
    while size > rules.most_nodes:
        size = 1
        for one in range(width):
            scratch.counts[one] -= scratch.counts[one] // 4
            size *= scratch.counts[one]
    return size, crowded


@subroutine
def place_nodes(
    group: int, width: int, size: int, slices: int, mean: Floats, precision: Floats, rules: Rules, scratch: Scratch
) -> None:
    """Write ξ, b - E[b] and t at each node, and the log of its weight times the prior over the proposal.

    The rule for ξ is repeated for each of the `slices` values of t. Until the scores replace it, ξ is in their rows.
    `width` is 0 when b has no nodes.
    """
    nodes, total = scratch.nodes, size * slices
    for node in range(total):
        nodes[LOG_DENSITY, node] = nodes[NODE_SCALE_SLOPE, node] = 0.0
    for part in range(slices):
        for node in range(size):
            nodes[BEND_NODE, at(part * size + node)] = rules.nodes[slices, part]
    run = 1
    for one in range(width):
        count, node = scratch.counts[one], 0
        while node < total:
            for index in range(count):
                for _ in range(run):
                    nodes[NODE_FIELDS + width + one, at(node)] = rules.nodes[count, index]
                    nodes[LOG_DENSITY, at(node)] += rules.log_ratios[count, index]
                    node += 1
        run *= count
    for one in range(width):
        for node in range(total):
            nodes[NODE_FIELDS + one, node] = 0.0
        for two in range(width):
            root = scratch.matrices[ROOT, one, two]
            for node in range(total):
                nodes[NODE_FIELDS + one, node] += root * nodes[NODE_FIELDS + width + two, node]
    for one in range(width):
        for two in range(one + 1):
            factor = precision[one, two] * (0.5 if one == two else 1.0)
            centre_one, centre_two = mean[group * width + one], mean[group * width + two]
            shift_one, shift_two = scratch.vectors[BEND_SHIFT, one], scratch.vectors[BEND_SHIFT, two]
            for node in range(total):
                b_one = centre_one + nodes[NODE_FIELDS + one, node] + shift_one * nodes[BEND_NODE, node]
                b_two = centre_two + nodes[NODE_FIELDS + two, node] + shift_two * nodes[BEND_NODE, node]
                nodes[LOG_DENSITY, node] -= factor * b_one * b_two
