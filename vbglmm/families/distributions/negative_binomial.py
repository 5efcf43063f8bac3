"""The negative binomial family."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes
from vbglmm._util.arrays import Floats, softplus
from vbglmm.families.base import Auxiliary, Family, Response, Values, dispersion, lognormal_variance
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain, read_logarithm
from vbglmm.families.distributions.poisson import LARGEST_RATE
from vbglmm.families.kernels import logistic
from vbglmm.families.links import LOG
from vbglmm.families.special import by_count, exp, log1p, log_rising_rest
from vbglmm.families.support import Counts
from vbglmm.priors.parameter import Parameter


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log alpha, and the one datum is y.

    The constant is `_log_rising_ratio` less `_fixed_constant`, which leaves no large terms to cancel if y is huge.
    """
    y = read(data, 0)
    log_alpha = read_logarithm(predictors, 0)
    alpha = exp(log_alpha)
    write(fields, 0, y)
    write(fields, 1, alpha)
    rest, by_log_alpha, _ = log_rising_rest(alpha, y)
    write(gradient, 0, by_log_alpha)
    return -log_alpha, rest + y * log1p((alpha + 7.0) / (y + 1.0))


class NegativeBinomial(Family):
    """Counts with variance μ + μ² / alpha. Its likelihood is a logistic one at η - log(alpha)."""

    name = "negativebinomial"
    synonyms = ("nbinom2", "nbinom", "negbinomial", "negbinom", "negbin", "nb", "nb2")
    links = (LOG,)
    support = Counts()
    ratio_names = ((LOG, "Rate ratios"),)

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("alpha"),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,) = auxiliary
        odds = eta - np.log(alpha)
        kernel = response.y * special.log_expit(odds) + alpha * special.log_expit(-odds)
        return response.weight * (kernel + _log_rising_ratio(alpha, response.y))

    def log_chance_of_zero(self, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,) = auxiliary
        return np.asarray(-alpha * softplus(eta - np.log(alpha)))

    def compiled(self, response: Response) -> CompiledLikelihood:
        steps = ParameterSteps(_prepare, linear_chain((-1.0, 1.0)), fields=2, extras=1)
        constant = by_count(_fixed_constant, response.y)
        return CompiledLikelihood(logistic, (response.y,), constant=constant, weighted_fields=2, steps=steps)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.0

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,) = auxiliary
        return mean + mean**2 / alpha

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        (alpha,) = auxiliary
        rate = generator.gamma(alpha, self.mean(eta) / alpha)
        return np.asarray(generator.poisson(np.minimum(rate, LARGEST_RATE)), dtype=float)

    def starting_mean(self, response: Response) -> Floats:
        return response.y + 0.25

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        (alpha,) = auxiliary
        return np.asarray(special.betainc(alpha, y + 1, alpha / (alpha + mean)))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return lognormal_variance(self, response, auxiliary)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        return 2.0 * float(np.sum(response.weight * (response.y / (response.y + auxiliary[0])) ** 2))


def _log_rising_ratio(alpha: Values, y: Floats) -> Floats:
    """log Γ(y + alpha) - log Γ(alpha) - log Γ(y + 1), in a form that survives a huge alpha."""
    return np.where(y > 0.0, -special.betaln(y + 1.0, alpha) - np.log(y + alpha), 0.0)


def _fixed_constant(y: Floats) -> Floats:
    return np.asarray(y * (np.log1p(y) - 1.0) - special.gammaln(y + 1.0))
