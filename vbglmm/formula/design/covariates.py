"""The variables that terms are made of: whether each is numeric or a factor, and how a factor is coded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import ContrastsRegistry
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError, suggestion
from vbglmm.formula.data.order import meant_order
from vbglmm.formula.data.partitioned import merge_orders
from vbglmm.formula.data.text import check_covariate, label_warnings, listing
from vbglmm.formula.data.values import (
    CONTRAST_KINDS,
    Basis,
    Codes,
    Labels,
    constant_levels,
    match,
    numbers,
    sort_text,
    text_levels,
    texts,
)
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.parse.levels import lists_levels
from vbglmm.formula.syntax import Node, brief

_MAX_LEVELS = {"treatment": np.inf, "poly": 25}  # other contrasts are held as a dense table, and get 2,000
_ORDERED_CONTRASTS = ("poly", "diff")  # these take the levels for a scale
_SMALLEST = 1e-140
_CODINGS = {kind: getattr(ContrastsRegistry, kind) for kind in CONTRAST_KINDS}


@dataclass(frozen=True, eq=False)
class Covariate:
    """A factor if it has `levels`, with `base` the position of its reference level. Otherwise numeric: one column if
    `width` is None, or a basis of that many."""

    node: Node
    levels: pd.Index | None = None
    contrast: str = "treatment"
    base: int = 0
    width: int | None = None

    def size(self, reduced: bool) -> int:
        """The number of columns. A factor that is `reduced` has one fewer than its levels."""
        return self.width or 1 if self.levels is None else len(self.levels) - reduced

    @cached_property
    def _contrasts(self) -> Any:
        assert self.levels is not None
        options = {"base": texts(self.levels)[self.base]} if self.contrast == "treatment" else {}
        return _CODINGS[self.contrast](**options)

    def fields(self, reduced: bool) -> list[str]:
        """What tells the columns apart: levels, or the numbers of a basis."""
        if self.levels is None:
            return [str(number + 1) for number in range(self.width or 0)] or [""]
        words = texts(self.levels)
        return list(self._contrasts.get_coding_column_names(words, reduced_rank=True)) if reduced else words

    def names(self, reduced: bool) -> list[str]:
        """The columns' names, as formulaic spells them."""
        if self.levels is None and self.width is None:
            return [self.node.name]
        pattern = self._contrasts.get_factor_format([], reduced_rank=True) if reduced else "{name}[{field}]"
        return [pattern.format(name=self.node.name, field=field) for field in self.fields(reduced)]

    def coding(self, reduced: bool) -> tuple[Codes, Floats | None]:
        """The columns that each level fills, padded with -1, and its values there (None for ones): (levels, k)."""
        assert self.levels is not None
        positions = np.arange(len(self.levels), dtype=np.int32)
        if not reduced:
            return positions[:, None], None
        if self.contrast == "treatment":
            return np.where(positions == self.base, np.int32(-1), positions - (positions > self.base))[:, None], None
        matrix = sparse.csr_array(self._contrasts.get_coding_matrix(texts(self.levels), sparse=True)).toarray()
        return np.where(matrix != 0.0, positions[:-1], np.int32(-1)), matrix.astype(float)

    def read(self, frame: Frame) -> NDArray[Any]:
        """Each row's position in `levels`, (n,), or its numbers, (n, columns)."""
        if self.levels is not None:
            return code_rows(frame, self.node, self.levels)
        value = frame.variable(self.node)
        columns = value.columns if isinstance(value, Basis) else numbers(value)[:, None]
        if columns.shape[1] != self.size(False):
            raise DataError(
                f"{brief(self.node.name)} has {columns.shape[1]} columns here, and {self.size(False)} in the fit."
            )
        return columns


def code_rows(frame: Frame, node: Node, levels: pd.Index, factor: Labels | None = None) -> Codes:
    """Each row's position among the known levels of a factor, which may have been read already."""
    factor = (factor or frame.labels(node)).used()
    positions = match(factor.levels, levels)
    if positions.min(initial=0) < 0:
        unseen = factor.levels[positions < 0]
        raise DataError(
            f"{brief(node.name)!r} has the level {listing(unseen)}, which the fitted data did not have, in "
            f"{frame.rows(positions[factor.codes] < 0)}.{suggestion(unseen[0], levels[:1000])} Its levels are "
            f"{listing(levels, 10)}."
        )
    return positions.take(factor.codes)


