"""Finds the outermost grouping factor of data in partitions, and makes sure that the others are nested in it."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from vbglmm.cluster.reading.keys import row_keys, spread
from vbglmm.cluster.reading.shuffle import PIECE, shuffle
from vbglmm.cluster.reading.source import Source
from vbglmm.formula import BoundFormula, Frame, GroupingSpecification


def find_outermost(
    source: Source, groupings: Sequence[GroupingSpecification], counts: Sequence[int]
) -> tuple[int | None, tuple[str, str] | None]:
    """Its number, or else the names of two factors that cross. `counts` sums each factor's levels over partitions."""
    if not groupings:
        return None, None
    # No partition has more levels of an outer factor than of an inner one, though it may have as many.
    candidates = [number for number, count in enumerate(counts) if count == min(counts)]
    for number in sorted(candidates, key=lambda each: len(groupings[each].variables)):
        outer = groupings[number]
        crossed = next((inner for inner in groupings if not _is_nested(source, inner, outer)), None)
        if crossed is None:
            return number, None
    assert crossed is not None
    return None, (crossed.name, outer.name)


def _is_nested(source: Source, inner: GroupingSpecification, outer: GroupingSpecification) -> bool:
    if set(outer.variables) <= set(inner.variables):
        return True
    engine, count = source.engine, len(source.parts)
    pairs = engine.keep(partial(_pairs, source.bound_formula, inner, outer, count), source.parts)
    # Most crossed factors show it within a partition, which saves the shuffle.
    return all(engine.gather(_one_parent, pairs)) and all(engine.gather(_one_parent, shuffle(engine, pairs, count)))


def _pairs(
    bound_formula: BoundFormula,
    inner: GroupingSpecification,
    outer: GroupingSpecification,
    count: int,
    rows: pd.DataFrame,
) -> pd.DataFrame:
    frame = Frame(bound_formula, rows)
    pairs = pd.DataFrame({"inner": row_keys(frame, inner), "outer": row_keys(frame, outer)}).drop_duplicates()
    return pairs.assign(**{PIECE: spread(pairs["inner"].to_numpy(), count, 0)})


def _one_parent(pairs: pd.DataFrame) -> bool:
    return bool(pairs.drop_duplicates()["inner"].is_unique)
