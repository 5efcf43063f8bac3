"""The inverse Gaussian family."""

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values, dispersion, lognormal_variance
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain, read_logarithm
from vbglmm.families.links import INVERSE, LOG, POSITIVE_IDENTITY
from vbglmm.families.special import exp, within
from vbglmm.families.support import PositiveValues
from vbglmm.priors.parameter import Parameter

_LARGEST_LOG_RATIO = 100.0  # of y to its mean. Its square, times the largest alpha, is still finite
_LARGEST_MEAN = 1e90  # its cube is still finite


@subroutine
def _kernel(eta: Lanes, rows: Rows) -> Terms:
    """-a (exp(-η) - 1)² / 2 at η = log(μ / y), with the one field a = alpha / y. The extra is log a."""
    a, zero = read(rows, 0), spread(0.0)
    ratio = exp(-within(eta, _LARGEST_LOG_RATIO))
    excess = ratio - 1.0
    value = -0.5 * a * excess * excess
    return value, a * excess * ratio, a * ratio * (ratio + excess), value, zero, zero


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictor is log alpha, and the datum is 1 / y."""
    log_alpha = read_logarithm(predictors, 0)
    write(fields, 0, exp(log_alpha) * read(data, 0))
    write(gradient, 0, spread(0.5))
    return spread(0.0), 0.5 * log_alpha


def _unit_deviance(y: Floats, mean: Floats) -> Floats:
    return np.asarray((y / mean - 1.0) ** 2 / y)


def _log_constant(y: Floats) -> Floats:
    """The terms of the log density that depend on no parameter."""
    return np.asarray(-0.5 * np.log(2.0 * np.pi) - 1.5 * np.log(y))


class InverseGaussian(Family):
    """Positive values with variance μ³ / alpha, so that alpha has the units of y."""

    name = "inverse_gaussian"
    synonyms = ("wald",)
    links = (LOG, POSITIVE_IDENTITY, INVERSE)
    support = PositiveValues()
    ratio_names = ((LOG, "Ratios of means"),)
    has_one_kernel = needs_units = True
    suits_paper_methods = False

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        """At the mean response m, the coefficient of variation √(m / alpha) has the prior that a gamma's has."""
        unit = self.units.mean**-0.5
        return (dispersion("alpha", typical=0.6 * unit, prior_scale=unit),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (alpha,), y = auxiliary, response.y
        deviance = np.expm1(np.minimum(np.log(y) - eta, _LARGEST_LOG_RATIO)) ** 2 / y
        return np.asarray(response.weight * (0.5 * (np.log(alpha) - alpha * deviance) + _log_constant(y)))

    def compiled(self, response: Response) -> CompiledLikelihood:
        y = response.y
        steps = ParameterSteps(_prepare, linear_chain((0.0, 1.0)), fields=1, extras=1)
        return CompiledLikelihood(_kernel, (1.0 / y,), shift=-np.log(y), constant=_log_constant(y), steps=steps)

    def precision(self, auxiliary: Auxiliary) -> Floats:
        return np.asarray(auxiliary[0] / self.units.mean)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        """Its steep side needs 2.5. Its plateau at a large η needs more: 2.5 left SDs 0.2 posterior SDs too low."""
        return 5.0

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return np.asarray(np.minimum(mean, _LARGEST_MEAN) ** 3 / auxiliary[0])

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        """Φ(z₋) + exp(2 alpha / μ) Φ(-z₊) for z± = √(alpha / y) (y / μ ± 1), in a form that cannot overflow."""
        root = np.sqrt(auxiliary[0]) / np.sqrt(np.maximum(y, np.finfo(float).tiny))
        below, above = root * (y / mean - 1.0), root * (np.abs(y) / mean + 1.0)
        gaussian = np.exp(-0.5 * np.clip(below, -40.0, 40.0) ** 2)  # which is zero beyond those limits
        return np.asarray(special.ndtr(below) + 0.5 * gaussian * special.erfcx(above / np.sqrt(2.0)))

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        """alpha times the unit deviance is χ²₁. Of its two roots μ / r and μ r, the first has the chance r / (1 + r).

        NumPy's `wald` finds the smaller root by a difference, which rounds to zero where μ is far above alpha.
        """
        mean = np.minimum(self.mean(eta), _LARGEST_MEAN)
        half = generator.standard_normal(np.shape(eta)) ** 2 * mean / (2.0 * auxiliary[0])
        ratio = 1.0 + half + np.sqrt(half) * np.sqrt(half + 2.0)
        is_below = generator.random(np.shape(eta)) * (1.0 + ratio) < ratio
        return np.maximum(mean * np.where(is_below, 1.0 / ratio, ratio), np.finfo(float).tiny)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return lognormal_variance(self, response, auxiliary)

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(auxiliary[0] ** -0.5)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """As in R, they are not divided by the dispersion."""
        if kind == "pearson":
            return super().residuals(response, mean, [1.0], kind)
        return np.asarray(np.sign(response.y - mean) * np.sqrt(response.weight * _unit_deviance(response.y, mean)))
