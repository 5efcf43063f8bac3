"""The directions in which a predictor's coefficients can go to infinity, and fit no row worse.

Each row sets a limit on a direction d. If its likelihood falls on both sides, then a · d = 0, where a is the row's
columns. If it falls on one, a · d ≥ 0, with the sign of a chosen to suit. The directions within all the limits form a
cone, which depends neither on the offsets nor on the random effects. Only sums over the rows are needed to find it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from vbglmm._util.arrays import Booleans, Floats
from vbglmm._util.matrices import Matrix, invert_upper, triangular_root
from vbglmm.model.scales import Moments
from vbglmm.review.predictors import Parts

# Rows that move less than this, relative to all the rows, do not move. It is far above rounding error, and below what
# ordinary rows keep beside an outlier that is ten million times their size.
_UNMOVED = 1e-9
_MAX_STEPS = 200  # a step about halves the number of rows that fall short
_LENGTHS = np.append(0.0, 2.0 ** np.arange(-20, 3))  # of a Newton step, which knows only the rows that are short now
_LEAST_GAIN = 1e-6  # in the sum of the squared shortfalls


class Sides(NamedTuple):
    """For each row, whether its predictor can fall for ever, and whether it can rise, at no cost to its likelihood."""

    falls: Booleans
    rises: Booleans


class Limits(NamedTuple):
    """Rows a of `columns`, (m, q), with a · d = 0 where `is_closed` and a · d ≥ 0 where `is_one_sided`."""

    columns: Matrix
    is_closed: Booleans
    is_one_sided: Booleans

    @classmethod
    def of(cls, columns: Matrix, sides: Sides) -> "Limits":
        """The limits of a predictor with these columns."""
        signed = _scale_rows(columns, np.where(sides.falls, -1.0, 1.0))
        return cls(signed, ~(sides.falls | sides.rises), sides.falls != sides.rises)


def _scale_rows(matrix: Matrix, factors: Floats | Booleans) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix * factors[:, None])
    return sparse.csr_array(matrix.multiply(factors[:, None]))


def orthonormal_basis(limits: Parts, span: Floats | None = None) -> Floats:
    """Directions (q, k) whose movements of the rows are orthonormal. They span the columns of `span`, or everything."""
    coordinates = limits.total(lambda part: Moments.of(part.columns)).coordinates
    span = np.eye(coordinates.shape[1]) if span is None else span
    root = triangular_root(coordinates @ span)
    is_new = root.diagonal() > 1e-15 * np.linalg.norm(root, axis=0)
    return span @ invert_upper(root) if is_new.all() else orthonormal_basis(limits, span[:, is_new])


def unlimited_directions(limits: Parts, basis: Floats | None = None) -> Floats:
    """A basis (q, k) for the span of the cone, within that of an `orthonormal_basis`. Most data have k = 0.

    Take the direction that comes nearest to moving every one-sided row by 1 or more, in least squares. A row that
    some direction in the cone moves is then not short at all. So the rows that are short can be closed, and that is
    repeated until it closes no more directions.
    """
    basis = orthonormal_basis(limits) if basis is None else basis
    basis = _unmoving(limits.total(lambda part: Moments.of(_scale_rows(part.columns, part.is_closed))), basis)
    while basis.size:
        # Every direction outside the cone moves some row backwards, so a half tells the two kinds of row apart.
        short = limits.total(partial(_Shortfall.of, _least_shortfall(limits, basis), 0.5))
        narrower = _unmoving(short.moments, basis)
        if narrower.shape == basis.shape:
            break
        basis = narrower
    return basis


def _unmoving(rows: Moments, basis: Floats) -> Floats:
    """The directions in the span of `basis` that move none of some rows."""
    _, sizes, directions = np.linalg.svd(triangular_root(rows.coordinates @ basis))
    return np.asarray(basis @ directions[sizes < _UNMOVED].T)


def _least_shortfall(limits: Parts, basis: Floats) -> Floats:
    """The d in the span of `basis` that minimises Σ max(0, 1 - a · d)² over the one-sided rows, by Newton's method."""
    direction, ridge = np.zeros(len(basis)), _UNMOVED * np.eye(basis.shape[1])
    for _ in range(_MAX_STEPS):
        current = limits.total(partial(_Shortfall.of, direction, 1.0))
        root = triangular_root(np.vstack([current.moments.coordinates @ basis, ridge]))
        step = basis @ linalg.cho_solve((root, False), current.pull @ basis / current.moments.count)
        squares = limits.total(partial(_squares_along, direction, step))
        direction = direction + _LENGTHS[np.argmin(squares)] * step
        if not squares.min() < squares[0] - _LEAST_GAIN:
            break
    return direction


def _squares_along(direction: Floats, step: Floats, limits: Limits) -> Floats:
    """The sum of the squared shortfalls, at each of the `_LENGTHS` of a step."""
    shortfalls = (1.0 - limits.columns @ direction)[limits.is_one_sided]
    gains = (limits.columns @ step)[limits.is_one_sided]
    matters = np.maximum(shortfalls, shortfalls - _LENGTHS[-1] * gains) > 0.0
    shortfalls, gains = shortfalls[matters], gains[matters]
    return np.array([np.square(np.maximum(shortfalls - length * gains, 0.0)).sum() for length in _LENGTHS])


@dataclass(frozen=True)
class _Shortfall:
    """Of the one-sided rows that a direction moves by less than a target.

    `moments` are those of their columns, with zeros for the other rows. `pull`, (q,), is the sum of their columns
    times their shortfalls.
    """

    moments: Moments
    pull: Floats

    @classmethod
    def of(cls, direction: Floats, target: float, limits: Limits) -> "_Shortfall":
        shortfalls = np.maximum(target - limits.columns @ direction, 0.0) * limits.is_one_sided
        moments = Moments.of(_scale_rows(limits.columns, shortfalls > 0.0))
        return cls(moments, shortfalls @ limits.columns)

    def __add__(self, other: "_Shortfall") -> "_Shortfall":
        return _Shortfall(self.moments + other.moments, self.pull + other.pull)
