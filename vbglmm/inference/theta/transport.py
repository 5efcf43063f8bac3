"""The proposal for importance sampling: a triangular transport map from a mixture of normals to θ.

With ε from that mixture, the k-th normal score is zₖ = mₖ + exp(sₖ) εₖ, where mₖ and sₖ are linear in 1 and in z and
√(1 + z²) of each earlier score. Then θₖ = gₖ(zₖ), for a monotone gₖ with exponential tails. So it can follow what a
posterior of variances does: bend, where two terms explain the same variation, and fan out, as an SD nears zero.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import normal_points

_STEP = 0.25
_GRID = np.arange(-12.0, 12.1, _STEP)  # of z, on which g is tabulated
_SCORES = np.array([-2.4, -1.8, -1.0, 0.0, 1.0, 1.8, 2.4])  # at which it is fitted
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
        """Evenly spread points, (d, count). Each component takes a run of them."""
        counts = np.diff(np.round(count * np.cumsum(self.shares)), prepend=0.0).astype(int)
        normal = normal_points(count, self.centres.shape[1], generator).T
        return np.asarray(np.repeat(self.centres.T, counts, axis=1) + np.repeat(self.scales, counts) * normal)

    def log_density(self, points: Floats) -> Floats:
        """At (d, N) points."""
        size, precisions, squares = len(points), self.scales**-2.0, np.einsum("kn,kn->n", points, points)
        constants = np.log(self.shares * self.scales**-size) - 0.5 * precisions * np.square(self.centres).sum(axis=1)
        # Relative to the widest component, no term overflows.
        slopes = np.column_stack([self.centres * precisions[:, None], 0.5 * (precisions[1] - precisions), constants])
        terms = np.exp(slopes @ np.vstack([points, squares, np.ones(len(squares))]))
        return np.asarray(np.log(terms.sum(axis=0)) - 0.5 * (precisions[1] * squares + size * math.log(2.0 * math.pi)))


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
        return cls(
            mean[:, None] + np.outer(sd, np.array([0.0, 0.9, 0.15, 0.15]) @ _ON_GRID), coefficients, _plain(len(sd))
        )

    @classmethod
    def fitted(cls, theta: Floats, weights: Floats) -> "Transport":
        """To a weighted sample, (N, d): each margin by its quantiles, and then the scores by weighted regressions."""
        size, weights = theta.shape[1], _evened(weights, _EFFECTIVE_POINTS * (theta.shape[1] + 1))
        theta, effective = np.ascontiguousarray(theta.T), 1.0 / float(weights @ weights)
        order = np.argsort(theta, axis=1)
        below, levels = np.cumsum(weights[order], axis=1) - weights[order] / 2, special.ndtr(_SCORES)
        quantiles = np.array([np.interp(levels, below[k], theta[k, order[k]]) for k in range(size)])
        shapes, width = quantiles @ _FROM_QUANTILES, np.maximum(quantiles[:, 4] - quantiles[:, 2], 1e-9)[:, None] / 2
        shapes[:, 1:] = np.maximum(shapes[:, 1:], width * [0.3, 0.0, 0.0])
        features = _features(_scores(shapes @ _ON_GRID, theta)[0].clip(-4.0, 4.0))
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
        return cls(
            shapes @ _ON_GRID, np.stack([means, _shrunk(log_scales, 0.5 / effective)], axis=1) @ whitening, _plain(size)
        )

    def aimed(self, tails: Floats, shares: Floats) -> "Transport":
        """The same map, with these `shares` of its points round some values of θ, (C, d)."""
        return replace(self, base=BaseMixture.with_tails(self._inverse(tails)[0].T * _TAIL_REACH, shares))

    def _limited(self, log_scales: Floats, typical: Floats) -> Floats:
        return np.minimum(np.maximum(log_scales, typical - _MAX_LOG_SCALE), typical + _MAX_LOG_SCALE)

    @functools.cached_property
    def _typical_log_scales(self) -> Floats:
        return np.asarray(self.coefficients[:, 1] @ _features(np.zeros((len(self.margins), 1))))

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Evenly spread points, (count, d), and the log density at each."""
        size = len(self.margins)
        base = self.base.draw(count, generator)
        features, log_jacobian = np.ones((1 + 2 * size, count)), np.zeros(count)
        for k in range(size):
            mean, log_scale = self.coefficients[k, :, : 1 + 2 * k] @ features[: 1 + 2 * k]
            log_jacobian += (log_scale := self._limited(log_scale, self._typical_log_scales[k]))
            features[1 + 2 * k] = score = mean + np.exp(log_scale) * base[k]
            features[2 + 2 * k] = np.sqrt(1.0 + score * score)
        theta, slopes = _look_up(self.margins, features[1::2])
        return theta.T, self.base.log_density(base) - log_jacobian - np.log(slopes.prod(axis=0))

    def log_density(self, theta: Floats) -> Floats:
        """At (N, d) points."""
        base, log_jacobian = self._inverse(theta)
        return self.base.log_density(base) - log_jacobian

    def _inverse(self, theta: Floats) -> tuple[Floats, Floats]:
        """ε, (d, N), and log |∂θ/∂ε|."""
        scores, slopes = _scores(self.margins, np.ascontiguousarray(theta.T))
        means, log_scales = self.coefficients.transpose(1, 0, 2) @ _features(scores)
        log_scales = self._limited(log_scales, self._typical_log_scales)
        return (scores - means) * np.exp(-log_scales), log_scales.sum(axis=0) + np.log(slopes.prod(axis=0))


def _plain(size: int) -> BaseMixture:
    return BaseMixture.with_tails(np.empty((0, size)), np.empty(0))


def _features(scores: Floats) -> Floats:
    features = np.ones((1 + 2 * len(scores), scores.shape[1]))
    features[1::2], features[2::2] = scores, np.sqrt(1.0 + scores * scores)
    return features


def _look_up(tables: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Each row of `tables` at that row of `scores`, and its slope there. It runs straight on beyond the grid."""
    places = (scores - _GRID[0]) / _STEP
    cells = np.fmin(np.fmax(places, 0.0), len(_GRID) - 2).astype(np.intp)
    places -= cells
    cells += len(_GRID) * np.arange(len(tables))[:, None]
    rises = np.diff(tables.ravel()).take(cells)
    return tables.take(cells) + places * rises, rises / _STEP


def _scores(margins: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """The inverse of `_look_up`, for θ of shape (d, N)."""
    cells = np.array([np.searchsorted(table[1:-1], own) for table, own in zip(margins, theta, strict=True)])
    entries = cells + len(_GRID) * np.arange(len(margins))[:, None]
    rises = np.diff(margins.ravel()).take(entries)
    return _GRID[0] + _STEP * (cells + (theta - margins.take(entries)) / rises), rises / _STEP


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
