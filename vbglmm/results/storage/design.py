"""The fitted rows: their matrices, and the columns and the index of the table that they came from."""

import datetime
import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm.formula import Design, Grouping, Specification
from vbglmm.results.storage.archive import Archive

# Labels that JSON lacks, by tag: their type, and how their text is read. A datetime is also a date, so it is first.
_TAGGED: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


def write_design(archive: Archive, design: Design) -> dict[str, Any]:
    index = design.index
    arrays = {"X_data": design.X.data, "X_indices": design.X.indices, "X_indptr": design.X.indptr, "kept": design.kept}
    for number, grouping in enumerate(design.groupings):
        arrays |= {f"codes_{number}": grouping.codes, f"values_{number}": grouping.values}
    for name, values in arrays.items():
        archive.put(f"rows/{name}", values)
    stored: dict[str, Any] = {
        "y": archive.put("rows/y", design.y),
        "trials": archive.put("rows/trials", design.trials),
        "weights": archive.put("rows/weights", design.weights),
        "offset": archive.put("rows/offset", design.offset),
        "columns": {
            name: _write_column(archive, f"rows/column_{number}", column)
            for number, (name, column) in enumerate(design.source.items())
        },
        "index_names": [_write_label(name) for name in index.names],
    }
    if isinstance(index, pd.RangeIndex):
        return stored | {"index_range": [index.start, index.stop, index.step]}
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return stored | {"index": [_write_column(archive, f"rows/index_{at}", level) for at, level in enumerate(levels)]}


def read_design(archive: Archive, stored: Mapping[str, Any], specification: Specification) -> Design:
    kept = archive.get("rows/kept", None)
    count = int(kept.sum())
    parts = (archive.get(f"rows/X_{name}", None) for name in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(tuple(parts), shape=(count, len(specification.fixed_names)))
    matrix.check_format()
    groupings = tuple(
        Grouping(
            own.name,
            own.columns,
            own.blocks,
            own.levels,
            archive.codes(f"rows/codes_{number}", 0, len(own.levels), count),
            archive.get(f"rows/values_{number}", count, len(own.columns)),
        )
        for number, own in enumerate(specification.groupings)
    )
    if "index_range" in stored:
        index = pd.RangeIndex(*stored["index_range"])
    else:
        levels = [pd.Index(_read_column(archive, level), tupleize_cols=False) for level in stored["index"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    index.names = [_read_label(name) for name in stored["index_names"]]
    columns = {name: _read_column(archive, column) for name, column in stored["columns"].items()}
    source = pd.DataFrame(columns, index=pd.RangeIndex(len(kept)), copy=False).set_axis(index)
    y, trials, weights, offset = (archive.get(stored[name], count) for name in ("y", "trials", "weights", "offset"))
    specification = specification.with_null_spaces(source)
    return Design(specification, matrix, groupings, y, trials, weights, offset, index, kept, source)


def _write_column(archive: Archive, name: str, column: pd.Series | pd.Index) -> dict[str, Any]:
    """Plain numbers are stored as they are, and anything else as codes into its distinct values."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": archive.put(name, column.to_numpy())}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _write_column(archive, f"{name}_categories", dtype.categories)
        return {
            "codes": archive.put(name, column.array.codes),
            "categories": categories,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": archive.put(name, column.array.tz_convert(None).to_numpy()), "zone": str(dtype.tz)}
    codes, distinct = pd.factorize(column.array)
    if dtype.kind in "biuf":
        return {
            "codes": archive.put(name, codes),
            "numbers": archive.put(f"{name}_numbers", np.array(distinct.tolist())),
        }
    labels = [_write_label(label) for label in distinct.tolist()]
    return {
        "codes": archive.put(name, codes),
        "labels": labels,
        "period": dtype.name if isinstance(dtype, pd.PeriodDtype) else None,
    }


def _read_column(archive: Archive, stored: Mapping[str, Any]) -> pd.Series:
    if "values" in stored:
        column = pd.Series(archive.get(stored["values"], None))
        return column.dt.tz_localize("UTC").dt.tz_convert(stored["zone"]) if "zone" in stored else column
    codes = archive.get(stored["codes"], None)
    if "categories" in stored:
        categories = pd.Index(_read_column(archive, stored["categories"]))
        return pd.Series(pd.Categorical.from_codes(codes, categories, stored["ordered"]))
    if "numbers" in stored:
        return pd.Series(pd.array(archive.get(stored["numbers"], None)).take(codes, allow_fill=True))
    column = pd.Series([*map(_read_label, stored["labels"]), None], dtype=object).take(codes).reset_index(drop=True)
    if stored["period"]:
        return column.astype(pd.PeriodDtype(stored["period"]))
    return column.infer_objects() if all(isinstance(label, str) for label in stored["labels"]) else column


def _write_label(label: Any) -> Any:
    """A label as JSON. One of any other type, such as an interval, is kept as its text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_write_label(part) for part in label]
    return next(({tag: str(label)} for tag, (kind, _) in _TAGGED.items() if isinstance(label, kind)), str(label))


def _read_label(stored: Any) -> Any:
    if isinstance(stored, dict):
        ((tag, text),) = stored.items()
        return _TAGGED[tag][1](text)
    return tuple(map(_read_label, stored)) if isinstance(stored, list) else stored
