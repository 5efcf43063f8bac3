"""Finds and joins separate peaks of q(θ).

When a random slope's covariate is far from zero, variance in the slope implies huge SDs at that zero, which their
priors resist. So there can be a peak where the data win, and others where the priors do.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import TOLERANCE, Objective, Point
from vbglmm.inference.theta.chart import CovarianceChart
from vbglmm.inference.theta.explore import Exploration, explore
from vbglmm.inference.theta.importance import LEAST_EFFECTIVE_SIZE, Sample
from vbglmm.inference.theta.mode import Summit, find_mode
from vbglmm.inference.theta.surrogate import squared_distances
from vbglmm.model.variance import VarianceParameters

_SURE_SD = 0.03  # a log SD known this well is over 100 nats from zero, which no prior's second peak makes up
_NEGLIGIBLE = 0.001  # relative to the largest peak's mass
_DRAWS = 1200  # from each peak
_LOOSENING = 0.8  # the share of the log prior that is set aside to find the data's peak


class _Tilted:
    """An objective plus a known function of θ."""

    def __init__(self, objective: Objective, tilt: Callable[[Floats], Floats]) -> None:
        self._objective, self._tilt, self.cost, self.exact = objective, tilt, objective.cost, objective.exact

    def information(self, point: Point) -> Floats:
        return self._objective.information(point)

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        return self.tilt(self._objective.evaluate(thetas, tolerance))

    def tilt(self, points: list[Point]) -> list[Point]:
        theta = np.array([point.theta for point in points])
        tilts = zip(points, self._tilt(theta), differentiate(self._tilt, theta), strict=True)
        return [replace(one, value=one.value + value, gradient=one.gradient + slope) for one, value, slope in tilts]


def find_peaks(objective: Objective, variance: VarianceParameters, first: Summit, thorough: bool) -> list[Summit]:
    """The peaks that have mass that matters, largest first."""
    peaks, theta = [first], first.point.theta
    is_strained = any(block.may_have_peaks for block in variance.blocks)
    if not is_strained or not (thorough or np.linalg.inv(first.curvature).diagonal().max() > _SURE_SD**2):
        return peaks
    log_prior = CovarianceChart(variance, theta).log_prior
    loosened = find_mode(_Tilted(objective, lambda at: -_LOOSENING * log_prior(at)), theta, variance.is_logarithm)
    for start in (loosened.point.theta, variance.second_start(theta)):
        peak = find_mode(objective, start, variance.is_logarithm)
        steps = [(peak.point.theta - other.point.theta, other.curvature) for other in peaks]
        if all(step @ curvature @ step > 9.0 for step, curvature in steps):
            peaks.append(peak)
    least = max(peak.log_mass for peak in peaks) + math.log(_NEGLIGIBLE)
    return sorted((peak for peak in peaks if peak.log_mass > least), key=lambda peak: -peak.log_mass)


def _log_share(centres: Floats, number: int, theta: Floats) -> Floats:
    """The log of one of a set of smooth functions that sum to 1, each of which is nearly 1 round its own centre."""
    gap = squared_distances(centres, centres)[np.triu_indices(len(centres), 1)].min()
    return np.asarray(special.log_softmax(-8.0 * squared_distances(theta, centres) / gap, axis=1)[:, number])


def explore_peaks(
    objective: Objective, variance: VarianceParameters, peaks: list[Summit], generator: np.random.Generator
) -> Exploration:
    """Split q(θ) into a part round each peak, so that none is neglected for an easier one, and join their samples."""
    centres, points, logs, problems = np.array([peak.point.theta for peak in peaks]), [], [], list[str]()
    for number, peak in enumerate(peaks):
        share = partial(_log_share, centres, number)
        part, chart = _Tilted(objective, share), CovarianceChart(variance, peak.point.theta, tilt=share)
        found = explore(part, replace(peak, point=part.tilt([peak.point])[0]), chart, generator)
        sample = found.sample.thinned(_DRAWS, generator)
        fresh = part.evaluate(sample.theta)
        gaps = np.array([point.value for point in fresh]) - sample.log_density
        points += fresh
        problems += found.problems
        logs.append(sample.log_integral + np.log(sample.weights) + gaps)
    ratios = np.concatenate(logs)
    points, ratios = [points[k] for k in np.flatnonzero(np.isfinite(ratios))], ratios[np.isfinite(ratios)]
    theta, values = np.array([point.theta for point in points]), np.array([point.value for point in points])
    sample = Sample(theta, values, special.softmax(ratios), float(special.logsumexp(ratios)))
    if sample.effective_size < LEAST_EFFECTIVE_SIZE:
        problems.append("The variance parameters have separate peaks, which could not be weighed against each other.")
    diagnostics = {"theta_route": "peaks", "theta_points": len(points), "theta_ess": sample.effective_size}
    return Exploration(sample, points, None, problems, diagnostics)
