"""The `structured` method over pieces. Expectation propagation, run until nothing moves, gives the unsplit answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.inference.finish.collect import collect_effects, floats_a_cell
from vbglmm.inference.finish.point_weights import PointWeights
from vbglmm.inference.pilot import Pilot, run_pilot
from vbglmm.inference.structured import assemble, integrate_over_theta, locate_effects, needs_outer_quadrature
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.theta import Exploration, find_mode
from vbglmm.model import Parameters
from vbglmm.pieces.effects import merge_effects, with_beta
from vbglmm.pieces.engine import Engine, Handle
from vbglmm.pieces.objective import PiecesObjective, state_of
from vbglmm.pieces.propagation import Setting, SiteState
from vbglmm.policy import Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.base import Diagnostics
from vbglmm.posterior.effects import Effects

_FIRST_STEP = 0.5  # in θ: a longer one is left to the search, which checks its steps


@dataclass(frozen=True)
class Pieces:
    """Layouts that an engine keeps, a sample of their groups, and the rows and the effects' `shapes` of them all.

    With `levels`, which are as in `merge_effects`, the pieces' effects are brought here and merged.
    """

    engine: Engine
    layouts: Sequence[Handle]
    sample: Handle
    rows: int
    shapes: tuple[tuple[int, int], ...]
    levels: Sequence[Sequence[Integers]] | None = None


def fit_pieces(
    pieces: Pieces, parameters: Parameters, solver: str, effort: Effort, report: Callable[[], None]
) -> tuple[MixturePosterior, list[Handle]]:
    """The posterior, which has the first part of the `Effects`, and all the parts: one, if they were merged."""
    engine, setting = pieces.engine, Setting(parameters, solver, max(pieces.shapes, default=(0, 0))[0])
    pilot = _run_pilot(pieces, setting)
    objective = PiecesObjective(engine, pieces.layouts, setting, pilot, report)
    found, history = _search(objective, pilot, effort)
    found, point_weights = locate_effects(objective, parameters, found)
    figures: Diagnostics = {
        "solver": setting.solver,
        "pieces": len(pieces.layouts),
        "rounds": objective.rounds,
        "evaluations": objective.evaluations,
        "sweeps": objective.sweeps,
    }
    parts = _collect(pieces, found, point_weights, parameters.variance.to_user)
    if pieces.levels is None:
        [effects] = engine.fetch(parts[:1])
    else:
        [effects] = parts = [merge_effects(engine.fetch(parts), pieces.levels)]
    return assemble(parameters, found, point_weights, effects, history, figures), parts


def _run_pilot(pieces: Pieces, setting: Setting) -> Pilot:
    rows = pieces.rows  # the task must not hold the engine
    pilot: Pilot = pieces.engine.gather(lambda layout: run_pilot(setting.conditional(layout), rows), [pieces.sample])[0]
    return pilot


def _search(objective: PiecesObjective, pilot: Pilot, effort: Effort) -> tuple[Exploration, list[float]]:
    setting, theta, curvature = objective.setting, pilot.theta, pilot.curvature

    # One round tells about where the mode is, so β need not settle at the pilot's θ.
    if curvature is not None and math.isfinite((first := objective.evaluate(theta[None], math.inf)[0]).value):
        step = np.linalg.solve(curvature, first.gradient)
        theta = theta + step * _FIRST_STEP / np.abs(step).max(initial=_FIRST_STEP)
        if needs_outer_quadrature(objective, first, effort.thorough):
            objective.use_outer_quadrature()
        del first  # it holds a solution in every piece
    variance = setting.parameters.variance
    mode = find_mode(objective, theta, variance.is_logarithm, curvature)
    return integrate_over_theta(objective, variance, mode, effort)


def _collect(pieces: Pieces, found: Exploration, point_weights: PointWeights, to_user: list[Floats]) -> list[Handle]:
    states = [state_of(point) for point in found.points]
    rounds = {state.round: state.solved for state in states}
    numbers = {key: number for number, key in enumerate(rounds)}
    points = [
        (numbers[state.round], state.place, point.beta_mean, point.beta_precision_root)
        for point, state in zip(found.points, states, strict=True)
    ]
    floats = sum(pieces.engine.gather(lambda layout: floats_a_cell(layout.pattern), pieces.layouts))
    return pieces.engine.keep(
        partial(_piece_effects, point_weights, points, to_user, floats), pieces.layouts, *rounds.values()
    )


def _piece_effects(
    point_weights: PointWeights,
    points: list[tuple[int, int, Floats, Floats]],
    to_user: list[Floats],
    floats: int,
    layout: Layout,
    *rounds: Sequence[SiteState],
) -> Effects:
    """Each point is its round, its place in that round's batch, and the mean and the precision's root of its q(β)."""
    summaries = []
    for number, place, *beta in points:
        summary = rounds[number][place].summary
        assert summary.factorization is not None
        mean, factorization = with_beta(summary.mean, summary.factorization, *beta)
        summaries.append(replace(summary, mean=mean, factorization=factorization))
    return collect_effects(point_weights, summaries, layout.pattern, to_user, floats)
