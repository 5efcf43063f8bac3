"""The rows that a marginal mean averages over: the settings of `by`, equal weights, and nested factors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, VbglmmError, suggestion, warn
from vbglmm.formula import Design, Specification, Table
from vbglmm.results.cases import Cases, likelihood_multipliers, trials_are_cases
from vbglmm.results.predict.estimability import departs, fixed_departure

By = str | Sequence[str] | Mapping[str, Any] | None

MAX_CELLS = 10_000
_MAX_VALUES = 50  # of a numeric covariate that is given without the values to use
_MAX_GRID_ROWS = 1_000_000
_SHARE = "(share)"


def covariate_columns(design: Design) -> list[str]:
    """The data's columns that the fixed part, the random slopes or the offset read."""
    bound_formula = design.specification.bound_formula
    structure = bound_formula.structure
    return bound_formula.columns_of((*structure.covariates, *bound_formula.offsets, *structure.other_offsets))


def distinct_values(column: pd.Series) -> pd.Series:
    """A column's values, once each and in order."""
    return (
        column.dropna()
        .drop_duplicates()
        .sort_values(key=lambda each: each.astype(str) if each.dtype == object else each)
    )


def is_factor(specification: Specification, column: pd.Series) -> bool:
    """Whether the model reads a column as levels. Numbers that are cut into fewer classes, as in I(x > 2), are not."""
    return column.dtype.kind not in "iufM" or any(
        variable.levels is not None
        and specification.bound_formula.columns_of([variable.node]) == [column.name]
        and column.nunique() <= len(variable.levels)
        for variable in specification.covariates
    )


def settings(design: Design, by: By) -> pd.Index:
    """Every combination of the values that `by` names."""
    wanted = dict(by) if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by or [])
    columns, values = covariate_columns(design), []
    for name, chosen in wanted.items():
        if name not in columns:
            raise VbglmmError(
                f"{name!r} is not a covariate of the model.{suggestion(name, columns)} Its covariates are: "
                f"{', '.join(columns) or 'none'}."
            )
        if name not in design.data:
            raise VbglmmError(f"offset= stands in for {name!r}, so by= cannot set it too. Drop one of the two.")
        if chosen is None:
            chosen = distinct_values(design.data[name])
            if len(chosen) > _MAX_VALUES and chosen.dtype.kind in "iuf":
                raise VbglmmError(f"{name!r} has {len(chosen):,} values. Choose some, as in by={{{name!r}: [0, 1]}}.")
        values.append(list(chosen) if pd.api.types.is_list_like(chosen) else [chosen])
        if not values[-1] or pd.isna(values[-1]).any():
            raise VbglmmError(f"Give at least one value for {name!r}, and none that is missing.")
    if np.prod([len(each) for each in values], dtype=float) > MAX_CELLS:
        raise VbglmmError(f"by= makes over {MAX_CELLS:,} combinations. Choose fewer values.")
    if len(values) == 1:
        return pd.Index(values[0], name=next(iter(wanted)))
    return pd.MultiIndex.from_tuples(list(product(*values)), names=list(wanted)) if values else pd.Index(["all"])


