"""A nonlinear curve as a straight-line program, with its values and derivatives in NumPy.

Derivatives follow one rule besides the chain rule: a product with an exact zero is zero, whatever the other factor.
So the branch that `ifelse` leaves out adds nothing though it is undefined, and (x / a)^p has a slope of 0 in a at
x = 0, where the power's own slope may be infinite.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, Integers

# Operations on two registers, a and b. ABOVE is 1 if a > b and else 0. GATE is b if a is 1, and 0 if a is 0.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, MINIMUM, ABOVE, GATE = range(9)
# Operations on one register, which a step names twice.
EXP, LOG, SQRT, EXPIT, ABS = range(9, 14)
# More of those, which compiled code leaves to the C library.
LOG1P, EXPM1, PNORM, SIN, COS, TANH, ATAN, ASINH = range(14, 22)

Operand = Floats | float


def _times(first: Any, second: Any) -> Any:
    """The product, which is zero if either factor is."""
    product = first * second
    if not np.isnan(product).any():
        return product
    return np.where((first == 0.0) | (second == 0.0), 0.0, product)


class _Rule(NamedTuple):
    """An operation's value from (a, b), and its slope in each operand from (a, b, value). None is a slope of zero."""

    value: Callable[[Any, Any], Any]
    in_first: Callable[[Any, Any, Any], Any] | None
    in_second: Callable[[Any, Any, Any], Any] | None


def _unary(function: Callable[[Any], Any], slope: Callable[[Any, Any], Any]) -> _Rule:
    return _Rule(lambda a, b: function(a), lambda a, b, value: slope(a, value), None)


_RULES = {
    ADD: _Rule(np.add, lambda a, b, value: 1.0, lambda a, b, value: 1.0),
    SUBTRACT: _Rule(np.subtract, lambda a, b, value: 1.0, lambda a, b, value: -1.0),
    MULTIPLY: _Rule(np.multiply, lambda a, b, value: b, lambda a, b, value: a),
    DIVIDE: _Rule(np.divide, lambda a, b, value: 1.0 / b, lambda a, b, value: -value / b),
    POWER: _Rule(np.power, lambda a, b, value: _times(b, a ** (b - 1.0)), lambda a, b, value: _times(value, np.log(a))),
    MAXIMUM: _Rule(np.maximum, lambda a, b, value: 1.0 * (a > b), lambda a, b, value: 1.0 - (a > b)),
    MINIMUM: _Rule(np.minimum, lambda a, b, value: 1.0 * (a < b), lambda a, b, value: 1.0 - (a < b)),
    ABOVE: _Rule(lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, a > b), None, None),
    GATE: _Rule(lambda a, b: np.where(a == 0.0, 0.0, a * b), None, lambda a, b, value: a),
    EXP: _unary(np.exp, lambda a, value: value),
    LOG: _unary(np.log, lambda a, value: 1.0 / a),
    SQRT: _unary(np.sqrt, lambda a, value: 0.5 / value),
    EXPIT: _unary(special.expit, lambda a, value: value * (1.0 - value)),
    ABS: _unary(np.abs, lambda a, value: np.sign(a)),
    LOG1P: _unary(np.log1p, lambda a, value: 1.0 / (1.0 + a)),
    EXPM1: _unary(np.expm1, lambda a, value: value + 1.0),
    PNORM: _unary(special.ndtr, lambda a, value: np.exp(-0.5 * a * a) / math.sqrt(2.0 * math.pi)),
    SIN: _unary(np.sin, lambda a, value: np.cos(a)),
    COS: _unary(np.cos, lambda a, value: -np.sin(a)),
    TANH: _unary(np.tanh, lambda a, value: 1.0 - value * value),
    ATAN: _unary(np.arctan, lambda a, value: 1.0 / (1.0 + a * a)),
    ASINH: _unary(np.arcsinh, lambda a, value: 1.0 / np.sqrt(1.0 + a * a)),
}


