"""The negative binomial whose variance is proportional to its mean."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values, dispersion, lognormal_variance
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, read_logarithm
from vbglmm.families.distributions.poisson import LARGEST_RATE
from vbglmm.families.links import LOG
from vbglmm.families.special import by_count, exp, log_rising_factorial, log_rising_whole, softplus
from vbglmm.families.support import Counts
from vbglmm.priors.parameter import Parameter


@subroutine
def _kernel(eta: Lanes, rows: Rows) -> Terms:
    """At η = log(μ / phi), the log of the size. The extra is log log(1 + phi).

    The fields are the weight, y, log(1 + phi) and `_level`.
    """
    weight = read(rows, 0)
    size = exp(eta)
    value, slope, bend = log_rising_whole(size, read(rows, 1))
    loss = size * read(rows, 2)
    value += read(rows, 3) - loss
    return weight * value, weight * (slope - loss), weight * (loss - bend), -weight * loss, spread(0.0), spread(0.0)


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log phi, and the data are y and log y!.

    The terms that are free of η are in the kernel, to keep its value near zero. Their derivative is given here.
    """
    y = read(data, 0)
    log_phi = read_logarithm(predictors, 0)
    log_inflation, _ = softplus(log_phi)
    loss_a_count, chance = softplus(-log_phi)
    write(fields, 0, spread(1.0))
    write(fields, 1, y)
    write(fields, 2, log_inflation)
    write(fields, 3, -y * loss_a_count - read(data, 1))
    write(gradient, 0, y * chance)
    return -log_phi, spread(0.0)


@subroutine
def _chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
    log_inflation, by_log_phi = softplus(read_logarithm(predictors, 0))
    write(gradient, 0, read(extras, 0) * (by_log_phi / log_inflation) - slope)


def _size(eta: Floats, phi: Values) -> Floats:
    """μ / phi, the number of successes in the negative binomial's usual form."""
    return np.asarray(np.exp(np.clip(eta - np.log(phi), -300.0, 300.0)))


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
        size = _size(eta, phi)
        return np.asarray(response.weight * (log_rising_factorial(size, y) - size * np.log1p(phi) + _level(y, phi)))

    def log_chance_of_zero(self, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (phi,) = auxiliary
        return np.asarray(-_size(eta, phi) * np.log1p(phi))

    def compiled(self, response: Response) -> CompiledLikelihood:
        log_factorial = by_count(special.gammaln, response.y + 1.0)
        steps = ParameterSteps(_prepare, _chain, fields=4, extras=1)
        return CompiledLikelihood(_kernel, (response.y, log_factorial), steps=steps)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.5

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return np.asarray(mean * (1.0 + auxiliary[0]))

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        (phi,) = auxiliary
        # SciPy's own complement is many times slower.
        return np.asarray(1.0 - special.betainc(y + 1.0, np.maximum(mean / phi, 1e-300), phi / (1.0 + phi)))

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
