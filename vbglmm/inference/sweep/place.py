"""First part of a group's visit: the distribution of its rows' predictors, and where its nodes go.

A row has η = ETA + LOADINGS · ξ + OUTER_LOADING t + ε. Here ξ is b standardised, the outer variable t is the standard
normal combination of γ that moves b most, and ε, of variance EPSILON_VARIANCE, is what the rest of γ adds.
"""

import math

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.records import (
    CHOLESKY,
    CONDITIONAL_PRECISION,
    CROSS_COVARIANCES,
    DEVIATIONS,
    DIRECTION,
    EPSILON_VARIANCE,
    ETA,
    FREE,
    HOUSEHOLDER,
    LOADINGS,
    LOG_DENSITY,
    MEAN_COVARIANCE,
    MEMBER_MEAN,
    NESTED,
    NEXT_DIRECTION,
    OUTER_LOADING,
    OUTER_NODE,
    OUTER_SHIFT,
    POINT,
    PRECISION_WHITENER,
    ROOT,
    Rules,
    Scratch,
    SparseGaussian,
)
from vbglmm.inference.sweep.small import dot, gram, invert_lower, multiply
from vbglmm.linalg.direct.kernels import locate

# In squared ξ. A normal's density beyond the first is under 10⁻⁶ of its peak. Within the second of the first axis, or
# of the plane across it, nodes are kept all the same, since a skewed group's long tail lies there.
_CORNER, _OFF_AXIS = 30.0, 6.0
_POWER_STEPS = 8  # any direction gives a valid bound, so a rough eigenvector will do
_MIN_EIGENVALUE = 1e-8  # t then moves b by 10⁻⁴ of its SD, and its direction is mostly rounding error
_HYSTERESIS_LOW, _HYSTERESIS_HIGH = 0.85, 1.18  # more than SDs move near convergence, and worth only a node or two


@subroutine
def gather(
    group: int, averaging: int, rows: GroupedRows, gaussian: SparseGaussian, lead_size: int, scratch: Scratch
) -> None:
    """Copy the moments of the group's effect and of its members out of the sparse arrays."""
    width, indptr, inverse = rows.lead.shape[1], rows.indptr, gaussian.inverse
    start, count = rows.member_start[group], rows.member_start[group + 1] - rows.member_start[group]
    members, matrices, size = scratch.members, scratch.matrices, len(indptr) - 1
    for i in range(count):
        column = lead_size + rows.members[at(start + i)]
        members[MEMBER_MEAN, i] = gaussian.mean[at(column)]
        if averaging != POINT:
            position = base = indptr[at(column)] + 0
            full = indptr[at(column + 1)] - base == size - column
            for j in range(i, count):
                row = lead_size + rows.members[at(start + j)]
                position = base + row - column if full else locate(indptr, rows.indices, column, row, position)
                scratch.square[i, at(j)] = inverse[at(position)]
    if averaging == POINT:
        return
    for i in range(width):
        first = indptr[group * width + i] - i
        for j in range(i, width):
            matrices[CHOLESKY, j, i] = gaussian.cholesky[first + j]
            matrices[MEAN_COVARIANCE, j, i] = matrices[MEAN_COVARIANCE, i, j] = inverse[first + j]
        for member in range(count):
            members[CROSS_COVARIANCES + i, member] = inverse[at(first + width + member)]
    for i in range(width if averaging == NESTED else 0):
        for j in range(i + 1):
            total = 0.0
            for column in range(j + 1):
                total += matrices[CHOLESKY, i, column] * matrices[CHOLESKY, j, column]
            matrices[CONDITIONAL_PRECISION, i, j] = matrices[CONDITIONAL_PRECISION, j, i] = total
    invert_lower(matrices, CHOLESKY)
    for i in range(width):
        for j in range(width):
            matrices[ROOT, i, j] = matrices[PRECISION_WHITENER, j, i]
            if averaging >= FREE:
                matrices[MEAN_COVARIANCE, i, j] -= gram(matrices, PRECISION_WHITENER, i, j)


