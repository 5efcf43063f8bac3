"""Families for counts."""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Coefficients, Family, Form, Response, Scale

_LARGEST_RATE = 1e18  # NumPy's Poisson sampler refuses more


class Binomial(Family):
    """Successes in a known number of trials."""

    name = "binomial"
    links = ("logit", "probit", "cloglog")

    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        if self.link == "cloglog":
            failure = -np.exp(np.minimum(eta, 300.0))
            success = np.where(eta < -30.0, eta, np.log(-np.expm1(np.minimum(failure, -1e-300))))
        else:
            log_probability = special.log_expit if self.link == "logit" else special.log_ndtr
            success, failure = log_probability(eta), log_probability(-eta)
        kernel = response.y * success + (response.size - response.y) * failure
        return response.weight * kernel + self.constant(response)[0]

    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        weight = response.weight
        return Coefficients(Form[self.link.upper()], weight * response.y, weight * (response.size - response.y))

    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        y, trials = response.y, response.trials
        if trials is None:
            return np.zeros(y.shape), 0.0
        return -response.weight * (np.log1p(trials) + special.betaln(y + 1.0, trials - y + 1.0)), 0.0

    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        return mean * (1.0 - mean)

    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        return np.asarray(generator.binomial(np.rint(trials).astype(np.int64), self.mean(eta)), dtype=float)

    def starting_mean(self, response: Response) -> Floats:
        return (response.y + 0.5) / (response.size + 1.0)


class Poisson(Family):
    """Counts with variance equal to the mean."""

    name = "poisson"
    links = ("log",)

    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        return response.weight * (response.y * eta - np.exp(eta) - special.gammaln(response.y + 1.0))

    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        # Measuring η from log(y) keeps large counts from drowning the differences in rounding error.
        level = np.maximum(response.y, 1.0)
        return Coefficients(Form.POISSON, response.weight * response.y, response.weight * level, -np.log(level))

    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        level = np.maximum(response.y, 1.0)
        return response.weight * (response.y * np.log(level) - level - special.gammaln(response.y + 1.0)), 0.0

    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        return mean

    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        return np.asarray(generator.poisson(np.minimum(self.mean(eta), _LARGEST_RATE)), dtype=float)

    def starting_mean(self, response: Response) -> Floats:
        return response.y + 0.25


class NegativeBinomial(Family):
    """Counts with variance μ + μ² / alpha. Its likelihood is a logistic one at η - log(alpha)."""

    name = "negativebinomial"
    links = ("log",)
    scale_name = "alpha"

    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        odds = eta - np.log(scale)
        kernel = response.y * special.log_expit(odds) + scale * special.log_expit(-odds)
        return response.weight * (kernel + _log_rising_ratio(response.y, scale))

    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        failures = response.weight * np.full(response.y.shape, scale)
        return Coefficients(Form.LOGIT, response.weight * response.y, failures, -float(np.log(scale)), scale)

    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        y = response.y
        if scale < 1e4:
            slope = scale * (special.digamma(y + scale) - special.digamma(scale))
        else:  # the difference of digammas has lost its digits
            slope = scale * np.log1p(y / scale) + 0.5 * y / (y + scale)
        return response.weight * _log_rising_ratio(y, scale), response.weight * slope

    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        return mean + mean**2 / scale

    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        rate = generator.gamma(scale, self.mean(eta) / scale)
        return np.asarray(generator.poisson(np.minimum(rate, _LARGEST_RATE)), dtype=float)

    def starting_mean(self, response: Response) -> Floats:
        return response.y + 0.25

    def dispersion_information(self, response: Response, scale: float) -> float:
        return 2.0 * float(np.sum(response.weight * (response.y / (response.y + scale)) ** 2))


def _log_rising_ratio(y: Floats, alpha: Scale) -> Floats:
    """log Γ(y + alpha) - log Γ(alpha) - log Γ(y + 1), in a form that survives a huge alpha."""
    return np.asarray(-special.betaln(y + 1.0, alpha) - np.log(y + alpha))
