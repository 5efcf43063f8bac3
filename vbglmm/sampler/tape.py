"""Compiled values and gradients of NumPy functions of θ, by reverse-mode differentiation.

A covariance or a prior is written once, in NumPy. Run on an object array of `Symbol`s, that code records its arithmetic
on a tape, which a kernel replays. It may use arithmetic, `@`, sums, indexing and the ufuncs that `Symbol` has as
methods, and must give new arrays the dtype of its input. Anything else, such as a branch on θ, raises a `TypeError`.
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.tabulated import STENCIL

# An object array of `Symbol`s. It is typed as the floats that it stands for, because the code that it is passed to is
# written for floats, and must not be able to tell the difference.
Symbols = Floats

_ADD, _MULTIPLY, _POWER, _EXP, _LOG, _LOG1P, _TANH, _COSH, _AT_LEAST, _CARDINAL = range(10)
_NOT_ZERO = 1e-100  # keeps a gate open where a weight passes through zero
_OPERATION, _LEFT, _RIGHT, _RESULT = range(4)  # the columns of a tape's steps
VALUE, ADJOINT, _BY_LEFT, _BY_RIGHT = range(4)  # the rows of a tape's registers


class Tape(NamedTuple):
    """Recorded arithmetic, with the memory to replay it in.

    Each row of `steps` is (operation, left, right, result), the last three being columns of `registers`. θ is in the
    first columns. A constant's column already holds its value.
    """

    steps: Integers
    registers: Floats


class Recorder:
    """Records what is done to `theta`, a (1, d) array of symbols. A step that is repeated is recorded once."""

    def __init__(self, size: int) -> None:
        self._values = [0.0] * size
        self._constants: dict[float, int] = {}
        self._steps: dict[tuple[int, int, int], int] = {}
        self.theta: Symbols = np.array([[Symbol(self, column) for column in range(size)]], dtype=object)

    def column(self, value: "Symbol | float") -> int:
        """The column of the registers that holds a symbol or a constant."""
        if isinstance(value, Symbol):
            return value.column
        if value not in self._constants:
            self._constants[value] = self._new_column(float(value))
        return self._constants[value]

    def symbols(self, values: Symbols) -> Symbols:
        """A copy of an object array in which the numbers are symbols too, as NumPy's ufuncs fail on a number there."""
        symbols = [Symbol(self, self.column(value)) for value in values.flat]
        return np.array(symbols, dtype=object).reshape(values.shape)

    def record(self, operation: int, left: "Symbol", right: "Symbol | float" = 0.0) -> "Symbol":
        """The result of one operation. A function of one argument ignores `right`."""
        step = operation, left.column, self.column(right)
        if step not in self._steps:
            self._steps[step] = self._new_column(0.0)
        return Symbol(self, self._steps[step])

    def tape(self) -> Tape:
        """The tape of all that has been recorded so far."""
        registers = np.zeros((4, len(self._values)))
        registers[VALUE] = self._values
        steps = np.array([(*step, result) for step, result in self._steps.items()], dtype=np.int32)
        return Tape(steps.reshape(-1, 4), registers)

    def branch(self) -> "Recorder":
        """A recorder that goes on from what this one has so far, and leaves this one as it is."""
        other = Recorder(self.theta.shape[1])
        other._values = self._values.copy()
        other._constants = self._constants.copy()
        other._steps = self._steps.copy()
        return other

    def _new_column(self, value: float) -> int:
        self._values.append(value)
        return len(self._values) - 1


