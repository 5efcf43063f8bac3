"""The mode of q(θ): Fisher scoring while it is far away, then BFGS.

With a gradient g and a curvature H, Newton's step is H⁻¹g. Its *decrement*, gᵀH⁻¹g, is the squared distance to the mode
in posterior SDs, and twice the gain that is left.
"""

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

# Decrements.
_CLOSE_ENOUGH = 0.3  # at which the search ends. The exploration that follows corrects for the rest
_WITHIN_NOISE = 4.0  # below which a search that can rise no further is put down to the noise in the bound
_WITHIN_BULK = 10.0  # below which BFGS takes over, even after a long step
_DISTANT = 100.0  # above which a step needs only a rough gradient

# The nats that may be left in q(α | θ) while the mode is distant.
_FIRST_TOLERANCE = 0.5  # at the start, where the distance is not yet known
_TOLERANCE_SHARE = 1e-4  # of the decrement, which is an error of about a hundredth of the step
_LOOSEST_TOLERANCE = 10.0  # so that each solution is still a good start for the next

# The search along one step.
_MAX_TRIES = 7  # the last of which is under a 700th of the step
_SHORTENING = 3.0  # of each try over the next
_SHORTEST_MOVE = _CLOSE_ENOUGH / 3.0  # in squared posterior SDs. A shorter one is not worth finding
_LEAST_VARIANCE_RATIO = 0.1  # after a step over before it, since scoring may ask for a negative variance
_FLATTER = 0.25  # a ratio of decrements, at which a try has halved the distance to the mode
_NOISE = 0.5  # nats, by which the error of quadrature may lower a value
_RELATIVE_NOISE = 2e-5  # and the share of the value that it may add to those, as it grows with the groups

_LEAST_CURVATURE_RATIO = 0.1  # along a move, after an update by BFGS over before it


