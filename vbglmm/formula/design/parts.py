"""One of a model's several predictors, described as if it were a whole model with one η."""

from dataclasses import replace

import numpy as np

from vbglmm.families.wrappers.several import RESPONSES, TRIALS, Several
from vbglmm.formula.design.groups import GroupingSpecification
from vbglmm.formula.design.predictors import OFFSETS
from vbglmm.formula.design.response import Encoding
from vbglmm.formula.design.rows import drop_rows
from vbglmm.formula.design.specification import Design, Part, Specification


def part_factors(whole: Specification, name: str) -> list[int]:
    """The numbers of the grouping factors that have effects in a predictor."""
    return [number for number, own in enumerate(whole.groupings) if name in own.predictors]


def part_specification(whole: Specification, name: str) -> Specification:
    """That of one predictor with fixed effects. Its factors keep all their effects, with zeros for the others'."""
    bound_formula = whole.bound_formula.of_predictor(name)
    number = whole.bound_formula.family.predictor_names.index(name)
    nodes = bound_formula.structure.covariates
    return Specification(
        bound_formula=bound_formula,
        encoding=whole.encoding.parts[number] if whole.encoding.parts else Encoding(),
        covariates=tuple(own for own in whole.covariates if own.node in nodes),
        fixed=whole.fixed.of_predictor(name).within(""),
        groupings=tuple(_of_predictor(whole.groupings[factor], name) for factor in part_factors(whole, name)),
        warnings=(),
        part=Part(name, is_response=bool(whole.encoding.parts)),
    )


def _of_predictor(grouping: GroupingSpecification, name: str) -> GroupingSpecification:
    """A factor in which one predictor's effects have no prefix, and are the only ones with values."""
    layouts = (
        replace(
            own,
            blocks=tuple(replace(block, predictor="") if block.predictor == name else block for block in own.blocks),
        )
        for own in grouping.layouts
    )
    return replace(grouping, layouts=tuple(layouts), only="")


def part_design(whole: Design, name: str) -> Design:
    """The fitted rows of one predictor with fixed effects. For a response, those are the rows that have it."""
    specification = part_specification(whole.specification, name)
    predictors, family = whole.specification.predictors, whole.specification.bound_formula.family
    assert predictors is not None
    number = predictors.names.index(name)
    groupings = (
        replace(
            whole.groupings[factor],
            columns=own.columns,
            values=whole.groupings[factor].values * (predictors.effects[factor] == number),
        )
        for factor, own in zip(part_factors(whole.specification, name), specification.groupings, strict=True)
    )
    design = replace(
        whole,
        specification=specification,
        X=whole.X[:, predictors.fixed == number],
        groupings=tuple(groupings),
        offset=whole.columns[OFFSETS][:, number] if specification.bound_formula.offsets else None,
        columns={},
    )
    if not isinstance(family, Several):
        return replace(design, y=None, trials=None, weights=None)

    y, trials = (whole.columns[key][:, number] for key in (RESPONSES, TRIALS))
    has_trials = specification.bound_formula.structure.response.calls("cbind")
    return drop_rows(replace(design, y=y, trials=trials if has_trials else None), ~np.isnan(y))
