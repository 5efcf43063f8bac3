"""The `structured` method: q(θ) q(α | θ), with each lead group's posterior free-form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.finish.collect import Interpolator, collect_effects, collect_population, make_interpolator
from vbglmm.inference.objective import LocalObjective, Objective, Point, RefinableObjective
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.sweep.layout import arrange
from vbglmm.inference.theta import Exploration, Summit, explore, find_mode
from vbglmm.inference.theta.chart import CovarianceChart
from vbglmm.inference.theta.peaks import explore_peaks, find_peaks
from vbglmm.model import Model, Parameters
from vbglmm.model.variance import VarianceParameters

_MAX_RESPONSE = 0.02  # times √groups. It moves a log SD by a twenty-fifth of its posterior SD
_TINY_DISPERSION, _PROBE = 8.0, 2.0  # in its log: 3,000 times below the start, and a step that rounding should survive
_EDGE, _MAX_AT_EDGE = (
    0.1,
    0.005,
)  # a share of the box of θ that no data can mean, and of the posterior that may be there
_MAX_UNSETTLED = 0.01  # of the posterior: too little to move an estimate


def needs_outer_quadrature(objective: RefinableObjective, point: Point, thorough: bool) -> bool:
    """Whether the lead effects' changes of shape are large enough for their own slope in θ to matter.

    That slope is about as large as the correction, and the SD of a log SD is about 2 / √groups.
    """
    if (response := objective.linear_response(point)) is None:
        return False
    correction, groups = response
    return thorough or correction > _MAX_RESPONSE * math.sqrt(groups)


def fit_structured(
    model: Model, solver: str, thorough: bool, seed: int, report: Callable[[], None], sample: Model | None = None
) -> Posterior:
    """Fit a model whose rows are all in memory. `report` is called now and then, to show progress.

    A `sample` of its groups, if given, is fitted first to shorten the search.
    """
    parameters, variance = model.parameters, model.parameters.variance
    conditional = make_conditional(parameters, arrange(model), solver)
    pattern, start, curvature, jacobian = conditional.pattern, variance.typical(), None, None
    if sample is not None:
        pilot = run_pilot(make_conditional(parameters, arrange(sample, pattern.order), solver), model.rows)
        if pilot.curvature is not None:
            start, curvature, jacobian = pilot.theta, pilot.curvature, pilot.jacobian
    objective = LocalObjective(conditional, report, jacobian)
    summit = find_mode(objective, start, variance.is_logarithm, curvature)
    found, history = cover(objective, variance, summit, thorough, seed)
    interpolator = interpolator_for(parameters, found)
    summaries = [point.detail for point in found.points]
    effects = collect_effects(interpolator, summaries, pattern, variance.to_user, refactorize=objective.refactorize)
    counts = {"evaluations": objective.evaluations, "sweeps": objective.conditional.sweeps}
    return assemble(parameters, found, interpolator, effects, history, {"solver": solver, **counts})


def cover(
    objective: RefinableObjective, variance: VarianceParameters, summit: Summit, thorough: bool, seed: int
) -> tuple[Exploration, list[float]]:
    """From a first peak to a sample of θ, and the bound on the way, whether the rows are whole or in pieces."""
    _check_residual(objective, variance, summit.point.theta)
    summit, *lesser = find_peaks(objective, variance, summit, thorough)
    history = summit.history
    if needs_outer_quadrature(objective, summit.point, thorough):
        objective.use_outer_quadrature()
        summit = find_mode(objective, summit.point.theta, variance.is_logarithm, summit.curvature)
        history = history + summit.history
    generator = np.random.default_rng(seed)

    if lesser:
        found = explore_peaks(objective, variance, [summit, *lesser], generator)
    else:
        found = explore(objective, summit, CovarianceChart(variance, summit.point.theta), generator, thorough)
    found.problems.extend(_unbounded(variance, found))
    return found, history


def _check_residual(objective: Objective, variance: VarianceParameters, mode: Floats) -> None:
    """Refuse data whose dispersion is so small that, a little below it, floating point gives out."""
    for place, dispersion in enumerate(variance.auxiliary, variance.auxiliary_span.start):
        if not variance.is_logarithm[place] or mode[place] > dispersion.start - _TINY_DISPERSION:
            continue
        if not math.isfinite(objective.evaluate(mode - _PROBE * np.eye(1, len(mode), place))[0].value):
            raise DataError(
                f"The model fits the response exactly, or to within rounding, so {dispersion.name} cannot be "
                "estimated. The usual causes are duplicated rows, and a response that is constant within each group. "
                "For the second, keep one row a group and drop its random effects."
            )


def _unbounded(variance: VarianceParameters, found: Exploration) -> list[str]:
    """A problem for each parameter whose posterior runs into the limits of floating point."""
    (lower, upper), sample = variance.limits, found.sample
    shares = sample.weights @ ((sample.theta < lower + _EDGE * (upper - lower)) & variance.is_logarithm)
    return [
        f"The posterior of {name} has no lower bound on the log scale. Give it a prior with less weight next to zero."
        for name, share in zip(variance.names, shares, strict=True)
        if share > _MAX_AT_EDGE
    ]


def interpolator_for(parameters: Parameters, found: Exploration) -> Interpolator:
    """How to carry what is known at the evaluated points over to the sample of θ."""
    sample, thetas = found.sample, np.array([point.theta for point in found.points])
    return make_interpolator(sample.theta, sample.weights, thetas, len(parameters.fixed.names), found.chart)


def assemble(
    parameters: Parameters,
    found: Exploration,
    interpolator: Interpolator,
    effects: Effects,
    history: list[float],
    figures: dict[str, Any],
) -> Posterior:
    """The posterior, whether the rows were whole or in pieces. `figures` join its diagnostics."""
    points = found.points
    means = np.array([point.beta_mean for point in points])
    population = collect_population(interpolator, means, np.array([point.beta_precision_root for point in points]))
    problems = list(found.problems)
    unsettled = float(np.abs(interpolator.weights) @ [not point.converged for point in points])
    if unsettled > _MAX_UNSETTLED:
        problems.append("The effects did not converge at some probable values of the variance parameters.")
    elbo, diagnostics = found.sample.log_integral, {"method": "structured", **figures, **found.diagnostics}
    return Posterior(parameters, population, effects, elbo, np.array(history), tuple(problems), (), diagnostics)
