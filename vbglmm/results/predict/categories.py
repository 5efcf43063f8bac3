"""What is predicted of a response that has levels: the probability of each, and an ordinal η with no intercept."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.formula import Specification, scores_of
from vbglmm.results.intervals import COLUMNS, summarise
from vbglmm.results.predict.by_row import RowParameters
from vbglmm.results.predict.rows import PredictorRows


def levels_of(specification: Specification) -> pd.Index | None:
    """Those of an ordinal or a categorical response, and None for any other."""
    levels = specification.encoding.levels
    has_levels = specification.bound_formula.family.support.has_levels
    if levels is None or not has_levels:
        return None
    return levels.rename(
        "level" if specification.bound_formula.structure.response.calls("cbind") else specification.response
    )


def probability_columns(levels: pd.Index) -> pd.MultiIndex:
    """Each of the usual columns, for each level."""
    return pd.MultiIndex.from_product([COLUMNS, levels])


def probability_summary(own: RowParameters, eta: Floats, tails: Floats) -> Floats:
    """(n, 4 K) summaries in the order of `probability_columns`, from draws of η, (n, draws)."""
    levels = [summarise(draws, tails) for draws in own.family.probabilities(eta, own.values)]
    return np.stack(levels, axis=2).reshape(len(eta), -1)


def score_summary(probabilities: Floats, levels: pd.Index, tails: Floats) -> Floats:
    """(n, 4) summaries of a new observation's score, from those of the probabilities of the ordered `levels`."""
    chances, scores = probabilities[:, : len(levels)], scores_of(levels)
    mean = chances @ scores
    sd = np.sqrt(np.sum(chances * (scores - mean[:, None]) ** 2, axis=1))
    ends = scores[(np.cumsum(chances[:, :-1], axis=1)[:, :, None] < tails).sum(axis=1)]
    return np.column_stack([mean, sd, np.where(np.isnan(mean)[:, None], np.nan, ends)])


def without_intercept(rows: PredictorRows) -> PredictorRows:
    """The rows of the linear predictor that users see, whose intercept is in the thresholds."""
    return replace(rows, X=sparse.hstack([sparse.csr_array((len(rows), 1)), rows.X[:, 1:]], format="csr"))


def as_labels(scores: pd.DataFrame, specification: Specification) -> pd.DataFrame:
    """Simulated scores as categoricals, unless they are the levels themselves."""
    levels, is_ordered = levels_of(specification), specification.bound_formula.family.support.is_ordered
    assert levels is not None
    known = pd.Index(scores_of(levels) if is_ordered else np.arange(1.0, len(levels) + 1))
    if levels.dtype.kind != "O" and np.array_equal(known, levels):
        return scores
    columns = {
        name: pd.Categorical.from_codes(known.get_indexer(own), levels.rename(None), ordered=is_ordered)
        for name, own in scores.items()
    }
    return pd.DataFrame(columns, scores.index)
