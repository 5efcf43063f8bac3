"""Joint draws for summaries: when a fit is summarised by them, and how they are freed of their error in the mean."""

from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.policy import CHAINS
from vbglmm.posterior import MixturePosterior, Posterior

_JOINT_DRAWS = 16_000  # which put the end of a 95% interval within about a fiftieth of an SD
# With more rows or unknowns than these, so many draws would take longer than the fit did.
_SMALL_ROWS = 1000
_SMALL_UNKNOWNS = 600
_POORLY_KNOWN = 0.3  # the posterior SD of a log SD, as from about six groups


def uses_joint_draws(posterior: Posterior, nobs: int) -> bool:
    """Whether a fit's effects are summarised by draws, which follow any shape, or by moments, which have no noise.

    For a variational posterior, three moments do as well as thousands of draws, unless a poorly known variance makes
    the tails heavy.
    """
    return not isinstance(posterior, MixturePosterior) or may_have_heavy_tails(posterior, nobs)


def may_have_heavy_tails(posterior: Posterior, nobs: int) -> bool:
    """Whether a fit is small, and has a poorly known variance."""
    unknowns = posterior.effect_count + len(posterior.parameters.fixed.names)
    is_small = nobs <= _SMALL_ROWS and unknowns <= _SMALL_UNKNOWNS
    return is_small and bool(_is_poorly_known(posterior).any())


def factors_by_draws(posterior: Posterior, nobs: int) -> list[bool]:
    """For each factor, whether the intervals of its effects are taken from draws, and not from three moments.

    A sampled fit that kept only a few draws of its effects still has their moments from all of them. Those are the
    steadier, and serve wherever the tails are not heavy.
    """
    parts = posterior.parameters.variance.term_parts
    if posterior.distinct_joint_draws >= CHAINS.aim:
        return [uses_joint_draws(posterior, nobs)] * len(parts)
    is_poorly_known = _is_poorly_known(posterior)
    return [bool(is_poorly_known[part].any()) for part in parts]


def _is_poorly_known(posterior: Posterior) -> Booleans:
    """For each element of θ, whether it is the log of a scale that is so uncertain as to make tails heavy."""
    variances = np.diag(posterior.theta_sample.moments()[1])
    return np.asarray(posterior.parameters.variance.is_logarithm & (variances > _POORLY_KNOWN**2))


class CentredDraws(NamedTuple):
    """Joint draws of β (p, N), of θ (N, d), and of each factor's effects (levels, u, N).

    β and the effects are moved by their Monte Carlo error, so that their means are those of `fixef()` and `ranef()`.
    """

    beta: Floats
    theta: Floats
    effects: list[Floats]

    @classmethod
    def of(cls, posterior: Posterior, generator: np.random.Generator) -> "CentredDraws":
        """As many as a summary needs, or as the posterior has."""
        draws = posterior.draw_joint(int(min(_JOINT_DRAWS, posterior.distinct_joint_draws)), generator)
        beta = _centred(draws.beta, posterior.fixed_marginals().mean)
        effects = [np.moveaxis(own, 0, -1).copy() for own in draws.effects(slice(None))]
        for own, moments in zip(effects, posterior.effect_moments(), strict=True):
            own += (moments.mean - own.mean(axis=2))[:, :, None]  # in place, since they may be very many
        return cls(np.ascontiguousarray(beta.T), draws.theta, effects)

    @classmethod
    def without_effects(cls, posterior: Posterior, count: int, generator: np.random.Generator) -> "CentredDraws":
        """For rows that use no fitted effect. Each factor has one level, whose effects are zero."""
        beta, theta = posterior.draw_population(count, generator)
        beta = _centred(beta, posterior.fixed_marginals().mean)
        effects = [np.zeros((1, width, count)) for _, width in posterior.effect_shapes]
        return cls(np.ascontiguousarray(beta.T), theta, effects)


def _centred(draws: Floats, mean: Floats) -> Floats:
    """Draws along the first axis, moved to have this mean."""
    return np.asarray(draws + (mean - draws.mean(axis=0)))
