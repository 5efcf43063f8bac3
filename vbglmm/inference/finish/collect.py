"""Turns a sample of θ and the solutions at a few points into the arrays of a `MixturePosterior`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, totals_by
from vbglmm._util.matrices import invert_upper
from vbglmm.inference.finish.cells import Cells, representatives, whitening_of
from vbglmm.inference.objective import ConditionalSummary
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.stand_in.interpolant import squared_distances
from vbglmm.linalg.base import Factorization, lead_covariances
from vbglmm.linalg.pattern import Pattern
from vbglmm.posterior import EffectMoments
from vbglmm.posterior.effects import Effects
from vbglmm.posterior.marginals import WARP_GRID
from vbglmm.posterior.population import PopulationPosterior
from vbglmm.posterior.support import SupportPoints

_EFFECTS_BUDGET = 3_000_000  # floats, so that a fit stays small to hold and to save
_THIRD_CUMULANT = math.sqrt(2 / math.pi) * (4 / math.pi - 1)  # of |z|
_LONGEST_SKEW = math.sqrt(0.98 / (1 - 2 / math.pi))  # a longer δ would leave no variance for the normal part


@dataclass(frozen=True)
class Interpolator:
    """How anything known at K points of θ varies over the posterior.

    The J `cells` have `shares` (J,). A quantity in cell j is matrix[j] @ its values at the points, with `matrix` (J, K)
    None when the points are the cells' centres. Its mean is `weights` @ values, and its regression on θ is `slope`
    (d, K) @ values.
    """

    cells: Cells
    points: SupportPoints
    shares: Floats
    matrix: Floats | None
    weights: Floats
    slope: Floats

    @classmethod
    def of(cls, cells: Cells, points: Floats | None = None, space: Reparameterisation | None = None) -> "Interpolator":
        """Between `points` (K, d), in the coordinates of `space`. With none, values are known at the cells' centres."""
        centres, shares = cells.centres, totals_by(cells.cell, cells.weights, len(cells.centres.theta))
        centred = centres.theta - shares @ centres.theta
        slope = np.asarray(np.linalg.lstsq((centred.T * shares) @ centred, centred.T * shares, rcond=1e-12)[0], float)
        if len(shares) == 1:
            return cls(cells, centres, np.ones(1), None, np.ones(1), np.zeros_like(slope))
        if points is None or space is None:
            return cls(cells, centres, shares, None, shares, slope)
        matrix = interpolate(
            space.coordinates(points), np.eye(len(points)), space.coordinates(centres.theta), shares / shares.sum()
        )
        return cls(cells, SupportPoints(points, centres.whitening), shares, matrix, shares @ matrix, slope @ matrix)

    def variance(self, values: Floats) -> Floats:
        """The posterior variance of each column of (K, n)."""
        deviation = values - self.weights @ values
        if self.matrix is None:
            return np.asarray(self.weights @ deviation**2)
        return np.asarray(np.einsum("kn,kn->n", (self.matrix.T * self.shares) @ self.matrix @ deviation, deviation))


def interpolate(known: Floats, values: Floats, wanted: Floats, shares: Floats) -> Floats:
    """`values`, (K, ...), carried from `known` places to `wanted` ones by cubic radial functions and a linear trend.

    Distances are in SDs of the wanted places, which have these `shares`.
    """
    centre = shares @ wanted
    whitening = whitening_of(wanted, shares)
    known, wanted = (known - centre) @ whitening, (wanted - centre) @ whitening

    def features(places: Floats) -> Floats:
        squares = squared_distances(places, known)
        return np.column_stack([squares * np.sqrt(squares), np.ones(len(places)), places])

    rows = features(known)
    count, extra = len(known), rows.shape[1] - len(known)
    matrix = np.vstack([rows, np.hstack([rows[:, count:].T, np.zeros((extra, extra))])])
    matrix[np.diag_indices(count)] += 1e-3  # a little smoothing, for points that nearly coincide
    return np.asarray(features(wanted) @ (np.linalg.solve(matrix, np.eye(count + extra, count)) @ values))


def collect_population(interpolator: Interpolator, means: Floats, precision_roots: Floats) -> PopulationPosterior:
    """q(β, θ), from β's mean (K, p) and the lower triangular root of its precision (K, p, p) at each point."""
    roots = np.array([invert_upper(root.T) for root in precision_roots])
    slope = (interpolator.slope @ means).T
    if interpolator.matrix is not None:
        # SDs are nearly linear in θ on the log scale. Correlations change little, and come from the nearest point.
        sds = np.sqrt(np.einsum("kij,kij->ki", roots, roots))
        nearest = interpolator.points.nearest(interpolator.cells.centres.theta)
        roots = roots[nearest]
        roots *= (np.exp(interpolator.matrix @ np.log(sds)) / sds[nearest])[:, :, None]
        means = means[0] + interpolator.matrix @ (means - means[0])
    no_tables = np.empty((0, len(WARP_GRID)))
    no_warps = np.empty((0, means.shape[1])), no_tables, np.empty(0, int), no_tables
    cells = interpolator.cells
    return PopulationPosterior(cells.theta, cells.weights, cells.cell, cells.centres, means, slope, roots, *no_warps)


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
            interpolator.points.nearest(interpolator.cells.centres.theta), interpolator.shares, len(summaries)
        )
    levels, width = pattern.lead_shape
    room = max(_EFFECTS_BUDGET // (total_floats or floats_a_cell(pattern)), 1)
    kept = np.flatnonzero(nearness)
    if len(kept) > room:
        kept = representatives(nearness, room) if room > 1 else np.array([np.argmax(nearness)])
    support = SupportPoints(interpolator.points.theta[kept], interpolator.points.whitening)
    weights = totals_by(support.nearest(interpolator.cells.centres.theta), interpolator.shares, len(kept))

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
        skew = np.dot(skews.reshape(-1, shape[1]), matrix.T) if number == pattern.lead else np.zeros(user.shape)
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
