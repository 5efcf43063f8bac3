"""Turns a sample of θ and the solutions at K points into the arrays of a `MixturePosterior`."""

import math
from collections.abc import Callable

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_upper
from vbglmm.inference.finish.cells import representatives
from vbglmm.inference.finish.point_weights import PointWeights
from vbglmm.inference.objective import ConditionalSummary
from vbglmm.linalg.base import Factorization, lead_covariances
from vbglmm.linalg.pattern import Pattern
from vbglmm.policy import BUDGETS
from vbglmm.posterior import EffectMoments
from vbglmm.posterior.effects import HALF_NORMAL_THIRD_CUMULANT, Effects
from vbglmm.posterior.marginals import WARP_GRID
from vbglmm.posterior.population import PopulationPosterior
from vbglmm.posterior.support import SupportPoints

Refactorize = Callable[[Floats], Factorization]  # gives the factorization at a θ, (d,)

_MAX_HALF_NORMAL_SHARE = 0.98  # of a skew-normal's variance, so that some is left for its normal part
_LONGEST_SKEW = math.sqrt(_MAX_HALF_NORMAL_SHARE / (1 - 2 / math.pi))  # the δ, in SDs, that has that share
_VARIANCE_FLOOR = 0.5  # of the nearest points' mean variance, since interpolation's weights can be negative


def collect_population(point_weights: PointWeights, means: Floats, precision_roots: Floats) -> PopulationPosterior:
    """q(β, θ), from β's mean, (K, p), and the lower triangular root of its precision, (K, p, p), at each point."""
    cells = point_weights.cells
    for_cells = point_weights.for_cells
    roots = np.array([invert_upper(root.T) for root in precision_roots])
    slope = (point_weights.for_slope @ means).T
    if for_cells is not None:
        # SDs are nearly linear in θ on the log scale. Correlations change little, and come from the nearest point.
        sds = np.sqrt(np.einsum("kij,kij->ki", roots, roots))
        nearest = point_weights.points.nearest(cells.centres.theta)
        roots = roots[nearest]
        roots *= (np.exp(for_cells @ np.log(sds)) / sds[nearest])[:, :, None]
        means = means[0] + for_cells @ (means - means[0])
    no_warps = np.empty((0, len(WARP_GRID)))
    return PopulationPosterior(
        theta=cells.theta,
        weights=cells.weights,
        cell=cells.cell,
        support=cells.centres,
        beta_mean=means,
        beta_slope=slope,
        beta_root=roots,
        directions=np.empty((0, means.shape[1])),
        direction_warps=no_warps,
        warped=np.empty(0, int),
        warps=no_warps,
    )


def floats_a_cell(pattern: Pattern) -> int:
    """The floats that `Effects` holds for each support point."""
    levels, width = pattern.lead_shape
    return pattern.entries + pattern.size + levels * width * (width + 1) + 1


def collect_effects(
    point_weights: PointWeights,
    summaries: list[ConditionalSummary],
    pattern: Pattern,
    to_user: list[Floats],
    total_floats: int | None = None,
    refactorize: Refactorize | None = None,
) -> Effects:
    """q(b | β, θ), from the solution at each point. `to_user` is each factor's matrix from working effects, (u, u).

    Pieces of one data set give the sum of their `floats_a_cell`, so that they all keep the same support points.
    `refactorize` is needed if any summary lacks its factorization.
    """
    points = point_weights.points
    nearest_shares = point_weights.nearest_shares()
    kept = _points_to_keep(nearest_shares, total_floats or floats_a_cell(pattern))
    support = SupportPoints(points.theta[kept], points.whitening)
    factorizations = tuple(
        [summaries[k].factorization or _recomputed(points.theta[k], refactorize) for k in kept.tolist()]
    )

    if summaries[0].lead_third is None:
        covariances = lead_covariances(factorizations)
        skews = np.zeros((len(summaries), *pattern.lead_shape))
    else:
        covariances = np.array([summary.lead_covariance for summary in summaries])
        skews = _skew_normal_delta(np.array([summary.lead_third for summary in summaries]), covariances)
        covariances = covariances[kept]

    means = np.array([summary.mean for summary in summaries])
    moments = []
    for number, (span, shape, matrix) in enumerate(zip(pattern.spans, pattern.shapes, to_user, strict=True)):
        marginals = np.array([summary.marginals[number] for summary in summaries])
        cumulants = _user_cumulants(matrix, means[:, span], marginals, skews if number == pattern.lead else None)
        mean, sd, skewness = _mix_over_theta(point_weights, nearest_shares, *cumulants)
        moments.append(EffectMoments(mean.reshape(shape), sd.reshape(shape), skewness.reshape(shape)))
    return Effects(
        pattern=pattern,
        support=support,
        weights=point_weights.shares_of(support),
        mean=means[kept],
        slope=np.ascontiguousarray((point_weights.for_slope @ means).T),
        factorizations=factorizations,
        lead_covariance=covariances,
        lead_skew=skews[kept],
        moments=tuple(moments),
    )


