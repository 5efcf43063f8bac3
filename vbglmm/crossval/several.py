"""Cross-validation of a model with several predictors. Each fold is refitted, and its posterior mean is plugged in.

A factor that is nested in the held-out groups is integrated over, and any other keeps the effects that were fitted.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm._util.native_threads import blas_threads
from vbglmm.crossval.estimates import Estimate
from vbglmm.crossval.related import cross_validate_related
from vbglmm.crossval.scores import Scores, Scoring
from vbglmm.driver.run import infer
from vbglmm.errors import VbglmmError, collected_warnings
from vbglmm.families.wrappers.correlated import GROUP, RESIDUAL
from vbglmm.formula import OFFSETS
from vbglmm.inference.coupled.marginal import Marginal
from vbglmm.model import Factor, Model, Parameters
from vbglmm.model.restriction import restricted
from vbglmm.model.stacked import can_stack, for_inference
from vbglmm.options import Options
from vbglmm.pieces.partition import is_nested
from vbglmm.posterior import Posterior

_REASON = "its rows have several predictors"
_MOST_NODES = 4000  # of a group's rule. Eight effects or more then have Laplace's approximation
_MOST_ORDER = 15


def cross_validate_several(
    model: Model, units: Integers, folds: Integers, options: Options, scoring: Scoring, report: Callable[[], None]
) -> Scores:
    """`units` numbers each row's unit, and `folds` gives each unit's fold."""
    if can_stack(model):
        stacked = for_inference(model)
        rows = stacked.response.columns[RESIDUAL][:, GROUP].astype(np.intp)
        scores = cross_validate_related(stacked, units[rows], folds, options, scoring, report)
        return replace(scores, refitted=dict.fromkeys(scores.refitted, _REASON))

    held_out = Factor(units, np.empty((model.rows, 0)), len(folds))
    nested = [number for number, factor in enumerate(model.factors) if is_nested(factor, held_out)]
    if scoring.average or len(nested) > 1 or model.parameters.variance.has_related_levels:
        raise VbglmmError(
            "With several predictors, cross-validation cannot take average=, related levels, or two factors within "
            "the groups that are held out. For nested factors, give by= the innermost."
        )
    values, unconverged = np.zeros(len(folds)), []
    for fold in np.unique(folds).tolist():
        training, seen = model.take(np.flatnonzero(folds[units] != fold))
        with collected_warnings():  # the whole fit has given them
            posterior = infer(training, options, report)
        unconverged += [] if posterior.converged else [fold]
        rows = np.flatnonzero(folds[units] == fold)
        held, point = _held_out(model, rows, nested, seen, posterior)
        groups = held.factors[0].codes if nested else np.unique(units[rows], return_inverse=True)[1]
        with blas_threads(1), np.errstate(all="ignore"):
            marginal = Marginal(held, report, groups)
            order = scoring.nodes or max(
                own for own in range(1, _MOST_ORDER + 1, 2) if own**marginal.width <= _MOST_NODES
            )
            by_group = marginal.log_likelihoods(point, order)
        values += totals_by(units[rows][np.unique(groups, return_index=True)[1]], by_group, len(folds))
    return Scores(values, dict.fromkeys(np.unique(folds).tolist(), _REASON), unconverged)


def _held_out(
    model: Model, rows: Integers, nested: list[int], seen: list[Integers], posterior: Posterior
) -> tuple[Model, Floats]:
    """The model of some rows with only any `nested` factor, and its working β and θ. Other effects join the offsets."""
    parameters, predictors = model.parameters, model.parameters.predictors
    assert predictors is not None
    offsets = np.zeros((len(rows), len(predictors.names)))
    if (given := model.response.columns.get(OFFSETS)) is not None:
        offsets[:, : given.shape[1]] = given[rows]
    if model.offset is not None:
        offsets[:, 0] += model.offset[rows]
    for number, (factor, moments) in enumerate(zip(model.factors, posterior.effect_moments(), strict=True)):
        if number not in nested:
            effects = np.zeros((factor.levels, factor.width))
            effects[seen[number]] = moments.mean
            offsets += (factor.values * effects[factor.codes])[rows] @ np.eye(offsets.shape[1])[
                predictors.effects[number]
            ]

    variance, places = restricted(parameters.variance, nested)
    own = replace(predictors, effects=tuple(predictors.effects[number] for number in nested))
    some, _ = model.take(rows)
    response = replace(some.response, columns={**some.response.columns, OFFSETS: offsets})
    factors = tuple(some.factors[number] for number in nested)
    beta, theta = np.split(Estimate.of(posterior).point, [model.X.shape[1]])
    held = Model(Parameters(parameters.family, parameters.fixed, variance, own), response, some.X, factors, None)
    return held, np.append(beta, theta[places])
