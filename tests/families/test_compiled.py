"""Every family's and wrapper's compiled likelihood against its NumPy one, with other parameters in each row."""

import contextlib
import pickle

import numpy as np
import pytest
from scipy import special, stats

import vbglmm
from vbglmm._jit.addresses import read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import spread
from vbglmm.families import Response, all_families, get_family, with_arguments
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps
from vbglmm.families.kernels import logistic
from vbglmm.families.predictors import LinearPredictor
from vbglmm.families.prototypes import Prototypes
from vbglmm.families.special import exp, log
from vbglmm.priors.block import elements_of
from vbglmm.priors.bounded import LARGEST_HALF_LOGIT
from vbglmm.priors.thresholds import Thresholds

ROWS = 203  # which leaves the last lanes partly empty


def with_parameters():
    """Every family that has parameters, with each link and each wrapper. The ordinal has a test of its own."""
    for name, kind in all_families().items():
        if name != kind.name or name == "ordinal":
            continue
        for link in kind.links:
            for arguments in ([], ["zero"], ["hurdle"], ["Surv"]):
                with contextlib.suppress(vbglmm.VbglmmError):
                    family = with_arguments(get_family(name, link.name), arguments)
                    family = family.inner if family.has_zeros else family  # without its formula
                    if family.parameters(1.0):
                        yield pytest.param(family, id="-".join([name, link.name, *arguments]))


each_family = pytest.mark.parametrize("family", list(with_parameters()))


def natural(family, predictors):
    if family.name == "ordbeta":  # a block's predictors are its natural values
        return [np.exp(predictors[0]), *predictors[1:]]
    return [one.natural(row / one.power) for one, row in zip(family.parameters(1.0), predictors, strict=True)]


def observe(family):
    generator = np.random.default_rng(0)
    predictors = generator.normal(0.2, 0.5, (len(elements_of(family.parameters(1.0))), ROWS))
    if family.name == "ordbeta":
        predictors[1:] += [[-2.0], [2.0]]
    trials = np.where(np.arange(ROWS) < 100, 6.0, 90.0) if family.support.has_trials else None
    eta = generator.normal(np.where(np.arange(ROWS) < 100, 0.0, 2.5 * family.support.is_discrete), 0.7)
    eta = np.exp(eta) if family.link.needs_positive else eta
    y = family.sample(generator, eta, natural(family, predictors), 1.0 if trials is None else trials)
    columns = {}
    if "Surv" in family.arguments:
        ends = np.array([[0.0, 0.0], [0.0, np.inf], [-np.inf, 0.0], [-0.3, 0.3]])
        columns["bounds"] = y[:, None] + ends[generator.integers(0, 4, ROWS)]
    response = Response(y, trials, generator.uniform(0.5, 2, ROWS), columns)
    # Near zero a likelihood that needs a positive η bends within one step. test_families.py goes there with finer ones.
    return response, generator.uniform(0.5 if family.link.needs_positive else -3, 2, ROWS), predictors


def run(likelihood, eta, predictors, weights=None, constant_weights=None):
    """Each row's value, slope, curvature and derivatives in its predictors, which have a coefficient for each row."""
    count = len(eta)
    own = [LinearPredictor(k * count, np.eye(count), np.zeros(count)) for k in range(len(predictors))]
    prototypes = Prototypes(likelihood, count, weights, constant_weights, own, ())
    rows = prototypes.rows(predictors.ravel())
    constant, gradient = prototypes.constant(predictors.ravel())
    value, slope, curvature, *extras = rows.at(eta + rows.shift)
    gradient = gradient + prototypes.chain(predictors.ravel(), np.column_stack([slope, *extras]))
    return value + constant, slope, curvature, gradient.reshape(predictors.shape)


def compiled(family, response, eta, predictors):
    constant_weights = None if family.weights_are_precisions else response.weights
    return run(family.compiled(response), eta, predictors, response.weights, constant_weights)


