"""Time and peak memory of large fields and maps, one case a process, and gpboost's time on the same data.

    python benchmarks/dependence/fields.py CASE SIZE [FAMILY]

CASE is gp, bym2 or gpboost, and FAMILY is gaussian, binomial or poisson. gpboost gets as many neighbours as gp() has,
and needs only NumPy, pandas and itself. The field has a Matérn smoothness of 1.5, an SD of 1, and a range of a tenth of
the square's side. A time runs from the table to the estimates, after a small fit has loaded the code.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

NEIGHBOURS = 15
RANGE = 0.1
WAVES = 4000


def matern(points, generator):
    """A field as a sum of waves, whose frequencies come from its spectrum, which is a bivariate t."""
    frequencies = generator.normal(size=(WAVES, 2)) * np.sqrt(12.0 / generator.chisquare(3, (WAVES, 1))) / RANGE
    phases = generator.uniform(0.0, 2.0 * np.pi, WAVES)
    parts = np.array_split(points, len(points) // 1000 + 1)
    return np.concatenate([np.cos(part @ frequencies.T + phases).sum(axis=1) for part in parts]) * np.sqrt(2.0 / WAVES)


def simulate(size, family, *, is_map):
    generator = np.random.default_rng(0)
    points = generator.random((size, 2))
    x = generator.normal(size=size)
    eta = 0.5 * x + matern(points, generator)
    if is_map:
        eta = 1.0 + 0.5 * eta + 0.2 * generator.normal(size=size)
    responses = {
        "gaussian": eta + 0.5 * generator.normal(size=size),
        "poisson": generator.poisson(np.exp(eta)),
        "binomial": (eta + generator.logistic(size=size) > 0.0).astype(int),
    }
    return pd.DataFrame({"area": range(size), "u": points[:, 0], "v": points[:, 1], "x": x, "y": responses[family]})


def fit_field(table, family):
    import vbglmm

    return vbglmm.fit(f"y ~ x + gp(u, v, neighbours = {NEIGHBOURS})", table, family, progress=False)


def fit_map(table, family):
    """Areas are neighbours if their Voronoi cells touch."""
    from scipy.spatial import Delaunay

    import vbglmm

    triangles = Delaunay(table[["u", "v"]]).simplices
    pairs = pd.DataFrame({"a": triangles.ravel(), "b": np.roll(triangles, 1, axis=1).ravel()})
    return vbglmm.fit("y ~ x + bym2(area, graph = W)", table, family, context={"W": pairs}, progress=False)


def fit_gpboost(table, family):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=table[["u", "v"]].to_numpy(),
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=NEIGHBOURS,
        likelihood={"binomial": "bernoulli_logit"}.get(family, family),
    )
    return model.fit(y=table["y"].to_numpy(), X=np.column_stack([np.ones(len(table)), table["x"]]))


if __name__ == "__main__":
    case, size, family = sys.argv[1], int(float(sys.argv[2])), [*sys.argv, "gaussian"][3]
    run = {"gp": fit_field, "bym2": fit_map, "gpboost": fit_gpboost}[case]
    run(simulate(2000, family, is_map=case == "bym2"), family)
    table = simulate(size, family, is_map=case == "bym2")
    start = time.perf_counter()
    fit = run(table, family)
    seconds = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{case} of {size:,}, {family}: {seconds:.2f} s, {memory:.2f} GB")
    print(fit.get_cov_pars() if case == "gpboost" else f"{fit.varcorr()}\n{fit.diagnostics}")
