"""Draws from the prior, refits and pooled fits, for every kind of model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm
from vbglmm._util.differences import differentiate
from vbglmm.priors import LKJ, Fixed, Gamma, HalfNormal, LogNormal, Normal, Student

pytestmark = pytest.mark.filterwarnings("ignore:The variational posterior may", "ignore:Dropped", "ignore:.*conflicts")
VARIATIONAL = vbglmm.Structured(fallback=False)


def assert_drawn_from_its_density(fit):
    """By parts, a density's score s has E[s] = 0 and E[s tanh θ] = -E[sech² θ], which no other one gives its draws."""
    variance = fit._parameters.variance
    theta = fit.prior(20_000)._posterior.theta
    free = [place for place in range(theta.shape[1]) if place not in variance.known]
    scores = differentiate(variance.log_prior, theta)[:, free] if free else np.empty((len(theta), 0))
    bounded = np.tanh(theta - np.median(theta, axis=0))[:, free]
    for terms in (scores, scores * bounded + 1 - bounded**2):
        assert (np.abs(terms.mean(axis=0)) < 4.5 * terms.std(axis=0) / len(terms) ** 0.5).all()


def test_the_priors_draws_follow_the_density_that_the_fit_used(each_pair):
    assert_drawn_from_its_density(each_pair[1])


@pytest.mark.parametrize(
    ("formula", "family", "arguments"),
    [
        ("real ~ (x + arm | id)", "gaussian", {"priors": {"cor": LKJ(3), "sd": LogNormal(0, 1), "sigma": Gamma(2, 1)}}),
        ("real ~ (I(x + 100) | id)", "gaussian", {"priors": vbglmm.Priors.wishart(2)}),
        ("real ~ cs(0 + factor(wave %% 3) | id)", "student", {"priors": {"rho": LKJ(2)}}),
        ("drifting ~ ar1(I(wave^2) | id)", "gaussian", {}),
        ("count ~ (1 | id)", "negativebinomial", {"priors": {"alpha": HalfNormal(5)}}),
        ("pmin(count, 4) ~ x", "ordinal", {"priors": {"threshold(1|2)": Normal(0, 1), "threshold(3|4)": Normal(1, 2)}}),
        ("real ~ x", "gaussian", {"dispersion": "~ x + arm", "priors": {"log_sigma(x)": Student(4, 0, 0.3)}}),
        ("real ~ x", "gaussian", {"dispersion": "~ x + arm", "priors": {"log_sigma(arm[T.b])": Fixed(0.2)}}),
    ],
)
def test_so_do_those_of_other_priors(rows, formula, family, arguments):
    assert_drawn_from_its_density(vbglmm.fit(formula, rows, family, method=VARIATIONAL, **arguments))


def test_named_priors_have_their_own_distributions_and_densities(rows):
    priors = {"Intercept": Normal(1, 2), "x": Student(4, 0.5, 3), "arm[T.b]": Fixed(0.1), "sd": HalfNormal(2)}
    priors |= {"cor": LKJ(2), "sigma": Gamma(3, 2)}
    fit = vbglmm.fit("real ~ x + arm + (x | id)", rows, priors=priors)
    expected = {
        "Intercept": stats.norm(1, 2),
        "x": stats.t(4, 0.5, 3),
        "sd(Intercept|id)": stats.halfnorm(0, 2),
        "sd(x|id)": stats.halfnorm(0, 2),
        "cor(Intercept,x|id)": stats.beta(2, 2, -1, 2),
        "sigma": stats.gamma(3, 0, 0.5),
    }
    prior = fit.prior()
    draws = prior.draws()
    assert (draws["arm[T.b]"] == 0.1).all()
    for name, distribution in expected.items():
        assert stats.kstest(draws[name], distribution.cdf).pvalue > 0.001, name
    assert stats.kstest(prior.ranef(draws=4000)["id", 3, "x"] / draws["sd(x|id)"], "norm").pvalue > 0.001

    exported = fit.to_arviz(50, prior=True)
    names = {"sd(Intercept|id)": "1|id_sigma", "sd(x|id)": "x|id_sigma"}
    density = sum(own.logpdf(exported["posterior"][names.get(name, name)]) for name, own in expected.items())
    np.testing.assert_allclose(exported["log_prior"]["fixef"] + exported["log_prior"]["varcorr"], density, atol=1e-4)


