"""The plots of randomised quantile residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.plots.canvas import GUIDE, MAX_CASES, MAX_POINTS, check_one_response, new_grid, some_rows
from vbglmm.results.adequacy import quantile_residuals as computing
from vbglmm.results.cases import Cases
from vbglmm.results.fit import Fit
from vbglmm.results.intervals import make_generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUARTILES = np.array([0.25, 0.5, 0.75])
_BAND: dict[str, Any] = {"color": "0.88", "linewidth": 0, "zorder": 0}


def quantile_residuals(fit: Fit, *, seed: int = 0, axes: Any = None) -> Any:
    """Two panels of `fit.residuals("quantile", seed=seed)`: against uniform quantiles, and against ranked predictions.

    Under a right model, the points of the first follow the diagonal, and the quartiles in the second stay level. The
    grey bands hold 95% of a right model's values, point by point. A frequency table has a point for each case.
    """
    check_one_response(fit)
    fit._require_own_data("A plot of residuals")
    design = Cases.of(fit.design).listed(MAX_CASES)
    residuals, eta = computing.quantile_residuals(fit._posterior, fit.design, design, make_generator(seed))
    if len(axes := np.ravel(new_grid(1, 2, (8.4, 4.0)) if axes is None else axes)) != 2:
        raise VbglmmError(f"This plot needs two axes, not {len(axes)}.")
    _against_uniform(axes[0], residuals)
    _against_ranks(axes[1], residuals, eta)
    return axes


def _band(ranks: Floats, count: float | Floats) -> Floats:
    """The 95% intervals of some order statistics, counted from 1, of `count` uniform numbers, (2, len(ranks))."""
    return np.asarray(special.betaincinv(ranks, count + 1.0 - ranks, np.array([[0.025], [0.975]])))


def _against_uniform(ax: Axes, residuals: Floats) -> None:
    count = len(residuals)
    places = np.linspace(0, count - 1, min(count, MAX_POINTS)).round().astype(np.int64)
    expected = (places + 1.0) / (count + 1.0)
    ax.fill_between(expected, *_band(np.asarray(places + 1, float), count), **_BAND)
    ax.plot([0.0, 1.0], [0.0, 1.0], **GUIDE)
    ax.plot(expected, np.sort(residuals)[places], ".", color="C0", markersize=3.5, markeredgewidth=0)
    ax.set(xlabel="Uniform quantile", ylabel="Quantile residual")


def _against_ranks(ax: Axes, residuals: Floats, eta: Floats) -> None:
    # Ties are broken at random, so that the order of the table cannot show as a trend.
    count, shown = len(residuals), some_rows(len(residuals))
    ordered, ranks = residuals[np.lexsort((np.random.default_rng(0).random(count), eta))], np.arange(0.5, count) / count
    alpha = float(np.clip(12.0 / np.sqrt(len(shown)), 0.15, 0.8))
    ax.plot(ranks[shown], ordered[shown], ".", color="C0", alpha=alpha, markeredgewidth=0)
    bins = np.array_split(ordered, int(np.clip(np.sqrt(count) / 3, 1, 20)))
    middles, size = (np.arange(len(bins)) + 0.5) / len(bins), count / len(bins)
    quartiles = np.array([np.quantile(part, _QUARTILES, method="weibull") for part in bins])
    for level, values, low, high in zip(_QUARTILES, quartiles.T, *_band(_QUARTILES * (size + 1.0), size), strict=True):
        ax.axhspan(low, high, **_BAND)
        ax.axhline(level, **GUIDE)
        ax.plot(middles, values, "o-", color="C1", markersize=3.5)
    ax.set(xlabel="Rank of the linear predictor", ylabel="Quantile residual, with binned quartiles")
