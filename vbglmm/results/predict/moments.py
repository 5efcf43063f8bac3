"""The posterior moments of each row's linear predictor, at a cost that is linear in the rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.base import lead_covariances
from vbglmm.linalg.direct import row_variances
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.skewness import SkewCorrection
from vbglmm.results.predict.rows import PredictorRows

_HALF_NORMAL_THIRD_MOMENT = np.sqrt(2.0 / np.pi) * (4.0 / np.pi - 1.0)
_WELL_KNOWN = 0.04  # a posterior SD of θ


class Parts(NamedTuple):
    """η = mean + `loadings` @ the skewed directions of β, (n, W), + a rest with this variance and third moment."""

    mean: Floats
    variance: Floats
    third: Floats
    loadings: Floats


class PredictorMoments:
    """Moments of η = cᵀα over the fixed effects and the known groups' effects.

    Var η = Σₖ wₖ cᵀAₖ⁻¹c + the variance of the conditional mean over θ. The first term is linear in Aₖ⁻¹, so the
    cells' selected inverses are averaged once, and each row then costs a few look-ups. The third moment is that of
    the lead effects' skew-normal residual, plus 3 Cov(E[η | θ], Var[η | θ]).
    """

    def __init__(self, posterior: MixturePosterior) -> None:
        self.posterior = posterior
        self.parameters = posterior.parameters
        self.effects = posterior.effects
        effects, pattern, count = self.effects, self.effects.pattern, len(posterior.parameters.fixed.names)
        self.mean_slopes, gradients = _slopes_in_theta(posterior)
        self.inverse, self.inverse_slopes = np.zeros(pattern.entries), np.zeros((len(gradients), pattern.entries))
        for cell, weight in enumerate(effects.weights):
            inverse = effects.factorizations[cell].inverse()
            self.inverse += weight * inverse
            self.inverse_slopes += gradients[:, cell, None] * inverse
        self.directions = _mean_directions(posterior)
        self.skew_correction = SkewCorrection.of(posterior.population, effects)
        self.means = (
            posterior.fixed_marginals().mean[:, None],
            [each.mean[:, :, None] for each in posterior.effect_moments()],
        )
        # The lead effects' free-form residual replaces the Gaussian one.
        excess = effects.lead_covariance - lead_covariances(effects.factorizations)
        self.lead_excess = np.tensordot(effects.weights, excess, 1)
        self.lead_skew = np.tensordot(effects.weights, effects.lead_skew, 1)
        # Cov(β) by itself draws on more values of θ than the effects' support points do.
        self.fixed_covariance = posterior.population.linear_covariance(np.eye(count))

    @cached_property
    def _inverses(self) -> list[Floats]:
        """Kept only once a row pairs groups that no fitted row did."""
        factorizations = self.effects.factorizations
        return [self.inverse] if len(factorizations) == 1 else [each.inverse() for each in factorizations]

    def of(self, rows: PredictorRows, others: Sequence[tuple[int, Integers, Floats]] = ()) -> Parts:
        """The parts of each row's η, less the effects of unseen groups. `others` adds factors' codes and values."""
        centre, known = self.parameters.fixed.columns.centre, np.zeros(len(rows), dtype=bool)
        centred = np.tile(np.flatnonzero(centre), (len(rows), 1))
        shifts = centre[centred] * (1.0 if self.parameters.thresholds is None else rows.X[:, :1].toarray())
        fixed = self.parameters.fixed.columns.uncentred(rows.X) - _equal_rows(shifts, centred, len(centre))
        for codes in rows.codes:
            known |= codes >= 0
        for _, _, values in others:
            known |= values.any(axis=1)
        variance, third, loadings = self._joint(rows if known.any() else None, fixed, others)
        if not known.all():
            variance[~known] = row_variances.under_dense(self.fixed_covariance, fixed[~known])
        variance = np.maximum(variance - np.einsum("ij,ij->i", loadings, loadings), 0.0)
        terms = ((codes, values, self.means[1][number]) for number, codes, values in others)
        return Parts(rows.predictor(*self.means, *terms)[:, 0], variance, third, loadings)

    def _joint(
        self, rows: PredictorRows | None, fixed: sparse.csr_array, others: Sequence[tuple[int, Integers, Floats]]
    ) -> tuple[Floats, Floats, Floats]:
        """From the support points' Gaussians, for the working X and the known effects of `rows`, if there are any."""
        pattern, parts = self.effects.pattern, []
        excess, skew = np.zeros((2, fixed.shape[0]))
        for number in pattern.order:
            levels, width = pattern.shapes[number]
            if rows is None:
                parts.append(sparse.csr_array((fixed.shape[0], levels * width)))
                continue
            codes, values = rows.known(number)
            values = np.dot(values, self.parameters.variance.to_user[number])
            parts.append(_equal_rows(values, codes[:, None] * width + np.arange(width), levels * width))
            for _, own, amounts in (other for other in others if other[0] == number):
                parts[-1] += _equal_rows(amounts, own[:, None], levels)
            if number == pattern.lead:
                excess = np.einsum("ni,nij,nj->n", values, self.lead_excess.take(codes, axis=0), values)
                skew = np.einsum("ni,ni->n", values, self.lead_skew.take(codes, axis=0))
        matrix = sparse.hstack([*parts, fixed], format="csr")
        if pattern.places is not None:
            places = np.append(pattern.places, np.arange(len(pattern.places), pattern.size))
            matrix = sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), matrix.shape)
        matrix.eliminate_zeros()
        moved = matrix @ self.directions
        variance = self._conditional_variance(matrix) + np.einsum("ij,ij->i", moved, moved) + excess
        third = _HALF_NORMAL_THIRD_MOMENT * skew * skew * skew
        for mean_slope, inverse_slope in zip(self.mean_slopes, self.inverse_slopes, strict=True):
            variance_slope = row_variances.on_pattern(pattern, inverse_slope, matrix)
            third += 3.0 * (matrix @ mean_slope) * np.nan_to_num(variance_slope)  # a new pair of groups goes without
        return variance, third, matrix @ self.skew_correction.movements

    def _conditional_variance(self, matrix: sparse.csr_array) -> Floats:
        effects = self.effects
        variance = row_variances.on_pattern(effects.pattern, self.inverse, matrix)
        if len(apart := np.flatnonzero(np.isnan(variance))):
            rows, parts = matrix[apart], zip(effects.weights, effects.factorizations, self._inverses, strict=True)
            variance[apart] = sum(weight * each.row_variances(rows, inverse) for weight, each, inverse in parts)
        return variance


