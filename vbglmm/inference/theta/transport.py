"""A triangular transport map from a mixture of normals to θ.

With ε from that mixture, the k-th normal score is zₖ = mₖ + exp(sₖ) εₖ. Both mₖ and sₖ are linear in the *features*: 1,
and z and √(1 + z²) of each earlier score. Then θₖ = gₖ(zₖ), for a rising gₖ with exponential tails. So the map can
follow what a posterior of variances does: bend, where two terms explain the same variation, and fan out, as an SD nears
zero.
"""

import functools
import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import map_rows
from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import normal_points
from vbglmm.inference.theta.transport_fitting import SHAPES_AT_KNOTS, fit_transport
from vbglmm.inference.theta.transport_kernels import carry, look_up

RUNS = 8  # components take whole eighths of the points, as runs of a power of 2 are the most evenly spread

_MAX_LOG_SCALE = 1.5  # how far s may stray from its central value, since it is extrapolated
_HEAVY_TAILED = np.array([0.0, 0.9, 0.15, 0.15]) @ SHAPES_AT_KNOTS  # a g that is about z in the bulk, before any fit

# These gave the steadiest intervals over seeds, on documented models with two to seven elements of θ.
_WIDE = 2.5  # over √(d + 1), what the wide normal's SD has beyond the standard one's
_TAIL_SCALE = 1.1  # the SD of a normal that sits in a tail
_TAIL_STRETCH = 1.1  # its distance from the origin, over that of the tail's centre


@dataclass(frozen=True)
class BaseMixture:
    """The distribution of ε: C spherical normals with `shares`, (C,), `centres`, (C, d), and `scales`, (C,).

    The first is the standard one, and the second is wider, which bounds the weights. Any others sit in tails.
    """

    shares: Floats
    centres: Floats
    scales: Floats

    @classmethod
    def with_tails(cls, centres: Floats, shares: Floats) -> "BaseMixture":
        """The mixture that gives these `shares`, (C - 2,), to normals at these `centres`, (C - 2, d)."""
        size = centres.shape[1]
        wide_share = 1.0 / RUNS
        wide_scale = 1.0 + _WIDE / math.sqrt(size + 1.0)
        return cls(
            shares=np.array([1.0 - wide_share - shares.sum(), wide_share, *shares]),
            centres=np.vstack([np.zeros((2, size)), centres]),
            scales=np.array([1.0, wide_scale, *np.full(len(shares), _TAIL_SCALE)]),
        )

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        """Evenly spread values of ε, (count, d). Each component takes a run of them."""
        points = normal_points(count, self.centres.shape[1], generator)
        ends = [round(count * share) for share in accumulate(self.shares.tolist())]
        for start, stop, centre, scale in zip(ends[:-1], ends[1:], self.centres[1:], self.scales[1:], strict=True):
            points[start:stop] = centre + scale * points[start:stop]
        return points

    @functools.cached_property
    def table(self) -> Floats:
        """A row for each normal, (C, 2 + d), widest first: the log of its constant, half its precision, its centre."""
        constants = np.log(self.shares) - self.centres.shape[1] * np.log(self.scales * math.sqrt(2.0 * math.pi))
        return np.column_stack([constants, 0.5 / self.scales**2, self.centres])[np.argsort(-self.scales)]


@dataclass(frozen=True)
class Transport:
    """`margins`, (d, knots), tabulates each g. `coefficients`, (d, 2, 1 + 2d), gives each m and s from the features."""

    margins: Floats
    coefficients: Floats
    base: BaseMixture

    @classmethod
    def gaussian(cls, mean: Floats, covariance: Floats) -> "Transport":
        """A map like the Gaussian with this mean, (d,), and covariance, (d, d), but with heavier tails."""
        size = len(mean)
        sds = np.sqrt(covariance.diagonal())
        root = np.linalg.cholesky(covariance / np.outer(sds, sds))
        coefficients = np.zeros((size, 2, 1 + 2 * size))
        # Each m is the regression on the earlier scores, and each s is the log of the SD that is left.
        coefficients[:, 0, 1::2] = -np.tril(root.diagonal()[:, None] * np.linalg.inv(root), -1)
        coefficients[:, 1, 0] = np.log(root.diagonal())
        return cls(mean[:, None] + np.outer(sds, _HEAVY_TAILED), coefficients, _without_tails(size))

    @classmethod
    def fitted(cls, theta: Floats, weights: Floats) -> "Transport":
        """The map that fits points, (N, d), with these weights, (N,)."""
        margins, coefficients = fit_transport(theta, weights)
        return cls(margins, coefficients, _without_tails(theta.shape[1]))

    def aimed(self, tails: Floats, shares: Floats) -> "Transport":
        """The same map, with these `shares` of its points, (C,), round some values of θ, (C, d)."""
        centres, _ = self._invert(tails)
        return replace(self, base=BaseMixture.with_tails(centres.T * _TAIL_STRETCH, shares))

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Evenly spread values of θ, (count, d), and the log density at each, (count,)."""
        drawn = map_rows(self._push, self.base.draw(count, generator))
        return drawn[:, :-1], drawn[:, -1]

    def _push(self, base_points: Floats) -> Floats:
        """The θ that each of N values of ε, (N, d), gives, with the log density there as a last column, (N, d + 1)."""
        points = _in_lanes(base_points)
        log_density_of_scores = self._carry(points, is_forward=True)
        slopes = np.ones(points.shape[1])
        look_up(self.margins, points, True, slopes)
        return np.vstack([points, log_density_of_scores - np.log(slopes)]).T[: len(base_points)]

    def log_density(self, theta: Floats) -> Floats:
        """The map's log density, (N,), at N values of θ, (N, d)."""
        return self._invert(theta)[1]

    def _invert(self, theta: Floats) -> tuple[Floats, Floats]:
        """The ε, (d, N), that gives each of N values of θ, (N, d), and the log density at each, (N,)."""
        count = len(theta)
        points = _in_lanes(theta)
        slopes = np.ones(points.shape[1])
        look_up(self.margins, points, False, slopes)
        log_density_of_scores = self._carry(points, is_forward=False)
        return points[:, :count], (log_density_of_scores - np.log(slopes))[:count]

    def _carry(self, points: Floats, is_forward: bool) -> Floats:
        """Turn points, (d, N), from ε into z or back, in place. The result is the log density of z, (N,)."""
        size, count = points.shape
        work = np.empty((1 + 3 * size, LANES))
        log_density = np.empty((1, count))
        carry(self.coefficients, self._log_scale_limits, self.base.table, points, is_forward, work, log_density)
        return np.asarray(log_density[0])

    @functools.cached_property
    def _log_scale_limits(self) -> Floats:
        """The least and the greatest of each s, (d, 2), about its value where every score is zero."""
        central = self.coefficients[:, 1, ::2].sum(axis=1, keepdims=True)
        return np.asarray(central + np.array([-_MAX_LOG_SCALE, _MAX_LOG_SCALE]))


@functools.cache
def _without_tails(size: int) -> BaseMixture:
    """The base mixture of a map that is not aimed."""
    return BaseMixture.with_tails(np.empty((0, size)), np.empty(0))


def _in_lanes(rows: Floats) -> Floats:
    """N points, (N, d), as the kernels take them: a column each, and then zeros up to a whole number of lanes."""
    count, size = rows.shape
    columns = np.zeros((size, math.ceil(count / LANES) * LANES))
    columns[:, :count] = rows.T
    return columns
