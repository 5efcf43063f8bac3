"""A weighted sample of θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats, Integers

_LEAST_LOG_WEIGHT = -1e300  # finite, so that the weights are even, and not NaN, where the target failed everywhere
_NEGLIGIBLE = 1e-6  # a weight over the mean weight. All such points together hold under this share of the mass
_STEADY_POINTS = 20  # effective points for each element of θ, which give a covariance that is worth using
_FLATTENING = 0.15  # the share of the log density that `choose` sets aside, which widens a Gaussian by 8%
_DEEPEST_FAVOURED = 30.0  # nats below the top. It limits a point's gain from that flattening to 90 times


@dataclass(frozen=True)
class Sample:
    """N points `theta`, (N, d), with the target's `log_density` at each and `weights` that sum to 1, both (N,).

    `log_integral` is the log of the target's integral.
    """

    theta: Floats
    log_density: Floats
    weights: Floats
    log_integral: float

    @classmethod
    def weighed(cls, theta: Floats, log_density: Floats, log_proposal: Floats) -> "Sample":
        """An importance sample. A point where the target failed gets no weight, unless it failed at them all."""
        log_weights = np.fmax(log_density - log_proposal, _LEAST_LOG_WEIGHT)
        largest = float(log_weights.max())
        weights = np.exp(log_weights - largest)
        return cls(theta, log_density, weights / weights.sum(), largest + float(np.log(weights.mean())))

    @cached_property
    def effective_size(self) -> float:
        """1 / Σ w², which is the number of equally weighted points that would be as good."""
        return 1.0 / float(np.square(self.weights).sum())

    @property
    def has_steady_moments(self) -> bool:
        """Whether the effective size is enough to estimate the covariance of θ."""
        return self.effective_size > _STEADY_POINTS * self.theta.shape[1]

    def moments(self) -> tuple[Floats, Floats]:
        """The mean, (d,), and the covariance, (d, d), of θ."""
        mean = self.weights @ self.theta
        deviation = self.theta - mean
        return mean, (deviation.T * self.weights) @ deviation

    def choose(self, count: int, generator: np.random.Generator) -> tuple[Integers, Floats]:
        """The numbers of at most `count` distinct points, in random order, and each point's chance of being one, (N,).

        The chances follow a flatter density, which reaches further into tails that may have been made too light.
        """
        depths = np.fmin(np.nanmax(self.log_density) - self.log_density, _DEEPEST_FAVOURED)
        flattened = self.weights * np.exp(_FLATTENING * depths)
        chances = np.minimum(count * flattened / flattened.sum(), 1.0)
        # This is systematic sampling: a point is chosen if its chance carries the running total past a whole number.
        running_total = np.cumsum(np.append(generator.random(), chances))
        chosen = np.flatnonzero(np.diff(np.floor(running_total)))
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
        """The numbers of the points whose weights are not negligible. The others may be beyond floating point."""
        return np.flatnonzero(self.weights > _NEGLIGIBLE / len(self.weights))

    def without_negligible(self) -> "Sample":
        """The sample of the `notable` points alone."""
        kept = self.notable
        theta = self.theta.T.take(kept, axis=1).T  # each element of θ stays contiguous
        weights = self.weights.take(kept)
        return Sample(theta, self.log_density.take(kept), weights / weights.sum(), self.log_integral)
