"""The log posterior of θ by expectation propagation over pieces, with damped parallel updates of the sites."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import LOG_TWO_PI
from vbglmm.inference.conditional.prior import Hyperparameters, hyperparameters_at
from vbglmm.inference.objective import TOLERANCE, Objective, Point
from vbglmm.inference.pilot import Pilot
from vbglmm.model.fixed import GaussianPrior
from vbglmm.pieces.engine import Engine, Handle
from vbglmm.pieces.propagation import Request, Setting, SiteSums, piece_gaps, solve_piece

_MAX_ROUNDS = 60  # for one batch: three times what a level with no events takes
_MIN_DAMPING = 0.02  # with shorter steps, that many rounds would get nowhere
_ROUND_SECONDS = 5e-4  # for each piece, besides its rows: the overhead of a task
_LOOSEST = 0.01  # nats left in a piece. A cruder site would mislead the next round
_KEPT_GROUPS = 1_000_000  # over all the solutions kept for warm starts, to bound their memory


@dataclass(frozen=True, eq=False)
class EPState:
    """The result of a `round` at one θ. Piece k's own solution is number `place` in `solved[k]`.

    `given` is the q(β) that the round started from, and `beta` the one that it found. `error` is the nats by which a
    further round might change things. `damping` is the length of the step that led here, as in `Request`.
    """

    theta: Floats
    given: GaussianPrior
    beta: GaussianPrior
    error: float
    damping: float
    round: int
    solved: list[Handle]
    place: int
    information: Floats
    correction: float

    def towards(self, damping: float) -> GaussianPrior:
        """The q(β) the fraction `damping` of the way from `given` to `beta`, in natural parameters."""
        given, found = self.given, self.beta
        precision = (1.0 - damping) * given.precision + damping * found.precision
        step = damping * np.linalg.solve(precision, found.precision @ (found.mean - given.mean))
        return GaussianPrior(given.mean + step, precision, 0.0)

    @property
    def residual(self) -> Floats:
        """The round's change to β's mean and to its log SDs, in comparable units."""
        before, after = np.linalg.cholesky(self.given.precision), np.linalg.cholesky(self.beta.precision)
        narrowing = np.log(after.diagonal() / before.diagonal())
        return np.concatenate([(self.beta.mean - self.given.mean) @ (before + after) / 2.0, math.sqrt(2.0) * narrowing])


@dataclass(frozen=True, kw_only=True)
class _PiecesPoint(Point):
    """A point whose effects stay with the pieces, where its `state` finds them."""

    state: EPState


def state_of(point: Point) -> EPState:
    """The state of expectation propagation at a point of a `PiecesObjective` that did not fail."""
    assert isinstance(point, _PiecesPoint)
    return point.state


@dataclass(frozen=True)
class _Step:
    """The next round at one θ: the fraction `damping` of the way from its `parent`, with β moved by `shift`."""

    parent: EPState | None
    damping: float
    shift: Floats | float = 0.0


def _next_damping(before: EPState, now: EPState) -> float:
    """Aitken's rule. Pieces that push β from one wall, as for a level with no events, overshoot together."""
    residual = before.residual
    change = now.residual - residual
    stretch = -float(residual @ change) / float(change @ change + 1e-300)
    return min(max(now.damping * min(max(stretch, 0.3), 1.25), _MIN_DAMPING), 1.0)


