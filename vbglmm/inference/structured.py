"""The `structured` method: q(θ) q(α | θ), with each lead group's factor free-form."""

import math
from collections.abc import Callable

import numpy as np

from vbglmm.inference.collect import collect_effects, collect_population, make_blend
from vbglmm.inference.iterated import IteratedConditional, make_conditional
from vbglmm.inference.layout import arrange
from vbglmm.inference.objective import LocalObjective
from vbglmm.inference.posterior import Posterior
from vbglmm.inference.sweep import Mode
from vbglmm.inference.theta import explore, find_mode
from vbglmm.model import Model


def needs_bending(correction: float, groups: int) -> bool:
    """Whether the lead effects' changes of shape are large enough for their own slope in θ to matter.

    That slope is about as large as the correction, and the SD of a log SD is about 2 / √groups.
    """
    return correction > 0.02 * math.sqrt(groups)


def fit_structured(model: Model, solver: str, thorough: bool, seed: int, report: Callable[[], None]) -> Posterior:
    """Fit a model whose rows are all in memory. `report` is called now and then, to show progress."""
    parameters, variance = model.parameters, model.parameters.variance
    conditional = make_conditional(parameters, arrange(model), solver)
    objective, pattern = LocalObjective(conditional, report), conditional.pattern
    summit = find_mode(objective, variance.typical(), variance.is_logarithm)
    history = summit.history
    free = isinstance(conditional, IteratedConditional) and conditional.mode == Mode.FREE
    if free and (thorough or needs_bending(summit.point.detail.correction, pattern.lead_shape[0])):
        conditional.mode = Mode.BENDING
        summit = find_mode(objective, summit.point.theta, variance.is_logarithm, summit.curvature)
        history = history + summit.history
    found = explore(objective, summit, np.random.default_rng(seed), thorough)

    points, sample = found.points, found.sample
    thetas = np.array([point.theta for point in points])
    blend = make_blend(sample.theta, sample.weights, thetas, len(parameters.fixed.names), found.interpolated)
    means, factors = np.array([point.beta_mean for point in points]), np.array([point.beta_factor for point in points])
    population = collect_population(blend, means, factors)
    effects = collect_effects(blend, [point.detail for point in points], pattern, variance.to_user)
    problems = list(found.problems)
    unsettled = float(np.abs(blend.weights) @ [not point.converged for point in points])
    if unsettled > 0.01:
        problems.append("The effects did not converge at some probable values of the variance parameters.")
    diagnostics = {
        "method": "structured",
        "solver": solver,
        **found.diagnostics,
        "evaluations": objective.evaluations,
        "sweeps": conditional.sweeps,
    }
    return Posterior(parameters, population, effects, sample.log_integral, np.array(history), tuple(problems), (), diagnostics)
