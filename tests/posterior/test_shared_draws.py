"""Every table's draws, for every kind of model and both kinds of posterior."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vbglmm
from vbglmm.driver import hand_over

pytestmark = pytest.mark.filterwarnings("ignore:.*far (upper )?tail", "ignore:.*lacks 99")


def calls(fit, new):
    """The calls that apply to a fit, each of which takes `draws=`."""
    found = {
        "predict": lambda **more: fit.predict(new, kind="link", **more),
        "means": lambda **more: fit.marginal_means(**more),
        "conditional": lambda **more: fit.marginal_means(effects="conditional", **more),
        "r2": fit.r2,
    }
    if "x" in fit.formula:
        found["differences"] = lambda **more: fit.marginal_differences({"x": [0, 1]}, **more)
        found["slopes"] = lambda **more: fit.marginal_slopes("x", **more)
    if "|" in fit.formula:
        found["icc"] = fit.icc
    name = fit.draws(1).columns[0]
    return found | {"contrast": lambda **more: fit.contrast({name: 2.0}, **more)}


@pytest.mark.parametrize("kind", [0, 1], ids=["sampled", "variational"])
def test_draws_have_a_tables_labels_and_give_it_back(each_pair, new, assert_agree, kind):
    fit = each_pair[kind]
    for name, call in calls(fit, new).items():
        table, draws = call(), call(draws=3000, seed=5)
        assert draws.columns.equals(table.index) and len(draws) == 3000, name
        assert_agree(vbglmm.summarize(draws), table[["mean", "sd", "lower", "upper"]], ends=0.6)


@pytest.mark.parametrize("kind", [0, 1], ids=["sampled", "variational"])
def test_every_call_has_the_same_draws(pair, rows, kind):
    fit = pair("slopes")[kind]
    same = {"draws": 50, "seed": 3}
    parameters, effects = fit.draws(50, 3), fit.ranef(**same)
    own = {term: effects.xs(("id", term), level=("group", "term"), axis=1)[rows.id] for term in ("Intercept", "x")}
    fixed = parameters[["Intercept", "x", "arm[T.b]"]].to_numpy() @ np.array([rows.x * 0 + 1, rows.x, rows.arm == "b"])
    predicted = fit.predict(**same)
    np.testing.assert_allclose(predicted, fixed + own["Intercept"].to_numpy() + own["x"].to_numpy() * rows.x.to_numpy())
    by_group = fit.marginal_means(within="id", effects="conditional", **same)
    np.testing.assert_allclose(by_group, predicted.T.groupby(rows.id).mean().T)
    for slope in (fit.contrast({"x": 1}, **same), fit.marginal_slopes("x", **same)):
        np.testing.assert_allclose(slope.iloc[:, 0], parameters["x"])
    np.testing.assert_allclose(fit.marginal_differences("arm", **same)["b - a"], parameters["arm[T.b]"])

    first, second, correlation = (parameters[name] for name in parameters if "|id" in name)
    random = first**2 + 2 * correlation * first * second * rows.x.mean() + second**2 * (rows.x**2).mean()
    noise = parameters["sigma"] ** 2
    np.testing.assert_allclose(fit.icc(**same)["id"], random / (random + noise))
    np.testing.assert_allclose(fit.r2(**same)["marginal"], fixed.var(axis=1) / (fixed.var(axis=1) + random + noise))
    assert not np.allclose(fit.predict(draws=50, seed=4), predicted)


def test_a_mean_over_known_and_new_groups_is_the_mean_of_its_predictions(each_pair, rows):
    fit = each_pair[1]
    data = rows.head(60) if "ar1" in fit.formula else rows.head(60).assign(id=lambda each: each.id + 35)
    predicted = fit.predict(data, draws=20, seed=1)
    means = fit.marginal_means(newdata=data, weights=np.ones(60), effects="conditional", draws=20, seed=1)
    expected = predicted.T.groupby(level=-1).mean().T if fit.family == "ordinal" else predicted.mean(axis=1).to_frame()
    np.testing.assert_allclose(means, expected)


@pytest.mark.parametrize("kind", ["mean", "response"])
def test_draws_of_predictions_give_back_their_table(each_pair, new, kind):
    fit = each_pair[1]
    table = fit.predict(new, kind=kind)
    table = table.stack(future_stack=True) if table.columns.nlevels > 1 else table
    found = vbglmm.summarize(fit.predict(new, kind=kind, draws=8000))
    assert found.index.tolist() == table.index.tolist()
    np.testing.assert_allclose((found["mean"] - table["mean"].to_numpy()) / table["sd"].to_numpy(), 0, atol=0.08)
    np.testing.assert_allclose(found["sd"], table["sd"], rtol=0.2)


def test_draws_on_the_original_scale_and_of_the_familys_parameters(pair, new, assert_agree):
    for name, arguments in [
        ("transformed", {"scale": "original"}),
        ("hurdle", {"kind": "zero"}),
        ("dispersion", {"kind": "dispersion"}),
        ("slopes", {"effects": "marginal"}),
        ("series", {"effects": "marginal"}),
        ("pedigree", {"effects": "marginal"}),
        ("crossed", {"effects": ["rater"]}),
        ("smooth", {"effects": "zero"}),
    ]:
        fit = pair(name)[1]
        assert_agree(vbglmm.summarize(fit.predict(new, draws=8000, **arguments)), fit.predict(new, **arguments))


def test_a_new_groups_effects_go_with_its_label(pair, rows):
    fit = pair("slopes")[1]
    data = rows.iloc[[0, 0, 0]].reset_index(drop=True).assign(id=[100, 101, 100])
    draws = fit.predict(data, draws=4000)
    np.testing.assert_array_equal(draws[0], draws[2])
    np.testing.assert_allclose(fit.predict(data.iloc[[1]], draws=4000)[1], draws[1])
    own = draws.sub(fit.predict(data, effects="zero", draws=4000))
    assert abs(own[0].corr(own[1])) < 0.06


def test_a_row_that_cannot_be_predicted_has_no_draws(pair, new):
    draws = pair("slopes")[1].predict(new.assign(x=[0.0, np.nan, 1.0]), draws=5)
    assert draws.isna().all().tolist() == [False, True, False]
    assert vbglmm.summarize(draws).isna().all(axis=1).tolist() == [False, True, False]


def test_a_fit_that_kept_few_effects_shares_those_draws_and_refuses_more(fit_by, rows, monkeypatch):
    monkeypatch.setattr(hand_over, "BUDGETS", replace(hand_over.BUDGETS, effect_values=1))
    fit = fit_by("known", "nuts")
    kept = fit._posterior.distinct_joint_draws
    parameters, effects = fit.draws(kept, 2), fit.ranef(draws=kept, seed=2)
    expected = parameters["Intercept"] + parameters["x"] * rows.x[0] + effects["id", 0, "Intercept"]
    np.testing.assert_allclose(fit.predict(rows.head(1), draws=kept, seed=2)[0], expected)
    assert len(fit.draws(2000).drop_duplicates()) > 1500
    with pytest.raises(vbglmm.VbglmmError, match=f"kept only {kept} draws"):
        fit.ranef(draws=kept + 1)


def test_a_loaded_fit_has_the_same_draws(pair, tmp_path):
    for fit in pair("crossed"):
        fit.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(vbglmm.load(tmp_path / "fit").ranef(draws=9), fit.ranef(draws=9))


def test_a_mean_of_many_rows_needs_no_array_of_draws_by_rows(pair):
    """That would take 1.6 GB."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.normal(size=50_000), "id": generator.integers(40, size=50_000), "rater": 0})
    fit = pair("crossed")[1]
    tracemalloc.start()
    try:
        draws = fit.marginal_means(newdata=data, effects="conditional", draws=4000)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    exact = fit.marginal_means(newdata=data, effects="conditional", draws=200)
    np.testing.assert_allclose(exact.mean(), draws.mean(), atol=0.3 * draws.std().item())


