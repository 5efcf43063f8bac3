"""A model's rows, arranged as a graph of levels. And whether that would be quicker than an exact factorization."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.families import Response
from vbglmm.inference.sweep.layout import factor_order, sort_by_group
from vbglmm.linalg.indirect.belief_propagation import Hierarchy
from vbglmm.linalg.indirect.cells import RowCells, find_pattern, place_cells
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Factor, Model
from vbglmm.policy import ROUTES

_MAX_SMALL = 40  # effects. Each costs a solve, and beyond this a factor's own loops hardly move its SD
_ROWS_A_LEVEL = 20  # a sample with so many shows which levels are connected

# Measured costs.
_DENSE_SECONDS = 3.3e-11  # of an exact factorization and its inverse, times the cube of the unknowns that fill in
_SPARSE_SECONDS = 3e-9  # of the same, times the square of the unknowns that a lead level touches
_ROW_SECONDS = 1.5e-7  # of one iterative Gaussian, for each row
_COLUMN_SECONDS = 2.5e-8  # of the same, for each row and dense unknown
_ROW_BYTES = 250.0  # at the peak of a fit of two crossed factors, for each row
_ENTRY_BYTES = 40.0  # and for each entry of the model matrices


class DenseRows(NamedTuple):
    """The columns of the small factors and of β, in compressed rows."""

    starts: Integers
    columns: Integers
    values: Floats


@dataclass(frozen=True)
class Graph:
    """The rows, sorted by cell.

    The first `large_factors` of the pattern are in `cells`, and form `hierarchies`. Their effects are the `sparse_size`
    sparse unknowns. The other factors' effects and β are the `dense` ones.
    """

    cells: RowCells
    dense: DenseRows
    hierarchies: list[Hierarchy]
    large_factors: int
    sparse_size: int
    response: Response
    offset: Floats | float
    pattern: Pattern

    @property
    def dense_size(self) -> int:
        """The number of dense unknowns."""
        return self.pattern.size - self.sparse_size

    @property
    def step_cost(self) -> float:
        """Roughly the seconds that one Gaussian takes."""
        return _step_cost(len(self.response.y), self.dense_size)


class _Nest(NamedTuple):
    """The part of a `Hierarchy` that does not depend on the order of the rows."""

    factors: list[int]
    parents: list[Integers]


class _FactorRoles(NamedTuple):
    """The numbers of the `large` and the `small` factors, each in the pattern's order, and the large ones' `nests`."""

    large: list[int]
    small: list[int]
    nests: list[_Nest]


def _step_cost(rows: int, dense_size: int) -> float:
    return rows * (_ROW_SECONDS + _COLUMN_SECONDS * dense_size)


def _exact_cost(filled: Floats, touched: Floats) -> float:
    """The seconds of an exact factorization, given the unknowns in each part that fills in, and each lead level's."""
    return float(_DENSE_SECONDS * np.sum(filled**3) + _SPARSE_SECONDS * (touched @ touched))


def _effects(factors: list[Factor]) -> int:
    """The number of unknowns of some factors."""
    return sum(factor.levels * factor.width for factor in factors)


def memory_needed(rows: int, entries: int) -> float:
    """Roughly the peak bytes of a fit and its table, given the entries of the model matrices."""
    return _ROW_BYTES * rows + _ENTRY_BYTES * entries


def _parents(inner: Factor, outer: Factor) -> Integers | None:
    """The level of `outer` that holds each level of `inner`, if they are nested."""
    parents = np.zeros(inner.levels, np.int64)
    parents[inner.codes] = outer.codes
    return parents if np.array_equal(parents[inner.codes], outer.codes) else None


def _divide(model: Model) -> _FactorRoles:
    """Sort the factors by size. Each large one joins the coarsest nest that it encloses, or starts a new one."""
    factors = model.factors
    lead, *others = factor_order(model.parameters, tuple((factor.levels, factor.width) for factor in factors))
    small = [number for number in others if _effects([factors[number]]) <= _MAX_SMALL]
    large = [lead, *(number for number in others if number not in small)]
    nests: list[_Nest] = []
    for number in large:
        for nest in sorted(nests, key=lambda each: factors[each.factors[-1]].levels):
            parents = _parents(factors[nest.factors[-1]], factors[number])
            if parents is not None:
                nest.factors.append(number)
                nest.parents.append(parents)
                break
        else:
            nests.append(_Nest([number], []))
    return _FactorRoles(large, small, nests)


def is_quicker(model: Model) -> bool:
    """Whether an exact factorization would be slow, and slower than iterating.

    It tries three upper bounds on the exact cost, each tighter and dearer than the one before.
    """
    size = _effects(list(model.factors))
    if len(model.factors) < 2 or _DENSE_SECONDS * size**3 + _SPARSE_SECONDS * model.rows * size < ROUTES.exact_seconds:
        return False
    large, small, nests = _divide(model)
    if len(nests) < 2:
        return False
    dense_size = model.X.shape[1] + _effects([model.factors[number] for number in small])
    limit = max(_step_cost(model.rows, dense_size), ROUTES.exact_seconds)

    lead = model.factors[large[0]]
    crossed = [model.factors[number] for nest in nests[1:] for number in nest.factors]
    crossed_size = float(_effects(crossed))
    touched = np.minimum(np.bincount(lead.codes) * sum(factor.width for factor in crossed), crossed_size)
    if _exact_cost(np.array([crossed_size]), touched) < limit:
        return False

    lead_parts, filled = _connected_parts(lead, crossed)  # the factorization fills in only within each
    return _exact_cost(filled, np.minimum(touched, filled[lead_parts])) > limit


