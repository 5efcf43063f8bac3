"""From partitions in any order to pieces that hold whole groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Integers
from vbglmm.cluster.keys import Keys, group_labels, row_keys, spread
from vbglmm.cluster.shuffle import PIECE, join, shuffle
from vbglmm.cluster.source import Source
from vbglmm.formula import Design, Specification
from vbglmm.formula.frame import Frame
from vbglmm.formula.values import match
from vbglmm.pieces.engine import Handle

KEY = "(key)"
_MOST_BLOCKS = 20_000  # in a partition


@dataclass(frozen=True)
class Division:
    """The rule that puts each level of factor number `outer` in one of `count` pieces.

    With no grouping factor, `outer` is None, and blocks of a partition's rows serve as groups.
    """

    specification: Specification
    outer: int | None
    count: int
    seed: int

    def pieces_of(self, keys: Keys) -> Integers:
        return spread(keys, self.count, self.seed)

    @property
    def name(self) -> str:
        """That of the groups that are kept whole."""
        return "block" if self.outer is None else self.specification.groupings[self.outer].name

    def keys(self, rows: pd.DataFrame, number: int) -> Keys:
        """The key of each usable row's group, in partition `number`."""
        frame = Frame(self.specification.recipe, rows)
        if self.outer is None:
            return np.asarray(np.arange(frame.count) % _MOST_BLOCKS + number * _MOST_BLOCKS, np.uint64)
        return row_keys(frame, self.specification.groupings[self.outer])

    def divide(self, source: Source, keys: Sequence[Handle] | None = None) -> list[Handle]:
        """The usable rows of each piece, with their keys in the column KEY. It empties the source, to save memory.

        `keys` are each partition's, when they come from another model of the same rows.
        """
        engine = source.engine
        keys = keys or engine.keep(self.keys, source.parts, range(len(source.parts)))
        labelled = [engine.keep(self._label, source.parts, keys)]
        del keys, source.parts[:]
        return shuffle(engine, labelled.pop(), self.count)

    def _label(self, rows: pd.DataFrame, keys: Keys) -> pd.DataFrame:
        kept = rows if len(keys) == len(rows) else rows[Frame(self.specification.recipe, rows).kept]
        return kept.reset_index(drop=True).assign(**{KEY: keys, PIECE: self.pieces_of(keys)})

    def design(self, rows: pd.DataFrame) -> Design:
        """A piece's design, with levels of its own."""
        recipe = self.specification.recipe
        return self.specification.apply(Frame(recipe, rows, recipe.columns), groups="fresh", response=True)


@dataclass(frozen=True)
class Groups:
    """A piece's levels by factor, and the grouping columns of one row for each level of each."""

    levels: tuple[pd.Index, ...]
    examples: pd.DataFrame

    @classmethod
    def of(cls, design: Design) -> "Groups":
        recipe, chosen = design.specification.recipe, np.zeros(len(design.source), dtype=bool)
        for grouping in design.groupings:
            example = np.empty(len(grouping.levels), np.int64)
            example[grouping.codes] = np.arange(len(chosen))
            chosen[example] = True
        examples = design.source.loc[chosen, recipe.columns_of(recipe.structure.groups)].reset_index(drop=True)
        return cls(tuple(grouping.levels for grouping in design.groupings), examples)


def all_levels(specification: Specification, pieces: Sequence[Groups]) -> tuple[list[pd.Index], list[list[Integers]]]:
    """Each factor's levels, in the order that one table would give them, and the numbers of each piece's among them."""
    frame = Frame(specification.recipe, join(*(piece.examples for piece in pieces)), observed=False)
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
