"""First part of a group's visit: the distribution of its rows' predictors, and where its nodes go.

With ξ standard normal and t the bending direction, row j has η = ETA + loadings · ξ + BEND t + ε, var(ε) = NOISE.
"""

import math

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, load, spread, store
from vbglmm._util.arrays import Floats, Integers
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

_CORNER, _OFF_AXIS = 30.0, 6.0  # in squared ξ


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
        variance = dot(vectors, DIRECTION, BEND_SHIFT)
        scale = 1.0 / math.sqrt(variance) if variance > 0.0 else 0.0
        for one in range(width):
            vectors[BEND_SHIFT, one] *= scale
            vectors[DIRECTION, one] *= scale
        multiply(matrices, SECOND, vectors, BEND_SHIFT, SPARE)
        reach = dot(vectors, SPARE, BEND_SHIFT)
        for one in range(width if remaining > 1 else 0):
            vectors[DIRECTION, one] = vectors[SPARE, one]
    for one in range(0 if reach > 1e-8 else width):
        vectors[BEND_SHIFT, one] = 0.0
    return reach > 1e-8


@subroutine
def describe_rows(
    group: int, mode: int, bending: bool, rows: Rows, mean: Floats, offset: Floats, scratch: Scratch
) -> float:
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
def count_nodes(group: int, rows: Rows, rules: Rules, memory: Floats, scratch: Scratch) -> int:
    """Fill the loadings and choose a product rule. Returns its size.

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
    size, counts = 1, scratch.counts
    for one in range(width):
        largest = 0.0
        for place in range(count):
            loading = 0.0
            for two in range(width):
                loading += rows.lead[at(first + place), two] * matrices[ROOT, two, one]
            scratch.rows[ROW_FIELDS + one, place] = loading
            largest = max(largest, abs(loading))
        wanted = look_up(rules.effect_counts, steady(memory, group, 1 + one, largest) / rules.step)
        counts[0, one] = wanted if one else whole_lanes(wanted)  # the first direction runs along the lanes
        size *= counts[0, one]
    while size > rules.most_nodes:
        size = 1
        for one in range(width):
            fewer = counts[0, one] - counts[0, one] // 8 - (counts[0, one] > 4)
            counts[0, one] = fewer if one else fewer & -LANES
            size *= counts[0, one]
    return size


@subroutine
def steady(memory: Floats, group: int, slot: int, sd: float) -> float:
    """The SD that last chose this rule, unless it has since changed by a sixth.

    Many groups can be alike, and if they all switched rules to and fro the bound would jump and never settle.
    """
    if not 0.85 * sd <= memory[group, slot] <= 1.18 * sd:
        memory[group, slot] = sd
    return float(memory[group, slot])


@subroutine
def look_up(table: Integers, position: float) -> int:
    """The entry at a position, or the last one if that is too large or NaN."""
    return int(table[at(position) if position < len(table) else at(len(table) - 1)])


@subroutine
def whole_lanes(count: int) -> int:
    """Round up to a multiple of LANES."""
    return (count + LANES - 1) & -LANES


@subroutine
def list_nodes(size: int, rules: Rules, scratch: Scratch) -> int:
    """Write the product rule's ξ, in the rows of the scores, and its log weights. Returns the number of nodes.

    Corners that are far out in several directions at once hold nothing, and are left out.
    """
    nodes, counts, width, used = scratch.nodes, scratch.counts, scratch.counts.shape[1], 0
    for one in range(width):
        counts[1, one] = 0
    for _ in range(size // counts[0, 0]):
        log_weight = off_axis = 0.0
        for one in range(1, width):
            log_weight += rules.effect_log_weights[at(counts[0, one]), at(counts[1, one])]
            off_axis += rules.effect_nodes[at(counts[0, one]), at(counts[1, one])] ** 2
        for index in range(0, counts[0, 0], LANES):
            low, high = (
                rules.effect_nodes[counts[0, 0], at(index)],
                rules.effect_nodes[counts[0, 0], at(index + LANES - 1)],
            )
            nearest = max(low, -high, 0.0) ** 2
            if off_axis + nearest > _CORNER and min(off_axis, nearest) > _OFF_AXIS:
                continue
            store(nodes, LOG_DENSITY, used, log_weight + load(rules.effect_log_weights, counts[0, 0], index))
            store(nodes, NODE_FIELDS + width, used, load(rules.effect_nodes, counts[0, 0], index))
            for one in range(1, width):
                store(
                    nodes, NODE_FIELDS + width + one, used, rules.effect_nodes[at(counts[0, one]), at(counts[1, one])]
                )
            used += LANES
        for one in range(1, width):
            counts[1, one] += 1
            if counts[1, one] < counts[0, one]:
                break
            counts[1, one] = 0
    return used


@subroutine
def place_nodes(
    group: int, size: int, slices: int, mean: Floats, precision: Floats, rules: Rules, scratch: Scratch
) -> None:
    """Repeat the rule for each of the `slices` values of t. Write b less its centre, and add the log of b's prior."""
    nodes, width, bend = scratch.nodes, scratch.counts.shape[1], scratch.vectors
    for part in range(slices - 1, -1, -1):  # the first slice holds the rule, so it is changed last
        t = rules.nodes[slices, part]
        for source in range(0, size, LANES):
            node, log_density = part * size + source, load(nodes, LOG_DENSITY, source)
            for one in range(width):
                deviation = spread(0.0)
                for two in range(width):
                    deviation += scratch.matrices[ROOT, one, two] * load(nodes, NODE_FIELDS + width + two, source)
                store(nodes, NODE_FIELDS + one, node, deviation)
                store(nodes, NODE_FIELDS + width + one, node, load(nodes, NODE_FIELDS + width + one, source))
                effect = deviation + (mean[at(group * width + one)] + bend[BEND_SHIFT, one] * t)
                pull = 0.5 * precision[one, one] * effect
                for two in range(one):
                    centre = mean[at(group * width + two)] + bend[BEND_SHIFT, two] * t
                    pull += precision[one, two] * (load(nodes, NODE_FIELDS + two, node) + centre)
                log_density -= pull * effect
            store(nodes, LOG_DENSITY, node, log_density)
            store(nodes, BEND_NODE, node, t)
            store(nodes, NODE_SCALE_SLOPE, node, 0.0)
