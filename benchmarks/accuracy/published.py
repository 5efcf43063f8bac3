"""How far the default method is from the exact sampler, on a collection of models.

The collection is a JSON file that maps each model's name to its "formula", its "family", its "data" (a CSV file beside
the JSON file) and the columns that are "factors". Each line gives the parameter whose median is furthest from the
sampler's, and the one whose width is. The largest of many noisy shifts overstates the truth, so `beyond` is the largest
that is left after taking two Monte Carlo errors off each.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import vbglmm

GOAL = 0.05  # posterior SDs


def measure(model: dict[str, Any], folder: Path, draws: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """`against_mcmc`'s table, and a summary of it."""
    data = pd.read_csv(folder / model["data"], dtype=dict.fromkeys(model["factors"], "category"), keep_default_na=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit, started = vbglmm.fit(model["formula"], data, model["family"], progress=False), time.perf_counter()
        chains = fit.mcmc(draws, effects=False, log_likelihood=False, posterior_predictive=False, progress=False)
        seconds, table = time.perf_counter() - started, fit.against_mcmc(chains)
    worst = table["shift"].abs().idxmax()
    return table, {
        "family": model["family"],
        "shift": table.at[worst, "shift"],
        "error": table.at[worst, "shift_error"],
        "beyond": max((table["shift"].abs() - 2.0 * table["shift_error"]).max(), 0.0),
        "width_ratio": table.at[(table["width_ratio"] - 1.0).abs().idxmax(), "width_ratio"],
        "divergences": int(chains.sample_stats["diverging"].sum()),
        "mixed": not any("not mixed" in str(each.message) for each in caught),
        "seconds": seconds,
        "parameter": worst,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("collection", type=Path, help="the path of models.json")
    parser.add_argument("models", nargs="*", help="some of its names (default: all)")
    parser.add_argument("--draws", type=int, default=2500, help="for each of four chains (default: %(default)s)")
    parser.add_argument("--output", type=Path, help="a CSV file for every parameter's row")
    arguments = parser.parse_args()
    models, tables, lines = json.loads(arguments.collection.read_text()), {}, {}
    form = (
        "{name:18} {family:16} shift {shift:+.3f} ± {error:.3f}  beyond {beyond:.3f}  width {width_ratio:.2f}  "
        "{divergences:3} divergences {seconds:6.1f} s  {parameter}"
    )
    for name in arguments.models or models:
        tables[name], lines[name] = measure(models[name], arguments.collection.parent, arguments.draws)
        print(form.format(name=name, **lines[name]), "" if lines[name]["mixed"] else "NOT MIXED", flush=True)
    summary = pd.DataFrame.from_dict(lines, orient="index")
    shifts = summary["shift"].abs()
    print(f"\nEach model's largest shift has a median of {shifts.median():.3f}, and is at most {shifts.max():.3f}.")
    print(f"Within {GOAL} SDs: {(shifts <= GOAL).sum()} of {len(summary)} models.")
    print(f"Over it by more than two errors: {', '.join(summary.index[summary['beyond'] > GOAL]) or 'none'}.")
    if arguments.output:
        pd.concat(tables, names=["model", "parameter"]).to_csv(arguments.output)


if __name__ == "__main__":
    main()
