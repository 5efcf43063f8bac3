"""Text to a syntax tree, with R's operators and precedence. Nothing here, or after it, runs Python from a formula."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, NamedTuple, NoReturn

from vbglmm.errors import FormulaError

MAX_LENGTH = 100_000
MAX_NESTING = 50
R_PACKAGES = ("base", "stats", "splines")  # R's own, among those whose functions are built in

Kind = Literal["name", "constant", "dot", "call", "list", "brackets", "unary", "chain"]

_LEVELS = ("~", "| ||", "& &&", "!", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "sign", "^ **")
_PRECEDENCE = {operator: rank for rank, level in enumerate(_LEVELS) for operator in level.split()}
_LETTER = r"\w.\u0300-\u036f\u0900-\u0eff"  # \w leaves out the combining marks that some scripts spell with
_NAME = re.compile(rf"(?![\d]|\.\d)[{_LETTER}]+")
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>{_NAME.pattern})
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|:::?|\*\*|\|\||&&|[=!<>]=|[-+*/^:~|&!<>=(),\[\]])
    |(?P<space>\s+)
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_HINTS = {
    "$": "Name the column alone, as in x for data$x.",
    "[": "A formula cannot index. Select the rows or make the column beforehand.",
    **dict.fromkeys(("::", ":::"), "This goes between a package and its function. An interaction has one colon."),
    "{": "Put arithmetic inside I().",
    "=": "Compare with ==, and put ~ between the response and the terms.",
    "%": "The operators of this kind are %in%, %% and %/%.",
    "`": "A backtick is not closed, or holds no name.",
    **dict.fromkeys("'\"", "A quote is not closed."),
    **dict.fromkeys("\u2212\u2013\u2014\u223c\u02dc\u2018\u2019\u201c\u201d\u00d7", "Retype it as plain ASCII."),
}


@dataclass(frozen=True)
class Node:
    """A piece of a formula. Two are equal when their `text`, which is spelt in one standard way, is.

    `value` is a name, a constant, a function's name or a unary operator. `labels` holds a call's keywords ("" for a
    positional argument), or the operators between the children of a chain, which all have one precedence. `package`
    is the prefix that a call was written with, as in splines::ns(x). It is no part of the text.
    """

    text: str
    kind: Kind = field(compare=False)
    value: str | float = field(default="", compare=False)
    children: tuple["Node", ...] = field(default=(), compare=False, repr=False)
    labels: tuple[str, ...] = field(default=(), compare=False, repr=False)
    height: int = field(default=0, compare=False, repr=False)
    package: str = field(default="", compare=False, repr=False)

    @property
    def name(self) -> str:
        """The text as results show it: a lone column has no backticks."""
        return str(self.value) if self.kind == "name" else self.text

    @property
    def bare(self) -> "Node":
        """The node without any brackets around it."""
        return self.children[0].bare if self.kind == "brackets" else self

    def joins(self, *operators: str) -> bool:
        """Whether this is a chain that uses one of the operators."""
        return self.kind == "chain" and any(label in operators for label in self.labels)

    def calls(self, function: str) -> bool:
        """Whether this is a call of the function."""
        return self.kind == "call" and self.value == function

    def walk(self) -> Iterator["Node"]:
        """Every node in the tree, children before their parent."""
        for child in self.children:
            yield from child.walk()
        yield self

    def names(self) -> list[str]:
        """The names of the columns and constants in the tree."""
        return [node.name for node in self.walk() if node.kind == "name"]


Product = tuple[Node, ...]  # the variables of one term; the intercept has none


def column(name: str) -> Node:
    """The node that reads a column."""
    return Node(name if _NAME.fullmatch(name) and name != "." else f"`{name}`", "name", name)


def brief(text: object, limit: int = 80) -> str:
    """The text, cut to a length that suits a message."""
    whole = str(text)
    return whole if len(whole) <= limit else whole[: limit - 3] + "..."


@lru_cache(maxsize=256)
def parse(text: str) -> Node:
    """The tree of a formula, or of one expression in it."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    parser = _Parser(unicodedata.normalize("NFC", text))
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _branch(text: str, kind: Kind, value: str, children: list[Node], labels: list[str]) -> Node:
    height = 1 + max((child.height for child in children), default=0)
    if height > 3 * MAX_NESTING:
        _refuse_nesting()
    return Node(text, kind, value, tuple(children), tuple(labels), height)


def _refuse_nesting() -> NoReturn:
    raise FormulaError(f"The formula is nested more than {MAX_NESTING} deep. Compute the inner parts as columns.")


