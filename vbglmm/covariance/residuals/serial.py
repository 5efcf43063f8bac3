"""Errors that are a Markov chain in time: `ar1` for whole steps, and `ou` for any times."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance.autoregressive import (
    bridge,
    chain_entries,
    chain_weights,
    either_side,
    gaps_of,
    run_chain,
    serial_correlations,
)
from vbglmm.covariance.levels import Entries
from vbglmm.covariance.residuals.base import Correlation, Groups, Schedule
from vbglmm.priors.choice import Priors


@dataclass(frozen=True, eq=False)
class Serial(Correlation):
    """A correlation that multiplies along consecutive gaps."""

    @abstractmethod
    def across(self, theta: Floats, gaps: Floats) -> Floats:
        """The correlation across any gaps, with a last axis for θ. A gap of 0 stands for another group."""

    @abstractmethod
    def across_fitted(self, theta: Floats, gaps: Floats) -> Floats:
        """The same, (N, m), for m gaps between fitted neighbours. The sampler records this."""

    def between(self, theta: Floats, first: Floats, second: Floats) -> Floats:
        return self.across(theta, np.abs(first - second)) + (first == second)[:, None]

    def arrange(self, times: Floats) -> Groups:
        return Chains(self, times)


@dataclass(frozen=True, eq=False)
class Autoregression(Serial):
    """rho ** gap. θ describes the correlation one `step` apart."""

    kind = "autoregression"

    step: float

    @classmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        return cls((schedule.steps.correlation(f"rho(residual{schedule.suffix})", priors),), schedule.steps.step)

    def across(self, theta: Floats, gaps: Floats) -> Floats:
        return serial_correlations(gaps / self.step, theta[:, 0])

    def across_fitted(self, theta: Floats, gaps: Floats) -> Floats:
        return np.asarray(np.tanh(theta) ** (gaps / self.step))


@dataclass(frozen=True, eq=False)
class Decay(Serial):
    """exp(-2 gap / range)."""

    kind = "decay"

    @classmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        return cls((schedule.distances.parameter(f"range(residual{schedule.suffix})", priors),))

    def across(self, theta: Floats, gaps: Floats) -> Floats:
        return np.where(gaps[..., None] > 0.0, np.exp(-2.0 * gaps[..., None] * np.exp(-theta[:, 0])), 0.0)

    def across_fitted(self, theta: Floats, gaps: Floats) -> Floats:
        return np.exp(np.exp(-theta) * (-2.0 * gaps))


class Chains(Groups):
    """Their precision is tridiagonal, with two weights for each distinct gap."""

    correlation: Serial

    def __init__(self, correlation: Serial, times: Floats) -> None:
        super().__init__(correlation, times)
        self._gaps = gaps_of(times)
        self._later = np.flatnonzero(self._gaps)
        self._distinct, self._kinds, self._counts = np.unique(
            self._gaps[self._later], return_inverse=True, return_counts=True
        )

    @property
    def entries(self) -> Entries:
        return chain_entries(len(self.times), self._later, self._kinds)

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        return chain_weights(self.correlation.across_fitted(theta, self._distinct), self._counts)

    def whiten(self, theta: Floats, values: Floats) -> Floats:
        carried = self.correlation.across(theta, self._gaps)
        return np.asarray((values - carried * np.roll(values, 1, axis=0)) / np.sqrt(1.0 - carried**2))

    def colour(self, theta: Floats, normal: Floats) -> Floats:
        return run_chain(self.correlation.across(theta, self._gaps), normal)

    def forecast(self, theta: Floats, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        levels, gaps = either_side(self.times, others)
        forecast = bridge(levels, self.correlation.across(theta, gaps))
        return forecast.mean(values), forecast.shares_left()
