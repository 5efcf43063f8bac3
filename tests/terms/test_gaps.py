"""A series keeps its correlation however far apart its times are, and whatever their unit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm
from vbglmm.priors import Fixed

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")


@pytest.fixture(scope="module")
def quarterly():
    generator = np.random.default_rng(21)
    days = np.cumsum(generator.integers(60, 130, (40, 5)), axis=1)
    roots = np.linalg.cholesky(0.6 ** (np.abs(days[:, :, None] - days[:, None]) / 91))
    y = (roots @ generator.normal(size=(40, 5, 1))).ravel()
    return pd.DataFrame({"id": np.arange(200) // 5, "arm": np.arange(200) // 5 % 2, "day": days.ravel(), "y": y})


def regular(correlation):
    generator, t = np.random.default_rng(9), np.arange(8)
    y = generator.normal(size=(30, 8)) @ np.linalg.cholesky(correlation ** np.abs(t[:, None] - t)).T
    return pd.DataFrame({"id": np.arange(240) // 8, "t": np.tile(t, 30), "y": y.ravel()})


@pytest.mark.parametrize("unit", [1, 86_400])
def test_irregular_visits_agree_with_nlme(quarterly, unit):
    """corCAR1 gives a quarter's correlation as 0.617 (0.499 to 0.723), and the arm's standard error as 0.207."""
    data = quarterly.assign(time=quarterly["day"] * unit + np.arange(200) % unit)
    fit = vbglmm.fit("y ~ arm + ar1(time | id)", data, priors={"sigma": Fixed(0.02)})
    found = np.quantile(fit.draws(8000)["rho(ar1(time|id))"] ** (91 * unit), [0.025, 0.5, 0.975])
    np.testing.assert_allclose(found, [0.499, 0.617, 0.723], atol=0.02)
    assert fit.fixef().loc["arm", "sd"] == pytest.approx(0.207, rel=0.05)


def test_the_sampler_has_the_same_prior(quarterly):
    fit = vbglmm.fit("y ~ arm + ar1(day | id)", quarterly, priors={"sigma": Fixed(0.3)})
    assert fit.against_mcmc(fit.mcmc(draws=600, chains=2, effects=False))["shift"].abs().max() < 0.25


@pytest.mark.parametrize(("times", "low"), [([0, 1, 2, 4], -1.0), ([0, 30, 60, 90], -1.0), ([0, 199, 399, 600], 0.0)])
def test_the_correlation_of_neighbours_is_uniform_a_priori(make_model, times, low):
    table = {"id": np.repeat([1, 2], 4), "t": np.tile(times, 2), "y": np.arange(8.0)}
    variance = make_model("y ~ ar1(t | id)", table).parameters.variance
    theta = np.tile(variance.typical(), (20_001, 1))
    theta[:, 1] = np.linspace(-10, 10, len(theta))
    below = np.cumsum(np.exp(variance.log_prior(theta)))
    natural = variance.natural(theta)
    neighbours = np.sign(natural[:, 1]) * np.abs(natural[:, 1]) ** np.median(np.diff(times))
    np.testing.assert_allclose(below / below[-1], stats.uniform(low, 1 - low).cdf(neighbours), atol=0.005)
    np.testing.assert_allclose(below / below[-1], variance.prior_probabilities(natural)[:, 1], atol=0.005)


@pytest.mark.parametrize(("correlation", "step"), [(0.7, 30), (0.7, 7), (-0.6, 2)])
def test_the_unit_of_time_changes_only_rho(correlation, step, tmp_path):
    data = regular(correlation)
    one = vbglmm.fit("y ~ ar1(t | id)", data)
    vbglmm.fit("y ~ ar1(t | id)", data.assign(t=step * data["t"])).save(tmp_path / "fit")
    other = vbglmm.load(tmp_path / "fit")
    rho, expected = (fit.draws(2000)["rho(ar1(t|id))"].median() for fit in (other, one))
    assert np.sign(rho) * abs(rho) ** step == pytest.approx(expected, abs=0.01)
    ahead = pd.DataFrame({"id": 3, "t": [7, 8, 9]})
    forecast = other.predict(ahead.assign(t=step * ahead["t"]))
    np.testing.assert_allclose(forecast["mean"], one.predict(ahead)["mean"], atol=0.02)
    between = other.predict(pd.DataFrame({"id": 3, "t": [7 * step + 1]}))
    assert np.isfinite(between.to_numpy()).all() and between["sd"].item() > forecast["sd"].iloc[0]


def test_a_fixed_rho_is_for_one_unit_of_time():
    data = regular(0.7)
    weekly, daily = (
        vbglmm.fit("y ~ ar1(t | id)", data.assign(t=step * data["t"]), priors={"rho(ar1(t|id))": Fixed(rho)})
        for step, rho in ((1, 0.9**7), (7, 0.9))
    )
    assert daily.elbo == pytest.approx(weekly.elbo, abs=0.01)
