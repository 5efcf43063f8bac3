"""First part of a group's visit: the distribution of its rows' predictors, and where its nodes go.

A row has η = ETA + LOADINGS · ξ + OUTER_LOADING t + ε. Here ξ is b standardised, the outer variable t is the standard
normal combination of γ that moves b most, and ε, of variance EPSILON_VARIANCE, is what the rest of γ adds. A row's
`place` is its number within its group, and `width` is the number of the group's effects.
"""

import math

from vbglmm._jit.compiling import at, subroutine, wide
from vbglmm._jit.lanes import LANES, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.records import (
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
    NEXT_DIRECTION,
    NODE_COUNT,
    NODE_INDEX,
    OUTER_LOADING,
    OUTER_NODE,
    OUTER_SHIFT,
    POINT,
    PRECISION_WHITENER,
    ROOT,
    STANDARD_NODES,
    Group,
    Rules,
    Scratch,
    SparseGaussian,
)
from vbglmm.inference.sweep.small import dot, gram, invert_lower, multiply
from vbglmm.linalg.direct.kernels import locate

_CORNER = 30.0  # in squared ξ. Beyond it a normal's density is under 10⁻⁶ of its peak, and nodes are left out
_OFF_AXIS = 6.0  # but not those this near the first axis or the plane across it, where a skewed group's long tail lies
_POWER_STEPS = 8  # any direction gives a valid bound, so a rough eigenvector will do
_MIN_EIGENVALUE = 1e-8  # t then moves b by 10⁻⁴ of its SD, and its direction is mostly rounding error
_HYSTERESIS_LOW = 0.85  # a wider ratio than SDs move by near convergence, and worth only a node or two
_HYSTERESIS_HIGH = 1.18  # the same ratio, the other way


@subroutine
def gather(
    group: Group, averaging: int, rows: GroupedRows, gaussian: SparseGaussian, lead_size: int, scratch: Scratch
) -> None:
    """Copy the moments of the group's effect and of its members out of the sparse arrays, and find ROOT."""
    width = group.width
    indptr = rows.indptr
    size = len(indptr) - 1
    inverse = gaussian.inverse
    by_member = scratch.by_member
    matrices = scratch.matrices
    members = group.member_count
    for member in range(members):
        column = lead_size + rows.members[at(group.first_member + member)]
        by_member[MEMBER_MEAN, member] = gaussian.mean[at(column)]
        if averaging != POINT:
            position = diagonal = indptr[at(column)] + 0  # adding widens it to 64 bits, as `locate` returns it
            is_full = indptr[at(column + 1)] - diagonal == size - column
            for later in range(member, members):
                row = lead_size + rows.members[at(group.first_member + later)]
                position = diagonal + row - column if is_full else locate(indptr, rows.indices, column, row, position)
                scratch.member_matrix[member, at(later)] = inverse[at(position)]
    if averaging == POINT:
        return

    # A lead column holds the rest of the group's own block, and then its members. The whitener starts as the root L.
    for i in range(width):
        block_start = indptr[group.first_effect + i] - i
        for j in range(i, width):
            matrices[PRECISION_WHITENER, j, i] = gaussian.lead_roots[block_start + j]
            matrices[MEAN_COVARIANCE, j, i] = matrices[MEAN_COVARIANCE, i, j] = inverse[block_start + j]
        for member in range(members):
            by_member[CROSS_COVARIANCES + i, member] = inverse[at(block_start + width + member)]
        scratch.vectors[OUTER_SHIFT, i] = 0.0  # until an outer direction is chosen
    invert_lower(matrices, PRECISION_WHITENER, width)
    for i in range(width):
        for j in range(width):
            matrices[ROOT, i, j] = matrices[PRECISION_WHITENER, j, i]
            if averaging >= FREE:  # the nodes carry b's own spread given γ
                matrices[MEAN_COVARIANCE, i, j] -= gram(matrices, PRECISION_WHITENER, width, i, j)


