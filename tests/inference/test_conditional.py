"""q(α | θ) and its bound, against dense algebra, brute-force integration and finite differences."""

import itertools
import threading

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from vbglmm import datasets
from vbglmm._jit import threads
from vbglmm._jit.threads import serial
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.sweep import Averaging, sweeper
from vbglmm.inference.sweep.layout import Layout, arrange


def solve(model, theta, solver="blocks", averaging=None):
    conditional = make_conditional(model.parameters, arrange(model), solver)
    if averaging is not None:
        conditional = conditional.with_averaging(averaging)
    hyper = hyperparameters_at(model.parameters.variance, np.array([theta], dtype=float))[0]
    return conditional.solve(hyper, model.parameters.fixed.prior, None, 1e-6)


def simulate(family, link=None, groups=40, rows=4):
    generator = np.random.default_rng(3)
    count = groups * rows
    g, h, x = np.arange(count) // rows, generator.integers(6, size=count), generator.normal(size=count)
    eta = 0.4 * x + generator.normal(0, 0.9, groups)[g] + generator.normal(0, 0.3, 6)[h]
    y = get_family(family, link).sample(generator, eta, [6.0])
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "w": generator.uniform(0.5, 2, count)}).sample(
        frac=1, random_state=0
    )


def test_gaussian_solution_is_the_closed_form(make_model, solver):
    formula, data = "y ~ I(x + 50) + (1 | h) + (x | g)", simulate("gaussian")
    model, theta = make_model(formula, data, weights="w"), np.array([-0.5, 0.3, -0.4, 0.6, 1.5])
    solution, fixed, variance = solve(model, theta, solver), model.parameters.fixed, model.parameters.variance
    design = build_design(formula, data, family="gaussian")
    X, Z = design.X.toarray() @ fixed.to_user, design.Z.toarray()
    first, second = (root[0] @ root[0].T for root in variance.user_roots(theta[None]))
    effects = np.block(
        [[np.kron(np.eye(6), first), np.zeros((6, 80))], [np.zeros((80, 6)), np.kron(np.eye(40), second)]]
    )
    prior = np.linalg.inv(fixed.prior.precision)
    covariance = X @ prior @ X.T + Z @ effects @ Z.T + np.diag(np.exp(3.0) / data.w)
    residual = np.linalg.solve(covariance, data.y - X @ fixed.prior.mean)
    assert solution.value == pytest.approx(stats.multivariate_normal.logpdf(data.y, X @ fixed.prior.mean, covariance))
    pattern, root = solution.factorization.pattern, solution.factorization.fixed_root()
    np.testing.assert_allclose(solution.mean[pattern.fixed_span], fixed.prior.mean + prior @ X.T @ residual, atol=1e-8)
    np.testing.assert_allclose(
        np.hstack([solution.mean[span] for span in pattern.spans]), effects @ Z.T @ residual, atol=1e-8
    )
    np.testing.assert_allclose(root @ root.T, prior - prior @ X.T @ np.linalg.solve(covariance, X @ prior), atol=1e-8)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("binomial", "logit"),
        ("binomial", "probit"),
        ("binomial", "cloglog"),
        ("poisson", None),
        ("negativebinomial", None),
        ("gamma", None),
        ("beta", None),
    ],
)
def test_free_form_bound_is_the_marginal_likelihood(make_model, family, link):
    model = make_model("y ~ 1 + (1 | g)", simulate(family, link), family, link)
    parameters = model.parameters
    theta = np.array([0.4, -0.9][: len(parameters.variance.names)])
    eta, beta = np.linspace(-14, 14, 1401), np.linspace(-2.5, 2.5, 251)
    rows = parameters.family.log_likelihood(
        model.response, eta[:, None], parameters.variance.auxiliary_values(theta[None])[:, 0]
    )
    by_group = np.exp(rows @ np.eye(40)[model.factors[0].codes])
    groups = 0.02 * stats.norm.pdf(eta, beta[:, None], np.exp(theta[0])) @ by_group
    joint = np.log(groups).sum(axis=1) + parameters.fixed.prior.log_density(beta[:, None])
    exact, weights = special.logsumexp(joint) + np.log(0.02), special.softmax(joint)
    mean = weights @ beta
    sd = np.sqrt(weights @ (beta - mean) ** 2)

    for averaging in (Averaging.FREE, Averaging.NESTED):
        solution = solve(model, theta, averaging=averaging)
        assert solution.value == pytest.approx(exact, abs=0.02)
        assert solution.mean[-1] == pytest.approx(mean, abs=0.02 * sd)
        assert solution.factorization.fixed_root()[0, 0] == pytest.approx(sd, rel=0.01)
    assert solve(model, theta, averaging=Averaging.GAUSSIAN).value < exact


