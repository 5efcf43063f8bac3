"""Follows the posterior's ridges towards zero SDs.

Two terms that can each explain the same variation make an L-shaped posterior, with one arm for each SD going to zero.
An arm can hold much of the mass and yet be too narrow for scattered points to find. Its *ridge* is the profile of that
log SD: the points at which the other elements of θ are at their best.
"""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.mode import Mode, update_curvature
from vbglmm.inference.theta.proposal import Proposal
from vbglmm.policy import ROUTES

_NARROW = 2.5  # a variance over the conditional variance. Ridges that sampling missed all had more
_DEPTH = 5.0  # nats below the mode, past which an arm has too little mass to follow

# Steps along a ridge, in its log SD.
_MAX_STEPS = 8  # which reach an SD a thousandth of the mode's
_FIRST_STEP_SDS = 2.0  # in posterior SDs, which is just beyond the probes
_LONGEST_FIRST_STEP = 1.0  # since the ridge's direction is at first only a guess
_STEP_GROWTH = 1.3  # of each step over the one before, as the ridge straightens towards zero
_LONGEST_STEP = 1.2  # so that the points stay near enough to interpolate between

# Newton's steps in the other elements, from the side of a ridge to its crest.
_MAX_CORRECTIONS = 4  # each costs an evaluation, and the next step along the ridge goes on from wherever they end
_SMALL_GAIN = 0.3  # nats. A point that is so near the crest serves as well as one on it

# Arms that are far below a sharp peak.
_FAR = 2.0  # the fall in a log SD at which they are looked for
_UNSEEN = 8.0  # posterior SDs, beyond which the first draws seldom go
_DISTANCES = np.arange(5.0)  # in posterior SDs, for which the other elements may follow their regression on the log SD


def follow_ridges(objective: Objective, mode: Mode, covariance: Floats) -> list[Point]:
    """Points on the ridge of each log SD that may have one, given roughly the `covariance` of θ, (d, d)."""
    may_have_ridge = mode.is_logarithm & (covariance.diagonal() > ROUTES.firm_sd**2)
    if objective.batched:  # sampling the objective itself finds the broad ones
        may_have_ridge &= covariance.diagonal() * mode.curvature.diagonal() > _NARROW
    indices = np.flatnonzero(may_have_ridge).tolist()
    return [point for index in indices for point in _follow_ridge(objective, mode.point, covariance, index)]


def first_proposal(objective: Objective, mode: Mode, covariance: Floats) -> Proposal:
    """A proposal for a batched objective: a Gaussian at the mode, at each point of the ridges, and on each distant arm.

    Away from the mode, a log SD has an SD of at most 1.
    """
    means = [mode.point.theta]
    covariances = [covariance]
    for point in follow_ridges(objective, mode, covariance):
        curvature = objective.information(point) + np.eye(len(covariance))
        means.append(point.theta)
        covariances.append(np.asarray(np.linalg.inv(curvature), float))
    for index, theta in _distant_arms(objective, mode, covariance):
        given_log_sd = covariance - np.outer(covariance[index], covariance[index]) / covariance[index, index]
        given_log_sd[index, index] = 1.0
        means.append(theta)
        covariances.append(given_log_sd)
    return Proposal.gaussian(means, covariances)


def _distant_arms(objective: Objective, mode: Mode, covariance: Floats) -> list[tuple[int, Floats]]:
    """The index of each log SD that keeps some mass far below a sharp peak, with a value of θ there, (d,)."""
    peak = mode.point
    sds = np.sqrt(covariance.diagonal())
    indices = np.flatnonzero(mode.is_logarithm & (sds > ROUTES.firm_sd) & (_UNSEEN * sds < _FAR))
    if not len(indices):
        return []
    regressions = covariance[indices] / sds[indices, None]
    candidates = peak.theta - _DISTANCES[:, None] * regressions[:, None]  # (log SDs, distances, d)
    candidates[np.arange(len(indices)), :, indices] = peak.theta[indices, None] - _FAR
    values = objective.log_density(candidates.reshape(-1, len(sds))).reshape(len(indices), -1)
    return [
        (index, thetas[heights.argmax()])
        for index, thetas, heights in zip(indices.tolist(), candidates, values, strict=True)
        if heights.max() > peak.value - _DEPTH
    ]


def _follow_ridge(objective: Objective, peak: Point, covariance: Floats, index: int) -> list[Point]:
    """Points at ever smaller values of θ[index], with the other elements near their best for each."""
    is_other = np.arange(len(covariance)) != index
    curvature = np.linalg.inv(covariance)[np.ix_(is_other, is_other)]
    direction = covariance[index] / covariance[index, index]
    step = min(_FIRST_STEP_SDS * math.sqrt(covariance[index, index]), _LONGEST_FIRST_STEP)
    floor = peak.value - _DEPTH
    path = [peak]
    while len(path) <= _MAX_STEPS and path[-1].value > floor:
        predicted = objective.evaluate((path[-1].theta - step * direction)[None])[0]
        point, curvature = _climb_to_crest(objective, predicted, index, curvature, floor)
        if not math.isfinite(point.value):
            break
        direction = (path[-1].theta - point.theta) / step
        step = min(_STEP_GROWTH * step, _LONGEST_STEP)
        path.append(point)
    return path[1:]


def _climb_to_crest(
    objective: Objective, point: Point, index: int, curvature: Floats, floor: float
) -> tuple[Point, Floats]:
    """Improve a point with θ[index] held, unless it plainly cannot reach the value `floor`.

    `curvature`, (d - 1, d - 1), is that of the other elements, and is returned with what the steps have taught it.
    """
    is_other = np.arange(len(point.theta)) != index
    for _ in range(_MAX_CORRECTIONS):
        move = np.linalg.solve(curvature, point.gradient[is_other])
        gain = 0.5 * float(move @ point.gradient[is_other])
        if gain < _SMALL_GAIN or point.value + 2.0 * gain < floor:
            break
        move /= max(np.abs(move).max(), 1.0)
        trial = objective.evaluate((point.theta + np.insert(move, index, 0.0))[None])[0]
        if not math.isfinite(trial.value):
            break
        curvature = update_curvature(curvature, move, (point.gradient - trial.gradient)[is_other])
        if trial.value > point.value:
            point = trial
    return point, curvature
