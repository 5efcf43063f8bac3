"""Each structured term under the heavy-tailed, censored and inflated responses, against the exact sampler."""

import numpy as np
import pandas as pd
import pytest

import vbglmm

SERIES, TIMES = 30, 8


@pytest.fixture(scope="module")
def table():
    generator, lags = np.random.default_rng(0), np.abs(np.arange(TIMES)[:, None] - np.arange(TIMES))
    series, time = np.divmod(np.arange(SERIES * TIMES), TIMES)
    x = generator.uniform(0.0, 6.0, len(time))
    eta = np.sin(x) + 0.8 * generator.multivariate_normal(np.zeros(TIMES), 0.7**lags, SERIES).ravel()
    wait = np.exp(eta) * generator.weibull(2.0, len(eta))
    columns = {
        "real": eta + 0.5 * generator.standard_t(4, len(eta)),
        "wait": np.minimum(wait, 2.5),
        "event": wait < 2.5,
        "count": generator.poisson(np.exp(1.0 + eta)) * (generator.random(len(eta)) > 0.25),
    }
    return pd.DataFrame({"g": [f"g{number}" for number in series], "t": time, "pair": time // 2, "x": x} | columns)


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("Surv(wait, event) ~ x + ar1(pair | g)", {"family": "weibull"}),
        ("count ~ x + ar1(t | g)", {"family": "poisson", "zero": "~ 1"}),
        ("real ~ s(x) + (1 | g)", {"family": "student"}),
        ("real ~ x + (1 | gr(g, cov = A))", {"family": "student"}),
        ("Surv(wait, event) ~ x + (1 | gr(g, cov = A))", {"family": "lognormal"}),
    ],
)
def test_the_fit_matches_the_sampler(formula, arguments, table):
    labels, places = table["g"].unique(), np.arange(SERIES)
    kinship = pd.DataFrame(0.5 ** np.abs(places[:, None] - places), labels, labels)
    fit = vbglmm.fit(formula, table, context={"A": kinship}, **arguments)
    found = fit.against_mcmc(fit.mcmc(draws=400))
    assert fit.converged and (found["shift"].abs() < 0.1 + 3.0 * found["shift_error"]).all()
    assert found["width_ratio"].between(0.85, 1.15).all()


def test_the_sampler_starts_where_the_series_can_absorb_all_the_noise(table):
    fit = vbglmm.fit("Surv(wait, event) ~ x + ar1(t | g)", table, "weibull")
    with pytest.warns(vbglmm.ConvergenceWarning):
        chains = fit.mcmc(draws=10, warmup=20, chains=2)
    assert abs(float(chains.posterior["x"].mean()) - fit.fixef().at["x", "mean"]) < 0.1
