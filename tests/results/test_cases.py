"""A frequency table gives the results of the same data with a row for each case."""

import functools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import integrate, special, stats

import vbglmm
from vbglmm import plots
from vbglmm.results.adequacy import checks

matplotlib.use("agg")
COUNT = 2500
FORMULA = "{} ~ arm + dose + offset(shift) + (1 + dose || site)"
# The response from a generator, the covariates and η; how it is written; the family; and other arguments.
MODELS = {
    "binary": (lambda r, d, eta: r.logistic(eta) > 1, "y", "binomial", {}),
    "labels": (lambda r, d, eta: np.where(r.logistic(eta) > 1, "yes", "no"), "y", "binomial", {}),
    "trials": (lambda r, d, eta: r.binomial(4, special.expit(eta)), "cbind(y, 4 - y)", "binomial", {}),
    "poisson": (lambda r, d, eta: r.poisson(np.exp(eta)), "y", "poisson", {}),
    "ordinal": (lambda r, d, eta: np.digitize(r.logistic(eta), [-1, 0, 2]), "y", "ordinal", {}),
    "inflated": (lambda r, d, eta: r.poisson(np.exp(eta)) * (r.random(COUNT) > 0.2), "y", "poisson", {"zero": "~ 1"}),
    "dispersion": (
        lambda r, d, eta: r.poisson(np.exp(eta) * r.gamma(shape := 8.0 / (1 + 2 * d["dose"]), 1 / shape)),
        "y",
        "negativebinomial",
        {"dispersion": "~ dose"},
    ),
}


def covariates():
    """Values whose frequencies are far from even, so that an average over a table's rows is far from right."""
    generator = np.random.default_rng(11)
    data = pd.DataFrame(
        {
            "site": generator.integers(12, size=COUNT),
            "arm": generator.choice(["control", "drug"], COUNT, p=[0.15, 0.85]),
            "dose": generator.choice([0.0, 1.0, 2.0], COUNT, p=[0.8, 0.15, 0.05]),
            "shift": generator.choice([0.0, 0.5], COUNT, p=[0.9, 0.1]),
        }
    )
    intercepts, slopes = generator.normal(0.0, [[0.5], [0.3]], (2, 12))[:, data["site"]]
    return generator, data, 0.4 * (data["arm"] == "drug") + (0.5 + slopes) * data["dose"] + data["shift"] + intercepts


def tabulate(data):
    return data.value_counts(sort=False).rename("n").reset_index()


@functools.cache
def both(name):
    """The fit of a table, that of its cases, and the table."""
    draw, response, family, arguments = MODELS[name]
    generator, data, eta = covariates()
    data["y"] = draw(generator, data, eta)
    table, formula = tabulate(data), FORMULA.format(response)
    fit = vbglmm.fit(formula, table, family, weights="n", **arguments)
    return fit, vbglmm.fit(formula, data, family, **arguments), table


def assert_alike(found, expected):
    """The two posteriors differ a little, by their default priors and their draws."""
    assert found.index.equals(expected.index)
    assert ((found["mean"] - expected["mean"]).abs() < 0.15 * expected["sd"]).all(), (found, expected)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", MODELS)
def test_shares_of_variance_and_means_are_those_of_the_cases(name):
    fit, whole, table = both(name)
    assert_alike(fit.r2(), whole.r2())
    assert_alike(fit.icc(), whole.icc())
    for options in ({"effects": "zero"}, {"weights": "equal", "scale": "link"}):
        assert_alike(fit.marginal_means("arm", **options), whole.marginal_means("arm", **options))
    assert f"Number of obs: {len(table):,} rows of 2,500 cases" in str(fit.summary())


@pytest.mark.parametrize("name", MODELS)
def test_checks_and_residuals_are_those_of_the_cases(name):
    fit, whole, table = both(name)
    found, expected = fit.check().table, whole.check().table
    assert found["flagged"].equals(expected["flagged"])
    np.testing.assert_allclose(found[["observed", "expected"]], expected[["observed", "expected"]], rtol=0.05)
    np.testing.assert_allclose(found["p"], expected["p"], atol=0.4)  # each has an SD of 0.1 from seed to seed
    residuals = fit.residuals("quantile", by_case=True)
    assert residuals.index.equals(table.index.repeat(table["n"]))
    assert stats.kstest(residuals, "uniform").pvalue > 0.005
    pearson = np.sort(fit.residuals("pearson", by_case=True))
    np.testing.assert_allclose(pearson, np.sort(whole.residuals("pearson")), atol=0.05, rtol=0.05)


def test_quantile_residuals_by_row_say_that_they_are_not_uniform():
    fit, _, table = both("binary")
    with pytest.warns(vbglmm.VbglmmWarning, match="by_case=True"):
        residuals = fit.residuals("quantile")
    assert residuals.index.equals(table.index)
    assert residuals.equals(fit.residuals("quantile", by_case=False))


def test_a_table_has_the_power_of_its_cases():
    generator = np.random.default_rng(2)
    data = pd.DataFrame({"y": generator.negative_binomial(10, 10 / 12, 4000)})
    found = vbglmm.fit("y ~ 1", tabulate(data), "poisson", weights="n").check().table
    expected = vbglmm.fit("y ~ 1", data, "poisson").check().table
    assert found.loc["dispersion", "flagged"]
    np.testing.assert_allclose(special.ndtri(found["p"] / 2), special.ndtri(expected["p"] / 2), rtol=0.2)