def test_related_effects_are_drawn_with_their_relations(rows):
    likeness = pd.DataFrame(2 * 0.5 ** np.abs(np.subtract.outer(range(40), range(40))), [*range(40)], [*range(40)])
    priors = {"sd": Fixed(1.5), "rho": Fixed(0.6)}
    formula = "real ~ (1 | gr(id, cov = A)) + ar1(wave)"
    effects = vbglmm.fit(formula, rows, context={"A": likeness}, priors=priors).prior(20_000).ranef(draws=20_000)
    np.testing.assert_allclose(effects["gr(id)"].cov(), 2.25 * likeness, atol=0.2)
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(effects["ar1(wave)"].cov(), 2.25 * 0.6**lags, atol=0.1)


@pytest.mark.filterwarnings("ignore:.*far (upper )?tail", "ignore:.*lacks 99")
def test_a_prior_is_an_ordinary_fit(each_pair, new, tmp_path):
    fit = each_pair[1]
    prior = fit.prior(400)
    assert "PRIOR" in str(prior.summary())
    assert prior.simulate(5).shape == fit.simulate(5).shape
    assert prior.simulate(5).notna().equals(fit.simulate(5).notna())
    assert (prior.predict(new, kind="link")["sd"] > fit.predict(new, kind="link")["sd"]).all()
    assert prior.marginal_means().notna().all(axis=None)
    prior.save(tmp_path / "prior")
    pd.testing.assert_frame_equal(vbglmm.load(tmp_path / "prior").draws(), prior.draws())
    exported = fit.to_arviz(20, prior=True)
    assert set(exported["prior"].data_vars) == set(exported["posterior"].data_vars)
    assert dict(exported["prior_predictive"].sizes) == dict(exported["posterior_predictive"].sizes)
    assert all(np.isfinite(own).all() for own in exported["log_prior"].data_vars.values())


def test_what_needs_a_fit_to_data_refuses_a_prior_and_a_pool(pair):
    fit = pair("slopes")[1]
    for other, message in ((fit.prior(), "draws from the prior"), (vbglmm.pool([fit, fit]), "is pooled")):
        for call in (other.check, other.mcmc, other.lpds, other.residuals, other.across_pieces, other.against_mcmc):
            with pytest.raises(vbglmm.VbglmmError, match=message):
                call()
        with pytest.raises(vbglmm.VbglmmError, match=message):
            vbglmm.pool([fit, other])


def test_a_refit_of_the_same_response_is_the_same_fit(each_pair, tmp_path):
    fit = each_pair[1]
    fit.save(tmp_path / "fit")
    design = fit.design
    response = pd.Series(design.y / design.response.size, design.index[design.kept]).reindex(design.index)
    if "Surv" in fit.formula:
        response = pd.DataFrame({"time": response, "event": response < 4})
    for own in (fit, vbglmm.load(tmp_path / "fit")):
        pd.testing.assert_frame_equal(own.refit(response).draws(20), fit.draws(20), rtol=1e-5)


@pytest.mark.parametrize(
    ("left", "family", "arguments"),
    [
        ("y", "gaussian", {"dispersion": "~ arm", "priors": {"x": Normal(0, 1)}}),
        ("cbind(y, cases - y)", "binomial", {}),
        ("y", "binomial", {"weights": "cases"}),
        ("y", "poisson", {"hurdle": "~ 1"}),
    ],
)
def test_a_refit_is_a_fit_of_the_new_response(rows, left, family, arguments):
    start = {"gaussian": rows.real, "poisson": rows["count"], "binomial": np.minimum(rows["count"], rows.cases)}[family]
    data = rows.assign(y=start / rows.cases if "weights" in arguments else start)
    data.loc[3, "x"] = np.nan
    model = {"formula": f"{left} ~ x + (1 | id)", "family": family, **arguments}
    fit = vbglmm.fit(data=data, **model)
    before, simulated = fit.draws(5), fit.simulate(1)["sim_1"]
    expected = vbglmm.fit(data=data.assign(y=simulated), **model)
    pd.testing.assert_frame_equal(fit.refit(simulated).draws(20), expected.draws(20), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.draws(5), before)


def test_a_refit_takes_labels_and_drops_an_empty_level(rows):
    grades = pd.Categorical.from_codes(np.minimum(rows["count"], 3), ["none", "low", "mid", "high"], ordered=True)
    data = rows.assign(grade=grades, answer=np.where(rows.binary, "yes", "no"))
    fit = vbglmm.fit("grade ~ x + (1 | id)", data, "ordinal")
    merged = data.grade.where(data.grade != "mid", "low")
    with pytest.warns(vbglmm.VbglmmWarning, match="Dropped 'mid'"):
        found = fit.refit(merged)
    expected = vbglmm.fit("grade ~ x + (1 | id)", data.assign(grade=merged), "ordinal")
    pd.testing.assert_frame_equal(found.varcorr(), expected.varcorr(), rtol=1e-5)
    binary = vbglmm.fit("answer ~ x", data, "binomial")
    for response in (data.answer, data.binary, data.binary == 1):
        pd.testing.assert_frame_equal(binary.refit(response).fixef(), binary.fixef())


