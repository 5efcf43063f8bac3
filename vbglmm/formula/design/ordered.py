"""The levels of an ordinal response."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.families.support import is_fractional
from vbglmm.formula.data.columns import Column, from_arrow
from vbglmm.formula.data.order import meant_order, ordering_advice
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Basis, Labels, labels, texts
from vbglmm.formula.design.covariates import Outline, merge_levels
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.parse.levels import lists_levels
from vbglmm.formula.syntax import Node, brief

MAX_LEVELS = 128  # a scale from 0 to 100 fits. Each level adds an element to θ


def ordered_labels(frame: Frame, node: Node) -> Labels:
    """The response as a factor. Numbers must be whole."""
    value = frame.variable(node)
    if isinstance(value, Basis):
        raise FormulaError(f"The ordinal response {brief(node.name)} must be one column. Give counts as weights=.")
    advice = f"The ordinal family needs levels. If these are, write ordered({brief(node.text)})."
    return response_labels(frame, node, value, advice)


def response_labels(frame: Frame, node: Node, value: Column, advice: str) -> Labels:
    """A response's `value` as a factor. Numbers must be whole but for rounding, or the error has this `advice`."""
    if not isinstance(value, Labels) and value.dtype.kind == "f":
        frame.refuse(is_fractional(value), f"The response {brief(node.name)!r} is not a whole number", value, advice)
        value = np.rint(value)
    return labels(value)


def scores_of(levels: pd.Index) -> Floats:
    """The levels as numbers: themselves if they are rising whole numbers, and otherwise 1, 2 and so on."""
    if levels.dtype.kind in "biu" and levels.is_monotonic_increasing:
        return np.asarray(levels, dtype=float)
    return np.arange(1.0, len(levels) + 1)


def learn_levels(node: Node, map_partitions: MapPartitions, warnings: list[str]) -> pd.Index:
    """The levels that have rows, in order."""
    outlines, orders = zip(*map_partitions(lambda frame: _outline(frame, node)), strict=True)
    factor, name = merge_levels(node, outlines), f"The response {brief(node.name)!r}"
    assert factor is not None
    levels, is_declared = factor.levels, all(orders)
    if levels.dtype.kind == "O":
        if not is_declared:
            raise DataError(
                f"{name} is text with no order ({listing(levels)}), and the ordinal family needs one. "
                f"{ordering_advice(levels, node)} A pandas Categorical needs both categories= and ordered=True."
            )
        levels = levels if lists_levels(node) else meant_order(levels, node, name, warnings)
    elif not (is_declared or levels.is_monotonic_increasing or levels.is_monotonic_decreasing):
        warnings.append(
            f"{name} is a categorical whose numbers are out of order ({listing(levels)}), and they are ranked as they "
            f"stand. To rank them by size, write as.numeric({brief(node.text)})."
        )
    if len(levels) < 2:
        raise DataError(f"{name} is constant ({listing(levels)}), so there is nothing to model.")
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{name} has {len(levels):,} levels, and the ordinal family takes up to {MAX_LEVELS}. Merge some, as with "
            "cut(), or use a family for measurements."
        )
    if empty := _empty_levels(outlines, levels, is_declared):
        warnings.append(f"Dropped {listing(empty)} from the levels of the response {brief(node.name)!r}: no rows.")
    return levels


def _outline(frame: Frame, node: Node) -> tuple[Outline, bool]:
    """With whether the order of the levels was declared. That of unordered text may be an accident."""
    factor = ordered_labels(frame, node)
    outline = Outline(
        Labels(factor.codes[:0].copy(), factor.levels, "factor", first=factor.first), factor.used().levels
    )
    is_listed = any(part.kind == "call" and len(part.children) > 1 for part in node.walk())
    columns = (frame.source[name] for name in frame.bound_formula.columns_of([node]))
    return outline, factor.arranged and (is_listed or all(map(_is_ordered, columns)))


def _is_ordered(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.ArrowDtype):
        values = from_arrow(values.array.__arrow_array__())
    return bool(getattr(values.dtype, "ordered", False))


def _empty_levels(outlines: Sequence[Outline], levels: pd.Index, is_declared: bool) -> list[str]:
    """Those that were declared, or that evenly spaced numbers pass over."""
    every = [word for outline in outlines if outline.labels is not None for word in texts(outline.labels.levels)]
    if not is_declared and levels.dtype.kind == "i":
        numbers = range(levels.min(), levels.max(), int(np.gcd.reduce(np.diff(levels.sort_values()))))
        every += map(str, numbers if len(numbers) <= MAX_LEVELS else ())
    used = set(texts(levels))
    return [word for word in dict.fromkeys(every) if word not in used]
