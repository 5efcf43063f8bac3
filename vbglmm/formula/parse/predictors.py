"""Formulas with several predictors: several responses, the levels of a category, and the parameters of a curve."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from vbglmm.errors import FormulaError, VbglmmError
from vbglmm.families import Family, get_family
from vbglmm.families.support import SURV, Unordered
from vbglmm.families.wrappers.modelled import modelled
from vbglmm.families.wrappers.nonlinear import NONLINEAR, Nonlinear
from vbglmm.families.wrappers.several import Several
from vbglmm.formula.parse.curve import read_curve
from vbglmm.formula.parse.others import read_other, right_side
from vbglmm.formula.parse.spelling import Scope
from vbglmm.formula.parse.terms import Bar, Structure, read_formula, sides
from vbglmm.formula.syntax import brief

MOST_RESPONSES = 20  # whose errors then have 190 correlations


def read_responses(
    formula: str | Sequence[str], family: Family | str | Sequence[Family], arguments: Collection[str]
) -> tuple[str, Family, dict[str, str]]:
    """The formula as one text, the family, and if there are several responses, each one's own formula by its name.

    `arguments` names the others that `fit` was given.
    """
    families = [get_family(family)] if isinstance(family, str) else [family] if isinstance(family, Family) else family
    is_listed = isinstance(formula, list | tuple)
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    formulas = [own for text in texts for own in _one_for_each_response(text)]
    if not formulas or len(families) not in (1, len(formulas)):
        raise VbglmmError(
            f"There are {len(formulas)} responses and {len(families)} families. Give one family, or one for each."
        )
    if len(formulas) == 1:
        return formulas[0], families[0], {}
    if len(formulas) > MOST_RESPONSES:
        raise FormulaError(f"There are {len(formulas)} responses, and the limit is {MOST_RESPONSES}.")

    parts: dict[str, str] = {}
    for own in formulas:
        response = sides(own)[0]
        if response.name in parts:
            raise FormulaError(f"The response {brief(response.name)!r} is given twice.")
        if response.calls(SURV):
            raise FormulaError("A Surv() response cannot be one of several.")
        parts[response.name] = own
    for name in arguments:
        raise VbglmmError(f"{name}= cannot be combined with several responses.")
    each = list(families) * (len(formulas) // len(families))
    if is_listed and len(formulas) > len(texts) > 1:
        raise FormulaError("mvbind() correlates the errors of all the responses, so it cannot be one of a list.")
    return "; ".join(map(str, texts)), Several.of(each, parts, may_correlate=len(texts) == 1), parts


def _one_for_each_response(formula: Any) -> list[str]:
    response, right = sides(formula)
    if not response.calls("mvbind"):
        return [formula]
    if len(response.children) < 2 or any(response.labels):
        raise FormulaError(f"mvbind() takes two or more responses, as in mvbind(a, b): got {brief(response.text)}.")
    return [f"{own.text} ~ {right.text}" for own in response.children]


def read_parameters(
    nonlinear: Any, start: Any, family: Family, arguments: Collection[str], columns: Collection[str]
) -> dict[str, str]:
    """The argument `nonlinear`, checked against the others and against the data's `columns`."""
    if nonlinear is None:
        raise VbglmmError("start= is for the parameters of nonlinear=. Other models need no start.")
    if not (isinstance(nonlinear, Mapping) and nonlinear and all(isinstance(name, str) and name for name in nonlinear)):
        raise VbglmmError(
            'nonlinear= takes a dict with a formula for each parameter, such as {"a": "~ 1 + (1 | g)", "b": "~ 1"}.'
        )
    if start is not None and not isinstance(start, Mapping):
        raise VbglmmError(f"start= takes a dict of numbers by parameter, not a {type(start).__name__}.")
    taken = [modelled(family).prefix(name) for name in arguments if name in ("zero", "hurdle", "dispersion")]
    for name, formula in nonlinear.items():
        if name in columns or name in taken:
            other = "a column of the data" if name in columns else "the name of another predictor"
            raise FormulaError(f"{name!r} is both a parameter in nonlinear= and {other}. Rename one of them.")
        for other in set(right_side(NONLINEAR, formula).names()).intersection(nonlinear):
            raise FormulaError(f"The formula of {name!r} reads the parameter {other!r}. Only the curve can.")
    if family.support.has_levels:
        raise VbglmmError(f"nonlinear= cannot be combined with the {family.name} family.")
    if "offset" in arguments:
        raise VbglmmError("nonlinear= cannot be combined with offset=. Add that column to the curve.")
    return dict(nonlinear)