@subroutine
def choose_outer_direction(averaging: int, scratch: Scratch) -> bool:
    """Find t: the combination of γ that moves b furthest, in b's own SDs. False if none is to be used.

    That is the leading eigenvector of MEAN_COVARIANCE times CONDITIONAL_PRECISION, by power iteration.
    """
    matrices, vectors, width = scratch.matrices, scratch.vectors, scratch.matrices.shape[1]
    eigenvalue = 0.0
    for i in range(width if averaging == NESTED else 0):
        vectors[DIRECTION, i] = math.sqrt(matrices[CONDITIONAL_PRECISION, i, i]) / (1 + i)
    for remaining in range(0 if averaging != NESTED else 1 if width == 1 else _POWER_STEPS, 0, -1):
        multiply(matrices, MEAN_COVARIANCE, vectors, DIRECTION, OUTER_SHIFT)
        variance = dot(vectors, DIRECTION, OUTER_SHIFT)
        scale = 1.0 / math.sqrt(variance) if variance > 0.0 else 0.0
        for i in range(width):
            vectors[OUTER_SHIFT, i] *= scale
            vectors[DIRECTION, i] *= scale
        multiply(matrices, CONDITIONAL_PRECISION, vectors, OUTER_SHIFT, NEXT_DIRECTION)
        eigenvalue = dot(vectors, NEXT_DIRECTION, OUTER_SHIFT)
        for i in range(width if remaining > 1 else 0):
            vectors[DIRECTION, i] = vectors[NEXT_DIRECTION, i]
    for i in range(0 if eigenvalue > _MIN_EIGENVALUE else width):
        vectors[OUTER_SHIFT, i] = 0.0
    return eigenvalue > _MIN_EIGENVALUE


@subroutine
def describe_rows(
    group: int, averaging: int, nested: bool, rows: GroupedRows, mean: Floats, offset: Floats, scratch: Scratch
) -> float:
    """Fill ETA, OUTER_LOADING and EPSILON_VARIANCE for each row, and return the largest EPSILON_VARIANCE."""
    width, first, members, largest = rows.lead.shape[1], rows.group_start[group], scratch.members, 0.0
    for place in range(rows.group_start[group + 1] - first):
        row = at(first + place)
        start, stop = rows.row_start[row], rows.row_start[at(first + place + 1)]
        eta, variance, outer = offset[row], 0.0, 0.0
        for entry in range(start, stop):
            eta += rows.value[at(entry)] * members[MEMBER_MEAN, at(rows.local[at(entry)])]
        for i in range(width):
            eta += rows.lead[row, i] * mean[at(group * width + i)]
        if averaging != POINT:
            for entry in range(start, stop):  # a row's members rise, so the upper triangle serves
                member, value = at(rows.local[at(entry)]), rows.value[at(entry)]
                total = 0.5 * value * scratch.square[member, member]
                for later in range(entry + 1, stop):
                    total += rows.value[at(later)] * scratch.square[member, at(rows.local[at(later)])]
                variance += 2.0 * value * total
            for i in range(width):
                cross = own = 0.0
                for entry in range(start, stop):
                    cross += rows.value[at(entry)] * members[CROSS_COVARIANCES + i, at(rows.local[at(entry)])]
                for j in range(width):
                    own += scratch.matrices[MEAN_COVARIANCE, i, j] * rows.lead[row, j]
                variance += rows.lead[row, i] * (2.0 * cross + own)
                if nested:
                    outer += scratch.vectors[DIRECTION, i] * (cross + own)
            variance = max(variance - outer * outer, 0.0)
            largest = max(largest, variance)
        scratch.rows[ETA, place], scratch.rows[EPSILON_VARIANCE, place], scratch.rows[OUTER_LOADING, place] = (
            eta,
            variance,
            outer,
        )
    return largest


@subroutine
def count_nodes(group: int, rows: GroupedRows, rules: Rules, memory: Floats, scratch: Scratch) -> int:
    """Fill the loadings and choose a product rule. Returns its size.

    ξ is first reflected so that its first direction is the one that the rows load on, which leaves few nodes needed in
    the others.
    """
    width, first = rows.lead.shape[1], rows.group_start[group]
    count, matrices, vectors = rows.group_start[group + 1] - first, scratch.matrices, scratch.vectors
    if width > 1:
        length = 0.0
        for i in range(width):
            total = 0.0
            for place in range(count):
                for j in range(i + 1):
                    total += rows.lead[at(first + place), j] * matrices[ROOT, j, i]
            vectors[HOUSEHOLDER, i] = total
            length += total * total
        leading = abs(vectors[HOUSEHOLDER, 0])
        vectors[HOUSEHOLDER, 0] += math.copysign(math.sqrt(length), vectors[HOUSEHOLDER, 0])
        for i in range(width if length > 0.0 else 0):
            total = 0.0
            for j in range(width):
                total += matrices[ROOT, i, j] * vectors[HOUSEHOLDER, j]
            total /= length + leading * math.sqrt(length)
            for j in range(width):
                matrices[ROOT, i, j] -= total * vectors[HOUSEHOLDER, j]
    size, counts = 1, scratch.counts
    for i in range(width):
        largest = 0.0
        for place in range(count):
            loading = 0.0
            for j in range(width):
                loading += rows.lead[at(first + place), j] * matrices[ROOT, j, i]
            scratch.rows[LOADINGS + i, place] = loading
            largest = max(largest, abs(loading))
        wanted = look_up(rules.effect_counts, with_hysteresis(memory, group, 1 + i, largest) / rules.step)
        counts[0, i] = wanted if i else whole_lanes(wanted)  # the first direction runs along the lanes
        size *= counts[0, i]
    while size > rules.max_nodes:  # thin every direction by about an eighth
        size = 1
        for i in range(width):
            fewer = counts[0, i] - counts[0, i] // 8 - (counts[0, i] > 4)
            counts[0, i] = fewer if i else fewer & -LANES
            size *= counts[0, i]
    return size


