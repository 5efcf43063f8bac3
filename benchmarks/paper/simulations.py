"""Tables 1 and 2, and the selection rates. Replication r uses the seed r for its data, its partition and its draws."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import arviz
import numpy as np
import pandas as pd

import vbglmm
from benchmarks.paper.common import SD, fit, sample
from vbglmm.datasets import simulate_logistic, simulate_poisson

BETA = np.array([-1.5, 2.5])
LOGISTIC, POISSON = "y ~ x1 + (1 | id)", "y ~ x + (1 | id)"
PIECES = (1, 5, 10, 20)
CANDIDATES = [
    f"y ~ {fixed} + ({random} | id)" for fixed, random in product(("x1", "1", "x2", "x1 + x2"), ("1", "1 + z1"))
]


def _runs(counts: dict[str, int]) -> Iterator[tuple[str, int]]:
    return ((method, seed) for method, count in counts.items() for seed in range(count))


def _errors(beta: Any, variance: float, true_variance: float, seconds: float, converged: bool) -> dict[str, float]:
    return {
        "MSE beta": float(np.mean((beta - BETA) ** 2)),
        "MSE variance": (variance - true_variance) ** 2,
        "bias of variance": variance - true_variance,
        "CPU s": seconds,
        "not converged": float(not converged),
    }


def _fit_errors(result: vbglmm.Fit, seconds: float, true_variance: float) -> dict[str, float]:
    variance = float(np.sum(result.varcorr().loc[SD, ["mean", "sd"]] ** 2))  # E[σ²]
    return _errors(result.fixef()["mean"].to_numpy(), variance, true_variance, seconds, result.converged)


def _averages(rows: list[dict[str, Any]], keys: list[str]) -> pd.DataFrame:
    """The mean of every column over the replications, but the total of the fits that did not converge."""
    groups = pd.DataFrame(rows).groupby(keys, sort=False)
    table = groups.mean().assign(**{"not converged": groups["not converged"].sum().astype(int)})
    table.insert(0, "replications", groups.size())
    return table.reset_index()


def number_of_pieces(counts: dict[str, int]) -> pd.DataFrame:
    """Table 1."""
    rows = []
    for method, seed in _runs(counts):
        data = simulate_logistic(1000, seed=seed)
        for pieces in PIECES:
            errors = _fit_errors(*fit(LOGISTIC, data, "binomial", method, pieces, seed), 1.5)
            rows.append({"method": method, "M": pieces, **errors})
    return _averages(rows, ["method", "M"])


def selection(counts: dict[str, int]) -> pd.DataFrame:
    """How often the true model has the best LPDS, and how often it is the simplest within one SE of the best."""
    rows = []
    for groups, (method, seed) in product((500, 1000), _runs(counts)):
        data, pieces = simulate_logistic(groups, seed=seed), -(-groups // 200)
        fits = {formula: fit(formula, data, "binomial", method, pieces, seed)[0] for formula in CANDIDATES}
        table = vbglmm.compare(fits, nodes=1, seed=seed)
        close = table.index[table["diff"].abs() <= table["se_diff"]]
        simplest = min(close, key=lambda formula: len(fits[formula].priors))  # ties go to the better score
        rows.append(
            {
                "method": method,
                "m": groups,
                "best score": table.index[0] == LOGISTIC,
                "simplest within 1 SE": simplest == LOGISTIC,
                "best has x2": "x2" in table.index[0],
                "best has z1": "z1" in table.index[0],
                "not converged": sum(not one.converged for one in fits.values()),
            }
        )
    return _averages(rows, ["method", "m"])


def against_mcmc(counts: dict[str, int], draws: int) -> pd.DataFrame:
    """Table 2. The two small sizes are cheap, so every method gets the larger count there."""
    rows = []
    for groups in (50, 200, 5000, 10_000):
        small = dict.fromkeys([*counts, "mcmc"], max(counts.values()))
        for method, seed in _runs(small if groups <= 200 else counts):
            data = simulate_poisson(groups, seed=seed)
            if method == "mcmc":
                found, seconds = sample(POISSON, data, "poisson", draws, chains=2)
                beta = np.array([found["Intercept"].mean(), found["x"].mean()])
                mixed = all(arviz.rhat(values) <= 1.05 for values in found.values())
                errors = _errors(beta, float(np.mean(found[SD] ** 2)), 0.2, seconds, mixed)
            else:
                errors = _fit_errors(*fit(POISSON, data, "poisson", method, seed=seed), 0.2)
            rows.append({"m": groups, "method": method, **errors})
    return _averages(rows, ["m", "method"])
