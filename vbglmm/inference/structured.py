"""The `structured` method: q(θ) q(α | θ), with each lead group's posterior free-form."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import ApproximationError
from vbglmm.findings import Finding, Severity, Subject, failure, some_of
from vbglmm.inference.batched import BatchedObjective, is_batchable
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.finish.cells import Cells
from vbglmm.inference.finish.collect import collect_effects, collect_population
from vbglmm.inference.finish.point_weights import PointWeights
from vbglmm.inference.finish.shrinkage import correct_shrinkage
from vbglmm.inference.objective import LocalObjective, Objective, Point
from vbglmm.inference.pilot import run_pilot
from vbglmm.inference.scales import check_row_scales, check_scale
from vbglmm.inference.sweep.layout import Layout, arrange
from vbglmm.inference.theta import Exploration, Mode, explore, find_mode
from vbglmm.inference.theta.peaks import find_peaks
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.linalg.solvers import quickest_solver
from vbglmm.model import Model, Parameters
from vbglmm.model.variance import VarianceParameters
from vbglmm.policy import CORRECTIONS, DOUBTS, ROUTES, Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.base import Diagnostics
from vbglmm.posterior.effects import Effects

_EDGE = 0.1  # the share of the box of θ, at its low end, that no data can mean
_MAX_AT_EDGE = 0.005  # the share of the posterior that may be there, which is a fifth of an interval's tail
_MAX_UNSETTLED = 0.01  # of the posterior: too little to move an estimate


def fit_structured(
    model: Model, solver: str, effort: Effort, report: Callable[[], None], pilot: Model | None = None
) -> MixturePosterior:
    """Fit a model whose rows are all in memory. `report` is called now and then, to show progress.

    A `pilot` sample of its rows, if given, is fitted first to shorten the search.
    """
    parameters = model.parameters
    variance = parameters.variance
    layout = arrange(model)
    solver = quickest_solver(solver, layout.pattern)
    batched = _search_batched(parameters, layout, solver, report)
    objective, mode = batched or _search_locally(parameters, layout, solver, effort, report, pilot)
    check_row_scales(model, mode.point.theta)

    found, history = integrate_over_theta(objective, variance, mode, effort)
    found, point_weights = locate_effects(objective, parameters, found)
    summaries = [point.known_effects() for point in found.points]
    refactorize = objective.refactorize if isinstance(objective, LocalObjective) else None
    effects = collect_effects(point_weights, summaries, layout.pattern, variance.to_user, refactorize=refactorize)
    figures: Diagnostics = {"solver": solver, "evaluations": objective.evaluations, "sweeps": objective.sweeps}
    return assemble(parameters, found, point_weights, effects, history, figures)


def _search_batched(
    parameters: Parameters, layout: Layout, solver: str, report: Callable[[], None]
) -> tuple[BatchedObjective, Mode] | None:
    """The objective that takes thousands of θ at once, and its mode, if the model suits it."""
    if not is_batchable(parameters, layout):
        return None
    derivatives = None
    may_have_peaks = any(block.may_have_peaks for block in parameters.variance.blocks)
    longest = ROUTES.most_differenced if layout.correlated is None else ROUTES.most_differenced_errors
    if may_have_peaks or len(parameters.variance.names) > longest:
        derivatives = LocalObjective(make_conditional(parameters, layout, solver))
    objective = BatchedObjective(parameters, layout, report, derivatives)
    mode = objective.mode()
    return None if mode is None else (objective, mode)


def _search_locally(
    parameters: Parameters,
    layout: Layout,
    solver: str,
    effort: Effort,
    report: Callable[[], None],
    pilot_rows: Model | None,
) -> tuple[LocalObjective, Mode]:
    """The objective that solves one θ at a time, and its mode, found from a pilot's if that is well determined."""
    variance = parameters.variance
    pilot = None
    if pilot_rows is not None:
        pilot_layout = arrange(pilot_rows, layout.pattern.order)
        pilot = run_pilot(make_conditional(pilot_rows.parameters, pilot_layout, solver), len(layout.response.y))
    conditional = make_conditional(parameters, layout, solver)
    # A window on a field holds too large a share of any other factor's levels to foretell their curvature.
    is_rough = variance.has_related_levels and len(variance.terms) > 1
    if pilot is None or pilot.curvature is None or is_rough:
        start = pilot.theta if pilot is not None and variance.has_related_levels else variance.typical()
        objective = LocalObjective(conditional, report, patience=effort.patience)
        return objective, find_mode(objective, start, variance.is_logarithm)
    objective = LocalObjective(conditional, report, pilot.jacobian, effort.patience)
    return objective, find_mode(objective, pilot.theta, variance.is_logarithm, pilot.curvature)


