"""Exploring θ, on densities whose quantiles are known."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm import Priors
from vbglmm.inference.objective import LevelMoments, Objective, Point
from vbglmm.inference.theta import explore, find_mode
from vbglmm.inference.theta.proposal import Proposal
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.stand_in.base import FittedStandIn
from vbglmm.inference.theta.stand_in.regression import fit_regression
from vbglmm.inference.theta.stand_in.trend import IndependentLevels
from vbglmm.inference.theta.transport import Transport
from vbglmm.policy import DOUBTS, ROUTES, Effort
from vbglmm.priors import HalfNormal

REFERENCES = Path(__file__).parents[1] / "reference"


class Unchanged:
    """A reparameterisation that is θ itself, with no prior to set apart."""

    coordinates = reported = staticmethod(lambda theta: theta)
    leverage = 1.0

    def log_prior(self, theta):
        return np.zeros(len(theta))

    def roots(self, theta):
        return []

    def resolving(self, points, steep):
        return self


class LogGammas(Objective):
    """θ = mixing @ x, where the xₖ are logs of independent gammas: a wall on one side and a long tail on the other."""

    cost, exact = 1e-4, False

    def __init__(self, shapes, noise=0.0):
        self.shapes, self.noise, self.generator = np.array(shapes, dtype=float), noise, np.random.default_rng(0)
        self.unmixing = np.linalg.inv(np.eye(len(shapes)) + 0.4 * np.tri(len(shapes), k=-1))

    def evaluate(self, thetas, tolerance=None):
        x = np.minimum(thetas @ self.unmixing.T, 100.0)
        values = (self.shapes * x - np.exp(x) - special.gammaln(self.shapes)).sum(axis=1)
        values += self.noise * self.generator.normal(size=len(x))
        gradients = (self.shapes - np.exp(x)) @ self.unmixing
        return [
            Point(*row, True, np.empty(0), np.empty((0, 0)), None)
            for row in zip(thetas, values, gradients, strict=True)
        ]

    def information(self, point):
        return self.unmixing.T * np.exp(self.unmixing @ point.theta) @ self.unmixing


def run(objective):
    size = len(objective.shapes)
    start = np.linalg.solve(objective.unmixing, np.log(objective.shapes) + 1.0)
    return explore(objective, [find_mode(objective, start, np.ones(size, bool))], Unchanged(), Effort())


@pytest.mark.parametrize(
    ("shapes", "route", "tolerance"),
    [
        ([1e4, 2e4], "gaussian", 0.01),
        ([150], "gaussian", 0.01),
        ([1], "interpolated", 0.01),
        ([1, 3, 30], "interpolated", 0.015),
        ([2, 3, 2, 8, 5], "interpolated", 0.02),
        ([2, 3] * 5, "corrected", 0.03),
        ([1, 3, 2], "sampled", 0.015),
        ([2, 3] * 5, "sampled", 0.02),
    ],
)
def test_each_route_finds_the_quantiles_and_the_integral(shapes, route, tolerance, monkeypatch):
    routes, objective = sys.modules[explore.__module__], LogGammas(shapes)
    if route == "sampled":  # for a costly objective it is the fallback, so the others must fail
        monkeypatch.setattr(routes, "ROUTES", replace(ROUTES, stand_in_error=0.0))
        monkeypatch.setattr(routes, "correct", lambda *_: None)
    found = run(objective)
    assert (found.diagnostics["theta_route"], found.findings) == (route, ())
    levels = stats.loggamma.cdf(found.sample.theta @ objective.unmixing.T, objective.shapes)
    for probability in (0.025, 0.5, 0.975):
        allowed = tolerance * np.sqrt(4 * probability * (1 - probability))
        np.testing.assert_allclose(found.sample.weights @ (levels < probability), probability, atol=allowed + 0.002)
    assert found.sample.log_integral == pytest.approx(0.0, abs=5 * tolerance)


def test_exact_values_save_the_backward_probes():
    objective = LogGammas([900, 1500])
    objective.exact = True
    found = run(objective)
    assert (found.diagnostics["theta_route"], len(found.points)) == ("gaussian", 3)
    levels = stats.loggamma.cdf(found.sample.theta @ objective.unmixing.T, objective.shapes)
    for probability in (0.025, 0.5, 0.975):
        np.testing.assert_allclose(found.sample.weights @ (levels < probability), probability, atol=0.004)


class TwoVariances(Objective):
    """The log SDs of two terms, when the data fix only the sum of their variances: an L with two long, thin arms."""

    cost, exact = 1e-4, False

    def evaluate(self, thetas, tolerance=None):
        variances = np.exp(2.0 * np.minimum(thetas, 100.0))
        total = variances.sum(axis=1, keepdims=True)
        values = -(np.log(total[:, 0]) ** 2) / (2 * 0.15**2) + thetas.sum(axis=1)
        gradients = 1.0 - np.log(total) / 0.15**2 * 2.0 * variances / total
        rows = zip(thetas, values, gradients, strict=True)
        return [Point(*row, True, np.empty(0), np.empty((0, 0)), None) for row in rows]

    def information(self, point):
        shares = special.softmax(2.0 * point.theta)
        return np.outer(shares, shares) * 4 / 0.15**2


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_both_arms_of_an_l_shaped_posterior_are_covered(seed, batched, make_model, make_panel):
    flat = Priors({f"sd(Intercept|{name})": HalfNormal(1e3) for name in ("id", "site")})
    variance = make_model("count ~ (1 | id) + (1 | site)", make_panel(20), "poisson", priors=flat).parameters.variance
    objective = TwoVariances()
    objective.batched = batched
    mode = find_mode(objective, np.zeros(2), np.ones(2, bool))
    found = explore(objective, [mode], Reparameterisation(variance, mode.point.theta), Effort(seed=seed))
    assert not found.findings
    # With flat priors on the SDs, their angle is uniform.
    angle = np.arctan2(*np.exp(found.sample.theta.T)) / (np.pi / 2)
    for probability, allowed in ((0.025, 0.008), (0.5, 0.035), (0.975, 0.008)):
        assert found.sample.weights @ (angle < probability) == pytest.approx(probability, abs=allowed)


def test_a_density_that_cannot_be_explored_is_reported_within_its_budget():
    objective = LogGammas([2, 3], noise=8.0)
    objective.cost, sizes, evaluate = 0.02, [], objective.evaluate
    objective.evaluate = lambda thetas, *rest: sizes.append(len(thetas)) or evaluate(thetas)
    assert run(objective).errors.max() > DOUBTS.interval_error and sum(sizes) < 4000


@pytest.mark.parametrize("centre", [0.7, 3.0])
def test_a_stand_in_that_is_a_spike_is_not_believed(centre, monkeypatch):
    """The objective is flat across a spike, so the correction sees little amiss, whether it is at the peak or not."""

    def spike(theta):
        return -0.5 * np.square((theta - centre) / 1e-6).sum(axis=1)

    def fit_spike(groundwork, generator):
        proposal = Proposal.gaussian([np.full(1, centre)], [np.full((1, 1), 1e-12)])
        sample = proposal.sample(spike, 256, generator)
        return FittedStandIn(spike, groundwork.space, groundwork.points, np.inf, proposal, sample)

    spike.cost = 1e-6
    monkeypatch.setattr(sys.modules[explore.__module__], "fit_interpolant", fit_spike)
    objective = LogGammas([2])
    mode = find_mode(objective, np.ones(1), np.ones(1, bool))

    found = explore(objective, [mode], Unchanged(), Effort())
    levels = stats.loggamma.cdf(found.sample.theta[:, 0], 2)
    assert found.is_sound
    assert found.sample.weights @ (levels < 0.25) == pytest.approx(0.25, abs=0.02)

    for_chains = explore(objective, [mode], Unchanged(), Effort(sampling_seconds=1.0))
    assert not for_chains.is_sound
    assert for_chains.sample.theta.std() > 0.3


def test_a_false_arm_that_only_the_long_sample_finds_is_measured(monkeypatch):
    objective = LogGammas([30, 30])
    mode = find_mode(objective, np.full(2, 3.0), np.ones(2, bool))
    centre = mode.point.theta
    arm = stats.multivariate_normal(centre - [1.5, 0.0], 0.05)

    def with_arm(theta):
        return np.logaddexp(objective.log_density(theta), np.log(0.1) + arm.logpdf(theta))

    def fit_with_arm(groundwork, generator):
        rough = groundwork.proposal.sample(objective.log_density, 256, generator).thinned(32, generator)
        beyond_the_arm = objective.evaluate(centre + np.array([[-3.0, -3.0], [3.0, 3.0]]))
        wide = Proposal.gaussian([centre], [np.eye(2)])
        return FittedStandIn(with_arm, groundwork.space, groundwork.points + beyond_the_arm, 0.0, wide, rough)

    with_arm.cost = 1e-5
    monkeypatch.setattr(sys.modules[explore.__module__], "fit_interpolant", fit_with_arm)
    found = explore(objective, [mode], Unchanged(), Effort(sampling_seconds=1.0))
    assert found.stand_in_error > DOUBTS.stand_in_error.slight


def test_the_regression_suits_levels_that_are_related(monkeypatch):
    reference = json.loads((REFERENCES / "dependence" / "sids.json").read_text())
    counties = vbglmm.datasets.load("sids")
    neighbours = vbglmm.datasets.load("sids_neighbours")
    monkeypatch.setattr(sys.modules[explore.__module__], "fit_interpolant", fit_regression)
    method = vbglmm.Structured(fallback=False)
    fit = vbglmm.fit(reference["formula"], counties, "poisson", context={"W": neighbours}, method=method)
    assert fit.diagnostics["theta_route"] != "sampled"
    expected = pd.DataFrame(reference["parameters"])
    errors = (fit.draws(10_000, seed=0).median() - expected.loc["q50"]) / expected.loc["sd"]
    assert errors.abs().max() < 0.1


def test_a_transport_map_draws_from_its_own_density():
    generator = np.random.default_rng(0)
    first = generator.normal(size=3000)
    theta = np.column_stack([first, first**2 + np.exp(first / 2) * generator.normal(size=3000)])
    transport = Transport.fitted(theta, np.full(3000, 1 / 3000)).aimed(np.array([[2.0, 5.0]]), np.array([0.25]))
    drawn, log_density = transport.draw(8192, generator)
    np.testing.assert_allclose(transport.log_density(drawn), log_density, atol=1e-8)
    grid = np.stack(np.meshgrid(np.arange(-10, 10, 0.05), np.arange(-20, 40, 0.05)), axis=-1).reshape(-1, 2) + 0.025
    masses = np.exp(transport.log_density(grid)) * 0.05**2
    for corner in ([0.0, 1.0], [1.5, 6.0], [-1.0, 30.0]):
        assert masses @ (grid < corner).all(axis=1) == pytest.approx((drawn < corner).all(axis=1).mean(), abs=0.01)


def test_the_trend_of_a_factor_with_few_levels_allows_for_their_mean():
    """With six levels of 50 rows and sigma = 1, L is -(5 log(Σ + S) + B / (Σ + S)) / 2, with S = 1 / 50."""
    levels, sampling, mode = 6, 1 / 50, 0.3**2
    estimates = np.array([-0.5, -0.2, -0.1, 0.1, 0.3, 0.4])
    shrinkage = mode / (mode + sampling)
    variance = (1 - 1 / levels) * shrinkage * sampling + mode / levels
    moments = LevelMoments(0, shrinkage * estimates[:, None], np.array([[variance]]))
    space = SimpleNamespace(roots=lambda theta: [np.exp(theta)[:, :, None]])
    log_sds = np.linspace(-5.0, 1.0, 7)
    found = IndependentLevels(space, np.log([0.3]), [moments])(log_sds[:, None])
    totals = np.exp(2 * log_sds) + sampling
    np.testing.assert_allclose(np.diff(found), np.diff(-(5 * np.log(totals) + estimates @ estimates / totals) / 2))
