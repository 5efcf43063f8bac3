"""The beta family."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values, dispersion
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain, read_logarithm
from vbglmm.families.links import LOGIT
from vbglmm.families.special import exp, log_gamma
from vbglmm.families.support import Proportions
from vbglmm.priors.parameter import Parameter


@subroutine
def beta_kernel(eta: Lanes, rows: Rows) -> Terms:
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


@subroutine
def prepare_beta(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log κ, and the data are logit y and log(1 - y). The constant is log Γ(κ) + κ log(1 - y)."""
    kappa = exp(read_logarithm(predictors, 0))
    write(fields, 0, spread(1.0))
    write(fields, 1, read(data, 0))
    write(fields, 2, kappa)
    value, by_log_kappa, _ = log_gamma(kappa)
    linear = kappa * read(data, 1)
    write(gradient, 0, by_log_kappa + linear)
    return spread(0.0), value + linear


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

    def compiled(self, response: Response) -> CompiledLikelihood:
        y = response.y
        log_rest = np.log1p(-y)
        steps = ParameterSteps(prepare_beta, linear_chain((0.0, 1.0)), fields=3, extras=1)
        data = special.logit(y), log_rest
        return CompiledLikelihood(beta_kernel, data, constant=-log_rest - np.log(y), steps=steps)

    def precision(self, auxiliary: Auxiliary) -> Floats:
        return np.asarray(1.0 + auxiliary[0])

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25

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
