"""Simulation-based calibration of fields, maps, memberships and correlated errors.

    python benchmarks/dependence/calibration.py [REPEATS]

Parameters are drawn from their priors, and the data from covariance matrices that are built here from the definitions.
A right posterior's 95% intervals then cover 95% of the time. Terms take turns with three families. The held-out rows
are new sites, areas or members for a term, and the visits that dropouts missed for a residual.
"""

import sys
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

import vbglmm
from vbglmm.families import get_family
from vbglmm.priors import LogNormal, Normal

SD, RANGE = LogNormal(0.0, 0.4), LogNormal(1.0, 0.4)
SIDE, VISITS, PATIENTS = 10, 4, 50
GRID = np.arange(SIDE**2).reshape(SIDE, SIDE)
PAIRS = pd.DataFrame({"a": np.append(GRID[1:], GRID[:, 1:]), "b": np.append(GRID[:-1], GRID[:, :-1])})
LAGS = np.abs(np.subtract.outer(range(VISITS), range(VISITS)))


class Truth(dict):
    """The parameters that have been drawn, with the priors of those that do not have their default."""

    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)
        self.priors = {}

    def draw(self, name, prior):
        value = self.generator.normal(prior.mean, prior.sd)
        self.priors[name] = prior
        self[name] = np.exp(value) if isinstance(prior, LogNormal) else value
        return self[name]

    def uniform(self, name, lower, upper):
        self[name] = self.generator.uniform(lower, upper)
        return self[name]


def field(truth, data):
    scaled = np.sqrt(12.0) * cdist(data[["u", "v"]], data[["u", "v"]]) / truth.draw("range(gp(u,v))", RANGE)
    return truth.draw("sd(gp(u,v))", SD) ** 2 * (1.0 + scaled) * np.exp(-scaled)


def series(truth, data):
    correlations = np.exp(-2.0 * cdist(data[["u"]], data[["u"]]) / truth.draw("range(ou(u|a))", RANGE))
    return truth.draw("sd(ou(u|a))", SD) ** 2 * correlations * (cdist(data[["a"]], data[["a"]]) == 0.0)


def areas(truth, data):
    adjacency = np.zeros((SIDE**2, SIDE**2))
    adjacency[PAIRS["a"], PAIRS["b"]] = 1.0
    spatial = np.linalg.pinv(csgraph.laplacian(adjacency + adjacency.T), hermitian=True, rcond=1e-10)
    mix = truth.uniform("mix(bym2(area))", 0.0, 1.0)
    correlations = mix * spatial / stats.gmean(spatial.diagonal()) + (1.0 - mix) * np.eye(SIDE**2)
    return truth.draw("sd(bym2(area))", SD) ** 2 * correlations[np.ix_(data["area"], data["area"])]


def members(truth, data):
    weights = np.eye(30)[data[["a", "b"]]].mean(axis=1)
    return truth.draw("sd(Intercept|mm(a,b))", SD) ** 2 * weights @ weights.T


def unstructured(truth, times):
    """LKJ(1) is uniform over correlation matrices, so rejection from a cube draws it."""
    while True:
        matrix = np.eye(VISITS)
        for one, two in combinations(range(VISITS), 2):
            matrix[one, two] = matrix[two, one] = truth.uniform(f"rescor({one},{two})", -1.0, 1.0)
        if np.linalg.eigvalsh(matrix)[0] > 0.0:
            sds = [truth.draw(f"sigma({visit})", SD) for visit in range(VISITS)]
            return [matrix * np.outer(sds, sds)] * len(times)


def autoregressive(truth, times):
    return [truth.draw("sigma", SD) ** 2 * truth.uniform("rho(residual)", -1.0, 1.0) ** LAGS] * len(times)


def decaying(truth, times):
    gaps = np.abs(times[:, :, None] - times[:, None, :])
    return truth.draw("sigma", SD) ** 2 * np.exp(-2.0 * gaps / truth.draw("range(residual)", RANGE))


def exchangeable(truth, times):
    rho = truth.uniform("rho(residual)", -1.0 / (VISITS - 1), 1.0)
    return [truth.draw("sigma", SD) ** 2 * np.where(LAGS, rho, 1.0)] * len(times)


