"""A fitted design with a new response, for `Fit.refit`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError, VbglmmError, warn
from vbglmm.families.support import BOUNDS, CATEGORY, COUNTS, read_counts
from vbglmm.families.wrappers.several import RESPONSES, TRIALS, Several
from vbglmm.formula import (
    SHOWN_ROWS,
    BoundFormula,
    Design,
    Encoding,
    Frame,
    list_rows,
    listing,
    resolve,
    scores_of,
    texts,
)
from vbglmm.results.predict.responses import outcomes_of
from vbglmm.results.row_values import RowValues

_NAME = "The new response"
_SLACK = 1e-6  # in a number of successes that is a proportion times the trials


def with_response(design: Design, response: Any) -> Design:
    """The design with a `response` for each of its table's rows, in the form that `Fit.simulate` gives.

    Its `source` keeps the old response's columns, since a transformed or censored response cannot be put back in them.
    So nothing may read the response from there again.
    """
    specification = design.specification
    if not all(grouping.bars for grouping in specification.groupings):
        raise VbglmmError("refit() cannot use a fit that version 0.1.0 saved. Fit the model again.")
    _require_not_read(specification.bound_formula)
    if specification.bound_formula.survival is not None:
        return _with_censored(design, response)
    if (outcomes := outcomes_of(specification)) is not None:
        return _with_outcomes(design, response, outcomes)
    if isinstance(response, pd.DataFrame) and response.shape[1] == 1:
        response = response.iloc[:, 0]
    if isinstance(response, str):
        raise VbglmmError(f"refit() takes the new response's values, as in refit(data[{response!r}]).")
    column = _without_missing(RowValues(design).read(response, "response"))
    family = specification.bound_formula.family
    if family.support.is_ordered:
        return _with_levels(design, _level_numbers(specification.encoding, column))
    if family.support.has_levels:
        codes = _level_numbers(specification.encoding, column)
        counts = np.eye(design.columns[COUNTS].shape[1])[codes]
        return replace(_with_counts(design, counts), y=codes + 1.0, trials=None)
    y = _values(specification.encoding, column)
    refuse = _Refusal(design)
    if family.support.has_trials:
        y = _successes(design, y, refuse)
    else:
        y = family.support.read(y, _NAME, family.name, refuse)
    if not np.ptp(y / design.response.size):
        raise DataError(f"{_NAME} is constant ({y[0]:g}), so there is nothing to model.")
    return replace(design, y=y)


def _require_not_read(bound_formula: BoundFormula) -> None:
    """Refuse a response that a right side reads, as a mediator is, since the design would keep its old values.

    A change from a baseline is not read merely because its baseline is.
    """
    structure = bound_formula.structure
    read = bound_formula.columns_of(
        (*structure.covariates, *structure.offsets, *structure.other_offsets, *structure.groups)
    )
    for response in structure.responses:
        measured = response.children[0] if response.calls("cbind") else response
        if set(bound_formula.columns_of([measured])) <= set(read):
            raise VbglmmError(
                f"refit() keeps the design, but {response.name!r} is both a response and on the right of a formula. "
                "Use vbglmm.fit on a table with the new values."
            )


def _with_outcomes(design: Design, table: Any, outcomes: pd.Index) -> Design:
    """The design with a `table` of several responses or of counts. A response stays missing where it was."""
    if not (isinstance(table, pd.DataFrame) and set(outcomes) <= set(table.columns) and len(table) == len(design.kept)):
        raise VbglmmError(
            f"refit() takes a table with a row for each of the data's, and the columns {listing(outcomes)}."
        )
    columns = [RowValues(design).read(table[name], "response") for name in outcomes]
    family, refuse = design.specification.bound_formula.family, _Refusal(design)
    if not isinstance(family, Several):
        counts = [read_counts(refuse, _numbers(_without_missing(column)), _NAME) for column in columns]
        return _with_counts(design, np.column_stack(counts))
    responses = design.columns[RESPONSES].copy()
    for number, (own, column) in enumerate(zip(family.families, columns, strict=True)):
        name = f"The new {outcomes[number]!r}"
        is_seen = ~np.isnan(responses[:, number])
        y = np.full(len(is_seen), own.support.example)
        y[is_seen] = _values(design.specification.encoding.parts[number], _without_missing(column[is_seen], name))
        responses[is_seen, number] = y[is_seen]
        if own.support.has_trials:
            y = read_counts(refuse, np.where(is_seen, y, 0.0), name) / design.columns[TRIALS][:, number]
        own.support.read(y, name, own.name, refuse)
    return replace(design, columns={**design.columns, RESPONSES: responses})


def _with_counts(design: Design, counts: Floats) -> Design:
    """The design with these counts of each category, (n, K)."""
    if not counts.any(axis=0).all():
        raise DataError(f"{_NAME} lacks some of the levels. Fit it with vbglmm.fit, which learns them afresh.")
    return replace(design, y=counts[:, 0].copy(), trials=counts.sum(axis=1), columns={**design.columns, COUNTS: counts})


class _Refusal:
    """Raises an error that names the rows of a design in which something is wrong, if there are any."""

    def __init__(self, design: Design) -> None:
        self._design = design

    def __call__(self, bad: Booleans, problem: str, values: Floats, advice: str = "", /) -> None:
        if bad.any():
            labels = self._design.index[self._design.kept][bad][:SHOWN_ROWS]
            shown = [f"{label} ({value:g})" for label, value in zip(labels, values[bad], strict=False)]
            raise DataError(f"{problem} in {list_rows(shown, int(bad.sum()))}. {advice}".strip())


def _without_missing(column: pd.Series, name: str = _NAME) -> pd.Series:
    if missing := int(column.isna().sum()):
        raise DataError(f"{name} is missing in {missing:,} of the fitted rows. To leave rows out, use vbglmm.fit.")
    return column


def _values(encoding: Encoding, column: pd.Series) -> Floats:
    """A response's numbers. A binary one may be given by the labels that were fitted."""
    has_labels = encoding.levels is not None and column.dtype.kind not in "iufb"
    return np.asarray(_level_numbers(encoding, column), float) if has_labels else _numbers(column)