class Symbol:
    """A number that depends on θ. NumPy's ufuncs call the method of their own name on each element.

    Arithmetic with an array is left to the array, which applies it to each element. Adding 0, and multiplying by 0 or
    1, record nothing, so that the zeros of a sparse matrix cost no steps.
    """

    __slots__ = ("column", "recorder")

    def __init__(self, recorder: Recorder, column: int) -> None:
        self.recorder = recorder
        self.column = column

    def __add__(self, other: "Symbol | float") -> "Symbol":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if other == 0:
            return self
        return self.recorder.record(_ADD, self, other)

    def __mul__(self, other: "Symbol | float") -> "Symbol | float":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if other == 0:
            return 0.0
        if other == 1:
            return self
        return self.recorder.record(_MULTIPLY, self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Symbol":
        return self.recorder.record(_MULTIPLY, self, -1.0)

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        return self + -other

    def __rsub__(self, other: float) -> "Symbol":
        return -self + other

    def __truediv__(self, other: "Symbol | float") -> "Symbol | float":
        return self * other**-1.0

    def __rtruediv__(self, other: float) -> "Symbol | float":
        return self**-1.0 * other

    def __pow__(self, power: float) -> "Symbol":
        if power == 2:
            return self.recorder.record(_MULTIPLY, self, self)
        return self.recorder.record(_POWER, self, float(power))

    def __bool__(self) -> bool:
        raise TypeError("A tape cannot record a branch on θ.")

    def sqrt(self) -> "Symbol":
        return self**0.5

    def exp(self) -> "Symbol":
        return self.recorder.record(_EXP, self)

    def log(self) -> "Symbol":
        return self.recorder.record(_LOG, self)

    def log1p(self) -> "Symbol":
        return self.recorder.record(_LOG1P, self)

    def tanh(self) -> "Symbol":
        return self.recorder.record(_TANH, self)

    def cosh(self) -> "Symbol":
        return self.recorder.record(_COSH, self)

    def clip(self, lower: float, upper: float) -> "Symbol":
        return -self.recorder.record(_AT_LEAST, -self.recorder.record(_AT_LEAST, self, lower), -upper)

    def cardinal(self, node: int) -> "Symbol":
        """The weight of a table's `node` at this position, as `lagrange` gives it."""
        return self.recorder.record(_CARDINAL, self, float(node))


def exp(values: Floats) -> Floats:
    """The exponentials of floats or of symbols. Unlike NumPy's, it allows plain numbers among the symbols."""
    if values.dtype != object:
        return np.exp(values)
    results = [each.exp() if isinstance(each, Symbol) else math.exp(each) for each in values.flat]
    return np.array(results, dtype=object).reshape(values.shape)


@called
def _cardinal(distance: float) -> tuple[float, float]:
    """A node's weight at this signed distance from it, and its derivative. It is exactly zero only out of reach."""
    if not -STENCIL / 2 <= distance < STENCIL / 2:
        return 0.0, 0.0
    value = 1.0
    slope = 0.0
    first = math.floor(distance) + 1 - STENCIL // 2
    for other in range(first, first + STENCIL):
        if other != 0:
            slope = slope * (1.0 - distance / other) - value / other
            value *= 1.0 - distance / other
    return value + _NOT_ZERO, slope


@bare_kernel
def replay(steps: Integers, registers: Floats) -> None:
    """Compute every value from θ, with its derivatives in its two operands, and zero the adjoints."""
    for step in range(len(steps)):
        operation = steps[step, _OPERATION]
        left = registers[VALUE, at(steps[step, _LEFT])]
        right = registers[VALUE, at(steps[step, _RIGHT])]
        by_right = 0.0
        if operation == _MULTIPLY:
            value = left * right
            by_left = right
            by_right = left
        elif operation == _ADD:
            value = left + right
            by_left = by_right = 1.0
        elif operation == _POWER:
            value = 1.0 / left if right == -1.0 else left**right
            by_left = right * value / left
        elif operation == _EXP:
            value = by_left = math.exp(left)
        elif operation == _LOG:
            value = math.log(left)
            by_left = 1.0 / left
        elif operation == _LOG1P:
            value = math.log1p(left)
            by_left = 1.0 / (1.0 + left)
        elif operation == _TANH:
            value = math.tanh(left)
            by_left = 1.0 - value * value
        elif operation == _COSH:
            value = math.cosh(left)
            by_left = math.sinh(left)
        elif operation == _AT_LEAST:
            value = right if left < right else left
            by_left = 0.0 if left < right else 1.0
        else:
            value, by_left = _cardinal(left - right)
        result = at(steps[step, _RESULT])
        registers[VALUE, result] = value
        registers[_BY_LEFT, result] = by_left
        registers[_BY_RIGHT, result] = by_right
    for column in range(registers.shape[1]):
        registers[ADJOINT, column] = 0.0


@called
def propagate(steps: Integers, registers: Floats) -> None:
    """Carry the adjoints, which are the derivatives of the log density in each value, back to θ."""
    for step in range(len(steps) - 1, -1, -1):
        result = at(steps[step, _RESULT])
        adjoint = registers[ADJOINT, result]
        if adjoint == 0.0:  # an unused value may have overflowed
            continue
        registers[ADJOINT, at(steps[step, _LEFT])] += adjoint * registers[_BY_LEFT, result]
        registers[ADJOINT, at(steps[step, _RIGHT])] += adjoint * registers[_BY_RIGHT, result]


def evaluate(tape: Tape, theta: Floats) -> Floats:
    """The tape's registers, with every value at one θ."""
    registers = tape.registers.copy()
    registers[VALUE, : len(theta)] = theta
    replay(tape.steps, registers)
    return registers
