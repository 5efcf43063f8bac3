"""From a transformed response, such as log(y + 1), back to the column that it was computed from.

The response's expression is peeled from the outside in, and each layer is inverted by itself. The mean of y is then an
integral of that inverse over the normal distribution of the transformed response, and not the inverse of its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import VbglmmError
from vbglmm.formula import BoundFormula, Frame, Node, Specification, brief

_NODES, _WEIGHTS = special.roots_hermitenorm(20)  # five digits for exp(z) up to an SD of 4
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_POLE_MARGIN = 0.1  # 1 / z has no mean, so z is kept this share of its centre away from zero
_MAX_VALUE = 1e150  # its square is still finite


class Affine(NamedTuple):
    """z ↦ slope z + shift."""

    slope: float = 1.0
    shift: float = 0.0


class Power(NamedTuple):
    """z ↦ z ** exponent. If it is `odd`, it keeps the sign of z. Otherwise the data's z were not negative."""

    exponent: float
    odd: bool


Step = Affine | Power | Callable[[Floats], Floats]

_INVERSES: dict[str, tuple[Step, ...]] = {
    **dict.fromkeys(("I", "as.numeric", "as.double"), ()),
    "log": (np.exp,),
    "log2": (Affine(np.log(2.0)), np.exp),
    "log10": (Affine(np.log(10.0)), np.exp),
    "log1p": (np.exp, Affine(1.0, -1.0)),
    "sqrt": (Power(2.0, False),),
    "cbrt": (Power(3.0, True),),
    **dict.fromkeys(("logit", "qlogis"), (special.expit,)),
    "qnorm": (special.ndtr,),
    **dict.fromkeys(("asinh", "arcsinh"), (np.sinh,)),
    **dict.fromkeys(("atanh", "arctanh"), (np.tanh,)),
    **dict.fromkeys(("asin", "arcsin"), (lambda z: np.sin(np.clip(z, -np.pi / 2, np.pi / 2)),)),
    "sinh": (np.arcsinh,),
}
_KEEP_UNITS = {"I", "as.integer", "round", "floor", "ceiling", "ceil", "trunc", "abs"}
_KEEP_UNITS |= {"pmin", "pmax", "minimum", "maximum", "clip"}


@dataclass(frozen=True)
class Retransformation:
    """The inverse of a response's transformation, as `steps` to take in order: affine ones, with a curve between."""

    steps: tuple[Any, ...] = (Affine(),)

    @classmethod
    def of(cls, specification: Specification, data: pd.DataFrame | None) -> "Retransformation":
        """Raises an error that names what cannot be inverted. `data`, the fitted rows, settle an even power's sign."""
        bound_formula = specification.bound_formula
        if (support := bound_formula.family.support).has_trials or support.is_ordered:
            return cls()  # an expression there defines the outcomes, and is no change of scale
        if bound_formula.survival and any(bound.kind != "name" for bound in bound_formula.survival.bounds):
            _refuse(bound_formula, "its two bounds are transformed separately")
        merged: list[Any] = [Affine()]
        for step in _Inverter(bound_formula, data).invert(bound_formula.measurement):
            if isinstance(step, Affine):
                merged[-1] = Affine(step.slope * merged[-1].slope, step.slope * merged[-1].shift + step.shift)
            else:
                merged += [step, Affine()]
        if len(merged) > 1 and not (bound_formula.family.plain.is_quadratic and bound_formula.family.is_location):
            family = bound_formula.family
            _refuse(bound_formula, f"only a Gaussian model's can be, and this one is {family.name}{family.with_link}")
        return cls(tuple(merged))

    @property
    def affine(self) -> Affine | None:
        """The whole map, if it is affine."""
        return self.steps[0] if len(self.steps) == 1 else None

    @property
    def _is_exponential(self) -> bool:
        return len(self.steps) == 3 and self.steps[1] is np.exp

    @property
    def has_pole(self) -> bool:
        """Whether y is infinite at some z."""
        return any(isinstance(step, Power) and step.exponent < 0.0 for step in self.steps)

    @property
    def log_unit(self) -> float | None:
        """k, if y is proportional to exp(k z), so that a coefficient β multiplies y by exp(k β)."""
        return self.steps[0].slope if self._is_exponential and not self.steps[2].shift else None

    def __call__(self, values: Floats, centre: Floats | None = None) -> Floats:
        """y at these values of z. With the `centre` of their distribution, as a term of a mean.

        Without it the map keeps their order, as a quantile needs: a value out of range goes to the range's end.
        """
        with np.errstate(all="ignore"):
            for step in self.steps:
                values, centre = _take(step, values, centre), None if centre is None else _take(step, centre, centre)
        return np.clip(values, -_MAX_VALUE, _MAX_VALUE)

    def mean(self, centre: Floats, variance: Floats | float) -> Floats:
        """E[y] for z ~ N(centre, variance), element by element."""
        if self.affine is not None or self._is_exponential:
            return self(centre + self.steps[0].slope * variance / 2 if self._is_exponential else centre)
        sd = np.sqrt(variance)
        return np.asarray(sum(w * self(centre + x * sd, centre) for x, w in zip(_NODES, _WEIGHTS, strict=True)))

    def nears_pole(self, centre: Floats, distance: Floats) -> Booleans:
        """Whether `mean` holds z back from a pole somewhere within `distance` of the centre."""
        near = np.zeros(np.shape(centre), dtype=bool)
        for number, step in enumerate(self.steps):
            if isinstance(step, Power) and step.exponent < 0.0:
                before = Retransformation(self.steps[:number])
                middle = before(centre)
                for end in (before(centre - distance), before(centre + distance)):
                    near |= end * np.sign(middle) <= _POLE_MARGIN * np.abs(middle)
        return near


