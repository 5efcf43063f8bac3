import numpy as np
import pytest
from scipy import optimize, sparse, special

from vbglmm import hybrid
from vbglmm.errors import ConvergenceWarning, VbglmmError
from vbglmm.hybrid import Gaussian, Schedule, Wishart

STANDARD = {"x": Gaussian(0.0, 1.0)}


def log_gamma_target(draw):
    """The log of a Gamma(3, 2) variable."""
    return {"x": (3 - 2 * np.exp(draw["x"]), -2 * np.exp(draw["x"]))}


@pytest.mark.parametrize("storage", [sparse.csr_array, np.asarray])
def test_a_gaussian_posterior_is_found_exactly(storage):
    precision, mean = 2.1 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1), np.linspace(-3, 3, 30)
    start = {"x": Gaussian(np.zeros(30), storage(np.eye(30)))}
    found = hybrid.fixed_form(lambda draw: {"x": (precision @ (mean - draw["x"]), storage(-precision))}, start)["x"]
    assert sparse.issparse(found.precision) == (storage is sparse.csr_array)
    np.testing.assert_allclose(found.mean, mean, atol=1e-10)
    np.testing.assert_allclose(found.covariance, np.linalg.inv(precision), atol=1e-10)


def test_two_blocks_get_the_true_means_and_the_conditional_variances():
    precision, mean = np.array([[2.0, 0.5, 0.6], [0.5, 1.0, 0.2], [0.6, 0.2, 3.0]]), np.array([1.0, -2.0, 4.0])

    def derivatives(draw):
        gradient = precision @ (mean - np.concatenate([draw["a"], draw["b"]]))
        return {"a": (gradient[:2], -precision[:2, :2]), "b": (gradient[2], -precision[2, 2])}

    start = {"a": Gaussian([0, 0], np.eye(2)), "b": Gaussian(0, 1)}
    found = hybrid.fixed_form(derivatives, start, schedule=Schedule(iterations=4000))
    np.testing.assert_allclose(np.concatenate([found["a"].mean, found["b"].mean]), mean, atol=0.02)
    np.testing.assert_allclose(found["a"].precision, precision[:2, :2])


def test_a_skewed_posterior_gets_the_gaussian_of_least_divergence():
    found = hybrid.fixed_form(log_gamma_target, STANDARD, schedule=Schedule(iterations=10_000))["x"]
    # E[2 exp x] = 3 and precision = 3. The mode, log 1.5, is 0.17 higher.
    assert found.mean[0] == pytest.approx(np.log(1.5) - 1 / 6, abs=0.02)
    assert found.precision[0, 0] == pytest.approx(3, rel=0.03)


def test_the_steps_are_those_printed_in_the_paper():
    count, generator = 16, np.random.default_rng(5)
    c, mu, sigma, t, gamma, g, bars = 0.25, 0.0, 1.0, 0.0, 1.0, 0.0, np.zeros(3)
    for i in range(1, count + 1):
        theta = mu + np.sqrt(sigma) * generator.standard_normal()
        sigma = 1 / gamma
        mu = sigma * g + t
        gradient, hessian = log_gamma_target({"x": theta})["x"]
        g, gamma, t = (1 - c) * g + c * gradient, (1 - c) * gamma - c * hessian, (1 - c) * t + c * theta
        if i > count / 2:
            bars += 2 / count * np.array([gradient, -hessian, theta])
    found = hybrid.fixed_form(log_gamma_target, STANDARD, schedule=Schedule(iterations=count), seed=5)["x"]
    np.testing.assert_allclose([found.mean[0], found.precision[0, 0]], [bars[0] / bars[1] + bars[2], bars[1]])


def test_the_driver_reaches_the_known_mean_field_optimum_by_the_papers_rule():
    y, prior = np.random.default_rng(0).normal(3, 2, 12), Wishart(2, 0.5)

    def derivatives(draw, factors):
        tau = factors["tau"].mean[0, 0]
        return {"x": (tau * np.sum(y - draw["x"]), -len(y) * tau)}

    def update(factors):
        return {"tau": prior.updated(len(y), np.sum((y - factors["x"].mean) ** 2 + factors["x"].sd ** 2))}

    result = hybrid.fit(derivatives, STANDARD, update, {"tau": prior})
    assert result.stop == "tolerance"
    assert result.factors["tau"].mean[0, 0] == pytest.approx(13 / (2 + 12 * y.var()), rel=1e-3)


