"""Corrects q(β | θ) along the few directions in which the data leave it far from Gaussian.

A coefficient that rests on a handful of events has a wall on one side and a long tail on the other. Holding it at a
series of values, with everything else optimised, traces its marginal density, and a map of normal quantiles carries
that shape to every θ.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import interpolate, special

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.quasi_random import normal_points
from vbglmm.findings import doubt, some_of
from vbglmm.inference.conditional.base import Conditional
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.conditional.starts import WarmStarts
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.graph import arrange_graph
from vbglmm.inference.objective import TOLERANCE
from vbglmm.inference.sweep.layout import arrange
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.solvers import ITERATIVE
from vbglmm.model import Model, linear_predictor
from vbglmm.model.fixed import GaussianPrior
from vbglmm.policy import BUDGETS, CORRECTIONS, Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.marginals import WARP_GRID

_PIN = 0.01  # the SD of the prior that holds a direction, in its own SDs: too narrow to blur a wall
_DEPTH = 9.0  # nats below the top at which a profile ends, which for a normal is past four SDs
_SOLVES, _MIN_PROFILES = 15, 4  # in a typical profile, and the profiles that are traced whatever they cost
_FIRST_STEP, _MAX_PLACES = 0.75, 100  # in SDs, so that a normal's side takes four steps; and a safeguard
_NEGLIGIBLE = 0.02  # a row that moves less, in η, adds under 10⁻⁵ of its third derivative


def correct_skew(
    model: Model, posterior: MixturePosterior, solver: str, effort: Effort, report: Callable[[], None]
) -> MixturePosterior:
    """The same posterior, with warps for any skewed directions of β."""
    fixed, effects = model.parameters.fixed, posterior.effects
    if model.parameters.family.is_quadratic or not fixed.names or effort.is_wasted_after(posterior.findings):
        return posterior
    centre = _Centre(model, posterior, effects.central)
    directions = centre.skewed_directions()
    if not len(directions):
        return posterior
    conditional: Conditional
    if solver == ITERATIVE:
        conditional = IterativeConditional(model.parameters, arrange_graph(model))
    else:
        conditional = make_conditional(model.parameters, arrange(model, effects.pattern.order), solver)
    affordable = max(int(effort.allowance(BUDGETS.tracing) / (_SOLVES * conditional.cost)), _MIN_PROFILES)
    starts, traced, warps = WarmStarts(effects.pattern), [], []
    for number, direction in enumerate(directions[:affordable]):
        if (warp := _trace(conditional, centre, centre.functional(direction), starts)) is not None:
            traced.append(number)
            warps.append(warp)
        report()
    if len(left := np.delete(directions, traced, axis=0)):
        names = [fixed.names[column] for column in np.unique(np.abs(centre.loadings(left)).argmax(axis=0))]
        message = f"The posteriors of {some_of(names)} are skewed, and the approximation shows them as symmetric."
        posterior = posterior.with_findings(doubt(message))
    if not traced:
        return posterior
    tables = np.array(warps)
    warped, marginal_warps = _marginal_warps(centre.loadings(directions[traced]), tables)
    population = replace(
        posterior.population,
        directions=np.array([centre.functional(direction) for direction in directions[traced]]),
        direction_warps=tables,
        warped=warped,
        warps=marginal_warps,
    )
    return replace(posterior, population=population)


class _Centre:
    """The Gaussian of α at one support point. A direction is a unit vector in the coordinates that whiten its β."""

    def __init__(self, model: Model, posterior: MixturePosterior, cell: int) -> None:
        effects = posterior.effects
        self.model, self.mean, self.theta = model, effects.mean[cell], effects.support.theta[cell]
        self.factorization = effects.factorizations[cell]
        self.root = self.factorization.fixed_root()
        self.user_root = model.parameters.fixed.to_user @ self.root
        self.user_sd = np.sqrt(np.einsum("ij,ij->i", self.user_root, self.user_root))
        self._auxiliary = model.parameters.variance.auxiliary_values(self.theta[None])[:, 0]
        self._per_unit = model.parameters.family.per_unit(self._auxiliary)
        self._eta: Floats | None = None

    def functional(self, direction: Floats) -> Floats:
        """a such that a · β, less its mean, is the standard normal along the direction."""
        return self.factorization.fixed_precision_root() @ direction

    def loadings(self, directions: Floats) -> Floats:
        """The correlation of each of the user's coefficients with each direction, (p, W)."""
        return np.asarray(self.user_root @ directions.T / self.user_sd[:, None])

    def _predictor(self, alpha: Floats, offset: Floats | None = None) -> Floats:
        model, pattern = self.model, self.factorization.pattern
        parts = zip(model.factors, pattern.spans, model.parameters.variance.to_user, strict=True)
        terms = ((f.codes, f.values, alpha[span].reshape(f.levels, -1) @ to_user.T) for f, span, to_user in parts)
        return linear_predictor(model.X, model.parameters.fixed.to_user @ alpha[pattern.fixed_span], offset, terms)

    def _movement(self, direction: Floats) -> Floats:
        """How far each row's η moves per SD along a direction, with the random effects following."""
        normal = np.zeros(len(self.mean))
        normal[self.factorization.pattern.fixed_span] = direction
        return self._predictor(self.factorization.sample(normal))

    def _skewness(self, movement: Floats) -> float:
        """From the log-likelihood's third difference. A movement above 1 counts whatever that says, since the wall
        can then lie beyond the points tried."""
        if (largest := float(np.abs(movement).max()) * self._per_unit) > 1.0:
            return largest
        model, rows = self.model, np.flatnonzero(np.abs(movement) * self._per_unit > _NEGLIGIBLE)
        if self._eta is None:
            self._eta = self._predictor(self.mean, model.offset)
        eta = self._eta[rows] + np.outer([2.0, 1.0, -1.0, -2.0], movement[rows])
        values = model.parameters.family.log_likelihood(model.response.take(rows), eta, self._auxiliary).sum(axis=1)
        return abs(float(values @ [0.5, -1.0, 1.0, -0.5]))

    def skewed_directions(self) -> Floats:
        """Orthogonal directions (W, p), most skewed first."""
        X, centre = self.model.X, self.model.parameters.fixed.columns.centre
        reach = np.abs(centre) * (X.nnz < X.shape[0] * X.shape[1])
        np.maximum.at(reach, X.indices, np.abs(X.data - centre[X.indices]))
        candidates = []
        # A skewness is at most the largest movement, which is about a coefficient's SD times its column's reach.
        for column in np.flatnonzero(self.user_sd * reach * self._per_unit > CORRECTIONS.skewness):
            direction = self.user_root[column] / self.user_sd[column]
            movement = self._movement(direction)
            if (skewness := self._skewness(movement)) > 1.0:  # the wall faces some row's η, not the coefficient
                direction = (X[[int(np.abs(movement).argmax())]] @ self.user_root)[0]
            if skewness > CORRECTIONS.skewness and direction.any():
                candidates.append((skewness, direction / np.linalg.norm(direction)))
        chosen = np.empty((0, len(reach)))
        for _, direction in sorted(candidates, key=lambda candidate: -candidate[0]):
            rest = direction - (chosen @ direction) @ chosen
            length = float(np.linalg.norm(rest))
            # A direction that is nearly new stays skewed, and one that is nearly covered leaves only noise.
            if length > 0.99 or (
                length > 0.05 and self._skewness(self._movement(rest / length)) > CORRECTIONS.skewness
            ):
                chosen = np.vstack([chosen, rest / length])
        return chosen


