"""What a formula's tree says about the model: its response, fixed terms, offsets and bar terms."""

from dataclasses import dataclass, replace
from functools import lru_cache

from vbglmm.errors import FormulaError
from vbglmm.formula.parse.expansion import Expansion, summands_of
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
from vbglmm.formula.syntax import Node, Product, brief, parse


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
    for sign, node in summands_of(right):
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
    fixed = spellings.terms(Expansion(dot, warnings, spellings).terms(plain))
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


def _read_term(
    node: Node, dot: tuple[str, ...], warnings: list[str], spellings: Spellings, special: set[str]
) -> list[Bar]:
    """The bars of `(x | g)`, or of a call such as `cs(x | g)` or `gp(x, y)`. The `special` calls are not the user's."""
    if node.kind == "call" and node.value in SPATIAL:
        return [Bar.at(read_field(node) if node.value in FIELDS else read_map(node), str(node.value))]
    kind, inner = (str(node.value), read_barred(node)) if node.kind == "call" else ("us", node)
    if kind == "ar1" and not inner.joins("|"):
        bars = [Bar(spellings.terms(Expansion((), warnings, spellings).terms([(1, inner)])), (), True, inner.text)]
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
    terms = spellings.terms(Expansion(dot, warnings, spellings).terms(list(summands_of(left))))
    if not terms:
        raise FormulaError(f"({brief(node.text)}) has no effects. For an intercept, write (1 | {brief(right.text)}).")
    if "mm" in special and right.bare.calls("mm") and matrix is None:
        return [replace(Bar.at(read_members(right.bare), "mm", terms, left.text), correlated=node.labels[0] == "|")]
    groups = Expansion((), warnings, Spellings(None)).terms([(1, right)])[1:]
    if not groups:
        raise FormulaError(f"({brief(node.text)}) has no grouping factor after its bar.")
    if matrix is not None and len(groups) > 1:
        raise FormulaError(f"In ({brief(node.text)}), gr() takes the one grouping factor that labels its matrix.")
    return [Bar(terms, spellings.group(group), node.labels[0] == "|", left.text, matrix=matrix) for group in groups]
