"""How often the checks of serial correlation and of a smooth's k flag right and wrong models, on simulated data."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import vbglmm

DATA_SETS = 100
FAMILIES = {"gaussian": {"sigma": 0.7}, "poisson": {}, "binomial": {}}
ROWS = pd.DataFrame({"g": np.repeat(np.arange(60), 10), "t": np.tile(np.arange(10), 60)})
ROWS["x"] = np.random.default_rng(0).random(len(ROWS))
BASE = {"Intercept": 0.3, "sd(Intercept|g)": 0.5}
SERIES = {"sd(ar1(t|g))": 1.0, "rho(ar1(t|g))": 0.5}


def share_flagged(family: str, formula: str, responses: pd.DataFrame, check: str) -> float:
    first = vbglmm.fit(formula, ROWS.assign(y=responses["sim_1"]), family)
    return float(np.mean([first.refit(y).check(time="t").table.loc[check, "flagged"] for _, y in responses.items()]))


def cases(family: str) -> Iterator[tuple[str, float]]:
    values = BASE | FAMILIES[family]
    for name, terms, more in (("No series", "", {}), ("A series with rho 0.5", " + ar1(t | g)", SERIES)):
        responses = vbglmm.simulate(f"~ (1 | g){terms}", ROWS, family, parameters=values | more, n=DATA_SETS)
        yield name, share_flagged(family, "y ~ (1 | g)", responses, "serial")
    for name, waves in (("One wave, with k = 10", 1), ("Six waves, with k = 10", 6)):
        curve = np.sin(2 * np.pi * waves * ROWS["x"])
        responses = vbglmm.simulate("~ (1 | g)", ROWS, family, offset=curve, parameters=values, n=DATA_SETS)
        yield name, share_flagged(family, "y ~ s(x) + (1 | g)", responses, "basis of s(x)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    print(pd.DataFrame({family: dict(cases(family)) for family in FAMILIES}).to_string(float_format="{:.0%}".format))
