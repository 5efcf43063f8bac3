"""Third part of a group's visit: the moments of its effect b, and how its shape responds to the other unknowns."""

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._jit.references import optimise_for_size
from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.records import (
    COVARIANCE_WHITENER,
    DELTAS,
    DEVIATIONS,
    HALF_SOLVED,
    INFORMATION,
    MAHALANOBIS,
    MEAN_COVARIANCE,
    NEW_PRECISION_WHITENER,
    NODE_GRADIENT,
    OUTER_COVARIANCE,
    OUTER_NODE,
    OUTER_SHIFT,
    RESIDUAL_WHITENER,
    RESIDUALS,
    SCORE_COVARIANCE,
    SCORES,
    SOLVED,
    STANDARD_NODES,
    WEIGHT,
    WEIGHTED_RESIDUAL,
    Group,
    GroupResults,
    Scratch,
)
from vbglmm.inference.sweep.small import gram, inverse_root, multiply

_RIDGE = 1e-9  # as a share of b's variance. A Gaussian b has Cov(e) = 0, and δ must then be 0 and not rounding error


@subroutine
def _inner_product(by_node: Floats, one: int, other: int, start: int, stop: int) -> float:
    """The sum of two fields' products, over the nodes from `start` to `stop`. With WEIGHT, that is a mean."""
    optimise_for_size()
    total = spread(0.0)
    for node in range(start, stop, LANES):
        total += load(by_node, one, node) * load(by_node, other, node)
    return add_up(total)


@subroutine
def _mean_product(by_node: Floats, one: int, other: int, node_count: int) -> float:
    """The mean of two fields' product, under WEIGHT."""
    optimise_for_size()
    total = spread(0.0)
    for node in range(0, node_count, LANES):
        total += load(by_node, WEIGHT, node) * load(by_node, one, node) * load(by_node, other, node)
    return add_up(total)


@subroutine
def _subtract(by_node: Floats, field: int, amount: float, start: int, stop: int) -> None:
    """Take an `amount` from a field, at the nodes from `start` to `stop`."""
    optimise_for_size()
    for node in range(start, stop, LANES):
        store(by_node, field, node, load(by_node, field, node) - amount)


@subroutine
def free_moments(
    group: Group, node_count: int, mean: Floats, scratch: Scratch, groups: GroupResults, second_moment: Floats
) -> float:
    """Write the moments of a free-form b to `groups`, and add its E[b bᵀ] to `second_moment`.

    Returns how far its mean is from the nodes' centre, as the largest square of any element of E ξ.
    """
    by_node = scratch.by_node
    matrices = scratch.matrices
    vectors = scratch.vectors
    width = group.width
    largest_move = 0.0
    for i in range(width):
        largest_move = max(largest_move, _inner_product(by_node, WEIGHT, STANDARD_NODES + i, 0, node_count) ** 2)
        move = _inner_product(by_node, WEIGHT, DEVIATIONS + i, 0, node_count)
        groups.mean[group.number, i] = mean[at(group.first_effect + i)] + move
        _subtract(by_node, DEVIATIONS + i, move, 0, node_count)
        vectors[OUTER_COVARIANCE, i] = _mean_product(by_node, DEVIATIONS + i, OUTER_NODE, node_count)
        for j in range(i + 1):
            covariance = _mean_product(by_node, DEVIATIONS + i, DEVIATIONS + j, node_count)
            marginal = covariance + matrices[MEAN_COVARIANCE, i, j]
            marginal += (  # the deviation and the centre both depend on t
                vectors[OUTER_COVARIANCE, i] * vectors[OUTER_SHIFT, j]
                + vectors[OUTER_COVARIANCE, j] * vectors[OUTER_SHIFT, i]
            )
            groups.covariance[group.number, i, j] = groups.covariance[group.number, j, i] = covariance
            groups.marginal[group.number, i, j] = groups.marginal[group.number, j, i] = marginal
            second_moment[i, j] += marginal + groups.mean[group.number, i] * groups.mean[group.number, j]
            matrices[COVARIANCE_WHITENER, i, j] = covariance

    is_definite = inverse_root(matrices, COVARIANCE_WHITENER, width)
    for node in range(0, node_count, LANES):
        square = spread(0.0)
        if is_definite:  # otherwise the third moments are left at zero
            for i in range(width):
                whitened = spread(0.0)
                for j in range(i + 1):
                    whitened += matrices[COVARIANCE_WHITENER, i, j] * load(by_node, DEVIATIONS + j, node)
                square += whitened * whitened
        store(by_node, MAHALANOBIS, node, square)
    for i in range(width):
        groups.third[group.number, i] = _mean_product(by_node, DEVIATIONS + i, MAHALANOBIS, node_count)
    return largest_move


@subroutine
def gaussian_moments(group: Group, mean: Floats, scratch: Scratch, groups: GroupResults, second_moment: Floats) -> None:
    """Write the marginal covariance of a Gaussian b to `groups`, and add its E[b bᵀ] to `second_moment`."""
    width = group.width
    for i in range(width):
        for j in range(i + 1):
            marginal = scratch.matrices[MEAN_COVARIANCE, i, j]
            groups.marginal[group.number, i, j] = groups.marginal[group.number, j, i] = marginal
            second_moment[i, j] += marginal + mean[group.first_effect + i] * mean[group.first_effect + j]


