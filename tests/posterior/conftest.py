import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import vbglmm
from vbglmm.priors import Fixed

ANIMALS = np.arange(1, 41)
LIKENESS = pd.DataFrame(0.5 ** np.abs(ANIMALS[:, None] - ANIMALS), ANIMALS, ANIMALS)
FAMILY_TREE = pd.DataFrame(
    {"animal": ANIMALS, "sire": np.r_[[0] * 20, 1:11, 1:11], "dam": np.r_[[0] * 20, np.repeat(np.r_[11:21], 2)]}
)

MODELS = {
    "slopes": ("real ~ x + arm + (x | id)", "gaussian", {}),
    "crossed": ("binary ~ x + (1 | id) + (1 | rater)", "binomial", {}),
    "ordinal": ("pmin(count, 3) ~ x + (1 | id)", "ordinal", {}),
    "inflated": ("sparse ~ x + (1 | id)", "poisson", {"zero": "~ 1"}),
    "hurdle": ("I(positive * binary) ~ x + (1 | id)", "gamma", {"hurdle": "~ x"}),
    "dispersion": ("real ~ x + (1 | id)", "gaussian", {"dispersion": "~ arm"}),
    "errors": ("real ~ x + (1 | id)", "gaussian", {"se": "error"}),
    "censored": ("Surv(pmin(positive, 4), positive < 4) ~ x + (1 | id)", "weibull", {}),
    "truncated": ("I(count + 1) ~ x + (1 | id)", "truncated_poisson", {}),
    "known": ("real ~ x + (1 | id)", "gaussian", {"priors": {"sigma": Fixed(1.0)}}),
    "series": ("drifting ~ x + ar1(wave | id)", "gaussian", {"priors": {"sigma": Fixed(0.5)}}),
    "pedigree": (
        "real ~ x + (1 | gr(animal, precision = P))",
        "gaussian",
        {"context": {"P": vbglmm.pedigree(FAMILY_TREE)}},
    ),
    "matrix": ("count ~ x + (1 | gr(animal, cov = A))", "poisson", {"context": {"A": LIKENESS}}),
    "smooth": ("real ~ s(x, k = 5) + (1 | id)", "gaussian", {}),
    "no_groups": ("count ~ x + arm", "negativebinomial", {}),
    "no_fixed_effects": ("real ~ 0 + (1 | id)", "gaussian", {}),
    "no_variances": ("binary ~ x", "binomial", {}),
    "frequencies": ("binary ~ x + (1 | id)", "binomial", {"weights": "cases"}),
    "transformed": ("log(positive) ~ x + (1 | id)", "gaussian", {}),
    "dropped": ("gappy ~ x + arm + I(arm == 'b') + (1 | id)", "gaussian", {}),
}


@pytest.fixture(scope="session")
def rows():
    """Forty groups `id` of six rows, crossed with raters, with a response for each model."""
    generator = np.random.default_rng(8)
    group = np.repeat(np.arange(40), 6)
    rater = generator.integers(20, size=len(group))
    x = generator.normal(size=len(group))
    eta = 0.6 + 0.4 * x + 0.5 * generator.normal(size=40)[group]
    real = generator.normal(eta + 0.5 * x * generator.normal(size=40)[group])
    columns = {
        "id": group,
        "animal": group + 1,
        "rater": rater,
        "wave": np.tile(np.arange(6), 40),
        "x": x,
        "arm": generator.choice(["a", "b"], len(group)),
        "cases": generator.integers(1, 4, size=len(group)),
        "error": generator.uniform(0.8, 1.4, size=len(group)),
        "real": real,
        "gappy": np.where(np.arange(len(group)) % 19, real, np.nan),
        "drifting": generator.normal(eta + 0.6 * generator.normal(size=(40, 6)).cumsum(axis=1).ravel(), 0.5),
        "binary": generator.binomial(1, special.expit(eta + 0.5 * generator.normal(size=20)[rater])),
        "count": generator.poisson(np.exp(eta)),
        "sparse": generator.poisson(3 * np.exp(eta)) * generator.binomial(1, 0.7, len(group)),
        "positive": generator.gamma(5.0, np.exp(eta) / 5.0),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="session")
def new(rows):
    """A fitted row, a later time in a known group, and a new group."""
    return rows.iloc[[0, 50, 100]].assign(id=[0, 8, 99], wave=[0, 7, 1])


@pytest.fixture(scope="session")
def fit_by(rows):
    """A function from the name of a model, and a method, to a new fit."""

    def fit(name, method):
        formula, family, arguments = MODELS[name]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Dropped|The variational posterior may be off")
            return vbglmm.fit(formula, rows, family, method=method, **arguments)

    return fit


@pytest.fixture(scope="session")
def pair(fit_by):
    """A function from the name of a model to its sampled fit and its variational one."""
    return functools.cache(lambda name: (fit_by(name, "nuts"), fit_by(name, vbglmm.Structured(fallback=False))))


@pytest.fixture(params=MODELS)
def each_pair(request, pair):
    return pair(request.param)


@pytest.fixture(scope="session")
def assert_agree():
    """Two tables agree within the error of 1,500 effective draws, which is 0.03 SDs in a mean and 0.07 at an end.

    The limits leave room for the largest of a few hundred such errors, and for those of the approximation.
    """

    def check(found, expected, ends=0.35, centre=0.15):
        assert found.index.equals(expected.index)
        assert found.columns.equals(expected.columns)
        sd = np.asarray(expected["sd"]) + 1e-9
        for column, limit in (("mean", centre), ("lower", ends), ("upper", ends)):
            np.testing.assert_allclose(found[column] / sd, expected[column] / sd, rtol=0, atol=limit, err_msg=column)

    return check
