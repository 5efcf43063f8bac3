"""The marginal posteriors of some variables: as mixtures of Gaussians, as draws, or by three moments."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, weighted_quantiles

# A *warp* is a map of normal scores to another shape, held as its values at these scores.
WARP_GRID = np.linspace(-6.0, 6.0, 97)
GRID_WEIGHTS = special.softmax(-0.5 * WARP_GRID**2)
_MAX_STEPS = 60  # of the search for a quantile, which at worst halves its bracket


class Marginals(ABC):
    """The posteriors of n variables, each by itself."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """Each variable's mean, (n,)."""

    @property
    @abstractmethod
    def sd(self) -> Floats:
        """Each variable's SD, (n,)."""

    @abstractmethod
    def quantiles(self, probabilities: Floats) -> Floats:
        """Each variable's quantiles, (len(probabilities), n)."""

    def summary(self, tails: Floats) -> Floats:
        """Each variable's mean, SD and quantiles at two `tails`, (n, 4)."""
        return np.column_stack([self.mean, self.sd, self.quantiles(tails).T])


@dataclass(frozen=True)
class SampledMarginals(Marginals):
    """n variables, from a `sample` (n, draws) with equal weights."""

    sample: Floats

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(self.sample.mean(axis=1))

    @cached_property
    def sd(self) -> Floats:
        return np.asarray(self.sample.std(axis=1))

    def quantiles(self, probabilities: Floats) -> Floats:
        return quantiles(self.sample, probabilities).T

    def summary_with_chances(self, tails: Floats, limits: Floats) -> Floats:
        """The `summary`, and then each variable's chance of exceeding each of its own `limits`, (n, c)."""
        chances = [np.mean(self.sample > own[:, None], axis=1) for own in limits.T]
        return np.column_stack([self.summary(tails), *chances])


@dataclass(frozen=True)
class MarginalMixture(Marginals):
    """n variables, each a mixture of K components with `weights` (K,), `centres` (K, n) and `spreads` (K, n).

    A component is centre + spread z for a standard normal z, or centre + spread warp(z) for a variable in `warps`.
    """

    weights: Floats
    centres: Floats
    spreads: Floats
    warps: dict[int, Floats]

    @cached_property
    def shape_moments(self) -> Floats:
        """E[warp(z)] and Var[warp(z)] for each variable, (2, n)."""
        moments = np.outer([0.0, 1.0], np.ones(self.centres.shape[1]))
        for column, warp in self.warps.items():
            mean = GRID_WEIGHTS @ warp
            moments[:, column] = mean, GRID_WEIGHTS @ (warp - mean) ** 2
        return moments

    @cached_property
    def component_means(self) -> Floats:
        return np.asarray(self.centres + self.spreads * self.shape_moments[0])

    @cached_property
    def mean(self) -> Floats:
        return self.weights @ self.component_means

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(
            self.weights @ (self.spreads**2 * self.shape_moments[1] + (self.component_means - self.mean) ** 2)
        )

    def distribution(self, values: Floats) -> tuple[Floats, Floats]:
        """The distribution function and the density at (m, n) values."""
        scores = (values[:, None] - self.centres) / self.spreads
        slopes = np.ones_like(scores) if self.warps else np.ones(())
        for column, warp in self.warps.items():
            scores[..., column] = np.interp(scores[..., column], warp, WARP_GRID)
            slopes[..., column] = np.interp(scores[..., column], WARP_GRID, np.gradient(warp, WARP_GRID))
        density = np.exp(-0.5 * scores**2) / (np.sqrt(2.0 * np.pi) * self.spreads * np.maximum(slopes, 1e-12))
        return self.weights @ special.ndtr(scores), self.weights @ density

    def summary_with_chances(self, tails: Floats, limits: Floats) -> Floats:
        """The `summary`, and then each variable's chance of exceeding each of its own `limits`, (n, c)."""
        return np.column_stack([self.summary(tails), np.clip(1.0 - self.distribution(limits.T)[0].T, 0.0, 1.0)])

    def quantiles(self, probabilities: Floats) -> Floats:
        """By Newton's method inside the bracket that Chebyshev's inequality gives."""
        target = probabilities[:, None]
        low = self.mean - self.sd / np.sqrt(target)
        high = self.mean + self.sd / np.sqrt(1.0 - target)
        values = self.mean + self.sd * special.ndtri(target)
        for _ in range(_MAX_STEPS):
            below, density = self.distribution(values)
            is_short = below < target
            low = np.where(is_short, values, low)
            high = np.where(is_short, high, values)
            step = (target - below) / np.maximum(density, 1e-12 / self.sd)
            values = values + step
            values = np.where((values >= low) & (values <= high), values, (low + high) / 2)
            if (np.abs(step) < 1e-5 * self.sd).all():
                break
        return np.asarray(values)


@dataclass(frozen=True)
class WithKnown(Marginals):
    """Some `others`, of which a few are `known` exactly, by place."""

    others: Marginals
    known: Mapping[int, float]

    def _put(self, values: Floats, known: list[float] | float) -> Floats:
        values = values.copy()
        values[..., list(self.known)] = known
        return values

    @property
    def mean(self) -> Floats:
        return self._put(self.others.mean, list(self.known.values()))

    @property
    def sd(self) -> Floats:
        return self._put(self.others.sd, 0.0)

    def quantiles(self, probabilities: Floats) -> Floats:
        with np.errstate(all="ignore"):  # a known one's own spread may be nil
            return self._put(self.others.quantiles(probabilities), list(self.known.values()))


def quantiles(sample: Floats, probabilities: Floats) -> Floats:
    """Quantiles (n, len(probabilities)) of each row of a sample. One vectorised sort beats `np.quantile`."""
    ordered, count = np.sort(sample, axis=1), sample.shape[1]
    position = np.clip(probabilities * count - 0.5, 0.0, count - 1.0)
    below = np.minimum(position.astype(np.int64), count - 2)
    found = ordered[:, below] + (position - below) * (ordered[:, below + 1] - ordered[:, below])
    return np.where(np.isnan(ordered[:, -1:]), np.nan, found)  # any NaN is sorted last, and leaves no quantile known


def weighted_summary(values: Floats, weights: Floats, tails: Floats) -> Floats:
    """The mean, the SD and the quantiles at two `tails`, (4,), of one variable's sample with weights that sum to 1."""
    mean = (weights * values).sum()  # a dot product would wake BLAS's threads
    sd = math.sqrt((weights * (values - mean) ** 2).sum())
    return np.array([mean, sd, *weighted_quantiles(values, weights, tails)])


def skewed_chances_above(values: Floats, skewness: Floats) -> Floats:
    """The chance that the variable of `skewed` exceeds some values."""
    bend = np.clip(skewness, -1.0, 1.0) / 6.0
    level = values * np.sqrt(1.0 + 2.0 * bend**2) + bend
    discriminant = 1.0 + 4.0 * bend * level
    scores = 2.0 * level / (1.0 + np.sqrt(np.maximum(discriminant, 0.0)))
    return np.asarray(special.ndtr(-scores))


def skewed(normal: Floats | float, skewness: Floats) -> Floats:
    """Map normal scores to a variable with mean 0, SD 1 and about this skewness, by the Cornish-Fisher quadratic.

    Past its turning point, over three SDs into the short tail, the quadratic is held level so that order is kept.
    """
    bend = np.clip(skewness, -1.0, 1.0) / 6.0
    normal = normal / np.maximum(1.0, -2.0 * bend * normal)
    return np.asarray((normal + bend * (normal**2 - 1.0)) / np.sqrt(1.0 + 2.0 * bend**2))
