"""Grouping factors: their columns of effects, and their levels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import FormulaError, NearMissWarning, warn
from vbglmm.formula.data.memory import require_memory
from vbglmm.formula.data.text import listing, loosely
from vbglmm.formula.data.values import cross, match, sort_text, text_levels, texts
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.layout import ColumnLayout, Term, lay_out, side_by_side, terms_of
from vbglmm.formula.design.matrix import dense, model_matrix
from vbglmm.formula.parse.terms import Bar, prefixed
from vbglmm.formula.syntax import Node, Product, brief

_MAX_EFFECTS = 60
_NO_LEVELS = text_levels([])
WHOLE = text_levels(["(all)"])  # the levels of a factor that all the rows share


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor on n rows, with u effects a level.

    Row j adds `values[j] @ b[codes[j]]` to the linear predictor. `blocks` gives the sizes of the independent covariance
    blocks, in the order of `columns`. `b` has `size` rows: one for each of the `levels`, and then any that are
    `hidden`, as the mixtures of members under `mm()` are. A code of `size + k` stands for `unseen[k]`, a group that
    only new data have. If levels are at places, such as times or sites, the unseen ones are at `new_places`.
    `departure` is as in `Design`, for this factor's own dropped columns. Under `mm()`, each row's `values` have the
    length of its weights as a factor, and `lengths` has those.
    """

    name: str
    columns: tuple[str, ...]
    blocks: tuple[int, ...]
    levels: pd.Index
    codes: NDArray[np.int32]
    values: Floats
    unseen: pd.Index = field(default_factory=lambda: _NO_LEVELS)
    departure: sparse.csr_array | None = field(default=None, repr=False)
    new_places: Floats | None = field(default=None, repr=False)
    hidden: int = 0
    lengths: Floats | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return len(self.levels) + self.hidden

    @property
    def covariates(self) -> Floats:
        """The columns before the bar, (n, u)."""
        return self.values if self.lengths is None else self.values / self.lengths[:, None]


