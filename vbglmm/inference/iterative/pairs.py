"""The pair correction of conditional/pairs.py, summed over the pairs of rows that share a node of the graph.

Such rows have the correlation ρ = r · r′, where r is a predictor's correlation with the node's whitened effects. So a
node's sum of h h′ ρᵏ over its pairs needs only the sums over its rows of h times each monomial of r, and is linear in
the rows. Rows of one cell share all its nodes, so their r is taken over all of them.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.inference.conditional.pairs import ORDERS
from vbglmm.inference.iterative.graph import Graph
from vbglmm.linalg.indirect.cells import cell_blocks

_CELLS_AT_ONCE = 1 << 16  # which bounds the memory
_TASKS = 4  # each has its own sums for every node, so they are few
_WIDENING_RANGE = (-0.5, 1.0)  # a first-order correction means nothing once it halves or doubles a covariance


@dataclass(frozen=True)
class PairCorrection:
    """What the pairs of rows add to a solution.

    Attributes:
        value: To L(θ).
        widenings: By innermost factor, to each level's covariance, as a share of it, (levels,).
        third: To the lead effects' third moments, as in `GroupResults` but over their SDs, (m, u).
    """

    value: float
    widenings: dict[int, Floats]
    third: Floats


class _NodeSums:
    """Sums over the rows of each node of one hierarchy. `root`, (nodes, w, w), is the lower root of its precision."""

    def __init__(self, root: Floats) -> None:
        nodes, width, _ = root.shape
        self._monomials = [np.zeros((math.comb(width + order - 1, order), nodes)) for order in ORDERS]
        self._within_cells = np.zeros((len(ORDERS), nodes))

    def add_cells(self, nodes: Integers, starts: Integers, correlations: Floats, moments: Floats) -> None:
        """Add cells with these `nodes`. Their rows have r, (w, n), and h, (2, n), and begin at `starts`."""
        count = self._within_cells.shape[1]
        for place, order in enumerate(ORDERS):
            by_cell = np.add.reduceat(_monomials(correlations, moments[place], order), starts, axis=1)
            self._monomials[place] += [totals_by(nodes, monomial, count) for monomial in by_cell]
            self._within_cells[place] += totals_by(nodes, np.sum(by_cell**2, axis=0), count)

    @staticmethod
    def pairs(parts: list["_NodeSums"]) -> Floats:
        """Each node's sum over its pairs of rows in different cells, (2, nodes), from sums over parts of the cells."""
        totals = [sum(part._monomials[place] for part in parts) for place in range(len(ORDERS))]
        squares = np.array([np.sum(np.square(total), axis=0) for total in totals])
        return np.asarray(0.5 * (squares - sum(part._within_cells for part in parts)))


@dataclass
class _TaskSums:
    """One task's sums: by hierarchy, over the pairs within cells, and of the lead effects' third moments, (m, u)."""

    by_hierarchy: list[_NodeSums]
    within_cells: float
    third: Floats


def sum_pairs(
    graph: Graph, covariance: Floats, roots: list[Floats], moments: Floats, variances: Floats
) -> PairCorrection:
    """The pair correction of a solution.

    Args:
        covariance: Of the sparse unknowns given the dense ones, on the pattern.
        roots: By hierarchy, the lower root of each node's precision.
        moments: The rows' Hermite moments, (2, n).
        variances: Of the rows' predictors, (n,).
    """
    cells = graph.cells
    pattern = graph.pattern
    lead_levels, lead_width = pattern.lead_shape

    def add_batch(first: int, sums: _TaskSums) -> None:
        batch = slice(first, first + _CELLS_AT_ONCE)
        starts = cells.starts[first : first + _CELLS_AT_ONCE + 1]
        rows = slice(starts[0], starts[-1])
        counts = np.diff(starts)
        blocks = cell_blocks(pattern, cells, batch, covariance)
        scaled = cells.values[rows] / np.sqrt(variances[rows] + 1e-300)[:, None]
        covariances = np.einsum(
            "nab,nb->na", blocks.repeat(counts, axis=0), scaled
        )  # of standardised η with the effects
        for number, (hierarchy, root) in enumerate(zip(graph.hierarchies, roots, strict=True)):
            nodes = hierarchy.levels[batch]
            row_nodes = nodes.repeat(counts)
            correlations = np.einsum("nab,na->bn", root[row_nodes], covariances[:, hierarchy.slots])
            sums.by_hierarchy[number].add_cells(nodes, starts[:-1] - starts[0], correlations, moments[:, rows])
            if number == 0:  # the lead factor's
                thirds = covariances[:, :lead_width].T * (moments[0, rows] * np.sum(correlations**2, axis=0))
                sums.third += np.column_stack([totals_by(row_nodes, third, lead_levels) for third in thirds])
        sums.within_cells += _pairs_within_cells(blocks, counts, scaled, moments[:, rows])

    def run_task(task: int) -> _TaskSums:
        sums = _TaskSums([_NodeSums(root) for root in roots], 0.0, np.zeros(pattern.lead_shape))
        for first in range(task * _CELLS_AT_ONCE, len(cells.unknowns), _TASKS * _CELLS_AT_ONCE):
            add_batch(first, sums)
        return sums

    parts = parallel_map(run_task, range(_TASKS))
    value = sum(part.within_cells for part in parts)
    widenings = {}
    for number, (hierarchy, root) in enumerate(zip(graph.hierarchies, roots, strict=True)):
        pairs = _NodeSums.pairs([part.by_hierarchy[number] for part in parts])
        value += float(pairs.sum())
        # A term of order k grows as the node's covariance to the power k, and its derivative is a change of variance.
        widenings[hierarchy.factors[0]] = np.clip(2.0 * np.array(ORDERS) @ pairs / root.shape[1], *_WIDENING_RANGE)
    lead_sds = np.sqrt(pattern.diagonal(covariance)[: pattern.lead_size]).reshape(pattern.lead_shape)
    return PairCorrection(value, widenings, sum(part.third for part in parts) / lead_sds)


def _pairs_within_cells(blocks: Floats, counts: Integers, scaled: Floats, moments: Floats) -> float:
    """The sum over pairs of rows in one cell, for cells with these covariances, (cells, U, U), and `counts` of rows.

    `scaled`, (n, U), is each row's values over its predictor's SD.
    """
    is_repeated = counts > 1
    if not is_repeated.any():
        return 0.0
    rows = is_repeated.repeat(counts)
    counts = counts[is_repeated]
    values, axes = np.linalg.eigh(blocks[is_repeated])
    roots = axes * np.sqrt(np.maximum(values, 0.0))[:, None]
    correlations = np.einsum("nab,na->bn", roots.repeat(counts, axis=0), scaled[rows])
    total = 0.0
    for order, of_order in zip(ORDERS, moments[:, rows], strict=True):
        by_row = _monomials(correlations, of_order, order)
        by_cell = np.add.reduceat(by_row, np.cumsum(counts) - counts, axis=1)
        total += 0.5 * float(np.sum(by_cell**2) - np.sum(by_row**2))
    return total


def _monomials(correlations: Floats, moments: Floats, order: int) -> Floats:
    """Columns (M, n) whose inner products are h h′ (r · r′)^order / order!, from each row's r, (w, n), and h, (n,)."""
    monomials = []
    for axes in combinations_with_replacement(range(len(correlations)), order):
        powers = Counter(axes).values()
        monomial = moments / math.sqrt(math.prod(map(math.factorial, powers)))
        for axis in axes:
            monomial *= correlations[axis]
        monomials.append(monomial)
    return np.array(monomials)