@subroutine
def with_hysteresis(memory: Floats, group: int, slot: int, sd: float) -> float:
    """The SD that last chose this rule, unless it has since changed by a sixth.

    Many groups can be alike, and if they all switched rules to and fro the bound would jump and never settle.
    """
    if not _HYSTERESIS_LOW * sd <= memory[group, slot] <= _HYSTERESIS_HIGH * sd:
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
    """Write the product rule's ξ and its log weights. Returns the number of nodes.

    Corners that are far out in several directions at once hold nothing, and are left out.
    """
    nodes, counts, width, used = scratch.nodes, scratch.counts, scratch.counts.shape[1], 0
    standard = DEVIATIONS + width
    for i in range(width):
        counts[1, i] = 0
    for _ in range(size // counts[0, 0]):
        log_weight = off_axis = 0.0
        for i in range(1, width):
            log_weight += rules.effect_log_weights[at(counts[0, i]), at(counts[1, i])]
            off_axis += rules.effect_nodes[at(counts[0, i]), at(counts[1, i])] ** 2
        for index in range(0, counts[0, 0], LANES):
            low, high = (
                rules.effect_nodes[counts[0, 0], at(index)],
                rules.effect_nodes[counts[0, 0], at(index + LANES - 1)],
            )
            nearest = max(low, -high, 0.0) ** 2
            if off_axis + nearest > _CORNER and min(off_axis, nearest) > _OFF_AXIS:
                continue
            store(nodes, LOG_DENSITY, used, log_weight + load(rules.effect_log_weights, counts[0, 0], index))
            store(nodes, standard, used, load(rules.effect_nodes, counts[0, 0], index))
            for i in range(1, width):
                store(nodes, standard + i, used, rules.effect_nodes[at(counts[0, i]), at(counts[1, i])])
            used += LANES
        for i in range(1, width):
            counts[1, i] += 1
            if counts[1, i] < counts[0, i]:
                break
            counts[1, i] = 0
    return used


@subroutine
def place_nodes(
    group: int, size: int, outer_nodes: int, mean: Floats, precision: Floats, rules: Rules, scratch: Scratch
) -> None:
    """Repeat the rule for each value of t. Write b less its centre, and add the log of b's prior."""
    nodes, width, vectors = scratch.nodes, scratch.counts.shape[1], scratch.vectors
    standard = DEVIATIONS + width
    for outer in range(outer_nodes - 1, -1, -1):  # the first copy is the rule itself, so it is changed last
        t = rules.nodes[outer_nodes, outer]
        for source in range(0, size, LANES):
            node, log_density = outer * size + source, load(nodes, LOG_DENSITY, source)
            for i in range(width):
                deviation = spread(0.0)
                for j in range(width):
                    deviation += scratch.matrices[ROOT, i, j] * load(nodes, standard + j, source)
                store(nodes, DEVIATIONS + i, node, deviation)
                store(nodes, standard + i, node, load(nodes, standard + i, source))
                effect = deviation + (mean[at(group * width + i)] + vectors[OUTER_SHIFT, i] * t)
                prior_term = 0.5 * precision[i, i] * effect
                for j in range(i):
                    centre = mean[at(group * width + j)] + vectors[OUTER_SHIFT, j] * t
                    prior_term += precision[i, j] * (load(nodes, DEVIATIONS + j, node) + centre)
                log_density -= prior_term * effect
            store(nodes, LOG_DENSITY, node, log_density)
            store(nodes, OUTER_NODE, node, t)
