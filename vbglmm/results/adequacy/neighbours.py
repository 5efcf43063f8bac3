"""Checks of whether neighbouring residuals are alike: neighbours in time, or along the covariate of a smooth.

The rows are put in *cells*, which are in order within each series. At a posterior draw, a right model's normal scores
are independent, and so are the cells' standardised sums of them. The statistic is the sum of the products of
neighbouring cells, which has the mean 0, and the number of pairs as its variance.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats, Integers, totals_by
from vbglmm.errors import DataError, VbglmmError
from vbglmm.families.wrappers.correlated import GROUP, RESIDUAL
from vbglmm.formula import Design, Frame, SmoothSpecification, listing
from vbglmm.results.row_values import RowValues

_FEWEST_PAIRS = 10  # with fewer, the statistic is far from normal
_CELLS_A_COLUMN = 8  # along a smooth. Wiggles that are several times finer than its basis then still span a few cells
_ROWS_A_CELL = 20  # where rows are many, the cells are finer still


@dataclass(frozen=True)
class Neighbours:
    """Each row's cell, or -1 for none, and for each cell but the last, whether the next is in the same series.

    `subject` says along what they lie.
    """

    cells: Integers
    is_followed: Booleans
    subject: str

    @classmethod
    def of(cls, series: Integers, places: Integers, subject: str) -> "Neighbours":
        """From each row's series, or -1 for none, and its place in that. Rows that share both make one cell."""
        is_used = series >= 0
        keys, codes = np.unique(series[is_used] * (places.max() + np.int64(1)) + places[is_used], return_inverse=True)
        cells = np.full(len(series), -1)
        cells[is_used] = codes
        return cls(cells, np.diff(keys // (places.max() + 1)) == 0, subject)

    @property
    def count(self) -> int:
        """The number of cells."""
        return len(self.is_followed) + 1

    @property
    def pairs(self) -> int:
        """The number of neighbouring pairs."""
        return int(self.is_followed.sum())

    def totals(self, values: Floats, rows: slice = slice(None)) -> Floats:
        """Each cell's total, (count,), of the values of some rows."""
        return totals_by(self.cells[rows] + 1, values, self.count + 1)[1:]

    def products(self, scores: Floats) -> Floats:
        """The sum over the pairs, (...), of the products of the cells' `scores`, (..., count)."""
        return np.asarray((scores[..., :-1] * scores[..., 1:]) @ self.is_followed)


def in_time(values: RowValues, time: Any, by: Any) -> Neighbours:
    """The rows by their `time`, in the series that `by` labels."""
    column = values.read_complete(time, "time")
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if not (is_ordered or column.dtype.kind in "iufMm" or _holds_dates(column)):
        raise DataError(
            f"The time {column.name!r} has no order ({listing(column.unique().tolist())}). Give numbers, dates or an "
            "ordered categorical."
        )
    places = pd.factorize(column, sort=True)[0]
    if by is not None:
        series, labels = values.subgroups(by, "by")
        found = Neighbours.of(series, places, f"in {column.name}, within {' and '.join(map(str, labels.names))}")
    else:
        found = _in_likely_series(values.design, places, f"in {column.name}")
    if found.pairs < _FEWEST_PAIRS:
        raise DataError(f"The rows have only {found.pairs} pairs of neighbours {found.subject}, too few to check.")
    return found


def _holds_dates(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("date", "datetime")


def _in_likely_series(design: Design, places: Integers, subject: str) -> Neighbours:
    """One series of all the rows, or if that has fewer pairs, a series for each group of some factor."""
    found = [Neighbours.of(np.zeros(len(places), np.int64), places, subject)]
    for own, grouping in zip(design.specification.groupings, design.groupings, strict=True):
        if not own.is_smooth:
            series, labels = own.units(grouping.codes)
            found.append(Neighbours.of(series.astype(np.int64), places, f"{subject}, within {labels.name}"))
    if (residual := design.specification.residual) is not None and residual.term.group:
        series = design.columns[RESIDUAL][:, GROUP].astype(np.int64)
        found.append(Neighbours.of(series, places, f"{subject}, within {residual.grouping.name}"))
    return max(found, key=lambda each: each.pairs)


def along_smooths(design: Design) -> Iterator[tuple[SmoothSpecification, Neighbours]]:
    """For each smooth whose covariate has more values than its basis could follow, the rows in bins of that."""
    specification = design.specification
    smooths = [own for own in specification.groupings if isinstance(own, SmoothSpecification)]
    if not smooths:
        return
    frame = Frame(specification.bound_formula, design.data, observed=False, required=_columns_read(design, smooths))
    for own in smooths:
        with suppress(VbglmmError):  # a loaded fit may lack the user's function that gives the covariate
            x = frame.numbers(own.bars[0].terms[0][0].children[0])
            is_used = np.ones(len(x), dtype=bool) if own.by is None else own.by.read(frame) == own.level
            ordered = np.sort(x[is_used])
            bins = max(_CELLS_A_COLUMN * basis_size(own), len(ordered) // _ROWS_A_CELL)
            places = np.searchsorted(ordered, x) * bins // max(len(ordered), 1)
            found = Neighbours.of(np.where(is_used, 0, -1), places, own.name)
            if found.count > basis_size(own) and found.pairs >= _FEWEST_PAIRS:
                yield own, found


def _columns_read(design: Design, smooths: list[SmoothSpecification]) -> list[str]:
    nodes = (node for own in smooths for node in (own.bars[0].terms[0][0], own.bars[0].by) if node is not None)
    return design.specification.bound_formula.columns_of(nodes)


def basis_size(smooth: SmoothSpecification) -> int:
    """Its k, which counts the constant and the straight line too."""
    return len(smooth.columns) + 2
