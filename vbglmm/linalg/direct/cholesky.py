"""The exact factorization A = L Lᵀ, and what the solvers that compute it share."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from vbglmm._jit.threads import parallel_map, thread_count
from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm._util.native_threads import blas_threads
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError, Solver
from vbglmm.linalg.direct import kernels, row_variances, supernodes
from vbglmm.linalg.direct.dense import DenseBlocks, is_dense
from vbglmm.linalg.pattern import Pattern

_MIN_LAPACK_COLUMNS = 40  # on a shorter dense tail, unpacking it costs more than LAPACK saves
_MIN_THREADED_COLUMNS = 700  # on a shorter one, so does waking BLAS's threads
_ENTRIES_A_TASK, _MAX_TASKS = 50_000, 16  # enough to repay a hand-over to a thread, and to even out their loads
_MIN_PIVOT = 2e-14  # as a share of its diagonal entry: a hundred rounding errors
_MIN_SUPERNODAL_WORK = 1e7  # squared lengths of the sparse trailing columns. Less would not repay compiling it
# The same for each unknown. A supernode's own overhead is about a microsecond, and on pedigrees the column kernels were
# twice as quick at 260 and a third as quick at 900.
_MIN_SUPERNODAL_WORK_AN_UNKNOWN = 500.0
_SPARSE_SECONDS, _DENSE_SECONDS = 1.5e-9, 1e-10  # for each squared column length, in the kernels and in LAPACK


def lapack_start(pattern: Pattern) -> int:
    """The first column that is left to LAPACK."""
    return pattern.tail if pattern.size - pattern.tail >= _MIN_LAPACK_COLUMNS else pattern.size


def has_long_sparse_columns(pattern: Pattern) -> bool:
    """Whether so much of the work is in sparse trailing columns that it is done by supernodes."""
    return pattern.sparse_work > max(_MIN_SUPERNODAL_WORK, _MIN_SUPERNODAL_WORK_AN_UNKNOWN * pattern.size)


def tail_threads(pattern: Pattern, least: int = _MIN_THREADED_COLUMNS) -> AbstractContextManager[None]:
    """Give BLAS the kernels' threads while it works on a dense tail of at least `least` columns."""
    return blas_threads(thread_count()) if pattern.size - pattern.tail >= least else nullcontext()


def unpack_tail(pattern: Pattern, values: Floats, start: int) -> Floats:
    """The lower triangle of the full columns from `start` on, as a square array. They are in LAPACK's packed order."""
    return np.asarray(lapack.dtpttr(pattern.size - start, values[pattern.indptr[start] :], uplo="L")[0])


def pack_tail(pattern: Pattern, values: Floats, start: int, square: Floats) -> None:
    """The reverse of `unpack_tail`."""
    values[pattern.indptr[start] :] = lapack.dtrttp(square, uplo="L")[0]