def _slopes_in_theta(posterior: MixturePosterior) -> tuple[Floats, Floats]:
    """Along the r principal axes of θ that are uncertain enough to skew η, per SD: the slope of E[α | θ], (r, size),
    and the weights (r, K) that give the slope of anything known at the support points."""
    effects = posterior.effects
    spreads, axes = np.linalg.eigh(posterior.theta_sample.moments()[1])
    kept = spreads > _WELL_KNOWN**2
    sds, axes = np.sqrt(spreads[kept]), axes[:, kept]
    places = (effects.support.theta - effects.weights @ effects.support.theta) @ axes / sds
    weighted = places.T * effects.weights
    # The small ridge flattens an axis along which the support points hardly differ.
    gradients = np.linalg.solve(weighted @ places + 0.02 * np.eye(len(sds)), weighted)
    return np.ascontiguousarray((effects.slope @ axes * sds).T), gradients


def _mean_directions(posterior: MixturePosterior) -> Floats:
    """D, (size, r), such that D Dᵀ is the covariance of E[α | θ] over θ."""
    population, effects = posterior.population, posterior.effects
    nearest, cells = effects.support.nearest(population.theta), len(effects.weights)
    # E[α | θ] is linear in these features: the indicator of the support point, and the distance from it.
    features = np.hstack([np.eye(cells)[nearest], population.theta - effects.support.theta[nearest]])
    features -= population.weights @ features
    spreads, axes = np.linalg.eigh((features.T * population.weights) @ features)
    kept = spreads > 1e-12 * spreads[-1]
    root = axes[:, kept] * np.sqrt(spreads[kept])
    return np.asarray((effects.mean - effects.mean[0]).T @ root[:cells] + effects.slope @ root[cells:])


def _equal_rows(values: Floats, columns: Integers, width: int) -> sparse.csr_array:
    """A sparse matrix whose every row has the same number of entries."""
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.astype(np.int32).ravel(), starts), shape=(len(values), width))
