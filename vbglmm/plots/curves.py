"""The plot of predictions along one covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.formula import Design
from vbglmm.plots.canvas import MAX_CASES, add_legend, axes_or_new, check_fit, plain, some_rows
from vbglmm.results.cases import Cases
from vbglmm.results.fit import Fit
from vbglmm.results.folds import bounds_of
from vbglmm.results.predict.by_row import PARAMETER_KINDS
from vbglmm.results.predict.categories import levels_of
from vbglmm.results.tables.reference_grid import ReferenceGrid, covariate_columns, distinct_values, is_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MAX_STEPS, _MAX_CURVES = 60, 1000, 6
_NOTE_WIDTH, _NOTE_LINES = 80, 4  # what fits under the default axes
_NOTE_STYLE: dict[str, Any] = {"fontsize": "small", "color": "0.35"}


def curve(
    fit: Fit,
    x: str,
    by: str | None = None,
    *,
    levels: Sequence[Any] | None = None,
    at: Mapping[str, Any] | None = None,
    kind: str = "mean",
    effects: str | Sequence[str] | None = None,
    scale: str = "model",
    prob: float = 0.95,
    points: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The prediction and its band along the column `x`, with a curve for each of the `levels` of the column `by`.

    Other covariates take their values from `at`, or else their median or commonest value, and a note under the axes
    lists them. When `by` is a grouping column, those are the group's own, and its curve has its own effects. Otherwise
    `effects` defaults to "zero". `kind`, `effects` and `scale` are as in `Fit.predict`. `points` adds the data, if
    they are on the curve's scale.
    """
    check_fit(fit)
    design, at = fit.design, dict(at or {})
    data, bound_formula, covariates = design.data, design.specification.bound_formula, covariate_columns(design)
    times = bound_formula.columns_of(bound_formula.structure.times)
    groups = [name for name in bound_formula.columns_of(bound_formula.structure.groups) if name not in times]
    covariates = list(dict.fromkeys(covariates + times))
    check_choice("covariate", x, covariates)
    if by is not None:
        check_choice("column for by", by, [name for name in dict.fromkeys(covariates + groups) if name != x])
    for name in at:
        check_choice("column for at", name, [each for each in data.columns if each not in (x, by)])
    effects = effects or ("conditional" if {by, *at} & set(groups) or (x in times and not groups) else "zero")
    continuous = data[x].dtype.kind in "iuf" and not is_factor(design.specification, data[x])
    grid = np.linspace(data[x].min(), data[x].max(), _POINTS) if continuous else distinct_values(data[x]).tolist()
    if continuous and x in times and effects not in ("zero", "marginal"):  # a series has only its own steps
        steps = distinct_values(data[x]).to_numpy()
        grid = steps[:: -(-len(steps) // _MAX_STEPS)]
    shown, caption = ([None], "") if by is None else _levels(data[by], levels)

    ax, handles = axes_or_new(ax), []
    cases = Cases.of(design)
    listed = cases.listed(MAX_CASES)
    observed = _observed(listed, kind) if points and continuous else None
    if observed is not None and scale == "original":
        observed = fit._retransformation()(observed)
    reference = ReferenceGrid(design, design)
    labels: list[Any] = []
    predicted_rows = []
    categories = levels_of(design.specification) if kind == "mean" else None
    for level in shown:
        own = _rows_at(data, by if by in groups else None, level)
        own = own if len(own) else np.arange(len(data))
        typical = _typical(fit, data.iloc[own], cases.weights[own], set(groups) - set(covariates))
        given = at | ({} if by is None else {by: level})
        new = pd.DataFrame([typical | reference.with_nested(given | {x: value}) for value in grid])
        predicted_rows.append(new)
        predicted = fit.predict(new, kind=kind, effects=effects, scale=scale, prob=prob)
        curves = {level: predicted}
        if categories is not None:
            curves = {
                each if by is None else f"{level}, {each}": predicted.xs(each, axis=1, level=1) for each in categories
            }
        for label, one in curves.items():
            colour, place = f"C{len(labels) % 10}", (len(labels) + 0.5) / (len(shown) * len(curves))
            labels.append(label)
            if continuous:
                ax.fill_between(grid, one["lower"], one["upper"], color=colour, alpha=0.18, linewidth=0)
                handles += ax.plot(grid, one["mean"].to_numpy(), color=colour)
            else:
                places = np.arange(len(grid)) + 0.5 * (place - 0.5)
                ax.vlines(places, one["lower"], one["upper"], color=colour)
                handles += ax.plot(places, one["mean"].to_numpy(), "o", color=colour)
        if observed is not None:
            rows = _rows_at(listed.data, by, level)
            rows = rows[some_rows(len(rows))]
            alpha = float(np.clip(8.0 / np.sqrt(len(rows) + 1), 0.1, 0.8))
            ax.plot(
                listed.data[x].iloc[rows].to_numpy(dtype=float),
                observed[rows],
                ".",
                color=colour,
                alpha=alpha,
                markeredgewidth=0,
            )
    if not continuous:
        ticks = range(0, len(grid), -(-len(grid) // 25))
        slant: dict[str, Any] = (
            {"rotation": 35, "ha": "right"} if sum(len(str(grid[each])) for each in ticks) > 45 else {}
        )
        ax.set_xticks(list(ticks), [plain(grid[each], 25) for each in ticks], **slant)
    if titles := [
        plain(name, 24) for name in (by, None if categories is None else categories.name) if name is not None
    ]:
        add_legend(ax, handles, labels, title=", ".join(titles) + caption, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    response = plain(bound_formula.measurement.name, 36)
    if categories is not None:
        response = "Probability"
    elif scale == "original":
        columns = bound_formula.columns_of([bound_formula.measurement])
        response = plain(columns[0], 36) if len(columns) == 1 else f"{response}, original scale"
    elif kind == "link":
        response += f" ({fit.link} scale)"
    elif kind in PARAMETER_KINDS:
        response = {"zero": "Zero probability", "dispersion": "Dispersion"}[kind] + f" of {response}"
    ax.set(xlabel=plain(x, 60), ylabel=response)
    held = [name for name in dict.fromkeys([*covariates, *at]) if name in data and name not in (x, by)]
    _note_held(ax, [new[held] for new in predicted_rows], x, by)
    return ax


def _rows_at(data: pd.DataFrame, column: str | None, level: Any) -> Integers:
    """The positions of the rows that have this level, or with no column, of them all."""
    return np.arange(len(data)) if column is None else np.flatnonzero((data[column] == level).to_numpy(dtype=bool))


def _note_held(ax: Axes, curves: list[pd.DataFrame], x: str, by: str | None) -> None:
    """Say under the axes what the other covariates are set to. `curves` has their values along each curve."""
    parts = []
    for name in curves[0]:
        if any(own[name].nunique() > 1 for own in curves):
            parts.append(f"{name} as it goes with {x}")
        elif len({own[name].iloc[0] for own in curves}) > 1:
            parts.append(f"{name} typical of each {by}")
        else:
            value = curves[0][name].iloc[0]
            parts.append(f"{name} = {value:.6g}" if isinstance(value, float | np.floating) else f"{name} = {value}")
    if parts:
        note = plain(f"Held fixed: {', '.join(parts)}", _NOTE_WIDTH, _NOTE_LINES)
        ax.annotate(note, (0.5, 0.0), (0, -4), ax.xaxis.label, "offset points", ha="center", va="top", **_NOTE_STYLE)


def _observed(design: Design, kind: str) -> Floats | None:
    """The response on the scale of a prediction, or None if rows are censored, or differ in offsets or trials."""
    assert design.y is not None
    if bounds_of(design).any() or (kind == "mean" and levels_of(design.specification) is not None):
        return None
    counted = kind == "response" and not design.specification.encoding.weights_are_trials
    if kind not in ("mean", "response") or any(
        part is not None and np.ptp(part) for part in (design.offset, design.trials if counted else None)
    ):
        return None
    return design.y if counted or design.trials is None else design.y / design.trials


def _levels(column: pd.Series, levels: Sequence[Any] | None) -> tuple[list[Any], str]:
    """The values that get a curve, and a caption if some do not."""
    if levels is not None:
        if not (chosen := list(levels) if pd.api.types.is_list_like(levels) else [levels]):
            raise VbglmmError("Give at least one level.")
        return chosen, ""
    every = distinct_values(column).tolist()
    if len(every) <= _MAX_CURVES:
        return every, ""
    spaced = np.linspace(0, len(every) - 1, _MAX_CURVES).round().astype(int)
    return [every[position] for position in spaced], f"\n({_MAX_CURVES} of {len(every):,})"


def _typical(fit: Fit, data: pd.DataFrame, weights: Floats, groups: set[str]) -> dict[str, Any]:
    """For each column, its lower median or its commonest value, over rows that count by their `weights`.

    A grouping column that varies over these rows gets an unseen level.
    """
    typical = {}
    for name, column in data.items():
        if name in groups:
            typical[name] = column.iloc[0] if column.nunique() == 1 else "(a new group)"
            continue
        is_number = column.dtype.kind in "iuf" and not is_factor(fit._specification, fit.design.data[name])
        is_sorted = is_number or isinstance(column.dtype, pd.CategoricalDtype)
        totals = pd.Series(weights, column.index).groupby(column, observed=True, sort=is_sorted).sum()
        if totals.empty:  # an open bound of a censored response can be missing in every row
            typical[name] = np.nan
        elif is_number:
            typical[name] = totals.index[np.searchsorted(totals.cumsum(), totals.sum() / 2)]
        else:
            typical[name] = totals.idxmax()
    return typical
