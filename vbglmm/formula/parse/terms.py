"""What a formula's tree says about the model: its response, fixed terms, offsets and bar terms.

formulaic expands the terms. It sees only placeholder names, in a sum whose size has been bounded beforehand.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from formulaic.parser import DefaultFormulaParser

from vbglmm.errors import FormulaError
from vbglmm.formula.parse.residual import Residual
from vbglmm.formula.parse.special import (
    AFTER_BAR,
    BARRED,
    FIELDS,
    SPATIAL,
    SPECIAL,
    Located,
    Matrix,
    Settings,
    read_barred,
    read_field,
    read_group,
    read_map,
    read_members,
    read_smooth,
)
from vbglmm.formula.parse.spelling import Scope, Spellings
from vbglmm.formula.syntax import Node, Product, brief, column, parse

MAX_TERMS = 2_000
_MAX_WORK = 20_000  # products or characters in one call of formulaic
_TOO_MANY = f"The formula expands to too many terms: the limit is {MAX_TERMS:,}. Use fewer interactions."

_PARSER = DefaultFormulaParser(include_intercept=False)


def prefixed(predictor: str, name: str) -> str:
    """What a column or a term of this name is called in a predictor. A lone response's own has no prefix."""
    return f"{predictor}({name})" if predictor else name


@dataclass(frozen=True)
class Bar:
    """`(terms | group)` for one grouping factor. `left` is the text before the bar.

    `kind` is the name of its call, or "us" for none. `group` has all the variables that tell a row's level. So many of
    the last are `measured`, and not labels: a time, coordinates, or the weights of `mm()`. A series, a field and a map
    have an intercept for each level. A smooth has no group, and may have a factor `by`. `matrix` is that of `gr()`.

    Its effects add to the `predictor` of that name. Bars with one `tag`, as in `(1 | p | g)`, are correlated.
    """

    terms: tuple[Product, ...]
    group: Product
    correlated: bool
    left: str
    kind: str = "us"
    matrix: Matrix | None = None
    by: Node | None = None
    measured: int = 0
    settings: Settings = ()
    predictor: str = ""
    tag: str = ""

    @classmethod
    def at(cls, located: Located, kind: str, terms: tuple[Product, ...] = ((),), left: str = "1") -> "Bar":
        """The correlated `terms` of a call whose arguments say where each row is."""
        group = (*located.labels, *located.measurements)
        return cls(terms, group, True, left, kind, measured=len(located.measurements), settings=located.settings)

    @property
    def labels(self) -> Product:
        """The variables of the `group` that are labels."""
        return self.group[: len(self.group) - self.measured]

    @property
    def measurements(self) -> Product:
        """The others."""
        return self.group[len(self.group) - self.measured :]

    @property
    def name(self) -> str:
        """The grouping factor's name."""
        if self.kind == "s":
            return prefixed(self.predictor, self.left)
        if self.kind == "mm":
            return f"mm({','.join(node.name for node in self.labels)})"
        crossing = ":".join(node.name for node in self.labels)
        if self.stands_alone:
            axes = ",".join(node.name for node in self.measurements)
            return prefixed(self.predictor, f"{self.kind}({'|'.join(filter(None, (axes, crossing)))})")
        return crossing if self.matrix is None else f"gr({crossing})"

    @property
    def effects(self) -> str:
        """The names of the terms before the bar, without the intercept."""
        return "+".join(":".join(node.name for node in term) for term in self.terms if term)

    @property
    def stands_alone(self) -> bool:
        """Whether its call fixes its effects, which then have one SD, named after the call."""
        return self.kind in ("ar1", "s", *SPATIAL)

    @property
    def is_plain(self) -> bool:
        """Whether its levels are the groups of the rows, and independent of one another."""
        return not self.stands_alone and self.kind != "mm" and self.matrix is None

    @property
    def text(self) -> str:
        """The term as it would be typed."""
        if self.stands_alone:
            return self.name if self.by is None else f"{self.name[:-1]}, by = {self.by.text})"
        group = ":".join(node.text for node in self.group) if self.is_plain else self.name
        return f"{'cs' * (self.kind == 'cs')}({self.left} {'|' if self.correlated else '||'} {group})"