@dataclass(frozen=True)
class ReferenceGrid:
    """The rows of `design`, or with `equal` the combinations of its factors' levels, under any setting of covariates.

    `observed` has the rows that show which factors are nested: the fitted ones, if the fit holds them. `offset` is the
    column that stands in for the fit's argument of that name. Rows count by any weights that multiply the likelihood.
    """

    design: Design
    observed: Design
    equal: bool = False
    offset: str | None = None

    @classmethod
    def of(
        cls, specification: Specification, fitted: Design | None, newdata: Any, offset: Any, equal: bool
    ) -> "ReferenceGrid":
        """The grid of `newdata`, or else of the fitted rows."""
        if newdata is None:
            assert fitted is not None
            if offset is None:
                return cls(fitted, fitted, equal)
            newdata = fitted.data
            if np.shape(offset) == fitted.kept.shape:
                offset = Table(fitted.source).vector(offset, "'offset'").to_numpy()[fitted.kept]
        if isinstance(offset, Real):
            offset = np.full(len(Table(newdata).select((), {})), offset)
        design = specification.replay(newdata, groups=False, offset=offset)
        return cls(design, fitted or design, equal, offset if offset is None or isinstance(offset, str) else "(offset)")

    def at(self, setting: dict[str, Any]) -> Iterator[tuple[Design, Floats]]:
        """Sets of rows with each row's share of the average. The shares of all the sets add up to 1."""
        nested = self._nested_with(list(self.design.data) if self.equal else list(setting))
        choices = self._combinations(nested, setting)
        if self.equal:
            grid = self._equal_grid({*nested, *setting}, len(choices)).merge(choices, how="cross")
            yield self._replay(grid, setting), grid[_SHARE].to_numpy() / grid[_SHARE].sum()
            return
        shares = self._weights / self._weights.sum()
        for choice in choices.to_dict("records"):
            yield self._replay(self.design.data, choice | setting), choice[_SHARE] * shares

    def with_nested(self, setting: dict[str, Any]) -> dict[str, Any]:
        """A setting that has, for each factor that nesting ties to it, the commonest level that goes with it."""
        if not (nested := self._nested_with(list(setting))):
            return setting
        choices = self._combinations(nested, setting)
        return dict(choices.nlargest(1, _SHARE)[nested].to_dict("records")[0]) | setting

    @cached_property
    def _weights(self) -> Floats:
        """How many times each row of `design` counts."""
        if self.design.y is not None:
            return Cases.of(self.design).weights
        weights = likelihood_multipliers(self.design)
        if self.design.specification.encoding.weights_are_trials and self.design.trials is not None:
            weights = self.design.trials if self._is_binary_table else None
        if weights is None:
            return np.ones(self.design.X.shape[0])
        if not weights.sum() > 0.0:
            raise DataError(
                f"The rows of newdata count by their weights, {self.design.specification.bound_formula.weights!r}, and "
                "some are missing or all are zero. Fill them in, or drop that column to count each row once."
            )
        return weights

    @property
    def _is_binary_table(self) -> bool:
        """Whether weights that the fit read as trials were the frequencies of a binary response."""
        if self.observed.y is not None:
            return trials_are_cases(self.observed)
        warn(
            "This fit has no rows to show whether its weights count cases or a proportion's trials, so each row of "
            "newdata counts once. To count cases, repeat each row by its weight, and drop that column."
        )
        return False

    def _replay(self, data: pd.DataFrame, setting: Mapping[str, Any]) -> Design:
        data = data.copy(deep=False)
        for name, value in setting.items():
            data[name] = value
        return self.design.specification.replay(data, groups=False, offset=self.offset)

    def _equal_grid(self, given: set[str], copies: int) -> pd.DataFrame:
        """As in emmeans: each level of a factor, both values of a covariate with two, and the mean of any other."""
        bound_formula, values = self.design.specification.bound_formula, {}
        covariates, groups = (
            bound_formula.columns_of(bound_formula.structure.covariates),
            bound_formula.columns_of(bound_formula.structure.groups),
        )
        offsets = (*covariate_columns(self.design), self.offset)
        for name, column in self.design.data.items():
            if name not in covariates:
                if name in offsets or (name == bound_formula.weights and bound_formula.family.weights_are_precisions):
                    is_number = column.dtype.kind in "iufb"
                    values[name] = [self._mean(column)] if is_number else distinct_values(column).tolist()
            elif is_factor(self.design.specification, column) or column.nunique() == 2 or name in groups:
                values[name] = distinct_values(column).tolist()
            else:
                values[name] = [self._mean(column)]
        values = {name: own for name, own in values.items() if name not in given}
        if copies * np.prod([len(own) for own in values.values()], dtype=float) > _MAX_GRID_ROWS:
            raise VbglmmError(f'The factors make over {_MAX_GRID_ROWS:,} combinations. Use weights="rows".')
        return pd.DataFrame(list(product(*values.values())), columns=list(values))

    def _mean(self, column: pd.Series) -> Any:
        """A column's mean over the cases. It is taken as a move from that over the rows, which dates allow too."""
        centre = column.mean()
        if not np.ptp(self._weights):
            return centre
        return centre + ((column - centre) * (self._weights / self._weights.sum())).sum()

    @cached_property
    def _parents(self) -> dict[str, list[str]]:
        """For each nested fixed factor, the factors that it is nested in.

        Either each of its levels occurs with one level of the parent and is not estimable with another, or its labels
        are reused, and the formula has it only together with the parent, as in `school / class`.
        """
        specification, parents = self.design.specification, dict[str, list[str]]()
        if not specification.fixed.dropped:
            return parents
        bound_formula, data = specification.bound_formula, self._estimable_data
        terms = [set(bound_formula.columns_of(term)) for term in bound_formula.structure.fixed]
        factors = [
            name for name in data if any(name in term for term in terms) and is_factor(specification, data[name])
        ]
        for child, parent in permutations(factors, 2):
            pairs, levels = data.drop_duplicates([child, parent]), pd.Index(data[parent].unique().tolist())
            if len(pairs) == data[child].nunique():
                moved = levels[(levels.get_indexer(pairs[parent].tolist()) + 1) % max(len(levels), 1)]
                swapped = specification.replay(pairs.assign(**{parent: moved}), groups=False, offset=self._own_offset)
                nested = len(pairs) > len(levels) and bool(departs(fixed_departure(swapped)).all())
            else:
                nested = all(parent in term for term in terms if child in term) and any(
                    parent in term and child not in term for term in terms
                )
            if nested:
                parents.setdefault(child, []).append(parent)
        return parents

    @property
    def _own_offset(self) -> str | None:
        return self.offset if self.observed is self.design else None

    @cached_property
    def _estimable_data(self) -> pd.DataFrame:
        """The observed rows that are estimable, with a column of their weights."""
        weights = self._weights if self.observed is self.design else Cases.of(self.observed).weights
        return self.observed.data.assign(**{_SHARE: weights})[~departs(fixed_departure(self.observed))]

    def _nested_with(self, names: list[str]) -> list[str]:
        """The factors that are joined to any of these by a chain of nestings, parents first."""
        families, found = [{child, *parents} for child, parents in self._parents.items()], set[str]()
        for _ in families:
            found = found.union(*(family for family in families if not family.isdisjoint({*names, *found})))
        return sorted(found, key=lambda name: (len(self._parents.get(name, ())), name))

    def _combinations(self, nested: list[str], setting: dict[str, Any]) -> pd.DataFrame:
        """The levels of nested factors that go with a setting, and their shares: each parent's goes to its children.

        A setting that no levels go with gets those of any row, and is then found not to be estimable.
        """
        table = pd.DataFrame({_SHARE: [1.0]})
        for name in nested:
            parents = self._parents.get(name, [])
            own = self._estimable_data.groupby([*parents, name], observed=True, sort=False)[_SHARE].sum()
            own = own * 0.0 + 1.0 if self.equal else own
            own /= own.groupby(parents, observed=True).transform("sum") if parents else own.sum()
            rows = own.rename("(own)").reset_index()
            if name in setting:
                rows = rows[rows[name] == setting[name]].assign(**{"(own)": 1.0})
            shared = [column for column in rows if column in table]
            table = table.merge(rows, on=shared) if shared else table.merge(rows, how="cross")
            table[_SHARE] *= table.pop("(own)")
        if not len(table):
            return self.observed.data[nested].head(1).assign(**{_SHARE: 1.0})
        return table.assign(**{_SHARE: table[_SHARE] / table[_SHARE].sum()})