def with_curve(family: Family, formula: str, parameters: Collection[str], hidden: frozenset[str]) -> Nonlinear:
    """The family whose η is the formula's right side."""
    return Nonlinear(family.link, family, read_curve(sides(formula)[1], tuple(parameters), hidden)[0])


def read_predictors(
    formula: str,
    parts: Mapping[str, str],
    family: Family,
    dot: tuple[str, ...],
    scope: Scope | None,
    hidden: frozenset[str],
) -> Structure:
    """The structure of all the predictors that have fixed effects. `parts` is as in `BoundFormula`."""
    if isinstance(family, Several):
        return _joined({name: read_formula(own, dot, scope, hidden) for name, own in parts.items()})
    if isinstance(family, Nonlinear):
        response, right = sides(formula)
        _, inputs = read_curve(right, tuple(parts), hidden)
        if set(response.names()) & {name for node in inputs for name in node.names()}:
            raise FormulaError(f"The response {brief(response.text)} is also on the right of the ~. Remove it there.")
        own = {name: read_other(NONLINEAR, response, text, scope, hidden) for name, text in parts.items()}
        return replace(_joined(own), inputs=inputs)
    structure = read_formula(formula, dot, scope, hidden)
    if family.predictor_names == ("",):
        return structure
    # Only effects that are correlated across the levels give the same model whichever level is the first.
    bars = (
        bar if bar.stands_alone else replace(bar, tag=bar.tag or f"({at})") for at, bar in enumerate(structure.bars)
    )
    return _joined(dict.fromkeys(family.predictor_names, replace(structure, bars=tuple(bars))))


def _joined(parts: Mapping[str, Structure]) -> Structure:
    return Structure(
        response=next(iter(parts.values())).response,
        fixed=tuple(dict.fromkeys(term for own in parts.values() for term in own.fixed)),
        offsets=(),
        bars=tuple(replace(bar, predictor=name) for name, own in parts.items() for bar in own.bars),
        warnings=tuple(dict.fromkeys(message for own in parts.values() for message in own.warnings)),
        parts=tuple(parts.items()),
    )


def check_tags(bars: Sequence[Bar]) -> None:
    """Only the effects of one grouping factor can be correlated."""
    firsts: dict[str, Bar] = {}
    for bar in (bar for bar in bars if bar.tag):
        first = firsts.setdefault(bar.tag, bar)
        if set(first.group) != set(bar.group) or first.is_plain != bar.is_plain:
            raise FormulaError(
                f"The tag {bar.tag!r} is used with two grouping factors, {first.name!r} and {bar.name!r}. It "
                "correlates the effects of one factor, so give each factor a tag of its own."
            )


def check_combination(structure: Structure, family: Family, arguments: Collection[str]) -> None:
    """Refuse what a model with several predictors cannot have. `arguments` is as in `read_responses`."""
    if "residual" in arguments and (structure.parts or any(bar.predictor for bar in structure.bars)):
        other = "nonlinear=" if structure.parts else "random effects in dispersion="
        raise VbglmmError(f"residual= cannot be combined with {other}.")
    if not isinstance(family.support, Unordered):
        return
    if "offset" in arguments or structure.offsets:
        raise VbglmmError("The categorical family takes no offset, since each level has a predictor of its own.")
    for bar in structure.bars:
        if bar.kind == "cs" or not bar.correlated:
            raise FormulaError(
                f"The categorical family correlates a bar's effects across the levels, so it cannot take "
                f"{brief(bar.text)}. Write a bar for each effect, as in (1 | g) + (0 + x | g)."
            )
