"""The arguments of a `Surv()` response, as R's survival package reads them."""

from typing import NamedTuple

from vbglmm.errors import FormulaError
from vbglmm.formula.syntax import Node, brief

_ARGUMENTS = ("time", "time2", "event", "type")
_FORMS = 'Write Surv(time, event), Surv(time, event, type = "left") or Surv(low, high, type = "interval2").'


class Survival(NamedTuple):
    """For the `kind` "right" or "left", a time and any event. For "interval2", a lower and an upper bound."""

    kind: str
    first: Node
    second: Node | None

    @classmethod
    def of(cls, node: Node) -> "Survival":
        pairs = list(zip(node.labels, (child.bare for child in node.children), strict=True))
        given = {label: child for label, child in pairs if label}
        unused = [name for name in _ARGUMENTS if name not in given]
        given |= dict(zip(unused, (child for label, child in pairs if not label), strict=False))
        if len(given) < len(pairs) or "time" not in given or not set(given) <= set(_ARGUMENTS):
            raise FormulaError(f"The arguments of {brief(node.text)} do not fit. {_FORMS}")
        kind = given["type"].value if "type" in given else "right"
        if "time2" in given and "event" in given and kind != "interval":
            raise FormulaError(f"vbglmm does not have delayed entry, as in {brief(node.text)}. {_FORMS}")
        if kind not in ("right", "left", "interval2"):
            raise FormulaError(f"vbglmm does not have the Surv type {brief(given['type'].text)}. {_FORMS}")
        if kind == "interval2" and "time2" not in given:
            raise FormulaError(f"{brief(node.text)} needs two bounds. {_FORMS}")
        return cls(str(kind), given["time"], given.get("time2", given.get("event")))

    @property
    def bounds(self) -> tuple[Node, ...]:
        """The arguments in which a missing value is an open end."""
        return (self.first, self.second) if self.kind == "interval2" and self.second is not None else ()
