"""The driver: from rows, parameters and options to a posterior, in memory, in pieces and on Dask."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.native_threads import blas_threads
from vbglmm.errors import VbglmmError, warn
from vbglmm.inference.finish.caveats import add_caveats, add_plateau_note, count_vague_rows
from vbglmm.inference.finish.conflicts import conflicts_with, default_conflicts, is_shaped_by
from vbglmm.inference.finish.skew import correct_skew
from vbglmm.inference.finish.widening import WIDENED, propose_widening
from vbglmm.inference.iterative.fit import add_error_note, fit_iteratively
from vbglmm.inference.iterative.graph import is_quicker
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.structured import fit_structured
from vbglmm.linalg.solvers import ITERATIVE, choose_solver
from vbglmm.model import Model, Parameters
from vbglmm.model.build import MakeParameters
from vbglmm.model.capabilities import Case, Route, obstacle, require
from vbglmm.options import Options, Structured
from vbglmm.paper import approximation
from vbglmm.paper.factorised import Marginals
from vbglmm.paper.recombine import fit_recombined
from vbglmm.pieces.engine import Engine, Handle
from vbglmm.pieces.partition import pilot_sample
from vbglmm.pieces.store import InMemory, RowStore
from vbglmm.pieces.structured import fit_pieces
from vbglmm.priors import Priors

Report = Callable[[], None]  # called now and then, to show progress
Solve = Callable[[Parameters], "Outcome"]

_MAX_WIDENINGS = 3  # one is nearly always enough
_MIN_GAIN = 1.0  # nats of evidence


@dataclass(frozen=True)
class Outcome:
    """A posterior, and its random effects as the rows' `home` keeps them.

    The posterior of a Dask DataFrame has only its first piece's effects. `marginals` are those of the paper's methods.
    """

    posterior: Posterior
    effects: list[Handle]
    marginals: Marginals | None = None


def infer(
    model: Model,
    options: Options,
    report: Report = lambda: None,
    engine: Engine | None = None,
    make: MakeParameters | None = None,
) -> Posterior:
    """`run` for a model in memory. With an `engine`, it is divided whatever the options say, and fitted there."""
    return run(InMemory(model, options, engine), model.parameters, options, report, make).posterior


def run(
    rows: RowStore,
    parameters: Parameters,
    options: Options,
    report: Report = lambda: None,
    make: MakeParameters | None = None,
) -> Outcome:
    """Fit the rows, wherever they are, and give the warnings. Every fit and refit comes through here.

    Given a way to `make` other parameters, it also holds the priors against the data. A refit keeps them as they are.
    """
    options = replace(options, solver=_resolve_solver(rows, parameters, options))
    with blas_threads(1):
        solve = partial(approximate, rows, options=options, report=report)
        outcome = solve(parameters)
        if make is not None and isinstance(options.method, Structured):
            outcome = _review_priors(rows, solve, make, options.priors, outcome)
        return replace(outcome, posterior=finish(rows, outcome))


def _resolve_solver(rows: RowStore, parameters: Parameters, options: Options) -> str:
    is_plain = isinstance(options.method, Structured) and isinstance(rows, InMemory) and rows.is_whole
    if options.solver == ITERATIVE:
        if not is_plain:
            raise VbglmmError(
                'solver="iterative" needs method="structured", and rows that are in memory and not in pieces. Leave '
                "out solver=, or else method=, pieces= and client=."
            )
        require(Route.ITERATIVE, Case(parameters))
    may_iterate = options.solver == "auto" and is_plain and obstacle(Route.ITERATIVE, Case(parameters)) is None
    if may_iterate and rows.total(lambda model: (None, is_quicker(model)), parameters)[1]:
        return ITERATIVE
    # `Options.checked` has found CHOLMOD if it was asked for, but a saved fit may be refitted where there is none.
    return choose_solver("auto" if options.solver == "cholmod" else options.solver)


def _review_priors(rows: RowStore, solve: Solve, make: MakeParameters, priors: Priors, first: Outcome) -> Outcome:
    """Widen the default prior where the data ask for that, and warn of any other prior that they conflict with."""
    outcome = first if priors.is_by_column else _widen(rows, solve, make, priors, first)
    posterior, conflicts = outcome.posterior, []
    if is_shaped_by(priors, posterior):
        with suppress(VbglmmError):  # the user's priors may be all that makes the model computable
            reference = _widen(rows, solve, make, Priors(), solve(make(Priors(), None)))
            conflicts += conflicts_with(reference.posterior, posterior)
    conflicts += default_conflicts(priors, posterior, outcome is not first)
    for message in conflicts:
        warn(message)
    notes = (*posterior.notes, *[WIDENED] * (outcome is not first), *conflicts)
    return replace(outcome, posterior=replace(posterior, notes=notes))


def _widen(rows: RowStore, solve: Solve, make: MakeParameters, priors: Priors, outcome: Outcome) -> Outcome:
    """Refit under a wider default prior for β, for as long as that raises the evidence."""
    parameters = outcome.posterior.parameters
    widening = np.empty((len(parameters.fixed.names), 0))

    def total(task: Callable[[Model], Any]) -> Any:
        return rows.total(lambda model: (None, task(model)), parameters)[1]

    for _ in range(_MAX_WIDENINGS):
        default = (make(Priors(), widening) if priors.overrides else outcome.posterior.parameters).fixed
        if (further := propose_widening(outcome.posterior, default, total)) is None:
            break
        widening = np.hstack([widening, further])
        wider = solve(make(priors, widening))
        if not wider.posterior.elbo > outcome.posterior.elbo + _MIN_GAIN:
            break
        outcome = wider
    return outcome


def approximate(rows: RowStore, parameters: Parameters, options: Options, report: Report) -> Outcome:
    """The posterior by the options' method. It warns of nothing, and can be called again with other parameters."""
    method, solver, seed = options.method, options.solver, options.seed
    if not isinstance(method, Structured):
        require(Route.PAPER, Case(parameters, scale=method.scale))
    if rows.is_whole:
        task = partial(_fit_whole, options, rows.home.within_tasks(report))
        effects, outcome = rows.total(task, parameters)
        return replace(outcome, effects=effects)
    if not isinstance(method, Structured):
        return Outcome(*fit_recombined(rows, parameters, method, solver, seed, report))
    posterior, effects = fit_pieces(rows.lay_out(parameters), parameters, solver, method.thorough, seed, report)
    return Outcome(rows.correct_skew(posterior, solver, report), effects)


