"""Formulas, responses and tables as users bring them, all the way through fit() and predict().

Their many variations are tested on the matrices, in tests/formula.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import vbglmm
from vbglmm import VbglmmError, VbglmmWarning


def simulate():
    generator = np.random.default_rng(1)
    g, x, t = np.arange(240) // 12, generator.normal(size=240), generator.uniform(1, 3, 240)
    f = generator.choice(["a", "b", "c"], 240)
    eta = 0.5 * x + 0.4 * (f == "b") + generator.normal(0, 0.7, 20)[g]
    return pd.DataFrame(
        {
            "y": 10 + eta + generator.normal(0, 0.5, 240),
            "count": generator.poisson(t * np.exp(eta)),
            "hit": generator.binomial(1, expit(eta)),
            "s": generator.binomial(8, expit(eta)),
            "n": 8,
            "x": x,
            "k": generator.integers(10, 100, 240),
            "t": t,
            "f": f,
            "g": g,
            "inner": np.arange(240) % 3,
        }
    )


DATA = simulate()
RESPONSES = {"gaussian": "y", "poisson": "count", "binomial": "hit"}
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def estimates(fit):
    return pd.concat([fit.fixef(), fit.varcorr()])


def assert_same(first, second, tolerance=1e-6):
    """Two tables of mean, sd, lower and upper agree to within a share of the SD."""
    assert first.shape == second.shape
    assert np.abs((first.to_numpy() - second.to_numpy()) / second[["sd"]].to_numpy()).max() < tolerance


@pytest.fixture(scope="module")
def counts():
    return vbglmm.fit("count ~ scale(x) + f + offset(log(t)) + (1 | g)", DATA, "poisson")


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("y ~ 1 | g", "y ~ 1 + (1 | g)"),
        ("y ~ (1 | g/inner)", "y ~ (1 | g) + (1 | g:inner)"),
        ("y ~ (x || g)", "y ~ (1 | g) + (0 + x | g)"),
        ("y ~ I(k^2) + (1 | g)", "y ~ I(k * k) + (1 | g)"),
        ("y ~ f + x %in% f + (1 | g)", "y ~ f/x + (1 | g)"),
        ("log(y, exp(1)) ~ as.factor(inner)", "np.log(y) ~ C(inner)"),
    ],
)
def test_two_spellings_give_one_fit(typed, plain):
    assert_same(estimates(vbglmm.fit(typed, DATA)), estimates(vbglmm.fit(plain, DATA)))


def test_no_bar_is_a_regression():
    least_squares = np.polyfit(DATA.x, DATA.y, 1)[::-1]
    np.testing.assert_allclose(vbglmm.fit("y ~ x", DATA).fixef()["mean"], least_squares, rtol=1e-3)


def test_no_fixed_effects():
    fit = vbglmm.fit("I(y - 10) ~ 0 + (1 | g)", DATA)
    assert fit.converged
    assert fit.fixef().empty
    assert np.corrcoef(fit.ranef()["mean"], DATA.groupby("g").y.mean())[0, 1] > 0.999
    assert "sigma" in str(fit.summary())


def test_a_double_bar_gives_a_factor_three_sds():
    names = list(vbglmm.fit("y ~ f + (f || g)", DATA).varcorr().index)
    assert names == ["sd(Intercept|g)", "sd(f[T.b]|g)", "sd(f[T.c]|g)", "sigma"]


def test_awkward_names_reach_prediction():
    names = {"y": "total.fruits", "x": "dose mg", "t": "yield", "f": "C", "g": "class", "k": "âge"}
    table = DATA.rename(columns=names)
    fit = vbglmm.fit("total.fruits ~ `dose mg` + log(yield) + C(C) + sqrt(âge) + (1 | class)", table)
    plain = vbglmm.fit("y ~ x + log(t) + f + sqrt(k) + (1 | g)", DATA)
    assert_same(fit.predict(table[:5]), plain.predict(DATA[:5]))


@pytest.mark.parametrize(
    ("arguments", "nearest"), [({"family": "poison"}, "poisson"), ({"family": "binomial", "link": "probt"}, "probit")]
)
def test_a_misspelt_family_or_link(arguments, nearest):
    with pytest.raises(VbglmmError, match=f"Did you mean '{nearest}'"):
        vbglmm.fit("hit ~ x", DATA, **arguments)


def test_binary_encodings_give_one_fit_and_the_summary_names_the_success():
    plain = estimates(vbglmm.fit("hit ~ x + (1 | g)", DATA, "binomial"))
    words = DATA.hit.map({0: "well", 1: "ill"})
    for response, success in (DATA.hit == 1, "True"), (pd.Categorical(words, ["well", "ill"]), "ill"):
        fit = vbglmm.fit("r ~ x + (1 | g)", DATA.assign(r=response), "bernoulli")
        assert_same(estimates(fit), plain)
        assert f"success is '{success}'" in str(fit.summary())


def test_counts_proportions_and_single_trials_give_one_fit():
    counted = estimates(vbglmm.fit("cbind(s, n - s) ~ x + (1 | g)", DATA, "binomial"))
    assert_same(estimates(vbglmm.fit("s / n ~ x + (1 | g)", DATA, "binomial", weights="n")), counted)
    single = DATA.loc[DATA.index.repeat(8)].assign(r=lambda d: np.tile(np.arange(8), 240) < d.s)
    assert_same(estimates(vbglmm.fit("r ~ x + (1 | g)", single, "binomial")), counted, 0.05)


def test_compare_refuses_other_responses_and_other_rows():
    fit = vbglmm.fit("y ~ x + (1 | g)", DATA)
    with pytest.raises(VbglmmError, match="response"):
        fit.compare(vbglmm.fit("log(y) ~ x + (1 | g)", DATA))
    with pytest.raises(VbglmmError, match="rows"):
        fit.compare(vbglmm.fit("y ~ t + (1 | g)", DATA.assign(t=DATA.t.mask(DATA.index == 3))))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pytest.importorskip("polars").from_pandas(d),
        lambda d: pytest.importorskip("pyarrow").Table.from_pandas(d),
        lambda d: d.to_dict("list"),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype({"count": "int8", "f": "category", "g": str, "x": "float32"}),
    ],
)
def test_the_kind_of_table_changes_nothing(counts, convert):
    fit = vbglmm.fit(counts.formula, convert(DATA), "poisson")
    assert_same(estimates(fit), estimates(counts), 1e-3)
    assert_same(counts.predict(convert(DATA)), counts.predict(), 1e-4)


@seeded
@given(st.sampled_from(list(RESPONSES)), st.integers(0, 1000))
def test_row_order_index_and_group_labels_change_nothing(family, seed):
    generator, formula = np.random.default_rng(seed), f"{RESPONSES[family]} ~ x + f + (1 | g)"
    order, labels = generator.permutation(240), np.array([f"id {label}" for label in generator.permutation(20)])
    table = DATA.assign(g=labels[DATA.g]).iloc[order].set_axis(generator.integers(50, size=240))
    before = table.copy()
    plain, fit = vbglmm.fit(formula, DATA, family), vbglmm.fit(formula, table, family)
    assert table.equals(before)
    assert_same(estimates(fit), estimates(plain), 1e-3)
    assert fit.fitted().index.equals(table.index)
    np.testing.assert_allclose(fit.fitted(), plain.fitted().iloc[order], rtol=0.01)
    effects = fit.ranef().set_index("level").loc[labels]
    np.testing.assert_allclose(effects["mean"], plain.ranef()["mean"], atol=1e-3)


@seeded
@given(st.sampled_from(list(RESPONSES)), st.integers(-12, 12), st.sampled_from([0, 2e3, -1e9]))
def test_a_covariates_unit_and_origin_change_only_its_own_coefficient(family, power, origin):
    formula, unit = f"{RESPONSES[family]} ~ x + f + (1 | g)", 10.0**power
    table = DATA.assign(x=(DATA.x + origin) * unit)
    plain, fit = vbglmm.fit(formula, DATA, family), vbglmm.fit(formula, table, family)
    assert fit.converged
    rescaled = estimates(fit)
    rescaled.loc["x"] *= unit
    assert_same(rescaled[1:], estimates(plain)[1:], 1e-3)
    assert_same(fit.predict(table[:9]), plain.predict(DATA[:9]), 1e-2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_a_random_slope_and_of_the_response(unit):
    plain = estimates(vbglmm.fit("y ~ x + (x | g)", DATA))
    scaled = estimates(vbglmm.fit("y ~ x + (x | g)", DATA.assign(y=DATA.y * unit, x=DATA.x / unit)))
    assert_same(scaled.div([unit, unit**2, unit, unit**2, 1, unit], axis=0), plain, 0.02)


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
@pytest.mark.parametrize("size", [1e3, 1e9])
def test_large_counts_converge(family, size):
    generator = np.random.default_rng(0)
    mean = size * np.exp(0.5 * DATA.x + generator.normal(0, 0.5, 20)[DATA.g])
    noise = 1.0 if family == "poisson" else generator.gamma(10, 0.1, 240)
    fit = vbglmm.fit("count ~ x + (1 | g)", DATA.assign(count=generator.poisson(mean * noise)), family)
    assert fit.converged
    assert abs(fit.fixef().loc["x", "mean"] - 0.5) < 4 * fit.fixef().loc["x", "sd"]


def test_missing_values_are_dropped_and_counted():
    table = DATA.assign(
        **{name: DATA[name].mask(DATA.index == row) for row, name in enumerate(["y", "x", "g", "k", "t"])}
    )
    options = {"formula": "y ~ scale(x) + (1 | g)", "weights": "k", "offset": "t"}
    fit = vbglmm.fit(data=table, **options)
    assert_same(estimates(fit), estimates(vbglmm.fit(data=DATA[5:], **options)))
    assert fit.nobs == 235
    assert "5 rows dropped" in str(fit.summary())
    assert list(fit.residuals().isna()) == [True] * 5 + [False] * 235
    with pytest.raises(VbglmmError, match="missing"):
        vbglmm.fit(data=table, missing="raise", **options)


def test_names_stay_with_their_estimates_when_a_column_is_dropped():
    with pytest.warns(VbglmmWarning, match="'copy'"):
        fit = vbglmm.fit("y ~ x + copy + f + (1 | g)", DATA.assign(copy=2 * DATA.x))
    pd.testing.assert_frame_equal(fit.fixef(), vbglmm.fit("y ~ x + f + (1 | g)", DATA).fixef())
    assert "'copy'" in str(fit.summary())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_equal_outcomes_has_a_finite_posterior(family, level):
    table = DATA.assign(r=DATA[RESPONSES[family]].mask(DATA.f == level, 0))
    with pytest.warns(VbglmmWarning, match="prior sets its size"):
        fit = vbglmm.fit("r ~ x + f + (1 | g)", table, family)
    assert fit.converged
    assert np.abs(estimates(fit).to_numpy()).max() < 30
    assert fit.predict(table[table.f == level])["mean"].max() < 0.2


def test_one_row_a_group_fits_counts_and_not_a_gaussian():
    table = DATA.assign(row=DATA.index)
    assert vbglmm.fit("count ~ x + (1 | row)", table, "poisson").converged
    with pytest.raises(VbglmmError, match="one row in each"):
        vbglmm.fit("y ~ x + (1 | row)", table)


@pytest.mark.parametrize(("right", "levels"), [("x + (1 | g)", 20_000), ("factor(f) + (1 | h)", 300)])
def test_many_levels_make_no_dense_array_in_the_fit_or_after_it(right, levels):
    generator, rows = np.random.default_rng(0), np.arange(100_000)
    table = {"x": generator.normal(size=len(rows)), "g": rows // 5, "f": rows % 300, "h": rows // 1000}
    table["y"] = generator.normal(size=len(rows)) + generator.normal(size=100)[table["h"]]
    vbglmm.fit(f"y ~ {right}", {name: values[:3000] for name, values in table.items()}).predict()  # compiles
    tracemalloc.start()
    fit = vbglmm.fit(f"y ~ {right}", table)
    assert str(fit.summary())
    assert len(fit.ranef()) >= 100
    assert np.isfinite(fit.predict(table)).all(axis=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < min(8 * len(rows) * levels / 2, 300e6)


def test_markup_in_levels_stays_text():
    import matplotlib.figure

    marked = {"a": "$a", "b": "<script>alert(1)</script>", "c": "_c$x^{$"}
    table = DATA.assign(f=DATA.f.map(marked), g=[f"${group}_{{$" for group in DATA.g])
    fit = vbglmm.fit("y ~ f + (1 | g)", table)
    html = fit.summary()._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
    for plot in vbglmm.plots.coefficients, vbglmm.plots.caterpillar:
        figure = matplotlib.figure.Figure()
        plot(fit, ax=figure.subplots())
        figure.draw_without_rendering()  # raises if a label is read as mathematics
        assert any("{" in label.get_text() for label in figure.axes[0].get_yticklabels())


@pytest.mark.parametrize("kind", ["link", "mean", "response"])
def test_a_subset_gets_the_predictions_of_the_whole(counts, kind):
    rows = [200, 3, 3, 57]
    new = DATA.iloc[rows].drop(columns="count").astype({"g": str, "f": "category"})
    pd.testing.assert_frame_equal(counts.predict(new, kind=kind), counts.predict(kind=kind).iloc[rows])


def test_doubling_the_exposure_doubles_the_mean(counts):
    table = DATA.assign(log_t=np.log(DATA.t))
    doubled = table.assign(t=2 * table.t, log_t=np.log(2 * table.t))
    for fit in counts, vbglmm.fit("count ~ x + (1 | g)", table, "poisson", offset="log_t"):
        np.testing.assert_allclose(fit.predict(doubled), 2 * fit.predict(), rtol=1e-9)
        with pytest.raises(VbglmmError, match="offset"):
            fit.predict(table.drop(columns=["t", "log_t"]))


def test_an_unseen_level_is_an_error(counts):
    with pytest.raises(VbglmmError, match="'d'"):
        counts.predict(DATA.assign(f="d"))


def test_an_unseen_group_is_integrated_over_and_its_rows_share_an_effect(counts):
    new = pd.DataFrame({"x": 0.0, "f": "a", "t": 1e4, "g": [98, 98, 99]})
    assert_same(counts.predict(new), counts.predict(new.drop(columns="g"), effects="marginal"), 0.05)
    assert counts.predict(new, kind="link")["sd"].min() > counts.varcorr()["mean"].iloc[0]
    draws = counts.simulate(500, new, effects="conditional", seed=3)
    pd.testing.assert_frame_equal(draws, counts.simulate(500, new, effects="conditional", seed=3))
    correlation = np.corrcoef(np.log(draws))
    assert correlation[0, 1] > 0.99
    assert correlation[0, 2] < 0.3


def test_a_small_group_has_the_wider_interval():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(10), [3, 200] + [20] * 8)
    fit = vbglmm.fit("y ~ (1 | g)", {"g": g, "y": generator.normal(size=10)[g] + generator.normal(size=len(g))})
    small, large = fit.predict({"g": [0, 1]}).eval("upper - lower")
    assert small > 4 * large


def test_nan_in_one_new_row_stays_in_that_row(counts):
    predicted = counts.predict(DATA[:4].assign(x=[*DATA.x[:2], np.nan, DATA.x[3]]))
    assert predicted.iloc[2].isna().all()
    assert_same(predicted.drop(2), counts.predict().iloc[[0, 1, 3]])
