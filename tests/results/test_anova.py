"""Tests of terms, against the F tests that they equal in balanced designs, and against the definition."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vbglmm
from vbglmm.priors import Fixed, LogNormal, Normal

FLAT = {"sigma": LogNormal(0, 30), "fixef": Normal(0, 1e3), "Intercept": Normal(0, 1e3)}


@pytest.fixture(scope="module")
def data():
    """Three crossed factors with unequal cells."""
    generator = np.random.default_rng(1)
    cells = pd.DataFrame(itertools.product("abc", "pqr", "uv"), columns=["f", "g", "h"])
    rows = cells.loc[cells.index.repeat(generator.integers(2, 6, len(cells)))].reset_index(drop=True)
    rows["x"] = generator.normal(5, 1, len(rows))
    rows["id"] = np.arange(len(rows)) % 12
    rows["y"] = 0.6 * (rows.f == "a") + 0.9 * (rows.g == "q") * (rows.h == "u") + generator.normal(size=len(rows))
    return rows


def f_test(y, X, contrasts):
    """The classical p-value of some contrasts of a regression's coefficients."""
    inverse = np.linalg.inv(X.T @ X)
    estimate = contrasts @ inverse @ X.T @ y
    freedom = len(y) - X.shape[1]
    variance = np.sum((y - X @ inverse @ X.T @ y) ** 2) / freedom
    statistic = estimate @ np.linalg.solve(contrasts @ inverse @ contrasts.T, estimate) / len(contrasts) / variance
    return stats.f.sf(statistic, len(contrasts), freedom)


def differences(count):
    return np.diff(np.eye(count), axis=0)


def mean(count):
    return np.full((1, count), 1 / count)


@pytest.mark.parametrize("method", ["structured", "nuts"])
def test_under_flat_priors_they_are_the_f_tests_of_the_cell_means(data, method):
    table = vbglmm.fit("y ~ f * g * h", data, priors=FLAT, method=method).anova()
    assert list(table.index) == ["f", "g", "h", "f:g", "f:h", "g:h", "f:g:h"]
    assert list(table.columns) == ["df", "statistic", "p"]
    cells = pd.get_dummies(data.f + data.g + data.h).to_numpy(float)
    for term, row in table.iterrows():
        f, g, h = ((differences if name in term else mean)(count) for name, count in zip("fgh", (3, 3, 2), strict=True))
        contrasts = np.kron(f, np.kron(g, h))
        assert row["df"] == len(contrasts)
        expected = f_test(data.y.to_numpy(), cells, contrasts)
        assert row["p"] == pytest.approx(expected, rel=0.03 if method == "structured" else 0.3, abs=0.004), term


