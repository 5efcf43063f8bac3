"""The `structured` method under the iterative solver."""

from collections.abc import Callable
from contextlib import nullcontext

from vbglmm._jit.threads import serial
from vbglmm.inference.finish.collect import collect_effects
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.graph import arrange_graph
from vbglmm.inference.iterative.objective import IterativeObjective
from vbglmm.inference.scales import check_row_scales
from vbglmm.inference.structured import assemble, integrate_over_theta, locate_effects
from vbglmm.linalg.solvers import ITERATIVE
from vbglmm.model import Model
from vbglmm.policy import Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.base import Diagnostics

# Threads only contend for Python's lock on few rows. They took half as long again at 2,000, and a sixth less at 40,000.
_LEAST_THREADED_ROWS = 25_000


def fit_iteratively(model: Model, effort: Effort, report: Callable[[], None]) -> MixturePosterior:
    """As `fit_structured`, in time that is linear in the rows however the factors cross."""
    with serial() if model.rows < _LEAST_THREADED_ROWS else nullcontext():
        return _fit(model, effort, report)


def _fit(model: Model, effort: Effort, report: Callable[[], None]) -> MixturePosterior:
    parameters = model.parameters
    variance = parameters.variance
    graph = arrange_graph(model)
    objective = IterativeObjective(IterativeConditional(parameters, graph), report, effort.patience)
    mode = objective.mode(effort.seed)
    check_row_scales(model, mode.point.theta)
    found, history = integrate_over_theta(objective, variance, mode, effort)
    found, point_weights = locate_effects(objective, parameters, found)
    summaries = [point.known_effects() for point in found.points]
    floats = objective.floats_a_cell
    effects = collect_effects(point_weights, summaries, graph.pattern, variance.to_user, floats, objective.refactorize)
    figures: Diagnostics = {"solver": ITERATIVE, "evaluations": objective.evaluations, "sweeps": objective.sweeps}
    return assemble(parameters, found, point_weights, effects, history, figures | objective.diagnostics)
