"""The driver: from rows, parameters and options to a posterior, in memory, in pieces and on Dask."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from vbglmm._jit.threads import blas_threads
from vbglmm.inference.caveats import add_caveats, shrinkage
from vbglmm.inference.iterated import MOST_FREE_EFFECTS
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.skew import correct_skew
from vbglmm.inference.structured import fit_structured
from vbglmm.linalg.solvers import choose_solver
from vbglmm.model import Model, Parameters
from vbglmm.options import Options, Structured
from vbglmm.paper import approximation
from vbglmm.paper.factorised import Factors
from vbglmm.paper.recombine import fit_recombined
from vbglmm.pieces.engine import Engine, Handle
from vbglmm.pieces.partition import pilot_sample
from vbglmm.pieces.store import InMemory, RowStore
from vbglmm.pieces.structured import fit_pieces

Report = Callable[[], None]  # called now and then, to show progress


@dataclass(frozen=True)
class Outcome:
    """A posterior, and its random effects as the rows' `home` keeps them.

    The posterior of a Dask DataFrame has only its first piece's effects. `factors` are those of the paper's methods.
    """

    posterior: Posterior
    effects: list[Handle]
    factors: Factors | None = None


def infer(model: Model, options: Options, report: Report = lambda: None, engine: Engine | None = None) -> Posterior:
    """`run` for a model in memory. With an `engine`, it is divided whatever the options say, and fitted there."""
    return run(InMemory(model, options, engine), model.parameters, options, report).posterior


def run(rows: RowStore, parameters: Parameters, options: Options, report: Report = lambda: None) -> Outcome:
    """Fit the rows, wherever they are, and give the warnings. Every fit and refit comes through here."""
    options = replace(options, solver=choose_solver(options.solver))
    with blas_threads(1):
        outcome = approximate(rows, parameters, options, report)
        return replace(outcome, posterior=finish(rows, outcome))


def approximate(rows: RowStore, parameters: Parameters, options: Options, report: Report) -> Outcome:
    """The posterior by the options' method. It warns of nothing, and can be called again with other parameters."""
    method, solver, seed = options.method, options.solver, options.seed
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
        sample = None if method.thorough else pilot_sample(model, seed)
        posterior, factors = fit_structured(model, solver, method.thorough, seed, report, sample), None
        posterior = correct_skew(model, posterior, solver, report)
    else:
        posterior, factors = approximation.fit_paper(model, method, solver, seed, report)
    return posterior.effects, Outcome(posterior, [], factors)


def finish(rows: RowStore, outcome: Outcome) -> Posterior:
    """Make every finishing check, over all the groups' effects. Give its warning, and add its note."""
    posterior, factors = outcome.posterior, outcome.factors
    parameters, population, shapes = posterior.parameters, posterior.population, posterior.effects.pattern.shapes
    if factors is not None:
        measure = partial(approximation.variance_information, parameters, factors)
        _, information = rows.home.total(lambda effects: (None, measure(effects)), outcome.effects)
        return approximation.add_cautions(posterior, factors, information)
    shifts = Counter[str]()
    if len(shapes) > 1 or any(width > MOST_FREE_EFFECTS for _, width in shapes):  # else no effect is Gaussian
        _, shifts = rows.total(
            lambda model, own: (None, shrinkage(model, population, own)), parameters, outcome.effects
        )
    return add_caveats(posterior, shifts)
