"""The proposal for importance sampling: a triangular transport map from a mixture of normals to θ.

With ε from that mixture, the k-th normal score is zₖ = mₖ + exp(sₖ) εₖ, where mₖ and sₖ are linear in 1 and in z and
√(1 + z²) of each earlier score. Then θₖ = gₖ(zₖ), for a monotone gₖ with exponential tails. So it can follow what a
posterior of variances does: bend, where two terms explain the same variation, and fan out, as an SD nears zero.
"""

import functools
import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from scipy import linalg, special

from vbglmm._jit.lanes import LANES
from vbglmm._util.arrays import Floats, ordering
from vbglmm._util.quasi_random import normal_points
from vbglmm.inference.theta.transport_kernels import FIRST_SCORE, STEP, carry, look_up

_GRID = np.arange(FIRST_SCORE, STEP - FIRST_SCORE, STEP)  # of z, on which g is tabulated
_SCORES = np.array([-2.4, -1.8, -1.0, 0.0, 1.0, 1.8, 2.4])  # at which it is fitted
_LEVELS = special.ndtr(_SCORES)
_MAX_LOG_SCALE = 1.5  # how far s may stray from its central value, since it is extrapolated
# These gave the steadiest intervals over seeds, on documented models with two to seven variance parameters.
_WIDENING, _WIDE, _TAIL_SCALE, _TAIL_REACH = 0.1, 2.5, 1.1, 1.1
RUNS = 8  # components take whole eighths of the points, as runs of a power of 2 are the most evenly spread
_EFFECTIVE_POINTS = 12  # for each element of θ, that a fit needs


def _shapes(scores: Floats) -> Floats:
    """1, a normal score, and smooth terms that stretch its upper and its lower tail into exponential ones."""
    radius = np.sqrt(scores**2 + 1.0)
    return np.array([np.ones(len(scores)), scores, (radius + scores) ** 2 / 4, -((radius - scores) ** 2) / 4])


_ON_GRID, _FROM_QUANTILES = _shapes(_GRID), np.linalg.pinv(_shapes(_SCORES))


