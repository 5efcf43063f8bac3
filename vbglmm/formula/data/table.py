"""The user's table, of any supported library, as a pandas frame of the columns that a model uses."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vbglmm.errors import DataError, suggestion, warn
from vbglmm.formula.data.columns import from_arrow
from vbglmm.formula.data.text import listing, loosely
from vbglmm.formula.syntax import brief, column

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_SEPARATORS = {
    ";": "sep=';' (and decimal=',' if it has decimal commas)",
    "\t": "sep='\\t'",
    ",": "sep=','",
    "|": "sep='|'",
}


def is_lazy(data: Any) -> bool:
    """Whether the data are a Dask DataFrame. It does not import Dask."""
    return type(data).__module__.startswith("dask") and type(data).__name__ == "DataFrame"


class Table:
    """Columns by name, fetched only when used. What is fetched does not change if the user later edits their table."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None
        self._fetch: dict[str, list[Callable[[], pd.Series]]] = defaultdict(list)
        keys, fetch = self._open(data)
        for position, key in enumerate(keys):
            self._fetch[unicodedata.normalize("NFC", str(key))].append(partial(fetch, position, key))
        self.names = list(self._fetch)
        # Where a pandas frame's labels are the names, it can give its columns all at once.
        is_plain = type(data) is pd.DataFrame and all(isinstance(key, str) for key in keys) and keys == self.names
        self._places = {name: place for place, name in enumerate(self.names)} if is_plain else {}
        for level, name in enumerate(() if self.index is None else self.index.names):
            if isinstance(name, str) and name not in self._fetch:
                self._fetch[name].append(partial(lambda at: pd.Series(data.index.get_level_values(at)), level))

    def _open(self, data: Any) -> tuple[Iterable[Any], Callable[[int, Any], pd.Series]]:
        library, kind = type(data).__module__.partition(".")[0], type(data).__name__
        if isinstance(data, pd.DataFrame):
            return data.columns.tolist(), lambda position, _: _detached(data.iloc[:, position])
        if isinstance(data, Mapping):
            return data, lambda _, key: self.vector(data[key], repr(key))
        if isinstance(data, np.ndarray) and data.dtype.names:
            return data.dtype.names, lambda _, key: self.vector(data[key], repr(key))
        if library == "polars" and kind == "DataFrame":
            self.index = pd.RangeIndex(data.height)
            return data.columns, lambda position, _: _from_polars(data.to_series(position))
        if library == "pyarrow" and hasattr(data, "column_names"):
            self.index = pd.RangeIndex(data.num_rows)
            return data.column_names, lambda position, _: from_arrow(data.column(position))
        hints = {"LazyFrame": " Call .collect() on it.", "str": " Read the file first, as with pandas.read_csv."}
        hint = " Call .compute() on it." if is_lazy(data) else hints.get(kind, "")
        raise DataError(
            "The data must be a pandas or Polars DataFrame, a PyArrow table or a dict of columns, "
            f"not a {library}.{kind}.{hint}"
        )

    def __contains__(self, name: str) -> bool:
        return name in self._fetch

    def vector(self, values: Any, what: str) -> pd.Series:
        """Any one-dimensional array as a column of this table. The first one fixes the length of a dict."""
        library = type(values).__module__.partition(".")[0]
        own_index = values.index if isinstance(values, pd.Series) else None
        if isinstance(values, pd.Series):
            series = _detached(values)
        elif library == "polars" and type(values).__name__ == "Series":
            series = _from_polars(values)
        elif library == "pyarrow" and hasattr(values, "null_count"):
            series = from_arrow(values)
        else:
            series = _from_sequence(values, what)
        if self.index is None:
            self.index = pd.RangeIndex(len(series)) if own_index is None else own_index
        if len(series) != len(self.index):
            raise DataError(f"{what} has {len(series):,} values, but the data have {len(self.index):,} rows.")
        if own_index is not None and isinstance(self.data, pd.DataFrame | Mapping) and not own_index.equals(self.index):
            raise DataError(
                f"{what} is a Series whose index differs from the data's, so its rows may not line up. Use "
                ".reindex(data.index) to match by label, or .to_numpy() to match by position."
            )
        return series

    def select(self, names: Iterable[str], extra: Mapping[str, Any]) -> pd.DataFrame:
        """The named columns under the table's index. `extra` holds arrays that stand in for some of them."""
        names, columns = sorted(names, key=extra.__contains__), {}
        if names and not extra and all(name in self._places for name in names):
            return self.data.take([self._places[name] for name in dict.fromkeys(names)], axis=1)
        for name in names:
            if name in extra:
                columns[name] = self.vector(extra[name], repr(name.strip("()")))
            elif name not in self:
                raise DataError(self.explain_absence(name))
            elif len(self._fetch[name]) > 1:
                raise DataError(f"The data have {len(self._fetch[name])} columns named {name!r}. Rename or drop one.")
            else:
                columns[name] = self._fetch[name][0]()
        if self.index is None:  # a dict, of which a model with only an intercept reads nothing
            self.select(self.names[:1], {}) if self.names else self.vector([], "")
        assert self.index is not None
        frame = pd.DataFrame(columns, index=None if columns else pd.RangeIndex(len(self.index)), copy=False)
        frame.index = self.index
        return frame

    def warn_if_shifted(self) -> None:
        """Where each row of a file ends in a separator, read_csv moves every column one place left without a word."""
        if not isinstance(self.data, pd.DataFrame) or self.data.empty or (index := self.data.index).names != [None]:
            return
        if isinstance(index, pd.RangeIndex) and index.start == 0:
            return
        last = self.data.iloc[:, -1]
        if last.dtype.kind != "f" or last.iloc[:100].notna().any() or last.notna().any():
            return
        if index.dtype.kind not in "iuM" or not index.is_unique or index.equals(pd.RangeIndex(1, len(index) + 1)):
            warn(
                f"The last column, {brief(self.names[-1])!r}, is empty, and the index may hold the first "
                "column's values. If the file's rows end in a separator, every column has the wrong name: "
                "read it with index_col=False."
            )

    def explain_absence(self, name: str) -> str:
        """Why a column may be absent: most often a typing slip, or a file that was read with the wrong options."""
        start = f"The data have no column {brief(name)!r}."
        for other in self.names:
            if other != name and other.strip().strip("\"'\ufeff").removeprefix("ï»¿").strip() == name:
                return (
                    f"{start} They have {other!r}, with stray characters around it. Rename it, as with "
                    f"data.rename(columns={{{other!r}: {name!r}}}). To avoid spaces, read with skipinitialspace=True."
                )
        for other in self.names:
            for separator, option in {**_SEPARATORS, " ": r"sep=r'\s+'"}.items():
                if _splits(other, separator, name) and (separator != " " or len(self.names) == 1):
                    return f"{start} It is part of the column {brief(other)!r}: read the file again with {option}."
        if self._header_is_lower(name):
            return (
                f"{start} That name is in one of their first rows, so the file has a title or other lines above its "
                "header. Read it again with skiprows= set to the number of those lines."
            )
        longer = (other for other in self.names if other.startswith(name) and not other[len(name) :][:1].isalnum())
        if spaced := [other for other in longer if column(other).text != other]:
            return f"{start} Did you mean {column(spaced[0]).text}? Such a name goes in backticks."
        return f"{start}{suggestion(name, self.names)} The columns are: {listing(self.names, 12) or 'none'}."

    def _header_is_lower(self, name: str) -> bool:
        if not isinstance(self.data, pd.DataFrame):
            return False
        head = self.data.iloc[:10, :200]
        cells = [*head.to_numpy(dtype=object).ravel(), *head.index.to_frame().to_numpy(dtype=object).ravel()]
        words = [cell for cell in cells if isinstance(cell, str)]
        found = sum(word.strip() == name or any(_splits(word, mark, name) for mark in _SEPARATORS) for word in words)
        return found == 1 and (len(self.names) == 1 or all(dtype.kind not in "biu" for dtype in head.dtypes))


def _splits(word: str, separator: str, name: str) -> bool:
    return separator in word and loosely(name) in (loosely(part).strip("\"'") for part in word.split(separator))


def _detached(series: pd.Series) -> pd.Series:
    series = series.copy(deep=not COPY_ON_WRITE)
    series.index = pd.RangeIndex(len(series))
    return series


def _from_sequence(values: Any, what: str) -> pd.Series:
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    listed = hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | set | frozenset)
    if not listed or getattr(values, "ndim", 1) != 1:
        raise DataError(f"{what} must be a one-dimensional array with a value for each row, not {brief(repr(values))}.")
    return pd.Series(values, copy=True)


def _from_polars(series: Any) -> pd.Series:
    """Convert through NumPy, since Polars's own conversion needs PyArrow."""
    kind = series.dtype.base_type().__name__
    if kind == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, series.dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return pd.Series(series.cast(str).to_numpy(), dtype="category")
    if kind in ("Int128", "UInt128", "List", "Array", "Struct") or getattr(series.dtype, "time_zone", None):
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    return pd.Series(series.to_numpy(), copy=False)
