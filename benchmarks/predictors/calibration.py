"""Simulation-based calibration of models with several predictors.

    python benchmarks/predictors/calibration.py [REPEATS]

Parameters are drawn from their priors, so a right posterior's 95% intervals cover 95% of the time. Data sets take turns
at having 20 groups of 6 rows, which are mostly sampled, and 150 of 20, which often stay variational.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from cases import KINDS, Case

import vbglmm

PATTERNS = r"^\w*\(?(Intercept|x)\)?$", r"^(sd|sigma|alpha)", r"^(cor|rescor)"


def replicate(kind, seed):
    """Whether the fit converged, whether it was variational, and the share of each kind of interval that covered."""
    case = Case(seed, *((20, 6), (150, 20))[seed % 2])
    fit = case.fit(kind)
    table = pd.concat([fit.fixef(), fit.varcorr()])
    covered = pd.Series(case.truth)[table.index].between(table["lower"], table["upper"])
    shares = (covered.filter(regex=pattern).mean() for pattern in PATTERNS)
    return fit.converged, fit.diagnostics["method"] == "structured", *shares


if __name__ == "__main__":
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    repeats = int([*sys.argv, 100][1])
    print(f"| Model | Converged | Variational | Coefficients | SDs | Correlations |\n|{'---|' * 6}")
    for kind in KINDS:
        found = np.mean([replicate(kind, seed) for seed in range(repeats)], axis=0)
        print(f"| {kind} | {' | '.join(f'{100 * share:.1f}' for share in found)} |", flush=True)
