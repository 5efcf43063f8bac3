"""All that a model learned from its data about how to build its matrices, and the design that this gives on a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError, VbglmmError, warn
from vbglmm.families import Response
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.families.wrappers.several import Several
from vbglmm.formula.data.memory import require_memory
from vbglmm.formula.data.table import Table
from vbglmm.formula.data.values import texts
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.groups import Grouping, GroupingSpecification
from vbglmm.formula.design.layout import ColumnLayout, Term, terms_of
from vbglmm.formula.design.matrix import dense, departure, model_matrix
from vbglmm.formula.design.predictors import Predictors, predictor_columns
from vbglmm.formula.design.rank import recover_null_space
from vbglmm.formula.design.residual import ResidualSpecification
from vbglmm.formula.design.response import Encoding, add_up, read_offset, read_trials, read_weights, trials_nodes
from vbglmm.formula.design.state import read_state, write_state
from vbglmm.formula.parse.binding import BoundFormula
from vbglmm.formula.parse.terms import prefixed
from vbglmm.formula.syntax import column

GroupChoice = bool | Literal["fresh"] | frozenset[int]


class Part(NamedTuple):
    """One of several predictors. Unless it `is_response`, it is a level's log odds or a curve's parameter."""

    name: str
    is_response: bool


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """A formula with its levels, transforms and dropped columns fixed. It holds no rows.

    `others` has the columns of the formulas of `zero=` and the like, by argument. If it describes just one of
    a model's several predictors, that is its `part`.
    """

    bound_formula: BoundFormula
    encoding: Encoding
    covariates: tuple[Covariate, ...]
    fixed: ColumnLayout
    groupings: tuple[GroupingSpecification, ...]
    warnings: tuple[str, ...]
    others: Mapping[str, ColumnLayout] = field(default_factory=dict)
    residual: ResidualSpecification | None = None
    part: Part | None = None

    def __repr__(self) -> str:
        return f"Specification({self.formula!r}, family={self.bound_formula.family.name!r})"

    @property
    def formula(self) -> str:
        """The formula as it was typed."""
        return self.bound_formula.formula

    @property
    def response(self) -> str:
        """The response's name."""
        names = [node.name for node in self.bound_formula.structure.responses]
        return names[0] if len(names) == 1 else f"mvbind({', '.join(names)})"

    @property
    def success(self) -> str | None:
        """The label that counts as a success, if a binomial response is written as labels or booleans."""
        levels = self.encoding.levels
        return texts(levels)[1] if levels is not None and self.bound_formula.family.support.has_trials else None

    @property
    def successes(self) -> dict[str, str]:
        """By its name, the `success` of each of several responses that has one."""
        family = self.bound_formula.family
        if not isinstance(family, Several):
            return {}
        parts = zip(family.names, family.families, self.encoding.parts, strict=True)
        return {
            name: texts(encoding.levels)[1]
            for name, own, encoding in parts
            if encoding.levels is not None and own.support.has_trials
        }

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The names of the columns of X."""
        return self.fixed.names

    @property
    def intercept(self) -> int | None:
        """The intercept's column in X."""
        structure = self.bound_formula.structure
        return 0 if () in structure.fixed and not structure.parts else None

    @property
    def intercepts(self) -> list[int]:
        """The columns of X that are the intercept of any predictor."""
        names = {prefixed(block.predictor, "Intercept") for block in self.fixed.blocks if not block.parts}
        return [place for place, name in enumerate(self.fixed_names) if name in names]

    @cached_property
    def predictors(self) -> Predictors | None:
        """Which predictor each unknown adds to, unless there is just the one η."""
        return Predictors.of(self.bound_formula.family, self.fixed, self.groupings)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that the model reads."""
        return self.bound_formula.columns

    @property
    def dividers(self) -> tuple[GroupingSpecification, ...]:
        """Everything whose groups a piece of the data must hold whole: the factors, and then the errors' groups."""
        return self.groupings if self.residual is None else (*self.groupings, self.residual.grouping)

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each categorical covariate, by its name in the formula, such as "f" or "C(year)"."""
        return {variable.node.name: variable.levels for variable in self.covariates if variable.levels is not None}

    @property
    def terms(self) -> dict[str, Term]:
        """The fixed terms that have columns, by name."""
        return terms_of([self.fixed])

    def replay(
        self,
        newdata: Any,
        *,
        groups: GroupChoice = True,
        offset: Any = None,
        weights: Any = None,
        response: bool = False,
    ) -> Design:
        """The design of other rows. One with a missing value is not kept.

        With `groups=True`, a group that the fit did not see is numbered after its levels. With False, the grouping
        columns are not read, and all rows are in one unseen group. With "fresh", the levels are those of these rows.
        A set of factors' numbers is True for those, and False for the others.

        `offset` and `weights`, a column's name or an array, stand in for the fit's arguments of those names. Without
        `response`, the trials and weights are None unless the data have their columns, and are NaN where those are.
        """
        table = Table(newdata)
        bound_formula, arrays = _stand_in(self.bound_formula, table, offset=offset, weights=weights)
        structure = bound_formula.structure
        sizes = (
            *trials_nodes(bound_formula),
            *([] if bound_formula.weights is None else [column(bound_formula.weights)]),
        )
        offsets = (*bound_formula.offsets, *structure.other_offsets)
        read = [node for k, own in enumerate(self.groupings) if _choice(groups, k) for node in own.variables]
        nodes = (*structure.covariates, *offsets, *read)
        if bound_formula.family.has_shifted_mean:  # then even the mean depends on a row's sigma
            nodes += structure.scale_variables
        optional = (*sizes, *structure.residual_variables, *(structure.responses if self.encoding.parts else ()))
        required = bound_formula.columns_of((*structure.responses, *optional, *nodes) if response else nodes)
        for name in bound_formula.columns_of(offsets):
            if name not in table and name not in arrays:
                hint = (
                    "The fit's offset was an array: pass offset= too."
                    if name == "(offset)"
                    else table.explain_absence(name)
                )
                raise DataError(f"The model has an offset, and the new data lack it. {hint}")
        grouping = bound_formula.columns_of(structure.groups) if groups is True and not response else []
        for name in grouping:
            if name not in table and name not in arrays and name not in bound_formula.columns_of(structure.covariates):
                hint = 'For no group in particular, use effects="marginal" or "zero".'
                raise DataError(f"{table.explain_absence(name)} {hint}")
        present = (name for name in bound_formula.columns_of(optional) if name in table or name in arrays)
        source = table.select(dict.fromkeys((*required, *present)), arrays)
        frame = Frame(bound_formula, source, required, observed=response)
        return self._with_departures(self.apply(frame, groups=groups, response=response), frame, groups=groups)

    @property
    def population_layouts(self) -> tuple[ColumnLayout, ...]:
        """Those of every column that is not a random effect's."""
        return self.fixed, *self.others.values()

    @property
    def _layouts(self) -> tuple[ColumnLayout, ...]:
        return *self.population_layouts, *(layout for grouping in self.groupings for layout in grouping.own_layouts)

    @property
    def _lacks_null_space(self) -> bool:
        return any(layout.dropped and layout.null_space is None for layout in self._layouts)

    def _with_departures(self, design: Design, frame: Frame, *, groups: GroupChoice) -> Design:
        if self._lacks_null_space:
            warn(
                "This fit dropped columns, and its file does not say how they depend on the others. A result for an "
                "empty cell, or for a combination that the fitted data did not have, means nothing. Fit the model "
                "again to have such results marked."
            )
        groupings = tuple(
            replace(rows, departure=departure(frame, own.own_layouts))
            for own, rows in zip(self.groupings, design.groupings, strict=True)
        )
        whole = departure(frame, self._layouts if groups else self.population_layouts)
        return replace(design, groupings=groupings, departure=whole)

    def with_null_spaces(self, source: pd.DataFrame) -> Specification:
        """The specification with any null space that its file lacked, found again from the fitted table."""
        if not self._lacks_null_space:
            return self
        try:
            frame = Frame(self.bound_formula, source)
            groupings = tuple(
                replace(own, layouts=tuple(recover_null_space(layout, frame) for layout in own.layouts))
                for own in self.groupings
            )
            return replace(self, fixed=recover_null_space(self.fixed, frame), groupings=groupings)
        except VbglmmError:  # the user's functions were not given back, and then new data cannot be read either
            return self

    def apply(self, frame: Frame, *, groups: GroupChoice, response: bool) -> Design:
        """The design of a frame's rows."""
        read = self.encoding.read(frame) if response else None
        y, trials, weights = (None, *self._sizes(frame)) if read is None else (read.y, read.trials, read.weights)
        columns = self.encoding.of_new_rows(frame) if read is None else dict(read.columns)
        for argument, own in self.bound_formula.structure.others:
            shift = add_up(frame, own.offsets)
            require_memory(16 * frame.count * self.others[argument].size, f"The matrix of {argument}=")
            columns[argument] = np.column_stack([dense(model_matrix(frame, self.others[argument])), shift])
        columns |= predictor_columns(frame, self.bound_formula.structure)
        if self.residual is not None:
            columns[RESIDUAL] = self.residual.fitted_rows(frame) if response else self.residual.new_rows(frame)
        groupings = tuple(grouping.apply(frame, _choice(groups, k)) for k, grouping in enumerate(self.groupings))
        matrix, source = model_matrix(frame, self.fixed), frame.source
        offset = read_offset(frame)
        return Design(self, matrix, groupings, y, trials, weights, offset, source.index, frame.kept, source, columns)

    def _sizes(self, frame: Frame) -> tuple[Floats | None, Floats | None]:
        """The trials and the weights of new rows. A mean needs neither, so a row that lacks them is still kept."""

        def optional(names: list[str], read: Callable[[Frame], Any]) -> Floats | None:
            if not set(names) <= set(frame.source.columns):
                return None
            own = Frame(frame.bound_formula, frame.source, names, observed=False)
            values = np.full(len(own.kept), np.nan)
            if own.count:
                values[own.kept] = read(own)
            return values[frame.kept]

        weighted = frame.bound_formula.weights
        if weighted is not None and self.encoding.weights_are_trials:
            return optional([weighted], lambda own: read_trials(own, own.numbers(column(weighted)))), None
        weights = None if weighted is None else optional([weighted], read_weights)
        if not (parts := trials_nodes(self.bound_formula)):
            return None, weights
        return optional(
            self.bound_formula.columns_of(parts),
            lambda own: read_trials(own, np.sum([own.numbers(part) for part in parts], axis=0)),
        ), weights

    def to_state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The specification as data: a dict for JSON, and arrays of numbers or text. Functions are left out."""
        return write_state(
            self.bound_formula,
            self.encoding,
            self.covariates,
            self.fixed,
            self.groupings,
            self.warnings,
            self.others,
            self.residual,
        )

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], context: Mapping[str, Any] | None = None
    ) -> Specification:
        """The inverse of `to_state`. `context` gives back the user's functions, which only `replay` needs."""
        return cls(*read_state(state, arrays, context))