@dataclass(frozen=True)
class Cholesky(Factorization):
    """The lower triangular L, as values on a pattern. As β comes last, its block of L is that of its marginal."""

    kind = "cholesky"
    pattern: Pattern
    values: Floats
    dense: DenseBlocks | None = field(default=None, compare=False)

    @cached_property
    def scales(self) -> Floats:
        return self.pattern.diagonal(self.values)

    @cached_property
    def log_scales(self) -> Floats:
        return np.log(self.scales)

    def step(self, gradient: Floats, start: int = 0) -> tuple[Floats, float]:
        solution = np.array(gradient, dtype=float)
        return solution, kernels.solve(self.pattern.indptr, self.pattern.indices, self.values, solution, start)

    def solve_given_fixed(self, matrix: Floats) -> Floats:
        root = self.pattern.indptr, self.pattern.indices, self.values
        solution = np.array(matrix, dtype=float, order="C")
        kernels.forward_substitute(*root, solution)
        kernels.back_substitute(*root, solution, len(solution))
        return solution

    def sample(self, normal: Floats, given_fixed: bool = False) -> Floats:
        pattern, draws = self.pattern, np.array(normal, dtype=float, order="C")
        matrix = draws[:, None] if draws.ndim == 1 else draws
        stop = pattern.fixed_span.start if given_fixed else pattern.size
        kernels.back_substitute(pattern.indptr, pattern.indices, self.values, matrix, stop)
        return draws

    def inverse(self) -> Floats:
        if self.dense is not None:
            return self.dense.inverse(self.values)
        pattern, inverse = self.pattern, np.empty(len(self.values))
        stop = lapack_start(pattern)
        if stop < pattern.size:
            with tail_threads(pattern):
                square = lapack.dpotri(unpack_tail(pattern, self.values, stop), lower=1, overwrite_c=1)[0]
            pack_tail(pattern, inverse, stop, square)

        if has_long_sparse_columns(pattern):
            starts = supernodes.supernode_starts(pattern, stop)
            supernodes.invert(pattern.indptr, pattern.indices, self.values, inverse, starts)
            return inverse

        def invert(columns: tuple[int, int]) -> None:
            kernels.invert(pattern.indptr, pattern.indices, self.values, inverse, *columns)

        parts = min(int(pattern.indptr[pattern.lead_size]) // _ENTRIES_A_TASK, _MAX_TASKS)
        if parts < 2:
            invert((0, stop))
        else:  # lead levels depend only on the trailing columns
            invert((pattern.lead_size, stop))
            levels, width = pattern.lead_shape
            bounds = [levels * part // parts * width for part in range(parts + 1)]
            parallel_map(invert, list(pairwise(bounds)))
        return inverse

    def row_variances(self, rows: sparse.csr_array, inverse: Floats) -> Floats:
        return row_variances.by_substitution(self.pattern, self.values, inverse, rows)

    @property
    def lead_roots(self) -> Floats:
        return self.values

    def fixed_precision_root(self) -> Floats:
        block = self.pattern.fixed_block(self.values)
        return block * lower_triangle(len(block))

    def fixed_root(self) -> Floats:
        root = self.fixed_precision_root().T
        return np.asarray(lapack.dtrtri(root, lower=0)[0]) if len(root) else root

    def with_fixed(self, precision_root: Floats) -> Self:
        values, lower = self.values.copy(), lower_triangle(len(precision_root))
        values[self.pattern.fixed_positions[lower]] = precision_root[lower]
        return type(self)(self.pattern, values)

    @classmethod
    def join(cls, pattern: Pattern, pieces: Sequence[Self], unknowns: Sequence[Integers]) -> Self:
        values = np.empty(pattern.entries)
        for piece, columns in zip(pieces, unknowns, strict=True):
            values[pattern.positions_of(piece.pattern, columns)] = piece.values
        return cls(pattern, values)

    def state(self) -> Floats:
        return self.values

    @classmethod
    def restore(cls, pattern: Pattern, state: Floats) -> Self:
        if len(state) != pattern.entries:
            raise ValueError("its factorization does not suit its sparse pattern")
        return cls(pattern, state)


@lru_cache(maxsize=4)
def lower_triangle(size: int) -> Booleans:
    """A mask, kept because np.tril would make it again at every θ."""
    return np.tri(size, dtype=bool)


class CholeskySolver(Solver):
    """A way to compute L. Each leaves a pattern that is mostly full to dense BLAS."""

    @cached_property
    def _dense(self) -> DenseBlocks | None:
        return DenseBlocks.of(self.pattern) if is_dense(self.pattern) else None

    @cached_property
    def cost(self) -> float:
        if is_dense(self.pattern):
            return _DENSE_SECONDS * self.pattern.size * (self.pattern.size - self.pattern.tail) ** 2 / 2
        counts, tail = np.diff(self.pattern.indptr).astype(float) ** 2, self.pattern.tail
        of_tail = _DENSE_SECONDS * float(counts[tail:].sum())
        if has_long_sparse_columns(self.pattern):
            return (
                supernodes.supernodal_seconds(self.pattern, supernodes.supernode_starts(self.pattern, tail)) + of_tail
            )
        return _SPARSE_SECONDS * float(counts[:tail].sum()) + of_tail

    def factorize(self, values: Floats, resolved: bool = False) -> Cholesky:
        trailing = self.pattern.lead_size
        floor = _MIN_PIVOT * self.pattern.diagonal(values, trailing) if resolved else None
        cholesky = Cholesky(
            self.pattern, (self._dense.eliminate if self._dense else self._eliminate)(values), self._dense
        )
        # A NaN or an infinity anywhere reaches the diagonal. CHOLMOD itself lets both through.
        if not (cholesky.scales.min(initial=1.0) > 0.0 and cholesky.scales.max(initial=1.0) < np.inf):
            raise NotPositiveDefiniteError
        if floor is not None and (np.square(cholesky.scales[trailing:]) < floor).any():
            raise NotPositiveDefiniteError
        return cholesky

    @abstractmethod
    def _eliminate(self, values: Floats) -> Floats:
        """The values of L, which may take the place of those of A."""
