"""A treatment may move a curve's parameter far beyond anything that the pooled rows suggest."""

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm.priors import Normal

pytestmark = pytest.mark.filterwarnings("ignore:The pooled rows fit as well")
PLANT = np.arange(12).repeat(13)
IS_TREATED = PLANT >= 6
DOSES, TIMES = np.tile(np.logspace(-3, 3, 13), 12), np.tile(np.linspace(0, 100, 13), 12)


def table(x, shape):
    generator = np.random.default_rng(2)
    y = generator.normal(10.0, 1.0, 12)[PLANT] * shape + generator.normal(0.0, 0.5, len(x))
    return pd.DataFrame({"x": x, "y": y, "plant": PLANT, "treated": IS_TREATED * 1})


def assert_found(fit, name, truth):
    found = fit.fixef().loc[name]
    assert fit.converged
    assert abs(found["mean"] - truth) < 3.0 * found["sd"] < 0.5 * abs(truth)
    assert fit.varcorr().loc["sigma", "mean"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("half", [0.05, 5.0, 50.0])
def test_the_default_priors_give_way(half):
    data = table(DOSES, DOSES / (np.where(IS_TREATED, half, 0.01) + DOSES))
    fit = vbglmm.fit("y ~ SSmicmen(x, V, K)", data, nonlinear={"V": "~ (1 | plant)", "K": "~ treated"})
    assert_found(fit, "K(treated)", half - 0.01)


def test_a_peak_in_another_valley_is_found():
    data = table(TIMES, np.exp(-0.5 * ((TIMES - np.where(IS_TREATED, 75, 25)) / 8) ** 2))
    parts = {"A": "~ (1 | plant)", "m": "~ treated", "w": "~ 1"}
    assert_found(vbglmm.fit("y ~ A * exp(-0.5 * ((x - m) / w)^2)", data, nonlinear=parts), "m(treated)", 50.0)


def test_curves_that_cancel_when_pooled():
    data = table(TIMES, np.where(IS_TREATED, -1, 1) * -np.expm1(-0.05 * TIMES))
    parts = {"A": "~ treated + (1 | plant)", "k": "~ 1"}
    fit = vbglmm.fit("y ~ A * (1 - exp(-exp(k) * x))", data, nonlinear=parts, start={"A": 10, "k": -3})
    assert_found(fit, "A(treated)", -20.0)


def test_a_prior_that_conflicts_is_named():
    data = table(DOSES, DOSES / (1.0 + DOSES))
    with pytest.warns(vbglmm.VbglmmWarning, match=r"conflicts with the data for K\(Intercept\)"):
        vbglmm.fit(
            "y ~ SSmicmen(x, V, K)",
            data,
            nonlinear={"V": "~ (1 | plant)", "K": "~ 1"},
            priors=vbglmm.Priors({"K(Intercept)": Normal(0.2, 0.05)}),
        )


@pytest.mark.parametrize("curve", ["A * exp(-x / h * log(2))", "A * (1 / 2)^(x / h)", "A * exp(-known * x / h)"])
def test_a_curve_may_hold_constants(curve):
    data = table(TIMES, 0.5 ** (TIMES / 30.0))
    fit = vbglmm.fit(f"y ~ {curve}", data, nonlinear={"A": "~ (1 | plant)", "h": "~ 1"}, context={"known": np.log(2)})
    assert_found(fit, "h(Intercept)", 30.0)
    at_zero, later = fit.predict(pd.DataFrame({"x": [0.0, 30.0]}), effects="zero")["mean"]
    assert later / at_zero == pytest.approx(0.5, abs=0.02)


def test_a_wrapped_self_starting_curve_keeps_its_order_and_no_interval_ignores_undefined_draws():
    x, generator = np.tile(np.geomspace(0.05, 8.0, 13), 12), np.random.default_rng(0)
    mean = 3 * np.exp(-4 * x) + np.exp(generator.normal(0.0, 0.6, 12)[PLANT] - 0.3 * x)
    data = pd.DataFrame({"x": x, "plant": PLANT, "y": generator.gamma(100, mean / 100)})
    parts = {"A1": "~ 1", "k1": "~ 1", "A2": "~ (1 | plant)", "k2": "~ 1"}
    fit = vbglmm.fit("y ~ log(SSbiexp(x, A1, k1, A2, k2))", data, "gamma", nonlinear=parts)
    assert fit.fixef().loc["k1(Intercept)", "mean"] == pytest.approx(np.log(4), abs=0.2)
    with pytest.warns(vbglmm.VbglmmWarning, match="not defined"):
        assert fit.marginal_means({"x": [0.05]}).isna().all(axis=None)
