import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.families import Response, all_families, get_family
from vbglmm.priors.block import ParameterBlock, with_places

CASES = [(name, link.name) for name, kind in all_families().items() if name == kind.name for link in kind.links]
CASES = [case for case in CASES if case[0] not in ("ordinal", "categorical")]  # tests of their own give them levels
SCALE = 2.7
each_family = pytest.mark.parametrize(("name", "link"), CASES)


def values(family):
    others = {"tweedie": [SCALE, 1.4], "ordbeta": [SCALE, -1.0, 1.5]}
    return others.get(family.name, [SCALE] * len(family.parameters(1.0)))


def on_link(family, values):
    """Values of η. If they must be positive, they keep far enough from zero for finite differences."""
    return 1.0 + np.exp(values / 2) if family.link.needs_positive else values


def observe(family, count=203, weighted=True):
    generator = np.random.default_rng(0)
    trials = generator.integers(1, 9, count).astype(float) if family.support.has_trials else None
    eta = on_link(family, generator.normal(0, 0.7, count))
    y = family.sample(generator, eta, values(family), 1.0 if trials is None else trials)
    weights = generator.uniform(0.5, 2, count) if weighted else None
    return Response(y, trials, weights), on_link(family, generator.uniform(-4, 3, count))


def tweedie_series(y, mean, phi, power, terms=400):
    """The log density by its definition, a Poisson mixture of gammas."""
    rate, counts = mean ** (2 - power) / (phi * (2 - power)), np.arange(1.0, terms)[:, None]
    shape, scale = (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1)
    each = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(np.where(y > 0, y, 1), counts * shape, scale=scale)
    return np.where(y > 0, special.logsumexp(each, axis=0), -rate)


def ordered_beta(y, eta, kappa, lower, upper):
    mean, above_zero, one = special.expit([eta, eta - lower, eta - upper])
    inner = (above_zero - one) * stats.beta.pdf(np.where(y % 1 > 0, y, 0.5), kappa * mean, kappa * (1 - mean))
    return np.log(np.select([y == 0, y == 1], [1 - above_zero, one], inner))


def compiled(family, response, eta, auxiliary):
    """The kernel's log-likelihood with the family's constant, its two derivatives in η, and the sum's gradient in θ."""
    rows, (constant, gradient) = family.rows(response, auxiliary), family.constant(response, auxiliary)
    value, slope, curvature, *extras = rows.at(eta + rows.shift)
    gradient = np.add(gradient, family.chain(response, auxiliary, np.column_stack([slope, *extras])))
    return value + constant, slope, curvature, gradient


@each_family
def test_log_likelihood_is_scipys(name, link):
    family = get_family(name, link)
    response, eta = observe(family, weighted=False)
    y, mean = response.y, family.mean(eta)

    def positive(counts):
        return counts.logpmf(y) - counts.logsf(0)

    expected = {
        "gaussian": lambda: stats.norm.logpdf(y, mean, SCALE),
        "binomial": lambda: stats.binom.logpmf(y, response.trials, mean),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negativebinomial": lambda: stats.nbinom.logpmf(y, SCALE, SCALE / (SCALE + mean)),
        "nbinom1": lambda: stats.nbinom.logpmf(y, mean / SCALE, 1 / (1 + SCALE)),
        "betabinomial": lambda: stats.betabinom.logpmf(y, response.trials, SCALE * mean, SCALE * (1 - mean)),
        "student": lambda: stats.t.logpdf(y, SCALE, mean, SCALE),
        "lognormal": lambda: stats.lognorm.logpdf(y, SCALE, scale=mean),
        "weibull": lambda: stats.weibull_min.logpdf(y, SCALE, scale=mean),
        "gamma": lambda: stats.gamma.logpdf(y, SCALE, scale=mean / SCALE),
        "beta": lambda: stats.beta.logpdf(y, SCALE * mean, SCALE * (1 - mean)),
        "inverse_gaussian": lambda: stats.invgauss.logpdf(y, mean / SCALE, scale=SCALE),
        "tweedie": lambda: tweedie_series(y, mean, *values(family)),
        "ordbeta": lambda: ordered_beta(y, eta, *values(family)),
        "truncated_poisson": lambda: positive(stats.poisson(mean)),
        "truncated_nbinom1": lambda: positive(stats.nbinom(mean / SCALE, 1 / (1 + SCALE))),
        "truncated_nbinom2": lambda: positive(stats.nbinom(SCALE, SCALE / (SCALE + mean))),
    }[name]()
    np.testing.assert_allclose(family.log_likelihood(response, eta, values(family)), expected, rtol=1e-7, atol=1e-13)