def test_two_effects_a_group_match_a_dense_grid(make_model):
    model = make_model("y ~ 0 + (x | g)", simulate("binomial", groups=15), "binomial")
    theta, (nodes, weights) = np.array([0.6, 0.2, -0.5]), np.polynomial.hermite_e.hermegauss(80)
    effects = (
        np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
        @ model.parameters.variance.roots(theta[None])[0][0].T
    )
    rows = model.parameters.family.log_likelihood(model.response, effects @ model.factors[0].values.T)
    mass = np.exp(rows @ np.eye(15)[model.factors[0].codes]) * np.outer(weights, weights).reshape(-1, 1) / (2 * np.pi)
    solution = solve(model, theta)
    assert solution.value == pytest.approx(np.log(mass.sum(axis=0)).sum(), abs=0.01)
    np.testing.assert_allclose(solution.mean.reshape(15, 2), (mass / mass.sum(axis=0)).T @ effects, atol=0.01)


@pytest.mark.parametrize("averaging", [Averaging.GAUSSIAN, Averaging.NESTED])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "negativebinomial", "gamma", "beta"])
def test_gradient_in_theta_matches_finite_differences(make_model, family, averaging):
    model = make_model("y ~ x + (x | g) + (1 | h)", simulate(family), family)
    theta = np.array([-0.2, -0.8, 0.3, -1.0, -0.7][: len(model.parameters.variance.names)])
    steps = 0.02 * np.eye(len(theta))
    differences = [
        (solve(model, theta + step, averaging=averaging).value - solve(model, theta - step, averaging=averaging).value)
        / 0.04
        for step in steps
    ]
    np.testing.assert_allclose(solve(model, theta, averaging=averaging).gradient, differences, rtol=0.01, atol=0.06)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_both_forms_of_the_sweep_agree_on_one_effect(make_model, monkeypatch, family):
    model = make_model("y ~ x + (1 | g) + (1 | h)", simulate(family), family)
    theta = [0.3, -0.6] if family == "poisson" else [0.3, -0.6, 1.0]
    smaller = solve(model, theta)
    assert numba.types.none in {signature[3] for signature in sweeper.visit_groups.signatures}
    monkeypatch.setattr(sweeper, "rare_parts_for", lambda averaging, width: True)
    larger = solve(model, theta)
    assert smaller.value == pytest.approx(larger.value, abs=1e-9)
    np.testing.assert_allclose(smaller.mean, larger.mean, atol=1e-9)
    np.testing.assert_allclose(smaller.gradient, larger.gradient, atol=1e-9)


def test_rows_that_are_already_grouped_get_the_layout_that_sorting_gives(make_model):
    shuffled = simulate("poisson").iloc[:90]  # groups of several sizes
    grouped = shuffled.sort_values("g", kind="stable")
    layouts = [arrange(make_model("y ~ x + (1 | g) + (1 | h)", data, "poisson")) for data in (shuffled, grouped)]
    np.testing.assert_array_equal(layouts[0].response.y, layouts[1].response.y)
    for one, other in zip(layouts[0].rows, layouts[1].rows, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12, strict=True)


def test_threads_do_not_change_the_answer(make_model, monkeypatch):
    """Twelve chunks are summed in their own order, though on threads the first is made to finish after the last."""
    model = make_model("wheeze ~ age + (1 | id)", datasets.load("six_cities"), "binomial")
    bounds = np.linspace(0, model.factors[0].levels, 13).astype(int).tolist()
    monkeypatch.setattr(Layout, "chunks", lambda self, work: list(itertools.pairwise(bounds)))
    with serial():
        alone = solve(model, [0.7])
    visit_groups, last_is_done, waits = sweeper.visit_groups, threading.Event(), []

    def out_of_order(first, last, *arguments):
        if first == 0:
            waits.append(last_is_done.wait(30))
        stop = visit_groups(first, last, *arguments)
        if stop == bounds[-1]:
            last_is_done.set()
        elif stop == last == bounds[1]:
            last_is_done.clear()
        return stop

    monkeypatch.setattr(sweeper, "visit_groups", out_of_order)
    monkeypatch.setattr(threads, "_allowed_threads", lambda: 4)
    threaded = solve(model, [0.7])
    assert waits and all(waits)
    assert threaded.value == alone.value
    np.testing.assert_array_equal(threaded.mean, alone.mean)
    np.testing.assert_array_equal(threaded.gradient, alone.gradient)