class Shape(NamedTuple):
    """A call of one of R's self-starting curves, as the registers of its data, its parameters and its value.

    The arguments are in R's order.
    """

    name: str
    inputs: tuple[int, ...]
    arguments: tuple[int, ...]
    value: int


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of K parameters and m columns of data.

    The registers are the parameters, the inputs, the constants, and then one for each step. The last is the value.

    Attributes:
        parameters: The K names.
        inputs: The number m.
        steps: (s, 3). Each is an operation and the two earlier registers that it reads.
        constants: The numbers that the steps read.
        shapes: The self-starting curves that the program holds.
    """

    parameters: tuple[str, ...]
    inputs: int
    steps: Integers
    constants: Floats
    shapes: tuple[Shape, ...] = ()

    @property
    def first_step(self) -> int:
        """The register of the first step, and so the number that are filled beforehand."""
        return len(self.parameters) + self.inputs + len(self.constants)

    @property
    def registers(self) -> int:
        """The number of registers."""
        return self.first_step + len(self.steps)

    def values(self, parameters: Sequence[Operand] | Floats, inputs: Sequence[Operand] | Floats) -> Floats:
        """The curve at K parameters and m inputs, which broadcast against one another. It is NaN where undefined."""
        with np.errstate(all="ignore"):
            return np.asarray(self._run(parameters, inputs)[-1])

    def jacobian(
        self, parameters: Sequence[Operand] | Floats, inputs: Sequence[Operand] | Floats
    ) -> tuple[Floats, Floats]:
        """The `values`, and their slopes in the parameters, (K, ...), by reverse differentiation."""
        count = len(self.parameters)
        varies = self.depends_on(range(count))
        adjoints: dict[int, Any] = {self.registers - 1: 1.0}
        with np.errstate(all="ignore"):
            held = self._run(parameters, inputs)
            for register, (operation, first, second) in reversed(self._numbered_steps()):
                if register not in adjoints:
                    continue
                adjoint = adjoints.pop(register)
                rule = _RULES[operation]
                for operand, slope in ((first, rule.in_first), (second, rule.in_second)):
                    if slope is not None and varies[operand]:
                        share = _times(adjoint, slope(held[first], held[second], held[register]))
                        adjoints[operand] = adjoints[operand] + share if operand in adjoints else share
        value = np.asarray(held[-1])
        slopes = np.empty((count, *value.shape))
        for parameter in range(count):
            slopes[parameter] = adjoints.get(parameter, 0.0)
        return value, slopes

    def depends_on(self, parameters: Collection[int]) -> list[bool]:
        """For each register, whether it depends on any of the parameters at these positions."""
        depends = [register in parameters for register in range(self.first_step)]
        for _, first, second in self.steps.tolist():
            depends.append(depends[first] or depends[second])
        return depends

    def is_linear_in(self, parameters: Collection[int]) -> bool:
        """Whether the curve is f₀ + Σ θₖ fₖ over the parameters at these positions, where no f holds any of them."""
        depends = self.depends_on(parameters)
        for operation, first, second in self.steps.tolist():
            if operation in (ADD, SUBTRACT):
                continue
            if operation == MULTIPLY:
                bends = depends[first] and depends[second]
            elif operation == DIVIDE:
                bends = depends[second]
            elif operation == GATE:
                bends = depends[first]
            else:
                bends = depends[first] or depends[second]
            if bends:
                return False
        return True

    def part(self, register: int) -> "Curve":
        """The curve whose value is one register of this one. It takes the same parameters and inputs."""
        needed = max(register + 1 - self.first_step, 0)
        copy = [[MAXIMUM, register, register]]
        return replace(self, steps=np.vstack([self.steps[:needed], copy]), shapes=())

    def _numbered_steps(self) -> list[tuple[int, list[int]]]:
        return list(enumerate(self.steps.tolist(), self.first_step))

    def _run(self, parameters: Sequence[Operand] | Floats, inputs: Sequence[Operand] | Floats) -> list[Any]:
        """What every register holds."""
        if (len(parameters), len(inputs)) != (len(self.parameters), self.inputs):
            raise ValueError(f"The curve takes {len(self.parameters)} parameters and {self.inputs} inputs.")
        held = [np.asarray(each, dtype=float) for each in (*parameters, *inputs, *self.constants)]
        for operation, first, second in self.steps.tolist():
            held.append(_RULES[operation].value(held[first], held[second]))
        return held