def test_a_sparse_volatility_model_matches_direct_maximisation_of_the_bound():
    # y ~ N(0, exp h), with h a random walk whose steps have an unknown precision.
    size, generator, prior = 16, np.random.default_rng(1), Wishart(10, 0.5)
    y = np.exp(np.cumsum(generator.normal(0, 0.45, size)) / 2) * generator.standard_normal(size)
    difference = sparse.eye_array(size) - sparse.eye_array(size, k=-1)
    walk = sparse.csc_array(difference.T @ difference)

    def derivatives(draw, factors):
        half, precision = 0.5 * y**2 * np.exp(-draw["h"]), factors["tau"].mean[0, 0] * walk
        return {"h": (half - 0.5 - precision @ draw["h"], -precision - sparse.diags_array(half))}

    def update(factors):
        h = factors["h"]
        return {"tau": prior.updated(size, h.mean @ walk @ h.mean + (walk * h.selected_covariance).sum())}

    def moments(x):
        covariance = np.linalg.inv(np.exp(x[-1]) * walk.toarray() + np.diag(special.softplus(x[size:-1])))
        return x[:size], covariance, np.exp(x[-1])

    def negative_bound(x):
        mean, covariance, tau = moments(x)
        data = -0.5 * np.sum(mean + y**2 * np.exp(covariance.diagonal() / 2 - mean))
        squares = mean @ walk @ mean + np.sum(walk.toarray() * covariance) + 1 / 0.5
        return -(data + 0.5 * (np.linalg.slogdet(covariance)[1] + (size + 10) * np.log(tau) - tau * squares))

    mean, covariance, tau = moments(optimize.minimize(negative_bound, np.zeros(2 * size + 1), method="L-BFGS-B").x)
    result = hybrid.fit(
        derivatives, {"h": Gaussian(np.zeros(size), 5 * walk + sparse.eye_array(size))}, update, {"tau": prior}
    )
    assert result.stop == "noise"
    np.testing.assert_allclose(result.factors["h"].mean, mean, atol=0.15)
    np.testing.assert_allclose(result.factors["h"].sd, np.sqrt(covariance.diagonal()), rtol=0.1)
    assert result.factors["tau"].mean[0, 0] == pytest.approx(tau, rel=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_alarm(seed):
    result = hybrid.fit(lambda draw, _: log_gamma_target(draw), STANDARD, seed=seed)
    assert result.stop == "noise"
    assert result.changes.min() > 1e-5


def test_a_factor_that_keeps_drifting_is_an_alarm():
    def update(factors):
        return {"drift": factors["drift"] + 1 + factors["x"].mean}

    with pytest.warns(ConvergenceWarning, match="15 rounds"):
        result = hybrid.fit(
            lambda draw, _: log_gamma_target(draw), STANDARD, update, {"drift": 0.0}, schedule=Schedule(rounds=15)
        )
    assert not result.converged


@pytest.mark.parametrize(
    ("derivatives", "message"),
    [
        (lambda draw: {"x": (-draw["x"], 1.0)}, "sign of its Hessian"),
        (lambda draw: {"x": (np.nan, -1.0)}, "gradient of 'x' holds NaN"),
        (lambda draw: {"x": (0.0, -np.eye(2))}, "Hessian of 'x' must have shape"),
        (lambda draw: {"y": (0.0, -1.0)}, "for the blocks"),
        (lambda draw: {"x": 0.0}, "pair"),
    ],
)
def test_bad_derivatives_are_named(derivatives, message):
    with pytest.raises(VbglmmError, match=message):
        hybrid.fixed_form(derivatives, STANDARD)


@pytest.mark.parametrize("bad", [{"iterations": 1}, {"step": 2}, {"averaged": 0}, {"rounds": 2.5}, {"window": 2}])
def test_bad_settings_are_named(bad):
    with pytest.raises(VbglmmError, match=next(iter(bad))):
        Schedule(**bad)
