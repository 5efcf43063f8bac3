"""Factorization and inversion by dense BLAS, for a pattern in which each lead level touches much of a dense rest.

That is the pattern of crossed subjects and items. With D the lead levels' blocks, B their columns below those, and T
the rest, A = [[D, Bᵀ], [B, T]]. A sparse kernel would scatter every product of B D⁻¹ Bᵀ, at a tenth of the speed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.pattern import Pattern

_MIN_FILL, _MIN_PRODUCTS = 0.2, 2e5  # of B, and of its scattered products: with less, the sparse kernels are as quick
_MAX_ENTRIES = 20_000_000  # of B, so that its dense copies stay small


def is_dense(pattern: Pattern) -> bool:
    """Whether `DenseBlocks` is the quicker way."""
    lead, rest = pattern.lead_size, pattern.size - pattern.lead_size
    stored = float(pattern.indptr[lead])
    is_full = pattern.tail == lead and _MIN_FILL * lead * rest < stored and lead * rest < _MAX_ENTRIES
    return is_full and stored**2 > _MIN_PRODUCTS * lead


@dataclass(frozen=True)
class DenseBlocks:
    """The entries at positions `stored` of a matrix on the pattern are those at `places` of Bᵀ, flattened."""

    pattern: Pattern
    stored: Integers
    places: Integers

    @classmethod
    def of(cls, pattern: Pattern) -> "DenseBlocks":
        lead = pattern.lead_size
        columns = np.repeat(np.arange(lead), np.diff(pattern.indptr[: lead + 1]))
        stored = np.flatnonzero(pattern.indices[: len(columns)] >= lead)
        return cls(pattern, stored, columns[stored] * (pattern.size - lead) + pattern.indices[stored] - lead)

    def _unpack(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """D (levels, u, u), Bᵀ (levels, u, rest), and the lower triangle of T."""
        pattern, rest = self.pattern, self.pattern.size - self.pattern.lead_size
        below = np.zeros(pattern.lead_size * rest)
        below[self.places] = values[self.stored]
        square = lapack.dtpttr(rest, values[pattern.indptr[pattern.tail] :], uplo="L")[0]
        return values[pattern.lead_positions], below.reshape(*pattern.lead_shape, rest), square

    def _pack(self, blocks: Floats, below: Floats, square: Floats, values: Floats) -> Floats:
        pattern, lower = self.pattern, np.tri(blocks.shape[1], dtype=bool)
        values[pattern.lead_positions[:, lower]], values[self.stored] = blocks[:, lower], below.ravel()[self.places]
        values[pattern.indptr[pattern.tail] :] = lapack.dtrttp(square, uplo="L")[0]
        return values

    def eliminate(self, values: Floats) -> Floats:
        """The values of L, in place of those of A."""
        blocks, below, square = self._unpack(values)
        try:
            roots = np.asarray(np.linalg.cholesky(blocks), float)
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError from None
        below = invert_lower_batch(roots) @ below
        square = blas.dsyrk(-1.0, below.reshape(-1, len(square)).T, 1.0, square, lower=1, overwrite_c=1)
        square, failed = lapack.dpotrf(square, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise NotPositiveDefiniteError
        return self._pack(roots, below, square, values)

    def inverse(self, values: Floats) -> Floats:
        """The selected inverse, from the values of L. With G = D⁻¹Bᵀ and S⁻¹ its last block, the next is -G S⁻¹."""
        roots, below, square = self._unpack(values)
        whitening = invert_lower_batch(roots).transpose(0, 2, 1)
        gain, square = whitening @ below, lapack.dpotri(square, lower=1, overwrite_c=1)[0]
        cross = blas.dsymm(-1.0, square, gain.reshape(-1, len(square)).T, lower=1).T.reshape(gain.shape)
        blocks = whitening @ whitening.transpose(0, 2, 1) - cross @ gain.transpose(0, 2, 1)
        return self._pack(blocks, cross, square, np.empty(len(values)))
