"""Table 3 and the four figures."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import vbglmm
from benchmarks.paper.common import SD, fit, sample
from benchmarks.paper.simulations import LOGISTIC, PIECES

_SKIN = "y ~ age + skin + gender + exposure"
SKIN_MODELS = {
    "1": f"{_SKIN} + (1 | id)",
    "2": f"{_SKIN} + year + (1 | id)",
    "3": f"{_SKIN} + year + I(year^2) + (1 | id)",
    "4": f"{_SKIN} + year + (1 + year | id)",
    "5": f"{_SKIN} + year + I(year^2) + (1 + year | id)",
}
_STYLES = {
    "MCMC": {"color": "black"},
    "stochastic": {"color": "#D55E00", "linestyle": "--"},
    "structured": {"color": "#56B4E9", "linestyle": ":", "linewidth": 2.2},
}


def skin_models(skin: pd.DataFrame) -> pd.DataFrame:
    """Table 3, on 8 folds: by the paper's Laplace method, and by quadrature."""
    tables = []
    for method in ("stochastic", "meanfield"):
        fits = {name: fit(formula, skin, "poisson", method, 8)[0] for name, formula in SKIN_MODELS.items()}
        for integral, nodes in (("Laplace", 1), ("quadrature", None)):
            table = vbglmm.compare(fits, nodes=nodes).sort_index()[["lpds", "diff", "se_diff"]]
            table["converged"] = [fits[name].converged for name in table.index]
            tables.append(pd.concat({(method, integral): table}, names=["method", "integral", "model"]))
    return pd.concat(tables).reset_index()


def _density(axes: Axes, name: str, draws: Any, label: str, **style: Any) -> None:
    values = np.ravel(draws) ** (2 if name == SD else 1)
    grid = np.linspace(*np.quantile(values, [0.0005, 0.9995]), 200)
    axes.plot(grid, gaussian_kde(values)(grid), label=label, **style)
    axes.set(xlabel="σ²" if name == SD else name, yticks=[])
    axes.locator_params(axis="x", nbins=4)


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2.2 * count + 0.5, 2.8), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(1, count))


def _save(figure: Figure, path: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def _pieces_figure(path: Path) -> None:
    figure, panels = _panels(4, "Logistic simulation with 1,000 groups: the stochastic method in M pieces")
    data = vbglmm.datasets.simulate_logistic(1000)
    for number, (pieces, line) in enumerate(zip(PIECES, ("-", "--", "-.", ":"), strict=True)):
        result, seconds = fit(LOGISTIC, data, "binomial", "stochastic", pieces)
        for axes, (name, draws) in zip(panels, result.draws(20_000).items(), strict=False):
            _density(axes, str(name), draws, f"M = {pieces}", linestyle=line)
        panels[-1].bar(str(pieces), seconds, color=f"C{number}")
    panels[-1].set(xlabel="M", ylabel="CPU seconds")
    _save(figure, path)


def _mcmc_figure(title: str, model: tuple[str, pd.DataFrame, str], draws: int, path: Path) -> list[dict[str, Any]]:
    exact, seconds = sample(*model, draws)
    found = {"MCMC": (exact, seconds)}
    for method, pieces in (("stochastic", "auto"), ("structured", None)):
        result, seconds = fit(*model, method, pieces)
        found[method] = result.draws(20_000), seconds
    names = list(found["structured"][0])
    figure, panels = _panels(len(names), title)
    rows = []
    for method, (values, seconds) in found.items():
        for axes, name in zip(panels, names, strict=True):
            _density(axes, name, values[name], method, **_STYLES[method])
        shifts = [abs(values[name].mean() - exact[name].mean()) / exact[name].std() for name in names if name != SD]
        summary = {"mean of SD": values[SD].mean(), "SD of SD": values[SD].std(), "worst shift of beta": max(shifts)}
        rows.append({"data": title, "method": method, **summary, "CPU s": seconds})
    _save(figure, path)
    return rows


def figures(skin: pd.DataFrame | None, draws: int, folder: Path) -> pd.DataFrame:
    """Draw the figures, and return the numbers behind those that compare with MCMC."""
    _pieces_figure(folder / "paper-pieces.png")
    load = vbglmm.datasets.load
    models = {
        "Epilepsy": ("seizures ~ time * treatment + offset(log(weeks)) + (1 | id)", load("epilepsy"), "poisson"),
        "Six cities": ("wheeze ~ age + smoke + (1 | id)", load("six_cities"), "binomial"),
    }
    if skin is not None:
        models["Skin cancer"] = SKIN_MODELS["1"], skin, "poisson"
    rows = []
    for title, model in models.items():
        rows += _mcmc_figure(title, model, draws, folder / f"paper-{title.lower().replace(' ', '-')}.png")
    return pd.DataFrame(rows)
