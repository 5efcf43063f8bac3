"""Corrects q(β | θ) along the few directions in which the data leave it far from Gaussian.

A coefficient that rests on a handful of events has a wall on one side and a long tail on the other. skew_directions.py
finds such directions, and skew_profile.py traces the marginal density along each. Its quantiles make a *warp*, a map
of normal scores, which carries that shape to every θ.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.quasi_random import normal_points
from vbglmm.findings import Finding, doubt, some_of
from vbglmm.inference.conditional.base import Conditional
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.starts import WarmStarts
from vbglmm.inference.finish.skew_directions import CentralGaussian
from vbglmm.inference.finish.skew_profile import TYPICAL_SOLVES, trace_warp, warp_of
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.graph import arrange_graph
from vbglmm.inference.sweep.layout import arrange
from vbglmm.linalg.pattern import Pattern
from vbglmm.linalg.solvers import ITERATIVE
from vbglmm.model import Model
from vbglmm.policy import BUDGETS, Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.marginals import WARP_GRID

# The warps of the user's coefficients.
_IS_INNER = np.abs(WARP_GRID) <= 2.5  # the scores that a usual interval can reach
_NOTICEABLE_MOVE = 0.01  # in SDs, by all the directions together. A coefficient that moves less stays normal
_NEGLIGIBLE_MOVE = 0.002  # in SDs, by one direction, which then counts as normal for that coefficient
_MAX_DIRECTIONS = 6  # for one coefficient, so that its points are still evenly spread
_POINTS = 1 << 14  # which leave about twenty beyond three SDs, where a warp's last quantile is read


def correct_skew(
    model: Model, posterior: MixturePosterior, solver: str, effort: Effort, report: Callable[[], None]
) -> MixturePosterior:
    """The same posterior, with warps for any skewed directions of β, and a doubt for any that could not be traced."""
    if model.parameters.family.is_quadratic or not model.parameters.fixed.names:
        return posterior
    if effort.is_wasted_after(posterior.findings):
        return posterior
    gaussian = CentralGaussian(model, posterior.effects)
    candidates = gaussian.candidates()
    if not len(candidates):
        return posterior

    pattern = posterior.effects.pattern
    conditional = _conditional_for(model, pattern, solver)
    affordable = int(effort.allowance(BUDGETS.tracing) / (TYPICAL_SOLVES * conditional.cost))
    directions, left = gaussian.skewed_directions(candidates, max(affordable, BUDGETS.fewest_traced))
    # With some left, the doubt will hand the fit over if it can, whatever else is traced.
    if len(left) and (effort.sampling_seconds is not None or affordable < BUDGETS.fewest_traced):
        return posterior.with_findings(_still_symmetric(model, gaussian.loadings(np.vstack([directions, left]))))
    starts = WarmStarts(pattern)
    warps: dict[int, Floats] = {}  # by the direction's number
    # A level with no events can take ten times the typical steps, so those are counted too.
    most_seconds = max(BUDGETS.tracing, BUDGETS.fewest_traced * TYPICAL_SOLVES * conditional.cost)
    for number, direction in enumerate(directions):
        if conditional.spent > most_seconds:
            break
        warp = trace_warp(conditional, gaussian, direction, starts)
        if warp is not None:
            warps[number] = warp
        report()

    untraced = np.vstack([np.delete(directions, list(warps), axis=0), left])
    if len(untraced):
        posterior = posterior.with_findings(_still_symmetric(model, gaussian.loadings(untraced)))
    if not warps:
        return posterior
    return _with_warps(posterior, gaussian, directions[list(warps)], np.array(list(warps.values())))


def _conditional_for(model: Model, pattern: Pattern, solver: str) -> Conditional:
    """A way to solve for q(α | θ) again, with the unknowns in the order of the fit's `pattern`."""
    if solver == ITERATIVE:
        return IterativeConditional(model.parameters, arrange_graph(model))
    return make_conditional(model.parameters, arrange(model, pattern.order), solver)


def _still_symmetric(model: Model, loadings: Floats) -> Finding:
    """A doubt that names the coefficient nearest to each untraced direction, given their `loadings`, (p, W)."""
    columns = np.unique(np.abs(loadings).argmax(axis=0))
    names = [model.parameters.fixed.names[column] for column in columns]
    return doubt(f"The posteriors of {some_of(names)} are skewed, and the approximation shows them as symmetric.")


def _with_warps(
    posterior: MixturePosterior, gaussian: CentralGaussian, directions: Floats, warps: Floats
) -> MixturePosterior:
    """The posterior with these `warps`, (W, grid), along these `directions`, (W, p)."""
    warped, coefficient_warps = _warps_of_coefficients(gaussian.loadings(directions), warps)
    population = replace(
        posterior.population,
        directions=np.array([gaussian.functional(direction) for direction in directions]),
        direction_warps=warps,
        warped=warped,
        warps=coefficient_warps,
    )
    return replace(posterior, population=population)


def _warps_of_coefficients(loadings: Floats, warps: Floats) -> tuple[Integers, Floats]:
    """The numbers of the n user's coefficients that the directions' warps move, and each one's own warp, (n, grid).

    `loadings`, (p, W), are the coefficients' correlations with the directions.
    """
    departures = np.abs(warps - WARP_GRID)[:, _IS_INNER].max(axis=1)
    warped = np.flatnonzero(np.abs(loadings) @ departures > _NOTICEABLE_MOVE)
    own_warps = [_warp_of_coefficient(row, warps, departures) for row in loadings[warped]]
    return warped, np.array(own_warps).reshape(len(warped), len(WARP_GRID))


def _warp_of_coefficient(loadings: Floats, warps: Floats, departures: Floats) -> Floats:
    """One coefficient's warp, from evenly spread points in the few directions that move it most.

    `loadings`, (W,), are its correlations with the directions, and `departures`, (W,), the most that each warp moves.
    """
    moves = np.abs(loadings) * departures
    count = min(np.count_nonzero(moves > _NEGLIGIBLE_MOVE) + 1, _MAX_DIRECTIONS)
    used = np.argsort(-moves)[:count]
    normal = normal_points(_POINTS, len(used) + 1, np.random.default_rng(0))
    normal_variance = max(1.0 - float(loadings[used] @ loadings[used]), 0.0)
    values = math.sqrt(normal_variance) * normal[:, -1]
    for column, direction in enumerate(used):
        values += loadings[direction] * np.interp(normal[:, column], WARP_GRID, warps[direction])
    return warp_of(np.sort(values), (np.arange(len(values)) + 0.5) / len(values))
