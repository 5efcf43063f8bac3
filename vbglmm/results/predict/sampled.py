"""Predictions by draws, for the rows that quadrature does not describe."""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.posterior import Posterior
from vbglmm.posterior.marginals import WARP_GRID, skewed
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator
from vbglmm.results.predict.by_row import PARAMETER_KINDS, EffectSlopes, RowParameters
from vbglmm.results.predict.categories import probability_summary
from vbglmm.results.predict.crossing import held_positive
from vbglmm.results.predict.distributions import FAR_SCORE, SampledDistribution
from vbglmm.results.predict.joint import CentredDraws
from vbglmm.results.predict.moments import PredictorMoments
from vbglmm.results.predict.related import forecasts
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import PredictorRows, effect_covariances, even_normals, quadratic_forms


class Faults(NamedTuple):
    """How many rows have an `unstable` mean, have an η that is `crossing` zero, or are `near_pole`."""

    unstable: int = 0
    crossing: int = 0
    near_pole: int = 0


class RowSampler:
    """Draws rows' predictors from one posterior with one seed.

    With `moments` None, it applies joint draws of all the parameters to the rows. Otherwise it draws each row's η from
    its moments, with the shape of any skewed coefficient.

    A sampled fit may hold its effects at only a few draws. If the rows `need_noise`, each of those is repeated, with
    fresh noise and fresh effects for unseen groups. Without `uses_effects`, draws of β and θ alone serve instead.
    """

    def __init__(
        self, posterior: Posterior, moments: PredictorMoments | None, seed: int, *, uses_effects: bool, need_noise: bool
    ) -> None:
        self.moments, self.seed, self.family = moments, seed, posterior.parameters.family
        generator, variance = make_generator(seed), posterior.parameters.variance
        if moments is None:
            if uses_effects or posterior.distinct_joint_draws >= SAMPLE_SIZE:
                beta, theta, effects = CentredDraws.of(posterior, generator)
            else:
                beta, theta, effects = CentredDraws.without_effects(posterior, SAMPLE_SIZE, generator)
            self.joint = beta, effects
            self.repeats = math.ceil(SAMPLE_SIZE / len(theta)) if need_noise else 1
            theta = np.tile(theta, (self.repeats, 1))
        else:
            theta = posterior.draw_population(SAMPLE_SIZE, generator)[1]
            self.normal, *scores = even_normals(generator, 1 + len(moments.skew_correction.tables), SAMPLE_SIZE)
            skewed_scores = [
                np.interp(z, WARP_GRID, each) for z, each in zip(scores, moments.skew_correction.tables, strict=True)
            ]
            self.skewed_scores = np.reshape(skewed_scores, (len(skewed_scores), SAMPLE_SIZE))
            self.slopes = EffectSlopes(moments.posterior, theta)
        self.auxiliary, self.covariances = variance.auxiliary_values(theta), effect_covariances(posterior, theta)
        self.variance, self.theta = variance, variance.hold(theta)
        # One new group stands for all: a row's summary does not depend on which other rows share its effect.
        self.new_effects = []
        for root in variance.user_roots(theta):
            new = np.einsum("sij,js->is", root, even_normals(generator, root.shape[1], len(theta)))
            self.new_effects.append(new - new.mean(axis=1, keepdims=True))

    def summarise(
        self, rows: PredictorRows, kind: str, sizes: Floats, tails: Floats, back: Retransformation | None
    ) -> tuple[Floats, Faults]:
        """Summaries of a few rows, (n, 4), or (n, 4 K) for the probabilities of K levels.

        `sizes` are their `observation_sizes`, and `back` is a curve to the original scale.
        """
        if kind in PARAMETER_KINDS and rows.predictors is None:
            return RowParameters.of(self.family, self.auxiliary, rows.columns).parameter_summary(kind, tails), Faults()
        reads_parameters = kind == "response" or self.family.has_zeros or self.family.has_shifted_mean
        drawn, own = self._with_parameters(rows, is_tied=reads_parameters and kind != "link")
        if back is not None:
            return self._retransformed(drawn, own.noise / sizes[:, None], kind, tails, back)
        if kind == "link":
            return drawn.link_summary(tails), Faults()
        if kind in PARAMETER_KINDS:
            return own.parameter_summary(kind, tails), Faults()
        if self.family.support.has_levels:
            return probability_summary(own, drawn.eta, tails), Faults()

        crosses = has_no_mean = np.zeros(len(rows), dtype=bool)
        if self.family.link.needs_positive:
            eta, crosses, has_no_mean = held_positive(self.family.link, drawn.eta)
            drawn = SampledDistribution(eta, eta, 0.0)
        summary, unstable = own.mean_summary(drawn, tails)
        if kind == "response":
            summary = own.response_summary(drawn.eta, summary, sizes, tails, self.seed)
        summary[has_no_mean] = np.nan
        return summary, Faults(unstable, int(crosses.sum()))

    def _retransformed(
        self, drawn: SampledDistribution, noise: Floats, kind: str, tails: Floats, back: Retransformation
    ) -> tuple[Floats, Faults]:
        """The summaries of a Gaussian response on its original scale, given draws of its residual variance."""
        normal = even_normals(np.random.default_rng([self.seed, 1]), 1, self.auxiliary.shape[1])[0]
        summary, unstable = drawn.original_summary(back, kind, noise, normal, tails)
        if not back.has_pole:
            return summary, Faults(unstable)
        sd = np.sqrt(drawn.eta.var(axis=1) + noise.mean(axis=1) * (kind != "link"))
        is_near: Booleans = back.nears_pole(drawn.centre.mean(axis=1), FAR_SCORE * sd)
        return summary, Faults(unstable, near_pole=int(is_near.sum()))

    def _with_parameters(self, rows: PredictorRows, *, is_tied: bool) -> tuple[SampledDistribution, RowParameters]:
        """Draws of η and the family's parameters. An η drawn from its moments is joint with those if it `is_tied`."""
        if rows.predictors is not None:
            eta, columns = rows.combined(self.family, lambda own: self._draw(own).eta)
            return SampledDistribution(eta, eta, 0.0), RowParameters.of(self.family, self.auxiliary, columns)
        drawn = self._draw(rows)
        if self.moments is not None and is_tied and len(self.auxiliary):
            drawn = self.slopes.tie(drawn, rows)
        return drawn, RowParameters.of(self.family, self.auxiliary, rows.columns)

    def _draw(self, rows: PredictorRows) -> SampledDistribution:
        """Draws of one predictor, with new effects for unseen groups and new places."""
        shares, moved, others = {}, np.zeros((len(rows), 1)), []
        unseen = dict(rows.unseen())
        for number, forecast in forecasts(self.variance, rows, self.theta).items():
            shares[number] = forecast.shares_left()
            if self.moments is None:
                fitted = np.tile(self.joint[1][number], self.repeats) if self.repeats > 1 else self.joint[1][number]
            else:
                fitted = self.moments.means[1][number]
            means = sum(own[:, None] * forecast.mean(fitted[:, effect]) for effect, own in enumerate(unseen[number].T))
            if self.moments is not None:  # their means go with the known effects, and their spread moves those' means
                others.append((number, forecast.levels, forecast.mean_coefficients()[:, :, None] * unseen[number]))
                means -= np.mean(means, axis=1, keepdims=True)
            moved = moved + means
        if self.moments is None:
            centre = np.tile(rows.predictor(*self.joint), self.repeats)
        else:
            mean, variance, third, loadings = self.moments.of(rows, others)
            skewness = third / np.maximum(variance**1.5, 1e-300)
            rest = np.sqrt(variance)[:, None] * (skewed(self.normal, skewness[:, None]) if third.any() else self.normal)
            centre = mean[:, None] + rest + loadings @ self.skewed_scores
        centre = centre + moved if shares else centre
        eta, spread = centre, np.zeros((len(rows), 1))
        for number, values in unseen.items():
            share = shares.get(number, 1.0)
            eta = eta + np.dot(values, self.new_effects[number]) * np.sqrt(share)
            spread = spread + quadratic_forms(values, self.covariances[number]) * share
        return SampledDistribution(eta, centre, spread)