@pytest.mark.parametrize(("method", "factor"), [("structured", 1.15), ("nuts", 1.6)])
@pytest.mark.parametrize("effect", [1.5, 3, 6])
def test_a_small_p_follows_the_heavy_tail_of_few_groups(method, factor, effect):
    """The log of p is compared, since a fitted tail has a relative error in that."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"f": np.tile(["a", "b"], 7)})
    data["y"] = effect * (data.f == "b") + generator.normal(size=14)
    expected = f_test(data.y.to_numpy(), pd.get_dummies(data.f).to_numpy(float), differences(2))
    found = vbglmm.fit("y ~ f", data, priors=FLAT, method=method).anova().loc["f", "p"]
    assert 1 / factor < np.log(found) / np.log(expected) < factor


def test_p_is_the_share_of_the_draws_beyond_the_ellipsoid_through_zero(data):
    fit = vbglmm.fit("I(y > 0.3) ~ f + g + x + (1 | id)", data, "binomial")
    draws = fit.draws(40_000)
    for term, row in fit.anova().iterrows():
        own = draws.filter(regex=f"^{term}").to_numpy()
        centre, inverse = own.mean(axis=0), np.linalg.inv(np.atleast_2d(np.cov(own.T)))
        distances = np.einsum("ni,ij,nj->n", own - centre, inverse, own - centre)
        assert row["p"] == pytest.approx(np.mean(distances > centre @ inverse @ centre), abs=0.02)
        assert row["statistic"] * row["df"] == pytest.approx(centre @ inverse @ centre, rel=0.05, abs=0.02)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(["contr.sum", "contr.helmert", "contr.treatment"]), st.permutations("pqr"), st.floats(-1e4, 1e4))
def test_coding_origins_and_row_order_do_not_matter(data, contrast, order, origin):
    expected = vbglmm.fit("y ~ f * g + g * x + (1 | id)", data).anova()
    moved = data.assign(g=pd.Categorical(data.g, order), x=7 * data.x + origin).iloc[::-1]
    found = vbglmm.fit(f"y ~ C(f, {contrast}) * g + g * x + (1 | id)", moved).anova()
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.002)


def test_a_test_with_one_df_is_that_of_the_equal_weights_difference_or_slope(data):
    fit = vbglmm.fit("y ~ h * f + h * poly(x, 2) + (1 | id)", data)
    table = fit.anova()
    difference = fit.marginal_differences("h", weights="equal").iloc[0]
    assert table.loc["h", "statistic"] == pytest.approx((difference["mean"] / difference["sd"]) ** 2, rel=0.01)
    assert table["df"].tolist() == [1, 2, 2, 2, 2]
    by_f = fit.marginal_differences(["h", "f"], weights="equal")
    simple = fit.anova(by="f").xs("h", level="term")
    np.testing.assert_allclose(simple["statistic"], (by_f["mean"] / by_f["sd"]) ** 2, rtol=0.01)
    at_x = fit.marginal_differences({"h": None, "x": [4, 6]}, weights="equal")
    simple = fit.anova(by={"x": [4, 6]})
    assert simple.loc[4].index.tolist() == ["h", "f", "h:f"]
    np.testing.assert_allclose(simple.xs("h", level="term")["statistic"], (at_x["mean"] / at_x["sd"]) ** 2, rtol=0.01)


def test_a_term_has_the_pieces_that_no_earlier_one_does(data):
    def anova(formula):
        return vbglmm.fit(formula, data).anova()

    np.testing.assert_allclose(anova("y ~ 0 + f + x"), anova("y ~ f + x"), rtol=0.02)
    assert anova("y ~ f / g")["df"].to_dict() == {"f": 2, "f:g": 6}
    assert anova("y ~ f + f:x")["df"].to_dict() == {"f": 2, "f:x": 3}
    assert anova("y ~ f:h")["df"].to_dict() == {"f:h": 5}
    assert anova("y ~ 1 + (1 | id)").shape == (0, 3)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_an_empty_cell_lowers_df(data):
    rows = data[(data.f != "a") | (data.g != "p")]
    table = vbglmm.fit("y ~ f * g", rows).anova()
    assert table["df"].to_dict() == {"f": 1, "g": 1, "f:g": 3}
    recoded = vbglmm.fit("y ~ C(f, contr.sum) * relevel(factor(g), 'r')", rows).anova()
    np.testing.assert_allclose(recoded, table, rtol=0.02)
    cells = pd.get_dummies(rows.f + rows.g).to_numpy(float)
    expected = f_test(rows.y.to_numpy(), cells, np.array([[0, 0, 1, 1, 1, -1, -1, -1]]))
    assert table.loc["f", "p"] == pytest.approx(expected, abs=0.02)
    assert vbglmm.fit("y ~ f * g", rows).anova(by="g")["df"].tolist() == [1, 2, 2]
    with pytest.warns(vbglmm.VbglmmWarning, match="no contrast of 'f'"):
        table = vbglmm.fit("y ~ f * h", data[(data.f == "b") | (data.f == "a") & (data.h == "u")]).anova()
    assert (table["df"] == 0).all() and table["p"].isna().all()


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("formula", ["y ~ f + pen", "y ~ f / pen"])
def test_nested_labels_are_tested_as_reused_ones_are(data, formula):
    expected = vbglmm.fit("y ~ f / g", data).anova()
    np.testing.assert_allclose(vbglmm.fit(formula, data.assign(pen=data.f + data.g)).anova(), expected, rtol=0.02)


def test_a_smooth_is_tested_whole():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.linspace(-1, 1, 200), "z": generator.normal(size=200), "f": ["a", "b"] * 100})
    data["y"] = 3 * data.x**2 * (data.f == "a") + generator.normal(size=200)
    table = vbglmm.fit("y ~ s(x) + s(z)", data).anova()
    assert table.loc["s(x)", "p"] < 0.001 < 0.05 < table.loc["s(z)", "p"]
    by_level = vbglmm.fit("y ~ s(x, by = f)", data).anova(by="f")
    assert by_level.loc[("a", "s(x)"), "p"] < 0.001 < 0.05 < by_level.loc[("b", "s(x)"), "p"]


def test_a_smooth_of_a_straight_line_spends_few_degrees_of_freedom():
    generator = np.random.default_rng(0)
    x = generator.normal(size=240)
    tables = [vbglmm.fit("y ~ s(x)", {"x": x, "y": 0.3 * x + generator.normal(size=240)}).anova() for _ in range(5)]
    found = pd.concat(tables)
    assert found["df"].median() <= 2.5 and found["p"].median() < 0.002


def test_a_held_coefficient_is_not_tested(data):
    with pytest.warns(vbglmm.VbglmmWarning, match="no contrast of 'x'"):
        table = vbglmm.fit("y ~ f + x", data, priors={"x": Fixed(0), "f[T.b]": Fixed(0)}).anova()
    assert table["df"].tolist() == [1, 0]


def test_a_fit_without_rows_needs_them_only_for_means_of_covariates(data, tmp_path):
    for formula in ("y ~ f * g + x", "y ~ f * x"):
        fit = vbglmm.fit(formula, data)
        fit.save(tmp_path / "fit", rows=False)
        loaded = vbglmm.load(tmp_path / "fit")
        pd.testing.assert_frame_equal(loaded.anova(newdata=None if "g" in formula else data), fit.anova())
    with pytest.raises(vbglmm.VbglmmError, match=r"mean of x.*newdata="):
        loaded.anova()
    with pytest.raises(vbglmm.VbglmmError, match="in no fixed term"):
        fit.anova(by="id")
    with pytest.raises(vbglmm.VbglmmError, match="nothing to test"):
        fit.anova(by={"f": None, "x": [1]})
