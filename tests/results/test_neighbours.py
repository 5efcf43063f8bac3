"""The checks of serial correlation and of a smooth's k."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm

PANEL = pd.DataFrame({"g": np.repeat(np.arange(40), 12), "t": np.tile(np.arange(12), 40)})


def panel(rho, family="gaussian", seed=0, sd=1.0):
    values = {"Intercept": 1, "sd(Intercept|g)": 0.7, "sd(ar1(t|g))": sd, "rho(ar1(t|g))": rho}
    values |= {"sigma": 0.3} if family == "gaussian" else {}
    simulated = vbglmm.simulate("~ (1 | g) + ar1(t | g)", PANEL, family, parameters=values, seed=seed)
    return PANEL.assign(y=simulated["sim_1"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize(("family", "rho"), [("gaussian", 0.5), ("gaussian", -0.4), ("poisson", 0.6)])
def test_serial_correlation_is_found_and_a_series_cures_it(family, rho):
    data = panel(rho, family)
    checks = vbglmm.fit("y ~ 1 + (1 | g)", data, family).check(time="t", by="g")
    assert checks.table.loc["serial", "flagged"] and np.sign(checks.table.loc["serial", "observed"]) == np.sign(rho)
    assert "ar1(" in repr(checks) and not checks.passed
    assert not vbglmm.fit("y ~ (1 | g) + ar1(t | g)", data, family).check(time="t").table.loc["serial", "flagged"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_right_models_p_is_uniform(family):
    fits = (vbglmm.fit("y ~ 1 + (1 | g)", panel(0, family, seed, sd=0), family) for seed in range(25))
    assert stats.kstest([fit.check(time="t").table.loc["serial", "p"] for fit in fits], "uniform").pvalue > 0.01


def test_times_may_be_dates_ordered_labels_or_values():
    data = panel(0.5)
    labels = pd.Categorical.from_codes(data.t, [f"week {k}" for k in range(12)], ordered=True)
    data = data.assign(day=pd.to_datetime(data.t, unit="D"), week=labels, text=np.array(labels))
    fit = vbglmm.fit("y ~ 1 + (1 | g)", data)
    expected = fit.check(time="t", by="g").table
    for arguments in ({"time": "day"}, {"time": "week"}, {"time": data.t.to_numpy(), "by": data.g}):
        pd.testing.assert_frame_equal(fit.check(**arguments).table, expected)
    for arguments, message in [
        ({"time": "text"}, "has no order"),
        ({"by": "g"}, "needs time="),
        ({"time": "t", "by": "t"}, "only 0 pairs"),
        ({"time": data.t.mask(data.t == 3)}, "missing in 40"),
    ]:
        with pytest.raises(vbglmm.VbglmmError, match=message):
            fit.check(**arguments)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_basis_that_is_too_small_is_found_and_a_larger_one_passes(family):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.random(1000), "z": generator.random(1000)})
    eta = 1.5 * np.sin(30 * data.x) + data.z**2
    data["y"] = generator.normal(eta) if family == "gaussian" else generator.binomial(1, special.expit(eta))
    checks = vbglmm.fit("y ~ s(x, k = 5) + s(z)", data, family).check()
    assert checks.table.loc[["basis of s(x)", "basis of s(z)"], "flagged"].tolist() == [True, False]
    assert "Double k" in repr(checks)
    assert vbglmm.fit("y ~ s(x, k = 30) + s(z)", data, family).check().passed


def test_a_frequency_table_is_checked_as_its_cases():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.integers(80, size=4000)})
    data["y"] = generator.binomial(1, special.expit(0.8 * np.sin(data.x / 3)))
    table = data.value_counts().rename("n").reset_index()
    found, expected = (
        vbglmm.fit("y ~ s(x, k = 4)", rows, "binomial", weights=weights).check(time="x").table["observed"]
        for rows, weights in ((table, "n"), (data, None))
    )
    assert found["serial"] == pytest.approx(expected["serial"], abs=0.03) and found["basis of s(x)"] > 0.3
