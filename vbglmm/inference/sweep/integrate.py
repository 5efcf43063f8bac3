"""Second part of a group's visit: the likelihood at its nodes, and expectations under the weights that result."""

import math

from vbglmm.arrays import Floats
from vbglmm.compiled import at, subroutine
from vbglmm.families import kernels as family
from vbglmm.families.special import fast_exp
from vbglmm.inference.layout import Rows
from vbglmm.inference.sweep.records import (
    BEND,
    BEND_NODE,
    BEND_SHIFT,
    CURVATURE,
    DIRECTION,
    ETA,
    FIRST,
    LOG_DENSITY,
    NODE_FIELDS,
    NODE_SCALE_SLOPE,
    NOISE,
    ROW_FIELDS,
    SECOND,
    SHIFT,
    SLOPE,
    SPARE,
    WEIGHT,
    Groups,
    Likelihood,
    Rules,
    Scratch,
)
from vbglmm.inference.sweep.small import dot, gram, inverse_root, multiply

TILE = 384  # evaluations at a time, so that the work array stays in the first-level cache
_SKEW_PER_CUBE = math.sqrt(2 / math.pi) * (4 / math.pi - 1)  # the third cumulant of |z|
_LONGEST_SKEW = math.sqrt(0.98 / (1 - 2 / math.pi))  # a longer δ would leave no variance for the normal part