def assert_derivative(found, function, step, noise):
    """Five-point differences of a function whose values have an absolute error of `noise`."""
    expected = np.dot([1, -8, 8, -1], [function(k * step) for k in (-2, -1, 1, 2)]) / (12 * step)
    np.testing.assert_array_less(np.abs(found - expected), 1e-6 * np.abs(expected) + 1e-7 + noise / step)


def check(family, response, eta, predictors, step, error):
    """`error` is that of the NumPy log-likelihood, relative to the greater of its size and 1."""

    def exact(eta, predictors):
        return family.log_likelihood(response, eta, natural(family, predictors))

    value, slope, curvature, gradient = compiled(family, response, eta, predictors)
    expected = exact(eta, predictors)
    noise = error * np.maximum(np.abs(expected), 1.0)
    np.testing.assert_array_less(np.abs(value - expected), 1e-9 + 100 * noise)
    assert_derivative(slope, lambda move: exact(eta + move, predictors), step, noise)
    assert_derivative(-curvature, lambda move: compiled(family, response, eta + move, predictors)[1], step, noise)
    for found, unit in zip(gradient, np.eye(len(predictors))[:, :, None], strict=True):
        assert_derivative(found, lambda move, unit=unit: exact(eta, predictors + move * unit), step, noise)


@each_family
def test_the_value_and_every_derivative_in_each_row(family):
    check(family, *observe(family), step=1e-3, error=1e-12)


@each_family
@pytest.mark.parametrize("far", [-12.0, 12.0])
def test_extreme_parameters(family, far):
    response, eta, predictors = observe(family)
    for place in range(len(predictors)):
        moved = predictors.copy()
        moved[place] = far
        if family.name == "ordbeta" and place > 0:  # the other cutpoint stays on its own side
            moved[3 - place] = far + 3.0 * (3 - 2 * place)
        if family.name == "tweedie" and place > 0:
            moved[place] = np.sign(far) * (LARGEST_HALF_LOGIT - 1.0)
        assert np.isfinite(np.vstack(compiled(family, response, eta, moved))).all()
        # Noise that is all but absent puts every row beyond where a tail can be told from zero, unless η is close.
        is_sharp = place == 0 and hasattr(family.plain, "noise") and far * family.plain.scale_power < 0
        # Near its least power, a Tweedie's density has ripples in phi, which need shorter steps.
        fineness = 0.1 if family.name == "tweedie" and place > 0 and far < 0 else 1.0
        if not is_sharp:
            check(family, response, eta, moved, step=1e-3 * fineness, error=2e-9 * fineness)


