"""The plot of predictions along one covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.families.support import Unordered
from vbglmm.formula import Design
from vbglmm.plots.canvas import MAX_CASES, add_legend, axes_or_new, check_one_response, new_grid, plain, some_rows
from vbglmm.plots.curve_values import Curves, curve_columns, rows_at
from vbglmm.results.cases import Cases
from vbglmm.results.fit import Fit
from vbglmm.results.folds import bounds_of
from vbglmm.results.means.reference_grid import distinct_values, group_columns
from vbglmm.results.predict.by_row import PARAMETER_KINDS
from vbglmm.results.predict.categories import levels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CURVES, _MAX_PANELS, _MAX_TICKS = 6, 24, 25
_NOTE_WIDTH = 80  # what fits under the default axes
_NOTE_STYLE: dict[str, Any] = {"fontsize": "small", "color": "0.35"}
_AVERAGES = {"rows": "Averaged over", "equal": "Averaged with equal weights over"}


def curve(
    fit: Fit,
    x: str,
    by: str | None = None,
    *,
    facets: str | Mapping[str, Sequence[Any]] | None = None,
    levels: Sequence[Any] | None = None,
    at: Mapping[str, Any] | None = None,
    average: bool | str = False,
    kind: str = "mean",
    effects: str | Sequence[str] | None = None,
    scale: str = "model",
    prob: float = 0.95,
    points: bool = True,
    join: bool = True,
    ax: Any = None,
) -> Any:
    """The prediction and its band along the column `x`, with a curve for each of the `levels` of the column `by`.

    Other covariates take their values from `at`, or else their median or commonest value, and a note under the axes
    lists them. With `average=True` the curves are `Fit.marginal_means` over the rows instead, or with "equal" over the
    equal-weights grid.

    `facets` is a column that gets a panel for each value, or a dict from one to its values. `ax` and the result are
    then arrays of axes. When `by` or `facets` is a grouping column, a curve has that group's own covariates and
    effects. Otherwise `effects` defaults to "zero", but for an ungrouped series or field along `x`, or to "marginal"
    for an average.

    `kind`, `effects` and `scale` are as in `Fit.predict`. `points` adds the data, if they are on the curve's scale.
    `join` draws a line through the means of a factor's levels.
    """
    check_one_response(fit)
    family = fit._parameters.family
    if kind == "link" and isinstance(family.support, Unordered):
        raise VbglmmError(
            f"Each level has its own predictor. Choose one, as in fit.part({family.predictor_names[0]!r})."
        )
    data, at = fit.design.data, dict(at or {})
    facet, facet_levels = _read_facets(facets)
    covariates, groups = curve_columns(fit)
    check_choice("covariate", x, covariates)
    others = [name for name in dict.fromkeys(covariates + groups) if name != x]
    if by is not None:
        check_choice("column for by", by, others)
    if facet is not None:
        check_choice("column for facets", facet, [name for name in others if name != by])
    for name in at:
        check_choice("column for at", name, [each for each in data.columns if each not in (x, by, facet)])
    weights = None if average is False else "rows" if average is True else average
    if weights is not None:
        check_choice("value of average", weights, _AVERAGES)
    effects = effects or _default_effects(fit, x, {by, facet, *at}, is_average=weights is not None)
    curves = Curves(fit, x, at, kind, effects, scale, prob, weights)

    shown, caption = ([None], "") if by is None else _levels(data[by], levels, _MAX_CURVES)
    panels, panel_caption = ([None], "") if facet is None else _levels(data[facet], facet_levels, _MAX_PANELS)
    axes = [axes_or_new(ax)] if facet is None else _panel_axes(ax, len(panels))
    drawing = _Drawing(curves, points=points, join=join)
    for own, panel in zip(axes, panels, strict=True):
        drawing.draw(own, by, shown, {} if facet is None else {facet: panel})
        if facet is not None:
            own.set_title(plain(f"{facet} = {_value_text(panel)}", 26), fontsize="medium")

    held = [name for name in dict.fromkeys([*covariates, *at]) if name in data and name not in (x, by, facet)]
    note = drawing.note(held, [name for name in (by, facet) if name is not None])
    if facet is None:
        drawing.label(axes[0], by, caption, note)
        return axes[0]
    drawing.label_panels(axes, by, caption, f"{note} {panel_caption.strip()}".strip(), is_ours=ax is None)
    return np.array(axes, dtype=object)


def _read_facets(facets: Any) -> tuple[Any, Any]:
    """The column, and its values if they are given."""
    if not isinstance(facets, Mapping):
        return facets, None
    if len(facets) != 1:
        raise VbglmmError('facets= takes one column, or a dict from one to its values, as in {"age": [20, 40]}.')
    return next(iter(facets.items()))


def _default_effects(fit: Fit, x: str, set_columns: set[str | None], *, is_average: bool) -> str | list[str]:
    """A group's own, where a curve is of one group. A curve along an ungrouped series or field follows it."""
    if is_average:
        return "marginal"
    groups = set(curve_columns(fit)[1])
    if set_columns & groups:
        return "conditional"
    specification = fit.design.specification
    along_x = []
    for number, grouping in enumerate(specification.groupings):
        columns = group_columns(specification, [number])
        if grouping.places is not None and x in columns and groups.isdisjoint(columns):
            along_x.append(grouping.name)
    if not along_x:
        return "zero"
    return along_x if groups else "conditional"


