"""What must be known of all the rows before they are divided."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.formula import Specification
from vbglmm.formula.frame import Frame
from vbglmm.model.scales import Scales


@dataclass(frozen=True)
class Census:
    """Sums over partitions: the usable rows, their entries in X, each factor's levels, and the priors' scales.

    `reach` is the largest size in each column of X, and `has_trials` tells a binomial response from a binary one.
    `responses` is a checksum of all that makes two models' scores comparable, and `contents` has each partition's own.
    """

    rows: int
    entries: int
    levels: tuple[int, ...]
    scales: Scales
    reach: Floats
    has_trials: bool
    responses: int
    contents: tuple[int, ...]

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.rows + other.rows,
            self.entries + other.entries,
            tuple(mine + theirs for mine, theirs in zip(self.levels, other.levels, strict=True)),
            self.scales + other.scales,
            np.maximum(self.reach, other.reach),
            self.has_trials or other.has_trials,
            hash((self.responses, other.responses)),
            self.contents + other.contents,
        )


def checksum(table: pd.DataFrame) -> int:
    """A number that changes with the table's values and index."""
    return int(pd.util.hash_pandas_object(table).to_numpy().sum())


def take_census(specification: Specification, frame: Frame) -> tuple[Census | None, int]:
    """A partition's census, or None if it has no usable row, and the number of rows that it drops.

    It builds the design, so any error in the data shows here, while the rows still have their own index.
    """
    dropped = len(frame.kept) - frame.count
    if not frame.count:
        return None, dropped
    design = specification.apply(frame, groups="fresh", response=True)
    levels = tuple(len(grouping.levels) for grouping in design.groupings)
    reach = np.zeros(design.X.shape[1])
    np.maximum.at(reach, design.X.indices, np.abs(design.X.data))
    multipliers = None if specification.recipe.family == "gaussian" else design.weights
    response = [np.ones(frame.count) if part is None else part for part in (design.y, design.trials, multipliers)]
    responses = checksum(pd.DataFrame(np.column_stack(response), np.flatnonzero(frame.kept)))
    sizes = frame.count, design.X.nnz, levels
    return Census(
        *sizes, Scales.of(design), reach, design.trials is not None, responses, (checksum(frame.source),)
    ), dropped
