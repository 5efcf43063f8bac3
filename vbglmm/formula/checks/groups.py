"""Whether a grouping factor is a set of labels, and whether the data can tell its variance."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.families import Family
from vbglmm.formula.data.text import label_warnings
from vbglmm.formula.data.values import Labels
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.groups import Grouping, GroupingSpecification, slopes_text, swap_advice
from vbglmm.formula.parse.terms import Bar, Structure
from vbglmm.formula.syntax import Node, brief, column

_MAX_SENT_LABELS = 10_000  # by one part, so that a thousand parts' labels fit in memory


def check_labels(map_partitions: MapPartitions, structure: Structure, rows: int) -> list[str]:
    """Refuse a measurement that is used as a group, and return warnings about any labels that look like slips."""
    fractions, words, warnings = zip(*map_partitions(_read_labels), strict=True)
    for node in structure.groups:
        distinct = np.unique(np.concatenate([own.get(node, np.empty(0)) for own in fractions]))
        _check_fractional(node, distinct, rows, structure.bars)
    found = [message for own in warnings for message in own]
    for name in dict.fromkeys(name for own in words for name in own):
        found += label_warnings(name, {word for own in words for word in own.get(name, ())})
    return found


def _read_labels(frame: Frame) -> tuple[dict[Node, Floats], dict[str, list[str]], list[str]]:
    """A part's distinct groups that are floats, and its text labels. Those too many to send are checked here."""
    structure, fractions, words, warnings = frame.bound_formula.structure, {}, {}, []
    for node in dict.fromkeys(node for bar in structure.bars if bar.kind != "mm" for node in bar.labels):
        if isinstance(value := frame.variable(node), np.ndarray) and value.dtype.kind == "f":
            fractions[node] = pd.unique(value)
            if len(fractions[node]) > _MAX_SENT_LABELS:
                _check_fractional(node, fractions.pop(node), frame.count, structure.bars)
    for factor in (frame.evaluate(column(name)) for name in frame.names):
        if isinstance(factor, Labels) and (levels := factor.used().levels).dtype.kind == "O":
            if len(levels) > _MAX_SENT_LABELS:
                warnings += label_warnings(factor.name, levels.tolist())
            else:
                words[factor.name] = levels.tolist()
    return fractions, words, warnings


def _check_fractional(node: Node, values: Floats, rows: int, bars: Sequence[Bar]) -> None:
    distinct = len(values)
    sloped = [bar for bar in bars if bar.group == (node,) and any(bar.terms)]
    if (sloped or distinct > rows / 2) and not np.array_equal(values, np.rint(values)):
        likely = (
            f"({node.text} | {slopes_text(sloped[0])})"
            if sloped and sum(map(bool, sloped[0].terms)) == 1
            else f"{node.text} as a fixed effect, or ({node.text} | group)"
        )
        raise FormulaError(
            f"The grouping factor {brief(node.name)!r} is continuous, with {distinct:,} values that are not "
            f"all whole. The group goes after the bar: did you mean {likely}? If the values are labels, write "
            f"factor({brief(node.text)})."
        )


def check_counts(family: Family, bars: Sequence[Bar], grouping: GroupingSpecification, groups: int, rows: int) -> None:
    """Refuse a factor whose variance the data cannot tell."""
    name, size = grouping.name, len(grouping.columns)
    if groups == 1:
        raise DataError(
            f"The grouping factor {name!r} has only one group, and a variance needs several. Remove its term."
        )
    if size > groups and size * groups >= rows:
        bar = max((bar for bar in bars if set(bar.group) == set(grouping.variables)), key=lambda bar: len(bar.terms))
        raise FormulaError(
            f"{brief(bar.text)} has {size} effects for each of {groups} groups, in only {rows:,} rows. "
            f"{swap_advice(bar)}"
        )
    if "se" in family.arguments:
        return
    if groups == rows and family.is_quadratic:
        takes_errors = family.is_location and not family.arguments
        advice = " If the rows have known standard errors, give them as se=." if takes_errors else ""
        raise DataError(
            f"The grouping factor {name!r} has one row in each of its {groups:,} groups, so its variance "
            "cannot be told from the residual variance. Remove its term, or check that the group, and not a "
            f"covariate, follows the bar.{advice}"
        )


def twin_warnings(groupings: Sequence[Grouping]) -> list[str]:
    """Warnings about two factors that split the rows in the same way and share an effect."""
    warnings = []
    for first, second in combinations(groupings, 2):
        if len(first.levels) == len(second.levels) and set(first.columns) & set(second.columns):
            partner = np.empty(len(first.levels), dtype=np.int32)
            partner[first.codes] = second.codes
            if np.array_equal(partner[first.codes], second.codes):
                warnings.append(
                    f"{first.name!r} and {second.name!r} make the same groups, so the data tell only the sum "
                    "of their variances."
                )
    return warnings
