"""Whether weights that multiply the log-likelihood count cases, or are a survey's, which count a population."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from vbglmm.families.support import is_fractional
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.response import Encoding, read_weights
from vbglmm.formula.parse.binding import BoundFormula

_LARGEST_MEAN = 1.5  # of weights that cannot be counts. Beyond it, intervals are a fifth too narrow or worse
_FEW_CASES, _SHARE_WITH_FEW = 10.0, 0.01  # a table of counts usually has some cells this small, and a survey none
_FEWEST_ROWS = 30  # a smaller table cannot show whether it lists every outcome
_SHARE_COMPLETE = 2 / 3  # of the rows. A sample reaches a half at most, with two binary rows in each cell
_MAX_SENT_CELLS = 20_000  # by one part


class _WeightSums(NamedTuple):
    """Sums over the rows."""

    rows: float
    weight: float
    fractional: float
    few_cases: float
    proportions: float


def weight_warnings(bound_formula: BoundFormula, encoding: Encoding, map_partitions: MapPartitions) -> list[str]:
    """A warning if the weights' size would set the width of the intervals, though they do not count cases."""
    if bound_formula.weights is None or bound_formula.family.weights_are_precisions:
        return []
    totals = _WeightSums(*np.sum(map_partitions(partial(_add_up, encoding=encoding)), axis=0))
    mean = totals.weight / totals.rows
    if totals.proportions:  # the weights are their trials
        return []
    if totals.fractional:
        are_shares = math.isclose(totals.weight, 1.0, rel_tol=0.01)
        is_survey = mean > _LARGEST_MEAN or are_shares
    else:
        are_large = totals.rows >= _FEWEST_ROWS and totals.few_cases < _SHARE_WITH_FEW * totals.rows
        is_survey = are_large and not _lists_every_outcome(map_partitions(partial(_count_cells, encoding=encoding)))
    if not is_survey:
        return []
    harm = f"{mean**0.5:,.1f} times too narrow" if mean > 1.0 else f"{mean**-0.5:,.1f} times too wide"
    return [
        f"The weights look like a survey's. Each is taken for a number of cases, so the {totals.rows:,.0f} rows count "
        f"as {totals.weight:,.0f}. Unless that many were observed, intervals are up to {harm}. Rescale the weights to "
        f"a mean of 1: divide them by their mean, {mean:.6g}."
    ]


def _add_up(frame: Frame, encoding: Encoding) -> _WeightSums:
    weights, response = read_weights(frame), encoding.read(frame)
    assert weights is not None
    is_proportion = encoding.weights_are_trials & (response.y > 0.0) & (response.y < response.size)
    few_cases = int(np.count_nonzero(weights < _FEW_CASES))
    return _WeightSums(len(weights), weights.sum(), is_fractional(weights).sum(), few_cases, is_proportion.sum())


def _count_cells(frame: Frame, encoding: Encoding) -> pd.Series:
    """The number of rows by cell and outcome, where a cell is a hash of all the predictors. The first are a sample."""
    bound_formula, response = frame.bound_formula, encoding.read(frame)
    structure = bound_formula.structure
    columns = bound_formula.columns_of((*structure.covariates, *structure.groups, *bound_formula.offsets))
    cells = np.zeros(frame.count, np.uint64)
    if columns:
        cells = pd.util.hash_pandas_object(frame.source.loc[frame.kept, columns], index=False).to_numpy()
    rows = pd.DataFrame({"cell": cells, "outcome": response.y / response.size})
    return rows.groupby(["cell", "outcome"]).size().iloc[:_MAX_SENT_CELLS]


def _lists_every_outcome(parts: list[pd.Series]) -> bool:
    """Whether the rows are a table of large counts, and not a sample.

    A cell of such a table has a run of several outcomes. Each has one row, or equally many if the table has more
    margins than the model. A sample's cell has its outcomes by chance.
    """
    table = pd.concat(parts).groupby(level=["cell", "outcome"]).sum().reset_index(name="rows")
    for part in parts:
        if len(part) == _MAX_SENT_CELLS:  # it has sent nothing of the cells beyond its last
            table = table[table["cell"] <= part.index[-1][0]]
    cells = table.assign(rank=table["outcome"].rank(method="dense")).groupby("cell")
    outcomes, rows = cells.size(), cells["rows"]
    is_run = (outcomes > 1) & (cells["rank"].max() - cells["rank"].min() + 1 == outcomes)
    is_complete = is_run & (rows.min() == rows.max())
    return bool(rows.sum()[is_complete].sum() > _SHARE_COMPLETE * table["rows"].sum())
