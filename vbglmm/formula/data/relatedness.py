"""The labelled matrix of `gr(id, cov = A)` or `gr(id, precision = P)`, checked and held as a sparse precision."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.formula.data.columns import read_column
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import labels, match

_ASYMMETRY = 1e-6  # as a correlation. More than a file's rounding would leave
_SINGULAR = 1e-8  # a level with so little of its variance to itself is a combination of the others
_FLOOR = 1e-6  # on a singular matrix's eigenvalues, as correlations: no data can see it, and it leaves ten digits
_ROUNDING = 0.01  # the most that a correlation may move to mend negative eigenvalues, which a file's rounding makes
_NEGLIGIBLE = 1e-11  # as a partial correlation: what rounding leaves in an inverse where it should be zero


@dataclass(frozen=True, eq=False, repr=False)
class Relatedness:
    """The inverse of a relationship matrix, for `gr(id, precision = P)`. `vbglmm.pedigree` returns one.

    precision: the inverse, as a SciPy sparse array.
    labels: the individual of each row and column.
    """

    precision: sparse.csr_array
    labels: pd.Index
    _moments: tuple[Floats | None, float] = field(default=(None, 0.0))  # the matrix's diagonal, and log det precision

    def __repr__(self) -> str:
        return f"<Relatedness of {len(self.labels):,} individuals, with {self.precision.nnz:,} entries>"

    @property
    def inbreeding(self) -> pd.Series:
        """Each individual's inbreeding coefficient: the relationship matrix's diagonal, less 1."""
        assert self._moments[0] is not None
        return pd.Series(self._moments[0] - 1.0, self.labels, name="inbreeding")


def read_relatedness(value: Any, name: str, is_precision: bool) -> Relatedness:
    """From a DataFrame labelled on both axes, a pair of a matrix and its labels, or what `pedigree` returns."""
    what = f"The {'precision' if is_precision else 'covariance'} matrix {name!r}"
    if isinstance(value, Relatedness):
        if not is_precision:
            raise DataError(f"{name!r} is the inverse of a relationship matrix. Write precision = {name}, not cov =.")
        return value
    matrix, levels = labelled_matrix(value, what)
    if not np.isfinite(matrix.data).all():
        raise DataError(f"{what} has missing or infinite values.")
    if not ((diagonal := matrix.diagonal()) > 0.0).all():
        bad = listing(levels[diagonal <= 0.0])
        raise DataError(f"{what} is not positive definite: its diagonal is zero or negative for {bad}.")
    uneven = sparse.coo_array(matrix - matrix.T)
    if (sizes := np.abs(uneven.data) / np.sqrt(diagonal[uneven.row] * diagonal[uneven.col])).max(
        initial=0
    ) > _ASYMMETRY:
        one, two = uneven.row[sizes.argmax()], uneven.col[sizes.argmax()]
        raise DataError(
            f"{what} is not symmetric: it has {matrix[one, two]:g} and {matrix[two, one]:g} for the pair "
            f"{listing(levels[[one, two]])}."
        )
    matrix = sparse.csr_array((matrix + matrix.T) / 2)
    return Relatedness(matrix, levels) if is_precision else _inverted(matrix.toarray(), levels, what)


def labelled_matrix(value: Any, what: str) -> tuple[sparse.csr_array, pd.Index]:
    """The matrix with its columns in the order of its rows, and their labels."""
    if isinstance(value, pd.DataFrame):
        is_sparse = len(value.columns) and all(isinstance(each, pd.SparseDtype) for each in value.dtypes)
        entries = value.sparse.to_coo() if is_sparse and value.dtypes.iloc[0].fill_value == 0 else value
        axes = value.index, value.columns
    elif isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) == 2:
        entries, axes = value[0], (value[1], value[1])
    else:
        raise DataError(
            f"{what} is a {type(value).__name__}, which has no labels, and levels are never matched by position. Give "
            "a DataFrame labelled on both axes, or a pair (matrix, labels)."
        )
    if np.shape(entries) != (len(axes[0]),) * 2:
        raise DataError(
            f"{what} must be square, with a label for each row, but it has the shape {np.shape(entries)} and "
            f"{len(axes[0]):,} labels. If its first column holds the labels, read it with index_col=0."
        )
    if all(isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.name is None for axis in axes):
        raise DataError(
            f"{what} has only pandas' default labels, and levels are never matched by position. Give it the levels as "
            "its index and columns, as in pd.DataFrame(matrix, index=list(ids), columns=list(ids))."
        )
    rows, columns = (_distinct_labels(axis, what) for axis in axes)
    if ((positions := match(rows, columns)) < 0).any():
        raise DataError(f"{what} needs the same labels on both axes, but has no column {listing(rows[positions < 0])}.")
    try:
        matrix = sparse.csr_array(entries if sparse.issparse(entries) else np.asarray(entries, float), dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold only numbers.") from None
    return matrix[:, positions], rows


def _distinct_labels(values: Any, what: str) -> pd.Index:
    """Labels in their given order, spelt as those of a grouping factor are."""
    column, missing = read_column(pd.Series(list(values) if isinstance(values, pd.MultiIndex) else values), what)
    if missing is not None:
        raise DataError(f"{what} has a missing label.")
    factor = labels(column)
    if not (levels := factor.levels[factor.codes]).is_unique:
        raise DataError(f"{what} has {listing(levels[levels.duplicated()].unique())} more than once.")
    return levels


def _inverted(covariance: Floats, levels: pd.Index, what: str) -> Relatedness:
    variances = covariance.diagonal().copy()
    root, failed = lapack.dpotrf(covariance, lower=1)
    if failed or (root.diagonal() ** 2 / variances).min() < _SINGULAR:
        return _inverted_singular(covariance, levels, what)
    inverse = lapack.dpotri(root, lower=1)[0]
    return Relatedness(
        _without_rounding(inverse + np.tril(inverse, -1).T),
        levels,
        (variances, -2.0 * float(np.log(root.diagonal()).sum())),
    )


def _inverted_singular(covariance: Floats, levels: pd.Index, what: str) -> Relatedness:
    """The inverse once each direction with no variance has a negligible one, which holds the effects near zero there.

    A genomic matrix has such directions if its markers are centred or fewer than its individuals, or if it has clones.
    """
    variances = covariance.diagonal().copy()
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    moves = vectors**2 @ np.maximum(-values, 0.0)  # of the diagonal, which bound those of the other entries
    if moves.max() > _ROUNDING:
        raise DataError(
            f"{what} is not positive definite, nor merely singular: as correlations, it has the eigenvalue "
            f"{values[0]:.2g}. Check its entries for {listing(levels[np.argsort(-moves)[:3]])}, which add most to that."
        )
    values = np.maximum(values, _FLOOR)
    root = vectors / np.sqrt(values) / scale[:, None]
    log_determinant = -float(np.log(values).sum() + np.log(variances).sum())
    return Relatedness(_without_rounding(root @ root.T), levels, (variances, log_determinant))


def _without_rounding(inverse: Floats) -> sparse.csr_array:
    scale = np.sqrt(inverse.diagonal())
    inverse[np.abs(inverse) < _NEGLIGIBLE * np.outer(scale, scale)] = 0.0
    return sparse.csr_array(inverse)
