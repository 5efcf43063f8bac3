"""Compare vbglmm with nlme, mmrm and glmmTMB on their examples: estimates, and times.

    python benchmarks/r_examples/compare.py SET [FOLDER]

SET is residuals or predictors, and names a file of examples beside this one. R's results are kept in FOLDER, so only
the first run waits for them. A time is the best of five, from a table to a summary.
A model agrees if it converges, and each of R's estimates is inside the 95% interval.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import vbglmm


def compare(example, folder):
    """Whether a model agrees. It prints the model's row of the table."""
    data = pd.read_csv(folder / f"{example['name']}.csv")
    seconds = []
    for _ in range(6):  # the first may compile
        start = time.perf_counter()
        fit = vbglmm.fit(data=data, progress=False, **example["arguments"])
        str(fit.summary())
        seconds.append(time.perf_counter() - start)
    theirs = pd.Series(example["estimates"])
    table = pd.concat([fit.fixef(), fit.varcorr()]).loc[theirs.index]
    outside = list(table.index[(theirs < table["lower"]) | (theirs > table["upper"])])
    largest = ((theirs - table["mean"]) / table["sd"]).abs().max()
    agrees = fit.converged and not outside
    ours, peer = min(seconds[1:]), example["seconds"]
    cells = [
        example["peer"],
        example["name"],
        fit.diagnostics["method"],
        f"{largest:.2f}",
        f"{1e3 * ours:.0f}",
        f"{1e3 * peer:.0f}",
    ]
    print(f"| {' | '.join(cells)} | {ours / peer:.2f} | {'yes' if agrees else ' '.join(['no', *outside])} |")
    return agrees


def main(examples, folder):
    folder.mkdir(parents=True, exist_ok=True)
    if not (listing := folder / "examples.jsonl").exists():
        here = Path(__file__).parent
        subprocess.run(["Rscript", here / "example.R", folder, here / f"{examples}.R"], check=True)
    print(f"| Peer | Model | Method | Largest gap, in SDs | vbglmm (ms) | R (ms) | Ratio | Agrees |\n|{'---|' * 8}")
    agree = [compare(json.loads(line), folder) for line in listing.read_text().splitlines()]
    print(f"\n{sum(agree)} of {len(agree)} agree.")
    return not all(agree)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as spare:
        sys.exit(main(sys.argv[1], Path([*sys.argv, spare][2])))
