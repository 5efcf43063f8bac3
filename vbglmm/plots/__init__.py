"""Plots of a fit. Each draws on the axes that it is given, or on a new figure, and returns those axes."""

from vbglmm.plots.checks import against_mcmc, bound, predictive, residuals
from vbglmm.plots.curves import curve
from vbglmm.plots.estimates import caterpillar, coefficients, comparison
from vbglmm.plots.fields import field
from vbglmm.plots.pooling import shrinkage
from vbglmm.plots.quantiles import quantile_residuals

__all__ = [
    "against_mcmc",
    "bound",
    "caterpillar",
    "coefficients",
    "comparison",
    "curve",
    "field",
    "predictive",
    "quantile_residuals",
    "residuals",
    "shrinkage",
]
