"""The meanfield and stochastic methods."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import vbglmm
from vbglmm import MeanField, Priors, Stochastic, datasets

EPILEPSY = "seizures ~ time * treatment + offset(log(weeks)) + (1 | id)"
SIX_CITIES = "wheeze ~ age + smoke + (1 | id)"
METHODS = ["meanfield", "stochastic"]


def meanfield_sd(design, derivatives):
    """The mean and SD of a random intercept's SD at the paper's fixed point, by dense algebra and quadrature."""
    C, groups = np.hstack([design.Z.toarray(), design.X.toarray()]), design.Z.shape[1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    offset, weights = 0.0 if design.offset is None else design.offset, weights / weights.sum()
    mean, covariance = np.zeros(C.shape[1]), 0.01 * np.eye(C.shape[1])

    def update(precision):
        nonlocal mean, covariance
        prior, step = np.diag(np.r_[np.full(groups, precision), np.full(C.shape[1] - groups, 1e-3)]), np.inf
        while np.abs(step).max() > 1e-6:
            spread = np.sqrt(np.sum(C @ covariance * C, axis=1))
            fitted, curvature = derivatives((C @ mean + offset)[:, None] + np.outer(spread, nodes))
            covariance = np.linalg.inv(C.T * (curvature @ weights) @ C + prior)
            step = covariance @ (C.T @ (design.y - fitted @ weights) - prior @ mean)
            mean = mean + step / max(np.abs(step).max(), 1.0)
        return (groups + 2) / (1e-3 + np.sum(mean[:groups] ** 2 + covariance.diagonal()[:groups]))

    precision = optimize.brentq(lambda value: update(value) - value, 0.1, 5.0, rtol=1e-5)
    law = stats.gamma(groups / 2 + 1, scale=precision / (groups / 2 + 1))
    first, second = (law.expect(lambda value, power=power: value**power) for power in (-0.5, -1.0))
    return first, np.sqrt(second - first**2)


@pytest.mark.parametrize(
    ("data", "formula", "family", "derivatives"),
    [
        (datasets.load("epilepsy"), EPILEPSY, "poisson", lambda eta: (np.exp(eta), np.exp(eta))),
        (
            datasets.load("six_cities").query("id % 5 == 0"),
            SIX_CITIES,
            "binomial",
            lambda eta: (special.expit(eta), stats.logistic.pdf(eta)),
        ),
    ],
)
def test_meanfield_matches_the_updates_in_dense_algebra(data, formula, family, derivatives):
    fit = vbglmm.fit(formula, data, family, method="meanfield")
    expected = meanfield_sd(fit.design, derivatives)
    np.testing.assert_allclose(fit.varcorr().loc["sd(Intercept|id)", ["mean", "sd"]], expected, atol=5e-4)
    assert fit.converged
    assert fit.diagnostics["rounds"] < 15
    assert "intervals run narrow" in " ".join(str(fit.summary()).split())


def plain_iteration(fit, y, blocks):
    """The paper's updates for a Poisson model, in dense algebra. `blocks` holds each one's (levels, u) columns of Z."""
    C = np.hstack([fit.design.Z.toarray(), fit.design.X.toarray()])
    mean, covariance = np.zeros(C.shape[1]), 0.01 * np.eye(C.shape[1])
    mean[fit.design.Z.shape[1]] = np.log(y.mean())
    expected = [np.eye(block.shape[1]) for block in blocks]
    for _ in range(1500):
        prior = np.eye(len(mean)) / 1000
        for block, precision in zip(blocks, expected, strict=True):
            prior[block[:, :, None], block[:, None, :]] = precision
        rate = np.exp(C @ mean + 0.5 * np.sum(C @ covariance * C, axis=1))
        covariance = np.linalg.inv(C.T * rate @ C + prior)
        mean = mean + 0.7 * covariance @ (C.T @ (y - rate) - prior @ mean)
        second = covariance + np.outer(mean, mean)
        squares = [second[block[:, :, None], block[:, None, :]].sum(axis=0) for block in blocks]
        expected = [
            (sum(block.shape) + 1) * np.linalg.inv(np.eye(len(total)) / 1000 + total)
            for block, total in zip(blocks, squares, strict=True)
        ]
    return mean, np.sqrt(covariance.diagonal()), expected


@pytest.fixture(scope="module")
def crossed():
    generator = np.random.default_rng(0)
    g, h, t = generator.integers(12, size=240), generator.integers(6, size=240), generator.normal(size=240)
    effects = generator.normal(0, 0.5, (12, 2))[g]
    eta = 1 + effects[:, 0] + (0.3 + effects[:, 1]) * t + generator.normal(0, 0.6, 6)[h]
    return {"y": generator.poisson(np.exp(eta)), "t": t, "g": g, "h": h}


@pytest.mark.parametrize("bar", ["|", "||"])
@pytest.mark.parametrize(("method", "solver"), [("meanfield", "blocks"), ("meanfield", "auto"), ("stochastic", "auto")])
def test_any_structure_reaches_the_fixed_point_of_the_plain_updates(crossed, bar, method, solver):
    fit = vbglmm.fit(f"y ~ t + (1 + t {bar} g) + (1 | h)", crossed, "poisson", method=method, solver=solver)
    pairs = np.arange(24).reshape(12, 2)
    blocks = [*([pairs] if bar == "|" else [pairs[:, :1], pairs[:, 1:]]), 24 + np.arange(6)[:, None]]
    mean, sd, expected = plain_iteration(fit, crossed["y"], blocks)
    tolerance = 2e-3 if method == "meanfield" else 0.05
    effects = fit.ranef().sort_values(["group", "level", "term"], kind="stable")
    assert np.abs((np.r_[effects["mean"], fit.fixef()["mean"]] - mean) / sd).max() < tolerance
    np.testing.assert_allclose(np.r_[effects["sd"], fit.fixef()["sd"]], sd, rtol=tolerance)
    draws = fit.draws(20_000)
    assert np.mean(draws["sd(Intercept|h)"] ** -2) == pytest.approx(expected[-1][0, 0], rel=0.02)
    if bar == "|":
        precision = 1 / (draws["sd(t|g)"] ** 2 * (1 - draws["cor(Intercept,t|g)"] ** 2))
        assert precision.mean() == pytest.approx(expected[0][1, 1], rel=0.02)


def test_the_bound_matches_its_definition_by_monte_carlo():
    data = datasets.load("cbpp")
    fit = vbglmm.fit("cbind(incidence, size - incidence) ~ 1 + (1 | herd)", data, "binomial", method="meanfield")
    posterior = fit.to_arviz(10_000, 2, log_likelihood=True)
    beta, b, sd = (
        posterior.posterior[name].to_numpy().reshape(20_000, -1) for name in ("Intercept", "1|herd", "1|herd_sigma")
    )
    alpha, precision = np.hstack([beta, b]), sd[:, 0] ** -2
    joint = posterior.log_likelihood.to_dataarray().to_numpy().reshape(20_000, -1).sum(axis=1)
    joint += stats.norm.logpdf(beta[:, 0], 0, np.sqrt(1000)) + stats.norm.logpdf(b, 0, sd).sum(axis=1)
    joint += stats.gamma.logpdf(precision, 1, scale=2000)
    entropy = stats.multivariate_normal(cov=np.cov(alpha.T)).entropy()
    entropy += stats.gamma(8.5, scale=precision.mean() / 8.5).entropy()
    assert fit.elbo == pytest.approx(joint.mean() + entropy, abs=0.1)


@pytest.mark.parametrize("kind", [MeanField, Stochastic])
def test_a_known_scale_gives_the_closed_form(kind):
    data = datasets.load("dyestuff").eval("y = (Yield - 1500) / 50")
    fit = vbglmm.fit("y ~ 0 + (1 | Batch)", data, method=kind(scale=0.9))
    totals = data.groupby("Batch")["y"].sum().to_numpy() / 0.81

    def gap(precision):
        variance = 1 / (precision + 5 / 0.81)
        return precision - 8 / (0.001 + np.sum((totals * variance) ** 2 + variance))

    precision = optimize.brentq(gap, 0.1, 5)
    np.testing.assert_allclose(fit.ranef()["mean"], totals / (precision + 5 / 0.81), rtol=1e-3)
    assert fit.varcorr().loc["sigma", "mean"] == pytest.approx(0.9)


def test_algorithm_2_has_its_known_bias_and_stops_without_alarm():
    data, name = datasets.load("six_cities"), "sd(Intercept|id)"
    fit = vbglmm.fit(SIX_CITIES, data, "binomial", method="stochastic", solver="blocks")
    assert fit.converged
    assert fit.diagnostics["stop"] == "noise"
    optimum = vbglmm.fit(SIX_CITIES, data, "binomial", method="meanfield").varcorr().loc[name]
    assert 0.6 < (optimum["mean"] - fit.varcorr().loc[name, "mean"]) / optimum["sd"] < 1.4


def test_the_papers_rule_alone_never_fires_and_the_fit_says_so():
    with pytest.warns(vbglmm.ConvergenceWarning, match="not settled after 8 rounds"):
        fit = vbglmm.fit(EPILEPSY, datasets.load("epilepsy"), "poisson", method=Stochastic(window=None, rounds=8))
    assert not fit.converged


def test_too_few_meanfield_rounds_are_reported():
    with pytest.warns(vbglmm.ConvergenceWarning, match="still rising"):
        vbglmm.fit(SIX_CITIES, datasets.load("six_cities"), "binomial", method=MeanField(rounds=2))


def test_the_seed_fixes_the_stochastic_result():
    data = datasets.simulate_poisson(30)
    one, same, other = (vbglmm.fit("y ~ x + (1 | id)", data, "poisson", method="stochastic", seed=s) for s in (1, 1, 2))
    assert one.elbo == same.elbo != other.elbo


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_row_order_and_labels_do_not_matter(seed):
    data = datasets.load("epilepsy")
    shuffled = data.sample(frac=1, random_state=seed).assign(id=lambda rows: (rows["id"] * 7 + seed) % 59)
    one, two = (vbglmm.fit(EPILEPSY, rows, "poisson", method="meanfield") for rows in (data, shuffled))
    np.testing.assert_allclose(one.fixef(), two.fixef(), atol=1e-5)


def test_a_level_of_zero_counts_reaches_the_optimum_on_its_ridge():
    data = {"y": np.r_[np.zeros(20), np.full(20, 3)], "f": np.repeat(["a", "b"], 20)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vbglmm.VbglmmWarning)
        fit = vbglmm.fit("y ~ 0 + f", data, "poisson", method="meanfield")

    def mean_given(variance):
        return -1000 * (1 / variance - 0.001)

    variance = optimize.brentq(lambda v: np.log(20) + mean_given(v) + v / 2 - np.log(1 / v - 0.001), 1, 900)
    assert fit.converged
    np.testing.assert_allclose(fit.fixef().iloc[0][["mean", "sd"]], [mean_given(variance), variance**0.5], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "prior"),
    [("y ~ I(x / 100) + (1 | id)", "normal"), ("y ~ x + (1 + I(1000 * x) || id)", "Wishart")],
)
def test_a_conflict_with_the_datas_scale_is_a_warning(method, formula, prior):
    with pytest.warns(vbglmm.VbglmmWarning, match=f"{prior} prior conflicts"):
        fit = vbglmm.fit(formula, datasets.simulate_poisson(60), "poisson", method=method)
    assert "conflicts" in str(fit.summary())


@pytest.mark.filterwarnings("error::vbglmm.VbglmmWarning")
@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_other_links_are_near_the_default_method_and_give_no_warning(link):
    arguments = "y ~ x1 + (1 | id)", datasets.simulate_logistic(100), "binomial"
    fits = [
        vbglmm.fit(*arguments, link=link, method=name, priors=Priors.wishart()) for name in ["structured", *METHODS]
    ]
    for fit in fits[1:]:
        assert (abs(fit.fixef()["mean"] - fits[0].fixef()["mean"]) / fits[0].fixef()["sd"]).max() < 0.25
        np.testing.assert_allclose(fit.predict()["mean"], fits[0].predict()["mean"], atol=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "gaussian", "method": "meanfield"}, "known scale"),
        ({"family": "negativebinomial", "method": "stochastic"}, "known scale"),
        ({"family": "poisson", "method": MeanField(scale=2)}, "has no scale"),
        ({"family": "poisson", "method": "meanfield", "priors": Priors()}, "conjugate prior"),
    ],
)
def test_models_outside_the_paper_are_refused(arguments, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit("y ~ x + (1 | id)", datasets.simulate_poisson(20), **arguments)
