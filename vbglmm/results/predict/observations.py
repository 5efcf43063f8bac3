"""A new observation by quadrature: the family's noise on top of the distribution of a row's predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, Integers
from vbglmm.families import Family
from vbglmm.families.links import IDENTITY, LOG, LOGIT
from vbglmm.results.intervals import summarise_moments
from vbglmm.results.predict.distributions import inverse_link
from vbglmm.results.predict.quadrature import Predictors, Rule, rules
from vbglmm.results.predict.quantities import Reading
from vbglmm.results.predict.trials import binary_ends, is_binary, trials_and_weights

_MAX_STEPS = 400
_FINEST = 6  # halvings of the step between the nodes along η


def needs_draws(family: Family) -> bool:
    """Whether a family's new observations must be simulated. Only a Gaussian's `sigma` can carry a row's weight."""
    return family.is_predicted_by_draws or (family.weights_are_precisions and not family.is_quadratic)


def response_summary(reading: Reading, predictors: Predictors, reaches: Floats, sizes: Floats, tails: Floats) -> Floats:
    """(n, 4) summaries of a new observation, from the moments and the `reaches` of the inputs that it reads.

    `sizes` are the rows' `observation_sizes`.
    """
    family = reading.family
    trials, weights = trials_and_weights(family, sizes)
    summary = np.empty((len(sizes), 4))
    for rows, rule in rules(reaches):
        values = predictors.take(rows).at(rule.first, rule.others)
        auxiliary = reading.auxiliary(values)
        expected = trials[rows] * reading.mean(values)
        noise = family.total_variance(inverse_link(family, values[0]), auxiliary, trials[rows]) / weights[rows]
        summary[rows, 0] = mean = rule.average(expected)
        summary[rows, 1] = np.sqrt(rule.average((expected - mean) ** 2 + noise))
    if family.is_quadratic and family.is_location and len(reading.inputs) == 1:
        skewness = predictors.skewness[0] * (predictors.sd[0] / summary[:, 1]) ** 3
        return summarise_moments(summary[:, 0], summary[:, 1], skewness, tails)

    summary[:, 2:] = binary_ends(summary[:, 0], tails)
    rest = np.flatnonzero(~is_binary(family, trials))
    predictors, reaches = predictors.take(rest), reaches[:, rest]
    halvings = _halvings(reading, predictors, reaches[0], trials[rest], weights[rest])
    for rows, rule in rules(reaches, halvings, _trapezoid_rule):
        own = rest[rows]
        mixture = _Mixture.of(reading, predictors.take(rows), rule, trials[own], weights[own])
        for end, tail in enumerate(tails):
            summary[own, 2 + end] = mixture.quantile(tail, summary[own, 0], summary[own, 1])
    return summary


def _halvings(reading: Reading, predictors: Predictors, reach: Floats, trials: Floats, weights: Floats) -> Integers:
    """How often to halve the step along η. It must be fine where the noise is small beside η's own spread."""
    family = reading.family
    auxiliary = reading.auxiliary(list(predictors.mean))
    middle = inverse_link(family, predictors.mean[0])
    move = np.abs(inverse_link(family, predictors.mean[0] + predictors.sd[0]) - middle)
    # Extra zeros widen an observation without smoothing the rest of its distribution.
    variance = family.plain.variance(middle, auxiliary[:-1] if family.has_zeros else auxiliary)
    noise = np.sqrt(variance / (np.maximum(trials, 1.0) * weights))
    ratio = np.maximum(move / np.maximum(noise, 1e-300), reach)
    return np.clip(np.ceil(np.log2(np.hypot(1.0, ratio)) - 0.2), 0, _FINEST).astype(np.int64)


def _trapezoid_rule(halvings: int) -> tuple[Floats, Floats]:
    scores = np.linspace(-5.0, 5.0, 8 * 2**halvings + 1)
    return scores, special.softmax(-0.5 * scores**2)


