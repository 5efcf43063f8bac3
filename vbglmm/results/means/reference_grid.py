"""The rows that a marginal mean averages over: the settings of `by`, equal weights, and nested factors."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, VbglmmError, suggestion, warn
from vbglmm.formula import Design, Specification, Table, listing
from vbglmm.results.cases import Cases, likelihood_multipliers, trials_are_cases
from vbglmm.results.predict.estimability import departs, fixed_departure
from vbglmm.results.row_values import RowValues

By = str | Sequence[str] | Mapping[str, Any] | None

MAX_CELLS = 10_000
_MAX_VALUES = 50  # of a numeric covariate that is given without the values to use
_MAX_GRID_ROWS = 1_000_000
SHARE, CELL = "(share)", "(cell)"  # columns that no formula can name


def covariate_columns(specification: Specification) -> list[str]:
    """The data's columns that the fixed part, the random slopes, the offset or a row's sigma read."""
    bound_formula = specification.bound_formula
    structure = bound_formula.structure
    offsets = (*bound_formula.offsets, *structure.other_offsets)
    return bound_formula.columns_of((*structure.covariates, *offsets, *structure.scale_variables))


def group_columns(specification: Specification, factors: Iterable[int] | None = None) -> list[str]:
    """The data's columns that the grouping factors read, or only the factors with these numbers."""
    groupings = specification.groupings
    chosen = groupings if factors is None else [groupings[number] for number in factors]
    return specification.bound_formula.columns_of(node for grouping in chosen for node in grouping.variables)


def has_members(specification: Specification, factor: int, table: Table | RowValues) -> bool:
    """Whether a table has all the columns of the `mm()` factor of this number. It warns if it has only some."""
    names = group_columns(specification, [factor])
    absent = [name for name in names if name not in table]
    if 0 < len(absent) < len(names):
        warn(
            f"The new data lack {listing(absent)} of {specification.groupings[factor].name}, so its other columns are "
            "not read, and every row takes weights of the fitted rows' typical size."
        )
    return not absent


def length_column(factor: int) -> str:
    """The name of the column that has the length of each row's weights in the `mm()` factor of this number."""
    return f"(length {factor})"


def read_by(by: By) -> dict[str, Any]:
    """The columns that `by` names, each with its values, or None for all that occur."""
    if isinstance(by, Mapping):
        return dict(by)
    names = [by] if isinstance(by, str) else [] if by is None else by
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(name, str) for name in names):
        raise VbglmmError("by= must be a column's name, a list of names, or a dict from names to values.")
    return dict.fromkeys(names)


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


