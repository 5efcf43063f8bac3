"""Draws from a model's prior."""

from collections.abc import Sequence

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance import KnownPrecision, Series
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
    for term, part, root, count in zip(
        variance.terms, variance.term_parts, variance.user_roots(theta), levels, strict=True
    ):
        normal = generator.standard_normal((count, term.width * len(theta)))
        if isinstance(term.among, Series):
            normal = term.among.draw(term.among.times, variance.hold(theta)[:, part], normal)
        elif isinstance(term.among, KnownPrecision):
            normal = term.among.draw(normal) / term.among.variance**0.5
        effects.append(np.einsum("sij,gjs->sgi", root, normal.reshape(count, term.width, len(theta))))
    return effects
