"""Scales that fall to zero, because the model fits some rows exactly, or all of them."""

import math

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm._util.matrices import invert_upper
from vbglmm.errors import DataError
from vbglmm.families.wrappers.modelled import DISPERSION, Modelled
from vbglmm.inference.finish.predictors import PosteriorMoments, Predictor
from vbglmm.inference.objective import Objective
from vbglmm.model import Model, Parameters
from vbglmm.priors.parameter import Parameter

# Depths, in the log of a scale, below the one that is typical of the response.
_SUSPECT = 6.0  # 400 times below
_TINY = 8.0  # 3,000 times below
_ROUNDING = 16.0  # ten million times below, where a precision among others loses all but two digits
_PROBE = 2.0  # a step down in the log of a scale that rounding should survive
_UNINFORMED = 0.25  # of a prior variance. One row's residual would leave less, unless the scale rested on a few rows


class VanishingScaleError(DataError):
    """The posterior's mode has a scale too small to compute with. `moments` are those of a point mass there."""

    moments: PosteriorMoments


def check_scales(objective: Objective, parameters: Parameters, mode: Floats) -> None:
    """Refuse data whose scale, in all rows or in a cell of `dispersion=`, is so small that floating point gives out."""
    variance = parameters.variance
    for place, scale in enumerate(variance.auxiliary, variance.auxiliary_span.start):
        if not variance.is_logarithm[place] or mode[place] > scale.start - _TINY:
            continue
        if not math.isfinite(objective.evaluate(mode - _PROBE * np.eye(1, len(mode), place))[0].value):
            raise DataError(
                f"The model fits the response exactly, or to within rounding, so {scale.name} cannot be "
                "estimated. The usual causes are duplicated rows, and a response that is constant within each group. "
                "For the second, keep one row a group and drop its random effects."
            )
    if DISPERSION not in parameters.family.arguments or parameters.family.support.is_discrete:
        return
    moments = PosteriorMoments.at(parameters, mode)
    predictor = moments.predictors[DISPERSION]
    assert predictor.block is not None
    if (predictor.block.cell_means(predictor.mean - predictor.block.prior_mean) < -_ROUNDING).any():
        error = VanishingScaleError("The model fits some rows exactly, so dispersion= cannot estimate their scale.")
        error.moments = moments
        raise error


def modelled_scale(parameters: Parameters, spread: float) -> Parameter:
    """The family's parameter that `dispersion=` models."""
    assert isinstance(parameters.family, Modelled)
    return parameters.family.replaced(DISPERSION, spread)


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
    return np.asarray((depths > _ROUNDING - _PROBE) | ((depths > _SUSPECT) & is_uninformed))
