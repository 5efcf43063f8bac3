"""Genomic matrices that have no inverse, against dense algebra that needs none."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.priors import Fixed, HalfNormal, Normal

FORMULA, COUNT = "y ~ 1 + (1 | gr(line, cov = G))", 60


def genotyped(markers, clones=0):
    """VanRaden's matrix, whose rows sum to zero, and one record for each line but the last five."""
    generator = np.random.default_rng(markers)
    doses = generator.binomial(2, 0.4, (COUNT, markers)).astype(float)
    doses[:clones] = doses[-1]
    doses = (doses - doses.mean(axis=0)) / np.sqrt(0.48 * markers)
    names = [f"line {number}" for number in range(COUNT)]
    value = doses @ generator.normal(size=markers)
    data = pd.DataFrame({"line": names, "value": value, "y": 3.0 + value + generator.normal(0.0, 0.7, COUNT)})
    return data[:-5], pd.DataFrame(doses @ doses.T, names, names), doses


@pytest.mark.parametrize(("markers", "clones", "decimals"), [(400, 0, 16), (12, 0, 16), (100, 3, 16), (12, 0, 4)])
def test_the_posterior_is_that_of_dense_algebra(markers, clones, decimals):
    data, G, _ = genotyped(markers, clones)
    priors = {"Intercept": Normal(0, 10), "sd(Intercept|gr(line))": HalfNormal(2), "sigma": HalfNormal(2)}
    fit = vbglmm.fit(FORMULA, data, context={"G": G.round(decimals)}, priors=priors)

    y, across = data["y"].to_numpy(), G.to_numpy()[:, : len(data)]
    sd, sigma = (axis.ravel() for axis in np.meshgrid(*[np.arange(0.02, 3.0, 0.04)] * 2))
    covariance = 100.0 + np.multiply.outer(sd**2, across[:-5]) + np.multiply.outer(sigma**2, np.eye(len(y)))
    inverse = np.linalg.inv(covariance)
    density = -0.5 * (np.linalg.slogdet(covariance)[1] + inverse @ y @ y) + stats.norm(0, 2).logpdf([sd, sigma]).sum(0)
    weights = special.softmax(density)
    means = sd[:, None] ** 2 * (inverse @ y @ across.T)
    variances = np.outer(sd**2, np.diag(G)) - sd[:, None] ** 4 * np.sum((across @ inverse) * across, axis=2)

    for name, values in (("sd(Intercept|gr(line))", sd), ("sigma", sigma)):
        spread = np.sqrt(weights @ values**2 - (weights @ values) ** 2)
        assert fit.varcorr().loc[name, "mean"] == pytest.approx(weights @ values, abs=0.05 * spread)
        assert fit.varcorr().loc[name, "sd"] == pytest.approx(spread, rel=0.05)
    effects = fit.ranef().set_index("level").loc[G.index]
    np.testing.assert_allclose(effects["mean"], weights @ means, atol=0.02)
    np.testing.assert_allclose(effects["sd"], np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2), 0.04)


def test_counts_give_the_regression_on_the_markers():
    """With G = M Mᵀ, the lines' effects are M times independent effects of the markers."""
    data, G, doses = genotyped(5)
    data = data.assign(y=np.random.default_rng(0).poisson(np.exp(1.5 + 0.5 * data["value"])))
    level = {"Intercept": Normal(0, 10)}
    found = vbglmm.fit(
        FORMULA, data, "poisson", context={"G": G}, priors=level | {"sd(Intercept|gr(line))": Fixed(0.5)}
    )
    markers = pd.DataFrame(doses[:-5], columns=list("abcde"))
    priors = level | dict.fromkeys(markers, Normal(0, 0.5))
    expected = vbglmm.fit("y ~ .", markers.assign(y=data["y"]), "poisson", priors=priors)
    assert found.converged
    np.testing.assert_allclose(found.predict(kind="link"), expected.predict(kind="link"), atol=0.02)
