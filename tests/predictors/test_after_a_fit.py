"""The calls that follow a fit with several predictors agree with one another, and with its draws."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import special, stats

import vbglmm
from vbglmm import plots

MODELS = {
    "zero": {"formula": "count ~ x + arm + (1 | p | g)", "family": "poisson", "zero": "~ arm + (1 | p | g)"},
    "dispersion": {"formula": "noisy ~ x + arm + (1 | g)", "dispersion": "~ (1 | g)"},
    "categories": {"formula": "choice ~ x + arm + (1 | g)", "family": "categorical"},
    "mvbind": {"formula": "mvbind(a, b) ~ x + arm + (1 | p | g)"},
    "list": {
        "formula": ["a ~ x + arm + (1 | p | g)", "event ~ x + arm + (1 | p | g)"],
        "family": ["gaussian", "binomial"],
    },
    "curve": {
        "formula": "decay ~ top * exp(-exp(rate) * t)",
        "nonlinear": {"top": "~ x + (1 | g)", "rate": "~ arm + (1 | g)"},
    },
}


@pytest.fixture(scope="module")
def fits(study):
    return {name: vbglmm.fit(data=study, **arguments) for name, arguments in MODELS.items()}


@pytest.fixture(params=MODELS)
def fit(request, fits):
    return fits[request.param]


def test_names_follow_one_rule(fits):
    assert fits["zero"].varcorr().index.tolist() == [
        "sd(Intercept|g)",
        "sd(zero(Intercept)|g)",
        "cor(Intercept,zero(Intercept)|g)",
        "zero(Intercept)",
        "zero(arm[T.treated])",
    ]
    assert {"sigma(a)", "sigma(b)", "rescor(a,b)"} < set(fits["mvbind"].varcorr().index)
    assert "cor(car(Intercept),foot(Intercept)|g)" in fits["categories"].varcorr().index
    assert {"top(x)", "rate(arm[T.treated])"} < set(fits["curve"].fixef().index)


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_fit_is_the_same(fit, rows, study, tmp_path):
    fit.save(tmp_path / "fit", rows=rows)
    loaded = vbglmm.load(tmp_path / "fit")
    assert str(loaded.summary(priors=True)) == str(fit.summary(priors=True))
    new = study.head(4).assign(g=[0, 1, 99, 99])
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    if rows:
        pd.testing.assert_frame_equal(loaded.simulate(2), fit.simulate(2))


def test_the_right_model_passes_its_checks_and_finds_its_effect(fit):
    assert fit.converged
    assert fit.check().table["p"].min() > 0.002
    tests = fit.anova()["p"]
    assert tests[[("x" in str(label)) for label in tests.index]].min() < 0.001


def test_the_score_prefers_the_right_model(fits, study):
    plain = vbglmm.fit("noisy ~ x + arm + (1 | g)", study)
    assert vbglmm.compare({"plain": plain, "varied": fits["dispersion"]}, folds=3).index[0] == "varied"
    apart = vbglmm.fit(["a ~ x + arm + (1 | p | g)", "b ~ x + arm + (1 | p | g)"], study)
    assert vbglmm.compare({"apart": apart, "joint": fits["mvbind"]}, folds=3).index[0] == "joint"


def test_simulations_have_the_predicted_means_and_correlation(fits, study):
    rows = study.head(5)
    counts = fits["zero"].simulate(4000, rows, effects="conditional")
    np.testing.assert_allclose(counts.mean(axis=1), fits["zero"].predict(rows)["mean"], rtol=0.1)
    choices = fits["categories"].simulate(4000, rows, effects="conditional")
    expected = fits["categories"].predict(rows)["mean"]["foot"]
    np.testing.assert_allclose((choices == "foot").mean(axis=1), expected, atol=0.03)

    pairs = fits["mvbind"].simulate(4000, rows.drop(columns=["a", "b"]), effects="zero")
    found = np.corrcoef(*(pairs.xs(name, axis=1, level="response").iloc[0] for name in "ab"))[0, 1]
    assert found == pytest.approx(fits["mvbind"].varcorr().loc["rescor(a,b)", "mean"], abs=0.06)


def test_a_curve_at_no_effects_is_the_curve_of_the_draws(fits, assert_near):
    draws = fits["curve"].draws(8000)
    rate = np.exp(draws["rate(Intercept)"] + draws["rate(arm[T.treated])"])
    expected = ((draws["top(Intercept)"] + 2 * draws["top(x)"]) * np.exp(-1.5 * rate)).to_frame()
    row = pd.DataFrame({"x": [2.0], "t": 1.5, "arm": "treated", "g": 0})
    assert_near(fits["curve"].predict(row, effects="zero"), vbglmm.summarize(expected), gap=0.06)
    difference = fits["curve"].part("rate").marginal_differences("arm")
    assert_near(difference, fits["curve"].fixef().loc[["rate(arm[T.treated])"]], gap=0.06)


def test_arviz_has_the_likelihood_of_its_own_draws(fits, study):
    data = fits["zero"].to_arviz(50, 1)
    draw = data.posterior.isel(chain=0, draw=7)
    is_treated = (study["arm"] == "treated").to_numpy()
    of_mean, of_zero = (draw[name].to_numpy()[study["g"]] for name in ("1|g", "zero(Intercept)|g"))
    mean = np.exp(draw["Intercept"].item() + draw["x"].item() * study["x"] + draw["arm"].item() * is_treated + of_mean)
    zero = special.expit(draw["zero(Intercept)"].item() + draw["zero(arm[T.treated])"].item() * is_treated + of_zero)
    expected = np.log(zero * (study["count"] == 0) + (1 - zero) * stats.poisson.pmf(study["count"], mean))
    np.testing.assert_allclose(data.log_likelihood["count"][0, 7], expected, atol=1e-4)


def test_mcmc_agrees(fit):
    comparison = fit.against_mcmc()
    assert comparison["shift"].abs().max() < 0.25


def test_a_curves_figure_has_the_predictions(fit):
    plots.coefficients(fit)
    plots.caterpillar(fit)
    plots.curve(fit.part("a") if fit.fixef().index[0] == "a(Intercept)" else fit, "x")
    assert all(np.isfinite(line.get_ydata()).all() for line in plt.gca().lines) and plt.gca().lines
    plt.close("all")


def test_simulating_from_chosen_values_and_refitting(study):
    values = {"top(Intercept)": 5.0, "rate(Intercept)": 0.5, "sd(top(Intercept)|g)": 0.5, "sigma": 0.1}
    arguments = {"nonlinear": {"top": "~ (1 | g)", "rate": "~ 1"}}
    response = vbglmm.simulate("y ~ top * exp(-rate * t)", study, parameters=values, **arguments)
    fit = vbglmm.fit("decay ~ top * exp(-rate * t)", study, **arguments).refit(response.iloc[:, 0])
    found = pd.concat([fit.fixef(), fit.varcorr()])
    assert ((found["mean"] - pd.Series(values)).abs() < 3.5 * found["sd"]).all()


def test_a_formula_chooses_its_terms_in_every_predictor(fit, study):
    rows = study.head(5)
    pd.testing.assert_frame_equal(fit.predict(rows, effects="~(1 | g)", draws=20), fit.predict(rows, draws=20))


def test_a_formula_leaves_out_the_terms_that_it_does_not_name(study):
    fit = vbglmm.fit("count ~ x + (0 + x | g)", study, "poisson", zero="~ 1 + (1 | g)")
    rows = study.head(5)
    for terms, kind, same in [
        ("~(1 | g)", "zero", "conditional"),
        ("~(1 | g)", "link", "zero"),
        ("~(0 + x | g)", "zero", "zero"),
        ("~(0 + x | g)", "link", "conditional"),
    ]:
        chosen, expected = (fit.predict(rows, kind=kind, effects=own)["mean"] for own in (terms, same))
        np.testing.assert_allclose(chosen, expected, atol=0.01)


def test_a_formula_chooses_a_series_in_every_level_and_the_first_level_is_said_to_matter(study):
    rows = study.head(150).assign(step=np.arange(150) % 5)
    with pytest.warns(vbglmm.VbglmmWarning, match="against 'bus' has its own ar1.*depend on which level is first"):
        fit = vbglmm.fit("choice ~ ar1(step)", rows, "categorical")
    pd.testing.assert_frame_equal(fit.predict(rows, effects="~ar1(step)", draws=20), fit.predict(rows, draws=20))


@pytest.mark.parametrize(
    ("formula", "family"), [("mvbind(one, two) ~ x", "gaussian"), ("cbind(one, two, three) ~ x", "categorical")]
)
def test_a_refit_refuses_a_table_of_responses_in_another_order(study, formula, family):
    counts = np.random.default_rng(0).multinomial(9, [0.2, 0.3, 0.5], len(study))
    responses = pd.DataFrame(counts, study.index, ["one", "two", "three"])
    fit = vbglmm.fit(formula, study.join(responses), family)
    pd.testing.assert_frame_equal(fit.refit(responses).fixef(), fit.fixef())
    with pytest.raises(vbglmm.VbglmmError, match="index differs"):
        fit.refit(responses.iloc[::-1])


@pytest.mark.parametrize(
    ("values", "family"), [([0, 1, 2], "ordinal"), ([1, 3, 5], "ordinal"), ([0, 1, 1], "binomial")]
)
def test_categories_compare_with_the_same_levels_in_any_coding(study, values, family):
    """With no covariate, both models give each level its share of the rows."""
    rows = study.assign(y=np.take(values, pd.factorize(study["choice"])[0]))
    scores = vbglmm.compare({own: vbglmm.fit("y ~ 1", rows, own) for own in ("categorical", family)})
    assert scores["diff"].abs().max() < 0.5


def test_counts_of_three_categories_do_not_compare_with_those_of_two(study):
    rows = study.assign(
        **dict(zip("uvw", np.random.default_rng(0).multinomial(9, [0.2, 0.3, 0.5], len(study)).T, strict=True))
    )
    fits = [vbglmm.fit("cbind(u, v, w) ~ x", rows, "categorical"), vbglmm.fit("cbind(u, v + w) ~ x", rows, "binomial")]
    with pytest.raises(vbglmm.VbglmmError, match="responses differ"):
        vbglmm.compare(fits)


@pytest.mark.parametrize(("response", "family"), [("y", "poisson"), ("cbind(y, 60 - y)", "binomial")])
def test_a_count_is_missing_where_its_curve_is_not_defined(response, family):
    times = np.arange(120) % 6 + 1.0
    rows = pd.DataFrame({"t": times, "y": np.random.default_rng(0).poisson(20 * times / (2 + times))})
    fit = vbglmm.fit(f"{response} ~ log(top * t / (half + t))", rows, family, nonlinear={"top": "~ 1", "half": "~ 1"})
    new = pd.DataFrame({"t": [3.0, -0.01], "y": 0})
    with pytest.warns(vbglmm.VbglmmWarning, match="not defined"):
        simulated = fit.simulate(20, newdata=new)
        predicted = fit.predict(new, kind="response")
    for found in (simulated, predicted):
        assert found.iloc[0].notna().all()
        assert found.iloc[1].isna().all()


def test_a_refit_predicts_a_missing_response_from_the_new_others(study):
    new = study.assign(a=study["a"] + np.random.default_rng(0).normal(size=len(study)))
    refitted = vbglmm.fit("mvbind(a, b) ~ x", study).refit(new[["a", "b"]])
    fresh = vbglmm.fit("mvbind(a, b) ~ x", new)
    pd.testing.assert_frame_equal(refitted.predict(kind="response"), fresh.predict(kind="response"))


def test_a_mediator_is_not_refitted_but_a_change_from_a_baseline_is(study):
    with pytest.raises(vbglmm.VbglmmError, match="'a' is both a response and on the right"):
        vbglmm.fit(["a ~ x", "noisy ~ a + x"], study).refit(study[["a", "noisy"]])
    change = vbglmm.fit("I(a - x) ~ x", study)
    pd.testing.assert_frame_equal(change.refit(study["a"] - study["x"]).fixef(), change.fixef())


def test_the_labels_of_one_of_several_responses_keep_their_meaning(study):
    rows = study.assign(passed=np.where(study["event"], "yes", "no"))
    swapped = rows.assign(passed=pd.Categorical(rows["passed"], ["yes", "no"]))
    fits = [vbglmm.fit(["b ~ x", "passed ~ x"], own, ["gaussian", "binomial"]) for own in (rows, swapped)]
    assert "success in passed is 'no'" in str(fits[1].summary())
    pd.testing.assert_frame_equal(fits[1].refit(rows[["b", "passed"]]).fixef(), fits[1].fixef())
    with pytest.raises(vbglmm.VbglmmError, match="the order of levels"):
        vbglmm.pool(fits)
    with pytest.raises(vbglmm.VbglmmError, match="The new 'b' is missing in"):
        fits[0].refit(rows[["b", "passed"]].assign(b=np.nan))


def test_several_responses_with_different_trials_are_not_compared(study):
    formulas = (["a ~ x", f"cbind(event, {failures}) ~ x"] for failures in ("2 - event", "3 - event"))
    fits = [vbglmm.fit(own, study, ["gaussian", "binomial"]) for own in formulas]
    with pytest.raises(vbglmm.VbglmmError, match="different numbers of trials"):
        vbglmm.compare(fits)
