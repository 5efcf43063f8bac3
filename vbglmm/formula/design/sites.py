"""Grouping factors whose levels are at times or at sites: `ar1()`, `ou()` and `gp()`."""

import re
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers, distinct_rows, match_rows
from vbglmm.errors import DataError
from vbglmm.formula.data.values import Labels, cross, match
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.groups import WHOLE, Grouping, GroupingSpecification
from vbglmm.formula.design.steps import (
    continuous_times,
    holds_dates,
    is_factor_time,
    levels_in_table,
    order_steps,
    whole_times,
)
from vbglmm.formula.syntax import Product, brief

_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?s?(?![a-z])|latitude")
_LONGITUDE = re.compile(r"(?<![a-z])(lon|lng|long)s?(?![a-z])|longitude")
_WIDE = 2.0  # degrees, or about 200 km


def crossed_groups(frame: Frame, variables: Product) -> Labels:
    """The crossing of some variables. With none, all the rows are in one group."""
    parts = [frame.labels(node) for node in variables]
    return cross(parts) if parts else Labels(np.zeros(frame.count, np.int32), WHOLE, "factor")


def numbered_after(groups: Labels, known: pd.Index) -> Integers:
    """Each row's position among the `known` groups. Other groups are numbered after those."""
    positions = match(groups.levels, known)
    positions[positions < 0] = len(known) + np.arange(np.count_nonzero(positions < 0))
    return positions[groups.codes]


@dataclass(frozen=True, eq=False)
class SiteSpecification(GroupingSpecification):
    """Its `variables` are the group's and then the coordinates, and its levels their observed combinations.

    `sites`, (levels, 1 + coordinates) and sorted, has each level's position in `groups` and then its coordinates.
    """

    saved: ClassVar[tuple[str, ...]] = ("groups", "sites")

    groups: pd.Index = field(default_factory=lambda: WHOLE)
    sites: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @property
    def places(self) -> Floats:
        return self.sites

    @abstractmethod
    def coordinates(self, frame: Frame) -> list[Floats]:
        """Each row's time, or each of its coordinates."""

    def learn(self, frame: Frame, warnings: list[str]) -> Self:
        own = replace(self, groups=crossed_groups(frame, self.bars[0].labels).levels)
        _, sites, levels = own._read(frame)
        return replace(own, sites=sites, levels=levels)

    @property
    def _has_pairs(self) -> bool:
        return len(self.sites) > len(self.groups)

    def _read(self, frame: Frame) -> tuple[Integers, Floats, pd.Index]:
        """Each row's site, the sorted distinct sites, and their labels."""
        groups = numbered_after(crossed_groups(frame, self.bars[0].labels), self.groups)
        by_row = np.column_stack([groups, *self.coordinates(frame)])
        first, codes = distinct_rows(by_row)
        crossed = cross([replace(each, codes=each.codes[first]) for each in map(frame.labels, self.variables)])
        return codes, by_row[first], crossed.levels[crossed.codes]

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        blank = super().apply(frame, False)
        if not (groups and frame.count):
            return blank
        codes, sites, levels = self._read(frame)
        positions = match_rows(sites, self.sites)
        is_new = positions < 0
        positions[is_new] = self.size + np.arange(is_new.sum())
        return replace(blank, codes=positions[codes].astype(np.int32), unseen=levels[is_new], new_places=sites[is_new])

    def units(self, codes: Integers) -> tuple[Integers, pd.Index]:
        """Whole groups, unless there is only one."""
        if len(self.groups) == 1:
            return super().units(codes)
        name = ":".join(node.name for node in self.bars[0].labels)
        return self.sites[codes, 0].astype(np.int32), self.groups.rename(name)


@dataclass(frozen=True, eq=False)
class SeriesSpecification(SiteSpecification):
    """`ar1(time | g)`. A time is a whole number, or a position in `time_levels` if it is a factor."""

    saved = (*SiteSpecification.saved, "time_levels")

    time_levels: pd.Index | None = None

    def coordinates(self, frame: Frame) -> list[Floats]:
        return [whole_times(frame, self.variables[-1], self.time_levels, self.name)]

    def learn(self, frame: Frame, warnings: list[str]) -> Self:
        time_levels = None
        if is_factor_time(frame, self.variables[-1], self.name):
            # Elsewhere f and factor(f) are one term under its first spelling, but here they may differ in their levels.
            bar = self.bars[0]
            as_spelt = frame.bound_formula.as_spelt.bars
            node = next(own.group[-1] for own in as_spelt if own.kind == bar.kind and own.left == bar.left)
            time_levels = order_steps(levels_in_table(frame, node), node, self.name, warnings)
        own = SiteSpecification.learn(replace(self, time_levels=time_levels), frame, warnings)
        if not own._has_pairs:
            raise DataError(f"No series of {self.name} has two different times, so its correlation cannot be told.")
        return own


@dataclass(frozen=True, eq=False)
class FieldSpecification(SiteSpecification):
    """`gp(x, y | g)` and `ou(time | g)`. If it `is_dated`, its last coordinate counts days from 1970."""

    saved = (*SiteSpecification.saved, "is_dated")

    is_dated: bool = False

    @property
    def smoothness(self) -> float:
        return float(dict(self.bars[0].settings)["nu"])

    @property
    def neighbours(self) -> int:
        return int(dict(self.bars[0].settings)["neighbours"])

    def coordinates(self, frame: Frame) -> list[Floats]:
        return [continuous_times(frame, node) for node in self.bars[0].measurements]

    def learn(self, frame: Frame, warnings: list[str]) -> Self:
        own = super().learn(frame, warnings)
        if not own._has_pairs:
            where = " within each group" * (len(own.groups) > 1)
            raise DataError(
                f"The coordinates of {self.name} are all equal{where}, so there is no distance over which its "
                "correlation could fall. Check those columns, or leave the term out."
            )
        if (message := own._degrees_warning()) is not None:
            warnings.append(message)
        return replace(own, is_dated=holds_dates(frame, self.variables[-1]))

    def _degrees_warning(self) -> str | None:
        """A warning if two of the coordinates have the names and the values of degrees, and span a wide region."""
        by_name = dict(zip((node.name for node in self.bars[0].measurements), self.sites.T[1:], strict=True))
        north, east = (
            next((name for name in by_name if pattern.search(name.lower())), None)
            for pattern in (_LATITUDE, _LONGITUDE)
        )
        if north is None or east is None or north == east:
            return None
        latitude, longitude = by_name[north], by_name[east]
        are_in_range = np.abs(latitude).max() <= 90.0 and -180.0 <= longitude.min() <= longitude.max() <= 360.0
        if not are_in_range or max(np.ptp(latitude), np.ptp(longitude)) < _WIDE:
            return None
        return (
            f"{brief(north)!r} and {brief(east)!r} look like degrees over a wide region. {self.name} takes distances "
            f"on a flat map, but at latitude {np.abs(latitude).max():.0f} a degree of longitude is only "
            f"{np.cos(np.radians(np.abs(latitude).max())):.2f} of one of latitude. If they are degrees, project them "
            "to kilometres first."
        )