@dataclass(frozen=True)
class Structure:
    """A formula with its terms expanded. `warnings` is about things that it may not mean.

    `others` are the formulas of the family's parameters, each with the name of its argument. `residual` is the
    correlation of the errors, if they have one.

    If several predictors have fixed effects, `parts` has each one's own formula by name, and `fixed` has the terms of
    them all. `bars` are always those of every predictor. `inputs` are what a nonlinear curve reads of the data.
    """

    response: Node
    fixed: tuple[Product, ...]
    offsets: tuple[Node, ...]
    bars: tuple[Bar, ...]
    warnings: tuple[str, ...]
    others: tuple[tuple[str, "Structure"], ...] = ()
    residual: Residual | None = None
    parts: tuple[tuple[str, "Structure"], ...] = ()
    inputs: tuple[Node, ...] = ()

    @property
    def covariates(self) -> tuple[Node, ...]:
        """The distinct variables of the fixed terms, of the left sides of the bars, and of the `others`."""
        terms = (*self.fixed, *(term for bar in self.bars for term in bar.terms))
        by = (bar.by for bar in self.bars if bar.by is not None)
        others = (node for _, own in self.others for node in own.covariates)
        return tuple(dict.fromkeys((*(node for term in terms for node in term), *by, *others, *self.inputs)))

    @property
    def other_offsets(self) -> tuple[Node, ...]:
        return tuple(node for _, own in (*self.others, *self.parts) for node in own.offsets)

    @property
    def responses(self) -> tuple[Node, ...]:
        """The distinct left sides of the formulas."""
        return tuple(dict.fromkeys(own.response for _, own in self.parts)) or (self.response,)

    @property
    def residual_variables(self) -> Product:
        return () if self.residual is None else self.residual.variables

    @property
    def scale_variables(self) -> Product:
        """Those of `residual_variables` that say which `sigma` a row has."""
        if self.residual is None or "dispersion" in dict(self.others):
            return ()
        return *[self.residual.time] * (self.residual.kind == "us"), *filter(None, [self.residual.by])

    @property
    def groups(self) -> tuple[Node, ...]:
        """The distinct variables of the right sides of the bars."""
        return tuple(dict.fromkeys(node for bar in self.bars for node in bar.group))

    @property
    def times(self) -> tuple[Node, ...]:
        """Those of `groups` that are the times of series, or the coordinates of fields."""
        return tuple(node for bar in self.bars if bar.stands_alone for node in bar.measurements)

    @property
    def memberships(self) -> tuple[Bar, ...]:
        """The bars of `mm()`."""
        return tuple(bar for bar in self.bars if bar.kind == "mm")


