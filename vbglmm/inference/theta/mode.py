"""The mode of q(θ): Fisher scoring while it is far away, then BFGS."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import ApproximationError
from vbglmm.inference.objective import TOLERANCE, Objective, Point

_MAX_STEPS = 150  # ten times what the slowest documented model takes
_LONGEST_STEP = 2.0  # in θ, beyond which no curvature is a guide
_NEAR = 0.3  # in θ: within this the curvature changes little enough for BFGS to learn it
_CLOSE_ENOUGH = 0.3  # squared posterior SDs. What follows corrects for the rest


@dataclass(frozen=True)
class Mode:
    """The best point found, minus the Hessian there, and the values on the way to it."""

    point: Point
    curvature: Floats
    is_logarithm: Booleans
    history: list[float]
    converged: bool

    @cached_property
    def covariance(self) -> Floats:
        return np.asarray(np.linalg.inv(self.curvature), float)

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the posterior mass round this peak, up to a constant."""
        return self.point.value - 0.5 * float(np.linalg.slogdet(self.curvature)[1])


def find_mode(objective: Objective, start: Floats, is_logarithm: Booleans, curvature: Floats | None = None) -> Mode:
    """Climb from `start`. Give `curvature` when the start is known to be near the mode."""
    size, scoring = len(start), curvature is None
    tolerance = 0.5 if scoring and size and not objective.exact else TOLERANCE
    point = objective.evaluate(start[None], tolerance)[0]
    if not math.isfinite(point.value):
        raise ApproximationError(
            "The posterior cannot be computed at its starting values. The usual causes are a prior far from the data's "
            "scale, and covariates or offsets so large that the linear predictor overflows."
        )
    history = [point.value]
    hessian = objective.information(point) + np.eye(size) if curvature is None else curvature
    for _ in range(_MAX_STEPS):
        step = np.asarray(np.linalg.solve(hessian, point.gradient), float)
        decrement = float(step @ point.gradient)
        # Where θ is poorly determined, a short distance in SDs can still be a long way in θ.
        if decrement < _CLOSE_ENOUGH and np.abs(step).max(initial=0.0) < _NEAR / 2:
            if tolerance == TOLERANCE:
                return Mode(point, hessian, is_logarithm, history, True)
            tolerance = TOLERANCE
            trial = objective.evaluate((point.theta + step)[None])[0]
            point = trial if math.isfinite(trial.value) else point
            history.append(point.value)
            continue
        tolerance = TOLERANCE if decrement < 100.0 or objective.exact else min(1e-4 * decrement, 10.0)
        trial = _search(objective, point, hessian, step, is_logarithm & scoring, tolerance)
        if trial is point:
            if scoring:  # the gain left is below the noise in the bound, or else the search is stuck
                return Mode(point, hessian, is_logarithm, history, decrement < 4.0)
            scoring, hessian = True, objective.information(point) + np.eye(size)
            continue
        moved = trial.theta - point.theta
        if scoring:
            hessian = objective.information(trial) + np.eye(size)
            scoring = objective.has_hessians or (np.abs(moved).max() > _NEAR and decrement > 10.0)
        if not scoring:
            hessian = update_curvature(hessian, moved, point.gradient - trial.gradient)
        point = trial
        history.append(point.value)
    return Mode(point, hessian, is_logarithm, history, False)


def _search(
    objective: Objective, point: Point, hessian: Floats, step: Floats, on_variance: Booleans, tolerance: float
) -> Point:
    """A better point along a step, or `point` itself if there is none."""
    decrement = float(step @ point.gradient)
    # Scoring is nearly exact for a variance, so the first try takes the step on that scale and not on its log's.
    first = np.where(on_variance, 0.5 * np.log(np.maximum(1.0 + 2.0 * step, 0.1)), step)
    for attempt in range(7):
        move = step if attempt else first
        move = move * min(1.0, _LONGEST_STEP / np.abs(move).max()) / 3.0**attempt
        if attempt and move @ hessian @ move < _CLOSE_ENOUGH / 3.0:  # too short to be worth finding
            break
        trial = objective.evaluate((point.theta + move)[None], tolerance)[0]
        # Quadrature error can hide a small rise, which a much smaller gradient then shows.
        flatter = trial.gradient @ np.linalg.solve(hessian, trial.gradient) < 0.25 * decrement
        if trial.value > point.value or (trial.value > point.value - 0.5 - 2e-5 * abs(point.value) and flatter):
            return trial
    return point


def update_curvature(hessian: Floats, moved: Floats, change: Floats) -> Floats:
    """BFGS with Powell's damping, which keeps the matrix positive definite."""
    expected = hessian @ moved
    predicted, found = float(moved @ expected), float(moved @ change)
    if found < 0.1 * predicted:
        share = 0.9 * predicted / (predicted - found)
        change, found = share * change + (1.0 - share) * expected, 0.1 * predicted
    return np.asarray(hessian + np.outer(change, change) / found - np.outer(expected, expected) / predicted)
