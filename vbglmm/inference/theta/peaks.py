"""Finds separate peaks of q(θ).

When a random slope's covariate is far from zero, variance in the slope implies huge SDs at that zero, which their
priors resist. So there can be a peak where the data win, and others where the priors do.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import TOLERANCE, Objective, Point
from vbglmm.inference.theta.mode import Mode, find_mode
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.model.variance import VarianceParameters
from vbglmm.policy import CORRECTIONS

_NEGLIGIBLE = 0.001  # relative to the largest peak's mass
_LOOSENING = 0.8  # the share of the log prior that is set aside to find the data's peak


class _Tilted(Objective):
    """An objective plus a known function of θ."""

    def __init__(self, objective: Objective, tilt: Callable[[Floats], Floats]) -> None:
        self._objective, self._tilt, self.cost, self.exact = objective, tilt, objective.cost, objective.exact

    def information(self, point: Point) -> Floats:
        return self._objective.information(point)

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        points = self._objective.evaluate(thetas, tolerance)
        tilts = zip(points, self._tilt(thetas), differentiate(self._tilt, thetas), strict=True)
        return [replace(one, value=one.value + value, gradient=one.gradient + slope) for one, value, slope in tilts]


def find_peaks(objective: Objective, variance: VarianceParameters, first: Mode, thorough: bool) -> list[Mode]:
    """The peaks that have mass that matters, largest first."""
    peaks, theta = [first], first.point.theta
    is_strained = any(block.may_have_peaks for block in variance.blocks)
    if not is_strained or not (thorough or first.covariance.diagonal().max() > CORRECTIONS.one_peak_sd**2):
        return peaks
    log_prior = Reparameterisation(variance, theta).log_prior
    loosened = find_mode(_Tilted(objective, lambda at: -_LOOSENING * log_prior(at)), theta, variance.is_logarithm)
    for start in (loosened.point.theta, variance.second_start(theta)):
        peak = find_mode(objective, start, variance.is_logarithm)
        steps = [(peak.point.theta - other.point.theta, other.curvature) for other in peaks]
        if all(step @ curvature @ step > 9.0 for step, curvature in steps):
            peaks.append(peak)
    least = max(peak.log_mass for peak in peaks) + math.log(_NEGLIGIBLE)
    return sorted((peak for peak in peaks if peak.log_mass > least), key=lambda peak: -peak.log_mass)