def test_summarize_takes_a_series_an_array_or_a_dict():
    values = np.arange(1000.0)
    expected = [[499.5, values.std(), 49.5, 949.5]]
    for draws in (pd.Series(values, name="a"), values, values[:, None], {"a": values}):
        np.testing.assert_allclose(vbglmm.summarize(draws, 0.9), expected)
    assert vbglmm.summarize(pd.Series(values > 749, name="large")).loc["large", "mean"] == 0.25


@pytest.mark.parametrize(("draws", "message"), [(["a", "b"], "takes numbers"), ([1.0], "at least two"), (3, "takes")])
def test_summarize_refuses_what_is_not_draws(draws, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.summarize(draws)


def test_bad_arguments_are_refused(pair):
    fit = pair("slopes")[1]
    with warnings.catch_warnings(action="error"):
        for call, message in [
            (lambda: vbglmm.summarize(fit.fixef()), "a table already"),
            (lambda: fit.icc(draws=0), "draws must be a whole number"),
            (lambda: fit.predict(draws=True), "draws must be a whole number"),
            (lambda: fit.ranef(draws=5, reliability=True), "has no draws"),
            (lambda: fit.marginal_differences("arm", margin=1, draws=5), "Leave out one"),
        ]:
            with pytest.raises(vbglmm.VbglmmError, match=message):
                call()
