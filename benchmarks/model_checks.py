"""How often `fit.check()` flags right and wrong models, on simulated data.

    python benchmarks/model_checks.py [--repeats N] [CASE ...]

Each data set has 600 rows, one covariate and a random intercept with SD 0.5. A cell of the table is the percentage of
data sets in which a right model fails any check, or in which a wrong one fails the check that names its fault.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import vbglmm

ROWS, GROUPS, TRIALS = 600, (300, 60, 5), 10
SUCCESSES = f"cbind(y, {TRIALS} - y)"
Draw = Callable[[np.random.Generator, Any], Any]


class Case(NamedTuple):
    """How y is drawn given η, what is fitted, and the check that should fail, if any."""

    draw: Draw
    family: str
    check: str = ""
    response: str = "y"
    arguments: dict[str, str] | None = None


def poisson(random: np.random.Generator, eta: Any) -> Any:
    return random.poisson(3.0 * np.exp(eta))


def negative_binomial(alpha: float) -> Draw:
    return lambda random, eta: random.negative_binomial(alpha, alpha / (alpha + 3.0 * np.exp(eta)))


def with_zeros(draw: Draw, share: float) -> Draw:
    return lambda random, eta: draw(random, eta) * (random.random(ROWS) > share)


def underdispersed(random: np.random.Generator, eta: Any) -> Any:
    """Counts whose variance is about 0.6 of their mean."""
    size = np.ceil(mean := 7.5 * np.exp(eta))
    return random.binomial(size.astype(int), 0.4 * mean / size)


def binomial(random: np.random.Generator, eta: Any) -> Any:
    return random.binomial(TRIALS, special.expit(eta))


def beta_binomial(random: np.random.Generator, eta: Any) -> Any:
    return random.binomial(TRIALS, random.beta(15.0 * special.expit(eta), 15.0 * special.expit(-eta)))


def student(random: np.random.Generator, eta: Any) -> Any:
    return eta + 0.5 * random.standard_t(3, ROWS)


CASES = {
    "Gaussian": Case(lambda random, eta: random.normal(eta, 0.5), "gaussian"),
    "Poisson": Case(poisson, "poisson"),
    "Poisson, mean 0.3": Case(lambda random, eta: random.poisson(0.3 * np.exp(eta)), "poisson"),
    "Negative binomial": Case(negative_binomial(4.0), "negativebinomial"),
    "Binomial": Case(binomial, "binomial", response=SUCCESSES),
    "Beta-binomial": Case(beta_binomial, "betabinomial", response=SUCCESSES),
    "Student": Case(student, "student"),
    "Ordinal": Case(lambda random, eta: np.digitize(random.logistic(eta), [-1.5, 0.0, 1.0]), "ordinal"),
    "Inflated Poisson": Case(with_zeros(poisson, 0.1), "poisson", arguments={"zero": "~ 1"}),
    "Poisson for a negative binomial, alpha 6": Case(negative_binomial(6.0), "poisson", "dispersion"),
    "Poisson for a variance of 0.6 times the mean": Case(underdispersed, "poisson", "dispersion"),
    "Poisson for 10% extra zeros": Case(with_zeros(poisson, 0.1), "poisson", "zeros"),
    "Negative binomial for 20% extra zeros": Case(
        with_zeros(negative_binomial(10.0), 0.2), "negativebinomial", "zeros"
    ),
    "Gaussian for Student, nu 3": Case(student, "gaussian", "outliers"),
    "Binomial for a beta-binomial, kappa 15": Case(beta_binomial, "binomial", "dispersion", SUCCESSES),
}


def is_flagged(case: Case, groups: int, random: np.random.Generator) -> bool:
    """Draw one data set, fit it and check it."""
    x, g = random.normal(size=ROWS), np.arange(ROWS) % groups
    data = pd.DataFrame({"x": x, "g": g, "y": case.draw(random, 0.4 * x + random.normal(0.0, 0.5, groups)[g])})
    arguments: dict[str, Any] = case.arguments or {}
    checks = vbglmm.fit(f"{case.response} ~ x + (1 | g)", data, case.family, progress=False, **arguments).check()
    return bool(checks.table.loc[case.check, "flagged"]) if case.check else not checks.passed


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", type=int, help="rows of the table, from 0; by default all")
    parser.add_argument("--repeats", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    print("| Model | Check | " + " | ".join(f"{groups} groups of {ROWS // groups}" for groups in GROUPS) + " |")
    print("|---" * (2 + len(GROUPS)) + "|")
    for number in arguments.cases or range(len(CASES)):
        (name, case), random = list(CASES.items())[number], np.random.default_rng(number)
        shares = [np.mean([is_flagged(case, groups, random) for _ in range(arguments.repeats)]) for groups in GROUPS]
        print(
            f"| {name} | {case.check or 'any'} | " + " | ".join(f"{share:.0%}" for share in shares) + " |", flush=True
        )


if __name__ == "__main__":
    main()
