"""How far Vecchia's approximation leaves a fit from that of the exact field, by smoothness and neighbours.

    python benchmarks/dependence/neighbours.py

There are 1,200 sites in a unit square, with a range of 0.2, an SD of 1 and noise with an SD of 0.5. Gaps are in
posterior SDs: the largest over the parameters, and the root mean square over 100 new sites.
"""

from unittest import mock

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import vbglmm
from vbglmm.covariance import field

FITTED, NEW, RANGE = 1200, 100, 0.2
POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1.0 / 3.0, 1.0, 1.0]}


def simulate(smoothness):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.random((FITTED + NEW, 3)), columns=["u", "v", "x"])
    scaled = np.sqrt(8.0 * smoothness) * cdist(table[["u", "v"]], table[["u", "v"]]) / RANGE
    covariance = np.polyval(POLYNOMIALS[smoothness], scaled) * np.exp(-scaled) + 0.25 * np.eye(len(table))
    return table.assign(y=table["x"] + np.linalg.cholesky(covariance) @ generator.normal(size=len(table)))


def results(table, arguments):
    fit = vbglmm.fit(f"y ~ x + gp(u, v, {arguments})", table.iloc[:FITTED], progress=False)
    return pd.concat([fit.fixef(), fit.varcorr()]), fit.predict(table.iloc[FITTED:])


if __name__ == "__main__":
    print(f"| nu | Neighbours | Parameters | New sites | Their SDs |\n|{'---|' * 5}")
    for smoothness in POLYNOMIALS:
        table = simulate(smoothness)
        with mock.patch.object(field, "_MOST_EXACT", FITTED):
            exact = results(table, f"nu = {smoothness}")
        for neighbours in (10, 15, 30):
            found = results(table, f"nu = {smoothness}, neighbours = {neighbours}")
            parameters, sites = ((one["mean"] - two["mean"]) / two["sd"] for one, two in zip(found, exact, strict=True))
            widths = (found[1]["sd"] / exact[1]["sd"] - 1.0).abs().max()
            cells = f"{parameters.abs().max():.2f} | {np.sqrt(np.mean(sites**2)):.2f} | within {widths:.0%}"
            print(f"| {smoothness} | {neighbours} | {cells} |", flush=True)
