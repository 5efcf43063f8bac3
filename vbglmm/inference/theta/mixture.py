"""Adaptive importance sampling from mixtures of Student's t, for a density too bent for a Gaussian copula.

Each round draws from a mixture fitted to all the weighted draws so far. Every draw is weighed against the average of
all the rounds' mixtures, so none is wasted, and an early poor round cannot leave a huge weight behind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Point
from vbglmm.inference.theta.importance import LEAST_EFFECTIVE_SIZE, Sample, normal_points

_FREEDOM = 7.0  # a log SD has an exponential tail, which any t covers
_MOST_COMPONENTS = 10
_MOST_ROUNDS = 16
_EM_STEPS, _MOST_FITTED = 12, 3000
_HEAVIEST = 0.015  # the largest share of the weight that one draw may have


@dataclass(frozen=True)
class Mixture:
    """K components: `shares` (K,), `centres` (K, d), and the Cholesky factors `roots` (K, d, d) of their scales."""

    shares: Floats
    centres: Floats
    roots: Floats

    def log_terms(self, theta: Floats) -> Floats:
        """The log of each component's share times its density, (K, N), at (N, d) points."""
        size = theta.shape[1]
        standard = (theta - self.centres[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        constant = (
            math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM * math.pi)
        )
        constants = constant + np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        squares = np.einsum("kni,kni->kn", standard, standard)
        return np.asarray(constants[:, None] - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM))

    def log_density(self, theta: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(self.log_terms(theta), axis=0))

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        """Evenly spread draws, (count, d), listed by component so that each is near the one before."""
        normal = normal_points(count, self.centres.shape[1] + 2, generator)
        component = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(normal[:, 0]))
        stretch = np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, special.ndtr(normal[:, -1])))
        deviation = np.einsum("nij,nj->ni", self.roots[component], normal[:, 1:-1] * stretch[:, None])
        return np.asarray(self.centres[component] + deviation)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `share` of its mass given to another."""
        shares = np.concatenate([(1.0 - share) * self.shares, share * other.shares])
        return Mixture(shares, np.vstack([self.centres, other.centres]), np.vstack([self.roots, other.roots]))

    @classmethod
    def around(cls, points: list[Point], covariance: Floats) -> "Mixture":
        """A component of the same shape at each point, with more weight on the higher ones."""
        shares = special.softmax([0.5 * point.value for point in points]) + 1e-300
        roots = np.tile(np.linalg.cholesky(covariance), (len(points), 1, 1))
        return cls(shares, np.array([point.theta for point in points]), roots)

    @classmethod
    def fitted(cls, sample: Sample, generator: np.random.Generator) -> "Mixture":
        """By weighted EM, from centres that are drawn far apart. It has as many components as the sample supports."""
        sample = sample.thinned(_MOST_FITTED, generator) if len(sample.theta) > _MOST_FITTED else sample
        theta, weights, size = sample.theta, sample.flattened(), sample.theta.shape[1]
        while 1.0 / (weights @ weights) < min(15.0 * size, 0.3 * np.count_nonzero(weights)):
            weights = weights**0.8 / np.sum(weights**0.8)
        effective = 1.0 / float(weights @ weights)
        count = int(np.clip(effective / (size + 1) ** 2, 2, _MOST_COMPONENTS))
        deviation = theta - weights @ theta
        overall = (deviation.T * weights) @ deviation + 1e-12 * np.eye(size)
        whitened = np.linalg.solve(np.linalg.cholesky(overall), deviation.T).T
        distances, chances = np.empty((count, len(theta))), weights
        for component in range(count):
            seed = whitened[generator.choice(len(theta), p=chances / chances.sum())]
            distances[component] = np.square(whitened - seed).sum(axis=1)
            chances = weights * distances[: component + 1].min(axis=0) + 1e-300
        belonging = special.softmax(-2.0 * distances, axis=0)
        for _ in range(_EM_STEPS):
            masses = belonging * weights + 1e-300
            shares = masses.sum(axis=1)
            centres = masses @ theta / shares[:, None]
            gaps = theta - centres[:, None]
            scatter = (gaps.transpose(0, 2, 1) * masses[:, None]) @ gaps
            # A few draws' worth of the average scatter keeps a small component from collapsing.
            prior = size / effective
            scales = (scatter + prior * scatter.sum(axis=0) + 1e-8 * overall) / (shares + prior)[:, None, None]
            mixture = cls(shares / shares.sum(), centres, np.linalg.cholesky(scales))
            belonging = special.softmax(mixture.log_terms(theta), axis=0)
        return mixture


def sample_adaptively(
    log_density: Callable[[Floats], Floats], first: Mixture, wanted: float, generator: np.random.Generator
) -> Sample | None:
    """Every draw, once their effective number is `wanted`. None if the weights stay too uneven to be believed."""
    count, mixtures = int(wanted / 2), [first]
    theta, values = np.empty((0, first.centres.shape[1])), np.empty(0)
    for number in range(1, _MOST_ROUNDS + 1):
        fresh = mixtures[-1].draw(count, generator)
        theta, values = np.vstack([theta, fresh]), np.append(values, log_density(fresh))
        if not np.isfinite(values).any():
            return None
        ratios = values - np.logaddexp.reduce([one.log_density(theta) for one in mixtures], axis=0) - math.log(count)
        sample = Sample(theta, values, special.softmax(ratios), float(special.logsumexp(ratios)))
        effective = sample.effective_size
        # A first mixture has never seen the target, so it is not trusted to have covered it.
        if number > 1 and effective >= wanted and sample.weights.max() < _HEAVIEST / 2:
            break
        if number > 4 and effective * (_MOST_ROUNDS / number) ** 2 < LEAST_EFFECTIVE_SIZE:
            break
        mixtures.append(Mixture.fitted(sample, generator))
    return sample if effective >= LEAST_EFFECTIVE_SIZE and sample.weights.max() < _HEAVIEST else None
