"""Plots of estimates with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vbglmm.errors import VbglmmError, check_choice
from vbglmm.plots.canvas import (
    GUIDE,
    MAX_LABELS,
    MAX_POINTS,
    axes_or_new,
    check_fit,
    factor_number,
    name_rows,
    plain,
    rows_height,
)
from vbglmm.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _intervals(ax: Axes, rows: np.ndarray, frame: pd.DataFrame) -> None:
    crowded = len(frame) > MAX_LABELS
    width, alpha = (0.6, min(1.0, 0.15 + 100 / len(frame))) if crowded else (1.4, 1.0)
    ax.axvline(0.0, **GUIDE)
    ax.hlines(rows, frame["lower"], frame["upper"], color="C0", linewidth=width, alpha=alpha)
    ax.plot(frame["mean"].to_numpy(), rows, "o", color="k" if crowded else "C0", markersize=1.2 if crowded else 4.5)


def coefficients(fit: Fit, names: Sequence[str] | None = None, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Means and intervals of the named parameters: by default the fixed effects other than the intercept."""
    check_fit(fit)
    fixed, variances = fit.fixef(prob), fit.varcorr(prob)
    every = pd.concat([fixed, variances])
    if names is None:
        names = [name for name in fixed.index if name != "Intercept"] or list(every.index)
    if not (names := [names] if isinstance(names, str) else list(names)):
        raise VbglmmError("Give at least one name.")
    for name in names:
        if name not in every.index:
            check_choice("parameter", name, every.index)
    ax = axes_or_new(ax, rows_height(names))
    _intervals(ax, np.arange(len(names)), every.loc[names])
    name_rows(ax, names)
    ax.locator_params(axis="x", nbins=6)  # long names leave the axis little room
    ax.set_xlabel(f"Mean and {100 * prob:g}% interval")
    return ax


def caterpillar(
    fit: Fit, group: str | None = None, term: str | None = None, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One random effect of every level, in order of size. The defaults are the first factor and its first term."""
    number = factor_number(fit, group)
    grouping = fit._specification.groupings[number]
    term = grouping.columns[0] if term is None else term
    check_choice("term", term, grouping.columns)
    effects = fit.ranef(prob)
    effects = effects[(effects["group"] == grouping.name) & (effects["term"] == term)].sort_values(
        "mean", ascending=False
    )
    count = len(effects)
    rows = np.linspace(0, count - 1, min(count, MAX_POINTS // 5)).round().astype(int)
    ax = axes_or_new(ax, rows_height(effects["level"].tolist()) if count <= MAX_LABELS else 5.0)
    _intervals(ax, rows, effects.iloc[rows])
    if count <= MAX_LABELS:
        name_rows(ax, effects["level"].tolist())
        ax.set_ylabel(plain(grouping.name, 30))
    else:
        ax.set_ylim(1.02 * count, -0.02 * count)
        shown = f"{len(rows):,} of {count:,} levels shown" if len(rows) < count else f"{count:,} levels"
        ax.set_ylabel(f"Rank of {plain(grouping.name, 25)} ({shown})")
    ax.set_xlabel(f"{plain(term, 30)}: mean and {100 * prob:g}% interval")
    return ax


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `compare`: each model's total LPDS less the best one's, with one and two standard errors."""
    if not (isinstance(table, pd.DataFrame) and {"diff", "se_diff"} <= set(table.columns) and len(table)):
        raise VbglmmError("This plot takes the table that compare() returns.")
    rows, gap, error = np.arange(len(table)), -table["diff"].abs().to_numpy(), table["se_diff"].to_numpy()
    ax = axes_or_new(ax, rows_height(table.index.tolist()))
    ax.axvline(0.0, **GUIDE)
    for multiple, width in ((2.0, 1.0), (1.0, 3.0)):
        ax.hlines(rows, gap - multiple * error, gap + multiple * error, color="C0", linewidth=width)
    ax.plot(gap, rows, "o", color="C0", markerfacecolor="white")
    name_rows(ax, table.index.tolist())
    ax.set_xlabel("Total LPDS less the best, ± 1 and 2 SE")
    return ax
