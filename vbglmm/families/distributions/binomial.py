"""The binomial family."""

from typing import ClassVar

import numpy as np
from scipy import special

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values
from vbglmm.families.compiled import CompiledLikelihood
from vbglmm.families.kernels import logistic
from vbglmm.families.links import CLOGLOG, LOGIT, PROBIT
from vbglmm.families.special import exp, log_gumbel_cdf, log_normal_cdf
from vbglmm.families.support import Successes


@subroutine
def _probit(eta: Lanes, rows: Rows) -> Terms:
    """a log Φ(η) + b log Φ(-η), with the fields a and b."""
    a, b, zero = read(rows, 0), read(rows, 1), spread(0.0)
    value = slope = curvature = spread(0.0)
    for side in range(2):
        count, sign = (b, -1.0) if side else (a, 1.0)
        if add_up(count) > 0.0:
            logarithm, first, second = log_normal_cdf(sign * eta)
            value, slope, curvature = (
                value + count * logarithm,
                slope + sign * count * first,
                curvature + count * second,
            )
    return value, slope, curvature, zero, zero, zero


@subroutine
def _cloglog(eta: Lanes, rows: Rows) -> Terms:
    """a log(1 - exp(-exp η)) - b exp η, with the fields a and b."""
    a, b, zero = read(rows, 0), read(rows, 1), spread(0.0)
    rate = exp(eta)
    success, slope, curvature = log_gumbel_cdf(eta, rate)
    return a * success - b * rate, a * slope - b * rate, a * curvature + b * rate, zero, zero, zero


def log_ways(y: Floats, trials: Values | None) -> Values:
    """The log of the binomial coefficient. None stands for single trials."""
    return 0.0 if trials is None else -np.log1p(trials) - special.betaln(y + 1.0, trials - y + 1.0)


class Binomial(Family):
    """Successes in a known number of trials."""

    name = "binomial"
    aliases: ClassVar[tuple[str, ...]] = ("bernoulli",)
    links = (LOGIT, PROBIT, CLOGLOG)
    support = Successes()
    ratio_names = ((LOGIT, "Odds ratios"), (CLOGLOG, "Hazard ratios"))
    has_noise_by_mean = False

    @property
    def kernel(self) -> RowKernel:
        """a log μ + b log(1 - μ), with the fields a and b."""
        return {LOGIT: logistic, PROBIT: _probit, CLOGLOG: _cloglog}[self.link]

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        if self.link == CLOGLOG:
            failure = -np.exp(np.minimum(eta, 300.0))
            success = np.where(eta < -30.0, eta, np.log(-np.expm1(np.minimum(failure, -1e-300))))
        else:
            log_probability = special.log_expit if self.link == LOGIT else special.log_ndtr
            success, failure = log_probability(eta), log_probability(-eta)
        kernel = response.y * success + (response.size - response.y) * failure
        return response.weight * (kernel + log_ways(response.y, response.trials))

    def compiled(self, response: Response) -> CompiledLikelihood:
        y = response.y
        constant = log_ways(y, response.trials)
        return CompiledLikelihood(self.kernel, (y, response.size - y), constant=constant, weighted_fields=2)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return {LOGIT: 1.0, PROBIT: 1.8, CLOGLOG: 2.4}[self.link]

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return mean * (1.0 - mean)

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        return np.asarray(generator.binomial(np.rint(trials).astype(np.int64), self.mean(eta)), dtype=float)

    def starting_mean(self, response: Response) -> Floats:
        return (response.y + 0.5) / (response.size + 1.0)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        return np.where(y < trials, special.betainc(trials - y, y + 1, 1 - mean), 1.0)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        assert self.link.latent_variance is not None
        return self.link.latent_variance
