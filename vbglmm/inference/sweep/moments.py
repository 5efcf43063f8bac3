"""Third part of a group's visit: the moments of its effect b, and how its shape responds to the other unknowns."""

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.records import (
    COVARIANCE_WHITENER,
    DEVIATIONS,
    HALF_SOLVED,
    INFORMATION,
    LOADINGS,
    MAHALANOBIS,
    MEAN_COVARIANCE,
    NODE_GRADIENT,
    OUTER_COVARIANCE,
    OUTER_NODE,
    OUTER_SHIFT,
    PRECISION_WHITENER,
    RESIDUAL_WHITENER,
    RESIDUALS,
    SCORE_COVARIANCE,
    SOLVED,
    WEIGHT,
    WEIGHTED_RESIDUAL,
    GroupResults,
    Scratch,
)
from vbglmm.inference.sweep.small import gram, inverse_root, multiply

_RIDGE = 1e-9  # as a share of b's variance. A Gaussian b has Cov(e) = 0, and δ must then be 0 and not rounding error


@subroutine
def _mean(nodes: Floats, weights: int, row: int, start: int, stop: int) -> float:
    total = spread(0.0)
    for node in range(start, stop, LANES):
        total += load(nodes, weights, node) * load(nodes, row, node)
    return add_up(total)


@subroutine
def _mean_product(nodes: Floats, i: int, j: int, stop: int) -> float:
    total = spread(0.0)
    for node in range(0, stop, LANES):
        total += load(nodes, WEIGHT, node) * load(nodes, i, node) * load(nodes, j, node)
    return add_up(total)


@subroutine
def _subtract(nodes: Floats, row: int, amount: float, start: int, stop: int) -> None:
    for node in range(start, stop, LANES):
        store(nodes, row, node, load(nodes, row, node) - amount)


@subroutine
def free_moments(
    group: int, total: int, mean: Floats, scratch: Scratch, groups: GroupResults, second_moment: Floats
) -> float:
    """The moments of a free-form b. Returns the largest squared distance from its centre to its mean, in ξ."""
    nodes, vectors, width, move = scratch.nodes, scratch.vectors, scratch.counts.shape[1], 0.0
    for i in range(width):
        move = max(move, _mean(nodes, WEIGHT, DEVIATIONS + width + i, 0, total) ** 2)
        deviation = _mean(nodes, WEIGHT, DEVIATIONS + i, 0, total)
        groups.mean[group, i] = mean[at(group * width + i)] + deviation
        _subtract(nodes, DEVIATIONS + i, deviation, 0, total)
        vectors[OUTER_COVARIANCE, i] = _mean_product(nodes, DEVIATIONS + i, OUTER_NODE, total)
        for j in range(i + 1):
            covariance = _mean_product(nodes, DEVIATIONS + i, DEVIATIONS + j, total)
            marginal = covariance + scratch.matrices[MEAN_COVARIANCE, i, j]
            marginal += (
                vectors[OUTER_COVARIANCE, i] * vectors[OUTER_SHIFT, j]
                + vectors[OUTER_COVARIANCE, j] * vectors[OUTER_SHIFT, i]
            )
            groups.covariance[group, i, j] = groups.covariance[group, j, i] = covariance
            groups.marginal[group, i, j] = groups.marginal[group, j, i] = marginal
            second_moment[i, j] += marginal + groups.mean[group, i] * groups.mean[group, j]
            scratch.matrices[COVARIANCE_WHITENER, i, j] = covariance
    usable = inverse_root(scratch.matrices, COVARIANCE_WHITENER)
    for node in range(0, total, LANES):  # rᵀV⁻¹r, for the deviation r
        square = spread(0.0)
        for i in range(width if usable else 0):
            standard = spread(0.0)
            for j in range(i + 1):
                standard += scratch.matrices[COVARIANCE_WHITENER, i, j] * load(nodes, DEVIATIONS + j, node)
            square += standard * standard
        store(nodes, MAHALANOBIS, node, square)
    for i in range(width):
        groups.third[group, i] = _mean_product(nodes, DEVIATIONS + i, MAHALANOBIS, total)
    return move


@subroutine
def gaussian_moments(group: int, mean: Floats, scratch: Scratch, groups: GroupResults, second_moment: Floats) -> None:
    """The moments of a Gaussian b, straight from the inverse."""
    width = scratch.counts.shape[1]
    for i in range(width):
        for j in range(i + 1):
            marginal = scratch.matrices[MEAN_COVARIANCE, i, j]
            groups.marginal[group, i, j] = groups.marginal[group, j, i] = marginal
            second_moment[i, j] += marginal + mean[group * width + i] * mean[group * width + j]


