"""How far some linear functions c of the unknowns lie from zero, measured against their own posterior.

With m and V the posterior mean and covariance of c, the *distance* of a value v is (v - m)ᵀ V⁻¹ (v - m). The posterior
probability that c's own distance exceeds that of zero is the share of the posterior outside the ellipsoid through zero.
For a balanced Gaussian design under flat priors, it is the p-value of the F test.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from vbglmm._util.arrays import Floats

_FEWEST_BEYOND = 100  # draws, which give a probability to a tenth of itself
_SMALLEST_MIXED = 0.002  # a smaller probability rests on values of θ that are further out than any cell's centre
# The degrees of freedom among which a tail is fitted, from nearly a Cauchy's to nearly a normal's.
_DENOMINATORS = np.geomspace(1.5, 1e4, 120)
_BINS = 30  # to which it is fitted, from the median outwards


class Distance(ABC):
    """The posterior of the distance of r functions."""

    @cached_property
    @abstractmethod
    def mean(self) -> Floats:
        """m, (r,)."""

    @cached_property
    @abstractmethod
    def covariance(self) -> Floats:
        """V, (r, r)."""

    @abstractmethod
    def _survival(self, distances: Floats) -> Floats:
        """The probability of exceeding each of some distances."""

    @property
    @abstractmethod
    def _smallest_resolved(self) -> float:
        """The least probability that `_survival` gets right."""

    @cached_property
    def _root(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.covariance), float)

    def _whitened(self, columns: Floats) -> Floats:
        """V^-½ times an (r, n) matrix."""
        return np.asarray(linalg.solve_triangular(self._root, columns, lower=True))

    @cached_property
    def of_zero(self) -> float:
        """mᵀ V⁻¹ m."""
        return float(np.sum(self._whitened(self.mean[:, None]) ** 2))

    def chance_beyond_zero(self) -> float:
        """The probability of a greater distance than zero's. Where it is too small to resolve, a tail is fitted."""
        chance = float(self._survival(np.array([self.of_zero]))[0])
        return chance if chance >= self._smallest_resolved else self._fitted_tail()

    def _fitted_tail(self) -> float:
        """The chance under the scaled F distribution that best fits the rest, continued from where that ends."""
        size = len(self.mean)
        grid = self.of_zero * np.geomspace(1e-12, 1.0, 600)
        survival = self._survival(grid)
        median, last = np.interp([-0.5, -self._smallest_resolved], -survival, grid)
        ends = np.geomspace(median, last, _BINS)
        observed = -np.diff(self._survival(ends), append=0.0)

        denominators = _DENOMINATORS[:, None]
        scales = special.fdtri(size, denominators, 0.5) / median
        fitted = -np.diff(special.fdtrc(size, denominators, scales * ends), append=0.0)
        best = int(np.argmax(np.log(np.maximum(fitted, 1e-300)) @ observed))
        at_last, at_zero = special.fdtrc(size, _DENOMINATORS[best], scales[best] * np.array([last, self.of_zero]))
        return float(self._smallest_resolved * at_zero / at_last)


@dataclass(frozen=True)
class SampledDistance(Distance):
    """From `draws` of the functions, (N, r)."""

    draws: Floats

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(self.draws.mean(axis=0))

    @cached_property
    def covariance(self) -> Floats:
        return np.atleast_2d(np.cov(self.draws.T))

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(np.sum(self._whitened((self.draws - self.mean).T) ** 2, axis=0))

    def _survival(self, distances: Floats) -> Floats:
        return 1.0 - np.searchsorted(self._sorted, distances) / len(self.draws)

    @property
    def _smallest_resolved(self) -> float:
        return min(_FEWEST_BEYOND / len(self.draws), 0.1)


@dataclass(frozen=True)
class MixedDistance(Distance):
    """From a mixture of K Gaussians with these `shares`, (K,), `centres`, (K, r), and `covariances`, (K, r, r)."""

    shares: Floats
    centres: Floats
    covariances: Floats

    @cached_property
    def mean(self) -> Floats:
        return self.shares @ self.centres

    @cached_property
    def covariance(self) -> Floats:
        deviations = self.centres - self.mean
        return np.asarray(np.tensordot(self.shares, self.covariances, 1) + (deviations.T * self.shares) @ deviations)

    @cached_property
    def _cumulants(self) -> Floats:
        """The first three of the distance in each component, (3, K).

        For a whitened mean μ and covariance Σ, the j-th is 2^(j-1) (j-1)! (tr Σ^j + j μᵀ Σ^(j-1) μ).
        """
        whitening = self._whitened(np.eye(len(self.mean)))
        means = (self.centres - self.mean) @ whitening.T
        covariances = whitening @ self.covariances @ whitening.T
        moved = np.einsum("kij,kj->ki", covariances, means)
        first = np.einsum("kii->k", covariances) + np.sum(means**2, axis=1)
        second = np.sum(covariances**2, axis=(1, 2)) + 2.0 * np.sum(means * moved, axis=1)
        third = np.sum(covariances @ covariances * covariances, axis=(1, 2)) + 3.0 * np.sum(moved**2, axis=1)
        return np.array([first, 2.0 * second, 8.0 * third])

    def _survival(self, distances: Floats) -> Floats:
        """Each component is the shifted and scaled chi-square that has its cumulants, as Pearson's."""
        first, second, third = self._cumulants[:, :, None]
        scale = third / (4.0 * second)
        freedom = second / (2.0 * scale**2)
        return np.asarray(self.shares @ special.chdtrc(freedom, np.maximum((distances - first) / scale + freedom, 0.0)))

    @property
    def _smallest_resolved(self) -> float:
        return _SMALLEST_MIXED
