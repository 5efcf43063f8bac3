"""What the spelling of a factor says about its levels."""

from collections.abc import Iterator

from vbglmm.formula.syntax import Node

# The functions that take `levels`, with that argument's position.
_LEVELS_AT = {"factor": 1, "as.factor": 1, "ordered": 1, "as.ordered": 1, "C": 2}
_DROPPING = ("factor", "ordered", "droplevels", "as.character")  # as in R, where as.factor() and C() drop none


def lists_levels(node: Node) -> bool:
    """Whether the formula itself gives their order."""
    return any(map(_has_list, _calls(node)))


def drops_unused_levels(node: Node) -> bool:
    """Whether it has only the levels that occur in the table."""
    for call in _calls(node):
        if _has_list(call):
            return False
        if call.value in _DROPPING:
            return True
    return False


def _calls(node: Node) -> Iterator[Node]:
    """The calls round a factor, from the outermost."""
    while (node := node.bare).kind == "call" and node.children:
        yield node
        node = node.children[node.labels.index("x") if "x" in node.labels else 0]


def _has_list(call: Node) -> bool:
    if (place := _LEVELS_AT.get(str(call.value))) is None:
        return call.calls("cut")
    return "levels" in call.labels or call.labels.count("") > place
