"""The right side of a nonlinear formula, read as arithmetic and turned into a program."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from vbglmm.errors import FormulaError, suggestion
from vbglmm.families.curves import program
from vbglmm.families.curves.program import Curve, Shape
from vbglmm.formula.functions.rowwise import FUNCTIONS
from vbglmm.formula.syntax import Node, brief, parse


class Definition(NamedTuple):
    """A function as an expression in its arguments, of which the first `inputs` are data in a self-starting curve."""

    arguments: tuple[str, ...]
    expression: str
    inputs: int = 1


SELF_STARTING = {
    "SSasymp": Definition(("input", "Asym", "R0", "lrc"), "Asym + (R0 - Asym) * exp(-exp(lrc) * input)"),
    "SSasympOff": Definition(("input", "Asym", "lrc", "c0"), "Asym * (1 - exp(exp(lrc) * (c0 - input)))"),
    "SSbiexp": Definition(
        ("input", "A1", "lrc1", "A2", "lrc2"), "A1 * exp(exp(lrc1) * -input) + A2 * exp(exp(lrc2) * -input)"
    ),
    "SSfol": Definition(
        ("Dose", "input", "lKe", "lKa", "lCl"),
        "Dose * exp(lKe + lKa - lCl) * (exp(exp(lKe) * -input) - exp(exp(lKa) * -input)) / (exp(lKa) - exp(lKe))",
        inputs=2,
    ),
    "SSfpl": Definition(("input", "A", "B", "xmid", "scal"), "A + (B - A) * plogis((input - xmid) / scal)"),
    "SSgompertz": Definition(("x", "Asym", "b2", "b3"), "Asym * exp(-b2 * b3^x)"),
    "SSlogis": Definition(("input", "Asym", "xmid", "scal"), "Asym * plogis((input - xmid) / scal)"),
    "SSmicmen": Definition(("input", "Vm", "K"), "Vm * input / (K + input)"),
}

_ONE_STEP = {
    "exp": program.EXP,
    "expm1": program.EXPM1,
    "log": program.LOG,
    "log1p": program.LOG1P,
    "sqrt": program.SQRT,
    "plogis": program.EXPIT,
    "pnorm": program.PNORM,
    "sin": program.SIN,
    "cos": program.COS,
    "tanh": program.TANH,
    "atan": program.ATAN,
    "asinh": program.ASINH,
    "abs": program.ABS,
}
_EXTREMES = {"pmin": program.MINIMUM, "pmax": program.MAXIMUM}
_DERIVED = {
    "I": Definition(("x",), "x"),
    "log2": Definition(("x",), f"log(x) / {math.log(2.0)!r}"),
    "log10": Definition(("x",), f"log(x) / {math.log(10.0)!r}"),
    "qlogis": Definition(("x",), "log(x) - log1p(-x)"),
    "tan": Definition(("x",), "sin(x) / cos(x)"),
    "sinh": Definition(("x",), "0.5 * (expm1(x) - expm1(-x))"),
    "cosh": Definition(("x",), "0.5 * (exp(x) + exp(-x))"),
    "asin": Definition(("x",), "2 * atan(x / (1 + sqrt(1 - x^2)))"),
    "acos": Definition(("x",), "2 * atan(sqrt((1 - x) / (1 + x)))"),
    "atanh": Definition(("x",), "0.5 * (log1p(x) - log1p(-x))"),
    "np.square": Definition(("x",), "x * x"),
    "np.cbrt": Definition(("x",), f"ifelse(x < 0, -1, 1) * abs(x)^{1 / 3!r}"),
    "np.exp2": Definition(("x",), "2^x"),
    "np.power": Definition(("x", "y"), "x^y"),
    "np.clip": Definition(("x", "low", "high"), "pmin(pmax(x, low), high)"),
}
_LOG_TO_BASE = Definition(("x", "base"), "log(x) / log(base)")

_ALLOWED = (*_ONE_STEP, *_EXTREMES, "ifelse", *_DERIVED)
_USUAL_NAME = {
    spelling: name for name in _ALLOWED for spelling, function in FUNCTIONS.items() if function is FUNCTIONS[name]
}

_ARITHMETIC = {"+": program.ADD, "-": program.SUBTRACT, "*": program.MULTIPLY, "/": program.DIVIDE}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CONNECTIVES = {"&": program.MINIMUM, "&&": program.MINIMUM, "|": program.MAXIMUM, "||": program.MAXIMUM}
_TAKE_CONDITIONS = ("ifelse", "np.where", "I", "as.numeric", "as.double", "as.integer", "as.logical")


def read_curve(right: Node, parameters: tuple[str, ...], hidden: frozenset[str]) -> tuple[Curve, tuple[Node, ...]]:
    """The curve that a formula's right side spells, and the expressions that are its inputs.

    An input is a largest piece that holds no parameter and is not a plain number. It need not hold a column: `pi` and
    `log(2)` are inputs. `hidden` names the user's own functions, which hide the built-in ones.
    """
    _refuse_bars(right, hidden)
    used = right.names()
    for name in parameters:
        if name not in used:
            others = [each for each in used if each not in parameters]
            raise FormulaError(
                f"nonlinear= names the parameter {name!r}, which the curve {brief(right.text)!r} does not use."
                f"{suggestion(name, others)}"
            )
    writer = _Writer(parameters)
    scope = {name: _Register(_PARAMETER, position) for position, name in enumerate(parameters)}
    value = _Reader(writer, scope, hidden).read(right)
    return writer.finish(value), tuple(writer.inputs)


def _is_condition(node: Node) -> bool:
    """Whether an expression is true or false by its form alone."""
    node = node.bare
    if node.joins("|", "||"):
        return all(map(_is_condition, node.children))
    return node.joins(*_COMPARISONS, "&", "&&", "%in%") or (node.kind == "unary" and node.value == "!")


def _refuse_bars(node: Node, hidden: frozenset[str], *, may_be_or: bool = False) -> None:
    """A bar means "or" between conditions, or where a condition is expected. Any other is a random effect."""
    is_bar = node.joins("|", "||") and not (may_be_or or _is_condition(node))
    if is_bar or node.joins("~"):
        raise FormulaError(
            f"The curve cannot hold {brief(node.text)!r}. Random effects go in nonlinear=, in the formula of the "
            'parameter that varies, as in nonlinear={"a": "~ 1 + (1 | g)"}.'
        )
    if node.kind == "call":
        may_be_or = node.value in _TAKE_CONDITIONS or node.value in hidden
    elif node.kind != "brackets":
        may_be_or = node.joins(*_CONNECTIVES) or (node.kind == "unary" and node.value == "!")
    for child in node.children:
        _refuse_bars(child, hidden, may_be_or=may_be_or)


_PARAMETER, _INPUT, _CONSTANT, _STEP = range(4)  # the kinds of register, in their order


class _Register(NamedTuple):
    """A register's place among those of its kind. Its number is known only once the whole curve is read."""

    kind: int
    place: int