def integrate_over_theta(
    objective: Objective, variance: VarianceParameters, mode: Mode, effort: Effort
) -> tuple[Exploration, list[float]]:
    """A sample of θ, given a first peak, and the objective's values on the way to the highest peak.

    The objective's rows may be whole or in pieces.
    """
    check_scale(objective, variance, mode.point.theta)
    mode, *lesser_peaks = find_peaks(objective, variance, mode, effort.thorough)
    history = mode.history
    if needs_outer_quadrature(objective, mode.point, effort.thorough) and not objective.is_out_of_patience:
        objective.use_outer_quadrature()
        mode = find_mode(objective, mode.point.theta, variance.is_logarithm, mode.curvature)
        history = history + mode.history
    space = Reparameterisation(variance, mode.point.theta)
    found = explore(objective, [mode, *lesser_peaks], space, effort)
    if not effort.is_wasted_after(found.findings):
        found = correct_shrinkage(objective, variance, mode.point, space, found)
    findings = (*found.findings, *_unsteady_intervals(variance, found), *_unbounded_scales(variance, found))
    return replace(found, findings=findings), history


def needs_outer_quadrature(objective: Objective, point: Point, thorough: bool) -> bool:
    """Whether the lead effects' changes of shape are large enough for their own slope in θ to matter.

    That slope is about as large as the correction, and the SD of a log SD is about 2 / √groups.
    """
    response = objective.linear_response(point)
    if response is None:
        return False
    correction, groups = response
    return thorough or correction > CORRECTIONS.outer_quadrature_response * math.sqrt(groups)


def _unsteady_intervals(variance: VarianceParameters, found: Exploration) -> Iterator[Finding]:
    """A failure if the sample leaves the ends of some interval to chance. An error of NaN counts as too large."""
    are_steady = found.errors <= DOUBTS.interval_error
    names = [name for name, is_steady in zip(variance.names, are_steady, strict=True) if not is_steady]
    if names:
        yield failure(f"The interval of {some_of(names)} would change with the seed.")


def _unbounded_scales(variance: VarianceParameters, found: Exploration) -> Iterator[Finding]:
    """A failure for each parameter whose posterior runs into the limits of floating point, under any method."""
    lower, upper = variance.limits
    is_at_edge = (found.sample.theta < lower + _EDGE * (upper - lower)) & variance.is_logarithm
    if not is_at_edge.any():
        return
    for name, share in zip(variance.names, found.sample.weights @ is_at_edge, strict=True):
        if share > _MAX_AT_EDGE:
            message = (
                f"The posterior of {name} has no lower bound on the log scale. Give it a prior with less weight next "
                "to zero."
            )
            yield Finding(Subject.MODEL, Severity.FAILURE, message)


def locate_effects(
    objective: Objective, parameters: Parameters, found: Exploration
) -> tuple[Exploration, PointWeights]:
    """The exploration with the points at which the effects are known, and the weights that carry those to its sample.

    If it has no points yet, the objective is solved at the centres of the sample's cells.
    """
    theta = found.sample.theta
    weights = found.sample.weights
    if len(found.points) == 1:
        return found, PointWeights.at_centres(Cells.about(theta, weights, _thetas_of(found.points)))
    cells = Cells.of(theta, weights, parameters.variance.is_logarithm, len(parameters.fixed.names))
    if found.points:
        assert found.space is not None, "an exploration with points has coordinates in which to interpolate them"
        return found, PointWeights.between(cells, _thetas_of(found.points), found.space)

    points = [point for point in objective.describe(cells.centres.theta) if math.isfinite(point.value)]
    if not points:
        raise ApproximationError(
            "The posterior cannot be computed at its most probable values, as they overflow floating point."
        )
    if len(points) < len(cells.centres.theta):
        cells = Cells.about(theta, weights, _thetas_of(points))
    return replace(found, points=points), PointWeights.at_centres(cells)


def _thetas_of(points: list[Point]) -> Floats:
    """The θ of K points, (K, d)."""
    return np.array([point.theta for point in points])


def assemble(
    parameters: Parameters,
    found: Exploration,
    point_weights: PointWeights,
    effects: Effects,
    history: list[float],
    figures: Diagnostics,
) -> MixturePosterior:
    """The posterior, whether the rows were whole or in pieces. `figures` join its diagnostics."""
    means = np.array([point.beta_mean for point in found.points])
    precision_roots = np.array([point.beta_precision_root for point in found.points])
    is_unsettled = [not point.converged for point in found.points]
    findings = list(found.findings)
    if np.abs(point_weights.for_mean) @ is_unsettled > _MAX_UNSETTLED:
        findings.append(failure("The effects did not converge at some probable values of the variance parameters."))
    return MixturePosterior(
        parameters=parameters,
        log_evidence=found.sample.log_integral,
        history=np.array(history),
        findings=tuple(findings),
        diagnostics={"method": "structured", **figures, **found.diagnostics},
        population=collect_population(point_weights, means, precision_roots),
        effects=effects,
    )
