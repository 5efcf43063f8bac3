"""Stationary AR(1) series, as in `ar1(time | g)`: a level for each group and time, with correlation rho ** gap.

Times are (levels, 2) arrays of a series' number and a whole time, in sorted order unless said otherwise.

A *step* is the longest time that divides every fitted gap, such as 7 for weekly dates. θ and the prior describe the
correlation one step apart, so the unit of time changes nothing but the `rho` that is reported.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, pair_keys
from vbglmm.covariance.base import BlockColumns
from vbglmm.covariance.compound import OneCorrelation
from vbglmm.covariance.levels import Entries, LevelPrecision
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import FisherZ, Transform

_LARGEST_Z = 18.0  # beyond it, tanh rounds to 1


@dataclass(frozen=True)
class UnitCorrelation(Transform):
    """From Fisher's z of the correlation one `step` apart, to that one unit of time apart, with the same sign."""

    step: float = 1.0

    def constrain(self, theta: Floats) -> Floats:
        return _signed_power(np.tanh(theta), 1.0 / self.step)

    def unconstrain(self, value: Floats) -> Floats:
        return np.arctanh(_signed_power(value, self.step))

    def log_slope(self, theta: Floats) -> Floats:
        of_root = (1.0 / self.step - 1.0) * np.log(np.abs(np.tanh(theta))) - math.log(self.step)
        return np.asarray(FisherZ().log_slope(theta) + of_root)

    def limits(self, start: float) -> tuple[float, float]:
        lower, upper = FisherZ().limits(start)
        return max(lower, -_LARGEST_Z), min(upper, _LARGEST_Z)


def _signed_power(values: Floats, power: float) -> Floats:
    return values if power == 1.0 else np.sign(values) * np.abs(values) ** power


@dataclass(frozen=True)
class Autoregressive(OneCorrelation):
    """The SD of one level, and the correlation r one `step` apart, which its `Series` reads.

    Neighbours are typically G = `typical_gap` steps apart, and by default (1 + r) / 2 ~ Beta(2 G - 1, 1). For G = 1
    that is uniform. As G grows, the distribution function ((1 + r) / 2) ** (2 G - 1) tends to r ** G, so it is the
    neighbours' correlation that is uniform, on (0, 1). A uniform r would put nearly all of that next to zero.
    """

    kind = "ar1"
    step: float = 1.0
    typical_gap: float = 1.0

    @classmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors, step: float = 1.0, gap: float = 1.0) -> Self:
        """Levels that are a typical `gap` of steps apart start with a correlation of a half."""
        names = f"sd({columns.group})", f"rho({columns.group})"
        block = cls.named(columns, spread, priors, names, 2, 0.5 ** (1.0 / (gap * step)))
        return replace(block, step=step, typical_gap=gap)

    @property
    def _transform(self) -> Transform:
        return UnitCorrelation(self.step)

    @property
    def _beta_shapes(self) -> tuple[float, float]:
        shape = self.correlation_prior.shape
        return shape + 2.0 * (self.typical_gap - 1.0), shape

    def _share_below(self, correlation: Floats) -> Floats:
        return super()._share_below(_signed_power(correlation, self.step))

    def describe_priors(self) -> dict[str, str]:
        words, name = super().describe_priors(), self.labels[-1]
        if self.typical_gap > 1.0:
            first, second = self._beta_shapes
            subject = "rho" if self.step == 1.0 else f"rho^{self.step:.0f}"
            words[name] = f"(1 + {subject}) / 2 ~ Beta({first:.4g}, {second:.4g})"
            words[name] += f", for a typical gap of {self.typical_gap * self.step:g}"
        elif self.step > 1.0:
            words[name] = f"rho^{self.step:.0f} ~ {words[name]}"
        return words

    def root(self, theta: Floats) -> Floats:
        return np.exp(theta[:, :1])[:, :, None]


class Neighbours(NamedTuple):
    """The fitted levels just before and after some times, (2, n), and the steps to them, which are 0 for none."""

    levels: Integers
    gaps: Floats

    def regression(self, theta: Floats) -> tuple[Floats, Floats]:
        """Given those two: their coefficients (2, n, N), and the share of the variance that is left (n, N)."""
        before, after = _correlations(self.gaps, theta)
        coefficients = np.array([before * (1.0 - after**2), after * (1.0 - before**2)]) / (1.0 - (before * after) ** 2)
        return coefficients, np.maximum(1.0 - coefficients[0] * before - coefficients[1] * after, 0.0)


