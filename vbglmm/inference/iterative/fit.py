"""The `structured` method under the iterative solver."""

from collections.abc import Callable
from dataclasses import replace

from vbglmm.errors import warn
from vbglmm.inference.finish.collect import collect_effects
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.graph import arrange_graph
from vbglmm.inference.iterative.objective import IterativeObjective
from vbglmm.inference.posterior import Posterior
from vbglmm.inference.structured import assemble, integrate_over_theta, locate_effects
from vbglmm.linalg.solvers import ITERATIVE
from vbglmm.model import Model

_NOTICEABLE = 0.3  # posterior SDs, which take a 95% interval's coverage down to 94%


def fit_iteratively(model: Model, thorough: bool, seed: int, report: Callable[[], None]) -> Posterior:
    """As `fit_structured`, in time that is linear in the rows however the factors cross."""
    parameters = model.parameters
    variance = parameters.variance
    graph = arrange_graph(model)
    objective = IterativeObjective(IterativeConditional(parameters, graph), report)
    found, history = integrate_over_theta(objective, variance, objective.mode(seed), thorough, seed)
    found, interpolator = locate_effects(objective, parameters, found)
    summaries = [point.detail for point in found.points]
    effects = collect_effects(
        interpolator, summaries, graph.pattern, variance.to_user, objective.floats_a_cell, objective.refactorize
    )
    figures = {"solver": ITERATIVE, "evaluations": objective.evaluations, "sweeps": objective.sweeps}
    return assemble(parameters, found, interpolator, effects, history, figures | objective.diagnostics)


def add_error_note(posterior: Posterior) -> Posterior:
    """Warn if the solver's estimate of its own error is large enough to matter."""
    error = posterior.diagnostics["solver_error"]
    if error <= _NOTICEABLE:
        return posterior
    note = (
        f"The iterative solver may have left a variance parameter off by about {error:.1f} posterior SDs, as the "
        "crossed factors form tight loops or their levels rest on little data. To check it, fit some of the groups "
        "and call fit.mcmc()."
    )
    warn(note)
    return replace(posterior, notes=(*posterior.notes, note))
