"""A pattern without fill, and where the rows put their entries on it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.errors import VbglmmError
from vbglmm.linalg.pattern import Pattern

_MAX_ENTRIES = 2**31 - 1  # positions on a pattern are 32-bit


class RowCells(NamedTuple):
    """Cell c has the rows from starts[c] to starts[c + 1], and row j adds values[j] · α[unknowns[c]] to its predictor.

    A cell's U `unknowns` rise. `positions` says where the pattern keeps their pairs: (1, 0), (2, 0), (2, 1) and so on.
    """

    starts: Integers
    unknowns: Integers
    values: Floats
    positions: Integers


def find_pattern(
    unknowns: Integers, order: tuple[int, ...], shapes: tuple[tuple[int, int], ...], fixed: int
) -> Pattern:
    """The pattern of each level's own block, that of the `fixed` elements of β, and the pairs that share a cell.

    `unknowns` is that of `RowCells`, (cells, U). `order` and `shapes` are those of `Pattern`.
    """
    blocks = np.concatenate([*(np.full(*shapes[number]) for number in order), [fixed]]).astype(np.int64)
    size = int(blocks.sum())
    lengths = np.repeat(np.cumsum(blocks), blocks) - np.arange(size)  # of each column, to the end of its block
    starts = np.append(0, np.cumsum(lengths))
    rows = np.arange(starts[-1]) - np.repeat(starts[:-1] - np.arange(size), lengths)
    matrix = sparse.csc_array((np.ones(len(rows), bool), rows, starts), shape=(size, size))
    lead_width = shapes[order[0]][1]
    for column, row in combinations(range(unknowns.shape[1]), 2):
        if row >= lead_width:  # otherwise both are in the lead level's own block
            pairs = np.ones(len(unknowns), bool), (unknowns[:, row], unknowns[:, column])
            matrix = matrix + sparse.csc_array(pairs, shape=(size, size))
    if matrix.nnz > _MAX_ENTRIES:
        raise VbglmmError(f"The model is too large: its precision has {matrix.nnz:,} entries. Drop some random slopes.")
    matrix.sort_indices()
    return Pattern(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), size - fixed, order, shapes)


def place_cells(pattern: Pattern, starts: Integers, unknowns: Integers, values: Floats) -> RowCells:
    """The `RowCells` of these arrays, with their pairs located on the pattern."""
    rows, columns = np.tril_indices(unknowns.shape[1], -1)
    positions = np.empty((len(unknowns), len(rows)), np.int32)
    for pair, (row, column) in enumerate(zip(rows, columns, strict=True)):
        positions[:, pair] = pattern.locate(unknowns[:, row], unknowns[:, column])
    return RowCells(starts, for_kernel(unknowns), for_kernel(values, float), positions)


def cell_blocks(pattern: Pattern, cells: RowCells, chosen: slice, values: Floats) -> Floats:
    """A symmetric matrix's block for the unknowns of each of the `chosen` cells, (cells, U, U)."""
    size = cells.unknowns.shape[1]
    blocks = np.empty((len(cells.unknowns[chosen]), size, size))
    rows, columns = np.tril_indices(size, -1)
    blocks[:, rows, columns] = blocks[:, columns, rows] = values[cells.positions[chosen]]
    blocks[:, range(size), range(size)] = values[pattern.indptr[cells.unknowns[chosen]]]
    return blocks


def add_rows(pattern: Pattern, cells: RowCells, weights: Floats, precision: Floats) -> None:
    """Add Zᵀ diag(weights) Z to values on the pattern."""
    _add_rows(cells, pattern.indptr, weights, precision)


@bare_kernel
def _add_rows(cells: RowCells, indptr: Integers, weights: Floats, precision: Floats) -> None:
    values = cells.values
    for cell in range(len(cells.unknowns)):
        for row in range(cells.starts[cell], cells.starts[cell + 1]):
            pair = 0
            for a in range(values.shape[1]):
                weighted = weights[at(row)] * values[at(row), a]
                precision[at(indptr[at(cells.unknowns[cell, a])])] += weighted * values[at(row), a]
                for b in range(a):
                    precision[at(cells.positions[cell, at(pair)])] += weighted * values[at(row), b]
                    pair += 1
