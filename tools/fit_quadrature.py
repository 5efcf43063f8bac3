"""Measures the sweep's empirical constants against brute-force integration, and fits them afresh.

    python tools/fit_quadrature.py [--groups N] [FAMILY[:LINK] ...]

It prints the node counts and each likelihood's sharpness, which are in inference/sweep/rules.py. It needs only a
family's sampler and its log-likelihood in NumPy. So for a new family, enter any sharpness, run this with its name, and
enter the fitted one.
"""

import argparse
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from vbglmm._util.arrays import Floats
from vbglmm.families import Family, Response, get_family
from vbglmm.inference.sweep import rules

FAMILIES = ["binomial:probit", "binomial:cloglog", "poisson", "negativebinomial", "gamma", "beta"]
ROWS, SDS, INTERCEPTS = (1, 2, 5, 15, 60), (0.1, 0.3, 0.6, 1.0, 2.0, 4.0, 8.0), (-2.0, 0.0, 1.0)
SCALE = 4.0  # for each parameter of a family: a moderate shape or precision
OTHER_VALUES = {"tweedie": [1.0, 1.5], "ordbeta": [SCALE, -2.0, 2.0]}  # for parameters that are neither
DECADES = (3.0, 4.0)  # what the sweep asks for with 100 to 1,000 groups, and with 100,000
COUNTS = np.array([*range(2, 17), 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 160])  # the rules that are tried
QUANTILE = 0.9  # the share of cases for which a fitted count is enough


def auxiliary(family: Family) -> list[float]:
    return OTHER_VALUES.get(family.name, [SCALE] * len(family.parameters(1.0)))


@dataclass(frozen=True)
class Cell:
    """Simulated groups of one size, with one SD. `y` is (groups, rows), and `intercepts` (groups,)."""

    family: Family
    y: Floats
    intercepts: Floats
    sd: float

    @classmethod
    def simulate(cls, family: Family, rows: int, sd: float, groups: int, generator: np.random.Generator) -> "Cell":
        intercepts = np.resize(INTERCEPTS, groups)
        eta = np.clip(intercepts + sd * generator.standard_normal(groups), -10.0, 10.0)
        y = family.sample(generator, np.repeat(eta[:, None], rows, axis=1), auxiliary(family)).astype(float)
        usable = np.isfinite(family.log_likelihood(Response(y), eta[:, None], auxiliary(family))).all(axis=1)
        return cls(family, y[usable], intercepts[usable], sd)  # a proportion can round to 1

    def log_density(self, effects: Floats) -> Floats:
        """Each group's log posterior, up to a constant, at effects (groups, K)."""
        eta = (self.intercepts[:, None] + effects)[:, :, None]
        rows = self.family.log_likelihood(Response(self.y[:, None, :]), eta, auxiliary(self.family))
        return np.nan_to_num(rows.sum(axis=2), nan=-1e200).clip(min=-1e200) - 0.5 * (effects / self.sd) ** 2

    def brute_force(self) -> tuple[Floats, Floats]:
        """A fine, even grid over each posterior, down to 30 nats below its peak, and the log density on it."""
        high = np.full(len(self.y), 10.0 * self.sd + 5.0)
        low = -high
        for points in (41, 41, 41, 601):
            grid = np.linspace(low, high, points, axis=1)
            values, step = self.log_density(grid), (high - low) / (points - 1)
            inside = values > values.max(axis=1, keepdims=True) - 30.0
            low = grid.min(axis=1, where=inside, initial=np.inf) - step
            high = grid.max(axis=1, where=inside, initial=-np.inf) + step
        return grid, values


def moments(points: Floats, log_masses: Floats) -> tuple[Floats, Floats, Floats]:
    """By row: the log of the total mass, the mean and the SD."""
    weights = special.softmax(log_masses, axis=1)
    mean = np.sum(weights * points, axis=1)
    return special.logsumexp(log_masses, axis=1), mean, np.sqrt(np.sum(weights * (points - mean[:, None]) ** 2, axis=1))


def effect_errors(cell: Cell) -> tuple[Floats, Floats]:
    """The SD that places each group's nodes, and each rule's error, (groups, COUNTS).

    The error is the largest of those in the log-likelihood, and in the posterior mean and SD as shares of that SD.
    """
    grid, values = cell.brute_force()
    step = grid[:, 1:2] - grid[:, :1]
    total, mean, sd = moments(grid, values + np.log(step))
    information = -np.sum(special.softmax(values, axis=1)[:, 1:-1] * np.diff(values, 2) / step**2, axis=1)
    spread, errors = information**-0.5, []
    nodes, log_weights = rules._effect_rules()
    for count in COUNTS:
        points = mean[:, None] + spread[:, None] * nodes[count, :count]
        log_steps = log_weights[count, :count] + np.log(np.sqrt(2 * np.pi) * spread[:, None])
        found = moments(points, cell.log_density(points) + log_steps)
        errors.append(np.abs([found[0] - total, (found[1] - mean) / sd, found[2] / sd - 1.0]).max(axis=0))
    return spread, np.transpose(errors)


