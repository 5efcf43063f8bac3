"""An interpolant of log q(θ), from its values and gradients at a few points."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Point
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample

_TRUSTED = 3.5  # how far from the nearest point the interpolant is believed, in posterior SDs
_GRADIENT_NOISE = 0.02  # in θ


class Known(NamedTuple):
    """K points: their log densities, their coordinates with the Jacobians, and L with its gradient in θ."""

    totals: Floats
    coordinates: Floats
    jacobians: Floats
    bounds: Floats
    gradients: Floats

    @classmethod
    def of(cls, points: list[Point], space: Reparameterisation) -> "Known":
        theta, totals = np.array([point.theta for point in points]), np.array([point.value for point in points])
        jacobians, prior_slopes = differentiate(space.coordinates, theta), differentiate(space.log_prior, theta)
        gradients = np.array([point.gradient for point in points]) - prior_slopes
        return cls(totals, space.coordinates(theta), jacobians, totals - space.log_prior(theta), gradients)


class Interpolant:
    """A Gaussian process with the Matérn 7/2 kernel, conditioned on values and gradients.

    It models log(c + drop) in the reparameterised coordinates, where drop is how far L is below its best value, about
    the same expression for a Gaussian. So it is exact for a Gaussian, a steep wall becomes a gentle slope, and no false
    peak can be very high.
    """

    def __init__(self, known: Known, space: Reparameterisation, covariance: Floats, length: float) -> None:
        root, best = np.linalg.cholesky(covariance), int(np.argmax(known.totals))
        self._space, self._length = space, length
        self._origin, self._whitening = known.coordinates[best], np.linalg.inv(root).T / length
        self._offset = 3.0 + len(root)
        self._ceiling = known.bounds.max() + self._offset
        self._centres = (known.coordinates - self._origin) @ self._whitening
        count, size = self._centres.shape
        self.cost = 3e-8 * count + 4e-7 * size  # seconds for each θ

        depth = self._ceiling - known.bounds
        # Where the coordinates hardly move with θ, as in the tail of a log SD, a gradient in θ says little.
        jacobians = known.jacobians @ self._whitening
        precisions = jacobians.transpose(0, 2, 1) @ jacobians + 1e-10 * np.eye(size)
        variances = np.linalg.inv(precisions)
        slopes = -np.einsum("kij,klj,kl->ki", variances, jacobians, known.gradients) / depth[:, None]
        base = self._gaussian_depth(self._centres)
        slopes -= length**2 * self._centres / base[:, None]
        gaps = self._centres[:, None] - self._centres
        distance = np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps))
        value, first = self._kernel(distance)
        second = (1.0 + distance) * np.exp(-distance) / 15.0
        cross = (first[:, :, None] * gaps).reshape(count, -1)
        hessians = first[:, None, :, None] * np.eye(size)[:, None, :] - np.einsum(
            "ij,ija,ijb->iajb", second, gaps, gaps
        )
        matrix = np.block([[value, cross], [cross.T, hessians.reshape(count * size, -1)]])
        # The bound has a little noise. Points that are deep, or on the side of a narrow ridge, are given much more, so
        # that detail which cannot be resolved does not bend the rest.
        noise = 1e-6 + 1e-2 * np.maximum(np.log(depth / (3.0 * self._offset)), 0.0) ** 2
        believed = slopes / (1.0 + np.einsum("kii->ki", variances) * _GRADIENT_NOISE**2)
        steepness = np.maximum(np.linalg.norm(believed, axis=1) - 0.4 * length, 0.0)
        slope_noise = np.repeat(10.0 * noise + steepness**2, size)
        matrix[np.diag_indices_from(matrix)] += np.concatenate([noise + 0.01 * np.minimum(steepness, 3.0), slope_noise])
        rows = count + np.arange(count * size).reshape(count, size)
        matrix[rows[:, :, None], rows[:, None]] += variances * (_GRADIENT_NOISE / depth[:, None, None]) ** 2
        targets = np.concatenate([np.log(depth / base), slopes.ravel()])
        factor = linalg.cho_factor(matrix, check_finite=False)
        solution = linalg.cho_solve(factor, targets, check_finite=False)
        self._on_values, self._on_slopes = solution[:count], solution[count:].reshape(count, size)
        self._least = float(targets[:count].min()) - 0.3
        # With the amplitude at its best value, and the slopes counted per SD.
        self.log_likelihood = -0.5 * len(targets) * math.log(float(targets @ solution) + 1e-300)
        self.log_likelihood += count * size * math.log(length) - float(np.log(factor[0].diagonal()).sum())

    def whiten(self, theta: Floats) -> Floats:
        return (self._space.coordinates(theta) - self._origin) @ self._whitening

    def _gaussian_depth(self, whitened: Floats) -> Floats:
        return np.asarray(self._offset + 0.5 * self._length**2 * np.einsum("ij,ij->i", whitened, whitened))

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
            values.append(self._ceiling - np.maximum(depth, self._offset - 2.0) - beyond**2)
        return np.concatenate(values) + self._space.log_prior(theta)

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
