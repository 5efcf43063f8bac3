"""A formula with every name in it resolved: to a column, a constant or a function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vbglmm.errors import DataError, FormulaError, VbglmmError, suggestion
from vbglmm.families import FORMULAS, Family, get_family, with_arguments
from vbglmm.families.support import SURV, Unordered
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.families.wrappers.several import Several
from vbglmm.formula.data.graph import Graph, read_graph
from vbglmm.formula.data.relatedness import Relatedness, read_relatedness
from vbglmm.formula.data.table import Table
from vbglmm.formula.functions.rowwise import CONSTANTS, FUNCTIONS
from vbglmm.formula.functions.transforms import TRANSFORMS, Learned
from vbglmm.formula.parse.curve import SELF_STARTING
from vbglmm.formula.parse.others import right_side, with_others, with_residual
from vbglmm.formula.parse.predictors import (
    check_combination,
    check_tags,
    read_parameters,
    read_predictors,
    read_responses,
    with_curve,
)
from vbglmm.formula.parse.special import BARRED, SPATIAL, STRUCTURES_ADVICE, Matrix
from vbglmm.formula.parse.spelling import Scope
from vbglmm.formula.parse.survival import Survival
from vbglmm.formula.parse.terms import Structure, sides
from vbglmm.formula.syntax import R_PACKAGES, Node, brief, column

_ADVICE = {
    **{
        name: f"{name}() must be added to the formula by itself, not put inside another term."
        for name in ("offset", *BARRED, *SPATIAL)
    },
    "s": "s() must be added to the formula by itself. For a curve in each level of a factor, write s(x, by = f).",
    "gr": "gr() must be all that follows a bar, as in (1 | gr(id, cov = A)).",
    "mm": "mm() must be all that follows a bar, as in (1 | mm(a, b)).",
    **dict.fromkeys(("toep", "unstr", "corAR1", "corCAR1"), 'Correlated errors go in residual=, as in "ar1(t | id)".'),
    **dict.fromkeys(("mat", "Matern"), "For a Matérn field, write gp(x, y)."),
    **dict.fromkeys(("car", "icar", "bym"), "For areas on a map, write bym2(area, graph = W)."),
    "mvbind": "mvbind() must be the whole left side of the formula.",
    **dict.fromkeys(SELF_STARTING, 'A curve needs nonlinear=, with a formula for each parameter, such as "~ 1".'),
    "trials": "Write a binomial response as cbind(successes, trials - successes).",
    "is.na": "Rows with missing values are dropped first, so fill them in the data beforehand.",
    "Q": "Put a column's name in backticks.",
    **dict.fromkeys(("te", "ti", "t2", "cr", "cc", "rcs"), "For a smooth curve, use s(x), ns(x, df) or bs(x, df)."),
}


@dataclass(eq=False)
class BoundFormula:
    """How to get a model's variables from a table.

    `columns` are all the columns read, among them those named by `weights` and `offset`. An array that was passed
    for one of these two is the column "(weights)" or "(offset)". Standard errors take the place of `weights`.
    `formulas` has those of `zero=` and the like, by argument, and `residual` is that argument. `dot` is what `.` stands
    for. `constants` and `functions` come from the user's context. `learned` holds each transform's numbers, by the text
    of its call, and grows as they are learned. `is_factor` says that of each covariate that is a plain column, once it
    is known. It is None for a fit saved when two spellings were two terms, which keeps its names that way. `matrices`
    has those of `gr()` and `graphs` those of `bym2()`, which only a first fit needs.

    `parts` has the formula of each response or of each of a curve's parameters, if there are several, and `start` is
    that argument.
    """

    formula: str
    family: Family
    columns: tuple[str, ...]
    dot: tuple[str, ...]
    weights: str | None
    offset: str | None
    constants: Mapping[str, Any]
    functions: Mapping[str, Callable[..., Any] | None]
    learned: dict[str, Learned] = field(default_factory=dict)
    is_factor: Mapping[str, bool] | None = field(default_factory=dict)
    matrices: Mapping[Matrix | None, Relatedness] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    graphs: Mapping[str, Graph] = field(default_factory=dict)
    residual: str | None = None
    parts: Mapping[str, str] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def structure(self) -> Structure:
        """The expanded formula."""
        if self.is_factor is None:
            return self.as_spelt
        factors = frozenset(name for name, factor in self.is_factor.items() if factor)
        values = frozenset((*self.columns, *self.constants))
        scope = Scope(values, frozenset(self.functions), factors, frozenset(self.is_factor) - factors)
        structure = self._expand(scope)
        if self.family.support.is_ordered and () not in structure.fixed:  # the thresholds always span the constant
            return replace(structure, fixed=((), *structure.fixed))
        return structure

    @cached_property
    def survival(self) -> Survival | None:
        """The parts of a censored response."""
        return Survival.of(self.structure.response) if SURV in self.family.arguments else None

    @property
    def measurement(self) -> Node:
        """What is modelled: the response, or the time in a censored one."""
        return self.structure.response if self.survival is None else self.survival.first

    @property
    def as_spelt(self) -> Structure:
        """The expanded formula, with each spelling standing alone."""
        return self._expand(None)

    def _expand(self, scope: Scope | None) -> Structure:
        hidden = frozenset(self.functions)
        structure = read_predictors(self.formula, self.parts, self.family, self.dot, scope, hidden)
        structure = with_others(structure, self.formulas, self.family, scope, hidden)
        check_tags(structure.bars)
        return with_residual(structure, self.residual)

    def of_predictor(self, name: str) -> "BoundFormula":
        """The formula of one of its `structure.parts`, as if that were a whole model."""
        family = self.family
        if isinstance(family, Several):
            own = replace(self, formula=self.parts[name], family=family.families[family.names.index(name)], parts={})
        else:
            formula = f"{self.structure.response.text} {self.parts[name]}" if self.parts else self.formula
            own = replace(self, formula=formula, family=get_family("gaussian"), parts={}, formulas={}, weights=None)
        structure = own.as_spelt
        nodes = structure.response, *structure.covariates, *structure.offsets, *structure.groups
        return replace(own, columns=tuple(self.columns_of(nodes)))

    @property
    def has_several_predictors(self) -> bool:
        """Whether a row has more than the one η, or will have once the levels of its categories are known."""
        is_by_level = isinstance(self.family.support, Unordered)
        return is_by_level or bool(self.parts) or any(bar.predictor for bar in self.structure.bars)

    @property
    def curve_formulas(self) -> Mapping[str, str]:
        """The argument `nonlinear`, which is empty if there is no curve."""
        return self.parts if NONLINEAR in self.family.arguments else {}

    @property
    def has_standard_errors(self) -> bool:
        """Whether the column `weights` holds standard errors."""
        return "se" in self.family.arguments

    @property
    def offsets(self) -> tuple[Node, ...]:
        """Everything that adds up to the offset."""
        return self.structure.offsets + (() if self.offset is None else (column(self.offset),))

    def columns_of(self, nodes: Iterable[Node]) -> list[str]:
        """The columns that some expressions read."""
        known = set(self.columns)
        return list(dict.fromkeys(name for node in nodes for name in node.names() if name in known))


def resolve(
    formula: str | Sequence[str],
    data: Any,
    family: Family | str | Sequence[Family],
    weights: Any = None,
    offset: Any = None,
    context: Mapping[str, Any] | None = None,
    *,
    se: Any = None,
    residual: str | None = None,
    nonlinear: Any = None,
    start: Any = None,
    **others: Any,
) -> tuple[BoundFormula, pd.DataFrame]:
    """A bound formula that has learned nothing yet, for which the data's names are enough, and the columns it reads.

    `others` are the arguments of `fit` that are formulas, or None.
    """
    formulas = {name: others[name] for name in FORMULAS if others.get(name) is not None}
    options = {"weights": weights, "offset": offset, "se": se, "residual": residual, "nonlinear": nonlinear, **formulas}
    used_options = [name for name, value in options.items() if value is not None]
    formula, family, parts = read_responses(formula, family, used_options)
    responses, rights = zip(*map(sides, parts.values() or [formula]), strict=True)
    response, right = responses[0], Node("", "list", "", rights)
    written_elsewhere = [name for argument, own in formulas.items() for name in right_side(argument, own).names()]
    table, context = Table(data), check_context(context)
    table.warn_if_shifted()
    if se is not None and weights is not None:
        raise VbglmmError("Give se= or weights=, not both: known standard errors already set each row's weight.")
    given = ["se"] * (se is not None) + [SURV] * (response.calls(SURV) and not callable(context.get(SURV)))
    family = with_arguments(family, [*formulas, *given, *[RESIDUAL] * (residual is not None)])
    if residual is not None and weights is not None and not family.weights_are_precisions:
        raise VbglmmError(f"residual= cannot take weights= for the {family.name} family, where they count cases.")
    arguments = ({"(weights)": weights} if se is None else {"(se)": se}) | {"(offset)": offset}
    arrays = {name: value for name, value in arguments.items() if value is not None and not isinstance(value, str)}
    weights, offset = (name if name in arrays else value for name, value in arguments.items())
    dot: tuple[str, ...] = ()
    if any(node.kind == "dot" for node in right.walk()):
        taken = {*(name for own in responses for name in own.names()), weights, offset, *arguments}
        dot = tuple(name for name in table.names if name not in taken)
    hidden = frozenset(name for name in context if callable(context[name]))
    if nonlinear is not None or start is not None:
        parts = read_parameters(nonlinear, start, family, used_options, table.names)
        family = with_curve(family, formula, parts, hidden)
        written_elsewhere += [name for own in parts.values() for name in right_side(NONLINEAR, own).names()]
    unbound = BoundFormula(formula, family, (), dot, weights, offset, {}, dict.fromkeys(hidden))
    unbound = replace(unbound, formulas=formulas, residual=residual, parts=parts, start=dict(start or {}))
    structure = unbound.as_spelt
    check_combination(structure, family, used_options)
    matrices: dict[Matrix | None, Relatedness] = {
        matrix: read_relatedness(_from_context(matrix.name, context, "gr() needs the matrix"), *matrix)
        for matrix in dict.fromkeys(bar.matrix for bar in structure.bars)
        if matrix
    }
    graphs = {
        name: read_graph(_from_context(name, context, "bym2() needs the graph"), name)
        for name in (str(dict(bar.settings)["graph"]) for bar in structure.bars if bar.kind == "bym2")
    }
    variables = (*responses, *structure.covariates, *structure.offsets, *structure.other_offsets, *structure.groups)
    variables += structure.residual_variables
    functions = _functions(variables, context)
    for node in right.walk():
        if node.package in table and node.package and node.package not in R_PACKAGES:
            raise FormulaError(
                f"{node.package!r} is a column, and :: follows a package. For an interaction, write one colon. "
                "Otherwise leave the prefix out."
            )
    used = dict.fromkeys(name for node in variables for name in node.names())
    lone = {node.name for node in variables if node.kind == "name"}
    columns, constants = [], {}
    among_levels = {*graphs, *(matrix.name for matrix in matrices if matrix)}
    not_columns = {*among_levels, *(bar.tag for bar in structure.bars), *(nonlinear or ())}
    written = (name for name in (*right.names(), *written_elsewhere) if name not in not_columns)
    # A misspelt name must not pass because it is subtracted.
    for name in dict.fromkeys((*used, *written)):
        if name in table:
            columns += [name] * (name in used)
        elif name in context:
            if _is_column(context[name], table, lone=name in lone):
                arrays[name] = context[name]
                columns.append(name)
            else:
                constants[name] = _constant(name, context[name])
        elif name not in CONSTANTS or name in lone:
            raise DataError(table.explain_absence(name))
    columns = list(dict.fromkeys([*columns, *(name for name in (weights, offset) if name is not None)]))
    if offset is not None and column(offset) in structure.offsets:
        raise FormulaError(
            f"{offset!r} is given both as offset= and in the formula, so it would count twice. Drop one."
        )
    bound_formula = replace(unbound, columns=tuple(columns), constants=constants, functions=functions)
    return replace(bound_formula, matrices=matrices, graphs=graphs), table.select(columns, arrays)


def _from_context(name: str, context: Mapping[str, Any], need: str) -> Any:
    if name not in context:
        raise FormulaError(f"{need} {name!r}. Pass context={{{name!r}: ...}}.")
    return context[name]


def check_context(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The context as a mapping."""
    if context is not None and not isinstance(context, Mapping):
        raise VbglmmError(f"context must be a dict of functions and constants by name, not a {type(context).__name__}.")
    return context or {}


