"""A response whose levels have no order: labels, or `cbind` of a count for each level."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.families import Response
from vbglmm.families.support import COUNTS, Unordered, read_counts
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Basis, Labels, text_levels, texts
from vbglmm.formula.design.covariates import Outline, code_rows, merge_levels
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.ordered import response_labels
from vbglmm.formula.parse.binding import BoundFormula
from vbglmm.formula.syntax import Node, brief

MOST_CATEGORIES = 50  # a random intercept then has 49 effects a group, and 1,176 correlations


def _labels(frame: Frame, node: Node) -> Labels:
    value = frame.variable(node)
    if isinstance(value, Basis):
        raise FormulaError(f"The response {brief(node.name)} must be one column of labels, or cbind() of counts.")
    advice = f"The categorical family needs levels. If these are, write factor({brief(node.text)})."
    return response_labels(frame, node, value, advice)


def _counts(frame: Frame, node: Node) -> Floats:
    columns = (frame.numbers(child) for child in node.children)
    names = (f"The count {brief(child.name)!r}" for child in node.children)
    return np.column_stack([read_counts(frame.refuse, *each) for each in zip(columns, names, strict=True)])


def learn_categories(node: Node, map_partitions: MapPartitions, warnings: list[str]) -> pd.Index:
    """The levels. The first is the one that the others are held against."""
    name = f"The response {brief(node.name)!r}"
    if node.calls("cbind"):
        levels = text_levels([label or child.name for label, child in zip(node.labels, node.children, strict=True)])
        totals = np.sum(map_partitions(lambda frame: _counts(frame, node).sum(axis=0)), axis=0)
        if not (totals.all() and levels.is_unique):
            fault = "has a column twice" if totals.all() else f"has only zeros in {listing(levels[totals == 0.0])}"
            raise DataError(f"{name} {fault}. Leave that column out.")
    else:
        factors = map_partitions(lambda frame: _labels(frame, node))
        factor = merge_levels(node, [Outline(own, own.used().levels) for own in factors])
        assert factor is not None
        levels = factor.levels
    if len(levels) < 2:
        raise DataError(f"{name} is constant ({listing(levels)}), so there is nothing to model.")
    if len(levels) > MOST_CATEGORIES:
        raise DataError(
            f"{name} has {len(levels):,} levels, and the categorical family takes up to {MOST_CATEGORIES}. Merge the "
            "rare ones."
        )
    if "" in texts(levels):
        raise DataError(f"{name} has an empty label. Name that level, or make it missing.")
    return levels


def with_levels(bound_formula: BoundFormula, levels: pd.Index | None) -> BoundFormula:
    """The formula with a predictor for each of these levels but the first, if they are those of a category."""
    if not isinstance(bound_formula.family.support, Unordered) or levels is None:
        return bound_formula
    has_counts = bound_formula.structure.response.calls("cbind")
    family = replace(bound_formula.family, levels=tuple(texts(levels)), has_counts=has_counts)  # type: ignore[call-arg]
    return replace(bound_formula, family=family)


def reference_warnings(bound_formula: BoundFormula, levels: pd.Index | None) -> list[str]:
    """A warning if terms that cannot be correlated across three levels or more make the first level matter."""
    if not isinstance(bound_formula.family.support, Unordered) or levels is None or len(levels) < 3:
        return []
    terms = [bar.text for bar in bound_formula.structure.bars if bar.stands_alone]
    if not terms:
        return []
    return [
        f"Each level's log odds against {listing(levels[:1])} has its own {' and '.join(terms)}, independent of the "
        "others'. So the probabilities depend on which level is first. Put the natural baseline first, and see how "
        "far another order changes them."
    ]


def read_categories(frame: Frame, node: Node, levels: pd.Index, weights: Floats | None) -> Response:
    """The observations, as the categorical family describes them."""
    if node.calls("cbind"):
        counts = _counts(frame, node)
        return Response(counts[:, 0].copy(), counts.sum(axis=1), weights, {COUNTS: counts})
    codes = code_rows(frame, node, levels, _labels(frame, node))
    return Response(codes.astype(float) + 1.0, None, weights, {COUNTS: np.eye(len(levels))[codes]})
