"""Families for measurements."""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Coefficients, Family, Form, Response, Scale


class GaussianFamily(Family):
    """Normal errors with variance sigma² / weight."""

    name = "gaussian"
    links = ("identity",)
    scale_name = "sigma"
    scale_power = 1.0

    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        precision = response.weight / scale**2
        return np.asarray(0.5 * (np.log(precision / (2.0 * np.pi)) - precision * (response.y - eta) ** 2))

    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        precision = response.weight * np.full(response.y.shape, scale**-2.0)
        return Coefficients(Form.QUADRATIC, precision, precision, -response.y, scale)

    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        return self.log_likelihood(response, response.y, scale), np.full(response.y.shape, -1.0)

    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        return np.ones_like(mean) * scale**2

    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        return np.asarray(generator.normal(eta, scale / np.sqrt(weights)))

    def dispersion_information(self, response: Response, scale: float) -> float:
        return 2.0 * len(response.y)


class GammaFamily(Family):
    """Positive values with variance μ² / alpha."""

    name = "gamma"
    links = ("log",)
    scale_name = "alpha"

    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        log_y = np.log(response.y)
        kernel = scale * (np.log(scale) + log_y - eta - np.exp(log_y - eta))
        return np.asarray(response.weight * (kernel - special.gammaln(scale) - log_y))

    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        shape = response.weight * np.full(response.y.shape, scale)
        return Coefficients(Form.GAMMA, shape, shape, -np.log(response.y), scale)

    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        if scale < 1e4:
            value = scale * (np.log(scale) - 1.0) - special.gammaln(scale)
            slope = scale * (np.log(scale) - special.digamma(scale))
        else:  # Stirling's series, where the differences have lost their digits
            value, slope = 0.5 * np.log(scale / (2.0 * np.pi)) - 1.0 / (12.0 * scale), 0.5 + 1.0 / (12.0 * scale)
        return response.weight * (value - np.log(response.y)), response.weight * np.full(response.y.shape, slope)

    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        return mean**2 / scale

    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        return np.asarray(np.maximum(generator.gamma(scale, self.mean(eta) / scale), np.finfo(float).tiny))


class Beta(Family):
    """Proportions strictly between 0 and 1, with variance μ (1 - μ) / (1 + kappa)."""

    name = "beta"
    links = ("logit",)
    scale_name = "kappa"

    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        one, two = scale * special.expit(eta), scale * special.expit(-eta)
        kernel = (one - 1.0) * np.log(response.y) + (two - 1.0) * np.log1p(-response.y)
        return np.asarray(response.weight * (kernel - special.betaln(one, two)))

    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        return Coefficients(
            Form.BETA, response.weight * np.ones_like(response.y), special.logit(response.y), 0.0, scale
        )

    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        log_rest = np.log1p(-response.y)
        value = special.gammaln(scale) + (scale - 1.0) * log_rest - np.log(response.y)
        return response.weight * value, response.weight * scale * (special.digamma(scale) + log_rest)

    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        return mean * (1.0 - mean) / (1.0 + scale)

    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        limits = np.finfo(float)
        one, two = (np.maximum(scale * special.expit(sign * eta), limits.tiny) for sign in (1.0, -1.0))
        return np.asarray(np.clip(generator.beta(one, two), limits.tiny, 1.0 - limits.epsneg))