@dataclass(frozen=True)
class BaseMixture:
    """The distribution of ε: C spherical normals with `shares` (C,), `centres` (C, d) and `scales` (C,).

    The first is the standard one, and the second is wider, which bounds the weights. Any others sit in tails.
    """

    shares: Floats
    centres: Floats
    scales: Floats

    @classmethod
    def with_tails(cls, centres: Floats, shares: Floats) -> "BaseMixture":
        size = centres.shape[1]
        scales = np.array([1.0, 1.0 + _WIDE / math.sqrt(size + 1.0), *np.full(len(shares), _TAIL_SCALE)])
        shares = np.array([1.0 - 1.0 / RUNS - shares.sum(), 1.0 / RUNS, *shares])
        return cls(shares, np.vstack([np.zeros((2, size)), centres]), scales)

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        """Evenly spread points, (d, count), padded. Each component takes a run of them."""
        points = normal_points(-(-count // LANES) * LANES, self.centres.shape[1], generator).T
        ends = [round(count * share) for share in accumulate(self.shares.tolist())]
        for start, stop, centre, scale in zip(ends, ends[1:], self.centres[1:], self.scales[1:], strict=False):
            points[:, start:stop] = centre[:, None] + scale * points[:, start:stop]
        return points

    @functools.cached_property
    def table(self) -> Floats:
        """As `carry` takes it."""
        constants = np.log(self.shares) - self.centres.shape[1] * np.log(self.scales * math.sqrt(2.0 * math.pi))
        return np.column_stack([constants, 0.5 / self.scales**2, self.centres])[np.argsort(-self.scales)]


@dataclass(frozen=True)
class Transport:
    """`margins` (d, grid) tabulates each g. `coefficients` (d, 2, 1 + 2d) gives each m and s from the features."""

    margins: Floats
    coefficients: Floats
    base: BaseMixture

    @classmethod
    def gaussian(cls, mean: Floats, covariance: Floats) -> "Transport":
        """Like a Gaussian, with heavier tails."""
        sd = np.sqrt(covariance.diagonal())
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        coefficients = np.zeros((len(sd), 2, 1 + 2 * len(sd)))
        coefficients[:, 0, 1::2] = -np.tril(root.diagonal()[:, None] * np.linalg.inv(root), -1)
        coefficients[:, 1, 0] = np.log(root.diagonal())
        scores = np.array([0.0, 0.9, 0.15, 0.15]) @ _ON_GRID
        return cls(mean[:, None] + np.outer(sd, scores), coefficients, _plain(len(sd)))

    @classmethod
    def fitted(cls, theta: Floats, weights: Floats) -> "Transport":
        """To a weighted sample, (N, d): each margin by its quantiles, and then the scores by weighted regressions."""
        size, weights = theta.shape[1], _evened(weights, _EFFECTIVE_POINTS * (theta.shape[1] + 1))
        theta, effective = np.ascontiguousarray(theta.T), 1.0 / float(weights @ weights)
        order = ordering(theta)
        below = (ordered := weights.take(order)).cumsum(axis=1) - ordered / 2
        quantiles = np.array([np.interp(_LEVELS, below[k], theta[k].take(order[k])) for k in range(size)])
        shapes, width = quantiles @ _FROM_QUANTILES, np.maximum(quantiles[:, 4] - quantiles[:, 2], 1e-9)[:, None] / 2
        shapes[:, 1:] = np.maximum(shapes[:, 1:], width * [0.3, 0.0, 0.0])
        look_up(shapes @ _ON_GRID, scores := theta.copy(), False, np.ones(len(weights)))
        features = _features(scores.clip(-4.0, 4.0))
        # Widening each margin after the fit leaves the dependence as it is, and puts more points where intervals end.
        shapes[:, 1:] += _WIDENING * width / math.sqrt(size + 4.0)

        # On features made orthonormal in order, every regression is a row of one Cholesky factor.
        root = np.linalg.cholesky(features * weights @ features.T + 1e-6 * np.eye(len(features)))
        whitening = linalg.lapack.dtrtri(root, lower=1)[0]
        orthonormal, earlier = whitening @ features, np.arange(len(root)) < 1 + 2 * np.arange(size)[:, None]
        unexplained = root.diagonal()[1::2, None] ** 2
        means = _shrunk(root[1::2] * earlier, unexplained / effective)
        squares = np.square(features[1::2] - means @ orthonormal)
        log_scales = 0.5 * np.log(squares @ weights)[:, None] * np.eye(1, len(root))
        for _ in range(2):  # Fisher scoring
            excess = np.minimum(squares * np.exp(-2.0 * (log_scales @ orthonormal)), 16.0) - 1.0
            log_scales += 0.5 * earlier * (excess * weights @ orthonormal.T)
        coefficients = np.stack([means, _shrunk(log_scales, 0.5 / effective)], axis=1) @ whitening
        return cls(shapes @ _ON_GRID, coefficients, _plain(size))

    def aimed(self, tails: Floats, shares: Floats) -> "Transport":
        """The same map, with these `shares` of its points round some values of θ, (C, d)."""
        return replace(self, base=BaseMixture.with_tails(self._inverse(tails)[0].T * _TAIL_REACH, shares))

    @functools.cached_property
    def _limits(self) -> Floats:
        """The least and the greatest of each s, (d, 2)."""
        typical = self.coefficients[:, 1, ::2].sum(axis=1, keepdims=True)
        return np.asarray(typical + np.array([-_MAX_LOG_SCALE, _MAX_LOG_SCALE]))

    def _carry(self, points: Floats, is_forward: bool) -> Floats:
        work, out = np.empty((1 + 3 * len(points), LANES)), np.empty((1, points.shape[1]))
        carry(self.coefficients, self._limits, self.base.table, points, is_forward, work, out)
        return np.asarray(out[0])

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Evenly spread points, (count, d), and the log density at each."""
        points = self.base.draw(count, generator)
        log_density, slopes = self._carry(points, True), np.ones(points.shape[1])
        look_up(self.margins, points, True, slopes)
        return points.T[:count], (log_density - np.log(slopes))[:count]

    def log_density(self, theta: Floats) -> Floats:
        """At (N, d) points."""
        return self._inverse(theta)[1]

    def _inverse(self, theta: Floats) -> tuple[Floats, Floats]:
        """ε, (d, N), and the log density of θ."""
        count, points = len(theta), np.zeros((theta.shape[1], -(-len(theta) // LANES) * LANES))
        points[:, :count], slopes = theta.T, np.ones(points.shape[1])
        look_up(self.margins, points, False, slopes)
        return points[:, :count], (self._carry(points, False) - np.log(slopes))[:count]


@functools.cache
def _plain(size: int) -> BaseMixture:
    return BaseMixture.with_tails(np.empty((0, size)), np.empty(0))


def _features(scores: Floats) -> Floats:
    features = np.ones((1 + 2 * len(scores), scores.shape[1]))
    features[1::2], features[2::2] = scores, np.sqrt(1.0 + scores * scores)
    return features


def _shrunk(coefficients: Floats, variance: Floats | float) -> Floats:
    """Estimates that are within 1.4 standard errors of zero are noise, and become zero. The constants stay."""
    shrunk = coefficients * np.maximum(1.0 - 2.0 * variance / (coefficients**2 + 1e-300), 0.0)
    shrunk[:, 0] = coefficients[:, 0]
    return np.asarray(shrunk)


def _evened(weights: Floats, effective: float) -> Floats:
    """A power of the weights that has this effective size. It stands for a density part way from the proposal."""
    least = min(effective, 0.25 * np.count_nonzero(weights))
    while 1.0 / (weights @ weights) < least:
        weights = weights**0.8
        weights /= weights.sum()
    return weights