@subroutine
def linear_response(
    group: int,
    size: int,
    outer_nodes: int,
    rows: GroupedRows,
    precision: Floats,
    groups: GroupResults,
    scratch: Scratch,
) -> bool:
    """The information about γ that b absorbs by changing shape, beyond what it absorbs by moving.

    The exact information is E[-ℓ″] - Cov(ℓ′). Eliminating b from the precision A removes the part of Cov(ℓ′) that is
    explained by b's score s. This finds the part explained by e = b + A⁻¹s, which is constant for a Gaussian b. It is
    δ δᵀ, with δⱼ = Cov(ℓⱼ′ - E[-ℓⱼ″] zⱼᵀA⁻¹s, e) Cov(e)^(-1/2), and is exact for any shift of γ that b could
    mimic. docs/internals.md derives it.
    """
    nodes, matrices, vectors, width = scratch.nodes, scratch.matrices, scratch.vectors, scratch.counts.shape[1]
    first, total, scores = rows.group_start[group], size * outer_nodes, DEVIATIONS + width
    count = rows.group_start[group + 1] - first
    for i in range(width):
        for node in range(0, total, LANES):
            score = spread(0.0)
            for j in range(width):  # constants at one outer node drop out when e is centred
                score -= precision[i, j] * load(nodes, DEVIATIONS + j, node)
            for place in range(count):
                score += rows.lead[at(first + place), i] * load(
                    scratch.derivatives, NODE_GRADIENT, place * total + node
                )
            store(nodes, scores + i, node, score)
        for j in range(i + 1):
            own = groups.precision[at(rows.indptr[at(group * width + j)] + i - j)]
            matrices[PRECISION_WHITENER, i, j] = own + precision[i, j]
    if not inverse_root(matrices, PRECISION_WHITENER):
        return False
    for i in range(width):
        for j in range(width):
            inverse = gram(matrices, PRECISION_WHITENER, i, j)
            for node in range(0, total, LANES):
                moved = load(nodes, RESIDUALS + i, node) + inverse * load(nodes, scores + j, node)
                store(nodes, RESIDUALS + i, node, moved)
        for start in range(0, total, size):
            mass = spread(0.0)
            for node in range(start, start + size, LANES):
                mass += load(nodes, WEIGHT, node)
            centre = _mean(nodes, WEIGHT, RESIDUALS + i, start, start + size) / add_up(mass)
            _subtract(nodes, RESIDUALS + i, centre, start, start + size)
        for j in range(i + 1):
            matrices[RESIDUAL_WHITENER, i, j] = _mean_product(nodes, RESIDUALS + i, RESIDUALS + j, total)
        matrices[RESIDUAL_WHITENER, i, i] += _RIDGE * gram(matrices, PRECISION_WHITENER, i, i)
    if not inverse_root(matrices, RESIDUAL_WHITENER):
        return False
    for i in range(width):
        for node in range(0, total, LANES):  # the weights times direction i of e, standardised
            standard = spread(0.0)
            for j in range(i + 1):
                standard += matrices[RESIDUAL_WHITENER, i, j] * load(nodes, RESIDUALS + j, node)
            store(nodes, WEIGHTED_RESIDUAL, node, standard * load(nodes, WEIGHT, node))
        for j in range(width):
            vectors[SCORE_COVARIANCE, j] = _mean(nodes, WEIGHTED_RESIDUAL, scores + j, 0, total)
        multiply(matrices, PRECISION_WHITENER, vectors, SCORE_COVARIANCE, HALF_SOLVED)
        for j in range(width):  # A⁻¹ Cov(s, e)
            vectors[SOLVED, j] = 0.0
            for row in range(j, width):
                vectors[SOLVED, j] += matrices[PRECISION_WHITENER, row, j] * vectors[HALF_SOLVED, row]
        for place in range(count):
            products, absorbed = spread(0.0), 0.0
            for node in range(0, total, LANES):
                products += load(nodes, WEIGHTED_RESIDUAL, node) * load(
                    scratch.derivatives, NODE_GRADIENT, place * total + node
                )
            for j in range(width):
                absorbed += rows.lead[at(first + place), j] * vectors[SOLVED, j]
            scratch.rows[LOADINGS + width + i, place] = add_up(products) - scratch.rows[INFORMATION, place] * absorbed
    return True
