"""A curve's program in compiled code, with the values and derivatives that `program.py` gives in NumPy.

`registers` and `adjoints` are C-ordered, with a row for each register and a column for each row of data. Only the
first `width` columns are used, and that is a multiple of LANES.
"""

import math
import sys

from vbglmm._jit.compiling import at, called, subroutine
from vbglmm._jit.lanes import LANES, Lanes, if_above, load, spread, square_root, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.curves.program import (
    ABOVE,
    ABS,
    ADD,
    ATAN,
    COS,
    DIVIDE,
    EXP,
    EXPIT,
    EXPM1,
    GATE,
    LOG,
    LOG1P,
    MAXIMUM,
    MINIMUM,
    MULTIPLY,
    PNORM,
    POWER,
    SIN,
    SQRT,
    SUBTRACT,
    TANH,
)
from vbglmm.families.special import exp, log

_TINY = sys.float_info.min  # the smallest normal float; anything nearer to zero counts as zero
_HUGE = sys.float_info.max
_ROUNDER = 1.5 * 2.0**52  # adding it and taking it away again rounds to a whole number
_ROOT_HALF = math.sqrt(0.5)
_NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)


@subroutine
def _size(x: Lanes) -> Lanes:
    """|x|."""
    return if_above(x, 0.0, x, -x)


@subroutine
def _times(first: Lanes, second: Lanes) -> Lanes:
    """The product, which is zero if either factor is, even if the other is infinite or NaN."""
    tiny = spread(_TINY)
    return if_above(tiny, _size(first), 0.0, if_above(tiny, _size(second), 0.0, first * second))


@subroutine
def _nan_or_zero(x: Lanes) -> Lanes:
    """NaN where x is, and zero elsewhere. Adding it keeps a comparison from hiding an undefined value."""
    return if_above(_size(x), -1.0, 0.0, x)


@subroutine
def _exp(x: Lanes) -> Lanes:
    """exp x for any x. `exp` stops at ±300, but its fourth power overflows and underflows where it should."""
    root = exp(0.25 * x)
    square = root * root
    return square * square + _nan_or_zero(x)


@subroutine
def _log(x: Lanes) -> Lanes:
    """log x for any x. `log` gives a plausible number for what is not positive and finite."""
    at_edge = if_above(spread(0.0), x, math.nan, if_above(spread(_TINY), x, -math.inf, x))
    return if_above(x, _HUGE, x, if_above(x, _TINY, log(x), at_edge))


@subroutine
def _power(base: Lanes, exponent: Lanes) -> Lanes:
    """base ^ exponent, which for a negative base is defined only at whole exponents."""
    nearest_even = 2.0 * ((0.5 * exponent + _ROUNDER) - _ROUNDER)
    oddness = _size(exponent - nearest_even)
    sign = if_above(oddness, 0.0, if_above(spread(1.0), oddness, math.nan, -1.0), 1.0)
    return if_above(spread(0.0), base, sign, 1.0) * _exp(_times(exponent, _log(_size(base))))


@subroutine
def _value(operation: int, a: Lanes, b: Lanes) -> Lanes:
    """The value of an operation that comes before LOG1P."""
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == EXP:
        return _exp(a)
    if operation == EXPIT:
        return 1.0 / (1.0 + _exp(-a))
    if operation == POWER:
        return _power(a, b)
    if operation == LOG:
        return _log(a)
    if operation == SQRT:
        return square_root(a)
    if operation == ABS:
        return _size(a)
    if operation == MAXIMUM:
        return if_above(a, b, a, b) + _nan_or_zero(a)
    if operation == MINIMUM:
        return if_above(b, a, a, b) + _nan_or_zero(a)
    if operation == ABOVE:
        return if_above(a, b, 1.0, _nan_or_zero(a) + _nan_or_zero(b))
    return if_above(spread(0.5), a, 0.0, a * b)  # GATE


