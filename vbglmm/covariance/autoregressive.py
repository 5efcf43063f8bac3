"""Stationary AR(1) series, as in `ar1(time | g)`: a level for each group and time, with correlation rho ** gap.

Times are (levels, 2) arrays of a series' number and a whole time, in sorted order unless said otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from vbglmm._util.arrays import Floats, Integers, pair_keys
from vbglmm.covariance.base import BlockColumns
from vbglmm.covariance.compound import OneCorrelation
from vbglmm.covariance.levels import Entries, LevelPrecision
from vbglmm.priors.choice import Priors


@dataclass(frozen=True)
class Autoregressive(OneCorrelation):
    """The SD of one level, and the `rho` that its `Series` reads."""

    kind = "ar1"

    @classmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors, gap: float = 1.0) -> Self:
        """Levels a typical `gap` apart start with a correlation of a half."""
        names = f"sd({columns.group})", f"rho({columns.group})"
        return cls.named(columns, spread, priors, names, 2, 0.5 ** (1.0 / gap))

    def root(self, theta: Floats) -> Floats:
        return np.exp(theta[:, :1])[:, :, None]


class Neighbours(NamedTuple):
    """The fitted levels just before and after some times, (2, n), and the gaps to them, which are 0 for none."""

    levels: Integers
    gaps: Floats

    def regression(self, theta: Floats) -> tuple[Floats, Floats]:
        """Given those two: their coefficients (2, n, N), and the share of the variance that is left (n, N)."""
        before, after = _correlations(self.gaps, theta)
        coefficients = np.array([before * (1.0 - after**2), after * (1.0 - before**2)]) / (1.0 - (before * after) ** 2)
        return coefficients, np.maximum(1.0 - coefficients[0] * before - coefficients[1] * after, 0.0)


def _correlations(gaps: Floats, theta: Floats) -> Floats:
    """With a last axis for θ. A gap of 0 stands for another series."""
    distinct, places = np.unique(gaps, return_inverse=True)
    return np.where(distinct[:, None] > 0.0, np.tanh(theta[:, -1]) ** distinct[:, None], 0.0)[
        places.reshape(gaps.shape)
    ]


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

    @property
    def levels(self) -> int:
        return len(self.times)

    @cached_property
    def _steps(self) -> tuple[Integers, Floats, Integers, Integers]:
        """The levels that follow another, the distinct gaps, which each level has, and how many have each."""
        gaps = _gaps(self.times)
        later = np.flatnonzero(gaps)
        return later, *np.unique(gaps[later], return_inverse=True, return_counts=True)

    @property
    def typical_gap(self) -> float:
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

    def neighbours(self, times: Floats) -> Neighbours:
        """Of times that are not levels, in any order."""
        after = np.searchsorted(pair_keys(self.times), pair_keys(times))
        levels = np.array([after - 1, after])
        exists, levels = (levels >= 0) & (levels < self.levels), np.clip(levels, 0, self.levels - 1)
        exists &= self.times[levels, 0] == times[:, 0]
        return Neighbours(levels, np.abs(self.times[levels, 1] - times[:, 1]) * exists)

    @staticmethod
    def draw(times: Floats, theta: Floats, normal: Floats) -> Floats:
        """Series of unit variance at distinct times in any order, from standard normals (n, N)."""
        order = np.argsort(pair_keys(times))
        carried = _correlations(_gaps(times[order]), theta)
        values, step = normal * np.sqrt(1.0 - carried**2), 1
        while step < len(times) and carried.any():  # each pass doubles the length of the recursion that is done
            values[step:] += carried[step:] * values[:-step]
            carried[step:] = carried[step:] * carried[:-step]
            step *= 2
        return values[np.argsort(order)]

    def state(self) -> dict[str, NDArray[Any]]:
        return {"times": self.times}

    @classmethod
    def restore(cls, state: Mapping[str, NDArray[Any]]) -> Self:
        return cls(np.asarray(state["times"], dtype=float).reshape(-1, 2))
