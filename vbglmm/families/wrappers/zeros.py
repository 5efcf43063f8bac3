"""Zero inflation and hurdles, for any suitable family.

The last parameter is the logit of a probability π. A `mean` is always that of the inner family, without the zeros.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values
from vbglmm.families.compiled import CompiledLikelihood
from vbglmm.families.support import STAND_IN, OrZero
from vbglmm.families.wrappers import zero_kernels
from vbglmm.families.wrappers.base import Wrapper
from vbglmm.families.wrappers.truncated import Truncated
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.parameter import Identity, Parameter


@dataclass(frozen=True)
class _Zeros(Wrapper):
    """What the two have in common."""

    def __post_init__(self) -> None:
        super().__post_init__()
        names = tuple((link, f"{name} in the conditional model") for link, name in self.inner.ratio_names)
        object.__setattr__(self, "ratio_names", names)

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        return *self.inner.parameters(spread), Parameter("zero", Identity(), None, 0.0)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return self.inner.sharpness(auxiliary[:-1])

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        return np.asarray(special.expit(-auxiliary[-1]) * self.inner.overall_mean(mean, auxiliary[:-1]))

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return self.total_variance(mean, auxiliary, 1.0)

    def total_variance(self, mean: Floats, auxiliary: Auxiliary, trials: Values) -> Floats:
        within = self.inner.total_variance(mean, auxiliary[:-1], trials)
        between = (trials * self.inner.overall_mean(mean, auxiliary[:-1])) ** 2
        return np.asarray(special.expit(-auxiliary[-1]) * (within + special.expit(auxiliary[-1]) * between))

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        rest = self._distribution_of_rest(np.maximum(y, 0.0), mean, auxiliary[:-1], trials)
        return np.where(y < 0.0, 0.0, 1.0 - special.expit(-auxiliary[-1]) * (1.0 - rest))

    def _distribution_of_rest(self, y: Floats, mean: Floats, own: Auxiliary, trials: Values) -> Floats:
        return self.inner.distribution(y, mean, own, trials)

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        is_zero = generator.logistic(size=eta.shape) < auxiliary[-1]
        rest = self.inner.sample(generator, eta, auxiliary[:-1], trials, weights)
        return np.where(is_zero, 0.0, self._lift_zeros(generator, np.where(is_zero, 1.0, rest), eta, auxiliary[:-1]))

    def _lift_zeros(self, generator: np.random.Generator, sample: Floats, eta: Floats, own: Auxiliary) -> Floats:
        return sample

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return self.inner.latent_variance(response.take(response.y > 0.0), auxiliary[:-1])

    def _inner_mean(self, overall: Floats, auxiliary: Auxiliary) -> Floats:
        """The inverse of `overall_mean`."""
        return np.clip(
            overall / np.maximum(_Zeros.overall_mean(self, np.ones(()), auxiliary), 1e-300), *self.link.limits
        )

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """About the overall mean. The saturated model has π = 1 for a zero, and π = 0 for any other row."""
        observed, inner = response.y / response.size, self._inner_mean(mean, auxiliary)
        if kind == "pearson":
            precision = response.weight * response.size**2 / self.total_variance(inner, auxiliary, response.size)
            return np.asarray((observed - mean) * np.sqrt(precision))
        certain = [*auxiliary[:-1], -np.inf]
        best = np.where(observed > 0.0, observed, STAND_IN)
        best = self.predictor(best if self.has_shifted_mean else self._inner_mean(best, certain))
        saturated = np.where(observed > 0.0, self.log_likelihood(response, best, certain), 0.0)
        loss = np.maximum(saturated - self.log_likelihood(response, self.predictor(inner), auxiliary), 0.0)
        return np.asarray(np.sign(observed - mean) * np.sqrt(2.0 * loss))

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        own, logit = auxiliary[:-1], auxiliary[-1]
        share = np.average(response.y > 0.0, weights=response.weights)
        inner = np.full(len(own), self.inner.information(response, own) * (1.0 if self.support.is_discrete else share))
        seen = self._zeros_seen * np.mean(special.expit(logit) * special.expit(-logit)) * response.total_weight
        return np.append(inner, seen)

    @property
    @abstractmethod
    def _zeros_seen(self) -> float:
        """Roughly the share of the information about π that the data hold, since a zero may not show its kind."""


class Inflated(_Zeros):
    """A count that is replaced by zero with probability π."""

    _zeros_seen = 0.6

    @property
    def arguments(self) -> tuple[str, ...]:
        return *self.inner.arguments, "zero"

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return max(super().sharpness(auxiliary), 2.0)  # a zero's likelihood is a step like the cloglog's

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        logit, inner = auxiliary[-1], self.inner.log_likelihood(response.unweighted(), eta, auxiliary[:-1])
        return response.weight * (
            special.log_expit(-logit) + np.where(response.y > 0.0, inner, np.logaddexp(logit, inner))
        )

    def compiled(self, response: Response) -> CompiledLikelihood:
        inner = self.inner.compiled(response)
        is_positive = response.y > 0.0
        data = is_positive.astype(float), np.where(is_positive, 0.0, inner.constant), *inner.data
        constant = np.where(is_positive, inner.constant, 0.0)
        steps = zero_kernels.inflated_steps(inner.steps_to_wrap, len(self.inner.predictors(response)))
        return CompiledLikelihood(zero_kernels.inflated(inner.kernel), data, inner.shift, constant, steps=steps)


class Hurdle(_Zeros):
    """Zero with probability π, and otherwise from a continuous family."""

    _zeros_seen = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.support.is_discrete:
            object.__setattr__(self, "support", OrZero(self.inner.support))

    @property
    def arguments(self) -> tuple[str, ...]:
        return *self.inner.arguments, "hurdle"

    @property
    def _rest(self) -> Family:
        """The family of the rows that are not zero."""
        return self.inner

    def _split(self, response: Response) -> tuple[Response, Values]:
        """The rows as the inner family takes them, and what multiplies each one's log-likelihood."""
        positive = replace(
            response, y=np.where(response.y > 0.0, response.y, 1.0 if self.support.is_discrete else STAND_IN)
        )
        return (positive, 1.0) if self.weights_are_precisions else (positive.unweighted(), response.weight)

    def starting_mean(self, response: Response) -> Floats:
        is_positive = response.y > 0.0
        typical = np.median(response.y[is_positive]) if is_positive.any() else STAND_IN
        return self.inner.starting_mean(replace(response, y=np.where(is_positive, response.y, typical)))

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (positive, weight), logit = self._split(response), auxiliary[-1]
        rest = self._rest.log_likelihood(positive, eta, auxiliary[:-1])
        return weight * (special.log_expit(-logit) + np.where(response.y > 0.0, rest, logit))

    def compiled(self, response: Response) -> CompiledLikelihood:
        inner = self._rest.compiled(self._split(response)[0])
        is_positive = response.y > 0.0
        data = is_positive.astype(float), *inner.data
        constant = np.where(is_positive, inner.constant, 0.0)
        steps = zero_kernels.hurdle_steps(inner.steps_to_wrap, len(self.inner.predictors(response)))
        return CompiledLikelihood(zero_kernels.weighted(inner.kernel), data, inner.shift, constant, steps=steps)


