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
from vbglmm.policy import ROUTES

_NARROW = 2.5  # a variance over the conditional variance. Ridges that sampling missed all had more
_DEPTH = 5.0  # nats below the mode at which a profile ends
_FAR, _UNSEEN = 2.0, 8.0  # a fall in a log SD, and the number of its SDs beyond which the first draws seldom go
_MAX_STEPS, _MAX_CORRECTIONS = 8, 4  # which reach an SD a thousandth of the mode's


def follow_ridges(objective: Objective, mode: Mode, covariance: Floats) -> list[Point]:
    """The profile of each log SD that may have a ridge. A sampler of the objective itself finds the broad ones."""
    is_loose = mode.is_logarithm & (covariance.diagonal() > ROUTES.firm_sd**2)
    if objective.batched:
        is_loose &= covariance.diagonal() * mode.curvature.diagonal() > _NARROW
    indices = np.flatnonzero(is_loose).tolist()
    return [point for index in indices for point in _profile(objective, mode.point, covariance, index)]


def first_proposal(objective: Objective, mode: Mode, covariance: Floats) -> Proposal:
    """For a batched objective: a Gaussian at the mode, at each point of the ridges, and on each distant arm.

    Away from the mode, a log SD has an SD of at most 1.
    """
    means, covariances = [mode.point.theta], [covariance]
    for point in follow_ridges(objective, mode, covariance):
        means.append(point.theta)
        covariances.append(np.asarray(np.linalg.inv(objective.information(point) + np.eye(len(covariance))), float))
    for index, theta in _distant_arms(objective, mode, covariance):
        means.append(theta)
        covariances.append(covariance - np.outer(covariance[index], covariance[index]) / covariance[index, index])
        covariances[-1][index, index] = 1.0
    return Proposal.gaussian(means, covariances)


def _distant_arms(objective: Objective, mode: Mode, covariance: Floats) -> list[tuple[int, Floats]]:
    """Each log SD that keeps some mass far below a sharp peak, with a point there.

    The other elements are tried at several distances along their regression on it.
    """
    sd, peak = np.sqrt(covariance.diagonal()), mode.point
    if not len(indices := np.flatnonzero(mode.is_logarithm & (sd > ROUTES.firm_sd) & (_UNSEEN * sd < _FAR))):
        return []
    thetas = peak.theta - np.arange(5.0)[:, None] * (covariance[indices] / sd[indices, None])[:, None]
    thetas[np.arange(len(indices)), :, indices] = peak.theta[indices, None] - _FAR
    values = objective.log_density(thetas.reshape(-1, len(sd))).reshape(len(indices), -1)
    found = zip(indices.tolist(), thetas, values, strict=True)
    return [(index, line[own.argmax()]) for index, line, own in found if own.max() > peak.value - _DEPTH]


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
