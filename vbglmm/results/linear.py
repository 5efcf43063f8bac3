"""Quantities that are linear in a posterior's unknowns, whose tables need no draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.model import Parameters
from vbglmm.posterior import MixturePosterior, Posterior
from vbglmm.posterior.marginals import SampledMarginals, skewed_chances_above
from vbglmm.results.intervals import summarise_moments, table_draws
from vbglmm.results.predict.joint import uses_joint_draws
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.shared_draws import DrawBatch, SharedDraws

_MISFIT = 0.05  # in SDs: how far a skewed direction of β may move a quantile from where three moments put it
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Linear:
    """m quantities: `constant` + `population` @ (β, θ on its natural scale) + Σ `effects`[factor] @ its effects.

    `population` is (m, p + d). A factor's matrix is (m, levels u), with a level's effects together.
    """

    constant: Floats
    population: sparse.csr_array
    effects: Mapping[int, sparse.csr_array] = field(default_factory=dict)

    @classmethod
    def of_parameters(cls, matrix: Floats) -> "Linear":
        """Those with this `population`, and nothing else."""
        return cls(np.zeros(len(matrix)), sparse.csr_array(matrix))

    @classmethod
    def of_rows(cls, rows: PredictorRows, weights: sparse.csr_array, posterior: Posterior) -> "Linear":
        """`weights`, (m, n), times the rows' η, without the effects of unseen groups."""
        count = weights.shape[0]
        population = sparse.csr_array(weights @ rows.X)
        population.resize((count, len(posterior.parameters.names)))
        effects = {}
        for number in rows.fitted_factors():
            codes, values = rows.known(number)
            levels, width = posterior.effect_shapes[number]
            columns = (codes[:, None] * np.int64(width) + np.arange(width)).ravel()
            starts = np.arange(len(rows) + 1) * width
            effects[number] = weights @ sparse.csr_array((values.ravel(), columns, starts), (len(rows), levels * width))
        return cls(np.zeros(count) if rows.offset is None else weights @ rows.offset, population, effects)

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Linear") -> "Linear":
        effects = {**self.effects, **other.effects}
        for number in self.effects.keys() & other.effects.keys():
            effects[number] = self.effects[number] + other.effects[number]
        return Linear(self.constant + other.constant, self.population + other.population, effects)

    def combined(self, matrix: sparse.csr_array) -> "Linear":
        """The quantities `matrix` @ these."""
        effects = {number: matrix @ own for number, own in self.effects.items()}
        return Linear(matrix @ self.constant, matrix @ self.population, effects)

    def shifted(self, shift: Floats | float) -> "Linear":
        """With `shift` added to each."""
        return replace(self, constant=self.constant + shift)

    def at(self, batch: DrawBatch) -> Floats:
        """Their values at some draws, (m, draws)."""
        fixed_count = batch.beta.shape[1]
        values = self.constant[:, None] + self.population[:, :fixed_count] @ batch.beta.T
        if self._uses_theta(batch.parameters):
            values += self.population[:, fixed_count:] @ batch.parameters.variance.natural(batch.theta).T
        for number, matrix in self.effects.items():
            values += matrix @ batch.effects[number].reshape(-1, len(batch))
        return np.asarray(values)

    def draws(self, shared: SharedDraws) -> Floats:
        """Their values at all the shared draws, (m, draws)."""
        values = np.empty((len(self), shared.count))
        for batch in shared.batches(with_effects=bool(self.effects)):
            values[:, batch.span] = self.at(batch)
        return values

    def _uses_theta(self, parameters: Parameters) -> bool:
        return bool(self.population.data[self.population.indices >= len(parameters.fixed.names)].any())

    def summary(self, posterior: Posterior, nobs: int, tails: Floats, cutoffs: Floats) -> Floats:
        """Each one's mean, SD, quantiles at two `tails`, and chance of exceeding each of the `cutoffs`, (m, 4 + c)."""
        limits = cutoffs - self.constant[:, None]
        if not self.effects:
            step = max(_VALUES_AT_ONCE // max(len(posterior.theta_sample.weights), self.population.shape[1]), 1)
            spans = (slice(start, start + step) for start in range(0, len(self), step))
            parts = (posterior.contrast_summary(self.population[span].toarray(), tails, limits[span]) for span in spans)
            summary = np.vstack([np.empty((0, 4 + len(cutoffs))), *parts])
        elif (by_moments := self._by_moments(posterior, nobs, tails, limits)) is not None:
            summary = by_moments
        else:
            summary = self._by_draws(posterior, tails, limits)
        summary[:, [0, 2, 3]] += self.constant[:, None]
        return summary

    def _mean(self, posterior: Posterior) -> Floats:
        """Each one's posterior mean, less its constant, (m,)."""
        theta, weights = posterior.theta_sample
        natural = weights @ posterior.parameters.variance.natural(theta)
        mean = self.population @ np.append(posterior.fixed_marginals().mean, natural)
        moments = posterior.effect_moments()
        return np.asarray(mean + sum(own @ moments[number].mean.ravel() for number, own in self.effects.items()))

    def _by_moments(self, posterior: Posterior, nobs: int, tails: Floats, limits: Floats) -> Floats | None:
        """The summary less the constants, if three moments describe these quantities as they do a prediction."""
        from vbglmm.results.predict.moments import PredictorMoments  # keeps Numba out of `import vbglmm`

        if uses_joint_draws(posterior, nobs) or self._uses_theta(posterior.parameters):
            return None
        assert isinstance(posterior, MixturePosterior)
        moments = PredictorMoments(posterior)
        fixed = self.population[:, : len(posterior.parameters.fixed.names)]
        variance, third, loadings = moments.of_combinations(fixed, self.effects)
        correction = moments.skew_correction
        sd = np.sqrt(variance + loadings**2 @ correction.variance)
        if (np.abs(loadings) @ correction.misfit > _MISFIT * sd).any():
            return None
        mean = self._mean(posterior)
        scale = np.maximum(sd, 1e-100)
        skewness = (third + loadings**3 @ correction.third) / scale**3
        chances = skewed_chances_above((limits - mean[:, None]) / scale[:, None], skewness[:, None])
        return np.column_stack([summarise_moments(mean, sd, skewness, tails), chances])

    def _by_draws(self, posterior: Posterior, tails: Floats, limits: Floats) -> Floats:
        """The summary less the constants, with the exact means. The shapes come from draws that no seed changes."""
        count = table_draws(posterior, max(len(self), posterior.effect_count))
        draws = self.draws(SharedDraws(posterior, count, 0))
        draws += (self._mean(posterior) - draws.mean(axis=1))[:, None]
        return SampledMarginals(draws).summary_with_chances(tails, limits)
