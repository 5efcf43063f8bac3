"""Compiled values and gradients of NumPy functions of θ, by reverse-mode differentiation.

A covariance or a prior is written once, in NumPy. Run on an object array of `Symbol`s, that code records its arithmetic
on a tape, which a kernel replays. It may use arithmetic, `@`, sums, indexing and the ufuncs that `Symbol` has as
methods, and must give new arrays the dtype of its input. Anything else, such as a branch on θ, raises a `TypeError`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._util.arrays import Floats, Integers

_ADD, _MULTIPLY, _POWER, _EXP, _LOG, _LOG1P, _TANH, _COSH = range(8)
VALUE, ADJOINT, _BY_LEFT, _BY_RIGHT = range(4)  # the rows of a tape's registers


class Tape(NamedTuple):
    """Each row of `steps` is (operation, left, right, result), the last three being columns of `registers`.

    θ is in the first columns. A constant's column already holds its value.
    """

    steps: Integers
    registers: Floats


class Recorder:
    """Records what is done to `theta`, a (1, d) array. A step that is repeated is recorded once."""

    def __init__(self, size: int) -> None:
        self._values = [0.0] * size
        self._constants: dict[float, int] = {}
        self._steps: dict[tuple[int, int, int], int] = {}
        self.theta: Any = np.array([[Symbol(self, column) for column in range(size)]], dtype=object)

    def column(self, value: "Symbol | float") -> int:
        """Where the registers hold a value."""
        if isinstance(value, Symbol):
            return value.column
        if value not in self._constants:
            self._constants[value] = len(self._values)
            self._values.append(float(value))
        return self._constants[value]

    def symbols(self, values: Any) -> Any:
        """An object array with its numbers made symbols too, since NumPy's ufuncs fail on a bare number there."""
        return np.frompyfunc(lambda value: Symbol(self, self.column(value)), 1, 1)(values)

    def record(self, operation: int, left: "Symbol", right: "Symbol | float" = 0.0) -> "Symbol":
        step = operation, left.column, self.column(right)
        if step not in self._steps:
            self._steps[step] = len(self._values)
            self._values.append(0.0)
        return Symbol(self, self._steps[step])

    def tape(self) -> Tape:
        """All that has been recorded so far."""
        registers = np.zeros((4, len(self._values)))
        registers[VALUE] = self._values
        steps = np.array([(*step, result) for step, result in self._steps.items()], dtype=np.int32)
        return Tape(steps.reshape(-1, 4), registers)


class Symbol:
    """A number that depends on θ. NumPy's ufuncs call the method of their own name on each element."""

    __slots__ = ("column", "recorder")

    def __init__(self, recorder: Recorder, column: int) -> None:
        self.recorder, self.column = recorder, column

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self if other == 0 else self.recorder.record(_ADD, self, other)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return 0.0 if other == 0 else self if other == 1 else self.recorder.record(_MULTIPLY, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1.0 * other

    def __pow__(self, power: float) -> Any:
        return self * self if power == 2 else self.recorder.record(_POWER, self, float(power))

    def __bool__(self) -> bool:
        raise TypeError("A tape cannot record a branch on θ.")

    def sqrt(self) -> Any:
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


@bare_kernel
def replay(steps: Integers, registers: Floats) -> None:
    """Compute every value from θ, with its derivatives in its two operands, and zero the adjoints."""
    for step in range(len(steps)):
        operation, result = steps[step, 0], at(steps[step, 3])
        left, right, by_right = registers[VALUE, at(steps[step, 1])], registers[VALUE, at(steps[step, 2])], 0.0
        if operation == _MULTIPLY:
            value, by_left, by_right = left * right, right, left
        elif operation == _ADD:
            value, by_left, by_right = left + right, 1.0, 1.0
        elif operation == _POWER:
            value = 1.0 / left if right == -1.0 else left**right
            by_left = right * value / left
        elif operation == _EXP:
            value = by_left = math.exp(left)
        elif operation == _LOG:
            value, by_left = math.log(left), 1.0 / left
        elif operation == _LOG1P:
            value, by_left = math.log1p(left), 1.0 / (1.0 + left)
        elif operation == _TANH:
            value = math.tanh(left)
            by_left = 1.0 - value * value
        else:
            value, by_left = math.cosh(left), math.sinh(left)
        registers[VALUE, result], registers[_BY_LEFT, result], registers[_BY_RIGHT, result] = value, by_left, by_right
    for column in range(registers.shape[1]):
        registers[ADJOINT, column] = 0.0


@called
def propagate(steps: Integers, registers: Floats) -> None:
    """Carry the adjoints back to θ."""
    for step in range(len(steps) - 1, -1, -1):
        result = at(steps[step, 3])
        adjoint = registers[ADJOINT, result]
        if adjoint == 0.0:  # an unused value may have overflowed
            continue
        registers[ADJOINT, at(steps[step, 1])] += adjoint * registers[_BY_LEFT, result]
        registers[ADJOINT, at(steps[step, 2])] += adjoint * registers[_BY_RIGHT, result]


def evaluate(tape: Tape, theta: Floats) -> Floats:
    """The tape's registers, with every value at one θ."""
    registers = tape.registers.copy()
    registers[VALUE, : len(theta)] = theta
    replay(tape.steps, registers)
    return registers
