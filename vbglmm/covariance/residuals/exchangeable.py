"""Errors with one correlation for every pair in a group, which may be negative: `cs`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.compound import common_correlation
from vbglmm.covariance.levels import Entries
from vbglmm.covariance.residuals.base import Correlation, Groups, Schedule, block_entries
from vbglmm.priors.choice import Priors


@dataclass(frozen=True, eq=False)
class Exchangeable(Correlation):
    """Its `rho` exceeds -1 / (visits - 1)."""

    kind = "exchangeable"

    @classmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        return cls((common_correlation(f"rho(residual{schedule.suffix})", len(schedule.visits), priors),))

    def between(self, theta: Floats, first: Floats, second: Floats) -> Floats:
        return np.where((first == second)[:, None], 1.0, self.elements[0].natural(theta[:, 0]))

    def arrange(self, times: Floats) -> Groups:
        return _Clusters(self, times)


class _Clusters(Groups):
    """A group's precision depends only on its size. It has one value on its diagonal, and another off it."""

    def _rho(self, theta: Floats) -> Floats:
        return self.correlation.elements[0].natural(theta[:, 0])

    @property
    def entries(self) -> Entries:
        parts = []
        for number, size in enumerate(np.unique(self.sizes).tolist()):
            later, earlier = np.tril_indices(size)
            members = self.starts[self.sizes == size, None] + np.arange(size)
            parts.append(block_entries(members, 2 * number + (later != earlier)))
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        rho = self._rho(theta)[:, None]
        sizes, counts = np.unique(self.sizes, return_counts=True)
        along_mean = 1.0 + rho * np.maximum(sizes - 1.0, 1e-300)  # the floor keeps a symbol from becoming a number
        weights = np.empty((len(theta), 2 * len(sizes)), theta.dtype)
        weights[:, 1::2] = -rho / ((1.0 - rho) * along_mean)
        weights[:, ::2] = weights[:, 1::2] + 1.0 / (1.0 - rho)
        return weights, -(np.log(1.0 - rho) * (sizes - 1.0) + np.log(along_mean)) @ counts

    def _given(self, theta: Floats, counts: Integers) -> tuple[Floats, Floats]:
        """Given so many other errors, (m,): the coefficient of their sum, and the variance left, (m, N) each."""
        rho = self._rho(theta)
        coefficient = rho / (1.0 + (counts[:, None] - 1.0) * rho)
        return coefficient, 1.0 - counts[:, None] * rho * coefficient

    def _earlier_sums(self, values: Floats) -> Floats:
        """For each row, the sum over those before it in its group."""
        before = np.cumsum(values, axis=0) - values
        return np.asarray(before - before[self.starts.repeat(self.sizes)])

    def whiten(self, theta: Floats, values: Floats) -> Floats:
        coefficient, left = self._given(theta, np.arange(len(values)) - self.starts.repeat(self.sizes))
        return np.asarray((values - coefficient * self._earlier_sums(values)) / np.sqrt(left))

    def colour(self, theta: Floats, normal: Floats) -> Floats:
        """An error's innovation has the same covariance with every later error as that error has, given the earlier."""
        _, left = self._given(theta, np.arange(len(normal)) - self.starts.repeat(self.sizes))
        shared = left - (1.0 - self._rho(theta))
        return np.asarray(np.sqrt(left) * normal + self._earlier_sums(shared / np.sqrt(left) * normal))

    def forecast(self, theta: Floats, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        places = self.places_of(others)
        coefficient, left = self._given(theta, self.sizes[places].astype(float))
        return coefficient * np.add.reduceat(values, self.starts)[places], left
