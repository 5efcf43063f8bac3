"""What a model with several predictors refuses, and what it warns of."""

import numpy as np
import pandas as pd
import pytest

import vbglmm

PARTS = {"top": "~ (1 | g)", "rate": "~ 1"}
DECAY = {"formula": "decay ~ top * exp(-rate * t)", "nonlinear": PARTS}
CHOICE = {"formula": "choice ~ x + (1 | g)", "family": "categorical"}
PAIR = {"formula": "mvbind(a, b) ~ x + (1 | p | g)"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "count ~ (1 | p | g)", "family": "poisson", "zero": "~ (1 | p | h)"}, "'p'.*two grouping factors"),
        ({"formula": "decay ~ x * t", "nonlinear": {"x": "~ 1"}}, "'x' is both a parameter.*a column"),
        (DECAY | {"formula": "decay ~ top * log(rate - t)", "start": {"top": 1, "rate": 0}}, "not finite"),
        (DECAY | {"formula": "decay ~ top * log(-exp(rate * t))"}, "start="),
        (DECAY | {"formula": "decay ~ top * t"}, "rate"),
        (DECAY | {"formula": "decay ~ top * open(rate)"}, "open"),
        (DECAY | {"start": {"tip": 1.0}}, "tip"),
        (DECAY | {"nonlinear": PARTS | {"rate": "~ top"}}, "reads the parameter 'top'"),
        (DECAY | {"residual": "cs(t | g)"}, "residual= cannot be combined with nonlinear="),
        (DECAY | {"offset": "x"}, "offset="),
        ({"formula": "a ~ x", "start": {"x": 1.0}}, "start= is for"),
        (CHOICE | {"formula": "round(100 * t) ~ 1"}, "50"),
        (CHOICE | {"formula": "choice ~ (x || g)"}, "correlates a bar's effects"),
        (CHOICE | {"offset": "x"}, "no offset"),
        (CHOICE | {"pieces": 2}, "pieces cannot take several predictors"),
        (CHOICE | {"method": "meanfield"}, "cannot take"),
        (PAIR | {"solver": "iterative"}, "cannot take several predictors"),
        ({"formula": ["a ~ x", "amount ~ x"], "family": ["gaussian", "tweedie"]}, "tweedie family cannot be one of"),
        (PAIR | {"weights": "t"}, "weights= cannot be combined with several responses"),
        (PAIR | {"family": ["gaussian"] * 3}, "2 responses and 3 families"),
        ({"formula": ["a ~ x", "a ~ t"]}, "given twice"),
        ({"formula": ["mvbind(a, b) ~ x", "noisy ~ x"]}, "cannot be one of a list"),
        (CHOICE | {"formula": "choice ~ (1 | g) + (1 | h)", "method": vbglmm.Structured(fallback=False)}, "needs NUTS"),
    ],
)
def test_it_is_refused_by_name(arguments, message, study):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(data=study, **arguments)


@pytest.mark.parametrize("arguments", [DECAY, CHOICE, PAIR, {"formula": "a ~ x", "dispersion": "~ (1 | g)"}])
def test_dask_is_refused(arguments, study):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(study.sort_values("g"), npartitions=2)
    with pytest.raises(vbglmm.VbglmmError, match="Dask cannot take several predictors"):
        vbglmm.fit(data=lazy, **arguments)


@pytest.fixture(scope="module")
def two_rates():
    generator, t = np.random.default_rng(0), np.tile(np.geomspace(0.05, 8.0, 12), 5)
    return pd.DataFrame({"t": t, "y": 3 * np.exp(-4 * t) + 2 * np.exp(-0.3 * t) + generator.normal(0, 0.05, len(t))})


def test_rates_that_can_swap_are_reported_and_start_chooses(two_rates):
    parts = dict.fromkeys(["a", "k", "b", "m"], "~ 1")
    for start, expected in (((3, 4, 2, 0.3), 4.0), ((2, 0.3, 3, 4), 0.3)):
        with pytest.warns(vbglmm.VbglmmWarning, match="two rates can swap"):
            fit = vbglmm.fit(
                "y ~ a * exp(-k * t) + b * exp(-m * t)",
                two_rates,
                nonlinear=parts,
                start=dict(zip(parts, start, strict=True)),
            )
        assert fit.fixef().loc["k(Intercept)", "mean"] == pytest.approx(expected, rel=0.1)


def test_a_level_with_no_cases_in_an_arm_is_named(study):
    with pytest.warns(vbglmm.VbglmmWarning, match=r"hardly limit.*foot\(arm"):
        vbglmm.fit("choice ~ arm", study.query("choice != 'foot' or arm == 'control'"), "categorical")


def test_a_column_that_one_response_cannot_estimate_is_not_reported_in_silence(study):
    table = study.assign(b=study["b"].where(study["arm"] == "control"))
    with pytest.warns(vbglmm.VbglmmWarning, match="arm"):
        fit = vbglmm.fit("mvbind(a, b) ~ arm + (1 | g)", table)
    with pytest.warns(vbglmm.VbglmmWarning):
        means = fit.predict(table.head(20))["mean"]
    assert means["a"].notna().all()
    assert means["b"].isna().equals(table["arm"].head(20) == "treated")


def test_a_curve_that_is_undefined_in_some_draws_says_so(study):
    table = study.assign(y=np.sqrt(9.0 + 2.0 * study["t"]) + study["a"] / 10)
    fit = vbglmm.fit("y ~ sqrt(c + k * t)", table, nonlinear={"c": "~ 1", "k": "~ (1 | g)"})
    with pytest.warns(vbglmm.VbglmmWarning, match="not defined"):
        found = fit.predict(pd.DataFrame({"t": [3.0, -4.6], "g": 99}))
    assert found["mean"].isna().tolist() == [False, True]


def test_categories_that_are_whole_but_for_rounding_are_one_level():
    levels = np.arange(300) % 3 * 3.0
    levels[::2] += 1e-12
    fit = vbglmm.fit("y ~ 1", {"y": levels}, "categorical")
    assert fit.predict({"x": [0]})["mean"].columns.tolist() == [0, 3, 6]