class _Writer:
    """Collects a program, in which each distinct input, constant and step has one register."""

    def __init__(self, parameters: tuple[str, ...]) -> None:
        self.parameters = parameters
        self.inputs: dict[Node, int] = {}
        self.constants: dict[float, int] = {}
        self.steps: dict[tuple[int, _Register, _Register], int] = {}
        self.shapes: list[tuple[str, list[_Register], _Register]] = []

    def input(self, node: Node) -> _Register:
        return _Register(_INPUT, self.inputs.setdefault(node, len(self.inputs)))

    def constant(self, number: float) -> _Register:
        return _Register(_CONSTANT, self.constants.setdefault(number, len(self.constants)))

    def step(self, operation: int, first: _Register, second: _Register | None = None) -> _Register:
        second = first if second is None else second
        if operation in (program.ADD, program.MULTIPLY):
            first, second = sorted((first, second))
        return _Register(_STEP, self.steps.setdefault((operation, first, second), len(self.steps)))

    def opposite(self, condition: _Register) -> _Register:
        return self.step(program.SUBTRACT, self.constant(1.0), condition)

    def compare(self, operator: str, left: _Register, right: _Register) -> _Register:
        if operator == ">":
            return self.step(program.ABOVE, left, right)
        if operator == "<":
            return self.step(program.ABOVE, right, left)
        if operator == "!=":
            return self.step(program.ADD, self.compare("<", left, right), self.compare(">", left, right))
        return self.opposite(self.compare({"<=": ">", ">=": "<", "==": "!="}[operator], left, right))

    def finish(self, value: _Register) -> Curve:
        """The curve whose value is in a register."""
        if value != _Register(_STEP, len(self.steps) - 1):  # a lone parameter, which needs a step to come last
            self.step(program.ADD, value, self.constant(0.0))
        starts = np.cumsum([0, len(self.parameters), len(self.inputs), len(self.constants)]).tolist()

        def number(register: _Register) -> int:
            return int(starts[register.kind] + register.place)

        steps = [(operation, number(first), number(second)) for operation, first, second in self.steps]
        shapes = []
        for name, arguments, result in self.shapes:
            numbers = tuple(map(number, arguments))
            split = SELF_STARTING[name].inputs
            shapes.append(Shape(name, numbers[:split], numbers[split:], number(result)))
        constants = np.array(list(self.constants), dtype=float)
        return Curve(self.parameters, len(self.inputs), np.array(steps, dtype=np.int64), constants, tuple(shapes))


