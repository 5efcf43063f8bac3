"""The gamma family."""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Gradient, Response, Values, dispersion, lognormal_variance
from vbglmm.families.kernels import RowLikelihood, mirrored_exponential
from vbglmm.families.links import LOG
from vbglmm.families.support import PositiveValues
from vbglmm.priors.parameter import Parameter


class GammaFamily(Family):
    """Positive values with variance μ² / alpha."""

    name = "gamma"
    links = (LOG,)
    support = PositiveValues()
    ratio_names = ((LOG, "Ratios of means"),)

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("alpha"),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,) = auxiliary
        log_y = np.log(response.y)
        kernel = alpha * (np.log(alpha) + log_y - eta - np.exp(log_y - eta))
        return np.asarray(response.weight * (kernel - special.gammaln(alpha) - log_y))

    def rows(self, response: Response, auxiliary: Auxiliary = ()) -> RowLikelihood:
        shape = response.weight * np.full(response.y.shape, auxiliary[0])
        return RowLikelihood.of(mirrored_exponential, shape, shape, shift=-np.log(response.y), extras=1)

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        return [-2.0 * slopes[:, 1]]

    def precision(self, auxiliary: Auxiliary) -> Floats:
        return np.asarray(auxiliary[0])

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        (alpha,) = auxiliary
        exact = alpha * (np.log(alpha) - 1.0) - special.gammaln(alpha), alpha * (np.log(alpha) - special.digamma(alpha))
        series = 0.5 * np.log(alpha / (2.0 * np.pi)) - 1.0 / (12.0 * alpha), 0.5 + 1.0 / (12.0 * alpha)
        value, slope = np.where(alpha < 1e4, exact, series)  # Stirling's, where the differences have lost their digits
        return response.weight * (value - np.log(response.y)), [
            np.full(len(response.y), -2.0 * slope * response.weight)
        ]

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,) = auxiliary
        return mean**2 / alpha

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        (alpha,) = auxiliary
        return np.asarray(np.maximum(generator.gamma(alpha, self.mean(eta) / alpha), np.finfo(float).tiny))

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        return np.asarray(special.gammainc(auxiliary[0], auxiliary[0] * y / mean))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return lognormal_variance(self, response, auxiliary)

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(auxiliary[0] ** -0.5)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        return super().residuals(response, mean, [1.0], kind)  # as in R, they are not divided by the dispersion