def _take(step: Step, z: Floats, centre: Floats | None) -> Floats:
    if isinstance(step, Affine):
        return z if step == Affine() else step.slope * z + step.shift
    if not isinstance(step, Power):
        return step(z)
    if step.exponent < 0.0 and centre is not None:
        side = np.where(centre < 0.0, -1.0, 1.0) if step.odd else 1.0
        return np.asarray(side * np.maximum(side * z, _POLE_MARGIN * np.abs(centre)) ** step.exponent)
    if step.odd:
        return np.asarray(np.sign(z) * np.abs(z) ** step.exponent)
    return np.asarray(np.maximum(z, 0.0) ** step.exponent)


def keeps_units(specification: Specification) -> bool:
    """Whether the response's own ratios mean something: it is a column, an event, or a rounded or clipped quantity."""
    node = specification.bound_formula.measurement
    while node.kind == "call" and node.value in ("I", "as.numeric", "as.double", "as.integer") and node.children:
        node = node.children[0].bare
    if node.kind == "name" or node.joins("<", "<=", ">", ">=", "==", "!=", "%in%", "&", "|"):
        return True
    calls = {
        str(part.value).removeprefix("np.")
        for part in specification.bound_formula.measurement.walk()
        if part.kind == "call"
    }
    return bool(calls - {"I"}) and calls <= _KEEP_UNITS and not any(part.joins("^") for part in node.walk())


def _refuse(bound_formula: BoundFormula, cause: str) -> NoReturn:
    raise VbglmmError(
        f"The response {brief(bound_formula.structure.response.name)} cannot be taken back to its original scale, "
        f'which scale="original" and ratios need: {cause}. If it is itself the quantity that you want, make it a '
        "column of the data and fit that."
    )


@dataclass(frozen=True)
class _Inverter:
    bound_formula: BoundFormula
    data: pd.DataFrame | None

    def invert(self, node: Node) -> list[Step]:
        """The steps from a node's value to the column in it, or to the arithmetic of several columns, as in y / n."""
        node = self._frozen(node.bare)
        varying = [place for place, child in enumerate(node.children) if self.bound_formula.columns_of([child])]
        if node.kind == "name":
            return []
        if len(varying) > 1 and all(part.kind != "call" or part.calls("I") for part in node.walk()):
            if len(self.bound_formula.columns_of([node])) > 1:
                return []
        elif len(varying) == 1 and (steps := self._layer(node, varying[0])) is not None:
            return [*steps, *self.invert(node.children[varying[0]])]
        _refuse(self.bound_formula, f"{brief(node.text)} has no known inverse over all numbers")

    def _frozen(self, node: Node) -> Node:
        """The node with each statistic in it, such as mean(y), replaced by its value."""
        if node.kind == "call" and set(learned := self.bound_formula.learned.get(node.text, {})) == {"value"}:
            return Node(node.text, "constant", float(learned["value"]))
        return replace(node, children=tuple(map(self._frozen, node.children)))

    def _constant(self, node: Node) -> float:
        value = Frame(self.bound_formula, pd.DataFrame(), observed=False).evaluate(node)
        if not isinstance(value, float | int):
            _refuse(self.bound_formula, f"{brief(node.text)} is not one number")
        return float(value)

    def _layer(self, node: Node, place: int) -> list[Step] | None:
        """The inverse of a node as a function of its child at `place`."""
        name = str(node.value).removeprefix("np.")
        if node.kind == "call" and node.value in self.bound_formula.functions:
            return None
        if set(learned := self.bound_formula.learned.get(node.text, {})) == {"centre", "spread"}:
            return [Affine(learned["spread"], learned["centre"])]
        if node.kind == "unary":
            return None if name == "!" else [Affine(-1.0 if name == "-" else 1.0)]
        operators = ("", *node.labels)
        others = [(at, self._constant(child)) for at, child in enumerate(node.children) if at != place]
        if node.joins("+", "-"):
            sign = -1.0 if operators[place] == "-" else 1.0
            return [Affine(sign, -sign * sum(-value if operators[at] == "-" else value for at, value in others))]
        if node.joins("*", "/"):
            factor = float(np.prod([1.0 / value if operators[at] == "/" else value for at, value in others]))
            return [Affine(1.0 / factor), *([Power(-1.0, True)] if operators[place] == "/" else [])]
        if (node.joins("^") or name == "power") and place == 0:
            return self._root(node.children[0], others[0][1])
        if name == "log" and others and "base" not in node.labels[place] and (place == 0 or node.labels[place] == "x"):
            return [Affine(float(np.log(others[0][1]))), np.exp]
        if name == "square":
            return self._root(node.children[0], 2.0)
        return list(_INVERSES[name]) if name in _INVERSES and not others else None

    def _root(self, base: Node, power: float) -> list[Step] | None:
        if power % 2 == 0.0 and (
            self.data is None or (Frame(self.bound_formula, self.data, observed=False).numbers(base) < 0.0).any()
        ):
            _refuse(self.bound_formula, f"an even power hides the sign of {brief(base.text)}, which may be negative")
        return [] if power == 1.0 else [Power(1.0 / power, power % 2 == 1.0)]