def _trace(conditional: Conditional, centre: _Centre, functional: Floats, starts: WarmStarts) -> Floats | None:
    """The quantiles of one direction at the normal scores WARP_GRID, or None if its profile could not be followed."""
    prior, hyper = (
        conditional.parameters.fixed.prior,
        hyperparameters_at(conditional.parameters.variance, centre.theta[None])[0],
    )
    origin = float(functional @ (centre.mean[conditional.pattern.fixed_span] - prior.mean))
    scale = np.sqrt(prior.precision.diagonal())
    spread = np.linalg.solve(prior.precision / np.outer(scale, scale), functional / scale) / scale
    variance, precision = (
        float(functional @ spread) + _PIN**2,
        prior.precision + np.outer(functional, functional) / _PIN**2,
    )
    profile: dict[float, float] = {}

    def visit(place: float) -> float:
        gap = origin + place
        pinned = GaussianPrior(
            prior.mean + spread * gap / variance, precision, prior.constant - 0.5 * gap**2 / variance
        )
        key = place * functional / np.linalg.norm(functional)
        solution = starts.solve(conditional, hyper, pinned, key, TOLERANCE)
        if not solution.converged:
            raise NotPositiveDefiniteError
        profile[place] = solution.value
        return solution.value

    try:
        visit(0.0)
        for sign in (1.0, -1.0):
            place, step, slope = 0.0, _FIRST_STEP, 0.0
            while (depth := max(profile.values()) - profile[place]) < _DEPTH and len(profile) < _MAX_PLACES:
                fall = profile[place] - visit(place + sign * step)
                surprise = (fall - slope * step) / (0.4 + 0.5 * depth)  # deeper places weigh less, so may be coarser
                if surprise > 1.0 and step > _PIN:  # a wall: come at it in shorter steps
                    del profile[place + sign * step]
                    step /= 2.0
                else:
                    place, slope, step = place + sign * step, fall / step, step * (1.5 if surprise < 0.25 else 1.0)
    except NotPositiveDefiniteError:
        return None
    places = np.array(sorted(profile))
    depths = max(profile.values()) - np.array([profile[place] for place in places])
    fine = np.interp(np.linspace(0, len(places) - 1, 64 * len(places)), np.arange(len(places)), places)
    # The log of the depth is nearly straight up a wall, and the 5 keeps it smooth at the top.
    density = np.exp(-np.exp(interpolate.Akima1DInterpolator(places, np.log(5.0 + depths), method="makima")(fine)))
    cumulative = np.concatenate([[0.0], np.cumsum(np.diff(fine) * (density[1:] + density[:-1]))])
    return _quantile_table(fine, cumulative / cumulative[-1])


