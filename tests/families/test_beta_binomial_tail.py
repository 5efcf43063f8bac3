"""The far tail of `kappa`, which NUTS seldom visits, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm


def log_posterior(data, X, beta, sd, dispersion):
    """Under the default priors, with each herd's effect integrated out. `dispersion` is 1 / √kappa."""
    nodes, weights = special.roots_hermitenorm(25)
    mean = special.expit((beta @ X.T)[:, None] + sd[:, None, None] * nodes[:, None])
    kappa, y, n = dispersion[:, None, None] ** -2, data["incidence"].to_numpy(), data["size"].to_numpy()
    a, b = kappa * mean + 1e-300, kappa * (1.0 - mean) + 1e-300
    by_herd = (special.betaln(a + y, b + n - y) - special.betaln(a, b)) @ pd.get_dummies(data["herd"]).to_numpy(float)
    likelihood = special.logsumexp(by_herd, axis=1, b=weights[:, None]).sum(axis=1)
    eta, centre = beta @ X.T, special.logit(y.sum() / n.sum())
    on_beta = -0.5 * ((eta.mean(axis=1) - centre) / 5.0) ** 2 - 0.5 * eta.var(axis=1) / 2.5**2
    return likelihood + on_beta + stats.t.logpdf(sd / 2.5, 3) + stats.t.logpdf(dispersion, 3)


def test_the_interval_of_kappa_matches_importance_sampling():
    data = vbglmm.datasets.load("cbpp")
    fit = vbglmm.fit("cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", data, "betabinomial")
    uniform = stats.qmc.Sobol(6, seed=0).random(2**13)
    scores = stats.t.ppf(uniform[:, :4], 7)
    beta = fit.fixef()["mean"].to_numpy() + scores @ np.linalg.cholesky(fit.vcov()).T
    sd, dispersion = stats.halfnorm.ppf(uniform[:, 4], scale=0.6), 0.6 * uniform[:, 5]
    proposal = stats.t.logpdf(scores, 7).sum(axis=1) + stats.halfnorm.logpdf(sd, scale=0.6)
    weights = special.softmax(log_posterior(data, fit.design.X.toarray(), beta, sd, dispersion) - proposal)
    expected = np.quantile(dispersion**-2, [0.025, 0.975], weights=weights, method="inverted_cdf")
    assert fit.varcorr().loc["kappa", ["lower", "upper"]].to_numpy() == pytest.approx(expected, rel=0.07)
