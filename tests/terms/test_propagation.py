"""Expectation propagation, which fits related levels under a response that is not Gaussian."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse, special, stats

import vbglmm
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.objective import LocalObjective
from vbglmm.inference.sweep.layout import arrange
from vbglmm.priors import Fixed, Normal


def panel(groups, steps, sd, seed=0):
    generator = np.random.default_rng(seed)
    normal = generator.normal(size=(groups, steps))
    normal[:, 0] /= 0.6
    x = generator.normal(size=groups * steps)
    eta = 0.5 * x + sd * signal.lfilter([0.6], [1.0, -0.8], normal).ravel()
    columns = {
        "g": np.repeat(np.arange(groups), steps),
        "t": np.tile(np.arange(steps), groups),
        "x": x,
        "binary": eta + generator.logistic(size=len(x)) > 0.0,
        "count": generator.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "positive": generator.gamma(4.0, np.exp(eta) / 4.0),
        "share": generator.beta(20 * special.expit(eta), 20 * special.expit(-eta)).clip(1e-9, 1 - 1e-9),
    }
    return pd.DataFrame(columns)


def assert_gradient_is_that_of_the_value(objective, theta):
    steps = 0.01 * np.eye(len(theta))
    centre, *points = objective.evaluate(np.vstack([theta, theta + steps, theta - steps]), 1e-10)
    ahead, behind = np.reshape([point.value for point in points], (2, -1))
    assert centre.converged
    np.testing.assert_allclose(centre.gradient, (ahead - behind) / 0.02, atol=0.02)


def test_the_evidence_of_a_probit_series_is_an_orthant_probability():
    data = panel(1, 10, 1.5)
    priors = {"Intercept": Normal(0.0, 1.0), "sd(ar1(t))": Fixed(2.0), "rho(ar1(t))": Fixed(0.6)}
    fit = vbglmm.fit("binary ~ ar1(t)", data, "binomial", link="probit", priors=vbglmm.Priors(priors))
    latent = 1.0 + 4.0 * 0.6 ** np.abs(np.subtract.outer(*[np.arange(10)] * 2)) + np.eye(10)
    signs = np.where(data["binary"], 1.0, -1.0)
    exact = stats.multivariate_normal(cov=latent * np.outer(signs, signs), seed=0).logcdf(np.zeros(10))
    assert fit.elbo == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("binary", "binomial"),
        ("count", "poisson"),
        ("count", "negativebinomial"),
        ("positive", "gamma"),
        ("share", "beta"),
    ],
)
def test_the_gradient_is_that_of_the_value(response, family, make_model):
    model = make_model(f"{response} ~ s(x, k = 5) + (x | g) + ar1(t | g)", panel(15, 5, 0.8), family)
    objective = LocalObjective(make_conditional(model.parameters, arrange(model), "blocks"))
    assert_gradient_is_that_of_the_value(objective, model.parameters.variance.typical() - 0.2)


def test_one_binary_row_a_level_does_not_shrink_the_sd():
    fit = vbglmm.fit("binary ~ x + ar1(t | g)", panel(60, 10, 1.5), "binomial")
    table = fit.against_mcmc(fit.mcmc(chains=2, effects=False))
    assert table["shift"].abs().max() < 0.2
    assert (table["width_ratio"] - 1.0).abs().max() < 0.15


@pytest.mark.parametrize(("groups", "sd"), [(20, 12.0), (100, 3.5)])
@pytest.mark.parametrize("method", ["structured", vbglmm.Structured(fallback=False)])
def test_an_sd_that_the_data_cannot_limit_is_named_under_any_method(groups, sd, method):
    with pytest.warns(vbglmm.VbglmmWarning, match=r"cannot identify sd\(ar1\(t\|g\)\)\. They hardly limit it"):
        vbglmm.fit("binary ~ x + ar1(t | g)", panel(groups, 10, sd), "binomial", method=method)


def test_both_solvers_correct_the_sd_of_small_binary_groups():
    """Unrelated levels can also be fitted free-form, which is nearly exact. Sites alone are 0.7 SDs too low."""
    generator = np.random.default_rng(0)
    groups = np.arange(4000) // 4
    data = {"y": 2.0 * generator.normal(size=1000)[groups] + generator.logistic(size=4000) > 1.0, "g": groups}
    context = {"P": (sparse.eye_array(1000), np.arange(1000))}
    variational = vbglmm.Structured(fallback=False)
    exact = vbglmm.fit("y ~ (1 | g)", data, "binomial")
    direct = vbglmm.fit("y ~ (1 | gr(g, precision = P))", data, "binomial", context=context, method=variational)
    iterative = vbglmm.fit("y ~ (1 | g)", data, "binomial", solver="iterative", method=variational)
    mean, sd = exact.varcorr().iloc[0][["mean", "sd"]]
    assert iterative.varcorr().iloc[0]["mean"] == pytest.approx(mean, abs=0.05 * sd)
    assert direct.varcorr().iloc[0]["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert direct.elbo == pytest.approx(iterative.elbo, abs=0.1)
    assert direct.diagnostics["sd_shrinkage"] == pytest.approx(0.7, abs=0.1)
    assert "too low" not in str(direct.summary())


def series_log_likelihood(y, family, sd, rho):
    """Exact for series in the rows of `y`, by filtering on a grid."""
    grid, spacing = np.linspace(-7.0, 7.0, 701, retstep=True)
    transition = spacing * stats.norm.pdf(grid, rho * grid[:, None], np.sqrt(1.0 - rho**2))
    predicted = spacing * stats.norm.pdf(grid)
    for column in y.T[:, :, None]:
        if family == "poisson":
            filtered = predicted * stats.poisson.pmf(column, np.exp(sd * grid))
        else:
            filtered = predicted * special.expit(np.where(column, sd, -sd) * grid)
        predicted = filtered @ transition
    return np.log(filtered.sum(axis=1)).sum()


@pytest.mark.parametrize(
    ("response", "family", "sd", "rho"),
    [("binary", "binomial", 3.5, 0.8), ("binary", "binomial", 10.0, 0.95), ("count", "poisson", 1.5, 0.8)],
)
def test_the_pair_correction_is_what_a_series_lacks(response, family, sd, rho, make_model):
    data = panel(100, 10, sd)
    model = make_model(f"{response} ~ 0 + ar1(t | g)", data, family)
    objective = LocalObjective(make_conditional(model.parameters, arrange(model), "blocks"))
    theta = np.array([[np.log(sd), np.arctanh(rho)]])
    [point] = objective.evaluate(theta, 1e-6)
    exact = series_log_likelihood(data[response].to_numpy().reshape(100, 10), family, sd, rho)
    lack = exact + model.parameters.variance.log_prior(theta)[0] - point.value
    assert lack > 0.5
    assert objective.gaps([point])[0] == pytest.approx(lack, rel=0.2)


def test_outliers_whose_sites_are_negative_leave_the_gradient_right(make_model):
    data = panel(15, 8, 1.0)
    data["y"] = np.log(data["positive"]) + 0.3 * np.random.default_rng(1).standard_t(2, len(data))
    model = make_model("y ~ x + ar1(t | g)", data, "student")
    conditional = make_conditional(model.parameters, arrange(model), "blocks")
    assert_gradient_is_that_of_the_value(LocalObjective(conditional), np.array([0.0, 1.0, -0.5, 1.0]))
    assert conditional.latest.gaussian.sites.weights.min() < 0.0
