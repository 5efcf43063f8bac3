"""Turns a sample of θ and the solutions at a few points into the arrays of a `Posterior`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.inference.objective import ConditionalSummary
from vbglmm.inference.posterior import WARP_GRID, EffectMoments, Effects, PopulationPosterior, SupportPoints
from vbglmm.inference.theta.chart import Chart
from vbglmm.inference.theta.explore import MANY_DIMENSIONS, MOST_DRAWS
from vbglmm.inference.theta.surrogate import squared_distances
from vbglmm.linalg.base import Factorization, lead_covariances
from vbglmm.linalg.pattern import Pattern

_POPULATION_BUDGET = 1_500_000  # floats, so that a fit stays small to hold and to save
_EFFECTS_BUDGET = 3_000_000  # likewise
_LINE_CELLS, _FEW_CELLS, _MANY_CELLS = (
    128,
    256,
    768,
)  # with more, β's spread within a cell would not fall enough to show
_THIRD_CUMULANT = math.sqrt(2 / math.pi) * (4 / math.pi - 1)  # of |z|
_LONGEST_SKEW = math.sqrt(0.98 / (1 - 2 / math.pi))  # a longer δ would leave no variance for the normal part


@dataclass(frozen=True)
class Interpolator:
    """How anything known at K points of θ varies over the posterior.

    The sample is divided into J cells, with `support` points and `shares` (J,), and `cell` (N,) gives each draw's. A
    quantity in cell j is matrix[j] @ its values at the points, with `matrix` (J, K) None when the points are the
    support. Its mean is `weights` @ values, and its regression on θ is `slope` (d, K) @ values.
    """

    theta: Floats
    sample_weights: Floats
    points: SupportPoints
    support: SupportPoints
    cell: Integers
    shares: Floats
    matrix: Floats | None
    weights: Floats
    slope: Floats

    def variance(self, values: Floats) -> Floats:
        """The posterior variance of each column of (K, n)."""
        deviation = values - self.weights @ values
        if self.matrix is None:
            return np.asarray(self.weights @ deviation**2)
        return np.asarray(np.einsum("kn,kn->n", (self.matrix.T * self.shares) @ self.matrix @ deviation, deviation))


def make_interpolator(
    theta: Floats, weights: Floats, points: Floats, fixed: int, chart: Chart | None = None
) -> Interpolator:
    """For a sample theta (N, d) with its weights, points (K, d), and a β of length `fixed`.

    Values are interpolated in the coordinates of `chart`. With none, the points are the sample. A single point stands
    for every θ.
    """
    size = theta.shape[1]
    deviation = theta - weights @ theta
    whitening = _whitening(deviation, weights)
    known = SupportPoints(points, whitening)
    if len(points) == 1:
        return Interpolator(
            theta, weights, known, known, np.zeros(len(theta), int), np.ones(1), None, np.ones(1), np.zeros((size, 1))
        )
    support, cell = known, np.arange(len(theta))
    if chart is not None:
        support, count = SupportPoints(theta, whitening), _count_cells(size, len(points), fixed)
        if len(theta) > count:
            support, cell = _cells(support, weights, count)
    shares = totals_by(cell, weights)
    centred = support.theta - shares @ support.theta
    slope = np.asarray(np.linalg.lstsq((centred.T * shares) @ centred, centred.T * shares, rcond=1e-12)[0], float)
    if chart is None:
        return Interpolator(theta, weights, known, support, cell, shares, None, shares, slope)
    matrix = _interpolation_weights(chart.places(points), chart.places(support.theta), shares / shares.sum())
    return Interpolator(theta, weights, known, support, cell, shares, matrix, shares @ matrix, slope @ matrix)


def _count_cells(size: int, points: int, fixed: int) -> int:
    """The most support points for a θ and a β of these lengths, when so many points were evaluated."""
    if size == 1:
        wanted = _LINE_CELLS
    elif points <= 2 * size + 1:  # so few points have little to tell
        wanted = _FEW_CELLS
    else:  # in many dimensions a cell is nearly as wide as the posterior, and its centre stands for none of it
        wanted = MOST_DRAWS if size >= MANY_DIMENSIONS else _MANY_CELLS
    return min(wanted, max(_POPULATION_BUDGET // max(fixed, 1) ** 2, 4 * points))


def _cells(sample: SupportPoints, weights: Floats, count: int) -> tuple[SupportPoints, Integers]:
    """The centres of at most `count` cells that divide a sample, which make a good quadrature rule, and each draw's."""
    theta, whitening, weights = sample.theta, sample.whitening, weights + 1e-300
    seeds = SupportPoints(theta[_representatives(np.sqrt(weights / len(weights)) + weights, count)], whitening)
    cell = np.unique(seeds.nearest(theta), return_inverse=True)[1]
    sums = np.column_stack([totals_by(cell, weights * column) for column in (theta - theta[0]).T])
    return SupportPoints(theta[0] + sums / totals_by(cell, weights)[:, None], whitening), cell


