"""Grouping factors: their columns of effects, their levels, and whether the data can tell their variance."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError, warn
from vbglmm.formula.frame import Frame, Survey
from vbglmm.formula.layout import Layout, Term, lay_out, terms_of
from vbglmm.formula.matrix import dense, model_matrix
from vbglmm.formula.memory import require_memory
from vbglmm.formula.syntax import Node, Product, brief, column
from vbglmm.formula.terms import Bar, Structure
from vbglmm.formula.text import label_warnings, listing, loosely
from vbglmm.formula.values import Labels, cross, match, sort_text, text_levels, texts
from vbglmm.formula.variables import Variable

_MAX_EFFECTS = 60
_MAX_SENT_LABELS = 10_000  # by one part, so that a thousand parts' labels fit in memory


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor on n rows, with u effects a level.

    Row j adds `values[j] @ b[codes[j]]` to the linear predictor. `blocks` gives the sizes of the independent covariance
    blocks, in the order of `columns`. A code of `len(levels) + k` stands for `unseen[k]`, a group that only new data
    have. `departure` is as in `Design`, for this factor's own dropped columns.
    """

    name: str
    columns: tuple[str, ...]
    blocks: tuple[int, ...]
    levels: pd.Index
    codes: NDArray[np.int32]
    values: Floats
    unseen: pd.Index = field(default_factory=lambda: pd.Index([]))
    departure: sparse.csr_array | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class GroupingSpecification:
    """The crossing of `variables`, with a layout for each of its bar terms and whether that term is correlated."""

    variables: Product
    layouts: tuple[Layout, ...]
    correlated: tuple[bool, ...]
    levels: pd.Index = field(default_factory=lambda: text_levels([]))

    @property
    def name(self) -> str:
        """As in "id" or "a:b"."""
        return ":".join(node.name for node in self.variables)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of each level's effects."""
        return tuple(name for layout in self.layouts for name in layout.names)

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the independent covariance blocks."""
        sizes = (len(layout.names) for layout in self.layouts)
        pairs = zip(sizes, self.correlated, strict=True)
        return tuple(block for size, joint in pairs for block in ((size,) if joint and size else (1,) * size))

    @property
    def terms(self) -> dict[str, Term]:
        """The terms before the bars, by name, with their positions in `columns`."""
        return terms_of(self.layouts)

    def apply(self, frame: Frame, groups: bool | str) -> Grouping:
        """The factor on a frame's rows. `groups` is as in `Specification.replay`."""
        levels, unseen = self.levels, self.levels[:0]
        if not frame.count:
            codes, levels = np.zeros(0, dtype=np.int32), unseen if groups == "fresh" else levels
        elif not groups:
            codes, unseen = np.full(frame.count, len(levels), dtype=np.int32), text_levels(["(new)"])
        else:
            factor = cross([frame.labels(node) for node in self.variables])
            codes = factor.codes
            if groups == "fresh":
                levels = factor.levels
            else:
                positions = match(factor.levels, levels)
                if len(new := np.flatnonzero(positions < 0)):
                    new = new[sort_text(texts(factor.levels[new]))]
                    positions[new], unseen = len(levels) + np.arange(len(new)), factor.levels[new]
                    self._warn_of_near_misses(unseen)
                codes = positions[codes]
        return Grouping(self.name, self.columns, self.blocks, levels, codes, self._values(frame), unseen)

    def _values(self, frame: Frame) -> Floats:
        if [block.parts for layout in self.layouts for block in layout.blocks] == [()]:
            return np.broadcast_to(1.0, (frame.count, 1))
        parts = [dense(model_matrix(frame, layout)) for layout in self.layouts]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _warn_of_near_misses(self, unseen: pd.Index) -> None:
        if unseen.dtype.kind == self.levels.dtype.kind != "O":
            return
        known = {_respelt(word): word for word in texts(self.levels)}
        if pairs := [(word, known[key]) for word in texts(unseen) if (key := _respelt(word)) in known]:
            warn(
                f"These labels of {self.name!r} count as new groups, but each is nearly a known one: "
                f"{listing(pairs, 3)}."
            )


def _respelt(word: str) -> str:
    """A label without what changes as files are read: leading zeros, a trailing .0, booleans as words."""
    parts = (loosely(part) for part in word.split(":"))
    return ":".join({"true": "1", "false": "0"}.get(part) or re.sub(r"^0+(?=\d)|\.0+$", "", part) for part in parts)


def merge_bars(bars: Sequence[Bar], variables: Mapping[Node, Variable], rows: int) -> list[GroupingSpecification]:
    """One specification, without levels, for each distinct grouping factor."""
    by_factor: dict[frozenset[Node], list[Bar]] = {}
    for bar in bars:
        by_factor.setdefault(frozenset(bar.group), []).append(bar)
    merged = []
    for own in by_factor.values():
        layouts = tuple(lay_out(bar.terms, variables) for bar in own)
        size = sum(layout.size for layout in layouts)
        if size > _MAX_EFFECTS:
            largest = max(zip(own, layouts, strict=True), key=lambda pair: pair[1].size)[0]
            raise FormulaError(
                f"{brief(largest.text)} gives each group {size:,} effects, and the limit is {_MAX_EFFECTS}. "
                f"{_swapped(largest)}"
            )
        require_memory(20 * rows * size * (size > 1), f"The term {brief(own[0].text)}")
        seen: dict[str, Bar] = {}
        for bar, layout in zip(own, layouts, strict=True):
            for name in layout.names:
                if name in seen:
                    raise FormulaError(_repeated(name, seen[name], bar))
                seen[name] = bar
        merged.append(GroupingSpecification(own[0].group, layouts, tuple(bar.correlated for bar in own)))
    return merged


