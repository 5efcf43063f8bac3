"""The times of a series: whole steps, the levels of a factor, or continuous ones."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError
from vbglmm.formula.data.order import label_numbers, meant_order
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Labels, Value, numbers
from vbglmm.formula.design.covariates import code_rows
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.parse.levels import drops_unused_levels, lists_levels
from vbglmm.formula.syntax import Node, brief

_MAX_TIME = 2.0**52  # beyond this a float cannot tell a whole number
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def time_value(frame: Frame, node: Node) -> Value:
    """A time as the frame has it, except that dates count as days."""
    value = frame.variable(node)
    if isinstance(value, Labels) and value.kind == "date" and all(map(_DATE.fullmatch, value.levels)):
        return replace(value, kind="days")
    return value


def is_factor_time(frame: Frame, node: Node, term: str) -> bool:
    """Whether the time of a series is a factor. It is refused if its steps cannot be known."""
    value = time_value(frame, node)
    if isinstance(value, Labels) and value.kind in ("text", "date"):
        found = "text" if value.kind == "text" else "finer than a date"
        raise DataError(
            f"The time {brief(node.name)!r} of {term} is {found}, so its steps are not known. Give it as whole "
            f"numbers, or list them in order, as in factor({brief(node.text)}, levels = c(...))."
            f"{' For times with no steps, use ou().' * (value.kind == 'date')}"
        )
    return isinstance(value, Labels) and value.kind == "factor"


def whole_times(frame: Frame, node: Node, levels: pd.Index | None, term: str) -> Floats:
    """Each row's time in a series: a whole number, or its position in the `levels` of a factor."""
    if levels is not None:
        return code_rows(frame, node, levels).astype(float)
    time = numbers(time_value(frame, node))
    problem = f"The time {brief(node.name)!r} of {term} is not a whole number"
    advice = "Count it in steps, such as days or visits, or make it a factor to use only its order. Or use ou()."
    frame.refuse(is_between_steps(time), problem, time, advice)
    return time


def is_between_steps(times: Floats) -> Booleans:
    """Which times are not whole numbers, or are too large to tell."""
    return np.asarray((times != np.rint(times)) | (np.abs(times) > _MAX_TIME))


def holds_dates(frame: Frame, node: Node) -> bool:
    """Whether a variable is dates or timestamps."""
    value = frame.variable(node)
    return isinstance(value, Labels) and value.kind in ("date", "days") and all(map(_DATE.match, value.levels))


def continuous_times(frame: Frame, node: Node) -> Floats:
    """Each row's time or coordinate, with dates, timestamps and durations in days."""
    value = frame.variable(node)
    if not (isinstance(value, Labels) and value.kind == "date"):
        return frame.numbers(node)
    try:
        if holds_dates(frame, node):
            elapsed = pd.to_datetime(value.levels, format="ISO8601", utc=True) - pd.Timestamp(0, tz="UTC")
        else:
            elapsed = pd.to_timedelta(value.levels)
    except ValueError:
        raise DataError(f"{brief(node.name)!r} must hold numbers, dates, timestamps or durations.") from None
    return np.asarray(elapsed / pd.Timedelta(days=1), dtype=float)[value.codes]


def order_steps(levels: pd.Index, node: Node, term: str, warnings: list[str]) -> pd.Index:
    """The `levels` of the time of a series, in order. Each is one step after the last."""
    if lists_levels(node):
        return levels
    role = f"The time {brief(node.name)!r} of {term}"
    levels = meant_order(levels, node, role, warnings)
    if not node.calls("droplevels") and len(ends := _widest_gap(levels)):
        warnings.append(
            f"{role} is a factor, so each level is one step, even from {listing(ends[:1])} to {listing(ends[1:])}. "
            "For gaps to count, give ar1() the time as whole numbers. If the steps are equal, list them with levels = "
            "in factor()."
        )
    return levels


def levels_in_table(frame: Frame, node: Node) -> pd.Index:
    """As in R, a factor is made before incomplete rows are dropped, so a time with no response is still a level."""
    factor = frame.labels(node)
    if frame.count < len(frame.source):
        with suppress(DataError):  # the time may be undefined in rows that are not used
            columns = frame.bound_formula.columns_of([node])
            factor = Frame(frame.bound_formula, frame.source, columns, observed=False).labels(node)
    return (factor.used() if drops_unused_levels(node) else factor).levels


def _widest_gap(levels: pd.Index) -> pd.Index:
    """The two levels on either side of it, if the levels look like a count of times that skips some. Else none."""
    numbers = label_numbers(levels)
    if numbers is None or len(numbers) < 3 or (numbers != np.rint(numbers)).any():
        return levels[:0]
    gaps = np.diff(numbers)
    is_schedule = levels.dtype.kind == "O" and np.median(gaps) > 1.0  # labels such as weeks 0, 2, 4 and 8 name visits
    if gaps.min() <= 0.0 or gaps.min() == gaps.max() or is_schedule:
        return levels[:0]
    return levels[gaps.argmax() : gaps.argmax() + 2]
