"""What is predicted of an ordinal response: each level's probability, and a linear predictor with no intercept."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.formula import Specification, scores_of
from vbglmm.results.intervals import COLUMNS, summarise
from vbglmm.results.predict.by_row import RowParameters
from vbglmm.results.predict.rows import PredictorRows


def levels_of(specification: Specification) -> pd.Index | None:
    """Those of an ordinal response, and None for any other."""
    levels = specification.encoding.levels
    is_ordered = specification.bound_formula.family.support.is_ordered
    return levels.rename(specification.response) if levels is not None and is_ordered else None


def probability_columns(levels: pd.Index) -> pd.MultiIndex:
    """Each of the usual columns, for each level."""
    return pd.MultiIndex.from_product([COLUMNS, levels])


def level_probabilities(own: RowParameters, eta: Floats) -> Iterator[Floats]:
    """Each level's probability in turn, (n, draws), from draws of η."""
    below: list[Any] = [own.family.link.inverse(threshold - eta) for threshold in own.family.thresholds(own.values)]
    return (np.subtract(high, low) for low, high in zip([0.0, *below], [*below, 1.0], strict=True))


def probability_summary(own: RowParameters, eta: Floats, tails: Floats) -> Floats:
    """(n, 4 K) summaries in the order of `probability_columns`, from draws of η, (n, draws)."""
    levels = [summarise(draws, tails) for draws in level_probabilities(own, eta)]
    return np.stack(levels, axis=2).reshape(len(eta), -1)


def without_intercept(rows: PredictorRows) -> PredictorRows:
    """The rows of the linear predictor that users see, whose intercept is in the thresholds."""
    return replace(rows, X=sparse.hstack([sparse.csr_array((len(rows), 1)), rows.X[:, 1:]], format="csr"))


def as_labels(scores: pd.DataFrame, levels: pd.Index) -> pd.DataFrame:
    """Simulated scores as ordered categoricals, unless they are the levels themselves."""
    known = pd.Index(scores_of(levels))
    if levels.dtype.kind != "O" and np.array_equal(known, levels):
        return scores
    columns = {
        name: pd.Categorical.from_codes(known.get_indexer(own), levels.rename(None), ordered=True)
        for name, own in scores.items()
    }
    return pd.DataFrame(columns, scores.index)
