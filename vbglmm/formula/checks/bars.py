"""Whether a bar inside a variable means "or", and is not a random term that the formula has no function for."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from vbglmm.errors import FormulaError
from vbglmm.formula.data.values import Labels
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.parse.special import STRUCTURES_ADVICE
from vbglmm.formula.syntax import Node, brief

_LOGICAL = ("==", "!=", "<", "<=", ">", ">=", "%in%", "&", "&&", "|", "||")


def check_inner_bars(variables: Iterable[Node], map_partitions: MapPartitions) -> None:
    """Refuse a bar whose sides are not conditions, as in glmmTMB's `exp(t + 0 | g)`. It would be read as "or"."""
    for variable in variables:
        for bar in (node for node in variable.walk() if node.joins("|", "||")):
            if not all(map_partitions(partial(_joins_conditions, bar=bar))):
                raise FormulaError(
                    f"In {brief(variable.text)}: vbglmm has no such random term. {STRUCTURES_ADVICE} Inside any other "
                    'function a bar means "or", and needs a condition on each side, as in I(a > 0 | b > 0).'
                )


def _joins_conditions(frame: Frame, bar: Node) -> bool:
    return all(_is_condition(frame, side.bare) for side in bar.children)


def _is_condition(frame: Frame, node: Node) -> bool:
    """A call is taken on trust, since it may need a transform that is not yet learned."""
    if node.kind == "name":
        value = frame.evaluate(node)
        values = value.used().levels if isinstance(value, Labels) else value
        return bool(np.isin(np.asarray(values), (0, 1)).all())
    if node.kind == "constant":
        return isinstance(node.value, bool)
    return node.kind == "call" or node.joins(*_LOGICAL) or (node.kind == "unary" and node.value == "!")
