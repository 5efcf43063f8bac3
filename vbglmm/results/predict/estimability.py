"""Which rows and contrasts the data determine, once redundant columns have been dropped.

A linear function of the coefficients is estimable when it is orthogonal to the null space of the full model matrix.
Any other has a value that depends on which columns happened to be dropped.
"""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import InestimableWarning, warn
from vbglmm.formula import ESTIMABLE, Design, Specification


def departs(departure: sparse.csr_array | Floats) -> Booleans:
    """For each row of departures, (n, dropped), whether it is not estimable."""
    return np.asarray((abs(departure) > ESTIMABLE).sum(axis=1)).ravel() > 0


def count_dropped(specification: Specification) -> int:
    """The columns of `fixed_departure`."""
    return sum(len(layout.dropped) for layout in specification.population_layouts)


def fixed_departure(design: Design) -> sparse.csr_array:
    """The rows' departures in the columns that were dropped from X and from the other formulas."""
    if design.departure is None:
        return sparse.csr_array((design.X.shape[0], 0))
    return design.departure[:, : count_dropped(design.specification)]


def inestimable_rows(design: Design) -> Booleans:
    """For each kept row, whether its fixed part, or the effect of a known group on it, is not estimable."""
    return departs(fixed_departure(design)) | inestimable_effects(design)


def inestimable_effects(design: Design) -> Booleans:
    """For each kept row, whether the effect of a known group on it is not estimable."""
    rows = np.zeros(design.X.shape[0], dtype=bool)
    for grouping in design.groupings:
        if grouping.departure is not None:
            rows |= departs(grouping.departure) & (grouping.codes < grouping.size)
    return rows


def warn_inestimable(count: int, total: int, what: str, advice: str = "") -> None:
    """Warn if any results are NaN because the data cannot estimate them."""
    if count:
        warn(
            f"{count:,} of {total:,} {what} are not estimable, and are NaN. They depend on a combination of covariates "
            f"that the fitted data lack, such as an empty cell, or on columns that they cannot tell apart.{advice}",
            InestimableWarning,
        )


def blank_inestimable(design: Design, values: Floats) -> None:
    """Set to NaN, with a warning, the results (n, ...) of the rows that are not estimable."""
    if design.departure is not None:
        rows = inestimable_rows(design)
        values[rows] = np.nan
        warn_inestimable(int(rows.sum()), len(rows), "rows")
