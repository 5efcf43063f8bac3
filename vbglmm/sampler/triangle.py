"""The pattern of the matrix that whitens α, with its fill, and the updates that its elimination makes."""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.errors import VbglmmError
from vbglmm.linalg.direct.kernels import fill
from vbglmm.sampler.elimination import NO_PANEL, PANEL, Elimination, apply_updates, list_targets

_MOST_ENTRIES = 100_000_000  # each running chain holds two arrays of this many floats
_FULL = 0.7  # from the first column this full, zeros cost less than searching for entries does
_MOST_TARGETS = 200_000_000  # listed updates: 800 MB, and about half a second for each gradient
_FULL_BORDER = 0.6  # last rows that are this full are filled up with zeros, so that panels can update their columns
_SHORTEST_PANEL = 4  # rows that its columns share. Fewer are updated as quickly one by one


class Triangle:
    """A lower triangle in compressed columns that is closed under elimination, with a last row that is full.

    `pivots` and `ends` have the first and the past-the-last position of each column but the last.
    """

    def __init__(self, graph: sparse.sparray) -> None:
        """Analyse a square `graph`, whose lower triangle says which of the unknowns are joined."""
        size = self._size = graph.shape[0]
        lower = sparse.csc_array(sparse.tril(graph + sparse.eye_array(size)))
        lower.sort_indices()
        starts = for_kernel(lower.indptr, np.int64)
        members = for_kernel(lower.indices, np.int32)
        indptr, indices, first_full = fill(starts, members, size, _FULL, _MOST_ENTRIES)
        full_lengths = np.arange(size + 1 - first_full, 0, -1)
        _check_size(indptr[first_full] + first_full + full_lengths.sum(), _MOST_ENTRIES, "entries")

        head = sparse.csc_array(
            (np.ones(indptr[first_full], dtype=bool), indices[: indptr[first_full]], indptr[: first_full + 1]),
            (size + 1, first_full),
        )
        head = _with_full_border(head)
        self.indptr = np.concatenate([head.indptr, head.nnz + np.cumsum(full_lengths)], dtype=np.int64)
        full_rows = (np.arange(column, size + 1) for column in range(first_full, size + 1))
        self.indices = np.concatenate([head.indices, *full_rows], dtype=np.int32)
        self.pivots = self.indptr[:-2]
        self.ends = self.indptr[1:-1]
        columns = np.repeat(np.arange(size + 1), np.diff(self.indptr))
        self._keys = columns * (size + 1) + self.indices
        is_in_last_run = size + 1 - self.indices == self.indptr[columns + 1] - np.arange(len(columns))
        self._last_runs = np.bincount(columns[is_in_last_run])[:-1]  # how many of the last rows each column has

    def locate(self, row: Integers, column: Integers) -> Integers:
        """The positions of some entries of the pattern."""
        return np.searchsorted(self._keys, column.astype(np.int64) * (self._size + 1) + row)

    def _split_updates(self, live_ends: Integers) -> tuple[Integers, Integers]:
        """Take the panels out of the live updates. Return the `live_ends` and `panel_start` of an `Elimination`."""
        first = self._count_frozen(live_ends)
        panels = np.arange(first, self._size - (self._size - first) % PANEL).reshape(-1, PANEL)
        shared_rows = np.minimum(self._last_runs[panels].min(axis=1), self._size - panels[:, -1])
        is_long = shared_rows >= _SHORTEST_PANEL
        panels = panels[is_long]
        shared_rows = shared_rows[is_long]
        one_by_one = live_ends.copy()
        one_by_one[panels] = self.ends[panels] - shared_rows[:, None]
        panel_start = np.full(self._size, NO_PANEL)
        panel_start[panels[:, -1]] = self._size + 1 - shared_rows
        return one_by_one, panel_start

    def _count_frozen(self, live_ends: Integers) -> int:
        """The number of columns up to the last that has frozen updates."""
        return int(np.flatnonzero(live_ends < self.ends).max(initial=-1)) + 1

    def _updates_by_column(self, live_ends: Integers) -> Integers:
        lengths = self.ends - self.pivots - 1
        updating = live_ends - self.pivots - 1
        return updating * lengths - updating * (updating - 1) // 2

    def count_updates(self, live_ends: Integers) -> tuple[int, int, int]:
        """Count the live updates outside panels, those in them, and the entries behind the latter."""
        one_by_one, _ = self._split_updates(live_ends)
        listed = int(self._updates_by_column(one_by_one).sum())
        return listed, int(self._updates_by_column(live_ends).sum()) - listed, int((live_ends - one_by_one).sum())

    def elimination(self, live_ends: Integers) -> Elimination:
        """The elimination in which each column's entries before `live_ends` make updates."""
        one_by_one, panel_start = self._split_updates(live_ends)
        first_target = np.cumsum(np.append(0, self._updates_by_column(one_by_one)))
        _check_size(first_target[-1], _MOST_TARGETS, "updates for each gradient")
        targets = np.empty(first_target[-1], np.int32)
        list_targets(self.indptr, self.indices, one_by_one, targets)
        return Elimination(self.indptr, self.indices, one_by_one, first_target, targets, panel_start)

    def add_frozen_updates(self, live_ends: Integers, typical: Floats, target: Floats) -> None:
        """Eliminate the `typical` matrix in place, and apply to `target` its updates from `live_ends` on."""
        columns = slice(self._count_frozen(live_ends))
        apply_updates(self.indptr, self.indices, self.pivots[columns] + 1, self.ends[columns], typical, typical)
        apply_updates(self.indptr, self.indices, live_ends[columns], self.ends[columns], typical, target)


def _with_full_border(head: sparse.csc_array) -> sparse.csc_array:
    """The pattern of the columns that are not full, with the last row filled, and any before it that are mostly so."""
    rows, columns = head.shape
    counts = np.bincount(head.indices, minlength=rows)[columns:]
    counts[-1] = columns
    densities = np.cumsum(counts[::-1]) / (max(columns, 1) * np.arange(1, len(counts) + 1))
    is_worthwhile = (densities >= _FULL_BORDER) & (counts[::-1] >= _FULL_BORDER * columns)
    border = int(np.flatnonzero(is_worthwhile).max(initial=0)) + 1
    filled = sparse.vstack([head[:-border], sparse.csc_array(np.ones((border, columns), dtype=bool))], format="csc")
    filled.sort_indices()
    return sparse.csc_array(filled)


def _check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise VbglmmError(
            f"The model is too large to sample: its crossed or related effects need {count:,} {what}. Check a fit to a "
            "sample of the groups instead."
        )
