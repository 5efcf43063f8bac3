"""Adaptive importance sampling, in rounds, until the ends of every interval are known well enough.

Each round draws from transport maps, one for each peak, that were fitted to the rounds before. A point is weighed
against the average of all the kept rounds' proposals, so a poor round cannot leave a huge weight behind.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import MAX_POINTS
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.transport import RUNS, Transport

LogDensity = Callable[[Floats], Floats]

# Standard errors of an interval's end, over its width. At AIM, two seeds seldom differ by 3% of the width.
AIM, ALARM = 0.008, 0.04
_MIN_COUNT = 2048  # so that a fit's draws are varied, however easy its intervals
_LONG_RUN = 12  # times the last short round. A run this long repays a better proposal, from an eighth as many points
_MAX_FITTED = 1000  # points for each element of θ, beyond which a fit gains too little to pay for itself
_MAX_REFITS = 4  # each makes every later point dearer to weigh
_GOOD_EFFICIENCY = 0.4  # an effective share of the points at which a proposal is worth sampling at length


@dataclass(frozen=True)
class Proposal:
    """A mixture of transport maps. Unless they are on `separate` peaks, the first fit to a sample makes them one."""

    shares: Floats
    components: Sequence[Transport]
    separate: bool = False

    @classmethod
    def gaussian(cls, means: Sequence[Floats], covariances: Sequence[Floats], separate: bool) -> "Proposal":
        components = [Transport.gaussian(*pair) for pair in zip(means, covariances, strict=True)]
        return cls(np.full(len(means), 1.0 / len(means)), components, separate)

    def _log_terms(self, theta: Floats) -> Floats:
        return np.log(self.shares)[:, None] + np.array([each.log_density(theta) for each in self.components])

    def log_density(self, theta: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(self._log_terms(theta), axis=0))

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
        """One step of the EM algorithm. Every component keeps a share, so that no peak is forgotten."""
        if not self.separate:
            return Proposal(np.ones(1), [Transport.fitted(sample.theta, sample.weights)])
        masses = special.softmax(self._log_terms(sample.theta), axis=0) * sample.weights + 1e-300
        shares = 0.9 * masses.sum(axis=1) + 0.1 / len(masses)
        return Proposal(shares, [Transport.fitted(sample.theta, own / own.sum()) for own in masses], True)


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
        efficiency = sample.effective_size / count * (proposal.separate or len(proposal.components) == 1)
        proposal, spent = proposal.refitted(sample), spent + count
        is_stuck = sample.effective_size > 20 * size and efficiency < 1.3 * best
        if efficiency > _GOOD_EFFICIENCY or is_stuck or spent + count > budget:
            return proposal, sample.without_negligible(), spent
        if efficiency < 2.0 * best:
            count = min(2 * count, budget - spent, MAX_POINTS)
        best = max(best, efficiency)


def sample_adaptively(
    log_density: LogDensity,
    proposal: Proposal,
    reported: Callable[[Floats], Floats],
    budgets: tuple[int, int],
    generator: np.random.Generator,
    sample: Sample | None = None,
) -> Sampled:
    """Sample until the intervals of the `reported` functions of θ are steady.

    The first of the `budgets` is the points that may be spent to reach AIM, and the second to get under ALARM. Give a
    `sample` if the proposal has been fitted to it already.
    """
    size, spent = len(proposal.components[0].margins), 0
    if sample is None:
        proposal, sample, spent = adapt(log_density, proposal, budgets[1] // 2, generator)
    places, sensitivities = sample.tails(reported(sample.theta))
    count = _likely_count(size, sensitivities, max(budgets[0] - spent, min(_MIN_COUNT, budgets[1] - spent), 16))
    if count >= _LONG_RUN * len(sample.theta):
        sample = proposal.sample(log_density, count // 8, generator).without_negligible()
        proposal, spent = proposal.refitted(sample), spent + count // 8
        places, sensitivities = sample.tails(reported(sample.theta))
    proposal = proposal.aimed(places, sensitivities)
    theta, values, log_total = np.empty((0, size)), np.empty(0), np.empty(0)
    retired: list[tuple[Proposal, int]] = []
    log_current, drawn = np.empty(0), 0  # of the present proposal: its density at every point, and its points
    while True:
        fresh, log_fresh = proposal.draw(count, generator)
        earlier = [each.log_density(fresh) + math.log(own) for each, own in retired]
        log_total = np.append(log_total, np.logaddexp.reduce([np.full(count, -np.inf), *earlier]))
        theta, values = np.hstack([theta.T, fresh.T]).T if len(theta) else fresh, np.append(values, log_density(fresh))
        log_current, drawn, spent = np.append(log_current, log_fresh), drawn + count, spent + count
        log_mixture = (
            np.logaddexp(log_total, log_current + math.log(drawn)) if retired else log_current + math.log(drawn)
        )
        sample = Sample.weighed(theta, values, log_mixture - math.log(len(theta))).without_negligible()
        natural = reported(sample.theta)
        errors = sample.interval_errors(natural) / _evenness(size, sample.effective_size / len(theta))
        left = budgets[bool(errors.max() > ALARM)] - spent
        if errors.max() <= AIM or left < len(theta) / 4:
            return Sampled(sample, errors)
        wanted = len(theta) * min(max((errors.max() / AIM) ** 2 - 1.0, 0.5), 2.0)
        count = min(1 << math.ceil(math.log2(wanted)), 1 << (left.bit_length() - 1), MAX_POINTS)
        if sample.effective_size < _GOOD_EFFICIENCY * len(theta) and len(retired) < _MAX_REFITS:
            retired, log_total, drawn = [*retired, (proposal, drawn)], log_mixture, 0
            some = sample.thinned(_MAX_FITTED * size, generator)
            proposal = proposal.refitted(some).aimed(*some.tails(reported(some.theta)))
            log_current = proposal.log_density(theta)


def _likely_count(size: int, sensitivities: Floats, budget: int) -> int:
    """The power of 2 that should reach AIM in one run, by a power law fitted to the spread over seeds."""
    wanted = 2048 * (0.0016 * size**1.7 * float(np.linalg.norm(sensitivities)) / AIM) ** 1.35
    wanted = max(min(1.8 * wanted, MAX_POINTS), _MIN_COUNT if size > 1 else _MIN_COUNT // 2)
    return 1 << int(math.log2(min(wanted, budget)))


def _evenness(size: int, efficiency: float) -> float:
    """How many times smaller the errors of evenly spread points are than those of independent ones.

    It was measured over seeds, as benchmarks/accuracy/seeds.py does. Uneven weights spoil the gain.
    """
    return max(12.0 / size * min(efficiency / _GOOD_EFFICIENCY, 1.0), 1.0)
