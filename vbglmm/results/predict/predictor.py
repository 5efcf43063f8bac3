"""Summaries of the linear predictor, the mean or a new observation, row by row.

A row's result depends on the posterior, the seed and that row alone, so any subset of rows gets the same numbers.
"""

import math

import numpy as np
import pandas as pd

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.errors import UnstableMeanWarning, warn
from vbglmm.families.wrappers.base import ByRow
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.posterior.marginals import WARP_GRID, skewed
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator, table
from vbglmm.results.predict.by_row import PARAMETER_KINDS, EffectSlopes, RowParameters
from vbglmm.results.predict.categories import levels_of, probability_columns, probability_summary, without_intercept
from vbglmm.results.predict.crossing import held_positive, warn_of_crossing
from vbglmm.results.predict.distributions import (
    FAR_SCORE,
    FAR_TAIL,
    MomentDistribution,
    SampledDistribution,
    warn_of_pole,
)
from vbglmm.results.predict.estimability import blank_inestimable
from vbglmm.results.predict.joint import CentredDraws
from vbglmm.results.predict.moments import PredictorMoments
from vbglmm.results.predict.observations import needs_draws, response_summary
from vbglmm.results.predict.related import forecasts
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import (
    PredictorRows,
    effect_covariances,
    even_normals,
    observation_sizes,
    on_all_rows,
    quadratic_forms,
)

_SAMPLED_ROWS, _MOMENT_ROWS = 32, 1 << 14  # at once, so that the arrays stay in cache
_STEADY = 0.15  # a variance whose relative uncertainty is below this leaves a row's η near enough to normal
_MISFIT = 0.05  # in SDs: how far a skewed direction of β may move a quantile from where three moments put it