class CountHurdle(Hurdle):
    """Zero with probability π, and otherwise a count that is known to be positive."""

    has_proportional_mean = False

    @cached_property
    def _rest(self) -> Truncated:
        return Truncated(self.link, self.inner)

    @property
    def is_truncated(self) -> bool:
        return True

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        return np.asarray(special.expit(-auxiliary[-1]) * self._rest.overall_mean(mean, auxiliary[:-1]))

    def total_variance(self, mean: Floats, auxiliary: Auxiliary, trials: Values) -> Floats:
        own, logit = auxiliary[:-1], auxiliary[-1]
        between = special.expit(logit) * self._rest.overall_mean(mean, own) ** 2
        return np.maximum(special.expit(-logit) * (self._rest.variance(mean, own) + between), 1e-300)

    def _inner_mean(self, overall: Floats, auxiliary: Auxiliary) -> Floats:
        return self._rest.inner_mean(super()._inner_mean(overall, auxiliary), auxiliary[:-1])

    def _distribution_of_rest(self, y: Floats, mean: Floats, own: Auxiliary, trials: Values) -> Floats:
        return self._rest.distribution(y, mean, own)

    def _lift_zeros(self, generator: np.random.Generator, sample: Floats, eta: Floats, own: Auxiliary) -> Floats:
        return self._rest.lift_zeros(generator, sample, eta, own)