def _whitening(deviation: Floats, weights: Floats) -> Floats:
    covariance = (deviation.T * weights) @ deviation + 1e-14 * np.eye(deviation.shape[1])
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T, float)


def _representatives(weights: Floats, count: int) -> Integers:
    """At most `count` distinct indices, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))


def _interpolation_weights(known: Floats, wanted: Floats, shares: Floats) -> Floats:
    """The weights, (wanted, known), of interpolation by cubic radial basis functions and a linear trend.

    Distances are in SDs of the wanted places, which have these `shares`.
    """
    centre = shares @ wanted
    whitening = _whitening(wanted - centre, shares)
    known, wanted = (known - centre) @ whitening, (wanted - centre) @ whitening

    def features(places: Floats) -> Floats:
        squares = squared_distances(places, known)
        return np.column_stack([squares * np.sqrt(squares), np.ones(len(places)), places])

    rows = features(known)
    count, extra = len(known), rows.shape[1] - len(known)
    matrix = np.vstack([rows, np.hstack([rows[:, count:].T, np.zeros((extra, extra))])])
    matrix[np.diag_indices(count)] += 1e-3  # a little smoothing, for points that nearly coincide
    return np.asarray(np.linalg.solve(matrix, features(wanted).T)[:count].T)


def collect_population(interpolator: Interpolator, means: Floats, precision_roots: Floats) -> PopulationPosterior:
    """q(β, θ), from β's mean (K, p) and the lower triangular root of its precision (K, p, p) at each point."""
    roots = np.asarray(np.linalg.inv(precision_roots.transpose(0, 2, 1)), float)
    slope = (interpolator.slope @ means).T
    if interpolator.matrix is not None:
        # SDs are nearly linear in θ on the log scale. Correlations change little, and come from the nearest point.
        sds = np.sqrt(np.einsum("kij,kij->ki", roots, roots))
        nearest = interpolator.points.nearest(interpolator.support.theta)
        roots = roots[nearest]
        roots *= (np.exp(interpolator.matrix @ np.log(sds)) / sds[nearest])[:, :, None]
        means = means[0] + interpolator.matrix @ (means - means[0])
    no_tables = np.empty((0, len(WARP_GRID)))
    no_warps = np.empty((0, means.shape[1])), no_tables, np.empty(0, int), no_tables
    return PopulationPosterior(
        interpolator.theta,
        interpolator.sample_weights,
        interpolator.cell,
        interpolator.support,
        means,
        slope,
        roots,
        *no_warps,
    )


def floats_a_cell(pattern: Pattern) -> int:
    """The floats that `Effects` holds for each support point."""
    levels, width = pattern.lead_shape
    return pattern.entries + pattern.size + levels * width * (width + 1) + 1


