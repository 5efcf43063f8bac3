"""Levels with a known covariance, up to a scale, as in `(1 | gr(id, cov = A))`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.levels import Entries, LevelPrecision, State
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
    typical_variance: float = 1.0

    @classmethod
    def of_precision(cls, precision: sparse.sparray) -> Self:
        """From K alone. Raises `NotPositiveDefiniteError`."""
        lower = sparse.coo_array(sparse.tril(precision))
        factorization = _factorize(lower)
        known = cls(lower, factorization.log_determinant())
        vars(known)["_factorization"] = factorization  # so that the cached property need not repeat it
        return known

    @classmethod
    def of(cls, matrix: Relatedness, counts: Integers, name: str) -> Self:
        """For a matrix called `name`, whose levels have these numbers of rows."""
        variances, log_determinant = matrix._moments
        if variances is None:
            from vbglmm.linalg.base import NotPositiveDefiniteError

            try:
                known = cls.of_precision(matrix.precision)
            except NotPositiveDefiniteError:
                raise DataError(f"The precision matrix {name!r} is not positive definite.") from None
            variances, log_determinant = known.diagonal, known.log_determinant
        lower = sparse.coo_array(sparse.tril(matrix.precision))
        return cls(lower, log_determinant, float(np.average(variances, weights=counts)))

    @property
    def variance(self) -> float:
        return self.typical_variance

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

    @cached_property
    def diagonal(self) -> Floats:
        """That of A, (levels,)."""
        return self._factorization.pattern.level_blocks(self._factorization.inverse(), 0).ravel()

    def level_variances(self, theta: Floats) -> Floats:
        return self.diagonal / self.variance

    def covariance_times(self, vector: Floats) -> Floats:
        """A @ vector."""
        places = self._factorization.pattern.spans[0]
        in_order = np.empty(self.levels)
        in_order[places] = vector
        return self._factorization.solve(in_order)[places]

    def patterns(self) -> list[sparse.csr_array] | None:
        return None if self.ties else [sparse.csr_array(sparse.identity(self.levels))]

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        drawn = self._factorization.sample(generator.standard_normal((self.levels, len(theta))))
        return np.asarray(drawn[self._factorization.pattern.spans[0]] / self.variance**0.5)

    def state(self) -> dict[str, NDArray[Any]]:
        numbers = np.array([self.levels, self.log_determinant, self.variance])
        return {"row": self.lower.row, "column": self.lower.col, "value": self.lower.data, "numbers": numbers}

    @classmethod
    def restore(cls, state: State) -> Self:
        levels, log_determinant, variance = state["numbers"].tolist()
        lower = sparse.coo_array((state["value"], (state["row"], state["column"])), (int(levels),) * 2)
        return cls(lower, log_determinant, variance)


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
