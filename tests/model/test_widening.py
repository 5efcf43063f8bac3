"""No default prior overrules the data, in any predictor or term."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import vbglmm
from vbglmm.model.histogram import LogHistogram
from vbglmm.priors import HalfT

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")


@pytest.fixture(scope="module")
def doses():
    generator, g = np.random.default_rng(8), np.arange(480) // 16
    dose, effect = generator.lognormal(0, 3, 480), generator.normal(0, 0.4, 30)[g]
    kept = generator.random(480) > special.expit(1.5 - 0.8 * dose)
    shape = np.exp(np.minimum(dose - 1, 15))
    return pd.DataFrame({"g": g, "dose": dose, "site": generator.choice(["u", "v"], 480)}).assign(
        amount=kept * generator.gamma(2, np.exp(effect)),
        count=kept * generator.poisson(np.exp(2.5 + effect)),
        spread=generator.poisson(generator.gamma(shape, np.exp(2 + effect) / shape)),
    )


def maximum_likelihood(log_likelihood, start):
    """Estimates, and standard errors from the Hessian's finite differences."""
    best = optimize.minimize(lambda b: -log_likelihood(b), start, method="Nelder-Mead").x
    steps, signs = 1e-3 * np.eye(len(best)), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(i * j * log_likelihood(best + i * a + j * b) for i, j in signs) for a in steps] for b in steps]
    return best, np.sqrt(np.linalg.inv(-np.array(hessian) / 4e-6).diagonal())


def assert_near(table, estimate, error):
    np.testing.assert_allclose((table["mean"] - estimate) / error, 0.0, atol=0.35)
    np.testing.assert_allclose(table["sd"], error, rtol=0.1)


@pytest.mark.parametrize(
    ("response", "family", "argument", "pieces"),
    [("amount", "gamma", "hurdle", None), ("amount", "gamma", "hurdle", 2), ("count", "poisson", "zero", None)],
)
def test_the_zeros_follow_a_skewed_covariate(doses, response, family, argument, pieces):
    """The counts are too large to have zeros of their own, so both are logistic regressions."""
    fit = vbglmm.fit(f"{response} ~ 1 + (1 | g)", doses, family, pieces=pieces, **{argument: "~ dose + site"})
    X = np.column_stack([np.ones(len(doses)), doses["dose"], doses["site"] == "v"])
    signs = np.where(doses[response] == 0, 1, -1)
    expected = maximum_likelihood(lambda b: special.log_expit(signs * (X @ b)).sum(), [1.5, -0.8, 0.1])
    assert_near(fit.varcorr().filter(like="zero", axis=0), *expected)
    assert fit.converged and f"coefficients of {argument}= was widened" in " ".join(str(fit.summary()).split())


def test_the_dispersion_follows_a_skewed_covariate(doses):
    fit = vbglmm.fit("spread ~ 1 + (1 | g)", doses, "nbinom2", dispersion="~ dose")
    mean = fit.fitted().to_numpy()

    def log_likelihood(b):
        alpha = np.exp(np.minimum(b[0] + b[1] * doses["dose"], 14))
        return stats.nbinom.logpmf(doses["spread"], alpha, alpha / (alpha + mean)).sum()

    estimate, error = maximum_likelihood(log_likelihood, [-1, 1])
    found = fit.varcorr().filter(like="log_alpha", axis=0)["mean"]
    np.testing.assert_allclose((found - estimate) / error, 0.0, atol=1.0)  # the means here are fitted, and not known


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("family", "argument"), [("poisson", "zero"), ("nbinom2", "dispersion")])
def test_a_plateau_is_not_widened(seed, family, argument):
    generator, row = np.random.default_rng(seed), np.arange(6000)
    data = {"y": generator.poisson(5.0, len(row)), "f": np.array(list("abc"))[row % 3]}
    assert "widened" not in str(vbglmm.fit("y ~ 1", data, family, **{argument: "~ f"}).summary())


def test_scales_that_are_far_apart_are_not_pulled_together():
    y = np.random.default_rng(1).normal(size=(2, 15)) * [[1.0], [1e-4]]
    fit = vbglmm.fit("y ~ f", {"y": y.ravel(), "f": np.repeat(["coarse", "fine"], 15)}, dispersion="~ f")
    expected = np.diff(np.log(y.std(axis=1))).item()
    assert fit.varcorr().loc["log_sigma(f[T.fine])", "mean"] == pytest.approx(expected, abs=0.05)


