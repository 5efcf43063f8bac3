"""Each draw of the effects belongs to its own β and θ, above all where a scale is near zero."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special

import vbglmm
from vbglmm.linalg.lanczos import ChangedPrecision

pytestmark = pytest.mark.filterwarnings("ignore::vbglmm.VbglmmWarning")
GROUPS, STEPS = 24, 6
LAGS = np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))


@pytest.fixture(scope="module")
def data():
    """`series` has no noise, `noise` has no effects, and `half` has noise in one arm only."""
    generator = np.random.default_rng(11)
    rows = np.arange(GROUPS * STEPS)
    table = pd.DataFrame({"g": rows // STEPS, "t": rows % STEPS, "h": generator.integers(9, size=len(rows))})
    table["x"] = generator.normal(size=len(rows))
    table["arm"] = table["g"] % 2
    table["series"] = generator.multivariate_normal(np.zeros(STEPS), 0.8**LAGS, GROUPS).ravel()
    table["noise"] = table["x"] + generator.normal(size=len(rows))
    table["half"] = table["series"] + 0.8 * table["arm"] * generator.normal(size=len(rows))
    table["count"] = generator.poisson(np.exp(1.0 + 0.3 * table["x"]))
    return table


def draws_of(fit, count=400):
    """Each variable of `to_arviz`, with one axis of draws, and the rows' log-likelihood."""
    exported = fit.to_arviz(draws=count // 4)
    variables = {**exported.posterior.data_vars, "rows": next(iter(exported.log_likelihood.data_vars.values()))}
    return {name: values.to_numpy().reshape(count, *values.shape[2:]) for name, values in variables.items()}


def assert_exact_given_the_rest(effects, design, prior_covariances, noise_sds, residuals):
    """Under dense algebra, each draw's squared distance from its own conditional mean is chi-squared."""
    distances = []
    for own, covariance, sd, residual in zip(effects, prior_covariances, noise_sds, residuals, strict=True):
        weighted = design.T / sd**2
        root = linalg.cholesky(weighted @ design + np.linalg.inv(covariance))
        mean = linalg.cho_solve((root, False), weighted @ residual)
        distances.append(np.sum((root @ (own - mean)) ** 2))
    scores = (np.array(distances) - design.shape[1]) / np.sqrt(2 * design.shape[1])
    assert abs(scores.mean()) < 0.2
    assert scores.std() == pytest.approx(1.0, abs=0.15)


def series_covariances(draws):
    pairs = zip(draws["sd(ar1(t|g))"], draws["rho(ar1(t|g))"], strict=True)
    return (np.kron(np.eye(GROUPS), sd**2 * rho**LAGS) for sd, rho in pairs)


def test_a_series_with_no_noise(data, solver):
    draws = draws_of(vbglmm.fit("series ~ ar1(t | g)", data, solver=solver))
    residuals = data["series"].to_numpy() - draws["Intercept"][:, None]
    covariances = series_covariances(draws)
    assert_exact_given_the_rest(draws["1|ar1(t|g)"], np.eye(len(data)), covariances, draws["sigma"], residuals)


def test_a_series_with_no_noise_in_one_arm(data):
    draws = draws_of(vbglmm.fit("half ~ ar1(t | g)", data, dispersion="~ arm"))
    sds = np.exp(draws["log_sigma(Intercept)"][:, None] + np.outer(draws["log_sigma(arm)"], data["arm"]))
    residuals = data["half"].to_numpy() - draws["Intercept"][:, None]
    assert_exact_given_the_rest(draws["1|ar1(t|g)"], np.eye(len(data)), series_covariances(draws), sds, residuals)


@pytest.mark.parametrize("how", ["blocks", "iterative", "loaded without rows"])
def test_crossed_factors_with_no_effects(data, how, tmp_path):
    fit = vbglmm.fit("noise ~ x + (1 | g) + (1 | h)", data, solver="iterative" if how == "iterative" else "blocks")
    if how == "loaded without rows":
        fit.save(tmp_path / "fit", rows=False)
        fit = vbglmm.load(tmp_path / "fit")
    posterior = fit.to_arviz(draws=100).posterior
    draws = {name: values.to_numpy().reshape(400, -1) for name, values in posterior.data_vars.items()}
    design = np.hstack([np.eye(GROUPS)[data["g"]], np.eye(9)[data["h"]]])
    variances = np.repeat(np.hstack([draws["1|g_sigma"], draws["1|h_sigma"]]) ** 2, [GROUPS, 9], axis=1)
    residuals = data["noise"].to_numpy() - draws["Intercept"] - draws["x"] * data["x"].to_numpy()
    effects = np.hstack([draws["1|g"], draws["1|h"]])
    assert_exact_given_the_rest(effects, design, map(np.diag, variances), draws["sigma"], residuals)


def test_correlated_slopes_with_no_effects(data):
    draws = draws_of(vbglmm.fit("noise ~ x + (x | g)", data))
    sds = np.column_stack([draws["1|g_sigma"], draws["x|g_sigma"]])
    correlations = next(values for name, values in draws.items() if name.startswith("cor"))
    within = (np.outer(sd, sd) * [[1.0, own], [own, 1.0]] for sd, own in zip(sds, correlations, strict=True))
    covariances = (np.kron(each, np.eye(GROUPS)) for each in within)
    x, membership = data["x"].to_numpy(), np.eye(GROUPS)[data["g"]]
    residuals = data["noise"].to_numpy() - draws["Intercept"][:, None] - np.outer(draws["x"], x)
    design = np.hstack([membership, membership * x[:, None]])
    effects = np.hstack([draws["1|g"], draws["x|g"]])
    assert_exact_given_the_rest(effects, design, covariances, draws["sigma"], residuals)


@pytest.mark.parametrize("options", [{}, {"pieces": 2}])
def test_counts_have_effects_of_the_size_of_their_own_sd(data, options):
    """As the SD falls to zero, the data say nothing of the effects, which then follow their prior."""
    draws = draws_of(vbglmm.fit("count ~ x + (1 | g)", data, "poisson", **options), 4000)
    smallest = draws["1|g_sigma"] < np.quantile(draws["1|g_sigma"], 0.1)
    ratios = np.mean((draws["1|g"] / draws["1|g_sigma"][:, None]) ** 2, axis=1)[smallest]
    assert ratios.mean() == pytest.approx(1.0, abs=0.05)
    assert ratios.std() == pytest.approx(np.sqrt(2 / GROUPS), rel=0.15)


@pytest.mark.parametrize(("family", "inverse_link"), [("gamma", np.exp), ("beta", special.expit)])
def test_other_families_have_residuals_of_the_size_of_their_own_noise(data, family, inverse_link):
    """With an effect for each row, the residuals of exact draws are the noise itself."""
    y = inverse_link(0.5 * data["series"].to_numpy())
    draws = draws_of(vbglmm.fit("y ~ ar1(t | g)", data.assign(y=y), family))
    mean = inverse_link(draws["Intercept"][:, None] + draws["1|ar1(t|g)"])
    if family == "gamma":
        variance = mean**2 / draws["alpha"][:, None]
    else:
        variance = mean * (1.0 - mean) / (1.0 + draws["kappa"][:, None])
    squares = np.mean((y - mean) ** 2 / variance, axis=1)
    assert squares.mean() == pytest.approx(1.0, abs=0.05)
    assert squares.std() == pytest.approx(np.sqrt(2 / len(y)), rel=0.25)


@pytest.mark.parametrize(("formula", "options"), [("series", {}), ("half", {"dispersion": "~ arm"})])
def test_checks_and_residuals_pass_a_right_series(data, formula, options):
    fit = vbglmm.fit(f"{formula} ~ ar1(t | g)", data, **options)
    assert fit.check().table.loc["dispersion", "observed"] == pytest.approx(1.0, abs=0.1)
    assert all(0.75 < special.ndtri(fit.residuals("quantile", seed=seed)).std() < 1.25 for seed in range(20))


def test_a_simulated_response_is_as_near_the_data_as_sigma_allows(data):
    """Both are a draw of η plus noise, so their difference has twice the noise's variance."""
    fit = vbglmm.fit("series ~ ar1(t | g)", data)
    differences = fit.simulate(2000, effects="conditional").to_numpy() - data[["series"]].to_numpy()
    assert np.mean(differences**2) == pytest.approx(2 * np.mean(fit.draws(20_000)["sigma"] ** 2), rel=0.08)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 12), spread=st.floats(0.0, 3.0))
