"""A model's rows, arranged as a graph of levels. And whether that would be quicker than an exact factor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.families import Response
from vbglmm.inference.sweep.layout import factor_order, sort_by_group
from vbglmm.linalg.indirect.belief_propagation import Chain
from vbglmm.linalg.indirect.cells import RowCells, find_pattern, place_cells
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Factor, Model

_MAX_SMALL = 40  # effects. Each costs a solve, and beyond this a factor's own loops hardly move its SD
# Seconds for an exact factor and its inverse: for each cubed unknown that fills in, and each squared size of a group.
_DENSE_SECONDS, _SPARSE_SECONDS = 3.3e-11, 3e-9
_ROW_SECONDS, _COLUMN_SECONDS = 1.5e-7, 2.5e-8  # for a row in one iterative step, and for each dense unknown in that
_ROW_BYTES, _ENTRY_BYTES = 250.0, 40.0  # measured on two crossed factors
_AFFORDABLE = 0.2  # seconds for a factorization, at which a whole exact fit still takes only a few


class DenseRows(NamedTuple):
    """The columns of the small factors and of β, in compressed rows."""

    starts: Integers
    columns: Integers
    values: Floats


@dataclass(frozen=True)
class Graph:
    """Rows sorted by cell. The `large` factors come first in the pattern, and have `count` unknowns between them."""

    cells: RowCells
    dense: DenseRows
    chains: list[Chain]
    large: int
    count: int
    response: Response
    offset: Floats | float
    pattern: Pattern

    @property
    def step_cost(self) -> float:
        """Roughly the seconds that one Gaussian takes."""
        return _step_cost(len(self.response.y), self.pattern.size - self.count)


class _Nest(NamedTuple):
    """The part of a `Chain` that does not depend on the order of the rows."""

    factors: list[int]
    parents: list[Integers]


def _step_cost(rows: int, dense: int) -> float:
    return rows * (_ROW_SECONDS + _COLUMN_SECONDS * dense)


def memory_needed(rows: int, entries: int) -> float:
    """Roughly the peak bytes of a fit and its table, given the entries of the model matrices."""
    return _ROW_BYTES * rows + _ENTRY_BYTES * entries


def _parents(inner: Factor, outer: Factor) -> Integers | None:
    """The level of `outer` that holds each level of `inner`, if they are nested."""
    parents = np.zeros(inner.levels, np.int64)
    parents[inner.codes] = outer.codes
    return parents if np.array_equal(parents[inner.codes], outer.codes) else None


def _divide(model: Model) -> tuple[tuple[int, ...], int, list[_Nest]]:
    """The order of the factors, how many of them are large, and those as chains of nested ones."""
    shapes = tuple((factor.levels, factor.width) for factor in model.factors)
    lead, *others = factor_order(model.parameters, shapes)
    large = [lead, *(number for number in others if shapes[number][0] * shapes[number][1] > _MAX_SMALL)]
    chains: list[_Nest] = []
    for number in large:
        for chain in sorted(chains, key=lambda each: shapes[each.factors[-1]][0]):
            if (parents := _parents(model.factors[chain.factors[-1]], model.factors[number])) is not None:
                chain.factors.append(number)
                chain.parents.append(parents)
                break
        else:
            chains.append(_Nest([number], []))
    return (*large, *(number for number in others if number not in large)), len(large), chains


def is_quicker(model: Model) -> bool:
    """Whether an exact factor would be slow, and slower than iterating. It fills in within each connected part."""
    sizes = sorted(factor.levels * factor.width for factor in model.factors)
    if len(sizes) < 2 or _DENSE_SECONDS * sum(sizes) ** 3 + _SPARSE_SECONDS * model.rows * sum(sizes) < _AFFORDABLE:
        return False
    order, large, chains = _divide(model)
    if len(chains) < 2:
        return False
    lead, crossed = model.factors[order[0]], [model.factors[f] for chain in chains[1:] for f in chain.factors]
    limit = _step_cost(
        model.rows, model.X.shape[1] + sum(model.factors[f].levels * model.factors[f].width for f in order[large:])
    )
    limit = max(limit, _AFFORDABLE)
    unknowns = sum(factor.levels * factor.width for factor in crossed)
    touched = np.minimum(np.bincount(lead.codes) * sum(factor.width for factor in crossed), unknowns).astype(float)
    if _DENSE_SECONDS * unknowns**3 + _SPARSE_SECONDS * float(touched @ touched) < limit:
        return False
    starts = np.cumsum([lead.levels, *(factor.levels for factor in crossed)])
    step = max(model.rows // (20 * int(starts[-1])), 1)  # so many rows a level show what is connected
    ends = np.concatenate([factor.codes[::step] + start for factor, start in zip(crossed, starts, strict=False)])
    edges = np.ones(len(ends), bool), (np.tile(lead.codes[::step], len(crossed)), ends)
    parts = csgraph.connected_components(sparse.coo_array(edges, shape=(starts[-1],) * 2), directed=False)[1]
    widths = np.repeat([0, *(factor.width for factor in crossed)], np.diff(starts, prepend=0))
    filled = np.bincount(parts, widths)
    touched = np.minimum(touched, filled[parts[: lead.levels]])
    return bool(_DENSE_SECONDS * np.sum(filled**3) + _SPARSE_SECONDS * touched @ touched > limit)


def arrange_graph(model: Model) -> Graph:
    """Lay a model out in working coordinates."""
    order, large, chains = _divide(model)
    factors, shapes = model.factors, tuple((factor.levels, factor.width) for factor in model.factors)
    sorting = np.arange(model.rows)
    for chain in reversed(chains):
        inner = factors[chain.factors[0]]
        ranks = np.empty(model.rows, np.int64)
        sort_by_group(for_kernel(inner.codes[sorting], np.int32), np.zeros(inner.levels + 2, np.int64), ranks)
        sorting = sorting[ranks]
    is_first = np.arange(model.rows) == 0
    for chain in chains:
        is_first[1:] |= np.diff(factors[chain.factors[0]].codes[sorting]) != 0
    starts = np.append(np.flatnonzero(is_first), model.rows)
    firsts = np.cumsum([0, *(shapes[number][0] * shapes[number][1] for number in order)])

    def columns(places: range, rows: Integers) -> Integers:
        own = ((firsts[k], factors[order[k]]) for k in places)
        parts = [(first + f.codes[rows, None] * f.width + np.arange(f.width)).astype(np.int32) for first, f in own]
        return np.hstack(parts)

    def values(places: range) -> Floats:
        return np.hstack([model.working_values(order[k]).take(sorting, axis=0) for k in places])

    unknowns, count, size = columns(range(large), sorting[starts[:-1]]), int(firsts[large]), int(firsts[-1])
    pattern = find_pattern(unknowns, order, shapes, model.X.shape[1])
    cells = place_cells(pattern, starts, unknowns, values(range(large)))

    dense = model.parameters.fixed.columns.matrix(model.X, sorting)
    if isinstance(dense, np.ndarray):
        dense = _equal_rows(dense, np.tile(np.arange(dense.shape[1], dtype=np.int32), (model.rows, 1)), dense.shape[1])
    if small := range(large, len(order)):
        effects = _equal_rows(values(small), columns(small, sorting) - count, size - count)
        dense = sparse.hstack([effects, dense], format="csr")
    rows = DenseRows(for_kernel(dense.indptr, np.int64), for_kernel(dense.indices, np.int32), for_kernel(dense.data))
    offset = 0.0 if model.offset is None else model.offset[sorting]
    owners = np.repeat(order[:large], [shapes[number][1] for number in order[:large]])
    nodes = [
        Chain(
            *nest, factors[nest.factors[0]].codes[sorting[starts[:-1]]], np.flatnonzero(np.isin(owners, nest.factors))
        )
        for nest in chains
    ]
    return Graph(cells, rows, nodes, large, count, model.response.take(sorting), offset, pattern)


def _equal_rows(values: Floats, columns: Integers, width: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))