@dataclass(frozen=True, eq=False)
class GroupingSpecification:
    """The crossing of `variables`, with a layout for each of its bar terms and whether that term is correlated.

    A fit saved by 0.1.0 has no `bars`. `saved` names the further fields of a subclass that a file must hold. If `only`
    names a predictor, the values of the others' effects are zero.
    """

    is_smooth: ClassVar[bool] = False
    saved: ClassVar[tuple[str, ...]] = ()
    variables: Product
    layouts: tuple[ColumnLayout, ...]
    correlated: tuple[bool, ...]
    levels: pd.Index = field(default_factory=lambda: _NO_LEVELS)
    bars: tuple[Bar, ...] = ()
    only: str | None = field(default=None, kw_only=True)

    @property
    def name(self) -> str:
        """As in "id", "a:b" or "ar1(time|id)"."""
        return self.bars[0].name if self.bars else ":".join(node.name for node in self.variables)

    @property
    def is_plain(self) -> bool:
        """Whether its levels are the groups of the rows, and independent of one another."""
        return all(bar.is_plain for bar in self.bars)

    @property
    def hidden(self) -> int:
        """As in `Grouping`."""
        return 0

    @property
    def size(self) -> int:
        return len(self.levels) + self.hidden

    @property
    def places(self) -> Floats | None:
        """Where each level is, (size, ·), if the term can be extended to other places."""
        return None

    def learn(self, frame: Frame, warnings: list[str]) -> "GroupingSpecification":
        """With whatever it needs from all the rows at once. A plain factor needs nothing."""
        return self

    def units(self, codes: Integers) -> tuple[Integers, pd.Index]:
        """The sets of fitted rows that cross-validation would hold out together: each row's, and their labels."""
        return codes, self.levels.rename(self.name)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of each level's effects."""
        return tuple(name for layout in self.layouts for name in layout.names)

    @property
    def predictors(self) -> tuple[str, ...]:
        """The name of the predictor that each of a level's effects adds to."""
        return tuple(name for layout in self.layouts for name in layout.predictors)

    @property
    def own_layouts(self) -> tuple[ColumnLayout, ...]:
        """The layouts of the effects whose values are read."""
        return self.layouts if self.only is None else tuple(own.of_predictor(self.only) for own in self.layouts)

    def with_tags_joined(self) -> Self:
        """With one layout for all the bars that have the same tag. The first of those stands for them."""
        members: dict[object, list[int]] = {}
        for number, bar in enumerate(self.bars):
            members.setdefault(bar.tag or number, []).append(number)
        layouts = tuple(side_by_side([self.layouts[number] for number in own]) for own in members.values())
        bars = tuple(self.bars[own[0]] for own in members.values())
        return replace(self, layouts=layouts, correlated=tuple(bar.correlated for bar in bars), bars=bars)

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the independent covariance blocks."""
        sizes = (len(layout.names) for layout in self.layouts)
        pairs = zip(sizes, self.correlated, strict=True)
        return tuple(block for size, joint in pairs for block in ((size,) if joint and size else (1,) * size))

    @property
    def block_bars(self) -> list[Bar]:
        """The bar that each of `blocks` comes from."""
        sizes = (len(layout.names) for layout in self.layouts)
        pairs = zip(self.bars, sizes, strict=True)
        return [bar for bar, size in pairs for _ in range(min(size, 1) if bar.correlated else size)]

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
            codes, unseen = np.full(frame.count, self.size, dtype=np.int32), text_levels(["(new)"])
        else:
            factor = cross([frame.labels(node) for node in self.variables])
            codes = factor.codes
            if groups == "fresh":
                levels = factor.levels
            else:
                positions = match(factor.levels, levels)
                if len(new := np.flatnonzero(positions < 0)):
                    new = new[sort_text(texts(factor.levels[new]))]
                    positions[new], unseen = self.size + np.arange(len(new)), factor.levels[new]
                    self._warn_of_near_misses(unseen)
                codes = positions[codes]
        values = self._values(frame)
        return Grouping(self.name, self.columns, self.blocks, levels, codes, values, unseen, hidden=self.hidden)

    def _values(self, frame: Frame) -> Floats:
        if [block.parts for layout in self.layouts for block in layout.blocks] == [()]:
            return np.broadcast_to(1.0, (frame.count, 1))
        if self.only is not None:
            values = np.zeros((frame.count, len(self.columns)))
            own = side_by_side(self.own_layouts)
            values[:, np.equal(self.predictors, self.only)] = dense(model_matrix(frame, own))
            return values
        parts = [dense(model_matrix(frame, layout)) for layout in self.layouts]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _warn_of_near_misses(self, unseen: pd.Index) -> None:
        if unseen.dtype.kind == self.levels.dtype.kind != "O":
            return
        known = {_respelt(word): word for word in texts(self.levels)}
        if pairs := [(word, known[key]) for word in texts(unseen) if (key := _respelt(word)) in known]:
            warn(
                f"These labels of {self.name!r} count as new groups, but each is nearly a known one: "
                f"{listing(pairs, 3)}.",
                NearMissWarning,
            )


def _respelt(word: str) -> str:
    """A label without what changes as files are read: leading zeros, a trailing .0, booleans as words."""
    parts = (loosely(part) for part in word.split(":"))
    return ":".join({"true": "1", "false": "0"}.get(part) or re.sub(r"^0+(?=\d)|\.0+$", "", part) for part in parts)


def merge_bars(bars: Sequence[Bar], variables: Mapping[Node, Covariate], rows: int) -> list[GroupingSpecification]:
    """One specification, without levels, for each distinct grouping factor."""
    by_factor: dict[object, list[Bar]] = {}
    for bar in bars:
        by_factor.setdefault(frozenset(bar.group) if bar.is_plain else (bar.name, bar.by), []).append(bar)
    merged = []
    for own in by_factor.values():
        if len({bar.matrix for bar in own}) > 1:
            raise FormulaError(f"{own[0].name} is given two matrices. Copy its column, and give each copy one.")
        if own[0].kind == "mm" and len({bar.group for bar in own}) > 1:
            raise FormulaError(f"{own[0].name} is given two sets of weights. Copy its columns, and give each copy one.")
        if own[0].stands_alone and len(own) > 1:
            raise FormulaError(f"The formula has {brief(own[0].text)} twice. Keep one.")
        layouts = tuple(lay_out(bar.terms, variables).within(bar.predictor) for bar in own)
        size = sum(layout.size for layout in layouts)
        if size > _MAX_EFFECTS and own[0].kind != "s":
            largest = max(zip(own, layouts, strict=True), key=lambda pair: pair[1].size)[0]
            raise FormulaError(
                f"{brief(largest.text)} gives each group {size:,} effects, and the limit is {_MAX_EFFECTS}. "
                f"{swap_advice(largest)}"
            )
        require_memory(20 * rows * size * (size > 1), f"The term {brief(own[0].text)}")
        seen: dict[str, Bar] = {}
        for bar, layout in zip(own, layouts, strict=True):
            for name in layout.names:
                if name in seen:
                    raise FormulaError(_repeated(name, seen[name], bar))
                seen[name] = bar
        merged.append(
            GroupingSpecification(own[0].group, layouts, tuple(bar.correlated for bar in own), bars=tuple(own))
        )
    return merged


def slopes_text(bar: Bar) -> str:
    """The terms before a bar, without the intercept, for a message."""
    return brief(" + ".join(":".join(node.text for node in term) for term in bar.terms if term))


def swap_advice(bar: Bar) -> str:
    """What to write if the two sides of a bar may have been swapped."""
    group = ":".join(node.text for node in bar.group)
    if sum(map(bool, bar.terms)) != 1:
        return "Put fewer terms before the bar, and check that the grouping factor goes after it."
    return (
        f"The grouping factor goes after the bar. Did you mean ({group} | {slopes_text(bar)}), or (1 | "
        f"{group}:{slopes_text(bar)})?"
    )


def _repeated(name: str, first: Bar, second: Bar) -> str:
    start = f"{brief(first.text)} and {brief(second.text)} both give {first.name!r}"
    if name != prefixed(first.predictor, "Intercept"):
        return f"{start} the effect {name!r}. Keep it in one of them."
    sloped = second if slopes_text(second) else first
    if not slopes_text(sloped):
        return f"{start} an intercept. Keep one of them."
    fixed = sloped.text.replace(sloped.left, f"0 + {slopes_text(sloped)}", 1)
    return (
        f"{start} an intercept: a bar term has one unless it says 0. Write {brief(fixed, 200)} to drop the "
        "repeated Intercept."
    )
