"""How far the ends of the variance parameters' intervals move with the seed, on documented models.

    python benchmarks/accuracy/seeds.py FOLDER [--seeds 3] [MODEL ...]

FOLDER holds a models.json, which gives each model's formula, family, data file and factors.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import vbglmm


def movement(model: dict, folder: Path, seeds: int) -> tuple[float, float]:
    """The largest range of an end over the seeds, and the largest error that a fit reports, both over the width."""
    kinds = dict.fromkeys(model["factors"], "category")
    data = pd.read_csv(folder / model["data"], dtype=kinds, keep_default_na=False)
    fits = [vbglmm.fit(model["formula"], data, model["family"], seed=seed, progress=False) for seed in range(seeds)]
    ends = np.array([fit.varcorr()[["lower", "upper"]] for fit in fits])
    moved = np.ptp(ends, axis=0) / np.diff(ends.mean(axis=0))
    return float(moved.max()), max(fit.diagnostics["interval_error"] for fit in fits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    models, moves = json.loads((arguments.folder / "models.json").read_text()), []
    for name in arguments.models or models:
        moved, reported = movement(models[name], arguments.folder, arguments.seeds)
        print(f"{name:18s} moved {moved:5.1%}  standard error {reported:5.1%}", flush=True)
        moves.append(moved)
    print(f"median {np.median(moves):.1%}, largest {max(moves):.1%}, over 3%: {sum(move > 0.03 for move in moves)}")


if __name__ == "__main__":
    main()
