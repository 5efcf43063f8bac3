"""Time the tables that follow a fit of 10⁵ rows, over the time of that fit."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import vbglmm

ROWS = 100_000
VALUES = {"Intercept": 0, "f[T.b]": 1, "x": 0.5, "sd(Intercept|g)": 1}


def seconds(call: Callable[[], object]) -> float:
    """The best of a few runs, or of one if that is long."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 3.0:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def ratios(family: str, groups: int) -> pd.Series:
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"f": generator.choice(["a", "b"], ROWS), "h": generator.choice(["u", "v"], ROWS)})
    data = data.assign(x=generator.normal(size=ROWS), g=generator.integers(groups, size=ROWS))
    data = data.assign(region=data["g"] % 50, N=generator.integers(1, 99, ROWS))
    values = VALUES | ({"sigma": 1} if family == "gaussian" else {})
    data["y"] = vbglmm.simulate("~ f + x + (1 | g)", data, family, parameters=values)["sim_1"]
    fit_once = partial(vbglmm.fit, "y ~ f * h + x + (1 | g)", data, family)
    fit = fit_once()
    calls = {
        "anova": fit.anova,
        "two means": partial(fit.marginal_means, "f"),
        "interaction": partial(fit.marginal_differences, ["f", "h"], interaction=True),
        "two slopes": partial(fit.marginal_slopes, "x", "f"),
        "50 regions": partial(fit.marginal_means, newdata=data, within="region", weights="N", effects="conditional"),
        "icc by f": partial(fit.icc, by="f"),
    }
    unit = seconds(fit_once)
    row = {"fit, s": unit} | {name: seconds(call) / unit for name, call in calls.items()}
    return pd.Series(row, name=f"{family}, {groups:,} groups")


if __name__ == "__main__":
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    table = [ratios(family, groups) for groups in (50, 5000) for family in ("gaussian", "poisson", "binomial")]
    print(pd.DataFrame(table).round(2).to_string())
