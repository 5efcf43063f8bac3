"""Where the unknowns go in a model with related levels or smooths, and whether any factor leads."""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Integers
from vbglmm.covariance import Series
from vbglmm.linalg.analysis import Ties
from vbglmm.linalg.ordering import elimination_order
from vbglmm.model import Factor, Model

_MAX_TOUCHED = 8  # related levels in a typical lead group. It joins them all, at the cost of the cube of their number


def find_ties(model: Model, order: tuple[int, ...]) -> Ties | None:
    """None if every term can lead. Otherwise the trailing levels, of all factors together, go by minimum degree."""
    terms, factors = model.parameters.variance.terms, model.factors
    if all(term.can_lead for term in terms):
        return None
    related = {number: among for number in order if (among := terms[number].among) is not None}
    has_lead = terms[order[0]].can_lead
    if has_lead and related:
        touched = np.diff(_incidence(factors[order[0]].codes, [factors[number] for number in related]).indptr)
        has_lead = bool(np.mean(touched.astype(float) ** 2) <= _MAX_TOUCHED**2)
    trailing = [factors[number] for number in order[has_lead:]]
    widths = np.concatenate([np.full(factor.levels, factor.width) for factor in trailing])
    firsts = np.cumsum(widths) - widths
    moved = firsts.copy()
    if related and not (len(trailing) == 1 and isinstance(terms[order[-1]].among, Series)):  # which is banded as it is
        incidence = _incidence(factors[order[0]].codes if has_lead else np.arange(model.rows), trailing)
        priors = [
            related[number].graph()
            if number in related
            else sparse.csr_array((factors[number].levels,) * 2, dtype=bool)
            for number in order[has_lead:]
        ]
        levels = elimination_order(incidence.T @ incidence + sparse.block_diag(priors))
        moved[levels] = np.cumsum(widths[levels]) - widths[levels]
    places = np.repeat(moved - firsts, widths) + np.arange(widths.sum())

    edges, start = [np.empty((2, 0), np.int64)], 0
    for number, factor in zip(order[has_lead:], trailing, strict=True):
        unknowns = places[start : (start := start + factor.levels * factor.width)]
        if number in related:
            edges.append(np.array(related[number].expand(unknowns.reshape(factor.levels, -1))[:2]))
    row, column = np.hstack(edges)
    return Ties(places, row, column, has_lead)


def _incidence(groups: Integers, factors: list[Factor]) -> sparse.csr_array:
    """Which levels of some factors, side by side, each group of rows touches."""
    starts = np.cumsum([0, *(factor.levels for factor in factors)])
    columns = np.concatenate([start + factor.codes for start, factor in zip(starts, factors, strict=False)])
    entries = np.ones(len(columns), dtype=bool), (np.tile(groups, len(factors)), columns)
    return sparse.csr_array(entries, (groups.max() + 1, starts[-1]))
