"""What the skewed directions of β do to anything linear in α = (b, β)."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.posterior import WARP_GRID, EffectMoments, Posterior
from vbglmm.results.intervals import skewed
from vbglmm.results.marginals import GRID_WEIGHTS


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
    def of(cls, posterior: Posterior) -> "SkewCorrection":
        population, effects = posterior.population, posterior.effects
        movements = np.zeros((effects.pattern.size, len(population.directions)))
        if movements.size:
            factorization = effects.factorizations[effects.central]
            axes, triangle = np.linalg.qr((population.directions @ factorization.fixed_root()).T)
            movements[effects.pattern.fixed_span] = axes * np.sign(triangle.diagonal())
            movements = factorization.sample(movements)
        mean = population.direction_warps @ GRID_WEIGHTS
        tables, inner = population.direction_warps - mean[:, None], np.abs(WARP_GRID) <= 2.5
        variance, third = tables**2 @ GRID_WEIGHTS, tables**3 @ GRID_WEIGHTS
        implied = np.sqrt(variance)[:, None] * skewed(WARP_GRID[inner], (third / variance**1.5)[:, None])
        return cls(movements, tables, mean, variance, third, np.abs(tables[:, inner] - implied).max(axis=1))


def effect_moments(posterior: Posterior) -> tuple[EffectMoments, ...]:
    """The moments of each factor's effects, which follow β along its skewed directions as they do in joint draws."""
    effects = posterior.effects
    if not len(posterior.population.directions):
        return effects.moments
    skew_correction, followed = SkewCorrection.of(posterior), []
    for own, span, to_user in zip(
        effects.moments, effects.pattern.spans, posterior.parameters.variance.to_user, strict=True
    ):
        loadings = to_user @ skew_correction.movements[span].reshape(*own.mean.shape, len(skew_correction.mean))
        sd = np.sqrt(np.maximum(own.sd**2 - np.sum(loadings**2, axis=2), 0.0) + loadings**2 @ skew_correction.variance)
        third = own.skewness * own.sd**3 + loadings**3 @ skew_correction.third
        followed.append(EffectMoments(own.mean + loadings @ skew_correction.mean, sd, third / sd**3))
    return tuple(followed)
