"""The kernel that visits a range of groups."""

import math

from vbglmm._jit.compiling import bare_kernel
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats
from vbglmm.inference.layout import Rows
from vbglmm.inference.sweep import records
from vbglmm.inference.sweep.assemble import assemble_lead, assemble_trailing, response_gain
from vbglmm.inference.sweep.integrate import average_rows, evaluate_rows, weigh
from vbglmm.inference.sweep.moments import free_moments, gaussian_moments, linear_response
from vbglmm.inference.sweep.place import (
    choose_bend,
    count_nodes,
    describe_rows,
    gather,
    list_nodes,
    look_up,
    place_nodes,
    steady,
    whole_lanes,
)
from vbglmm.inference.sweep.records import FREE, GAUSSIAN, Gaussian, Groups, Likelihood, Rules, Scratch, Sums

BEND_NODES = 3


@bare_kernel
def visit_groups(
    first: int,
    last: int,
    mode: int,
    rows: Rows,
    likelihood: Likelihood,
    gaussian: Gaussian,
    precision: Floats,
    rules: Rules,
    scratch: Scratch,
    groups: Groups,
    sums: Sums,
) -> int:
    """Visit groups from `first` to `last`, and return where it stopped: before `last` if `scratch` is too small.

    `precision` is the prior's Q for a lead effect. BOUND gains, for a free-form b,

        E_t log ∫ exp(Σⱼ E_ε ℓⱼ - bᵀQb / 2) db / (2π)^(u/2) - tr(Q W) / 2,

    where W is the covariance of the movement of b with γ that t does not carry. For a Gaussian b it gains Σⱼ E ℓⱼ.
    """
    rows, likelihood, gaussian = by_reference(rows), by_reference(likelihood), by_reference(gaussian)
    rules, scratch, groups, sums = by_reference(rules), by_reference(scratch), by_reference(groups), by_reference(sums)
    width, totals = rows.lead.shape[1], sums.totals
    lead_size = (len(rows.group_start) - 1) * width
    for group in range(first, last):
        start, count = rows.group_start[group], rows.group_start[group + 1] - rows.group_start[group]
        gather(group, mode, rows, gaussian, lead_size, scratch)
        slices = BEND_NODES if choose_bend(mode, scratch) else 1
        noise = describe_rows(group, mode, slices > 1, rows, gaussian.mean, likelihood.offset, scratch)
        noises = look_up(rules.noise_counts, math.sqrt(steady(groups.memory, group, 0, math.sqrt(noise))) / rules.step)
        size = responses = 0
        if mode < FREE:
            bound, scale_slope = average_rows(start, count, whole_lanes(noises), mode, likelihood, rules, scratch)
            if mode == GAUSSIAN:
                gaussian_moments(group, gaussian.mean, scratch, groups, sums.second_moment)
        else:
            size = count_nodes(group, rows, rules, groups.memory, scratch)
            size = list_nodes(size, rules, scratch)
            if count * size * slices > scratch.derivatives.shape[1]:
                return group
            place_nodes(group, size, slices, gaussian.mean, precision, rules, scratch)
            bound = evaluate_rows(start, count, size * slices, noises, likelihood, rules, scratch)
            integral, scale_slope = weigh(count, size, slices, noises, likelihood, rules, scratch)
            move = free_moments(group, size * slices, gaussian.mean, scratch, groups, sums.second_moment)
            totals[records.LARGEST_MOVE] = max(totals[records.LARGEST_MOVE], move)
            scale_slope += bound
            determinant = 1.0
            for one in range(width):
                determinant *= gaussian.factor[rows.indptr[group * width + one]]
                for two in range(width):
                    carried = scratch.vectors[records.BEND_SHIFT, one] * scratch.vectors[records.BEND_SHIFT, two]
                    bound -= 0.5 * precision[one, two] * (scratch.matrices[records.SHIFT, one, two] - carried)
            bound += integral - math.log(determinant)
        assemble_lead(group, rows, scratch, groups)
        if mode >= FREE and linear_response(group, size, slices, rows, precision, groups, scratch):
            responses = width
            totals[records.CORRECTION] += response_gain(group, rows, scratch)
        assemble_trailing(group, responses, lead_size, rows, scratch, sums)
        totals[records.BOUND] += bound
        totals[records.SCALE_SLOPE] += scale_slope
        totals[records.EVALUATIONS] += count * max(size * slices, 1) * noises
    return last