@subroutine
def _slopes(operation: int, a: Lanes, b: Lanes, value: Lanes) -> tuple[Lanes, Lanes]:
    """The slopes in a and b of an operation that comes after SUBTRACT and before LOG1P."""
    zero = spread(0.0)
    if operation == MULTIPLY:
        return b, a
    if operation == DIVIDE:
        reciprocal = 1.0 / b
        return reciprocal, -value * reciprocal
    if operation == EXP:
        return value, zero
    if operation == EXPIT:
        return value * (1.0 - value), zero
    if operation == POWER:
        at_zero = if_above(b, 1.0, 0.0, if_above(spread(1.0), b, math.inf, 1.0))
        one_lower = if_above(spread(_TINY), _size(a), at_zero, value / a)  # a ^ (b - 1)
        return _times(b, one_lower), _times(value, _log(a))
    if operation == LOG:
        return 1.0 / a, zero
    if operation == SQRT:
        return 0.5 / value, zero
    if operation == ABS:
        return if_above(a, 0.0, 1.0, if_above(zero, a, -1.0, 0.0)), zero
    if operation == MAXIMUM:
        return if_above(a, b, 1.0, 0.0), if_above(a, b, 0.0, 1.0)
    if operation == MINIMUM:
        return if_above(b, a, 1.0, 0.0), if_above(b, a, 0.0, 1.0)
    if operation == GATE:
        return zero, a
    return zero, zero  # ABOVE


@subroutine
def _library_value(operation: int, a: float) -> float:
    """The value of LOG1P or a later operation."""
    if operation == LOG1P:
        return math.log1p(a)
    if operation == EXPM1:
        return math.expm1(a)
    if operation == PNORM:
        return 0.5 * math.erfc(-_ROOT_HALF * a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ATAN:
        return math.atan(a)
    return math.asinh(a)


@subroutine
def _library_slope(operation: int, a: float, value: float) -> float:
    """The slope of LOG1P or a later operation."""
    if operation == LOG1P:
        return 1.0 / (1.0 + a)
    if operation == EXPM1:
        return value + 1.0
    if operation == PNORM:
        return _NORMAL_PEAK * math.exp(-0.5 * a * a)
    if operation == SIN:
        return math.cos(a)
    if operation == COS:
        return -math.sin(a)
    if operation == TANH:
        return 1.0 - value * value
    if operation == ATAN:
        return 1.0 / (1.0 + a * a)
    return 1.0 / math.sqrt(1.0 + a * a)  # ASINH


@called
def run_forward(steps: Integers, registers: Floats, width: int) -> None:
    """Fill the steps' registers, given those of the parameters, the inputs and the constants."""
    first_step = len(registers) - len(steps)
    for step in range(len(steps)):
        operation, first, second = steps[step, 0], steps[step, 1], steps[step, 2]
        target = first_step + step
        if operation >= LOG1P:
            for column in range(width):
                registers[at(target), at(column)] = _library_value(operation, registers[at(first), at(column)])
        else:
            for column in range(0, width, LANES):
                value = _value(operation, load(registers, first, column), load(registers, second, column))
                store(registers, target, column, value)


@called
def run_backward(steps: Integers, registers: Floats, adjoints: Floats, width: int) -> None:
    """From a derivative in the curve's value, in the last row of `adjoints`, to those in the parameters, in the first.

    `registers` is as `run_forward` left it. The rows of `adjoints` for inputs and constants may end up holding NaN.
    """
    first_step = len(registers) - len(steps)
    for register in range(len(registers) - 1):
        for column in range(0, width, LANES):
            store(adjoints, register, column, 0.0)
    for step in range(len(steps) - 1, -1, -1):
        operation, first, second = steps[step, 0], steps[step, 1], steps[step, 2]
        target = first_step + step
        if operation >= LOG1P:
            for column in range(width):
                weight = adjoints[at(target), at(column)]
                slope = _library_slope(operation, registers[at(first), at(column)], registers[at(target), at(column)])
                if weight != 0.0 and slope != 0.0:
                    adjoints[at(first), at(column)] += weight * slope
        elif operation <= SUBTRACT:
            sign = 1.0 if operation == ADD else -1.0
            for column in range(0, width, LANES):
                adjoint = load(adjoints, target, column)
                store(adjoints, first, column, load(adjoints, first, column) + adjoint)
                store(adjoints, second, column, load(adjoints, second, column) + sign * adjoint)
        else:
            for column in range(0, width, LANES):
                adjoint = load(adjoints, target, column)
                a, b = load(registers, first, column), load(registers, second, column)
                in_first, in_second = _slopes(operation, a, b, load(registers, target, column))
                store(adjoints, first, column, load(adjoints, first, column) + _times(adjoint, in_first))
                if operation < EXP:
                    store(adjoints, second, column, load(adjoints, second, column) + _times(adjoint, in_second))
