"""Adaptive importance sampling, until the ends of every interval are known well enough.

Short rounds first fit a proposal, and are then discarded. Long rounds follow, and are all kept. A point of those is
weighed against the average of all their proposals, so a poor round cannot leave a huge weight behind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from vbglmm._jit.threads import map_rows
from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import MAX_POINTS
from vbglmm.inference.theta.intervals import BATCHES, Tails, find_tails, interval_errors
from vbglmm.inference.theta.proposal import LogDensity, Proposal
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.transport import RUNS
from vbglmm.policy import DOUBTS

_FEWEST_POINTS = 16  # in any round, however small the budget

# The short rounds.
_POINTS_AN_ELEMENT = 64  # of θ, which are enough to fit a first map if a fifth of them are effective
_GOOD_EFFICIENCY = 0.4  # an effective share of the points at which a proposal is worth sampling at length
_SLOW_GAIN = 2.0  # a round that multiplies the efficiency by less than this is followed by a larger one
_NO_GAIN = 1.3  # and one that multiplies it by less than this, although it had enough points, is the last
_LONGEST_SHORT_ROUND = 8192  # since more points are better spent in long rounds, which refit too and are kept

# The long rounds.
_AIM = 0.01  # the standard error of an interval's end, over its width. Two seeds then seldom differ by 3% of the width
_MIN_COUNT = 2048  # so that a fit's draws are varied, however easy its intervals
_FIRST_GROWTH = 4  # the first long round's points over the first short round's
_RATE = 0.7  # errors fall about as this power of the number of points
_MARGIN = 1.8  # a round's points over the need, since they are then rounded down to a power of two
_MIN_GROWTH = 0.5  # a round's points over all so far. Fewer would not repay the weighing of them all again
_MAX_GROWTH = 4.0  # the same ratio, beyond which the errors so far are too rough to foretell the need
_WORTHWHILE_GROWTH = 0.25  # sampling ends once the allowance leaves no more growth than this
_MAX_FITTED = 1000  # points for each element of θ, beyond which a fit gains too little to pay for itself
_MAX_REFITS = 4  # each makes every later point dearer to weigh

# A whole run of points is more evenly spread than its batches are, so its error is only a share of what they imply.
# That share was measured over seeds on documented models, as benchmarks/accuracy/seeds.py does.
_ERROR_SHARE = 0.45
_ERROR_SHARE_AN_ELEMENT = 0.075  # of θ, since even spreading gains less in more dimensions


class Allowance(NamedTuple):
    """The points that sampling may spend to reach its aim, and those that it may spend to avoid failing."""

    to_aim: int
    to_avoid_failing: int


class Adapted(NamedTuple):
    """A `proposal`, the `sample` to which it was fitted, and the points that were `spent` in all the short rounds."""

    proposal: Proposal
    sample: Sample
    spent: int


@dataclass(frozen=True)
class Sampled:
    """A sample, and for each of k reported quantities the standard error of its interval's ends, over its width."""

    sample: Sample
    errors: Floats


def first_round(size: int) -> int:
    """The number of points to which a transport map is first fitted, if θ has this length. It is a power of two."""
    return 1 << math.ceil(math.log2(_POINTS_AN_ELEMENT * (size + 1)))


