"""The negative binomial family."""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Gradient, Response, Values, dispersion, lognormal_variance
from vbglmm.families.distributions.poisson import LARGEST_RATE
from vbglmm.families.kernels import RowLikelihood, logistic
from vbglmm.families.links import LOG
from vbglmm.families.special import by_count, log_rising_slope
from vbglmm.families.support import Counts
from vbglmm.priors.parameter import Parameter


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

    def rows(self, response: Response, auxiliary: Auxiliary = ()) -> RowLikelihood:
        (alpha,), weight = auxiliary, response.weight
        return RowLikelihood.of(logistic, weight * response.y, weight * alpha, shift=-np.log(alpha), extras=1)

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        return [-2.0 * (slopes[:, 1] - slopes[:, 0])]  # log(alpha) is in the failures and the shift

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.0

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        (alpha,), y, weight = auxiliary, response.y, response.weight
        return weight * by_count(_log_rising_ratio, y, alpha), [-2.0 * weight * by_count(log_rising_slope, y, alpha)]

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