def _quantile_table(values: Floats, probabilities: Floats) -> Floats:
    """Quantiles at WARP_GRID, continued in a straight line past three SDs."""
    inner = np.clip(WARP_GRID, -3.0, 3.0)
    table, ends = (np.interp(special.ndtr(scores), probabilities, values) for scores in (inner, [-3.0, -2.5, 2.5, 3.0]))
    return np.asarray(table + (WARP_GRID - inner) * 2.0 * np.where(inner < 0.0, ends[1] - ends[0], ends[3] - ends[2]))


def _marginal_warps(loadings: Floats, tables: Floats) -> tuple[Integers, Floats]:
    """The user's coefficients that the directions move by over 0.01 SDs, and the warp of each one's own marginal.

    Each is found from quasi-random points in the few directions that move it most. The rest count as normal.
    """
    departures = np.abs(tables - WARP_GRID)[:, np.abs(WARP_GRID) <= 2.5].max(axis=1)
    warped, warps = np.flatnonzero(np.abs(loadings) @ departures > 0.01), []
    for row in loadings[warped]:
        used = np.argsort(-np.abs(row) * departures)[: min(np.count_nonzero(np.abs(row) * departures > 0.002) + 1, 6)]
        normal = normal_points(1 << 14, len(used) + 1, np.random.default_rng(0))
        values = math.sqrt(max(1.0 - float(row[used] @ row[used]), 0.0)) * normal[:, -1]
        for column, direction in enumerate(used):
            values += row[direction] * np.interp(normal[:, column], WARP_GRID, tables[direction])
        warps.append(_quantile_table(np.sort(values), (np.arange(len(values)) + 0.5) / len(values)))
    return warped, np.array(warps).reshape(len(warped), len(WARP_GRID))
