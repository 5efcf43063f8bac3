"""A variational posterior, q(β, θ) q(b | β, θ): a mixture over θ of distributions that are nearly Gaussian.

θ is held as a weighted sample. The rest is known at a few values of θ, the support points. Given θ, β borrows the
distribution at the nearest of them, with its mean moved along a regression on θ. The effects are drawn there, and
`transfer` carries them to their own θ.
"""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, Integers, systematic_sample
from vbglmm.model import Model
from vbglmm.posterior import curves
from vbglmm.posterior.base import EffectMoments, JointDraws, Posterior, ThetaSample
from vbglmm.posterior.distance import Distance, MixedDistance, SampledDistance
from vbglmm.posterior.effects import Effects
from vbglmm.posterior.marginals import GRID_WEIGHTS, MarginalMixture, SampledMarginals, weighted_summary
from vbglmm.posterior.population import PopulationPosterior
from vbglmm.posterior.skewness import SkewCorrection
from vbglmm.posterior.transfer import Transfer

_COMPONENTS = 8192  # of θ, which put the end of an interval within about a fiftieth of an SD
_CONTRAST_DRAWS = 20_000  # which do the same for a contrast of skewed coefficients


@dataclass(frozen=True, kw_only=True)
class MixturePosterior(Posterior):
    """If it `is_factorised`, as under the paper's methods, the effects are independent of θ.

    A fit that multiplied M pieces' posteriors may have `without_piece`, (M, p + d): (β, θ) without each piece.
    """

    population: PopulationPosterior
    effects: Effects
    is_factorised: bool = False
    without_piece: Floats | None = None

    @property
    def theta_sample(self) -> ThetaSample:
        return ThetaSample(self.population.theta, self.population.weights)

    @property
    def effect_shapes(self) -> tuple[tuple[int, int], ...]:
        return self.effects.pattern.shapes

    def effect_moments(self) -> tuple[EffectMoments, ...]:
        """The effects follow β along its skewed directions, as they do in joint draws."""
        effects = self.effects
        if not len(self.population.directions):
            return effects.moments
        correction = SkewCorrection.of(self.population, effects)
        followed = []
        for own, span, to_user in zip(
            effects.moments, effects.pattern.spans, self.parameters.variance.to_user, strict=True
        ):
            movements = correction.movements[span].reshape(*own.mean.shape, len(correction.mean))
            followed.append(correction.applied(own, to_user @ movements))
        return tuple(followed)

    def _fixed_marginals(self) -> MarginalMixture:
        warps = dict(zip(self.population.warped.tolist(), self.population.warps, strict=True))
        return self.population.linear_mixture(self.parameters.fixed.to_user, warps)

    def fixed_covariance(self) -> Floats:
        to_user = self.parameters.fixed.to_user
        covariance = self.population.linear_covariance(to_user) + self.population.warp_covariance(to_user)
        scale = self.fixed_marginals().sd / np.sqrt(covariance.diagonal())  # so that its SDs are those of the tables
        return np.asarray((covariance + covariance.T) / 2 * np.outer(scale, scale))

    def contrast_summary(self, matrix: Floats, tails: Floats, limits: Floats) -> Floats:
        fixed = self.parameters.fixed
        of_beta, of_theta = np.split(matrix, [len(fixed.names)], axis=1)
        is_skewed = of_beta[:, self.population.warped].any(axis=1)
        has_beta = np.delete(of_beta, list(fixed.held), axis=1).any(axis=1)
        has_theta = of_theta.any(axis=1)
        summary = np.empty((len(matrix), 4 + limits.shape[1]))
        for rows, summarise in (
            (is_skewed, self._summary_by_draws),
            (~is_skewed & has_beta & ~has_theta, self._summary_by_cell),
            (~is_skewed & has_beta & has_theta, self._summary_by_point),
            (~is_skewed & ~has_beta, self._summary_of_theta),
        ):
            if rows.any():
                summary[rows] = summarise(of_beta[rows], of_theta[rows], tails, limits[rows])
        return summary

    def _summary_by_cell(self, of_beta: Floats, of_theta: Floats, tails: Floats, limits: Floats) -> Floats:
        """`contrast_summary` for sums of β alone, which are Gaussian in each cell of θ."""
        mixture = self.population.linear_mixture(of_beta @ self.parameters.fixed.to_user, {})
        return mixture.summary_with_chances(tails, limits)

    def _summary_by_point(self, of_beta: Floats, of_theta: Floats, tails: Floats, limits: Floats) -> Floats:
        """`contrast_summary` for sums of β and θ, which are Gaussian at each point of θ."""
        chosen, weights = self._some_points()
        population = self.population
        rows = of_beta @ self.parameters.fixed.to_user
        centres = population.linear_means(rows)[chosen]
        centres += self.parameters.variance.natural(population.theta[chosen]) @ of_theta.T
        sds = np.linalg.norm(rows @ population.beta_root, axis=2)[population.cell[chosen]]
        return MarginalMixture(weights, centres, sds, {}).summary_with_chances(tails, limits)

    def _summary_of_theta(self, of_beta: Floats, of_theta: Floats, tails: Floats, limits: Floats) -> Floats:
        """`contrast_summary` for sums of θ and of held coefficients, from the weighted sample."""
        theta, weights = self.theta_sample
        held = self.parameters.fixed.hold(np.zeros(of_beta.shape[1]))
        samples = of_theta @ self.parameters.variance.natural(theta).T + (of_beta @ held)[:, None]
        return np.array(
            [
                np.append(
                    weighted_summary(values, weights, tails), np.clip((values > own[:, None]) @ weights, 0.0, 1.0)
                )
                for values, own in zip(samples, limits, strict=True)
            ]
        )

    def _summary_by_draws(self, of_beta: Floats, of_theta: Floats, tails: Floats, limits: Floats) -> Floats:
        """`contrast_summary` for sums that take a skewed coefficient."""
        beta, theta = self._centred_draws
        sample = of_beta @ beta.T + of_theta @ self.parameters.variance.natural(theta).T
        return SampledMarginals(sample).summary_with_chances(tails, limits)

    @property
    def _centred_draws(self) -> tuple[Floats, Floats]:
        """Draws of β and θ that no seed changes, with β moved to its exact mean."""
        beta, theta = self.draw_population(_CONTRAST_DRAWS, np.random.default_rng(0))
        return beta + self.fixed_marginals().mean - beta.mean(axis=0), theta

    def distance(self, matrix: Floats) -> Distance:
        if matrix[:, self.population.warped].any():
            return SampledDistance(self._centred_draws[0] @ matrix.T)
        return MixedDistance(*self.population.linear_components(matrix @ self.parameters.fixed.to_user))

    def _some_points(self) -> tuple[Integers, Floats]:
        """The numbers and the weights of enough points of θ to be the components of a mixture."""
        weights = self.population.weights
        if len(weights) <= _COMPONENTS:
            return np.arange(len(weights)), weights
        return systematic_sample(weights, _COMPONENTS), np.full(_COMPONENTS, 1.0 / _COMPONENTS)

    def threshold_summary(self, tails: Floats) -> Floats:
        """Given θ, minus each threshold is the hidden intercept plus a constant. So each point of θ is a component."""
        population = self.population
        thresholds = self.parameters.thresholds
        assert thresholds is not None
        chosen, weights = self._some_points()
        row = self.parameters.fixed.to_user[0]
        intercept = population.linear_means(row[None])[chosen, 0]
        widths = self.parameters.variance.auxiliary_values(population.theta[chosen]).T
        centres = -thresholds.reported(intercept, widths)
        sds = np.linalg.norm(row @ population.beta_root, axis=1)[population.cell[chosen]]
        warps = {k: warp for warp in population.warps[population.warped == 0] for k in range(centres.shape[1])}
        negated = MarginalMixture(weights, centres, np.broadcast_to(sds[:, None], centres.shape), warps)
        return negated.summary(1.0 - tails) * [-1.0, 1.0, -1.0, -1.0]

    def working_beta_moments(self) -> tuple[Floats, Floats]:
        return self.population.beta_moments

    def working_beta_given_theta(self) -> tuple[Floats, Floats]:
        population = self.population
        fixed = self.parameters.fixed
        sds = population.cell_shares() @ np.linalg.norm(fixed.to_user[population.warped] @ population.beta_root, axis=2)
        moved_by_warps = fixed.to_working[:, population.warped] @ (sds * (population.warps @ GRID_WEIGHTS))
        means = population.linear_means(np.eye(len(fixed.names))) + moved_by_warps
        return means, population.mean_covariance(population.beta_root)

    def draw_population(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        beta, theta = self.population.draw(count, generator)
        return self._as_users(beta), theta

    def _as_users(self, beta: Floats) -> Floats:
        """The user's β from the working one, (n, p)."""
        fixed = self.parameters.fixed
        return fixed.hold(beta @ fixed.to_user.T)

    def draw_joint(self, count: int, generator: np.random.Generator, model: Model | None = None) -> JointDraws:
        beta, theta = self.population.draw(count, generator)
        transfer = None if self.is_factorised else Transfer(self.effects.pattern, self.parameters, model)

        def effects(span: slice) -> list[Floats]:
            working = self.effects.draw(beta[span], theta[span], transfer, generator)
            return [own @ to_user.T for own, to_user in zip(working, self.parameters.variance.to_user, strict=True)]

        return JointDraws(self._as_users(beta), theta, effects)

    def draw_curves(self, count: int, generator: np.random.Generator, model: Model | None = None) -> JointDraws:
        if self.is_factorised or not curves.is_quicker_alone(self.effects, self.parameters):
            return self.draw_joint(count, generator, model)
        beta, theta = self.population.draw(count, generator)
        effects = curves.draw_curves(self.effects, self.parameters, beta, theta, generator)
        return JointDraws(self._as_users(beta), theta, lambda span: [own[span] for own in effects])
