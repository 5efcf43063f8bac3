"""A factored precision, whichever solver made it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from vbglmm._jit.threads import blas_threads, parallel_map, thread_count
from vbglmm._util.arrays import Floats
from vbglmm.linalg import kernels
from vbglmm.linalg.pattern import Pattern

_WORTH_LAPACK, _WORTH_BLAS_THREADS = 40, 700  # columns of a dense tail
_WORTH_A_THREAD = 50_000  # entries of the lead columns


class NotPositiveDefiniteError(ArithmeticError):
    """A matrix has no Cholesky factor. Inference catches this and takes a shorter step."""


def lapack_start(pattern: Pattern) -> int:
    """The first column that is left to LAPACK."""
    return pattern.tail if pattern.size - pattern.tail >= _WORTH_LAPACK else pattern.size


def tail_threads(pattern: Pattern, least: int = _WORTH_BLAS_THREADS) -> AbstractContextManager[None]:
    """Give BLAS the kernels' threads while it works on a dense tail of at least `least` columns."""
    return blas_threads(thread_count()) if pattern.size - pattern.tail >= least else nullcontext()


def unpack_tail(pattern: Pattern, values: Floats, start: int) -> Floats:
    """The lower triangle of the full columns from `start` on, as a square array. They are in LAPACK's packed order."""
    return np.asarray(lapack.dtpttr(pattern.size - start, values[pattern.indptr[start] :], uplo="L")[0])


def pack_tail(pattern: Pattern, values: Floats, start: int, square: Floats) -> None:
    """The reverse of `unpack_tail`."""
    values[pattern.indptr[start] :] = lapack.dtrttp(square, uplo="L")[0]


@dataclass(frozen=True)
class Cholesky:
    """The lower triangular L of A = L Lᵀ, as values on a pattern."""

    pattern: Pattern
    values: Floats

    @cached_property
    def diagonal(self) -> Floats:
        return self.values.take(self.pattern.indptr[:-1])

    @cached_property
    def log_diagonal(self) -> Floats:
        return np.log(self.diagonal)

    @property
    def log_determinant(self) -> float:
        """log det A."""
        return 2.0 * float(self.log_diagonal.sum())

    def solve(self, vector: Floats) -> Floats:
        """A⁻¹ vector."""
        return self.step(vector)[0]

    def step(self, gradient: Floats, start: int = 0) -> tuple[Floats, float]:
        """A⁻¹ gradient, and the squared length of its part from `start` on, under that part's marginal precision."""
        solution = np.array(gradient, dtype=float)
        return solution, kernels.solve(self.pattern.indptr, self.pattern.indices, self.values, solution, start)

    def sample(self, normal: Floats) -> Floats:
        """L⁻ᵀ normal, which is N(0, A⁻¹) for standard normals of shape (size,) or (size, n)."""
        draws = np.array(normal, dtype=float, order="C")
        matrix = draws[:, None] if draws.ndim == 1 else draws
        kernels.back_substitute(self.pattern.indptr, self.pattern.indices, self.values, matrix, self.pattern.size)
        return draws

    def inverse(self) -> Floats:
        """The selected inverse: the entries of A⁻¹ on the pattern."""
        pattern, inverse = self.pattern, np.empty(len(self.values))
        stop = lapack_start(pattern)
        if stop < pattern.size:
            with tail_threads(pattern):
                square = lapack.dpotri(unpack_tail(pattern, self.values, stop), lower=1, overwrite_c=1)[0]
            pack_tail(pattern, inverse, stop, square)

        def invert(columns: tuple[int, int]) -> None:
            kernels.invert(pattern.indptr, pattern.indices, self.values, inverse, *columns)

        parts = min(int(pattern.indptr[pattern.lead_size]) // _WORTH_A_THREAD, 16)
        if parts < 2:
            invert((0, stop))
        else:  # lead levels depend only on the trailing columns
            invert((pattern.lead_size, stop))
            levels, width = pattern.lead_shape
            bounds = [levels * part // parts * width for part in range(parts + 1)]
            parallel_map(invert, list(pairwise(bounds)))
        return inverse

    def fixed_root(self) -> Floats:
        """R, (p, p), with R Rᵀ the covariance of β. As β comes last, its block of L factors its marginal precision."""
        block = self.values[self.pattern.fixed_positions]
        return np.asarray(np.triu(lapack.dtrtri(block, lower=0)[0])) if len(block) else block
