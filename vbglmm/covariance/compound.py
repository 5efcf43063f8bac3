"""Compound symmetry, as in `cs(0 + f | g)`: an SD for each column, and one correlation for every pair."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance.base import TYPICAL_SD, BlockColumns, Covariance, sd_prior
from vbglmm.errors import VbglmmError
from vbglmm.priors.bounded import BoundedParameter
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import LKJ, Positive
from vbglmm.priors.parameter import FisherZ, Logarithm, Parameter, Transform

_TYPICAL_CORRELATION = 0.3  # where a search starts


@dataclass(frozen=True)
class CommonCorrelation(Transform):
    """For the one correlation among `size` variables, which exceeds -1 / (size - 1). For two it is Fisher's z."""

    size: int = 2

    @property
    def _half_range(self) -> float:
        return self.size / (2.0 * (self.size - 1))

    def constrain(self, theta: Floats) -> Floats:
        return np.tanh(theta) * self._half_range + (1.0 - self._half_range)

    def unconstrain(self, value: Floats) -> Floats:
        return np.arctanh((value - 1.0) / self._half_range + 1.0)

    def log_slope(self, theta: Floats) -> Floats:
        return FisherZ().log_slope(theta) + math.log(self._half_range)

    def limits(self, start: float) -> tuple[float, float]:
        return FisherZ().limits(0.0)


def common_correlation(name: str, size: int, priors: Priors) -> BoundedParameter:
    """The one correlation among `size` variables.

    An LKJ prior keeps its meaning, a density in proportion to det(R) ** (shape - 1). That is a beta distribution on the
    correlation's range, and uniform for the default shape of 1.
    """
    return _under(named_prior(priors, name, LKJ) or LKJ(), name, size)


def _under(prior: LKJ, name: str, size: int) -> BoundedParameter:
    if prior.shape <= (least := 1.0 - 1.0 / (size - 1)):
        raise VbglmmError(f"The LKJ prior for {name!r} needs a shape above {least:.3g}.")
    transform = CommonCorrelation(size)
    typical = float(transform.unconstrain(np.array(_TYPICAL_CORRELATION)))
    shapes = prior.shape, 1.0 + (size - 1) * (prior.shape - 1.0)
    words = f"Uniform({-1.0 / (size - 1):.4g}, 1)" if prior.shape == 1.0 else repr(prior)
    return BoundedParameter(name, transform, None, typical, shapes=shapes, words=words)


@dataclass(frozen=True)
class Compound(Covariance):
    """θ has the log SDs, and then the correlation. They are called by the `labels`.

    Each column of the root of its correlation matrix has one value on its diagonal and one below it.
    """

    kind = "compound"

    labels: tuple[str, ...]
    sd_priors: tuple[Positive, ...]
    correlation_prior: LKJ

    @classmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors) -> Self:
        names = (*(f"sd({name}|{columns.group})" for name in columns.names), f"rho({columns.term})")
        sd_priors = tuple(sd_prior(priors, name, spread / sd) for name, sd in zip(names, columns.sd, strict=False))
        working = np.eye(len(sd_priors)), TYPICAL_SD * spread / columns.rms
        return cls(*columns[:4], *working, names, sd_priors, named_prior(priors, names[-1], LKJ) or LKJ())

    @property
    def sd_places(self) -> list[int]:
        return list(range(self.size))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        sds = zip(self.labels, self.sd_priors, self.typical_sd, strict=False)
        return (
            *(Parameter(name, Logarithm(), prior, math.log(sd)) for name, prior, sd in sds),
            _under(self.correlation_prior, self.labels[-1], self.size),
        )

    def changes(self) -> list[Floats]:
        return [*super().changes(), 1.0 - np.eye(self.size)]

    def root(self, theta: Floats) -> Floats:
        sd, correlation = np.exp(theta[:, :-1]), self.parameters[-1].transform.constrain(theta[:, -1])
        root = np.zeros((len(theta), self.size, self.size), theta.dtype)
        for column in range(self.size):  # `remaining` is the variance, and `shared` the covariance, given the earlier
            ratio = (1.0 - correlation) / (1.0 + (column - 1) * correlation)
            remaining, shared = ratio * (1.0 + column * correlation), ratio * correlation
            root[:, column, column] = sd[:, column] * np.sqrt(remaining)
            root[:, column + 1 :, column] = sd[:, column + 1 :] * (shared / np.sqrt(remaining))[:, None]
        return root
