"""Expands a sum of terms, with R's operators, into its products of variables.

formulaic does the expansion. It sees only placeholder names, in a sum whose size has been bounded beforehand.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from formulaic.parser import DefaultFormulaParser

from vbglmm.errors import FormulaError
from vbglmm.formula.parse.spelling import Spellings
from vbglmm.formula.syntax import Node, Product, brief, column

MAX_TERMS = 2_000
_MAX_WORK = 20_000  # products or characters in one call of formulaic
_TOO_MANY = f"The formula expands to too many terms: the limit is {MAX_TERMS:,}. Use fewer interactions."

_PARSER = DefaultFormulaParser(include_intercept=False)


def summands_of(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """The signed parts of a sum. A bracketed sum that removes terms stays whole, as it removes only its own."""
    node = node.bare
    if node.kind == "unary" and node.value != "!":
        yield from summands_of(node.children[0], -sign if node.value == "-" else sign)
    elif node.joins("+", "-"):
        for operator, child in zip(("+", *node.labels), node.children, strict=True):
            outer = -sign if operator == "-" else sign
            parts = list(summands_of(child, outer))
            removes = any(inner != outer and part.kind != "constant" for inner, part in parts)
            if child.bare.joins("+", "-") and removes and not any(part.joins("|", "||") for _, part in parts):
                yield outer, child.bare
            else:
                yield from parts
    else:
        yield sign, node


class _Sum(NamedTuple):
    """Text for formulaic, a bound on the number of its terms, and its placeholders."""

    text: str
    size: int
    names: tuple[str, ...]

    def join(self, operator: str, other: "_Sum") -> "_Sum":
        if operator == "%in%":  # formulaic would add the right side's main effect, and R does not
            operator, other = ":", _Sum(":".join(other.names), 1, other.names)
        product = self.size * other.size
        size = {":": product, "*": product + self.size + other.size, "/": self.size + other.size}[operator]
        return _bounded(f"({self.text}){operator}({other.text})", size, self.names + other.names)


def _bounded(text: str, size: int, names: tuple[str, ...]) -> _Sum:
    names = tuple(dict.fromkeys(names))
    distinct = min(size, 2 ** min(len(names), 30) - 1)
    if distinct > MAX_TERMS or max(size, len(text)) > _MAX_WORK:
        raise FormulaError(_TOO_MANY)
    return _Sum(text, distinct, names)


@lru_cache(maxsize=64)  # a formula is read several times, as more becomes known of its variables
def _products(text: str) -> tuple[tuple[str, ...], ...]:
    """The placeholders in each term of formulaic's expansion of some text."""
    try:
        terms = _PARSER.get_terms(text).root
    except (TypeError, ValueError, RecursionError) as error:
        raise FormulaError("The formula's terms cannot be expanded: a part of an interaction is empty.") from error
    return tuple(tuple(factor.expr for factor in term.factors) for term in terms)


class Expansion:
    """The expansion of one sum of terms."""

    def __init__(self, dot: tuple[str, ...], warnings: list[str], spellings: Spellings) -> None:
        self.dot, self.warnings, self.spellings = dot, warnings, spellings
        self.placeholders: dict[Node, str] = {}
        self.intercept = True  # as in R, the last 0 or 1 decides, however deep it is
        self.sign = 1  # of the part being rendered

    def terms(self, summands: list[tuple[int, Node]]) -> tuple[Product, ...]:
        """The terms in order of degree, with the intercept first unless the sum removes it."""
        found = self.expand(self.add(summands))
        nodes = {name: node for node, name in self.placeholders.items()}
        return ((),) * self.intercept + tuple(tuple(nodes[name] for name in term) for term in sorted(found, key=len))

    def expand(self, total: _Sum) -> list[tuple[str, ...]]:
        if total.text.isalnum() or not total.text:
            return [total.names] * total.size
        return list(_products(total.text))

    def add(self, summands: list[tuple[int, Node]]) -> _Sum:
        total, outer = _Sum("", 0, ()), self.sign
        added: set[Node] = set()
        for sign, node in summands:
            self.sign = outer * sign
            if node.kind == "constant" and node.value in (0, 1):
                self.intercept = (self.sign > 0) == (node.value == 1)
                continue
            if sign > 0 and node in added:
                continue
            part = self.render(node)
            shown = part.text if part.text.isalnum() else f"({part.text})"
            if sign > 0:
                added.add(node)
                total = _bounded(f"{total.text}+{shown}".lstrip("+"), total.size + part.size, total.names + part.names)
            elif total.text:
                added.clear()
                total = _bounded(f"{total.text}-{shown}", total.size, total.names)
        self.sign = outer
        return total

    def render(self, node: Node) -> _Sum:
        node = node.bare
        if node.kind == "dot" and self.dot:
            return self.add([(1, column(name)) for name in self.dot])
        if node.kind == "name" or (node.kind == "call" and not node.calls("offset")):
            name = self.placeholders.setdefault(self.spellings.variable(node), f"v{len(self.placeholders)}")
            return _Sum(name, 1, (name,))
        if node.joins("+", "-") and (total := self.add(list(summands_of(node)))).text:
            return total
        if node.joins("^"):
            return self.power(node)
        if node.kind != "chain" or not set(node.labels) <= {":", "*", "/", "%in%"}:
            raise FormulaError(_not_a_term(node))
        total = self.render(node.children[0])
        for operator, child in zip(node.labels, node.children[1:], strict=True):
            total = total.join(operator, self.render(child))
        return total

    def power(self, node: Node) -> _Sum:
        base, exponent = self.render(node.children[0]), node.children[1].bare.value
        if not isinstance(exponent, float) or not exponent.is_integer() or exponent < 1:
            raise FormulaError(f"In a formula, ^ crosses terms. For a power, write I({brief(node.text)}).")
        if base.size == 1:
            shown = brief(node.children[0].text)
            self.warnings.append(
                f"{shown}^{exponent:g} is just {shown} in a formula. For a power, write I({shown}^{exponent:g})."
            )
        total = base
        for _ in range(min(int(exponent), base.size) - 1):
            # Expanding each step keeps the bound tight: n terms to the power k make far fewer than n ** k.
            if (size := total.size * base.size) > _MAX_WORK:
                raise FormulaError(_TOO_MANY)
            found = self.expand(_Sum(f"({total.text}):({base.text})", size, base.names))
            total = _bounded("+".join(":".join(term) for term in found), len(found), base.names)
        return total


def _not_a_term(node: Node) -> str:
    text = brief(node.text)
    if node.joins("|", "||") or node.calls("offset"):
        return f"{text} must be added to the formula by itself, not put inside another term."
    if node.kind == "dot":
        return "The . stands for the data's other columns, and here there are none."
    if isinstance(node.value, str) and node.kind == "constant":
        return f"{text} is text, not a column. Put a column's name in backticks: `{brief(node.value)}`."
    if node.kind in ("constant", "list") or node.joins("+", "-"):
        return f"{text} is not a term. Put arithmetic inside I(), as in I(x / 10)."
    return f"{text} is not a term. To compute it, write I({text})."
