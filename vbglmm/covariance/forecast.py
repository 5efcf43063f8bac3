"""How levels that a fit does not hold rest on those that it does."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers


@dataclass(frozen=True)
class Forecast:
    """The prior of n new levels given the fitted ones, at N values of θ.

    Each is Σ `coefficients` × the effects at `levels`, (m, n), plus an innovation that has the share `left` of the
    term's variance. Those are (m, n, K) and (n, K), at K *nodes*. `mixing`, (K, N), interpolates between the nodes.
    Without it, there is one node for each θ, or one for all.
    """

    levels: Integers
    coefficients: Floats
    left: Floats
    mixing: Floats | None = None

    def _at_draws(self, at_nodes: Floats) -> Floats:
        return at_nodes if self.mixing is None else at_nodes @ self.mixing

    def shares_left(self) -> Floats:
        """`left` at each θ, (n, N), or (n, 1) if it is the same at all."""
        return np.maximum(self._at_draws(self.left), 0.0)

    def mean_coefficients(self) -> Floats:
        """The coefficients' mean over θ, (m, n)."""
        return self.coefficients.mean(axis=2) if self.mixing is None else self.coefficients @ self.mixing.mean(axis=1)

    def mean(self, fitted: Floats) -> Floats:
        """The new levels' mean, (n, N), given one effect of the `fitted` levels at each θ, (levels, N), or at all."""
        if self.mixing is None or fitted.shape[1] == 1:
            terms = (own * fitted[levels] for own, levels in zip(self.coefficients, self.levels, strict=True))
            return self._at_draws(sum(terms, np.zeros(self.left.shape)))
        used, columns = np.unique(self.levels.T, return_inverse=True)
        count, size = self.levels.shape
        by_draw = np.ascontiguousarray(fitted[used].T)
        mean = np.zeros((len(by_draw), size))
        for node, weights in enumerate(self.mixing):
            draws = np.flatnonzero(weights)
            entries = self.coefficients[:, :, node].T.ravel(), columns.ravel(), count * np.arange(size + 1)
            matrix = sparse.csr_array(entries, (size, len(used)))
            # A dense product is ten times as quick for each entry.
            product = by_draw[draws] @ (matrix.toarray() if len(used) < 10 * count else matrix).T
            mean[draws] += weights[draws, None] * product
        return mean.T