def toeplitz(truth, times):
    """Each partial autocorrelation is uniform."""
    lags = np.ones(1)
    for lag in range(1, VISITS):
        earlier = lags[1:]
        coefficients = np.linalg.solve(linalg.toeplitz(lags)[1:, 1:], earlier)
        left = 1.0 - coefficients @ earlier
        truth[f"rho(residual,{lag})"] = coefficients @ earlier[::-1] + truth.generator.uniform(-1.0, 1.0) * left
        lags = np.append(lags, truth[f"rho(residual,{lag})"])
    return [truth.draw("sigma", SD) ** 2 * lags[LAGS]] * len(times)


TERMS = {"gp(u, v)": field, "ou(u | a)": series, "bym2(area, graph = W)": areas, "(1 | mm(a, b))": members}
RESIDUALS = {
    "us(visit | id)": unstructured,
    "ar1(visit | id)": autoregressive,
    "ou(time | id)": decaying,
    "cs(visit | id)": exchangeable,
    "toep(visit | id)": toeplitz,
}


def fixed_part(truth, data):
    data["x"] = truth.generator.normal(size=len(data))
    return truth.draw("Intercept", Normal(0.0, 0.7)) + truth.draw("x", Normal(0.0, 0.5)) * data["x"].to_numpy()


def with_term(term, truth, family):
    """The fit, its intervals for the held-out rows, and what they should hold."""
    generator, area = truth.generator, np.arange(2 * SIDE**2) // 2
    u, v = generator.uniform(0.0, SIDE, (2, SIDE**2))[:, area]
    data = pd.DataFrame({"area": area, "u": u, "v": v, "a": area % 20, "b": generator.integers(30, size=len(area))})
    effects = generator.multivariate_normal(np.zeros(len(data)), TERMS[term](truth, data), method="eigh")
    eta = fixed_part(truth, data) + effects
    data["y"] = get_family(family).sample(generator, eta, [truth.draw("sigma", SD) if family == "gaussian" else 1.0])
    is_held = area % 10 == 3
    priors = vbglmm.Priors(truth.priors)
    fit = vbglmm.fit(f"y ~ x + {term}", data[~is_held], family, priors=priors, context={"W": PAIRS}, progress=False)
    return fit, fit.predict(data[is_held], kind="link"), eta[is_held]


def with_residual(residual, truth):
    """As `with_term`. A patient whose response is high is the likelier to drop out."""
    generator = truth.generator
    patient, visit = np.divmod(np.arange(PATIENTS * VISITS), VISITS)
    data = pd.DataFrame({"id": patient, "visit": visit, "time": visit + generator.uniform(0.0, 0.8, len(visit))})
    covariances = RESIDUALS[residual](truth, data["time"].to_numpy().reshape(PATIENTS, VISITS))
    errors = np.linalg.cholesky(covariances) @ generator.normal(size=(PATIENTS, VISITS, 1))
    data["y"] = fixed_part(truth, data) + errors.ravel()
    ranks = data["y"][visit == 1].rank(pct=True).to_numpy()
    is_held = (generator.random(PATIENTS) < 0.6 * ranks)[patient] & (visit > 1)
    fit = vbglmm.fit("y ~ x", data[~is_held], residual=residual, priors=vbglmm.Priors(truth.priors), progress=False)
    return fit, fit.predict(data[is_held], kind="response"), data["y"][is_held]


def replicate(structure, seed):
    """Whether the fit converged, and the share of each kind of interval that covered."""
    truth = Truth(seed)
    if structure in TERMS:
        fit, predicted, held = with_term(structure, truth, ("gaussian", "binomial", "poisson")[seed % 3])
    else:
        fit, predicted, held = with_residual(structure, truth)
    table = pd.concat([fit.fixef(), fit.varcorr()])
    covered = pd.Series(truth)[table.index].between(table["lower"], table["upper"])
    patterns = r"^(Intercept|x)$", r"^(sd|sigma)", r"^(rho|rescor|range|mix)"
    kinds = (covered.filter(regex=pattern).mean() for pattern in patterns)
    return fit.converged, *kinds, np.mean((predicted["lower"] <= held) & (held <= predicted["upper"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    repeats = int([*sys.argv, 300][1])
    print(f"| Structure | Fits | Converged | Fixed effects | SDs | Dependence | Held-out rows |\n|{'---|' * 7}")
    for structure in (*RESIDUALS, *TERMS):
        found = [replicate(structure, seed) for seed in range(repeats)]
        cells = " | ".join(f"{100 * share:.1f}".replace("nan", "") for share in np.mean(found, axis=0))
        name = structure if structure in TERMS else f'residual="{structure}"'
        print("| `" + name.replace("|", r"\|") + f"` | {repeats} | {cells} |", flush=True)
