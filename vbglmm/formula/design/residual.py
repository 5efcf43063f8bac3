"""Where each row is for `residual=`: in which group, at what time or visit, and in which arm."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.errors import DataError, VbglmmError
from vbglmm.families.wrappers.correlated import ARM, GROUP, TIME
from vbglmm.formula.data.order import in_natural_order
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Labels, match, numbers
from vbglmm.formula.design.covariates import Outline, merge_levels
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.groups import GroupingSpecification
from vbglmm.formula.design.sites import crossed_groups, numbered_after
from vbglmm.formula.design.steps import (
    continuous_times,
    is_between_steps,
    is_factor_time,
    levels_in_table,
    order_steps,
    time_value,
    whole_times,
)
from vbglmm.formula.parse.residual import IN_TIME, Residual
from vbglmm.formula.syntax import Node, brief

# `us` then has 210 parameters. A pattern of `toep` must fit in 64 bits, and `cs` ties every pair of a group's rows.
_MOST_VISITS = {"us": 20, "toep": 60, "cs": 1000}
_MOST_ARMS = 20
_ROUNDING = 2e-15  # of a time: the error of a few operations


@dataclass(frozen=True, eq=False)
class ResidualSpecification:
    """The `term` of `residual=`, with its `visits` if the time is a set of labels, and its `arms` if it has any.

    The rest is known once whole groups have been seen: the labels of the `groups`, unless they are too many to gather,
    and the `spacing` of the times, which is their longest common step, their typical gap and their extent.
    """

    term: Residual
    visits: pd.Index | None = None
    arms: pd.Index | None = None
    groups: pd.Index | None = None
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)

    @classmethod
    def learn(cls, term: Residual, map_partitions: MapPartitions, warnings: list[str]) -> "ResidualSpecification":
        """From data in any number of parts, which may divide the groups."""
        visits = None
        if term.kind not in IN_TIME or (
            term.kind == "ar1" and any(map_partitions(partial(is_factor_time, node=term.time, term=term.name)))
        ):
            visits = _levels(term.time, map_partitions, has_steps=term.kind in ("ar1", "toep"))
            if len(visits) > _MOST_VISITS.get(term.kind, np.inf):
                raise DataError(
                    f"{term.name} has {len(visits):,} visits, and the limit is {_MOST_VISITS[term.kind]:,}. Each value "
                    f"of {brief(term.time.name)!r} is a visit. For times that differ by group, use ou() or ar1()."
                )
            if visits.dtype.kind == "f" and (is_alike := _are_alike(np.sort(visits))).any():
                raise DataError(
                    f"In {term.name}, two visits differ from {np.sort(visits)[is_alike.argmax()]:g} only by rounding "
                    f"error. Round {brief(term.time.name)!r} first."
                )
            if term.kind in ("ar1", "toep"):
                visits = order_steps(visits, term.time, term.name, warnings)
            else:
                visits = in_natural_order(visits)
        arms = None if term.by is None else _levels(term.by, map_partitions, has_steps=False)
        if arms is not None and len(arms) > _MOST_ARMS:
            raise DataError(f"by = in residual= has {len(arms):,} levels, and the limit is {_MOST_ARMS}.")
        return cls(term, visits, arms)

    @property
    def grouping(self) -> GroupingSpecification:
        """Its groups, as a factor with no effects."""
        return GroupingSpecification(self.term.group, (), ())

    def labels(self, frame: Frame) -> Labels:
        """Each row's group."""
        return crossed_groups(frame, self.term.group)

    def _times(self, frame: Frame) -> Floats:
        if self.term.kind == "ou":
            return continuous_times(frame, self.term.time)
        if self.visits is None:
            return whole_times(frame, self.term.time, None, self.term.name)
        return _positions(frame, self.term.time, self.visits)

    def _new_times(self, frame: Frame) -> Floats:
        """The times of new rows, with NaN in just those that are between the steps of a series."""
        if self.term.kind == "ou" or self.visits is not None:
            return self._times(frame)
        times = numbers(time_value(frame, self.term.time))
        return np.where(is_between_steps(times), np.nan, times)

    def _arms(self, frame: Frame) -> Floats:
        if self.term.by is None or self.arms is None:
            return np.zeros(frame.count)
        return _positions(frame, self.term.by, self.arms)

    def _groups(self, frame: Frame) -> Floats:
        labels = self.labels(frame)
        return (labels.codes if self.groups is None else numbered_after(labels, self.groups)).astype(float)

    def fitted_rows(self, frame: Frame) -> Floats:
        """The `RESIDUAL` columns of rows that are data, (n, 3)."""
        where = np.column_stack([self._groups(frame), self._times(frame), self._arms(frame)])
        order = np.lexsort([where[:, TIME], where[:, GROUP]])
        changes = np.diff(where[order], axis=0) != 0.0
        changes[:, TIME] = ~_are_alike(where[order, TIME])
        self._refuse(frame, order, ~changes[:, GROUP] & changes[:, ARM], self._two_arms)
        self._refuse(frame, order, ~changes[:, GROUP] & ~changes[:, TIME], self._repeated)
        return where

    def new_rows(self, frame: Frame) -> Floats:
        """The same for other rows. A mean needs none of it, so whatever they lack or get wrong is left as NaN."""
        where = np.full((frame.count, 3), np.nan)
        term = self.term
        needs = term.group, (term.time,), () if term.by is None else (term.by,)
        for place, (nodes, read) in enumerate(zip(needs, (self._groups, self._new_times, self._arms), strict=True)):
            names = frame.bound_formula.columns_of(nodes)
            if frame.count and set(names) <= set(frame.source.columns):
                with suppress(VbglmmError):
                    own = Frame(frame.bound_formula, frame.source[frame.kept], names, observed=False)
                    if own.count:
                        where[own.kept, place] = read(own)
        return where

    def _repeated(self, group: str, time: str) -> tuple[str, str]:
        noun = "time" if self.term.kind in IN_TIME else "visit"
        advice = "Keep one row for each. If the labels of the groups are reused, cross them, as in site:id."
        if not self.term.group:
            advice = f"If the rows are several series, name their group, as in {self.term.kind}(time | id)."
        return f"{self.term.name} has a repeated {noun}: {group} has more than one row at {time}", advice

    def _two_arms(self, group: str, time: str) -> tuple[str, str]:
        advice = "A group has one covariance. If the labels of the groups are reused in each arm, write arm:id."
        return f"by = in residual= must be the same within a group, and it changes within {group}", advice

    def _refuse(
        self, frame: Frame, order: Integers, is_faulty: Booleans, describe: Callable[[str, str], tuple[str, str]]
    ) -> None:
        """Name the first fault, where one lies between a row in this `order` and the next."""
        if not is_faulty.any():
            return
        pair = order[is_faulty.argmax() : is_faulty.argmax() + 2]
        group, time = (own.levels[own.codes[pair[:1]]] for own in (self.labels(frame), frame.labels(self.term.time)))
        problem, advice = describe(f"the group {listing(group)}" if self.term.group else "the series", listing(time))
        frame.refuse(np.isin(np.arange(frame.count), pair), f"{problem},", None, advice)

    def with_groups(self, frame: Frame) -> "ResidualSpecification":
        """With the labels of the groups in a frame that has all the rows."""
        return replace(self, groups=self.labels(frame).levels)


def _are_alike(times: Floats) -> Booleans:
    """Whether each of some times is the next but for rounding error, as 0.3 and 3 * 0.1 are."""
    return np.asarray(np.abs(np.diff(times)) <= _ROUNDING * np.abs(times[1:]))


def _levels(node: Node, map_partitions: MapPartitions, *, has_steps: bool) -> pd.Index:
    """The labels of a variable in all the parts. If it `has_steps`, those in rows that were dropped count too."""

    def outline(frame: Frame) -> Outline:
        labels = frame.labels(node)
        used = levels_in_table(frame, node) if has_steps else labels.used().levels
        return Outline(replace(labels, codes=labels.codes[:0].copy()), used)

    factor = merge_levels(node, map_partitions(outline))
    assert factor is not None
    return factor.levels


def _positions(frame: Frame, node: Node, levels: pd.Index) -> Floats:
    """Each row's position among the levels, or NaN."""
    labels = frame.labels(node)
    positions = match(labels.levels, levels)
    return np.where(positions < 0, np.nan, positions)[labels.codes]