class _Parser:
    """Precedence climbing. A run of operators of one precedence is a single node, so a long sum is not a deep tree."""

    def __init__(self, text: str) -> None:
        self.text = text
        found = (_Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(text))
        self.tokens = [token for token in found if token.kind != "space"] + [_Token("end", "", len(text))] * 2
        self.position = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position].text

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, text: str) -> None:
        if self.next != text:
            missing = "An operator may be missing. A name with spaces or symbols goes in backticks, as in `dose mg`."
            unmatched = self.next in ("", ")", "]")
            self.fail("The brackets do not match." if unmatched else missing)
        self.take()

    def fail(self, hint: str) -> NoReturn:
        token = self.tokens[self.position]
        found = f"{brief(token.text)!r} at character {token.start + 1}" if token.text else "end"
        near = self.text[max(token.start - 30, 0) : token.start + 20]
        raise FormulaError(f"Cannot read the formula: unexpected {found}, in {near!r}. {_HINTS.get(token.text, hint)}")

    def expression(self, lowest: int, depth: int) -> Node:
        if depth > MAX_NESTING:
            _refuse_nesting()
        left = self.operand(depth)
        while (rank := self.rank()) >= lowest:
            children, operators, pieces = [left], [], [left.text]
            while self.rank() == rank:
                operator = self.take().text
                power = operator in ("^", "**")  # the one operator that groups to the right
                children.append(self.expression(rank, depth + 1) if power else self.expression(rank + 1, depth))
                operators.append("^" if power else operator)
                pieces += [operator if operator == ":" else f" {operator} ", children[-1].text]
            left = _branch("".join(pieces), "chain", "", children, operators)
        return left

    def rank(self) -> int:
        token = self.tokens[self.position]
        return _PRECEDENCE.get(token.text, -1) if token.kind == "symbol" and token.text != "!" else -1

    def operand(self, depth: int) -> Node:
        if self.tokens[self.position].kind in ("symbol", "other", "end") and self.next not in tuple("+-!(["):
            self.fail("A response must come before ~." if self.next == "~" else "A term is missing here.")
        kind, text, _ = self.take()
        if kind == "number":
            digits = text.removesuffix("L")
            return Node(
                digits.lstrip("0") or "0" if digits.isdigit() else repr(float(digits)), "constant", float(digits)
            )
        if kind == "string":
            value = re.sub(r"\\(.)", r"\1", text[1:-1], flags=re.DOTALL)
            quote = '"' if "'" in value else "'"
            return Node(quote + value.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote, "constant", value)
        if kind == "name" and self.next in ("::", ":::"):
            return self.exported(text, depth)
        if kind == "name" and self.next == "(":
            self.take()
            return self.arguments("call", text, "()", depth)
        if text == ".":
            return Node(".", "dot")
        if kind in ("name", "quoted"):
            return column(text.strip("`"))
        if text == "[":
            return self.arguments("list", "", "[]", depth)
        if text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return _branch(f"({inner.text})", "brackets", "", [inner], [])
        inner = self.expression(_PRECEDENCE["!" if text == "!" else "sign"], depth + 1)
        return _branch(text + inner.text, "unary", text, [inner], [])

    def exported(self, package: str, depth: int) -> Node:
        """What follows a package's name. It cannot be a column, or the slip x::z would be read as z."""
        name, after = self.tokens[self.position + 1 : self.position + 3]
        usual = package in R_PACKAGES and after.text not in ("::", ":::")
        if name.kind != "name" or not (after.text == "(" or usual):
            self.fail("")
        self.take()
        return replace(self.operand(depth), package=package)

    def arguments(self, kind: Kind, function: str, brackets: str, depth: int) -> Node:
        children, keywords = [], []
        while self.next != brackets[1]:
            keyword = ""
            if self.tokens[self.position].kind == "name" and self.tokens[self.position + 1].text == "=":
                keyword = self.take().text
                self.take()
            keywords.append(keyword)
            if keyword == "FUN" and self.next in ("function", "\\", "lambda"):
                self.fail("A formula cannot define a function. Name one, as in FUN=mean.")
            child = self.expression(0, depth + 1)
            names_function = function == "ave" and keyword == "FUN" and child.kind == "name"
            children.append(replace(child, kind="constant") if names_function else child)
            if self.next != ",":
                break
            self.take()
        self.expect(brackets[1])
        shown = (f"{key}={child.text}" if key else child.text for key, child in zip(keywords, children, strict=True))
        return _branch(function + brackets[0] + ", ".join(shown) + brackets[1], kind, function, children, keywords)