@dataclass(frozen=True)
class _Mixture:
    """For each of n rows, a `family` at the nodes of a `rule`. The last axis of every array runs over the rows."""

    family: Family
    rule: Rule
    means: Floats
    auxiliary: list[Any]
    trials: Floats

    @classmethod
    def of(cls, reading: Reading, predictors: Predictors, rule: Rule, trials: Floats, weights: Floats) -> "_Mixture":
        family = reading.family
        values = predictors.at(rule.first, rule.others)
        auxiliary = reading.auxiliary(values)
        if family.weights_are_precisions:
            auxiliary[0] = auxiliary[0] / np.sqrt(weights)
        return cls(family, rule, inverse_link(family, values[0]), auxiliary, trials)

    def distribution(self, y: Floats, rows: Integers) -> Floats:
        """P(Y ≤ y), with a y for each of some rows."""
        auxiliary = [own[..., rows] if np.ndim(own) else own for own in self.auxiliary]
        return self.rule.average(self.family.distribution(y, self.means[..., rows], auxiliary, self.trials[rows]))

    def quantile(self, tail: float, mean: Floats, sd: Floats) -> Floats:
        """Each row's, (n,). The search starts from that of a normal with the mixture's `mean` and `sd`."""
        if not self.family.support.is_discrete:
            return self._quantile_of_measurement(tail, mean, sd)

        def excess(points: Floats, rows: Integers) -> Floats:
            return np.where(points < 0.0, 0.0, self.distribution(np.maximum(points, 0.0), rows)) - tail

        start = np.floor(np.maximum(mean + special.ndtri(tail) * sd, 0.0))
        return _search(excess, start, np.ceil(0.2 * sd + 1e-9), whole=True)

    def _quantile_of_measurement(self, tail: float, mean: Floats, sd: Floats) -> Floats:
        """It is sought on a scale that has no limits, unless it lies in a mass at 0 or at 1."""
        family = self.family
        is_bounded = family.link.latent_variance is not None
        scale = IDENTITY if family.is_location else LOGIT if is_bounded else LOG
        found = np.full(len(mean), np.nan)
        every = np.arange(len(mean))
        if family.support.has_zero_mass:
            found[self.distribution(np.zeros(len(mean)), every) >= tail] = 0.0
            if is_bounded:
                found[self.distribution(np.full(len(mean), scale.limits[1]), every) < tail] = 1.0
        sought = np.flatnonzero(np.isnan(found))

        def excess(points: Floats, rows: Integers) -> Floats:
            return self.distribution(scale.inverse(scale.bounded(points)), sought[rows]) - tail

        start, step = scale.forward(np.clip(mean[sought], *scale.limits)), sd[sought]
        if not scale.is_linear:
            slope = scale.inverse(start + 0.5) - scale.inverse(start - 0.5)
            step = np.clip(step / np.maximum(slope, 1e-300), 1e-12, 5.0)
        points = _search(excess, start + special.ndtri(tail) * step, step / 2, whole=False)
        found[sought] = scale.inverse(scale.bounded(points))
        return found


def _search(excess: Callable[[Floats, Integers], Floats], start: Floats, step: Floats, whole: bool) -> Floats:
    """The first point where each rising function reaches zero: stride out from `start` to a bracket, then halve it."""
    low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    under, over = np.full(len(start), -1.0), np.ones(len(start))
    tolerance = np.maximum(1.0, 1e-9 * step) if whole else step / 15  # not a 16th, at which rounding would decide
    rows, points = np.arange(len(start)), start
    for number in range(_MAX_STEPS):
        values = excess(points, rows)
        reached = values >= 0.0
        high[rows[reached]], over[rows[reached]] = points[reached], values[reached]
        low[rows[~reached]], under[rows[~reached]] = points[~reached], values[~reached]
        if not len(rows := rows[high[rows] - low[rows] > tolerance[rows]]):
            break
        bottom, top, stride = low[rows], high[rows], step[rows] * 2.0**number
        points = np.where(np.isinf(top), bottom + stride, np.where(np.isinf(bottom), top - stride, (bottom + top) / 2))
        points = np.floor(points) if whole else points
    return high if whole else np.asarray(low + (high - low) * under / (under - over))
