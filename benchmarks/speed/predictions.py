"""Time `predict()` on every row over the fit's own time, in each kind of family, and hold some rows to many draws.

Usage: python benchmarks/speed/predictions.py [--rows 100000] [--size 10] [--kind mean] [CASE ...]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import vbglmm

RIGHT = " ~ x + f + (1 | g)"
CASES = {
    "gaussian": ("normal" + RIGHT, "gaussian", {}),
    "dispersion=": ("normal" + RIGHT, "gaussian", {"dispersion": "~ x"}),
    "log(y), original": ("log(positive)" + RIGHT, "gaussian", {}),
    "binomial": ("binary" + RIGHT, "binomial", {}),
    "poisson": ("count" + RIGHT, "poisson", {}),
    "zero=": ("inflated" + RIGHT, "poisson", {"zero": "~ x"}),
    "hurdle=, nbinom2": ("overdispersed" + RIGHT, "negativebinomial", {"hurdle": "~ x"}),
    "hurdle=, gamma": ("amount" + RIGHT, "gamma", {"hurdle": "~ x"}),
    "zero= with effects": ("inflated" + RIGHT, "poisson", {"zero": "~ x + (1 | g)"}),
    "truncated": ("I(count + 1)" + RIGHT, "truncated_poisson", {}),
    "lognormal": ("positive" + RIGHT, "lognormal", {}),
    "weibull": ("positive" + RIGHT, "weibull", {}),
    "gamma, identity": ("shifted" + RIGHT, "gamma", {"link": "identity"}),
    "tweedie": ("amount" + RIGHT, "tweedie", {}),
    "ordbeta": ("share" + RIGHT, "ordbeta", {}),
    "ordinal": ("grade" + RIGHT, "ordinal", {}),
    "categorical": ("choice" + RIGHT, "categorical", {}),
    "two responses": ("mvbind(normal, shifted) ~ x + f + (1 | p | g)", "gaussian", {}),
}
CHECKED_ROWS = 60
DRAWS = 16_000


def simulate(count: int, size: int) -> pd.DataFrame:
    """So many rows in groups of this size, with a response of each kind."""
    generator = np.random.default_rng(0)
    group = np.arange(count) // size
    x = generator.normal(size=count)
    first, second = generator.normal(0.0, 0.7, (2, group[-1] + 1))[:, group]
    eta = 0.5 * x + first
    is_kept = generator.random(count) > expit(x - 1.0 + second)
    counts = generator.poisson(np.exp(eta + 1.0))
    positive = np.exp(eta + 0.5 * generator.normal(size=count))
    latent = eta + generator.logistic(size=count)
    share = generator.beta(8.0 * expit(eta), 8.0 * expit(-eta)).clip(1e-4, 1.0 - 1e-4)
    utilities = np.array([0.0 * x, eta, second - 0.3 * x]) + generator.gumbel(size=(3, count))
    responses = {
        "normal": eta + generator.normal(size=count),
        "binary": (latent > 0.0).astype(int),
        "count": counts,
        "inflated": counts * is_kept,
        "overdispersed": generator.poisson(3.0 * positive) * is_kept,
        "positive": positive,
        "amount": positive * is_kept,
        "shifted": generator.gamma(30.0, (10.0 + eta) / 30.0),
        "share": np.where(latent < -2.0, 0.0, np.where(latent > 2.0, 1.0, share)),
        "grade": np.digitize(latent, [-1.5, 0.0, 1.0, 2.0]),
        "choice": np.array(list("abc"))[utilities.argmax(axis=0)],
    }
    return pd.DataFrame({"g": group, "x": x, "f": generator.choice(list("abc"), count), **responses})


def worst_errors(fit: vbglmm.Fit, rows: pd.DataFrame, arguments: dict) -> tuple[float, float]:
    """Over some rows, in the draws' SDs: the largest error of a mean or an SD, and that of an end."""
    found = fit.predict(rows, **arguments).to_numpy().reshape(len(rows), 4, -1).transpose(0, 2, 1).reshape(-1, 4)
    count = int(min(DRAWS, fit._posterior.distinct_joint_draws))
    drawn = vbglmm.summarize(fit.predict(rows, draws=count, **arguments)).to_numpy()
    errors = np.abs(found - drawn) / drawn[:, 1:2]
    return errors[:, :2].max(), errors[:, 2:].max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--size", type=int, default=10, help="the rows in a group")
    parser.add_argument("--kind", default="mean")
    parser.add_argument("--effects", default="conditional")
    parser.add_argument("--check", action="store_true", help="also hold some rows to joint draws, which is slow")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    data = simulate(options.rows, options.size)
    for name in options.cases:
        formula, family, more = CASES[name]
        if options.kind == "response" and family == "categorical":
            continue
        arguments = {"kind": options.kind, "effects": options.effects}
        arguments["scale"] = "original" if "original" in name else "model"
        for _ in range(2):  # the first round loads the kernels
            start = time.perf_counter()
            fit = vbglmm.fit(formula, data, family, progress=False, **more)
            fitted = time.perf_counter()
            fit.predict(data.head(100) if not _ else None, **arguments)
            predicted = time.perf_counter()
        seconds = fitted - start, predicted - fitted
        line = f"{name:20s} fit {seconds[0]:5.2f} s  predict {seconds[1]:5.2f} s  ratio {seconds[1] / seconds[0]:5.2f}"
        if options.check:
            errors = worst_errors(fit, data.sample(CHECKED_ROWS, random_state=0), arguments)
            line += f"  moments off by {errors[0]:.2f}, ends by {errors[1]:.2f}"
        print(line, fit.diagnostics["method"], flush=True)


if __name__ == "__main__":
    main()
