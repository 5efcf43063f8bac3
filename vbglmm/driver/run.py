"""The driver: from rows, parameters and options to a posterior, in memory, in pieces and on Dask."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

from vbglmm._util.arrays import Floats
from vbglmm._util.native_threads import blas_threads
from vbglmm.driver.parts import StoredParts
from vbglmm.errors import DataError, VbglmmError, warn
from vbglmm.inference.finish.caveats import add_caveats, add_plateau_note, count_vague_rows, propagated_shrinkage
from vbglmm.inference.finish.conflicts import conflicts_with, default_conflicts, is_shaped_by
from vbglmm.inference.finish.identification import Unidentified, VanishingScaleError, describe, find_unidentified
from vbglmm.inference.finish.predictors import PosteriorMoments
from vbglmm.inference.finish.skew import correct_skew
from vbglmm.inference.finish.widening import Proposals, is_kept, subjects, widening_notes
from vbglmm.inference.iterative.fit import add_error_note, fit_iteratively
from vbglmm.inference.iterative.graph import is_quicker
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.structured import fit_structured
from vbglmm.linalg.solvers import ITERATIVE, choose_solver
from vbglmm.model import Model, Parameters
from vbglmm.model.build import MakeParameters
from vbglmm.model.capabilities import Case, Route, obstacle, require
from vbglmm.model.widening import FIXED, Widening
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

_MAX_WIDENINGS = 3  # of each part. One is nearly always enough


@dataclass(frozen=True)
class Outcome:
    """A posterior, and its random effects as the rows' `home` keeps them.

    The posterior of a Dask DataFrame has only its first piece's effects. `marginals` are those of the paper's methods.
    """

    posterior: Posterior
    effects: list[Handle]
    marginals: Marginals | None = None

    @cached_property
    def moments(self) -> PosteriorMoments:
        return PosteriorMoments.of(self.posterior)

    def with_notes(self, *notes: str) -> "Outcome":
        """The same outcome, with further notes for its summary."""
        if not notes:
            return self
        return replace(self, posterior=replace(self.posterior, notes=(*self.posterior.notes, *notes)))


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

    Given a way to `make` other parameters, it also holds the priors against the data, and says what those cannot
    identify. A refit keeps the priors as they are.
    """
    options = replace(options, solver=_resolve_solver(rows, parameters, options))
    with blas_threads(1):
        solve = partial(approximate, rows, options=options, report=report)
        outcome = solve(parameters) if make is None else _solve_and_review(rows, solve, parameters, options, make)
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


def _solve_and_review(
    rows: RowStore, solve: Solve, parameters: Parameters, options: Options, make: MakeParameters
) -> Outcome:
    """Fit, review the priors, and warn once of all that the data cannot identify."""
    try:
        outcome = solve(parameters)
        if isinstance(options.method, Structured):
            outcome = _review_priors(rows, solve, make, options.priors, outcome)
    except VanishingScaleError as error:
        if findings := _unidentified(rows, make, error.moments):
            raise DataError(describe(findings)) from None
        raise
    if not (findings := _unidentified(rows, make, outcome.moments)):
        return outcome
    warn(message := describe(findings))
    return outcome.with_notes(message)


def _unidentified(rows: RowStore, make: MakeParameters, moments: PosteriorMoments) -> list[Unidentified]:
    parts = StoredParts.of(rows, moments.parameters)
    return find_unidentified(moments, parts, make.specification, make.scales.fixed.count, make.spread)


def _review_priors(rows: RowStore, solve: Solve, make: MakeParameters, priors: Priors, first: Outcome) -> Outcome:
    """Widen the default priors where the data ask for that, and warn of any other prior that they conflict with."""
    outcome, widening = (first, Widening()) if priors.is_by_column else _widen(rows, solve, make, priors, first)
    posterior, conflicts = outcome.posterior, []
    if is_shaped_by(priors, posterior):
        with suppress(VbglmmError):  # the user's priors may be all that makes the model computable
            reference, _ = _widen(rows, solve, make, Priors(), solve(make(Priors(), None)))
            conflicts += conflicts_with(reference.posterior, posterior)
    conflicts += default_conflicts(priors, outcome.moments, FIXED in widening.predictors)
    for message in conflicts:
        warn(message)
    return outcome.with_notes(*widening_notes(widening), *conflicts)


def _widen(
    rows: RowStore, solve: Solve, make: MakeParameters, priors: Priors, outcome: Outcome
) -> tuple[Outcome, Widening]:
    """Refit with one part of the default priors wider at a time, for as long as the data ask for that."""
    widening, tries = Widening(), Counter[str]()
    while True:
        parameters = outcome.posterior.parameters
        default = make(Priors(), widening) if priors.overrides else parameters
        parts = StoredParts.of(rows, parameters)
        proposals = Proposals(outcome.posterior, outcome.moments, priors, widening, default, parts, make.spread)
        for subject in subjects(parameters):
            if tries[subject] == _MAX_WIDENINGS or (further := proposals.further(subject)) is None:
                continue
            wider = solve(make(priors, widening + further))
            if is_kept(subject, wider.posterior, outcome.posterior):
                tries[subject] += 1
                outcome, widening = wider, widening + further
                break
            tries[subject] = _MAX_WIDENINGS
        else:
            return outcome, widening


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
    if parameters.family.is_truncated and parameters.family.plain.truncates_to_plateau:
        _, vague = rows.total(lambda model: (None, count_vague_rows(model, population)), parameters)
        posterior = add_plateau_note(posterior) if vague else posterior
    shifts = Counter[str]()
    if posterior.diagnostics["solver"] == ITERATIVE:  # matching moments shrinks no SD
        return add_caveats(add_error_note(posterior), shifts)
    if parameters.variance.has_related_levels and not parameters.family.is_quadratic:
        _, shifts = rows.total(
            lambda model, own: (None, propagated_shrinkage(model, population, own)), parameters, outcome.effects
        )
    return add_caveats(posterior, shifts)
