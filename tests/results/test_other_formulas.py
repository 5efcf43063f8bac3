"""Fits with `zero=`, `hurdle=` and `dispersion=`, and all that follows from them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import Normal

MODELS = {
    "inflated": ("inflated ~ x + (1 | id)", "poisson", {"zero": "~ z"}),
    "hurdle": ("inflated ~ x + (1 | id)", "negativebinomial", {"hurdle": "~ z", "dispersion": "~ arm"}),
    "amount": ("amount ~ x + (1 | id)", "gamma", {"hurdle": "~ z + arm"}),
    "unequal": ("unequal ~ x + (1 | id)", "gaussian", {"dispersion": "~ z + offset(x / 4)"}),
    "trials": ("cbind(hits, 8 - hits) ~ x + (1 | id)", "betabinomial", {"zero": "~ z"}),
}


@pytest.fixture(scope="module")
def data(make_panel):
    data, generator = make_panel(60, 8), np.random.default_rng(1)
    z, eta = generator.normal(size=len(data)), 0.8 + 0.4 * data.x + generator.normal(0, 0.5, 60)[data.id]
    kept, share = generator.random(len(data)) > special.expit(-0.8 + z), special.expit(eta - 1)
    return data.assign(
        z=z,
        inflated=kept * generator.negative_binomial(4, 4 / (4 + np.exp(eta))),
        amount=kept * data.positive,
        unequal=generator.normal(eta, np.exp(-1 + 0.4 * z + data.x / 4)),
        hits=kept * generator.binomial(8, generator.beta(5 * share, 5 * (1 - share))),
    )


@pytest.fixture(scope="module", params=MODELS)
def case(request, data):
    formula, family, arguments = MODELS[request.param]
    return vbglmm.fit(formula, data, family, **arguments), {"formula": formula, "family": family, **arguments}


def test_the_posterior_is_that_of_nuts(case):
    table = case[0].against_mcmc(case[0].mcmc(2000, 2, effects=False, target_accept=0.95))
    assert case[0].converged
    assert (table["shift"].abs() < 0.1 + 3 * table["shift_error"]).all()
    assert ((table["width_ratio"] - 1).abs() < 0.2).all()


def test_pieces_and_dask_agree(case, data, assert_same):
    fit, arguments = case
    assert_same(vbglmm.fit(data=data, pieces=2, **arguments), fit)
    lazy = vbglmm.fit(
        data=pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3), pieces=2, **arguments
    )
    whole = vbglmm.fit(data=data, method=vbglmm.Structured(fallback=False), **arguments)  # as Dask is never sampled
    assert_same(lazy.predict().compute(), whole.predict())


def test_predictions_summarise_the_simulations(case, data):
    fit, rows = case[0], data.head(12)
    for effects in ("conditional", "marginal"):
        simulated = fit.simulate(200_000, rows, effects=effects).to_numpy()  # a heavy tail's SD needs so many
        predicted = fit.predict(rows, kind="response", effects=effects)
        assert (np.abs(simulated.mean(axis=1) - predicted["mean"]) < 0.03 * predicted["sd"]).all()
        np.testing.assert_allclose(simulated.std(axis=1), predicted["sd"], rtol=0.08)
        assert (np.mean(simulated <= predicted[["upper"]].to_numpy(), axis=1) > 0.965).all()
        assert (np.mean(simulated < predicted[["upper"]].to_numpy(), axis=1) < 0.985).all()
    average = fit.marginal_means(newdata=rows)["mean"].item()
    assert average == pytest.approx(fit.predict(rows, effects="marginal")["mean"].mean(), rel=0.01)


def test_a_large_fits_route_keeps_the_dependence_between_the_predictors(case, data, assert_same):
    from vbglmm.results.intervals import tail_probabilities
    from vbglmm.results.predict.moments import PredictorMoments
    from vbglmm.results.predict.predictor import Predictor

    fit = vbglmm.fit(data=data, method=vbglmm.Structured(fallback=False), **case[1])
    posterior, design = fit._posterior, fit._specification.replay(data.head(40))
    for effects in ("zero", "conditional"):
        routes = (Predictor(posterior, moments, 0) for moments in (PredictorMoments(posterior), None))
        assert_same(*(route.predict(design, "mean", effects, tail_probabilities(0.95)) for route in routes))


def test_the_shortcut_agrees_with_refits(case):
    assert case[0].lpds().total == pytest.approx(case[0].lpds(refit=True).total, abs=1.0)


def test_every_result_survives_saving(case, data, tmp_path):
    fit = case[0]
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert str(loaded.summary(priors=True)) == str(fit.summary(priors=True))
    pd.testing.assert_frame_equal(loaded.predict(data.head(), effects="~(1 | id)"), fit.predict(data.head()))
    pd.testing.assert_frame_equal(loaded.r2(), fit.r2())
    pearson = loaded.residuals("pearson")
    assert abs(pearson.mean()) < 0.1 and 0.8 < pearson.std() < 1.25
    assert (np.sign(loaded.residuals("deviance")) * np.sign(pearson) >= 0).all()
    exported = loaded.to_arviz(20, 1)
    assert np.isfinite(next(iter(exported["log_likelihood"].data_vars.values()))).all()
    assert set(fit.varcorr().index[1:]) <= set(exported["posterior"].data_vars)


def test_plots_take_them(case):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from vbglmm import plots

    kind = "dispersion" if case[0].family == "gaussian" else "zero"
    line = plots.curve(case[0], "z", kind=kind).lines[0].get_ydata()
    assert (np.diff(line) > 0).all()
    assert all(plot(case[0]).has_data() for plot in (plots.residuals, plots.predictive))
    pyplot.close("all")


def test_the_other_predictors_are_reported_and_predicted(data):
    fit = vbglmm.fit("inflated ~ x", data, "nbinom1", zero="~ z", dispersion="~ arm + offset(x / 4)")
    draws, rows = fit.draws(20_000), data.head()
    assert list(fit.varcorr().index) == ["log_phi(Intercept)", "log_phi(arm[T.b])", "zero(Intercept)", "zero(z)"]
    zero = special.expit(draws["zero(Intercept)"].to_numpy() + np.outer(rows.z, draws["zero(z)"]))
    log_phi = draws["log_phi(Intercept)"].to_numpy() + np.outer(rows.arm == "b", draws["log_phi(arm[T.b])"])
    mean = (1 - zero) * np.exp(draws["Intercept"].to_numpy() + np.outer(rows.x, draws["x"]))
    for kind, values in {
        "zero": zero,
        "dispersion": np.exp(log_phi + rows[["x"]].to_numpy() / 4),
        "mean": mean,
    }.items():
        np.testing.assert_allclose(fit.predict(rows, kind=kind)["mean"], values.mean(axis=1), rtol=0.02)
        np.testing.assert_allclose(fit.predict(rows, kind=kind)["sd"], values.std(axis=1), rtol=0.07)
    assert "Zero inflation (logit):" in str(fit.summary())


def test_compare_finds_the_zeros(data):
    formula = "inflated ~ x + (1 | id)"
    fits = [vbglmm.fit(formula, data, "poisson", **own) for own in ({}, {"zero": "~ z"}, {"hurdle": "~ z"})]
    assert list(vbglmm.compare(fits).index) == [f"{formula}, zero=~ z", f"{formula}, hurdle=~ z", formula]
    with pytest.raises(vbglmm.VbglmmError, match="one has a hurdle"):
        vbglmm.compare([vbglmm.fit("amount ~ x", data), vbglmm.fit("amount ~ x", data, "gamma", hurdle="~ 1")])


def test_a_constant_dispersion_is_the_plain_model(data):
    plain, modelled = (
        vbglmm.fit("spread ~ x + (1 | id)", data, "negativebinomial", dispersion=own) for own in (None, "~1")
    )
    assert modelled.elbo == pytest.approx(plain.elbo, abs=0.02)
    np.testing.assert_allclose(np.exp(modelled.varcorr().iloc[1, 2:]), plain.varcorr().iloc[1, 2:], rtol=0.03)


def test_results_depend_on_neither_the_coding_nor_the_units(data, assert_same):
    first = vbglmm.fit("log(positive) ~ x + (1 | id)", data, dispersion="~ arm + z")
    second = vbglmm.fit("I(1000 * log(positive)) ~ x + (1 | id)", data, dispersion="~ 0 + arm + I(50 * z + 2000)")
    assert second.elbo == pytest.approx(first.elbo - len(data) * np.log(1000), abs=0.03)
    assert_same(second.predict(kind="dispersion") / 1000, first.predict(kind="dispersion"))
    original = first.predict(data.head(), scale="original", effects="marginal")["mean"]
    simulated = first.simulate(40_000, data.head(), scale="original").mean(axis=1)
    np.testing.assert_allclose(original, simulated, rtol=0.04)
    assert first.marginal_means(newdata=data.head(), scale="original")["mean"].item() == pytest.approx(
        original.mean(), 0.02
    )


@pytest.mark.parametrize("named", [(), ("zero(z)", "log_alpha(z)"), ("zero(Intercept)", "log_alpha(Intercept)")])
def test_the_priors_are_those_of_the_manual(data, named):
    from vbglmm.formula import build_design
    from vbglmm.model.build import build_parameters

    data = data.assign(z=3 * (data.z - data.z.mean()))
    design = build_design("inflated ~ 1", data, family="negativebinomial", zero="~ z", dispersion="~ z")
    priors = vbglmm.Priors(dict.fromkeys(named, Normal(0.5, 0.2)))
    variance = build_parameters(design, design.specification.bound_formula.family, priors).variance
    theta, unit = np.random.default_rng(0).normal(size=(5, 4)), data.z.std(ddof=0)
    values = dict(zip(variance.names, variance.natural(theta).T, strict=True))
    root = np.exp(-values["log_alpha(Intercept)"] / 2)
    expected = {
        "log_alpha(Intercept)": stats.t.logpdf(root, 3) + np.log(root),
        "log_alpha(z)": stats.norm.logpdf(values["log_alpha(z)"], 0, 1 / unit),
        "zero(Intercept)": stats.norm.logpdf(values["zero(Intercept)"], 0, 2.5),
        "zero(z)": stats.norm.logpdf(values["zero(z)"], 0, 2.5 / unit),
    } | {name: stats.norm.logpdf(values[name], 0.5, 0.2) for name in named}
    jacobian = np.linalg.slogdet(variance.natural(np.eye(4)) - variance.natural(np.zeros((1, 4))))[1]
    np.testing.assert_allclose(variance.log_prior(theta), sum(expected.values()) + jacobian)


def test_an_empty_cell_of_another_formula_is_not_estimable(data):
    data = data.assign(side=np.where((data.z > 0) | (data.arm == "b"), "left", "right"))
    with pytest.warns(UserWarning, match="from the formula zero="):
        fit = vbglmm.fit("inflated ~ x", data, "poisson", zero="~ arm * side")
    with pytest.warns(UserWarning, match="1 of 2 rows are not estimable"):
        predicted = fit.predict(pd.DataFrame({"x": 0.0, "arm": ["a", "b"], "side": "right"}))
    assert predicted["mean"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("response", "family", "arguments", "message"),
    [
        ("binary", "binomial", {"zero": "~ 1"}, "Every row has one trial"),
        ("binary", "betabinomial", {}, "says nothing about 'kappa'"),
        ("amount", "gamma", {}, "is zero or negative in rows.*hurdle="),
        ("real", "gamma", {"hurdle": "~ 1"}, "negative in rows"),
        ("amount", "gamma", {"zero": "~ 1"}, "use hurdle="),
        ("real", "gaussian", {"hurdle": "~ 1"}, "hurdle= needs a family"),
        ("inflated", "poisson", {"dispersion": "~ x"}, "has none. Use 'negativebinomial'"),
        ("inflated", "poisson", {"zero": "~ 1", "hurdle": "~ 1"}, "not both"),
        ("real", "gaussian", {"se": "positive", "dispersion": "~ 1"}, "not both"),
        ("inflated", "poisson", {"zero": True}, "takes a formula"),
        ("inflated", "poisson", {"zero": "inflated ~ x"}, "nothing before its ~"),
        ("inflated", "poisson", {"zero": "~ ."}, "Write them out"),
        ("inflated", "poisson", {"zero": "~ 0"}, "In zero=: The formula has no terms"),
        ("inflated", "poisson", {"zero": "~ inflated"}, "also on the right"),
        ("inflated", "poisson", {"zero": "~ amr"}, "Did you mean 'arm'"),
        ("inflated", "poisson", {"zero": "~ 1", "method": "meanfield"}, "cannot take zero="),
        ("inflated", "poisson", {"zero": "~ 1", "priors": {"zero(Intercept)": vbglmm.priors.LKJ()}}, "must be Normal"),
    ],
)
def test_refusals(data, response, family, arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(f"{response} ~ x + (1 | id)", data, family, **arguments)
