"""The matrices and vectors that a formula makes of a table."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats

if TYPE_CHECKING:
    from vbglmm.formula.specification import Specification

ESTIMABLE = 1e-6  # the largest departure that is put down to rounding


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor on n rows, with u effects a level.

    Row j adds `values[j] @ b[codes[j]]` to the linear predictor. `blocks` gives the sizes of the independent covariance
    blocks, in the order of `columns`. A code of `len(levels) + k` stands for `unseen[k]`, a group that only new data
    have. `departure` is as in `Design`, for this factor's own dropped columns.
    """

    name: str
    columns: tuple[str, ...]
    blocks: tuple[int, ...]
    levels: pd.Index
    codes: NDArray[np.int32]
    values: Floats
    unseen: pd.Index = field(default_factory=lambda: pd.Index([]))
    departure: sparse.csr_array | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Design:
    """A specification applied to a table. Every array holds the n kept rows, in the table's order.

    `y` counts successes for a binomial, and is None for new data. `trials`, `weights` and `offset` are None when
    absent. `index` and `kept` cover all of the table's rows. `source` holds the columns used, for all of them.

    `departure`, (n, dropped columns), is each dropped column less what the kept ones imply. A row, or any linear
    combination of rows, is estimable when none of its departures exceeds `ESTIMABLE` in size. The columns dropped
    from X come first, and then, if the groups were read, each grouping factor's. It is None for the fitted rows, and
    if nothing was dropped.
    """

    specification: Specification
    X: sparse.csr_array
    groupings: tuple[Grouping, ...]
    y: Floats | None
    trials: Floats | None
    weights: Floats | None
    offset: Floats | None
    index: pd.Index
    kept: Booleans
    source: pd.DataFrame = field(repr=False)
    departure: sparse.csr_array | None = field(default=None, repr=False)

    @property
    def dropped(self) -> int:
        """How many rows were left out."""
        return len(self.kept) - int(self.X.shape[0])

    @cached_property
    def data(self) -> pd.DataFrame:
        """The kept rows of the columns used, under the table's index. `Specification.replay` accepts it."""
        return self.source[self.kept] if self.dropped else self.source

    @cached_property
    def Z(self) -> sparse.csr_array:
        """The random-effects matrix. Factors lie side by side, and within one, column = level * u + effect."""
        rows = self.X.shape[0]
        parts = [sparse.csr_array((rows, 0))]
        for grouping in self.groupings:
            size = len(grouping.columns)
            indices = grouping.codes[:, None] * np.int64(size) + np.arange(size)
            shape = (rows, (len(grouping.levels) + len(grouping.unseen)) * size)
            parts.append(
                sparse.csr_array((grouping.values.ravel(), indices.ravel(), np.arange(rows + 1) * size), shape)
            )
        return sparse.csr_array(sparse.hstack(parts, format="csr"))
