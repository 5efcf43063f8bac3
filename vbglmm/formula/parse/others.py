"""The formulas of a family's other parameters: `zero=`, `hurdle=`, `dispersion=` and `residual=`."""

from collections.abc import Mapping
from dataclasses import replace

from vbglmm.errors import FormulaError
from vbglmm.families import Family
from vbglmm.families.wrappers.modelled import modelled
from vbglmm.formula.parse.residual import read_residual
from vbglmm.formula.parse.spelling import Scope
from vbglmm.formula.parse.terms import Structure, read_formula, sides
from vbglmm.formula.syntax import Node, brief


def right_side(argument: str, formula: object) -> Node:
    """The tree of a formula that has no response."""
    if not (isinstance(formula, str) and formula.lstrip().startswith("~")):
        raise FormulaError(
            f'{argument}= takes a formula with nothing before its ~, such as "~ x": got {brief(repr(formula))}.'
        )
    try:
        right = sides(f"y {formula}")[1]
    except FormulaError as error:
        raise FormulaError(f"In {argument}=: {error}") from None
    if any(node.kind == "dot" for node in right.walk()):
        raise FormulaError(f"{argument}= cannot use the . for other terms. Write them out.")
    return right


def read_other(argument: str, response: Node, formula: str, scope: Scope | None, hidden: frozenset[str]) -> Structure:
    """A formula with no response of its own."""
    try:
        return read_formula(f"{response.text} {formula}", (), scope, hidden)
    except FormulaError as error:
        raise FormulaError(f"In {argument}=: {error}") from None


def with_others(
    main: Structure, formulas: Mapping[str, str], family: Family, scope: Scope | None, hidden: frozenset[str]
) -> Structure:
    """The main formula with the `others`, which are given by the names of their arguments, and with their bars."""
    for argument, formula in formulas.items():
        own = read_other(argument, main.response, formula, scope, hidden)
        bars = (replace(bar, predictor=modelled(family).prefix(argument)) for bar in own.bars)
        others = (*main.others, (argument, own))
        main = replace(main, bars=(*main.bars, *bars), others=others, warnings=main.warnings + own.warnings)
    return main


def with_residual(main: Structure, residual: str | None) -> Structure:
    """The main formula with the argument `residual`, if that was given."""
    if residual is None:
        return main
    term = read_residual(residual)
    if main.response in term.variables:
        raise FormulaError(f"The response {brief(main.response.text)} is also in residual=. Remove it there.")
    return replace(main, residual=term)