def sides(formula: object) -> tuple[Node, Node]:
    """The trees to the left and to the right of the tilde."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ x + (1 | g)', not a {type(formula).__name__}.")
    tree = parse(formula).bare
    if not tree.joins("~") or sum(node.labels.count("~") for node in tree.walk()) != 1:
        raise FormulaError(f"A formula has one ~, with the response before it, as in 'y ~ x': got {brief(formula)!r}.")
    return tree.children[0].bare, tree.children[1]


@lru_cache(maxsize=64)
def read_formula(
    formula: str, dot: tuple[str, ...] = (), scope: Scope | None = None, hidden: frozenset[str] = frozenset()
) -> Structure:
    """Expand a formula, in which `.` stands for the columns `dot`.

    Given a scope, every term takes its first spelling, and the fixed part counts as coming before the bars. `hidden`
    has the names of the user's own functions, which win over terms such as `s()`.
    """
    response, right = sides(formula)
    warnings: list[str] = []
    if right.joins("|", "||"):
        _check_unbracketed(response, right, warnings)
    plain, offsets, barred, smooths, special = [], [], [], [], set(SPECIAL) - hidden
    for sign, node in _summands(right):
        if not (node.joins("|", "||") or any(map(node.calls, {"offset", *special} - {*AFTER_BAR}))):
            plain.append((sign, node))
        elif sign < 0:
            raise FormulaError(f"{brief(node.text)} cannot be subtracted. Add it with +, or leave it out.")
        elif node.calls("s"):
            smooths.append(read_smooth(node))
            plain += [(1, part) for part in smooths[-1].fixed]
        elif node.kind == "chain" or node.value in (*BARRED, *SPATIAL):
            barred.append(node)
        elif node.labels != ("",):
            raise FormulaError(f"offset() takes one argument, as in offset(log(t)): got {brief(node.text)}.")
        else:
            offsets.append(node.children[0])
    spellings = Spellings(scope)
    fixed = spellings.terms(_Expansion(dot, warnings, spellings).terms(plain))
    bars = [bar for node in barred for bar in _read_term(node, dot, warnings, spellings, special)]
    for straight, curved, by in smooths:
        bars.append(
            Bar(((spellings.variable(curved),),), (), True, straight.text, "s", by=by and spellings.variable(by))
        )
    offsets = list(map(Spellings(scope).variable, offsets))
    if not fixed and not bars:
        raise FormulaError("The formula has no terms, not even an intercept, so there is nothing to estimate.")
    if any(node.kind == "dot" for node in right.walk()):
        warnings += [
            f"The . makes the group {bar.name!r} a fixed effect too, as in R. Write . - {bar.group[0].text} to "
            "prevent it."
            for bar in bars
            if bar.group and bar.group in fixed
        ]
    structure = Structure(response, fixed, tuple(dict.fromkeys(offsets)), tuple(bars), tuple(dict.fromkeys(warnings)))
    if response in structure.covariates or response in structure.groups:
        raise FormulaError(f"The response {brief(response.text)} is also on the right of the ~. Remove it there.")
    return structure


def _check_unbracketed(response: Node, bar: Node, warnings: list[str]) -> None:
    """A bar binds more loosely than +, so without brackets it takes in the whole right side."""
    left, group = bar.children[:2]
    if len(bar.children) > 2 or group.joins("+", "-"):
        raise FormulaError(f"Each bar term needs its own brackets, as in {brief(response.text)} ~ x + (1 | g).")
    start, operator = f"{brief(response.text)} ~ ", bar.labels[0]
    if left.joins("+", "-"):
        fixed = brief(left.text.removesuffix(left.children[-1].text)[:-3])
        likely = f"{start}{fixed} + ({brief(left.children[-1].text)} {operator} {brief(group.text)})"
        raise FormulaError(f"Without brackets, the bar takes in every term before it. Did you mean {likely}?")
    if left.text != "1":
        warnings.append(
            f"The formula is read as {start}1 + ({brief(bar.text)}), as in lme4, so {brief(left.text)} has no "
            "fixed effect."
        )


def _summands(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """The signed parts of a sum. A bracketed sum that removes terms stays whole, as it removes only its own."""
    node = node.bare
    if node.kind == "unary" and node.value != "!":
        yield from _summands(node.children[0], -sign if node.value == "-" else sign)
    elif node.joins("+", "-"):
        for operator, child in zip(("+", *node.labels), node.children, strict=True):
            outer = -sign if operator == "-" else sign
            parts = list(_summands(child, outer))
            removes = any(inner != outer and part.kind != "constant" for inner, part in parts)
            if child.bare.joins("+", "-") and removes and not any(part.joins("|", "||") for _, part in parts):
                yield outer, child.bare
            else:
                yield from parts
    else:
        yield sign, node


def _read_term(
    node: Node, dot: tuple[str, ...], warnings: list[str], spellings: Spellings, special: set[str]
) -> list[Bar]:
    """The bars of `(x | g)`, or of a call such as `cs(x | g)` or `gp(x, y)`. The `special` calls are not the user's."""
    if node.kind == "call" and node.value in SPATIAL:
        return [Bar.at(read_field(node) if node.value in FIELDS else read_map(node), str(node.value))]
    kind, inner = (str(node.value), read_barred(node)) if node.kind == "call" else ("us", node)
    if kind == "ar1" and not inner.joins("|"):
        bars = [Bar(spellings.terms(_Expansion((), warnings, spellings).terms([(1, inner)])), (), True, inner.text)]
    else:
        bars = _read_bar(inner, dot, warnings, spellings, special)
    if bars[0].tag and kind != "us":
        raise FormulaError(f"{kind}() cannot take a tag, as it does in {brief(node.text)}. Only a plain bar can.")
    if kind in ("us", "diag"):
        return [replace(bar, correlated=False) if kind == "diag" else bar for bar in bars]
    if bars[0].kind == "mm":
        raise FormulaError(f"{kind}() cannot be combined with mm(), as it is in {brief(node.text)}.")
    if kind != "ar1":
        return [replace(bar, kind=kind) for bar in bars]
    times = [variable for term in bars[0].terms for variable in term]
    if len(times) != 1 or times[0] in bars[0].group or bars[0].matrix is not None:
        raise FormulaError(f"{brief(node.text)} needs one time, and any plain group after a bar, as in ar1(time | g).")
    return [Bar.at(Located(bar.group, (times[0],)), kind, left=bar.left) for bar in bars]


