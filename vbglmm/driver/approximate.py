"""One variational fit, by the options' method and solver, of rows that are whole, in pieces or on Dask."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import ApproximationError, VbglmmError
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.inference.finish.skew import correct_skew
from vbglmm.inference.iterative.fit import fit_iteratively
from vbglmm.inference.iterative.graph import is_quicker
from vbglmm.inference.scales import check_row_scales
from vbglmm.inference.structured import fit_structured
from vbglmm.linalg.solvers import ITERATIVE, choose_solver
from vbglmm.model import Model, Parameters
from vbglmm.model.capabilities import Case, Technique, obstacle, require
from vbglmm.options import MeanField, Options, Stochastic
from vbglmm.paper import approximation
from vbglmm.paper.factorised import Marginals
from vbglmm.paper.recombine import fit_recombined
from vbglmm.pieces.engine import Handle
from vbglmm.pieces.partition import pilot_sample
from vbglmm.pieces.store import RowStore
from vbglmm.pieces.structured import fit_pieces
from vbglmm.policy import Effort
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.effects import Effects

Report = Callable[[], None]  # called now and then, to show progress


@dataclass(frozen=True)
class Outcome:
    """A variational posterior, and its random effects as the rows' `home` keeps them.

    The posterior of a Dask DataFrame has only its first piece's effects. `marginals` are those of the paper's methods.
    """

    posterior: MixturePosterior
    effects: list[Handle]
    marginals: Marginals | None = None


def resolve_solver(rows: RowStore, parameters: Parameters, options: Options) -> str:
    """The solver that the options ask for, with "auto" decided unless the rows' pattern is to decide it."""
    is_plain = not options.is_paper_method and rows.model is not None and rows.is_whole
    if options.solver == ITERATIVE:
        if not is_plain:
            raise VbglmmError(
                'solver="iterative" needs method="structured", and rows that are in memory and not in pieces. Leave '
                "out solver=, or else method=, pieces= and client=."
            )
        require(Technique.ITERATIVE, Case(parameters))
        return ITERATIVE
    may_iterate = options.solver == "auto" and is_plain and obstacle(Technique.ITERATIVE, Case(parameters)) is None
    if may_iterate and rows.model is not None and is_quicker(rows.model):
        return ITERATIVE
    # `Options.checked` has found CHOLMOD if it was asked for, but a saved fit may be refitted where there is none.
    available = choose_solver("auto" if options.solver == "cholmod" else options.solver)
    return "auto" if options.solver == "auto" and is_plain else available


def approximate(rows: RowStore, options: Options, effort: Effort, report: Report, parameters: Parameters) -> Outcome:
    """The variational posterior. It warns of nothing, and can be called again with other parameters."""
    try:
        return _approximate(rows, options, effort, report, parameters)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise ApproximationError(f"The variational fit broke down in floating point ({error!r}).") from error


def _approximate(rows: RowStore, options: Options, effort: Effort, report: Report, parameters: Parameters) -> Outcome:
    method, solver = options.method, options.solver
    if isinstance(method, MeanField | Stochastic):
        require(Technique.PAPER, Case(parameters, scale=method.scale))
    if rows.is_whole:
        task = partial(_fit_whole, options, effort, rows.home.within_tasks(report))
        effects, outcome = rows.total(task, parameters)
        return replace(outcome, effects=effects)
    if isinstance(method, MeanField | Stochastic):
        return Outcome(*fit_recombined(rows, parameters, method, solver, effort.seed, report))
    posterior, effects = fit_pieces(rows.lay_out(parameters), parameters, solver, effort, report)
    if DISPERSION in parameters.family.arguments:  # a whole fit checks this as soon as it has its mode
        theta, _ = posterior.theta_sample.moments()
        rows.total(partial(_check_piece, theta), parameters)
    return Outcome(rows.correct_skew(posterior, solver, effort, report), effects)


def _check_piece(theta: Floats, model: Model) -> tuple[None, int]:
    """`check_row_scales` as a task, with nothing to keep or to add up."""
    check_row_scales(model, theta)
    return None, 0


def _fit_whole(options: Options, effort: Effort, report: Report, model: Model) -> tuple[Effects, Outcome]:
    method, solver = options.method, options.solver
    if isinstance(method, MeanField | Stochastic):
        posterior, marginals = approximation.fit_paper(model, method, solver, effort.seed, report)
        return posterior.effects, Outcome(posterior, [], marginals)
    if solver == ITERATIVE:
        posterior = fit_iteratively(model, effort, report)
    else:
        pilot = None if effort.thorough else pilot_sample(model, effort.seed)
        posterior = fit_structured(model, solver, effort, report, pilot)
    posterior = correct_skew(model, posterior, str(posterior.diagnostics["solver"]), effort, report)
    return posterior.effects, Outcome(posterior, [])
