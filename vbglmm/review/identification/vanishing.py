"""Scales that fall to zero, because the model fits some rows exactly, or all of them."""

import numpy as np

from vbglmm._util.arrays import Booleans
from vbglmm._util.matrices import invert_upper
from vbglmm.inference.scales import PROBE_DEPTH, ROUNDING_DEPTH
from vbglmm.model import Model, Parameters
from vbglmm.priors.block import elements_of
from vbglmm.priors.parameter import Parameter
from vbglmm.review.predictors import Predictor

_SUSPECT = 6.0  # in the log of a scale, below the one that is typical of the response: 400 times below
_UNINFORMED = 0.25  # of a prior variance. One row's residual would leave less, unless the scale rested on a few rows


def modelled_scale(parameters: Parameters, spread: float) -> Parameter:
    """The family's parameter that `dispersion=` models."""
    return elements_of(parameters.family.plain.parameters(spread))[0]


def has_vanished(predictor: Predictor, spread: float, model: Model) -> Booleans:
    """The rows whose scale under `dispersion=` has fallen far, with nothing in the data to stop it.

    Rows with any residual stop it, and leave its log far less uncertain than the prior does.
    """
    if model.parameters.family.support.is_discrete:  # counts have noise of their own
        return np.zeros(model.rows, dtype=bool)
    scale, columns = modelled_scale(model.parameters, spread), predictor.columns(model)
    depths = scale.typical - (columns @ predictor.mean + predictor.offset(model)) / scale.power
    prior_root = invert_upper(predictor.prior_in(model.parameters)[1])
    prior_variances = np.sum((columns @ prior_root) ** 2, axis=1)
    variances = np.sum(columns @ predictor.covariance * columns, axis=1)
    is_uninformed = variances > _UNINFORMED * prior_variances
    return np.asarray((depths > ROUNDING_DEPTH - PROBE_DEPTH) | ((depths > _SUSPECT) & is_uninformed))