def _read_bar(
    node: Node, dot: tuple[str, ...], warnings: list[str], spellings: Spellings, special: set[str]
) -> list[Bar]:
    if node.labels == ("|", "|") and node.children[1].kind in ("name", "constant"):
        left, tag, right = node.children
        bars = _read_bar(replace(node, children=(left, right), labels=("|",)), dot, warnings, spellings, special)
        return [replace(bar, tag=tag.text) for bar in bars]
    if len(node.children) > 2:
        raise FormulaError(f"({brief(node.text)}) has more than one bar. Give each term its own brackets.")
    (left, right), matrix = node.children, None
    if "gr" in special and right.bare.calls("gr"):
        right, matrix = read_group(right.bare)
    if right.bare.joins("+", "-"):
        apart = " + ".join(f"({left.text} {node.labels[0]} {child.text})" for child in right.bare.children)
        raise FormulaError(f"({brief(node.text)}) has a sum after its bar. Did you mean {brief(apart, 200)}?")
    if right.bare.kind in ("constant", "dot", "unary"):
        group = left.text if left.bare.kind in ("name", "call") or left.joins(":", "/") else "group"
        swapped = brief(f"(1 {node.labels[0]} {group})")
        raise FormulaError(f"In ({brief(node.text)}), the grouping factor goes after the bar. Did you mean {swapped}?")
    terms = spellings.terms(_Expansion(dot, warnings, spellings).terms(list(_summands(left))))
    if not terms:
        raise FormulaError(f"({brief(node.text)}) has no effects. For an intercept, write (1 | {brief(right.text)}).")
    if "mm" in special and right.bare.calls("mm") and matrix is None:
        return [replace(Bar.at(read_members(right.bare), "mm", terms, left.text), correlated=node.labels[0] == "|")]
    groups = _Expansion((), warnings, Spellings(None)).terms([(1, right)])[1:]
    if not groups:
        raise FormulaError(f"({brief(node.text)}) has no grouping factor after its bar.")
    if matrix is not None and len(groups) > 1:
        raise FormulaError(f"In ({brief(node.text)}), gr() takes the one grouping factor that labels its matrix.")
    return [Bar(terms, spellings.group(group), node.labels[0] == "|", left.text, matrix=matrix) for group in groups]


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


class _Expansion:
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
        try:
            terms = _PARSER.get_terms(total.text).root
        except (TypeError, ValueError, RecursionError) as error:
            raise FormulaError("The formula's terms cannot be expanded: a part of an interaction is empty.") from error
        return [tuple(factor.expr for factor in term.factors) for term in terms]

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
        if node.joins("+", "-") and (total := self.add(list(_summands(node)))).text:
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
