"""Differences, slopes, subgroups and populations, against arithmetic on the parameters and on predictions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import vbglmm
from vbglmm.results.means import averages

USUAL = ["mean", "sd", "lower", "upper"]
SAME = {"draws": 100, "seed": 2}


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    count = 1500
    rows = pd.DataFrame(
        {
            "f": generator.choice(list("abc"), count),
            "h": generator.choice(list("uv"), count),
            "x": generator.gamma(4, 0.5, count),
            "school": generator.integers(30, size=count),
            "year": generator.integers(12, size=count),
        }
    )
    eta = 0.4 * (rows.f == "b") + 0.3 * rows.x * (rows.h == "v") - 0.5
    eta += generator.normal(0, 0.7, 30)[rows.school] + generator.normal(0, 0.4, 12)[rows.year]
    return rows.assign(
        region=rows.school % 4,
        y=generator.normal(eta),
        binary=generator.binomial(1, special.expit(eta)),
        count=generator.poisson(np.exp(1 + eta)) * generator.binomial(1, special.expit(1 - 0.3 * rows.x)),
        grade=np.digitize(eta + generator.logistic(size=count), [-1, 0, 1]) * 10,
    )


@pytest.fixture(scope="module")
def linear(data):
    return vbglmm.fit("y ~ f * h + h * x + (1 | school) + (1 | year)", data)


@pytest.fixture(scope="module")
def binary(data):
    return vbglmm.fit("binary ~ f * h + log(x) + (1 | school) + (1 | year)", data, "binomial")


def test_a_linear_quantity_has_no_noise(linear, binary):
    expected = linear.fixef()
    for seed in range(2):
        found = linear.marginal_differences({"f": None, "h": "u"}, reference="a", seed=seed)
        np.testing.assert_allclose(found[USUAL], expected.loc[["f[T.b]", "f[T.c]"]], rtol=1e-6)
        found = linear.marginal_slopes("x", {"h": "u"}, seed=seed)
        np.testing.assert_allclose(found[USUAL], expected.loc[["x"]], rtol=1e-6)
    for fit in (linear, binary):
        one, two = (fit.marginal_differences("school", reference=0, scale="link", seed=seed) for seed in range(2))
        pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize("name", ["linear", "binary"])
@pytest.mark.parametrize("cells", [{"by": "school"}, {"within": "region", "effects": "conditional"}])
def test_a_linear_table_with_effects_matches_its_draws(request, name, cells):
    fit = request.getfixturevalue(name)
    table = fit.marginal_differences(scale="link", reference=0, margin=0.2, **cells)
    draws = fit.marginal_differences(scale="link", reference=0, draws=20_000, **cells)
    assert ((vbglmm.summarize(draws) - table[USUAL]).div(table["sd"], axis=0).abs() < 0.08).all(axis=None)
    np.testing.assert_allclose(table["p_positive"], (draws > 0).mean(), atol=0.02)
    np.testing.assert_allclose(table["p_margin"], (draws > 0.2).mean(), atol=0.02)


def test_references_interactions_and_margins(binary):
    cells = binary.marginal_means(["f", "h"], **SAME)
    found = binary.marginal_differences(["f", "h"], reference="b", **SAME)
    assert found.columns.tolist() == [("a - b", "u"), ("c - b", "u"), ("a - b", "v"), ("c - b", "v")]
    np.testing.assert_allclose(found["a - b", "v"], cells["a", "v"] - cells["b", "v"])
    found = binary.marginal_differences(["f", "h"], interaction=True, reference={"h": "v"}, **SAME)
    assert found.columns.tolist() == [("b - a", "u - v"), ("c - a", "u - v"), ("c - b", "u - v")]
    np.testing.assert_allclose(found["c - b", "u - v"], (cells["c"] - cells["b"]) @ [1, -1])
    odds = binary.marginal_differences(["f", "h"], interaction=True, ratio=True, **SAME)
    np.testing.assert_allclose(odds["b / a", "v / u"], (cells["b"] / cells["a"]).pipe(lambda own: own["v"] / own["u"]))
    on_link = binary.marginal_differences(["f", "h"], interaction=True, scale="link")
    np.testing.assert_allclose(on_link[USUAL].head(1), binary.fixef().loc[["f[T.b]:h[T.v]"]], rtol=1e-6)
    table, draws = (binary.marginal_differences("h", ratio=True, **more) for more in ({"margin": 1.3}, {"draws": 4000}))
    assert table["p_margin"].item() == pytest.approx((draws > 1.3).mean().item(), abs=0.03)


def test_a_slope_follows_the_link_and_the_formula(binary, data):
    rows = data.head(300)
    chances = binary.predict(rows, effects="zero", **SAME)
    expected = (chances * (1 - chances) / rows.x).mul(binary.draws(100, 2)["log(x)"], axis=0)
    found = binary.marginal_slopes("x", newdata=rows, within="h", effects="zero", **SAME)
    np.testing.assert_allclose(found, expected.T.groupby(rows.h).mean().T, rtol=1e-4)
    at_two = binary.marginal_slopes("x", {"x": [2.0]}, rows, **SAME)
    np.testing.assert_allclose(at_two, binary.marginal_differences({"x": [1.99, 2.01]}, rows, **SAME) / 0.02, rtol=1e-3)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([1e-6, 1.0, 1e6]), st.floats(-1e3, 1e3))
def test_a_slope_follows_the_units_and_not_the_origin_or_the_row_order(data, unit, origin):
    rows = data.head(400)
    formula = "binary ~ poly(x, 2) * h + (1 | school)"
    expected = vbglmm.fit(formula, rows, "binomial").marginal_slopes("x", "h")
    found = vbglmm.fit(formula, rows.assign(x=unit * (rows.x + origin)).iloc[::-1], "binomial").marginal_slopes(
        "x", "h"
    )
    assert ((unit * found[USUAL] - expected[USUAL]).div(expected["sd"], axis=0).abs() < 0.15).all(axis=None)


@pytest.mark.parametrize("effects", ["marginal", "conditional"])
@pytest.mark.parametrize("call", ["marginal_means", "marginal_slopes"])
def test_following_a_few_rows_gives_the_average_of_all(binary, monkeypatch, effects, call):
    def draws():
        arguments = ["x"] * (call == "marginal_slopes")
        return getattr(binary, call)(*arguments, by="h", within="f", effects=effects, draws=300)

    exact = draws()
    monkeypatch.setattr(averages, "_EXACT_FOR_DRAWS", 0)
    errors = (draws() - exact) / exact.std()
    assert 0 < np.sqrt((errors**2).mean()).max() < 0.05


def test_following_a_few_rows_gives_the_probabilities_of_unordered_levels(data, monkeypatch):
    fit = vbglmm.fit("grade ~ x + h + (1 | school)", data.head(600), "categorical")
    exact = fit.marginal_means("h", draws=40)
    monkeypatch.setattr(averages, "_EXACT_FOR_DRAWS", 0)
    followed = fit.marginal_means("h", draws=40)
    assert 0 < np.sqrt((((followed - exact) / exact.std()) ** 2).mean()).max() < 0.05
    np.testing.assert_allclose(followed.sum(axis=1), 2.0)


def test_following_a_few_rows_keeps_the_lower_end_of_a_mean_whose_upper_end_explodes(data, monkeypatch):
    """Three groups leave their SD so vague that exp(SD² / 2) spans many powers of ten."""
    group = data.school % 3
    counts = np.random.default_rng(0).poisson(np.exp(2.0 * (group - 1) + 0.3 * data.x))
    fit = vbglmm.fit("y ~ x + h + (1 | group)", data.assign(group=group, y=counts), "poisson")
    exact = fit.marginal_means("h", draws=1000).quantile([0.025, 0.5, 0.975])
    monkeypatch.setattr(averages, "_EXACT_FOR_DRAWS", 0)
    followed = fit.marginal_means("h", draws=1000).quantile([0.025, 0.5, 0.975])
    assert (exact.iloc[2] > 1e3 * exact.iloc[1]).all()
    np.testing.assert_allclose(followed, exact, rtol=0.05)


def test_post_stratification_weighs_each_subgroups_own_predictions(binary, data):
    """Some schools are new, and one has nobody."""
    census = data[["f", "h", "x", "school", "year"]].head(400).assign(school=lambda own: own.school + 3)
    census["N"] = np.where(census.school == 7, 0, np.arange(400) % 17 + 1)
    predicted = binary.predict(census, **SAME)
    expected = (predicted * census.N).T.groupby(census.school).sum().div(census.groupby("school").N.sum(), axis=0).T
    arguments = {"newdata": census, "within": "school", "weights": "N", "effects": "conditional"}
    pd.testing.assert_frame_equal(binary.marginal_means(**arguments, **SAME), expected.drop(columns=7))
    table = binary.marginal_means(**arguments)
    assert table.loc[30:, "sd"].min() > 1.5 * table.loc[:29, "sd"].max()
    repeated = census.loc[census.index.repeat(census.N)]
    by_cases = binary.marginal_means("h", repeated, within=["f", "year"], effects=["year"], **SAME)
    weighted = binary.marginal_means("h", census, within=["f", "year"], weights=census.N, effects=["year"], **SAME)
    pd.testing.assert_frame_equal(weighted, by_cases)


def test_a_grouping_column_in_by_brings_its_own_effects(linear):
    effects = linear.ranef(**SAME)["school"].droplevel("term", axis=1)
    for arguments in ({}, {"weights": "equal"}, {"effects": "zero"}, {"effects": "conditional", "weights": "equal"}):
        found = linear.marginal_differences("school", reference=0, **arguments, **SAME)
        np.testing.assert_allclose(found, effects.drop(columns=0).sub(effects[0], axis=0))
    with pytest.warns(vbglmm.VbglmmWarning, match='effects="conditional"'):
        linear.marginal_means(within="school")


def test_a_column_outside_the_model_is_remembered_but_not_saved(data, tmp_path):
    rows = data.copy()
    fit = vbglmm.fit("y ~ x + (1 | school)", rows)
    expected = fit.marginal_means(within=data.region)
    rows.loc[:, "region"] = 0
    pd.testing.assert_frame_equal(fit.marginal_means(within="region"), expected)
    fit.save(tmp_path / "fit")
    for copy in (vbglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(vbglmm.VbglmmError, match=r"within=data\['region'\]"):
            copy.marginal_means(within="region")
        pd.testing.assert_frame_equal(copy.marginal_means(within=data.region), expected)


def test_means_of_the_zeros_and_the_dispersion_and_contrasts_of_their_coefficients(data):
    fit = vbglmm.fit("count ~ x + (1 | school)", data, "negativebinomial", hurdle="~ x", dispersion="~ h")
    for kind in ("zero", "dispersion"):
        expected = fit.predict(data.assign(h="v"), kind=kind, **SAME).mean(axis=1)
        np.testing.assert_allclose(fit.marginal_means({"h": "v"}, kind=kind, **SAME)["v"], expected)
    others = fit.varcorr()
    np.testing.assert_allclose(fit.contrast({"zero(x)": 1})[USUAL], others.loc[["zero(x)"]])
    np.testing.assert_allclose(fit.marginal_slopes("x", kind="zero", scale="link")[USUAL], others.loc[["zero(x)"]])
    on_link = fit.marginal_differences("h", kind="dispersion", scale="link")
    np.testing.assert_allclose(on_link[USUAL], others.loc[["log_alpha(h[T.v])"]])
    draws = fit.draws(20_000)
    both = fit.contrast({"x": 1, "zero(x)": -1})
    expected = vbglmm.summarize(draws["x"] - draws["zero(x)"])
    np.testing.assert_allclose(both[USUAL], expected, atol=0.06 * both["sd"].item())


def test_an_ordinal_score_its_slopes_and_contrasts_of_thresholds(data):
    fit = vbglmm.fit("grade ~ h + x + (1 | school)", data.head(500), "ordinal")
    for call in (lambda **more: fit.marginal_means("h", **more), lambda **more: fit.marginal_slopes("x", "h", **more)):
        np.testing.assert_allclose(call(kind="score", **SAME)["v"], call(**SAME)["v"] @ [0, 10, 20, 30], rtol=1e-6)
    np.testing.assert_allclose(fit.marginal_slopes("x", **SAME).sum(axis=1), 0, atol=1e-12)
    first = fit.contrast({"threshold(0|10)": 1})[USUAL]
    np.testing.assert_allclose(first, fit.varcorr().loc[["threshold(0|10)"]], atol=0.01)
    draws = fit.draws(100, 2)
    gap = fit.contrast({"threshold(20|30)": 1, "threshold(0|10)": -1, "x": 2}, **SAME)
    np.testing.assert_allclose(gap.iloc[:, 0], draws["threshold(20|30)"] - draws["threshold(0|10)"] + 2 * draws["x"])


def test_reliabilities_match_dense_algebra():
    generator = np.random.default_rng(0)
    root = generator.normal(size=(12, 20)) * generator.uniform(0.1, 0.4, (12, 1))
    likeness, ids = root @ root.T, generator.integers(10, size=40)
    data = pd.DataFrame({"id": ids, "y": generator.normal(size=40)})
    priors = {"sd": vbglmm.priors.Fixed(1.5), "sigma": vbglmm.priors.Fixed(1.0)}
    fit = vbglmm.fit(
        "y ~ 0 + (1 | gr(id, cov = A))",
        data,
        priors=priors,
        context={"A": pd.DataFrame(likeness, [*range(12)], [*range(12)])},
    )
    errors = np.linalg.inv(np.diag(np.bincount(ids, minlength=12)) + np.linalg.inv(2.25 * likeness)).diagonal()
    np.testing.assert_allclose(
        fit.ranef(reliability=True)["reliability"], 1 - errors / 2.25 / likeness.diagonal(), 1e-4
    )
    assert "reliability" not in fit.ranef()


def test_an_icc_for_each_trait_or_value(data):
    fit = vbglmm.fit("y ~ h + (0 + h | school) + (0 + x | year)", data, dispersion="~ 0 + h")
    draws = fit.draws(100, 2)
    own, noise = draws["sd(h[v]|school)"] ** 2, np.exp(2 * draws["log_sigma(h[v])"])
    slopes = draws["sd(x|year)"] ** 2
    found = fit.icc(by="h", **SAME)
    assert found.columns.tolist() == [(level, name) for level in "uv" for name in ("school", "year", "(all)")]
    np.testing.assert_allclose(found["v", "school"], own / (own + noise + slopes * (data.x[data.h == "v"] ** 2).mean()))
    at_values = fit.icc(by={"h": "v", "x": [0, 3]}, **SAME)
    np.testing.assert_allclose(at_values["v", 3, "year"], 9 * slopes / (own + noise + 9 * slopes))


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("marginal_differences", {"by": "f", "reference": "z"}, "not among the values of 'f'"),
        ("marginal_differences", {"by": ["f", "h"], "reference": {"h": "u"}}, "comparisons are of 'f'"),
        ("marginal_differences", {"by": "f", "interaction": True}, "needs two columns"),
        ("marginal_differences", {}, "at least two values"),
        ("marginal_differences", {"by": "f", "margin": "big"}, "finite number"),
        ("marginal_slopes", {"x": "f"}, "has no slope"),
        ("marginal_slopes", {"x": "school"}, "Unknown covariate"),
        ("marginal_means", {"by": "f", "within": "f"}, "both by= and within="),
        ("marginal_means", {"within": "f", "weights": "equal"}, "Use by="),
        ("marginal_means", {"within": "nowhere"}, "no column 'nowhere'"),
        ("marginal_means", {"within": [None] * 1500}, "missing in 1,500"),
        ("marginal_means", {"weights": "y"}, "none may be negative"),
        ("marginal_means", {"weights": "eqaul"}, "Did you mean 'equal'"),
        ("marginal_means", {"weights": np.zeros(1500)}, "all zero"),
        ("marginal_means", {"kind": "score"}, "needs an ordinal response"),
        ("marginal_means", {"kind": "zero"}, "fitted with zero="),
        ("marginal_means", {"by": "school", "effects": ["year"]}, "no effects that are used"),
        ("icc", {"by": "x"}, "give a dict"),
    ],
)
def test_bad_arguments_are_refused(linear, call, arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        getattr(linear, call)(**arguments)


def test_a_census_with_gaps_is_not_thinned_in_silence(linear, data):
    census = data.assign(x=data.x.mask(data.index < 5))
    for within in ("region", None):
        with pytest.warns(vbglmm.VbglmmWarning, match="5 rows of newdata lack a covariate"):
            linear.marginal_means(newdata=census, within=within)
    with pytest.raises(vbglmm.DataError, match="no column 'year'"):
        linear.marginal_means(newdata=data.drop(columns="year"), effects="conditional")


def test_a_ratio_to_a_mean_that_may_be_zero_is_warned_of(data):
    fit = vbglmm.fit("y ~ f", data.assign(y=data.y - data.y[data.f == "a"].mean()))
    with pytest.warns(vbglmm.VbglmmWarning, match="either side of zero"):
        fit.marginal_differences("f", ratio=True)


def test_setting_a_group_without_its_own_covariate_is_warned_of(data):
    fit = vbglmm.fit("y ~ x + region + (1 | school)", data)
    with pytest.warns(vbglmm.VbglmmWarning, match="Each group of 'school' has one value of 'region'"):
        fit.marginal_means("school")
    with warnings.catch_warnings(action="error"):
        fit.marginal_means({"school": None, "region": [0]})
        fit.marginal_means(within="school", effects="conditional")


def test_errors_say_what_to_do_instead(data):
    fit = vbglmm.fit("count ~ sqrt(year) + offset(log(x))", data, "poisson")
    with pytest.raises(vbglmm.DataError, match="just above and just below each value of 'year'"):
        fit.marginal_slopes("year")
    with pytest.raises(vbglmm.DataError, match="offset reads 'x'"):
        fit.marginal_means(offset=0)
    slope = fit.marginal_slopes("year", {"year": [4], "x": [1]}, scale="link")
    assert slope["mean"].item() == pytest.approx(fit.fixef().loc["sqrt(year)", "mean"] / 4, rel=1e-4)


def test_a_pooled_fit_keeps_the_columns_outside_its_model(data):
    fits = [vbglmm.fit("y ~ x + (1 | school)", data.assign(y=data.y + shift)) for shift in (0, 1)]
    pooled = vbglmm.pool(fits)
    expected = np.mean([fit.marginal_means(within="region")["mean"] for fit in fits], axis=0)
    np.testing.assert_allclose(pooled.marginal_means(within="region")["mean"], expected, atol=0.02)


def test_an_unreadable_column_outside_the_model_does_not_stop_pooling(data):
    for table in (data[["y", "x", "region", "region"]], {"y": data.y, "x": data.x, "notes": ["one", "two"]}):
        fit = vbglmm.fit("y ~ x", table)
        assert vbglmm.pool([fit, fit]).nobs == len(data)
