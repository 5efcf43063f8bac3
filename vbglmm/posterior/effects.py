"""q(b | β, θ), the random effects' part of a variational posterior, in working coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.pattern import Pattern
from vbglmm.posterior.base import EffectMoments
from vbglmm.posterior.support import SupportPoints
from vbglmm.posterior.transfer import SolvedPoint, Transfer

HALF_NORMAL_THIRD_CUMULANT = math.sqrt(2 / math.pi) * (4 / math.pi - 1)  # of |z₀| below


@dataclass(frozen=True)
class Effects:
    """It has support points of its own, since fewer fit in memory. The unknowns are those of `pattern`.

    At support point k, α = (b, β) has the mean `mean[k]`, (K, size), and the precision of `factorizations[k]`.
    `weights` (K,) are the cells' shares of the posterior, and `slope` (size, d) is the regression of α on θ.

    One thing is not Gaussian. Given the trailing unknowns, lead level i keeps its Gaussian conditional mean, but
    its residual is skew-normal: δ (|z₀| - √(2/π)) + R z, with δ = lead_skew[k, i], (K, levels, u), and with R such
    that the residual's covariance is lead_covariance[k, i], (K, levels, u, u).
    """

    pattern: Pattern
    support: SupportPoints
    weights: Floats
    mean: Floats
    slope: Floats
    factorizations: tuple[Factorization, ...]
    lead_covariance: Floats
    lead_skew: Floats
    moments: tuple[EffectMoments, ...]

    @property
    def central(self) -> int:
        """The cell with the largest share."""
        return int(np.argmax(self.weights))

    def draw(
        self, beta: Floats, theta: Floats, transfer: Transfer | None, generator: np.random.Generator
    ) -> list[Floats]:
        """By factor, working effects (n, levels, u), given n draws of working β (n, p) and θ (n, d).

        With no `transfer`, they keep the distribution that they have at the nearest support point.
        """
        pattern = self.pattern
        nearest = self.support.nearest(theta)
        effects = np.empty((len(theta), pattern.fixed_span.start))
        for k in np.unique(nearest):
            draws = np.flatnonzero(nearest == k)
            point = SolvedPoint(self.support.theta[k], self.mean[k], self.factorizations[k])
            mean = self.mean_given(k, beta[draws])
            deviation = self._deviations(k, len(draws), generator)
            if transfer is None:
                effects[draws] = (mean[: len(deviation)] + deviation).T
            else:
                effects[draws] = transfer.carry(point, theta[draws], mean, deviation).T
        return [effects[:, span].reshape(-1, *shape) for span, shape in zip(pattern.spans, pattern.shapes, strict=True)]

    def mean_given(self, k: int, beta: Floats) -> Floats:
        """The mean of α at support point k, (size, n), given each of n values of β, (n, p)."""
        fixed = self.pattern.fixed_span
        shift = np.zeros((self.pattern.size, len(beta)))
        shift[fixed] = (beta - self.mean[k, fixed]).T
        return np.asarray(self.mean[k][:, None] + self.factorizations[k].sample(shift, given_fixed=True))

    def _deviations(self, k: int, count: int, generator: np.random.Generator) -> Floats:
        """Draws of the effects about their mean given β at support point k, (effects, count)."""
        levels, width = self.pattern.lead_shape
        lead = self.pattern.lead_size
        effects = self.pattern.fixed_span.start
        deviation = np.zeros((self.pattern.size, count))
        if effects > lead:
            deviation[lead:effects] = generator.standard_normal((effects - lead, count))
            deviation = self.factorizations[k].sample(deviation, given_fixed=True)

        skew = self.lead_skew[k]
        root = np.linalg.cholesky(self.lead_covariance[k] - (1 - 2 / np.pi) * skew[:, :, None] * skew[:, None, :])
        half_normal = np.abs(generator.standard_normal((levels, 1, count))) - np.sqrt(2 / np.pi)
        residual = root @ generator.standard_normal((levels, width, count)) + skew[:, :, None] * half_normal
        deviation[:lead] += residual.reshape(lead, count)
        return deviation[:effects]
