"""Each unit's cross-validated score under one model, by the shortcut where it holds and by refitting elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.native_threads import blas_threads
from vbglmm.crossval.estimates import DRAWS, Draws, Estimate, LeftOut, centred, draw_parameters
from vbglmm.crossval.holdout import Holdout
from vbglmm.crossval.shortcut import Measurer, leave_out
from vbglmm.driver.run import infer
from vbglmm.errors import collected_warnings
from vbglmm.model.capabilities import Case, Technique, obstacle
from vbglmm.options import Options
from vbglmm.pieces.partition import assign, outermost
from vbglmm.posterior import MixturePosterior, Posterior


@dataclass(frozen=True)
class Scoring:
    """The checked form of the arguments of `lpds` that do not concern the folds."""

    refit: bool
    average: bool
    nodes: int | None
    seed: int


@dataclass(frozen=True)
class Scores:
    """Each unit's log predictive density, why each refitted fold was refitted, and the refits that did not converge."""

    values: Floats
    refitted: dict[int, str]
    unconverged: list[int]


class FoldedRows(Measurer, Protocol):
    """A model's rows by fold, wherever they are."""

    def score(self, draws: dict[int, Draws], nodes: int | None) -> Floats:
        """As `Holdout.score`."""


Refit = Callable[[int, np.random.Generator], tuple[Draws, bool]]  # a fold's draws, and whether its refit converged


def cross_validate(
    rows: FoldedRows,
    count: int,
    posterior: Posterior,
    options: Options,
    scoring: Scoring,
    refit: Refit,
    crossed: tuple[str, str] | None = None,
    known: Floats | None = None,
) -> Scores:
    """Score every unit of `count` folds. `posterior` is the fit of all the rows.

    `crossed` is as in `Case`. `known` has the estimates without each fold, if the fit found them.
    """
    reason = obstacle(Technique.SHORTCUT, Case(posterior.parameters, crossed)) or "refit=True" * scoring.refit
    reasons, draws, unconverged = dict.fromkeys(range(count), reason), {}, []
    with blas_threads(1):
        if not reason:
            if known is None:
                left = leave_out(posterior, rows, count, options.is_paper_method)
            else:
                left = LeftOut.evenly(Estimate.of(posterior), known, {})
            reasons, draws = left.reasons, left.draws(posterior, scoring.average, scoring.seed)
        values = rows.score(draws, scoring.nodes)
        for fold in reasons:
            with collected_warnings():  # the whole fit has given them
                own, converged = refit(fold, np.random.default_rng([scoring.seed, fold]))
            values += rows.score({fold: own}, scoring.nodes)
            unconverged += [] if converged else [fold]
    return Scores(values, reasons, unconverged)


def cross_validate_holdout(
    holdout: Holdout, posterior: Posterior, options: Options, scoring: Scoring, report: Callable[[], None]
) -> Scores:
    """`cross_validate` for rows in memory. `report` shows the progress of refits."""
    names = [term.name for term in posterior.parameters.variance.terms]
    crossed = (names[holdout.crossing[0]], "those held out") if holdout.crossing else None
    refit, known = partial(_refit, holdout, options, scoring, report), _without_pieces(holdout, posterior, options.seed)
    return cross_validate(holdout, holdout.count, posterior, options, scoring, refit, crossed, known)


def _without_pieces(holdout: Holdout, posterior: Posterior, seed: int) -> Floats | None:
    """The estimates from all pieces but each, if the fit recombined pieces once and those are the folds."""
    points = posterior.without_piece if isinstance(posterior, MixturePosterior) else None
    model = holdout.model
    if points is None or len(points) != holdout.count or (number := outermost(model.factors)) is None:
        return None
    factor = model.factors[number]
    pieces = assign(factor.levels, len(points), seed)[factor.codes]
    return points if np.array_equal(pieces, holdout.folds[holdout.units]) else None


def refitted_draws(posterior: Posterior, scoring: Scoring, generator: np.random.Generator) -> Draws:
    """The values of β and θ at which to score a fold, from the posterior without it."""
    point = Estimate.of(posterior).point
    if scoring.average:
        return Draws(*draw_parameters(posterior, point, generator))
    beta, theta = np.split(point[None], [len(posterior.parameters.fixed.names)], axis=1)
    return Draws(beta, theta)


def _refit(
    holdout: Holdout,
    options: Options,
    scoring: Scoring,
    report: Callable[[], None],
    fold: int,
    generator: np.random.Generator,
) -> tuple[Draws, bool]:
    """Fit the other folds' rows, with the whole fit's columns and priors. Also says whether that converged."""
    training, seen = holdout.model.take(np.flatnonzero(holdout.folds[holdout.units] != fold))
    pieces = options.pieces
    if not options.is_paper_method:  # it has the same answer without them
        pieces = None
    elif isinstance(pieces, int):  # pieces of the same size
        pieces = max(round(pieces * np.mean(holdout.folds != fold)), 1)
    posterior = infer(training, replace(options, pieces=pieces), report)
    if not holdout.crossing:
        return refitted_draws(posterior, scoring, generator), posterior.converged
    return _with_crossing_effects(holdout, seen, posterior, scoring, generator), posterior.converged


def _with_crossing_effects(
    holdout: Holdout, seen: list[Integers], posterior: Posterior, scoring: Scoring, generator: np.random.Generator
) -> Draws:
    """As `refitted_draws`, with the effects of the factors that cross the units. The refit had the levels `seen`."""
    variance = posterior.parameters.variance
    if scoring.average:
        joint = posterior.draw_joint(DRAWS, generator)
        draws = Draws(*centred(posterior, Estimate.of(posterior).point, joint.beta, joint.theta))
        drawn_effects = joint.effects(slice(None))
    else:
        draws = refitted_draws(posterior, scoring, generator)

    effects: list[Floats] = [np.empty(0)] * len(holdout.model.factors)
    for number in holdout.crossing:
        factor = holdout.model.factors[number]
        to_working = np.linalg.inv(variance.to_user[number])
        own = np.zeros((len(draws.theta), factor.levels, factor.width))
        if scoring.average:  # a group that only the held-out rows have keeps its prior
            own = generator.standard_normal(own.shape) @ variance.roots(draws.theta)[number].transpose(0, 2, 1)
            own[:, seen[number]] = drawn_effects[number] @ to_working.T
            own -= own.mean(axis=0)
        own[:, seen[number]] += posterior.effect_moments()[number].mean @ to_working.T
        effects[number] = own
    return replace(draws, effects=effects)
