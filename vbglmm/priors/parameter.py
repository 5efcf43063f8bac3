"""One element of θ: its name, the transform that frees it from its constraints, and its prior."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from vbglmm._util.arrays import Floats, softplus
from vbglmm.priors.distributions import HalfT, Positive


@dataclass(frozen=True)
class Transform(ABC):
    """A rising map from the real line onto a parameter's range."""

    origin: ClassVar[float] = 0.0  # if not zero, θ is the log of the distance from it, which has any default prior

    @abstractmethod
    def constrain(self, theta: Floats) -> Floats:
        """The map itself."""

    @abstractmethod
    def unconstrain(self, value: Floats) -> Floats:
        """Its inverse."""

    @abstractmethod
    def log_slope(self, theta: Floats) -> Floats:
        """The log of its derivative."""

    @abstractmethod
    def limits(self, start: float) -> tuple[float, float]:
        """The interval of θ outside which floating point gives out."""


class Logarithm(Transform):
    """For an SD or a dispersion: something positive that may well be next to zero."""

    def constrain(self, theta: Floats) -> Floats:
        return np.exp(theta)

    def unconstrain(self, value: Floats) -> Floats:
        return np.log(value)

    def log_slope(self, theta: Floats) -> Floats:
        return theta

    def limits(self, start: float) -> tuple[float, float]:
        return start - 60.0, start + 60.0


class Identity(Transform):
    """For something unconstrained that has no units, such as a coefficient on the scale of a link."""

    def constrain(self, theta: Floats) -> Floats:
        return theta

    def unconstrain(self, value: Floats) -> Floats:
        return value

    def log_slope(self, theta: Floats) -> Floats:
        return 0.0 * theta

    def limits(self, start: float) -> tuple[float, float]:
        return start - 100.0, start + 100.0


@dataclass(frozen=True)
class Shifted(Identity):
    """For a coefficient that is measured from some other value than zero."""

    shift: float = 0.0

    def constrain(self, theta: Floats) -> Floats:
        return theta + self.shift

    def unconstrain(self, value: Floats) -> Floats:
        return value - self.shift


class AboveOne(Transform):
    """For degrees of freedom."""

    origin = 1.0

    def constrain(self, theta: Floats) -> Floats:
        return 1.0 + np.exp(theta)

    def unconstrain(self, value: Floats) -> Floats:
        return np.log(value - 1.0)

    def log_slope(self, theta: Floats) -> Floats:
        return theta

    def limits(self, start: float) -> tuple[float, float]:
        return -30.0, 20.0


class Softplus(Transform):
    """For a positive distance with no units. θ is like its log where it is small, and like itself where large."""

    def constrain(self, theta: Floats) -> Floats:
        return softplus(theta)

    def unconstrain(self, value: Floats) -> Floats:
        return value + np.log(-np.expm1(-value))

    def log_slope(self, theta: Floats) -> Floats:
        return theta - softplus(theta)

    def limits(self, start: float) -> tuple[float, float]:
        return -30.0, 200.0


class FisherZ(Transform):
    """For a correlation."""

    def constrain(self, theta: Floats) -> Floats:
        return np.tanh(theta)

    def unconstrain(self, value: Floats) -> Floats:
        return np.arctanh(value)

    def log_slope(self, theta: Floats) -> Floats:
        return 2.0 * (math.log(2.0) + theta - softplus(2.0 * theta))

    def limits(self, start: float) -> tuple[float, float]:
        return -12.0 - abs(start), 12.0 + abs(start)


