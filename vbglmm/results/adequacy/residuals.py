"""Residuals, defined as in lme4."""

from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.families import Family
from vbglmm.families.support import Unordered
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.shared_draws import DrawBatch

KINDS = ("response", "pearson", "deviance")


def default_kind(family: Family, *, is_plain: bool) -> str:
    """The usual kind of residual. A response `is_plain` if it is η plus noise."""
    if isinstance(family.support, Unordered):
        return "quantile"
    return "response" if is_plain else "deviance"


def require_mean(family: Family) -> None:
    """Refuse a family that has no residuals about its mean."""
    if isinstance(family.support, Unordered):
        raise VbglmmError('Categories have no mean, so their only residuals are of the kind "quantile".')


def residuals_about(posterior: Posterior, design: Design, mean: Floats, kind: str) -> Floats:
    """Residuals about some means. A binomial's are of the proportion.

    As in R's generalized linear models, they are not divided by `sigma` or by the gamma's dispersion.
    """
    assert design.y is not None
    family, response = posterior.parameters.family, design.response
    if kind == "response":
        return np.asarray(response.y / response.size - mean)
    if design.specification.predictors is not None:  # any effects on the family's parameters are at their means
        means = DrawBatch.at_means(posterior, with_effects=True)
        response = replace(response, columns=PredictorRows.of(design).combined(family, means.predictor)[1])
    return family.residuals(response, mean, posterior.typical_auxiliary(), kind)