class PiecesObjective(Objective):
    """Every round is one task a piece, a sum of their sites, and a call of `report`."""

    def __init__(
        self, engine: Engine, layouts: Sequence[Handle], setting: Setting, pilot: Pilot, report: Callable[[], None]
    ) -> None:
        self.setting, self._engine, self._layouts, self._pilot, self._report = setting, engine, layouts, pilot, report
        self._starts: list[EPState] = []
        self._capacity = min(max(_KEPT_GROUPS // max(setting.groups, 1), 2), 64)
        self.evaluations = self.rounds = self.sweeps = 0
        self.cost = 2.0 * (pilot.cost + _ROUND_SECONDS * len(layouts))

    def information(self, point: Point) -> Floats:
        return self.setting.parameters.variance.with_held_curvature(state_of(point).information)

    def linear_response(self, point: Point) -> tuple[float, int] | None:
        is_in_use = self._pilot.free and not self.setting.outer_quadrature
        return (state_of(point).correction, self.setting.groups) if is_in_use else None

    def use_outer_quadrature(self) -> None:
        self.setting = replace(self.setting, outer_quadrature=True)

    def gaps(self, points: list[Point], rough: bool = False) -> Floats:
        if self._pilot.free and len(self.setting.parameters.variance.terms) == 1:  # which saves a round
            return np.zeros(len(points))
        states = [state_of(point) for point in points]
        rounds = {state.round: state.solved for state in states}
        places = [(state.theta, list(rounds).index(state.round), state.place) for state in states]
        task = partial(piece_gaps, self.setting, places, rough)
        return np.zeros(len(points)) + self._engine.total(task, self._layouts, *rounds.values())[1]

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """Repeat rounds, which are Newton steps in β, until β has settled at every θ of the batch."""
        self.evaluations += len(thetas)
        variance = self.setting.parameters.variance
        safe = np.clip(thetas, *variance.limits)
        batch = hyperparameters_at(variance, safe)
        pending = {int(number): self._start(safe[number]) for number in np.flatnonzero((safe == thetas).all(axis=1))}
        points = [Point.failed(theta) for theta in safe]
        for _ in range(_MAX_ROUNDS):
            if not pending:
                break
            steps, pending = pending, {}
            found = self._round([(batch[number], step) for number, step in steps.items()], tolerance)
            for (number, step), point in zip(steps.items(), found, strict=True):
                before = points[number]
                last = before.state if isinstance(before, _PiecesPoint) else None
                if point is None:
                    if last is not None and step.damping > _MIN_DAMPING:
                        pending[number] = _Step(last, step.damping / 4.0)
                elif point.state.error < tolerance:
                    points[number] = point
                    settled = [start for start in self._starts if start.error < max(tolerance, TOLERANCE)]
                    self._starts = [*settled[1 - self._capacity :], point.state]
                else:
                    points[number] = replace(point, converged=False)
                    pending[number] = _Step(point.state, _next_damping(last, point.state) if last else step.damping)
        return points

    def _start(self, theta: Floats) -> _Step:
        """From the nearest solution, with β moved to where it is expected at a new θ."""
        slope = self._pilot.beta_slope
        if not self._starts:
            return _Step(None, 1.0, slope @ (theta - self._pilot.theta))
        distances = [float(np.sum((start.theta - theta) ** 2)) for start in self._starts]
        self._starts.append(start := self._starts.pop(int(np.argmin(distances))))  # one in use is dropped last
        return _Step(start, start.damping, slope @ (theta - start.theta))

    def _round(self, wanted: list[tuple[Hyperparameters, _Step]], tolerance: float) -> list[_PiecesPoint | None]:
        earlier = {step.parent.round: step.parent.solved for _, step in wanted if step.parent is not None}
        requests = []
        for hyper, step in wanted:
            beta, parent = GaussianPrior(self._pilot.beta_mean, self._pilot.beta_precision, 0.0), None
            if step.parent is not None:
                beta = step.parent.towards(step.damping)
                parent = list(earlier).index(step.parent.round), step.parent.place
            requests.append(Request(hyper, beta.mean + step.shift, beta, parent, step.damping))
        task = partial(solve_piece, self.setting, requests, min(tolerance / len(self._layouts), _LOOSEST))
        solved, site_sums = self._engine.total(task, self._layouts, *earlier.values())
        self.rounds += 1
        self.sweeps += round(float(site_sums.sweeps.sum()) / len(self._layouts))
        self._report()
        return [self._combine(request, site_sums, solved, place) for place, request in enumerate(requests)]

    def _combine(self, request: Request, site_sums: SiteSums, solved: list[Handle], place: int) -> _PiecesPoint | None:
        """Integrate the prior times the pieces' sites over β."""
        prior, hyper, centre = self.setting.parameters.fixed.prior, request.hyper, request.centre
        curvature, moment = site_sums.curvature[place], site_sums.moment[place]
        precision, slope = prior.precision + curvature, site_sums.slope[place] - prior.precision @ (centre - prior.mean)
        if site_sums.failed[place]:
            return None
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return None
        whitening = np.linalg.inv(root)
        step = whitening.T @ (whitening @ slope)
        value = site_sums.value[place] + prior.log_density(centre) + hyper.log_prior + 0.5 * slope @ step
        value += 0.5 * len(step) * LOG_TWO_PI - np.log(root.diagonal()).sum()
        if not math.isfinite(value):
            return None

        # Each piece took its gradient in θ at its own mean of β. Move it to the new mean, to first order: the mixed
        # second derivative is beta_slopeᵀ curvature.
        pilot, lag = self._pilot, curvature @ step - moment
        gradient = site_sums.gradient[place] + pilot.beta_slope.T @ lag + hyper.log_prior_slope
        distance = abs(step @ (lag - moment) + site_sums.scatter[place])
        narrowing = whitening @ (precision - request.beta.precision) @ whitening.T
        slope_error = pilot.slope_error + np.abs(hyper.theta - pilot.theta).max(initial=0.0) + (1.0 - request.damping)
        error = float(0.5 * min(slope_error, 1.0) ** 2 * distance + 0.25 * np.sum(narrowing**2))

        given, beta = GaussianPrior(centre, request.beta.precision, 0.0), GaussianPrior(centre + step, precision, 0.0)
        sums = site_sums.information[place], float(site_sums.correction[place])
        state = EPState(hyper.theta, given, beta, error, request.damping, self.rounds, solved, place, *sums)
        converged = not site_sums.unconverged[place]
        return _PiecesPoint(hyper.theta, float(value), gradient, converged, beta.mean, root, state=state)
