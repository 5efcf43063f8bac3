import numpy as np
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.families import Response, get_family, kernels

CASES = [
    ("gaussian", None),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", None),
    ("negativebinomial", None),
    ("gamma", None),
    ("beta", None),
]
SCALE = 2.7
each_family = pytest.mark.parametrize(("name", "link"), CASES)


def observe(family, count=203, weighted=True):
    generator = np.random.default_rng(0)
    trials = generator.integers(1, 9, count).astype(float) if family.name == "binomial" else None
    y = family.sample(generator, generator.normal(0, 0.7, count), SCALE, 1.0 if trials is None else trials)
    return Response(y, trials, generator.uniform(0.5, 2, count) if weighted else None), generator.uniform(-4, 3, count)


def compiled(family, response, eta, scale):
    """The kernel's log-likelihood, with the family's constant, and its three derivatives."""
    coefficients, work = family.coefficients(response, scale), np.zeros((kernels.WORK_ROWS, len(eta)))
    work[: kernels.VALUE] = eta + coefficients.shift, coefficients.a, coefficients.b
    kernels.evaluate(int(coefficients.form), coefficients.scale, work, len(eta))
    constant, slope = family.constant(response, scale)
    return (
        work[kernels.VALUE] + constant,
        work[kernels.SLOPE],
        work[kernels.CURVATURE],
        work[kernels.SCALE_SLOPE] + slope,
    )


@each_family
def test_log_likelihood_is_scipys(name, link):
    family = get_family(name, link)
    response, eta = observe(family, weighted=False)
    y, mean = response.y, family.mean(eta)
    expected = {
        "gaussian": lambda: stats.norm.logpdf(y, mean, SCALE),
        "binomial": lambda: stats.binom.logpmf(y, response.trials, mean),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negativebinomial": lambda: stats.nbinom.logpmf(y, SCALE, SCALE / (SCALE + mean)),
        "gamma": lambda: stats.gamma.logpdf(y, SCALE, scale=mean / SCALE),
        "beta": lambda: stats.beta.logpdf(y, SCALE * mean, SCALE * (1 - mean)),
    }[name]()
    np.testing.assert_allclose(family.log_likelihood(response, eta, SCALE), expected, rtol=1e-7)


@each_family
def test_kernel_matches_finite_differences(name, link):
    family, step = get_family(name, link), 1e-4
    response, eta = observe(family)
    value, slope, curvature, scale_slope = compiled(family, response, eta, SCALE)
    below, at, above = (family.log_likelihood(response, eta + move, SCALE) for move in (-step, 0, step))
    np.testing.assert_allclose(value, at, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / step**2, rtol=1e-4, atol=1e-5)
    if family.scale_name:
        below, above = (family.log_likelihood(response, eta, SCALE * np.exp(move)) for move in (-step, step))
        np.testing.assert_allclose(scale_slope, (above - below) / (2 * step), rtol=1e-6, atol=1e-7)


@each_family
def test_kernel_is_finite_far_out(name, link):
    family = get_family(name, link)
    response, _ = observe(family, 12)
    assert np.isfinite(compiled(family, response, np.repeat([-1e4, -250, -40, 40, 250, 1e4], 2), SCALE)).all()


def test_probit_keeps_its_digits_in_the_tail():
    eta = np.linspace(-60, 8, 137)
    value = compiled(get_family("binomial", "probit"), Response(np.ones(137)), eta, 1.0)[0]
    np.testing.assert_allclose(value, special.log_ndtr(eta), rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", ["negativebinomial", "gamma"])
def test_constants_agree_across_their_switch_to_series(name):
    family = get_family(name)
    response, _ = observe(family)
    np.testing.assert_allclose(family.constant(response, 1e4 - 1e-6), family.constant(response, 1e4), atol=1e-7)


@each_family
def test_samples_have_the_stated_mean_and_variance(name, link):
    family, eta = get_family(name, link), np.full(200_000, 0.3)
    draws = family.sample(np.random.default_rng(1), eta, SCALE)
    assert draws.mean() == pytest.approx(family.mean(eta[0]), abs=0.02)
    assert draws.var() == pytest.approx(family.variance(family.mean(eta[:1]), SCALE)[0], rel=0.03)
    assert family.predictor(family.mean(eta[0])) == pytest.approx(0.3)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(vbglmm.VbglmmError, match="Did you mean 'poisson'"):
        get_family("poison")
    with pytest.raises(vbglmm.VbglmmError, match="Did you mean 'probit'"):
        get_family("binomial", "probt")
