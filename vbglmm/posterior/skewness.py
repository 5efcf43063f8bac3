"""What the skewed directions of β do to anything linear in α = (b, β)."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.posterior.base import EffectMoments
from vbglmm.posterior.effects import Effects
from vbglmm.posterior.marginals import GRID_WEIGHTS, WARP_GRID, skewed
from vbglmm.posterior.population import PopulationPosterior

_INNER = np.abs(WARP_GRID) <= 2.5  # the scores that a usual interval can reach


@dataclass(frozen=True)
class SkewCorrection:
    """The Gaussian of α has a part `movements` @ z, (size, W), in independent standard normals. Each z becomes
    `mean` + `tables`(z), which has this `variance` and `third` central moment, (W,) each.

    `misfit` is how far that lies from the shape that three moments imply.
    """

    movements: Floats
    tables: Floats
    mean: Floats
    variance: Floats
    third: Floats
    misfit: Floats

    @classmethod
    def of(cls, population: PopulationPosterior, effects: Effects) -> "SkewCorrection":
        movements = np.zeros((effects.pattern.size, len(population.directions)))
        if movements.size:
            factorization = effects.factorizations[effects.central]
            axes, triangle = np.linalg.qr((population.directions @ factorization.fixed_root()).T)
            movements[effects.pattern.fixed_span] = axes * np.sign(triangle.diagonal())
            movements = factorization.sample(movements)
        mean = population.direction_warps @ GRID_WEIGHTS
        tables = population.direction_warps - mean[:, None]
        variance = tables**2 @ GRID_WEIGHTS
        third = tables**3 @ GRID_WEIGHTS
        implied = np.sqrt(variance)[:, None] * skewed(WARP_GRID[_INNER], (third / variance**1.5)[:, None])
        return cls(movements, tables, mean, variance, third, np.abs(tables[:, _INNER] - implied).max(axis=1))

    def applied(self, moments: EffectMoments, loadings: Floats) -> EffectMoments:
        """The moments of some effects that follow β, given their `loadings` on each z, (levels, u, W)."""
        unmoved = np.maximum(moments.sd**2 - np.sum(loadings**2, axis=2), 0.0)
        sd = np.sqrt(unmoved + loadings**2 @ self.variance)
        third = moments.skewness * moments.sd**3 + loadings**3 @ self.third
        return EffectMoments(moments.mean + loadings @ self.mean, sd, third / sd**3)
