"""The methods of `Fit` that average over rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.formula import Design, drop_rows
from vbglmm.results.front.predictions import PredictionMethods
from vbglmm.results.intervals import tail_probabilities
from vbglmm.results.means.averages import Averages, draws_for_table
from vbglmm.results.means.effects import AveragedEffects, warn_of_group_covariates
from vbglmm.results.means.estimates import Comparisons, Estimates
from vbglmm.results.means.population import Population
from vbglmm.results.means.quantities import KINDS, Measure
from vbglmm.results.means.reference_grid import By, ReferenceGrid, group_columns, read_by, settings
from vbglmm.results.means.slopes import Slope
from vbglmm.results.parts import by_part, has_links, one_below_another
from vbglmm.results.predict.by_row import PARAMETER_KINDS, check_parameter_kind
from vbglmm.results.predict.categories import levels_of
from vbglmm.results.predict.retransformation import Retransformation, keeps_units
from vbglmm.results.row_values import RowValues, may_list_columns

_WEIGHTINGS = ("rows", "equal")


class _Question(NamedTuple):
    """The arguments that means, differences and slopes share."""

    by: By
    newdata: Any
    within: Any
    weights: Any
    kind: str
    scale: str
    effects: str | Sequence[str]
    offset: Any
    draws: int | None
    seed: int


class MeanMethods(PredictionMethods):
    """Marginal means, their differences, and slopes."""

    @by_part(one_below_another, has_links)
    def marginal_means(
        self,
        by: By = None,
        newdata: Any = None,
        *,
        within: Any = None,
        weights: Any = "rows",
        kind: str = "mean",
        scale: str = "model",
        effects: str | Sequence[str] = "marginal",
        offset: Any = None,
        prob: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean response over some rows, had every row the given values of some columns.

        Args:
            by: A column, a list of columns, or a dict from columns to values. Each is set for all the rows. A grouping
                column brings that factor's own effects.
            newdata: The rows to average over, in place of the fitted ones.
            within: A column or a list of columns, whose subgroups are each averaged over their own rows.
            weights: "rows" counts each row once, or by a weight that multiplies its log-likelihood. "equal", as in
                emmeans, counts each combination of the other factors' levels once, and holds numeric covariates at
                their means. A column's name, or a value for each row, gives the counts of a population.
            kind: "mean"; "score", the mean score of an ordinal response; or "zero" or "dispersion", as in `predict`.
            scale: "model" is the response as the formula writes it, "original" undoes a transformation such as log(y),
                and "link" averages the linear predictor, less the mean of any thresholds.
            effects: "marginal" integrates over the random effects, "zero" sets them to zero, and "conditional" gives
                each row those of its groups. Random terms or grouping factors are as in `predict`.
            offset: Stands in for that argument of `fit`: one number, a value for each row, or a column's name.
            prob: The intervals' probability.
            draws: The number of draws to give in place of the table.
            seed: Fixes the draws.
        """
        tails = tail_probabilities(prob)
        means = self._averages(_Question(by, newdata, within, weights, kind, scale, effects, offset, draws, seed))
        return means.table(tails, {}) if draws is None else means.draws()

    @by_part(one_below_another, has_links)
    def marginal_differences(
        self,
        by: By = None,
        newdata: Any = None,
        *,
        ratio: bool = False,
        reference: Any = None,
        interaction: bool = False,
        margin: float | None = None,
        within: Any = None,
        weights: Any = "rows",
        kind: str = "mean",
        scale: str = "model",
        effects: str | Sequence[str] = "marginal",
        offset: Any = None,
        prob: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Differences of `marginal_means` between each pair of values of the first column in `by`, or in `within`.

        `ratio=True` gives ratios, which are always on the original scale. `reference` is the one value to hold the
        others against, or a dict of those by column. `interaction=True` gives the differences of those differences
        between the values of the second column.

        `p_positive` is the probability that the first of a pair has the larger mean. A `margin` adds `p_margin`, the
        probability that the difference or the ratio is above it. The other arguments are those of `marginal_means`.
        """
        tails = tail_probabilities(prob)
        if margin is not None and not (isinstance(margin, Real) and math.isfinite(margin)):
            raise VbglmmError(f"margin must be a finite number, not {margin!r}.")
        if margin is not None and draws is not None:
            raise VbglmmError("margin= adds a column to the table, and draws= replaces that. Leave out one of them.")
        if ratio and scale == "link":
            raise VbglmmError('A ratio of linear predictors means nothing. Leave out ratio=True or scale="link".')
        if ratio and scale == "model" and kind == "mean" and not keeps_units(self._specification):
            scale = "original"
        if len(read_by(by)) + len(_names_in(within)) < 1 + interaction:
            needed = (
                "An interaction needs two columns"
                if interaction
                else "A difference needs at least two values of a column"
            )
            raise VbglmmError(f"{needed} in by= or within=.")

        means = self._averages(_Question(by, newdata, within, weights, kind, scale, effects, offset, draws, seed))
        comparisons = Comparisons.of(means.index, ratio=ratio, interaction=interaction, reference=reference)
        compared = means.compared(comparisons, ratio=ratio)
        if draws is not None:
            return compared.draws()
        found = compared.table(tails, {"p_positive": float(ratio)} | ({} if margin is None else {"p_margin": margin}))
        if ratio and not interaction:  # the larger of two negative means makes a ratio below 1
            chances = means.compared(comparisons, ratio=False).chances_of_positive()
            found["p_positive"] = found["p_positive"].where(found["p_positive"].isna(), chances)
        return found

    @by_part(one_below_another, has_links)
    def marginal_slopes(
        self,
        x: str,
        by: By = None,
        newdata: Any = None,
        *,
        within: Any = None,
        weights: Any = "rows",
        kind: str = "mean",
        scale: str = "model",
        effects: str | Sequence[str] = "marginal",
        offset: Any = None,
        prob: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The slope of the mean in the numeric column `x`, averaged over the rows, with `p_positive`.

        It follows `x` through every term that reads it. Each row keeps its own `x`, unless `by` sets that too. The
        other arguments are those of `marginal_means`.
        """
        tails = tail_probabilities(prob)
        slopes = self._averages(_Question(by, newdata, within, weights, kind, scale, effects, offset, draws, seed), x)
        return slopes.table(tails, {"p_positive": 0.0}) if draws is None else slopes.draws()

    def _averages(self, question: _Question, slope_in: str | None = None) -> Estimates:
        specification = self._specification
        measure = self._measure(question.kind, question.scale)
        effects = AveragedEffects.read(
            specification,
            question.effects if measure.uses_predictor else "zero",
            read_by(question.by),
            _names_in(question.within),
        )
        population, observed = self._cells(question, effects)
        slope = None if slope_in is None else Slope.of(specification, slope_in, observed, effects.columns)
        count = draws_for_table(self._posterior, effects) if question.draws is None else question.draws
        for_curves = question.draws is None and not effects.conditional
        shared = replace(self._shared(count, question.seed), for_curves=for_curves)
        return Averages(population, measure, effects, slope, shared, self.nobs, question.draws is None).estimates()

    def _measure(self, kind: str, scale: str) -> Measure:
        check_choice("kind", kind, KINDS)
        check_choice("scale", scale, ("model", "original", "link"))
        if kind != "mean" or scale == "original":
            self._require_response(f'kind="{kind}" with scale="{scale}"')
        if kind in PARAMETER_KINDS:
            check_parameter_kind(self._parameters.family, kind, "model" if scale == "link" else scale)
        back = None if scale == "link" else self._retransformation() if scale == "original" else Retransformation()
        return Measure(self._parameters, kind, back, levels_of(self._specification))

    def _cells(self, question: _Question, effects: AveragedEffects) -> tuple[Population, pd.DataFrame]:
        """The rows of each cell, and the rows that they are made from."""
        specification, newdata, weights = self._specification, question.newdata, question.weights
        fitted = self.design if newdata is None else self._rows_if_held
        is_keyword = isinstance(weights, str) and weights in _WEIGHTINGS
        is_equal = is_keyword and weights == "equal"
        if is_equal and question.within is not None:
            raise VbglmmError('within= averages each subgroup\'s own rows, which weights="equal" replaces. Use by=.')
        offset = question.offset if newdata is not None else self._offset_of_fitted_rows(question.offset)
        grid = ReferenceGrid.of(specification, fitted, newdata, offset, is_equal)
        values = RowValues(grid.design, newdata) if newdata is not None else self._fitted_values(grid.design)
        if isinstance(weights, str) and not is_keyword and weights not in values:
            check_choice("value of weights", weights, [*_WEIGHTINGS, "the name of a column"])
        if newdata is not None and grid.design.dropped:
            warn(f"{grid.design.dropped:,} rows of newdata lack a covariate, and are left out of the average.")

        wanted = read_by(question.by)
        grid = grid.with_columns(
            values, (name for name in effects.columns if name not in wanted), None if is_keyword else weights
        )
        if not is_equal:
            grid = grid.with_lengths(effects.integrated_memberships, values)
        # A grouping column that is set takes the fitted groups, which new rows need not have.
        source = values if fitted is None or newdata is None else RowValues(fitted)
        set_groups = (name for name in group_columns(specification) if name in wanted and name not in grid.data)
        groups = {name: source.read(name, "by") for name in set_groups if name in source}
        if fitted is not None:
            warn_of_group_covariates(fitted, groups, wanted)
        cells = settings(specification, {**grid.data, **groups}, wanted)
        subgroups = None if question.within is None else values.subgroups(question.within, "within")
        return Population(grid, cells, subgroups), grid.data

    def _offset_of_fitted_rows(self, offset: Any) -> Any:
        """The argument `offset`, or its values if it names a column of the fitted table that the model does not use."""
        if isinstance(offset, str) and offset not in self.design.source and self._table is not None:
            return RowValues(self.design, self._table).read(offset, "offset").to_numpy()
        return offset

    def _fitted_values(self, design: Design) -> RowValues:
        """For the fitted rows, or for the `design` that those have under another offset."""
        if design is self.design:
            return RowValues(design, self._table)
        return RowValues(drop_rows(self.design, design.kept), self._table)


def _names_in(within: Any) -> list[str]:
    """The names of the columns that `within` gives, with a stand-in for values that have none."""
    if within is None:
        return []
    return [each if isinstance(each, str) else "" for each in (within if may_list_columns(within) else [within])]