def _correlations(gaps: Floats, theta: Floats) -> Floats:
    """At gaps in steps, with a last axis for θ. A gap of 0 stands for another series.

    A new time may fall between steps. A negative correlation then swings through zero as a cosine does.
    """
    distinct, places = np.unique(gaps, return_inverse=True)
    distinct, one_step = distinct[:, None], np.tanh(theta[:, -1])
    correlations = np.abs(one_step) ** distinct * np.where(one_step < 0.0, np.cos(np.pi * distinct), 1.0)
    return np.where(distinct > 0.0, correlations, 0.0)[places.reshape(gaps.shape)]


def _gaps(times: Floats) -> Floats:
    """From the level before, or 0 at the start of a series."""
    steps = np.diff(times, axis=0, prepend=times[:1])
    return np.where(steps[:, 0] == 0.0, steps[:, 1], 0.0)


@dataclass(frozen=True, eq=False)
class Series(LevelPrecision):
    """K is tridiagonal, since the levels at any times are a Markov chain.

    It is the identity plus, for each two neighbours with a correlation φ, [[φ², -φ], [-φ, φ²]] / (1 - φ²). So it has
    two weights for each distinct gap.
    """

    kind = "series"
    variance = 1.0
    times: Floats
    step: float = 1.0

    @classmethod
    def of(cls, times: Floats) -> Self:
        """The series at these times, with the longest step that divides all their gaps."""
        return cls(times, float(np.gcd.reduce(_gaps(times).astype(np.int64))))

    @property
    def levels(self) -> int:
        return len(self.times)

    @cached_property
    def _steps(self) -> tuple[Integers, Floats, Integers, Integers]:
        """The levels that follow another, the distinct gaps in steps, which each level has, and how many have each."""
        gaps = _gaps(self.times) / self.step
        later = np.flatnonzero(gaps)
        return later, *np.unique(gaps[later], return_inverse=True, return_counts=True)

    @property
    def typical_gap(self) -> float:
        """The median gap, in steps."""
        _, gaps, which, _ = self._steps
        return float(np.median(gaps[which]))

    @property
    def entries(self) -> Entries:
        (later, gaps, which, _), every = self._steps, np.arange(self.levels)
        row = np.concatenate([every, later, later - 1, later])
        column = np.concatenate([every, later, later - 1, later - 1])
        source = np.concatenate([0 * every, 1 + which, 1 + which, 1 + len(gaps) + which])
        return Entries(row, column, source, np.ones(len(row)))

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        _, gaps, _, counts = self._steps
        correlation = np.tanh(theta[:, -1:]) ** gaps
        reciprocal = 1.0 / ((1.0 - correlation) * (1.0 + correlation))
        ratio = correlation * reciprocal
        return np.hstack([np.ones((len(theta), 1)), ratio * correlation, -ratio]), np.log(reciprocal) @ counts

    def patterns(self) -> list[sparse.csr_array] | None:
        later, gaps, _, _ = self._steps
        if len(gaps) > 1 or (np.diff(later) == 1).any():
            return None
        identity = sparse.csr_array(sparse.identity(self.levels))  # the series are like pairs
        return [identity, self.graph().astype(float) - identity]

    def neighbours(self, times: Floats) -> Neighbours:
        """Of times that are not levels, in any order."""
        after = np.searchsorted(pair_keys(self.times), pair_keys(times))
        levels = np.array([after - 1, after])
        exists, levels = (levels >= 0) & (levels < self.levels), np.clip(levels, 0, self.levels - 1)
        exists &= self.times[levels, 0] == times[:, 0]
        return Neighbours(levels, np.abs(self.times[levels, 1] - times[:, 1]) * exists / self.step)

    def draw(self, times: Floats, theta: Floats, normal: Floats) -> Floats:
        """Series of unit variance at distinct times in any order, from standard normals (n, N)."""
        order = np.argsort(pair_keys(times))
        carried = _correlations(_gaps(times[order]) / self.step, theta)
        values, lag = normal * np.sqrt(1.0 - carried**2), 1
        while lag < len(times) and carried.any():  # each pass doubles the length of the recursion that is done
            values[lag:] += carried[lag:] * values[:-lag]
            carried[lag:] = carried[lag:] * carried[:-lag]
            lag *= 2
        return values[np.argsort(order)]

    def state(self) -> dict[str, NDArray[Any]]:
        return {"times": self.times, "step": np.array([self.step])}

    @classmethod
    def restore(cls, state: Mapping[str, NDArray[Any]]) -> Self:
        step = float(state["step"][0]) if "step" in state else 1.0
        return cls(np.asarray(state["times"], dtype=float).reshape(-1, 2), step)
