"""Counts that are known to be positive: P(y | y > 0) = P(y) / (1 - P(0))."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Response, Values
from vbglmm.families.compiled import CompiledLikelihood
from vbglmm.families.links import LOG
from vbglmm.families.support import PositiveCounts
from vbglmm.families.wrappers import zero_kernels
from vbglmm.families.wrappers.base import Wrapper

_TINY_MEAN = 1e-9  # below this, a count that is known to be positive has reached its limiting distribution
_HALVINGS = 62  # enough for any count, and for all of a float's digits


@dataclass(frozen=True)
class Truncated(Wrapper):
    """A family of counts without its zeros. A `mean` is always that of the inner family, which has them."""

    links = (LOG,)
    support = PositiveCounts()
    ratio_names = ((LOG, "Rate ratios before truncation"),)
    has_shifted_mean = True
    has_proportional_mean = False
    suits_paper_methods = False

    def __post_init__(self) -> None:
        """Unlike other wrappers, it keeps its own name and support."""

    @property
    def is_truncated(self) -> bool:
        return True

    def _chance_of_positive(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        return np.maximum(-np.expm1(self.inner.log_chance_of_zero(eta, auxiliary)), 1e-300)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        eta = np.maximum(eta, -250.0)
        whole = self.inner.log_likelihood(response.unweighted(), eta, auxiliary)
        return np.asarray(response.weight * (whole - np.log(self._chance_of_positive(eta, auxiliary))))

    def compiled(self, response: Response) -> CompiledLikelihood:
        at_y = self.inner.compiled(response)
        at_zero = self.inner.compiled(Response(np.zeros(())))
        data = 1.0, at_zero.shift - at_y.shift, at_zero.constant, *at_y.data, *at_zero.data
        kernel = zero_kernels.truncated(at_y.kernel, at_y.steps_to_wrap.fields)
        steps = at_y.steps and zero_kernels.truncated_steps(at_y.steps, len(at_y.data))
        return CompiledLikelihood(kernel, data, at_y.shift, at_y.constant, steps=steps)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        return self.inner.information(response, auxiliary)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return self.inner.latent_variance(response, auxiliary)

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        mean = np.maximum(mean, _TINY_MEAN)
        return np.asarray(mean / self._chance_of_positive(np.log(mean), auxiliary))

    def inner_mean(self, overall: Floats, auxiliary: Auxiliary) -> Floats:
        """The inverse of `overall_mean`, by bisection."""
        high = np.log(np.maximum(overall, 1.0))
        low = np.full_like(high, np.log(_TINY_MEAN))
        for _ in range(_HALVINGS // 2):
            middle = (low + high) / 2
            is_below = self.overall_mean(np.exp(middle), auxiliary) < overall
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray(np.exp(high))

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        mean = np.maximum(mean, _TINY_MEAN)
        growth = 1.0 / self._chance_of_positive(np.log(mean), auxiliary)  # of each moment about zero
        return np.maximum(growth * (self.inner.variance(mean, auxiliary) + (1.0 - growth) * mean**2), 1e-300)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        mean = np.maximum(mean, _TINY_MEAN)
        above = 1.0 - self.inner.distribution(y, mean, auxiliary)
        return np.where(y < 1.0, 0.0, np.maximum(1.0 - above / self._chance_of_positive(np.log(mean), auxiliary), 0.0))

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """Residuals about E[y], which `mean` is here. The saturated model has E[y] = y."""
        inner = self.inner_mean(mean, auxiliary)
        if kind == "pearson":
            return np.asarray((response.y - mean) * np.sqrt(response.weight / self.variance(inner, auxiliary)))
        saturated = self.log_likelihood(response, np.log(self.inner_mean(response.y, auxiliary)), auxiliary)
        loss = np.maximum(saturated - self.log_likelihood(response, np.log(inner), auxiliary), 0.0)
        return np.asarray(np.sign(response.y - mean) * np.sqrt(2.0 * loss))

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        return self.lift_zeros(generator, self.inner.sample(generator, eta, auxiliary), eta, auxiliary)

    def lift_zeros(self, generator: np.random.Generator, sample: Floats, eta: Floats, auxiliary: Auxiliary) -> Floats:
        """Draw each zero again by inverting the distribution function, since drawing until positive may never end."""
        chosen = sample == 0.0
        mean, *own = (np.broadcast_to(part, sample.shape)[chosen] for part in (self.mean(eta), *auxiliary))
        target, low, high = generator.random(len(mean)), np.zeros(len(mean)), np.full(len(mean), np.inf)
        for _ in range(2 * _HALVINGS):
            if not len(left := np.flatnonzero(high - low > 1.0)):
                break
            y = np.where(np.isinf(high[left]), 2.0 * low[left] + 1.0, np.floor((low[left] + high[left]) / 2))
            reached = self.distribution(y, mean[left], [part[left] for part in own]) >= target[left]
            high[left[reached]], low[left[~reached]] = y[reached], y[~reached]
        sample[chosen] = low + 1.0
        return sample
