"""The plot of a field or a map, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.formula import FieldSpecification, MapSpecification, listing, match
from vbglmm.plots.canvas import GUIDE, check_fit, new_grid, plain, some_rows
from vbglmm.results.fit import Fit
from vbglmm.results.intervals import tail_probabilities
from vbglmm.results.predict.fields import field_moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400  # along a line
_CELLS = 50  # along the longer side of a map
_MARGIN = 0.03  # of the sites' extent, on each side of them


def field(
    fit: Fit,
    term: str | None = None,
    *,
    group: Any = None,
    coordinates: pd.DataFrame | None = None,
    prob: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> Any:
    """The effects of a `gp()`, `ou()` or `bym2()` term, by default the first, on the scale of the link.

    A field along one coordinate is a line with its interval, on one axes. Any other is two maps: the posterior mean and
    the SD. With three coordinates they are the slice at the median of the third. The axes come back as an array.

    Args:
        fit: The fit.
        term: Its name, as in "gp(x,y)".
        group: Which field to draw, if there is one for each group. By default the first.
        coordinates: For `bym2()`, where each area is: two columns, on an index of the areas' labels.
        prob: The probability of a line's interval.
        axes: Those to draw on: one for a line, or two for the maps.
    """
    check_fit(fit)
    groupings = enumerate(fit._specification.groupings)
    numbers = {own.name: number for number, own in groupings if isinstance(own, FieldSpecification | MapSpecification)}
    if not numbers:
        raise VbglmmError("The model has no gp(), ou() or bym2() term.")
    term = next(iter(numbers)) if term is None else "".join(str(term).split())
    check_choice("term", term, list(numbers))
    grouping = fit._specification.groupings[numbers[term]]
    if isinstance(grouping, MapSpecification):
        if group is not None:
            raise VbglmmError(f"{term} is one map, so it takes no group=.")
        return _areas(fit, numbers[term], grouping, coordinates, axes)
    assert isinstance(grouping, FieldSpecification)
    if coordinates is not None:
        raise VbglmmError(f"{term} has its own coordinates. coordinates= is for the areas of bym2().")
    sites = _sites_of(grouping, group)
    if sites.shape[1] == 2:
        return _line(fit, numbers[term], grouping, sites, prob, axes)
    return _surface(fit, numbers[term], grouping, sites, axes)


def _sites_of(grouping: FieldSpecification, group: Any) -> Floats:
    """The places of one group's sites."""
    position = 0 if group is None else match(pd.Index([group]), grouping.groups)[0]
    if position < 0:
        raise VbglmmError(f"{grouping.name} has no group {group!r}. Its groups are {listing(grouping.groups)}.")
    return np.asarray(grouping.sites[grouping.sites[:, 0] == position])


def _panels(axes: Sequence[Axes] | None, count: int) -> Any:
    if axes is None:
        return new_grid(1, count, (7.0, 4.2) if count == 1 else (9.5, 4.2))[0]
    given = np.ravel(np.array(axes, dtype=object))
    if len(given) != count:
        raise VbglmmError(f"This plot needs {count} axes, and axes= has {len(given)}.")
    return given


def _across(values: Floats, count: int) -> Floats:
    """Evenly spaced values that reach a little beyond some others."""
    margin = _MARGIN * (np.ptp(values) or 1.0)
    return np.linspace(values.min() - margin, values.max() + margin, count)


def _line(
    fit: Fit, number: int, grouping: FieldSpecification, sites: Floats, prob: float, axes: Sequence[Axes] | None
) -> Any:
    scores = special.ndtri(tail_probabilities(prob))
    grid = np.setdiff1d(_across(grouping.sites[:, 1], _POINTS), sites[:, 1])
    mean, sd = field_moments(fit._posterior, number, np.column_stack([np.full(len(grid), sites[0, 0]), grid]))
    panels = _panels(axes, 1)
    ax = panels[0]
    x, at_sites = grid, sites[some_rows(len(sites)), 1]
    if grouping.is_dated:
        x, at_sites = (pd.to_datetime(days, unit="D").to_numpy() for days in (x, at_sites))
    ax.axhline(0.0, **GUIDE)
    ax.fill_between(x, *(mean + score * sd for score in scores), color="C0", alpha=0.25, linewidth=0)
    ax.plot(x, mean, color="C0")
    ax.plot(at_sites, np.zeros(len(at_sites)), "|", color="0.3", transform=ax.get_xaxis_transform())
    ax.set(xlabel=plain(grouping.variables[-1].name), ylabel=plain(grouping.name))
    return panels


def _surface(fit: Fit, number: int, grouping: FieldSpecification, sites: Floats, axes: Sequence[Axes] | None) -> Any:
    spans = np.ptp(grouping.sites[:, 1:3], axis=0)
    counts = np.clip(np.rint(_CELLS * spans / (spans.max() or 1.0)), _CELLS // 5, None).astype(int)
    x, y = np.meshgrid(*map(_across, grouping.sites.T[1:3], counts))
    places = np.tile(np.median(sites, axis=0), (x.size, 1))
    places[:, 1], places[:, 2] = x.ravel(), y.ravel()
    panels = _panels(axes, 2)
    shown = sites[some_rows(len(sites))]
    for ax, values, style in zip(panels, *_styled(*field_moments(fit._posterior, number, places)), strict=True):
        _finish(ax, ax.pcolormesh(x, y, values.reshape(x.shape), shading="gouraud", **style), ax is panels[0])
        ax.plot(shown[:, 1], shown[:, 2], ".", color="0.15", markersize=np.clip(30.0 / len(shown) ** 0.5, 0.5, 3.0))
        across, up = grouping.bars[0].measurements[:2]
        ax.set(xlabel=plain(across.name), ylabel=plain(up.name))
    return panels


def _areas(
    fit: Fit, number: int, grouping: MapSpecification, coordinates: pd.DataFrame | None, axes: Sequence[Axes] | None
) -> Any:
    if not isinstance(coordinates, pd.DataFrame) or coordinates.shape[1] != 2 or not coordinates.index.is_unique:
        raise VbglmmError(
            f"A graph does not say where the areas of {grouping.name} are. Pass coordinates=, a DataFrame with two "
            "columns and a row for each area, under its label. Or use plots.caterpillar."
        )
    positions = match(grouping.levels, coordinates.index)
    if (positions < 0).any():
        raise VbglmmError(f"The index of coordinates= lacks the areas {listing(grouping.levels[positions < 0])}.")
    x, y = coordinates.to_numpy(dtype=float)[positions].T
    moments = fit._posterior.effect_moments()[number]
    panels = _panels(axes, 2)
    size = float(np.clip(15_000.0 / len(x), 1.0, 150.0))
    for ax, values, style in zip(panels, *_styled(moments.mean[: len(x), 0], moments.sd[: len(x), 0]), strict=True):
        _finish(ax, ax.scatter(x, y, size, values, linewidths=0, **style), ax is panels[0])
        ax.set(xlabel=plain(coordinates.columns[0]), ylabel=plain(coordinates.columns[1]))
    return panels


def _styled(mean: Floats, sd: Floats) -> tuple[list[Floats], list[dict[str, Any]]]:
    """The two maps' values and colours. The mean's are white at zero."""
    limit = float(np.abs(mean).max()) or 1.0
    return [mean, sd], [{"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}, {"cmap": "viridis"}]


def _finish(ax: Axes, colours: Any, is_mean: bool) -> None:
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title("Posterior mean" if is_mean else "Posterior SD")
    ax.figure.colorbar(colours, ax=ax, shrink=0.85)
