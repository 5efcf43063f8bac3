"""Compound symmetry, as in `cs(0 + f | g)`: an SD for each column, and one correlation for every pair."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.covariance.base import TYPICAL_SD, BlockColumns, Covariance, sd_prior
from vbglmm.errors import VbglmmError
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import LKJ, Positive
from vbglmm.priors.parameter import FisherZ, Logarithm, Parameter, Transform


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


@dataclass(frozen=True)
class OneCorrelation(Covariance):
    """θ has the log SDs, and then one correlation among `correlated` variables, which starts at `typical_correlation`.

    An LKJ prior keeps its meaning, a density in proportion to det(R) ** (shape - 1). That is a beta distribution on the
    correlation's range, and uniform for the default shape of 1.
    """

    labels: tuple[str, ...]
    sd_priors: tuple[Positive, ...]
    correlation_prior: LKJ
    correlated: int
    typical_correlation: float

    @classmethod
    def named(
        cls, columns: BlockColumns, spread: float, priors: Priors, names: tuple[str, ...], size: int, typical: float
    ) -> Self:
        """As `build`, given the parameters' names, `correlated` and `typical_correlation`."""
        sd_priors = tuple(sd_prior(priors, name, spread / sd) for name, sd in zip(names, columns.sd, strict=False))
        prior = named_prior(priors, names[-1], LKJ) or LKJ()
        if prior.shape <= (least := 1.0 - 1.0 / (size - 1)):
            raise VbglmmError(f"The LKJ prior for {names[-1]!r} needs a shape above {least:.3g}.")
        working = np.eye(len(sd_priors)), TYPICAL_SD * spread / columns.rms
        return cls(*columns[:4], *working, names, sd_priors, prior, size, typical)

    @property
    def sd_places(self) -> list[int]:
        return list(range(self.size))

    @property
    def _transform(self) -> Transform:
        return CommonCorrelation(self.correlated)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        transform = self._transform
        sds = zip(self.labels, self.sd_priors, self.typical_sd, strict=False)
        return (
            *(Parameter(name, Logarithm(), prior, math.log(sd)) for name, prior, sd in sds),
            Parameter(
                self.labels[-1], transform, None, float(transform.unconstrain(np.array(self.typical_correlation)))
            ),
        )

    @property
    def _beta_shapes(self) -> tuple[float, float]:
        shape = self.correlation_prior.shape
        return shape, 1.0 + (self.correlated - 1) * (shape - 1.0)

    def joint_log_prior(self, theta: Floats) -> Floats:
        """The share of its range that lies below the correlation is t = expit(2 θ)."""
        (a, b), z = self._beta_shapes, theta[:, -1]
        log_product = FisherZ().log_slope(z) - math.log(4.0)  # log t (1 - t)
        return np.asarray(log_product * ((a + b) / 2) + z * (a - b) + (math.log(2.0) - float(special.betaln(a, b))))

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        sds = [parameter.draw_prior(count, generator) for parameter in self.parameters[:-1]]
        return np.column_stack([*sds, special.logit(generator.beta(*self._beta_shapes, count)) / 2])

    def _share_below(self, correlation: Floats) -> Floats:
        """The share of its range that lies below a correlation, which is what has the beta distribution."""
        return np.clip((1.0 + (self.correlated - 1) * correlation) / self.correlated, 0.0, 1.0)

    def prior_probabilities(self, natural: Floats) -> Floats:
        share = self._share_below(natural[:, -1])
        sds = map(Parameter.prior_probability, self.parameters[:-1], natural.T)
        return np.column_stack([*sds, special.betainc(*self._beta_shapes, share)])

    def describe_priors(self) -> dict[str, str]:
        is_flat = self.correlation_prior.shape == 1.0
        last = f"Uniform({-1.0 / (self.correlated - 1):.4g}, 1)" if is_flat else repr(self.correlation_prior)
        return dict(zip(self.labels, [*map(repr, self.sd_priors), last], strict=True))


@dataclass(frozen=True)
class Compound(OneCorrelation):
    """Each column of the root of its correlation matrix has one value on its diagonal and one below it."""

    kind = "compound"

    @classmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors) -> Self:
        names = (*(f"sd({name}|{columns.group})" for name in columns.names), f"rho({columns.term})")
        return cls.named(columns, spread, priors, names, len(columns.names), 0.3)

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
