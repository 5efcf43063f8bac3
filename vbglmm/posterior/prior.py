"""Draws from a model's prior."""

from collections.abc import Sequence

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.model import Parameters
from vbglmm.model.variance import VarianceParameters
from vbglmm.posterior.draws import DrawsPosterior
from vbglmm.posterior.independent import PRIOR, from_draws


def draw_prior(
    parameters: Parameters,
    levels: Sequence[int],
    count: int,
    complete: int,
    chains: int,
    generator: np.random.Generator,
) -> DrawsPosterior:
    """`count` draws, of which so many are `complete` with their effects. Each factor has so many `levels`."""
    beta = parameters.fixed.draw_prior(count, generator)
    theta = parameters.variance.draw_prior(count, generator)
    effects = draw_effects(parameters.variance, levels, theta[:complete], generator)
    return from_draws(parameters, beta, theta, effects, {"method": PRIOR, "solver": "none"}, chains=chains)


def draw_effects(
    variance: VarianceParameters, levels: Sequence[int], theta: Floats, generator: np.random.Generator
) -> list[Floats]:
    """By factor, the user's effects, (N, levels, u), from their prior at each of N values of θ."""
    effects = []
    for number, (term, root, count) in enumerate(zip(variance.terms, variance.user_roots(theta), levels, strict=True)):
        if term.among is None:
            normal = generator.standard_normal((count, term.width * len(theta)))
        else:
            normal = term.among.draw(np.tile(variance.among_theta(number, theta), (term.width, 1)), generator)
        effects.append(np.einsum("sij,gjs->sgi", root, normal.reshape(count, term.width, len(theta))))
    return effects
