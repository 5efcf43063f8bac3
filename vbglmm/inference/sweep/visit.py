"""The kernel that visits a range of groups."""

import math

import numpy as np

from vbglmm.arrays import Floats
from vbglmm.compiled import kernel
from vbglmm.families import kernels as family
from vbglmm.inference.layout import Rows
from vbglmm.inference.sweep import records
from vbglmm.inference.sweep.assemble import assemble_lead, assemble_trailing, response_gain
from vbglmm.inference.sweep.integrate import TILE, evaluate_rows, free_moments, gaussian_moments, linear_response, weigh
from vbglmm.inference.sweep.place import choose_bend, count_nodes, describe_rows, gather, place_nodes
from vbglmm.inference.sweep.records import FREE, GAUSSIAN, POINT, Gaussian, Groups, Likelihood, Rules, Scratch, Sums

BEND_NODES = 3


@kernel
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
    width, totals = rows.lead.shape[1], sums.totals
    lead_size = (len(rows.group_start) - 1) * width
    closed = likelihood.form in (family.POISSON, family.GAMMA)
    for group in range(first, last):
        start, count = rows.group_start[group], rows.group_start[group + 1] - rows.group_start[group]
        gather(group, mode, rows, gaussian, lead_size, scratch)
        bending = choose_bend(mode, scratch)
        reach = math.sqrt(math.sqrt(describe_rows(group, mode, bending, rows, gaussian.mean, likelihood.offset, scratch)))
        most = len(rules.noise_counts) - 1
        noises = 1 if closed else rules.noise_counts[int(reach / rules.step) if reach < most * rules.step else most]
        free, size, slices, crowded = width if mode >= FREE else 0, 1, BEND_NODES if bending else 1, False
        if mode >= FREE:
            size, crowded = count_nodes(group, rows, rules, scratch)
        total = size * slices
        if count * total > len(scratch.slopes) or max(total * noises, TILE) > scratch.work.shape[1]:
            return group
        totals[records.CROWDED] += crowded
        totals[records.EVALUATIONS] += count * total * noises

        place_nodes(group, free, size, slices, gaussian.mean, precision, rules, scratch)
        evaluate_rows(start, count, free, total, noises, likelihood, rules, scratch)
        bound, scale_slope = weigh(count, size, slices, rules, scratch)
        for place in range(count):
            if mode == POINT:  # Newton's method needs a positive curvature, which a beta likelihood can lack
                scratch.rows[records.CURVATURE, place] = abs(scratch.rows[records.CURVATURE, place])
            elif noises == 1 and not closed:  # an ε too small for nodes of its own still costs its second-order term
                bound -= 0.5 * scratch.rows[records.CURVATURE, place] * scratch.rows[records.NOISE, place]
        assemble_lead(group, rows, scratch, groups)

        responses = 0
        if mode == GAUSSIAN:
            gaussian_moments(group, gaussian.mean, scratch, groups, sums.second_moment)
        elif mode >= FREE:
            move = free_moments(group, total, gaussian.mean, scratch, groups, sums.second_moment)
            totals[records.LARGEST_MOVE] = max(totals[records.LARGEST_MOVE], move)
            determinant = 1.0
            for one in range(width):
                determinant *= gaussian.factor[rows.indptr[group * width + one]]
                for two in range(width):
                    carried = scratch.vectors[records.BEND_SHIFT, one] * scratch.vectors[records.BEND_SHIFT, two]
                    bound -= 0.5 * precision[one, two] * (scratch.matrices[records.SHIFT, one, two] - carried)
            bound -= np.log(determinant)
            if linear_response(group, size, slices, rows, precision, groups, scratch):
                responses = width
                totals[records.CORRECTION] += response_gain(group, rows, scratch)
        assemble_trailing(group, responses, lead_size, rows, scratch, sums)
        totals[records.BOUND] += bound
        totals[records.SCALE_SLOPE] += scale_slope
    return last
