"""Stationary AR(1) series, as in `ar1(time | g)`: a level for each group and time, with correlation rho ** gap.

Times are (levels, 2) arrays of a series' number and a whole time, in sorted order unless said otherwise. Gaps are
counted in `Steps`, so the unit of time changes nothing but the `rho` that is reported.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, pair_keys
from vbglmm.covariance.forecast import Forecast
from vbglmm.covariance.levels import Entries, Extensible, State
from vbglmm.priors.bounded import Steps
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import Parameter


def serial_correlations(gaps: Floats, z: Floats) -> Floats:
    """At gaps in steps, with a last axis for the values of Fisher's z, (N,). A gap of 0 stands for another series.

    A new time may fall between steps. A negative correlation then swings through zero as a cosine does.
    """
    distinct, places = np.unique(gaps, return_inverse=True)
    distinct = distinct[:, None]
    one_step = np.tanh(z)
    correlations = np.abs(one_step) ** distinct * np.where(one_step < 0.0, np.cos(np.pi * distinct), 1.0)
    return np.where(distinct > 0.0, correlations, 0.0)[places.reshape(gaps.shape)]


def gaps_of(times: Floats) -> Floats:
    """Each time's gap from the one before, or 0 at the start of a series."""
    steps = np.diff(times, axis=0, prepend=times[:1])
    return np.where(steps[:, 0] == 0.0, steps[:, 1], 0.0)


def chain_entries(size: int, later: Integers, kinds: Integers) -> Entries:
    """The precision of a Markov chain with unit variances, for the weights of `chain_weights`.

    It is the identity plus, for each two neighbours with a correlation φ, [[φ², -φ], [-φ, φ²]] / (1 - φ²). Each of the
    positions `later` follows the one before it, with the φ of its number in `kinds`.
    """
    every = np.arange(size)
    row = np.concatenate([every, later, later - 1, later])
    column = np.concatenate([every, later, later - 1, later - 1])
    source = np.concatenate([0 * every, 1 + 2 * kinds, 1 + 2 * kinds, 2 + 2 * kinds])
    return Entries(row, column, source, np.ones(len(row)))


def chain_weights(correlations: Floats, counts: Integers) -> tuple[Floats, Floats]:
    """The weights (N, c) and the log determinant (N,), given each kind's φ, (N, k), and how often it occurs."""
    reciprocal = 1.0 / ((1.0 - correlations) * (1.0 + correlations))
    ratio = correlations * reciprocal
    weights = np.ones((len(correlations), 1 + 2 * len(counts)), correlations.dtype)
    weights[:, 1::2] = ratio * correlations
    weights[:, 2::2] = -ratio
    return weights, np.log(reciprocal) @ counts


def run_chain(carried: Floats, normal: Floats) -> Floats:
    """A Markov chain of unit variance, from each position's φ with the one before and its normal, (n, N) each."""
    values = normal * np.sqrt(1.0 - carried**2)
    carried = np.array(np.broadcast_to(carried, values.shape))
    lag = 1
    while lag < len(values) and carried.any():  # each pass doubles the length of the recursion that is done
        values[lag:] += carried[lag:] * values[:-lag]
        carried[lag:] = carried[lag:] * carried[:-lag]
        lag *= 2
    return values


def either_side(known: Floats, times: Floats) -> tuple[Integers, Floats]:
    """The `known` times just before and after others in any order, (2, n), and the gaps, which are 0 for none."""
    after = np.searchsorted(pair_keys(known), pair_keys(times))
    levels = np.array([after - 1, after])
    exists = (levels >= 0) & (levels < len(known))
    levels = np.clip(levels, 0, len(known) - 1)
    exists &= known[levels, 0] == times[:, 0]
    return levels, np.abs(known[levels, 1] - times[:, 1]) * exists


def bridge(levels: Integers, correlations: Floats) -> Forecast:
    """The forecast of a Markov chain from the `levels` on either side, given its correlations with them, (2, n, N)."""
    before, after = correlations
    coefficients = np.array([before * (1.0 - after**2), after * (1.0 - before**2)]) / (1.0 - (before * after) ** 2)
    return Forecast(levels, coefficients, 1.0 - coefficients[0] * before - coefficients[1] * after)


@dataclass(frozen=True, eq=False)
class Series(Extensible):
    """K is tridiagonal, since the levels at any times are a Markov chain. It has two weights for each distinct gap."""

    kind = "series"

    times: Floats
    step: float = 1.0

    @classmethod
    def of(cls, times: Floats) -> Self:
        """The series at these times, with the longest step that divides all their gaps."""
        gaps = gaps_of(times)
        return cls(times, Steps.of(gaps[gaps > 0.0]).step)

    @property
    def levels(self) -> int:
        return len(self.times)

    @property
    def is_banded(self) -> bool:
        return True

    @property
    def ties(self) -> int:
        return len(self._steps[0])

    @cached_property
    def _steps(self) -> tuple[Integers, Floats, Integers, Integers]:
        """The levels that follow another, the distinct gaps in steps, which each level has, and how many have each."""
        gaps = gaps_of(self.times) / self.step
        later = np.flatnonzero(gaps)
        return later, *np.unique(gaps[later], return_inverse=True, return_counts=True)

    def named_parameters(self, term: str, priors: Priors) -> tuple[Parameter, ...]:
        _, gaps, which, _ = self._steps
        return (Steps(self.step, float(np.median(gaps[which]))).correlation(f"rho({term})", priors),)

    @property
    def entries(self) -> Entries:
        later, _, which, _ = self._steps
        return chain_entries(self.levels, later, which)

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        _, gaps, _, counts = self._steps
        return chain_weights(np.tanh(theta) ** gaps, counts)

    def patterns(self) -> list[sparse.csr_array] | None:
        later, gaps, _, _ = self._steps
        if len(gaps) > 1 or (np.diff(later) == 1).any():
            return None
        identity = sparse.csr_array(sparse.identity(self.levels))  # the series are like pairs
        return [identity, self.graph().astype(float) - identity]

    def forecast(self, places: Floats, theta: Floats) -> Forecast:
        levels, gaps = either_side(self.times, places)
        return bridge(levels, serial_correlations(gaps / self.step, theta[:, 0]))

    def innovations(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        """A draw from the prior, less its regression on its own values at the fitted times."""
        forecast = self.forecast(places, theta)
        used = np.unique(forecast.levels)
        drawn = self.draw_at(np.vstack([places, self.times[used]]), theta, generator)
        at_used = Forecast(used.searchsorted(forecast.levels), forecast.coefficients, forecast.left)
        return drawn[: len(places)] - at_used.mean(drawn[len(places) :])

    def draw_at(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        order = np.argsort(pair_keys(places))
        carried = serial_correlations(gaps_of(places[order]) / self.step, theta[:, 0])
        return run_chain(carried, generator.standard_normal(carried.shape))[np.argsort(order)]

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return self.draw_at(self.times, theta, generator)

    def state(self) -> dict[str, NDArray[Any]]:
        return {"times": self.times, "step": np.array([self.step])}

    @classmethod
    def restore(cls, state: State) -> Self:
        step = float(state["step"][0]) if "step" in state else 1.0
        return cls(np.asarray(state["times"], dtype=float).reshape(-1, 2), step)