class _Reader:
    """Writes the steps of expressions. `scope` has the parameters, or the arguments of a `Definition`."""

    def __init__(self, writer: _Writer, scope: Mapping[str, _Register], hidden: frozenset[str]) -> None:
        self.writer = writer
        self.scope = scope
        self.hidden = hidden

    def read(self, node: Node) -> _Register:
        """The register that holds an expression's value."""
        node = node.bare
        if (number := _plain_number(node)) is not None:
            return self.writer.constant(number)
        if self._is_data(node):
            return self.writer.input(node)
        if node.kind == "name":
            return self.scope[node.name]
        if node.kind == "unary":
            return self._unary(node)
        if node.kind == "chain":
            return self._chain(node)
        if node.kind == "call":
            return self._call(node)
        if node.kind == "dot":
            raise FormulaError("A curve cannot hold '.'. Name each column that it reads.")
        raise FormulaError(f"A list cannot hold a parameter, as {brief(node.text)!r} does.")

    def _is_data(self, node: Node) -> bool:
        """Whether an expression can be evaluated on the data alone."""
        return not any(
            part.kind == "dot" or (part.kind == "name" and part.name in self.scope) or self._is_self_starting(part)
            for part in node.walk()
        )

    def _is_self_starting(self, node: Node) -> bool:
        return node.kind == "call" and node.value in SELF_STARTING and node.value not in self.hidden

    def _truth(self, node: Node) -> _Register:
        """An expression as 1 or 0. As in R, any number but zero is true."""
        value = self.read(node)
        return value if _is_condition(node) else self.writer.compare("!=", value, self.writer.constant(0.0))

    def _unary(self, node: Node) -> _Register:
        operand = node.children[0]
        if node.value == "!":
            return self.writer.opposite(self._truth(operand))
        if node.value == "-":
            return self.writer.step(program.SUBTRACT, self.writer.constant(0.0), self.read(operand))
        return self.read(operand)

    def _chain(self, node: Node) -> _Register:
        if node.joins("^"):
            return self._power(*node.children)
        node = self._with_leading_data_joined(node)
        read = self._truth if node.joins(*_CONNECTIVES) else self.read
        value = read(node.children[0])
        for operator, child in zip(node.labels, node.children[1:], strict=True):
            if operator in _COMPARISONS:
                value = self.writer.compare(operator, value, read(child))
            elif operator in _ARITHMETIC or operator in _CONNECTIVES:
                value = self.writer.step((_ARITHMETIC | _CONNECTIVES)[operator], value, read(child))
            else:
                raise FormulaError(
                    f"The operator {operator} cannot take a parameter, as it does in {brief(node.text)!r}. "
                    "A curve is arithmetic, with + - * / and ^."
                )
        return value

    def _with_leading_data_joined(self, chain: Node) -> Node:
        """A chain groups to the left, so in x * z * a the product x * z is one input."""
        count = next(place for place, child in enumerate(chain.children) if not self._is_data(child))
        if count < 2:
            return chain
        children, operators = chain.children[:count], chain.labels[: count - 1]
        rest = (f" {operator} {child.text}" for operator, child in zip(operators, children[1:], strict=True))
        leading = replace(chain, text=children[0].text + "".join(rest), children=children, labels=operators)
        return replace(chain, children=(leading, *chain.children[count:]), labels=chain.labels[count - 1 :])

    def _power(self, base: Node, exponent: Node) -> _Register:
        """The commonest fixed powers are quicker, and more exact, without a logarithm."""
        value = self.read(base)
        number = _plain_number(exponent)
        if number == 0.5:
            return self.writer.step(program.SQRT, value)
        if number not in (2.0, 3.0):
            return self.writer.step(program.POWER, value, self.read(exponent))
        square = self.writer.step(program.MULTIPLY, value, value)
        return square if number == 2.0 else self.writer.step(program.MULTIPLY, square, value)

    def _call(self, node: Node) -> _Register:
        if self._is_self_starting(node):
            definition = SELF_STARTING[str(node.value)]
            arguments = [self.read(each) for each in _arguments(node, definition.arguments)]
            value = self._expand(definition, arguments)
            self.writer.shapes.append((str(node.value), arguments, value))
            return value
        name = self._usual_name(node)
        if name == "ifelse":
            return self._ifelse(*_arguments(node, ("test", "yes", "no")))
        if name in _EXTREMES:
            if any(node.labels):
                raise FormulaError(f"{node.value}() takes no named arguments, but has one in {brief(node.text)!r}.")
            extreme = _EXTREMES[name]
            return reduce(lambda left, right: self.writer.step(extreme, left, right), map(self.read, node.children))
        has_base = name == "log" and len(node.children) > 1
        if name in _ONE_STEP and not has_base:
            return self.writer.step(_ONE_STEP[name], self.read(*_arguments(node, ("x",))))
        definition = _LOG_TO_BASE if has_base else _DERIVED[name]
        return self._expand(definition, [self.read(each) for each in _arguments(node, definition.arguments)])

    def _usual_name(self, call: Node) -> str:
        """The name under which a function is listed here, if it can take a parameter."""
        name = str(call.value)
        if name in _USUAL_NAME and name not in self.hidden:
            return _USUAL_NAME[name]
        if name in self.hidden:
            hint = " A function from context= can take only data, since the curve must be differentiated."
        else:
            hint = "" if name in FUNCTIONS else suggestion(name, [*_USUAL_NAME, *SELF_STARTING])
        raise FormulaError(
            f"{brief(name)}() cannot take a parameter, as it does in {brief(call.text)!r}.{hint} "
            f"The functions that can are {', '.join((*_ALLOWED, *SELF_STARTING))}."
        )

    def _ifelse(self, test: Node, yes: Node, no: Node) -> _Register:
        condition = self._truth(test)
        if_true = self.writer.step(program.GATE, condition, self.read(yes))
        if_false = self.writer.step(program.GATE, self.writer.opposite(condition), self.read(no))
        return self.writer.step(program.ADD, if_true, if_false)

    def _expand(self, definition: Definition, arguments: list[_Register]) -> _Register:
        scope = dict(zip(definition.arguments, arguments, strict=True))
        return _Reader(self.writer, scope, frozenset()).read(parse(definition.expression))