@subroutine
def choose_outer_direction(group: Group, rows: GroupedRows, gaussian: SparseGaussian, scratch: Scratch) -> bool:
    """Find t: the combination of γ that moves b furthest, in b's own SDs. False if none is to be used.

    DIRECTION is the leading eigenvector of CONDITIONAL_PRECISION times MEAN_COVARIANCE, by power iteration.
    """
    matrices = scratch.matrices
    vectors = scratch.vectors
    width = group.width
    for i in range(width):
        for j in range(i + 1):
            total = 0.0
            for column in range(j + 1):
                block_start = rows.indptr[group.first_effect + column] - column
                total += gaussian.lead_roots[block_start + i] * gaussian.lead_roots[block_start + j]
            matrices[CONDITIONAL_PRECISION, i, j] = matrices[CONDITIONAL_PRECISION, j, i] = total
        vectors[NEXT_DIRECTION, i] = math.sqrt(matrices[CONDITIONAL_PRECISION, i, i]) / (1 + i)
    for _ in range(1 if width == 1 else _POWER_STEPS):
        multiply(matrices, MEAN_COVARIANCE, width, vectors, NEXT_DIRECTION, OUTER_SHIFT)
        variance = dot(vectors, NEXT_DIRECTION, OUTER_SHIFT)
        scale = 1.0 / math.sqrt(variance) if variance > 0.0 else 0.0
        for i in range(width):
            vectors[OUTER_SHIFT, i] *= scale
            vectors[DIRECTION, i] = vectors[NEXT_DIRECTION, i] * scale
        multiply(matrices, CONDITIONAL_PRECISION, width, vectors, OUTER_SHIFT, NEXT_DIRECTION)
    if dot(vectors, NEXT_DIRECTION, OUTER_SHIFT) > _MIN_EIGENVALUE:
        return True
    for i in range(width):
        vectors[OUTER_SHIFT, i] = 0.0
    return False


@subroutine
def describe_rows(
    group: Group, averaging: int, has_outer: bool, rows: GroupedRows, mean: Floats, offset: Floats, scratch: Scratch
) -> float:
    """Fill ETA, OUTER_LOADING and EPSILON_VARIANCE for each row, and return the largest EPSILON_VARIANCE."""
    width = group.width
    first = group.first_row
    by_member = scratch.by_member
    largest = 0.0
    for place in range(group.row_count):
        row = at(first + place)
        start = rows.row_start[row]
        stop = rows.row_start[at(first + place + 1)]
        eta = offset[row]
        for entry in range(start, stop):
            eta += rows.value[at(entry)] * by_member[MEMBER_MEAN, at(rows.local[at(entry)])]
        for i in range(width):
            eta += rows.lead[row, i] * mean[at(group.first_effect + i)]
        variance = outer_loading = 0.0
        if averaging != POINT:
            for entry in range(start, stop):  # a row's members rise, so the upper triangle serves
                member = at(rows.local[at(entry)])
                value = rows.value[at(entry)]
                total = 0.5 * value * scratch.member_matrix[member, member]
                for later in range(entry + 1, stop):
                    total += rows.value[at(later)] * scratch.member_matrix[member, at(rows.local[at(later)])]
                variance += 2.0 * value * total
            for i in range(width):
                with_trailing = with_lead = 0.0  # the covariances of effect i with the two parts of η
                for entry in range(start, stop):
                    with_trailing += rows.value[at(entry)] * by_member[CROSS_COVARIANCES + i, at(rows.local[at(entry)])]
                for j in range(width):
                    with_lead += scratch.matrices[MEAN_COVARIANCE, i, j] * rows.lead[row, j]
                variance += rows.lead[row, i] * (2.0 * with_trailing + with_lead)
                if has_outer:
                    outer_loading += scratch.vectors[DIRECTION, i] * (with_trailing + with_lead)
            variance = max(variance - outer_loading * outer_loading, 0.0)
            largest = max(largest, variance)
        scratch.by_row[ETA, place] = eta
        scratch.by_row[EPSILON_VARIANCE, place] = variance
        scratch.by_row[OUTER_LOADING, place] = outer_loading
    return largest


