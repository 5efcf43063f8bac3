"""The predictive distribution of a new observation: the family's noise on top of the distribution of η."""

from collections.abc import Callable

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, Integers
from vbglmm.families import Family
from vbglmm.families.base import Auxiliary
from vbglmm.results.intervals import summarise_moments
from vbglmm.results.predict.distributions import MomentDistribution, SampledDistribution, inverse_link

_MAX_STEPS = 400


def needs_draws(family: Family) -> bool:
    """Whether a family's new observations must be simulated. `Family.distribution` knows no weights."""
    return family.is_predicted_by_draws or (family.weights_are_precisions and not family.is_quadratic)


def response_summary(
    family: Family,
    predictor: MomentDistribution | SampledDistribution,
    means: Floats,
    draws: Floats,
    sizes: Floats,
    tails: Floats,
    seed: int,
) -> Floats:
    """(n, 4) summaries of a new observation, from those of μ and from draws of the family's parameters, (k, draws).

    `sizes` holds each row's trials for a binomial, its weight for a Gaussian, and ones otherwise.
    """
    ones = np.ones(len(sizes))
    trials, weights = (sizes, ones) if family.support.has_trials else (ones, sizes)
    # The noise variance is quadratic in μ, so two points average it exactly.
    auxiliary = family.average_auxiliary(draws)
    mean, sd = means[:, 0], means[:, 1]
    below, above = (family.total_variance(mean + side * sd, auxiliary, trials) for side in (-1.0, 1.0))
    noise = np.maximum(below + above, 0.0) / 2
    summary = np.empty_like(means)
    summary[:, 0], summary[:, 1] = trials * mean, np.sqrt((trials * sd) ** 2 + noise / weights)
    if family.is_quadratic and isinstance(predictor, MomentDistribution):
        return summarise_moments(mean, summary[:, 1], predictor.skewness * (sd / summary[:, 1]) ** 3, tails)
    binary = (trials == 1.0) & family.support.has_trials
    summary[binary, 2:], rest = 1.0 - mean[binary, None] < tails, ~binary
    if isinstance(predictor, SampledDistribution):
        summary[rest, 2:] = simulated_ends(
            family, family.link.bounded(predictor.eta[rest]), draws, trials[rest], weights[rest], tails, seed
        )
    else:
        summary[rest, 2:] = _integrated_ends(family, predictor.take(rest), auxiliary, trials[rest], tails)
    return summary


def simulated_ends(
    family: Family, eta: Floats, draws: Auxiliary, trials: Floats, weights: Floats, tails: Floats, seed: int
) -> Floats:
    """Every row starts from the same random state, so its result does not depend on the other rows."""
    generator = np.random.default_rng([seed, 1])
    start, ends = generator.bit_generator.state, np.empty((len(eta), 2))
    ranks = np.minimum((tails * eta.shape[1]).astype(np.int64), eta.shape[1] - 1)
    by_row = [np.broadcast_to(each, eta.shape) for each in draws]
    for row in range(len(eta)):
        own = [each[row] for each in by_row]
        generator.bit_generator.state = start
        ends[row] = np.sort(family.sample(generator, eta[row], own, trials[row], weights[row]))[ranks]
    return ends


def _integrated_ends(
    family: Family, predictor: MomentDistribution, auxiliary: list[float], trials: Floats, tails: Floats
) -> Floats:
    """Solve E[P(Y ≤ y | η)] = tail. The trapezoid rule takes more nodes where the noise is small beside η's spread."""
    middle, above = inverse_link(family, predictor.mean), inverse_link(family, predictor.mean + predictor.sd)
    noise = np.sqrt(family.variance(middle, auxiliary) / np.maximum(trials, 1.0))
    ratio = np.maximum((above - middle) / np.maximum(noise, 1e-300), predictor.sd)
    refinement = np.clip(np.ceil(np.log2(np.hypot(1.0, ratio)) - 0.2), 0, 6).astype(np.int64)
    ends = np.empty((len(trials), 2))
    for level in np.unique(refinement):
        scores = np.linspace(-5.0, 5.0, 8 * 2**level + 1)
        chosen = np.flatnonzero(refinement == level)
        for rows in np.array_split(chosen, 1 + len(chosen) * len(scores) // (1 << 20)):
            means, weights = inverse_link(family, predictor.take(rows).at(scores)), special.softmax(-0.5 * scores**2)
            for end, tail in enumerate(tails):
                ends[rows, end] = _quantile(family, means, weights, auxiliary, trials[rows], tail)
    return ends


def _quantile(
    family: Family, means: Floats, weights: Floats, auxiliary: list[float], trials: Floats, tail: float
) -> Floats:
    """A quantile of each column's mixture over `means`, (nodes, n). A measurement is sought on the link's scale."""
    counts, distribution = family.support.is_discrete, family.distribution

    def excess(points: Floats, rows: Integers) -> Floats:
        y = np.maximum(points, 0.0) if counts else inverse_link(family, points)
        below = weights @ distribution(y, means[:, rows], auxiliary, trials[rows])
        return np.where(counts & (points < 0.0), 0.0, below) - tail

    mean = weights @ means
    sd = np.sqrt(trials**2 * (weights @ (means - mean) ** 2) + trials * (weights @ family.variance(means, auxiliary)))
    if not counts:
        start = family.predictor(np.clip(mean, *family.link.limits))
        step = np.clip(
            sd / np.maximum(inverse_link(family, start + 0.5) - inverse_link(family, start - 0.5), 1e-300), 1e-12, 5.0
        )
        return inverse_link(family, _search(excess, start + special.ndtri(tail) * step, step / 2, whole=False))
    start = np.floor(np.maximum(trials * mean + special.ndtri(tail) * sd, 0.0))
    return _search(excess, start, np.ceil(0.2 * sd + 1e-9), whole=True)


def _search(excess: Callable[[Floats, Integers], Floats], start: Floats, step: Floats, whole: bool) -> Floats:
    """The first point where each rising function reaches zero: stride out from `start` to a bracket, then halve it."""
    low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    under, over = np.full(len(start), -1.0), np.ones(len(start))
    tolerance = np.maximum(1.0, 1e-9 * step) if whole else step / 16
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
