"""The driver: from rows, parameters and options to a posterior. Every fit and refit comes through here.

A fit takes up to four steps:

1. Approximate the posterior, under wider default priors if the data ask for that.
2. Look for reasons to doubt the approximation.
3. Sample by NUTS instead, if that was asked for, or if there is a doubt and sampling is within the budget.
4. Review the priors and the model in the light of the result, and give the warnings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from vbglmm._util.native_threads import blas_threads
from vbglmm._util.stack import with_stack_room
from vbglmm.driver.approximate import Outcome, Report, approximate, resolve_solver
from vbglmm.driver.hand_over import HandOver
from vbglmm.driver.review import Review
from vbglmm.errors import ApproximationError, VbglmmError
from vbglmm.findings import give_warnings
from vbglmm.formula import Design
from vbglmm.inference.finish.doubts import (
    Measures,
    find_doubts,
    heavy_tails_left_out,
    measure_corrections,
    measure_rows,
)
from vbglmm.inference.scales import VanishingScaleError
from vbglmm.linalg.solvers import ITERATIVE
from vbglmm.model import Model, Parameters
from vbglmm.model.build import MakeParameters, build_model, parameter_maker
from vbglmm.model.capabilities import Technique, several_predictors
from vbglmm.model.predictor_scales import scales_of
from vbglmm.model.widening import Widening
from vbglmm.options import Options, Structured
from vbglmm.paper import approximation
from vbglmm.pieces.engine import Engine, Handle
from vbglmm.pieces.store import InMemory, RowStore
from vbglmm.policy import DOUBTS, ROUTES, Effort
from vbglmm.posterior import MixturePosterior, Posterior
from vbglmm.review.predictors import PosteriorMoments
from vbglmm.review.several import review_several


@dataclass(frozen=True)
class Result:
    """A finished posterior. If it is variational, `effects` are its random effects as the rows' `home` keeps them."""

    posterior: Posterior
    effects: list[Handle]


def infer(
    model: Model,
    options: Options,
    report: Report = lambda: None,
    engine: Engine | None = None,
    make: MakeParameters | None = None,
) -> Posterior:
    """`run` for a model in memory. With an `engine`, it is divided whatever the options say, and fitted there."""
    if model.parameters.predictors is None:
        return run(InMemory(model, options, engine), model.parameters, options, report, make).posterior

    from vbglmm.driver.several import infer_several  # few fits need its kernels

    _require_whole_and_exact(options, engine)
    _require_few_variances(model.parameters)
    posterior = infer_several(model, options, report, lambda stacked, own: infer(stacked, own, report))
    if make is not None:
        posterior = posterior.with_findings(*review_several(posterior, make.scales.other_peaks))
    give_warnings(posterior.findings)
    return posterior


def infer_design(
    design: Design, options: Options, report: Report, engine: Engine | None = None, earlier: Parameters | None = None
) -> Posterior:
    """`infer` for a design, whose response sets the default priors. `earlier` is as in `parameter_maker`."""
    specification = design.specification
    if specification.predictors is not None:  # before the priors, since the paper's methods have their own
        _require_whole_and_exact(options, engine)
    with blas_threads(1):
        make = parameter_maker(specification, scales_of(design), specification.bound_formula.family, earlier)
        model = build_model(design, make(options.priors, None))
        return infer(model, options, report, engine, make)


def _require_whole_and_exact(options: Options, engine: Engine | None) -> None:
    """Refuse the techniques that assume one η."""
    is_wanted = {
        Technique.DASK: engine is not None,
        Technique.PIECES: options.pieces not in (None, 1, "auto"),
        Technique.PAPER: options.is_paper_method,
        Technique.ITERATIVE: options.solver == ITERATIVE,
    }
    for technique in filter(is_wanted.get, is_wanted):
        raise VbglmmError(several_predictors(technique))


