"""How far from NUTS the approximation for several predictors is, where it vouches for itself and where it does not.

    python benchmarks/predictors/vouching.py [SEEDS]

An error is the worst over a model's parameters, in the SDs of 8,000 draws by NUTS, whose own noise is about 0.04 for a
median and 0.1 for an end of a 95% interval.
"""

import sys
import warnings

import numpy as np
from cases import KINDS, Case

import vbglmm

SIZES = (30, 10), (60, 30), (150, 20)


def errors(kind, seed):
    """Whether the approximation vouches for itself, and its errors in the medians and in the ends."""
    methods = vbglmm.Structured(fallback=False), vbglmm.NUTS(draws=2000)
    approximate, exact = (Case(seed, *SIZES[seed % len(SIZES)]).fit(kind, method=method) for method in methods)
    ours, theirs = (fit.draws(8000) for fit in (approximate, exact))
    gaps = ((ours.quantile([0.5, 0.025, 0.975]) - theirs.quantile([0.5, 0.025, 0.975])) / theirs.std()).abs().to_numpy()
    return not approximate.diagnostics["doubts"], gaps[0].max(), gaps[1:].max()


if __name__ == "__main__":
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    seeds = int([*sys.argv, 3][1])
    found = np.array([errors(kind, seed) for kind in KINDS for seed in range(seeds)])
    print("| The approximation | Models | Typical error: median; end | Worst: median; end |\n|---|---|---|---|")
    for label, vouches in (("Vouches", 1.0), ("Has doubts", 0.0)):
        own = found[found[:, 0] == vouches, 1:]
        cells = (f"{median:.2f}; {end:.2f}" for median, end in (np.median(own, axis=0), own.max(axis=0)))
        print(f"| {label} | {len(own)} | {' | '.join(cells)} |")
