"""Whole fits of the Tweedie, the ordered beta and the inverse Gaussian, and of the links that `Relinked` adds."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import vbglmm
from vbglmm import VbglmmError
from vbglmm.errors import PoleWarning
from vbglmm.families import Response, get_family
from vbglmm.families.distributions.ordered_beta import Cutpoints
from vbglmm.priors import Beta, Fixed, HalfNormal, Normal

FORMULA = "y ~ x + (1 | g)"
LOWER, UPPER = "cutpoint(lower)", "cutpoint(upper)"
# The intercept and the family's parameters.
TRUTHS = {
    "tweedie": (0.3, [1.5, 1.4]),
    "ordbeta": (0.2, [6.0, -1.5, 2.0]),
    "inverse_gaussian": (0.5, [8.0]),
    "inverse_gaussian(inverse)": (3.0, [2.0]),
    "gamma(identity)": (3.0, [6.0]),
    "gaussian(log)": (1.0, [1.0]),
}
each_family = pytest.mark.parametrize("family", TRUTHS)


@functools.cache
def table(family):
    generator, g = np.random.default_rng(3), np.arange(120) // 6
    intercept, auxiliary = TRUTHS[family]
    x = generator.uniform(-1, 1, len(g))
    eta = intercept + 0.4 * x + generator.normal(0, 0.4, 20)[g]
    return pd.DataFrame({"y": get_family(family).sample(generator, eta, auxiliary), "x": x, "g": g, "w": 1 + g % 2})


def fit(family, data=None, formula=FORMULA, **options):
    return vbglmm.fit(formula, table(family) if data is None else data, family, progress=False, **options)


fitted = functools.cache(fit)


def estimates(fit):
    return pd.concat([fit.fixef(), fit.varcorr()])


@each_family
def test_the_variational_fit_is_the_samplers(family):
    assert fitted(family).diagnostics["method"] == "structured"
    ours, exact = estimates(fitted(family)), estimates(fit(family, method="nuts"))
    assert (abs(ours["mean"] - exact["mean"]) < 0.12 * exact["sd"]).all()
    np.testing.assert_allclose(ours["sd"], exact["sd"], rtol=0.12)


@each_family
def test_predictions_and_marginal_means_are_those_of_simulations(family):
    model, new = fitted(family), pd.DataFrame({"x": [0.5], "g": [99]})
    simulated = model.simulate(20_000, new).to_numpy()[0]
    predicted = model.predict(new, kind="response").iloc[0]
    assert predicted["mean"] == pytest.approx(np.nanmean(simulated), rel=0.03)
    assert predicted["sd"] == pytest.approx(np.nanstd(simulated), rel=0.15)
    assert np.mean(simulated < predicted["lower"]) < 0.035
    assert np.mean(simulated <= predicted["upper"]) > 0.965
    assert model.marginal_means({"x": [0.5]})["mean"].item() == pytest.approx(predicted["mean"], rel=0.01)


@each_family
def test_a_fit_with_weights_and_a_dispersion_formula_is_checked_saved_and_read(family, tmp_path):
    model, new = fit(family, dispersion="~ x", weights="w"), table(family).head(3)
    for kind in ("response", "pearson", "deviance"):
        assert np.isfinite(model.residuals(kind)).all()
    assert ((model.r2()["mean"] > 0.0) & (model.r2()["mean"] < 1.0)).all()
    assert "Dispersion: fine" in str(model.check())
    model.save(tmp_path / "fit.vbglmm")
    loaded = vbglmm.load(tmp_path / "fit.vbglmm")
    assert loaded.priors == model.priors
    assert loaded._posterior.parameters.family.units == model._posterior.parameters.family.units
    pd.testing.assert_frame_equal(loaded.predict(new, kind="response"), model.predict(new, kind="response"))


@each_family
def test_quantile_residuals_are_uniform(family):
    generator, (intercept, auxiliary) = np.random.default_rng(0), TRUTHS[family]
    distribution, eta = get_family(family), intercept + generator.uniform(-1, 1, 20_000)
    weights = generator.uniform(0.3, 3.0, len(eta))
    y = distribution.sample(generator, eta, auxiliary, weights=weights)
    below, up_to = distribution.probability_range(Response(y, None, weights), eta, auxiliary)
    assert stats.kstest(below + generator.random(len(y)) * (up_to - below), "uniform").pvalue > 0.01


@pytest.mark.parametrize("family", [name for name in TRUTHS if name != "ordbeta"])
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_other_units_only_rescale_the_results(family, unit):
    data, new = table(family), table(family).head(3)
    rescaled = fit(family, data.assign(y=unit * data["y"])).predict(new) / unit
    # A Tweedie's θ is sheared by the units, so that it is integrated over other points.
    np.testing.assert_allclose(rescaled, fitted(family).predict(new), rtol=0.03 if family == "tweedie" else 1e-4)


@pytest.mark.parametrize("options", [{}, {"dispersion": "~ 1"}, {"priors": {"power": Fixed(1.2)}}])
def test_the_tweedies_prior_is_the_same_in_any_units(options):
    data = table("tweedie")
    model = fit("tweedie", data.assign(y=1e6 * data["y"]), **options)
    draws = model.prior().draws(4000)
    phi = draws["phi"] if "phi" in draws else np.exp(draws["log_phi(Intercept)"])
    variation = np.sqrt(phi * (1e6 * data["y"].mean()) ** (draws["power"] - 2.0))
    assert stats.kstest(variation, lambda x: 2.0 * stats.t.cdf(x, 3) - 1.0).pvalue > 0.001
    power = fit("tweedie", **options).varcorr().loc["power"]
    np.testing.assert_allclose(model.varcorr().loc["power"], power, atol=0.01)


def test_a_tweedies_power_takes_a_beta_prior():
    with pytest.warns(vbglmm.VbglmmWarning, match="conflicts with the data for power"):
        model = fit("tweedie", priors={"power": Beta(800, 200)})
    assert model.varcorr().loc["power", "mean"] > 1.7
    assert model.priors["power"] == "Beta(800, 200) from 1.01 to 2"


def test_a_tweedie_fit_of_poisson_counts_ends_at_the_least_power():
    counts = table("tweedie").assign(y=np.random.default_rng(1).poisson(2.0, 120))
    model = fit("tweedie", counts)
    assert model.converged
    assert model.varcorr().loc["power", "mean"] < 1.2


@pytest.mark.parametrize("priors", [(Normal(1, 2), Normal(0, 1)), (Fixed(0.5), Normal(0, 1)), (Normal(1, 2), Fixed(0))])
def test_the_cutpoints_prior_is_normalised_and_drawn_from(priors):
    block = Cutpoints(priors)
    drawn = block.draw_prior(20_000, np.random.default_rng(0))
    grid = np.linspace(-25, 15, 401)
    axes = [[prior.value] if isinstance(prior, Fixed) else grid for prior in priors]
    theta = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    masses = np.exp(block.log_prior(theta)) * 0.1 ** sum(isinstance(prior, Normal) for prior in priors)
    assert masses.sum() == pytest.approx(1.0, abs=1e-6)
    np.testing.assert_allclose(block.natural(drawn).mean(axis=0), masses @ block.natural(theta), atol=0.03)


def test_the_ordered_betas_mean_and_deviance_include_its_ends():
    family, auxiliary, eta = get_family("ordbeta"), [6.0, -1.5, 2.0], np.array(0.7)
    inner, _ = integrate.quad(lambda y: y * np.exp(family.log_likelihood(Response(np.array(y)), eta, auxiliary)), 0, 1)
    mean = family.overall_mean(family.mean(eta), auxiliary)
    assert mean == pytest.approx(inner + special.expit(0.7 - 2.0))
    residuals = family.residuals(Response(np.array([0.0, 1.0])), np.full(2, mean), auxiliary, "deviance")
    np.testing.assert_allclose(residuals, [-1, 1] * np.sqrt(-2 * special.log_expit([-1.5 - 0.7, 0.7 - 2.0])))


@pytest.mark.parametrize("family", ["gamma(identity)", "inverse_gaussian(inverse)"])
def test_a_mean_that_does_not_exist_is_not_returned_in_silence(family):
    model = fitted(family)
    intercept, slope = model.fixef()["mean"]
    edge = -intercept / slope
    new = pd.DataFrame({"x": [0.0, 0.8 * edge, 3.0 * edge], "g": 99})
    with pytest.warns(PoleWarning, match="2 of 3 rows"):
        predicted = model.predict(new)
    assert (predicted.iloc[:2] > 0.0).all(axis=None)
    assert predicted.iloc[2].isna().all()
    with pytest.warns(PoleWarning, match="gives no mean"):
        means = model.marginal_means({"x": new["x"].tolist()})["mean"]
    np.testing.assert_allclose(means, predicted["mean"], rtol=0.05)
    with pytest.warns(PoleWarning, match="draws are NaN"):
        simulated = model.simulate(200, new)
    assert 0.05 < simulated.iloc[1].isna().mean() < 0.5
    assert not (simulated <= 0.0).any(axis=None)
    with pytest.warns(PoleWarning, match="draws are NaN"):
        assert model.predict(new, draws=200)[1].isna().any()


def test_a_hurdle_under_the_identity_link_has_its_zeros_in_the_mean():
    data = table("gamma(identity)")
    data = data.assign(y=data["y"] * (data.index % 4 > 0))
    model = fit("gamma(identity)", data, hurdle="~ 1")
    assert model.marginal_means()["mean"].item() == pytest.approx(data["y"].mean(), rel=0.05)


def test_families_with_the_same_masses_are_compared_and_others_are_not():
    data = table("tweedie")
    assert len(fitted("tweedie").compare(fit("gamma", data, hurdle="~ 1"))) == 2
    with pytest.raises(VbglmmError, match="tweedie family, which gives each zero a probability"):
        fitted("tweedie").compare(fit("gaussian", data))
    with pytest.raises(VbglmmError, match="response of 1"):
        fitted("ordbeta").compare(fit("tweedie", table("ordbeta")))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("tweedie", {"formula": "I(y - 1) ~ x"}, "is negative"),
        ("tweedie", {"hurdle": "~ 1"}, "tweedie family .* does not take hurdle="),
        ("tweedie", {"priors": {"power": Fixed(2.0)}}, "not inside its range"),
        ("tweedie", {"priors": {"power": Normal(1.5, 0.1)}}, "must be Beta"),
        ("ordbeta", {"formula": "I(100 * y) ~ x"}, "outside 0 to 1"),
        ("ordbeta", {"formula": "round(y) ~ x + offset(x)"}, "Use the binomial"),
        ("ordbeta", {"zero": "~ 1"}, "ordbeta family .* does not take zero="),
        ("ordbeta", {"priors": {LOWER: Fixed(1.0), UPPER: Fixed(0.0)}}, "out of order"),
        ("ordbeta", {"priors": {"cutpoint": HalfNormal(1.0)}}, "must be Normal"),
        ("inverse_gaussian", {"formula": "I(y * (x > 0)) ~ x"}, "needs positive values"),
        ("gaussian(log)", {"formula": "I(-y) ~ x"}, "needs positive means"),
        ("gaussian(log)", {"se": "w"}, "se= needs the gaussian family's identity link"),
        ("gaussian(log)", {"residual": "cs(x | g)"}, "residual= needs the gaussian family's identity link"),
        ("gaussian(log)", {"formula": "Surv(y, x > 0) ~ x"}, r"Surv\(\) response needs the gaussian family's identity"),
        ("gamma(identity)", {"method": "meanfield"}, "gamma family with the identity link"),
    ],
)
def test_bad_input_is_refused_by_its_cause(family, options, message):
    with pytest.raises(VbglmmError, match=message):
        fit(family, **options)


@pytest.mark.parametrize(("family", "end", "words"), [("tweedie", 0.0, "zero"), ("ordbeta", 1.0, "1")])
def test_a_level_with_only_one_end_is_named(family, end, words):
    data = table(family)
    with pytest.warns(vbglmm.VbglmmWarning, match=f"Every outcome is {words} where"):
        fit(family, data.assign(y=data["y"].where(data["w"] == 1, end)), "y ~ factor(w) + (1 | g)")