def adapt(target: LogDensity, proposal: Proposal, budget: int, generator: np.random.Generator) -> Adapted:
    """Refit the proposal in short rounds, for as long as they improve it and keep within a `budget` of points."""
    count = max(min(first_round(proposal.size), budget // 2), _FEWEST_POINTS)
    longest = max(_LONGEST_SHORT_ROUND, count)
    best_efficiency = 0.0
    spent = 0
    while True:
        sample = proposal.sample(target, count, generator)
        spent += count
        # A mixture's efficiency says nothing about that of the one map which replaces it.
        efficiency = 0.0 if proposal.is_mixture else sample.effective_size / count
        proposal = Proposal.fitted(sample)
        is_stuck = efficiency < _NO_GAIN * best_efficiency and (sample.has_steady_moments or count >= longest)
        if efficiency > _GOOD_EFFICIENCY or is_stuck or spent + count > budget:
            return Adapted(proposal, sample.without_negligible(), spent)
        if efficiency < _SLOW_GAIN * best_efficiency:
            count = min(2 * count, budget - spent, longest)
        best_efficiency = max(best_efficiency, efficiency)


def sample_adaptively(
    target: LogDensity,
    proposal: Proposal,
    reported: Callable[[Floats], Floats],
    allowance: Allowance,
    generator: np.random.Generator,
    sample: Sample | None = None,
) -> Sampled:
    """Sample the target until the intervals of the k `reported` functions of θ, (N, d) to (N, k), are steady.

    Give a `sample` if the proposal has been fitted to it already.
    """
    size = proposal.size
    spent = 0
    if sample is None:
        proposal, sample, spent = adapt(target, proposal, allowance.to_avoid_failing // 2, generator)
    to_aim = allowance.to_aim - spent
    to_avoid_failing = allowance.to_avoid_failing - spent
    error_share = min(_ERROR_SHARE + _ERROR_SHARE_AN_ELEMENT * size, 1.0)

    rounds = _LongRounds(target, reported, proposal.aimed(find_tails(sample, reported(sample.theta))))
    wanted: float = _first_long_round(size)
    left = max(min(max(to_aim, _MIN_COUNT), to_avoid_failing), _FEWEST_POINTS)
    while True:
        rounds.draw(_power_of_two_within(min(wanted, left, MAX_POINTS)), generator)
        whole = rounds.sample()
        sample = whole.without_negligible()
        values = rounds.values.take(whole.notable, axis=1).T
        errors = error_share * interval_errors(sample, values, rounds.batches.take(whole.notable))
        # If one point has all the weight, every batch agrees on intervals of no width.
        errors = np.maximum(errors, 1.0 / sample.effective_size)
        worst = errors.max()
        left = (to_avoid_failing if worst > DOUBTS.interval_error else to_aim) - rounds.count
        if worst <= _AIM or left < _WORTHWHILE_GROWTH * rounds.count:
            return Sampled(sample, errors.max(axis=0))

        wanted = rounds.count * _growth_needed(worst)
        if wanted >= rounds.count and len(rounds.retired) < _MAX_REFITS:
            thinned = sample.thinned(_MAX_FITTED * size, generator)
            centres = find_tails(thinned, values if thinned is sample else reported(thinned.theta)).centres
            # The measured errors are a better guide than the shape of the tails.
            rounds.change_proposal(Proposal.fitted(thinned).aimed(Tails(centres, errors.ravel())))


def _first_long_round(size: int) -> int:
    """The points in the first long round. One element of θ is spread so evenly that half the usual least will do."""
    return max(_MIN_COUNT, _FIRST_GROWTH * first_round(size)) if size > 1 else _MIN_COUNT // 2


def _growth_needed(error: float) -> float:
    """The next round's points over all so far, such that the error should fall to the aim."""
    needed = (error / _AIM) ** (1.0 / _RATE) - 1.0
    return float(min(max(_MARGIN * needed, _MIN_GROWTH), _MAX_GROWTH))


def _power_of_two_within(limit: float) -> int:
    """The largest power of two up to a limit. Such numbers of points are the most evenly spread."""
    return 1 << int(math.log2(limit))


class _LongRounds:
    """The `count` points of the long rounds so far, with the number of each one's batch, and their k reported `values`.

    If proposal gᵣ gave nᵣ of the N points, then a point's weight is the target over Σ nᵣ gᵣ / N. `retired` has each
    (gᵣ, nᵣ) but the present one.
    """

    def __init__(self, target: LogDensity, reported: Callable[[Floats], Floats], proposal: Proposal) -> None:
        self.count = 0
        self.values = np.empty((0, 0))  # (k, N)
        self._reported = reported
        self.batches = np.empty(0, int)
        self.retired: list[tuple[Proposal, int]] = []
        self._target = target
        self._proposal = proposal
        self._from_proposal = 0  # the points that the present proposal has given
        self._theta = np.empty((proposal.size, 0))  # (d, N), so that each element of θ is contiguous
        self._log_target = np.empty(0)
        self._log_proposal = np.empty(0)
        self._log_retired = np.empty(0)  # log Σ nᵣ gᵣ, over the retired proposals

    def draw(self, count: int, generator: np.random.Generator) -> None:
        """Add a round of `count` points from the present proposal."""
        theta, log_proposal = self._proposal.draw(count, generator)
        if self.retired:
            log_retired = reduce(_log_sum, (each.log_density(theta) + math.log(drawn) for each, drawn in self.retired))
        else:
            log_retired = np.full(count, -np.inf)
        values = map_rows(self._reported, theta).T
        self.values = np.concatenate([self.values, values], axis=1) if self.count else values
        self._theta = np.concatenate([self._theta, theta.T], axis=1)
        self._log_target = np.concatenate([self._log_target, self._target(theta)])
        self._log_proposal = np.concatenate([self._log_proposal, log_proposal])
        self._log_retired = np.concatenate([self._log_retired, log_retired])

        # Each of the proposal's runs becomes one set of batches.
        first_batch = (int(self.batches[-1]) // BATCHES + 1) * BATCHES if self.count else 0
        new_batches = first_batch + np.arange(count) * min(RUNS * BATCHES, count) // count
        self.batches = np.concatenate([self.batches, new_batches])
        self._from_proposal += count
        self.count += count

    def sample(self) -> Sample:
        """All the points, with their weights."""
        return Sample.weighed(self._theta.T, self._log_target, self._log_total() - math.log(self.count))

    def change_proposal(self, proposal: Proposal) -> None:
        """Retire the present proposal, and draw from this one from now on."""
        self._log_retired = self._log_total()
        self.retired.append((self._proposal, self._from_proposal))
        self._proposal = proposal
        self._log_proposal = proposal.log_density(self._theta.T)
        self._from_proposal = 0

    def _log_total(self) -> Floats:
        """log Σ nᵣ gᵣ at each point, (N,), over all the proposals."""
        present = self._log_proposal + math.log(self._from_proposal)
        return _log_sum(self._log_retired, present) if self.retired else present


def _log_sum(first: Floats, second: Floats) -> Floats:
    """log(exp(first) + exp(second)), in half the time of `logaddexp`."""
    gap = np.fmin(-np.abs(first - second), 0.0)  # two infinities give NaN, which this makes zero
    return np.asarray(np.maximum(first, second) + np.log(1.0 + np.exp(gap)))
