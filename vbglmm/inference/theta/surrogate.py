"""An interpolant of log q(θ) from its values and gradients, refined until it predicts new points well."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from vbglmm.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.importance import Proposal, Sample, normal_points

ERROR_LIMIT = 0.1  # in log density. It moves quantiles by a few hundredths of an SD
_MOST_EQUATIONS = 1200
_LENGTHS = (1.5, 3.5)  # in posterior SDs. The likelier is used
_TRUSTED = 3.5  # how far from the nearest point the interpolant is believed, in posterior SDs


class Surrogate:
    """A Gaussian process with the Matérn 7/2 kernel, conditioned on values and gradients.

    It models log(c + drop), where drop is how far the log density is below its best value, about the same expression
    for a Gaussian. So it is exact for a Gaussian, a steep wall becomes a gentle slope, and no false peak can be very
    high.
    """

    def __init__(self, points: list[Point], covariance: Floats, length: float) -> None:
        best = max(points, key=lambda point: point.value)
        root = np.linalg.cholesky(covariance)
        self._length, self._origin, self._whitening = length, best.theta, np.linalg.inv(root).T / length
        self._cushion = 3.0 + len(root)
        self._ceiling = best.value + self._cushion
        self._centres = self.whiten(np.array([point.theta for point in points]))
        count, size = self._centres.shape

        depth = self._ceiling - np.array([point.value for point in points])
        slopes = -length * np.array([point.gradient for point in points]) @ root / depth[:, None]
        base = self._gaussian_depth(self._centres)
        slopes -= length**2 * self._centres / base[:, None]
        gaps = self._centres[:, None] - self._centres
        distance = np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps))
        value, first = self._kernel(distance)
        second = (1.0 + distance) * np.exp(-distance) / 15.0
        cross = (first[:, :, None] * gaps).reshape(count, -1)
        bend = first[:, None, :, None] * np.eye(size)[:, None, :] - np.einsum("ij,ija,ijb->iajb", second, gaps, gaps)
        matrix = np.block([[value, cross], [cross.T, bend.reshape(count * size, -1)]])
        # The bound has a little noise. Points that are deep, or on the side of a narrow ridge, are given much more, so
        # that detail which cannot be resolved does not bend the rest.
        noise = 1e-6 + 1e-2 * np.maximum(np.log(depth / (3.0 * self._cushion)), 0.0) ** 2
        steepness = np.maximum(np.linalg.norm(slopes, axis=1) - 0.4 * length, 0.0)
        slope_noise = np.repeat(10.0 * noise + steepness**2, size)
        matrix[np.diag_indices_from(matrix)] += np.concatenate([noise + 0.01 * np.minimum(steepness, 3.0), slope_noise])
        targets = np.concatenate([np.log(depth / base), slopes.ravel()])
        factor = linalg.cho_factor(matrix, check_finite=False)
        solution = linalg.cho_solve(factor, targets, check_finite=False)
        self._on_values, self._on_slopes = solution[:count], solution[count:].reshape(count, size)
        self._least = float(targets[:count].min()) - 0.3
        # With the amplitude at its best value, and the slopes counted per SD.
        self.log_likelihood = -0.5 * len(targets) * math.log(float(targets @ solution) + 1e-300)
        self.log_likelihood += count * size * math.log(length) - float(np.log(factor[0].diagonal()).sum())

    def whiten(self, theta: Floats) -> Floats:
        return (theta - self._origin) @ self._whitening

    def _gaussian_depth(self, whitened: Floats) -> Floats:
        return np.asarray(self._cushion + 0.5 * self._length**2 * np.einsum("ij,ij->i", whitened, whitened))

    @staticmethod
    def _kernel(distance: Floats) -> tuple[Floats, Floats]:
        """k(r), and -k′(r) / r."""
        decay = np.exp(-distance)
        value = (1.0 + distance * (1.0 + distance * (0.4 + distance / 15.0))) * decay
        return value, (0.2 + distance * (0.2 + distance / 15.0)) * decay

    def __call__(self, theta: Floats) -> Floats:
        """The log density at (N, d) points."""
        values, offsets = [], np.einsum("ij,ij->i", self._centres, self._on_slopes)
        for whitened in np.array_split(self.whiten(theta), 1 + len(theta) * len(self._centres) // 30_000):
            distances = np.sqrt(squared_distances(whitened, self._centres))
            value, first = self._kernel(distances)
            residual = (
                value @ self._on_values + np.einsum("ij,ij->i", first @ self._on_slopes, whitened) - first @ offsets
            )
            # Far from its points the interpolant may swing up. Unchecked, that would draw the search away for good.
            depth = self._gaussian_depth(whitened) * np.exp(np.clip(residual, self._least, 50.0))
            beyond = np.maximum(self._length * distances.min(axis=1) - _TRUSTED - 0.2 * whitened.shape[1], 0.0)
            values.append(self._ceiling - np.maximum(depth, self._cushion - 2.0) - beyond**2)
        return np.concatenate(values)

    def least_known(self, sample: Sample, tried: Floats, count: int) -> Floats:
        """Points of the sample that are far from those tried and from each other, yet not far down the tails."""
        whitened = self.whiten(sample.theta)
        distances = squared_distances(whitened, self.whiten(tried)).min(axis=1)
        appeal, chosen = np.exp((sample.log_density - sample.log_density.max()) / 3.0), []
        for _ in range(count):
            chosen.append(int(np.argmax(distances * appeal)))
            distances = np.minimum(distances, squared_distances(whitened, whitened[chosen[-1:]])[:, 0])
        return sample.theta[chosen]


def squared_distances(one: Floats, two: Floats) -> Floats:
    """Between the rows of (N, d) and of (K, d), as (N, K)."""
    squares = np.einsum("ij,ij->i", one, one)[:, None] + np.einsum("ij,ij->i", two, two)
    squares -= 2.0 * (one @ two.T)
    return np.asarray(np.abs(squares, out=squares))


@dataclass(frozen=True)
class Refinement:
    """The surrogate's sample, the points behind it, and its error on the last points before it had seen them."""

    sample: Sample
    points: list[Point]
    error: float