@each_family
def test_extreme_eta(family):
    response, _, predictors = observe(family)
    eta = np.resize([-1e4, -250.0, -30.0, 30.0, 250.0, 1e4], ROWS)
    found = compiled(family, response, eta, predictors)
    assert np.isfinite(np.vstack(found)).all()
    with np.errstate(all="ignore"):
        expected = family.log_likelihood(response, eta, natural(family, predictors))
    is_comparable = (np.abs(eta) < 50) & (expected > -1e100)  # further out, each holds its exponentials in its own way
    if family.link.name in ("logit", "log", "identity") or family.name == "binomial":
        np.testing.assert_allclose(found[0][is_comparable], expected[is_comparable], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("nu", [1.001, 2.5, 30.0, 1e4])
def test_students_tail_is_scipys_on_both_sides_of_its_change(nu):
    family = with_arguments(get_family("student"), ["Surv"])
    z = np.concatenate([np.linspace(-6, 6, 241), [-30.0, 30.0]])
    response = Response(z, columns={"bounds": np.column_stack([np.full(len(z), -np.inf), z])})
    predictors = np.array([np.zeros(len(z)), np.full(len(z), np.log(nu - 1))])
    value, _, _, gradient = compiled(family, response, np.zeros(len(z)), predictors)
    np.testing.assert_allclose(value, stats.t.logcdf(z, nu), rtol=1e-9, atol=2e-9)
    assert_derivative(gradient[1], lambda move: stats.t.logcdf(z, 1 + (nu - 1) * np.exp(move)), 1e-2, 1e-12)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("width", [1e-5, 25.0])
def test_ordinal_levels_that_are_very_narrow_or_very_wide(link, width):
    family = get_family("ordinal", link).bound_to([Thresholds(tuple("abcd"), np.arange(4.0), np.arange(3.0))])
    response, widths = Response(np.resize(np.arange(4.0), 23)), np.array([width, 1.0])
    eta = family.thresholds(widths)[np.minimum(response.y.astype(int), 2)] + np.linspace(-1, 1, 23)
    rows, (constant, gradient) = family.rows(response, widths), family.constant(response, widths)
    value, slope, _, extra = rows.at(eta + rows.shift)
    np.testing.assert_allclose(value + constant, family.log_likelihood(response, eta, widths), rtol=1e-9, atol=1e-9)
    gradient = gradient + family.chain(response, widths, np.column_stack([slope, extra]))
    for found, unit in zip(gradient * widths, np.eye(2), strict=True):
        assert_derivative(
            found,
            lambda move, unit=unit: family.log_likelihood(response, eta, widths * np.exp(move * unit)).sum(),
            1e-3,
            1e-9,
        )


def test_like_rows_share_a_prototype_whatever_their_weights():
    generator = np.random.default_rng(0)
    counts = Response(generator.poisson(3.0, 500).astype(float), None, generator.uniform(1, 2, 500))
    prototype = get_family("negativebinomial").arrange(counts).prototype
    np.testing.assert_array_equal(prototype[:, None] == prototype, counts.y[:, None] == counts.y)
    assert not get_family("student").arrange(Response(generator.normal(size=500))).prototype.any()


def test_a_response_serves_one_family_after_another_and_pickles_without_them():
    response, eta = Response(np.arange(6.0)), np.zeros(6)
    size = len(pickle.dumps(response))
    for name in ("negativebinomial", "nbinom1", "negativebinomial"):
        family = get_family(name)
        rows = family.rows(response, [2.0])
        value = rows.at(eta + rows.shift)[0] + family.constant(response, [2.0])[0]
        np.testing.assert_allclose(value, family.log_likelihood(response, eta, [2.0]))
    assert len(pickle.dumps(response)) == size


OTHERS = 28  # categories, beside the reference and the one whose log odds is η


@subroutine
def _total_odds(predictors):
    total = spread(1.0)
    for k in range(OTHERS):
        total += exp(read(predictors, k))
    return total


@subroutine
def _prepare_categories(data, predictors, fields, gradient):
    """The data are the counts: η's, the total of the rest, and then each other category's."""
    total, rest = _total_odds(predictors), read(data, 1)
    write(fields, 0, read(data, 0))
    write(fields, 1, rest)
    constant = -rest * log(total)
    for k in range(OTHERS):
        constant += read(data, 2 + k) * read(predictors, k)
        write(gradient, k, read(data, 2 + k) - rest * exp(read(predictors, k)) / total)
    return -log(total), constant


@subroutine
def _chain_categories(data, predictors, slope, extras, gradient):
    total = _total_odds(predictors)
    for k in range(OTHERS):
        write(gradient, k, -slope * exp(read(predictors, k)) / total)


def test_the_steps_can_describe_thirty_categories():
    generator = np.random.default_rng(0)
    counts = generator.poisson(1.0, (2 + OTHERS, 9)).astype(float)
    log_odds = np.vstack([np.zeros(9), generator.normal(size=(1 + OTHERS, 9))])
    steps = ParameterSteps(_prepare_categories, _chain_categories, fields=2, extras=1)
    data = counts[1], counts.sum(axis=0) - counts[1], *counts[2:]
    value, slope, _, gradient = run(CompiledLikelihood(logistic, data, steps=steps), log_odds[1], log_odds[2:])
    np.testing.assert_allclose(value, (counts * special.log_softmax(log_odds, axis=0)).sum(axis=0))
    expected = counts - counts.sum(axis=0) * special.softmax(log_odds, axis=0)
    np.testing.assert_allclose(np.vstack([slope, gradient]), expected[1:], atol=1e-12)
