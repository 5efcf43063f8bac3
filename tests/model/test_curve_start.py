"""The pooled fit of a curve: what it recovers with no start, in any units, and what it refuses."""

import numpy as np
import pytest
from scipy import optimize

from vbglmm.errors import VbglmmError
from vbglmm.formula.parse.curve import read_curve
from vbglmm.formula.syntax import parse
from vbglmm.model.curve_start import other_peaks, pooled_fit

X = np.tile([0.0, 0.25, 0.5, 1.0, 2.0, 3.5, 5.0, 7.0, 9.0, 12.0], 10)

# Each curve's parameters when x is multiplied by u and the response by v.
CURVES = {
    "SSasymp(x, a, b, c)": lambda u, v: [10 * v, 2 * v, np.log(0.4 / u)],
    "SSasympOff(x, a, b, c)": lambda u, v: [10 * v, np.log(0.4 / u), -0.5 * u],
    "SSbiexp(x, a, b, c, d)": lambda u, v: [6 * v, np.log(2 / u), 3 * v, np.log(0.2 / u)],
    "SSfol(4, x, a, b, c)": lambda u, v: [np.log(0.15 / u), np.log(1.5 / u), np.log(0.05 / u / v)],
    "SSfpl(x, a, b, c, d)": lambda u, v: [9 * v, 2 * v, 4 * u, 1.2 * u],
    "SSgompertz(x, a, b, c)": lambda u, v: [10 * v, 3, 0.7 ** (1 / u)],
    "SSlogis(x, a, b, c)": lambda u, v: [10 * v, 4 * u, 1.5 * u],
    "SSlogis(x, c, a, b)": lambda u, v: [4 * u, -1.5 * u, 10 * v],
    "SSmicmen(x, a, b)": lambda u, v: [10 * v, 2 * u],
    "SSlogis(x, exp(a), b, exp(c))": lambda u, v: [np.log(10 * v), 4 * u, np.log(1.5 * u)],
    "a + SSmicmen(x, b, c)": lambda u, v: [3 * v, 10 * v, 2 * u],
    "a / (1 + exp((b - x) / c))": lambda u, v: [10 * v, 4 * u, 1.5 * u],
    "a + b * x^d / (c^d + x^d)": lambda u, v: [v, 10 * v, 3 * u, 2],
    "a * exp(-b * x) + c": lambda u, v: [10 * v, 0.5 / u, v],
    "a * (1 - exp(-b * (x - c)))": lambda u, v: [10 * v, 0.3 / u, -0.8 * u],
    "a * x^b": lambda u, v: [2 * v / u**0.7, 0.7],
    "a + b * pmin(x, c)": lambda u, v: [v, 2 * v / u, 4.2 * u],
}


def simulate(text, truth, x=X, seed=0):
    curve, _ = read_curve(parse(text), tuple("abcd"[: len(truth)]), frozenset())
    mean = curve.values(truth, [x])
    noise = 0.02 * np.ptp(mean) * np.random.default_rng(seed).normal(size=len(x))
    return curve, x[:, None], mean + noise


@pytest.mark.parametrize("text", CURVES)
def test_recovery_with_no_start_in_any_units(text):
    fitted_values = []
    for u, v in [(1.0, 1.0), (3000.0, 1e-5), (0.02, 1e6)]:
        truth = CURVES[text](u, v)
        curve, inputs, targets = simulate(text, truth, u * X)
        fit = pooled_fit(curve, inputs, targets, None, {})
        assert (np.abs(fit.estimates - truth) < 4 * fit.errors).all()
        fitted_values.append(curve.values(fit.estimates, inputs.T) / v)
    np.testing.assert_allclose(fitted_values[1:], [fitted_values[0]] * 2, atol=1e-3)


@pytest.mark.parametrize("start", [{}, {"b": 3}, {"a": 8.0, "b": 3.0, "c": 1.0}])
@pytest.mark.parametrize("text", ["SSlogis(x, a, b, c)", "a / (1 + exp((b - x) / c))"])
def test_a_weighted_fit_agrees_with_scipy(text, start):
    curve, inputs, targets = simulate(text, [10, 4, 1.5])
    weights = np.random.default_rng(1).uniform(0.5, 3.0, len(X))
    fit = pooled_fit(curve, inputs, targets, weights, start)
    estimates, covariance = optimize.curve_fit(
        lambda x, *point: curve.values(point, [x]), X, targets, [10, 4, 1.5], weights**-0.5
    )
    values, slopes = curve.jacobian(estimates, [X])
    np.testing.assert_allclose(fit.estimates, estimates, rtol=1e-5)
    np.testing.assert_allclose(fit.errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    np.testing.assert_allclose(fit.sensitivities, np.sqrt(np.mean(slopes**2, axis=1)), rtol=1e-4)
    assert fit.residual_sd == pytest.approx(np.sqrt(weights @ (targets - values) ** 2 / 97))


def test_thinning_keeps_every_visit_and_the_errors_of_all_rows():
    few, many = (
        pooled_fit(*simulate("SSlogis(x, a, b, c)", [10, 4, 1.5], np.tile(X, copies)), None, {}) for copies in (20, 500)
    )
    np.testing.assert_allclose(few.errors / many.errors, 5.0, rtol=0.05)


def test_only_undetermined_parameters_have_infinite_errors():
    fit = pooled_fit(*simulate("a * b * exp(-c * x)", [2, 3, 0.4]), None, {})
    assert np.isinf(fit.errors).tolist() == [True, True, False]


def test_rows_of_no_weight_do_not_count():
    curve, inputs, targets = simulate("a * x^b", [2, 0.7])
    inputs = np.where(X == 12.0, -1.0, X)[:, None]
    assert pooled_fit(curve, inputs, targets, 1.0 * (X < 12.0), {}).estimates == pytest.approx([2, 0.7], rel=0.05)


def test_a_curve_may_read_no_column():
    curve, _ = read_curve(parse("exp(a)"), ("a",), frozenset())
    assert pooled_fit(curve, np.empty((len(X), 0)), X, None, {}).estimates == pytest.approx([np.log(X.mean())])


def test_a_start_chooses_the_labels():
    text = "SSfol(4, x, a, b, c)"
    fit = pooled_fit(*simulate(text, CURVES[text](1, 1)), None, {"a": 0.5})
    assert fit.estimates[0] > fit.estimates[1]


@pytest.mark.parametrize(
    ("text", "orders"),
    [
        ("SSfol(4, x, a, b, c)", [[1, 0, 2]]),
        ("SSbiexp(x, a, b, c, d)", [[2, 3, 0, 1]]),
        ("SSlogis(x, a, b, c)", []),
        ("SSasymp(x, a, b, c)", []),
        ("a * x^b", []),
    ],
)
def test_other_peaks_are_where_rates_swap(text, orders):
    problem = simulate(text, CURVES[text](1, 1))
    fit = pooled_fit(*problem, None, {})
    np.testing.assert_allclose(other_peaks(*problem, None, fit), [fit.estimates[order] for order in orders], rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"aa": 1.0}, "names 'aa', which is not a parameter.*Did you mean 'a'"),
        ({"a": np.nan}, "must be a finite number, not nan"),
        ({"a": "1"}, "must be a finite number, not '1'"),
        ([1.0, 2.0], "must be a dict"),
        ({"a": 1.0, "b": -0.4}, "not finite in 20 of 100 rows"),
        ({"b": -100.0}, 'Found no values.*start={"a": ...}'),
    ],
)
def test_what_is_refused(start, message):
    with pytest.raises(VbglmmError, match=message):
        pooled_fit(*simulate("a * log(x + b)", [2, 1]), None, start)
