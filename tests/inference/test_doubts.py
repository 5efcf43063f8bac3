"""Each way in which the approximation goes wrong is noticed, and ordinary models are left alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import vbglmm
from vbglmm.findings import Severity
from vbglmm.inference.finish.doubts import Measures, find_doubts
from vbglmm.policy import DOUBTS
from vbglmm.priors import Fixed

VARIATIONAL = vbglmm.Structured(fallback=False)


def notes(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("sleepstudy", "Reaction ~ Days + ar1(Days | Subject)", "gaussian"),
        ("six_cities", "wheeze ~ age + smoke + (1 | id)", "binomial"),
        ("cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", "binomial"),
        ("grouseticks", "TICKS ~ YEAR + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson"),
        ("salamanders", "count ~ spp + mined + (1 | site)", "negativebinomial"),
        ("verbagg", "r2 ~ Anger + (1 | id) + (1 | item)", "binomial"),
    ],
)
def test_an_ordinary_model_stays_variational(name, formula, family):
    fit = vbglmm.fit(formula, vbglmm.datasets.load(name), family)
    assert fit.diagnostics["method"] == "structured"
    assert "variational posterior may" not in notes(fit)


def test_a_measure_is_graded_by_its_limits_and_a_nan_is_over_them():
    limits = DOUBTS.gap_correction
    values = limits.slight, limits.grave, 2 * limits.grave, np.nan
    graded = [[each.severity for each in find_doubts(Measures() + Measures(gap_correction=value))] for value in values]
    assert graded == [[], [Severity.NOTE], [Severity.WARNING], [Severity.WARNING]]


def heavy_tailed_ratings():
    generator = np.random.default_rng(8)
    data = pd.DataFrame({"user": generator.integers(200, size=600), "item": generator.integers(120, size=600)})
    effects = generator.normal(size=200)[data["user"]] + generator.normal(size=120)[data["item"]]
    return "y ~ (1 | user) + (1 | item)", data.assign(y=effects + 0.4 * generator.standard_t(2, 600)), "student"


def test_heavy_tails_with_crossed_factors_are_sampled_or_warned_of():
    with pytest.warns(vbglmm.VbglmmWarning, match="heavy or flat tails"):
        vbglmm.fit(*heavy_tailed_ratings(), method=VARIATIONAL)
    fit = vbglmm.fit(*heavy_tailed_ratings())
    assert fit.converged and fit.diagnostics["method"] == "nuts"
    assert "heavy or flat tails" in notes(fit)


def test_a_plateau_of_the_fixed_effects_gets_its_exact_posterior():
    """Without its zeros, an nbinom1 count is logarithmic at any low mean, so only the prior limits the intercept."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"y": generator.poisson(generator.gamma(0.1, size=400)), "g": np.arange(400) % 4})
    priors = vbglmm.Priors({"sd(Intercept|g)": Fixed(1e-3), "phi": Fixed(1.0), "Intercept": vbglmm.priors.Normal(0, 5)})
    positive = data[data["y"] > 0]
    fit = vbglmm.fit("y ~ 1 + (1 | g)", positive, "truncated_nbinom1", priors=priors)

    grid = np.linspace(-30.0, 4.0, 3401)
    shape, y = np.exp(grid)[:, None], positive["y"].to_numpy()
    terms = special.gammaln(y + shape) - special.gammaln(shape) - np.log(np.expm1(shape * np.log(2.0)))
    below = special.softmax(terms.sum(axis=1) - 0.5 * (grid / 5.0) ** 2).cumsum()
    found = np.interp(fit.draws(20_000)["Intercept"].quantile([0.025, 0.5, 0.975]), grid, below)
    np.testing.assert_allclose(special.ndtri(found), [-1.96, 0.0, 1.96], atol=0.25)


def test_a_huge_sd_is_noticed():
    generator = np.random.default_rng(1)
    group = np.arange(600) // 6
    data = pd.DataFrame({"g": group, "y": generator.random(100)[group] < 0.5})
    data.loc[0, "y"] = ~data.loc[0, "y"]
    with pytest.warns(vbglmm.VbglmmWarning, match="range too widely"):
        vbglmm.fit("y ~ (1 | g)", data, "binomial", method=VARIATIONAL)


@pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")
def test_rows_that_a_skewed_covariate_saturates_raise_no_doubt():
    generator = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.arange(900) // 15, "dose": np.exp(generator.normal(0.0, 2.0, 900))})
    data["y"] = generator.random(900) < special.expit(data["dose"] - 2.0 + generator.normal(0, 0.5, 60)[data["g"]])
    assert vbglmm.fit("y ~ dose + (1 | g)", data, "binomial").diagnostics["method"] == "structured"


@pytest.mark.parametrize("seed", [1, 2])
def test_the_salamanders_with_many_cells_of_extra_zeros_converge(seed):
    data = vbglmm.datasets.load("salamanders")
    fit = vbglmm.fit("count ~ spp + mined + (1 | site)", data, "negativebinomial", zero="~ spp + mined", seed=seed)
    assert fit.converged and fit.diagnostics["method"] == "nuts"


def test_an_approximation_that_costs_more_than_sampling_is_given_up():
    """Three correlated effects under censored heavy tails need thousands of nodes a row."""
    generator = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.arange(120) // 12, "f": np.tile(list("abc"), 40)})
    y = generator.normal(size=(10, 3))[data["g"], np.arange(120) % 3] + 0.3 * generator.standard_t(4, 120)
    data = data.assign(y=np.minimum(y, 0.0), seen=y < 0.0)
    fit = vbglmm.fit("Surv(y, seen) ~ f + (0 + f | g)", data, "student")
    assert fit.converged and "cost more than sampling" in notes(fit)
    assert fit.diagnostics["evaluations"] < 100
