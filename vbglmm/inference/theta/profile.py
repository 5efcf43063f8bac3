"""Follows the posterior's ridges towards zero SDs.

Two terms that can each explain the same variation make an L-shaped posterior, with one arm for each SD going to zero.
An arm can hold much of the mass and yet be too narrow for scattered points to find.
"""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.importance import Proposal
from vbglmm.inference.theta.mode import Mode, update_curvature

FIRM_SD = 0.08  # a log SD that is known this well has no ridge towards zero
_NARROW = 2.5  # a variance over the conditional variance. Ridges that sampling missed all had more
_DEPTH = 5.0  # nats below the mode at which a profile ends
_MAX_STEPS, _MAX_CORRECTIONS = 8, 4  # which reach an SD a thousandth of the mode's


def follow_ridges(objective: Objective, mode: Mode, covariance: Floats) -> list[Point]:
    """The profile of each log SD that may have a ridge. A sampler of the objective itself finds the broad ones."""
    is_loose = mode.is_logarithm & (covariance.diagonal() > FIRM_SD**2)
    if objective.batched:
        is_loose &= covariance.diagonal() * mode.curvature.diagonal() > _NARROW
    indices = np.flatnonzero(is_loose).tolist()
    return [point for index in indices for point in _profile(objective, mode.point, covariance, index)]


def proposal_along(objective: Objective, mode: Point, covariance: Floats, ridges: list[Point]) -> Proposal:
    """A Gaussian at the mode and at each point of the ridges. Away from the mode, a log SD has an SD of at most 1."""
    local = (np.linalg.inv(objective.information(point) + np.eye(len(covariance))) for point in ridges)
    return Proposal.gaussian([point.theta for point in (mode, *ridges)], [covariance, *local], False)  # type: ignore[list-item]


def _profile(objective: Objective, mode: Point, covariance: Floats, index: int) -> list[Point]:
    """Points at ever smaller values of θ[index], with the other elements near their best for each."""
    others = np.arange(len(covariance)) != index
    curvature = np.linalg.inv(covariance)[np.ix_(others, others)]
    direction, step = covariance[index] / covariance[index, index], min(2.0 * math.sqrt(covariance[index, index]), 1.0)
    path = [mode]
    while len(path) <= _MAX_STEPS and path[-1].value > mode.value - _DEPTH:
        point = objective.evaluate((path[-1].theta - step * direction)[None])[0]
        for _ in range(_MAX_CORRECTIONS):
            move = np.linalg.solve(curvature, point.gradient[others])
            gain = 0.5 * float(move @ point.gradient[others])
            if gain < 0.3 or point.value + 2.0 * gain < mode.value - _DEPTH:
                break
            move /= max(np.abs(move).max(), 1.0)
            trial = objective.evaluate((point.theta + np.insert(move, index, 0.0))[None])[0]
            if not math.isfinite(trial.value):
                break
            curvature = update_curvature(curvature, move, (point.gradient - trial.gradient)[others])
            point = max(point, trial, key=lambda one: one.value)
        if not math.isfinite(point.value):
            break
        direction, step = (path[-1].theta - point.theta) / step, min(1.3 * step, 1.2)
        path.append(point)
    return path[1:]
