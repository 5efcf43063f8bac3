"""Warnings about effects that the data push to infinity, so that only the prior keeps them finite."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.families.support import CATEGORY
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import texts
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.response import Encoding
from vbglmm.formula.parse.binding import BoundFormula
from vbglmm.formula.syntax import Node, Product, brief

_CONSEQUENCE = "The data give the direction of that effect, but the prior sets its size."
_FIRST_ROWS = 2_000  # usually enough to show that there is no separation


def separation_warnings(
    bound_formula: BoundFormula, variables: Mapping[Node, Covariate], encoding: Encoding, map_partitions: MapPartitions
) -> list[str]:
    """Look at each cell of the fixed factors, counting 0/1 columns as factors, and at each numeric covariate alone."""
    if not (support := bound_formula.family.support).extremes:
        return []
    terms = [
        term for term in bound_formula.structure.fixed if term and all(variables[node].width is None for node in term)
    ]
    terms = [term for term in terms if math.prod(len(_levels(variables[node])) for node in term) <= 1 << 16]
    parts = map_partitions(partial(_summarise, terms=terms, variables=variables, encoding=encoding))
    warnings = []
    reported: set[Node] = set()
    for term, found in zip(terms, zip(*parts, strict=True), strict=True):
        if reported.intersection(term):
            continue
        name = brief(":".join(node.name for node in term))
        cells, ranges = zip(*found, strict=True)
        if all(each is not None for each in cells):
            problem = _extreme_cells(name, [variables[node] for node in term], np.any(cells, axis=0), support.extremes)
        elif support.has_trials and ranges[0] is not None:
            low, high = np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]
            apart = (low[0] >= high[1] or low[1] >= high[0]) and low.min() < high.max()
            problem = f"{name!r} separates the successes from the failures." if apart else ""
        else:
            continue
        if problem:
            warnings.append(f"{problem} {_CONSEQUENCE}")
            reported.update(term)
    return warnings


def _levels(variable: Covariate) -> pd.Index:
    return _BINARY if variable.levels is None else variable.levels


_BINARY = pd.Index([0, 1])


def _extreme_cells(name: str, variables: list[Covariate], seen: Booleans, outcomes: tuple[str, ...]) -> str:
    """`seen` is (2, cells): whether a cell has a row above the least outcome, and one below the greatest."""
    words = [texts(_levels(variable)) for variable in variables]
    problems = []
    for side, outcome in enumerate(outcomes):
        cells = zip(
            *np.unravel_index(np.flatnonzero(~seen[side] & seen[1 - side]), [len(each) for each in words]), strict=True
        )
        if labels := [":".join(each[code] for each, code in zip(words, cell, strict=True)) for cell in cells]:
            problems.append(f"Every outcome is {outcome} where {name!r} is {listing(labels)}.")
    return " ".join(problems)


def _summarise(
    frame: Frame, terms: list[Product], variables: Mapping[Node, Covariate], encoding: Encoding
) -> list[tuple[Booleans | None, Floats | None]]:
    response = encoding.read(frame)
    y, trials = response.y, response.trials
    binomial = frame.bound_formula.family.support.has_trials
    sides = (y > 0.0, y < (1.0 if trials is None else trials) if binomial else np.ones(len(y), dtype=bool))
    if CATEGORY in response.columns and encoding.levels is not None:
        sides = response.columns[CATEGORY] > 0, response.columns[CATEGORY] < len(encoding.levels) - 1
    rows = {
        node: variables[node].read(frame).ravel() for node in dict.fromkeys(node for term in terms for node in term)
    }
    discrete = {node for node, values in rows.items() if values.dtype.kind == "i" or _is_binary(values)}
    summaries = []
    for term in terms:
        seen = ranges = None
        if discrete.issuperset(term):
            shape = [len(_levels(variables[node])) for node in term]
            cells = np.ravel_multi_index([rows[node].astype(np.intp) for node in term], shape)
            seen = np.array([np.bincount(cells, side, math.prod(shape)) > 0 for side in sides])
        if binomial and len(term) == 1 and variables[term[0]].levels is None:
            ranges = _ranges(rows[term[0]], sides)
        summaries.append((seen, ranges))
    return summaries


def _is_binary(values: Floats) -> bool:
    return all(((part == 0.0) | (part == 1.0)).all() for part in (values[:_FIRST_ROWS], values))


def _ranges(values: Floats, sides: tuple[Booleans, Booleans]) -> Floats:
    """The range of a covariate among successes and among failures, (2, 2), or narrower ones that already overlap."""
    for rows in (slice(_FIRST_ROWS), slice(None)):
        chosen = [values[rows][side[rows]] for side in sides]
        ranges = np.array([[each.min(initial=np.inf), each.max(initial=-np.inf)] for each in chosen])
        if ranges[:, 0].max() < ranges[:, 1].min():
            break
    return ranges
