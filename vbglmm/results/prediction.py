"""Summaries of the linear predictor, the mean or a new observation, row by row.

A row's result depends on the posterior, the seed and that row alone, so any subset of rows gets the same numbers.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from vbglmm.arrays import Booleans, Floats, Integers
from vbglmm.compiled import parallel_map
from vbglmm.errors import warn
from vbglmm.formula import Design
from vbglmm.inference.posterior import WARP_GRID, Posterior
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator, skewed, table
from vbglmm.results.laws import FAR_TAIL, MomentLaw, SampledLaw
from vbglmm.results.marginals import fixed_mixture
from vbglmm.results.moments import PredictorMoments
from vbglmm.results.observations import needs_draws, response_summary
from vbglmm.results.rows import (
    Rows,
    centred_effects,
    centred_population,
    effect_covariances,
    even_normals,
    observation_sizes,
    on_all_rows,
    quadratic_forms,
)

_SAMPLED_ROWS, _MOMENT_ROWS = 64, 1 << 14  # at once, so that the arrays stay in cache
_STEADY = 0.15  # a variance whose relative uncertainty is below this leaves a row's η near enough to normal
_NEARLY_STRAIGHT = 0.1  # in SDs: a warp that moves the 95% interval by less is ignored


class Predictor:
    """Predicts from one posterior with one seed.

    A small fit applies joint draws of all its parameters to the rows. A large one computes three moments of each row's
    η, and turns to draws of β and θ only for rows whose η they do not describe: those with a strongly skewed
    coefficient, or with an unseen group from a factor whose variance is poorly known.
    """

    def __init__(self, posterior: Posterior, moments: PredictorMoments | None, seed: int) -> None:
        """`moments` is None for a small fit."""
        self.posterior, self.moments, self.seed, self.family = posterior, moments, seed, posterior.parameters.family
        generator, variance = make_generator(seed), posterior.parameters.variance
        self.beta, self.theta = centred_population(posterior, SAMPLE_SIZE, generator)
        self.scales, self.covariances = variance.scale(self.theta), effect_covariances(posterior, self.theta)
        # One new group stands for all: a row's summary does not depend on which other rows share its effect.
        self.new_effects = []
        for root in variance.user_roots(self.theta):
            effects = np.einsum("sij,js->is", root, even_normals(generator, root.shape[1], SAMPLE_SIZE))
            self.new_effects.append(effects - effects.mean(axis=1, keepdims=True))
        self.normal = even_normals(generator, 1, SAMPLE_SIZE)[0]
        self.beta_columns = np.ascontiguousarray(self.beta.T)
        self.effects = centred_effects(posterior, self.beta, self.theta, generator) if moments is None else []

    def predict(self, design: Design, kind: str, effects: str, tails: Floats) -> pd.DataFrame:
        """The summaries of a design's rows, on its table's index."""
        rows = Rows.of(design, effects)
        sizes = observation_sizes(design) if kind == "response" else np.ones(len(rows))
        lacking = np.isnan(sizes)
        summary, unstable = self.summarise(rows, kind, np.where(lacking, 1.0, sizes), tails)
        summary[lacking] = np.nan
        if kind == "response" and design.specification.encoding.weights_are_trials:
            summary /= np.where(sizes > 0.0, sizes, np.nan)[:, None]
        if unstable:
            warn(
                f"For {unstable:,} of {len(rows):,} rows the posterior's far upper tail rules the mean, as happens under a "
                f"log link with few groups or little data. Their mean and sd are computed with the top {FAR_TAIL:.1%} "
                'pulled in. Rely on lower and upper, or use kind="link".'
            )
        return table(on_all_rows(design, summary), design.index)

    def summarise(self, rows: Rows, kind: str, sizes: Floats, tails: Floats) -> tuple[Floats, int]:
        """(n, 4) summaries, and the number of rows with an unstable mean. `sizes` is as in `response_summary`."""
        summary = np.empty((len(rows), 4))

        def fill(part: slice | Integers, make_law: Callable[[Rows], MomentLaw | SampledLaw]) -> int:
            law = make_law(rows.take(part))
            values, unstable = (law.link_summary(tails), 0) if kind == "link" else law.mean_summary(self.family, tails)
            if kind == "response":
                values = response_summary(self.family, law, values, self.scales, sizes[part], tails, self.seed)
            summary[part] = values
            return unstable

        sampled = np.ones(len(rows), dtype=bool)
        if self.moments is not None and not (kind == "response" and needs_draws(self.family)):
            spans = [slice(start, start + _MOMENT_ROWS) for start in range(0, len(rows), _MOMENT_ROWS)]

            def fill_by_moments(span: slice) -> None:
                def make_law(chunk: Rows) -> MomentLaw:
                    law = self._moment_law(chunk)
                    sampled[span] = self._far_from_normal(chunk, law)
                    return law

                fill(span, make_law)

            parallel_map(fill_by_moments, spans)
        chosen = np.flatnonzero(sampled)
        parts = [chosen[start : start + _SAMPLED_ROWS] for start in range(0, len(chosen), _SAMPLED_ROWS)]
        return summary, sum(parallel_map(lambda part: fill(part, self._sampled_law), parts))

    @cached_property
    def _fixed_mean(self) -> Floats:
        return fixed_mixture(self.posterior).mean

    @cached_property
    def _skewed_columns(self) -> Integers:
        population = self.posterior.population
        bend = np.abs(population.warps - WARP_GRID)[:, np.abs(WARP_GRID) <= 2.0].max(axis=1)
        return population.warped[bend > _NEARLY_STRAIGHT]

    def _mean(self, rows: Rows) -> Floats:
        effects = [moments.mean[:, :, None] for moments in self.posterior.effects.moments]
        return rows.predictor(self._fixed_mean[:, None], effects)[:, 0]

    def _moment_law(self, rows: Rows) -> MomentLaw:
        assert self.moments is not None
        variance, third = self.moments.of(rows)
        for number, values in rows.unseen():
            variance += quadratic_forms(values, self.covariances[number].mean(axis=0, keepdims=True))[:, 0]
        sd = np.sqrt(variance)
        return MomentLaw(self._mean(rows), sd, third / np.maximum(sd * variance, 1e-300))

    def _far_from_normal(self, rows: Rows, law: MomentLaw) -> Booleans:
        doubt = np.zeros(len(rows))  # the variance, over θ, of the unseen effects' variance
        for number, values in rows.unseen():
            products = (values[:, :, None] * values[:, None, :]).reshape(len(rows), -1)
            covariance = np.atleast_2d(np.cov(self.covariances[number].reshape(SAMPLE_SIZE, -1).T))
            doubt += np.einsum("ij,ij->i", products @ covariance, products)
        far = doubt > (_STEADY * np.minimum(law.sd**2, 1.0 if self.family.link == "log" else np.inf)) ** 2
        if len(self._skewed_columns):
            far |= abs(rows.X[:, self._skewed_columns]).sum(axis=1) > 0.0
        return np.asarray(far)

    def _sampled_law(self, rows: Rows) -> SampledLaw:
        centre = rows.predictor(self.beta_columns, self.effects) if self.moments is None else self._regressed(rows)
        eta, spread = centre, np.zeros((len(rows), 1))
        for number, values in rows.unseen():
            eta, spread = (
                eta + values @ self.new_effects[number],
                spread + quadratic_forms(values, self.covariances[number]),
            )
        return SampledLaw(eta, centre, spread)

    def _regressed(self, rows: Rows) -> Floats:
        """Draws of η less the unseen effects, with no draws of the known effects: these follow x β by regression."""
        assert self.moments is not None
        slope, rest, skewness = self.moments.regression(rows)
        residual = rest[:, None] * skewed(self.normal, skewness[:, None])
        deviation = rows.X @ self.beta_columns - (rows.X @ self._fixed_mean)[:, None]
        return np.asarray(self._mean(rows)[:, None] + slope[:, None] * deviation + residual)
