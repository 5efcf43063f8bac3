"""Curves against hand-written NumPy, their derivatives against finite differences, and what is refused."""

import pickle

import numpy as np
import pytest
from scipy import special

from vbglmm._jit.compiling import bare_kernel
from vbglmm.errors import FormulaError
from vbglmm.families.curves.kernel import run_backward, run_forward
from vbglmm.formula.parse.curve import read_curve
from vbglmm.formula.syntax import parse

ROWS = 24
GENERATOR = np.random.default_rng(0)
A, B, X = GENERATOR.uniform(0.1, 0.9, (3, ROWS))

CASES = {
    "a + b * x - a / b": lambda a, b, x: a + b * x - a / b,
    "-a^2 + (+b)**3 + a^0.5 + b^-1.5": lambda a, b, x: -(a**2) + b**3 + a**0.5 + b**-1.5,
    "x^a * a^b + (-a)^5 + (-b)^4 + a^a": lambda a, b, x: x**a * a**b - a**5 + b**4 + a**a,
    "np.exp(a) * log(b) + log(a, base = b)": lambda a, b, x: np.exp(a) * np.log(b) + np.log(a) / np.log(b),
    "log1p(a) * expm1(b) + sqrt(I(a * x))": lambda a, b, x: np.log1p(a) * np.expm1(b) + np.sqrt(a * x),
    "expit(a) + pnorm(b) * logit(a)": lambda a, b, x: special.expit(a) + special.ndtr(b) * special.logit(a),
    "sin(a) * cos(b) + tan(a)": lambda a, b, x: np.sin(a) * np.cos(b) + np.tan(a),
    "sinh(a) * cosh(b) + tanh(a)": lambda a, b, x: np.sinh(a) * np.cosh(b) + np.tanh(a),
    "asin(a) * acos(b) + np.arctan(a)": lambda a, b, x: np.arcsin(a) * np.arccos(b) + np.arctan(a),
    "asinh(a) * atanh(b)": lambda a, b, x: np.arcsinh(a) * np.arctanh(b),
    "log2(a) * log10(b) + np.exp2(a)": lambda a, b, x: np.log2(a) * np.log10(b) + 2**a,
    "np.square(a) + np.cbrt(a - b) + np.power(a, b)": lambda a, b, x: a**2 + np.cbrt(a - b) + a**b,
    "abs(a - b) + np.clip(a, 0.3, 0.6)": lambda a, b, x: abs(a - b) + np.clip(a, 0.3, 0.6),
    "pmin(a, b, x) * np.maximum(a, x)": lambda a, b, x: np.min([a, b, x], axis=0) * np.maximum(a, x),
    "ifelse(x <= a, b * x, b * a)": lambda a, b, x: b * np.minimum(x, a),
    "ifelse(x > a & !(b >= x) | a == b, a, no = b)": lambda a, b, x: np.where((x > a) & (b < x), a, b),
    "ifelse(x, a, b) + (x < a) * b": lambda a, b, x: a + (x < a) * b,
    "SSlogis(x, 2, scal = b, a)": lambda a, b, x: 2 / (1 + np.exp((a - x) / b)),
    "SSasymp(x, a, 2, b)": lambda a, b, x: a + (2 - a) * np.exp(-np.exp(b) * x),
    "SSasympOff(x, 2, a, b)": lambda a, b, x: 2 * (1 - np.exp(-np.exp(a) * (x - b))),
    "SSbiexp(x, 2, a, 3, b)": lambda a, b, x: 2 * np.exp(-np.exp(a) * x) + 3 * np.exp(-np.exp(b) * x),
    "SSfol(2, x, log(a), 0, log(b))": lambda a, b, x: 2 * a / b * (np.exp(-a * x) - np.exp(-x)) / (1 - a),
    "SSfpl(x, 1, 3, a, exp(b))": lambda a, b, x: 1 + 2 / (1 + np.exp((a - x) / np.exp(b))),
    "SSgompertz(x, 2, a, b)": lambda a, b, x: 2 * np.exp(-a * b**x),
    "SSmicmen(K = b, Vm = a, input = x)": lambda a, b, x: a * x / (b + x),
}


def read(text, parameters=("a", "b"), hidden=()):
    return read_curve(parse(text), parameters, frozenset(hidden))


@bare_kernel
def both_ways(steps, registers, adjoints, width):
    run_forward(steps, registers, width)
    run_backward(steps, registers, adjoints, width)


def in_numpy(curve, parameters, inputs):
    return curve.jacobian(parameters, inputs)


def compiled(curve, parameters, inputs):
    registers = np.full((curve.registers, ROWS + 3), np.nan)
    for row, given in enumerate((*parameters, *inputs, *curve.constants)):
        registers[row, :ROWS] = given
    adjoints = np.full_like(registers, np.nan)
    adjoints[-1] = 2.0
    both_ways(curve.steps, registers, adjoints, ROWS)
    return registers[-1, :ROWS], adjoints[: len(parameters), :ROWS] / 2.0


