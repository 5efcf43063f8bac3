"""The batched Gaussian objective against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbglmm
from vbglmm.inference import batched
from vbglmm.inference.batched import BatchedObjective
from vbglmm.inference.objective import Point
from vbglmm.inference.sweep.layout import arrange
from vbglmm.inference.theta import Mode
from vbglmm.inference.theta.profile import first_proposal
from vbglmm.policy import ROUTES

VARIATIONAL = vbglmm.Structured(fallback=False)
FORMULAS = [
    "real ~ x",
    "real ~ 0 + (1 | id)",
    "real ~ x * arm + offset(share) + (x | id) + (1 | site)",
    "real ~ x + (1 | arm) + (x + share + positive + count | site) + (x || id)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_density_and_the_effects_are_those_of_dense_algebra(formula, make_model, make_panel):
    model = make_model(formula, make_panel(16), weights="positive")
    variance, fixed, layout = model.parameters.variance, model.parameters.fixed, arrange(model)
    thetas = variance.typical() + np.random.default_rng(0).normal(size=(7, len(variance.names)))
    objective, X = BatchedObjective(model.parameters, layout, lambda: None), model.X @ fixed.to_user
    residual = model.response.y - X @ fixed.prior.mean - (0.0 if model.offset is None else model.offset)
    prior = np.linalg.inv(fixed.prior.precision)
    for theta, value, point in zip(thetas, objective.log_density(thetas), objective.describe(thetas), strict=True):
        covariance = X @ prior @ X.T + np.diag(np.exp(2 * theta[-1]) / model.response.weights)
        blocks = [root[0] @ root[0].T for root in variance.roots(theta[None])]
        for number, (factor, block) in enumerate(zip(model.factors, blocks, strict=True)):
            values = model.working_values(number)
            covariance += values @ block @ values.T * (factor.codes[:, None] == factor.codes)
        expected = stats.multivariate_normal(cov=covariance).logpdf(residual) + variance.log_prior(theta[None])[0]
        assert value == pytest.approx(expected) and point.value == pytest.approx(expected)
        gain = prior @ np.linalg.solve(covariance, X).T
        np.testing.assert_allclose(point.beta_mean, fixed.prior.mean + gain @ residual)
        root = point.beta_precision_root
        np.testing.assert_allclose(np.linalg.inv(root @ root.T), prior - gain @ X @ prior, atol=1e-8)
        for number, (factor, block) in enumerate(zip(model.factors, blocks, strict=True)):
            loadings = model.working_values(number) * (factor.codes == 1)[:, None] @ block
            gain = np.linalg.solve(covariance, loadings).T
            means = point.effects.mean[layout.pattern.spans[number]].reshape(factor.levels, -1)
            np.testing.assert_allclose(means[1], gain @ residual, atol=1e-8)
            np.testing.assert_allclose(point.effects.marginals[number][1], block - gain @ loadings, atol=1e-8)


def test_a_nearly_exact_fit_leaves_the_batch(make_panel):
    data = make_panel(30)
    data["y"] = data["x"] + data["id"] % 7 + 1e-5 * np.random.default_rng(0).normal(size=len(data))
    fit = vbglmm.fit("y ~ x + (1 | id)", data, method=VARIATIONAL)
    assert fit.converged and fit.varcorr().loc["sigma", "mean"] == pytest.approx(1e-5, rel=0.15)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("pastes", "strength ~ (1 | batch/cask)"), ("sleepstudy", "Reaction ~ Days + (Days + I(Days^2) | Subject)")],
)
def test_intervals_hardly_move_with_the_seed(name, formula):
    data = vbglmm.datasets.load(name)
    fits = [vbglmm.fit(formula, data, method=VARIATIONAL, seed=seed) for seed in range(3)]
    ends = np.array([fit.varcorr()[["lower", "upper"]] for fit in fits])
    movement = np.ptp(ends, axis=0) / np.diff(ends[0])
    assert 0.0 < movement.max() < 0.03


def test_a_regression_for_many_variances_agrees_with_sampling_the_density_itself(make_panel, monkeypatch):
    data, formula = make_panel(40, 12), "real ~ x + (x + share + positive | id)"
    direct = vbglmm.fit(formula, data, method=VARIATIONAL)
    monkeypatch.setattr(batched, "ROUTES", replace(ROUTES, batched_seconds=0.0))
    regressed = vbglmm.fit(formula, data, method=VARIATIONAL)
    assert direct.diagnostics["theta_route"] == "sampled" and regressed.diagnostics["theta_route"] != "sampled"
    for table in (vbglmm.Fit.varcorr, vbglmm.Fit.fixef):
        expected = table(direct)
        assert (table(regressed) - expected).div(expected["upper"] - expected["lower"], axis=0).abs().max().max() < 0.04


@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.parametrize(
    "terms",
    [
        "(1 | block/plot) + (1 | block:strip)",
        "(strip_number | block) + (1 | block:plot)",
        "s(block, k = 4) + (1 | block:plot) + (1 | block:strip)",  # a smooth's unknowns are ordered one by one
    ],
)
def test_strata_give_the_density_of_the_unrotated_design(terms, lost, make_model, monkeypatch):
    data = pd.MultiIndex.from_product([range(6), list("abcd"), list("uvwxy")], names=["block", "plot", "strip"])
    data = data.to_frame(index=False).assign(strip_number=lambda table: table["strip"].map(ord) - 119)
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    model = make_model(f"y ~ plot * strip + {terms}", data.iloc[lost:])
    variance, layout, densities = model.parameters.variance, arrange(model), []
    thetas = variance.typical() + np.random.default_rng(1).normal(size=(9, len(variance.names)))
    for draws in (0, 10**9):  # too few to pay for a search, and plenty
        monkeypatch.setattr(batched, "_DRAWS", draws)
        objective = BatchedObjective(model.parameters, layout, lambda: None)
        densities.append((objective.log_density(thetas), objective.cost))
    np.testing.assert_allclose(densities[1][0], densities[0][0], rtol=1e-8)
    assert densities[1][1] < densities[0][1] or lost


def test_a_sharp_peak_hides_no_mass_near_zero():
    class PeakAndArm:
        batched = True

        def log_density(self, thetas):
            return np.logaddexp(-0.5 * (thetas[:, 0] / 0.15) ** 2, np.minimum(thetas[:, 0], -thetas[:, 0]) - 2.0)

    peak = Mode(
        Point(np.zeros(1), 0.0, np.zeros(1), True, None, None, None), np.eye(1) / 0.15**2, np.ones(1, bool), [], True
    )
    proposal = first_proposal(PeakAndArm(), peak, peak.covariance)
    sample = proposal.sample(PeakAndArm().log_density, 1024, np.random.default_rng(0))
    total = 0.15 * np.sqrt(2.0 * np.pi) + 2.0 * np.exp(-2.0)
    assert sample.weights @ (sample.theta[:, 0] < -2.0) == pytest.approx(np.exp(-4.0) / total, rel=0.15)
