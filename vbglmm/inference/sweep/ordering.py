"""Where the unknowns go in a model with related levels, smooths or correlated errors, and whether any factor leads."""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Integers
from vbglmm.covariance.levels import Entries, LevelPrecision
from vbglmm.linalg.analysis import TrailingOrder
from vbglmm.linalg.ordering import elimination_order
from vbglmm.model import Factor, Model

_MAX_TOUCHED = 8  # related levels in a typical lead group. It joins them all, at the cost of the cube of their number


def order_trailing(model: Model, order: tuple[int, ...]) -> TrailingOrder | None:
    """The order of the trailing effects, given that of the factors. None if every term can lead, and none need move."""
    terms = model.parameters.variance.terms
    if model.errors is None and all(term.can_lead for term in terms):
        return None
    if not terms:
        nothing = np.empty(0, np.int64)
        return TrailingOrder(nothing, nothing, nothing, has_lead=False)
    has_lead = model.errors is None and _has_lead(model, order)
    numbers = order[1:] if has_lead else order
    factors = [model.factors[number] for number in numbers]

    # The levels of all the trailing factors are ordered together, and each keeps its effects side by side.
    widths = np.concatenate([np.full(factor.levels, factor.width) for factor in factors])
    groups = model.factors[order[0]].codes if has_lead else np.arange(model.rows)
    levels = _level_order(groups, factors, [terms[number].among for number in numbers])
    old_starts = np.cumsum(widths) - widths
    new_starts = np.empty_like(old_starts)
    new_starts[levels] = np.cumsum(widths[levels]) - widths[levels]
    places = np.repeat(new_starts - old_starts, widths) + np.arange(widths.sum())

    edges = [np.empty((2, 0), np.int64)]
    ends = np.cumsum([factor.levels * factor.width for factor in factors])
    for number, factor, unknowns in zip(numbers, factors, np.split(places, ends[:-1]), strict=True):
        among = terms[number].among
        if among is not None:
            entries = among.entries.expand(unknowns.reshape(factor.levels, -1))
            edges.append(np.array([entries.row, entries.column]))
    row, column = np.hstack(edges)
    return TrailingOrder(places, row, column, has_lead)


def with_tied_rows(trailing: TrailingOrder, design: sparse.csr_array, errors: Entries) -> TrailingOrder:
    """With ties between the unknowns of any two rows of the `design` that the precision of their `errors` joins."""
    if not len(trailing.places):  # β alone is dense in any case
        return trailing
    touches = sparse.csr_array((np.ones(design.nnz, dtype=bool), design.indices, design.indptr), design.shape)
    row, column = (touches.T @ (errors.graph(design.shape[0]) @ touches)).tocoo().coords
    kept = (column <= row) & (column < len(trailing.places))
    return trailing._replace(row=np.append(trailing.row, row[kept]), column=np.append(trailing.column, column[kept]))


def _has_lead(model: Model, order: tuple[int, ...]) -> bool:
    """Whether the first factor can lead, without its groups joining too many related levels."""
    terms = model.parameters.variance.terms
    if not terms[order[0]].can_lead:
        return False
    related = [model.factors[number] for number in order if terms[number].among is not None]
    if not related:
        return True
    touched = np.diff(_incidence(model.factors[order[0]].codes, related).indptr)
    return bool(np.mean(touched.astype(float) ** 2) <= _MAX_TOUCHED**2)


def _level_order(groups: Integers, factors: list[Factor], relations: list[LevelPrecision | None]) -> Integers:
    """The levels of some factors, side by side, by minimum degree. Levels are joined by a group or by their prior."""
    is_banded = len(factors) == 1 and relations[0] is not None and relations[0].is_banded
    if is_banded or all(among is None for among in relations):
        return np.arange(sum(factor.levels for factor in factors))
    incidence = _incidence(groups, factors)
    priors = [
        sparse.csr_array((factor.levels, factor.levels), dtype=bool) if among is None else among.graph()
        for factor, among in zip(factors, relations, strict=True)
    ]
    return elimination_order(incidence.T @ incidence + sparse.block_diag(priors))


def _incidence(groups: Integers, factors: list[Factor]) -> sparse.csr_array:
    """Which levels of some factors, side by side, each group of rows touches."""
    starts = np.cumsum([0, *(factor.levels for factor in factors)])
    columns = np.concatenate([start + factor.codes for start, factor in zip(starts, factors, strict=False)])
    entries = np.ones(len(columns), dtype=bool), (np.tile(groups, len(factors)), columns)
    return sparse.csr_array(entries, (groups.max() + 1, starts[-1]))