@pytest.fixture(params=[in_numpy, compiled])
def evaluate(request):
    def run(text, a, b, x):
        curve, inputs = read(text)
        assert [node.text for node in inputs] in ([], ["x"])
        return request.param(curve, [np.full(ROWS, a), np.full(ROWS, b)], [x] * curve.inputs)

    return run


@pytest.mark.parametrize("text", CASES)
def test_values_and_slopes(evaluate, text):
    function, step = CASES[text], 1e-6
    value, slopes = evaluate(text, A, B, X)
    np.testing.assert_allclose(value, function(A, B, X), rtol=1e-11, atol=1e-13)
    in_a = (function(A + step, B, X) - function(A - step, B, X)) / (2 * step)
    in_b = (function(A, B + step, X) - function(A, B - step, X)) / (2 * step)
    np.testing.assert_allclose(slopes, [in_a, in_b], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "log(-a) + b",
        "log(a - a) + b",
        "sqrt(-a) + b",
        "(-a)^b",
        "log1p(-4 * a) + b",
        "exp(2000 * a) + b",
        "log(exp(2000 * a)) + b",
        "exp(log(-a)) + b",
        "plogis(log(-a)) + b",
        "log(-a)^b",
        "b^log(-a)",
        "pmax(log(-a), b)",
        "pmin(b, log(-a))",
        "ifelse(log(-a) > b, 0, 0)",
    ],
)
def test_an_undefined_value_is_not_a_plausible_number(evaluate, text):
    assert not np.isfinite(evaluate(text, 0.5, 0.7, 0.0)[0]).any()


@pytest.mark.parametrize(
    ("text", "value", "slopes"),
    [
        ("a + x^b", 0.5, [1, 0]),
        ("(x / a)^b", 0, [0, 0]),
        ("1 / (1 + (a / x)^b)", 0, [0, 0]),
        ("sqrt(a * x) + b", 0.7, [0, 1]),
        ("ifelse(x > a, log(x - a), b)", 0.7, [0, 1]),
        ("ifelse(x > a, log1p(x - 4 * a), b)", 0.7, [0, 1]),
        ("pmax(log(a * x), b)", 0.7, [0, 1]),
        ("a + 1 / (1 + exp(2000 * b))", 0.5, [1, 0]),
        ("log(exp(1000 * a)) + log(exp(-1000 * b))", -200, [1000, -1000]),
    ],
)
def test_edges_leave_the_slopes_finite(evaluate, text, value, slopes):
    found = evaluate(text, 0.5, 0.7, 0.0)
    np.testing.assert_allclose(found[0], value)
    np.testing.assert_allclose(found[1][:, 0], slopes)


def test_draws_broadcast_against_rows_after_pickling():
    curve = pickle.loads(pickle.dumps(read("a + b * x")[0]))
    draws = np.arange(3.0)[:, None]
    np.testing.assert_allclose(curve.values([draws, B], [X]), draws + B * X)
    assert curve.jacobian([draws, B], [X])[1].shape == (2, 3, ROWS)


def test_inputs_are_the_largest_pieces_without_a_parameter():
    text = "x * z * a + b * (own(x) + 1) - 2 * a * (g == 'u' | z > 1) + ifelse(u | v, a, -3) / (x * z)"
    assert [node.text for node in read(text, hidden=["own"])[1]] == ["x * z", "own(x) + 1", "g == 'u' | z > 1", "u | v"]


def test_common_pieces_are_shared():
    assert len(read("exp(a * b) / (1 + exp(b * a))")[0].steps) == 4


def test_a_lone_parameter_is_a_curve():
    assert read("(a)", ("a",))[0].jacobian([3.0], []) == (3.0, [1.0])


def test_linear_parameters_are_recognised():
    curve = read("c + (a - c) * exp(b * x) / 2", ("a", "b", "c"))[0]
    assert curve.is_linear_in([0, 2])
    assert not curve.is_linear_in([1])
    assert not read("a * b")[0].is_linear_in([0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * x", "parameter 'b', which the curve 'a \\* x' does not use"),
        ("floor(a) + b", r"floor\(\) cannot take a parameter.* exp, expm1, log"),
        ("SSlogiss(x, a, b, 1)", "Did you mean 'SSlogis'"),
        ("sin(a) + b", "from context= can take only data"),
        ("a %% b", "operator %% cannot take a parameter"),
        ("a + b * x + (1 | g)", "Random effects go in nonlinear="),
        ("b * exp(a + (x || g))", "Random effects go in nonlinear="),
        ("a * b ~ a | g", "Random effects go in nonlinear="),
        ("a + b * .", "cannot hold '.'"),
        ("[a, b]", "list cannot hold a parameter"),
        ("SSlogis(x, a, b)", r"takes 4 arguments.* has 3. Write SSlogis\(input, Asym, xmid, scal\)"),
        ("SSlogis(x, a, b, scale = 1)", "no argument 'scale'. Did you mean 'scal'"),
        ("SSmicmen(x, K = a, K = b)", "given 'K' twice"),
        ("exp(a, b)", "takes 1 argument,"),
        ("pmax(a, b, na.rm = TRUE)", "no named arguments"),
    ],
)
def test_what_is_refused(text, message):
    with pytest.raises(FormulaError, match=message):
        read(text, hidden=["sin"])
