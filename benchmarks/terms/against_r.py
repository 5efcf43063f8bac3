"""Compare series, related levels and smooths with nlme, glmmTMB, gamm4 and metafor: estimates, and times.

    python benchmarks/terms/against_r.py [FOLDER]

R's results are kept in FOLDER, so only the first run waits for them. A time is the best of up to three, from a table
to a summary. A model agrees if it converges, each of R's estimates is inside the 95% interval, and R's linear
predictor, where it gives one, is within half a posterior SD in root mean square. A correlation that R puts on the
boundary, where no interval can reach, is listed and not compared.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import vbglmm


def compare(example, folder):
    """Whether a model agrees, and the ratio of our time to R's. It prints the model's row of the table."""
    name, estimates = example["name"], example["estimates"]
    data, arguments, seconds = pd.read_csv(folder / f"{name}.csv"), {}, []
    if "se" in data:
        arguments["se"] = "se"
    if (matrix := folder / f"{name}_matrix.csv").exists():
        arguments["context"] = {"A": pd.read_csv(matrix, index_col=0)}
    if sigma := estimates.pop("fixed_sigma", None):  # corAR1 has no noise on top of the series
        arguments["priors"] = vbglmm.Priors({"sigma": vbglmm.priors.Fixed(sigma)})
    for _ in range(4):  # the first may compile
        start = time.perf_counter()
        fit = vbglmm.fit(example["formula"], data, example["family"], progress=False, **arguments)
        str(fit.summary())
        seconds.append(time.perf_counter() - start)
    if on_boundary := [key for key, value in estimates.items() if key.startswith("rho(") and abs(value) > 0.9999]:
        name += f", but for R's {on_boundary[0].partition('(')[0]} of 1"
        del estimates[on_boundary[0]]
    table, theirs = pd.concat([fit.fixef(), fit.varcorr()]).loc[list(estimates)], pd.Series(estimates)
    outside = list(table.index[(theirs < table["lower"]) | (theirs > table["upper"])])
    largest, misfit = ((theirs - table["mean"]) / table["sd"]).abs().max(), np.nan
    if "eta" in data:
        predicted = fit.predict(kind="link")
        misfit = np.sqrt(np.mean(((data["eta"] - predicted["mean"]) / predicted["sd"]) ** 2))
    agrees, ours = fit.converged and not outside and not misfit > 0.5, min(seconds[1:])
    cells = [name, f"{largest:.2f}", f"{misfit:.2f}", f"{1e3 * ours:.0f}", f"{1e3 * example['seconds']:.0f}"]
    print(f"| {' | '.join(cells).replace('nan', '')} | {'yes' if agrees else ' '.join(['no', *outside])} |")
    return agrees, ours / example["seconds"]


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    if not (listing := folder / "examples.jsonl").exists():
        subprocess.run(["Rscript", str(Path(__file__).with_suffix(".R")), str(folder)], check=True)
    print(f"| Model | Largest gap, in SDs | Gap in the predictor | vbglmm (ms) | R (ms) | Agrees |\n|{'---|' * 6}")
    agree, ratios = zip(*(compare(json.loads(line), folder) for line in listing.read_text().splitlines()), strict=True)
    print(f"\n{sum(agree)} of {len(agree)} agree, in a median of {np.median(ratios):.2f} times R's time.")
    return not all(agree)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as spare:
        sys.exit(main(Path([*sys.argv, spare][1])))
