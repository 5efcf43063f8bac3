"""Finds a precision's pattern, once a fit."""

import numpy as np

from vbglmm._jit.compiling import kernel
from vbglmm._util.arrays import Integers
from vbglmm.errors import VbglmmError
from vbglmm.linalg.kernels import fill
from vbglmm.linalg.pattern import Pattern

_DENSE = 0.2  # from the first column this full, dense BLAS beats sparse loops
_FULL, _MAX_BATCHED = 0.999, 200  # with more trailing unknowns, a model is seldom cheap enough to be batched
_MAX_ENTRIES = 300_000_000  # a fit holds several arrays of this many floats


def analyse(
    starts: Integers,
    members: Integers,
    order: tuple[int, ...],
    shapes: tuple[tuple[int, int], ...],
    fixed: int,
    batched: bool = False,
) -> Pattern:
    """The pattern of a model whose lead level i touches the trailing unknowns members[starts[i] : starts[i + 1]].

    `members` counts from the first trailing unknown, and is sorted within a level. `fixed` is the length of β. With no
    grouping factor, the runs of `members` stand for any batches of rows. A small pattern that may be
    `batched` is not padded, as the batch's kernel gains nothing from a dense tail.
    """
    levels, width = shapes[order[0]] if order else (0, 0)
    # The prior joins the effects of a level, and all of β, whether or not any row does.
    blocks = np.concatenate([*(np.full(*shapes[number]) for number in order[1:]), [fixed]]).astype(np.int64)
    size = int(blocks.sum())
    clique_starts = np.concatenate([starts, starts[-1] + np.cumsum(blocks)])
    cliques = np.concatenate([members, np.arange(size, dtype=np.int32)])
    density = _FULL if batched and size <= _MAX_BATCHED else _DENSE
    head_indptr, head_indices, sparse = fill(clique_starts, cliques, size, density, _MAX_ENTRIES)

    dense = size - sparse
    lead_counts = (np.diff(starts)[:levels, None] + np.arange(width, 0, -1)).ravel()
    counts = np.concatenate([[0], lead_counts, np.diff(head_indptr[: sparse + 1]), np.arange(dense, 0, -1)])
    indptr = np.cumsum(counts)
    if indptr[-1] > _MAX_ENTRIES:
        raise VbglmmError(
            f"The model is too large to fit in memory: its factorisation has {indptr[-1]:,} entries, because "
            f"{size:,} fixed and crossed effects are tied to one another. Drop or coarsen a crossed grouping factor."
        )
    indices = np.empty(indptr[-1], np.int32)
    _write_rows(indptr, indices, starts, members, levels, width, head_indices, sparse)
    return Pattern(indptr.astype(np.int32), indices, levels * width + sparse, order, shapes)


@kernel
def _write_rows(
    indptr: Integers,
    indices: Integers,
    starts: Integers,
    members: Integers,
    levels: int,
    width: int,
    head: Integers,
    sparse: int,
) -> None:
    lead, position = levels * width, 0
    for column in range(lead):
        level = column // width
        for row in range(column, (level + 1) * width):
            indices[position], position = row, position + 1
        for member in range(starts[level], starts[level + 1]):
            indices[position], position = lead + members[member], position + 1
    for entry in range(indptr[lead + sparse] - indptr[lead]):
        indices[position], position = lead + head[entry], position + 1
    for column in range(lead + sparse, len(indptr) - 1):
        for row in range(column, len(indptr) - 1):
            indices[position], position = row, position + 1