def test_a_table_of_billions_is_checked_and_drawn_but_not_listed():
    table = pd.DataFrame({"y": np.arange(17), "n": np.rint(3e9 * stats.poisson.pmf(np.arange(17), 2.0))})
    fit = vbglmm.fit("y ~ 1", table, "poisson", weights="n")
    np.testing.assert_allclose(fit.check().table["observed"], fit.check().table["expected"], rtol=0.01)
    assert plots.predictive(fit, 2).get_ylabel().startswith("200,000 of")
    with pytest.raises(vbglmm.VbglmmError, match="too many to list"):
        fit.residuals(by_case=True)
    with pytest.warns(vbglmm.VbglmmWarning, match="left out every array by observation"):
        assert not hasattr(fit.to_arviz(5), "observed_data")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(-5.0, 5.0), st.floats(-6.0, 0.5))
def test_expectations_within_a_jump_are_integrals(start, log_width):
    end = start + 10.0**log_width
    low, high = special.ndtr([[start], [end]])
    mass = integrate.quad(stats.norm.pdf, start, end, epsabs=0.0)[0]
    square = integrate.quad(lambda score: score**2 * stats.norm.pdf(score), start, end, epsabs=0.0)[0]
    fourth = integrate.quad(lambda score: score**4 * stats.norm.pdf(score), start, end, epsabs=0.0)[0]
    expected = [square / mass, fourth / mass - (square / mass) ** 2]
    assert np.ravel(checks._moments_of_square(low, high)) == pytest.approx(expected, rel=1e-3, abs=1e-6)
    grid = np.linspace(low[0], high[0], 20_001)
    assert checks._chance_of_outlier(low, high)[0] == pytest.approx(np.mean(abs(grid - 0.5) > 0.499), abs=2e-4)


@pytest.mark.parametrize("name", ["binary", "poisson"])
def test_new_rows_count_by_their_weights_if_they_have_any(name):
    fit, _, table = both(name)
    means = functools.partial(fit.marginal_means, "arm", effects="zero")
    pd.testing.assert_frame_equal(means(table), means())
    pd.testing.assert_frame_equal(means(table.loc[table.index.repeat(table["n"])].drop(columns="n")), means())
    with pytest.raises(vbglmm.DataError, match="count by their weights"):
        means(table.assign(n=table["n"].where(table.index > 0)))


def test_a_binomial_fit_without_rows_says_that_it_does_not_weigh(tmp_path):
    fit, _, table = both("binary")
    fit.save(tmp_path / "fit", rows=False)
    with pytest.warns(vbglmm.VbglmmWarning, match="counts once"):
        vbglmm.load(tmp_path / "fit").marginal_means("arm", table, effects="zero")


def test_an_array_of_weights_survives_dropped_rows_and_a_new_offset():
    table = pd.DataFrame({"x": [0, 0, np.nan, 1, 1, 1], "y": [1, 2, 2, 3, 5, 9], "n": [50, 40, 7, 6, 4, 0]})
    with pytest.warns(vbglmm.VbglmmWarning, match="zero weight"):
        fit = vbglmm.fit("y ~ x", table, "poisson", weights=table["n"].to_numpy(), offset=np.ones(6))
    assert fit.marginal_means()["mean"].item() == pytest.approx(1.68, rel=0.02)
    assert fit.marginal_means(offset=1.0)["mean"].item() == pytest.approx(1.68, rel=0.02)
    assert fit.residuals(by_case=True).index.value_counts(sort=False).to_dict() == {0: 50, 1: 40, 3: 6, 4: 4}


def test_sampling_weights_weigh_averages_and_precisions_do_not():
    data = pd.DataFrame({"x": np.repeat([0, 1], 40), "y": np.tile([1, 3], 40) * np.repeat([1, 5], 40)})
    data["w"] = np.where(data["x"] == 0, 1.5, 0.5)
    sampled = vbglmm.fit("y ~ x", data, "poisson", weights="w")
    assert sampled.marginal_means()["mean"].item() == pytest.approx(4.0, rel=0.02)
    precise = vbglmm.fit("y ~ x", data.assign(w=2 * data["w"]), weights="w")
    assert precise.marginal_means()["mean"].item() == pytest.approx(6.0, rel=0.02)
    assert "cases" not in str(precise.summary())


def test_nested_levels_count_by_their_cases():
    table = pd.DataFrame({"school": list("aabb"), "room": list("pqrs"), "y": [2, 8, 3, 4], "n": [90, 10, 50, 50]})
    with pytest.warns(vbglmm.VbglmmWarning):
        fit = vbglmm.fit("y ~ school + room", table, "poisson", weights="n")
    np.testing.assert_allclose(fit.marginal_means("school")["mean"], [2.6, 3.5], rtol=0.02)


@pytest.mark.parametrize("name", ["binary", "poisson"])
def test_plots_show_the_cases(name):
    fit, whole, _ = both(name)
    bars = [[bar.get_height() for bar in plots.predictive(each, 5).patches] for each in (fit, whole)]
    assert bars[0] == bars[1]
    uniform = plots.quantile_residuals(fit)[0].lines[-1]
    assert len(uniform.get_xdata()) == COUNT
    np.testing.assert_allclose(uniform.get_ydata(), uniform.get_xdata(), atol=0.04)
    assert np.std(plots.residuals(fit).lines[1].get_ydata()) == pytest.approx(1.0, abs=0.06)
    assert plots.curve(fit, "shift").texts[0].get_text() == "Held fixed: arm = drug, dose = 0"
