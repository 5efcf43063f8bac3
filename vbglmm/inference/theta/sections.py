"""L along those axes of θ on which it may level off, and what follows from that for the whole posterior.

A cell of a `zero=` formula whose zeros the counts could explain has a plateau: every very negative logit fits it
equally well. Under a wide prior the plateau can hold most of the mass, and nothing near the mode shows it. Cells share
few other parameters, so L is nearly a sum of its sections through the mode.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.transport import margin_of

_DEPTH = 10.0  # nats. A plateau this low holds a quarter of a percent, if it is 50 times as wide as the peak
_FIRST_STEP, _LONGEST_STEP = 2.2, 1.2  # in SDs, so that two steps end a Gaussian; and in θ, where exp θ is nearly cubic
_LEVEL, _MAX_STEPS = 0.03, 12  # nats for each unit of θ, which is about all that L has still to change
_CRAWL = 1e-3  # the least distance for each unit of θ, which keeps the coordinates one to one
_GRID = np.sinh(np.linspace(-6.5, 6.5, 521))  # in SDs: fine at the peak, and as wide as any prior


class Section:
    """L through the `centre` along one axis, less its value there: a cubic between `points`, and straight beyond."""

    def __init__(self, axis: int, points: list[Point], centre: Point, log_prior: Callable[[Floats], Floats]) -> None:
        from scipy import interpolate  # slow to import, so not at the top

        self.axis, points = axis, sorted([centre, *points], key=lambda point: point.theta[axis])
        theta = np.array([point.theta for point in points])
        values = np.array([point.value for point in points]) - log_prior(theta)
        values -= centre.value - log_prior(centre.theta[None])
        slopes = np.array([point.gradient[axis] for point in points]) - differentiate(log_prior, theta)[:, axis]
        self._knots, self._cubic = theta[:, axis], interpolate.CubicHermiteSpline(theta[:, axis], values, slopes)
        self._ends = [slope if abs(slope) > _LEVEL else 0.0 for slope in (max(slopes[0], 0.0), min(slopes[-1], 0.0))]
        steps, roots = np.diff(self._knots), np.sqrt(2.0 * (values.max() - values))
        lengths = np.maximum(np.sqrt(np.abs(np.diff(slopes)) * steps), np.abs(np.diff(roots))) + _CRAWL * steps
        self._distance = interpolate.PchipInterpolator(self._knots, np.append(0.0, lengths.cumsum()))
        self._paces = [lengths[end] / steps[end] if self._ends[end] else _CRAWL for end in (0, -1)]

    def _extended(self, function: Callable[[Floats], Floats], slopes: Sequence[float], places: Floats) -> Floats:
        within = places.clip(self._knots[0], self._knots[-1])
        return np.asarray(function(within) + (places - within) * np.where(places < within, *slopes))

    def __call__(self, theta: Floats) -> Floats:
        """At (N, d) points, of which only its own axis counts."""
        return self._extended(self._cubic, self._ends, theta[:, self.axis])

    def distance(self, theta: Floats) -> Floats:
        """The way along the axis in the likelihood's SDs: ∫ √|L″|, or where L is straight, the root of twice its fall.

        It hardly moves on a plateau, and nor does anything else that the data decide.
        """
        return self._extended(self._distance, self._paces, theta[:, self.axis])

    def margin(self, centre: Floats, sd: float, log_prior: Callable[[Floats], Floats]) -> Floats:
        """The posterior along the axis, as a margin of a `Transport`."""
        theta = np.tile(centre, (len(_GRID), 1))
        theta[:, self.axis] += sd * _GRID
        return margin_of(theta[:, self.axis], self(theta) + log_prior(theta))


def walk(
    objective: Objective, centre: Point, axis: int, sd: float, log_prior: Callable[[Floats], Floats]
) -> list[Point]:
    """Points on both sides of the centre, until the posterior is negligible or L is level."""
    points, unit = [], np.eye(1, len(centre.theta), axis)
    for step in np.array([-1.0, 1.0]) * min(_FIRST_STEP * sd, _LONGEST_STEP):
        point, move = centre, step
        for _ in range(_MAX_STEPS):
            point = objective.evaluate(point.theta + move * unit)[0]
            if not math.isfinite(point.value):
                break
            points.append(point)
            slope = point.gradient[axis] - differentiate(log_prior, point.theta[None])[0, axis]
            is_level = abs(slope) < _LEVEL and abs(point.theta[axis] - centre.theta[axis]) > 2.0 * _LONGEST_STEP
            if is_level or point.value < centre.value - _DEPTH:
                break
            move = math.copysign(min(1.3 * abs(move), _LONGEST_STEP), move)
    return points
