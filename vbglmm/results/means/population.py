"""The rows of every cell of a table of means: a reference grid, by setting and by subgroup."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.errors import DataError, VbglmmError
from vbglmm.formula import Design
from vbglmm.results.means.reference_grid import CELL, SHARE, ReferenceGrid, length_column

_ROWS_AT_ONCE = 1 << 16
_MOST_DISTINCT = 0.75  # a share of the rows. Beyond it, merging the rows that repeat saves too little


class Stack(NamedTuple):
    """Some rows of `data`, each with its share of the average in its cell. The `cells` are in rising order."""

    data: pd.DataFrame
    cells: Integers
    shares: Floats


@dataclass(frozen=True)
class Population:
    """The rows of a `grid` under each of some `settings`, and within those by subgroup, if there are `subgroups`.

    `subgroups` has the number of each row's, and their labels.
    """

    grid: ReferenceGrid
    settings: pd.Index
    subgroups: tuple[Integers, pd.Index] | None = None

    @cached_property
    def _choices(self) -> pd.DataFrame:
        return self._with_categories(self.grid.choices(self.settings))

    def _with_categories(self, data: pd.DataFrame) -> pd.DataFrame:
        """With text as categories, which are much quicker to repeat and to read, unless some function reads it."""
        bound_formula = self.grid.design.specification.bound_formula
        structure = bound_formula.structure
        nodes = (*structure.covariates, *structure.groups, *bound_formula.offsets, *structure.other_offsets)
        nodes += structure.residual_variables
        in_functions = bound_formula.columns_of(node for node in nodes if node.kind != "name")
        return data.astype(
            {name: "category" for name in data if data[name].dtype.kind == "O" and name not in in_functions}
        )

    @cached_property
    def _rows(self) -> tuple[Stack, pd.Index | None]:
        """The distinct rows before any setting, with their subgroups as cells, and the labels of those."""
        data, weights = self.grid.rows(set(self._choices), len(self._choices) // len(self.settings))
        data = self._with_categories(data)
        codes, labels = self.subgroups or (np.zeros(len(data), np.intp), None)
        counted = np.flatnonzero(weights > 0.0)
        if not len(counted):
            raise DataError("There are no complete rows to average over.")
        kinds = pd.factorize(_kinds_of_row(data, codes)[counted])[0]
        examples = np.empty(kinds.max() + 1, np.intp)
        examples[kinds] = np.arange(len(kinds))
        weights = totals_by(kinds, weights[counted], len(examples))
        present, codes = np.unique(codes[counted[examples]], return_inverse=True)
        order = np.argsort(codes, kind="stable")
        shares = weights / totals_by(codes, weights, len(present))[codes]
        rows = Stack(data.iloc[counted[examples][order]], codes[order], shares[order])
        return rows, None if labels is None else labels[present]

    @cached_property
    def index(self) -> pd.Index:
        """The cells' labels: each setting, and in it each subgroup."""
        labels = self._rows[1]
        if labels is None:
            return self.settings
        if self.settings.names[0] is None:
            return labels
        if shared := set(labels.names).intersection(self.settings.names):
            raise VbglmmError(f"{shared.pop()!r} is in both by= and within=. Keep it in one of them.")
        return pd.MultiIndex.from_frame(
            self.settings.to_frame(index=False).merge(labels.to_frame(index=False), "cross")
        )

    @property
    def size(self) -> int:
        """The number of distinct rows in all the cells together."""
        return len(self._choices) * len(self._rows[0].cells)

    def stack_spans(self) -> list[slice]:
        """Spans of the settings' choices, each of which makes a table of modest size."""
        step = max(_ROWS_AT_ONCE // len(self._rows[0].cells), 1)
        return [slice(start, start + step) for start in range(0, len(self._choices), step)]

    def stack(self, span: slice) -> Stack:
        """The rows under each of a span of the choices."""
        rows, _ = self._rows
        choices = self._choices.iloc[span]
        subgroups = len(self.index) // len(self.settings)
        cells = (subgroups * choices[CELL].to_numpy()[:, None] + rows.cells).ravel()
        order = np.argsort(cells, kind="stable")
        choice, row = np.divmod(order, len(rows.cells))
        parts = rows.data.iloc[row], choices.drop(columns=[CELL, SHARE]).iloc[choice]
        data = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        return Stack(data, cells[order], choices[SHARE].to_numpy()[choice] * rows.shares[row])

    def replay(self, data: pd.DataFrame, factors: Collection[int]) -> Design:
        """The design of a stack's rows, with the groups of the factors that have these numbers."""
        design = self.grid.design.specification.replay(data, groups=frozenset(factors), offset=self.grid.offset)
        groupings = list(design.groupings)
        for number, own in enumerate(design.groupings):
            if length_column(number) in data:
                lengths = data[length_column(number)].to_numpy()[design.kept]
                groupings[number] = replace(own, values=own.covariates * lengths[:, None], lengths=lengths)
        return replace(design, groupings=tuple(groupings))


def _kinds_of_row(data: pd.DataFrame, subgroups: Integers) -> Integers:
    """A number for each row, which rows share only if they agree in their subgroup and in every column."""
    kinds = subgroups
    for _, column in data.items():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) > _MOST_DISTINCT * len(data):
            return np.arange(len(data))
        kinds = pd.factorize(kinds * len(values) + codes)[0]
    return kinds
