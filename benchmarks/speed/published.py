"""Times vbglmm beside lme4 on the documented data sets of R packages, from a table to a summary.

    python -m benchmarks.speed.published [--folder FOLDER] [--limit 60] [MODEL ...]

The models are in published.toml, and their data come from R. One whose package is not installed is skipped by name.
A folder replaces both: its models.json gives each model's `formula`, `family`, `factors`, and `data`, a CSV file there.
"""

import argparse
import json
import math
import multiprocessing
import subprocess
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import vbglmm

HERE = Path(__file__).parent
EXPORT = """
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.data.frame(get(data(list = arguments[2], package = arguments[1])))
data <- eval(parse(text = arguments[3]))
data <- na.omit(data[all.vars(as.formula(arguments[4])) |> intersect(names(data))])
write.csv(data, arguments[5], row.names = FALSE)
writeLines(names(Filter(Negate(is.numeric), data)))
"""


def export(model, path):
    """Have R write a model's data to a file. Returns the names of its factors."""
    command = ["Rscript", "-e", EXPORT.strip().replace("\n", "; "), *model["source"].split("::")]
    command += [model.get("prepare", "data"), model["formula"], path]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def time_r(formula, family, path, factors, limit):
    """R's best time. A run that is stopped counts as the limit, which flatters R."""
    command = ["Rscript", HERE / "time_lme4.R", formula, family, path, *factors]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=limit + 10)
    except subprocess.TimeoutExpired:
        return limit
    return float(done.stdout.split()[-2])


def time_vbglmm(formula, family, path, factors):
    """The best time by the rule of time_lme4.R, and whether the fit converged."""
    data, seconds = pd.read_csv(path, dtype=dict.fromkeys(factors, "category"), keep_default_na=False), []
    warnings.simplefilter("ignore")
    while len(seconds) < 30 and (sum(seconds) < 3.0 or (len(seconds) < 2 and seconds[0] < 30.0)):  # it may compile
        started = time.perf_counter()
        fit = vbglmm.fit(formula, data, family, progress=False)
        str(fit.summary())
        seconds.append(time.perf_counter() - started)
    return min(seconds), fit.converged


def compare(case, limit):
    """Our seconds, R's, and a remark. Ours are infinite for a fit that gives no usable answer."""
    theirs = time_r(*case, limit)
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # a process can be stopped in the middle of a kernel
        try:
            ours, converged = pool.apply_async(time_vbglmm, case).get(limit + 60)
        except multiprocessing.TimeoutError:
            return math.inf, theirs, "stopped"
        except vbglmm.VbglmmError as error:
            return math.inf, theirs, f"refused: {error}"
    if not converged:
        return math.inf, theirs, f"not converged after {ours:.3g} s"
    return ours, theirs, "R was stopped" * (theirs == limit)


def print_distribution(ratios):
    """From pairs of a family and a ratio. A quantile is one of the ratios, so an infinite one does no harm."""
    print("\n| Families | Models | Faster than R | Least | 25% | Median | 75% | 90% | Greatest |")
    print("|---" * 9 + "|")
    for kind, wanted in {"Gaussian": [True], "Others": [False], "All": [True, False]}.items():
        if own := [ratio for family, ratio in ratios if (family == "gaussian") in wanted]:
            ends = np.quantile(own, [0.0, 0.25, 0.5, 0.75, 0.9, 1.0], method="higher")
            cells = [kind, str(len(own)), f"{np.mean(np.less(own, 1.0)):.0%}", *(f"{end:.2g}" for end in ends)]
            print(f"| {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--folder", type=Path, help="models and data to use in place of those in R")
    parser.add_argument("--limit", type=float, default=60, help="seconds after which a fit may be stopped")
    arguments = parser.parse_args()
    if folder := arguments.folder:
        models = json.loads((folder / "models.json").read_text())
    else:
        models = tomllib.loads((HERE / "published.toml").read_text())
    if unknown := [name for name in arguments.models if name not in models]:
        parser.error(f"There is no model {', '.join(unknown)}. The models are {', '.join(models)}.")
    print("Seconds. A ratio below 1 means that vbglmm is faster.\n")
    print("| Model | Family | vbglmm | R | vbglmm / R | Remark |")
    print("|---" * 6 + "|")
    ratios, skipped = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.models or models:
            model = models[name]
            family, path = model.get("family", "gaussian"), folder / model["data"] if folder else f"{scratch}/data.csv"
            try:
                factors = model["factors"] if folder else export(model, path)
                ours, theirs, remark = compare((model["formula"], family, path, factors), arguments.limit)
            except subprocess.CalledProcessError as error:
                skipped.append(f"Skipped {name}. R said: {' '.join(error.stderr.split('Calls:')[0].split())}")
                continue
            ratios.append((family, ours / theirs))
            print(f"| {name} | {family} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2g} | {remark} |", flush=True)
    print_distribution(ratios)
    print("", *skipped, sep="\n")


if __name__ == "__main__":
    main()
