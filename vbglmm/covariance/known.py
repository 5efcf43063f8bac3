"""Levels with a known covariance, up to a scale, as in `(1 | gr(id, cov = A))`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.levels import Entries, LevelPrecision
from vbglmm.errors import DataError
from vbglmm.formula import Relatedness

if TYPE_CHECKING:
    from vbglmm.linalg.base import Factorization


@dataclass(frozen=True, eq=False)
class KnownPrecision(LevelPrecision):
    """K = A⁻¹, held as its `lower` triangle. Every level of the matrix is an unknown, whether or not it has rows."""

    kind = "known"
    lower: sparse.coo_array
    log_determinant: float
    variance: float

    @classmethod
    def of(cls, matrix: Relatedness, counts: Integers, name: str) -> Self:
        """For a matrix called `name`, whose levels have these numbers of rows."""
        lower, variances, log_determinant = sparse.coo_array(sparse.tril(matrix.precision)), *matrix._moments
        if variances is None:
            from vbglmm.linalg.base import NotPositiveDefiniteError

            try:
                factorization = _factorize(lower)
            except NotPositiveDefiniteError:
                raise DataError(f"The precision matrix {name!r} is not positive definite.") from None
            log_determinant = factorization.log_determinant()
            variances = _diagonal_of_inverse(factorization)
        return cls(lower, log_determinant, float(np.average(variances, weights=counts)))

    @property
    def levels(self) -> int:
        return int(self.lower.shape[0])

    @property
    def entries(self) -> Entries:
        return Entries(self.lower.row, self.lower.col, np.zeros(self.lower.nnz, np.int64), self.lower.data)

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.ones((len(theta), 1)), np.full(len(theta), self.log_determinant)

    @cached_property
    def _factorization(self) -> Factorization:
        return _factorize(self.lower)

    def level_variances(self) -> Floats:
        """The diagonal of A, (levels,)."""
        return _diagonal_of_inverse(self._factorization)

    def draw(self, normal: Floats) -> Floats:
        """Draws of N(0, A), from standard normals (levels, N)."""
        return self._factorization.sample(normal)[self._factorization.pattern.spans[0]]

    def state(self) -> dict[str, NDArray[Any]]:
        numbers = np.array([self.levels, self.log_determinant, self.variance])
        return {"row": self.lower.row, "column": self.lower.col, "value": self.lower.data, "numbers": numbers}

    @classmethod
    def restore(cls, state: Mapping[str, NDArray[Any]]) -> Self:
        levels, log_determinant, variance = state["numbers"].tolist()
        lower = sparse.coo_array((state["value"], (state["row"], state["column"])), (int(levels),) * 2)
        return cls(lower, log_determinant, variance)


def _diagonal_of_inverse(factorization: Factorization) -> Floats:
    return factorization.pattern.level_blocks(factorization.inverse(), 0).ravel()


def _factorize(lower: sparse.coo_array) -> Factorization:
    from vbglmm.linalg.analysis import TrailingOrder, analyse  # `import vbglmm` should not wait for their Numba
    from vbglmm.linalg.ordering import elimination_order
    from vbglmm.linalg.solvers import SOLVERS

    places = np.argsort(elimination_order(lower + lower.T))
    ends = places[lower.row], places[lower.col]
    order = TrailingOrder(places, np.maximum(*ends), np.minimum(*ends), has_lead=False)
    pattern = analyse(np.zeros(1, np.int64), np.empty(0, np.int32), (0,), ((len(places), 1),), 0, trailing=order)
    values = np.zeros(pattern.entries)
    values[pattern.locate(order.row, order.column)] = lower.data
    return SOLVERS["blocks"](pattern).factorize(values, resolved=True)