@pytest.mark.parametrize(
    ("name", "response", "message"),
    [
        ("slopes", np.zeros(239), "239 values"),
        ("slopes", np.zeros(240), "constant"),
        ("slopes", np.r_[np.nan, np.arange(239)], "missing in 1"),
        ("slopes", ["a", "b"] * 120, "must be numbers"),
        ("slopes", "real", "values, as in"),
        ("slopes", pd.Series(np.arange(240.0), np.arange(240)[::-1]), "index differs"),
        ("crossed", np.arange(240) % 3, "exceed the trials"),
        ("no_groups", np.arange(240) / 2, "not a whole number"),
        ("ordinal", np.arange(240) % 5, "levels are"),
        ("censored", np.arange(1.0, 241), "two columns"),
    ],
)
def test_a_bad_response_is_refused(pair, name, response, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        pair(name)[1].refit(response)


@pytest.mark.filterwarnings("ignore:.*lacks 99")
def test_pooling_two_fits_of_the_same_data_gives_their_posterior(each_pair, new, assert_agree, tmp_path):
    sampled, fit = each_pair
    vbglmm.pool([fit, sampled]).save(tmp_path / "pooled")
    pooled = vbglmm.load(tmp_path / "pooled")
    assert pooled.nobs == fit.nobs and "pooled" in str(pooled.summary())
    for call in (lambda own: own.fixef(), lambda own: own.r2(), lambda own: own.predict(new, kind="link")):
        assert_agree(call(pooled), call(fit))
    assert dict(pooled.to_arviz(effects=False)["posterior"].sizes)["draw"] == 1000


def test_pooled_fits_are_the_mixture_of_their_posteriors(rows):
    """The imputations differ in their covariate, so each fit has coordinates of its own."""
    generator = np.random.default_rng(0)
    imputed = (rows.assign(x=np.where(rows.wave < 2, generator.normal(k, 1, 240), rows.x) + 9) for k in range(3))
    fits = [vbglmm.fit("real ~ x + arm + (x | id)", data, dispersion="~ x", method=VARIATIONAL) for data in imputed]
    pooled = vbglmm.pool(fits)
    for call in (lambda fit: fit.draws(6000), lambda fit: fit.ranef(draws=3000)):
        expected = vbglmm.summarize(pd.concat(map(call, fits)))
        found = vbglmm.summarize(call(pooled))
        assert ((found - expected)[["mean", "sd"]].div(expected["sd"], axis=0).abs() < 0.12).all(axis=None)
    tables = [fit.fixef() for fit in fits]
    within, between = np.mean([own["sd"] ** 2 for own in tables], 0), np.var([own["mean"] for own in tables], 0)
    np.testing.assert_allclose(pooled.fixef()["sd"] ** 2, within + between, rtol=0.05)
    np.testing.assert_allclose(pooled.ranef()["mean"], np.mean([fit.ranef()["mean"] for fit in fits], axis=0))
    assert pooled.predict().index.names[0] == "imputation" and list(pooled.anova().index) == ["x", "arm"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "count ~ scale(x) + (1 | id)"}, "formulas differ"),
        ({"family": "negativebinomial"}, "families differ"),
        ({"priors": {"sd": HalfNormal(1)}}, "priors differ"),
        ({"weights": "cases"}, "weights"),
        ({"data": lambda rows: rows.head(200)}, "different rows"),
        ({"data": lambda rows: rows.assign(arm=rows.arm.replace("b", "c"))}, "parameters differ"),
        ({"data": lambda rows: rows.assign(id=rows.id + 1)}, "levels"),
        ({"data": lambda rows: rows.assign(x=rows.x.mask(rows.wave == 0, 1.0))}, r"scale\(x\) has learned"),
    ],
)
def test_fits_of_different_models_are_not_pooled(rows, change, message):
    model = {"formula": "count ~ scale(x) + arm + (1 | id)", "family": "poisson"}
    data = change.get("data", lambda rows: rows)(rows)
    other = vbglmm.fit(**(model | change | {"data": data}))
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.pool([vbglmm.fit(data=rows, **model), other])


def test_a_pool_of_one_is_refused_and_a_failure_is_passed_on(pair):
    from vbglmm.findings import failure

    fit = pair("slopes")[1]
    with pytest.raises(vbglmm.VbglmmError, match="two fits or more"):
        vbglmm.pool([fit])
    failed = fit._with_posterior(fit._posterior.with_findings(failure("It went astray.")))
    with pytest.warns(vbglmm.ConvergenceWarning, match="In imputation 2: It went astray"):
        assert not vbglmm.pool({"a": fit, "b": failed}).converged
