"""The rows of a `Surv()` response."""

import re

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.families import Response
from vbglmm.families.support import BOUNDS
from vbglmm.formula.data.text import listing, loosely
from vbglmm.formula.data.values import Labels, numbers
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.parse.survival import Survival
from vbglmm.formula.syntax import Node, brief, column

_EVENTS = "It is 1 or true for an event, and 0 or false for a censored row."
_CENSORED = re.compile(r"((right|left)\W?)?cens(or(ed)?)?|alive")


def read_censored(frame: Frame, survival: Survival, weights: Floats | None) -> Response:
    """Each row's bounds, and as y its recorded value: the time, the one bound, or the middle of the two."""
    if survival.bounds:
        low, high = _read_interval(frame, *survival.bounds)
        y = np.where(np.isinf(low), high, np.where(np.isinf(high), low, low / 2 + high / 2))
        y = _read_values(frame, y, "The bound of the response")
    else:
        name = f"The time {brief(survival.first.name)!r}"
        low = high = y = _read_values(frame, frame.numbers(survival.first).copy(), name)
        if survival.second is not None:
            is_event = _read_events(frame, survival.second) == 1.0
            if survival.kind == "right":
                high = np.where(is_event, y, np.inf)
            else:
                low = np.where(is_event, y, -np.inf)
    return Response(y, None, weights, {BOUNDS: np.column_stack([low, high])})


def _read_values(frame: Frame, values: Floats, name: str) -> Floats:
    """The family's own check would advise a hurdle for zeros, which a censored response cannot have."""
    family = frame.bound_formula.family
    if family.support.excludes_zero:
        advice = (
            f"The {family.name} family needs positive values. Remove a row that was censored at 0. Give an event "
            'before the first look as an interval from 0, with Surv(low, high, type = "interval2").'
        )
        frame.refuse(values <= 0.0, f"{name} is zero or negative", values, advice)
    return family.support.read(values, name, family.name, frame.refuse)


def _read_events(frame: Frame, node: Node) -> Floats:
    name, value = f"The event {brief(node.name)!r}", frame.evaluate(node)
    if isinstance(value, Labels) and value.levels.dtype.kind == "O":
        raise DataError(f"{name} is text ({listing(value.levels)}). {_EVENTS} {_event_advice(node, value.levels)}")
    events = frame.numbers(node)
    advice = f" If 2 marks an event, write {brief(node.text)} == 2." * (2.0 in events)
    frame.refuse((events != 0.0) & (events != 1.0), f"{name} is not 0 or 1", events, _EVENTS + advice)
    return events


def _event_advice(node: Node, levels: pd.Index) -> str:
    """It names a label only where there is no doubt, since the wrong one would invert the censoring."""
    events = [word for word in levels if not _CENSORED.fullmatch(loosely(word))]
    label = repr(events[0]) if len(events) == 1 < len(levels) else "'...'"
    return f"Say which label is the event, as in {brief(node.text)} == {label}."


def _read_interval(frame: Frame, lower: Node, upper: Node) -> tuple[Floats, Floats]:
    low, high = _read_bound(frame, lower, -np.inf), _read_bound(frame, upper, np.inf)
    names = brief(lower.name), brief(upper.name)
    problem = f"The bounds are in the wrong order: {names[0]!r} is above {names[1]!r}"
    frame.refuse(low > high, problem, low, "The lower bound comes first.")
    if frame.bound_formula.family.link.is_logarithmic:
        advice = f"The {frame.bound_formula.family.name} family needs positive values."
        frame.refuse(np.isfinite(low) & (low < 0.0), f"The lower bound {names[0]!r} is negative", low, advice)
        low = np.where((low == 0.0) & (high > 0.0), -np.inf, low)
    frame.refuse(np.isinf(low) & np.isinf(high), "Neither bound limits the response", None, "Remove those rows.")
    return low, high


def _read_bound(frame: Frame, node: Node, open_end: float) -> Floats:
    is_missing = np.zeros(frame.count, dtype=bool)
    for name in set(frame.bound_formula.columns_of([node])) & frame.open_ended:
        is_missing |= np.isnan(numbers(frame.evaluate(column(name))))
    values = np.where(is_missing, open_end, numbers(frame.evaluate(node)))
    frame.refuse(np.isnan(values), f"The bound {brief(node.name)!r} is undefined", values)
    frame.refuse(np.isfinite(values) & (np.abs(values) > 1e140), f"{brief(node.name)!r} is too large", values)
    return values