def settings(specification: Specification, data: pd.DataFrame | Mapping[Any, pd.Series], by: By) -> pd.Index:
    """Every combination of the values that `by` names. Those that it leaves open are the ones in `data`."""
    wanted, values = read_by(by), []
    covariates, groups = covariate_columns(specification), group_columns(specification)
    for name, chosen in wanted.items():
        if name not in covariates and name not in groups:
            known = list(dict.fromkeys([*covariates, *groups]))
            raise VbglmmError(
                f"{name!r} is not a covariate of the model.{suggestion(name, known)} Its covariates and grouping "
                f"columns are: {', '.join(known) or 'none'}."
            )
        if name not in data and name not in groups:
            raise VbglmmError(f"offset= stands in for {name!r}, so by= cannot set it too. Drop one of the two.")
        if chosen is None:
            if name not in data:
                raise VbglmmError(f"newdata has no column {name!r}. Give its values, as in by={{{name!r}: [...]}}.")
            chosen = distinct_values(data[name])
            if len(chosen) > _MAX_VALUES and chosen.dtype.kind in "iuf" and name not in groups:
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
    column that stands in for the fit's argument of that name. Rows count by any weights that multiply the likelihood,
    unless they have `counts` of their own. `groups` has the rows' values of the grouping columns that are to be read.
    """

    design: Design
    observed: Design
    equal: bool = False
    offset: str | None = None
    counts: Floats | None = None
    groups: Mapping[str, pd.Series] = field(default_factory=dict)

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

    def with_columns(self, values: RowValues, groups: Iterable[str], counts: Any) -> "ReferenceGrid":
        """The grid with these grouping columns, and with any `counts` by row, which are a column's name or values."""
        columns = {name: values.read_complete(name, "effects") for name in groups}
        if counts is None:
            return replace(self, groups=columns)
        column = values.read_complete(counts, "weights")
        if column.dtype.kind not in "iufb" or not (np.isfinite(column) & (column >= 0)).all():
            raise DataError(f"The weights {column.name!r} must be finite numbers, and none may be negative.")
        if not column.any():
            raise DataError(f"The weights {column.name!r} are all zero.")
        return replace(self, groups=columns, counts=column.to_numpy(dtype=float))

    def with_lengths(self, factors: Iterable[int], values: RowValues) -> "ReferenceGrid":
        """The grid with a `length_column` for each of these `mm()` factors, if the rows' `values` have its columns."""
        specification = self.design.specification
        columns = dict(self.groups)
        for number in (number for number in factors if has_members(specification, number, values)):
            members = {name: values.read(name, "effects") for name in group_columns(specification, [number])}
            rows = self.design.data.reset_index(drop=True).assign(**members)
            own = specification.replay(rows, groups=frozenset([number]), offset=self.offset)
            if own.dropped:
                name = specification.groupings[number].name
                warn(f"{own.dropped:,} rows have no member of {name}, and take weights of the typical size.")
            lengths = np.array(self.design.groupings[number].lengths)
            lengths[own.kept] = own.groupings[number].lengths
            columns[length_column(number)] = pd.Series(lengths)
        return replace(self, groups=columns)

    @cached_property
    def data(self) -> pd.DataFrame:
        """The columns that a mean reads, for the rows of `design`, which are numbered from 0."""
        specification = self.design.specification
        names = {*covariate_columns(specification), self.offset}
        if specification.bound_formula.family.weights_are_precisions:
            names.add(specification.bound_formula.weights)
        data = self.design.data[[name for name in self.design.data if name in names]]
        return data.reset_index(drop=True).assign(**self.groups)

    def choices(self, cells: pd.Index) -> pd.DataFrame:
        """The columns that each of some settings sets, with those of nested factors: one or more rows for each.

        A row has the number of its setting, and its share of that setting's average.
        """
        frame = cells.to_frame(index=False)[[name for name in cells.names if name is not None]]
        nested = self._nested_with(list(self.data) if self.equal else list(frame))
        if not nested:
            return frame.assign(**{CELL: np.arange(len(frame)), SHARE: 1.0})
        chosen = ({name: frame[name].iloc[number] for name in frame} for number in range(len(frame)))
        parts = (self._combinations(nested, own).assign(**own, **{CELL: number}) for number, own in enumerate(chosen))
        return pd.concat(parts, ignore_index=True)

    def rows(self, given: Collection[str], copies: int) -> tuple[pd.DataFrame, Floats]:
        """The rows without the columns that are `given`, and their weights. A setting takes so many `copies`."""
        if not self.equal:
            return self.data[[name for name in self.data if name not in given]], self._weights
        values = {name: own for name, own in self.equal_values.items() if name not in given}
        groups = self.data[[name for name in self.groups if name not in given and name not in values]]
        groups = groups.drop_duplicates() if groups.shape[1] else groups.head(1)
        if copies * len(groups) * np.prod([len(own) for own in values.values()], dtype=float) > _MAX_GRID_ROWS:
            raise VbglmmError(f'The factors make over {_MAX_GRID_ROWS:,} combinations. Use weights="rows".')
        grid = pd.DataFrame(list(product(*values.values())), columns=list(values)).merge(groups, how="cross")
        return grid, np.ones(len(grid))

    def with_nested(self, setting: dict[str, Any]) -> dict[str, Any]:
        """A setting that has, for each factor that nesting ties to it, the commonest level that goes with it."""
        if not (nested := self._nested_with(list(setting))):
            return setting
        choices = self._combinations(nested, setting)
        return dict(choices.nlargest(1, SHARE)[nested].to_dict("records")[0]) | setting

    @cached_property
    def _weights(self) -> Floats:
        """How many times each row of `design` counts."""
        if self.counts is not None:
            return self.counts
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

    @cached_property
    def equal_values(self) -> dict[str, list[Any]]:
        """As in emmeans: each level of a factor, both values of a covariate with two, and the mean of any other."""
        bound_formula, values = self.design.specification.bound_formula, {}
        covariates, groups = (
            bound_formula.columns_of(bound_formula.structure.covariates),
            bound_formula.columns_of(bound_formula.structure.groups),
        )
        of_scales = bound_formula.columns_of(bound_formula.structure.scale_variables)
        offsets = (*covariate_columns(self.design.specification), self.offset)
        for name, column in self.design.data.items():
            if name in of_scales and name not in covariates:
                values[name] = distinct_values(column).tolist()
            elif name not in covariates:
                if name in offsets or (name == bound_formula.weights and bound_formula.family.weights_are_precisions):
                    is_number = column.dtype.kind in "iufb"
                    values[name] = [self._mean(column)] if is_number else distinct_values(column).tolist()
            elif is_factor(self.design.specification, column) or column.nunique() == 2 or name in groups:
                values[name] = distinct_values(column).tolist()
            else:
                values[name] = [self._mean(column)]
        return values

    def _mean(self, column: pd.Series) -> Any:
        """A column's mean over the cases. It is taken as a move from that over the rows, which dates allow too."""
        centre = column.mean()
        if not np.ptp(self._weights):
            return centre
        return centre + ((column - centre) * (self._weights / self._weights.sum())).sum()

    @cached_property
    def parents(self) -> dict[str, list[str]]:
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
        return self.observed.data.assign(**{SHARE: weights})[~departs(fixed_departure(self.observed))]

    def observed_combinations(self, names: list[str]) -> pd.DataFrame:
        """The distinct values of some columns, over the observed rows that are estimable."""
        return self._estimable_data[names].drop_duplicates()

    def _nested_with(self, names: list[str]) -> list[str]:
        """The factors that are joined to any of these by a chain of nestings, parents first."""
        families, found = [{child, *parents} for child, parents in self.parents.items()], set[str]()
        for _ in families:
            found = found.union(*(family for family in families if not family.isdisjoint({*names, *found})))
        return sorted(found, key=lambda name: (len(self.parents.get(name, ())), name))

    def _combinations(self, nested: list[str], setting: dict[str, Any]) -> pd.DataFrame:
        """The levels of nested factors that go with a setting, and their shares: each parent's goes to its children.

        A setting that no levels go with gets those of any row, and is then found not to be estimable.
        """
        table = pd.DataFrame({SHARE: [1.0]})
        for name in nested:
            parents = self.parents.get(name, [])
            own = self._estimable_data.groupby([*parents, name], observed=True, sort=False)[SHARE].sum()
            own = own * 0.0 + 1.0 if self.equal else own
            own /= own.groupby(parents, observed=True).transform("sum") if parents else own.sum()
            rows = own.rename("(own)").reset_index()
            if name in setting:
                rows = rows[rows[name] == setting[name]].assign(**{"(own)": 1.0})
            shared = [column for column in rows if column in table]
            table = table.merge(rows, on=shared) if shared else table.merge(rows, how="cross")
            table[SHARE] *= table.pop("(own)")
        if not len(table):
            return self.observed.data[nested].head(1).assign(**{SHARE: 1.0})
        return table.assign(**{SHARE: table[SHARE] / table[SHARE].sum()})
