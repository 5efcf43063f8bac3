"""Finds a precision's pattern, once a fit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Integers
from vbglmm.errors import VbglmmError
from vbglmm.linalg.direct.kernels import fill
from vbglmm.linalg.pattern import Pattern

_DENSE = 0.2  # from the first column this full, dense BLAS beats sparse loops
_DENSE_IF_ORDERED = 0.7  # by minimum degree, columns a fifth full are few, and may long precede the truly dense ones
_FULL, _MAX_BATCHED = 0.999, 200  # with more trailing unknowns, a model is seldom cheap enough to be batched
_MAX_ENTRIES = 300_000_000  # a fit holds several arrays of this many floats


class Ties(NamedTuple):
    """For a model with related levels: `places` and `has_lead` as in `Pattern`, and the prior's lower triangle.

    All count from the first trailing unknown.
    """

    places: Integers
    row: Integers
    column: Integers
    has_lead: bool


def analyse(
    starts: Integers,
    members: Integers,
    order: tuple[int, ...],
    shapes: tuple[tuple[int, int], ...],
    fixed: int,
    batched: bool = False,
    ties: Ties | None = None,
) -> Pattern:
    """The pattern of a model whose lead level i touches the trailing unknowns members[starts[i] : starts[i + 1]].

    `members` counts from the first trailing unknown, and is sorted within a level. `fixed` is the length of β. With no
    lead factor, the runs of `members` stand for any batches of rows. A small pattern that may be
    `batched` is not padded, as the batch's kernel gains nothing from a dense tail.
    """
    has_lead = ties is None or ties.has_lead
    levels, width = shapes[order[0]] if order and has_lead else (0, 0)
    # The prior joins the effects of a level, and all of β, whether or not any row does.
    blocks = np.concatenate([*(np.full(*shapes[number]) for number in order[has_lead:]), [fixed]]).astype(np.int64)
    size = int(blocks.sum())
    clique_starts = np.concatenate([starts, starts[-1] + np.cumsum(blocks)])
    cliques = np.concatenate([members, np.arange(size, dtype=np.int32)])
    places = None
    if ties is not None:  # each column of the prior is a clique, as eliminating it would make it one
        places = np.concatenate([np.arange(levels * width), levels * width + ties.places])
        cliques[len(members) : len(members) + len(ties.places)] = ties.places
        prior = sparse.csc_array((np.ones(len(ties.row), dtype=bool), (ties.row, ties.column)), (size, size))
        clique_starts = np.concatenate([clique_starts, clique_starts[-1] + prior.indptr[1:]])
        cliques = np.concatenate([cliques, prior.indices], dtype=np.int32)
    density = _FULL if batched and size <= _MAX_BATCHED else _DENSE
    density = density if ties is None else max(density, _DENSE_IF_ORDERED)
    if size == fixed:  # β alone is dense, so a model with one factor need not compile `fill`
        head_indptr, head_indices, head = np.zeros(1, np.int64), np.empty(0, np.int32), 0
    else:
        head_indptr, head_indices, head = fill(clique_starts, cliques, size, density, _MAX_ENTRIES)

    dense = size - head
    lead_counts = (np.diff(starts)[:levels, None] + np.arange(width, 0, -1)).ravel()
    counts = np.concatenate([[0], lead_counts, np.diff(head_indptr[: head + 1]), np.arange(dense, 0, -1)])
    indptr = np.cumsum(counts)
    if indptr[-1] > _MAX_ENTRIES:
        raise VbglmmError(
            f"The model is too large to fit in memory: its factorisation has {indptr[-1]:,} entries, because "
            f"{size:,} fixed and crossed effects are tied to one another. Drop or coarsen a crossed grouping factor."
        )
    indices = np.empty(indptr[-1], np.int32)
    lead = levels * width
    if lead:
        _write_lead_rows(indptr[: lead + 1], indices, starts, members, width)
    indices[indptr[lead] : indptr[lead + head]] = lead + head_indices[: head_indptr[head]]
    unknowns = np.arange(lead + head, lead + size, dtype=np.int32)
    for column, start in enumerate(indptr[lead + head : -1].tolist()):
        indices[start : start + dense - column] = unknowns[column:]
    return Pattern(indptr.astype(np.int32), indices, lead + head, order, shapes, has_lead, places)


def _write_lead_rows(indptr: Integers, indices: Integers, starts: Integers, members: Integers, width: int) -> None:
    """Write the rows of the lead columns, which `indptr` bounds: the rest of a level's effects, then its members."""
    lead = len(indptr) - 1
    member_counts = np.diff(starts)
    for effect in range(width):
        diagonal = indptr[effect:lead:width]
        for later in range(effect, width):
            indices[diagonal + (later - effect)] = np.arange(later, lead, width)
        positions = np.repeat(diagonal + (width - effect) - starts[:-1], member_counts)
        positions += np.arange(len(members))
        indices[positions] = lead + members
