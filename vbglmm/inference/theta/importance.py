"""Quasi-Monte Carlo importance sampling of a density that is cheap to evaluate."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, Integers

LEAST_EFFECTIVE_SIZE = 200
_SCORES = np.array([-2.5, -1.8, -1.0, 0.0, 1.0, 1.8, 2.5])
_GRID = np.linspace(-7.0, 7.0, 57)


@functools.cache
def _midpoints(count: int) -> Floats:
    points = np.asarray(special.ndtri((np.arange(count)[:, None] + 0.5) / count))
    points.flags.writeable = False
    return points


def normal_points(count: int, size: int, generator: np.random.Generator) -> Floats:
    """(count, size) evenly spread standard normal points: midpoints in one coordinate, a lattice in the rest."""
    if size == 1:
        return _midpoints(count)
    candidates = np.arange(2, 12 * size + 20)
    primes = [
        number for number in candidates.tolist() if all(number % other for other in range(2, math.isqrt(number) + 1))
    ]
    strides = np.array([(1 + math.sqrt(5)) / 2, *(math.sqrt(prime) for prime in primes if prime != 5)])[
        : max(size - 1, 0)
    ]
    index = np.arange(count)[:, None]
    uniform = np.column_stack([(index + 0.5) / count, (index * strides + generator.random(len(strides))) % 1.0])
    return np.asarray(special.ndtri(np.clip(uniform[:, :size], 0.1 / count, 1.0 - 0.1 / count)))


@dataclass(frozen=True)
class Sample:
    """Points (N, d), the target's log density at each, weights that sum to 1, and the log of the target's integral."""

    theta: Floats
    log_density: Floats
    weights: Floats
    log_integral: float

    @property
    def effective_size(self) -> float:
        return 1.0 / float(self.weights @ self.weights)

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.weights @ self.theta
        deviation = self.theta - mean
        return mean, (deviation.T * self.weights) @ deviation

    def flattened(self) -> Floats:
        """Weights for a flatter density, which reaches further into tails that may have been made too light."""
        weights = self.weights * np.exp(0.15 * np.minimum(self.log_density.max() - self.log_density, 30.0))
        return np.asarray(weights / weights.sum())

    def choose(self, count: int, generator: np.random.Generator) -> tuple[Integers, Floats]:
        """At most `count` distinct points in random order, by their flattened weights, and every point's chance."""
        chances = np.minimum(count * self.flattened(), 1.0)
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(generator.random(), chances)))))
        return generator.permutation(chosen), chances

    def thinned(self, count: int, generator: np.random.Generator) -> "Sample":
        """At most `count` of the points, reweighted to stand for them all."""
        chosen, chances = self.choose(count, generator)
        weights = self.weights[chosen] / chances[chosen]
        return Sample(self.theta[chosen], self.log_density[chosen], weights / weights.sum(), self.log_integral)


def _basis(scores: Floats) -> tuple[Floats, Floats, Floats]:
    """A normal score, and smooth terms that stretch its upper and its lower tail into exponential ones."""
    radius = np.sqrt(scores**2 + 1.0)
    return scores, (radius + scores) ** 2 / 4, -((radius - scores) ** 2) / 4


@dataclass(frozen=True)
class Proposal:
    """A Gaussian copula with skewed margins: θₖ = centre[k] + Σᵢ shape[i, k] basisᵢ(yₖ), and y = root ξ."""

    centre: Floats
    shape: Floats
    root: Floats

    @classmethod
    def gaussian(cls, mean: Floats, covariance: Floats) -> "Proposal":
        """A little wider than a Gaussian, with heavier tails."""
        sd = np.sqrt(np.diag(covariance))
        return cls(mean, np.outer([1.0, 0.12, 0.12], sd), np.linalg.cholesky(covariance / np.outer(sd, sd)))

    @classmethod
    def fitted(cls, sample: Sample) -> "Proposal":
        """Margins that match a sample's quantiles, a little widened, and the correlation of its normal scores."""
        # Too few effective points would collapse the proposal, so very uneven weights are flattened first.
        weights = sample.weights
        while 1.0 / (weights @ weights) < min(0.05 * len(weights), 0.5 * np.count_nonzero(weights)):
            weights = weights**0.7 / np.sum(weights**0.7)
        design, grid = np.column_stack([np.ones(len(_SCORES)), *_basis(_SCORES)]), np.array(_basis(_GRID))
        centre, shape, scores = np.empty(sample.theta.shape[1]), np.empty((3, sample.theta.shape[1])), []
        for k, values in enumerate(sample.theta.T):
            order = np.argsort(values)
            quantiles = np.interp(special.ndtr(_SCORES), np.cumsum(weights[order]) - weights[order] / 2, values[order])
            centre[k], *fitted = np.linalg.solve(design.T @ design, design.T @ quantiles)
            width = max((quantiles[4] - quantiles[2]) / 2, 1e-3 * float(np.ptp(values)))
            shape[:, k] = np.maximum(fitted, [0.5 * width, 0.0, 0.0]) + width * 0.04
            scores.append(np.interp(values, centre[k] + shape[:, k] @ grid, _GRID))
        deviation = np.array(scores) - (np.array(scores) @ weights)[:, None]
        covariance = (deviation * weights) @ deviation.T + 1e-6 * np.eye(len(scores))
        sd = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(sd, sd)
        return cls(centre, shape, np.linalg.cholesky(correlation))

    def sample(self, log_density: Callable[[Floats], Floats], normal: Floats) -> Sample:
        """Move standard normal points (N, d) to the proposal, and weigh them."""
        scores = normal @ self.root.T
        linear, upper, lower = _basis(scores)
        theta = self.centre + self.shape[0] * linear + self.shape[1] * upper + self.shape[2] * lower
        stretch = self.shape[0] + 2.0 * (self.shape[1] * upper - self.shape[2] * lower) / np.sqrt(scores**2 + 1.0)
        log_proposal = -(0.5 * normal**2 + np.log(stretch)) @ np.ones(len(self.centre))
        log_proposal -= np.log(np.diag(self.root) * math.sqrt(2.0 * math.pi)).sum()
        values = log_density(theta)
        top = float((values - log_proposal).max())
        weights = np.exp(values - log_proposal - top)
        return Sample(theta, values, weights / weights.sum(), top + math.log(weights.mean()))
