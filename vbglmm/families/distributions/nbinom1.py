"""The negative binomial whose variance is proportional to its mean."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Gradient, Response, Values, dispersion, lognormal_variance
from vbglmm.families.distributions.poisson import LARGEST_RATE
from vbglmm.families.kernels import RowLikelihood
from vbglmm.families.links import LOG
from vbglmm.families.special import exp, log_rising, log_rising_factorial
from vbglmm.families.support import Counts
from vbglmm.priors.parameter import Parameter


@subroutine
def _kernel(eta: Lanes, rows: Rows) -> Terms:
    """At η = log(μ / phi), the log of the size. The extra is log log(1 + phi)."""
    weight, y, size, zero = read(rows, 0), read(rows, 1), exp(eta), spread(0.0)
    value, slope, bend = log_rising(size, y)
    loss = size * read(rows, 2)
    return (
        weight * (value - loss + read(rows, 3)),
        weight * (slope - loss),
        weight * (loss - bend),
        -weight * loss,
        zero,
        zero,
    )


def _level(y: Floats, phi: Values) -> Floats:
    """The terms of the log-likelihood that are free of μ."""
    return np.asarray(-y * np.log1p(1.0 / phi) - special.gammaln(y + 1.0))


class LinearNegativeBinomial(Family):
    """Counts with variance μ (1 + phi)."""

    name = "nbinom1"
    synonyms = ("nb1",)
    links = (LOG,)
    support = Counts()
    ratio_names = ((LOG, "Rate ratios"),)

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("phi", power=2.0, typical=1.0),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (phi,), y = auxiliary, response.y
        size = np.exp(np.clip(eta - np.log(phi), -300.0, 300.0))
        return np.asarray(response.weight * (log_rising_factorial(size, y) - size * np.log1p(phi) + _level(y, phi)))

    def rows(self, response: Response, auxiliary: Auxiliary = ()) -> RowLikelihood:
        (phi,), y = auxiliary, response.y
        return RowLikelihood.of(
            _kernel, response.weight, y, np.log1p(phi), _level(y, phi), shift=-np.log(phi), extras=1
        )

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        return np.zeros(len(response.y)), [2.0 * response.weight * response.y / (1.0 + auxiliary[0])]

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        (phi,) = auxiliary
        return [2.0 * (slopes[:, 1] * phi / ((1.0 + phi) * np.log1p(phi)) - slopes[:, 0])]

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.5

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return np.asarray(mean * (1.0 + auxiliary[0]))

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        (phi,) = auxiliary
        return np.asarray(special.betaincc(y + 1.0, np.maximum(mean / phi, 1e-300), phi / (1.0 + phi)))

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        (phi,) = auxiliary
        rate = generator.gamma(self.mean(eta) / phi, phi)
        return np.asarray(generator.poisson(np.minimum(rate, LARGEST_RATE)), dtype=float)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return lognormal_variance(self, response, auxiliary)

    def starting_mean(self, response: Response) -> Floats:
        return response.y + 0.25

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        return 2.0 * response.total_weight * float(np.mean(auxiliary[0] / (1.0 + auxiliary[0]))) ** 2
