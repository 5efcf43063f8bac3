"""One predictor of a fit, as a fit with one η. Calls about each of several responses run on those, and are joined."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from vbglmm.errors import VbglmmError, check_choice
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import Design, Specification, part_design, part_factors, part_specification
from vbglmm.model import Parameters
from vbglmm.model.fixed import FixedEffects, WorkingColumns
from vbglmm.model.restriction import restricted
from vbglmm.posterior import DrawsPosterior
from vbglmm.results.intervals import COLUMNS
from vbglmm.results.predict.chosen_terms import ChosenTerms, read_effects
from vbglmm.results.state import AbsentRows, FitState

State = TypeVar("State", bound=FitState)
Method = TypeVar("Method", bound=Callable[..., Any])
# Takes each part's result by its name, what those names are, and whether the results are draws.
Join = Callable[[dict[str, Any], str, bool], Any]


def part_of(fit: State, name: str) -> State:
    """The fit of one response, level or parameter of a curve. Its draws are the whole fit's own."""
    whole, family = fit._specification, fit._parameters.family
    if not whole.bound_formula.structure.parts:
        raise VbglmmError("part() is for several responses, categories and nonlinear=. This fit has one predictor.")
    check_choice(_noun(whole), name, family.predictor_names)
    rows: Design | AbsentRows
    if isinstance(fit._rows, Design):
        rows = part_design(fit._rows, name)
    else:
        rows = replace(fit._rows, specification=part_specification(whole, name))
    assert isinstance(fit._posterior, DrawsPosterior)
    posterior = _part_posterior(fit._posterior, rows.specification, name, part_factors(whole, name))
    return type(fit)(design=rows, posterior=posterior, options=fit._options, table=fit._table)


def _part_posterior(whole: DrawsPosterior, own: Specification, name: str, factors: list[int]) -> DrawsPosterior:
    parameters, family = whole.parameters, whole.parameters.family
    assert parameters.predictors is not None
    number = parameters.predictors.names.index(name)
    columns = np.flatnonzero(parameters.predictors.fixed == number)
    variance, places = restricted(
        parameters.variance, factors, family.spans[number] if isinstance(family, Several) else slice(0)
    )
    fixed, block = parameters.fixed, np.ix_(columns, columns)
    own_fixed = FixedEffects(
        names=own.fixed_names,
        columns=WorkingColumns(None, np.zeros(len(columns)), fixed.to_user[block]),
        prior_centre=fixed.prior_centre[columns],
        prior_root=fixed.prior_root[block],
        prior_texts=tuple(fixed.prior_texts[column] for column in columns),
        named={place: fixed.named[column] for place, column in enumerate(columns.tolist()) if column in fixed.named},
    )
    return replace(
        whole,
        parameters=Parameters(own.bound_formula.family, own_fixed, variance),
        beta=whole.beta[:, columns],
        theta=whole.theta[:, places],
        effects=tuple(whole.effects[factor] for factor in factors),
        moments=tuple(whole.moments[factor] for factor in factors),
    )


def _noun(specification: Specification) -> str:
    """What a model's parts are."""
    family = specification.bound_formula.family
    if isinstance(family, Several):
        return "response"
    return "level" if isinstance(family.support, Unordered) else "parameter"


def has_responses(fit: FitState, arguments: Mapping[str, Any]) -> bool:
    """Whether a fit has several."""
    return isinstance(fit._parameters.family, Several)


def has_links(fit: FitState, arguments: Mapping[str, Any]) -> bool:
    """That, or whether a call asks for the predictor of a category, which has one for each level."""
    is_on_link = "link" in (arguments.get("kind"), arguments.get("scale"))
    return has_responses(fit, arguments) or (is_on_link and isinstance(fit._parameters.family.support, Unordered))


def by_part(
    join: Join, is_needed: Callable[[FitState, Mapping[str, Any]], bool] = has_responses
) -> Callable[[Method], Method]:
    """Make a method run on each part of a fit, where the fit and the call's keywords say that it `is_needed`."""

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def each(fit: FitState, *arguments: Any, **keywords: Any) -> Any:
            if not is_needed(fit, keywords):
                return method(fit, *arguments, **keywords)
            names = fit._parameters.family.predictor_names
            chosen = read_effects(fit._specification, keywords["effects"]) if "effects" in keywords else None
            results = {}
            for name in names:
                try:
                    part = part_of(fit, name)
                    results[name] = method(part, *arguments, **keywords | _effects_of(part, chosen))
                except VbglmmError as error:
                    advice = "A call on fit.part(name) is about one alone."
                    raise type(error)(f"For the {_noun(fit._specification)} {name!r}: {error} {advice}") from None
            return join(results, _noun(fit._specification), keywords.get("draws") is not None)

        return cast(Method, each)

    return decorate


def _effects_of(part: FitState, chosen: str | ChosenTerms | None) -> dict[str, str | ChosenTerms]:
    """The argument `effects` for a part, if one was `chosen` for the whole fit. The part may lack some of its terms."""
    if not isinstance(chosen, ChosenTerms):
        return {} if chosen is None else {"effects": chosen}
    own = part._specification
    assert own.part is not None
    masks = tuple(chosen.masks[factor] for factor in part_factors(chosen.specification, own.part.name))
    return {"effects": ChosenTerms(own, masks)}


def one_below_another(results: dict[str, pd.DataFrame], noun: str, are_draws: bool) -> pd.DataFrame:
    """Tables, with the part as the first level of their rows. In draws, those are the columns."""
    return pd.concat(results, axis=int(are_draws), names=[noun])


def side_by_side(results: dict[str, Any], noun: str, are_draws: bool) -> pd.DataFrame:
    """Results by row, in which each column becomes one for each part, as for the levels of an ordinal response."""
    joined = pd.concat(results, axis=1, names=[noun])
    if joined.columns.nlevels == 1:
        return joined
    width = joined.shape[1] // len(results) if are_draws else len(COLUMNS)
    order = np.arange(joined.shape[1]).reshape(len(results), width).T.ravel()
    return joined.iloc[:, order].reorder_levels([*range(1, joined.columns.nlevels), 0], axis=1)
