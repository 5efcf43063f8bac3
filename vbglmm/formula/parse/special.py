"""The calls that are random terms: those round a bar, `s()`, the fields and maps, and `gr()` and `mm()` after a bar."""

from typing import NamedTuple

from vbglmm.errors import FormulaError
from vbglmm.formula.functions.transforms import CURVED, STRAIGHT
from vbglmm.formula.syntax import Node, brief, parse

BARRED = ("ar1", "cs", "diag", "us")
FIELDS = ("gp", "ou")
SPATIAL = (*FIELDS, "bym2")
AFTER_BAR = ("gr", "mm")
SPECIAL = (*BARRED, *SPATIAL, "s", *AFTER_BAR)
STRUCTURES_ADVICE = "The structures are us(), diag(), cs(), ar1(), ou(), gp(), bym2(), gr() and mm()."

# For each smoothness, the neighbours in Vecchia's approximation that keep a fit within 0.1 posterior SDs of the exact
# field's, by benchmarks/dependence/neighbours.py. Near sites screen off less of a smooth field's far ones.
_NEIGHBOURS = {0.5: 15, 1.5: 15, 2.5: 30}
_MOST_COORDINATES = 3
_MOST_NEIGHBOURS = 100

Settings = tuple[tuple[str, float | str], ...]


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


class Located(NamedTuple):
    """What tells the level of a row: some `labels`, then some `measurements`, and the term's other `settings`."""

    labels: tuple[Node, ...]
    measurements: tuple[Node, ...] = ()
    settings: Settings = ()


def split_arguments(node: Node, keywords: tuple[str, ...], example: str) -> tuple[list[Node], dict[str, Node]]:
    """A call's positional arguments, and its others by name."""
    positional = [child.bare for key, child in zip(node.labels, node.children, strict=True) if not key]
    named = {key: child.bare for key, child in zip(node.labels, node.children, strict=True) if key}
    if len(positional) + len(named) < len(node.children) or not set(named) <= set(keywords):
        allowed = f"only {' and '.join(f'{key} =' for key in keywords)}" if keywords else "no argument by name"
        raise FormulaError(f"In {brief(node.text)}: {node.value}() takes {allowed}, as in {example}.")
    return positional, named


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


def crossed_variables(node: Node, call: Node) -> tuple[Node, ...]:
    """The variables of a plain group, such as `g` or `site:id`, inside a `call`."""
    parts = tuple(child.bare for child in node.bare.children) if node.bare.joins(":") else (node.bare,)
    if any(part.kind not in ("name", "call") or part.value in AFTER_BAR * (part.kind == "call") for part in parts):
        raise FormulaError(f"In {brief(call.text)}: The group must be one plain factor, or a crossing such as site:id.")
    return parts


def read_field(node: Node) -> Located:
    """`gp(x, y | g, nu = 1.5, neighbours = 15)`, or `ou(time | g)`, in which the group may be left out."""
    is_in_time = node.value == "ou"
    example = "ou(time | g)" if is_in_time else "gp(x, y, nu = 1.5) or gp(time | g)"
    coordinates, named = split_arguments(node, () if is_in_time else ("nu", "neighbours"), example)
    groups: tuple[Node, ...] = ()
    if coordinates and coordinates[-1].labels == ("|",):
        last, group = coordinates[-1].children
        coordinates[-1] = last.bare
        groups = crossed_variables(group, node)
    are_variables = all(each.kind in ("name", "call") and not each.calls("cbind") for each in coordinates)
    are_distinct = len({*coordinates, *groups}) == len(coordinates) + len(groups)
    if not (are_variables and are_distinct and 1 <= len(coordinates) <= (1 if is_in_time else _MOST_COORDINATES)):
        needed = "one time" if is_in_time else "one to three different coordinates, with commas between them"
        raise FormulaError(
            f"{brief(node.text)} needs {needed}, and any group after a bar, as in {example}. Put arithmetic inside I()."
        )
    smoothness = named["nu"].value if "nu" in named else 0.5 if is_in_time else 1.5
    if smoothness not in _NEIGHBOURS:
        raise FormulaError(f"In {brief(node.text)}: nu = must be the number 0.5, 1.5 or 2.5.")
    neighbours = named["neighbours"].value if "neighbours" in named else _NEIGHBOURS[smoothness]
    if neighbours not in range(2, _MOST_NEIGHBOURS + 1):
        raise FormulaError(f"In {brief(node.text)}: neighbours = must be a whole number from 2 to {_MOST_NEIGHBOURS}.")
    return Located(groups, tuple(coordinates), (("nu", smoothness), ("neighbours", neighbours)))


def read_map(node: Node) -> Located:
    """`bym2(area, graph = W)`."""
    area, named = _arguments(node, ("graph",), "bym2(area, graph = W)")
    if "graph" not in named or named["graph"].kind != "name":
        raise FormulaError(
            f"In {brief(node.text)}: Give graph =, with the name of the neighbours in context=, as in "
            'bym2(area, graph = W) and context={"W": W}.'
        )
    return Located(crossed_variables(area, node), (), (("graph", named["graph"].name),))


def read_members(node: Node) -> Located:
    """`mm(a, b, weights = cbind(u, v))`. The measurements are the weights, if there are any."""
    example = "mm(a, b, weights = c(1, -1)) or mm(a, b, weights = cbind(u, v))"
    members, named = split_arguments(node, ("weights",), example)
    if len(set(members)) < max(len(members), 2) or any(member.kind != "name" for member in members):
        raise FormulaError(f"{brief(node.text)} needs two or more different columns of labels, as in mm(a, b).")
    weights = named.get("weights")
    if weights is None:
        return Located(tuple(members))
    is_listed = weights.calls("c") or weights.calls("cbind") or weights.kind == "list"
    if not is_listed or len(weights.children) != len(members):
        raise FormulaError(f"In {brief(node.text)}: weights = needs one weight for each member, as in {example}.")
    return Located(tuple(members), tuple(child.bare for child in weights.children))
