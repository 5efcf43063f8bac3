"""Predictions from some of the random terms, as with lme4's `re.form = ~(1 | school)`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vbglmm._util.arrays import Booleans
from vbglmm.errors import VbglmmError, suggestion
from vbglmm.formula import (
    Bar,
    Design,
    Grouping,
    GroupingSpecification,
    MembershipSpecification,
    Specification,
    Term,
    prefixed,
    read_formula,
)

KEYWORDS = ("conditional", "marginal", "zero")


@dataclass(frozen=True)
class ChosenTerms:
    """For each grouping factor of `specification`, which of its effects are used."""

    specification: Specification
    masks: tuple[Booleans, ...]

    def replay(self, newdata: Any, offset: Any, weights: Any) -> Design:
        """The design of new rows, which need only the columns of the fixed part and of the chosen factors."""
        whole, bound_formula = self.specification, self.specification.bound_formula
        if whole.predictors is not None or whole.part is not None:
            numbers = frozenset(number for number, mask in enumerate(self.masks) if mask.any())
            return self.restrict(whole.replay(newdata, groups=numbers, offset=offset, weights=weights))
        used = tuple(grouping for grouping, mask in zip(whole.groupings, self.masks, strict=True) if mask.any())
        layouts = (whole.fixed, *(layout for grouping in used for layout in grouping.layouts))
        # The formula only says which columns to read. The layouts make the matrices.
        terms = [
            "1",
            *(part.node.text for layout in layouts for block in layout.blocks for part, _ in block.parts),
            *(f"offset({node.text})" for node in bound_formula.structure.offsets),
            *(f"(1 | {text})" for grouping in used for text in _read_by(grouping)),
        ]
        formula = f"{bound_formula.structure.response.text} ~ {' + '.join(dict.fromkeys(terms))}"
        part = replace(whole, bound_formula=replace(bound_formula, formula=formula), groupings=used)
        return self.restrict(part.replay(newdata, offset=offset, weights=weights))

    def restrict(self, design: Design) -> Design:
        """The design with every factor, and with zeros as the values of the effects that are not used."""
        present, count, groupings = {each.name: each for each in design.groupings}, design.X.shape[0], []
        for own, mask in zip(self.specification.groupings, self.masks, strict=True):
            if mask.any():
                groupings.append(replace(present[own.name], values=present[own.name].values * mask))
            else:
                codes, values = np.zeros(count, np.int32), np.zeros((count, len(mask)))
                groupings.append(
                    Grouping(own.name, own.columns, own.blocks, own.levels, codes, values, hidden=own.hidden)
                )
        return replace(design, specification=self.specification, groupings=tuple(groupings))

    def by_factor(self) -> list[str]:
        """For a simulation: the chosen factors keep their effects, and the others get new ones."""
        for grouping, mask in zip(self.specification.groupings, self.masks, strict=True):
            if mask.any() and not mask.all():
                raise VbglmmError(
                    f"A simulation keeps all of the effects of {grouping.name!r} or none, not a part. Name the whole "
                    f"factor, as in effects=[{grouping.name!r}]."
                )
        return ["conditional" if mask.any() else "marginal" for mask in self.masks]


def _read_by(grouping: GroupingSpecification) -> list[str]:
    """Groups, as they would follow a bar, that between them read what a factor does."""
    if not isinstance(grouping, MembershipSpecification):
        return [node.text for node in grouping.variables]
    members, weights = (
        ", ".join(node.text for node in own) for own in (grouping.bars[0].labels, grouping.bars[0].measurements)
    )
    return [f"mm({members}, weights = c({weights}))" if weights else f"mm({members})"]


def read_effects(specification: Specification, effects: str | Sequence[str] | ChosenTerms) -> str | ChosenTerms:
    """One of the `KEYWORDS`, or the terms that a formula or the names of grouping factors choose.

    A choice of every term is "conditional", so that it too draws a missing value given those that were seen.
    """
    if isinstance(effects, ChosenTerms) or (isinstance(effects, str) and effects in KEYWORDS):
        return effects
    names = [grouping.name for grouping in specification.groupings]
    masks = tuple(np.full(len(grouping.columns), grouping.is_smooth) for grouping in specification.groupings)
    for item in effects if isinstance(effects, list | tuple) else [effects]:
        if isinstance(item, str) and (numbers := _factors_named(specification, item)):
            for number in numbers:
                masks[number][:] = True
        elif isinstance(item, str) and ("|" in item or item.lstrip().startswith("~")):
            for bar in _bars(item):
                for number in _factors_of(specification, bar):
                    masks[number][_columns(specification.groupings[number], bar)] = True
        else:
            raise VbglmmError(
                f"Unknown value of effects {item!r}.{suggestion(item, [*KEYWORDS, *names])} The choices are: "
                f"{', '.join(KEYWORDS)}; random terms, as in '~(1 | g)'; or a list of the grouping factors "
                f"({', '.join(names) or 'this model has none'})."
            )
    has_groups = not all(grouping.is_smooth for grouping in specification.groupings)
    return "conditional" if has_groups and all(mask.all() for mask in masks) else ChosenTerms(specification, masks)


def _find(name: str, names: list[str]) -> int | None:
    """A name's position, where a:b and b:a are the same."""
    return next((at for at, other in enumerate(names) if set(other.split(":")) == set(name.split(":"))), None)


