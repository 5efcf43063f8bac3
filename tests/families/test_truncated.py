"""Fits of counts that cannot be zero. Their densities and kernels are tested with those of the other families."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm
from vbglmm.families import get_family

FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(scope="module")
def counts():
    generator = np.random.default_rng(11)
    data = pd.DataFrame({"g": np.arange(900) // 30, "x": generator.normal(size=900), "f": np.tile(["a", "b"], 450)})
    mean = np.exp(0.8 + 0.5 * data["x"] + generator.normal(0, 0.5, 30)[data["g"]])
    return data.assign(y=generator.poisson(mean * generator.gamma(3, 1 / 3, 900)))


@pytest.fixture(scope="module")
def positive(counts):
    return counts[counts["y"] > 0]


# From glmmTMB: the intercept, the slope and its SE, the groups' SD and any dispersion, and the first two rows' means.
@pytest.mark.parametrize(
    ("family", "fixed", "error", "others", "means"),
    [
        ("truncated_poisson", [0.8702, 0.4675], 0.0248, [0.4194], [3.762, 6.821]),
        ("truncated_nbinom1", [0.6293, 0.5593], 0.0470, [0.4814, 1.3142], [3.656, 6.758]),
        ("truncated_nbinom2", [0.7476, 0.5010], 0.0403, [0.4386, 2.6709], [3.810, 6.816]),
    ],
)
def test_estimates_are_near_glmmtmbs(family, fixed, error, others, means, positive):
    fit = vbglmm.fit(FORMULA, positive, family)
    np.testing.assert_array_less(np.abs(fit.fixef()["mean"] - fixed), 0.3 * fit.fixef()["sd"])
    np.testing.assert_array_less(np.abs(fit.varcorr()["mean"] - others), 0.6 * fit.varcorr()["sd"])
    assert fit.fixef().loc["x", "sd"] == pytest.approx(error, rel=0.05)
    np.testing.assert_allclose(fit.predict(positive[:2])["mean"], means, rtol=0.03)


def test_the_sampler_agrees(positive):
    fit = vbglmm.fit(FORMULA, positive, "truncated_nbinom2")
    drawn = fit.mcmc(draws=400, chains=2, progress=False).posterior
    for name, row in (("x", fit.fixef().loc["x"]), ("alpha", fit.varcorr().loc["alpha"])):
        assert drawn[name].mean().item() == pytest.approx(row["mean"], abs=0.2 * row["sd"])
        assert drawn[name].std().item() == pytest.approx(row["sd"], rel=0.15)


def test_results_are_of_the_positive_counts(positive, tmp_path):
    fit = vbglmm.fit(FORMULA, positive, "truncated_nbinom2", dispersion="~ f")
    assert fit.fitted().mean() == pytest.approx(positive["y"].mean(), rel=0.01)
    assert np.min(fit.simulate()) == fit.predict(positive[:50], kind="response")["lower"].min() == 1
    assert fit.check().passed
    assert list(fit.check().table.index) == ["dispersion", "outliers"]
    fit.save(tmp_path / "fit")
    loaded = vbglmm.load(tmp_path / "fit")
    assert loaded.family == "truncated_nbinom2"
    pd.testing.assert_frame_equal(loaded.predict(positive[:5]), fit.predict(positive[:5]))


def test_residuals_are_those_of_the_definition():
    y = np.tile([1.0, 1, 1, 2, 2, 3, 5], 300)
    fit = vbglmm.fit("y ~ 1", {"y": y}, "truncated_poisson")
    rates = np.exp(np.append(fit.fixef()["mean"], np.linspace(-12, 3, 3000)))
    chances = stats.poisson.pmf(np.arange(1, 40)[:, None], rates) / stats.poisson.sf(0, rates)
    variance = chances[:, 0] @ np.arange(1, 40) ** 2 - y.mean() ** 2
    np.testing.assert_allclose(fit.residuals("pearson"), (y - y.mean()) / variance**0.5, atol=0.005)
    own = np.log(chances[y.astype(int) - 1])
    np.testing.assert_allclose(fit.residuals("deviance") ** 2, 2 * (own.max(axis=1) - own[:, 0]), atol=0.01)


def test_with_a_hurdle_it_is_the_hurdle_model(counts, positive):
    one, two = (vbglmm.fit(FORMULA, counts, family, hurdle="~ x") for family in ("truncated_nbinom2", "nbinom2"))
    pd.testing.assert_frame_equal(one.varcorr(), two.varcorr())
    alone = vbglmm.fit(FORMULA, positive, "truncated_nbinom2")
    np.testing.assert_allclose(alone.fixef(), one.fixef(), atol=0.01)


@pytest.mark.parametrize("family", ["poisson", "nbinom1", "nbinom2"])
def test_the_checks_advice_for_counts_with_no_zeros_can_be_followed(family, positive):
    report = " ".join(str(vbglmm.fit(FORMULA, positive, family).check()).split())
    assert "hurdle" not in report
    assert re.findall('family="(.*?)"', report) == [f"truncated_{family}"]


@pytest.mark.parametrize(("formula", "rows", "mean", "phi"), [("y ~ 1", 600, 0.02, 2.3), ("y ~ x", 150, 2.0, 5.0)])
def test_the_plateau_of_low_means_is_that_of_the_exact_posterior(formula, rows, mean, phi):
    """Without their zeros, nbinom1 counts of any low mean follow a logarithmic series."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=100_000)
    y = generator.poisson(generator.gamma(mean * np.exp(0.3 * x) / phi, phi))
    fit = vbglmm.fit(formula, {"x": x[y > 0][:rows], "y": y[y > 0][:rows]}, "truncated_nbinom1")
    table = fit.against_mcmc(fit.mcmc(2000, log_likelihood=False, posterior_predictive=False))
    assert fit.converged and table["shift"].abs().max() < 0.15 and table["width_ratio"].between(0.85, 1.15).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, 'is zero in rows.*counts from 1.*hurdle="~ 1"'),
        ({"zero": "~ 1"}, "use hurdle="),
        ({"dispersion": "~ f"}, "Use 'truncated_nbinom2'"),
    ],
)
def test_what_is_refused(options, message, counts):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit(FORMULA, counts, "truncated_poisson", **options)


@pytest.mark.parametrize("name", ["poisson", "negativebinomial", "nbinom1"])
def test_the_chance_of_zero_is_that_of_the_definition(name):
    means, dispersion = np.array([1e-8, 0.3, 4.0, 900.0]), 1.7
    sizes = {"negativebinomial": dispersion, "nbinom1": means / dispersion}.get(name)
    expected = stats.poisson.logpmf(0, means) if sizes is None else -sizes * np.log1p(means / sizes)
    found = get_family(name).log_chance_of_zero(np.log(means), [dispersion] * (sizes is not None))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
