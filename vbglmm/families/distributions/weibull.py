"""The Weibull family, as an accelerated failure time model."""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Response, Values, dispersion
from vbglmm.families.links import LOG
from vbglmm.families.location_scale import LocationScale
from vbglmm.families.noise import GUMBEL
from vbglmm.families.support import PositiveValues
from vbglmm.priors.parameter import Parameter


class Weibull(LocationScale):
    """y = exp(η) E^(1 / alpha), where E is a standard exponential."""

    name = "weibull"
    links = (LOG,)
    support = PositiveValues()
    ratio_names = ((LOG, "Time ratios"),)
    noise = GUMBEL
    scale_power = -1.0
    has_shifted_mean, suits_paper_methods = True, False

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("alpha", typical=1.0),)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25 * float(np.max(auxiliary[0]))  # a gamma's, on the scale of alpha η

    def mean_shift(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(special.gammaln(1.0 + 1.0 / auxiliary[0]))

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        first, second = 2.0 * self.mean_shift(auxiliary), special.gammaln(1.0 + 2.0 / auxiliary[0])
        return np.asarray(-(mean**2) * np.exp(np.minimum(second, 200.0)) * np.expm1(first - second))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return np.asarray(np.pi**2 / 6 / auxiliary[0] ** 2)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        return 6.6 * response.total_weight  # π² / 6 for log alpha, which is -2 θ
