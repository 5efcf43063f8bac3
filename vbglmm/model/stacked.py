"""Gaussian responses as one: a row for each response that a row has, with errors that are correlated within it.

The unknowns and θ stay as they are, so the posterior of the stacked model is the model's own, and is exact given θ.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from vbglmm.covariance.residuals import Independent
from vbglmm.families import Response
from vbglmm.families.wrappers.correlated import RESIDUAL, Correlated, CorrelationBlock
from vbglmm.families.wrappers.several import RESPONSES, Several
from vbglmm.formula import OFFSETS
from vbglmm.model.model import Factor, Model
from vbglmm.priors.parameter import Parameter


def can_stack(model: Model) -> bool:
    """Whether it has several responses, all Gaussian."""
    return isinstance(model.parameters.family, Several) and model.parameters.family.is_gaussian


def for_inference(model: Model) -> Model:
    """The stacked model, if it `can_stack`, and otherwise the model itself."""
    if not can_stack(model):
        return model
    parameters, predictors = model.parameters, model.parameters.predictors
    assert predictors is not None and isinstance(parameters.family, Several)
    responses = model.response.columns[RESPONSES]
    rows, numbers = np.nonzero(~np.isnan(responses))

    X = sparse.coo_array(model.X[rows])
    is_own = predictors.fixed[X.col] == numbers[X.row]
    X = sparse.csr_array((X.data[is_own], (X.row[is_own], X.col[is_own])), X.shape)
    factors = tuple(
        Factor(factor.codes[rows], factor.values[rows] * (owners == numbers[:, None]), factor.levels)
        for factor, owners in zip(model.factors, predictors.effects, strict=True)
    )
    offset = model.response.columns[OFFSETS][rows, numbers] if OFFSETS in model.response.columns else None
    where = np.column_stack([rows, numbers, np.zeros(len(rows))]).astype(float)

    owned = parameters.variance.of_family
    sigmas = tuple(each for each in owned if isinstance(each, Parameter))
    correlations = tuple(each for each in owned if isinstance(each, CorrelationBlock)) or (Independent(()),)
    gaussian = parameters.family.families[0]
    stacked = replace(
        parameters,
        family=Correlated(gaussian.link, gaussian, sigmas, correlations),
        variance=replace(parameters.variance, of_family=(*sigmas, *correlations)),
        predictors=None,
    )
    return Model(stacked, Response(responses[rows, numbers], columns={RESIDUAL: where}), X, factors, offset)