@dataclass(frozen=True)
class Mode:
    """The best `point` found, minus the Hessian there, (d, d), and the `history` of values on the way to it.

    `is_logarithm`, (d,), marks the elements of θ that are logs of scales.
    """

    point: Point
    curvature: Floats
    is_logarithm: Booleans
    history: list[float]
    converged: bool

    @cached_property
    def covariance(self) -> Floats:
        """Laplace's estimate of the covariance of θ, (d, d)."""
        return np.asarray(np.linalg.inv(self.curvature), float)

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the log of the posterior mass round this peak, up to a constant."""
        return self.point.value - 0.5 * float(np.linalg.slogdet(self.curvature)[1])


def find_mode(objective: Objective, start: Floats, is_logarithm: Booleans, curvature: Floats | None = None) -> Mode:
    """Climb from `start`, (d,). Give the `curvature`, (d, d), when the start is known to be near the mode."""
    search = _Search(objective, start, is_logarithm, curvature)
    converged = search.climb()
    return Mode(search.point, search.curvature, is_logarithm, search.history, converged)


class _Search:
    """The state of one search: its `point`, the `curvature` that scales its steps, and the `history` of its values."""

    def __init__(self, objective: Objective, start: Floats, is_logarithm: Booleans, curvature: Floats | None) -> None:
        self._objective = objective
        self._is_logarithm = is_logarithm
        self._is_scoring = curvature is None
        may_be_rough = self._is_scoring and start.size > 0 and not objective.exact
        self._tolerance = _FIRST_TOLERANCE if may_be_rough else TOLERANCE
        self.point = objective.evaluate(start[None], self._tolerance)[0]
        if not math.isfinite(self.point.value):
            raise ApproximationError(
                "The posterior cannot be computed at its starting values. The usual causes are a prior far from the "
                "data's scale, and covariates or offsets so large that the linear predictor overflows."
            )
        self.history = [self.point.value]
        self.curvature = self._information(self.point) if curvature is None else curvature

    def climb(self) -> bool:
        """Take steps until there is no need or no way to go on, and say whether the mode was reached."""
        for _ in range(_MAX_STEPS):
            if self._objective.is_out_of_patience:
                break
            step = np.asarray(np.linalg.solve(self.curvature, self.point.gradient), float)
            decrement = float(step @ self.point.gradient)
            # Where θ is poorly determined, a short distance in SDs can still be a long way in θ.
            if decrement < _CLOSE_ENOUGH and np.abs(step).max(initial=0.0) < _NEAR / 2:
                if self._tolerance == TOLERANCE:
                    return True
                self._step_accurately(step)
                continue

            if decrement < _DISTANT or self._objective.exact:
                self._tolerance = TOLERANCE
            else:
                self._tolerance = min(_TOLERANCE_SHARE * decrement, _LOOSEST_TOLERANCE)
            better = self._search_along(step, decrement)
            if better is not None:
                self._move_to(better, decrement)
            elif self._is_scoring:
                return decrement < _WITHIN_NOISE
            else:  # what BFGS has learned may be at fault
                self._is_scoring = True
                self.curvature = self._information(self.point)
        return False

    def _information(self, point: Point) -> Floats:
        """The curvature for scoring, (d, d). The identity stands for the prior's, and keeps it positive definite."""
        return self._objective.information(point) + np.eye(point.theta.size)

    def _step_accurately(self, step: Floats) -> None:
        """Take a short step at the full tolerance, since a rough solution cannot show that the mode is reached."""
        self._tolerance = TOLERANCE
        trial = self._objective.evaluate((self.point.theta + step)[None])[0]
        if math.isfinite(trial.value):
            self.point = trial
        self.history.append(self.point.value)

    def _search_along(self, step: Floats, decrement: float) -> Point | None:
        """A better point along Newton's step, if ever shorter tries can find one."""
        point = self.point
        # Scoring is nearly exact for a variance, so the first try takes the step on that scale and not on its log's.
        variance_ratios = np.maximum(1.0 + 2.0 * step, _LEAST_VARIANCE_RATIO)
        first_step = np.where(self._is_logarithm & self._is_scoring, 0.5 * np.log(variance_ratios), step)
        for attempt in range(_MAX_TRIES):
            move = step if attempt else first_step
            move = move * min(1.0, _LONGEST_STEP / np.abs(move).max()) / _SHORTENING**attempt
            if attempt and move @ self.curvature @ move < _SHORTEST_MOVE:
                break
            trial = self._objective.evaluate((point.theta + move)[None], self._tolerance)[0]
            if trial.value > point.value or self._may_hide_a_rise(trial, decrement):
                return trial
        return None

    def _may_hide_a_rise(self, trial: Point, decrement: float) -> bool:
        """Whether a trial is lower only by the error of quadrature, while its gradient is much smaller."""
        is_within_noise = trial.value > self.point.value - _NOISE - _RELATIVE_NOISE * abs(self.point.value)
        trial_decrement = float(trial.gradient @ np.linalg.solve(self.curvature, trial.gradient))
        return is_within_noise and trial_decrement < _FLATTER * decrement

    def _move_to(self, better: Point, decrement: float) -> None:
        """Accept a point, and renew the curvature: by scoring after a long move, and by BFGS from then on."""
        move = better.theta - self.point.theta
        if self._is_scoring:
            self.curvature = self._information(better)
            self._is_scoring = self._objective.has_hessians or (decrement > _WITHIN_BULK and np.abs(move).max() > _NEAR)
        if not self._is_scoring:
            self.curvature = update_curvature(self.curvature, move, self.point.gradient - better.gradient)
        self.point = better
        self.history.append(better.value)


def update_curvature(curvature: Floats, move: Floats, fall: Floats) -> Floats:
    """The BFGS update of minus a Hessian, (d, d), given a `move`, (d,), and the `fall` in the gradient over it, (d,).

    Powell's damping mixes that fall with the expected one where it is too small, so the result is positive definite.
    """
    expected_fall = curvature @ move
    expected = float(move @ expected_fall)
    found = float(move @ fall)
    if found < _LEAST_CURVATURE_RATIO * expected:
        share = (1.0 - _LEAST_CURVATURE_RATIO) * expected / (expected - found)
        fall = share * fall + (1.0 - share) * expected_fall
        found = _LEAST_CURVATURE_RATIO * expected
    return np.asarray(curvature + np.outer(fall, fall) / found - np.outer(expected_fall, expected_fall) / expected)
