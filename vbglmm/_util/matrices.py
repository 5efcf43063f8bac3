"""Matrix algebra that several layers need."""

from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from vbglmm._util.arrays import Floats

Matrix: TypeAlias = Floats | sparse.csr_array

WIDE = 16  # columns, from which a batch of matrices is quicker one at a time in LAPACK than all at once in NumPy


def invert_upper(matrix: Floats) -> Floats:
    """The inverse of an upper triangular matrix, by substitution, which unlike pivoting ignores its columns' scales."""
    return np.asarray(lapack.dtrtri(matrix)[0]) if len(matrix) else matrix


def weighted_gram(matrix: Matrix, weights: Floats) -> Floats:
    """matrixᵀ diag(weights) matrix, as a dense array."""
    product = matrix.T * weights @ matrix
    return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())


def with_last_column(matrix: sparse.csr_array, column: Floats) -> sparse.csr_array:
    """[matrix column], which stores the column's zeros too."""
    rows, width = matrix.shape
    ends = matrix.indptr[1:]
    values = np.insert(matrix.data, ends, column)
    indices = np.insert(matrix.indices, ends, width)
    return sparse.csr_array((values, indices, matrix.indptr + np.arange(rows + 1)), (rows, width + 1))


def invert_lower_batch(roots: Floats) -> Floats:
    """Invert (N, u, u) lower triangular matrices by substitution, which unlike pivoting ignores their rows' scales."""
    if roots.shape[1] >= WIDE and roots.dtype != object:
        solved = (lapack.dtrtri(root.T) for root in np.tril(roots))
        return np.reshape([upper.T * np.nan if failed else upper.T for upper, failed in solved], roots.shape)
    lower = np.ascontiguousarray(roots.transpose(1, 2, 0))  # a product of tiny matrices is slow, and of long rows quick
    inverse = np.zeros_like(lower)
    for row in range(len(lower)):
        inverse[row, row] = reciprocal = 1.0 / lower[row, row]
        if row:
            inverse[row, :row] = (lower[row, :row, None] * inverse[:row, :row]).sum(axis=0) * -reciprocal
    return inverse.transpose(2, 0, 1)


def triangular_root(matrix: Floats) -> Floats:
    """The square, upper triangular R, with no negative diagonal entry, such that Rᵀ R = matrixᵀ matrix."""
    rows, columns = matrix.shape
    if columns <= 1:
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix)).reshape(columns, columns)
    root, places = np.zeros((columns, columns)), np.arange(columns)
    root[:rows] = lapack.dgeqrf(matrix, lwork=64 * columns)[0][:columns]
    root[places[:, None] > places] = 0.0
    return root * np.where(root.diagonal() < 0.0, -1.0, 1.0)[:, None]


def squared_distances(first: Floats, second: Floats) -> Floats:
    """The squared distances, (N, K), between the rows of (N, d) and those of (K, d)."""
    squares = np.einsum("ij,ij->i", first, first)[:, None] + np.einsum("ij,ij->i", second, second)
    squares -= 2.0 * (first @ second.T)
    return np.asarray(np.abs(squares, out=squares))  # rounding can leave a zero slightly negative
