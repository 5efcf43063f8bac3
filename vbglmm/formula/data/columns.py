"""One pandas column, of any dtype, to numbers or labels and a mask of its missing rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count, repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from vbglmm._util.arrays import Booleans, Integers
from vbglmm.errors import DataError
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import (
    Labels,
    label_text,
    labels,
    logical,
    match,
    number_levels,
    sort_text,
    text_levels,
    texts,
)

Column = NDArray[Any] | Labels

_DATES = ("datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period")


def read_column(series: pd.Series, name: str) -> tuple[Column, Booleans | None]:
    """The values, and which are missing, or None if none is. The values at missing rows mean nothing."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    dtype = series.dtype
    if dtype.kind in "biuf":
        values, missing = _read_numbers(series)
        if missing is not None and not missing.any():
            missing = None
        return logical(values, name) if dtype.kind == "b" else values, missing
    if isinstance(dtype, pd.CategoricalDtype):
        return _read_distinct(series.array.codes, dtype.categories, name, arranged=True, declared=True)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return read_column(from_arrow(series.array.__arrow_array__()), name)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{name!r} must hold one number or label a row, not {listing(series.iloc[:1])}.") from error
    return _read_distinct(codes, distinct, name, arranged=False, declared=False)


def shared_labels(columns: Sequence[tuple[Column, Booleans | None]]) -> tuple[pd.Index, Integers]:
    """The sorted labels that occur in any of k columns, and each value's position among them, (k, n).

    A column comes with its missing rows, as from `read_column`, and those get -1.
    """
    factors = []
    for values, missing in columns:
        is_present = slice(None) if missing is None else ~missing
        present = replace(values, codes=values.codes[is_present]) if isinstance(values, Labels) else values[is_present]
        factors.append((labels(present).used(), is_present))
    levels = [factor.levels for factor, _ in factors if len(factor.levels)]
    if levels and all(each.dtype.kind in "iuf" for each in levels):
        shared = number_levels(np.unique(np.concatenate(levels)))
    else:
        words = list({word for each in levels for word in texts(each)})
        shared = text_levels(words)[sort_text(words)]
    first = columns[0][0]
    codes = np.full((len(columns), len(first.codes if isinstance(first, Labels) else first)), -1)
    for own, (factor, is_present) in zip(codes, factors, strict=True):
        own[is_present] = match(factor.levels, shared)[factor.codes]
    return shared, codes


def from_arrow(array: Any) -> pd.Series:
    """A PyArrow column as a pandas one. The order of an unordered dictionary is an accident of the rows: sort it."""
    if not hasattr(array.type, "index_type"):
        return pd.Series(pd.arrays.ArrowExtensionArray(array), copy=False)
    series = array.to_pandas()
    return series if array.type.ordered else series.cat.reorder_categories(series.cat.categories.sort_values())


def _read_numbers(series: pd.Series | pd.Index) -> tuple[NDArray[Any], Booleans | None]:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        values = series.to_numpy().astype(dtype.newbyteorder("="), copy=False)
    elif dtype.kind == "f":
        values = series.to_numpy(dtype=dtype.numpy_dtype, na_value=np.nan)
    else:
        filler = False if dtype.kind == "b" else 0
        return series.to_numpy(dtype=dtype.numpy_dtype, na_value=filler), np.asarray(series.isna())
    if dtype.kind != "f":
        return values, None
    return values if values.itemsize in (4, 8) else values.astype(float), np.isnan(values)


def _read_distinct(
    codes: NDArray[Any], distinct: pd.Index, name: str, *, arranged: bool, declared: bool
) -> tuple[Column, Booleans | None]:
    """Read a column from its distinct values, which are few, and each row's position among them."""
    items = distinct.tolist()
    kind = infer_dtype(items, skipna=False)
    numeric = _as_numbers(distinct, kind)
    if numeric is not None and not declared:
        values = np.append(numeric, np.zeros(1, numeric.dtype))[codes]
        missing = codes < 0
        return logical(values, name) if kind == "boolean" else values, missing if missing.any() else None
    if numeric is not None:
        own = logical(numeric) if kind == "boolean" else labels(numeric)
        own = Labels(np.arange(len(items), dtype=np.int32), own.levels[own.codes], "factor")
    elif kind == "complex":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    else:
        own = _read_words(items, kind, arranged)
    codes = np.append(own.codes, np.int32(-1)).take(codes)
    value, missing = Labels(codes, own.levels, "factor" if declared else own.kind, name, arranged), codes < 0
    return value, missing if missing.any() else None


def _as_numbers(distinct: pd.Index, kind: str) -> NDArray[Any] | None:
    if distinct.dtype.kind in "iuf":
        return _read_numbers(distinct)[0]
    if kind == "decimal" and all(item.is_finite() and item == int(item) for item in distinct):
        kind = "integer"
    target = {"boolean": bool, "integer": np.int64}.get(kind, float)
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return None
    try:
        return np.array(distinct.tolist(), dtype=target)
    except OverflowError:  # integers this long are ids, and floats would merge them
        return None


def _read_words(items: list[Any], kind: str, arranged: bool) -> Labels:
    """The labels of the distinct values themselves. Blank text is missing."""
    words = items if kind == "string" else [_word(item) for item in items]
    ordered = words if arranged else map(words.__getitem__, sort_text(words).tolist())
    ranks = dict(zip(dict.fromkeys(filter(str.strip, ordered)), count()))
    codes = np.fromiter(map(ranks.get, words, repeat(-1)), np.int32, len(words))
    return Labels(codes, text_levels(list(ranks)), "date" if kind in _DATES else "text")


def _word(item: object) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    word = label_text(item)
    return word.removesuffix(" 00:00:00") if hasattr(item, "year") else word
