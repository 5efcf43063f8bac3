"""The default priors follow the model and not its coding, give way to the data, and name any prior that does not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, special, stats

import vbglmm
from vbglmm import Priors
from vbglmm.model.scales import Moments
from vbglmm.priors import HalfNormal, Normal

pytestmark = pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")
DOSES = [0, 0.2, 0.4, 0.7, 1, 2, 3, 4, 8, 50, 400, 2000]


@pytest.fixture(scope="module")
def panel():
    generator, g, t = np.random.default_rng(5), np.repeat(np.arange(24), 12), np.tile(np.arange(12) - 5.0, 24)
    f, effect = np.array(list("abc"))[g % 3], generator.normal(size=24)[g]
    y = 4 + effect + 0.3 * t * (f == "b") - 0.06 * t**2 + 0.01 * t**3 + generator.normal(size=len(g))
    dose = np.tile(DOSES, 24)
    hit = generator.binomial(1, special.expit(-2 + dose + 0.3 * effect))
    return pd.DataFrame({"g": g, "t": t, "year": 1998 + t, "f": f, "y": y, "dose": dose, "hit": hit, "effect": effect})


def fixed_part(formula, data, **arguments):
    return vbglmm.fit(formula, data, **arguments).predict(kind="link", effects="zero")


def logistic_regression(X, y):
    """Maximum likelihood, with standard errors."""
    found = optimize.minimize(
        lambda b: -special.log_expit((2 * y - 1) * (X @ b)).sum(), np.eye(X.shape[1])[1], method="Nelder-Mead"
    )
    p = special.expit(X @ found.x)
    return found.x, np.sqrt(np.linalg.inv(X.T * (p * (1 - p)) @ X).diagonal())


@pytest.mark.parametrize(
    "coding",
    [
        "f * year + I(year^2) + I(year^3)",
        "f + poly(t, 3) + I((f == 'b') * t / 1000) + I((f == 'c') * t)",
        "0 + f + f:year + I(t^2) + I(t^3)",
        "relevel(f, 'c') * I(t + 1.6e9) + I(t^2) + I(t^3)",
    ],
)
def test_the_fixed_part_does_not_depend_on_its_coding(panel, coding):
    expected = fixed_part("y ~ f * t + I(t^2) + I(t^3) + (1 | g)", panel)
    found = fixed_part(f"y ~ {coding} + (1 | g)", panel)
    assert (found - expected).div(expected["sd"], axis=0).abs().to_numpy().max() < 0.02


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(30, 1e5), st.floats(-6, 6))
def test_a_random_slope_does_not_depend_on_a_distant_origin_or_on_units(panel, origin, log_unit):
    moved = panel.assign(t=(panel["t"] + origin) * 10**log_unit)
    one, two = (vbglmm.fit("y ~ t + (t | g)", data) for data in (panel.assign(t=panel["year"]), moved))
    expected = one.predict(kind="link")
    gaps = (two.predict(kind="link") - expected).div(expected["sd"], axis=0).abs().max()
    assert gaps["mean"] < 0.01 and gaps["sd"] < 0.05  # the two fits have different samples of θ
    slopes = [fit.varcorr().loc["sd(t|g)", "mean"] for fit in (one, two)]
    assert slopes[1] * 10**log_unit == pytest.approx(slopes[0], rel=0.02)


@pytest.mark.parametrize("fixed", ["f * t", "0 + f + t", "0 + t + I(t^2)"])
@pytest.mark.parametrize("named", [{}, {"t": Normal(3, 0.5)}])
def test_the_prior_is_the_documented_one(make_model, panel, fixed, named):
    model = make_model(f"y ~ {fixed} + (1 | g)", panel, priors=Priors(named))
    X, own, s, c = model.X.toarray(), model.parameters.fixed, panel["y"].std(), panel["y"].mean()
    constant = np.linalg.lstsq(X, np.ones(len(X)))[0]
    mean, covariance = 0 * constant, 2.5**2 * (s**2 + c**2) * np.linalg.inv(X.T @ X / len(X))
    if np.allclose(X @ constant, 1):
        mean = c * constant
        covariance = (2.5 * s) ** 2 * (np.linalg.inv(X.T @ X / len(X)) + 3 * np.outer(constant, constant))
    beta = np.random.default_rng(0).normal(size=(5, len(mean)))
    expected, k = stats.multivariate_normal(mean, covariance).logpdf(beta), own.names.index("t")
    if named:
        default = stats.norm(mean[k], covariance[k, k] ** 0.5)
        expected += stats.norm(3, 0.5).logpdf(beta[:, k]) - default.logpdf(beta[:, k])
    np.testing.assert_allclose(own.prior.log_density(beta @ own.to_working.T), expected)


def test_moments_of_a_wide_sparse_matrix_keep_their_digits():
    generator = np.random.default_rng(0)
    dummies, t = np.eye(30)[generator.integers(30, size=5000)], generator.normal(size=5000)
    near, far = (np.column_stack([dummies, dummies[:, 0] * (t + origin), np.zeros(5000)]) for origin in (0.0, 1e9))
    moments = Moments.of(sparse.csr_array(far[:4500])) + Moments.of(far[4500:])
    shifted = np.eye(32)
    shifted[0, 30] = -1e9
    coordinates = moments.coordinates @ shifted
    np.testing.assert_allclose(coordinates.T @ coordinates, near.T @ near / 5000, atol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"pieces": 3}, {"priors": {"dose": Normal(0, 5)}}])
def test_a_skewed_covariate_widens_the_default(panel, arguments):
    fit = vbglmm.fit("hit ~ dose + (1 | g)", panel, "binomial", **arguments)
    estimate, error = logistic_regression(fit.design.X.toarray(), panel["hit"].to_numpy())
    assert fit.converged and "widened" in str(fit.summary())
    assert fit.fixef().loc["dose", "sd"] == pytest.approx(error[1], rel=0.2)
    assert np.abs((fit.fixef()["mean"] - estimate) / fit.fixef()["sd"]).max() < 0.7


def test_dask_and_the_sampler_widen_it_too(panel):
    frame = pytest.importorskip("dask.dataframe").from_pandas(panel, npartitions=3)
    fit = vbglmm.fit("hit ~ dose + (1 | g)", frame, "binomial", pieces=2)
    table = fit.against_mcmc(vbglmm.mcmc("hit ~ dose + (1 | g)", panel, "binomial", draws=400, chains=2))
    assert table.loc["dose", "median"] > 0.7 and table["shift"].abs().max() < 0.3


def test_one_outlier_does_not_flatten_a_slope(panel):
    data = panel[panel["dose"] < 5].reset_index(drop=True)
    wild = pd.concat([data, data[:1].assign(dose=1e6, hit=1)])
    without, with_it = (vbglmm.fit("hit ~ dose + (1 | g)", rows, "binomial").fixef() for rows in (data, wild))
    assert with_it.loc["dose", "mean"] == pytest.approx(without.loc["dose", "mean"], abs=0.05)


def test_widening_keeps_off_separated_outcomes(panel):
    with pytest.warns(vbglmm.VbglmmWarning, match="separates"):
        fit = vbglmm.fit("I(t > 0) ~ t + (1 | g)", panel, "binomial")
    assert "widened" not in str(fit.summary()) and fit.fixef().loc["t", "upper"] < 10
    data = panel.assign(low=(panel["g"] < 6) & (panel["dose"] < 1))
    data["hit"] *= ~data["low"]
    with pytest.warns(vbglmm.VbglmmWarning, match="Every outcome"):
        fixef = vbglmm.fit("hit ~ dose + low + (1 | g)", data, "binomial").fixef()
    assert 0.6 < fixef["mean"].iloc[1] < 1.4 and -15 < fixef["mean"].iloc[2] < -2


@pytest.mark.parametrize(
    ("formula", "family", "priors", "name"),
    [
        ("y ~ f * year + (1 | g)", "gaussian", Priors.by_column(), r"f\[T.b\]:year"),
        ("hit ~ dose + (1 | g)", "binomial", Priors.by_column(), "dose"),
        ("y ~ t + (1 | g)", "gaussian", Priors({"t": Normal(0, 0.001)}), "for t "),
        ("y ~ t + (1 | g)", "gaussian", Priors({"Intercept": Normal(-50, 2)}), "Intercept"),
        ("y ~ t + (1 | g)", "gaussian", Priors({"sd(Intercept|g)": HalfNormal(0.01)}), r"sd\(Intercept\|g\)"),
        ("y ~ t + (1 | g)", "gaussian", Priors({"sigma": HalfNormal(0.05)}), "sigma"),
        ("I(y + 2000) ~ t + (1 | g)", "gaussian", Priors.wishart(), "Intercept"),
    ],
)
def test_a_prior_that_conflicts_with_the_data_is_named(panel, formula, family, priors, name):
    with pytest.warns(vbglmm.VbglmmWarning, match=f"(conflicts.*{name})|({name}.*conflicts)"):
        fit = vbglmm.fit(formula, panel, family, priors=priors)
    assert "conflicts" in str(fit.summary())


def test_a_tight_prior_that_agrees_with_the_data_passes(panel):
    priors = Priors({"t": Normal(0.22, 0.01), "sd(Intercept|g)": HalfNormal(0.7)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vbglmm.fit("y ~ t + (1 | g)", panel, priors=priors)
    assert not caught


def test_a_long_tailed_covariate_under_a_log_link(panel):
    generator = np.random.default_rng(1)
    x = generator.lognormal(0, 3, len(panel))
    data = panel.assign(x=x, y=generator.poisson(np.exp(2 - x + 0.5 * panel["effect"])))
    fit = vbglmm.fit("y ~ x + (1 | g)", data, "poisson")
    mean, sd = fit.fixef().loc["x", ["mean", "sd"]]
    bulk = vbglmm.fit("y ~ x + (1 | g)", data[x < 15], "poisson").fixef().loc["x"]  # the other rows say nothing
    assert fit.converged and mean == pytest.approx(bulk["mean"], abs=0.2 * sd)
    assert sd == pytest.approx(bulk["sd"], rel=0.1)


def test_a_tiny_gamma_shape(panel):
    y = np.maximum(np.random.default_rng(2).gamma(0.02, 50.0, len(panel)), 1e-300)
    fit = vbglmm.fit("y ~ t + (1 | g)", panel.assign(y=y), "gamma")
    assert fit.converged
    assert fit.varcorr().loc["alpha", "mean"] == pytest.approx(stats.gamma.fit(y, floc=0)[0], rel=0.05)
