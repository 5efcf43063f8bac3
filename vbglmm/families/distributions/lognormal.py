"""The lognormal family."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, NormalRows, Response, ResponseSummary, Values, sigma_parameter
from vbglmm.families.links import LOG
from vbglmm.families.location_scale import LocationScale
from vbglmm.families.noise import NORMAL
from vbglmm.families.support import PositiveValues
from vbglmm.priors.parameter import Parameter


class Lognormal(LocationScale):
    """log y ~ N(η, sigma²), so exp(η) is the median."""

    name = "lognormal"
    links = (LOG,)
    support = PositiveValues()
    ratio_names = ((LOG, "Ratios of medians"),)
    noise = NORMAL
    is_quadratic = has_shifted_mean = True
    suits_paper_methods = False

    def measured(self, y: Floats) -> Floats:
        return np.log(np.where(y > 0.0, y, np.nan))

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        return summary.residual_sd, summary.residual_mean

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (sigma_parameter(spread),)

    def normal_rows(self, response: Response) -> NormalRows:
        log_y = np.log(response.y)
        return NormalRows(log_y, response.total_weight, -float(np.sum(response.weight * log_y)))

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 0.0

    def mean_shift(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(auxiliary[0] ** 2 / 2)

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        square = np.minimum(auxiliary[0] ** 2, 100.0)
        return np.asarray(mean**2 * np.exp(square) * np.expm1(square))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return np.asarray(auxiliary[0] ** 2)
