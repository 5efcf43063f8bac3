"""Which groups go in which piece."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from vbglmm._util.arrays import Integers
from vbglmm.covariance import Field
from vbglmm.errors import VbglmmError
from vbglmm.model import Factor, Model
from vbglmm.model.capabilities import Case, Technique, obstacle, require
from vbglmm.policy import ROUTES

GROUPS_A_PIECE = 200  # the paper's choice
_MAX_PIECE = 4_000_000  # entries of the model matrices: about 50 MB once laid out
_MIN_PIECE, _ENOUGH_PIECES = 10_000, 8  # rows that repay a task's overhead, and pieces that keep a machine busy


def is_nested(inner: Factor, outer: Factor) -> bool:
    """Whether each level of `inner` occurs within one level of `outer`."""
    parent = np.empty(inner.levels, outer.codes.dtype)
    parent[inner.codes] = outer.codes
    return bool(np.array_equal(parent[inner.codes], outer.codes))


def outermost(factors: Sequence[Factor]) -> int | None:
    """The number of the factor within which all the others are nested. None if they are crossed, or there are none."""
    if not factors:
        return None
    number = min(range(len(factors)), key=lambda each: factors[each].levels)
    others = (factor for each, factor in enumerate(factors) if each != number)
    return number if all(is_nested(factor, factors[number]) for factor in others) else None


def describe(model: Model) -> Case:
    """The model as the table of capabilities sees it."""
    dividers = model.dividers
    factors, names = list(dividers.values()), list(dividers)
    if not factors or outermost(factors) is not None:
        return Case(model.parameters)
    outer = min(range(len(names)), key=lambda each: factors[each].levels)
    inner = next(each for each in range(len(names)) if not is_nested(factors[each], factors[outer]))
    return Case(model.parameters, (names[inner], names[outer]))


def units(model: Model) -> tuple[Integers, int]:
    """Each row's outermost group, and the number of those. With no grouping factor, each row is a group."""
    require(Technique.PIECES, describe(model))
    if not (dividers := model.dividers):
        return np.arange(model.rows), model.rows
    factor = min(dividers.values(), key=lambda each: each.levels)
    return factor.codes, factor.levels


def pieces_for_rows(rows: int, entries: float, exact: bool) -> int:
    """How many pieces suit rows with about so many entries each in X. The data alone decide, so that results repeat.

    A method that is not `exact` loses accuracy with each piece, so it gets only those that memory calls for.
    """
    return max(math.ceil(rows * (entries + 4) / _MAX_PIECE), exact * min(rows // _MIN_PIECE, _ENOUGH_PIECES))


def pieces_for_model(model: Model, exact: bool) -> int:
    """`pieces_for_rows` of a model that is in memory."""
    return min(pieces_for_rows(model.rows, model.X.nnz / model.rows, exact), units(model)[1])


def count_pieces(pieces: int | Literal["auto"], groups: int) -> int:
    """The number of pieces that a user's `pieces=` stands for."""
    if pieces == "auto":
        return max(round(groups / GROUPS_A_PIECE), 1)
    if pieces > groups:
        raise VbglmmError(f"pieces={pieces:,} is more than the {groups:,} groups that there are to divide.")
    return pieces


def assign(groups: int, pieces: int, seed: int) -> Integers:
    """Each group's piece, at random, with sizes that differ by at most one.

    Groups are numbered in the order of their labels, so the order of the rows does not matter.
    """
    return np.random.default_rng([seed, groups]).permutation(groups) % pieces


def rows_by_piece(piece_of_row: Integers, pieces: int) -> list[Integers]:
    """The rows of each piece, in their original order."""
    order = np.argsort(piece_of_row.astype(np.min_scalar_type(pieces)), kind="stable")  # a radix sort, for small types
    return np.split(order, np.cumsum(np.bincount(piece_of_row, minlength=pieces))[:-1])


def partition(model: Model, pieces: int | Literal["auto"], seed: int) -> list[Integers]:
    """The rows of each piece. "auto" gives about `GROUPS_A_PIECE` outermost groups a piece."""
    codes, groups = units(model)
    count = count_pieces(pieces, groups)
    return rows_by_piece(assign(groups, count, seed)[codes], count)


def pilot_sample(model: Model, seed: int) -> Model | None:
    """A random sample of whole groups or a window on a large field, or None if fitting one first would save nothing.

    Without a field, a Gaussian response needs its rows only once in any case.
    """
    for number, term in enumerate(model.parameters.variance.terms):
        if isinstance(term.among, Field) and not term.among.is_banded:
            count = term.among.levels // ROUTES.sites_per_pilot_site
            if count >= ROUTES.least_pilot_sites:
                return _within_window(model, number, *term.among.window(count))
    if model.parameters.family.is_quadratic or not model.factors:
        return None
    factor = min(model.factors, key=lambda each: each.levels)
    has_enough_groups = factor.levels >= ROUTES.groups_per_pilot_group * ROUTES.least_pilot_groups
    if not has_enough_groups or obstacle(Technique.PILOT, describe(model)):
        return None
    share = max(ROUTES.groups_per_pilot_group, factor.levels // ROUTES.most_pilot_groups)
    return model.take(np.flatnonzero((assign(factor.levels, share, seed) == 0)[factor.codes]))[0]


def _within_window(model: Model, number: int, sites: Integers, field: Field) -> Model:
    """The model of the rows at some sorted `sites` of factor `number`, which have this `field`."""
    variance = model.parameters.variance
    inside, _ = model.take(np.flatnonzero(np.isin(model.factors[number].codes, sites)))
    factors, terms = list(inside.factors), list(variance.terms)
    codes = sites.searchsorted(factors[number].codes).astype(np.int32)
    factors[number] = Factor(codes, factors[number].values, len(sites))
    terms[number] = replace(terms[number], among=field)
    parameters = replace(model.parameters, variance=replace(variance, terms=tuple(terms)))
    return replace(inside, parameters=parameters, factors=tuple(factors))