def _bars(text: str) -> tuple[Bar, ...]:
    right = text.strip().removeprefix("~").strip()
    structure = read_formula(f"`(response)` ~ {'1' if right == '0' else right}")
    if any(structure.fixed) or structure.offsets:
        raise VbglmmError(f"effects= takes only random terms, as in '~(1 | g)', not {text!r}.")
    return structure.bars


def _factors_named(specification: Specification, name: str) -> list[int]:
    """The numbers of the factors of this name. A series or a field is a factor of its own in each predictor."""
    names = [grouping.name for grouping in specification.groupings]
    predictors = {"", *(bar.predictor for grouping in specification.groupings for bar in grouping.bars)}
    found = {_find(prefixed(predictor, name), names) for predictor in predictors}
    return sorted(number for number in found if number is not None)


def _factors_of(specification: Specification, bar: Bar) -> list[int]:
    """The numbers of the factors that a bar names, of which there must be some."""
    if numbers := _factors_named(specification, bar.name):
        return numbers
    names = [grouping.name for grouping in specification.groupings]
    raise VbglmmError(
        f"effects= names {bar.text}, but the model has no grouping factor {bar.name!r}."
        f"{suggestion(bar.name, names)} It has: {', '.join(names) or 'none'}."
    )


def _terms_by_predictor(grouping: GroupingSpecification) -> list[dict[str, Term]]:
    """For each predictor in which a factor has effects, their terms, by the names that they have in its formula."""
    terms = grouping.terms
    by_predictor: dict[str, dict[str, Term]] = {}
    for block in (block for layout in grouping.layouts for block in layout.blocks):
        if (term := terms.get(prefixed(block.predictor, block.term))) is not None:
            by_predictor.setdefault(block.predictor, {})[block.term] = term
    return list(by_predictor.values())


def _columns(grouping: GroupingSpecification, bar: Bar) -> list[int]:
    """The positions of a bar's effects among those of its factor, in every predictor that has them."""
    by_predictor = _terms_by_predictor(grouping)
    names = list(dict.fromkeys(name for terms in by_predictor for name in terms))
    columns = list[int]()
    for term in bar.terms:
        name = ":".join(node.name for node in term) or "Intercept"
        if _find(name, names) is None:
            raise VbglmmError(
                f"effects= names {bar.text}, but the model gives {grouping.name!r} no {name!r}. It has: "
                f"{', '.join(names)}.{' A term has an intercept unless it starts with 0 +.' * (not term)}"
            )
        for terms in by_predictor:
            if (place := _find(name, list(terms))) is None:
                continue
            own = list(terms.values())[place]
            if own.categorical and len(term) == 1 and () not in bar.terms and "Intercept" in terms:
                raise VbglmmError(
                    f"In the model, the effects of {name!r} are differences from the intercept of {grouping.name!r}, "
                    f"so {bar.text} is not a part of it. Keep the intercept."
                )
            columns += own.columns
    return columns
