"""The methods of `Fit` that hold it against its own response: residuals and the checks."""

from typing import Any

import pandas as pd

from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.results.adequacy import checks, neighbours, residuals
from vbglmm.results.adequacy.quantile_residuals import quantile_residuals
from vbglmm.results.cases import MOST_LISTED, Cases
from vbglmm.results.front.predictions import PredictionMethods
from vbglmm.results.intervals import make_generator
from vbglmm.results.parts import by_part, side_by_side
from vbglmm.results.predict.rows import on_all_rows
from vbglmm.results.row_values import RowValues


class AdequacyMethods(PredictionMethods):
    """Residuals and checks."""

    @by_part(side_by_side)
    def residuals(self, kind: str | None = None, *, by_case: bool | None = None, seed: int = 0) -> Any:
        """Residuals of the kind "response" (the default for a Gaussian), "pearson" or "deviance" (for the others).

        The kind "quantile" is random, with this `seed`. Under a right model of any family, it is uniform from 0 to 1.
        For a frequency table that holds over its cases, and not over its rows. `by_case=True` gives each case a
        residual of any kind, under its row's label.

        Several responses have a column each. Categories have only quantile residuals.
        """
        self._require_own_data("residuals()")
        is_plain = self._posterior.parameters.family.is_location and self._specification.bound_formula.survival is None
        kind = residuals.default_kind(self._parameters.family, is_plain=is_plain) if kind is None else kind
        check_choice("kind of residual", kind, (*residuals.KINDS, "quantile"))
        cases = Cases.of(self.design)
        if by_case and cases.is_table and cases.count > MOST_LISTED:
            raise VbglmmError(f"The weights add up to {cases.count:,} cases, too many to list. Use check().")
        if by_case is None and cases.is_table and kind == "quantile":
            warn(
                "The rows are a frequency table, whose quantile residuals are uniform only over its cases. Pass "
                "by_case=True for those, or by_case=False for one case of each row."
            )
        if kind == "quantile":
            design = cases.listed() if by_case else cases.rows
            values = quantile_residuals(self._posterior, self.design, design, make_generator(seed))[0]
        else:
            design = cases.listed() if by_case else self.design
            residuals.require_mean(self._parameters.family)
            means = self.fitted().to_numpy()[self.design.kept]
            means = means[cases.row_numbers()] if by_case else means
            values = residuals.residuals_about(self._posterior, design, means, kind)
        return pd.Series(on_all_rows(design, values), design.index, name="residual")

    @by_part(checks.of_responses)
    def check(self, *, time: Any = None, by: Any = None, seed: int = 0) -> checks.Checks:
        """Posterior predictive checks of dispersion, zeros, outliers and each smooth's k, with what to try next.

        Args:
            time: A column, or a value for each row. It adds a check of serial correlation.
            by: The column or columns whose rows make one series. By default, the likeliest grouping factor, if any.
            seed: Fixes the draws.
        """
        self._require_own_data("check()")
        if time is None and by is not None:
            raise VbglmmError("by= names the series of a check of serial correlation, so it needs time= too.")
        in_time = None if time is None else neighbours.in_time(RowValues(self.design, self._table), time, by)
        return checks.check(self._posterior, self.design, in_time, make_generator(seed))
