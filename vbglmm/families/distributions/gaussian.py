"""The Gaussian family."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Response, Values, sigma_parameter
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain
from vbglmm.families.kernels import quadratic
from vbglmm.families.links import IDENTITY, LOG
from vbglmm.families.location_scale import LocationScale
from vbglmm.families.noise import NORMAL
from vbglmm.families.special import exp
from vbglmm.families.support import Support
from vbglmm.priors.parameter import Parameter


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log sigma, and the one field is 1 / sigma²."""
    log_sigma = read(predictors, 0)
    root = exp(-log_sigma)
    write(fields, 0, root * root)
    write(gradient, 0, spread(-1.0))
    return spread(0.0), -log_sigma


class GaussianFamily(LocationScale):
    """Normal errors with variance sigma² / weight."""

    name = "gaussian"
    synonyms = ("normal",)
    links = (IDENTITY, LOG)
    has_one_kernel = True
    support = Support()
    noise = NORMAL
    is_location = is_quadratic = weights_are_precisions = True

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (sigma_parameter(spread),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        sigma = self.sigma(auxiliary)
        precision = response.weight / sigma**2
        return np.asarray(0.5 * (np.log(precision / (2.0 * np.pi)) - precision * (response.y - eta) ** 2))

    def compiled(self, response: Response) -> CompiledLikelihood:
        """A weight is a precision, so it does not multiply the constant, but has a term of its own there."""
        constant = 0.5 * np.log(response.weight / (2.0 * np.pi))
        steps = ParameterSteps(_prepare, linear_chain((0.0, -2.0)), fields=1, extras=1)
        return CompiledLikelihood(quadratic, shift=-response.y, constant=constant, steps=steps)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 0.0

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        sigma = self.sigma(auxiliary)
        return np.ones_like(mean) * sigma**2

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        sigma = self.sigma(auxiliary)
        return np.asarray(generator.normal(eta, sigma / np.sqrt(weights)))

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        return np.asarray(special.ndtr((y - mean) / self.sigma(auxiliary)))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return np.asarray(self.sigma(auxiliary) ** 2 * np.mean(1.0 / response.weight))

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        return np.asarray((response.y - mean) * np.sqrt(response.weight))

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(self.sigma(auxiliary))

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        return 2.0 * len(response.y)