@each_family
def test_kernel_matches_finite_differences(name, link):
    family, step = get_family(name, link), 1e-4
    response, eta = observe(family)
    value, slope, curvature, gradient = compiled(family, response, eta, values(family))
    below, at, above = (family.log_likelihood(response, eta + move, values(family)) for move in (-step, 0, step))
    np.testing.assert_allclose(value, at, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / step**2, rtol=1e-4, atol=1e-5)
    # The gradient is in the θ of a lone parameter, and in the natural values of a block.
    lone = {place: one for place, one in with_places(family.parameters(1.0)) if not isinstance(one, ParameterBlock)}
    theta = np.array([lone[k].unconstrain(x) if k in lone else x for k, x in enumerate(values(family))])

    def total(point):
        auxiliary = [lone[k].natural(x) if k in lone else x for k, x in enumerate(point)]
        return family.log_likelihood(response, eta, auxiliary).sum()

    differences = [(total(theta + move) - total(theta - move)) / step for move in step / 2 * np.eye(len(theta))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


@each_family
def test_kernel_is_finite_far_out(name, link):
    family = get_family(name, link)
    response, _ = observe(family, 12)
    assert np.isfinite(
        np.hstack(compiled(family, response, np.repeat([-1e4, -250, -40, 40, 250, 1e4], 2), values(family)))
    ).all()


@pytest.mark.parametrize("power", [1.02, 1.2, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("phi", [0.02, 1.0, 30.0])
def test_the_tweedies_short_series_is_the_whole_one(phi, power):
    family, y = get_family("tweedie"), np.array([0.0, 1e-6, 0.03, 0.4, 1.0, 2.5, 11.0])
    mean = 1.2 * y + 0.1
    expected = tweedie_series(y, mean, phi, power, terms=8000)
    found = compiled(family, Response(y), np.log(mean), [phi, power])[0]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    found = family.log_likelihood(Response(y), np.log(mean), [phi, power])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)

    rate, counts = mean ** (2 - power) / (phi * (2 - power)), np.arange(1.0, 8000)[:, None]
    given = stats.gamma.cdf(y, counts * (2 - power) / (power - 1), scale=phi * (power - 1) * mean ** (power - 1))
    below = np.exp(-rate) + np.sum(stats.poisson.pmf(counts, rate) * given, axis=0)
    np.testing.assert_allclose(family.distribution(y, mean, [phi, power]), below, atol=1e-8)


@pytest.mark.parametrize("alpha", [1e-3, 1.0, 1e4])
def test_the_inverse_gaussians_distribution_is_scipys(alpha):
    exact = stats.invgauss(2.0 / alpha, scale=alpha)
    y = np.array([1e-3, 0.5, 1.95, 2.0, 2.1, 40.0])
    np.testing.assert_allclose(get_family("inverse_gaussian").distribution(y, 2.0, [alpha]), exact.cdf(y), atol=1e-12)


@pytest.mark.parametrize(("name", "link"), [case for case in CASES if get_family(*case).link.needs_positive])
def test_a_likelihood_goes_on_smoothly_and_steeply_where_there_is_no_mean(name, link):
    family, eta = get_family(name, link), np.linspace(-0.05, 0.05, 20_001)
    value, slope, curvature, _ = compiled(family, Response(np.ones(len(eta))), eta, [SCALE])
    np.testing.assert_allclose(slope[1:-1], np.gradient(value, eta)[1:-1], rtol=1e-4)
    np.testing.assert_allclose(curvature[1:-1], -np.gradient(slope, eta)[1:-1], rtol=1e-3, atol=20.0)
    np.testing.assert_allclose(value, family.log_likelihood(Response(np.ones(1)), eta, [SCALE]), rtol=1e-10)
    assert (slope > 0.0).all()
    assert value[0] < value[-1] - 200.0


def test_probit_keeps_its_digits_in_the_tail():
    eta = np.linspace(-60, 8, 137)
    value = compiled(get_family("binomial", "probit"), Response(np.ones(137)), eta, [])[0]
    np.testing.assert_allclose(value, special.log_ndtr(eta), rtol=1e-11, atol=1e-14)


def test_the_gammas_constant_keeps_its_digits_for_a_huge_shape():
    constant, gradient = get_family("gamma").constant(Response(np.ones(1)), [1e14])
    assert constant[0] == pytest.approx(0.5 * np.log(1e14 / (2 * np.pi)), abs=1e-12)
    assert gradient[0] == pytest.approx(-1.0, abs=1e-12)


def test_the_negative_binomial_is_smooth_in_alpha_for_a_huge_count():
    family, response, theta = get_family("negativebinomial"), Response(np.array([1e12])), np.linspace(0, 1e-5, 11)
    found = [compiled(family, response, np.log(response.y), [np.exp(-2 * each)]) for each in theta]
    np.testing.assert_allclose(np.diff([each[0][0] for each in found]) / 1e-6, found[5][3][0], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "limit", "value"), [("nbinom1", "poisson", 1e-30), ("betabinomial", "binomial", 1e30)]
)
def test_a_vanishing_dispersion_leaves_the_plain_family(name, limit, value):
    response, eta = observe(get_family(name))
    *found, gradient = compiled(get_family(name), response, eta, [value])
    np.testing.assert_allclose(found, compiled(get_family(limit), response, eta, [])[:3], atol=1e-9)
    np.testing.assert_allclose(gradient, 0, atol=1e-8)


def test_the_beta_binomial_with_many_trials_is_scipys():
    family, y, mean = get_family("betabinomial"), np.arange(-1.0, 42), np.array([[0.1], [0.7]])
    expected = stats.betabinom(40, SCALE * mean, SCALE * (1 - mean))
    np.testing.assert_allclose(family.distribution(y, mean, [SCALE], 40.0), expected.cdf(y), atol=1e-12)
    np.testing.assert_allclose(family.total_variance(mean, [SCALE], 40.0), expected.var())


@each_family
def test_samples_have_the_stated_mean_variance_and_distribution(name, link):
    family, eta = get_family(name, link), np.full(200_000, 0.3)
    own = {"student": [SCALE, 9.0], "lognormal": [0.5]}.get(name, values(family))  # tails that a sample can measure
    own = [30.0] if (name, link) == ("inverse_gaussian", "inverse") else own
    draws = family.sample(np.random.default_rng(1), eta, own)
    assert draws.mean() == pytest.approx(family.overall_mean(family.mean(eta[0]), own), abs=0.02)
    assert draws.var() == pytest.approx(family.variance(family.mean(eta[:1]), own)[0], rel=0.03)
    ends = np.quantile(draws, [0.1, 0.5, 0.9], method="lower")
    below = family.distribution(ends, family.mean(eta[:3]), own)
    np.testing.assert_allclose(below, np.mean(draws[:, None] <= ends, axis=0), atol=0.005)
    assert family.predictor(family.mean(eta[0])) == pytest.approx(0.3)


def test_no_code_outside_families_tests_a_name():
    names = {*all_families(), *(link for _, link in CASES)}
    package, found = Path(vbglmm.__file__).parent, []
    for path in package.rglob("*.py"):
        if path.relative_to(package).parts[0] in ("families", "datasets", "precompile.py"):  # which calls `fit`
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare | ast.Dict | ast.Tuple | ast.Set | ast.List | ast.MatchValue):
                words = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)} & names
                # These words also name functions of a formula, β, and a shape of posterior.
                if words - {"log", "identity", "logit", "beta", "gaussian"} or (
                    words
                    and isinstance(node, ast.Compare)
                    and any(key in ast.unparse(node) for key in ("link", "family"))
                ):
                    found.append(f"{path.name}:{node.lineno}")
    assert found == []


def test_a_kernels_address_is_not_pickled(make_model):
    import pandas as pd

    from vbglmm.inference.conditional.iterated import make_conditional
    from vbglmm.inference.sweep.layout import arrange

    model = make_model("y ~ 1", pd.DataFrame({"y": [0.2, 0.5, 0.6]}), "beta")
    conditional = make_conditional(model.parameters, arrange(model), "blocks")
    address = conditional.likelihood(np.array([SCALE]))[1].address
    assert address.to_bytes(6, "little") not in pickle.dumps(conditional)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(vbglmm.VbglmmError, match="Did you mean 'poisson'"):
        get_family("poison")
    with pytest.raises(vbglmm.VbglmmError, match="Did you mean 'probit'"):
        get_family("binomial", "probt")
