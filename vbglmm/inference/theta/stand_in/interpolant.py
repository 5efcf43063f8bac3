"""A stand-in that interpolates log q(θ) between its values and gradients at a few points.

The prior of θ is known everywhere, so only L is interpolated. Its *depth* is how far it lies below a ceiling, which is
a constant c above its best value. A Gaussian would have the depth c + r²/2 at r SDs from the best point. The log of the
depth over the Gaussian's is modelled as a Gaussian process, with the Matérn 7/2 kernel. So the interpolant is exact for
a Gaussian, a steep wall becomes a gentle slope, and no false peak can be very high.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm._util.matrices import squared_distances
from vbglmm.inference.objective import Point
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.stand_in.base import GRADIENT_NOISE

_HEADROOM = 3.0  # c is this plus d, so that the log of the depth is nearly linear across the bulk of the posterior
_RIDGE = 1e-10  # on the precision of a slope, where the coordinates do not move with θ at all

# Variances of the noise in the process. Points that are deep, or on the side of a narrow ridge, are given much more
# than the bound has, so that detail which cannot be resolved does not bend the rest.
_VALUE_NOISE = 1e-6  # of any value
_DEEP = 3.0  # a depth over c, beyond which a point is deep
_DEEP_NOISE = 1e-2  # times the squared log of how much deeper it is
_SLOPE_NOISE_RATIO = 10.0  # of a slope's noise to its value's
_STEEP = 0.4  # a slope of the process, for each posterior SD, beyond which a point is on the side of a ridge
_STEEP_NOISE = 0.01  # of its value, times how much steeper it is
_STEEPEST = 3.0  # the excess steepness past which that noise grows no further

# Far from its points the process may swing. Unchecked, a false peak would draw the search away for good.
_UNDERSHOOT = 0.3  # how far the process may fall below the least of its known values
_LARGEST_LOG_RATIO = 50.0  # how high it may rise, which only prevents overflow
_LARGEST_RISE = 2.0  # nats, of L above its best known value
_TRUSTED = 3.5  # posterior SDs from the nearest point, beyond which the log density is made to fall
_TRUSTED_AN_ELEMENT = 0.2  # and so many more for each element of θ, since points then lie further apart

_TEMPERATURE = 3.0  # divides the log density when new points are chosen, so that they reach well into the tails
_DISTANCES_AT_ONCE = 30_000  # so that they stay in the cache
_SECONDS_A_POINT = 3e-8  # for each θ and each known point
_SECONDS_AN_ELEMENT = 4e-7  # for each element of each θ


class Known(NamedTuple):
    """K evaluated points.

    `log_densities` and `bounds`, (K,), are the values of log q and of L, and `gradients`, (K, d), are those of L in θ.
    `coordinates` are (K, d), and jacobians[k, i, j] is the derivative of coordinate j in θᵢ.
    """

    log_densities: Floats
    bounds: Floats
    gradients: Floats
    coordinates: Floats
    jacobians: Floats

    @classmethod
    def of(cls, points: list[Point], space: Reparameterisation) -> "Known":
        theta = np.array([point.theta for point in points])
        log_densities = np.array([point.value for point in points])
        return cls(
            log_densities=log_densities,
            bounds=log_densities - space.log_prior(theta),
            gradients=np.array([point.gradient for point in points]) - differentiate(space.log_prior, theta),
            coordinates=space.coordinates(theta),
            jacobians=differentiate(space.coordinates, theta),
        )


class _Observed(NamedTuple):
    """The `depths` at K points, and the process's `values`, both (K,), and its `slopes`, (K, d).

    `slope_variances`, (K, d, d), are what a unit of noise in a gradient in θ gives the gradient in the process's units.
    """

    depths: Floats
    values: Floats
    slopes: Floats
    slope_variances: Floats


class Interpolant:
    """The process, conditioned on the `known` points.

    `covariance`, (d, d), is roughly the posterior's, in the coordinates of `space`. `length` is the kernel's, in
    posterior SDs, and `log_likelihood` compares one length with another. *Whitened* coordinates are in that length.
    """

    def __init__(self, known: Known, space: Reparameterisation, covariance: Floats, length: float) -> None:
        count, size = known.coordinates.shape
        self.cost = _SECONDS_A_POINT * count + _SECONDS_AN_ELEMENT * size
        self._space = space
        self._length = length
        self._origin = known.coordinates[int(np.argmax(known.log_densities))]
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T / length
        self._centres = (known.coordinates - self._origin) @ self._whitening
        self._headroom = _HEADROOM + size
        self._ceiling = known.bounds.max() + self._headroom

        observed = self._observe(known)
        matrix = _joint_covariance(self._centres)
        self._add_noise(matrix, observed)
        targets = np.concatenate([observed.values, observed.slopes.ravel()])
        factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)  # in LAPACK's order, so not copied
        solution = linalg.cho_solve(factor, targets, check_finite=False)
        self._on_values = solution[:count]
        self._on_slopes = solution[count:].reshape(count, size)
        self._least_log_ratio = float(observed.values.min()) - _UNDERSHOOT

        # The process's amplitude takes its best value, and the slopes are counted per posterior SD.
        self.log_likelihood = -0.5 * len(targets) * math.log(float(targets @ solution) + 1e-300)
        self.log_likelihood += count * size * math.log(length) - float(np.log(factor[0].diagonal()).sum())

    def _observe(self, known: Known) -> _Observed:
        """Turn the values and gradients of L into those of the process."""
        depths = self._ceiling - known.bounds
        gaussian_depths = self._gaussian_depth(self._centres)
        # Where the coordinates hardly move with θ, as in the tail of a log SD, a gradient in θ says little.
        jacobians = known.jacobians @ self._whitening
        precisions = jacobians.transpose(0, 2, 1) @ jacobians + _RIDGE * np.eye(len(self._origin))
        variances = np.asarray(np.linalg.inv(precisions), float)
        slopes = -np.einsum("kij,klj,kl->ki", variances, jacobians, known.gradients) / depths[:, None]
        slopes -= self._length**2 * self._centres / gaussian_depths[:, None]
        return _Observed(depths, np.log(depths / gaussian_depths), slopes, variances)

    def _add_noise(self, matrix: Floats, observed: _Observed) -> None:
        """Add the covariance of the observations' noise to the `_joint_covariance`."""
        count, size = observed.slopes.shape
        excess_depth = np.maximum(np.log(observed.depths / (_DEEP * self._headroom)), 0.0)
        noise = _VALUE_NOISE + _DEEP_NOISE * excess_depth**2
        believed_slopes = observed.slopes / (1.0 + np.einsum("kii->ki", observed.slope_variances) * GRADIENT_NOISE**2)
        excess_steepness = np.maximum(np.linalg.norm(believed_slopes, axis=1) - _STEEP * self._length, 0.0)
        of_values = noise + _STEEP_NOISE * np.minimum(excess_steepness, _STEEPEST)
        of_slopes = np.repeat(_SLOPE_NOISE_RATIO * noise + excess_steepness**2, size)
        matrix[np.diag_indices_from(matrix)] += np.concatenate([of_values, of_slopes])

        slope_rows = count + np.arange(count * size).reshape(count, size)
        from_gradients = observed.slope_variances * (GRADIENT_NOISE / observed.depths[:, None, None]) ** 2
        matrix[slope_rows[:, :, None], slope_rows[:, None]] += from_gradients

    def _whiten(self, theta: Floats) -> Floats:
        """The whitened coordinates, (N, d), of N values of θ."""
        return (self._space.coordinates(theta) - self._origin) @ self._whitening

    def _gaussian_depth(self, whitened: Floats) -> Floats:
        """c + r²/2, (N,), at N whitened points."""
        return np.asarray(self._headroom + 0.5 * self._length**2 * np.einsum("ij,ij->i", whitened, whitened))

    def __call__(self, theta: Floats) -> Floats:
        """The log density, (N,), at N values of θ, (N, d)."""
        chunks = np.array_split(self._whiten(theta), 1 + len(theta) * len(self._centres) // _DISTANCES_AT_ONCE)
        return np.concatenate([self._bound(whitened) for whitened in chunks]) + self._space.log_prior(theta)

    def _bound(self, whitened: Floats) -> Floats:
        """The interpolated L, (N,), at N whitened points."""
        distances = np.sqrt(squared_distances(whitened, self._centres))
        kernel, kernel_slope = _matern(distances)
        # A known slope acts through the gap between the two points. Its two ends are kept apart, to avoid (N, K, d).
        from_here = np.einsum("ij,ij->i", kernel_slope @ self._on_slopes, whitened)
        from_centres = kernel_slope @ np.einsum("ij,ij->i", self._centres, self._on_slopes)
        log_ratios = kernel @ self._on_values + from_here - from_centres

        depths = self._gaussian_depth(whitened) * np.exp(np.clip(log_ratios, self._least_log_ratio, _LARGEST_LOG_RATIO))
        depths = np.maximum(depths, self._headroom - _LARGEST_RISE)
        to_nearest = self._length * distances.min(axis=1)
        untrusted = np.maximum(to_nearest - _TRUSTED - _TRUSTED_AN_ELEMENT * whitened.shape[1], 0.0)
        return np.asarray(self._ceiling - depths - untrusted**2)

    def least_known(self, sample: Sample, tried: Floats, count: int) -> Floats:
        """Values of θ from a sample, (count, d), that are far from those `tried`, (K, d), and from each other.

        Each in turn has the largest squared distance from all before it, times a power of its density.
        """
        whitened = self._whiten(sample.theta)
        squares = squared_distances(whitened, self._whiten(tried)).min(axis=1)
        appeal = np.exp((sample.log_density - sample.log_density.max()) / _TEMPERATURE)
        chosen = []
        for _ in range(count):
            best = int(np.argmax(squares * appeal))
            chosen.append(best)
            squares = np.minimum(squares, squared_distances(whitened, whitened[[best]])[:, 0])
        return sample.theta[chosen]


def _matern(distances: Floats) -> tuple[Floats, Floats]:
    """The kernel k(r) = (1 + r + 2r²/5 + r³/15) exp(-r), and -k′(r) / r."""
    decay = np.exp(-distances)
    kernel = (1.0 + distances * (1.0 + distances * (2 / 5 + distances / 15))) * decay
    kernel_slope = (1 / 5 + distances * (1 / 5 + distances / 15)) * decay
    return kernel, kernel_slope


def _joint_covariance(centres: Floats) -> Floats:
    """The covariance of the process's values at K whitened points, (K, d), and then its slopes, (K + Kd, K + Kd)."""
    count, size = centres.shape
    gaps = centres[:, None] - centres
    distances = np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps))
    kernel, kernel_slope = _matern(distances)
    kernel_bend = (1.0 + distances) * np.exp(-distances) / 15  # -1/r times the derivative of `kernel_slope`

    # The blocks are written in place, as the last is large.
    matrix = np.empty((count * (size + 1), count * (size + 1)))
    matrix[:count, :count] = kernel
    matrix[:count, count:] = (kernel_slope[:, :, None] * gaps).reshape(count, -1)
    matrix[count:, :count] = matrix[:count, count:].T
    flat_gaps = gaps.reshape(count, -1)
    for axis in range(size):
        rows = matrix[count + axis :: size, count:]  # of every point's slope along this axis
        np.multiply(np.repeat(-kernel_bend * gaps[:, :, axis], size, axis=1), flat_gaps, out=rows)
        rows[:, axis::size] += kernel_slope
    return matrix
