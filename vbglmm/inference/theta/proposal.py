"""What the importance sampler draws from: a mixture of transport maps at first, and one map once it is fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.threads import map_rows
from vbglmm._util.arrays import Floats
from vbglmm.inference.theta.intervals import Tails
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.transport import RUNS, Transport

LogDensity = Callable[[Floats], Floats]  # from N values of θ, (N, d), to the log density at each, (N,)

_TAIL_RUNS = RUNS // 2  # about half of the points may be aimed at tails, and the rest must cover the bulk
_LEAST_SENSITIVITY = 1e-9  # so that the tails have shares even if none of them is sensitive


@dataclass(frozen=True)
class Proposal:
    """A mixture of C transport maps, with `shares`, (C,), that sum to 1."""

    shares: Floats
    components: Sequence[Transport]

    @classmethod
    def gaussian(cls, means: Sequence[Floats], covariances: Sequence[Floats]) -> "Proposal":
        """An equal mixture of Gaussians, each given heavier tails."""
        components = [Transport.gaussian(*pair) for pair in zip(means, covariances, strict=True)]
        return cls(np.full(len(means), 1.0 / len(means)), components)

    @classmethod
    def fitted(cls, sample: Sample) -> "Proposal":
        """One transport map, fitted to a sample."""
        return cls(np.ones(1), [Transport.fitted(sample.theta, sample.weights)])

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.components[0].margins.shape[0]

    @property
    def is_mixture(self) -> bool:
        return len(self.components) > 1

    def log_density(self, theta: Floats) -> Floats:
        """The proposal's log density, (N,), at N values of θ, (N, d)."""
        if not self.is_mixture:
            return map_rows(self.components[0].log_density, theta)
        terms = np.log(self.shares)[:, None] + np.array([each.log_density(theta) for each in self.components])
        return np.asarray(np.logaddexp.reduce(terms, axis=0))

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Evenly spread values of θ, (count, d), and the proposal's log density at each, (count,)."""
        if not self.is_mixture:
            return self.components[0].draw(count, generator)
        ends = np.round(count * np.cumsum(self.shares))
        counts = np.diff(ends, prepend=0.0).astype(int).tolist()
        theta = np.vstack([each.draw(own, generator)[0] for each, own in zip(self.components, counts, strict=True)])
        return theta, self.log_density(theta)

    def sample(self, target: LogDensity, count: int, generator: np.random.Generator) -> Sample:
        """An importance sample of the `target`, of `count` points."""
        theta, log_proposal = self.draw(count, generator)
        return Sample.weighed(theta, target(theta), log_proposal)

    def aimed(self, tails: Tails) -> "Proposal":
        """The proposal with more points in those tails where they most steady the ends of an interval."""
        if self.is_mixture:
            return self
        squares = (tails.sensitivities + _LEAST_SENSITIVITY) ** 2
        shares = np.round(_TAIL_RUNS * squares / squares.sum()) / RUNS
        chosen = np.flatnonzero(shares)[:_TAIL_RUNS]
        return Proposal(self.shares, [self.components[0].aimed(tails.centres[chosen], shares[chosen])])