@subroutine
def evaluate_rows(
    first: int, count: int, free: int, total: int, noises: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> None:
    """Average each row over ε at each of `total` nodes: keep its ℓ′ and -ℓ″, and add its ℓ to LOG_DENSITY.

    `free` is the number of loadings. For an exponential mean the average has a closed form: E exp(η + ε) is
    exp(η + var(ε) / 2).
    """
    work, nodes, described, form = scratch.work, scratch.nodes, scratch.rows, likelihood.form
    lean = 0.5 if form == family.POISSON else -0.5 if form == family.GAMMA else 0.0
    step, excess = max(TILE // (total * noises), 1), 0.0
    for begin in range(0, count, step):
        end, used = min(begin + step, count), 0
        for place in range(begin, end):
            a, b = likelihood.a[at(first + place)], likelihood.b[at(first + place)]
            noise, bend = described[NOISE, at(place)], described[BEND, at(place)]
            eta = described[ETA, at(place)] + lean * noise
            excess += abs(lean) * a * noise
            for node in range(total):
                nodes[WEIGHT, node] = eta + bend * nodes[BEND_NODE, node]
            for one in range(free):
                loading = described[ROW_FIELDS + one, at(place)]
                for node in range(total):
                    nodes[WEIGHT, node] += loading * nodes[NODE_FIELDS + free + one, node]
            for index in range(noises):
                epsilon = math.sqrt(noise) * rules.nodes[noises, index] if noises > 1 else 0.0
                for node in range(total):
                    work[family.ETA, at(used + node)] = nodes[WEIGHT, node] + epsilon
                    work[family.A, at(used + node)] = a
                    work[family.B, at(used + node)] = b
                used += total
        family.evaluate(form, likelihood.scale, work, used)
        used = 0
        for place in range(begin, end):
            for index in range(noises):
                weight, keep = rules.weights[noises, index], index > 0
                for node in range(total):
                    source, target = at(used + node), at(place * total + node)
                    nodes[LOG_DENSITY, node] += weight * work[family.VALUE, source]
                    nodes[NODE_SCALE_SLOPE, node] += weight * work[family.SCALE_SLOPE, source]
                    slope, curvature = weight * work[family.SLOPE, source], weight * work[family.CURVATURE, source]
                    scratch.slopes[target] = scratch.slopes[target] + slope if keep else slope
                    scratch.curvatures[target] = scratch.curvatures[target] + curvature if keep else curvature
                used += total
    for node in range(total):
        nodes[LOG_DENSITY, node] -= excess
        nodes[NODE_SCALE_SLOPE, node] -= excess


@subroutine
def weigh(count: int, size: int, slices: int, rules: Rules, scratch: Scratch) -> tuple[float, float]:
    """Fill WEIGHT, then each row's expected SLOPE and CURVATURE. Returns E_t log Σ exp(LOG_DENSITY), and E ∂ℓ/∂scale."""
    nodes, total, bound = scratch.nodes, size * slices, 0.0
    for part in range(slices):
        top, mass = nodes[LOG_DENSITY, at(part * size)], 0.0
        for node in range(part * size, (part + 1) * size):
            top = max(top, nodes[LOG_DENSITY, at(node)])
        for node in range(part * size, (part + 1) * size):
            nodes[WEIGHT, at(node)] = fast_exp(nodes[LOG_DENSITY, at(node)] - top)
            mass += nodes[WEIGHT, at(node)]
        share = rules.weights[slices, part] / mass
        for node in range(part * size, (part + 1) * size):
            nodes[WEIGHT, at(node)] *= share
        bound += rules.weights[slices, part] * (top + math.log(mass))
    for place in range(count):
        slope = curvature = 0.0
        for node in range(total):
            slope += nodes[WEIGHT, node] * scratch.slopes[at(place * total + node)]
            curvature += nodes[WEIGHT, node] * scratch.curvatures[at(place * total + node)]
        scratch.rows[SLOPE, place], scratch.rows[CURVATURE, place] = slope, curvature
    return bound, dot(nodes, WEIGHT, NODE_SCALE_SLOPE, total)


@subroutine
def free_moments(group: int, total: int, mean: Floats, scratch: Scratch, groups: Groups, second_moment: Floats) -> float:
    """The moments of a free-form b. Returns the largest squared distance from its centre to its mean, in ξ."""
    nodes, matrices, vectors, width = scratch.nodes, scratch.matrices, scratch.vectors, len(scratch.counts)
    move = 0.0
    for one in range(width):
        deviation = standard = 0.0
        for node in range(total):
            deviation += nodes[WEIGHT, node] * nodes[NODE_FIELDS + one, node]
            standard += nodes[WEIGHT, node] * nodes[NODE_FIELDS + width + one, node]
        move = max(move, standard * standard)
        groups.mean[group, one] = mean[group * width + one] + deviation
        for node in range(total):
            nodes[NODE_FIELDS + one, node] -= deviation
    for one in range(width):
        with_bend = 0.0
        for node in range(total):
            with_bend += nodes[WEIGHT, node] * nodes[NODE_FIELDS + one, node] * nodes[BEND_NODE, node]
        vectors[SPARE, one] = with_bend
        for two in range(one + 1):
            covariance = 0.0
            for node in range(total):
                covariance += nodes[WEIGHT, node] * nodes[NODE_FIELDS + one, node] * nodes[NODE_FIELDS + two, node]
            marginal = covariance + matrices[SHIFT, one, two]
            marginal += with_bend * vectors[BEND_SHIFT, two] + vectors[SPARE, two] * vectors[BEND_SHIFT, one]
            groups.covariance[group, one, two] = groups.covariance[group, two, one] = covariance
            groups.marginal[group, one, two] = groups.marginal[group, two, one] = marginal
            second_moment[one, two] += marginal + groups.mean[group, one] * groups.mean[group, two]
            matrices[FIRST, one, two] = covariance
    # A skew-normal has E[r rᵀV⁻¹r] = c (δᵀV⁻¹δ) δ, which gives δ.
    usable = inverse_root(matrices, FIRST)
    for node in range(total):
        nodes[LOG_DENSITY, node] = 0.0
    for one in range(width if usable else 0):
        for two in range(width):
            inverse = gram(matrices, FIRST, one, two)
            for node in range(total):
                nodes[LOG_DENSITY, node] += inverse * nodes[NODE_FIELDS + one, node] * nodes[NODE_FIELDS + two, node]
    for one in range(width):
        third = 0.0
        for node in range(total):
            third += nodes[WEIGHT, node] * nodes[LOG_DENSITY, node] * nodes[NODE_FIELDS + one, node]
        groups.skew[group, one] = third
    square = 0.0
    for one in range(width if usable else 0):
        for two in range(width):
            square += gram(matrices, FIRST, one, two) * groups.skew[group, one] * groups.skew[group, two]
    length = math.sqrt(square) if square > 0.0 else math.inf
    stretch = min(fast_exp(math.log(length / _SKEW_PER_CUBE) / 3.0), _LONGEST_SKEW) / length
    for one in range(width):
        groups.skew[group, one] *= stretch
    return move


@subroutine
def gaussian_moments(group: int, mean: Floats, scratch: Scratch, groups: Groups, second_moment: Floats) -> None:
    """The moments of a Gaussian b, straight from the factor and its inverse."""
    matrices, width = scratch.matrices, len(scratch.counts)
    for one in range(width):
        groups.mean[group, one], groups.skew[group, one] = mean[group * width + one], 0.0
        for two in range(one + 1):
            groups.covariance[group, one, two] = groups.covariance[group, two, one] = gram(matrices, FIRST, one, two)
            groups.marginal[group, one, two] = groups.marginal[group, two, one] = matrices[SHIFT, one, two]
            second_moment[one, two] += matrices[SHIFT, one, two] + groups.mean[group, one] * groups.mean[group, two]


@subroutine
def linear_response(
    group: int, size: int, slices: int, rows: Rows, precision: Floats, groups: Groups, scratch: Scratch
) -> bool:
    """The curvature in γ that b absorbs by changing shape, beyond what it absorbs by moving.

    The exact curvature is E[-ℓ″] - Cov(ℓ′). Eliminating b from the precision A removes the part of Cov(ℓ′) that is
    explained by b's score s. This finds the part explained by e = b + A⁻¹s, which is constant for a Gaussian b. It is
    δ δᵀ, with δⱼ = Cov(ℓⱼ′ - τⱼ zⱼᵀA⁻¹s, e) Cov(e)^(-1/2), and is exact for any shift of γ that b could mimic.
    """
    nodes, matrices, described, width = scratch.nodes, scratch.matrices, scratch.rows, len(scratch.counts)
    first, total, scores = rows.group_start[group], size * slices, NODE_FIELDS + width
    count = rows.group_start[group + 1] - first
    for one in range(width):
        for node in range(total):
            nodes[scores + one, node] = 0.0
        for two in range(width):  # constants within a slice drop out when e is centred
            for node in range(total):
                nodes[scores + one, node] -= precision[one, two] * nodes[NODE_FIELDS + two, node]
        for place in range(count):
            lead = rows.lead[at(first + place), one]
            for node in range(total):
                nodes[scores + one, node] += lead * scratch.slopes[at(place * total + node)]
        for two in range(one + 1):
            own = groups.precision[rows.indptr[group * width + two] + one - two]
            matrices[FIRST, one, two] = own + precision[one, two]
    if not inverse_root(matrices, FIRST):
        return False
    for one in range(width):
        for two in range(width):
            inverse = gram(matrices, FIRST, one, two)
            for node in range(total):
                nodes[NODE_FIELDS + one, node] += inverse * nodes[scores + two, node]
        for part in range(slices):
            mass = centre = 0.0
            for node in range(part * size, (part + 1) * size):
                mass += nodes[WEIGHT, at(node)]
                centre += nodes[WEIGHT, at(node)] * nodes[NODE_FIELDS + one, at(node)]
            for node in range(part * size, (part + 1) * size):
                nodes[NODE_FIELDS + one, at(node)] -= centre / mass
        for two in range(one + 1):
            covariance = 1e-9 * gram(matrices, FIRST, one, one) if one == two else 0.0
            for node in range(total):
                covariance += nodes[WEIGHT, node] * nodes[NODE_FIELDS + one, node] * nodes[NODE_FIELDS + two, node]
            matrices[SECOND, one, two] = covariance
    if not inverse_root(matrices, SECOND):
        return False
    for one in range(width):
        for node in range(total):  # the weights times direction `one` of e, standardised
            nodes[LOG_DENSITY, node] = 0.0
        for two in range(one + 1):
            root = matrices[SECOND, one, two]
            for node in range(total):
                nodes[LOG_DENSITY, node] += root * nodes[WEIGHT, node] * nodes[NODE_FIELDS + two, node]
        for two in range(width):
            scratch.vectors[SPARE, two] = dot(nodes, LOG_DENSITY, scores + two, total)
        multiply(matrices, FIRST, scratch.vectors, SPARE, DIRECTION)
        for two in range(width):
            moved = 0.0
            for row in range(two, width):
                moved += matrices[FIRST, row, two] * scratch.vectors[DIRECTION, row]
            scratch.vectors[SPARE, two] = moved
        for place in range(count):
            covariance = 0.0
            for node in range(total):
                covariance += nodes[LOG_DENSITY, node] * scratch.slopes[at(place * total + node)]
            for two in range(width):
                covariance -= described[CURVATURE, place] * rows.lead[at(first + place), two] * scratch.vectors[SPARE, two]
            described[ROW_FIELDS + width + one, place] = covariance
    return True
