"""Finds separate peaks of q(θ).

When a random slope's covariate is far from zero, variance in the slope implies huge SDs at that zero, which their
priors resist. So there can be a peak where the data win, and others where the priors do.
"""

import math
from dataclasses import replace

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import TOLERANCE, Objective, Point
from vbglmm.inference.theta.mode import Mode, find_mode
from vbglmm.inference.theta.proposal import LogDensity
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.model.variance import VarianceParameters
from vbglmm.policy import CORRECTIONS

_NEGLIGIBLE = 0.001  # a peak's mass over the largest one's, which is too little to move the end of an interval
_LOOSENING = 0.8  # the share of the log prior that is set aside to find the data's peak
_SEPARATION = 3.0  # in a peak's own SDs. A search that ends nearer to it has only found it again


def find_peaks(objective: Objective, variance: VarianceParameters, first: Mode, thorough: bool) -> list[Mode]:
    """The peaks whose mass matters, largest first, given the `first` one that was found."""
    if objective.is_out_of_patience or not any(block.may_have_peaks for block in variance.blocks):
        return [first]
    if not (thorough or first.covariance.diagonal().max() > CORRECTIONS.one_peak_sd**2):
        return [first]

    theta = first.point.theta
    loosened = _LoosenedPrior(objective, Reparameterisation(variance, theta).log_prior)
    where_data_win = find_mode(loosened, theta, variance.is_logarithm).point.theta
    peaks = [first]
    for start in (where_data_win, variance.second_start(theta)):
        peak = find_mode(objective, start, variance.is_logarithm)
        if all(_is_apart(peak, known) for known in peaks):
            peaks.append(peak)
    least_log_mass = max(peak.log_mass for peak in peaks) + math.log(_NEGLIGIBLE)
    return sorted((peak for peak in peaks if peak.log_mass > least_log_mass), key=lambda peak: -peak.log_mass)


def _is_apart(peak: Mode, known: Mode) -> bool:
    """Whether a peak lies outside the bulk of one that is known."""
    step = peak.point.theta - known.point.theta
    return bool(step @ known.curvature @ step > _SEPARATION**2)


class _LoosenedPrior(Objective):
    """An objective with most of its `log_prior` taken away."""

    def __init__(self, objective: Objective, log_prior: LogDensity) -> None:
        self.cost = objective.cost
        self.exact = objective.exact
        self._objective = objective
        self._log_prior = log_prior

    def information(self, point: Point) -> Floats:
        return self._objective.information(point)

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        points = self._objective.evaluate(thetas, tolerance)
        changes = self._change(thetas)
        slopes = differentiate(self._change, thetas)
        return [
            replace(point, value=point.value + change, gradient=point.gradient + slope)
            for point, change, slope in zip(points, changes, slopes, strict=True)
        ]

    def _change(self, thetas: Floats) -> Floats:
        """What is added to the objective, (N,), at N values of θ, (N, d)."""
        return -_LOOSENING * self._log_prior(thetas)
