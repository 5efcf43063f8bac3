"""Factorization and inversion by supernodes, for a pattern with long sparse columns, as a field or a map has.

A *supernode* is a run of w columns that have the same r rows below them. It is held as a dense panel [L₁₁; L₂₁], so
that BLAS does its w r² multiplications, and only r² / 2 results are scattered. With G = L₂₁ L₁₁⁻¹ and Z = A⁻¹,

    Z₂₁ = -Z₂₂ G,   Z₁₁ = L₁₁⁻ᵀ L₁₁⁻¹ - Gᵀ Z₂₁.
"""

import math

import numpy as np

from vbglmm._jit.compiling import at, called, kernel
from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.pattern import Pattern

_WIDEST = 96  # columns. A wider run is cut, so that its own triangle, which BLAS does not take, stays cheap
_STRIP = 128  # rows of an update that are formed at once, so that little of its upper triangle is
# The seconds for each entry of an update that is scattered or gathered, and for each multiplication by BLAS.
_ENTRY_SECONDS = 3e-9
_PRODUCT_SECONDS = 2e-10


def supernode_starts(pattern: Pattern, stop: int) -> Integers:
    """The first column of each supernode before column `stop`, and then `stop`."""
    indptr = pattern.indptr
    counts = np.diff(indptr[: stop + 1])
    later = np.arange(1, stop)
    continues = (counts[:-1] == counts[1:] + 1) & (pattern.indices[indptr[: stop - 1] + 1] == later)
    firsts = np.append(0, later[~continues])
    along_run = np.arange(stop) - firsts.repeat(np.diff(firsts, append=stop))
    return np.append(np.flatnonzero(along_run % _WIDEST == 0), stop)


def supernodal_seconds(pattern: Pattern, starts: Integers) -> float:
    """Roughly those of a factorization and its selected inverse, over these supernodes."""
    counts = np.diff(pattern.indptr[: starts[-1] + 1]).astype(float)
    return _ENTRY_SECONDS * float(np.sum(counts[starts[:-1]] ** 2)) + _PRODUCT_SECONDS * float(counts @ counts)


@called
def _relate(indptr: Integers, indices: Integers, rows: Integers, first: int, offsets: Integers) -> None:
    """Fill in where each of `rows` from number `first` on is in the column of that one, counting from its diagonal."""
    start = indptr[rows[first]]
    position = start
    for number in range(first, len(rows)):
        while indices[at(position)] != rows[number]:
            position += 1
        offsets[number] = position - start


@called
def _shares_rows(indptr: Integers, earlier: int, later: int, offset: int) -> bool:
    """Whether a `later` column, which is `offset` entries down an `earlier` one, has all the rows below that entry."""
    return indptr[later + 1] - indptr[later] == indptr[earlier + 1] - indptr[earlier] - offset


@called
def _invert_triangle(lower: Floats, inverse: Floats) -> None:
    """Fill in the `inverse`, which is zero at first, of a lower triangular matrix."""
    for row in range(len(lower)):
        inverse[row, row] = 1.0
        for middle in range(row):
            for column in range(middle + 1):
                inverse[row, column] -= lower[row, middle] * inverse[middle, column]
        for column in range(row + 1):
            inverse[row, column] /= lower[row, row]


@called
def _read_panel(indptr: Integers, values: Floats, first: int, top: Floats, below: Floats) -> None:
    """Copy the columns from `first` on: their own lower triangle to `top`, (w, w), and the rest to `below`, (w, r)."""
    width = len(top)
    for column in range(width):
        start = indptr[first + column] - column
        for row in range(column, width):
            top[row, column] = values[at(start + row)]
        for row in range(below.shape[1]):
            below[column, row] = values[at(start + width + row)]


@called
def _write_panel(indptr: Integers, values: Floats, first: int, top: Floats, below: Floats) -> None:
    """The reverse of `_read_panel`."""
    width = len(top)
    for column in range(width):
        start = indptr[first + column] - column
        for row in range(column, width):
            values[at(start + row)] = top[row, column]
        for row in range(below.shape[1]):
            values[at(start + width + row)] = below[column, row]


