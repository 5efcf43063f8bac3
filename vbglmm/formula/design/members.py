"""The grouping factor of `mm(a, b)`, in which a row belongs to several levels."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats, Integers, distinct_rows, match_rows
from vbglmm.errors import DataError
from vbglmm.formula.data.columns import shared_labels
from vbglmm.formula.data.values import Labels, match, numbers, text_levels, texts
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.groups import Grouping, GroupingSpecification
from vbglmm.formula.syntax import brief

_NO_LENGTH = 1e-100  # stands for the length of weights that are all zero, by which values could not be divided
_DIGITS = 12  # of a weight, so that rounding error does not make one mixture into two


@dataclass(frozen=True, eq=False)
class MembershipSpecification(GroupingSpecification):
    """Its levels are the labels in any of its columns. Each distinct mixture of two or more is a hidden level.

    A *place* is k members' numbers, and then their k weights over the length of those. `mixtures` has the hidden
    levels' places. `typical_length` is the root mean square of that length over the fitted rows.
    """

    saved = ("mixtures", "typical_length")

    mixtures: Floats = field(default_factory=lambda: np.empty((0, 4)))
    typical_length: float = 1.0

    @property
    def hidden(self) -> int:
        return len(self.mixtures)

    @property
    def places(self) -> Floats:
        alone = np.zeros((len(self.levels), self.mixtures.shape[1]))
        alone[:, 0] = np.arange(len(alone))
        alone[:, alone.shape[1] // 2] = 1.0
        return np.vstack([alone, self.mixtures])

    def _members(self, frame: Frame) -> tuple[pd.Index, Integers]:
        """The labels in the frame's columns, and each row's positions among them, (n, k), with -1 for a missing one."""
        columns = []
        for node in self.bars[0].labels:
            values = frame.evaluate(node)
            if not isinstance(values, Labels | np.ndarray):
                raise DataError(f"The member {brief(node.name)!r} of {self.name} must be a column.")
            columns.append((values, values.codes < 0 if isinstance(values, Labels) else np.isnan(values)))
        labels, codes = shared_labels(columns)
        return labels, codes.T

    def _weights(self, frame: Frame, is_present: Booleans) -> Floats:
        """Each member's weight in each row, (n, k). By default they give the mean of those that are present."""
        if not (nodes := self.bars[0].measurements):
            return np.asarray(is_present / is_present.sum(axis=1, keepdims=True))
        weights = np.column_stack([np.broadcast_to(numbers(frame.evaluate(node)), frame.count) for node in nodes])
        is_lacking = np.asarray((is_present & ~np.isfinite(weights)).any(axis=1))
        frame.refuse(is_lacking, f"A member of {self.name} has a missing or infinite weight")
        return np.where(is_present, weights, 0.0)

    def _read(self, frame: Frame) -> tuple[Floats, Floats, pd.Index]:
        """Each row's place and the signed length of its weights, and the new members, which are numbered last."""
        labels, codes = self._members(frame)
        positions = match(labels, self.levels)
        new = labels[positions < 0]
        positions[positions < 0] = len(self.levels) + np.arange(len(new))
        places, lengths = _standard_form(positions[codes], self._weights(frame, codes >= 0))
        return places, lengths, new

    def learn(self, frame: Frame, warnings: list[str]) -> Self:
        own = replace(self, levels=self._members(frame)[0])
        places, lengths, _ = own._read(frame)
        places = places[distinct_rows(places)[0]]
        if len(places) == 1 or np.abs(lengths).max() == _NO_LENGTH:
            raise DataError(f"Every row has the same members of {self.name}, or no weight, so it has no variance.")
        has_several = places[:, places.shape[1] // 2 + 1] != 0.0
        return replace(own, mixtures=places[has_several], typical_length=float(np.sqrt(np.mean(lengths**2))))

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        grouping = super().apply(frame, False)
        lengths = np.full(frame.count, self.typical_length)
        if groups and frame.count:
            by_row, lengths, new = self._read(frame)
            self._warn_of_near_misses(new)
            first, codes = distinct_rows(by_row)
            places = by_row[first]
            positions = match_rows(places, self.places)
            is_new = positions < 0
            positions[is_new] = self.size + np.arange(is_new.sum())
            unseen = _describe(places[is_new], [*texts(self.levels), *texts(new)])
            codes = positions[codes].astype(np.int32)
            grouping = replace(grouping, codes=codes, unseen=unseen, new_places=places[is_new])
        return replace(grouping, values=grouping.values * lengths[:, None], lengths=lengths)

    def units(self, codes: Integers) -> tuple[Integers, pd.Index]:
        """The rows that have the same members with the same weights."""
        used, codes = np.unique(codes, return_inverse=True)
        return codes, _describe(self.places[used], texts(self.levels)).rename(self.name)


def _standard_form(members: Integers, weights: Floats) -> tuple[Floats, Floats]:
    """The places, (n, 2 k), and the signed lengths, (n,), of rows with these members and weights, (n, k) each.

    A member that is named twice gets both weights. Those with any weight come first, in order, and the first of their
    weights is positive.
    """
    weights = weights.copy()
    for later in range(members.shape[1]):
        for earlier in range(later):
            is_same = members[:, earlier] == members[:, later]
            weights[is_same, earlier] += weights[is_same, later]
            weights[is_same, later] = 0.0
    order = np.lexsort([members, weights == 0.0], axis=1)
    weights = np.take_along_axis(weights, order, 1)
    members = np.take_along_axis(members, order, 1) * (weights != 0.0)
    weights[weights[:, 0] == 0.0, 0] = _NO_LENGTH
    lengths = np.linalg.norm(weights, axis=1) * np.sign(weights[:, 0])
    return np.hstack([members, (weights / lengths[:, None]).round(_DIGITS) + 0.0]), lengths


def _describe(places: Floats, names: list[str]) -> pd.Index:
    """A label for each place, such as "a + b", or "a + 0.25 b" if the weights differ."""
    labels = []
    for members, weights in zip(*(half.tolist() for half in np.split(places, 2, axis=1)), strict=True):
        words = names[int(members[0])]
        for member, weight in zip(members[1:], weights[1:], strict=True):
            if ratio := round(abs(weight / weights[0]), 6):
                words += f" {'+' if weight > 0.0 else '-'} {f'{ratio:g} ' * (ratio != 1.0)}{names[int(member)]}"
        labels.append(words)
    return text_levels(labels)
