"""R's ave(x, g, ..., FUN = mean): for each row, a statistic of the fitted rows of its group."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError, warn
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Labels, Value, cross, labels, match, numbers, text_levels, texts
from vbglmm.formula.functions.transforms import Learned
from vbglmm.formula.syntax import Node, brief

_STATISTICS: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "mean": lambda table: table["sum"] / table["size"],
    "median": lambda table: table["median"],
    "sum": lambda table: table["sum"],
    "min": lambda table: table["min"],
    "max": lambda table: table["max"],
    "sd": lambda table: np.sqrt(table["squares"] / (table["size"] - 1)),
    "var": lambda table: table["squares"] / (table["size"] - 1),
    "length": lambda table: table["size"],
}


def ave_statistic(node: Node) -> str:
    """The name of the call's statistic, once its arguments are checked."""
    if not node.children or node.labels[0] not in ("", "x"):
        raise FormulaError("The first argument must be the variable, as in ave(x, g).")
    if unknown := [key for key in node.labels[1:] if key not in ("", "FUN", "na.rm")]:
        raise FormulaError(f"The only named argument of ave() is FUN, not {listing(unknown)}.")
    given = node.children[node.labels.index("FUN")].value if "FUN" in node.labels else "mean"
    name = "length" if given == "len" else str(given).removeprefix("np.")
    if name not in _STATISTICS:
        raise FormulaError(f"FUN must be one of {', '.join(_STATISTICS)}. Compute any other as a column of the data.")
    return name


def _split(node: Node, arguments: Sequence[Value]) -> tuple[Floats, Labels]:
    """Each row's value and group."""
    counting, x = ave_statistic(node) == "length", arguments[0]
    if not isinstance(x, Labels | np.ndarray):
        raise FormulaError("The first argument must be one column, as in ave(x, g).")
    values = np.zeros(len(labels(x).codes)) if counting else numbers(x)
    if not np.isfinite(values).all():
        raise DataError("The variable is infinite or undefined in some rows.")
    factors = [labels(value) for key, value in zip(node.labels[1:], arguments[1:], strict=True) if not key]
    return values, cross(factors or [labels(np.zeros(len(values), dtype=np.int32))])


def summarise_groups(node: Node, arguments: Sequence[Value]) -> pd.DataFrame:
    """A row for each group in one part of the data, under its label as text."""
    values, groups = _split(node, arguments)
    by_group = pd.Series(values).groupby(groups.codes)
    table = by_group.agg(["size", "sum", "min", "max", *["median"] * (ave_statistic(node) == "median")])
    table["squares"] = by_group.var(ddof=0) * table["size"]
    return table.set_axis(text_levels(texts(groups.levels)))


def learn_ave(node: Node, parts: Sequence[pd.DataFrame]) -> Learned:
    """Each group's statistic, from the summaries of all the parts."""
    name, table = ave_statistic(node), pd.concat(parts)
    if not table.index.is_unique:
        if name == "median":
            raise FormulaError(
                "FUN=median needs each group in one partition of a Dask DataFrame. Compute the medians as a column."
            )
        totals = table.groupby(level=0)[["sum", "size"]].transform("sum")
        shifts = (table["sum"] / table["size"]).to_numpy() - (totals["sum"] / totals["size"]).to_numpy()
        table["squares"] += table["size"].to_numpy() * shifts**2
        table = table.groupby(level=0).agg({"size": "sum", "sum": "sum", "squares": "sum", "min": "min", "max": "max"})
    if name in ("sd", "var") and len(lone := table.index[table["size"] < 2]):
        raise DataError(f"FUN={name} needs two rows in each group, and {listing(lone)} has one.")
    return {"groups": table.index.tolist(), "values": _STATISTICS[name](table).astype(float).tolist()}


def apply_ave(node: Node, arguments: Sequence[Value], learned: Learned) -> Floats:
    """A known group gets its fitted statistic. An unseen one has none, so it gets that of its own rows, as in R."""
    groups = _split(node, arguments)[1]
    positions = match(groups.levels, text_levels(learned["groups"]))
    values: Any = np.array(learned["values"])[positions]
    if (unseen := positions < 0).any():
        values[unseen] = learn_ave(node, [summarise_groups(node, arguments)[unseen]])["values"]
        warn(
            f"In {brief(node.text)}: the fitted data have no group {listing(groups.levels[unseen])}, so its value "
            "comes from its rows in the new data. Pass all of a new group's rows together."
        )
    return np.asarray(values[groups.codes])
