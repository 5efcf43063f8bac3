"""Compare the Tweedie, the ordered beta, the inverse Gaussian and the further links with glmmTMB and lme4.

    python benchmarks/families/against_r.py [--rscript PATH] [--groups 60 600] [--no-times]

Needs R with glmmTMB, lme4 and jsonlite. Each model is y ~ x + (1 | g), on simulated groups of 10 rows. A time is the
best of a few, from a table to a summary. A difference is R's estimate less our median, in posterior SDs.
"""

import argparse
import itertools
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import vbglmm

FORMULA = "y ~ x + (1 | g)"
ROWS = 10  # a group
SD = "sd(Intercept|g)"


class Case(NamedTuple):
    """The functions and the family in R, and the true intercept and parameters of the family."""

    functions: tuple[str, ...]
    family: str
    intercept: float
    parameters: dict[str, float]


GLMMTMB = ("glmmTMB",)
# glmmTMB has no inverse Gaussian. glmer's estimates of its SD are far from the truth, so exact ones are found too.
OTHERS = ("quadrature", "glmer")
CASES = {
    "tweedie": Case(GLMMTMB, "tweedie()", 0.5, {"phi": 1.5, "power": 1.4}),
    "ordbeta": Case(GLMMTMB, "ordbeta()", 0.2, {"kappa": 6.0, "cutpoint(lower)": -1.5, "cutpoint(upper)": 2.0}),
    "gamma(identity)": Case(GLMMTMB, "Gamma('identity')", 3.0, {"alpha": 10.0}),
    "gamma(inverse)": Case(GLMMTMB, "Gamma('inverse')", 3.0, {"alpha": 10.0}),
    "gaussian(log)": Case(GLMMTMB, "gaussian('log')", 2.0, {"sigma": 1.0}),
    "inverse_gaussian": Case(OTHERS, "inverse.gaussian('log')", 0.5, {"alpha": 10.0}),
    "inverse_gaussian(identity)": Case(OTHERS, "inverse.gaussian('identity')", 3.0, {"alpha": 40.0}),
    "inverse_gaussian(inverse)": Case(OTHERS, "inverse.gaussian('inverse')", 3.0, {"alpha": 5.0}),
}


def truth_of(case: Case) -> dict[str, float]:
    return {"Intercept": case.intercept, "x": 0.4, SD: 0.4, **case.parameters}


def simulate(family: str, groups: int) -> pd.DataFrame:
    x = np.random.default_rng(0).uniform(-1.0, 1.0, groups * ROWS)
    design = pd.DataFrame({"x": x, "g": np.arange(len(x)) // ROWS})
    return design.assign(y=vbglmm.simulate(FORMULA, design, family, parameters=truth_of(CASES[family]))["sim_1"])


def fit_in_r(rscript: str, function: str, case: Case, data: pd.DataFrame) -> dict[str, Any]:
    """Its `estimates` and `seconds`, or its `error`."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        job = {"file": "data.csv", "call": f"{function}({FORMULA}, d, family = {case.family})"}
        Path(folder, "jobs.json").write_text(json.dumps([job]))
        subprocess.run([rscript, str(Path(__file__).with_suffix(".R")), folder], check=True)
        return dict(json.loads(Path(folder, "results.json").read_text())[0])


def timed_fit(family: str, data: pd.DataFrame) -> tuple[vbglmm.Fit, float]:
    """The fit and its best time. The first run is not counted, since it may compile."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 6 and sum(seconds[1:]) < 1.0):
        started = time.perf_counter()
        fit = vbglmm.fit(FORMULA, data, family, progress=False)
        str(fit.summary())
        seconds.append(time.perf_counter() - started)
    return fit, min(seconds[1:])


def compare(family: str, function: str, groups: int, rscript: str) -> list[str]:
    """One row of the table."""
    case, data = CASES[family], simulate(family, groups)
    theirs = fit_in_r(rscript, function, case, data)
    fit, seconds = timed_fit(family, data)
    cells = [family, f"{len(data):,}", function]
    if "error" in theirs:
        return [*cells, f"R failed: {theirs['error']}", "", "", "", f"{seconds:.3f}", ""]
    draws, estimates = fit.draws(20_000), pd.Series(theirs["estimates"])
    differences = ((estimates - draws.median()) / draws.std()).abs()
    parts = ["Intercept", "x"], [SD], list(case.parameters)
    cells += [f"{differences[names].max(skipna=False):.2f}" for names in parts]
    cells.append(f"{draws[SD].median():.3f}, {estimates[SD]:.3f}")
    return [*cells, f"{seconds:.3f}", f"{theirs['seconds']:.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--groups", type=int, nargs="+", default=[60, 600])
    parser.add_argument("--no-times", action="store_true", help="leave them out, as on a busy machine")
    arguments = parser.parse_args()
    heads = ["Family", "Rows", "R", "Coefficients", "SD", "The family's", "Our SD and R's", "Seconds", "R's seconds"]
    shown = len(heads) - 2 * arguments.no_times
    print(f"| {' | '.join(heads[:shown])} |\n|{'---|' * shown}")
    for family, case in CASES.items():
        for function, groups in itertools.product(case.functions, arguments.groups):
            print(f"| {' | '.join(compare(family, function, groups, arguments.rscript)[:shown])} |", flush=True)


if __name__ == "__main__":
    main()