@subroutine
def align_root(group: Group, rows: GroupedRows, scratch: Scratch) -> None:
    """Reflect ξ so that its first direction is the one that the rows load on. The others then need few nodes."""
    width = group.width
    matrices = scratch.matrices
    vectors = scratch.vectors
    squared_length = 0.0
    for i in range(width):
        total = 0.0
        for row in range(group.first_row, group.first_row + group.row_count):
            for j in range(i + 1):
                total += rows.lead[at(row), j] * matrices[ROOT, j, i]
        vectors[HOUSEHOLDER, i] = total
        squared_length += total * total
    if not squared_length > 0.0:
        return
    leading = abs(vectors[HOUSEHOLDER, 0])
    vectors[HOUSEHOLDER, 0] += math.copysign(math.sqrt(squared_length), vectors[HOUSEHOLDER, 0])
    for i in range(width):
        total = 0.0
        for j in range(width):
            total += matrices[ROOT, i, j] * vectors[HOUSEHOLDER, j]
        total /= squared_length + leading * math.sqrt(squared_length)
        for j in range(width):
            matrices[ROOT, i, j] -= total * vectors[HOUSEHOLDER, j]


@subroutine
def count_nodes(group: Group, rows: GroupedRows, rules: Rules, rule_sds: Floats, scratch: Scratch) -> None:
    """Fill LOADINGS, and choose the NODE_COUNT of each direction of ξ.

    The first direction runs along the lanes, so its count is a multiple of LANES.
    """
    for i in range(group.width):
        largest = 0.0
        for place in range(group.row_count):
            loading = 0.0
            for j in range(group.width):
                loading += rows.lead[at(group.first_row + place), j] * scratch.matrices[ROOT, j, i]
            scratch.by_row[LOADINGS + i, place] = loading
            largest = max(largest, abs(loading))
        wanted = look_up(rules.effect_counts, with_hysteresis(rule_sds, group.number, 1 + i, largest) / rules.step)
        scratch.counts[NODE_COUNT, i] = whole_lanes(wanted) if i == 0 else wanted


@subroutine
def with_hysteresis(rule_sds: Floats, group: int, rule: int, sd: float) -> float:
    """The SD that last chose one of a group's rules, unless it has since changed by a sixth.

    Many groups can be alike, and if they all switched rules to and fro the bound would jump and never settle.
    """
    if not _HYSTERESIS_LOW * sd <= rule_sds[group, rule] <= _HYSTERESIS_HIGH * sd:
        rule_sds[group, rule] = sd
    return float(rule_sds[group, rule])


@subroutine
def look_up(table: Integers, position: float) -> int:
    """The entry at a position, or the last one if that is too large or NaN."""
    return wide(table[at(position) if position < len(table) else at(len(table) - 1)])


@subroutine
def whole_lanes(count: int) -> int:
    """Round up to a multiple of LANES."""
    return (count + LANES - 1) & -LANES


@subroutine
def list_line_of_nodes(rules: Rules, scratch: Scratch) -> int:
    """Write the ξ and the log weights of the rule for a single effect. Returns the number of its nodes."""
    count = wide(scratch.counts[NODE_COUNT, 0])
    for node in range(0, count, LANES):
        store(scratch.by_node, LOG_DENSITY, node, load(rules.effect_log_weights, count, node))
        store(scratch.by_node, STANDARD_NODES, node, load(rules.effect_nodes, count, node))
    return count


@subroutine
def _thin_product_rule(width: int, rules: Rules, scratch: Scratch) -> int:
    """Lower each NODE_COUNT by about an eighth at a time, until the rule is small enough. Returns their product."""
    counts = scratch.counts
    size = 1
    for i in range(width):
        size *= counts[NODE_COUNT, i]
    while size > rules.max_nodes:
        size = 1
        for i in range(width):
            count = counts[NODE_COUNT, i]
            if count > 4:
                count -= count // 8 + 1
            counts[NODE_COUNT, i] = count - count % LANES if i == 0 else count
            size *= counts[NODE_COUNT, i]
    return size


