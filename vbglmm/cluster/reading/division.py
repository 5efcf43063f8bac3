"""From partitions in any order to pieces that hold whole groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Integers
from vbglmm.cluster.reading.categories import with_categories
from vbglmm.cluster.reading.keys import Keys, group_labels, row_keys, spread
from vbglmm.cluster.reading.shuffle import PIECE, join, shuffle
from vbglmm.cluster.reading.source import Source
from vbglmm.cluster.reading.totals import hash_rows
from vbglmm.formula import BoundFormula, Design, Frame, Specification, Table, match
from vbglmm.pieces.engine import Handle

KEY = "(key)"
_MAX_BLOCKS = 20_000  # in a partition: plenty to deal out evenly, and few enough to bring a score for each here


@dataclass(frozen=True)
class Division:
    """The rule that puts each level of number `outer` among the `dividers` in one of `count` pieces.

    With no grouping factor, `outer` is None, and blocks of a partition's rows serve as groups. `categories` are
    the `Source`'s, which a shuffle does not keep when they are many.
    """

    specification: Specification
    outer: int | None
    count: int
    seed: int
    categories: Mapping[str, pd.Index]

    def pieces_of(self, keys: Keys) -> Integers:
        return spread(keys, self.count, self.seed)

    @property
    def name(self) -> str:
        """That of the groups that are kept whole."""
        return "block" if self.outer is None else self.specification.dividers[self.outer].name

    def keys(self, rows: pd.DataFrame) -> Keys:
        """The key of each row's outermost group, or 0 if it has none."""
        assert self.outer is not None
        bound_formula, grouping = self.specification.bound_formula, self.specification.dividers[self.outer]
        frame = Frame(
            bound_formula, Table(rows).select(bound_formula.columns_of(grouping.variables), {}), observed=False
        )
        keys = np.zeros(len(rows), np.uint64)
        keys[frame.kept] = row_keys(frame, grouping)
        return keys

    def divide(self, source: Source) -> list[Handle]:
        """The usable rows of each piece, with their keys in the column KEY. It empties the source, to save memory.

        The source may be another model's, if it also has the columns of this one's groups.
        """
        engine, label = (
            source.engine,
            partial(self._label, source.bound_formula, source.extra or source.bound_formula.columns),
        )
        labelled = [engine.keep(label, source.parts, range(len(source.parts)))]
        del source.parts[:]
        return shuffle(engine, labelled.pop(), self.count)

    def _label(
        self, bound_formula: BoundFormula, sorted_by: Sequence[str], rows: pd.DataFrame, number: int
    ) -> pd.DataFrame:
        kept = Frame(bound_formula, rows, bound_formula.columns).kept
        rows = (rows if kept.all() else rows[kept]).reset_index(drop=True)
        if self.outer is None:  # a row's place can vary from run to run, so its values choose its block
            rows = rows.take(np.argsort(hash_rows(rows[list(sorted_by)]), kind="stable"))
            keys = np.asarray(np.arange(len(rows)) % _MAX_BLOCKS + number * _MAX_BLOCKS, np.uint64)
        else:
            keys = self.keys(rows)
        return rows.assign(**{KEY: keys, PIECE: self.pieces_of(keys)})

    def design(self, rows: pd.DataFrame) -> Design:
        """A piece's design, with levels of its own."""
        bound_formula, rows = self.specification.bound_formula, with_categories(self.categories, rows)
        return self.specification.apply(
            Frame(bound_formula, rows, bound_formula.columns), groups="fresh", response=True
        )


@dataclass(frozen=True)
class Groups:
    """A piece's levels by factor, and the grouping columns of one row for each level of each."""

    levels: tuple[pd.Index, ...]
    examples: pd.DataFrame

    @classmethod
    def of(cls, design: Design) -> "Groups":
        bound_formula, chosen = design.specification.bound_formula, np.zeros(len(design.source), dtype=bool)
        for grouping in design.groupings:
            example = np.empty(len(grouping.levels), np.int64)
            example[grouping.codes] = np.arange(len(chosen))
            chosen[example] = True
        examples = design.source.loc[chosen, bound_formula.columns_of(bound_formula.structure.groups)].reset_index(
            drop=True
        )
        return cls(tuple(grouping.levels for grouping in design.groupings), examples)


def all_levels(specification: Specification, pieces: Sequence[Groups]) -> tuple[list[pd.Index], list[list[Integers]]]:
    """Each factor's levels, in the order that one table would give them, and the numbers of each piece's among them."""
    frame = Frame(specification.bound_formula, join(*(piece.examples for piece in pieces)), observed=False)
    levels, numbers = [], []
    for factor, grouping in enumerate(specification.groupings):
        own = [piece.levels[factor] for piece in pieces]
        ends = np.cumsum([len(each) for each in own])[:-1]
        joined, ordered = own[0].append(own[1:]), group_labels(frame, grouping).levels
        places = np.split(match(joined, ordered), ends)
        # Partitions can disagree on the order of their categories, and the effects must keep each piece's order.
        if not all(each[0] >= 0 and (np.diff(each) > 0).all() for each in places):
            ordered, places = joined, np.split(np.arange(len(joined), dtype=np.int32), ends)
        levels.append(ordered)
        numbers.append(places)
    return levels, [[places[k] for places in numbers] for k in range(len(pieces))]
