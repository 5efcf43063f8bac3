"""Compare vbglmm with glmmTMB, ordinal and metafor on the models of extensions.toml: estimates, and times.

    python benchmarks/lme4/extensions.py [--cache DIR] [--limit 60] [MODEL ...]

Needs R with those three, lme4 and mlmRev. A time is the best of a few, from a table to a summary. Without a cache, R
is timed in the same run. A fit that passes the limit, in seconds, fails and counts as infinitely slow.

A model passes if its fit converges, and each of R's estimates is within one posterior SD of the median, or for a
variance parameter inside the 95% interval. A difference that extensions.toml gives a reason for is listed, not failed.
"""

import argparse
import re
import signal
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from compare import HERE, Model, read_data, run_r

import vbglmm

ARGUMENTS = ("family", "link", "weights", "zero", "hurdle", "dispersion", "se")
VARIANCE = r"(sd|cor|rho)\(|(sigma|alpha|phi|kappa)$"


def letters(name: str) -> str:
    """What R's name for a parameter has in common with ours."""
    return re.sub(r"\[T\.|\W", "", name).lower()


def stop(*_: object) -> None:
    raise TimeoutError("stopped at the limit")


def timed_fit(model: Model, data: pd.DataFrame, limit: int) -> tuple[vbglmm.Fit, float]:
    """The fit and its best time. The first run is not counted, since it may compile."""
    options = {key: model[key] for key in ARGUMENTS if key in model}
    if fixed := model.get("fixed"):
        options["priors"] = vbglmm.Priors({name: vbglmm.priors.Fixed(value) for name, value in fixed.items()})
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 6 and sum(seconds[1:]) < 0.5):
        start = time.perf_counter()
        signal.alarm(limit)
        try:
            fit = vbglmm.fit(model["formula"], data, progress=False, **options)
            str(fit.summary())
        finally:
            signal.alarm(0)
        seconds.append(time.perf_counter() - start)
    return fit, min(seconds[1:])


def compare(model: Model, folder: Path, limit: int) -> tuple[bool, float, list[str]]:
    """Whether a model passes, the ratio of our time to R's, and its cells of the table."""
    data, theirs = read_data(folder), pd.read_csv(folder / "estimates.csv")
    if model.get("family") == "ordinal":  # to ordinal, the levels of any factor are in order
        response = model["formula"].split("~")[0].strip()
        data[response] = data[response].cat.as_ordered()
    fit, seconds = timed_fit(model, data, limit)
    draws = fit.draws(20_000).drop(columns=list(model.get("fixed", ())))
    values = theirs.set_index(theirs["name"].map(letters))["value"][list(map(letters, draws))].set_axis(draws.columns)
    is_variance = draws.columns.str.match(VARIANCE)
    shifts = ((values - draws.median()) / draws.std())[~is_variance]
    inside = values.between(draws.quantile(0.025), draws.quantile(0.975))[is_variance]
    apart = [*shifts.index[~(shifts.abs() <= 1.0)], *inside.index[~inside]]
    notes = [f"{name} is {values[name]:.3g} against {draws[name].median():.3g}" for name in apart[:3]]
    notes += [model.get("reason", "UNEXPLAINED")] * bool(apart) + ["NOT CONVERGED"] * (not fit.converged)
    ratio = seconds / theirs["seconds"][0]
    cells = [f"{fit.nobs:,}", f"{shifts.abs().max():.2f}", f"{inside.sum()} of {len(inside)}"]
    cells += [f"{seconds:.3f}", f"{theirs['seconds'][0]:.3f}", f"{ratio:.2f}", "; ".join(notes)]
    return fit.converged and (not apart or "reason" in model), ratio, cells


def main() -> int:
    """Run the comparison, and return 1 if a model fails."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", help="names from extensions.toml; by default all")
    parser.add_argument("--cache", type=Path, help="where to keep R's results, times included")
    parser.add_argument("--limit", type=int, default=60, help="seconds after which a fit is stopped")
    arguments = parser.parse_args()
    signal.signal(signal.SIGALRM, stop)
    every = tomllib.loads((HERE / "extensions.toml").read_text())
    models, failed, ratios = {name: every[name] for name in arguments.models or every}, [], {}
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    with tempfile.TemporaryDirectory() as scratch:
        print("| Model | Rows | Worst coefficient (SDs) | Variance parameters inside | Seconds | R | Ratio | Notes |")
        print("|---" * 8 + "|")
        for name, model in models.items():
            # R and we take turns, since a machine's speed drifts.
            folder = run_r({name: model}, arguments.cache or Path(scratch))[name]
            try:
                passed, ratios[name], cells = compare(model, folder, arguments.limit)
            except Exception as error:  # one broken model must not hide the others
                passed, ratios[name], cells = False, np.inf, [""] * 6 + [f"{type(error).__name__}: {error}"]
            failed += [name] * (not passed)
            print("| " + " | ".join(cell.replace("|", "\\|") for cell in (name, *cells)) + " |", flush=True)
    by_package = pd.Series(ratios).groupby(lambda name: models[name]["source"].split()[0]).median()
    print(f"\n{len(models) - len(failed)} of {len(models)} pass." + f" Failed: {', '.join(failed)}." * bool(failed))
    print(f"The median ratio of times is {np.median(list(ratios.values())):.2f}:", by_package.round(2).to_dict())
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