@dataclass(frozen=True)
class Outline:
    """A variable in one part of the data. For a factor: its `labels` without their rows, and the levels `used`."""

    labels: Labels | None = None
    used: pd.Index | None = None
    width: int | None = None

    @classmethod
    def of(cls, frame: Frame, node: Node) -> "Outline":
        """Summarise a variable."""
        value = frame.variable(node)
        if isinstance(value, Labels) and value.kind != "days":
            return cls(replace(value, codes=value.codes[:0].copy()), value.used().levels)
        if (
            isinstance(value, np.ndarray)
            and abs(float(value[0])) < _SMALLEST
            and 0 < float(np.abs(value).max()) < _SMALLEST
        ):
            raise DataError(f"{brief(node.name)!r} is too small to be squared in every row. Give it in other units.")
        return cls(width=value.columns.shape[1] if isinstance(value, Basis) else None)


def merge_levels(node: Node, parts: Sequence[Outline]) -> Labels | None:
    """A factor with the levels that any part uses, in their order, or None if the variable is numeric."""
    factors = [part.labels for part in parts if part.labels is not None]
    if not factors:
        return None
    if len(factors) < len(parts):
        raise DataError(
            f"{brief(node.name)!r} is numeric in some parts of the data and text in others. Give it one type."
        )
    factor, levels = factors[0], parts[0].used
    assert levels is not None
    if len(parts) > 1:
        levels = _union([part.used for part in parts])
        if all(each.kind == "factor" for each in factors):  # text, even in one part, has no order of its own
            levels = levels[merge_orders((texts(each.levels) for each in factors), texts(levels))]
    if factor.first is not None:
        first = _find(node, factor.first, levels)
        levels = levels[[first, *range(first), *range(first + 1, len(levels))]]
    return replace(factor, levels=levels)


def _union(parts: Sequence[Any]) -> pd.Index:
    if all(part.dtype.kind != "O" for part in parts):
        return pd.Index(np.unique(np.concatenate(parts)))
    words = list({word for part in parts for word in texts(part)})
    return text_levels(words)[sort_text(words)]


def _find(node: Node, label: Any, levels: pd.Index) -> int:
    positions = match(constant_levels(label), levels)
    if len(positions) != 1 or positions[0] < 0:
        raise DataError(
            f"In {brief(node.text)}: {label!r} is not a level in the data.{suggestion(label, levels[:1000])} "
            f"The levels are {listing(levels, 10)}."
        )
    return int(positions[0])


def learn_variable(node: Node, parts: Sequence[Outline], rows: int, warnings: list[str]) -> Covariate:
    """A covariate, from its outline in each part."""
    factor = merge_levels(node, parts)
    if factor is None:
        return Covariate(node, width=parts[0].width)
    if factor.kind == "logical":  # both levels always, so that a constant one is dropped like any constant column
        return Covariate(node, pd.Index([False, True]))
    levels, contrast = factor.levels, factor.contrast
    if factor.kind != "factor":
        every = _union([part.labels.levels for part in parts if part.labels is not None])
        warnings += check_covariate(factor.name, node.text, levels, every, rows, date=factor.kind == "date")
    elif node.kind == "name" and len(levels) > max(100, rows / 2):
        warnings.append(
            f"{node.name!r} is categorical, with {len(levels):,} levels in {rows:,} rows. Should it be numeric?"
        )
    if len(levels) < 2:
        raise DataError(
            f"The factor {brief(node.name)!r} has only the level {listing(levels)} in the rows used. Remove it."
        )
    if len(levels) > _MAX_LEVELS.get(contrast.kind, 2_000):
        raise FormulaError(f"{brief(node.name)} has too many levels, {len(levels):,}, for these contrasts.")
    if levels.dtype.kind == "O":
        warnings += label_warnings(factor.name, levels.tolist())
    if contrast.kind in _ORDERED_CONTRASTS and not lists_levels(node):
        levels = meant_order(levels, node, f"The factor {brief(node.name)!r}", warnings)
    return Covariate(node, levels, contrast.kind, 0 if contrast.base is None else _find(node, contrast.base, levels))
