"""Residuals, defined as in lme4."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.formula import Design
from vbglmm.posterior import Posterior

KINDS = ("response", "pearson", "deviance")


def residuals_about(posterior: Posterior, design: Design, mean: Floats, kind: str) -> Floats:
    """Residuals about some means. A binomial's are of the proportion.

    As in R's generalized linear models, they are not divided by `sigma` or by the gamma's dispersion.
    """
    assert design.y is not None
    family, response = posterior.parameters.family, design.response
    if kind == "response":
        return np.asarray(response.y / response.size - mean)
    return family.residuals(response, mean, posterior.typical_auxiliary(), kind)