def _connected_parts(lead: Factor, crossed: list[Factor]) -> tuple[Integers, Floats]:
    """The connected part of the graph that each lead level is in, and the number of crossed effects in each part."""
    starts = np.cumsum([lead.levels, *(factor.levels for factor in crossed)])
    nodes = int(starts[-1])
    sample = slice(None, None, max(len(lead.codes) // (_ROWS_A_LEVEL * nodes), 1))
    lead_ends = np.tile(lead.codes[sample], len(crossed))
    other_ends = np.concatenate([factor.codes[sample] + start for factor, start in zip(crossed, starts, strict=False)])
    edges = sparse.coo_array((np.ones(len(lead_ends), bool), (lead_ends, other_ends)), shape=(nodes, nodes))
    _, parts = csgraph.connected_components(edges, directed=False)
    widths = np.repeat([0, *(factor.width for factor in crossed)], np.diff(starts, prepend=0))
    return parts[: lead.levels], np.asarray(np.bincount(parts, widths), float)


def arrange_graph(model: Model) -> Graph:
    """Lay a model out in working coordinates."""
    factors = model.factors
    large, small, nests = _divide(model)
    sorting, starts = _sort_into_cells([factors[nest.factors[0]] for nest in nests])
    first_rows = sorting[starts[:-1]]

    unknowns = _unknowns([factors[number] for number in large], first_rows)
    shapes = tuple((factor.levels, factor.width) for factor in factors)
    pattern = find_pattern(unknowns, (*large, *small), shapes, model.X.shape[1])
    cells = place_cells(pattern, starts, unknowns, _values(model, large, sorting))

    slot_factors = np.repeat(large, [factors[number].width for number in large])
    hierarchies = []
    for nest in nests:
        levels = factors[nest.factors[0]].codes[first_rows]
        slots = np.flatnonzero(np.isin(slot_factors, nest.factors))
        hierarchies.append(Hierarchy(nest.factors, nest.parents, levels, slots))
    return Graph(
        cells,
        _dense_rows(model, small, sorting),
        hierarchies,
        large_factors=len(large),
        sparse_size=_effects([factors[number] for number in large]),
        response=model.response.take(sorting),
        offset=0.0 if model.offset is None else model.offset[sorting],
        pattern=pattern,
    )


def _sort_into_cells(factors: list[Factor]) -> tuple[Integers, Integers]:
    """The order of the rows by their levels of some factors, and where each run with the same levels starts in it."""
    count = len(factors[0].codes)
    sorting = np.arange(count)
    for factor in reversed(factors):  # each sort is stable, so the first factor ends up varying most slowly
        ranks = np.empty(count, np.int64)
        sort_by_group(for_kernel(factor.codes[sorting], np.int32), np.zeros(factor.levels + 2, np.int64), ranks)
        sorting = sorting[ranks]
    is_first = np.arange(count) == 0
    for factor in factors:
        is_first[1:] |= np.diff(factor.codes[sorting]) != 0
    return sorting, np.append(np.flatnonzero(is_first), count)


def _unknowns(factors: list[Factor], rows: Integers) -> Integers:
    """The effects that some rows touch, (rows, Σ u), numbered through these factors in turn."""
    parts = []
    first = 0
    for factor in factors:
        parts.append((first + factor.codes[rows, None] * factor.width + np.arange(factor.width)).astype(np.int32))
        first += factor.levels * factor.width
    return np.hstack(parts)


def _values(model: Model, numbers: list[int], rows: Integers) -> Floats:
    """What multiplies each of the `_unknowns` of some factors in some rows, (rows, Σ u)."""
    return np.hstack([model.working_values(number).take(rows, axis=0) for number in numbers])


def _dense_rows(model: Model, small: list[int], sorting: Integers) -> DenseRows:
    """The columns of the `small` factors and of β, in the sorted rows."""
    matrix = model.parameters.fixed.columns.matrix(model.X, sorting)
    if isinstance(matrix, np.ndarray):
        width = matrix.shape[1]
        matrix = _equal_rows(matrix, np.tile(np.arange(width, dtype=np.int32), (model.rows, 1)), width)
    if small:
        factors = [model.factors[number] for number in small]
        effects = _equal_rows(_values(model, small, sorting), _unknowns(factors, sorting), _effects(factors))
        matrix = sparse.hstack([effects, matrix], format="csr")
    return DenseRows(for_kernel(matrix.indptr, np.int64), for_kernel(matrix.indices, np.int32), for_kernel(matrix.data))


def _equal_rows(values: Floats, columns: Integers, width: int) -> sparse.csr_array:
    """A sparse matrix of this `width` with the same number of entries in each row. Both arrays are (rows, entries)."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))
