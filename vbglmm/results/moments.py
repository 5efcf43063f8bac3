"""The posterior variance and skewness of each row's linear predictor, at a cost that is linear in the rows."""

from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm.arrays import Floats
from vbglmm.inference.posterior import Posterior
from vbglmm.linalg.cholesky import Cholesky
from vbglmm.results import kernels
from vbglmm.results.rows import Rows

_HALF_NORMAL_THIRD_MOMENT = np.sqrt(2.0 / np.pi) * (4.0 / np.pi - 1.0)


class PredictorMoments:
    """Moments of η = cᵀα over the fixed effects and the known groups' effects.

    Var η = Σₖ wₖ cᵀAₖ⁻¹c + the variance of the conditional mean over θ. The first term is linear in Aₖ⁻¹, so the
    anchors' selected inverses are averaged once, and each row then costs a few look-ups.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.parameters, self.effects = posterior.parameters, posterior.effects
        effects, pattern = self.effects, self.effects.pattern
        self.inverse = sum(weight * self._inverse_at(k) for k, weight in enumerate(effects.weights))
        self.directions = _mean_directions(posterior)
        # The lead effects' free-form residual replaces the Gaussian one, whose covariance is (Lᵢᵢ Lᵢᵢᵀ)⁻¹.
        self.lead_excess = np.tensordot(effects.weights, effects.lead_covariance, 1)
        self.lead_skew = np.tensordot(effects.weights, effects.lead_skew, 1)
        positions = pattern.block_positions(0, *pattern.lead_shape)
        for weight, factor in zip(effects.weights, effects.factor, strict=True):
            root = 1.0 / factor[positions] if positions.shape[1] == 1 else np.linalg.inv(np.tril(factor[positions]))
            self.lead_excess -= weight * np.einsum("lji,ljk->lik", root, root)

    def _inverse_at(self, anchor: int) -> Floats:
        return Cholesky(self.effects.pattern, self.effects.factor[anchor]).inverse()

    @cached_property
    def _inverses(self) -> list[Floats]:
        """Kept only once a row pairs groups that no fitted row did."""
        return [self._inverse_at(anchor) for anchor in range(len(self.effects.weights))]

    def _working_rows(self, rows: Rows, with_fixed: bool) -> sparse.csr_array:
        """The rows c in working coordinates, with the pattern's numbering of the unknowns."""
        pattern, count, centre = self.effects.pattern, len(rows), self.parameters.fixed.centre
        centred = np.flatnonzero(centre)
        fixed = rows.X - _equal_rows(np.tile(centre[centred], (count, 1)), np.tile(centred, (count, 1)), len(centre))
        parts = []
        for number in pattern.order:
            levels, width = pattern.shapes[number]
            if not rows.codes:
                parts.append(sparse.csr_array((count, levels * width)))
                continue
            codes, values = rows.known(number)
            working = values @ self.parameters.variance.to_user[number]
            parts.append(_equal_rows(working, codes[:, None] * width + np.arange(width), levels * width))
        matrix = sparse.hstack([*parts, fixed if with_fixed else 0.0 * fixed], format="csr")
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def of(self, rows: Rows, with_fixed: bool = True) -> tuple[Floats, Floats]:
        """Each row's variance and third central moment, or those of its effects' part alone."""
        pattern, matrix = self.effects.pattern, self._working_rows(rows, with_fixed)
        variance = kernels.variances_on_pattern(pattern.indptr, pattern.indices, self.inverse, *_arrays(matrix))
        if len(apart := np.flatnonzero(np.isnan(variance))):
            entries = _arrays(matrix[apart])
            variance[apart] = sum(
                weight * kernels.variances_off_pattern(pattern.indptr, pattern.indices, factor, inverse, *entries)
                for weight, factor, inverse in zip(
                    self.effects.weights, self.effects.factor, self._inverses, strict=True
                )
            )
        moved = matrix @ self.directions
        variance += np.einsum("ij,ij->i", moved, moved)
        if not rows.codes:
            return variance, np.zeros(len(rows))
        codes, values = rows.known(pattern.order[0])
        values = values @ self.parameters.variance.to_user[pattern.order[0]]
        variance += np.einsum("ni,nij,nj->n", values, self.lead_excess[codes], values)
        loading = np.einsum("ni,ni->n", values, self.lead_skew[codes])
        return np.maximum(variance, 0.0), _HALF_NORMAL_THIRD_MOMENT * loading * loading * loading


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


def _equal_rows(values: Floats, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix whose every row has the same number of entries."""
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.astype(np.int32).ravel(), starts), shape=(len(values), width))


def _arrays(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, Floats]:
    """A matrix as the kernels take it, in one set of types so that they compile once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
