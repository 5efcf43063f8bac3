"""The beta family."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Gradient, Response, Values, dispersion
from vbglmm.families.kernels import RowLikelihood
from vbglmm.families.links import LOGIT
from vbglmm.families.special import exp, log_gamma
from vbglmm.families.support import Proportions
from vbglmm.priors.parameter import Parameter


@subroutine
def _beta(eta: Lanes, rows: Rows) -> Terms:
    """a (κ μ b - log Γ(κ μ) - log Γ(κ - κ μ)), with μ = expit(η) and the fields a, b and κ. The extra is log κ."""
    a, b, kappa, zero = read(rows, 0), read(rows, 1), read(rows, 2), spread(0.0)
    odds = exp(eta)
    rest = 1.0 / (1.0 + odds)
    mean = odds * rest
    value_one, first_one, second_one = log_gamma(kappa * mean)
    value_two, first_two, second_two = log_gamma(kappa * rest)
    linear = kappa * mean * b
    slope = rest * (linear - first_one) + mean * first_two
    curvature = rest * rest * second_one + mean * mean * second_two - slope * (rest - mean)
    return (
        a * (linear - value_one - value_two),
        a * slope,
        a * curvature,
        a * (linear - first_one - first_two),
        zero,
        zero,
    )


class Beta(Family):
    """Proportions strictly between 0 and 1, with variance μ (1 - μ) / (1 + kappa)."""

    name = "beta"
    synonyms = ("betafamily", "betar")
    links = (LOGIT,)
    support = Proportions()
    ratio_names = ((LOGIT, "Odds ratios"),)

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("kappa"),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (kappa,) = auxiliary
        one, two = kappa * special.expit(eta), kappa * special.expit(-eta)
        kernel = (one - 1.0) * np.log(response.y) + (two - 1.0) * np.log1p(-response.y)
        return np.asarray(response.weight * (kernel - special.betaln(one, two)))

    def rows(self, response: Response, auxiliary: Auxiliary = ()) -> RowLikelihood:
        return RowLikelihood.of(_beta, response.weight, special.logit(response.y), auxiliary[0], extras=1)

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        return [-2.0 * slopes[:, 1]]

    def precision(self, auxiliary: Auxiliary) -> Floats:
        return np.asarray(1.0 + auxiliary[0])

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        (kappa,) = auxiliary
        log_rest = np.log1p(-response.y)
        value = special.gammaln(kappa) + (kappa - 1.0) * log_rest - np.log(response.y)
        return response.weight * value, [-2.0 * response.weight * kappa * (special.digamma(kappa) + log_rest)]

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (kappa,) = auxiliary
        return mean * (1.0 - mean) / (1.0 + kappa)

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        (kappa,) = auxiliary
        limits = np.finfo(float)
        one, two = (np.maximum(kappa * special.expit(sign * eta), limits.tiny) for sign in (1.0, -1.0))
        return np.asarray(np.clip(generator.beta(one, two), limits.tiny, 1.0 - limits.epsneg))

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        (kappa,) = auxiliary
        return np.asarray(special.betainc(kappa * mean + 1e-300, kappa * (1 - mean) + 1e-300, y))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        (kappa,), mean = auxiliary, np.average(response.y, weights=response.weights)
        return np.asarray(special.polygamma(1, mean * kappa) + special.polygamma(1, (1.0 - mean) * kappa))
