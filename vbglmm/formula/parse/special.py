"""The calls that are random terms: `ar1()`, `cs()`, `diag()`, `us()` and `s()`, and `gr()` after a bar."""

from typing import NamedTuple

from vbglmm.errors import FormulaError
from vbglmm.formula.functions.transforms import CURVED, STRAIGHT
from vbglmm.formula.syntax import Node, brief, parse

BARRED = ("ar1", "cs", "diag", "us")
SPECIAL = (*BARRED, "s", "gr")
STRUCTURES_ADVICE = "The structures are us(), diag(), cs(), ar1() and gr()."


class Matrix(NamedTuple):
    """The name in the context of a matrix among levels, and whether it is their precision or their covariance."""

    name: str
    is_precision: bool


class Smooth(NamedTuple):
    """The variables that `s(x, by = f)` stands for: x itself under the smooth's name, the rest of its basis, and f."""

    straight: Node
    curved: Node
    by: Node | None

    @property
    def fixed(self) -> list[Node]:
        """Its fixed terms. A line for each level needs that level's own intercept, or all would meet where x is 0."""
        if self.by is None:
            return [self.straight]
        return [self.by, Node(f"{self.straight.text}:{self.by.text}", "chain", "", (self.straight, self.by), (":",))]


def _arguments(node: Node, keywords: tuple[str, ...], example: str) -> tuple[Node, dict[str, Node]]:
    """A call's one positional argument, and its others by name."""
    named = {key: child for key, child in zip(node.labels, node.children, strict=True) if key}
    if node.labels[:1] != ("",) or len(named) != len(node.labels) - 1 or not set(named) <= set(keywords):
        others = f", and then only {' and '.join(f'{key} =' for key in keywords)}" if keywords else ""
        raise FormulaError(f"In {brief(node.text)}: {node.value}() takes one term{others}, as in {example}.")
    return node.children[0].bare, named


def read_smooth(node: Node) -> Smooth:
    """`s(x, k = 10, by = f)`. mgcv's `bs = "cr"` is allowed, as it names this very basis."""
    x, named = _arguments(node, ("k", "by", "bs"), "s(x, k = 10, by = f)")
    if "bs" in named and named["bs"].value != "cr":
        raise FormulaError(
            f'In {brief(node.text)}: The only basis is the cubic regression spline, bs = "cr". For a random effect, '
            "write (1 | g)."
        )
    size, by = named.get("k", parse("10")), named.get("by")
    if by is not None and by.bare.kind not in ("name", "call"):
        raise FormulaError(f"In {brief(node.text)}: by = takes one factor. To cross two, use interaction(f, g).")
    straight = Node(f"s({x.text})", "call", STRAIGHT, (x,), ("",))
    return Smooth(straight, Node(f"s({x.text}, k={size.text})", "call", CURVED, (x, size), ("", "k")), by and by.bare)


def read_barred(node: Node) -> Node:
    """What is inside `cs(x | g)` and the like. Only `ar1` may have no bar."""
    example = "ar1(time | g)" if node.value == "ar1" else f"{node.value}(0 + f | g)"
    inner, _ = _arguments(node, (), example)
    if inner.joins("||") or not (inner.joins("|") or node.value == "ar1"):
        raise FormulaError(f"{brief(node.text)} needs a single bar, as in {example}.")
    return inner


def read_group(node: Node) -> tuple[Node, Matrix]:
    """The grouping factor and the matrix of `gr(id, cov = A)`."""
    group, named = _arguments(node, ("cov", "precision"), "gr(id, cov = A)")
    if len(named) != 1 or (matrix := next(iter(named.values()))).kind != "name":
        raise FormulaError(
            f"In {brief(node.text)}: Give either cov = or precision =, with the name of a matrix in context=, as in "
            'gr(id, cov = A) and context={"A": A}.'
        )
    return group, Matrix(matrix.name, "precision" in named)
