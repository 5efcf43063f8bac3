"""Finds what in the data lets some coefficients go to infinity, and says it in the formula's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm._util.matrices import Matrix
from vbglmm.families.support import SURV
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.formula import ColumnLayout, brief, listing, texts
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.layout import ColumnBlock, terms_of
from vbglmm.model.widening import FIXED
from vbglmm.review.identification.cone import Limits, Sides, orthonormal_basis, unlimited_directions
from vbglmm.review.predictors import Parts, Predictor

_MAX_CELLS = 1 << 12  # of one term. Their columns are held as a dense matrix
_SAME_KEY = 1e-11  # keys are sums of a few numbers near 1


class Rows(NamedTuple):
    """A part's rows, for one predictor: the user's `columns`, the response, and which rows the model fits exactly."""

    columns: Matrix
    y: Floats
    sides: Sides
    is_exact: Booleans
    limits: Limits


class _Tally(NamedTuple):
    """How many rows a cell has, how many cannot fall, how many cannot rise, and how many are not zero."""

    rows: float
    held_up: float
    held_down: float
    not_zero: float


@dataclass(frozen=True)
class _Cells:
    """The cells of a term of factors, with their `labels`. A row's columns @ `weights` are its cell's key."""

    labels: list[str]
    keys: Floats
    weights: Floats

    @classmethod
    def of(cls, layout: ColumnLayout, variables: list[Covariate]) -> "_Cells | None":
        """A numeric column is taken for a factor with the levels 0 and 1, and `tally` shows whether it is one."""
        factors = {
            each: each if each.levels is not None else replace(each, levels=pd.Index([0, 1])) for each in variables
        }
        words = [texts(factor.levels) for factor in factors.values() if factor.levels is not None]
        sizes = [len(each) for each in words]
        if any(each.width for each in variables) or math.prod(sizes) > _MAX_CELLS:
            return None
        codes = np.indices(sizes).reshape(len(sizes), -1)
        grid = dict(zip(factors.values(), codes, strict=True))
        generator, keys, weights, first = np.random.default_rng(0), np.zeros(codes.shape[1]), np.zeros(layout.size), 0
        for block in layout.blocks:
            span, first = slice(first, first + block.size), first + block.size
            if block.parts and all(variable in factors for variable, _ in block.parts):
                weights[span] = generator.uniform(1.0, 2.0, block.size)
                weights[list(layout.dropped)] = 0.0
                parts = tuple((factors[each], reduced or each.levels is None) for each, reduced in block.parts)
                keys += ColumnBlock(block.term, parts).at(grid, len(keys)) @ weights[span]
        labels = [":".join(each[code] for each, code in zip(words, cell, strict=True)) for cell in codes.T]
        return cls(labels, keys, weights[layout.kept])

    def tally(self, rows: Rows) -> Floats:
        """A `_Tally` for each cell, and a last one for rows in none, (cells + 1, 4). Cells with one key get no rows."""
        order, own = np.argsort(self.keys), rows.columns @ self.weights
        first, stop = (np.searchsorted(self.keys[order], own + margin) for margin in (-_SAME_KEY, _SAME_KEY))
        cells = np.where(stop > first, order[np.minimum(first, len(order) - 1)], len(order))
        return _tally(rows, cells, len(order) + 1, stop <= first + 1)


def _tally(rows: Rows, cells: Integers, count: int, counts: Booleans | bool = True) -> Floats:
    marks = np.ones(len(cells), dtype=bool), ~rows.sides.falls, ~rows.sides.rises, rows.y != 0.0
    return np.column_stack([np.bincount(cells, mark & counts, count) for mark in marks])


def explain_separation(
    predictor: Predictor, layout: ColumnLayout, rows: Parts, is_involved: Booleans, is_exact: bool
) -> tuple[str, ...]:
    """Sentences on the cells whose rows all pull one way, and on the terms that separate the outcomes by themselves.

    `is_involved` marks the coefficients that can go to infinity. `is_exact` says that the model fits some rows exactly.
    """
    whole = rows.total(lambda part: _tally(part, np.zeros(len(part.y), dtype=np.intp), 1))[0]
    if statement := _statement(predictor, _Tally(*whole), is_exact):
        return (f"{statement}.",)
    terms = {name: term.columns for name, term in terms_of([layout]).items() if name != "Intercept"}
    involved = [name for name, columns in terms.items() if is_involved[list(columns)].any()]
    sentences, explained = list[str](), set[Covariate]()
    for name in terms:
        variables = _variables(layout, name)
        if not explained.isdisjoint(variables):
            continue
        found = list(_cell_sentences(predictor, name, _Cells.of(layout, variables), rows, is_exact))
        if not found and not is_exact and name in involved and _separates(predictor, layout, terms[name], rows):
            found = [f"{brief(name)!r} separates {_kinds(predictor)}."]
        if found:
            sentences += found
            explained.update(variables)
    if sentences:
        return tuple(sentences)
    if is_exact:
        return ("The model fits some of the rows exactly.",)
    return (f"A combination of {listing(involved)} separates {_kinds(predictor)}.",)


def _variables(layout: ColumnLayout, term: str) -> list[Covariate]:
    blocks = (block for block in layout.blocks if block.term == term)
    return [variable for variable, _ in max(blocks, key=lambda block: len(block.parts)).parts]


def _cell_sentences(
    predictor: Predictor, term: str, cells: _Cells | None, rows: Parts, is_exact: bool
) -> Iterator[str]:
    if cells is None:
        return
    *tallies, outside = (_Tally(*each) for each in rows.total(cells.tally))
    if outside.rows:
        return
    labels: dict[str, list[str]] = {}
    for label, tally in zip(cells.labels, tallies, strict=True):
        if statement := _statement(predictor, tally, is_exact):
            labels.setdefault(statement, []).append(label)
    for statement, own in labels.items():
        yield f"{statement} where {brief(term)!r} is {listing(own)}."


def _statement(predictor: Predictor, tally: _Tally, is_exact: bool) -> str | None:
    """What is true of a cell's outcomes, if its rows all let the predictor go the same way."""
    family, rises = predictor.moments.parameters.family, not tally.held_down
    if not tally.rows or (tally.held_up and tally.held_down):
        return None
    if predictor.argument not in (FIXED, DISPERSION):
        return "Every outcome is zero" if rises else "No outcome is zero"
    can_be_zero = family.has_zeros or family.support.counts_from_zero or family.support.has_zero_mass
    if not tally.not_zero and can_be_zero and not family.support.has_trials:
        return "Every outcome is zero"
    if is_exact:
        return "The response is constant, or is fitted exactly,"
    if SURV in family.arguments:
        return "Every outcome is censored"
    if family.weights_are_precisions:  # a Gaussian, whose mean under a log link can only approach zero
        return "No outcome is above zero"
    if family.support.has_trials or family.support.is_ordered or family.support.has_one_mass:
        is_highest = rises if predictor.argument == FIXED else bool(tally.not_zero)
        return f"Every outcome is {family.support.extremes[is_highest]}"
    return "Every count that is not zero is as low as it can be"