def _points_to_keep(shares: Floats, floats_each: int) -> Integers:
    """The numbers of the points that become the effects' support points: all that have a share, if there is room."""
    room = max(BUDGETS.support_values // floats_each, 1)
    with_shares = np.flatnonzero(shares)
    if len(with_shares) <= room:
        return with_shares
    return representatives(shares, room) if room > 1 else np.array([np.argmax(shares)])


def _recomputed(theta: Floats, refactorize: Refactorize | None) -> Factorization:
    assert refactorize is not None, "a summary lacks its factorization, and there is no way to find it again"
    return refactorize(theta)


def _user_cumulants(
    to_user: Floats, means: Floats, marginals: Floats, skews: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The first three cumulants of one factor's effects as the user sees them, each (K, m u), at the K points.

    The working effects have these `means`, (K, m u), covariances, (K, m, u, u), and if they are skewed, δ, (K, m, u).
    """
    width = len(to_user)
    to_variances = np.einsum("ai,aj->ija", to_user, to_user).reshape(-1, width)
    user_means = np.dot(means.reshape(-1, width), to_user.T).reshape(means.shape)
    variances = np.dot(marginals.reshape(-1, width**2), to_variances).reshape(means.shape)
    if skews is None:
        return user_means, variances, np.zeros(means.shape)
    deltas = np.dot(skews.reshape(-1, width), to_user.T).reshape(means.shape)
    return user_means, variances, HALF_NORMAL_THIRD_CUMULANT * deltas * deltas * deltas


def _mix_over_theta(
    point_weights: PointWeights, nearest_shares: Floats, means: Floats, variances: Floats, thirds: Floats
) -> tuple[Floats, Floats, Floats]:
    """The posterior mean, SD and skewness of n effects, each (n,), from their cumulants at the points, each (K, n)."""
    for_mean = point_weights.for_mean
    mean = for_mean @ means
    mean_variance = np.maximum(for_mean @ variances, _VARIANCE_FLOOR * nearest_shares @ variances)
    variance = mean_variance + point_weights.variance(means)
    sd = np.sqrt(variance)
    deviations = means - mean
    third = for_mean @ (thirds + deviations * (3.0 * variances + deviations * deviations))
    return mean, sd, third / (variance * sd)


def _skew_normal_delta(third: Floats, covariance: Floats) -> Floats:
    """The δ, (K, m, u), of skew-normal residuals r with this covariance V, (K, m, u, u), and `third` moment.

    That moment is E[r rᵀV⁻¹r] = c (δᵀV⁻¹δ) δ, (K, m, u), where c is the third cumulant of a half-normal.
    """
    if third.shape[-1] == 1:  # much quicker than solving
        solved = third / covariance[..., 0]
    else:
        solved = np.asarray(np.linalg.solve(covariance, third[..., None])[..., 0], float)
    # Lengths are in the metric of V⁻¹, in which that of `third` is c times the cube of δ's.
    length = np.sqrt(np.abs(np.einsum("...i,...i->...", third, solved))) + 1e-300
    delta_length = np.minimum(np.cbrt(length / HALF_NORMAL_THIRD_CUMULANT), _LONGEST_SKEW)
    return np.asarray(third * (delta_length / length)[..., None])
