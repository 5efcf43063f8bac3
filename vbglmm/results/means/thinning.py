"""Thins sums over very many rows, so that they need not visit every row at every draw.

All the rows give a sum's value and its slope in the unknowns at the posterior mean. What is left is small, and a few
*followed* rows stand for the others in it. Their number is raised until four times as many give the same answer.
Each element of θ would need a pass of its own over all the rows, so the slope in θ comes from a larger sample instead.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers, totals_by
from vbglmm.posterior import Posterior
from vbglmm.results.linear import Linear
from vbglmm.results.means.integration import Quantity, quantity_at
from vbglmm.results.means.sums import Rest, Summands, Sums
from vbglmm.results.shared_draws import DrawBatch, SharedDraws

_FIRST_FOLLOWED = 8  # rows for each sum
_REFINEMENT = 4
_TOLERANCE = 0.015  # in posterior SDs, which is the Monte Carlo error of a table's mean
_PILOT_DRAWS = 32  # at which that is tested. They span about two SDs on each side
_ONE_SD = (0.16, 0.5, 0.84)  # the probabilities below a normal's mean, and below one SD on either side
# For each followed row, the evaluations of other rows that give the slope in θ. They add a sixth to a table's 4,000.
_EVALUATIONS_FOR_THETA = 128
_THETA_STEP = 1e-4  # for slopes. θ has no units, and a secant across its posterior would overshoot a lognormal mean
_LEAST_CHANCE = 0.2  # over the mean. A row that does not move with η may still move with a variance


class Thinning:
    """Chooses the rows to follow, for any sums of one posterior. They use its fitted effects only `with_effects`."""

    def __init__(self, posterior: Posterior, *, with_effects: bool) -> None:
        self._posterior = posterior
        self._with_effects = with_effects

    @cached_property
    def centre(self) -> DrawBatch:
        """The posterior mean, as one draw."""
        return DrawBatch.at_means(self._posterior, with_effects=self._with_effects)

    @cached_property
    def _stencil(self) -> DrawBatch:
        """The `centre`, and then d copies of it, in each of which one element of θ is a step higher."""
        centre = self.centre
        thetas = np.vstack([centre.theta, centre.theta + _THETA_STEP * np.eye(centre.theta.shape[1])])
        count = len(thetas)
        effects = [own.repeat(count, axis=2) for own in centre.effects]
        return replace(centre, span=slice(count), beta=centre.beta.repeat(count, axis=0), theta=thetas, effects=effects)

    @cached_property
    def _pilot(self) -> list[DrawBatch]:
        count = int(min(_PILOT_DRAWS, self._posterior.distinct_joint_draws))
        return list(SharedDraws(self._posterior, count, 0).batches(with_effects=self._with_effects))

    def _at_pilot(self, sums: Sums) -> Floats:
        return np.concatenate([sums.at(batch) for batch in self._pilot], axis=2)

    def thinned(self, quantity: Quantity, summands: Summands) -> Sums:
        """Sums that follow no more of the summands than they must."""
        sizes = np.bincount(summands.targets, minlength=summands.count)
        if sizes.max() <= _REFINEMENT * _FIRST_FOLLOWED:
            return Sums(quantity, summands)
        tangents = _Tangents(quantity, summands, self._posterior, self.centre, self._stencil, self._pilot[0])
        counts = np.full(summands.count, _FIRST_FOLLOWED)
        is_open: Booleans = counts < sizes
        coarse = self._at_pilot(tangents.following(counts))
        while is_open.any():
            finer = np.where(is_open, _REFINEMENT * counts, counts)
            fine = self._at_pilot(tangents.following(finer))
            is_open &= ~(_relative_errors(coarse, fine) <= _TOLERANCE).all(axis=0)
            counts = np.where(is_open, finer, counts)
            is_open &= counts < sizes
            coarse = fine
        return tangents.following(counts)


def _relative_errors(coarse: Floats, fine: Floats) -> Floats:
    """The root mean square, over the draws on the last axis, of each draw's error in units of the spread round it.

    That is the distance from the median to the quantile one SD out on the draw's own side, or to the draw if it is
    further. The SD itself would not do: one huge draw of a lognormal mean would hide any error in the others.
    """
    low, median, high = np.quantile(fine, _ONE_SD, axis=-1, keepdims=True)
    spreads = np.maximum(np.where(fine < median, median - low, high - median), np.abs(fine - median))
    with np.errstate(over="ignore"):  # a sum that does not vary has no room for any error
        return np.asarray(np.sqrt(np.mean(np.square((coarse - fine) / (spreads + 1e-300)), axis=-1)))


def _strata(summands: Summands) -> Integers:
    """A number for each summand that rises with its target, and within that with its group if it has a fitted effect.

    A group's rows all bend the same way at a draw, so a sample should take its share of each group. The groups are
    those of the factor that has the most, whose effects are the least certain.
    """
    rows = summands.terms[0].rows
    codes = [rows.known(number)[0] for number in rows.fitted_factors()]
    groups = max(codes, key=np.max, default=np.zeros(len(summands), np.int64))
    return np.asarray(summands.targets * (np.int64(groups.max()) + 1) + groups)


class _Tangents:
    """Every summand's tangent at the posterior mean, the `centre`: a straight line in each term's predictors."""

    def __init__(
        self,
        quantity: Quantity,
        summands: Summands,
        posterior: Posterior,
        centre: DrawBatch,
        stencil: DrawBatch,
        some: DrawBatch,
    ) -> None:
        """The `stencil` gives slopes in θ. `some` draws show how far η moves, which sets its step in any units."""
        self._stencil = stencil
        self._quantity = quantity
        self._summands = summands
        self._posterior = posterior
        first_rows = summands.terms[0].rows.take(slice(_PILOT_DRAWS)).by_predictor
        steps = {
            name: 1e-3 * float(np.std(some.predictor(own) - centre.predictor(own))) + 1e-300
            for name, own in first_rows.items()
        }
        values = np.zeros(len(summands))  # the first of the quantity's
        self._intercepts = np.zeros((quantity.width, len(summands)))
        self._slopes = []  # (width, n) for each predictor of each term
        for rows, coefficients in summands.terms:
            level = quantity_at(quantity, centre, rows)[:, :, 0]
            values += coefficients * level[0]
            self._intercepts += coefficients * level
            for name, step in steps.items():
                self._slopes.append((quantity_at(quantity, centre, rows, {name: step})[:, :, 0] - level) / step)
                self._intercepts -= coefficients * self._slopes[-1] * centre.predictor(rows.by_predictor[name])[:, 0]
        self._of_all = self._sums(summands, slice(None))

        # The rows that move a sum most are the likeliest to be followed. Sorting spreads those over groups and values.
        targets, shares = summands.targets, summands.shares
        steepness = np.abs(self._slopes[: len(steps)]).sum(axis=(0, 1))  # of the first term
        chances = shares * steepness * np.abs(summands.terms[0].coefficients)
        chances += shares * (_LEAST_CHANCE * self._by_target(chances) / self._by_target(shares) + 1e-100)
        self._chances = chances / self._by_target(chances)
        self._order = np.argsort(_strata(summands) + 0.5 * (values - values.min()) / (np.ptp(values) + 1e-300))
        self._cumulative = np.cumsum(self._chances[self._order])
        self._sizes = np.bincount(targets, minlength=summands.count)

    def _by_target(self, values: Floats) -> Floats:
        """For each summand, the total of some values over all those of its target."""
        return np.asarray(totals_by(self._summands.targets, values, self._summands.count)[self._summands.targets])

    def _sums(self, some: Summands, places: slice | Integers) -> list[Linear]:
        """For each of the quantity's values, the sums of the tangents of `some` summands, at these `places` in all."""
        by_predictor = some.by_predictor()
        sums = []
        for intercepts, *slopes in zip(self._intercepts, *self._slopes, strict=True):
            linear = by_predictor.linear(self._posterior, [some.shares * own[places] for own in slopes])
            sums.append(linear.shifted(totals_by(some.targets, some.shares * intercepts[places], some.count)))
        return sums

    def _theta_slopes(self, some: Summands) -> Floats:
        """The slopes in θ of the sums of `some` summands, (width, count, d)."""
        values = Sums(self._quantity, some).at(self._stencil)
        return np.asarray((values[:, :, 1:] - values[:, :, :1]) / _THETA_STEP)

    def following(self, counts: Integers) -> Sums:
        """Sums that follow so many rows each, (count,), or all if there are no more."""
        followed, places = self._sample(counts)
        less_followed = self._sums(replace(followed, shares=-followed.shares), places)
        linear = [of_all + less for of_all, less in zip(self._of_all, less_followed, strict=True)]
        larger, _ = self._sample(counts * max(_EVALUATIONS_FOR_THETA // len(self._stencil), 1))
        theta_slopes = self._theta_slopes(larger) - self._theta_slopes(followed)
        return Sums(self._quantity, followed, Rest(linear, theta_slopes, self._stencil.theta[0]))

    def _sample(self, counts: Integers) -> tuple[Summands, Integers]:
        """A systematic sample of so many summands for each target, reweighted to stand for all, and their places."""
        summands = self._summands
        sampled = np.where(counts < self._sizes, counts, 0)
        targets = np.repeat(np.arange(summands.count), sampled)
        within = (np.arange(len(targets)) - (np.cumsum(sampled) - sampled)[targets] + 0.5) / sampled[targets]
        # Each target's chances add up to 1, so its rows begin where as many whole numbers have passed as targets.
        earlier = np.cumsum(self._sizes > 0) - 1
        picks = self._order[np.searchsorted(self._cumulative, earlier[targets] + within)]
        factors = totals_by(picks, 1.0 / (sampled[targets] * self._chances[picks]), len(summands))
        factors += np.repeat(sampled == 0, self._sizes)
        places = np.flatnonzero(factors)
        return summands.take(places, summands.shares[places] * factors[places]), places
