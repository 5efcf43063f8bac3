import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm

MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "dyestuff": ("Yield ~ 1 + (1 | Batch)", "gaussian"),
    "epilepsy": ("seizures ~ time * factor(treatment) + offset(log(weeks)) + (1 | id)", "poisson"),
    "cbpp": ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"),
    "six_cities": ("wheeze ~ age + smoke + (1 | id)", "binomial"),
}


@pytest.fixture(scope="session")
def classic():
    """A function from a data set's name to its usual fit and its data."""

    @functools.cache
    def fit_and_data(name):
        data = vbglmm.datasets.load(name)
        return vbglmm.fit(MODELS[name][0], data, family=MODELS[name][1]), data

    return fit_and_data


@pytest.fixture(scope="session")
def simulated():
    """A function from a family to a fit with crossed factors and a random slope, and its data."""

    @functools.cache
    def fit_and_data(family):
        generator, count = np.random.default_rng(1), 1500
        g, h, x = generator.integers(150, size=count), generator.integers(40, size=count), generator.normal(size=count)
        f, b = generator.integers(3, size=count), generator.normal(size=(3, 150))
        eta = 0.5 + 0.3 * x + 0.2 * f + 0.6 * b[0, g] + 0.3 * b[1, g] * x + 0.4 * b[2, h]
        mean, share, trials = np.exp(eta), special.expit(eta), generator.integers(1, 30, size=count)
        y = {
            "gaussian": generator.normal(eta),
            "poisson": generator.poisson(20 * mean),
            "negativebinomial": generator.negative_binomial(3, 3 / (3 + 4 * mean)),
            "gamma": generator.gamma(4, mean / 4),
            "beta": generator.beta(20 * share, 20 * (1 - share)),
            "binomial": generator.binomial(trials, share),
        }[family]
        data = pd.DataFrame({"y": y, "n": trials, "x": x + 10, "f": np.array(list("abc"))[f], "g": g, "h": h})
        response = "cbind(y, n - y)" if family == "binomial" else "y"
        return vbglmm.fit(f"{response} ~ x + f + (1 | h) + (x | g)", data, family=family), data

    return fit_and_data


@pytest.fixture(scope="session")
def warped():
    """A fit with skewed fixed effects, as level c has no events, and its data."""
    generator, g, f = np.random.default_rng(3), np.repeat(np.arange(120), 9), np.resize(list("abc"), 1080)
    x = generator.normal(size=1080)
    y = generator.poisson(np.exp(0.3 * x + generator.normal(size=120)[g] * 0.7)) * (f != "c")
    data = pd.DataFrame({"y": y, "x": x, "f": f, "g": g})
    with pytest.warns(vbglmm.VbglmmWarning, match="prior"):
        fit = vbglmm.fit("y ~ x + f + (1 | g)", data, family="poisson")
    assert 3 in fit._posterior.population.warped
    return fit, data


@pytest.fixture(scope="session", params=[5, 40])
def exact(request):
    """A Gaussian fit, and its posterior by dense algebra on a grid of the two SDs.

    The second item gives the exact summary of a linear function of (Intercept, x, effects).
    """
    groups, generator = request.param, np.random.default_rng(2)
    g = np.repeat(np.arange(groups), np.resize([3, 12, 5], groups))
    x = generator.normal(size=len(g))
    y = 1.0 + 0.5 * x + generator.normal(size=groups)[g] + generator.normal(size=len(g))
    half, normal = vbglmm.priors.HalfNormal(2), vbglmm.priors.Normal(0, 10)
    priors = vbglmm.Priors({"Intercept": normal, "x": normal, "sd(Intercept|g)": half, "sigma": half})
    fit = vbglmm.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, priors=priors)

    grids = np.meshgrid(np.linspace(-4, 2.2, 125), np.linspace(-0.8, 0.9, 52))
    tau, sigma = (np.exp(grid.ravel()) for grid in grids)
    columns = np.column_stack([np.ones(len(g)), x, np.eye(groups)[g]])
    prior = np.column_stack([np.full((len(tau), 2), 0.01), np.outer(tau**-2, np.ones(groups))])
    precision = columns.T @ columns / sigma[:, None, None] ** 2 + prior[:, :, None] * np.eye(groups + 2)
    covariance, pull = np.linalg.inv(precision), np.outer(sigma**-2, columns.T @ y)
    mean = np.einsum("kij,kj->ki", covariance, pull)
    log_weight = np.log(prior).sum(1) - np.linalg.slogdet(precision)[1] + (mean * pull).sum(1) - y @ y / sigma**2
    weights = special.softmax(log_weight / 2 - (len(y) - 1) * np.log(sigma) + np.log(tau) - (tau**2 + sigma**2) / 8)

    def summarise(vector, new_group=False, noise=False):
        centre, spread = mean @ vector, covariance @ vector @ vector + new_group * tau**2 + noise * sigma**2
        middle = weights @ centre
        sd = np.sqrt(weights @ (spread + (centre - middle) ** 2))
        points = middle + sd * np.linspace(-3, 3, 61)
        scores = stats.norm.ppf(special.ndtr((points[:, None] - centre) / np.sqrt(spread)) @ weights)
        return np.array([middle, sd, *np.interp(stats.norm.ppf([0.025, 0.975]), scores, points)])

    return fit, summarise, groups
