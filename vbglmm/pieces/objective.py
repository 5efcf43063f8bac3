"""The log posterior of θ from sums over pieces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbglmm.arrays import Floats
from vbglmm.inference.conditional import LOG_TWO_PI
from vbglmm.inference.objective import TOLERANCE, Point
from vbglmm.inference.prior import Variances, expand
from vbglmm.model.fixed import GaussianPrior
from vbglmm.pieces.engine import Engine, Handle
from vbglmm.pieces.pilot import Pilot
from vbglmm.pieces.terms import Request, Setting, Terms, solve_piece

_MOST_ROUNDS = 40  # for one batch
_ROUND_SECONDS = 5e-4  # for each piece, besides its rows
_LOOSEST = 0.01  # nats left in a piece
_KEPT_GROUPS = 1_000_000  # over all the solutions kept for warm starts


@dataclass(frozen=True, eq=False)
class Detail:
    """A point's q(β) and its sums. Piece k's own solution is number `place` in `solved[k]`."""

    theta: Floats
    beta: GaussianPrior
    solved: list[Handle]
    place: int
    information: Floats
    correction: float


@dataclass(frozen=True)
class _Attempt:
    """A round's result at one θ.

    `height` is the bound with β's mean at `centre`, and `error` the nats by which a further round might change things.
    """

    point: Point
    centre: Floats
    height: float
    error: float


class PiecesObjective:
    """An `Objective` whose every round is one task a piece, and a sum of their terms.

    `setting` may be changed between evaluations. `report` is called after each round.
    """

    def __init__(
        self, engine: Engine, layouts: Sequence[Handle], setting: Setting, pilot: Pilot, report: Callable[[], None]
    ) -> None:
        self.setting, self._engine, self._layouts, self._pilot, self._report = setting, engine, layouts, pilot, report
        self._starts: list[Detail] = []
        self._capacity = min(max(_KEPT_GROUPS // max(setting.groups, 1), 2), 64)
        self.evaluations = self.rounds = self.sweeps = 0

    @property
    def cost(self) -> float:
        return 2.0 * (self._pilot.cost + _ROUND_SECONDS * len(self._layouts))

    def information(self, point: Point) -> Floats:
        return np.asarray(point.detail.information)

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """Repeat rounds, which are Newton steps in β, until β has settled at every θ of the batch."""
        self.evaluations += len(thetas)
        batch = expand(self.setting.parameters.variance, thetas)
        pending = {number: self._start(theta) for number, theta in enumerate(thetas)}
        best: dict[int, _Attempt] = {}
        points = [Point.failed(theta) for theta in thetas]
        for _ in range(_MOST_ROUNDS):
            if not pending:
                break
            starts, pending = pending, {}
            attempts = self._round([(batch[number], *start) for number, start in starts.items()], tolerance)
            for (number, (centre, _)), attempt in zip(starts.items(), attempts, strict=True):
                last = best.get(number)
                if attempt is not None and attempt.error < tolerance:
                    points[number] = attempt.point
                    self._starts = [*self._starts[1 - self._capacity :], attempt.point.detail]
                elif attempt is not None and (not last or attempt.error < last.error or attempt.height > last.height):
                    best[number], points[number] = attempt, replace(attempt.point, converged=False)
                    pending[number] = attempt.point.beta_mean, attempt.point.detail
                elif last is not None:  # the step overshot
                    pending[number] = last.centre + (centre - last.centre) / 3.0, last.point.detail
        return points

    def _start(self, theta: Floats) -> tuple[Floats, Detail | None]:
        """Where β is expected at a new θ, and the nearest solution."""
        pilot = self._pilot
        if not self._starts:
            return pilot.beta_mean + pilot.beta_slope @ (theta - pilot.theta), None
        distances = [float(np.sum((start.theta - theta) ** 2)) for start in self._starts]
        self._starts.append(start := self._starts.pop(int(np.argmin(distances))))  # one in use is dropped last
        return start.beta.mean + pilot.beta_slope @ (theta - start.theta), start

    def _round(self, wanted: list[tuple[Variances, Floats, Detail | None]], tolerance: float) -> list[_Attempt | None]:
        earlier = {id(parent.solved): parent.solved for _, _, parent in wanted if parent is not None}
        guess = GaussianPrior(self._pilot.beta_mean, self._pilot.beta_precision, 0.0)
        requests = [
            Request(variances, centre, guess, None)
            if parent is None
            else Request(variances, centre, parent.beta, (list(earlier).index(id(parent.solved)), parent.place))
            for variances, centre, parent in wanted
        ]
        task = partial(solve_piece, self.setting, requests, min(tolerance / len(self._layouts), _LOOSEST))
        solved, terms = self._engine.total(task, self._layouts, *earlier.values())
        self.rounds += 1
        self.sweeps += round(float(terms.sweeps.sum()) / len(self._layouts))
        self._report()
        return [self._combine(request, terms, solved, place) for place, request in enumerate(requests)]

    def _combine(self, request: Request, terms: Terms, solved: list[Handle], place: int) -> _Attempt | None:
        """Integrate the prior times the pieces' terms over β."""
        prior, variances, centre = self.setting.parameters.fixed.prior, request.variances, request.centre
        curvature, moment = terms.curvature[place], terms.moment[place]
        precision, slope = prior.precision + curvature, terms.slope[place] - prior.precision @ (centre - prior.mean)
        if terms.failed[place]:
            return None
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return None
        whitening = np.linalg.inv(root)
        step = whitening.T @ (whitening @ slope)
        height = terms.value[place] + prior.log_density(centre) + variances.log_prior
        height += 0.5 * len(step) * LOG_TWO_PI - np.log(root.diagonal()).sum()

        # The gradient in θ changes with β at the rate slopeᵀ curvature, so most of the pieces' lag can be made up.
        pilot, lag = self._pilot, curvature @ step - moment
        gradient = terms.gradient[place] + pilot.beta_slope.T @ lag + variances.log_prior_slope
        distance = abs(step @ (lag - moment) + terms.scatter[place])
        narrowing = whitening @ (precision - request.beta.precision) @ whitening.T
        doubt = min(pilot.doubt + np.abs(variances.theta - pilot.theta).max(initial=0.0), 1.0)
        error = 0.5 * doubt**2 * distance + 0.05 * np.sum(narrowing**2)

        beta = GaussianPrior(centre + step, precision, 0.0)
        detail = Detail(variances.theta, beta, solved, place, terms.information[place], float(terms.correction[place]))
        value, converged = float(height + 0.5 * slope @ step), not terms.unconverged[place]
        if not math.isfinite(value):
            return None
        point = Point(variances.theta, value, gradient, converged, beta.mean, root, detail)
        return _Attempt(point, centre, float(height), float(error))