def _functions(variables: Iterable[Node], context: Mapping[str, Any]) -> dict[str, Callable[..., Any] | None]:
    functions = {}
    known = [*FUNCTIONS, *TRANSFORMS, "ave"]
    calls = [node for variable in variables for node in variable.walk() if node.kind == "call"]
    for node in sorted(calls, key=lambda call: not _has_bar(call)):  # an unknown structure explains all that is in it
        name = str(node.value)
        if callable(context.get(name)):
            functions[name] = context[name]
        elif name not in known:
            nearest = suggestion(name, [each for each in (*known, "offset", *context) if " " not in str(each)])
            if node.package:
                nearest += f" R's packages, such as {node.package}, are not loaded."
            advice = f"{nearest} A formula runs only the functions listed in the manual and those passed in context=."
            if _has_bar(node):
                advice = f"{nearest} {STRUCTURES_ADVICE}"
            raise FormulaError(f"Unknown function {brief(name)!r}. {_ADVICE.get(name, advice.lstrip())}")
    return functions


def _has_bar(call: Node) -> bool:
    return any(child.bare.joins("|", "||") for child in call.children)


def _is_column(value: Any, table: Table, *, lone: bool) -> bool:
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return False
    return lone or len(value) == len(table.select((), {}))


def _constant(name: str, value: Any) -> Any:
    """A number, a label or a vector of them, as plain Python that can be saved."""
    plain = value.tolist() if isinstance(value, np.generic | np.ndarray | pd.Series | pd.Index) else value
    items = tuple(plain) if isinstance(plain, list | tuple | range) else (plain,)
    items = tuple(item.item() if isinstance(item, np.generic) else item for item in items)
    if not all(isinstance(item, str | float | int) for item in items):
        raise FormulaError(f"context[{name!r}] is used as a value, so it must be a number, text, or a list of them.")
    return items if isinstance(plain, list | tuple | range) else items[0]
