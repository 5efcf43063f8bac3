"""Residuals, defined as in lme4."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families import Response
from vbglmm.formula import Design
from vbglmm.inference.posterior import Posterior
from vbglmm.results.marginals import typical_scale

KINDS = ("response", "pearson", "deviance")


def residuals_about(posterior: Posterior, design: Design, mean: Floats, kind: str) -> Floats:
    """Residuals about some means. A binomial's are of the proportion.

    As in R's generalized linear models, they are not divided by `sigma` or by the gamma's dispersion.
    """
    assert design.y is not None
    family, response = posterior.parameters.family, Response(design.y, design.trials, design.weights)
    observed = response.y / response.size
    scale = 1.0 if family.name in ("gaussian", "gamma") else typical_scale(posterior)
    if kind == "response":
        return np.asarray(observed - mean)
    if family.name == "gaussian":
        return np.asarray((observed - mean) * np.sqrt(response.weight))
    limits = 1e-300, np.inf if family.link == "log" else 1.0 - 2e-16
    mean = np.clip(mean, *limits)
    if kind == "pearson":
        return np.asarray((observed - mean) * np.sqrt(response.weight * response.size / family.variance(mean, scale)))
    saturated = family.log_likelihood(response, family.predictor(np.clip(observed, *limits)), scale)
    # A beta density peaks near, not at, the mean y, so the difference can fall just below zero.
    loss = np.maximum(saturated - family.log_likelihood(response, family.predictor(mean), scale), 0.0)
    return np.asarray(np.sign(observed - mean) * np.sqrt(2.0 * loss))