@dataclass(frozen=True)
class Parameter:
    """With t = transform.constrain(θ), the parameter called `name` is t ** power. `typical` is a likely θ.

    The `prior` is on t, or on the parameter itself if `prior_on_power`. It is None where several elements have a joint
    prior, which their owner then supplies. The negative binomial's `alpha` has the power -2, so that t is like an SD.
    """

    name: str
    transform: Transform
    prior: Positive | None
    typical: float
    power: float = 1.0
    prior_on_power: bool = False

    def natural(self, theta: Floats) -> Floats:
        """The parameter as users see it."""
        value = self.transform.constrain(theta)
        return value if self.power == 1.0 else value**self.power

    def unconstrain(self, natural: float) -> float:
        """The θ at which it has this value."""
        return float(self.transform.unconstrain(np.array(natural ** (1.0 / self.power))))

    def log_prior(self, theta: Floats) -> Floats:
        """The density of θ."""
        assert self.prior is not None
        value, jacobian = self.transform.constrain(theta), self.transform.log_slope(theta)
        if self.prior_on_power:
            value, jacobian = value**self.power, jacobian + (self.power - 1.0) * np.log(value)
        elif self.transform.origin:
            value = np.exp(theta)  # the distance, with all its digits
        return self.prior._log_density(value) + jacobian + self.prior_on_power * math.log(abs(self.power))

    @property
    def has_own_prior(self) -> bool:
        return self.prior is not None

    @cached_property
    def start(self) -> float:
        """The nearest θ to `typical`, in steps of a half, at which the log prior is within 30 nats of its best."""
        if not self.has_own_prior:
            return self.typical
        grid = self.typical + np.arange(-40.0, 40.5, 0.5)
        values = self.log_prior(grid)
        allowed = grid[values >= values.max() - 30.0]
        return float(min(max(self.typical, allowed[0]), allowed[-1]))

    def prior_probability(self, natural: Floats) -> Floats:
        """The prior distribution function of the parameter as users see it."""
        assert self.prior is not None
        power = 1.0 if self.prior_on_power else self.power
        below = self.prior._distribution(natural ** (1.0 / power) - self.transform.origin * (not self.prior_on_power))
        return below if power > 0.0 else 1.0 - below

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of θ from its own prior, (count,). One on the parameter itself is cut off below the `origin`."""
        assert self.prior is not None
        origin = self.transform.origin
        tails = 1.0 - generator.random(count)
        if origin and self.prior_on_power:
            tails *= 1.0 - self.prior._distribution(np.array(origin))
        values = self.prior._upper_quantile(tails)
        with np.errstate(divide="ignore"):  # a value that rounds to the end of its range is then held at θ's limit
            if self.prior_on_power:
                return self.transform.unconstrain(np.maximum(values, origin) ** (1.0 / self.power))
            return np.log(values) if origin else self.transform.unconstrain(values)

    def describe_prior(self) -> str:
        if self.transform.origin and not self.prior_on_power:
            return f"{self.name} - {self.transform.origin:g} ~ {self.prior!r}"
        if self.prior_on_power or self.power == 1.0:
            return repr(self.prior)
        subject = {-2.0: "1/sqrt({})", 2.0: "sqrt({})"}.get(self.power, f"{{}}^{1.0 / self.power:g}")
        return f"{subject.format(self.name)} ~ {self.prior!r}"


class IndependentPrior:
    """The sum of the log priors of those parameters that have their own. Half-t SDs, the default, are taken at once."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._others: list[tuple[int, Parameter]] = []
        self._constant = 0.0
        halves = []
        for place, parameter in enumerate(parameters):
            prior = parameter.prior
            if isinstance(prior, HalfT) and parameter.transform == Logarithm() and not parameter.prior_on_power:
                self._constant += float(prior._log_density(np.zeros(())))
                halves.append((place, (prior.df + 1.0) / 2, math.log(prior.scale * math.sqrt(prior.df))))
            elif parameter.has_own_prior:
                self._others.append((place, parameter))
        places, self._exponents, self._log_knees = np.reshape(halves, (-1, 3)).T
        self._places = places.astype(int)

    def log_density(self, theta: Floats) -> Floats:
        """(N,), for θ of shape (N, d)."""
        halves = theta.T[self._places]
        tails = softplus(2.0 * (halves - self._log_knees[:, None]))
        total = halves.sum(axis=0) - np.dot(self._exponents, tails) + self._constant
        for place, parameter in self._others:
            total += parameter.log_prior(theta[:, place])
        return np.asarray(total)
