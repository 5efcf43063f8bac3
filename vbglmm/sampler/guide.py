"""Starts the chains from a posterior that was found before."""

import numpy as np

from vbglmm.posterior import Posterior
from vbglmm.sampler.settings import RoughDraws


def rough_draws(posterior: Posterior, count: int, generator: np.random.Generator) -> RoughDraws:
    """Joint draws from a posterior of any kind, in working coordinates."""
    parameters = posterior.parameters
    draws = posterior.draw_joint(count, generator)
    pairs = zip(draws.effects(slice(None)), parameters.variance.to_user, strict=True)
    effects = [own @ np.linalg.inv(to_user).T for own, to_user in pairs]
    return RoughDraws(draws.beta @ parameters.fixed.to_working.T, draws.theta, effects)
