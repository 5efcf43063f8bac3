"""The `structured` method: q(θ) q(α | θ), with each lead group's posterior free-form."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.inference.batched import BatchedObjective, is_batchable
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.finish.cells import Cells
from vbglmm.inference.finish.collect import Interpolator, collect_effects, collect_population
from vbglmm.inference.finish.shrinkage import correct_shrinkage
from vbglmm.inference.objective import LocalObjective, Objective, Point
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.sweep.layout import Layout, arrange
from vbglmm.inference.theta import Exploration, Mode, explore, find_mode
from vbglmm.inference.theta.explore import EXACT_ROUTE, RunChains
from vbglmm.inference.theta.importance import ALARM
from vbglmm.inference.theta.peaks import find_peaks
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.model import Model, Parameters
from vbglmm.model.variance import VarianceParameters

_MAX_RESPONSE = 0.02  # times √groups. It moves a log SD by a twenty-fifth of its posterior SD
_TINY_DISPERSION, _PROBE = 8.0, 2.0  # in its log: 3,000 times below the start, and a step that rounding should survive
# A share of the box of θ that no data can mean, and of the posterior that may be there.
_EDGE, _MAX_AT_EDGE = 0.1, 0.005
_MAX_UNSETTLED = 0.01  # of the posterior: too little to move an estimate


def needs_outer_quadrature(objective: Objective, point: Point, thorough: bool) -> bool:
    """Whether the lead effects' changes of shape are large enough for their own slope in θ to matter.

    That slope is about as large as the correction, and the SD of a log SD is about 2 / √groups.
    """
    if (response := objective.linear_response(point)) is None:
        return False
    correction, groups = response
    return thorough or correction > _MAX_RESPONSE * math.sqrt(groups)


def fit_structured(
    model: Model,
    solver: str,
    thorough: bool,
    seed: int,
    report: Callable[[], None],
    sample: Model | None = None,
    sample_theta: Callable[[Posterior, float], Iterable[Floats]] = lambda *_: (),
) -> Posterior:
    """Fit a model whose rows are all in memory. `report` is called now and then, to show progress.

    A `sample` of its groups, if given, is fitted first to shorten the search. `sample_theta` is a `RunChains` that
    starts from a posterior.
    """
    parameters, variance = model.parameters, model.parameters.variance
    layout = arrange(model)
    objective: BatchedObjective | LocalObjective
    mode = None
    if is_batchable(parameters, layout):
        has_ridges = any(block.may_have_peaks for block in variance.blocks)
        derivatives = LocalObjective(make_conditional(parameters, layout, solver)) if has_ridges else None
        objective = BatchedObjective(parameters, layout, report, derivatives)
        mode = objective.mode()
    if mode is None:
        objective, mode = _search(parameters, layout, solver, report, sample)

    def describe(found: Exploration, history: list[float]) -> Posterior:
        found, interpolator = locate_effects(objective, parameters, found)
        summaries = [point.known_effects() for point in found.points]
        refactorize = objective.refactorize if isinstance(objective, LocalObjective) else None
        effects = collect_effects(interpolator, summaries, layout.pattern, variance.to_user, refactorize=refactorize)
        counts = {"evaluations": objective.evaluations, "sweeps": objective.sweeps}
        return assemble(parameters, found, interpolator, effects, history, {"solver": solver, **counts})

    def run_chains(rough: Exploration, gradients: float) -> Iterable[Floats]:
        return sample_theta(describe(rough, []), gradients)

    return describe(*integrate_over_theta(objective, variance, mode, thorough, seed, run_chains))


def _search(
    parameters: Parameters, layout: Layout, solver: str, report: Callable[[], None], sample: Model | None
) -> tuple[LocalObjective, Mode]:
    variance = parameters.variance
    start, curvature, jacobian = variance.typical(), None, None
    if sample is not None:
        conditional = make_conditional(parameters, arrange(sample, layout.pattern.order), solver)
        if (pilot := run_pilot(conditional, len(layout.response.y))).curvature is not None:
            start, curvature, jacobian = pilot.theta, pilot.curvature, pilot.jacobian
    objective = LocalObjective(make_conditional(parameters, layout, solver), report, jacobian)
    return objective, find_mode(objective, start, variance.is_logarithm, curvature)


def integrate_over_theta(
    objective: Objective,
    variance: VarianceParameters,
    mode: Mode,
    thorough: bool,
    seed: int,
    run_chains: RunChains = lambda *_: (),
) -> tuple[Exploration, list[float]]:
    """From a first peak to a sample of θ, and the bound on the way, whether the rows are whole or in pieces."""
    _check_residual(objective, variance, mode.point.theta)
    mode, *lesser = find_peaks(objective, variance, mode, thorough)
    history = mode.history
    if needs_outer_quadrature(objective, mode.point, thorough):
        objective.use_outer_quadrature()
        mode = find_mode(objective, mode.point.theta, variance.is_logarithm, mode.curvature)
        history = history + mode.history
    space = Reparameterisation(variance, mode.point.theta)
    found = explore(objective, [mode, *lesser], space, np.random.default_rng(seed), thorough, run_chains)
    if found.route != EXACT_ROUTE:
        found = correct_shrinkage(objective, variance, mode.point, space, found)
    return replace(
        found, problems=(*found.problems, *_unsteady(variance, found), *_unbounded(variance, found))
    ), history


def _unsteady(variance: VarianceParameters, found: Exploration) -> list[str]:
    """A problem if the sample leaves the ends of some interval to chance."""
    names = [name for name, error in zip(variance.names, found.errors, strict=True) if not error <= ALARM]
    more = f" and {len(names) - 5} more" * (len(names) > 5)
    return [
        f"The interval of {', '.join(names[:5])}{more} would change with the seed. The data and the priors may say too "
        "little about the variance parameters: simplify the random effects, or check them with fit.mcmc()."
    ] * bool(names)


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


def locate_effects(
    objective: Objective, parameters: Parameters, found: Exploration
) -> tuple[Exploration, Interpolator]:
    """The exploration with the points at which the effects are known, and how to carry those over to its sample."""
    theta, weights = found.sample.theta, found.sample.weights
    if len(found.points) == 1:
        return found, Interpolator.of(Cells.about(theta, weights, found.points[0].theta[None]))
    cells = Cells.of(theta, weights, parameters.variance.is_logarithm, len(parameters.fixed.names))
    if found.points:
        return found, Interpolator.of(cells, np.array([point.theta for point in found.points]), found.space)
    points = [point for point in objective.describe(cells.centres.theta) if math.isfinite(point.value)]
    if not points:
        raise DataError(
            "The posterior cannot be computed at its most probable values, as they overflow floating point."
        )
    if len(points) < len(cells.centres.theta):
        cells = Cells.about(theta, weights, np.array([point.theta for point in points]))
    return replace(found, points=points), Interpolator.of(cells)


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
    return Posterior(
        parameters, population, effects, elbo, np.array(history), tuple(problems), found.notes, diagnostics
    )
