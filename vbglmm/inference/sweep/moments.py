"""Third part of a group's visit: the moments of its effect b, and how its shape responds to the other unknowns."""

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.inference.layout import Rows
from vbglmm.inference.sweep.records import (
    BEND_NODE,
    BEND_SHIFT,
    CURVATURE,
    DIRECTION,
    FIRST,
    LOG_DENSITY,
    NODE_FIELDS,
    ROW_FIELDS,
    SECOND,
    SHIFT,
    SPARE,
    WEIGHT,
    Groups,
    Scratch,
)
from vbglmm.inference.sweep.small import gram, inverse_root, multiply


@subroutine
def _mean(nodes: Floats, weights: int, row: int, start: int, stop: int) -> float:
    total = spread(0.0)
    for node in range(start, stop, LANES):
        total += load(nodes, weights, node) * load(nodes, row, node)
    return add_up(total)


@subroutine
def _mean_product(nodes: Floats, one: int, two: int, stop: int) -> float:
    total = spread(0.0)
    for node in range(0, stop, LANES):
        total += load(nodes, WEIGHT, node) * load(nodes, one, node) * load(nodes, two, node)
    return add_up(total)


@subroutine
def _subtract(nodes: Floats, row: int, amount: float, start: int, stop: int) -> None:
    for node in range(start, stop, LANES):
        store(nodes, row, node, load(nodes, row, node) - amount)


@subroutine
def free_moments(
    group: int, total: int, mean: Floats, scratch: Scratch, groups: Groups, second_moment: Floats
) -> float:
    """The moments of a free-form b. Returns the largest squared distance from its centre to its mean, in ξ."""
    nodes, vectors, width, move = scratch.nodes, scratch.vectors, scratch.counts.shape[1], 0.0
    for one in range(width):
        move = max(move, _mean(nodes, WEIGHT, NODE_FIELDS + width + one, 0, total) ** 2)
        deviation = _mean(nodes, WEIGHT, NODE_FIELDS + one, 0, total)
        groups.mean[group, one] = mean[at(group * width + one)] + deviation
        _subtract(nodes, NODE_FIELDS + one, deviation, 0, total)
        vectors[SPARE, one] = _mean_product(nodes, NODE_FIELDS + one, BEND_NODE, total)
        for two in range(one + 1):
            covariance = _mean_product(nodes, NODE_FIELDS + one, NODE_FIELDS + two, total)
            marginal = covariance + scratch.matrices[SHIFT, one, two]
            marginal += vectors[SPARE, one] * vectors[BEND_SHIFT, two] + vectors[SPARE, two] * vectors[BEND_SHIFT, one]
            groups.covariance[group, one, two] = groups.covariance[group, two, one] = covariance
            groups.marginal[group, one, two] = groups.marginal[group, two, one] = marginal
            second_moment[one, two] += marginal + groups.mean[group, one] * groups.mean[group, two]
            scratch.matrices[FIRST, one, two] = covariance
    usable = inverse_root(scratch.matrices, FIRST)
    for node in range(0, total, LANES):  # rᵀV⁻¹r, for the residual r
        square = spread(0.0)
        for one in range(width if usable else 0):
            standard = spread(0.0)
            for two in range(one + 1):
                standard += scratch.matrices[FIRST, one, two] * load(nodes, NODE_FIELDS + two, node)
            square += standard * standard
        store(nodes, LOG_DENSITY, node, square)
    for one in range(width):
        groups.third[group, one] = _mean_product(nodes, NODE_FIELDS + one, LOG_DENSITY, total)
    return move


@subroutine
def gaussian_moments(group: int, mean: Floats, scratch: Scratch, groups: Groups, second_moment: Floats) -> None:
    """The moments of a Gaussian b, straight from the inverse."""
    width = scratch.counts.shape[1]
    for one in range(width):
        for two in range(one + 1):
            marginal = scratch.matrices[SHIFT, one, two]
            groups.marginal[group, one, two] = groups.marginal[group, two, one] = marginal
            second_moment[one, two] += marginal + mean[group * width + one] * mean[group * width + two]


