"""The kernel that visits a range of groups."""

import math

from vbglmm._jit.compiling import bare_kernel
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep import records
from vbglmm.inference.sweep.assemble import assemble_lead, assemble_trailing, response_gain
from vbglmm.inference.sweep.integrate import average_rows, evaluate_rows, keep_slopes, weigh
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.moments import free_moments, gaussian_moments, linear_response
from vbglmm.inference.sweep.place import (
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
    FREE,
    GAUSSIAN,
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
    docs/internals.md derives this.
    """
    rows, likelihood, gaussian = by_reference(rows), by_reference(likelihood), by_reference(gaussian)
    rules, scratch, groups, sums = by_reference(rules), by_reference(scratch), by_reference(groups), by_reference(sums)
    width, totals = rows.lead.shape[1], sums.totals
    lead_size = (len(rows.group_start) - 1) * width
    for group in range(first, last):
        start, count = rows.group_start[group], rows.group_start[group + 1] - rows.group_start[group]
        gather(group, averaging, rows, gaussian, lead_size, scratch)
        outer_nodes = OUTER_NODES if choose_outer_direction(averaging, scratch) else 1
        variance = describe_rows(group, averaging, outer_nodes > 1, rows, gaussian.mean, likelihood.offset, scratch)
        epsilon_nodes = look_up(
            rules.epsilon_counts,
            math.sqrt(with_hysteresis(groups.memory, group, 0, math.sqrt(variance))) / rules.epsilon_step,
        )
        size = responses = 0
        if averaging < FREE:
            bound = average_rows(
                start, count, whole_lanes(epsilon_nodes), averaging, likelihood, rules, scratch, groups.slopes
            )
            if averaging == GAUSSIAN:
                gaussian_moments(group, gaussian.mean, scratch, groups, sums.second_moment)
        else:
            size = count_nodes(group, rows, rules, groups.memory, scratch)
            size = list_nodes(size, rules, scratch)
            if count * size * outer_nodes > scratch.derivatives.shape[1]:
                return group
            place_nodes(group, size, outer_nodes, gaussian.mean, precision, rules, scratch)
            bound = evaluate_rows(start, count, size * outer_nodes, epsilon_nodes, likelihood, rules, scratch)
            integral = weigh(count, size, outer_nodes, epsilon_nodes, likelihood, rules, scratch)
            move = free_moments(group, size * outer_nodes, gaussian.mean, scratch, groups, sums.second_moment)
            totals[records.LARGEST_MOVE] = max(totals[records.LARGEST_MOVE], move)
            if likelihood.extras:
                keep_slopes(start, count, size * outer_nodes, scratch, groups.slopes)
            determinant = 1.0
            for i in range(width):
                determinant *= gaussian.cholesky[rows.indptr[group * width + i]]
                for j in range(width):
                    carried = scratch.vectors[records.OUTER_SHIFT, i] * scratch.vectors[records.OUTER_SHIFT, j]
                    bound -= 0.5 * precision[i, j] * (scratch.matrices[records.MEAN_COVARIANCE, i, j] - carried)
            bound += integral - math.log(determinant)
        assemble_lead(group, rows, scratch, groups)
        if averaging >= FREE and linear_response(group, size, outer_nodes, rows, precision, groups, scratch):
            responses = width
            totals[records.CORRECTION] += response_gain(group, rows, scratch)
        assemble_trailing(group, responses, lead_size, rows, scratch, sums)
        totals[records.BOUND] += bound
        totals[records.EVALUATIONS] += count * max(size * outer_nodes, 1) * epsilon_nodes
    return last
