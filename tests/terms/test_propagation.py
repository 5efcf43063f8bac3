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
    theta = model.parameters.variance.typical() - 0.2
    steps = 0.01 * np.eye(len(theta))
    centre, *points = objective.evaluate(np.vstack([theta, theta + steps, theta - steps]), 1e-10)
    ahead, behind = np.reshape([point.value for point in points], (2, -1))
    assert centre.converged
    np.testing.assert_allclose(centre.gradient, (ahead - behind) / 0.02, atol=0.02)


def test_one_binary_row_a_level_does_not_shrink_the_sd():
    fit = vbglmm.fit("binary ~ x + ar1(t | g)", panel(60, 10, 1.5), "binomial")
    table = fit.against_mcmc(fit.mcmc(chains=2, effects=False))
    assert table["shift"].abs().max() < 0.2
    assert (table["width_ratio"] - 1.0).abs().max() < 0.15


@pytest.mark.parametrize(("groups", "sd"), [(20, 12.0), (100, 3.5)])
def test_an_sd_that_the_data_cannot_limit_is_noted(groups, sd):
    with pytest.warns(vbglmm.VbglmmWarning, match=r"hardly limit sd\(ar1\(t\|g\)\)"):
        vbglmm.fit("binary ~ x + ar1(t | g)", panel(groups, 10, sd), "binomial")


def test_the_warning_has_about_the_size_of_the_error():
    """Unrelated levels can also be fitted free-form, which is nearly exact."""
    generator, groups = np.random.default_rng(0), np.arange(4000) // 4
    data = {"y": 2.0 * generator.normal(size=1000)[groups] + generator.logistic(size=4000) > 1.0, "g": groups}
    exact = vbglmm.fit("y ~ (1 | g)", data, "binomial").varcorr().iloc[0]
    with pytest.warns(vbglmm.VbglmmWarning, match="may be too low"):
        context = {"P": (sparse.eye_array(1000), np.arange(1000))}
        fit = vbglmm.fit("y ~ (1 | gr(g, precision = P))", data, "binomial", context=context)
    error = (exact["mean"] - fit.varcorr().iloc[0]["mean"]) / exact["sd"]
    assert fit.diagnostics["sd_shrinkage"] == pytest.approx(error, rel=0.4)