class Predictor:
    """Predicts from one posterior with one seed.

    With `moments` None, it applies joint draws of all the parameters to the rows. Otherwise it computes three moments
    of each row's η, and draws η only for rows that those do not describe: the ones that rest on a strongly skewed
    coefficient, or have an unseen group from a factor whose variance is poorly known, or are at new places.

    A sampled fit may hold its effects at only a few draws. Each of those is then repeated, with fresh noise and fresh
    effects for unseen groups. Without `uses_effects`, draws of β and θ alone serve instead.
    """

    def __init__(
        self, posterior: Posterior, moments: PredictorMoments | None, seed: int, *, uses_effects: bool = True
    ) -> None:
        self.moments, self.seed, self.family = moments, seed, posterior.parameters.family
        generator, variance = make_generator(seed), posterior.parameters.variance
        if moments is None:
            if uses_effects or posterior.distinct_joint_draws >= SAMPLE_SIZE:
                beta, theta, effects = CentredDraws.of(posterior, generator)
            else:
                beta, theta, effects = CentredDraws.without_effects(posterior, SAMPLE_SIZE, generator)
            self.joint = beta, effects
            self.repeats = math.ceil(SAMPLE_SIZE / len(theta))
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

    def predict(
        self, design: Design, kind: str, effects: str, tails: Floats, back: Retransformation | None = None
    ) -> pd.DataFrame:
        """The summaries of a design's rows, on its table's index. `back` takes them to the original scale."""
        rows, line = PredictorRows.of(design, effects), None if back is None else back.affine
        curved = back is not None and line is None
        sizes = observation_sizes(design) if kind == "response" or (curved and kind == "mean") else np.ones(len(rows))
        lacking = np.isnan(sizes)
        differs = self.family.has_zeros if kind == "mean" else kind == "response" and isinstance(self.family, ByRow)
        differs = differs or ((self.family.has_shifted_mean or self.family.link.needs_positive) and kind != "link")
        differs = differs or (kind == "response" and not self.family.has_quadratic_variance)
        differs = differs or rows.predictors is not None
        if (levels := levels_of(design.specification)) is not None and kind == "mean":
            return self._probabilities(design, rows, levels, tails)
        if self.family.support.is_ordered and kind == "link":
            rows = without_intercept(rows)
        if back is not None and curved:
            summary, unstable = self._retransform(rows, kind, np.where(lacking, 1.0, sizes), tails, back)
        elif differs or kind in PARAMETER_KINDS:
            summary, unstable = self._summarise_by_row(rows, kind, np.where(lacking, 1.0, sizes), tails)
        else:
            summary, unstable = self._summarise(rows, kind, np.where(lacking, 1.0, sizes), tails)
        if line is not None:
            summary[:, [0, 2, 3]] = line.slope * summary[:, [0, 2, 3]] + line.shift
            summary[:, 1], summary[:, 2:] = abs(line.slope) * summary[:, 1], np.sort(summary[:, 2:], axis=1)
        summary[lacking] = np.nan
        blank_inestimable(design, summary)
        if kind == "response" and design.specification.encoding.weights_are_trials:
            summary /= np.where(sizes > 0.0, sizes, np.nan)[:, None]
        if unstable:
            warn(
                f"For {unstable:,} of {len(rows):,} rows the posterior's far upper tail rules the mean, as happens "
                "on a log scale with few groups or little data. Their mean and sd are computed with the top "
                f'{FAR_TAIL:.1%} pulled in. Rely on lower and upper, or use kind="link".',
                UnstableMeanWarning,
            )
        return table(on_all_rows(design, summary), design.index)

    def _probabilities(self, design: Design, rows: PredictorRows, levels: pd.Index, tails: Floats) -> pd.DataFrame:
        """Those of each level of the response."""
        summary = np.empty((len(rows), 4 * len(levels)))

        def fill(start: int) -> None:
            span = slice(start, start + _SAMPLED_ROWS)
            drawn, own = self._with_parameters(rows.take(span))
            summary[span] = probability_summary(own, drawn.eta, tails)

        parallel_map(fill, range(0, len(rows), _SAMPLED_ROWS))
        blank_inestimable(design, summary)
        return pd.DataFrame(on_all_rows(design, summary), design.index, probability_columns(levels), copy=False)

    def _with_parameters(
        self, rows: PredictorRows, *, is_tied: bool = True
    ) -> tuple[SampledDistribution, RowParameters]:
        """Draws of η and the family's parameters. An η drawn from its moments is joint with those if it `is_tied`."""
        if rows.predictors is not None:
            eta, columns = rows.combined(self.family, lambda own: self._by_draws(own).eta)
            return SampledDistribution(eta, eta, 0.0), RowParameters.of(self.family, self.auxiliary, columns)
        drawn = self._by_draws(rows)
        if self.moments is not None and is_tied:
            drawn = self.slopes.tie(drawn, rows)
        return drawn, RowParameters.of(self.family, self.auxiliary, rows.columns)

    def _retransform(
        self, rows: PredictorRows, kind: str, weights: Floats, tails: Floats, back: Retransformation
    ) -> tuple[Floats, int]:
        """As `_summarise`, through a curve. The mean then depends on `sigma` as well as on η, so every row is drawn."""
        summary, poles = np.empty((len(rows), 4)), np.zeros(len(rows), dtype=bool)
        normal = even_normals(np.random.default_rng([self.seed, 1]), 1, self.auxiliary.shape[1])[0]

        def fill(start: int) -> int:
            span = slice(start, start + _SAMPLED_ROWS)
            distribution, own = self._with_parameters(rows.take(span), is_tied=False)
            noise = own.noise / weights[span, None]
            summary[span], unstable = distribution.original_summary(back, kind, noise, normal, tails)
            if back.has_pole:
                sd = np.sqrt(distribution.eta.var(axis=1) + noise.mean(axis=1) * (kind != "link"))
                poles[span] = back.nears_pole(distribution.centre.mean(axis=1), FAR_SCORE * sd)
            return unstable

        unstable = sum(parallel_map(fill, range(0, len(rows), _SAMPLED_ROWS)))
        warn_of_pole(int(poles.sum()), len(rows), "rows")
        return summary, unstable

    def _summarise(self, rows: PredictorRows, kind: str, sizes: Floats, tails: Floats) -> tuple[Floats, int]:
        """(n, 4) summaries, and the number of rows with an unstable mean. `sizes` is as in `response_summary`."""
        summary, sampled = np.empty((len(rows), 4)), np.ones(len(rows), dtype=bool)

        def fill(part: Integers, distribution: MomentDistribution | SampledDistribution) -> int:
            values, unstable = (
                (distribution.link_summary(tails), 0)
                if kind == "link"
                else distribution.mean_summary(self.family, tails)
            )
            if kind == "response":
                values = response_summary(
                    self.family, distribution, values, self.auxiliary, sizes[part], tails, self.seed
                )
            summary[part] = values
            return unstable

        def fill_by_moments(start: int) -> None:
            span = slice(start, start + _MOMENT_ROWS)
            distribution, sampled[span] = self._by_moments(rows.take(span))
            near = np.flatnonzero(~sampled[span])
            fill(start + near, distribution.take(near))

        if self.moments is not None and not (kind == "response" and needs_draws(self.family)):
            parallel_map(fill_by_moments, range(0, len(rows), _MOMENT_ROWS))
        chosen = np.flatnonzero(sampled)
        parts = [chosen[start : start + _SAMPLED_ROWS] for start in range(0, len(chosen), _SAMPLED_ROWS)]
        return summary, sum(parallel_map(lambda part: fill(part, self._by_draws(rows.take(part))), parts))

    def _summarise_by_row(self, rows: PredictorRows, kind: str, sizes: Floats, tails: Floats) -> tuple[Floats, int]:
        """As `_summarise`, for results that depend on parameters that differ by row. Every row is drawn."""
        summary = np.empty((len(rows), 4))
        crosses, has_no_mean = np.zeros((2, len(rows)), dtype=bool)

        def fill(start: int) -> int:
            part = rows.take(span := slice(start, start + _SAMPLED_ROWS))
            if kind in PARAMETER_KINDS and rows.predictors is None:
                summary[span] = RowParameters.of(self.family, self.auxiliary, part.columns).parameter_summary(
                    kind, tails
                )
                return 0
            drawn, own = self._with_parameters(part)
            if kind == "link" or kind in PARAMETER_KINDS:
                summary[span] = drawn.link_summary(tails) if kind == "link" else own.parameter_summary(kind, tails)
                return 0
            if self.family.link.needs_positive:
                eta, crosses[span], has_no_mean[span] = held_positive(self.family.link, drawn.eta)
                drawn = SampledDistribution(eta, eta, 0.0)
            summary[span], unstable = own.mean_summary(drawn, tails)
            if kind == "response":
                summary[span] = own.response_summary(drawn.eta, summary[span], sizes[span], tails, self.seed)
            return unstable

        unstable = sum(parallel_map(fill, range(0, len(rows), _SAMPLED_ROWS)))
        summary[has_no_mean] = np.nan
        if crosses.any():
            warn_of_crossing(self.family.link, f"{crosses.sum():,} of {len(rows):,} rows")
        return summary, unstable

    def _by_moments(self, rows: PredictorRows) -> tuple[MomentDistribution, Booleans]:
        """The rows' distribution by moments, and which of them it fails to describe."""
        assert self.moments is not None
        (mean, variance, third, loadings), skew_correction = self.moments.of(rows), self.moments.skew_correction
        variance, third = (
            variance + loadings**2 @ skew_correction.variance,
            third + (loadings**2 * loadings) @ skew_correction.third,
        )
        variance_error = np.zeros(len(rows))  # the variance, over θ, of the unseen effects' variance
        for number, values in rows.unseen():
            products = (values[:, :, None] * values[:, None, :]).reshape(len(rows), -1)
            entries = self.covariances[number].reshape(SAMPLE_SIZE, -1)
            variance += np.maximum(np.dot(products, entries.mean(axis=0)), 0.0)
            variance_error += np.einsum("ij,ij->i", np.dot(products, np.atleast_2d(np.cov(entries.T))), products)
        sd = np.sqrt(variance)
        unit = np.minimum(sd, 1.0) if self.family.link.is_logarithmic else sd  # exp(η) magnifies any error above 1
        far = (variance_error > (_STEADY * unit**2) ** 2) | (np.abs(loadings) @ skew_correction.misfit > _MISFIT * unit)
        for number in filter(rows.is_extended, rows.places):
            far |= rows.codes[number] < 0
        return MomentDistribution(mean, sd, third / np.maximum(sd * variance, 1e-300)), far

    def _by_draws(self, rows: PredictorRows) -> SampledDistribution:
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
