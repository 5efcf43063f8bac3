"""The cross-products of rows with correlated errors, which are all that inference needs of those rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import weighted_gram, with_last_column
from vbglmm.linalg.pattern import Pattern, bordered
from vbglmm.linalg.weighted_products import products_by_weight
from vbglmm.model import Model
from vbglmm.model.errors import Errors

_DENSE = 0.1  # the share of entries from which BLAS is quicker than a sparse product


@dataclass(frozen=True)
class CorrelatedProducts:
    """With r the residuals at a `point`, [C r]ᵀ W [C r] is `by_weight` times the weights of the `errors`.

    That matrix is on the pattern with a last row added. It has the pattern's own entries at `inner`, then Cᵀ W r at
    `border`, and rᵀ W r at its end. The rows' log-likelihood is `constant` + (log|W| - (r - C δ)ᵀ W (r - C δ)) / 2, at
    α = point + δ.
    """

    errors: Errors
    pattern: Pattern
    point: Floats
    by_weight: sparse.csc_array
    inner: Integers
    border: Integers
    constant: float

    @classmethod
    def of(cls, model: Model, design: sparse.csr_array, pattern: Pattern) -> "CorrelatedProducts":
        """For a model whose rows have this `design`, C."""
        assert model.errors is not None
        rows = model.parameters.family.normal_rows(model.response)
        targets = rows.targets - (0.0 if model.offset is None else model.offset)
        point = np.zeros(pattern.size)
        point[pattern.fixed_span] = _near_the_rows(model, targets)
        columns = with_last_column(design, targets - design @ point)
        indptr, indices, inner = bordered(pattern.indptr, pattern.indices)
        by_weight = products_by_weight(columns, model.errors.entries, indptr, indices)
        constant = rows.constant - 0.5 * rows.count * np.log(2.0 * np.pi)
        return cls(model.errors, pattern, point, by_weight, inner, indptr[1:-1] - 1, float(constant))

    @cached_property
    def _quickest(self) -> Floats | sparse.csr_array:
        entries, weights = self.by_weight.shape
        return self.by_weight.toarray() if self.by_weight.nnz > _DENSE * entries * weights else self.by_weight.tocsr()

    @property
    def multiplications(self) -> float:
        """About how many `at` takes for each θ, at the speed of a sparse product."""
        return min(float(self.by_weight.nnz), _DENSE * self.by_weight.shape[0] * self.by_weight.shape[1])

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """The matrix's values at N values of θ, (entries, N), and the log-likelihood without its squares, (N,)."""
        weights, log_determinant = self.errors.weights(theta)
        return np.asarray(self._quickest @ weights.T), self.constant + 0.5 * log_determinant

    def expected_squares(self, step: Floats, covariance: Floats) -> Floats:
        """What multiplies each weight in E[(r - C δ)ᵀ W (r - C δ)], for δ with the mean `step`, (weights,).

        Its `covariance` is given on the pattern.
        """
        rows = self.pattern.indices
        columns = np.repeat(np.arange(self.pattern.size), np.diff(self.pattern.indptr))
        moments = np.ones(self.by_weight.shape[0])  # what multiplies each entry of [C r]ᵀ W [C r]
        moments[self.inner] = (1.0 + (rows != columns)) * (covariance + step[rows] * step[columns])
        moments[self.border] = -2.0 * step
        return np.asarray(moments @ self.by_weight)


def _near_the_rows(model: Model, targets: Floats) -> Floats:
    """A β that leaves small residuals, so that their squares keep their digits. It is by penalised least squares."""
    variance, prior = model.parameters.variance, model.parameters.fixed.prior
    X = model.parameters.fixed.columns.matrix(model.X)
    precision = model.parameters.family.precision(variance.auxiliary_values(variance.typical()[None])[:, 0])
    information = weighted_gram(X, np.full(model.rows, precision)) + prior.precision
    return np.asarray(prior.mean + np.linalg.solve(information, precision * (X.T @ (targets - X @ prior.mean))))
