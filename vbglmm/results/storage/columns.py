"""A pandas column or index level of any type, as JSON and plain arrays."""

import contextlib
import datetime
import decimal
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vbglmm.results.storage.archive import Archive

_UNREADABLE = (ArithmeticError, LookupError, NotImplementedError, TypeError, ValueError)

# Labels that JSON lacks, by tag: their type, and how they are written and read. A datetime is also a date: it is first.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "timestamp": (datetime.datetime, str, pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "duration": (pd.Timedelta, str, pd.Timedelta),
    "timedelta": (datetime.timedelta, lambda t: [t.days, t.seconds, t.microseconds], lambda t: datetime.timedelta(*t)),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "period": (pd.Period, lambda p: [p.ordinal, p.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "interval": (
        pd.Interval,
        lambda span: write_label((span.left, span.right, span.closed)),
        lambda span: pd.Interval(*read_label(span)),
    ),
}


def write_column(archive: Archive, name: str, column: pd.Series | pd.Index) -> dict[str, Any]:
    """A column in the form of its own type if that can be read back, and otherwise as its labels, or their text."""
    with contextlib.suppress(*_UNREADABLE):
        stored = _write_typed(archive, name, column)
        read_column(archive, stored)
        return stored
    try:
        return _write_labels(archive, name, column.to_numpy(dtype=object))
    except TypeError:  # labels such as lists cannot be hashed
        return _write_labels(archive, name, np.array([str(label) for label in column], dtype=object))


def _write_typed(archive: Archive, name: str, column: pd.Series | pd.Index) -> dict[str, Any]:
    """Plain numbers are stored as they are, and anything else as codes into its distinct values."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": archive.put(name, column.to_numpy())}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = write_column(archive, f"{name}_categories", dtype.categories)
        return {
            "codes": archive.put(name, column.array.codes),
            "categories": categories,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = _write_zone(pd.DatetimeIndex(column))
        return {"values": archive.put(name, column.array.tz_convert(None).to_numpy()), "zone": zone}
    if dtype.kind in "biuf":
        codes, distinct = pd.factorize(column.array)
        numbers = np.array(distinct.tolist(), dtype=np.uint64 if dtype.kind == "u" else None)
        return {"codes": archive.put(name, codes), "numbers": archive.put(f"{name}_numbers", numbers)}
    period = dtype.name if isinstance(dtype, pd.PeriodDtype) else None
    return _write_labels(archive, name, column.array) | {"period": period}


def _write_labels(archive: Archive, name: str, values: Any) -> dict[str, Any]:
    codes, distinct = pd.factorize(values)
    return {"codes": archive.put(name, codes), "labels": list(map(write_label, distinct.tolist())), "period": None}


def read_column(archive: Archive, stored: Mapping[str, Any]) -> pd.Series:
    if "values" in stored:
        column = pd.Series(archive.get(stored["values"], None))
        return column.dt.tz_localize("UTC").dt.tz_convert(_read_zone(stored["zone"])) if "zone" in stored else column
    codes = archive.get(stored["codes"], None)
    if "categories" in stored:
        categories = pd.Index(read_column(archive, stored["categories"]))
        return pd.Series(pd.Categorical.from_codes(codes, categories, stored["ordered"]))
    if "numbers" in stored:
        return pd.Series(pd.array(archive.get(stored["numbers"], None)).take(codes, allow_fill=True))
    column = pd.Series([*map(read_label, stored["labels"]), None], dtype=object).take(codes).reset_index(drop=True)
    if stored["period"]:
        return column.astype(pd.PeriodDtype(stored["period"]))
    plain = all(
        isinstance(label, str) or (isinstance(label, dict) and "interval" in label) for label in stored["labels"]
    )
    return column.infer_objects() if plain else column


def _write_zone(times: pd.DatetimeIndex) -> str | list[Any]:
    """The zone's name, or a fixed offset in seconds with its name: the first that gives the same times on the clock."""
    offset, name = times.tz.utcoffset(None), str(times.tz)
    candidates: list[str | list[Any]] = [] if name == "tzlocal()" else [_portable(name)]
    if offset is not None:
        candidates.append([offset.total_seconds(), times.tz.tzname(None)])
    for zone in candidates:
        if (isinstance(zone, list) or _is_zone(zone)) and (
            times.tz_convert(_read_zone(zone)).tz_localize(None).equals(times.tz_localize(None))
        ):
            return zone
    raise ValueError("the time zone has no name that can be read back")


def _portable(name: str) -> str:
    """pandas's name for a zone of dateutil, which prints as the path of its file."""
    return re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"dateutil/\1", name).replace("tzutc()", "UTC")


def _is_zone(name: str) -> bool:
    try:
        return pd.DatetimeTZDtype(tz=name) is not None
    except (*_UNREADABLE, OSError):
        return False


def _read_zone(stored: str | list[Any]) -> Any:
    """A zone that this machine does not know becomes UTC, which keeps the instants."""
    if isinstance(stored, list):
        return datetime.timezone(datetime.timedelta(seconds=stored[0]), *filter(None, stored[1:]))
    return name if _is_zone(name := _portable(stored)) else "UTC"


def write_label(label: Any) -> Any:
    """A label as JSON. One of an unknown type, or that would not be read back, is kept as its text."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [write_label(part) for part in label]
    for tag, (kind, write, read) in _TAGGED.items():
        if isinstance(label, kind):
            with contextlib.suppress(*_UNREADABLE):
                read(stored := write(label))
                return {tag: stored}
    return str(label)


def read_label(stored: Any) -> Any:
    if isinstance(stored, dict):
        ((tag, content),) = stored.items()
        return _TAGGED[tag][2](content)
    return tuple(map(read_label, stored)) if isinstance(stored, list) else stored
