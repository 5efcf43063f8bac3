"""The distributions that a prior can be."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError


@dataclass(frozen=True, repr=False)
class Distribution:
    """Checks and prints its parameters. All are positive but those named in `_signed`."""

    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value, signed = getattr(self, field.name), field.name in self._signed
            if not (isinstance(value, Real) and math.isfinite(value) and (signed or float(value) > 0)):
                need = "finite" if signed else "positive, finite"
                raise VbglmmError(f"{type(self).__name__} needs a {need} {field.name}, not {value!r}.")
            object.__setattr__(self, field.name, float(value))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{getattr(self, field.name):.4g}' for field in fields(self))})"


@dataclass(frozen=True, repr=False)
class ForCoefficient(Distribution, ABC):
    """A prior for a coefficient. Inference works with a normal one, and makes up for the difference."""

    @abstractmethod
    def _as_normal(self, negligible_sd: float) -> "Normal":
        """The normal prior that stands in for it."""

    @abstractmethod
    def _log_density(self, value: Floats) -> Floats:
        """The normalised log density."""


@dataclass(frozen=True, repr=False)
class Normal(ForCoefficient):
    """A normal prior, for a coefficient or a threshold."""

    _signed = ("mean",)
    mean: float
    sd: float

    def _as_normal(self, negligible_sd: float) -> "Normal":
        return self

    def _log_density(self, value: Floats) -> Floats:
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - math.log(self.sd * math.sqrt(2.0 * math.pi))


@dataclass(frozen=True, repr=False)
class Student(ForCoefficient):
    """A Student t prior, for a coefficient. One degree of freedom gives the Cauchy."""

    _signed = ("mean",)
    df: float
    mean: float
    scale: float

    def _as_normal(self, negligible_sd: float) -> Normal:
        return Normal(self.mean, self.scale)

    def _log_density(self, value: Floats) -> Floats:
        return HalfT(self.df, self.scale)._log_density(value - self.mean) - math.log(2.0)

    def _log_ratio(self, value: Floats) -> Floats:
        """The log of its density over that of the normal which stands in for it."""
        return self._log_density(value) - Normal(self.mean, self.scale)._log_density(value)

    def _distribution(self, value: Floats) -> Floats:
        return np.asarray(special.stdtr(self.df, (value - self.mean) / self.scale))


@dataclass(frozen=True, repr=False)
class Fixed(ForCoefficient):
    """Holds a coefficient, an SD, a correlation or a scale such as `sigma` at a known value."""

    _signed = ("value",)
    value: float

    def _as_normal(self, negligible_sd: float) -> Normal:
        return Normal(self.value, negligible_sd)

    def _log_density(self, value: Floats) -> Floats:
        """A known value adds nothing to the density of the others."""
        return 0.0 * value


@dataclass(frozen=True, repr=False)
class LKJ(Distribution):
    """A prior for a correlation matrix R, with density proportional to det(R) ** (shape - 1)."""

    shape: float = 1.0

    def _log_density(self, log_determinant: Floats, size: int) -> Floats:
        normaliser = 0.0
        for partners in range(1, size):
            beta = self.shape + (partners - 1) / 2
            normaliser += partners * ((2 * beta - 1) * math.log(2) + 2 * math.lgamma(beta) - math.lgamma(2 * beta))
        return (self.shape - 1.0) * log_determinant - normaliser

    def _distribution(self, correlation: Floats, size: int) -> Floats:
        """Of any one correlation in a matrix of this size."""
        shape = self.shape - 1.0 + size / 2
        return np.asarray(special.betainc(shape, shape, np.clip((1.0 + correlation) / 2, 0.0, 1.0)))


@dataclass(frozen=True, repr=False)
class Beta(Distribution):
    """A prior for a share, such as the `mix` of `bym2()`. Its mean is a / (a + b), and Beta(1, 1) is uniform."""

    a: float
    b: float


@dataclass(frozen=True, repr=False)
class Positive(Distribution, ABC):
    """A prior for an SD, a range, or for `sigma`, `alpha` or `kappa`."""

    @abstractmethod
    def _log_density(self, value: Floats) -> Floats:
        """The normalised log density."""

    @abstractmethod
    def _distribution(self, value: Floats) -> Floats:
        """The distribution function."""

    @abstractmethod
    def _upper_quantile(self, tail: Floats) -> Floats:
        """The value that is exceeded with this probability."""


@dataclass(frozen=True, repr=False)
class HalfT(Positive):
    """The positive half of a Student t distribution. One degree of freedom gives the half-Cauchy."""

    df: float
    scale: float

    def _log_density(self, value: Floats) -> Floats:
        half = (self.df + 1) / 2
        constant = (
            math.lgamma(half) - math.lgamma(self.df / 2) - math.log(self.scale * math.sqrt(self.df * math.pi) / 2)
        )
        return constant - half * np.log1p((value / self.scale) ** 2 / self.df)

    def _distribution(self, value: Floats) -> Floats:
        return np.asarray(1.0 - 2.0 * special.stdtr(self.df, -value / self.scale))

    def _upper_quantile(self, tail: Floats) -> Floats:
        return np.asarray(-self.scale * special.stdtrit(self.df, tail / 2))


@dataclass(frozen=True, repr=False)
class HalfNormal(Positive):
    """The positive half of N(0, scale²)."""

    scale: float

    def _log_density(self, value: Floats) -> Floats:
        return -0.5 * (value / self.scale) ** 2 - math.log(self.scale * math.sqrt(math.pi / 2))

    def _distribution(self, value: Floats) -> Floats:
        return np.asarray(special.erf(value / (self.scale * math.sqrt(2.0))))

    def _upper_quantile(self, tail: Floats) -> Floats:
        return np.asarray(-self.scale * special.ndtri(tail / 2))


@dataclass(frozen=True, repr=False)
class LogNormal(Positive):
    """The log of the parameter is N(mean, sd²)."""

    _signed = ("mean",)
    mean: float
    sd: float

    def _log_density(self, value: Floats) -> Floats:
        logarithm = np.log(value)
        return -0.5 * ((logarithm - self.mean) / self.sd) ** 2 - logarithm - math.log(self.sd * math.sqrt(2 * math.pi))

    def _distribution(self, value: Floats) -> Floats:
        return np.asarray(special.ndtr((np.log(value) - self.mean) / self.sd))

    def _upper_quantile(self, tail: Floats) -> Floats:
        return np.asarray(np.exp(self.mean - self.sd * special.ndtri(tail)))


@dataclass(frozen=True, repr=False)
class Gamma(Positive):
    """A gamma prior with mean shape / rate. A shape of 1 gives the exponential."""

    shape: float
    rate: float

    def _log_density(self, value: Floats) -> Floats:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * np.log(value) - self.rate * value

    def _distribution(self, value: Floats) -> Floats:
        return np.asarray(special.gammainc(self.shape, self.rate * value))

    def _upper_quantile(self, tail: Floats) -> Floats:
        return np.asarray(special.gammainccinv(self.shape, tail) / self.rate)
