"""The predictions that `curve` draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError
from vbglmm.results.cases import Cases
from vbglmm.results.fit import Fit
from vbglmm.results.means.reference_grid import ReferenceGrid, covariate_columns, distinct_values, is_factor
from vbglmm.results.predict.categories import levels_of

_POINTS, _MAX_STEPS = 60, 1000


class CurveValues(NamedTuple):
    """A table along x under the label None, or one for each level of an ordinal response, and the rows predicted."""

    tables: dict[Any, pd.DataFrame]
    rows: pd.DataFrame | None


def curve_columns(fit: Fit) -> tuple[list[str], list[str]]:
    """The columns along which a curve can run, and the grouping columns. The time of a series is of the first kind."""
    bound_formula = fit.design.specification.bound_formula
    times = bound_formula.columns_of(bound_formula.structure.times)
    groups = [name for name in bound_formula.columns_of(bound_formula.structure.groups) if name not in times]
    return list(dict.fromkeys(covariate_columns(fit.design.specification) + times)), groups


def rows_at(data: pd.DataFrame, setting: Mapping[str, Any]) -> Integers:
    """The positions of the rows that have these values."""
    is_alike = np.ones(len(data), dtype=bool)
    for name, value in setting.items():
        is_alike &= (data[name] == value).to_numpy(dtype=bool)
    return np.flatnonzero(is_alike)


@dataclass(frozen=True)
class Curves:
    """A fit's predictions along `x`, with the other arguments of `curve`. Only an average has `weights`."""

    fit: Fit
    x: str
    at: Mapping[str, Any]
    kind: str
    effects: str | Sequence[str]
    scale: str
    prob: float
    weights: str | None

    @cached_property
    def is_continuous(self) -> bool:
        """Whether x is a number, and not levels."""
        column = self.fit.design.data[self.x]
        return column.dtype.kind in "iuf" and not is_factor(self.fit.design.specification, column)

    @cached_property
    def grid(self) -> Any:
        """The values of x."""
        column = self.fit.design.data[self.x]
        bound_formula = self.fit.design.specification.bound_formula
        if not self.is_continuous:
            return distinct_values(column).tolist()
        # An average that sets a series' time takes its fitted effects, unless that time is a covariate too.
        is_set = self.weights is not None and self.x not in covariate_columns(self.fit.design.specification)
        uses_effects = is_set or self.effects not in ("zero", "marginal")
        if uses_effects and self.x in bound_formula.columns_of(bound_formula.structure.times):
            steps = distinct_values(column).to_numpy()  # a series has only its own steps
            return steps[:: -(-len(steps) // _MAX_STEPS)]
        return np.linspace(column.min(), column.max(), _POINTS)

    @property
    def categories(self) -> pd.Index | None:
        """The levels of an ordinal response, if each has its own curve."""
        return levels_of(self.fit.design.specification) if self.kind == "mean" else None

    def values(self, setting: Mapping[str, Any]) -> CurveValues:
        """The curve on which some columns have these values."""
        return self._predicted(setting) if self.weights is None else self._averaged(setting, self.weights)

    def _averaged(self, setting: Mapping[str, Any], weights: str) -> CurveValues:
        if self.kind == "response" or (self.kind == "link" and self.scale != "model"):
            raise VbglmmError(f'average= gives means, so it cannot have kind="{self.kind}" with scale="{self.scale}".')
        kind, scale = ("mean", "link") if self.kind == "link" else (self.kind, self.scale)
        by = {**{name: [value] for name, value in {**self.at, **setting}.items()}, self.x: self.grid}
        means = self.fit.marginal_means(
            by, weights=weights, kind=kind, scale=scale, effects=self.effects, prob=self.prob
        )
        if self.categories is None:
            return CurveValues({None: means}, None)
        count = len(self.categories)
        return CurveValues({level: means.iloc[number::count] for number, level in enumerate(self.categories)}, None)

    def _predicted(self, setting: Mapping[str, Any]) -> CurveValues:
        design = self.fit.design
        covariates, groups = curve_columns(self.fit)
        own = rows_at(design.data, {name: value for name, value in setting.items() if name in groups})
        own = own if len(own) else np.arange(len(design.data))
        typical = _typical(self.fit, design.data.iloc[own], self._case_weights[own], set(groups) - set(covariates))
        given = {**self.at, **setting}
        rows = pd.DataFrame([typical | self._reference.with_nested(given | {self.x: value}) for value in self.grid])
        predicted = self.fit.predict(rows, kind=self.kind, effects=self.effects, scale=self.scale, prob=self.prob)
        if self.categories is None:
            return CurveValues({None: predicted}, rows)
        return CurveValues({level: predicted.xs(level, axis=1, level=1) for level in self.categories}, rows)

    @cached_property
    def _case_weights(self) -> Floats:
        return Cases.of(self.fit.design).weights

    @cached_property
    def _reference(self) -> ReferenceGrid:
        return ReferenceGrid(self.fit.design, self.fit.design)


def _typical(fit: Fit, data: pd.DataFrame, weights: Floats, groups: set[str]) -> dict[str, Any]:
    """For each column, its lower median or its commonest value, over rows that count by their `weights`.

    A grouping column that varies over these rows gets an unseen level.
    """
    typical = {}
    for name, column in data.items():
        if name in groups:
            typical[name] = column.iloc[0] if column.nunique() == 1 else "(a new group)"
            continue
        is_number = column.dtype.kind in "iuf" and not is_factor(fit._specification, fit.design.data[name])
        is_sorted = is_number or isinstance(column.dtype, pd.CategoricalDtype)
        totals = pd.Series(weights, column.index).groupby(column, observed=True, sort=is_sorted).sum()
        if totals.empty:  # an open bound of a censored response can be missing in every row
            typical[name] = np.nan
        elif is_number:
            typical[name] = totals.index[np.searchsorted(totals.cumsum(), totals.sum() / 2)]
        else:
            typical[name] = totals.idxmax()
    return typical
