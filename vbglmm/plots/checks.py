"""Plots that check a fit: against its data, against a sampler, and by its bound."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.plots.canvas import (
    ABOVE,
    GUIDE,
    MAX_CASES,
    add_legend,
    axes_or_new,
    check_fit,
    check_one_response,
    new_grid,
    plain,
    some_rows,
)
from vbglmm.posterior.independent import PRIOR
from vbglmm.results.adequacy.residuals import KINDS, require_mean, residuals_about
from vbglmm.results.cases import Cases, likelihood_multipliers
from vbglmm.results.export.against_mcmc import estimated
from vbglmm.results.fit import Fit
from vbglmm.results.folds import bounds_of
from vbglmm.results.intervals import make_generator, tail_probabilities
from vbglmm.results.predict.chosen_terms import KEYWORDS
from vbglmm.results.predict.distributions import inverse_link
from vbglmm.results.predict.responses import outcomes_of
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.predict.simulation import as_given, batches, draw_for_rows, sample_response, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PANELS, _MAX_BINS = 24, 30
_PILOT = 50  # data sets, which show where the bars must lie for a prior


def residuals(fit: Fit, kind: str = "pearson", *, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Residuals against fitted means, with a line of binned averages that shows a trend even in binary data.

    Shrinkage tilts the residuals of a correct model upwards. The line is therefore computed at one joint draw from the
    posterior, where a correct model leaves it level. A frequency table has a point for each case.
    """
    check_one_response(fit)
    fit._require_response("This plot")
    if kind == "quantile":
        raise VbglmmError("Quantile residuals have a plot of their own: plots.quantile_residuals(fit).")
    check_choice("kind of residual", kind, KINDS)
    posterior, generator = fit._posterior, make_generator(seed)
    cases = Cases.of(fit.design)
    require_mean(posterior.parameters.family)
    design = cases.listed(MAX_CASES)
    fitted = fit.fitted().to_numpy()[fit.design.kept][cases.row_numbers(MAX_CASES)]
    residual = residuals_about(posterior, design, fitted, kind)
    ax, shown = axes_or_new(ax), some_rows(len(fitted))
    ax.axhline(0.0, **GUIDE)
    alpha = float(np.clip(12.0 / np.sqrt(len(shown)), 0.15, 0.8))
    (points,) = ax.plot(fitted[shown], residual[shown], ".", color="C0", alpha=alpha, markeredgewidth=0)

    draws = draw_for_rows(posterior, 1, generator, fit.design)
    (batch,) = batches(posterior, PredictorRows.of(design), draws, generator)
    family, auxiliary = posterior.parameters.family.at_rows(posterior.typical_auxiliary(), batch.columns)
    drawn = family.overall_mean(inverse_link(family, batch.eta[0]), auxiliary)
    line = ax.errorbar(
        *_binned(drawn, residuals_about(posterior, design, drawn, kind)), fmt="o-", color="C1", markersize=3.5
    )
    if posterior.parameters.family.link.is_logarithmic and fitted.max() > 30.0 * fitted.min():
        ax.set_xscale("log")
    add_legend(ax, [points, line], [_counted(cases, len(shown)), "Bins at a posterior draw ± 2 SE"], **ABOVE)
    ax.set(xlabel="Fitted mean", ylabel=f"{kind.capitalize()} residual")
    return ax


def _counted(cases: Cases, shown: int) -> str:
    """What a figure counts, and how many of them it leaves out."""
    noun = "cases" if cases.is_table else "rows"
    return noun.capitalize() if shown == cases.count else f"{shown:,} of {cases.count:,} {noun}"


