"""Grouping factors whose levels are not just those of the rows: a series, the labels of a matrix, and a smooth."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers, pair_keys
from vbglmm.errors import DataError, FormulaError, suggestion, warn
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Labels, Value, cross, match, numbers, text_levels
from vbglmm.formula.design.covariates import Covariate, code_rows
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.groups import Grouping, GroupingSpecification
from vbglmm.formula.design.steps import learn_steps
from vbglmm.formula.syntax import Node, brief

_MAX_TIME = 2.0**52  # beyond this a float cannot tell a whole number
_MAX_CURVES = 50  # each has an SD of its own, and a dense block that every row carries
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WHOLE = text_levels(["(all)"])


@dataclass(frozen=True, eq=False)
class SeriesSpecification(GroupingSpecification):
    """`ar1(time | g)`. Its `variables` are the group's and then the time, and its levels their observed pairs.

    `times`, (levels, 2) and sorted, has each level's position in `series` and its time. That is a number, or a position
    in `time_levels` if the time is a factor.
    """

    series: pd.Index = field(default_factory=lambda: _WHOLE)
    time_levels: pd.Index | None = None
    times: Floats = field(default_factory=lambda: np.empty((0, 2)))

    def learn(self, frame: Frame, warnings: list[str]) -> "SeriesSpecification":
        value, node = self._time(frame), self.variables[-1]
        is_factor = isinstance(value, Labels) and value.kind == "factor"
        if isinstance(value, Labels) and value.kind in ("text", "date"):
            found = "text" if value.kind == "text" else "finer than a date"
            raise DataError(
                f"The time {brief(node.name)!r} of {self.name} is {found}, so its steps are not known. Give it as "
                f"whole numbers, or list them in order, as in factor({brief(node.text)}, levels = c(...))."
            )
        time_levels = learn_steps(frame, self.bars[0], warnings) if is_factor else None
        own = replace(self, series=self._groups(frame).levels, time_levels=time_levels)
        _, times, levels = own._read(frame)
        steps = np.diff(times, axis=0)
        if not (steps[:, 0] == 0.0).any():
            raise DataError(f"No series of {self.name} has two different times, so its correlation cannot be told.")
        return replace(own, times=times, levels=levels)

    def _time(self, frame: Frame) -> Value:
        """Dates count as days."""
        value = frame.variable(self.variables[-1])
        if isinstance(value, Labels) and value.kind == "date" and all(map(_DATE.fullmatch, value.levels)):
            return replace(value, kind="days")
        return value

    def _groups(self, frame: Frame) -> Labels:
        parts = [frame.labels(node) for node in self.variables[:-1]]
        return cross(parts) if parts else Labels(np.zeros(frame.count, np.int32), _WHOLE, "factor")

    def _read(self, frame: Frame) -> tuple[Integers, Floats, pd.Index]:
        """Each row's pair, the sorted distinct pairs, and their labels. New series are numbered after the known."""
        node, groups = self.variables[-1], self._groups(frame)
        if self.time_levels is None:
            time = numbers(self._time(frame))
            problem = f"The time {brief(node.name)!r} of {self.name} is not a whole number"
            advice = "Count it in steps, such as days or visits, or make it a factor to use only its order."
            frame.refuse((time != np.rint(time)) | (np.abs(time) > _MAX_TIME), problem, time, advice)
        else:
            time = code_rows(frame, node, self.time_levels).astype(float)
        positions = match(groups.levels, self.series)
        positions[positions < 0] = len(self.series) + np.arange(np.count_nonzero(positions < 0))
        pairs = np.column_stack([positions[groups.codes], time])
        _, first, codes = np.unique(pair_keys(pairs), return_index=True, return_inverse=True)
        parts = [replace(each, codes=each.codes[first]) for each in map(frame.labels, self.variables)]
        crossed = cross(parts)
        return codes, pairs[first], crossed.levels[crossed.codes]

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        blank = super().apply(frame, False)
        if not (groups and frame.count):
            return blank
        codes, times, levels = self._read(frame)
        positions = np.minimum(np.searchsorted(pair_keys(self.times), pair_keys(times)), len(self.times) - 1)
        is_new = (self.times[positions] != times).any(axis=1)
        positions[is_new] = len(self.times) + np.arange(is_new.sum())
        return replace(blank, codes=positions[codes].astype(np.int32), unseen=levels[is_new], new_times=times[is_new])

    def units(self, codes: Integers) -> tuple[Integers, pd.Index]:
        """Whole series, unless there is only one."""
        if len(self.series) == 1:
            return super().units(codes)
        name = ":".join(node.name for node in self.variables[:-1])
        return self.times[codes, 0].astype(np.int32), self.series.rename(name)


@dataclass(frozen=True, eq=False)
class RelatedSpecification(GroupingSpecification):
    """`gr(id, cov = A)`. Its levels are the matrix's labels, and `counts` has each one's fitted rows."""

    counts: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def matrix_name(self) -> str:
        assert self.bars[0].matrix is not None
        return self.bars[0].matrix.name

    def learn(self, frame: Frame, warnings: list[str]) -> "RelatedSpecification":
        levels = frame.bound_formula.matrices[self.bars[0].matrix].labels
        factor = cross([frame.labels(node) for node in self.variables])
        levels = _spaced_like(levels, factor.levels)
        positions = match(factor.levels, levels)
        if len(lacking := factor.levels[positions < 0]):
            raise DataError(
                f"The matrix {self.matrix_name!r} lacks {len(lacking):,} of the levels of {self.name}: "
                f"{listing(lacking)}.{suggestion(lacking[0], levels[:1000])} Its labels are {listing(levels)}."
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
    by: Covariate | None = None
    level: int = 0

    @property
    def name(self) -> str:
        return self.bars[0].name + ("" if self.by is None else f":{self.by.names(False)[self.level]}")

    def for_each_level(self, variables: Mapping[Node, Covariate]) -> list["SmoothSpecification"]:
        """The curves that the term stands for."""
        own, bar = replace(self, levels=_WHOLE), self.bars[0]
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


def specify(plain: GroupingSpecification) -> GroupingSpecification:
    """A factor as the class that its bars call for."""
    bar, fields = plain.bars[0], (plain.variables, plain.layouts, plain.correlated, plain.levels, plain.bars)
    if bar.kind in ("ar1", "s"):
        return SeriesSpecification(*fields) if bar.kind == "ar1" else SmoothSpecification(*fields)
    return plain if bar.matrix is None else RelatedSpecification(*fields)