@pytest.fixture(scope="module")
def curve():
    generator = np.random.default_rng(6)
    x = generator.lognormal(0, 1.6, 300)
    eta = 1.5 * np.cos(1.3 * np.log(x))
    return pd.DataFrame({"x": x, "real": generator.normal(eta), "hit": generator.binomial(1, special.expit(eta))})


@pytest.mark.parametrize(("response", "family"), [("real", "gaussian"), ("hit", "binomial")])
def test_a_smooth_of_a_skewed_covariate_is_as_under_a_vague_prior(curve, response, family):
    fit = vbglmm.fit(f"{response} ~ s(x)", curve, family)
    vague = vbglmm.fit(f"{response} ~ s(x)", curve, family, priors={"sd(s(x))": HalfT(3, 1e4)})
    found, expected = fit.predict(kind="link"), vague.predict(kind="link")
    assert ((found["mean"] - expected["mean"]).abs() / expected["sd"]).mean() < 0.15
    assert "sd(s(x)) was widened" in " ".join(str(fit.summary()).split())


def test_a_smooth_that_separates_the_outcomes_is_not_widened(curve):
    with pytest.warns(vbglmm.VbglmmWarning, match="conflicts"):
        fit = vbglmm.fit("I(abs(log(x)) < 1) ~ s(x)", curve, "binomial")
    assert fit.priors["sd(s(x))"] == "HalfT(3, 2.5)"


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_slopes_on_a_skewed_covariate_keep_their_mean_and_spread(spread):
    generator, g = np.random.default_rng(4), np.arange(1200) // 40
    dose = generator.lognormal(0, 3, 1200)
    hit = generator.binomial(1, special.expit(-2 + dose * generator.normal(1.5, spread, 30)[g]))
    fit = vbglmm.fit("hit ~ dose + (0 + dose | g)", {"g": g, "dose": dose, "hit": hit}, "binomial")
    assert fit.fixef().loc["dose", "mean"] == pytest.approx(1.5, abs=0.4)
    assert fit.varcorr().loc["sd(dose|g)", "mean"] == pytest.approx(spread, abs=0.25)
    assert fit.varcorr().loc["sd(dose|g)", "upper"] > 0.2  # 1,200 binary rows cannot rule that out


@pytest.mark.parametrize("model", ["hurdle", "smooth"])
def test_a_saved_fit_is_sampled_under_its_widened_prior(doses, curve, model, tmp_path):
    if model == "hurdle":
        fit = vbglmm.fit("amount ~ 1", doses, "gamma", hurdle="~ dose")
    else:
        fit = vbglmm.fit("real ~ s(x)", curve)
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert loaded.priors == fit.priors and "widened" in str(loaded.summary())
    assert fit.against_mcmc(loaded.mcmc(draws=400, chains=2, effects=False))["shift"].abs().max() < 0.25


@pytest.mark.parametrize("is_lazy", [False, True])
def test_studies_that_agree_keep_their_standard_errors(is_lazy):
    studies = pd.DataFrame({"study": range(4), "y": [1.21, 1.2, 1.19, 1.2], "se": [0.6, 0.3, 0.5, 0.9]})
    table = pytest.importorskip("dask.dataframe").from_pandas(studies, npartitions=2) if is_lazy else studies
    common = vbglmm.fit("y ~ 1", table, se="se")
    assert common.fixef()["sd"].item() == pytest.approx((studies["se"] ** -2).sum() ** -0.5, rel=0.01)
    assert vbglmm.fit("y ~ 1 + (1 | study)", table, se="se").priors["sd(Intercept|study)"] == "HalfT(3, 1.375)"


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-9, 1e9), min_size=2, max_size=30), st.data())
def test_the_median_does_not_depend_on_how_the_values_are_divided(values, data):
    first, second = np.split(np.array(values), [data.draw(st.integers(1, len(values) - 1))])
    assert (LogHistogram.of(first) + LogHistogram.of(second)).median == pytest.approx(np.median(values), rel=1e-3)
