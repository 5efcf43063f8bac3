"""Telling when two spellings are one variable, one term or one parameter. The first spelling names it."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from vbglmm.errors import FormulaError
from vbglmm.formula.functions.ave import ave_statistic
from vbglmm.formula.functions.rowwise import CONSTANTS, FUNCTIONS, parameter_name
from vbglmm.formula.functions.transforms import TRANSFORMS
from vbglmm.formula.syntax import Node, Product, parse

Meaning = tuple[Any, ...]  # an operation and its operands' meanings, or a leaf: ("name", "x"), ("constant", "2.0")

_KNOWN: dict[str, Callable[..., Any]] = FUNCTIONS | {name: each.learn for name, each in TRANSFORMS.items()}
_FIRST_NAME = {function: name for name, function in reversed(_KNOWN.items())}
_FACTORS = ("factor", "relevel", "cut", "interaction", "paste", "paste0")  # these give factors
_MIRRORED = {">": "<", ">=": "<="}


@dataclass(frozen=True)
class Scope:
    """What is known of a formula's names: the user's own `values` and `functions`, which hide the built-in ones, and
    which plain columns are `factors` and which `numbers`."""

    values: frozenset[str] = frozenset()
    functions: frozenset[str] = frozenset()
    factors: frozenset[str] = frozenset()
    numbers: frozenset[str] = frozenset()


def meaning(node: Node, scope: Scope) -> Meaning:
    """A value that is equal for two expressions only if they compute the same thing."""
    node, name = node.bare, str(node.bare.value)
    operands = [meaning(child, scope) for child in node.children]
    if node.kind == "constant":
        return _constant(node.value)
    if node.kind == "name":
        return _constant(CONSTANTS[name]) if name in CONSTANTS and name not in scope.values else ("name", name)
    if node.kind == "chain":
        return _chain(node.labels, operands)
    if node.kind == "list":
        return "c", *operands
    if node.calls("ave") and name not in scope.functions:
        pairs = list(zip(node.labels, operands, strict=True))
        return name, ave_statistic(node), *(each for key, each in pairs if key in ("", "x"))
    if node.kind != "call" or name in scope.functions or name not in _KNOWN:
        return node.kind, name, node.labels, *operands
    return _call(_FIRST_NAME[_KNOWN[name]], node.labels, operands, scope)


def _constant(value: object) -> Meaning:
    return "constant", repr(float(value) if type(value) is int else value)


def _chain(operators: tuple[str, ...], operands: list[Meaning]) -> Meaning:
    first = operators[0]
    if set(operators) == {"*"} and len(set(operands)) == 1:
        return "^", operands[0], _constant(len(operands))
    if len(set(operators)) > 1:
        return operators, *operands
    if first in ("+", "*", "==", "!=", "&", "|"):
        return first, *sorted(operands, key=repr)
    return (_MIRRORED[first], *reversed(operands)) if first in _MIRRORED else (first, *operands)


def _call(name: str, keywords: tuple[str, ...], operands: list[Meaning], scope: Scope) -> Meaning:
    """Arguments are put in the function's own order, with their defaults, and then special cases are reduced."""
    pairs = list(zip(keywords, operands, strict=True))
    try:
        bound = inspect.signature(_KNOWN[name]).bind(
            *(each for key, each in pairs if not key), **{parameter_name(key): each for key, each in pairs if key}
        )
    except TypeError:  # evaluating the call explains it
        return name, keywords, *operands
    bound.apply_defaults()
    full = [each if isinstance(each, tuple) else _constant(each) for each in (*bound.args, *bound.kwargs.values())]
    if len(bound.args) + len(bound.kwargs) < len(operands) or not full:
        return name, keywords, *operands
    first, none = full[0], _constant(None)
    plain = {none, _constant(False), _constant(CONSTANTS["contr.treatment"])}
    if name in ("factor", "C", "droplevels") and plain.issuperset(full[1:]):
        return (
            first if first[0] in _FACTORS or (first[0] == "name" and first[1] in scope.factors) else ("factor", first)
        )
    if name == "I" or (name == "as.numeric" and first[0] == "name" and first[1] in scope.numbers):
        return first
    reduced = {
        "log2": ("log", first, _constant(2)),
        "log10": ("log", first, _constant(10)),
        "log1p": ("log", _chain(("+",), [first, _constant(1)]), none),
        "sqrt": ("^", first, _constant(0.5)),
        "np.square": ("^", first, _constant(2)),
        "np.power": ("^", *full),
        "center": ("scale", first, _constant(True), _constant(False), _constant(1)),
    }
    return reduced.get(name, (name, *full))


class Spellings:
    """The first spelling of everything in one formula. With no scope, each spelling stands alone."""

    def __init__(self, scope: Scope | None) -> None:
        self._scope = scope
        self._variables: dict[Meaning, Node] = {}
        self._products: dict[tuple[str, frozenset[Meaning]], Product] = {}

    def variable(self, node: Node) -> Node:
        """A covariate or an offset."""
        return node if self._scope is None else self._variables.setdefault(meaning(node, self._scope), node)

    def terms(self, terms: Iterable[Product]) -> tuple[Product, ...]:
        """The distinct terms. The order of a term's variables does not matter, and I(x * z) of numbers is x:z."""
        return tuple(dict.fromkeys(self._product("term", term, self._multiplicands) for term in terms))

    def group(self, variables: Product) -> Product:
        """A grouping factor, where g is factor(g) and a:b is interaction(a, b)."""
        return self._product("group", variables, _crossed)

    def _product(self, role: str, nodes: Product, split: Callable[[Meaning], Iterable[Meaning]]) -> Product:
        if self._scope is None:
            return nodes
        parts = [part for node in nodes for part in split(meaning(node, self._scope))]
        if len(set(parts)) < len(parts):  # x:I(x * z) is not x:z
            return nodes
        return self._products.setdefault((role, frozenset(parts)), nodes)

    def _multiplicands(self, whole: Meaning) -> Iterable[Meaning]:
        assert self._scope is not None
        numeric = whole[0] == "*" and all(part[0] == "name" and part[1] in self._scope.numbers for part in whole[1:])
        return whole[1:] if numeric else [whole]


def _crossed(whole: Meaning) -> Iterator[Meaning]:
    if (whole[0] == "factor" and len(whole) == 2) or whole[0] == "interaction":
        yield from (leaf for part in whole[1:] if part and part[0] != "constant" for leaf in _crossed(part))
    else:
        yield whole


def respell(name: str, names: Iterable[str]) -> str:
    """The one of a model's parameters that `name` spells, such as "x:z" for "z:x", or else `name` itself."""
    known = list(names)
    if not isinstance(name, str) or name in known:
        return name
    wanted = _parameter(name)
    found = [each for each in known if _parameter(each) == wanted]
    return found[0] if len(found) == 1 else name


def _parameter(name: str) -> object:
    if variance := re.fullmatch(r"(sd|cor)\((.*)\|(.*)\)", name.strip()):
        return variance[1], frozenset(map(_column, _split(variance[2], ","))), _column(variance[3])
    return _column(name)


def _column(name: str) -> frozenset[object]:
    parts: set[object] = set()
    for part in _split(name, ":"):
        variable, *level = re.split(r"(\[[^\[]*\])$", part.strip())
        try:
            parts.add((meaning(parse(variable), Scope()), *level))
        except FormulaError:  # a column's name that a formula would put in backticks
            parts.add((("name", variable), *level))
    return frozenset(parts)


def _split(text: str, separator: str) -> list[str]:
    """The parts between the separators that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts
