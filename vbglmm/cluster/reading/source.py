"""The partitions of a Dask DataFrame, and passes over them whose errors read as they do on one table."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.cluster.engines import DaskEngine, check_held
from vbglmm.cluster.reading.categories import (
    MAX_CATEGORIES,
    Listing,
    list_categories,
    merge_categories,
    with_categories,
)
from vbglmm.errors import VbglmmError
from vbglmm.formula import MAX_COLUMNS, SHOWN_ROWS, BoundFormula, Frame, Table, list_rows
from vbglmm.pieces.engine import Handle

Summary = TypeVar("Summary")


def partitions(data: Any, names: Sequence[str]) -> list[Handle]:
    """Graphs for the partitions, which read only the columns that have these names."""
    check_held(data)
    wanted = [key for key in data.columns if unicodedata.normalize("NFC", str(key)) in names]
    return list(data[wanted or list(data.columns[:1])].to_delayed())


@dataclass(frozen=True)
class _Failure:
    """An error in one partition, and the rows that it names: some as text, and how many there are."""

    error: VbglmmError
    shown: list[str]
    count: int

    @property
    def pattern(self) -> str:
        return str(self.error).replace(list_rows(self.shown, self.count), "\0") if self.count else str(self.error)


class _NotingFrame(Frame):
    """Notes the rows that an error is about to name."""

    def __init__(
        self, noted: list[tuple[list[str], int]], bound_formula: BoundFormula, source: pd.DataFrame, missing: str
    ) -> None:
        self._noted = noted
        super().__init__(bound_formula, source, bound_formula.columns, missing=missing)

    def rows(self, faulty: Booleans, values: Floats | None = None) -> str:
        self._noted.append((self.first_rows(faulty, values), int(np.count_nonzero(faulty))))
        return super().rows(faulty, values)


def _summarise(
    bound_formula: BoundFormula, missing: str, summarise: Callable[[Frame], Summary], rows: pd.DataFrame
) -> Any:
    noted: list[tuple[list[str], int]] = [([], 0)]
    try:
        return summarise(_NotingFrame(noted, bound_formula, rows, missing))
    except VbglmmError as error:
        return _Failure(error, *noted[-1])


def _select(names: Sequence[str], limit: int, partition: pd.DataFrame) -> tuple[pd.DataFrame, Listing]:
    rows = Table(partition).select(names, {})
    return rows, list_categories(rows, limit)


class Source:
    """The columns that a formula uses, and any `extra` ones, read once and kept by an engine in their own partitions.

    Each categorical column has the same `categories` in all of them.
    """

    def __init__(
        self, engine: DaskEngine, data: Any, bound_formula: BoundFormula, missing: str, extra: Sequence[str] = ()
    ) -> None:
        self.engine, self.bound_formula, self.extra, self._missing = engine, bound_formula, extra, missing
        names = list(dict.fromkeys([*bound_formula.columns, *extra]))
        graphs = partitions(data, names)
        limit = max(10 * MAX_CATEGORIES // len(graphs), MAX_COLUMNS)  # enough for any fixed factor
        self.parts, listing = engine.total(partial(_select, names, limit), graphs)
        self.categories = merge_categories(listing)
        if sum(name in self.categories for name, _ in listing) > len(self.categories):
            self.parts = engine.keep(partial(with_categories, self.categories), self.parts)

    def map_partitions(self, summarise: Callable[[Frame], Summary], /) -> list[Summary]:
        """A summary of each partition. An error is that of the first faulty one, with the rows of all that share it."""
        found = self.engine.gather(partial(_summarise, self.bound_formula, self._missing, summarise), self.parts)
        if failures := [each for each in found if isinstance(each, _Failure)]:
            alike = [failure for failure in failures if failure.pattern == failures[0].pattern]
            shown = [row for failure in alike for row in failure.shown][:SHOWN_ROWS]
            rows = list_rows(shown, sum(failure.count for failure in alike))
            raise type(failures[0].error)(failures[0].pattern.replace("\0", rows))
        return found
