"""Factorisations of a dense or a sparse precision A, with no known structure."""

from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from vbglmm._util.arrays import Floats

Matrix: TypeAlias = Floats | sparse.csc_array


class DenseRoot:
    """A = L Lᵀ, by LAPACK. Raises `ArithmeticError` unless A is positive definite."""

    def __init__(self, precision: Floats) -> None:
        self._lower, failed = linalg.lapack.dpotrf(precision, lower=1)
        if failed or not np.isfinite(self._lower.diagonal()).all():
            raise ArithmeticError

    def solve(self, vector: Floats) -> Floats:
        return np.asarray(linalg.lapack.dpotrs(self._lower, vector, lower=1)[0])

    def sample(self, normal: Floats) -> Floats:
        """N(0, A⁻¹), from standard normals of shape (size,) or (size, n)."""
        return np.asarray(linalg.lapack.dtrtrs(self._lower, normal, lower=1, trans=1)[0])

    def selected_inverse(self) -> Floats:
        return self.solve(np.eye(len(self._lower)))


class SparseRoot:
    """P A Pᵀ = L Lᵀ, by SuperLU, whose LU without pivoting is L D Lᵀ. Raises as `DenseRoot` does."""

    def __init__(self, precision: sparse.csc_array) -> None:
        from scipy.sparse.linalg import splu  # keeps `import vbglmm` light

        self._precision = precision
        try:
            self._lu = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise ArithmeticError from None
        pivots, self._place = self._lu.U.diagonal(), self._lu.perm_c
        if not (np.array_equal(self._lu.perm_r, self._place) and np.all((pivots > 0.0) & (pivots < np.inf))):
            raise ArithmeticError
        self._lower = sparse.csc_array(self._lu.L, copy=True)
        self._lower.data *= np.repeat(np.sqrt(pivots), np.diff(self._lower.indptr))

    def solve(self, vector: Floats) -> Floats:
        return np.asarray(self._lu.solve(vector))

    def sample(self, normal: Floats) -> Floats:
        """Pᵀ L z has covariance A, so A⁻¹ times it has covariance A⁻¹."""
        return self.solve((self._lower @ normal)[self._place])

    def selected_inverse(self) -> sparse.csc_array:
        """A⁻¹ where A has stored entries, by Takahashi's recursion."""
        from vbglmm.linalg.direct import kernels  # keeps Numba out of `import vbglmm`

        size, entries = len(self._place), self._precision.tocoo()
        one, two = self._place[entries.row], self._place[entries.col]
        rows, columns = np.maximum(one, two), np.minimum(one, two)
        # SuperLU drops entries that come out as zero, and the recursion needs a place for them.
        cliques = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        cliques.sum_duplicates()
        indptr, indices, _ = kernels.fill(
            cliques.indptr.astype(np.int64), cliques.indices.astype(np.int32), size, 1.0, np.iinfo(np.int64).max
        )
        indices = indices[: indptr[-1]]
        lower = np.asarray(self._lower[indices, np.repeat(np.arange(size), np.diff(indptr))]).ravel()
        values = np.empty(len(lower))
        kernels.invert(indptr, indices, lower, values, 0, size)
        inverse = sparse.csc_array((values, indices, indptr), shape=(size, size))
        selected = np.asarray(inverse[rows, columns]).ravel()
        return sparse.csc_array((selected, (entries.row, entries.col)), shape=(size, size))


def factorize(precision: Matrix) -> DenseRoot | SparseRoot:
    """The factorisation that suits the matrix."""
    return DenseRoot(precision) if isinstance(precision, np.ndarray) else SparseRoot(sparse.csc_array(precision))