@dataclass(frozen=True, eq=False)
class Design:
    """A specification applied to a table. Every array holds the n kept rows, in the table's order.

    `y` counts successes for a binomial, and is None for new data. `trials`, `weights` and `offset` are None when
    absent. `index` and `kept` cover all of the table's rows. `source` holds the columns used, for all of them.
    `columns` are those of `Response`.

    `departure`, (n, dropped columns), is each dropped column less what the kept ones imply. A row, or any linear
    combination of rows, is estimable when none of its departures exceeds `ESTIMABLE` in size. The columns dropped
    from X and the other formulas come first, and then, if the groups were read, each grouping factor's. It is None for
    the fitted rows, and if nothing was dropped.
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
    columns: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    departure: sparse.csr_array | None = field(default=None, repr=False)

    @property
    def response(self) -> Response:
        """The rows as a family takes them."""
        assert self.y is not None
        return Response(self.y, self.trials, self.weights, self.columns)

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
            shape = (rows, (grouping.size + len(grouping.unseen)) * size)
            parts.append(
                sparse.csr_array((grouping.values.ravel(), indices.ravel(), np.arange(rows + 1) * size), shape)
            )
        return sparse.csr_array(sparse.hstack(parts, format="csr"))


def _choice(groups: GroupChoice, number: int) -> bool | str:
    """What `groups` says of one factor."""
    return number in groups if isinstance(groups, frozenset) else groups


def _stand_in(bound_formula: BoundFormula, table: Table, **arguments: Any) -> tuple[BoundFormula, dict[str, Any]]:
    """The formula bound to the given weights and offset in place of the fit's, and those of them that are arrays."""
    arrays = {}
    names: dict[str, Any] = {}
    for argument, value in arguments.items():
        if value is None:
            continue
        if getattr(bound_formula, argument) is None or (argument == "weights" and bound_formula.has_standard_errors):
            message = f"The model was fitted without {argument}=, so new data cannot have it."
            if argument == "offset" and (columns := bound_formula.columns_of(bound_formula.offsets)):
                message += f" The formula's offset reads {columns[0]!r}: set that in newdata, or in by= for a mean."
            raise DataError(message)
        names[argument] = value if isinstance(value, str) else f"({argument})"
        if not isinstance(value, str):
            arrays[names[argument]] = value
    return replace(bound_formula, columns=(*bound_formula.columns, *names.values()), **names), arrays