@subroutine
def list_product_of_nodes(width: int, rules: Rules, scratch: Scratch) -> int:
    """Write the ξ and the log weights of the product rule for several effects. Returns the number of its nodes.

    Corners that are far out in several directions at once hold nothing, and are left out.
    """
    size = _thin_product_rule(width, rules, scratch)
    by_node = scratch.by_node
    counts = scratch.counts
    along_first = counts[NODE_COUNT, 0]
    for i in range(width):
        counts[NODE_INDEX, i] = 0
    kept = 0
    for _ in range(size // along_first):  # each line of nodes along the first direction
        log_weight = off_axis = 0.0
        for i in range(1, width):
            log_weight += rules.effect_log_weights[at(counts[NODE_COUNT, i]), at(counts[NODE_INDEX, i])]
            off_axis += rules.effect_nodes[at(counts[NODE_COUNT, i]), at(counts[NODE_INDEX, i])] ** 2
        for index in range(0, along_first, LANES):
            low = rules.effect_nodes[at(along_first), at(index)]
            high = rules.effect_nodes[at(along_first), at(index + LANES - 1)]
            on_axis = max(low, -high, 0.0) ** 2  # of the lane that is nearest to the centre
            if off_axis + on_axis > _CORNER and min(off_axis, on_axis) > _OFF_AXIS:
                continue
            store(by_node, LOG_DENSITY, kept, log_weight + load(rules.effect_log_weights, along_first, index))
            store(by_node, STANDARD_NODES, kept, load(rules.effect_nodes, along_first, index))
            for i in range(1, width):
                position = rules.effect_nodes[at(counts[NODE_COUNT, i]), at(counts[NODE_INDEX, i])]
                store(by_node, STANDARD_NODES + i, kept, position)
            kept += LANES
        for i in range(1, width):
            counts[NODE_INDEX, i] += 1
            if counts[NODE_INDEX, i] < counts[NODE_COUNT, i]:
                break
            counts[NODE_INDEX, i] = 0
    return kept


@subroutine
def place_nodes(
    group: Group, rule_size: int, outer_nodes: int, mean: Floats, precision: Floats, rules: Rules, scratch: Scratch
) -> None:
    """Repeat the rule for each value of t. Fill DEVIATIONS, and add -bᵀQb / 2 to LOG_DENSITY. Q is `precision`."""
    by_node = scratch.by_node
    vectors = scratch.vectors
    width = group.width
    for outer in range(outer_nodes - 1, -1, -1):  # the first copy is the rule itself, so it is changed last
        t = rules.nodes[outer_nodes, outer]
        for source in range(0, rule_size, LANES):
            node = outer * rule_size + source
            log_density = load(by_node, LOG_DENSITY, source)
            for i in range(width):
                deviation = spread(0.0)
                for j in range(width):
                    deviation += scratch.matrices[ROOT, i, j] * load(by_node, STANDARD_NODES + j, source)
                store(by_node, DEVIATIONS + i, node, deviation)
                store(by_node, STANDARD_NODES + i, node, load(by_node, STANDARD_NODES + i, source))
                effect = deviation + (mean[at(group.first_effect + i)] + vectors[OUTER_SHIFT, i] * t)
                prior_term = 0.5 * precision[i, i] * effect
                for j in range(i):
                    centre = mean[at(group.first_effect + j)] + vectors[OUTER_SHIFT, j] * t
                    prior_term += precision[i, j] * (load(by_node, DEVIATIONS + j, node) + centre)
                log_density -= prior_term * effect
            store(by_node, LOG_DENSITY, node, log_density)
            store(by_node, OUTER_NODE, node, t)
