"""Time and memory along each axis of a model's size: at a usual size, at ten times that, and at the stated limit.

Usage: python benchmarks/speed/limits.py [--seconds 120] [AXIS[:SIZE] ...]

Each size is fitted and summarised in a process of its own. The pause is the longest that Ctrl-C would have had to wait.
"""

import argparse
import resource
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import vbglmm

GENERATOR = np.random.default_rng(0)


def grouped(count: int, groups: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows with a covariate and a group, and their linear predictor."""
    data = pd.DataFrame({"g": np.arange(count) % groups, "x": GENERATOR.normal(size=count)})
    return data, 0.5 * data["x"].to_numpy() + GENERATOR.normal(0.0, 0.7, groups)[data["g"]]


def binary(eta: np.ndarray) -> np.ndarray:
    return GENERATOR.binomial(1, expit(eta))


def noisy(eta: np.ndarray) -> np.ndarray:
    return eta + GENERATOR.normal(size=eta.shape)


def rows(size: int) -> tuple:
    data, eta = grouped(size, 1000)
    return "y ~ x + (1 | g)", data.assign(y=binary(eta)), "binomial", {}


def levels(size: int) -> tuple:
    data, eta = grouped(10 * size, size)
    return "y ~ x + (1 | g)", data.assign(y=binary(eta)), "binomial", {}


def _with_columns(size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A fixed factor with so many levels, of 20 rows each, crossed with 50 groups."""
    data, eta = grouped(20 * size, 50)
    codes = GENERATOR.permutation(np.arange(len(data)) % size)
    return data.assign(f=pd.Categorical(codes)), eta + GENERATOR.normal(0.0, 0.5, size)[codes]


def gaussian_columns(size: int) -> tuple:
    data, eta = _with_columns(size)
    return "y ~ f + (1 | g)", data.assign(y=noisy(eta)), "gaussian", {}


def binary_columns(size: int) -> tuple:
    data, eta = _with_columns(size)
    return "y ~ f + (1 | g)", data.assign(y=binary(eta)), "binomial", {}


def factors(size: int) -> tuple:
    data = pd.DataFrame({f"g{k}": GENERATOR.integers(6, size=2000) for k in range(size)})
    eta = sum(GENERATOR.normal(0.0, 0.2, 6)[data[name]] for name in data)
    return "y ~ " + " + ".join(f"(1 | {name})" for name in data), data.assign(y=noisy(eta)), "gaussian", {}


def _with_effects(size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """100 groups, each with three rows in so many conditions."""
    data, eta = grouped(300 * size, 100)
    codes = np.arange(len(data)) // 300
    return data.assign(c=pd.Categorical(codes)), eta + GENERATOR.normal(0.0, 0.5, (100, size))[data["g"], codes]


def effects(size: int) -> tuple:
    data, eta = _with_effects(size)
    return "y ~ x + c + (0 + c | g)", data.assign(y=noisy(eta)), "gaussian", {}


def binary_effects(size: int) -> tuple:
    data, eta = _with_effects(size)
    return "y ~ x + c + (0 + c | g)", data.assign(y=binary(eta)), "binomial", {}


def independent_effects(size: int) -> tuple:
    data, eta = _with_effects(size)
    return "y ~ x + c + diag(0 + c | g)", data.assign(y=noisy(eta)), "gaussian", {}


def visits(size: int) -> tuple:
    data, eta = grouped(200 * size, 200)
    data["t"] = np.arange(len(data)) // 200
    return "y ~ x + factor(t)", data.assign(y=noisy(eta)), "gaussian", {"residual": "us(t | g)"}


def ordinal_levels(size: int) -> tuple:
    data, eta = grouped(5000, 100)
    latent = eta + GENERATOR.logistic(size=len(eta))
    return "y ~ x + (1 | g)", data.assign(y=pd.qcut(latent, size, labels=False)), "ordinal", {}


def dispersion_columns(size: int) -> tuple:
    data, eta = _with_columns(size)
    return "y ~ x + (1 | g)", data.assign(y=noisy(eta)), "gaussian", {"dispersion": "~ f"}


def categories(size: int) -> tuple:
    data, eta = grouped(5000, 100)
    utilities = eta * GENERATOR.normal(size=(size, 1)) + GENERATOR.gumbel(size=(size, len(eta)))
    return "y ~ x + (1 | g)", data.assign(y=[f"c{k}" for k in utilities.argmax(axis=0)]), "categorical", {}


def responses(size: int) -> tuple:
    data, eta = grouped(1000, 100)
    columns = {f"y{k}": noisy(eta + GENERATOR.normal(0.0, 0.5, 100)[data["g"]]) for k in range(size)}
    return f"mvbind({', '.join(columns)}) ~ x + (1 | g)", data.assign(**columns), "gaussian", {}


AXES = {
    rows: (100_000, 1_000_000),
    levels: (10_000, 100_000),
    gaussian_columns: (50, 500, 2000),
    binary_columns: (50, 500, 1000),
    factors: (4, 40),
    effects: (2, 10, 20),
    binary_effects: (2, 20),
    independent_effects: (6, 60),
    visits: (2, 20),
    ordinal_levels: (5, 50, 128),
    dispersion_columns: (20, 200),
    categories: (3, 10),
    responses: (2, 20),
}
BY_NAME = {axis.__name__: axis for axis in AXES}


def measure(name: str, size: int) -> None:
    """Print the figures of one fit, in this process."""
    warnings.simplefilter("ignore")
    formula, data, family, arguments = BY_NAME[name](min(size, AXES[BY_NAME[name]][0]))
    vbglmm.fit(formula, data, family, progress=False, **arguments)  # loads the kernels
    formula, data, family, arguments = BY_NAME[name](size)
    ticks = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: ticks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    try:
        fit = vbglmm.fit(formula, data, family, progress=False, **arguments)
        str(fit.summary())
        outcome = fit.diagnostics["method"] + ("" if fit.converged else ", not converged")
        outcome += ", doubted" if fit.diagnostics["doubts"] else ""
    except vbglmm.VbglmmError as error:
        outcome = f"refused: {error}"
    signal.setitimer(signal.ITIMER_REAL, 0.0)
    ticks.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{ticks[-1] - ticks[0]:7.2f} s  {peak:5.2f} GB  pause {np.diff(ticks).max():4.1f} s  {outcome}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("axes", nargs="*", default=list(BY_NAME))
    parser.add_argument("--seconds", type=float, default=120.0, help="after which a process is stopped")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name, _, chosen in (axis.partition(":") for axis in options.axes):
        for size in [int(chosen)] if chosen else AXES[BY_NAME[name]]:
            if options.here:
                measure(name, size)
                continue
            command = [sys.executable, __file__, "--here", f"{name}:{size}"]
            try:
                done = subprocess.run(command, capture_output=True, text=True, timeout=options.seconds, check=False)
                line = done.stdout.strip("\n") or f"failed: {done.stderr.strip().splitlines()[-1:]}"
            except subprocess.TimeoutExpired:
                line = f"stopped at {options.seconds:.0f} s"
            print(f"{name:20s} {size:9,} {line}", flush=True)


if __name__ == "__main__":
    main()
