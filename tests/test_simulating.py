"""Responses from chosen values: their moments, and the values that a fit finds in them."""

import numpy as np
import pandas as pd
import pytest

import vbglmm

DESIGN = pd.DataFrame({"g": np.repeat(np.arange(300), 8), "t": np.tile(np.arange(8), 300), "trials": 6})
DESIGN["x"] = np.random.default_rng(0).normal(size=len(DESIGN))
BASE = {"Intercept": 0.3, "x": 0.5, "sd(Intercept|g)": 0.6}


def test_the_responses_have_the_covariance_of_the_model():
    design = pd.DataFrame({"g": [0, 0, 0, 1, 1, 1], "t": [2000, 2001, 2003] * 2}, index=list("abcdef"))
    values = {"Intercept": 1, "t": 0.002, "sd(Intercept|g)": 2, "sd(t|g)": 0.001, "cor(t,Intercept|g)": -0.5}
    values |= {"sd(ar1(t|g))": 1.5, "rho(ar1(t|g))": 0.6, "sigma": 0.5}
    simulated = vbglmm.simulate("~ t + (t | g) + ar1(t | g)", design, parameters=values, n=40_000)
    assert simulated.index.equals(design.index) and simulated.columns[:2].tolist() == ["sim_1", "sim_2"]
    t = design.t.to_numpy()
    within = 4 - 0.001 * np.add.outer(t, t) + 1e-6 * np.outer(t, t) + 2.25 * 0.6 ** np.abs(np.subtract.outer(t, t))
    expected = within * np.equal.outer(*[design.g.to_numpy()] * 2) + 0.25 * np.eye(6)
    np.testing.assert_allclose(np.cov(simulated), expected, atol=0.15)
    np.testing.assert_allclose(simulated.mean(axis=1), 1 + 0.002 * t, atol=0.05)


@pytest.mark.parametrize(
    ("left", "family", "values", "arguments"),
    [
        ("y", "gaussian", {"log_sigma(Intercept)": -0.5, "log_sigma(x)": 0.2}, {"dispersion": "~ x"}),
        ("y", "gaussian", {}, {"se": "trials"}),
        ("y", "student", {"sigma": 0.5, "nu": 4}, {}),
        ("y", "binomial", {}, {"link": "probit"}),
        ("y", "binomial", {}, {"weights": "trials"}),
        ("cbind(y, trials - y)", "betabinomial", {"kappa": 5}, {}),
        ("y", "negativebinomial", {"alpha": 2, "zero(Intercept)": -1}, {"hurdle": "~ 1"}),
        ("y", "truncated_poisson", {}, {}),
        ("y", "gamma", {"alpha": 3, "zero(Intercept)": -1}, {"hurdle": "~ 1"}),
        ("y", "beta", {"kappa": 20}, {}),
        ("y", "weibull", {"alpha": 1.5}, {}),
        ("y", "ordinal", {"threshold(mid|high)": 1, "threshold(low|mid)": -0.5}, {}),
    ],
)
def test_a_fit_finds_the_chosen_values(left, family, values, arguments):
    values = {name: value for name, value in BASE.items() if family != "ordinal" or name != "Intercept"} | values
    formula = f"{left} ~ x + (1 | g)"
    simulated = vbglmm.simulate(formula, DESIGN, family, parameters=values, n=2, **arguments)
    fit = vbglmm.fit(formula, DESIGN.assign(y=simulated["sim_1"]), family, **arguments)
    for own in (fit, fit.refit(simulated["sim_2"])):
        table = pd.concat([own.fixef(), own.varcorr()])
        assert ((table["mean"] - pd.Series(values)[table.index]).abs() < 4 * table["sd"]).all()


def test_an_sd_may_be_zero_and_a_seed_fixes_the_responses():
    values = BASE | {"sd(Intercept|g)": 0, "sigma": 1e-9}
    simulated = vbglmm.simulate("y ~ x + (1 | g)", DESIGN, parameters=pd.Series(values), seed=1)
    np.testing.assert_allclose(simulated["sim_1"], 0.3 + 0.5 * DESIGN.x, atol=1e-7)
    assert simulated.equals(vbglmm.simulate("y ~ x + (1 | g)", DESIGN.to_dict("list"), parameters=values, seed=1))


@pytest.mark.parametrize(
    ("formula", "family", "values", "message"),
    [
        ("y ~ x + (1 | g)", "gaussian", BASE, "a value for each of: sigma"),
        ("y ~ x + (1 | g)", "gaussian", None, "a value for each of: Intercept, x"),
        ("y ~ x + (1 | g)", "poisson", BASE | {"sigma": 1}, "no parameter 'sigma'"),
        ("y ~ x + (1 | g)", "poisson", BASE | {"x": np.nan}, "one finite number"),
        ("y ~ x + (1 | g)", "poisson", BASE | {"sd(Intercept|g)": -1}, r"values of sd\(Intercept\|g\)"),
        ("y ~ x + (1 | g)", "gamma", BASE | {"alpha": -1}, "values of alpha"),
        ("y ~ x + (x | g)", "poisson", BASE | {"sd(x|g)": 1, "cor(Intercept,x|g)": 1.2}, "values of cor"),
        ("y ~ x", "ordinal", {"x": 1}, "needs a threshold"),
        ("y ~ x", "ordinal", {"x": 1, "threshold(1|2)": 1, "threshold(2|3)": 0}, "values of threshold"),
        ("Surv(y, seen) ~ x", "weibull", {}, "not censored"),
        ("cbind(y, failures) ~ x", "binomial", {}, "no column 'y'"),
        ("y ~ .", "gaussian", {}, "Name them"),
    ],
)
def test_bad_input_is_refused(formula, family, values, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.simulate(formula, DESIGN, family, parameters=values)
