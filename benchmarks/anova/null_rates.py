"""The share of null terms whose p is under 0.05, in small designs. The argument is the number of data sets."""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import vbglmm


def within_subjects(subjects: int, repeats: int) -> pd.DataFrame:
    """Each subject has every level of f, so many times, and one level of `arm`. Each repeat is an item."""
    design = pd.DataFrame(itertools.product(range(subjects), "abc", range(repeats)), columns=["id", "f", "repeat"])
    return design.assign(arm=(design["id"] % 2).map({0: "p", 1: "q"}), item=design["f"] + design["repeat"].astype(str))


NULL = {"Intercept": 0, **dict.fromkeys(["arm[T.q]", "f[T.b]", "f[T.c]", "arm[T.q]:f[T.b]", "arm[T.q]:f[T.c]"], 0)}
SUBJECTS = {"sd(Intercept|id)": 1}
ITEMS = {**SUBJECTS, "sd(Intercept|item)": 0.7}
DESIGNS = {
    "Gaussian, 12 subjects with 6 rows": ("gaussian", "(1 | id)", within_subjects(12, 2), {**SUBJECTS, "sigma": 1}),
    "Gaussian, 12 subjects by 12 items": (
        "gaussian",
        "(1 | id) + (1 | item)",
        within_subjects(12, 4),
        {**ITEMS, "sigma": 1},
    ),
    "Binary, 12 subjects with 24 rows": ("binomial", "(1 | id)", within_subjects(12, 8), SUBJECTS),
    "Binary, 30 subjects with 6 rows": ("binomial", "(1 | id)", within_subjects(30, 2), SUBJECTS),
    "Binary, 20 subjects by 18 items": ("binomial", "(1 | id) + (1 | item)", within_subjects(20, 6), ITEMS),
}


def rates(name: str, count: int) -> pd.Series:
    family, bars, design, values = DESIGNS[name]
    formula = f"y ~ arm * f + {bars}"
    responses = vbglmm.simulate(formula, design, family, parameters=NULL | values, n=count)
    with warnings.catch_warnings(action="ignore", category=vbglmm.VbglmmWarning):
        first = vbglmm.fit(formula, design.assign(y=responses["sim_1"]), family)
        p = pd.DataFrame([first.refit(response).anova()["p"] for _, response in responses.items()])
    return 100 * (p < 0.05).mean().rename(name)


def main(count: int) -> None:
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(rates, DESIGNS, itertools.repeat(count)))
    print(table.round(1).to_string(), f"\nThe standard error is {100 * (0.05 * 0.95 / count) ** 0.5:.1f} points.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