def _binned(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """The means of x and y, and twice the standard error of the second, in bins of about equal counts."""
    edges = np.quantile(x, np.linspace(0.0, 1.0, int(np.clip(np.sqrt(len(x)) / 3, 2, 25)) + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    counts = np.bincount(bins)
    mean = np.bincount(bins, y) / counts
    variance = np.bincount(bins, (y - mean[bins]) ** 2) / np.maximum(counts - 1, 1)
    return np.bincount(bins, x) / counts, mean, 2.0 * np.sqrt(variance / counts)


def predictive(
    fit: Fit, n: int = 200, *, effects: str = "conditional", prob: float = 0.9, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """The response's histogram, with the median and interval of each bar over `n` simulated data sets.

    The outer bars also hold all that lies beyond them. `effects="marginal"` gives the groups new effects. Rows count
    by any weights that multiply their log-likelihood.
    """
    check_one_response(fit)
    fit._require_response("This plot")
    check_choice("value of effects", effects, KEYWORDS)
    tails = tail_probabilities(prob)
    cases = Cases.of(fit.design)
    design = cases.listed(MAX_CASES)
    weights = likelihood_multipliers(design)  # only sampling weights are left, once the cases are listed
    assert design.y is not None
    if outcomes_of(design.specification) is not None:
        raise VbglmmError("This plot needs one value a row, and these have a count for each level. Use simulate().")
    if bounds_of(design).any():
        raise VbglmmError("This plot needs every value of the response, and some are censored. Plot the residuals.")
    observed = as_given(design, design.y)
    low, high = np.quantile(observed, [0.002, 0.99], method="nearest")
    low, high = (low, high) if high > low else (observed.min(), observed.max())
    generator, rows = make_generator(seed), PredictorRows.of(design, effects)
    if fit.diagnostics["method"] == PRIOR:  # most of what a prior expects may lie far outside the data
        ends = np.quantile(simulate(fit._posterior, design, effects, _PILOT, generator), [0.1, 0.9], method="nearest")
        low, high = min(low, ends[0]), max(high, ends[1])
    if whole := fit._posterior.parameters.family.support.is_discrete and bool(np.all(observed == np.rint(observed))):
        step = np.ceil((high - low + 1) / _MAX_BINS)
        edges = np.arange(low - 0.5, high + step, step)
    else:
        edges = np.linspace(low, high, int(np.clip(np.sqrt(len(observed)), 5, _MAX_BINS)) + 1)

    def count(values: Floats) -> Floats:
        return np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=weights)[0]

    counts: list[Floats] = []
    draws = draw_for_rows(fit._posterior, check_count("n", n), generator, fit.design)
    # Only the counts of a large fit's simulations fit in memory.
    for batch in batches(fit._posterior, rows, draws, generator):
        theta = draws.theta[batch.span]
        counts += map(count, sample_response(fit._posterior, design, batch.eta, batch.columns, theta, generator))
    middles, (lower, median, upper) = (
        (edges[1:] + edges[:-1]) / 2,
        np.quantile(counts, [tails[0], 0.5, tails[1]], axis=0),
    )
    ax = axes_or_new(ax)
    bars = ax.bar(middles, count(observed), 0.92 * np.diff(edges), color="C0", alpha=0.4)
    simulated = ax.errorbar(
        middles, median, [median - lower, upper - median], fmt="o", color="k", markersize=3, linewidth=1
    )
    if whole:
        ax.locator_params(axis="x", integer=True)
    labels = ["Observed", f"Simulated, {100 * prob:g}% interval"]
    add_legend(ax, [bars, simulated], labels, **ABOVE)
    counted = _counted(cases, len(observed)) if weights is None else "Total weight"
    ax.set(xlabel=plain(design.specification.response, 60), ylabel=counted)
    return ax


def bound(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The estimate of the log evidence that the variational search climbs, by iteration."""
    check_fit(fit)
    history = fit._posterior.history
    if not len(history):
        raise VbglmmError("This fit has no bound to plot: it was only sampled, or has several predictors.")
    ax = axes_or_new(ax, 3.4)
    ax.plot(np.arange(1, len(history) + 1), history, "o-" if len(history) <= 60 else "-", markersize=3.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="Iteration", ylabel="Lower bound" if fit._options.is_paper_method else "Log evidence")
    return ax


def against_mcmc(
    fit: Fit,
    reference: Any = None,
    names: Mapping[str, Any] | None = None,
    *,
    parameters: Sequence[str] | None = None,
    axes: Any = None,
) -> Any:
    """Each parameter's density over a sampler's, on an array of axes. The inputs are as in `Fit.against_mcmc`."""
    check_fit(fit)
    theirs = fit._reference_draws(reference, names)
    own = fit._own_draws()
    if parameters is None and len(theirs) > _MAX_PANELS and axes is None:
        raise VbglmmError(f"There are {len(theirs)} parameters, too many for one figure. Choose some with parameters=.")
    if not (
        parameters := [parameters]
        if isinstance(parameters, str)
        else list(estimated(own, theirs) if parameters is None else parameters)
    ):
        raise VbglmmError("Give at least one parameter.")
    for name in parameters:
        check_choice("parameter", name, theirs)
    if axes is None:
        columns = 2 if len(parameters) == 4 else min(len(parameters), 3 if len(parameters) < 10 else 4)
        rows = -(-len(parameters) // columns)
        axes = new_grid(rows, columns, (3.0 * columns, 2.1 * rows + 0.2)).ravel()
        for spare in axes[len(parameters) :]:
            spare.remove()
    if len(axes := np.ravel(axes)[: len(parameters)]) < len(parameters):
        raise VbglmmError(f"There are {len(parameters)} parameters to draw, but only {len(axes)} axes.")
    for ax, name in zip(axes, parameters, strict=True):
        count = min(len(theirs[name]), len(own))  # unequal smoothing would make one look wider
        area = ax.fill_between(*_density(theirs[name], count), color="0.8", linewidth=0)
        (line,) = ax.plot(*_density(own[name].to_numpy(), count), color="C0")
        ax.set_title(plain(name, 30), fontsize="medium")
        ax.set(yticks=[], ylim=(0.0, 1.15 * ax.get_ylim()[1]))
        ax.spines["left"].set_visible(False)
        ax.locator_params(axis="x", nbins=4)
    add_legend(axes[0], [line, area], ["vbglmm", "MCMC"], loc="upper right", handlelength=1.0, borderaxespad=0.0)
    return axes


def _density(draws: Floats, count: int) -> tuple[Floats, Floats]:
    """A kernel estimate, smoothed as for `count` draws, and reflected so that it does not dip at an SD of zero."""
    from scipy import ndimage  # slow to import, so not at the top

    low, left, right, high = np.quantile(draws, [0.001, 0.16, 0.84, 0.997])
    counts, edges = np.histogram(draws, 256, (low, high))
    step, bandwidth = edges[1] - edges[0], 0.55 * (right - left) * count**-0.2
    smooth = ndimage.gaussian_filter1d(counts / (len(draws) * step), max(bandwidth / step, 0.5), mode="reflect")
    return edges[:-1] + step / 2, smooth