def test_a_changed_precision_agrees_with_dense_algebra(seed, size, spread):
    generator = np.random.default_rng(seed)
    columns = generator.normal(size=(size, size // 2))
    likelihood = columns @ columns.T
    old = likelihood + np.eye(size)
    new = likelihood + np.diag(np.exp(spread * generator.normal(size=size)))
    changed = ChangedPrecision(lambda x: np.linalg.solve(old, x), lambda x: (new - old) @ x, np.full(size, 1e-9))
    np.testing.assert_allclose(new @ changed.step(np.eye(size)), np.eye(size), atol=1e-6)
    root = changed.rescale(np.linalg.cholesky(np.linalg.inv(old)))
    np.testing.assert_allclose(root.T @ new @ root, np.eye(size), atol=1e-6)


@pytest.mark.parametrize("bend", [0.0, 1.0])
def test_curves_drawn_alone_are_those_of_joint_draws(bend):
    generator = np.random.default_rng(0)
    group, x = np.arange(2200) // 2, generator.normal(size=2200)
    y = bend * np.sin(2 * x) + generator.normal(size=1100)[group] + generator.normal(size=2200)
    posterior = vbglmm.fit("y ~ s(x) + (1 | g)", {"y": y, "x": x, "g": group})._posterior
    (number,) = (k for k, term in enumerate(posterior.parameters.variance.terms) if term.is_smooth)
    found = []
    for draw in (posterior.draw_curves, posterior.draw_joint):
        draws = draw(4000, np.random.default_rng(1))
        effects = draws.effects(slice(None))
        over_own_sd = effects[number][:, 0] / posterior.parameters.variance.user_roots(draws.theta)[number][:, 0, :1]
        found.append((np.hstack([draws.beta, over_own_sd]), effects[1 - number].size))
    (alone, other_effects), (joint, _) = found
    assert other_effects == 0
    assert (np.abs(alone.mean(axis=0) - joint.mean(axis=0)) < 0.08 * joint.std(axis=0)).all()
    np.testing.assert_allclose(alone.std(axis=0), joint.std(axis=0), rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(alone.T), np.corrcoef(joint.T), atol=0.08)
