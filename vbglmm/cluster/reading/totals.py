"""What must be known of all the rows before they are divided."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbglmm._util.arrays import Floats
from vbglmm.formula import Design, Frame, Specification
from vbglmm.model.scales import Scales
from vbglmm.results.cases import likelihood_multipliers
from vbglmm.results.folds import bounds_of


@dataclass(frozen=True)
class Totals:
    """Sums over partitions: the usable rows, their entries in X, each divider's levels, and the priors' scales.

    `extent` is the largest size in each column of X.
    `responses` is a checksum of all that makes two models' scores comparable, and `contents` one of every column.
    """

    rows: int
    entries: int
    levels: tuple[int, ...]
    scales: Scales
    extent: Floats
    responses: int
    contents: int

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.rows + other.rows,
            self.entries + other.entries,
            tuple(mine + theirs for mine, theirs in zip(self.levels, other.levels, strict=True)),
            self.scales + other.scales,
            np.maximum(self.extent, other.extent),
            self.responses + other.responses,
            self.contents + other.contents,
        )


def hash_rows(table: pd.DataFrame) -> NDArray[np.uint64]:
    """A number for each row's values. Floats count to single precision, as a sum's last bits vary with its order."""
    with np.errstate(over="ignore"):
        rounded = table.astype({name: "float32" for name, dtype in table.dtypes.items() if dtype == np.float64})
    return np.asarray(pd.util.hash_pandas_object(rounded, index=False))


def checksum(table: pd.DataFrame) -> int:
    """A sum over the rows, so that it depends on neither their order, nor their index, nor their partitions."""
    return int((hash_rows(table) >> np.uint64(32)).sum())


def response_table(design: Design) -> pd.DataFrame:
    """All of each row that two models must share for their scores to be comparable."""
    parts = design.y, design.trials, likelihood_multipliers(design), bounds_of(design)
    return pd.DataFrame(np.column_stack([np.ones(design.X.shape[0]) if part is None else part for part in parts]))


def count_partition(specification: Specification, frame: Frame) -> tuple[Totals | None, int]:
    """A partition's totals, or None if it has no usable row, and the number of rows that it drops.

    It builds the design, so any error in the data shows here, while the rows still have their own index.
    """
    dropped = len(frame.kept) - frame.count
    if not frame.count:
        return None, dropped
    design = specification.apply(frame, groups="fresh", response=True)
    levels = tuple(len(grouping.levels) for grouping in design.groupings)
    if specification.residual is not None:
        levels += (len(specification.residual.labels(frame).levels),)
    extent = np.zeros(design.X.shape[1])
    np.maximum.at(extent, design.X.indices, np.abs(design.X.data))
    sizes, checksums = (frame.count, design.X.nnz, levels), (checksum(response_table(design)), contents(frame))
    return Totals(*sizes, Scales.of(design), extent, *checksums), dropped


def contents(frame: Frame) -> int:
    """The checksum of the usable rows, in the columns that their model reads."""
    return checksum(frame.source.loc[frame.kept, list(frame.bound_formula.columns)])
