import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, special, stats

import vbglmm
from vbglmm import Priors
from vbglmm.model.scales import Moments
from vbglmm.priors import LKJ, Gamma, HalfNormal, HalfT, LogNormal, Normal


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, year = generator.normal(3, 2, 120), generator.integers(2000, 2010, 120)
    columns = {"y": generator.normal(50, 7, 120), "count": generator.poisson(4, 120), "rare": np.arange(120) % 7 == 0}
    return pd.DataFrame(columns | {"x": x, "year": year, "o": generator.normal(1, 1, 120), "g": np.arange(120) % 12})


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (HalfT(3, 2), lambda x: np.log(2) + stats.t.logpdf(x, 3, scale=2)),
        (HalfNormal(2), stats.halfnorm(scale=2).logpdf),
        (LogNormal(-1, 0.5), stats.lognorm(0.5, scale=np.exp(-1)).logpdf),
        (Gamma(2, 3), stats.gamma(2, scale=1 / 3).logpdf),
    ],
)
def test_densities_are_scipys(prior, expected):
    values = np.array([0.01, 0.7, 9.0])
    np.testing.assert_allclose(prior._log_density(values), expected(values))


def test_by_column_prior_of_the_coefficients(make_model, data):
    fixed = make_model("y ~ x + rare + offset(o) + (1 | g)", data, priors=Priors.by_column()).parameters.fixed
    residual, beta = data.y - data.o, np.array([40.0, 2.0, -3.0])
    columns, spread = data[["x", "rare"]].astype(float), residual.std()
    expected = stats.norm.logpdf(beta[1:], 0, 2.5 * spread / columns.std()).sum()
    expected += stats.norm.logpdf(beta[0] + columns.mean() @ beta[1:], residual.mean(), 5 * spread)
    assert fixed.prior.log_density(fixed.to_working @ beta) == pytest.approx(expected)


def test_default_prior_with_no_intercept(make_model, data):
    fixed = make_model("count ~ 0 + x + offset(o) + (1 | g)", data, "poisson").parameters.fixed
    centre = np.log(data["count"].mean()) - data.o.mean()
    assert fixed.prior_sd[0] == pytest.approx(2.5 * np.hypot(1, centre) / np.sqrt(np.mean(data.x**2)))


def test_a_prior_named_intercept_is_on_the_reported_intercept(make_model, data):
    fixed = make_model(
        "y ~ year", data, priors=Priors({"Intercept": Normal(1, 2), "year": Normal(0, 3)})
    ).parameters.fixed
    expected = stats.norm.logpdf([0.5, 0.1], [1, 0], [2, 3]).sum()
    assert fixed.prior.log_density(fixed.to_working @ [0.5, 0.1]) == pytest.approx(expected)


def log_jacobian(function, theta):
    steps = 1e-6 * np.eye(len(theta))
    return np.linalg.slogdet((function(theta + steps) - function(theta - steps)) / 2e-6)[1]


@pytest.mark.parametrize("slope", ["o", "I(o + 8)"])
def test_by_column_prior_of_theta_has_the_right_jacobian(make_model, data, slope):
    model = make_model(f"count ~ (x + {slope} | g)", data, "negativebinomial", priors=Priors.by_column())
    variance = model.parameters.variance
    assert variance.blocks[0].centre.any() == (slope != "o")
    theta = np.array([0.2, -0.7, -1.0, 0.5, -0.3, 0.8, -0.4])
    natural = variance.natural(theta[None])[0]
    scales = 2.5 / np.array([1, data.x.std(), data.o.std(), 2.5])
    expected = np.sum(np.log(2) + stats.t.logpdf([*natural[:3], natural[-1] ** -0.5], 3, scale=scales))
    expected += np.log(0.5 * natural[-1] ** -1.5) - np.log(np.pi**2 / 2)  # the volume of the 3 x 3 correlations
    assert variance.log_prior(theta[None])[0] == pytest.approx(expected + log_jacobian(variance.natural, theta))


@pytest.mark.parametrize("slope", ["o", "I(o + 8)"])
def test_wishart_prior_is_scipys(make_model, data, slope):
    variance = make_model(f"count ~ (x + {slope} | g)", data, "poisson", priors=Priors.wishart(5)).parameters.variance
    theta = np.array([0.2, -0.7, -1.0, 0.5, -0.3, 0.8])

    def precision(thetas):
        root = variance.user_roots(thetas)[0]
        return np.linalg.inv(root @ root.transpose(0, 2, 1))

    expected = stats.wishart.logpdf(precision(theta[None])[0], 4, 5 * np.eye(3))
    expected += log_jacobian(lambda thetas: precision(thetas)[:, *np.tril_indices(3)], theta)
    assert variance.log_prior(theta[None])[0] == pytest.approx(expected)
    root = variance.roots(theta[None])[0]
    np.testing.assert_allclose(variance.blocks[0].unconstrain(root @ root.transpose(0, 2, 1))[0], theta)


def test_lkj_is_normalised():
    assert integrate.quad(lambda r: np.exp(LKJ(2.5)._log_density(np.log(1 - r**2), 2)), -1, 1)[0] == pytest.approx(1)
    assert LKJ(2)._log_density(0.0, 3) == pytest.approx(-np.log(special.beta(0.5, 2) * special.beta(0.5, 2.5) ** 2))


def test_tight_priors_are_what_the_posterior_returns(data):
    priors = {"x": Normal(5, 1e-3), "sd(x|g)": LogNormal(0, 0.01), "sigma": LogNormal(2, 1e-3)}
    fit = vbglmm.fit("y ~ x + (x | g)", data, priors=Priors(priors | {"cor(Intercept,x|g)": LKJ(5000)}))
    means = fit.draws().mean()[[*priors, "cor(Intercept,x|g)"]]
    np.testing.assert_allclose(means, [5, 1, np.exp(2), 0], atol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Priors({"sd(intercept|g)": HalfNormal(1)}), r"Did you mean 'sd\(Intercept\|g\)'"),
        (lambda: Priors({"x": HalfNormal(1)}), "must be Normal"),
        (lambda: Priors({"sigma": Normal(0, 1)}), "must be HalfT"),
        (lambda: Priors({"x": (0, 1)}), "Give a distribution"),
        (lambda: Priors({"x": Normal(0, -1)}), "positive, finite sd"),
        (lambda: Priors.wishart(0), "tau"),
        (lambda: Priors.wishart(overrides={"sd(Intercept|g)": HalfNormal(1)}), "Wishart prior covers"),
    ],
)
def test_bad_priors_are_refused(data, make, message):
    with pytest.raises(vbglmm.VbglmmError, match=message):
        vbglmm.fit("y ~ x + (1 | g)", data, priors=make())


def test_moments_add_up_over_rows():
    generator = np.random.default_rng(0)
    matrix = (1e9 + generator.normal(size=(40_000, 2))) * (generator.random((40_000, 2)) < [1, 0.3])
    moments = Moments.of(sparse.csr_array(matrix[:25_000])) + Moments.of(matrix[25_000:])
    np.testing.assert_allclose([moments.mean, moments.sd], [matrix.mean(axis=0), matrix.std(axis=0, ddof=1)], rtol=1e-6)