@subroutine
def linear_response(
    group: Group,
    rule_size: int,
    outer_nodes: int,
    rows: GroupedRows,
    precision: Floats,
    groups: GroupResults,
    scratch: Scratch,
) -> bool:
    """Fill DELTAS: the information about γ that b absorbs by changing shape, beyond what it absorbs by moving.

    The exact information is E[-ℓ″] - Cov(ℓ′). Eliminating b from the precision A removes the part of Cov(ℓ′) that is
    explained by b's score s. This finds the part explained by e = b + A⁻¹s, which is constant for a Gaussian b. It is
    δ δᵀ, with δⱼ = Cov(ℓⱼ′ - E[-ℓⱼ″] zⱼᵀA⁻¹s, e) Cov(e)^(-1/2), and is exact for any shift of γ that b could mimic.
    docs/developers/internals.md derives it. `precision` is the prior's Q. Returns False if A or Cov(e) is not
    positive definite.
    """
    by_node = scratch.by_node
    matrices = scratch.matrices
    vectors = scratch.vectors
    width = group.width
    first = group.first_row
    row_count = group.row_count
    node_count = rule_size * outer_nodes

    # The scores, and A. Terms that are constant at one value of t are left out, since e is centred there.
    for i in range(width):
        for node in range(0, node_count, LANES):
            score = spread(0.0)
            for j in range(width):
                score -= precision[i, j] * load(by_node, DEVIATIONS + j, node)
            for place in range(row_count):
                gradient = load(scratch.derivatives, NODE_GRADIENT, place * node_count + node)
                score += rows.lead[at(first + place), i] * gradient
            store(by_node, SCORES + i, node, score)
        for j in range(i + 1):
            of_rows = groups.precision[at(rows.indptr[at(group.first_effect + j)] + i - j)]
            matrices[NEW_PRECISION_WHITENER, i, j] = of_rows + precision[i, j]
    if not inverse_root(matrices, NEW_PRECISION_WHITENER, width):
        return False

    # The residuals, and their covariance.
    for i in range(width):
        for j in range(width):
            inverse = gram(matrices, NEW_PRECISION_WHITENER, width, i, j)
            so_far = DEVIATIONS + i if j == 0 else RESIDUALS + i
            for node in range(0, node_count, LANES):
                residual = load(by_node, so_far, node) + inverse * load(by_node, SCORES + j, node)
                store(by_node, RESIDUALS + i, node, residual)
        for start in range(0, node_count, rule_size):
            stop = start + rule_size
            mass = spread(0.0)
            for node in range(start, stop, LANES):
                mass += load(by_node, WEIGHT, node)
            centre = _inner_product(by_node, WEIGHT, RESIDUALS + i, start, stop) / add_up(mass)
            _subtract(by_node, RESIDUALS + i, centre, start, stop)
        for j in range(i + 1):
            matrices[RESIDUAL_WHITENER, i, j] = _mean_product(by_node, RESIDUALS + i, RESIDUALS + j, node_count)
        matrices[RESIDUAL_WHITENER, i, i] += _RIDGE * gram(matrices, NEW_PRECISION_WHITENER, width, i, i)
    if not inverse_root(matrices, RESIDUAL_WHITENER, width):
        return False

    # Element i of each row's δ, from element i of the whitened residual.
    for i in range(width):
        for node in range(0, node_count, LANES):
            whitened = spread(0.0)
            for j in range(i + 1):
                whitened += matrices[RESIDUAL_WHITENER, i, j] * load(by_node, RESIDUALS + j, node)
            store(by_node, WEIGHTED_RESIDUAL, node, whitened * load(by_node, WEIGHT, node))
        for j in range(width):
            vectors[SCORE_COVARIANCE, j] = _inner_product(by_node, WEIGHTED_RESIDUAL, SCORES + j, 0, node_count)
        multiply(matrices, NEW_PRECISION_WHITENER, width, vectors, SCORE_COVARIANCE, HALF_SOLVED)
        for j in range(width):
            vectors[SOLVED, j] = 0.0
            for later in range(j, width):
                vectors[SOLVED, j] += matrices[NEW_PRECISION_WHITENER, later, j] * vectors[HALF_SOLVED, later]
        for place in range(row_count):
            covariance = spread(0.0)
            for node in range(0, node_count, LANES):
                gradient = load(scratch.derivatives, NODE_GRADIENT, place * node_count + node)
                covariance += load(by_node, WEIGHTED_RESIDUAL, node) * gradient
            absorbed = 0.0
            for j in range(width):
                absorbed += rows.lead[at(first + place), j] * vectors[SOLVED, j]
            scratch.by_row[DELTAS + i, place] = add_up(covariance) - scratch.by_row[INFORMATION, place] * absorbed
    return True
