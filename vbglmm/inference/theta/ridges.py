"""Follows the posterior's ridges towards zero SDs.

Two terms that can each explain the same variation make an L-shaped posterior, with one arm for each SD going to zero.
An arm can hold much of the mass and yet be too narrow for scattered points to find.
"""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.mode import update_curvature

_DEPTH = 5.0  # nats below the mode at which a walk ends
_MOST_STEPS, _MOST_CORRECTIONS = 8, 4


def walk_down(objective: Objective, mode: Point, covariance: Floats, index: int) -> list[Point]:
    """Points at ever smaller values of θ[index], with the other elements near their best for each."""
    others = np.arange(len(covariance)) != index
    curvature = np.linalg.inv(covariance)[np.ix_(others, others)]
    direction, step = covariance[index] / covariance[index, index], min(2.0 * math.sqrt(covariance[index, index]), 1.0)
    path = [mode]
    while len(path) <= _MOST_STEPS and path[-1].value > mode.value - _DEPTH:
        point = objective.evaluate((path[-1].theta - step * direction)[None])[0]
        for _ in range(_MOST_CORRECTIONS):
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