@called
def _factorize_triangle(top: Floats) -> bool:
    """Turn a lower triangle into its Cholesky root. False if it is not positive definite."""
    for row in range(len(top)):
        for column in range(row + 1):
            value = top[row, column]
            for earlier in range(column):
                value -= top[row, earlier] * top[column, earlier]
            if column < row:
                top[row, column] = value / top[column, column]
            elif value > 0.0:
                top[row, row] = math.sqrt(value)
            else:
                return False
    return True


@kernel
def eliminate(indptr: Integers, indices: Integers, values: Floats, starts: Integers) -> bool:
    """As the sparse kernel of this name, for the columns of the supernodes that begin at `starts`."""
    offsets = np.empty(len(indptr), np.int64)
    for number in range(len(starts) - 1):
        first = starts[number]
        width = starts[number + 1] - first
        rows = indices[indptr[first] + width : indptr[first + 1]]
        top = np.zeros((width, width))
        below = np.empty((width, len(rows)))
        _read_panel(indptr, values, first, top, below)
        if not _factorize_triangle(top):
            return False
        whitening = np.zeros((width, width))
        _invert_triangle(top, whitening)
        panel = np.dot(below.T, whitening.T)  # L₂₁, (r, w)
        _write_panel(indptr, values, first, top, panel.T)

        related = 0  # the row in whose column the `offsets` are
        for strip in range(0, len(rows), _STRIP):
            update = np.dot(panel[strip : strip + _STRIP], panel[strip:].T)
            for one in range(strip, strip + len(update)):
                if not one or not _shares_rows(indptr, rows[related], rows[one], offsets[one]):
                    related = one
                    _relate(indptr, indices, rows, related, offsets)
                start = indptr[rows[one]] - offsets[one]
                for two in range(one, len(rows)):
                    values[at(start + offsets[at(two)])] -= update[at(one - strip), at(two - strip)]
    return True


@kernel
def invert(indptr: Integers, indices: Integers, root: Floats, inverse: Floats, starts: Integers) -> None:
    """As the sparse kernel of this name, for the columns of the supernodes that begin at `starts`."""
    offsets = np.empty(len(indptr), np.int64)
    for number in range(len(starts) - 2, -1, -1):
        first = starts[number]
        width = starts[number + 1] - first
        rows = indices[indptr[first] + width : indptr[first + 1]]
        top = np.zeros((width, width))
        below = np.empty((width, len(rows)))
        _read_panel(indptr, root, first, top, below)
        whitening = np.zeros((width, width))
        _invert_triangle(top, whitening)
        gain = np.dot(below.T, whitening)  # G, (r, w)

        # Z₂₂ G, from a strip of Z₂₂'s upper triangle at a time. Its diagonal is halved, since each strip counts twice.
        product = np.zeros((len(rows), width))
        related = 0
        for strip in range(0, len(rows), _STRIP):
            upper = np.empty((min(_STRIP, len(rows) - strip), len(rows) - strip))
            for one in range(strip, strip + len(upper)):
                if not one or not _shares_rows(indptr, rows[related], rows[one], offsets[one]):
                    related = one
                    _relate(indptr, indices, rows, related, offsets)
                start = indptr[rows[one]] - offsets[one]
                for two in range(strip, one):
                    upper[at(one - strip), at(two - strip)] = 0.0
                for two in range(one, len(rows)):
                    upper[at(one - strip), at(two - strip)] = inverse[at(start + offsets[at(two)])]
                upper[one - strip, one - strip] *= 0.5
            _subtract(product, strip, np.dot(upper, gain[strip:]))
            _subtract(product, strip, np.dot(upper.T, gain[strip : strip + _STRIP]))

        own = np.dot(whitening.T, whitening)
        _subtract(own, 0, np.dot(gain.T, product))
        _write_panel(indptr, inverse, first, own, product.T)


@called
def _subtract(matrix: Floats, first: int, part: Floats) -> None:
    """Take `part` from the rows of a matrix from `first` on."""
    for row in range(len(part)):
        for column in range(part.shape[1]):
            matrix[first + row, column] -= part[row, column]
