"""Whole fits with unknown variances: against NUTS, in the standard cases, and through the results."""

import numpy as np
import pandas as pd
import pytest

import vbglmm

EVERYTHING = "count ~ s(x, by = f, k = 5) + ar1(t | g) + (1 | gr(id, precision = P))"


@pytest.fixture(scope="module")
def fit(study, context):
    return vbglmm.fit(EVERYTHING, study, "poisson", context=context)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(x) + ar1(t | g) + (1 | g)", "gaussian"),
        ("y ~ cs(0 + f | g)", "gaussian"),
        ("count ~ s(x) + ar1(t | g)", "poisson"),
        ("count ~ (1 | gr(id, precision = P)) + (1 | id)", "negativebinomial"),
    ],
)
def test_nuts_agrees(formula, family, study, context):
    fit = vbglmm.fit(formula, study, family, context=context)
    table = fit.against_mcmc(fit.mcmc(draws=1500, chains=2, target_accept=0.9))
    assert fit.converged and len(table) == len(fit.priors)
    assert table["shift"].abs().max() < 0.2
    assert (table["width_ratio"].drop("alpha", errors="ignore") - 1.0).abs().max() < 0.2


def test_names(fit):
    assert list(fit.fixef().index) == ["Intercept", "f[T.b]", "f[T.c]", "s(x):f[a]", "s(x):f[b]", "s(x):f[c]"]
    curves = [f"sd(s(x):f[{level}])" for level in "abc"]
    assert list(fit.varcorr().index) == ["sd(ar1(t|g))", "rho(ar1(t|g))", "sd(Intercept|gr(id))", *curves]
    assert fit.priors["rho(ar1(t|g))"] == "Uniform(-1, 1)"
    assert list(fit.icc().index) == ["ar1(t|g)", "gr(id)", "(all)"]
    assert "gr(id), 60\n" in repr(fit.summary())
    assert (fit.ranef()["group"] == "gr(id)").sum() == 60
    assert {"rho(ar1(t|g))", "1|gr(id)_sigma", *curves} <= set(fit.to_arviz(20, 1)["posterior"].data_vars)


def test_a_saved_fit_needs_no_matrix(fit, study, tmp_path):
    new = study.head(6).assign(t=[16, 17, 18, 0, 1, 2], id=["a0", "a1", "a2", "a57", "a58", "a59"])
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert repr(loaded.summary(priors=True)) == repr(fit.summary(priors=True))
    for call in (lambda each: each.predict(new), lambda each: each.simulate(3), lambda each: each.ranef()):
        pd.testing.assert_frame_equal(call(loaded), call(fit))


def test_an_animal_outside_the_matrix_is_unrelated(fit, study):
    with pytest.warns(vbglmm.VbglmmWarning, match="lacks 'stray'"):
        stray = fit.predict(study.head(1).assign(id="stray"), kind="link")
    others = fit.predict(study.head(1), kind="link", effects="~ar1(t | g)")
    assert stray["mean"].item() == pytest.approx(others["mean"].item(), abs=0.02)
    assert stray["sd"].item() > others["sd"].item()


def test_the_curve_is_drawn_with_its_band(study):
    pytest.importorskip("matplotlib").use("agg")
    fit = vbglmm.fit("y ~ s(x) + ar1(t | g)", study)
    ax = vbglmm.plots.curve(fit, "x", points=False)
    x, y = ax.lines[0].get_data()
    assert np.abs(y - y.mean() - np.sin(x)).max() < 0.5 and len(ax.collections) == 1
    own = study[study["g"] == 2]
    times, y = vbglmm.plots.curve(fit, "t", by="g", levels=[2], at={"x": 3.0}).lines[0].get_data()
    np.testing.assert_allclose(y, fit.predict(pd.DataFrame({"t": times, "g": 2, "x": 3.0}))["mean"])
    assert set(own["t"]) <= set(times)
    assert len(vbglmm.plots.caterpillar(fit).collections)


def test_compare_finds_the_curve_and_the_series(study):
    line, curve, series = (
        vbglmm.fit(f"count ~ {terms}", study, "poisson")
        for terms in ("x + (1 | g)", "s(x) + (1 | g)", "s(x) + ar1(t | g)")
    )
    table = vbglmm.compare({"line": line, "curve": curve, "series": series}, 3)
    assert list(table.index) == ["series", "curve", "line"] and table.attrs["by"] == "g"
    assert set(table.attrs["refitted"]["series"].values()) == {"the levels of ar1(t|g) are related"}
    assert curve.r2().loc["marginal", "mean"] > line.r2().loc["marginal", "mean"] + 0.1


def test_unrelated_levels_score_as_an_ordinary_factor(study):
    ids = study["id"].unique()
    context = {"A": pd.DataFrame(np.eye(len(ids)), ids, ids)}
    fits = [vbglmm.fit(f"count ~ x + (1 | {g})", study, "poisson", context=context) for g in ("id", "gr(id, cov = A)")]
    folds = study["id"].str[1:].astype(int) % 2
    plain, related = (fit.lpds(folds, refit=True).by_group["lpds"].sort_index() for fit in fits)
    np.testing.assert_allclose(related, plain, atol=0.05)


@pytest.mark.parametrize("count", [200, 20_000])
def test_a_single_series_with_no_noise(count):
    from scipy.signal import lfilter

    y = lfilter([0.6], [1.0, -0.8], np.random.default_rng(0).normal(size=count))
    fit = vbglmm.fit("y ~ ar1(t)", {"y": y, "t": np.arange(count)})
    table = fit.varcorr(0.99)
    assert fit.converged and table.loc["sigma", "mean"] < 0.25
    assert table.loc["rho(ar1(t))", "lower"] < 0.8 < table.loc["rho(ar1(t))", "upper"]


def test_the_animal_model_with_one_record_each(herd, context):
    A = context["A"].to_numpy()
    y = np.random.default_rng(3).multivariate_normal(np.zeros(60), A + 0.5 * np.eye(60))
    fit = vbglmm.fit("y ~ (1 | gr(id, precision = P))", herd.assign(y=y), context=context)
    draws = fit.draws(20_000)
    genetic = draws["sd(Intercept|gr(id))"] ** 2 * A.diagonal().mean()
    assert fit.converged
    assert fit.icc().loc["gr(id)", "mean"] == pytest.approx(
        (genetic / (genetic + draws["sigma"] ** 2)).mean(), abs=0.01
    )
