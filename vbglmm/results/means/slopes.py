"""Slopes in a numeric covariate, by central differences in the data, so that they follow any formula."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, check_choice
from vbglmm.formula import Specification
from vbglmm.results.means.reference_grid import covariate_columns

_STEP = 1e-3  # in the covariate's SDs. It errs by about its square, and is far above the error of a quadrature


@dataclass(frozen=True)
class Slope:
    """The slope in the `column`, whose values spread over about this `unit`."""

    column: str
    unit: float

    @classmethod
    def of(cls, specification: Specification, column: str, data: pd.DataFrame, groups: Collection[str]) -> "Slope":
        """For the rows in `data`. `groups` are the grouping columns that the means read."""
        bound_formula = specification.bound_formula
        is_time = column in bound_formula.columns_of(bound_formula.structure.times)
        if is_time and (column in groups or column not in covariate_columns(specification)):
            raise VbglmmError(
                f"{column!r} is a time or a coordinate of a random term, whose slope is not available. Take "
                "differences between the columns of predict(newdata, draws=n)."
            )
        check_choice("covariate", column, [name for name in covariate_columns(specification) if name in data])
        factors = bound_formula.columns_of(own.node for own in specification.covariates if own.levels is not None)
        if data[column].dtype.kind not in "iuf" or column in factors or column in groups:
            raise VbglmmError(
                f"{column!r} has no slope, since it is not a number, or the model reads it as levels. Compare its "
                f"values with marginal_differences({column!r})."
            )
        values = data[column].to_numpy(dtype=float)
        return cls(column, float(values.std() or np.abs(values).max(initial=0.0) or 1.0))

    def sides(self, data: pd.DataFrame) -> list[tuple[pd.DataFrame, Floats]]:
        """The rows moved up and down, each with the coefficients that make a difference quotient of the two.

        A positive covariate stays positive, since the model may take its log.
        """
        values = data[self.column].to_numpy(dtype=float)
        steps = _STEP * (np.minimum(values, self.unit) if (values > 0.0).all() else self.unit)
        above, below = values + steps, values - steps
        coefficients = 1.0 / (above - below)
        return [
            (data.assign(**{self.column: above}), coefficients),
            (data.assign(**{self.column: below}), -coefficients),
        ]
