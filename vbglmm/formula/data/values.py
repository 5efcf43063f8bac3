"""What a column or an expression evaluates to, and the conversions between those kinds.

Numbers are NumPy arrays of any real dtype until arithmetic needs them, so that large integer ids stay exact.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.formula.data.text import explain_text
from vbglmm.formula.syntax import brief

Codes = NDArray[np.int32]

CONTRAST_KINDS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")


@dataclass(frozen=True)
class Contrast:
    """How a factor is coded beside an intercept. `base` is the reference level of treatment coding."""

    kind: str = "treatment"
    base: Any = None


@dataclass(frozen=True, eq=False)
class Labels:
    """Row j has the label `levels[codes[j]]`, or none if its code is -1. Levels are numbers, booleans or text.

    `kind` says where they came from: "factor" when the user declared them categorical, and "days" for dates that also
    count as numbers. They are in their natural order unless `arranged`. `first` is a level that goes before the others.
    """

    codes: Codes
    levels: pd.Index
    kind: Literal["text", "factor", "logical", "date", "days"]
    name: str = ""
    arranged: bool = False
    first: Any = None
    contrast: Contrast = Contrast()

    def used(self) -> "Labels":
        """The same rows, none of them missing, with only the levels that occur."""
        present = np.zeros(len(self.levels), dtype=bool)
        present[self.codes] = True
        if present.all():
            return self
        return replace(self, codes=(np.cumsum(present, dtype=np.int32) - 1)[self.codes], levels=self.levels[present])


@dataclass(frozen=True, eq=False)
class Basis:
    """Several numeric columns, (n, k), that make one variable."""

    columns: Floats


Value = NDArray[Any] | Labels | Basis | Contrast | tuple[Any, ...] | float | str | bool | None

_LOGICAL = pd.Index([False, True])


def logical(values: Booleans, name: str = "") -> Labels:
    """Booleans as the two-level factor that they are in R."""
    return Labels(values.astype(np.int32), _LOGICAL, "logical", name)


def numbers(value: Value) -> Floats:
    """The value as float64: (n,) for a column, and with no dimensions for a constant."""
    if isinstance(value, Labels):
        if value.kind == "days":
            return np.array(value.levels.tolist(), dtype="datetime64[D]").astype(float)[value.codes]
        if value.levels.dtype.kind in "biuf":
            return np.asarray(value.levels, dtype=float)[value.codes]
        raise DataError(explain_text(value.name, value.levels, date=value.kind == "date"))
    if isinstance(value, np.ndarray | np.generic | float | int):
        return np.asarray(value, dtype=float)
    raise FormulaError(f"Expected a number or one numeric column, and got {describe(value)}.")


def labels(value: Value) -> Labels:
    """The value as a factor. Numbers become their own labels."""
    if isinstance(value, Labels):
        return value
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise FormulaError(f"Expected one column, and got {describe(value)}.")
    if value.dtype.kind == "f" and np.isnan(value).any():
        raise DataError("A value that is used as a label is undefined in some rows.")
    codes, distinct = factorize(value)
    return Labels(codes, number_levels(distinct), "factor")


def describe(value: Value) -> str:
    """A value that is in the wrong place, for a message."""
    if isinstance(value, Basis):
        return f"{value.columns.shape[1]} columns"
    if isinstance(value, Labels) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return "a column"
    return brief(repr(value))


def factorize(values: NDArray[Any]) -> tuple[Codes, NDArray[Any]]:
    """Codes into the sorted distinct values, and those values."""
    if values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):  # a look-up table is several times faster than hashing
            shifted = np.subtract(values, low, dtype=np.int64) if low else values
            present = np.zeros(high - low + 1, dtype=bool)
            present[shifted] = True
            return (np.cumsum(present, dtype=np.int32) - 1)[shifted], np.flatnonzero(present) + low
    codes, distinct = pd.factorize(values, sort=True)
    return codes.astype(np.int32), distinct


def number_levels(distinct: NDArray[Any]) -> pd.Index:
    """Numbers as labels that do not depend on their dtype: 2.0 is 2, and 0.1 is the same in float32."""
    if distinct.dtype.kind == "f":
        if np.all((distinct == np.rint(distinct)) & (np.abs(distinct, dtype=float) < 2.0**63)):
            return pd.Index(distinct.astype(np.int64))
        return pd.Index(distinct if distinct.dtype == np.float64 else distinct.astype(str).astype(float))
    return pd.Index(distinct if distinct.dtype == np.uint64 else distinct.astype(np.int64))


def label_text(label: object) -> str:
    """One label as text."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)  # type: ignore[call-overload]


def texts(levels: pd.Index) -> list[str]:
    """Labels as text."""
    return list(map(label_text if levels.dtype.kind == "f" else str, levels.tolist()))


def text_levels(words: Sequence[str] | NDArray[Any]) -> pd.Index:
    """Text as levels, with one dtype under every version of pandas."""
    array = np.array(words, dtype=object)
    return pd.Index(array, dtype=array.dtype, copy=False)


def constant_levels(constants: Value) -> pd.Index:
    """One constant, or a vector of them, as levels."""
    items = list(constants) if isinstance(constants, tuple) else [constants]
    if not items or not all(isinstance(item, str | float | int) for item in items):
        raise FormulaError(f"Expected labels, as in c('a', 'b'), and got {describe(constants)}.")
    if any(isinstance(item, str) for item in items):
        return text_levels([label_text(item) for item in items])
    return pd.Index(items) if all(isinstance(item, bool) for item in items) else number_levels(np.array(items))


def match(wanted: pd.Index, known: pd.Index) -> Codes:
    """The position in `known` of each wanted label, or -1. The number 7 matches the text "7", and True matches 1."""
    if wanted is known:
        return np.arange(len(known), dtype=np.int32)
    if wanted.dtype != known.dtype:
        numeric = wanted.dtype.kind != "O" and known.dtype.kind != "O"
        wanted, known = (
            text_levels(texts(side.astype(int) if numeric and side.dtype.kind == "b" else side))
            for side in (wanted, known)
        )
    return np.asarray(known.get_indexer(wanted), dtype=np.int32)


def recode(value: Labels, positions: Codes) -> Codes:
    """Each row's entry of `positions`, which has one for each level. A missing label stays -1."""
    return np.append(positions, np.int32(-1))[value.codes]


def sort_text(words: Sequence[str]) -> NDArray[np.intp]:
    """The order of labels: by code point, but a stray space does not change which comes first."""
    stripped = [word.strip() for word in words]
    keys: Sequence[Any] = words if stripped == list(words) else list(zip(stripped, words, strict=True))
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def cross(factors: Sequence[Labels]) -> Labels:
    """The observed combinations of some factors, labelled "A:x". A part that holds a colon is quoted."""
    if len(factors) == 1:
        return factors[0].used()
    codes, words = factors[0].codes, _quoted(factors[0].levels)
    for factor in factors[1:]:
        size = max(len(factor.levels), 1)
        codes, cells = factorize(codes.astype(np.int64) * size + factor.codes)
        words = words[cells // size] + (":" + _quoted(factor.levels))[cells % size]
    return Labels(codes, text_levels(words), "factor")


def _quoted(levels: pd.Index) -> NDArray[Any]:
    words = [json.dumps(word, ensure_ascii=False) if ":" in word or '"' in word else word for word in texts(levels)]
    return np.array(words, dtype=object)