def collect_effects(
    interpolator: Interpolator,
    summaries: list[ConditionalSummary],
    pattern: Pattern,
    to_user: list[Floats],
    total_floats: int | None = None,
    refactorize: Callable[[Floats], Factorization] | None = None,
) -> Effects:
    """q(b | β, θ), from the solution at each point. `to_user` is each factor's matrix from working effects.

    Pieces of one data set give the sum of their `floats_a_cell`, so that they all keep the same support points.
    `refactorize` gives the factorization at a θ whose summary lacks it.
    """
    means = np.array([summary.mean for summary in summaries])
    nearness = interpolator.shares
    if interpolator.matrix is not None:
        nearness = totals_by(
            interpolator.points.nearest(interpolator.support.theta), interpolator.shares, len(summaries)
        )
    levels, width = pattern.lead_shape
    room = max(_EFFECTS_BUDGET // (total_floats or floats_a_cell(pattern)), 1)
    kept = np.flatnonzero(nearness)
    if len(kept) > room:
        kept = _representatives(nearness, room) if room > 1 else np.array([np.argmax(nearness)])
    support = SupportPoints(interpolator.points.theta[kept], interpolator.points.whitening)
    weights = totals_by(support.nearest(interpolator.support.theta), interpolator.shares, len(kept))

    def factorization(k: int) -> Factorization:
        if (own := summaries[k].factorization) is not None:
            return own
        assert refactorize is not None
        return refactorize(interpolator.points.theta[k])

    factorizations = tuple(map(factorization, kept.tolist()))
    if summaries[0].lead_third is None:
        covariances, skews = lead_covariances(factorizations), np.zeros((len(summaries), levels, width))
    else:
        covariances = np.array([summary.lead_covariance for summary in summaries])
        skews = _skew_direction(np.array([summary.lead_third for summary in summaries]), covariances)
        covariances = covariances[kept]
    moments = []
    for number, (span, shape, matrix) in enumerate(zip(pattern.spans, pattern.shapes, to_user, strict=True)):
        marginals = np.array([summary.marginals[number] for summary in summaries]).reshape(-1, shape[1] ** 2)
        variances = np.dot(marginals, np.einsum("ai,aj->ija", matrix, matrix).reshape(-1, shape[1]))
        user = np.dot(means[:, span].reshape(-1, shape[1]), matrix.T)
        skew = np.dot(skews.reshape(-1, shape[1]), matrix.T) if number == pattern.order[0] else np.zeros(user.shape)
        parts = (part.reshape(len(summaries), -1) for part in (user, variances, _THIRD_CUMULANT * skew * skew * skew))
        moments.append(EffectMoments(*(part.reshape(shape) for part in _mix(interpolator, nearness, *parts))))
    slope = np.ascontiguousarray((interpolator.slope @ means).T)
    return Effects(
        pattern, support, weights, means[kept], slope, factorizations, covariances, skews[kept], tuple(moments)
    )


def _mix(
    interpolator: Interpolator, nearness: Floats, means: Floats, variances: Floats, thirds: Floats
) -> tuple[Floats, Floats, Floats]:
    """The mean, SD and skewness over θ, from the first three cumulants (K, n) at each point."""
    mean = interpolator.weights @ means
    # Interpolation weights can be negative, so the nearest points' average is a floor.
    variance = np.maximum(interpolator.weights @ variances, 0.5 * nearness @ variances) + interpolator.variance(means)
    deviation, sd = means - mean, np.sqrt(variance)
    return (
        mean,
        sd,
        interpolator.weights @ (thirds + deviation * (3.0 * variances + deviation * deviation)) / (variance * sd),
    )


def _skew_direction(third: Floats, covariance: Floats) -> Floats:
    """δ of the skew-normal with these moments, from E[r rᵀV⁻¹r] = c (δᵀV⁻¹δ) δ."""
    solved = (
        third / covariance[..., 0] if third.shape[-1] == 1 else np.linalg.solve(covariance, third[..., None])[..., 0]
    )
    length = np.sqrt(np.abs(np.einsum("...i,...i->...", third, solved))) + 1e-300
    return np.asarray(third * (np.minimum(np.cbrt(length / _THIRD_CUMULANT), _LONGEST_SKEW) / length)[..., None])
