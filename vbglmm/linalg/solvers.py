"""The two ways to factor a precision. The only home of scikit-sparse."""

import functools
from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from vbglmm._jit.threads import without_openmp
from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.linalg import kernels
from vbglmm.linalg.cholesky import (
    Cholesky,
    NotPositiveDefiniteError,
    lapack_start,
    pack_tail,
    tail_threads,
    unpack_tail,
)
from vbglmm.linalg.pattern import Pattern

# CHOLMOD has a BLAS of its own, whose idle threads spin while SciPy's work. Only a tail this large makes up for that.
_WORTH_SECOND_POOL = 3000


class Solver(ABC):
    """Factors any number of matrices that share a pattern. One solver serves one thread at a time."""

    name: ClassVar[str]

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def __reduce__(self) -> tuple[type["Solver"], tuple[Pattern]]:
        """CHOLMOD's state cannot be pickled, so a copy analyses the pattern again."""
        return type(self), (self.pattern,)

    def factor(self, values: Floats) -> Cholesky:
        """Factor a matrix, whose `values` may be overwritten. Raises `NotPositiveDefiniteError`."""
        cholesky = Cholesky(self.pattern, self._factor(values))
        # A NaN or an infinity anywhere reaches the diagonal. CHOLMOD itself lets both through.
        if not (cholesky.diagonal.min(initial=1.0) > 0.0 and cholesky.diagonal.max(initial=1.0) < np.inf):
            raise NotPositiveDefiniteError
        return cholesky

    @abstractmethod
    def _factor(self, values: Floats) -> Floats:
        """The values of L."""


class Blocks(Solver):
    """Eliminates the factors level by level, largest first, and gives the dense remainder to LAPACK."""

    name = "blocks"

    def _factor(self, values: Floats) -> Floats:
        pattern, stop = self.pattern, lapack_start(self.pattern)
        if not kernels.eliminate(pattern.indptr, pattern.indices, values, stop):
            raise NotPositiveDefiniteError
        if stop < pattern.size:
            with tail_threads(pattern):
                square, failed = lapack.dpotrf(unpack_tail(pattern, values, stop), lower=1, clean=0, overwrite_a=1)
            if failed:
                raise NotPositiveDefiniteError
            pack_tail(pattern, values, stop, square)
        return values


class Cholmod(Solver):
    """CHOLMOD on the whole precision, in the pattern's own order, analysed once and refactored in place."""

    name = "cholmod"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        from sksparse import cholmod

        self._failure = cholmod.CholmodNotPositiveDefiniteError
        self._matrix = sparse.csc_matrix(
            (np.empty(len(pattern.indices)), pattern.indices, pattern.indptr), shape=(pattern.size, pattern.size)
        )
        self._matrix.has_canonical_format = True
        # Supernodes pay only when the dense tail is most of the work; on a block arrow they are 20 times slower.
        tail_work = (pattern.size - pattern.tail) ** 3 / 3
        self._supernodal = tail_work > 2e6 + 2000 * pattern.tail
        mode = "supernodal" if self._supernodal else "simplicial"
        self._state = cholmod.analyze(self._matrix, mode=mode, ordering_method="natural")
        if not np.array_equal(self._state.P(), np.arange(pattern.size)):
            raise VbglmmError('This CHOLMOD reorders a matrix when told not to. Use solver="blocks".')
        self._wanted: Integers | None = None

    def _factor(self, values: Floats) -> Floats:
        self._matrix.data = values
        try:
            with (
                tail_threads(self.pattern, _WORTH_SECOND_POOL),
                without_openmp() if self._supernodal else nullcontext(),
            ):
                self._state.cholesky_inplace(self._matrix)
            factor = self._state.L()
        except self._failure:
            raise NotPositiveDefiniteError from None
        if len(factor.data) == len(values):
            values[:] = factor.data
            return values
        # Supernodes are padded with zeros. The tail's columns are full, so they have none.
        tail, head = self.pattern.tail, int(self.pattern.indptr[self.pattern.tail])
        if self._wanted is None:
            self._wanted = np.searchsorted(_keys(factor, tail), _keys(self._matrix, tail))
        values[:head], values[head:] = factor.data[self._wanted], factor.data[factor.indptr[tail] :]
        return values


def _keys(matrix: Any, stop: int) -> Integers:
    """A number for each entry in the columns before `stop` of a CSC matrix, rising in storage order."""
    starts = np.arange(stop, dtype=np.int64) * matrix.shape[0]
    return np.asarray(np.repeat(starts, np.diff(matrix.indptr[: stop + 1])) + matrix.indices[: matrix.indptr[stop]])


@functools.cache
def _cholmod_obstacle() -> tuple[str, bool] | None:
    """Why CHOLMOD cannot be used, if it cannot, and whether that would surprise the user."""
    try:
        from sksparse import cholmod
    except ModuleNotFoundError:
        return "scikit-sparse is not installed", False
    except Exception as error:  # a broken build can fail in any way
        return f"scikit-sparse does not load ({error})", True
    if not (hasattr(cholmod, "analyze") and hasattr(getattr(cholmod, "Factor", None), "cholesky_inplace")):
        return "the installed scikit-sparse has the interface of 0.5 or later, and vbglmm needs 0.4", True
    return None


def choose_solver(name: str) -> str:
    """Resolve "auto" to a solver that works here, and check any other name."""
    check_choice("solver", name, ("auto", "cholmod", "blocks"))
    if name == "blocks":
        return name
    if (obstacle := _cholmod_obstacle()) is None:
        return "cholmod"
    reason, surprising = obstacle
    if name == "cholmod":
        raise VbglmmError(f'CHOLMOD is not available: {reason}. Install the extra [cholmod], or use solver="blocks".')
    if surprising:
        warn(f'Using the "blocks" solver, because {reason}.')
    return "blocks"


def make_solver(name: str, pattern: Pattern) -> Solver:
    """A solver by the name that `choose_solver` gave."""
    return {"cholmod": Cholmod, "blocks": Blocks}[name](pattern)  # type: ignore[abstract]