def _slopes(bar: Bar) -> str:
    return brief(" + ".join(":".join(node.text for node in term) for term in bar.terms if term))


def _swapped(bar: Bar) -> str:
    group = ":".join(node.text for node in bar.group)
    if sum(map(bool, bar.terms)) != 1:
        return "Put fewer terms before the bar, and check that the grouping factor goes after it."
    return (
        f"The grouping factor goes after the bar. Did you mean ({group} | {_slopes(bar)}), or (1 | "
        f"{group}:{_slopes(bar)})?"
    )


def _repeated(name: str, first: Bar, second: Bar) -> str:
    start = f"{brief(first.text)} and {brief(second.text)} both give {first.name!r}"
    if name != "Intercept":
        return f"{start} the effect {name!r}. Keep it in one of them."
    sloped = second if _slopes(second) else first
    if not _slopes(sloped):
        return f"{start} an intercept. Keep one of them."
    fixed = sloped.text.replace(sloped.left, f"0 + {_slopes(sloped)}", 1)
    return (
        f"{start} an intercept: a bar term has one unless it says 0. Write {brief(fixed, 200)} to drop the "
        "repeated Intercept."
    )


def check_labels(survey: Survey, structure: Structure, rows: int) -> list[str]:
    """Refuse a measurement that is used as a group, and return warnings about any labels that look like slips."""
    fractions, words, warnings = zip(*survey(_read_labels), strict=True)
    for node in structure.groups:
        distinct = np.unique(np.concatenate([own.get(node, np.empty(0)) for own in fractions]))
        _check_fractional(node, distinct, rows, structure.bars)
    found = [message for own in warnings for message in own]
    for name in dict.fromkeys(name for own in words for name in own):
        found += label_warnings(name, text_levels(list({word for own in words for word in own.get(name, ())})))
    return found


def _read_labels(frame: Frame) -> tuple[dict[Node, Floats], dict[str, list[str]], list[str]]:
    """A part's distinct groups that are floats, and its text labels. Those too many to send are checked here."""
    structure, fractions, words, warnings = frame.recipe.structure, {}, {}, []
    for node in structure.groups:
        if isinstance(value := frame.variable(node), np.ndarray) and value.dtype.kind == "f":
            fractions[node] = pd.unique(value)
            if len(fractions[node]) > _MAX_SENT_LABELS:
                _check_fractional(node, fractions.pop(node), frame.count, structure.bars)
    for factor in (frame.evaluate(column(name)) for name in frame.recipe.columns):
        if isinstance(factor, Labels) and (levels := factor.used().levels).dtype.kind == "O":
            if len(levels) > _MAX_SENT_LABELS:
                warnings += label_warnings(factor.name, levels)
            else:
                words[factor.name] = levels.tolist()
    return fractions, words, warnings


def _check_fractional(node: Node, values: Floats, rows: int, bars: Sequence[Bar]) -> None:
    distinct = len(values)
    sloped = [bar for bar in bars if bar.group == (node,) and any(bar.terms)]
    if (sloped or distinct > rows / 2) and not np.array_equal(values, np.rint(values)):
        likely = (
            f"({node.text} | {_slopes(sloped[0])})"
            if sloped and sum(map(bool, sloped[0].terms)) == 1
            else f"{node.text} as a fixed effect, or ({node.text} | group)"
        )
        raise FormulaError(
            f"The grouping factor {brief(node.name)!r} is continuous, with {distinct:,} values that are not "
            f"all whole. The group goes after the bar: did you mean {likely}? If the values are labels, write "
            f"factor({brief(node.text)})."
        )


def check_counts(
    family: str, bars: Sequence[Bar], grouping: GroupingSpecification, groups: int, rows: int
) -> list[str]:
    """Refuse a factor whose variance the data cannot tell, and return warnings about one that they barely can."""
    name, size = grouping.name, len(grouping.columns)
    if groups == 1:
        raise DataError(
            f"The grouping factor {name!r} has only one group, and a variance needs several. Remove its term."
        )
    if size > groups and size * groups >= rows:
        bar = max((bar for bar in bars if set(bar.group) == set(grouping.variables)), key=lambda bar: len(bar.terms))
        raise FormulaError(
            f"{brief(bar.text)} has {size} effects for each of {groups} groups, in only {rows:,} rows. {_swapped(bar)}"
        )
    if groups == rows and family == "gaussian":
        raise DataError(
            f"The grouping factor {name!r} has one row in each of its {groups:,} groups, so its variance "
            "cannot be told from the residual variance. Remove its term, or check that the group, and not a "
            "covariate, follows the bar."
        )
    if groups == rows and family in ("gamma", "beta", "bernoulli"):
        return [
            f"{name!r} has one row in each group. The data say little about its variance, so the prior sets its size."
        ]
    return []


def twin_warnings(groupings: Sequence[Grouping]) -> list[str]:
    """Warnings about two factors that split the rows in the same way and share an effect."""
    warnings = []
    for first, second in combinations(groupings, 2):
        if len(first.levels) == len(second.levels) and set(first.columns) & set(second.columns):
            partner = np.empty(len(first.levels), dtype=np.int32)
            partner[first.codes] = second.codes
            if np.array_equal(partner[first.codes], second.codes):
                warnings.append(
                    f"{first.name!r} and {second.name!r} make the same groups, so the data tell only the sum "
                    "of their variances."
                )
    return warnings
