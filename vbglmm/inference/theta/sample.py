"""A weighted sample of θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats, Integers, ordering, totals_by

_TAIL = 0.025
BATCHES = 4  # fewer would give too noisy an error, and more would each be too small to be evenly spread
_CENTRING = np.eye(BATCHES) - 1.0 / BATCHES


@dataclass(frozen=True)
class Sample:
    """Points (N, d), the target's log density at each, weights that sum to 1, and the log of the target's integral."""

    theta: Floats
    log_density: Floats
    weights: Floats
    log_integral: float

    @classmethod
    def weighed(cls, theta: Floats, log_density: Floats, log_proposal: Floats) -> "Sample":
        """By importance. A point where the target failed gets no weight, unless it failed at them all."""
        ratios = np.fmax(log_density - log_proposal, -1e300)
        weights = np.exp(ratios - (top := float(ratios.max())))
        return cls(theta, log_density, weights / weights.sum(), top + float(np.log(weights.mean())))

    @cached_property
    def effective_size(self) -> float:
        return 1.0 / float(np.square(self.weights).sum())

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.weights @ self.theta
        deviation = self.theta - mean
        return mean, (deviation.T * self.weights) @ deviation

    def interval_errors(self, values: Floats, batches: Integers) -> Floats:
        """For each column of (N, k): the standard errors of its 95% interval's ends, over its width, (2, k).

        Each point is in one of the `batches`, which are numbered in sets of BATCHES that were drawn alike. The errors
        come from the scatter of the tails' weights within those sets.
        """
        count = (int(batches[-1]) // BATCHES + 1) * BATCHES
        errors, expected = np.empty((2, values.shape[1])), _TAIL * totals_by(batches, self.weights, count)
        for column, own in enumerate(np.ascontiguousarray(values.T)):
            order = ordering(own)
            weights = self.weights.take(order)
            below = weights.cumsum() - weights / 2
            low, high = below.searchsorted([_TAIL, 1.0 - _TAIL]).tolist()
            parts = slice(low + 1), slice(max(high - 1, 0), None)
            tails = np.array([totals_by(batches.take(order[part]), weights[part], count) for part in parts]) - expected
            scatter = np.square(tails.reshape(2, -1, BATCHES) @ _CENTRING).sum(axis=(1, 2))
            spreads = np.sqrt(scatter * (BATCHES / (BATCHES - 1))).tolist()
            # The density at an end is read from a stretch that is wide enough to hold many points.
            lower, upper = (max(spread, 0.4 * _TAIL) for spread in spreads)
            places = [_TAIL - lower, _TAIL, _TAIL + lower, 1.0 - _TAIL - upper, 1.0 - _TAIL, 1.0 - _TAIL + upper]
            ends = np.interp(places, below, own.take(order)).tolist()
            errors[:, column] = (ends[2] - ends[0]) * spreads[0] / lower, (ends[5] - ends[3]) * spreads[1] / upper
            errors[:, column] /= 2.0 * (ends[4] - ends[1]) + 1e-300
        return errors

    def tails(self, values: Floats) -> tuple[Floats, Floats]:
        """For both tails of each column of (N, k): the mean θ there, (2k, d), and how far the interval's end moves
        for an error in the tail's probability, relative to its width, (2k,)."""
        order = ordering(values.T)
        weights = self.weights[order]
        below = np.cumsum(weights, axis=1) - weights / 2
        levels = np.array([0.015, 0.07, 0.93, 0.985])
        quantiles = np.array([np.interp(levels, below[k], values[order[k], k]) for k in range(len(order))]).T
        inside = np.vstack([quantiles[1, :, None] >= values.T, quantiles[2, :, None] <= values.T]) * self.weights
        sensitivities = np.diff(quantiles, axis=0)[[0, 2]] / (quantiles[3] - quantiles[0] + 1e-300)
        return inside @ self.theta / inside.sum(axis=1)[:, None], sensitivities.ravel() + 1e-9

    def choose(self, count: int, generator: np.random.Generator) -> tuple[Integers, Floats]:
        """At most `count` distinct points in random order, and every point's chance of being one.

        The chances follow a flatter density, which reaches further into tails that may have been made too light.
        """
        flattened = self.weights * np.exp(0.15 * np.fmin(np.nanmax(self.log_density) - self.log_density, 30.0))
        chances = np.minimum(count * flattened / flattened.sum(), 1.0)
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(generator.random(), chances)))))
        return generator.permutation(chosen), chances

    def thinned(self, count: int, generator: np.random.Generator) -> "Sample":
        """At most `count` of the points, reweighted to stand for them all."""
        if len(self.theta) <= count:
            return self
        chosen, chances = self.choose(count, generator)
        weights = self.weights[chosen] / chances[chosen]
        return Sample(self.theta[chosen], self.log_density[chosen], weights / weights.sum(), self.log_integral)

    def flattened(self) -> "Sample":
        """A rough sample with weights that are less uneven, so that more of its points count."""
        weights = np.sqrt(self.weights)
        return Sample(self.theta, self.log_density, weights / weights.sum(), self.log_integral)

    @cached_property
    def notable(self) -> Integers:
        """The points that have more than next to no weight. Some of the others may be beyond floating point."""
        return np.flatnonzero(self.weights > 1e-6 / len(self.weights))

    def without_negligible(self) -> "Sample":
        kept = self.notable
        weights, theta = self.weights.take(kept), self.theta.T.take(kept, axis=1).T  # each element stays contiguous
        return Sample(theta, self.log_density.take(kept), weights / weights.sum(), self.log_integral)
