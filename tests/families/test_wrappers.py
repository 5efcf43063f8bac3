"""Zero inflation and hurdles around every family that takes them, with parameters that differ by row."""

import contextlib

import numpy as np
import pytest
from scipy import special

import vbglmm
from vbglmm.families import Response, all_families, get_family, with_arguments
from vbglmm.priors.block import elements_of


def suitable():
    for name in {kind.name: None for kind in all_families().values()}:
        for argument in ("zero", "hurdle", "dispersion"):
            with contextlib.suppress(vbglmm.VbglmmError):
                yield pytest.param(with_arguments(get_family(name), [argument]).inner, id=f"{name}-{argument}")


with_zeros = pytest.mark.parametrize("family", [case for case in suitable() if case.values[0].has_zeros])


def natural(family, theta):
    return [one.natural(row) for one, row in zip(elements_of(family.parameters(1.0)), theta, strict=True)]


def observe(family, count):
    generator = np.random.default_rng(0)
    theta = generator.normal(-0.3, 0.4, (len(family.parameters(1.0)), count))
    trials = generator.integers(1, 9, count).astype(float) if family.support.has_trials else None
    y = family.sample(
        generator, generator.normal(0, 0.7, count), natural(family, theta), 1.0 if trials is None else trials
    )
    return Response(y, trials, generator.uniform(0.5, 2, count)), generator.uniform(-4, 3, count), theta


@with_zeros
def test_probabilities_are_those_of_the_definition(family):
    response, eta, theta = observe(family, 100)
    response, values, is_zero = Response(response.y, response.trials), natural(family, theta), response.y == 0
    chance, positive = special.expit(values[-1]), Response(np.where(is_zero, 0.5, response.y), response.trials)
    density = np.exp(
        family.inner.log_likelihood(response if family.support.is_discrete else positive, eta, values[:-1])
    )
    if "zero" in family.arguments:
        expected = chance * is_zero + (1 - chance) * density
    else:
        own_zeros = family.inner.distribution(0.0, family.mean(eta), values[:-1]) if family.support.is_discrete else 0.0
        expected = np.where(is_zero, chance, (1 - chance) * density / (1 - own_zeros))
    np.testing.assert_allclose(np.exp(family.log_likelihood(response, eta, values)), expected, rtol=1e-8)


@with_zeros
@pytest.mark.parametrize("eta", [-3.0, 0.8])
def test_samples_have_the_stated_mean_variance_and_distribution(family, eta):
    values, trials = natural(family, np.full(len(family.parameters(1.0)), -0.4)), 1.0 + 5 * family.support.has_trials
    draws, mean = (
        family.sample(np.random.default_rng(1), np.full(100_000, eta), values, trials),
        family.mean(np.array(eta)),
    )
    assert draws.mean() == pytest.approx(trials * family.overall_mean(mean, values), rel=0.03)
    assert draws.var() == pytest.approx(family.total_variance(mean, values, trials), rel=0.06)
    ends = np.append(-1.0, np.quantile(draws, [0.1, 0.6, 0.9, 0.99], method="lower"))
    below = family.distribution(ends, np.full(5, mean), values, trials)
    np.testing.assert_allclose(below, np.mean(draws[:, None] <= ends, axis=0), atol=0.006)
