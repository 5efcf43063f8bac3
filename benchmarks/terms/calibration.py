"""Simulation-based calibration of the structured terms, as benchmarks/calibration.py does for families.

python benchmarks/terms/calibration.py [REPEATS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scaling import pedigree

import vbglmm
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.priors import LogNormal, Normal

ROWS, STEPS = 200, 8
SD = LogNormal(0.0, 0.4)


def series(data, truth, generator):
    lags = np.abs(np.subtract.outer(*[np.arange(STEPS)] * 2))
    covariance = truth["sd(ar1(t|g))"] ** 2 * truth["rho(ar1(t|g))"] ** lags
    return generator.multivariate_normal(np.zeros(STEPS), covariance, ROWS // STEPS).ravel()


def by_bar(data, truth, generator):
    sd, rho = np.array([truth[f"sd(f[{level}]|g)"] for level in "abc"]), truth.get("rho(cs(f|g))", 0.0)
    effects = generator.multivariate_normal(
        np.zeros(3), np.outer(sd, sd) * (rho + (1 - rho) * np.eye(3)), ROWS // STEPS
    )
    return effects[data["g"], data["t"] % 3]


def relatives(data, truth, generator):
    root = np.linalg.cholesky(CONTEXT["P"].precision.toarray())
    return truth["sd(Intercept|gr(id))"] * np.linalg.solve(root.T, generator.normal(size=ROWS))


def smooth(data, truth, generator):
    basis = build_design("x ~ s(z)", data, family="gaussian").Z
    return truth["s(z)"] * data["z"] + truth["sd(s(z))"] * basis @ generator.normal(size=basis.shape[1])


CONTEXT = {"P": vbglmm.pedigree(pedigree(ROWS, np.random.default_rng(0), 4, 10)[3])}
BY_LEVEL = {f"sd(f[{level}]|g)": SD for level in "abc"}
# A pair is the range of a correlation, whose default prior is uniform on it.
TERMS = {
    "ar1(t | g)": (series, {"sd(ar1(t|g))": SD, "rho(ar1(t|g))": (-1.0, 1.0)}),
    "cs(0 + f | g)": (by_bar, BY_LEVEL | {"rho(cs(f|g))": (-0.5, 1.0)}),
    "diag(0 + f | g)": (by_bar, BY_LEVEL),
    "(1 | gr(id, precision = P))": (relatives, {"sd(Intercept|gr(id))": SD}),
    "s(z)": (smooth, {"s(z)": Normal(0.0, 0.5), "sd(s(z))": SD}),
}


def draw(prior, generator):
    if isinstance(prior, tuple):
        return generator.uniform(*prior)
    value = generator.normal(prior.mean, prior.sd)
    return np.exp(value) if isinstance(prior, LogNormal) else value


def replicate(term, family, seed):
    """Whether the fit converged, and the share of each kind of interval that covered."""
    generator, (effects, priors), rows = np.random.default_rng(seed), TERMS[term], np.arange(ROWS)
    priors = {
        "Intercept": Normal(0.0, 0.7),
        "x": Normal(0.0, 0.5),
        **priors,
        **({"sigma": SD} if family == "gaussian" else {}),
    }
    data = pd.DataFrame({"g": rows // STEPS, "t": rows % STEPS, "id": rows + 1})
    data = data.assign(
        f=np.array(list("abc"))[data["t"] % 3], x=generator.normal(size=ROWS), z=generator.normal(size=ROWS)
    )
    truth = pd.Series({name: draw(prior, generator) for name, prior in priors.items()})
    eta = np.asarray(truth["Intercept"] + truth["x"] * data["x"] + effects(data, truth, generator))
    data["y"] = get_family(family).sample(generator, eta, [truth.get("sigma", 1.0)])
    named = vbglmm.Priors({name: prior for name, prior in priors.items() if not isinstance(prior, tuple)})
    fit = vbglmm.fit(f"y ~ x + {term}", data, family, priors=named, context=CONTEXT, progress=False)
    table, rows = pd.concat([fit.fixef(), fit.varcorr()]).loc[truth.index], fit.predict(kind="link")
    covered = truth.between(table["lower"], table["upper"])
    kinds = (covered.filter(regex=pattern).mean() for pattern in (r"^(Intercept|x|s\(z\))$", r"^sd\(", r"^rho\("))
    return fit.converged, *kinds, np.mean((rows["lower"] <= eta) & (eta <= rows["upper"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
    repeats = int([*sys.argv, 100][1])
    print(f"| Term | Fits | Converged | Fixed effects | SDs | rho | Predictors |\n|{'---|' * 7}")
    for term in TERMS:
        found = [replicate(term, ("gaussian", "binomial", "poisson")[seed % 3], seed) for seed in range(repeats)]
        cells = " | ".join(f"{100 * share:.1f}".replace("nan", "") for share in np.mean(found, axis=0))
        print("| `" + term.replace("|", r"\|") + f"` | {repeats} | {cells} |", flush=True)