def epsilon_errors(family: Family, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """SDs of ε, and each Gauss-Hermite rule's error in one row's E ℓ(η + ε), (cases, COUNTS)."""
    eta, sd = (part.reshape(-1, 1) for part in np.meshgrid(np.linspace(-3, 3, 13), np.geomspace(0.05, 4.0, 20)))
    response = Response(family.sample(generator, eta, auxiliary(family)).astype(float))

    def average(nodes: Floats, weights: Floats) -> Floats:
        return np.asarray(family.log_likelihood(response, eta + sd * nodes, auxiliary(family)) @ weights)

    grid, (nodes, weights) = np.linspace(-9.0, 9.0, 721), rules._hermite()
    exact = average(grid, special.softmax(-0.5 * grid**2))
    errors = [average(nodes[count], weights[count]) - exact for count in np.minimum(COUNTS, len(nodes) - 1)]
    return sd[:, 0], np.abs(errors).T


def counts_needed(errors: Floats, decades: float) -> Floats:
    """For each case, the smallest rule from which on every rule is good enough. Infinite if none is."""
    is_enough = np.logical_and.accumulate(errors[:, ::-1] < 10.0**-decades, axis=1)[:, ::-1]
    return np.where(is_enough.any(axis=1), COUNTS[is_enough.argmax(axis=1)], np.inf)


def share_served(spread: Floats, errors: Floats, sharpness: float) -> float:
    """The share of groups that are given enough nodes, over DECADES."""
    given = [np.minimum(rules.effect_nodes_needed(sharpness * spread, decades), COUNTS[-1]) for decades in DECADES]
    return float(np.mean([count >= counts_needed(errors, d) for count, d in zip(given, DECADES, strict=True)]))


def fit_sharpness(spread: Floats, errors: Floats, share: float) -> float:
    """The least sharpness that serves this share of the groups. NaN if none does."""
    return next(
        (value for value in np.arange(0.05, 10.0, 0.05) if share_served(spread, errors, value) >= share), np.nan
    )


def fit_counts(features: list[Floats], errors: Floats) -> Floats:
    """Quantile regression of the counts needed on features, which are (cases, k) for each of DECADES."""
    needed = np.concatenate([counts_needed(errors, decades) for decades in DECADES])
    X, needed = np.vstack(features)[np.isfinite(needed)], needed[np.isfinite(needed)]
    dual = optimize.linprog(-needed, A_eq=X.T, b_eq=(1.0 - QUANTILE) * X.sum(axis=0), bounds=(0.0, 1.0))
    return np.asarray(-dual.eqlin.marginals)


def measure(name: str, groups: int) -> tuple[Family, Floats, Floats]:
    """A family, and `effect_errors` over all the cells."""
    family, generator = get_family(*name.split(":")), np.random.default_rng(0)
    cells = [Cell.simulate(family, rows, sd, groups, generator) for rows, sd in itertools.product(ROWS, SDS)]
    spread, errors = (np.concatenate(parts) for parts in zip(*map(effect_errors, cells), strict=True))
    return family, spread, errors


def report_counts(family: Family, spread: Floats, errors: Floats) -> None:
    """Set the logistic's counts beside a fresh fit of the same terms."""
    shown, decades = np.array([0.1, 0.3, 1.0, 2.0, 4.0]), DECADES[0]
    directions = {
        "effect": (
            rules.effect_nodes_needed,
            lambda s, d: [s**0, (d - 1.8) * s**0, (d - 1.8) * s, s**2],
            spread,
            errors,
        ),
        "epsilon": (
            rules.epsilon_nodes_needed,
            lambda s, d: [s**0, d * s, d * s**2],
            *epsilon_errors(family, np.random.default_rng(0)),
        ),
    }
    for name, (in_use, terms, sd, found) in directions.items():
        fitted = fit_counts([np.column_stack(terms(sd, d)) for d in DECADES], found)
        share = np.mean([in_use(sd, d) >= counts_needed(found, d) for d in DECADES])
        print(f"Nodes for an {name}: enough in {share:.0%} of cases. Fitted coefficients {fitted.round(2)}")
        table = {"in use": in_use(shown, decades), "fitted": np.ceil(fitted @ np.array(terms(shown, decades)))}
        print(pd.DataFrame(table, pd.Index(shown, name="SD of η")).T.astype(int), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--groups", type=int, default=30, help="simulated for each size and SD")
    arguments = parser.parse_args()
    with np.errstate(all="ignore"):
        measured = {name: measure(name, arguments.groups) for name in ["binomial:logit", *arguments.families]}
    logistic = measured["binomial:logit"]
    report_counts(*logistic)
    share, table = share_served(*logistic[1:3], 1.0), {}
    for name, (family, spread, errors) in measured.items():
        sharpness = family.sharpness(auxiliary(family))
        given = rules.effect_nodes_needed(sharpness * spread, DECADES[0])
        made = errors[np.arange(len(errors)), np.searchsorted(COUNTS, given, side="right") - 1]
        table[name] = {
            "sharpness": sharpness,
            "fitted": fit_sharpness(spread, errors, share),
            "served": share_served(spread, errors, sharpness),
            "median error": np.median(made),
            "99% error": np.quantile(made, 0.99),
        }
    print(f"Errors are for a target of {10.0 ** -DECADES[0]:g}.")
    print(pd.DataFrame(table).T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
