"""Grouping factors whose levels are not just those of the rows: the labels of a matrix or of a map, and a smooth."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Integers
from vbglmm.errors import DataError, FormulaError, suggestion, warn
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import cross, match, text_levels
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.groups import WHOLE, Grouping, GroupingSpecification
from vbglmm.formula.design.members import MembershipSpecification
from vbglmm.formula.design.sites import FieldSpecification, SeriesSpecification
from vbglmm.formula.syntax import Node, brief

_MAX_CURVES = 50  # each has an SD of its own, and a dense block that every row carries


@dataclass(frozen=True, eq=False)
class RelatedSpecification(GroupingSpecification):
    """`gr(id, cov = A)`. Its levels are the matrix's labels, and `counts` has each one's fitted rows."""

    counts: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def matrix_name(self) -> str:
        assert self.bars[0].matrix is not None
        return self.bars[0].matrix.name

    def learn(self, frame: Frame, warnings: list[str]) -> "RelatedSpecification":
        labels = frame.bound_formula.matrices[self.bars[0].matrix].labels
        return self._with_labels(frame, labels, f"The matrix {self.matrix_name!r}")

    def _with_labels(self, frame: Frame, labels: pd.Index, source: str, advice: str = "") -> Self:
        """With these labels as its levels. They must include those of the rows."""
        factor = cross([frame.labels(node) for node in self.variables])
        levels = _spaced_like(labels, factor.levels)
        positions = match(factor.levels, levels)
        if len(lacking := factor.levels[positions < 0]):
            raise DataError(
                f"{source} lacks {len(lacking):,} of the levels of {self.name}: {listing(lacking)}."
                f"{suggestion(lacking[0], levels[:1000])} Its labels are {listing(levels)}.{advice}"
            )
        if len(positions) == 1:
            raise DataError(f"The rows have only one level of {self.name}, and a variance needs several.")
        return replace(self, levels=levels, counts=np.bincount(positions[factor.codes], minlength=len(levels)))

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        grouping = super().apply(frame, bool(groups))
        if groups and len(grouping.unseen):
            warn(f"The matrix {self.matrix_name!r} lacks {listing(grouping.unseen)}, taken as related to no other.")
        return grouping

    def units(self, codes: Integers) -> tuple[Integers, pd.Index]:
        used, codes = np.unique(codes, return_inverse=True)
        return codes, self.levels[used].rename(self.name)


@dataclass(frozen=True, eq=False)
class MapSpecification(RelatedSpecification):
    """`bym2(area, graph = W)`. Its levels are the graph's areas, and it has a hidden one for each of the `branches`."""

    saved = ("branches",)

    branches: int = 0

    @property
    def hidden(self) -> int:
        return self.branches

    @property
    def matrix_name(self) -> str:
        return str(dict(self.bars[0].settings)["graph"])

    def learn(self, frame: Frame, warnings: list[str]) -> "MapSpecification":
        graph = frame.bound_formula.graphs[self.matrix_name]
        advice = " In a table of neighbours, give an island a row whose second column is empty."
        own = self._with_labels(frame, graph.labels, f"The graph {self.matrix_name!r}", advice)
        return replace(own, branches=graph.branches)

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        grouping = GroupingSpecification.apply(self, frame, bool(groups))
        if groups and len(grouping.unseen):
            raise DataError(
                f"The graph {self.matrix_name!r} lacks {listing(grouping.unseen)}. An area can be predicted if it is "
                'in the graph, even with no rows. For no area in particular, use effects="marginal" without its column.'
            )
        return grouping


def _spaced_like(levels: pd.Index, groups: pd.Index) -> pd.Index:
    """A matrix's labels, with any spaces that the rows have round them, since `pedigree` takes those away."""
    if levels.dtype.kind != "O" or groups.dtype.kind != "O":
        return levels
    spaced = {word.strip(): word for word in groups.difference(levels)}
    return text_levels([spaced.get(word, word) for word in levels]) if spaced else levels


@dataclass(frozen=True, eq=False)
class SmoothSpecification(GroupingSpecification):
    """The penalised part of `s(x)`: one level, with an effect for each column of the basis.

    With `by`, its columns are zero but in the rows that have that factor's level number `level`.
    """

    is_smooth = True
    saved = ("level",)
    by: Covariate | None = None
    level: int = 0

    @property
    def name(self) -> str:
        return self.bars[0].name + ("" if self.by is None else f":{self.by.names(False)[self.level]}")

    def for_each_level(self, variables: Mapping[Node, Covariate]) -> list["SmoothSpecification"]:
        """The curves that the term stands for."""
        own, bar = replace(self, levels=WHOLE), self.bars[0]
        if bar.by is None:
            return [own]
        if (levels := variables[bar.by].levels) is None or len(levels) > _MAX_CURVES:
            found = "is numeric" if levels is None else f"has {len(levels):,}"
            raise FormulaError(
                f"In {brief(bar.text)}: by = takes a factor with at most {_MAX_CURVES} levels, and {bar.by.name!r} "
                f"{found}.{f' If its values are labels, write by = factor({bar.by.text}).' * (levels is None)}"
            )
        return [replace(own, by=variables[bar.by], level=level) for level in range(len(levels))]

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        values = self._values(frame)
        if self.by is not None and frame.count:
            values = values * (self.by.read(frame) == self.level)[:, None]
        return Grouping(self.name, self.columns, self.blocks, self.levels, np.zeros(frame.count, np.int32), values)


_BY_KIND: dict[str, type[GroupingSpecification]] = {
    "ar1": SeriesSpecification,
    "gp": FieldSpecification,
    "ou": FieldSpecification,
    "bym2": MapSpecification,
    "mm": MembershipSpecification,
    "s": SmoothSpecification,
}


def specify(plain: GroupingSpecification) -> GroupingSpecification:
    """A factor as the class that its bars call for."""
    bar = plain.bars[0]
    if bar.is_plain:
        return plain
    kind = _BY_KIND.get(bar.kind, RelatedSpecification)
    return kind(plain.variables, plain.layouts, plain.correlated, plain.levels, plain.bars)
