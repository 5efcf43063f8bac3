"""The `structured` method: q(θ) q(α | θ), with each lead group's factor free-form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vbglmm.inference.collect import Blend, collect_effects, collect_population, make_blend
from vbglmm.inference.iterated import IteratedConditional, make_conditional
from vbglmm.inference.layout import arrange
from vbglmm.inference.objective import LocalObjective, Objective, Point
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.sweep import Mode
from vbglmm.inference.theta import Exploration, Summit, explore, find_mode
from vbglmm.inference.theta.chart import CovarianceChart
from vbglmm.inference.theta.peaks import is_missed, join
from vbglmm.model import Model, Parameters
from vbglmm.model.variance import VarianceParameters

_SURE_SD = 0.03  # a log SD known this well is over 100 nats from zero, which no prior's second peak makes up


def needs_bending(correction: float, groups: int) -> bool:
    """Whether the lead effects' changes of shape are large enough for their own slope in θ to matter.

    That slope is about as large as the correction, and the SD of a log SD is about 2 / √groups.
    """
    return correction > 0.02 * math.sqrt(groups)


def fit_structured(
    model: Model, solver: str, thorough: bool, seed: int, report: Callable[[], None], sample: Model | None = None
) -> Posterior:
    """Fit a model whose rows are all in memory. `report` is called now and then, to show progress.

    A `sample` of its groups, if given, is fitted first to shorten the search.
    """
    parameters, variance = model.parameters, model.parameters.variance
    conditional = make_conditional(parameters, arrange(model), solver)
    objective, pattern = LocalObjective(conditional, report), conditional.pattern

    def bend(point: Point) -> bool:
        if not (isinstance(conditional, IteratedConditional) and conditional.mode == Mode.FREE):
            return False
        if thorough or needs_bending(point.detail.correction, pattern.lead_shape[0]):
            conditional.mode = Mode.BENDING
        return conditional.mode == Mode.BENDING

    start, curvature = variance.typical(), None
    if sample is not None:
        pilot = run_pilot(make_conditional(parameters, arrange(sample, pattern.order), solver), model.rows)
        if pilot.curvature is not None:
            start, curvature, objective.starts.drift = pilot.theta, pilot.curvature, pilot.drift
    summit = find_mode(objective, start, variance.is_logarithm, curvature)
    found, history = cover(objective, variance, summit, bend, thorough, seed)
    blend = blend_points(parameters, found)
    snapshots = [point.detail for point in found.points]
    effects = collect_effects(blend, snapshots, pattern, variance.to_user, refactor=objective.factor)
    counts = {"evaluations": objective.evaluations, "sweeps": conditional.sweeps}
    return assemble(parameters, found, blend, effects, history, {"solver": solver, **counts})


def cover(
    objective: Objective,
    variance: VarianceParameters,
    summit: Summit,
    bend: Callable[[Point], bool],
    thorough: bool,
    seed: int,
) -> tuple[Exploration, list[float]]:
    """From a first peak to a sample of θ, and the bound on the way, whether the rows are whole or in pieces.

    `bend` switches the objective to bending shapes if a point calls for that, and says whether it did.
    """
    rival, other_start = None, variance.without_far_slopes(summit.point.theta)
    if other_start is not None and (thorough or np.linalg.inv(summit.curvature).diagonal().max() > _SURE_SD**2):
        both = summit, find_mode(objective, other_start, variance.is_logarithm)
        rival, summit = sorted(both, key=lambda peak: peak.log_mass)
    history = summit.history
    if bend(summit.point):
        summit = find_mode(objective, summit.point.theta, variance.is_logarithm, summit.curvature)
        history = history + summit.history
    generator = np.random.default_rng(seed)

    def explore_from(peak: Summit) -> Exploration:
        return explore(objective, peak, CovarianceChart(variance, peak.point.theta), generator, thorough)

    found = explore_from(summit)
    if rival is not None and is_missed(rival, summit, found):
        found = join(objective, [summit, rival], [found, explore_from(rival)], generator)
    return found, history


def blend_points(parameters: Parameters, found: Exploration) -> Blend:
    """How to carry what is known at the evaluated points over to the sample of θ."""
    sample, thetas = found.sample, np.array([point.theta for point in found.points])
    chart = CovarianceChart(parameters.variance, thetas[0]) if found.interpolated else None
    return make_blend(sample.theta, sample.weights, thetas, len(parameters.fixed.names), chart)


def assemble(
    parameters: Parameters,
    found: Exploration,
    blend: Blend,
    effects: Effects,
    history: list[float],
    figures: dict[str, Any],
) -> Posterior:
    """The posterior, whether the rows were whole or in pieces. `figures` join its diagnostics."""
    points = found.points
    means, factors = np.array([point.beta_mean for point in points]), np.array([point.beta_factor for point in points])
    population = collect_population(blend, means, factors)
    problems = list(found.problems)
    unsettled = float(np.abs(blend.weights) @ [not point.converged for point in points])
    if unsettled > 0.01:
        problems.append("The effects did not converge at some probable values of the variance parameters.")
    elbo, diagnostics = found.sample.log_integral, {"method": "structured", **figures, **found.diagnostics}
    return Posterior(parameters, population, effects, elbo, np.array(history), tuple(problems), (), diagnostics)
