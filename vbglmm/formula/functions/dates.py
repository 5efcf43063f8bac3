"""R's as.Date. A date is a label, such as 2024-01-31, that in arithmetic is its number of days since 1970-01-01."""

import contextlib
import datetime
import re

import numpy as np

from vbglmm.errors import DataError, FormulaError
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Labels, Value, factorize, labels, numbers, text_levels, texts

_EPOCH = datetime.date(1970, 1, 1)
_MAX_DAYS = (datetime.date.max - _EPOCH).days


class Day(float):
    """One date, as days since 1970-01-01."""


def is_date(value: Value) -> bool:
    """Whether the value came from as.Date."""
    if isinstance(value, tuple):
        return any(map(is_date, value))
    return isinstance(value, Day) or (isinstance(value, Labels) and value.kind == "days")


def as_date(x: Value, format: Value = None, origin: Value = "1970-01-01") -> Value:
    """Dates from text, from times, or from numbers of days since `origin`."""
    if not isinstance(format, str | None) or not isinstance(origin, str | Day):
        raise FormulaError("format and origin must be text, as in format='%d/%m/%Y' or origin='1899-12-30'.")
    if is_date(x):
        return x
    if isinstance(x, tuple):
        return tuple(as_date(item, format, origin) for item in x)
    if isinstance(x, str):
        return Day(_read([x], format)[0])
    if isinstance(x, float | int):
        return Day(np.floor(x) + numbers(as_date(origin)))
    factor = labels(x).used()
    if factor.levels.dtype.kind == "O" or format is not None:
        days = np.array(_read(texts(factor.levels), None if factor.kind == "date" else format), dtype=float)
    else:
        days = np.floor(np.asarray(factor.levels, dtype=float)) + numbers(as_date(origin))
    if (beyond := np.abs(days) > _MAX_DAYS).any():
        raise DataError(
            f"{listing(factor.levels[beyond])} cannot be a number of days. For digits such as 20240131, add "
            "format='%Y%m%d'. Divide seconds by 86400."
        )
    codes, distinct = factorize(days.astype(np.int64))
    return Labels(codes[factor.codes], text_levels(distinct.astype("datetime64[D]").astype(str).tolist()), "days")


def _read(words: list[str], form: str | None) -> list[int]:
    days = [_days(word.strip(), form) for word in words]
    if unread := [word for word, day in zip(words, days, strict=True) if day is None]:
        raise DataError(
            f"{listing(unread)} cannot be read as a date in the format {form or '%Y-%m-%d'!r}. Correct it, or say how "
            "the dates are written, as in as.Date(day, format='%d/%m/%Y')."
        )
    return [day for day in days if day is not None]


def _days(word: str, form: str | None) -> int | None:
    """As in R, a time of day after the date is ignored."""
    for text in word, re.sub(r"[ T]\d\d?:\d\d.*", "", word):
        for each in ("%Y-%m-%d", "%Y/%m/%d") if form is None else (form.replace("%F", "%Y-%m-%d"),):
            with contextlib.suppress(ValueError, re.error):
                return (datetime.datetime.strptime(text, each).date() - _EPOCH).days
    return None
