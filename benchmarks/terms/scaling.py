"""Time and peak memory of long series and large pedigrees, one case a process.

Usage: python benchmarks/terms/scaling.py CASE SIZE [FAMILY], where CASE is series, panel or pedigree.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import vbglmm

STEPS = 50


def series(size, generator, steps=None):
    steps = steps or size
    normal = generator.normal(size=(size // steps, steps))
    normal[:, 0] /= 0.6  # the stationary start
    table = pd.DataFrame({"g": np.arange(size) // steps, "t": np.arange(size) % steps})
    return "ar1(t | g)", table, lfilter([0.6], [1.0, -0.8], normal).ravel(), None


def panel(size, generator):
    """`size` series."""
    return series(size * STEPS, generator, STEPS)


def pedigree(size, generator, generations=10, offspring_a_sire=50):
    """Discrete generations, with few sires and random dams, as in livestock. Each animal has one record."""
    count, parents, values = size // generations, np.zeros((size, 2), int), generator.normal(size=size)
    for start in range(count, size, count):
        own = slice(start, start + count)
        parents[own, 0] = start - count + 1 + generator.integers(count // offspring_a_sire, size=count)
        parents[own, 1] = start - generator.integers(count // 2, size=count)
        values[own] = values[parents[own] - 1].mean(axis=1) + values[own] * 0.5**0.5
    table = pd.DataFrame({"id": np.arange(1, size + 1), "sire": parents[:, 0], "dam": parents[:, 1]})
    return "(1 | gr(id, precision = P))", table, values, table


def run(case, size, family):
    generator = np.random.default_rng(0)
    term, table, effects, parents = {"series": series, "panel": panel, "pedigree": pedigree}[case](size, generator)
    eta = 0.5 * (x := generator.normal(size=len(table))) + effects
    responses = {
        "gaussian": eta + generator.normal(size=len(x)),
        "poisson": generator.poisson(np.exp(eta)),
        "binomial": eta + generator.logistic(size=len(x)) > 0.0,
    }
    start = time.perf_counter()
    context = None if parents is None else {"P": vbglmm.pedigree(parents)}
    fit = vbglmm.fit(f"y ~ x + {term}", table.assign(x=x, y=responses[family]), family, context=context)
    return fit, time.perf_counter() - start


if __name__ == "__main__":
    case, size, family = sys.argv[1], int(float(sys.argv[2])), [*sys.argv, "gaussian"][3]
    run(case, 200 if case == "panel" else 10_000, family)  # loads the kernels
    fit, seconds = run(case, size, family)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{case} of {size:,}, {family}: {seconds:.2f} s, {memory:.2f} GB, converged {fit.converged}")
    print(fit.varcorr(), fit.diagnostics)