def _plain_number(node: Node) -> float | None:
    """The value of a number that has at most signs and brackets, and None for anything else."""
    node = node.bare
    if node.kind == "constant" and isinstance(node.value, float):
        return node.value
    if node.kind == "unary" and node.value != "!" and (number := _plain_number(node.children[0])) is not None:
        return -number if node.value == "-" else number
    return None


def _arguments(call: Node, names: tuple[str, ...]) -> list[Node]:
    """A call's arguments in the order of `names`. As in R, the named ones are placed first and the others fill in."""
    usage = f"Write {call.value}({', '.join(names)})."
    named: dict[str, Node] = {}
    for keyword, child in zip(call.labels, call.children, strict=True):
        if keyword and keyword not in names:
            raise FormulaError(
                f"{call.value}() has no argument {brief(keyword)!r}.{suggestion(keyword, names)} {usage}"
            )
        if keyword in named:
            raise FormulaError(f"{call.value}() is given {keyword!r} twice. {usage}")
        if keyword:
            named[keyword] = child
    if len(call.children) != len(names):
        wanted = "1 argument" if len(names) == 1 else f"{len(names)} arguments"
        raise FormulaError(f"{call.value}() takes {wanted}, but {brief(call.text)!r} has {len(call.children)}. {usage}")
    positional = (child for keyword, child in zip(call.labels, call.children, strict=True) if not keyword)
    return [named[name] if name in named else next(positional) for name in names]
