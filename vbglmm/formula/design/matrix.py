"""Filling a sparse model matrix, a few rows at a time, so that little more than the matrix itself is allocated."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.formula.data.memory import require_memory
from vbglmm.formula.data.values import Codes
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.layout import ColumnBlock, ColumnLayout

_ENTRIES_AT_ONCE = 1 << 16


class _Part(NamedTuple):
    """One variable of a block: its rows (codes or numbers), its number of columns, and a factor's coding."""

    rows: NDArray[Any]
    size: int
    columns: Codes | None = None
    values: Floats | None = None

    @property
    def width(self) -> int:
        return self.size if self.columns is None else self.columns.shape[1]


def model_matrix(frame: Frame, layout: ColumnLayout) -> sparse.csr_array:
    """The (n, columns) matrix. A numeric column's zeros are stored, so with no factor the data are a dense matrix."""
    matrix = all_columns(frame, layout)
    return matrix[:, layout.kept] if layout.dropped else matrix


def all_columns(frame: Frame, layout: ColumnLayout) -> sparse.csr_array:
    """The matrix before any column is dropped."""
    if layout.blocks not in frame.matrices:
        frame.matrices[layout.blocks] = _assemble(frame, layout)
    return frame.matrices[layout.blocks]


def departure(frame: Frame, layouts: Iterable[ColumnLayout]) -> sparse.csr_array | None:
    """How far each row's dropped columns are from what its kept ones imply, (n, dropped), or None if there are none."""
    parts = [all_columns(frame, layout) @ layout.null_space for layout in layouts if layout.null_space is not None]
    return sparse.csr_array(sparse.hstack(parts, format="csr")) if parts else None


def dense(matrix: sparse.csr_array) -> Floats:
    """The matrix as an array, which is a view if every entry is stored."""
    full = matrix.nnz == matrix.shape[0] * matrix.shape[1]
    return np.asarray(matrix.data.reshape(matrix.shape) if full else matrix.toarray())


def slices(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows whose entries fit in the cache, but long enough for NumPy's overhead not to show."""
    step = max(_ENTRIES_AT_ONCE // max(width, 1), 512)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _assemble(frame: Frame, layout: ColumnLayout) -> sparse.csr_array:
    rows, size = frame.count, layout.size
    if not rows or not size:
        return sparse.csr_array((rows, size))
    variables = dict.fromkeys(variable for block in layout.blocks for variable, _ in block.parts)
    read = {variable: variable.read(frame) for variable in variables}
    blocks = [
        [
            _Part(
                read[variable], variable.size(reduced), *(() if variable.levels is None else variable.coding(reduced))
            )
            for variable, reduced in block.parts
        ]
        for block in layout.blocks
    ]
    entries = sum(_count(parts, rows) for parts in blocks)
    require_memory(12 * entries, f"The model matrix, with {rows:,} rows and {size:,} columns,")
    index = np.int32 if entries < 2**31 else np.int64
    data, indices = np.empty(entries), np.empty(entries, dtype=index)
    if all(variable.levels is None for variable in variables):
        _fill_dense(blocks, data.reshape(rows, size), indices.reshape(rows, size))
        pointers = np.arange(0, entries + 1, size, dtype=index)
    else:
        pointers = np.zeros(rows + 1, dtype=index)
        _fill_sparse(blocks, layout.blocks, data, indices, pointers)
    matrix = sparse.csr_array((data, indices, pointers), shape=(rows, size))
    matrix.has_canonical_format = True
    return matrix


def _count(parts: list[_Part], rows: int) -> int:
    """The number of entries in a block."""
    filled = [(part.columns >= 0).sum(axis=1)[part.rows] for part in parts if part.columns is not None]
    numeric = math.prod(part.size for part in parts if part.columns is None)
    return numeric * (int(np.sum(math.prod(filled))) if filled else rows)


def _fill_dense(blocks: list[list[_Part]], data: Floats, indices: NDArray[Any]) -> None:
    rows, size = data.shape
    pattern = np.empty((0, size))
    for run in slices(rows, size):
        start = 0
        for parts in blocks:
            width = math.prod(part.size for part in parts)
            data[run, start : start + width] = _values(parts, run)
            start += width
        if len(pattern) != run.stop - run.start:
            pattern = np.tile(np.arange(size, dtype=indices.dtype), (run.stop - run.start, 1))
        indices[run] = pattern


def _fill_sparse(
    blocks: list[list[_Part]],
    layout: tuple[ColumnBlock, ...],
    data: Floats,
    indices: NDArray[Any],
    pointers: NDArray[Any],
) -> None:
    ends = np.cumsum([math.prod(part.width for part in parts) for parts in blocks]).tolist()
    firsts = np.cumsum([0] + [block.size for block in layout]).tolist()
    require_memory(24 * 512 * ends[-1], "The model matrix")
    for run in slices(len(pointers) - 1, ends[-1]):
        values = np.empty((run.stop - run.start, ends[-1]))
        columns = np.empty(values.shape, dtype=np.int32)
        for parts, start, end, first in zip(blocks, [0, *ends], ends, firsts, strict=False):
            values[:, start:end] = _values(parts, run)
            columns[:, start:end] = _columns(parts, run, first)
        present = np.flatnonzero(columns.ravel() >= 0)
        start = int(pointers[run.start])
        pointers[run.start + 1 : run.stop + 1] = start + np.cumsum(
            np.bincount(present // ends[-1], minlength=len(values))
        )
        data[start : start + len(present)] = values.ravel()[present]
        indices[start : start + len(present)] = columns.ravel()[present]


def _values(parts: list[_Part], run: slice) -> Floats | float:
    """The row-wise Kronecker product of the parts' values, (rows, width)."""
    total: Floats | None = None
    for part in parts:
        if part.columns is None:
            own = part.rows[run]
        elif part.values is not None:
            own = part.values[part.rows[run]]
        else:
            continue
        total = own if total is None else (own[:, :, None] * total[:, None, :]).reshape(len(own), -1)
    return 1.0 if total is None else total


def _columns(parts: list[_Part], run: slice, first: int) -> NDArray[Any]:
    """The column of each of `_values`, or a negative number where a factor has no entry."""
    total, stride = np.array([[first]], dtype=np.int64), 1
    for part in parts:
        if part.columns is None:
            own = np.arange(part.size)[None, :] * stride
        else:
            own = np.where(part.columns < 0, -(1 << 24), part.columns * stride)[part.rows[run]]
        total = own[:, :, None] + total[:, None, :]
        total, stride = total.reshape(len(total), -1), stride * part.size
    return total
