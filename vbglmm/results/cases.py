"""The cases that the fitted rows stand for.

A weight that multiplies a row's log-likelihood makes the row count that many times, so every average over the rows
takes it. If all such weights are whole numbers, the data are a *frequency table*, whose posterior is that of the data
with each row repeated. Gaussian precisions count nothing, and neither do the trials of `cbind` or of a proportion.
"""

from dataclasses import dataclass, replace

import numpy as np

from vbglmm._util.arrays import Floats, Integers, systematic_sample
from vbglmm.families.support import is_fractional
from vbglmm.formula import Design, take_rows

MOST_LISTED = 32_000_000  # cases that a result may list one by one, at 256 MB an array


def likelihood_multipliers(design: Design) -> Floats | None:
    """The weights, unless they are precisions."""
    return None if design.specification.bound_formula.family.weights_are_precisions else design.weights


def trials_are_cases(design: Design) -> bool:
    """Whether the fitted rows are a frequency table of a binary response, whose weights were read as trials.

    The two readings have one likelihood only if the family has no parameter that ties a row's trials together.
    """
    specification = design.specification
    if not specification.encoding.weights_are_trials or specification.bound_formula.family.parameters(1.0):
        return False
    return bool(np.all((design.y == 0.0) | (design.y == design.trials)))


@dataclass(frozen=True)
class Cases:
    """Fitted `rows`, and the `weights`, (n,), with which they count. In a frequency table, each row holds one case."""

    rows: Design
    weights: Floats
    is_table: bool

    @classmethod
    def of(cls, design: Design) -> "Cases":
        """The cases of the fitted rows."""
        if trials_are_cases(design):
            response = design.response
            design = replace(design, y=response.y / response.size, trials=None, weights=design.trials)
        weights = likelihood_multipliers(design)
        if weights is None:
            return cls(design, np.ones(design.X.shape[0]), is_table=False)
        counts = np.rint(weights)
        if is_fractional(weights).any() or counts.min() < 1.0:
            return cls(design, weights, is_table=False)
        return cls(replace(design, weights=None), counts, is_table=bool(counts.max() > 1.0))

    @property
    def count(self) -> int:
        """The number of a frequency table's cases, and otherwise of the rows."""
        return int(self.weights.sum()) if self.is_table else len(self.weights)

    def row_numbers(self, most: int | None = None) -> Integers:
        """The row of each case. If a table has more cases than `most`, so many are taken, evenly spread."""
        if not self.is_table:
            return np.arange(len(self.weights))
        if most is not None and self.count > most:
            return systematic_sample(self.weights / self.weights.sum(), most)
        return np.repeat(np.arange(len(self.weights)), self.weights.astype(np.int64))

    def listed(self, most: int | None = None) -> Design:
        """A design with a row for each case of `row_numbers`, under the label of the table's row."""
        return take_rows(self.rows, self.row_numbers(most)) if self.is_table else self.rows