def _kinds(predictor: Predictor) -> str:
    """The two kinds of outcome that a covariate can separate."""
    family = predictor.moments.parameters.family
    if SURV in family.arguments:
        return "the censored outcomes from the others"
    if family.support.is_ordered:
        return "the lower levels from the higher"
    if family.support.has_trials and predictor.argument == FIXED:
        return "the successes from the failures"
    if family.support.has_one_mass:
        return "the outcomes of 0 or 1 from the others"
    if family.has_zeros or not family.support.is_discrete:
        return "the zeros from the other outcomes"
    return "the lowest counts from the others"


def _separates(predictor: Predictor, layout: ColumnLayout, columns: tuple[int, ...], rows: Parts) -> bool:
    """Whether a term's coefficients can go to infinity with no help but the intercept's, or the thresholds'."""
    thresholds = predictor.moments.parameters.thresholds
    chosen = [place for place, name in enumerate(layout.names) if name == "Intercept" or place in columns]
    span = np.asarray(np.linalg.inv(predictor.to_user)[:, chosen], float)
    if thresholds is not None:
        span = linalg.block_diag(span, np.eye(len(thresholds.parameters)))
    limits = rows.map(lambda part: part.limits)
    return bool(unlimited_directions(limits, orthonormal_basis(limits, span)).size)
