"""All that a `Fit` offers, on sampled fits, held against the variational fits of the same easy models."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import vbglmm
from vbglmm import plots
from vbglmm.priors import Fixed

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_estimates_agree(each_pair, assert_agree):
    sampled, variational = each_pair
    assert sampled.converged
    assert sampled.diagnostics["method"] == "nuts"
    assert sampled.priors == variational.priors
    assert sampled.log_evidence == sampled.elbo == pytest.approx(variational.log_evidence, abs=0.1)
    assert "sampled by NUTS" in sampled.summary(priors=True)._repr_html_()
    assert_agree(sampled.fixef(), variational.fixef())
    is_bounded = sampled.varcorr().index != "alpha"  # the tail of a negative binomial's has no useful SD
    assert_agree(sampled.varcorr()[is_bounded], variational.varcorr()[is_bounded])
    np.testing.assert_allclose(sampled.fixef()["sd"], variational.fixef()["sd"], rtol=0.1)
    np.testing.assert_allclose(np.diag(sampled.vcov()), sampled.fixef()["sd"] ** 2)
    assert list(sampled.draws(3)) == list(variational.draws(3))
    assert sampled.coef().keys() == variational.coef().keys()
    if sampled.coef():
        assert_agree(sampled.ranef(), variational.ranef(), ends=0.4)


def test_the_predictions_and_means_agree(each_pair, new, assert_agree):
    sampled, variational = each_pair
    for call in (
        lambda fit: fit.predict(new, kind="link"),
        lambda fit: fit.predict(new, effects="marginal"),
        lambda fit: fit.marginal_means(newdata=new, scale="link"),
        lambda fit: fit.marginal_means(newdata=new),
        lambda fit: fit.r2(),
    ):
        assert_agree(call(sampled), call(variational))
    # The ends of an interval for a count move by whole numbers.
    assert_agree(*(fit.predict(new, kind="response", effects="zero") for fit in each_pair), ends=2.5)


def test_the_rows_can_be_checked_and_simulated(each_pair, rows, new):
    sampled, _ = each_pair
    is_kept = sampled.design.kept
    for values in (sampled.fitted(), sampled.residuals(), sampled.simulate(2)["sim_2"]):
        assert values.index.equals(rows.index)
        np.testing.assert_array_equal(values.notna(), is_kept)
    assert sampled.simulate(2, new, effects="conditional").notna().all(axis=None)
    assert sampled.residuals("quantile", by_case=True).dropna().between(0.0, 1.0).all()
    assert sampled.check().table["p"].between(0.0, 1.0).all()


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("slopes", lambda fit, new: fit.contrast({"sum": {"x": 1, "arm[T.b]": 1}})),
        ("slopes", lambda fit, new: fit.predict(new, effects="~ (1 | id)")),
        ("slopes", lambda fit, new: fit.predict(new, kind="response")),
        ("slopes", lambda fit, new: fit.marginal_differences("arm", weights="equal")),
        ("crossed", lambda fit, new: fit.icc()),
        ("crossed", lambda fit, new: fit.predict(new, effects=["rater"])),
        ("ordinal", lambda fit, new: fit.predict(new)),
        ("ordinal", lambda fit, new: fit.marginal_means({"x": [0, 1]}, new)),
        ("inflated", lambda fit, new: fit.predict(new, kind="zero")),
        ("hurdle", lambda fit, new: fit.marginal_differences({"x": [0, 1]}, new, ratio=True)),
        ("dispersion", lambda fit, new: fit.predict(new, kind="dispersion")),
        ("errors", lambda fit, new: fit.icc()),
        ("transformed", lambda fit, new: fit.predict(new, scale="original")),
        ("transformed", lambda fit, new: fit.marginal_means(newdata=new, scale="original")),
        ("dropped", lambda fit, new: fit.predict()),
    ],
)
def test_the_results_that_only_some_models_have_agree(pair, new, assert_agree, name, call):
    assert_agree(*(call(fit, new) for fit in pair(name)))


def test_ratios_chances_and_coefficients_come_from_the_same_draws(pair):
    sampled, _ = pair("crossed")
    slope = sampled.to_arviz(effects=False).posterior["x"].to_numpy().ravel()
    np.testing.assert_allclose(sampled.ratios().loc["x"], np.exp(np.quantile(slope, [0.5, 0.025, 0.975])), rtol=2e-3)
    assert sampled.contrast({"x": 1})["p_positive"].item() == np.mean(slope > 0)
    own = sampled.ranef().query("group == 'rater'")["mean"].to_numpy()
    np.testing.assert_allclose(sampled.coef()["rater"]["Intercept"], own + sampled.fixef().loc["Intercept", "mean"])


def test_draws_repeat_only_once_all_have_been_given(pair):
    sampled, _ = pair("slopes")
    held = sampled.to_arviz(effects=False).posterior["x"].to_numpy().ravel()
    np.testing.assert_array_equal(np.sort(sampled.draws(2 * len(held))["x"]), np.sort(held).repeat(2))


def test_a_known_parameter_has_no_spread(pair):
    for fit in pair("known"):
        assert fit.varcorr().loc["sigma"].tolist() == [1.0, 0.0, 1.0, 1.0]


def test_effects_alone_have_their_closed_form(rows):
    priors = {"sigma": Fixed(1.0), "sd(Intercept|id)": Fixed(0.5)}
    fit = vbglmm.fit("real ~ 0 + (1 | id)", rows, priors=priors, method="nuts")
    precision = 6 + 0.5**-2
    assert fit.converged
    np.testing.assert_allclose(fit.ranef()["mean"], rows.groupby("id")["real"].sum() / precision, atol=0.025)
    np.testing.assert_allclose(fit.ranef()["sd"], precision**-0.5, rtol=0.06)


@pytest.mark.parametrize("name", ["hurdle", "slopes"])
def test_checks_find_what_they_do_in_the_variational_fit(pair, name):
    sampled, variational = pair(name)
    columns = ["observed", "expected"]
    np.testing.assert_allclose(sampled.check().table[columns], variational.check().table[columns], 0.05, 0.2)
    assert stats.kstest(sampled.residuals("quantile"), "uniform").pvalue > 0.001


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("name", ["known", "crossed", "no_variances"])
def test_a_sampled_and_a_variational_fit_score_alike(pair, name, average):
    table = vbglmm.compare(dict(zip(["sampled", "variational"], pair(name), strict=True)), 2, average=average)
    assert table["diff"].abs().max() < (1.5 if average else 0.3)  # an average rests on 200 draws
    assert table.attrs["refitted"]["sampled"] == table.attrs["refitted"]["variational"]


def test_the_shortcut_serves_a_sampled_fit_with_a_known_parameter(make_panel):
    data = make_panel(120, 3)
    sampled, variational = (
        vbglmm.fit("real ~ x + (1 | id)", data, priors={"sigma": Fixed(1.0)}, method=method).lpds()
        for method in ("nuts", "structured")
    )
    assert not sampled.refitted
    assert sampled.total == pytest.approx(variational.total, abs=0.3)


def test_related_levels_score_alike(pair):
    sampled, variational = (fit.lpds(2) for fit in pair("pedigree"))
    np.testing.assert_allclose(sampled.by_group["lpds"], variational.by_group["lpds"], atol=0.1)


def test_equal_calls_give_equal_results_and_another_seed_does_not(pair, fit_by, rows, new):
    first, second = pair("ordinal")[0], fit_by("ordinal", vbglmm.NUTS())
    assert str(first.summary()) == str(second.summary())
    for call in (vbglmm.Fit.draws, vbglmm.Fit.ranef, vbglmm.Fit.simulate, lambda fit: fit.predict(new)):
        pd.testing.assert_frame_equal(call(first), call(second), check_exact=True)
    pd.testing.assert_frame_equal(first.predict(new.tail(1)), first.predict(new).tail(1))
    other = vbglmm.fit(first.formula, rows, "ordinal", method="nuts", seed=1)
    assert not np.isin(other.draws()["x"], first.draws()["x"]).any()


@pytest.mark.parametrize(
    "draw",
    [
        plots.coefficients,
        plots.caterpillar,
        plots.shrinkage,
        plots.residuals,
        plots.quantile_residuals,
        plots.predictive,
        plots.bound,
        lambda fit: plots.curve(fit, "x"),
        lambda fit: plots.against_mcmc(fit, fit.draws()),
    ],
)
@pytest.mark.parametrize("name", ["slopes", "ordinal"])
def test_plots_cover_the_ground_of_the_variational_fits(pair, name, draw):
    sampled, variational = (np.ravel(draw(fit))[0] for fit in pair(name))
    assert sampled.get_xlabel() == variational.get_xlabel()
    assert len(sampled.lines) == len(variational.lines)
    np.testing.assert_allclose(sampled.get_xlim(), variational.get_xlim(), atol=0.15 * np.ptp(variational.get_xlim()))
    pyplot.close("all")
