"""The posterior variance and skewness of each row's linear predictor, at a cost that is linear in the rows."""

from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm.arrays import Floats, Integers
from vbglmm.inference.posterior import Posterior
from vbglmm.linalg.cholesky import Cholesky
from vbglmm.results import kernels
from vbglmm.results.marginals import linear_covariance
from vbglmm.results.rows import Rows

_HALF_NORMAL_THIRD_MOMENT = np.sqrt(2.0 / np.pi) * (4.0 / np.pi - 1.0)


class PredictorMoments:
    """Moments of η = cᵀα over the fixed effects and the known groups' effects.

    Var η = Σₖ wₖ cᵀAₖ⁻¹c + the variance of the conditional mean over θ. The first term is linear in Aₖ⁻¹, so the
    anchors' selected inverses are averaged once, and each row then costs a few look-ups.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.parameters, self.effects = posterior.parameters, posterior.effects
        effects, pattern, count = self.effects, self.effects.pattern, len(posterior.parameters.fixed.names)
        self.inverse = np.zeros(len(pattern.indices))
        for anchor, weight in enumerate(effects.weights):
            self.inverse += weight * self._inverse_at(anchor)
        self.directions = _mean_directions(posterior)
        # The lead effects' free-form residual replaces the Gaussian one, whose covariance is (Lᵢᵢ Lᵢᵢᵀ)⁻¹.
        self.lead_excess = np.tensordot(effects.weights, effects.lead_covariance, 1)
        self.lead_skew = np.tensordot(effects.weights, effects.lead_skew, 1)
        positions = pattern.block_positions(0, *pattern.lead_shape)
        for weight, factor in zip(effects.weights, effects.factor, strict=True):
            root = 1.0 / factor[positions] if positions.shape[1] < 2 else np.linalg.inv(np.tril(factor[positions]))
            self.lead_excess -= weight * np.einsum("lji,ljk->lik", root, root)
        # Cov(β) by itself, as a full triangle. It draws on more values of θ than the effects' anchors do.
        columns, below = np.triu_indices(count)
        starts = np.searchsorted(columns, np.arange(count + 1)).astype(np.int32)
        self.fixed_triangle = starts, below.astype(np.int32), linear_covariance(posterior, np.eye(count))[columns, below]

    def _inverse_at(self, anchor: int) -> Floats:
        return Cholesky(self.effects.pattern, self.effects.factor[anchor]).inverse()

    @cached_property
    def _inverses(self) -> list[Floats]:
        """Kept only once a row pairs groups that no fitted row did."""
        count = len(self.effects.weights)
        return [self.inverse] if count == 1 else [self._inverse_at(anchor) for anchor in range(count)]

    def of(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each row's variance and third central moment."""
        fixed, known = self._fixed_rows(rows), np.zeros(len(rows), dtype=bool)
        for codes in rows.codes:
            known |= codes >= 0
        variance, third = self._joint(rows, fixed) if known.any() else np.zeros((2, len(rows)))
        if not known.all():
            variance[~known] = kernels.variances_on_pattern(*self.fixed_triangle, *_arrays(fixed[~known]))
        return variance, third

    def regression(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """The slope of each row's η on its x β, and the SD and skewness of what that leaves."""
        fixed = self._fixed_rows(rows)
        (total, third), (random, _) = self._joint(rows, fixed), self._joint(rows, 0.0 * fixed)
        alone, _ = self._joint(Rows(rows.X, None, (), ()), fixed)
        slope = (total + alone - random) / np.maximum(2.0 * alone, 1e-300)
        rest = np.sqrt(np.maximum(total - slope**2 * alone, 0.0))
        return slope, rest, third / np.maximum(rest**3, 1e-300)

    def _fixed_rows(self, rows: Rows) -> sparse.csr_array:
        """X in working coordinates."""
        centre = self.parameters.fixed.centre
        centred = np.tile(np.flatnonzero(centre), (len(rows), 1))
        return rows.X - _equal_rows(centre[centred], centred, len(centre))

    def _joint(self, rows: Rows, fixed: sparse.csr_array) -> tuple[Floats, Floats]:
        pattern, parts, excess, loading = self.effects.pattern, [], 0.0, np.zeros(len(rows))
        for number in pattern.order:
            levels, width = pattern.shapes[number]
            if not rows.codes:
                parts.append(sparse.csr_array((len(rows), levels * width)))
                continue
            codes, values = rows.known(number)
            values = np.dot(values, self.parameters.variance.to_user[number])
            parts.append(_equal_rows(values, codes[:, None] * width + np.arange(width), levels * width))
            if number == pattern.order[0]:
                excess = np.einsum("ni,nij,nj->n", values, self.lead_excess.take(codes, axis=0), values)
                loading = np.einsum("ni,ni->n", values, self.lead_skew.take(codes, axis=0))
        matrix = sparse.hstack([*parts, fixed], format="csr")
        matrix.eliminate_zeros()
        moved = matrix @ self.directions
        variance = self._conditional_variance(matrix) + np.einsum("ij,ij->i", moved, moved) + excess
        return np.maximum(variance, 0.0), _HALF_NORMAL_THIRD_MOMENT * loading * loading * loading

    def _conditional_variance(self, matrix: sparse.csr_array) -> Floats:
        pattern, effects = self.effects.pattern, self.effects
        variance = kernels.variances_on_pattern(pattern.indptr, pattern.indices, self.inverse, *_arrays(matrix))
        if len(apart := np.flatnonzero(np.isnan(variance))):
            entries = _arrays(matrix[apart])
            variance[apart] = sum(
                weight * kernels.variances_off_pattern(pattern.indptr, pattern.indices, factor, inverse, *entries)
                for weight, factor, inverse in zip(effects.weights, effects.factor, self._inverses, strict=True)
            )
        return variance


def _mean_directions(posterior: Posterior) -> Floats:
    """D, (size, r), such that D Dᵀ is the covariance of E[α | θ] over θ."""
    population, effects = posterior.population, posterior.effects
    nearest, anchors = effects.anchors.nearest(population.theta), len(effects.weights)
    # E[α | θ] is linear in these features: the indicator of the anchor, and the distance from it.
    features = np.hstack([np.eye(anchors)[nearest], population.theta - effects.anchors.theta[nearest]])
    features -= population.weights @ features
    spreads, axes = np.linalg.eigh((features.T * population.weights) @ features)
    kept = spreads > 1e-12 * spreads[-1]
    root = axes[:, kept] * np.sqrt(spreads[kept])
    return np.asarray((effects.mean - effects.mean[0]).T @ root[:anchors] + effects.slope @ root[anchors:])


def _equal_rows(values: Floats, columns: Integers, width: int) -> sparse.csr_array:
    """A sparse matrix whose every row has the same number of entries."""
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.astype(np.int32).ravel(), starts), shape=(len(values), width))


def _arrays(matrix: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
    """A matrix as the kernels take it, in one set of types so that they compile once."""
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
