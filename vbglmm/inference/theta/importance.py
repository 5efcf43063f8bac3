"""Adaptive importance sampling, in rounds, until the ends of every interval are known well enough.

Each round draws from a transport map that was fitted to the rounds before. A point is weighed
against the average of all the kept rounds' proposals, so a poor round cannot leave a huge weight behind.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import MAX_POINTS
from vbglmm.inference.theta.sample import BATCHES, Sample
from vbglmm.inference.theta.transport import RUNS, Transport
from vbglmm.policy import DOUBTS

LogDensity = Callable[[Floats], Floats]

_AIM = 0.01  # the standard error of an interval's end, over its width. Two seeds then seldom differ by 3% of the width
_MIN_COUNT = 2048  # so that a fit's draws are varied, however easy its intervals
_RATE = 0.7  # errors fall about as this power of the number of points
_MARGIN, _MAX_GROWTH = 1.8, 4.0  # a round's points over the need, before rounding down, and over all so far
_MAX_FITTED = 1000  # points for each element of θ, beyond which a fit gains too little to pay for itself
_MAX_REFITS = 4  # each makes every later point dearer to weigh
_GOOD_EFFICIENCY = 0.4  # an effective share of the points at which a proposal is worth sampling at length


@dataclass(frozen=True)
class Proposal:
    """A mixture of transport maps, with these `shares`. The first fit to a sample makes them one."""

    shares: Floats
    components: Sequence[Transport]

    @classmethod
    def gaussian(cls, means: Sequence[Floats], covariances: Sequence[Floats]) -> "Proposal":
        """An equal mixture of Gaussians."""
        components = [Transport.gaussian(*pair) for pair in zip(means, covariances, strict=True)]
        return cls(np.full(len(means), 1.0 / len(means)), components)

    def log_density(self, theta: Floats) -> Floats:
        """At (N, d) points."""
        terms = np.log(self.shares)[:, None] + np.array([each.log_density(theta) for each in self.components])
        return np.asarray(np.logaddexp.reduce(terms, axis=0))

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Points (count, d), and the log density at each."""
        if len(self.components) == 1:
            return self.components[0].draw(count, generator)
        counts = np.diff(np.round(count * np.cumsum(self.shares)), prepend=0.0).astype(int).tolist()
        theta = np.vstack([each.draw(own, generator)[0] for each, own in zip(self.components, counts, strict=True)])
        return theta, self.log_density(theta)

    def sample(self, log_density: LogDensity, count: int, generator: np.random.Generator) -> Sample:
        theta, log_proposal = self.draw(count, generator)
        return Sample.weighed(theta, log_density(theta), log_proposal)

    def aimed(self, places: Floats, sensitivities: Floats) -> "Proposal":
        """With more points in those of `Sample.tails` where they most steady the ends of an interval."""
        if len(self.components) > 1:
            return self
        shares = np.round(RUNS / 2 * sensitivities**2 / np.sum(sensitivities**2)) / RUNS
        chosen = np.flatnonzero(shares)[: RUNS // 2]
        return Proposal(self.shares, [self.components[0].aimed(places[chosen], shares[chosen])])

    def refitted(self, sample: Sample) -> "Proposal":
        """One transport map, fitted to a sample."""
        return Proposal(np.ones(1), [Transport.fitted(sample.theta, sample.weights)])


class Allowance(NamedTuple):
    """The points that sampling may spend to reach its aim, and those that it may spend to avoid failing."""

    to_aim: int
    to_avoid_failing: int


@dataclass(frozen=True)
class Sampled:
    """A sample, and for each reported quantity the standard error of its interval's ends, over its width."""

    sample: Sample
    errors: Floats


def first_round(size: int) -> int:
    """The points that a transport map in so many dimensions is first fitted to."""
    return 1 << math.ceil(math.log2(64 * size + 64))


def adapt(
    log_density: LogDensity, proposal: Proposal, budget: int, generator: np.random.Generator
) -> tuple[Proposal, Sample, int]:
    """Short rounds, for as long as they improve the proposal. Also returns the last of them, and the points spent."""
    size = len(proposal.components[0].margins)
    count, best, spent = max(min(first_round(size), budget // 2), 16), 0.0, 0
    while True:
        sample = proposal.sample(log_density, count, generator)
        efficiency = sample.effective_size / count * (len(proposal.components) == 1)
        proposal, spent = proposal.refitted(sample), spent + count
        is_stuck = sample.effective_size > 20 * size and efficiency < 1.3 * best
        if efficiency > _GOOD_EFFICIENCY or is_stuck or spent + count > budget:
            return proposal, sample.without_negligible(), spent
        if efficiency < 2.0 * best:
            count = min(2 * count, budget - spent, MAX_POINTS)
        best = max(best, efficiency)


class _WeighedPoints:
    """All the points of the long rounds. Each is weighed against the average of the rounds' proposals."""

    def __init__(self, log_density: LogDensity, proposal: Proposal) -> None:
        self._target, self.proposal, self._drawn = log_density, proposal, 0
        self.retired: list[tuple[Proposal, int]] = []
        self._theta = np.empty((len(proposal.components[0].margins), 0))
        # At each point: the target, the present proposal, and the retired ones times their numbers of points.
        self._logs, self.batches = np.empty((3, 0)), np.empty(0, int)

    def __len__(self) -> int:
        return len(self.batches)

    def draw(self, count: int, generator: np.random.Generator) -> None:
        theta, log_proposal = self.proposal.draw(count, generator)
        earlier = (each.log_density(theta) + math.log(drawn) for each, drawn in self.retired)
        logs = self._target(theta), log_proposal, reduce(_log_sum, earlier) if self.retired else np.full(count, -np.inf)
        self._theta, self._logs = np.hstack([self._theta, theta.T]), np.hstack([self._logs, logs])
        first = (int(self.batches[-1]) // BATCHES + 1) * BATCHES if len(self) else 0
        self.batches = np.append(self.batches, first + np.arange(count) * min(RUNS * BATCHES, count) // count)
        self._drawn += count

    def _log_total(self) -> Floats:
        present = self._logs[1] + math.log(self._drawn)
        return _log_sum(self._logs[2], present) if self.retired else present

    def sample(self) -> Sample:
        return Sample.weighed(self._theta.T, self._logs[0], self._log_total() - math.log(len(self)))

    def change(self, proposal: Proposal) -> None:
        self._logs[1:] = proposal.log_density(self._theta.T), self._log_total()
        self.retired.append((self.proposal, self._drawn))
        self.proposal, self._drawn = proposal, 0


def sample_adaptively(
    log_density: LogDensity,
    proposal: Proposal,
    reported: Callable[[Floats], Floats],
    allowance: Allowance,
    generator: np.random.Generator,
    sample: Sample | None = None,
) -> Sampled:
    """Sample until the intervals of the `reported` functions of θ are steady.

    Give a `sample` if the proposal has been fitted to it already.
    """
    size, spent = len(proposal.components[0].margins), 0
    if sample is None:
        proposal, sample, spent = adapt(log_density, proposal, allowance.to_avoid_failing // 2, generator)
    rounds = _WeighedPoints(log_density, proposal.aimed(*sample.tails(reported(sample.theta))))
    wanted: float = max(_MIN_COUNT, 4 * first_round(size)) if size > 1 else _MIN_COUNT // 2
    left = max(min(max(allowance.to_aim - spent, _MIN_COUNT), allowance.to_avoid_failing - spent), 16)
    while True:
        rounds.draw(_power_of_two(min(wanted, left, MAX_POINTS)), generator)
        sample = (whole := rounds.sample()).without_negligible()
        errors = sample.interval_errors(reported(sample.theta), rounds.batches.take(whole.notable)) * _evenness(size)
        is_failing = errors.max() > DOUBTS.interval_error
        left = (allowance.to_avoid_failing if is_failing else allowance.to_aim) - spent - len(rounds)
        if errors.max() <= _AIM or left < len(rounds) / 4:
            return Sampled(sample, errors.max(axis=0))
        wanted = len(rounds) * min(max(_MARGIN * ((errors.max() / _AIM) ** (1.0 / _RATE) - 1.0), 0.5), _MAX_GROWTH)
        if wanted >= len(rounds) and len(rounds.retired) < _MAX_REFITS:
            some = sample.thinned(_MAX_FITTED * size, generator)
            places = some.tails(reported(some.theta))[0]
            rounds.change(rounds.proposal.refitted(some).aimed(places, errors.ravel() + 1e-9))


def _log_sum(one: Floats, two: Floats) -> Floats:
    """`logaddexp`, in half the time."""
    return np.asarray(np.maximum(one, two) + np.log(1.0 + np.exp(np.fmin(-np.abs(one - two), 0.0))))


def _power_of_two(limit: float) -> int:
    """The largest up to a limit. Such numbers of points are the most evenly spread."""
    return 1 << int(math.log2(limit))


def _evenness(size: int) -> float:
    """A run's error over what its batches imply, since it is more evenly spread than they are.

    It was measured over seeds on documented models, as benchmarks/accuracy/seeds.py does.
    """
    return min(0.45 + 0.075 * size, 1.0)
