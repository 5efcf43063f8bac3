"""One SD for all of a block's columns, as for the coefficients of a smooth, or the one effect of a field's level."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance.base import TYPICAL_SD, BlockColumns, Covariance, sd_prior
from vbglmm.priors.choice import Priors
from vbglmm.priors.distributions import Positive
from vbglmm.priors.parameter import Logarithm, Parameter


@dataclass(frozen=True)
class Isotropic(Covariance):
    """sd² I. The columns are scaled beforehand, so that their squares add up to 1 in an average row."""

    kind = "isotropic"
    prior: Positive

    @classmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors) -> Self:
        size, prior = len(columns.names), sd_prior(priors, f"sd({columns.group})", spread)
        return cls(*columns[:4], np.eye(size), np.full(size, TYPICAL_SD * spread), prior)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter(f"sd({self.group})", Logarithm(), self.prior, math.log(self.typical_sd[0])),)

    @property
    def sd_places(self) -> list[int]:
        return [0] * self.size

    def root(self, theta: Floats) -> Floats:
        return np.exp(theta)[:, :, None] * np.eye(self.size)

    def precision(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.exp(-2.0 * theta)[:, :, None] * np.eye(self.size), -2.0 * self.size * theta[:, 0]