def refine(
    objective: Objective, points: list[Point], mean: Floats, covariance: Floats, generator: np.random.Generator
) -> Refinement:
    """Add points where the surrogate knows least, until it predicts them to within ERROR_LIMIT or grows too large."""
    size, error = len(mean), math.inf
    proposal, normal = Proposal.gaussian(mean, covariance), normal_points(512 * min(size, 6), size, generator)
    while True:
        # Very deep points would only bend the interpolant, though they still mark where not to look again.
        top = max(point.value for point in points)
        usable = [point for point in points if point.value > top - 300.0]
        surrogate = max(
            (Surrogate(usable, covariance, length) for length in _LENGTHS), key=lambda one: one.log_likelihood
        )
        sample = proposal.sample(surrogate, normal)
        for _ in range(6):
            proposal = Proposal.fitted(sample)
            if sample.effective_size > 0.15 * len(normal):
                break
            sample = proposal.sample(surrogate, normal)
        if error < ERROR_LIMIT or len(points) * (size + 1) > _MOST_EQUATIONS or len(points) > 40 * size**2:
            final = proposal.sample(surrogate, normal_points(2048 << min(size, 3), size, generator))
            return Refinement(final, usable, error)
        if sample.effective_size > 20 * size:
            covariance = sample.moments()[1]
        tried = np.array([point.theta for point in points])
        thetas = surrogate.least_known(sample, tried, max(size + 1, len(points) // 4))
        typical = float(sample.weights @ sample.log_density)
        if size > 1:  # those seek out long tails, so draws from the outer part of the mass check the steep sides too
            outer = sample.weights * (sample.log_density < typical - 0.5 * math.sqrt(size)) + 1e-300
            drawn = generator.choice(len(outer), len(thetas) + size, replace=False, p=outer / outer.sum())
            thetas = np.vstack([thetas, sample.theta[drawn]])
        fresh = objective.evaluate(thetas)
        found, predicted = np.array([point.value for point in fresh]), surrogate(thetas)
        # An error counts for less where both values are well below the typical density.
        relevance = np.exp(np.minimum(np.maximum(found, predicted) - typical + math.sqrt(size - 1), 0.0) / 2.0)
        error = float(np.sqrt(np.mean((relevance * np.minimum(np.abs(found - predicted), 10.0)) ** 2)))
        points = points + fresh
