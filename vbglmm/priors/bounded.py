"""Parameters that lie in an interval, and have a beta prior on it: a share, and the correlation of a series."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import LKJ, Beta
from vbglmm.priors.parameter import FisherZ, Parameter, Transform

_LARGEST_Z = 18.0  # beyond it, tanh rounds to 1
LARGEST_HALF_LOGIT = 8.0  # within it, something `Between` two ends keeps nine digits of its distance from either


def beta_log_density(z: Floats, a: float | Floats, b: float | Floats) -> Floats:
    """The log density of z, where t = expit(2 z) ~ Beta(a, b). The sampler records it."""
    log_product = FisherZ().log_slope(z) - math.log(4.0)  # log t (1 - t)
    return np.asarray(log_product * ((a + b) / 2) + z * (a - b) + (math.log(2.0) - special.betaln(a, b)))


def draw_beta(
    a: float | Floats, b: float | Floats, shape: int | tuple[int, ...], generator: np.random.Generator
) -> Floats:
    """Draws of that z."""
    return np.asarray(special.logit(generator.beta(a, b, shape)) / 2)


@dataclass(frozen=True)
class BoundedParameter(Parameter):
    """One for which expit(2 θ) has a beta prior with these `shapes`. `words` describe that as users see it."""

    shapes: tuple[float, float] = (1.0, 1.0)
    words: str = ""

    @property
    def has_own_prior(self) -> bool:
        return True

    def log_prior(self, theta: Floats) -> Floats:
        return beta_log_density(theta, *self.shapes)

    def prior_probability(self, natural: Floats) -> Floats:
        with np.errstate(divide="ignore"):  # a value may have rounded to the end of its range
            return np.asarray(special.betainc(*self.shapes, special.expit(2.0 * self.transform.unconstrain(natural))))

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        return draw_beta(*self.shapes, count, generator)

    def describe_prior(self) -> str:
        return self.words


class Share(Transform):
    """For something between 0 and 1, of which θ is half the logit."""

    def constrain(self, theta: Floats) -> Floats:
        return np.asarray(special.expit(2.0 * theta))

    def unconstrain(self, value: Floats) -> Floats:
        return np.asarray(special.logit(value) / 2)

    def log_slope(self, theta: Floats) -> Floats:
        return FisherZ().log_slope(theta) - math.log(2.0)

    def limits(self, start: float) -> tuple[float, float]:
        return FisherZ().limits(0.0)


def share_parameter(name: str, priors: Priors) -> BoundedParameter:
    """A share, which is uniform unless the `priors` name it."""
    prior = named_prior(priors, name, Beta)
    if prior is None:
        return BoundedParameter(name, Share(), None, 0.0, words="Uniform(0, 1)")
    return BoundedParameter(name, Share(), None, 0.0, shapes=(prior.a, prior.b), words=repr(prior))


@dataclass(frozen=True)
class Between(Transform):
    """For something that is a `Share` of the way from `low` to `high`. The sampler records it."""

    low: float
    high: float

    def constrain(self, theta: Floats) -> Floats:
        return (self.low + self.high) / 2 + (self.high - self.low) / 2 * np.tanh(theta)

    def unconstrain(self, value: Floats) -> Floats:
        return Share().unconstrain((value - self.low) / (self.high - self.low))

    def log_slope(self, theta: Floats) -> Floats:
        return Share().log_slope(theta) + math.log(self.high - self.low)

    def limits(self, start: float) -> tuple[float, float]:
        return -LARGEST_HALF_LOGIT, LARGEST_HALF_LOGIT

    def parameter(self, name: str, prior: Beta) -> BoundedParameter:
        """A parameter whose prior is this one, stretched over the interval."""
        words = f"{prior!r} from {self.low:g} to {self.high:g}"
        return BoundedParameter(name, self, None, 0.0, shapes=(prior.a, prior.b), words=words)


@dataclass(frozen=True)
class UnitCorrelation(Transform):
    """From Fisher's z of the correlation one `step` apart, to that one unit of time apart, with the same sign."""

    step: float = 1.0

    def constrain(self, theta: Floats) -> Floats:
        return _signed_power(np.tanh(theta), 1.0 / self.step)

    def unconstrain(self, value: Floats) -> Floats:
        return np.arctanh(_signed_power(value, self.step))

    def log_slope(self, theta: Floats) -> Floats:
        of_root = (1.0 / self.step - 1.0) * np.log(np.abs(np.tanh(theta))) - math.log(self.step)
        return np.asarray(FisherZ().log_slope(theta) + of_root)

    def limits(self, start: float) -> tuple[float, float]:
        lower, upper = FisherZ().limits(start)
        return max(lower, -_LARGEST_Z), min(upper, _LARGEST_Z)


def _signed_power(values: Floats, power: float) -> Floats:
    return values if power == 1.0 else np.sign(values) * np.abs(values) ** power


@dataclass(frozen=True)
class Steps:
    """How some series are spaced. A `step` is the longest time that divides every gap, such as 7 for weekly dates.

    Neighbours are typically `typical_gap` steps apart.
    """

    step: float
    typical_gap: float

    @classmethod
    def of(cls, gaps: Floats) -> Self:
        """From the positive, whole gaps between neighbours."""
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
        return cls(step, float(np.median(gaps)) / step)

    def correlation(self, name: str, priors: Priors) -> BoundedParameter:
        """The `rho` of an AR(1) series. θ is Fisher's z of the correlation r one step apart, whatever the unit of time.

        With G the typical gap, by default (1 + r) / 2 ~ Beta(2 G - 1, 1). For G = 1 that is uniform. As G grows, the
        distribution function ((1 + r) / 2) ** (2 G - 1) tends to r ** G, so it is the neighbours' correlation that is
        uniform, on (0, 1). A uniform r would put nearly all of that next to zero. A search starts where it is a half.
        """
        prior = named_prior(priors, name, LKJ) or LKJ()
        first, second = prior.shape + 2.0 * (self.typical_gap - 1.0), prior.shape
        subject = "rho" if self.step == 1.0 else f"rho^{self.step:.0f}"
        words = "Uniform(-1, 1)" if prior.shape == 1.0 else repr(prior)
        if self.typical_gap > 1.0:
            words = f"(1 + {subject}) / 2 ~ Beta({first:.4g}, {second:.4g})"
            words += f", for a typical gap of {self.typical_gap * self.step:g}"
        elif self.step > 1.0:
            words = f"{subject} ~ {words}"
        typical = math.atanh(0.5 ** (1.0 / self.typical_gap))
        return BoundedParameter(name, UnitCorrelation(self.step), None, typical, shapes=(first, second), words=words)
