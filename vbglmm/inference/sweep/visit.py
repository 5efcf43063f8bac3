"""The kernel that visits a range of groups."""

import math

from vbglmm._jit.compiling import bare_kernel, subroutine, wide
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep.assemble import assemble_lead, assemble_trailing, response_gain
from vbglmm.inference.sweep.integrate import average_rows, evaluate_rows, keep_slopes, weigh
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.moments import free_moments, gaussian_moments, linear_response
from vbglmm.inference.sweep.place import (
    align_root,
    choose_outer_direction,
    count_nodes,
    describe_rows,
    gather,
    list_line_of_nodes,
    list_product_of_nodes,
    look_up,
    place_nodes,
    whole_lanes,
    with_hysteresis,
)
from vbglmm.inference.sweep.records import (
    BOUND,
    CORRECTION,
    EVALUATIONS,
    FREE,
    GAUSSIAN,
    LARGEST_MOVE,
    MEAN_COVARIANCE,
    NESTED,
    OUTER_SHIFT,
    POINT,
    Group,
    GroupResults,
    Likelihood,
    Rules,
    Scratch,
    SparseGaussian,
    Sums,
)

OUTER_NODES = 3  # Gauss-Hermite in t: exact up to the fifth degree, and each node repeats the group's whole rule


def rare_parts_for(averaging: int, width: int) -> bool | None:
    """The `rare_parts` of `visit_groups`: None for the usual sweeps of one effect a group, and otherwise True."""
    return None if width == 1 and averaging in (POINT, FREE) else True


@bare_kernel
def visit_groups(
    first: int,
    last: int,
    averaging: int,
    rare_parts: bool | None,
    rows: GroupedRows,
    likelihood: Likelihood,
    gaussian: SparseGaussian,
    precision: Floats,
    rules: Rules,
    scratch: Scratch,
    groups: GroupResults,
    sums: Sums,
) -> int:
    """Visit groups from `first` to `last`, and return where it stopped: before `last` if `scratch` is too small.

    `precision` is the prior's Q for a lead effect. BOUND gains, for a free-form b,

        E_t log ∫ exp(Σⱼ E_ε ℓⱼ - bᵀQb / 2) db / (2π)^(u/2) - tr(Q W) / 2,

    where W is the covariance of the movement of b with γ that t does not carry. For a Gaussian b it gains Σⱼ E ℓⱼ.
    docs/developers/internals.md derives this.

    Numba drops the branches that test `rare_parts` when it is None, with all that they call. So there are two compiled
    forms of this kernel, and the commonest models wait only for the smaller.
    """
    rows = by_reference(rows)
    likelihood = by_reference(likelihood)
    gaussian = by_reference(gaussian)
    rules = by_reference(rules)
    scratch = by_reference(scratch)
    groups = by_reference(groups)
    sums = by_reference(sums)
    width = wide(1 if rare_parts is None else rows.lead.shape[1])  # a constant 1 removes the loops over effects
    lead_size = (len(rows.group_start) - 1) * width
    totals = sums.totals
    for number in range(first, last):
        group = _find_group(number, width, rows)
        gather(group, averaging, rows, gaussian, lead_size, scratch)
        outer_nodes = 1
        if rare_parts is not None and averaging == NESTED and choose_outer_direction(group, rows, gaussian, scratch):
            outer_nodes = OUTER_NODES
        variance = describe_rows(group, averaging, outer_nodes > 1, rows, gaussian.mean, likelihood.offset, scratch)
        epsilon_sd = with_hysteresis(groups.rule_sds, number, 0, math.sqrt(variance))
        epsilon_nodes = look_up(rules.epsilon_counts, math.sqrt(epsilon_sd) / rules.epsilon_step)

        if averaging < FREE:
            rule_size = node_count = 1
            padded = whole_lanes(epsilon_nodes)
            bound = average_rows(group, padded, averaging, likelihood, rules, scratch, groups.slopes)
            if rare_parts is not None and averaging == GAUSSIAN:
                gaussian_moments(group, gaussian.mean, scratch, groups, sums.second_moment)
        else:
            if rare_parts is not None and width > 1:
                align_root(group, rows, scratch)
            count_nodes(group, rows, rules, groups.rule_sds, scratch)
            if rare_parts is not None and width > 1:
                rule_size = list_product_of_nodes(width, rules, scratch)
            else:
                rule_size = list_line_of_nodes(rules, scratch)
            node_count = rule_size * outer_nodes
            if group.row_count * node_count > scratch.derivatives.shape[1]:
                return number
            place_nodes(group, rule_size, outer_nodes, gaussian.mean, precision, rules, scratch)
            bound = evaluate_rows(group, node_count, epsilon_nodes, likelihood, rules, scratch)
            bound += weigh(group, rule_size, outer_nodes, epsilon_nodes, likelihood, rules, scratch)
            bound -= _outside_the_nodes(group, rows, gaussian, precision, scratch)
            move = free_moments(group, node_count, gaussian.mean, scratch, groups, sums.second_moment)
            totals[LARGEST_MOVE] = max(totals[LARGEST_MOVE], move)
            if likelihood.extras:
                keep_slopes(group, node_count, scratch, groups.slopes)

        assemble_lead(group, rows, scratch, groups)
        responses = 0
        if averaging >= FREE and linear_response(group, rule_size, outer_nodes, rows, precision, groups, scratch):
            responses = width
            totals[CORRECTION] += response_gain(group, rows, scratch)
        assemble_trailing(group, responses, lead_size, rows, scratch, sums)
        totals[BOUND] += bound
        totals[EVALUATIONS] += group.row_count * node_count * epsilon_nodes
    return last


@subroutine
def _find_group(number: int, width: int, rows: GroupedRows) -> Group:
    """The group of this number."""
    first_row = rows.group_start[number]
    row_count = rows.group_start[number + 1] - first_row
    first_member = rows.member_start[number]
    member_count = rows.member_start[number + 1] - first_member
    return Group(number, number * width, width, first_row, row_count, first_member, member_count)


@subroutine
def _outside_the_nodes(
    group: Group, rows: GroupedRows, gaussian: SparseGaussian, precision: Floats, scratch: Scratch
) -> float:
    """What a free-form group's bound loses beside its sum over nodes: tr(Q W) / 2, and log |dξ / db|."""
    width = group.width
    trace = 0.0
    determinant = 1.0
    for i in range(width):
        determinant *= gaussian.lead_roots[rows.indptr[group.first_effect + i]]
        for j in range(width):
            carried = scratch.vectors[OUTER_SHIFT, i] * scratch.vectors[OUTER_SHIFT, j]
            trace += precision[i, j] * (scratch.matrices[MEAN_COVARIANCE, i, j] - carried)
    return 0.5 * trace + math.log(determinant)
