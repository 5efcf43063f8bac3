"""Errors that differ only in their SDs, as those of separate responses do."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance.levels import Entries
from vbglmm.covariance.residuals.base import Correlation, Groups, Schedule
from vbglmm.priors.choice import Priors


@dataclass(frozen=True, eq=False)
class Independent(Correlation):
    """It has no parameters."""

    @classmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        return cls(())

    def between(self, theta: Floats, first: Floats, second: Floats) -> Floats:
        return np.tile((first == second)[:, None].astype(float), len(theta))

    def arrange(self, times: Floats) -> Groups:
        return _Alone(self, times)

    def natural(self, theta: Floats) -> Floats:
        return theta

    def from_natural(self, natural: Floats) -> Floats:
        return natural


class _Alone(Groups):
    @property
    def entries(self) -> Entries:
        rows = np.arange(len(self.times))
        return Entries(rows, rows, np.zeros_like(rows), np.ones(len(rows)))

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.ones((len(theta), 1)), np.zeros(len(theta))

    def whiten(self, theta: Floats, values: Floats) -> Floats:
        return values

    def colour(self, theta: Floats, normal: Floats) -> Floats:
        return normal

    def forecast(self, theta: Floats, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        return np.zeros((len(others), len(theta))), np.ones((len(others), len(theta)))
