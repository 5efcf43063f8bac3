"""The beta-binomial family."""

import functools

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Response, Values, dispersion
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain, read_logarithm
from vbglmm.families.distributions.binomial import Binomial, log_ways
from vbglmm.families.kernels import skip
from vbglmm.families.special import exp, log_rising_factorial, log_rising_whole
from vbglmm.priors.parameter import Parameter

_TERMS_AT_ONCE = 1 << 20


@functools.cache
def _kernel_over(binomial: RowKernel) -> RowKernel:
    """The kernel for the link of a binomial one. The extra is log kappa.

    The fields are the weight; 1, 0 and 1, at which the binomial kernel gives log μ and then log(1 - μ); log kappa; the
    successes and the failures; `_level`; and minus that level's derivative in log kappa.
    """

    @subroutine
    def beta_binomial(eta: Lanes, rows: Rows) -> Terms:
        weight = read(rows, 0)
        value = read(rows, 7)
        extra = -read(rows, 8)
        slope = curvature = zero = spread(0.0)
        for side in range(2):
            share = binomial(eta, skip(rows, 1 + side))
            own, first, second = log_rising_whole(exp(share[0] + read(rows, 4)), read(rows, 5 + side))
            value += own
            slope += first * share[1]
            curvature += first * share[2] - (second * share[1]) * share[1]
            extra += first
        return weight * value, weight * slope, weight * curvature, weight * extra, zero, zero

    return beta_binomial


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log kappa. The data are the successes, the failures and the log of the binomial coefficient."""
    successes, failures = read(data, 0), read(data, 1)
    log_kappa = read_logarithm(predictors, 0)
    rising, by_log_kappa, _ = log_rising_whole(exp(log_kappa), successes + failures)
    write(fields, 0, spread(1.0))
    write(fields, 1, spread(1.0))
    write(fields, 2, spread(0.0))
    write(fields, 3, spread(1.0))
    write(fields, 4, log_kappa)
    write(fields, 5, successes)
    write(fields, 6, failures)
    write(fields, 7, read(data, 2) - rising)
    write(fields, 8, by_log_kappa)
    return spread(0.0), spread(0.0)


def _level(y: Floats, trials: Values, kappa: Values) -> Floats:
    """The terms of the log-likelihood that are free of μ."""
    return np.asarray(np.where(y > 0.0, log_ways(y, trials), 0.0) - log_rising_factorial(kappa, trials))


def _log_probability(y: Floats, trials: Values, one: Floats, two: Floats) -> Floats:
    one, two = np.maximum(one, 1e-300), np.maximum(two, 1e-300)
    return log_rising_factorial(one, y) + log_rising_factorial(two, trials - y) + _level(y, trials, one + two)


class BetaBinomial(Binomial):
    """Successes whose probability, in each row, is Beta(kappa μ, kappa (1 - μ))."""

    name = "betabinomial"
    aliases = ()
    synonyms = ("betabinom", "betabin")
    is_predicted_by_draws = True
    has_noise_by_mean = True

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return (dispersion("kappa", typical=0.3),)

    def _shapes(self, eta: Floats, kappa: Values) -> tuple[Floats, Floats]:
        logs = (Binomial(self.link).log_likelihood(Response(np.array(outcome)), eta) for outcome in (1.0, 0.0))
        one, two = (np.maximum(kappa * np.exp(own), 1e-300) for own in logs)
        return one, two

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return response.weight * _log_probability(response.y, response.size, *self._shapes(eta, auxiliary[0]))

    def compiled(self, response: Response) -> CompiledLikelihood:
        y, trials = response.y, response.size
        data = y, trials - y, np.where(y > 0.0, log_ways(y, trials), 0.0)
        steps = ParameterSteps(_prepare, linear_chain((0.0, 1.0)), fields=9, extras=1)
        return CompiledLikelihood(_kernel_over(self.kernel), data, steps=steps)

    def total_variance(self, mean: Floats, auxiliary: Auxiliary, trials: Values) -> Floats:
        return np.asarray(trials * self.variance(mean) * (1.0 + (trials - 1.0) / (auxiliary[0] + 1.0)))

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        probability = generator.beta(*self._shapes(eta, auxiliary[0]))
        return np.asarray(generator.binomial(np.rint(trials).astype(np.int64), probability), dtype=float)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        """It has no closed form, so the probabilities of the shorter tail are added up."""
        arrays = np.broadcast_arrays(np.floor(y), trials, auxiliary[0] * mean, auxiliary[0] * (1.0 - mean))
        y, size, one, two = (array.ravel() for array in arrays)
        upper = y >= size / 2
        counts = np.maximum(np.where(upper, size - y, y + 1.0), 0.0).astype(np.int64)
        one, two, tail, ends = np.where(upper, two, one), np.where(upper, one, two), np.zeros(len(y)), np.cumsum(counts)
        for start in range(0, int(counts.sum()), _TERMS_AT_ONCE):
            terms = np.arange(start, min(start + _TERMS_AT_ONCE, ends[-1]))
            at = np.searchsorted(ends, terms, side="right")
            outcomes = (terms - ends[at] + counts[at]).astype(float)
            tail += np.bincount(at, np.exp(_log_probability(outcomes, size[at], one[at], two[at])), len(y))
        return np.clip(np.where(upper, 1.0 - tail, tail), 0.0, 1.0).reshape(arrays[0].shape)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """The link's own, and that of a row's probability on the link's scale, as a random effect would add."""
        mean = float(
            np.sum(response.weight * response.y) / np.sum(response.weight * response.size * np.ones_like(response.y))
        )
        eta, step = self.predictor(np.array(mean)), 1e-4
        slope = (self.mean(eta + step) - self.mean(eta - step)) / (2.0 * step)
        return np.asarray(super().latent_variance(response) + mean * (1.0 - mean) / (1.0 + auxiliary[0]) / slope**2)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        excess = (response.size - 1.0) / (response.size + auxiliary[0]) * np.ones_like(response.y)
        return 2.0 * float(np.sum(response.weight * excess**2))
