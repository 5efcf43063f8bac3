"""A posterior that is held as plain draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vbglmm._util.arrays import Floats, Integers
from vbglmm.model import Model
from vbglmm.posterior.base import EffectMoments, JointDraws, Posterior, ThetaSample
from vbglmm.posterior.distance import Distance, SampledDistance
from vbglmm.posterior.marginals import SampledMarginals


@dataclass(frozen=True, kw_only=True)
class DrawsPosterior(Posterior):
    """N draws of β, (N, p), and of θ, (N, d), from so many `chains` of equal length, one after another.

    Effects can be too many to keep at every draw. They are kept at the M draws numbered in `complete`, equally many
    from each chain, as an array (M, levels, u) for each factor. Their `moments` are over all N.

    `statistics` are the sampler's own, (N,) each, under ArviZ's names. Independent draws have none.
    """

    beta: Floats
    theta: Floats
    chains: int
    complete: Integers
    effects: tuple[Floats, ...]
    moments: tuple[EffectMoments, ...]
    statistics: Mapping[str, NDArray[Any]]

    @property
    def theta_sample(self) -> ThetaSample:
        return ThetaSample(self.theta, np.full(len(self.theta), 1.0 / len(self.theta)))

    @property
    def effect_shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple((draws.shape[1], draws.shape[2]) for draws in self.effects)

    def effect_moments(self) -> tuple[EffectMoments, ...]:
        return self.moments

    def _fixed_marginals(self) -> SampledMarginals:
        return SampledMarginals(self.beta.T)

    def fixed_covariance(self) -> Floats:
        return _covariance(self.beta)

    def contrast_summary(self, matrix: Floats, tails: Floats, limits: Floats) -> Floats:
        draws = np.hstack([self.beta, self.parameters.variance.natural(self.theta)])
        return SampledMarginals(matrix @ draws.T).summary_with_chances(tails, limits)

    def distance(self, matrix: Floats) -> Distance:
        return SampledDistance(self.beta @ matrix.T)

    def threshold_summary(self, tails: Floats) -> Floats:
        thresholds = self.parameters.thresholds
        assert thresholds is not None
        widths = self.parameters.variance.auxiliary_values(self.theta).T
        return SampledMarginals(thresholds.reported(self.beta[:, 0], widths).T).summary(tails)

    def working_beta_moments(self) -> tuple[Floats, Floats]:
        working = self.beta @ self.parameters.fixed.to_working.T
        return working.mean(axis=0), _covariance(working)

    def working_beta_given_theta(self) -> tuple[Floats, Floats]:
        working = self.beta @ self.parameters.fixed.to_working.T
        return working, np.zeros((working.shape[1],) * 2)

    def draw_population(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        if self.has_effects_at_every_draw:
            chosen = _choose_evenly(len(self.beta), count, generator)
        else:
            first = self.complete[generator.permutation(len(self.complete))]
            rest = generator.permutation(np.setdiff1d(np.arange(len(self.beta)), self.complete))
            chosen = np.resize(np.append(first, rest), count)
        return self.beta[chosen], self.theta[chosen]

    def draw_joint(self, count: int, generator: np.random.Generator, model: Model | None = None) -> JointDraws:
        return self.complete_draws(_choose_evenly(len(self.complete), count, generator))

    @property
    def distinct_joint_draws(self) -> float:
        return len(self.complete)

    @property
    def has_effects_at_every_draw(self) -> bool:
        return len(self.complete) == len(self.beta)

    def without_effects(self) -> Self:
        """The posterior of β and θ alone, in which every draw is complete."""
        return replace(self, complete=np.arange(len(self.beta)), effects=(), moments=())

    def complete_draws(self, places: Integers) -> JointDraws:
        """The draws at these places in `complete`."""
        chosen = self.complete[places]
        return JointDraws(
            self.beta[chosen], self.theta[chosen], lambda span: [draws[places[span]] for draws in self.effects]
        )


def _choose_evenly(available: int, count: int, generator: np.random.Generator) -> Integers:
    """`count` numbers below `available`, in random order, of which none comes again before all have come."""
    rounds = -(-count // available)
    return np.concatenate([generator.permutation(available) for _ in range(rounds)])[:count]


def _covariance(draws: Floats) -> Floats:
    """The covariance (p, p) of the rows of (N, p)."""
    deviation = draws - draws.mean(axis=0)
    return np.asarray(deviation.T @ deviation / len(draws))
