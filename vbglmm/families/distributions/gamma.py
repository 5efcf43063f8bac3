"""The gamma family."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values, dispersion, lognormal_variance
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain, read_logarithm
from vbglmm.families.kernels import mirrored_exponential
from vbglmm.families.links import INVERSE, LOG, POSITIVE_IDENTITY
from vbglmm.families.special import exp, log_gamma_peak
from vbglmm.families.support import PositiveValues
from vbglmm.priors.parameter import Parameter


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log alpha. The constant is alpha (log alpha - 1) - log Γ(alpha)."""
    log_alpha = read_logarithm(predictors, 0)
    alpha = exp(log_alpha)
    write(fields, 0, alpha)
    write(fields, 1, alpha)
    constant, by_log_alpha = log_gamma_peak(alpha, log_alpha)
    write(gradient, 0, by_log_alpha)
    return spread(0.0), constant


class GammaFamily(Family):
    """Positive values with variance μ² / alpha."""

    name = "gamma"
    links = (LOG, POSITIVE_IDENTITY, INVERSE)
    has_one_kernel = True
    support = PositiveValues()
    ratio_names = ((LOG, "Ratios of means"),)

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("alpha"),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,) = auxiliary
        log_y = np.log(response.y)
        kernel = alpha * (np.log(alpha) + log_y - eta - np.exp(log_y - eta))
        return np.asarray(response.weight * (kernel - special.gammaln(alpha) - log_y))

    def compiled(self, response: Response) -> CompiledLikelihood:
        shift = -np.log(response.y)
        steps = ParameterSteps(_prepare, linear_chain((0.0, 1.0)), fields=2, extras=1)
        return CompiledLikelihood(mirrored_exponential, shift=shift, constant=shift, weighted_fields=2, steps=steps)

    def precision(self, auxiliary: Auxiliary) -> Floats:
        return np.asarray(auxiliary[0])

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25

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
