"""The plot of shrinkage from no pooling to partial pooling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.plots.canvas import (
    ABOVE,
    MAX_LABELS,
    add_legend,
    axes_or_new,
    factor_number,
    name_rows,
    plain,
    rows_height,
)
from vbglmm.results.fit import Fit
from vbglmm.results.tables.effects import unpooled_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LEVELS = 300


def shrinkage(
    fit: Fit, group: str | None = None, terms: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each level's coefficients fitted to its rows alone, joined to those that the model gives it.

    One term is drawn level by level, and two in a plane. The default is the first two of the first factor.
    """
    number = factor_number(fit, group)
    if fit._specification.predictors is not None or fit._specification.part is not None:
        raise VbglmmError(
            "This plot needs one predictor, whose effects a level's own rows can estimate. Use caterpillar()."
        )
    grouping = fit.design.groupings[number]
    if grouping.lengths is not None:
        raise VbglmmError(f"The members of {grouping.name} share their rows, so they have no estimates of their own.")
    terms = list(grouping.columns[:2] if terms is None else [terms] if isinstance(terms, str) else terms)
    if len(terms) not in (1, 2):
        raise VbglmmError(f"Shrinkage is drawn for one term or two, not {len(terms)}.")
    for term in terms:
        check_choice("term", term, grouping.columns)
    columns = [grouping.columns.index(term) for term in terms]
    population = fit.fixef()["mean"].reindex(terms, fill_value=0.0).to_numpy()
    alone = population + unpooled_effects(fit._posterior, fit.design, number)[:, columns]
    pooled = population + fit._posterior.effect_moments()[number].mean[:, columns]
    shown = np.random.default_rng(0).permutation(len(grouping.levels))[:_MAX_LEVELS]
    shown = shown[np.argsort(-pooled[shown, 0], kind="stable")]
    alone, pooled, few = alone[shown], pooled[shown], len(shown) <= MAX_LABELS

    if len(terms) == 1:
        ax, rows = (
            axes_or_new(ax, rows_height(grouping.levels[shown].tolist()) + 0.6 if few else 5.0),
            np.arange(len(shown)),
        )
        alone, pooled = np.column_stack([alone, rows]), np.column_stack([pooled, rows])
        centre = ax.axvline(population[0], color="k", linewidth=0.8)
        if few:
            name_rows(ax, grouping.levels[shown].tolist())
        else:
            ax.set(yticks=[], ylim=(1.02 * len(shown), -0.02 * len(shown)))
        ax.set_ylabel(plain(grouping.name, 30))
    else:
        ax = axes_or_new(ax, 5.0)
        (centre,) = ax.plot(*population, "k+", markersize=14, markeredgewidth=2, zorder=4)
        ax.set_ylabel(plain(terms[1]))
    handles = _join(ax, alone, pooled, 5.0 if few else 2.5)
    if not few:  # among many levels, some have so little data that their own estimates would set the scale
        for column, set_limits in enumerate((ax.set_xlim, ax.set_ylim)[: len(terms)]):
            ends = np.nanquantile(np.append(alone[:, column], pooled[:, column]), [0.01, 0.99])
            low, high = min(ends[0], pooled[:, column].min()), max(ends[1], pooled[:, column].max())
            set_limits(low - 0.15 * (high - low), high + 0.15 * (high - low))
    add_legend(ax, [*handles, centre], ["No pooling", "Partial pooling", "Population"], **ABOVE)
    notes = [f"{len(shown):,} of {len(grouping.levels):,} levels shown"] * (len(shown) < len(grouping.levels))
    if lacking := int(np.isnan(alone[:, 0]).sum()):
        notes.append(f"{lacking:,} with no finite estimate of their own")
    ax.set_xlabel(plain(terms[0]) + (f"\n({'; '.join(notes)})" if notes else ""))
    return ax


def _join(ax: Axes, alone: Floats, pooled: Floats, size: float) -> list[object]:
    ends = np.stack([alone, pooled, np.full_like(alone, np.nan)], axis=1).reshape(-1, 2)
    ax.plot(*ends.T, color="0.55", linewidth=size / 6)
    return [
        *ax.plot(*alone.T, "o", color="C1", markerfacecolor="white", markersize=size),
        *ax.plot(*pooled.T, "o", color="C0", markersize=size),
    ]
