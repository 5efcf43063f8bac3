"""The solver that calls CHOLMOD."""

import functools
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.native_threads import without_openmp
from vbglmm.errors import VbglmmError
from vbglmm.linalg.direct.blocks import Blocks
from vbglmm.linalg.direct.cholesky import CholeskySolver, has_long_sparse_columns, tail_threads
from vbglmm.linalg.direct.scikit_sparse import analyse_pattern, find_adapter
from vbglmm.linalg.pattern import Pattern

# CHOLMOD has a BLAS of its own, whose idle threads spin while SciPy's work. Only a tail this large makes up for that.
_MIN_THREADED_COLUMNS = 3000
# The squared lengths of the sparse trailing columns from which CHOLMOD is the quicker: in all, for each unknown, and
# for each cube of the dense tail's length. They were timed on nested, crossed, serial and spatial patterns.
_LEAST_WORK = 3e5
_WORK_AN_UNKNOWN = 100.0
_WORK_A_DENSE_PRODUCT = 0.03


def is_quicker(pattern: Pattern) -> bool:
    """Whether CHOLMOD factorises this pattern sooner than `Blocks` does.

    It gains on sparse columns of middling length, as in a small field. On short ones, and on a dense tail, copying
    the matrix in and out costs more than that.
    """
    least = max(
        _LEAST_WORK, _WORK_AN_UNKNOWN * pattern.size, _WORK_A_DENSE_PRODUCT * (pattern.size - pattern.tail) ** 3
    )
    return pattern.sparse_work > least and not has_long_sparse_columns(pattern)


def make_solver(pattern: Pattern) -> CholeskySolver:
    """CHOLMOD, unless all that follows the lead levels is dense. That leaves it only its overheads to add.

    So do long sparse columns, whose root it would have to copy out of its own supernodes at every θ.
    """
    is_quicker_alone = pattern.tail == pattern.lead_size or has_long_sparse_columns(pattern)
    return Blocks(pattern) if is_quicker_alone else Cholmod(pattern)


class Cholmod(CholeskySolver):
    """CHOLMOD on the whole precision, in the pattern's own order, which is analysed once."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self._matrix = sparse.csc_matrix(
            (np.empty(len(pattern.indices)), pattern.indices, pattern.indptr), shape=(pattern.size, pattern.size)
        )
        self._matrix.has_canonical_format = True
        # Supernodes pay only when the dense tail is most of the work; on a block arrow they are 20 times slower.
        tail_work = (pattern.size - pattern.tail) ** 3 / 3
        self._supernodal = tail_work > 2e6 + 2000 * pattern.tail
        self._analysis = analyse_pattern(self._matrix, "supernodal" if self._supernodal else "simplicial", "natural")
        if not np.array_equal(self._analysis.order, np.arange(pattern.size)):
            raise VbglmmError('This CHOLMOD reorders a matrix when told not to. Use solver="blocks".')
        self._wanted: Integers | None = None

    def _eliminate(self, values: Floats) -> Floats:
        self._matrix.data = values
        with (
            tail_threads(self.pattern, _MIN_THREADED_COLUMNS),
            without_openmp() if self._supernodal else nullcontext(),
        ):
            root = self._analysis.root(self._matrix)
        if len(root.data) == len(values):
            values[:] = root.data
            return values
        # Supernodes are padded with zeros. The tail's columns are full, so they have none.
        tail, head = self.pattern.tail, int(self.pattern.indptr[self.pattern.tail])
        if self._wanted is None:
            self._wanted = np.searchsorted(_keys(root, tail), _keys(self._matrix, tail))
        values[:head], values[head:] = root.data[self._wanted], root.data[root.indptr[tail] :]
        return values


def sparse_order(matrix: sparse.csc_matrix) -> Integers:
    """The order of a symmetric pattern by minimum degree, or by nested dissection where that leaves much fill."""
    return analyse_pattern(matrix, "simplicial", "default").order


def _keys(matrix: Any, stop: int) -> Integers:
    """A number for each entry in the columns before `stop` of a CSC matrix, rising in storage order."""
    starts = np.arange(stop, dtype=np.int64) * matrix.shape[0]
    return np.asarray(np.repeat(starts, np.diff(matrix.indptr[: stop + 1])) + matrix.indices[: matrix.indptr[stop]])


@functools.cache
def obstacle() -> tuple[str, bool] | None:
    """Why CHOLMOD cannot be used, if it cannot, and whether that would surprise the user."""
    try:
        adapter = find_adapter()
    except ModuleNotFoundError:
        return "scikit-sparse is not installed", False
    except Exception as error:  # a broken build can fail in any way
        return f"scikit-sparse does not load ({error})", True
    if adapter is None:
        return "the installed scikit-sparse has the interface of neither 0.4 nor 0.5", True
    return None