def _numbers(column: pd.Series) -> Floats:
    if column.dtype.kind not in "iufb":
        raise DataError(f"{_NAME} must be numbers, as the fitted one was, and not {listing(column.unique().tolist())}.")
    values = column.to_numpy(dtype=float, copy=True)
    if not np.isfinite(values).all():
        raise DataError(f"{_NAME} is infinite in some rows.")
    return values


def _successes(design: Design, values: Floats, refuse: _Refusal) -> Floats:
    """The numbers of successes, from those or from proportions, as the fitted response was given."""
    trials = design.response.size
    if design.specification.encoding.weights_are_trials:
        values = values * trials
        values = np.where(np.abs(values - np.rint(values)) < _SLACK, np.rint(values), values)
    successes = read_counts(refuse, values, "The new number of successes")
    refuse(successes > trials, "The new successes exceed the trials", successes)
    return successes


def _level_numbers(encoding: Encoding, column: pd.Series) -> Any:
    """Each row's position among the fitted response's levels."""
    levels = encoding.levels
    assert levels is not None
    if column.dtype.kind in "iuf" and levels.dtype.kind != "O":
        numbers = pd.Index(levels.to_numpy(dtype=float)).get_indexer(column.to_numpy(dtype=float))
    else:
        numbers = pd.Index(texts(levels)).get_indexer(texts(pd.Index(column.tolist())))
    if (numbers < 0).any():
        unknown = column[numbers < 0].unique().tolist()
        raise DataError(f"{_NAME} has {listing(unknown)}, and the fitted one's levels are {listing(levels, 10)}.")
    return numbers


def _with_levels(design: Design, numbers: Any) -> Design:
    """The design with an ordinal response at these levels. Any level that has no rows goes, as it would in a fit."""
    specification = design.specification
    levels = specification.encoding.levels
    assert levels is not None
    used, numbers = np.unique(numbers, return_inverse=True)
    if len(used) == 1:
        raise DataError(f"{_NAME} is constant ({listing(levels[used])}), so there is nothing to model.")
    if len(used) < len(levels):
        warn(f"Dropped {listing(levels.delete(used))} from the levels of the new response: no rows.")
        specification = replace(specification, encoding=Encoding(levels[used]))
    columns = {**design.columns, CATEGORY: numbers}
    return replace(design, specification=specification, y=scores_of(levels[used])[numbers], columns=columns)


def _with_censored(design: Design, response: Any) -> Design:
    """The design with the two arguments of `Surv()` from the columns of a table or an array."""
    bound_formula = design.specification.bound_formula
    assert bound_formula.survival is not None
    if np.ndim(response) != 2 or np.shape(response)[1] != 2:
        raise VbglmmError(
            "refit() needs two columns for a Surv() response: the time and the event, or the two bounds. Simulated "
            "times are not censored, so censor them as the study would."
        )
    values = RowValues(design)
    parts = (part for _, part in response.items()) if isinstance(response, pd.DataFrame) else np.transpose(response)
    table = dict(zip(("first", "second"), (values.read(part, "response") for part in parts), strict=True))
    formula = f'Surv(first, second, type = "{bound_formula.survival.kind}") ~ 1'
    frame = Frame(*resolve(formula, table, bound_formula.family.plain), missing="raise")
    read = Encoding().read(frame)
    if not np.isfinite(read.columns[BOUNDS]).any(axis=0).all():
        raise DataError(f"{_NAME} is censored on the same side in every row, so it sets no limit there.")
    return replace(design, y=read.y, columns={**design.columns, **read.columns})
