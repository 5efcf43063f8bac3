"""The kernel that visits a range of groups."""

import math

from vbglmm._jit.compiling import bare_kernel, subroutine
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
    list_nodes,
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
    OUTER_SHIFT,
    GroupResults,
    Likelihood,
    Rules,
    Scratch,
    SparseGaussian,
    Sums,
)

OUTER_NODES = 3  # Gauss-Hermite in t: exact up to the fifth degree, and each node repeats the group's whole rule


@bare_kernel
def visit_groups(
    first: int,
    last: int,
    averaging: int,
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
    """
    rows = by_reference(rows)
    likelihood = by_reference(likelihood)
    gaussian = by_reference(gaussian)
    rules = by_reference(rules)
    scratch = by_reference(scratch)
    groups = by_reference(groups)
    sums = by_reference(sums)
    width = rows.lead.shape[1]
    lead_size = (len(rows.group_start) - 1) * width
    totals = sums.totals
    for group in range(first, last):
        start = rows.group_start[group]
        row_count = rows.group_start[group + 1] - start
        gather(group, averaging, rows, gaussian, lead_size, scratch)
        outer_nodes = OUTER_NODES if choose_outer_direction(averaging, scratch) else 1
        variance = describe_rows(group, averaging, outer_nodes > 1, rows, gaussian.mean, likelihood.offset, scratch)
        epsilon_sd = with_hysteresis(groups.rule_sds, group, 0, math.sqrt(variance))
        epsilon_nodes = look_up(rules.epsilon_counts, math.sqrt(epsilon_sd) / rules.epsilon_step)

        if averaging < FREE:
            rule_size = node_count = 1
            padded = whole_lanes(epsilon_nodes)
            bound = average_rows(start, row_count, padded, averaging, likelihood, rules, scratch, groups.slopes)
            if averaging == GAUSSIAN:
                gaussian_moments(group, gaussian.mean, scratch, groups, sums.second_moment)
        else:
            if width > 1:
                align_root(group, rows, scratch)
            rule_size = list_nodes(count_nodes(group, rows, rules, groups.rule_sds, scratch), rules, scratch)
            node_count = rule_size * outer_nodes
            if row_count * node_count > scratch.derivatives.shape[1]:
                return group
            place_nodes(group, rule_size, outer_nodes, gaussian.mean, precision, rules, scratch)
            bound = evaluate_rows(start, row_count, node_count, epsilon_nodes, likelihood, rules, scratch)
            bound += weigh(row_count, rule_size, outer_nodes, epsilon_nodes, likelihood, rules, scratch)
            bound -= _outside_the_nodes(group, rows, gaussian, precision, scratch)
            move = free_moments(group, node_count, gaussian.mean, scratch, groups, sums.second_moment)
            totals[LARGEST_MOVE] = max(totals[LARGEST_MOVE], move)
            if likelihood.extras:
                keep_slopes(start, row_count, node_count, scratch, groups.slopes)

        assemble_lead(group, rows, scratch, groups)
        responses = 0
        if averaging >= FREE and linear_response(group, rule_size, outer_nodes, rows, precision, groups, scratch):
            responses = width
            totals[CORRECTION] += response_gain(group, rows, scratch)
        assemble_trailing(group, responses, lead_size, rows, scratch, sums)
        totals[BOUND] += bound
        totals[EVALUATIONS] += row_count * node_count * epsilon_nodes
    return last


@subroutine
def _outside_the_nodes(
    group: int, rows: GroupedRows, gaussian: SparseGaussian, precision: Floats, scratch: Scratch
) -> float:
    """What a free-form group's bound loses beside its sum over nodes: tr(Q W) / 2, and log |dξ / db|."""
    width = rows.lead.shape[1]
    trace = 0.0
    determinant = 1.0
    for i in range(width):
        determinant *= gaussian.lead_roots[rows.indptr[group * width + i]]
        for j in range(width):
            carried = scratch.vectors[OUTER_SHIFT, i] * scratch.vectors[OUTER_SHIFT, j]
            trace += precision[i, j] * (scratch.matrices[MEAN_COVARIANCE, i, j] - carried)
    return 0.5 * trace + math.log(determinant)