def _require_few_variances(parameters: Parameters) -> None:
    """Refuse a θ that is too long, and name what makes it so."""
    variance = parameters.variance
    if (count := len(variance.names)) <= ROUTES.most_variance_parameters:
        return
    sizes = {f"The effects of {term.name!r} have": len(term.parameters) for term in variance.terms}
    sizes["The family and its errors have"] = len(variance.auxiliary)
    largest = max(sizes, key=sizes.__getitem__)
    raise VbglmmError(
        f"The model has {count:,} SDs, correlations and parameters of its family, and the limit is "
        f"{ROUTES.most_variance_parameters}. {largest} {sizes[largest]:,}. Give effects or errors a simpler structure, "
        "such as cs() or diag(), or use fewer."
    )


@with_stack_room
def run(
    rows: RowStore,
    parameters: Parameters,
    options: Options,
    report: Report = lambda: None,
    make: MakeParameters | None = None,
) -> Result:
    """Fit the rows, wherever they are.

    Given a way to `make` other parameters, it also reviews the priors and the model. A refit keeps them as they are.
    """
    if not options.is_paper_method:
        _require_few_variances(parameters)
    options = replace(options, solver=resolve_solver(rows, parameters, options))
    if make is not None:
        options = replace(options, priors=make.spelt_out(options.priors))
    hand_over = HandOver(rows, options, report)
    thorough = isinstance(options.method, Structured) and options.method.thorough
    solve = partial(approximate, rows, options, Effort(thorough, options.seed, hand_over.seconds), report)
    review = None if make is None else Review(rows, make, solve)

    with blas_threads(1):
        try:
            outcome, widening = _approximate(solve, parameters, options, review)
        except ApproximationError as error:
            result = Result(hand_over.after_error(parameters, error), [])
            widening = Widening()
        else:
            result = Result(hand_over.if_needed(_with_doubts(rows, outcome)), outcome.effects)
        posterior = result.posterior
        if review is not None:
            moments = PosteriorMoments.of(posterior)
            if not options.is_paper_method:
                posterior = posterior.with_findings(*review.of_priors(options.priors, posterior, moments, widening))
            posterior = posterior.with_findings(*review.of_identification(moments))
    give_warnings(posterior.findings)
    return replace(result, posterior=posterior)


def _approximate(
    solve: Callable[[Parameters], Outcome], parameters: Parameters, options: Options, review: Review | None
) -> tuple[Outcome, Widening]:
    """The variational fit, under default priors that are as much wider as a review finds that they must be."""
    if review is None:
        return solve(parameters), Widening()
    try:
        outcome = solve(parameters)
        return (outcome, Widening()) if options.is_paper_method else review.widen(options.priors, outcome)
    except VanishingScaleError as error:
        raise review.explain(error, parameters) from None


def _with_doubts(rows: RowStore, outcome: Outcome) -> MixturePosterior:
    """The posterior, with the findings that need all of the rows, or all of the groups' effects."""
    posterior = outcome.posterior
    if outcome.marginals is None:
        return _with_true_evidence(posterior).with_findings(*find_doubts(measure(rows, outcome)))
    inform = partial(approximation.variance_information, posterior.parameters, outcome.marginals)
    _, information = rows.home.total(lambda effects: (None, inform(effects)), outcome.effects)
    return approximation.add_cautions(posterior, outcome.marginals, information)


def _with_true_evidence(posterior: MixturePosterior) -> MixturePosterior:
    """The posterior with the evidence under any Student priors, or NaN if their stand-ins differ too much."""
    if not posterior.parameters.fixed.heavy_tailed:
        return posterior
    gain, error = heavy_tails_left_out(posterior)
    log_evidence = posterior.log_evidence + gain + error**2 / 2
    return replace(posterior, log_evidence=log_evidence if error <= DOUBTS.prior_error.grave else math.nan)


def measure(rows: RowStore, outcome: Outcome) -> Measures:
    """How near a structured fit is to each of its ways of going wrong."""
    posterior = outcome.posterior
    of_part = partial(measure_rows, posterior.population, str(posterior.diagnostics["solver"]))
    _, of_rows = rows.total(lambda model, own: (None, of_part(model, own)), posterior.parameters, outcome.effects)
    return measure_corrections(posterior) + of_rows
