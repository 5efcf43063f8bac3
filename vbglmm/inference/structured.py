"""The `structured` method: q(θ) q(α | θ), with each lead group's factor free-form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.inference.conditional.iterated import IteratedConditional, make_conditional
from vbglmm.inference.finish.collect import Blend, collect_effects, collect_population, make_blend
from vbglmm.inference.objective import LocalObjective, Objective, Point
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.sweep.layout import arrange
from vbglmm.inference.theta import Exploration, Summit, explore, find_mode
from vbglmm.inference.theta.chart import CovarianceChart
from vbglmm.inference.theta.peaks import explore_peaks, find_peaks
from vbglmm.model import Model, Parameters
from vbglmm.model.variance import VarianceParameters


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
        if not (isinstance(conditional, IteratedConditional) and conditional.averaging == Averaging.FREE):
            return False
        if thorough or needs_bending(point.detail.correction, pattern.lead_shape[0]):
            conditional.averaging = Averaging.NESTED
        return conditional.averaging == Averaging.NESTED

    start, curvature = variance.typical(), None
    if sample is not None:
        pilot = run_pilot(make_conditional(parameters, arrange(sample, pattern.order), solver), model.rows)
        if pilot.curvature is not None:
            start, curvature, objective.starts.drift = pilot.theta, pilot.curvature, pilot.drift
    summit = find_mode(objective, start, variance.is_logarithm, curvature)
    found, history = cover(objective, variance, summit, bend, thorough, seed)
    blend = blend_points(parameters, found)
    snapshots = [point.detail for point in found.points]
    effects = collect_effects(blend, snapshots, pattern, variance.to_user, refactorize=objective.refactorize)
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
    _check_residual(objective, variance, summit.point.theta)
    summit, *lesser = find_peaks(objective, variance, summit, thorough)
    history = summit.history
    if bend(summit.point):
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
        if not variance.is_logarithm[place] or mode[place] > dispersion.start - 8.0:
            continue
        if not math.isfinite(objective.evaluate(mode - 2.0 * np.eye(1, len(mode), place))[0].value):
            raise DataError(
                f"The model fits the response exactly, or to within rounding, so {dispersion.name} cannot be "
                "estimated. The usual causes are duplicated rows, and a response that is constant within each group. "
                "For the second, keep one row a group and drop its random effects."
            )


def _unbounded(variance: VarianceParameters, found: Exploration) -> list[str]:
    """A problem for each parameter whose posterior runs into the limits of floating point."""
    (lower, upper), sample = variance.limits, found.sample
    shares = sample.weights @ ((sample.theta < lower + 0.1 * (upper - lower)) & variance.is_logarithm)
    return [
        f"The posterior of {name} has no lower bound on the log scale. Give it a prior with less weight next to zero."
        for name, share in zip(variance.names, shares, strict=True)
        if share > 0.005
    ]


def blend_points(parameters: Parameters, found: Exploration) -> Blend:
    """How to carry what is known at the evaluated points over to the sample of θ."""
    sample, thetas = found.sample, np.array([point.theta for point in found.points])
    return make_blend(sample.theta, sample.weights, thetas, len(parameters.fixed.names), found.chart)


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
    means = np.array([point.beta_mean for point in points])
    population = collect_population(blend, means, np.array([point.beta_precision_root for point in points]))
    problems = list(found.problems)
    unsettled = float(np.abs(blend.weights) @ [not point.converged for point in points])
    if unsettled > 0.01:
        problems.append("The effects did not converge at some probable values of the variance parameters.")
    elbo, diagnostics = found.sample.log_integral, {"method": "structured", **figures, **found.diagnostics}
    return Posterior(parameters, population, effects, elbo, np.array(history), tuple(problems), (), diagnostics)
