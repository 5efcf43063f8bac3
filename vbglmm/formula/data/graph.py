"""The neighbours of `bym2(area, graph = W)`, from a table of pairs, a labelled matrix or a dict of lists."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Integers
from vbglmm.errors import DataError
from vbglmm.formula.data.columns import read_column, shared_labels
from vbglmm.formula.data.relatedness import labelled_matrix
from vbglmm.formula.data.table import Table
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import texts


@dataclass(frozen=True, eq=False)
class Graph:
    """The areas' `labels`, and the positions of each pair of neighbours, once, (2, pairs)."""

    labels: pd.Index
    pairs: Integers

    @property
    def branches(self) -> int:
        """The number of areas, less one for each connected part that is not an island."""
        from scipy.sparse import csgraph  # slow to import, so not at the top

        links = sparse.csr_array((np.ones(self.pairs.shape[1]), tuple(self.pairs)), (len(self.labels),) * 2)
        sizes = np.bincount(csgraph.connected_components(links, directed=False)[1])
        return len(self.labels) - int(np.count_nonzero(sizes > 1))


def read_graph(value: Any, name: str) -> Graph:
    """The graph that the context has under this name. An area is never its own neighbour."""
    what = f"The graph {name!r}"
    if _is_matrix(value):
        matrix, labels = labelled_matrix(value, what)
        _check_symmetry(matrix, labels, what)
        _check_ones(matrix, what)
        ends = np.array(matrix.nonzero())
    elif isinstance(value, Mapping):
        first, second = _listed_pairs(value, what)
        labels, ends = _from_columns(first, second, what)
        listed = sparse.csr_array((np.ones(ends.shape[1], dtype=bool), tuple(ends)), (len(labels),) * 2)
        _check_symmetry(listed.astype(float), labels, what)
    else:
        first, second = _two_columns(value, what)
        labels, ends = _from_columns(first, second, what)
    pairs = np.unique(np.sort(ends[:, ends[0] != ends[1]], axis=0), axis=1)
    if not pairs.size:
        raise DataError(f"{what} has no pair of neighbours. For independent areas, write (1 | area).")
    return Graph(labels, pairs.astype(np.int64))


def _is_matrix(value: Any) -> bool:
    """Whether it is meant as a matrix. Only a table of pairs has two columns that are not named like its rows."""
    if isinstance(value, pd.DataFrame):
        is_like_square = value.shape[1] >= len(value) > 2 or value.shape[1] > 3
        return is_like_square or set(map(str, value.columns)) == set(map(str, value.index)) != {"0", "1"}
    if isinstance(value, np.ndarray):
        return value.ndim == 2 and value.shape[1] != 2
    return sparse.issparse(value) or (isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) == 2)


def _two_columns(value: Any, what: str) -> list[pd.Series]:
    if isinstance(value, np.ndarray | list | tuple):
        value = pd.DataFrame(list(value)).rename(columns=str)
    names = list(value.columns) if isinstance(value, pd.DataFrame) else list(getattr(value, "column_names", ()))
    names = names or list(getattr(value, "columns", ()))
    if len(names) != 2:
        found = f"has the columns {listing(names)}" if names else f"is a {type(value).__name__}"
        raise DataError(
            f"{what} {found}. Give a table with just two columns and a row for each pair of neighbours, a square "
            "DataFrame labelled on both axes, or a dict of each area's neighbours."
        )
    table = value if isinstance(value, pd.DataFrame) else Table(value).select(names, {})
    return [table.iloc[:, 0], table.iloc[:, 1]]


def _listed_pairs(neighbours: Mapping[Any, Any], what: str) -> list[pd.Series]:
    """Each area is paired with itself too, so that an island is among the labels."""
    if not all(isinstance(others, Iterable) and not isinstance(others, str) for others in neighbours.values()):
        raise DataError(f"{what} is a dict, so it needs a list of neighbours for each area.")
    pairs = [(area, other) for area, others in neighbours.items() for other in (area, *others)]
    return [pd.Series([pair[side] for pair in pairs]) for side in range(2)]


def _from_columns(first: pd.Series, second: pd.Series, what: str) -> tuple[pd.Index, Integers]:
    """The sorted labels in two columns, and the positions, (2, n), of those in the rows that have both."""
    labels, codes = shared_labels([read_column(side, what) for side in (first, second)])
    return labels, codes[:, (codes >= 0).all(axis=0)]


def _check_symmetry(matrix: sparse.csr_array, labels: pd.Index, what: str) -> None:
    if not np.isfinite(matrix.data).all():
        raise DataError(f"{what} has missing or infinite values. Write 0 for areas that are not neighbours.")
    rows, columns = ((matrix - matrix.T) > 0.0).nonzero()
    if not len(rows):
        return
    one, two = texts(labels[[rows[0], columns[0]]])
    if matrix[columns[0], rows[0]]:
        raise DataError(
            f"{what} is not symmetric: it has {matrix[rows[0], columns[0]]:g} and {matrix[columns[0], rows[0]]:g} for "
            f"{one!r} and {two!r}. If its rows were standardised, pass W > 0."
        )
    raise DataError(
        f"{what} is not symmetric: {two!r} is a neighbour of {one!r}, but {one!r} is not one of {two!r}. Add the "
        "missing pairs, as in (W + W.T) > 0."
    )


def _check_ones(matrix: sparse.csr_array, what: str) -> None:
    if len(others := np.setdiff1d(matrix.data, (0.0, 1.0))):
        raise DataError(
            f"{what} must have 1 for neighbours and 0 for other pairs, and it has {listing(others.tolist(), 3)}. "
            "Weights and distances cannot be used."
        )