def _fit_whole(options: Options, report: Report, model: Model) -> tuple[Effects, Outcome]:
    method, solver, seed = options.method, options.solver, options.seed
    if isinstance(method, Structured):
        if solver == ITERATIVE:
            posterior = fit_iteratively(model, method.thorough, seed, report)
        else:
            sample = None if method.thorough else pilot_sample(model, seed)
            chains = partial(_sample_theta, model, seed, report)
            posterior = fit_structured(model, solver, method.thorough, seed, report, sample, chains)
        posterior, marginals = correct_skew(model, posterior, solver, report), None
    else:
        posterior, marginals = approximation.fit_paper(model, method, solver, seed, report)
    return posterior.effects, Outcome(posterior, [], marginals)


def _sample_theta(model: Model, seed: int, report: Report, guide: Posterior, gradients: float) -> Iterator[Floats]:
    from vbglmm.sampler.chains import sample_theta  # few fits need it, and all would wait for it

    return sample_theta(model, seed, report, guide, gradients)


def finish(rows: RowStore, outcome: Outcome) -> Posterior:
    """Make every finishing check, over all the groups' effects. Give its warning, and add its note."""
    posterior, marginals = outcome.posterior, outcome.marginals
    parameters, population = posterior.parameters, posterior.population
    if marginals is not None:
        measure = partial(approximation.variance_information, parameters, marginals)
        _, information = rows.home.total(lambda effects: (None, measure(effects)), outcome.effects)
        return approximation.add_cautions(posterior, marginals, information)
    if "hurdle" in parameters.family.arguments and parameters.family.plain.truncates_to_plateau:
        _, vague = rows.total(lambda model: (None, count_vague_rows(model, population)), parameters)
        posterior = add_plateau_note(posterior) if vague else posterior
    if posterior.diagnostics["solver"] == ITERATIVE:
        posterior = add_error_note(posterior)
    return add_caveats(posterior)