def _panel_axes(given: Any, count: int) -> list[Axes]:
    """So many of the given axes, or of a new figure's, which share their scales."""
    if given is not None:
        if len(axes := list(np.ravel(given))) < count:
            raise VbglmmError(f"There are {count} panels to draw, but only {len(axes)} axes.")
        return axes[:count]
    columns = 2 if count == 4 else min(count, 3 if count < 10 else 4 if count < 17 else 6)
    rows = -(-count // columns)
    width, height = (3.0, 2.8) if columns < 4 else (2.0, 1.9)
    axes = list(new_grid(rows, columns, (width * columns + 1.5, height * rows + 0.8)).flat)
    for spare in axes[count:]:
        spare.remove()
    for number, own in enumerate(axes[1:count], 1):
        own.sharey(axes[0])
        own.tick_params(labelleft=number % columns == 0)
    return axes[:count]


class _Drawing:
    """Draws some `curves`, and remembers what the legend and the note need."""

    def __init__(self, curves: Curves, *, points: bool, join: bool) -> None:
        self._curves = curves
        self._join = join
        self._handles: dict[Any, Any] = {}
        self._predicted_rows: list[pd.DataFrame] = []
        self._cases = Cases.of(curves.fit.design).listed(MAX_CASES)
        self._observed = _observed(self._cases, curves.kind) if points and curves.is_continuous else None
        if self._observed is not None and curves.scale == "original":
            self._observed = curves.fit._retransformation()(self._observed)

    def draw(self, ax: Axes, by: str | None, shown: list[Any], panel: dict[str, Any]) -> None:
        """One panel, with a curve for each level that is `shown`."""
        number = 0
        for level in shown:
            setting = panel if by is None else {**panel, by: level}
            tables, rows = self._curves.values(setting)
            self._predicted_rows += [] if rows is None else [rows]
            for category, table in tables.items():
                colour = f"C{number % 10}"
                label = level if category is None else category if by is None else f"{level}, {category}"
                self._handles[label] = self._draw_curve(ax, table, colour, (number + 0.5) / (len(shown) * len(tables)))
                number += 1
            self._draw_points(ax, setting, colour)
        if not self._curves.is_continuous:
            _name_ticks(ax, self._curves.grid, room=25 if panel else 45)

    def _draw_curve(self, ax: Axes, table: pd.DataFrame, colour: str, place: float) -> Any:
        """A line with its band, or a factor's means, which are moved aside by the curve's `place` from 0 to 1."""
        grid = self._curves.grid
        if self._curves.is_continuous:
            ax.fill_between(grid, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
            return ax.plot(grid, table["mean"].to_numpy(), color=colour)[0]
        places = np.arange(len(grid)) + (0.25 if self._join else 0.5) * (place - 0.5)
        ax.vlines(places, table["lower"], table["upper"], color=colour)
        return ax.plot(places, table["mean"].to_numpy(), "o-" if self._join else "o", color=colour, linewidth=1.2)[0]

    def _draw_points(self, ax: Axes, setting: dict[str, Any], colour: str) -> None:
        if self._observed is None:
            return
        rows = rows_at(self._cases.data, setting)
        rows = rows[some_rows(len(rows))]
        alpha = float(np.clip(8.0 / np.sqrt(len(rows) + 1), 0.1, 0.8))
        along = self._cases.data[self._curves.x].iloc[rows].to_numpy(dtype=float)
        ax.plot(along, self._observed[rows], ".", color=colour, alpha=alpha, markeredgewidth=0)

    def note(self, held: list[str], varied: list[str]) -> str:
        """What becomes of the other covariates, `held`, on curves that differ in the `varied` columns."""
        curves = self._curves
        if curves.weights is not None:
            given = ", ".join(f"{name} = {_value_text(value)}" for name, value in curves.at.items())
            averaged = ", ".join(name for name in held if name not in curves.at)
            parts = [f"{_AVERAGES[curves.weights]}: {averaged}" if averaged else "", given and f"Held fixed: {given}"]
            return ". ".join(filter(None, parts))
        parts = []
        for name in held:
            if any(rows[name].nunique() > 1 for rows in self._predicted_rows):
                parts.append(f"{name} as it goes with {curves.x}")
            elif len({rows[name].iloc[0] for rows in self._predicted_rows}) > 1:
                parts.append(f"{name} typical of each {' and '.join(varied)}")
            else:
                parts.append(f"{name} = {_value_text(self._predicted_rows[0][name].iloc[0])}")
        return f"Held fixed: {', '.join(parts)}" if parts else ""

    def label(self, ax: Axes, by: str | None, caption: str, note: str) -> None:
        """The legend, the axes' labels and the note of a lone panel."""
        self._add_legend(ax, by, caption)
        ax.set(xlabel=plain(self._curves.x, 60), ylabel=self._response_label())
        if note:
            _write_under(ax, note)

    def label_panels(self, axes: list[Axes], by: str | None, caption: str, note: str, *, is_ours: bool) -> None:
        """The same for several. A figure that `is_ours` has them once, and any other with each of its axes."""
        if not is_ours:
            for ax in axes:
                ax.set(xlabel=plain(self._curves.x, 30), ylabel=self._response_label())
            self._add_legend(axes[-1], by, caption)
            if note:
                _write_under(axes[0], note)
            return
        figure: Any = axes[0].figure
        self._add_legend(figure, by, caption)
        figure.supxlabel(
            "\n".join(plain(text, _NOTE_WIDTH) for text in (self._curves.x, note) if text), fontsize="medium"
        )
        figure.supylabel(self._response_label(), fontsize="medium")

    def _add_legend(self, owner: Any, by: str | None, caption: str) -> None:
        """To the right of some axes, or of a whole figure."""
        categories = self._curves.categories
        names = [by, None if categories is None else categories.name]
        if titles := [plain(name, 24) for name in names if name is not None]:
            is_figure = hasattr(owner, "supxlabel")
            place = {"loc": "outside right upper"} if is_figure else {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
            add_legend(
                owner, list(self._handles.values()), list(self._handles), title=", ".join(titles) + caption, **place
            )

    def _response_label(self) -> str:
        curves = self._curves
        bound_formula = curves.fit.design.specification.bound_formula
        response = bound_formula.measurement.name
        if curves.categories is not None:
            response = "Probability"
        elif curves.scale == "original":
            columns = bound_formula.columns_of([bound_formula.measurement])
            response = columns[0] if len(columns) == 1 else f"{response}, original scale"
        elif curves.kind == "link":
            response += f" ({curves.fit.link} scale)"
        elif curves.kind in PARAMETER_KINDS:
            response = {"zero": "Zero probability", "dispersion": "Dispersion"}[curves.kind] + f" of {response}"
        elif curves.kind == "score":
            response = f"Mean score of {response}"
        return plain(response, 45)


def _value_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def _write_under(ax: Axes, note: str) -> None:
    text = plain(note, _NOTE_WIDTH)
    ax.annotate(text, (0.5, 0.0), (0, -4), ax.xaxis.label, "offset points", ha="center", va="top", **_NOTE_STYLE)


def _name_ticks(ax: Axes, levels: list[Any], room: int) -> None:
    """Label a factor's levels, or an evenly spaced few. They slant if their letters exceed the `room`."""
    ticks = range(0, len(levels), -(-len(levels) // _MAX_TICKS))
    is_crowded = sum(len(str(levels[tick])) for tick in ticks) > room
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(list(ticks), [plain(levels[tick], 25) for tick in ticks], **slant)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _observed(design: Design, kind: str) -> Floats | None:
    """The response on the scale of a prediction, or None if rows are censored, or differ in offsets or trials."""
    if design.y is None:  # a level's log odds, or a curve's parameter
        return None
    if bounds_of(design).any() or (kind == "mean" and levels_of(design.specification) is not None):
        return None
    counted = kind == "response" and not design.specification.encoding.weights_are_trials
    if kind not in ("mean", "response") or any(
        part is not None and np.ptp(part) for part in (design.offset, design.trials if counted else None)
    ):
        return None
    return design.y if counted or design.trials is None else design.y / design.trials


def _levels(column: pd.Series, levels: Sequence[Any] | None, most: int) -> tuple[list[Any], str]:
    """The values that get a curve or a panel, at `most` so many unless they are given, and a caption if some do not."""
    if levels is not None:
        if not (chosen := list(levels) if pd.api.types.is_list_like(levels) else [levels]):
            raise VbglmmError("Give at least one level.")
        return chosen, ""
    every = distinct_values(column).tolist()
    if len(every) <= most:
        return every, ""
    spaced = np.linspace(0, len(every) - 1, most).round().astype(int)
    return [every[position] for position in spaced], f"\n({most} of {len(every):,})"
