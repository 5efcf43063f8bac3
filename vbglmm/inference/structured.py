"""The `structured` method: q(θ) q(α | θ), with each lead group's posterior free-form."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vbglmm.errors import ApproximationError
from vbglmm.findings import Finding, Severity, Subject, failure, some_of
from vbglmm.inference.batched import BatchedObjective, is_batchable
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.finish.cells import Cells
from vbglmm.inference.finish.collect import Interpolator, collect_effects, collect_population
from vbglmm.inference.finish.shrinkage import correct_shrinkage
from vbglmm.inference.objective import LocalObjective, Objective, Point
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.scales import check_row_scales, check_scale
from vbglmm.inference.sweep.layout import Layout, arrange
from vbglmm.inference.theta import Exploration, Mode, explore, find_mode
from vbglmm.inference.theta.peaks import find_peaks
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.model import Model, Parameters
from vbglmm.model.variance import VarianceParameters
from vbglmm.policy import CORRECTIONS, DOUBTS, Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.base import Diagnostics
from vbglmm.posterior.effects import Effects

_EDGE = 0.1  # the share of the box of θ, at its low end, that no data can mean
_MAX_AT_EDGE = 0.005  # the share of the posterior that may be there, which is a fifth of an interval's tail
_MAX_UNSETTLED = 0.01  # of the posterior: too little to move an estimate


def needs_outer_quadrature(objective: Objective, point: Point, thorough: bool) -> bool:
    """Whether the lead effects' changes of shape are large enough for their own slope in θ to matter.

    That slope is about as large as the correction, and the SD of a log SD is about 2 / √groups.
    """
    if (response := objective.linear_response(point)) is None:
        return False
    correction, groups = response
    return thorough or correction > CORRECTIONS.outer_quadrature_response * math.sqrt(groups)


def fit_structured(
    model: Model, solver: str, effort: Effort, report: Callable[[], None], pilot: Model | None = None
) -> MixturePosterior:
    """Fit a model whose rows are all in memory. `report` is called now and then, to show progress.

    A `pilot` sample of its groups, if given, is fitted first to shorten the search.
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
        objective, mode = _search(parameters, layout, solver, report, pilot)
    check_row_scales(model, mode.point.theta)

    found, history = integrate_over_theta(objective, variance, mode, effort)
    found, interpolator = locate_effects(objective, parameters, found)
    summaries = [point.known_effects() for point in found.points]
    refactorize = objective.refactorize if isinstance(objective, LocalObjective) else None
    effects = collect_effects(interpolator, summaries, layout.pattern, variance.to_user, refactorize=refactorize)
    figures: Diagnostics = {"solver": solver, "evaluations": objective.evaluations, "sweeps": objective.sweeps}
    return assemble(parameters, found, interpolator, effects, history, figures)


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
    objective: Objective, variance: VarianceParameters, mode: Mode, effort: Effort
) -> tuple[Exploration, list[float]]:
    """From a first peak to a sample of θ, and the bound on the way, whether the rows are whole or in pieces."""
    check_scale(objective, variance, mode.point.theta)
    mode, *lesser = find_peaks(objective, variance, mode, effort.thorough)
    history = mode.history
    if needs_outer_quadrature(objective, mode.point, effort.thorough):
        objective.use_outer_quadrature()
        mode = find_mode(objective, mode.point.theta, variance.is_logarithm, mode.curvature)
        history = history + mode.history
    space = Reparameterisation(variance, mode.point.theta)
    found = explore(objective, [mode, *lesser], space, effort)
    if not effort.is_wasted_after(found.findings):
        found = correct_shrinkage(objective, variance, mode.point, space, found)
    findings = *found.findings, *_unsteady(variance, found), *_unbounded(variance, found)
    return replace(found, findings=findings), history


def _unsteady(variance: VarianceParameters, found: Exploration) -> Iterator[Finding]:
    """A failure if the sample leaves the ends of some interval to chance."""
    errors = zip(variance.names, found.errors, strict=True)
    if names := [name for name, error in errors if not error <= DOUBTS.interval_error]:
        yield failure(f"The interval of {some_of(names)} would change with the seed.")


def _unbounded(variance: VarianceParameters, found: Exploration) -> Iterator[Finding]:
    """A failure for each parameter whose posterior runs into the limits of floating point, under any method."""
    lower, upper = variance.limits
    is_at_edge = (found.sample.theta < lower + _EDGE * (upper - lower)) & variance.is_logarithm
    for name, share in zip(variance.names, found.sample.weights @ is_at_edge, strict=True):
        if share > _MAX_AT_EDGE:
            message = (
                f"The posterior of {name} has no lower bound on the log scale. Give it a prior with less weight next "
                "to zero."
            )
            yield Finding(Subject.MODEL, Severity.FAILURE, message)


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
        raise ApproximationError(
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
    figures: Diagnostics,
) -> MixturePosterior:
    """The posterior, whether the rows were whole or in pieces. `figures` join its diagnostics."""
    points = found.points
    means = np.array([point.beta_mean for point in points])
    population = collect_population(interpolator, means, np.array([point.beta_precision_root for point in points]))
    findings = list(found.findings)
    unsettled = float(np.abs(interpolator.weights) @ [not point.converged for point in points])
    if unsettled > _MAX_UNSETTLED:
        findings.append(failure("The effects did not converge at some probable values of the variance parameters."))
    return MixturePosterior(
        parameters=parameters,
        log_evidence=found.sample.log_integral,
        history=np.array(history),
        findings=tuple(findings),
        diagnostics={"method": "structured", **figures, **found.diagnostics},
        population=population,
        effects=effects,
    )
