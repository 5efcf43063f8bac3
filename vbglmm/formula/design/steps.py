"""The steps of a series whose time is a factor."""

from contextlib import suppress

import numpy as np
import pandas as pd

from vbglmm.errors import DataError
from vbglmm.formula.data.order import label_numbers, meant_order
from vbglmm.formula.data.text import listing
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.parse.levels import drops_unused_levels, lists_levels
from vbglmm.formula.parse.terms import Bar
from vbglmm.formula.syntax import Node, brief


def learn_steps(frame: Frame, bar: Bar, warnings: list[str]) -> pd.Index:
    """The levels of the time of `ar1()`, in order. Each is one step after the last."""
    # Elsewhere f and factor(f) are one term under its first spelling, but here they may differ in their levels.
    as_spelt = frame.bound_formula.as_spelt.bars
    node = next(own.group[-1] for own in as_spelt if own.kind == bar.kind and own.left == bar.left)
    levels = _levels_in_table(frame, node)
    if lists_levels(node):
        return levels
    role = f"The time {brief(node.name)!r} of {bar.name}"
    levels = meant_order(levels, node, role, warnings)
    if not node.calls("droplevels") and len(ends := _widest_gap(levels)):
        warnings.append(
            f"{role} is a factor, so each level is one step, even from {listing(ends[:1])} to {listing(ends[1:])}. "
            "For gaps to count, give the time as whole numbers. If the steps are equal, list them with levels = in "
            "factor()."
        )
    return levels


def _levels_in_table(frame: Frame, node: Node) -> pd.Index:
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