@subroutine
def linear_response(
    group: int, size: int, slices: int, rows: Rows, precision: Floats, groups: Groups, scratch: Scratch
) -> bool:
    """The curvature in γ that b absorbs by changing shape, beyond what it absorbs by moving.

    The exact curvature is E[-ℓ″] - Cov(ℓ′). Eliminating b from the precision A removes the part of Cov(ℓ′) that is
    explained by b's score s. This finds the part explained by e = b + A⁻¹s, which is constant for a Gaussian b. It is
    δ δᵀ, with δⱼ = Cov(ℓⱼ′ - τⱼ zⱼᵀA⁻¹s, e) Cov(e)^(-1/2), and is exact for any shift of γ that b could mimic.
    """
    nodes, matrices, vectors, width = scratch.nodes, scratch.matrices, scratch.vectors, scratch.counts.shape[1]
    first, total, scores = rows.group_start[group], size * slices, NODE_FIELDS + width
    count = rows.group_start[group + 1] - first
    for one in range(width):
        for node in range(0, total, LANES):
            score = spread(0.0)
            for two in range(width):  # constants within a slice drop out when e is centred
                score -= precision[one, two] * load(nodes, NODE_FIELDS + two, node)
            for place in range(count):
                score += rows.lead[at(first + place), one] * load(scratch.derivatives, 0, place * total + node)
            store(nodes, scores + one, node, score)
        for two in range(one + 1):
            own = groups.precision[at(rows.indptr[at(group * width + two)] + one - two)]
            matrices[FIRST, one, two] = own + precision[one, two]
    if not inverse_root(matrices, FIRST):
        return False
    for one in range(width):
        for two in range(width):
            inverse = gram(matrices, FIRST, one, two)
            for node in range(0, total, LANES):
                moved = load(nodes, NODE_FIELDS + one, node) + inverse * load(nodes, scores + two, node)
                store(nodes, NODE_FIELDS + one, node, moved)
        for start in range(0, total, size):
            mass = spread(0.0)
            for node in range(start, start + size, LANES):
                mass += load(nodes, WEIGHT, node)
            centre = _mean(nodes, WEIGHT, NODE_FIELDS + one, start, start + size) / add_up(mass)
            _subtract(nodes, NODE_FIELDS + one, centre, start, start + size)
        for two in range(one + 1):
            matrices[SECOND, one, two] = _mean_product(nodes, NODE_FIELDS + one, NODE_FIELDS + two, total)
        matrices[SECOND, one, one] += 1e-9 * gram(matrices, FIRST, one, one)
    if not inverse_root(matrices, SECOND):
        return False
    for one in range(width):
        for node in range(0, total, LANES):  # the weights times direction `one` of e, standardised
            standard = spread(0.0)
            for two in range(one + 1):
                standard += matrices[SECOND, one, two] * load(nodes, NODE_FIELDS + two, node)
            store(nodes, LOG_DENSITY, node, standard * load(nodes, WEIGHT, node))
        for two in range(width):
            vectors[SPARE, two] = _mean(nodes, LOG_DENSITY, scores + two, 0, total)
        multiply(matrices, FIRST, vectors, SPARE, DIRECTION)
        for two in range(width):  # A⁻¹ Cov(s, e)
            vectors[SPARE, two] = 0.0
            for row in range(two, width):
                vectors[SPARE, two] += matrices[FIRST, row, two] * vectors[DIRECTION, row]
        for place in range(count):
            products, absorbed = spread(0.0), 0.0
            for node in range(0, total, LANES):
                products += load(nodes, LOG_DENSITY, node) * load(scratch.derivatives, 0, place * total + node)
            for two in range(width):
                absorbed += rows.lead[at(first + place), two] * vectors[SPARE, two]
            scratch.rows[ROW_FIELDS + width + one, place] = add_up(products) - scratch.rows[CURVATURE, place] * absorbed
    return True
