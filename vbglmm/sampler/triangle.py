"""The pattern of the matrix that whitens α, with its fill, and the updates that its elimination makes."""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.errors import VbglmmError
from vbglmm.linalg.direct.kernels import fill
from vbglmm.sampler.elimination import PANEL, Elimination, apply_updates

_MOST_ENTRIES = 100_000_000  # each running chain holds two arrays of this many floats
_FULL = 0.7  # from the first column this full, zeros cost less than searching for entries does
_SHORTEST_PANEL = 8  # entries in its first column. Shorter ones are updated as quickly one by one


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
        lengths = np.concatenate([np.diff(indptr[: first_full + 1]) + 1, np.arange(size + 1 - first_full, 0, -1)])
        if lengths.sum() > _MOST_ENTRIES:
            raise VbglmmError(
                f"The model is too large to sample: its crossed effects need {lengths.sum():,} entries. Check a fit to "
                "a sample of the groups instead."
            )
        sparse_rows = np.insert(indices[: indptr[first_full]], indptr[1 : first_full + 1], size)
        full_rows = (np.arange(column, size + 1) for column in range(first_full, size + 1))
        self.indptr = np.cumsum(np.append(0, lengths))
        self.indices = np.concatenate([sparse_rows, *full_rows], dtype=np.int32)
        self.pivots = self.indptr[:-2]
        self.ends = self.indptr[1:-1]
        self._first_full = first_full
        self._keys = np.repeat(np.arange(size + 1), lengths) * (size + 1) + self.indices

    def locate(self, row: Integers, column: Integers) -> Integers:
        """The positions of some entries of the pattern."""
        return np.searchsorted(self._keys, column.astype(np.int64) * (self._size + 1) + row)

    def _panelled(self, reach: Integers) -> Integers:
        """The columns that are taken in panels: full ones, after the last that has frozen updates."""
        first = max(self._first_full, int(np.flatnonzero(reach < self.ends).max(initial=-1)) + 1)
        panels = len(range(first, self._size + 2 - _SHORTEST_PANEL, PANEL))
        return first + np.arange(panels * PANEL)

    def count_updates(self, reach: Integers) -> tuple[float, float]:
        """The multiplications outside panels and in them, if each column's entries before `reach` make updates."""
        lengths = self.ends - self.pivots - 1.0
        updating = reach - self.pivots - 1.0
        updates = updating * (lengths - (updating - 1.0) / 2)
        in_panels = float(updates[self._panelled(reach)].sum())
        return float(updates.sum()) - in_panels, in_panels

    def elimination(self, reach: Integers) -> Elimination:
        """The elimination in which each column's entries before `reach` make updates."""
        panelled = self._panelled(reach)
        place_in_panel = np.arange(len(panelled)) % PANEL
        one_by_one = reach.copy()
        one_by_one[panelled] = self.pivots[panelled] + PANEL - place_in_panel
        ends_panel = np.zeros(self._size, dtype=bool)
        ends_panel[panelled] = place_in_panel == PANEL - 1
        return Elimination(self.indptr, self.indices, one_by_one, ends_panel)

    def add_frozen_updates(self, reach: Integers, typical: Floats, target: Floats) -> None:
        """Eliminate the `typical` matrix in place, and apply to `target` its updates from `reach` on."""
        last_frozen = int(np.flatnonzero(reach < self.ends).max(initial=-1))
        columns = slice(last_frozen + 1)
        apply_updates(self.indptr, self.indices, self.pivots[columns] + 1, self.ends[columns], typical, typical)
        apply_updates(self.indptr, self.indices, reach[columns], self.ends[columns], typical, target)
