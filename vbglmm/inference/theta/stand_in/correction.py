"""Corrects a sample from an interpolant that is only roughly right, by evaluating some of its draws.

Importance weights on those draws alone would keep the full sampling error of a few hundred points. Instead the weights
are regressed on polynomials of each coordinate's normal score, and the fit reweights the whole sample. What error is
left comes only from the scatter of the weights about that fit.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.sample import Sample

_ERROR = 0.03  # in posterior SDs: the standard error that is aimed at, in any mean
_MAX_DRAWS = 1600
_SECONDS = 0.4  # what may be spent on doing better than that aim
_MAX_SCATTER = 2.5  # the weights' squared coefficient of variation. Past this they cannot be trusted to show their own


@dataclass(frozen=True)
class Corrected:
    """The reweighted sample, the points that were evaluated, and the standard error of a mean in posterior SDs.

    `lost` is the share of the rough sample at which the objective failed.
    """

    sample: Sample
    points: list[Point]
    error: float
    lost: float


def correct(objective: Objective, rough: Sample, budget: int, generator: np.random.Generator) -> Corrected | None:
    """Evaluate draws until the correction is known well enough. None if the interpolant is too far off.

    `budget` is the most that may be evaluated.
    """
    affordable = int(min(_SECONDS / objective.cost, _MAX_DRAWS))
    features = _features(rough, 3 if affordable > 100 * rough.theta.shape[1] else 2)
    chosen, chances = rough.choose(min(budget, _MAX_DRAWS), generator)
    if len(chosen) < 2 * features.shape[1]:
        return None
    points: list[Point] = []
    count = max(100 + 4 * features.shape[1], affordable)
    while True:
        points += objective.evaluate(rough.theta[chosen[len(points) : count]])
        used = chosen[: len(points)]
        base = rough.weights[used] / chances[used] / np.sum(rough.weights[used] / chances[used])
        gaps = np.array([point.value for point in points]) - rough.log_density[used]
        if not math.isfinite(level := float(special.logsumexp(gaps, b=base))):
            return None
        ratios = np.exp(gaps - level)
        tilt = _regress(features[used], ratios, base)
        # Each coefficient that was fitted has taken up about one draw's worth of the scatter.
        variance = np.sum((base * (ratios - np.exp(features[used] @ tilt))) ** 2) / (1.0 - len(tilt) / len(used))
        if len(used) * max(variance, float(np.sum((base * ratios) ** 2)) / 2.0) > _MAX_SCATTER:
            return None
        if variance < _ERROR**2 or len(used) == len(chosen):
            break
        count = min(int(len(used) * min(1.1 * variance / _ERROR**2, 2.0)), len(chosen))
    shifts = features @ tilt
    weights = rough.weights * np.exp(shifts)
    sample = Sample(
        rough.theta, rough.log_density + shifts + level, weights / weights.sum(), rough.log_integral + level
    )
    kept = [point for point in points if math.isfinite(point.value)]
    return Corrected(sample, kept, math.sqrt(variance), float(base @ np.isinf(gaps)))


def _features(sample: Sample, degree: int) -> Floats:
    """(N, 1 + degree d): one, and Hermite polynomials of each coordinate's normal score in the sample."""
    scores = np.empty(sample.theta.shape)
    for column, order in enumerate(np.argsort(sample.theta, axis=0).T):
        below = np.cumsum(sample.weights[order]) - sample.weights[order] / 2
        scores[order, column] = special.ndtri(np.clip(below, 0.002, 0.998))
    polynomials = [scores, (scores**2 - 1.0) / math.sqrt(2.0), scores * (scores**2 - 3.0) / math.sqrt(6.0)]
    return np.column_stack([np.ones(len(scores)), *polynomials[:degree]])


def _regress(features: Floats, ratios: Floats, weights: Floats) -> Floats:
    """The λ at which exp(features λ) gives the features the same weighted means as the ratios do."""
    tilt, ridge = np.zeros(features.shape[1]), 1e-3 * np.eye(features.shape[1])
    for _ in range(20):
        fitted = np.exp(features @ tilt)
        step = np.linalg.solve(
            (features.T * weights * fitted) @ features + ridge, (weights * (ratios - fitted)) @ features
        )
        tilt += step / max(1.0, 2.0 * np.abs(step).max())
        if np.abs(step).max() < 1e-4:
            break
    return tilt
