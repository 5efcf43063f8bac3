"""Corrects the sample of a stand-in that is only roughly right, by evaluating the objective at some of its draws.

Importance weights on those draws alone would keep the full sampling error of a few hundred points. Instead the ratios
of the objective to the stand-in are regressed on polynomials of each element's normal score, and that regression
reweights the whole sample. What error is left comes only from the scatter of the ratios about it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.sample import Sample
from vbglmm.policy import BUDGETS, ROUTES

_AIM = 0.03  # the standard error of any mean, in posterior SDs
_DRAWS_FOR_CUBICS = 100  # for each element of θ. With fewer to spare, the polynomials are quadratics
_FEWEST_DRAWS_A_FEATURE = 2  # with fewer, the scatter about the regression could not be measured
_FIRST_DRAWS = 100  # that are evaluated before that scatter is first measured
_FIRST_DRAWS_A_FEATURE = 4  # and so many more for each feature
_MARGIN = 1.1  # on the draws that the aim seems to need, so that one more round is usually the last
_MAX_GROWTH = 2.0  # of the draws in one round, since the scatter of a few is a rough guide to the need
_RAW_SCATTER_SHARE = 0.5  # of the ratios' mean square, which counts as scatter however well the regression fits
_EXTREME = 0.002  # a probability beyond which the scores are held, so that no polynomial is large

# Newton's method for the regression.
_RIDGE = 1e-3  # on the features' second moments, which are about 1
_MAX_STEPS = 20  # a safeguard, as the problem is convex
_LONGEST_STEP = 0.5  # in any coefficient, so that the exponential cannot overshoot far
_TOLERANCE = 1e-4  # in any coefficient, which is far below its sampling error


@dataclass(frozen=True)
class Corrected:
    """The reweighted `sample`, the `points` that were evaluated, and the standard error of a mean in posterior SDs.

    `lost` is the share of the rough sample at which the objective failed.
    """

    sample: Sample
    points: list[Point]
    error: float
    lost: float


class _Tilt(NamedTuple):
    """The regression: the objective is about the stand-in times exp(constant + features · coefficients).

    `variance` is that of a corrected mean, in posterior variances, and `lost` is as in `Corrected`.
    """

    constant: float
    coefficients: Floats
    variance: float
    lost: float


def correct(objective: Objective, rough: Sample, budget: int, generator: np.random.Generator) -> Corrected | None:
    """Evaluate up to `budget` draws, until the correction is known well enough. None if the stand-in is too far off."""
    cheap_draws = int(min(BUDGETS.correcting / objective.cost, BUDGETS.correcting_draws))
    degree = 3 if cheap_draws > _DRAWS_FOR_CUBICS * rough.theta.shape[1] else 2
    features = _features(rough, degree)
    chosen, chances = rough.choose(min(budget, BUDGETS.correcting_draws), generator)
    if len(chosen) < _FEWEST_DRAWS_A_FEATURE * features.shape[1]:
        return None

    points: list[Point] = []
    wanted = max(_FIRST_DRAWS + _FIRST_DRAWS_A_FEATURE * features.shape[1], cheap_draws)
    while True:
        points += objective.evaluate(rough.theta[chosen[len(points) : wanted]])
        used = chosen[: len(points)]
        log_ratios = np.array([point.value for point in points]) - rough.log_density[used]
        weights = rough.weights[used] / chances[used]
        tilt = _fit_tilt(features[used], log_ratios, weights / weights.sum())
        if tilt is None:
            return None
        if tilt.variance < _AIM**2 or len(used) == len(chosen):
            break
        growth = min(_MARGIN * tilt.variance / _AIM**2, _MAX_GROWTH)
        wanted = min(int(len(used) * growth), len(chosen))
    solved = [point for point in points if math.isfinite(point.value)]
    return Corrected(_reweighted(rough, features, tilt), solved, math.sqrt(tilt.variance), tilt.lost)


def _features(sample: Sample, degree: int) -> Floats:
    """One, and the orthonormal Hermite polynomials of each element's normal score in a sample, (N, 1 + degree d)."""
    scores = np.empty(sample.theta.shape)
    for element, order in enumerate(np.argsort(sample.theta, axis=0).T):
        below = np.cumsum(sample.weights[order]) - sample.weights[order] / 2
        scores[order, element] = special.ndtri(np.clip(below, _EXTREME, 1.0 - _EXTREME))
    polynomials = [scores, (scores**2 - 1.0) / math.sqrt(2.0), scores * (scores**2 - 3.0) / math.sqrt(6.0)]
    return np.column_stack([np.ones(len(scores)), *polynomials[:degree]])


def _fit_tilt(features: Floats, log_ratios: Floats, weights: Floats) -> _Tilt | None:
    """The regression of n ratios on their `features`, (n, f), or None if they scatter too much to be trusted."""
    count, width = features.shape
    constant = float(special.logsumexp(log_ratios, b=weights))
    if not math.isfinite(constant):
        return None
    ratios = np.exp(log_ratios - constant)
    coefficients = _match_means(features, ratios, weights)
    residuals = ratios - np.exp(features @ coefficients)
    # Each coefficient that was fitted has taken up about one draw's worth of the scatter.
    variance = float(np.sum((weights * residuals) ** 2)) / (1.0 - width / count)
    raw_variance = float(np.sum((weights * ratios) ** 2))
    if count * max(variance, _RAW_SCATTER_SHARE * raw_variance) > ROUTES.correctable_scatter:
        return None
    return _Tilt(constant, coefficients, variance, lost=float(weights @ np.isinf(log_ratios)))


def _match_means(features: Floats, ratios: Floats, weights: Floats) -> Floats:
    """The λ, (f,), at which exp(features λ) gives the features the same weighted means as the ratios do."""
    coefficients = np.zeros(features.shape[1])
    ridge = _RIDGE * np.eye(features.shape[1])
    for _ in range(_MAX_STEPS):
        fitted = np.exp(features @ coefficients)
        curvature = (features.T * weights * fitted) @ features + ridge
        step = np.linalg.solve(curvature, (weights * (ratios - fitted)) @ features)
        length = np.abs(step).max()
        coefficients += step / max(1.0, length / _LONGEST_STEP)
        if length < _TOLERANCE:
            break
    return coefficients


def _reweighted(rough: Sample, features: Floats, tilt: _Tilt) -> Sample:
    """The whole sample under the regression, given all its points' `features`, (N, f)."""
    shifts = features @ tilt.coefficients
    weights = rough.weights * np.exp(shifts)
    return Sample(
        theta=rough.theta,
        log_density=rough.log_density + shifts + tilt.constant,
        weights=weights / weights.sum(),
        log_integral=rough.log_integral + tilt.constant,
    )
