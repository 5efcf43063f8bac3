"""The summaries of the data that set the default priors. Those of two sets of rows add up to those of both."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, totals_by
from vbglmm.formula.design import Design

_ROWS_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class Moments:
    """For each column: its mean, its sum of squared deviations, and how many of its `count` values are not zero."""

    count: int
    mean: Floats
    squares: Floats
    nonzero: Floats

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share, gap = other.count / max(count, 1), other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Moments(count, self.mean + share * gap, squares, self.nonzero + other.nonzero)

    @classmethod
    def of(cls, matrix: Floats | sparse.csr_array) -> "Moments":
        """The moments of an (n, columns) matrix, a few rows at a time so that nothing of its size is allocated."""
        rows, columns = matrix.shape
        total = cls(0, *np.zeros((3, columns)))
        for start in range(0, rows, _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, rows - start)
            if isinstance(matrix, np.ndarray):
                total += cls._of_dense(matrix[start : start + count])
                continue
            entries = slice(matrix.indptr[start], matrix.indptr[start + count])
            values, column = matrix.data[entries], matrix.indices[entries]
            if len(values) == count * columns:
                total += cls._of_dense(values.reshape(count, columns))
                continue
            mean = totals_by(column, values, columns) / count
            absent = count - np.bincount(column, minlength=columns)
            squares = totals_by(column, (values - mean[column]) ** 2, columns) + absent * mean**2
            total += cls(count, mean, squares, totals_by(column, values != 0.0, columns))
        return total

    @classmethod
    def _of_dense(cls, matrix: Floats) -> "Moments":
        columns = np.ascontiguousarray(matrix.T)
        mean = columns.mean(axis=1)
        deviation = columns - mean[:, None]
        nonzero = np.array([np.count_nonzero(column) for column in columns], dtype=float)
        return cls(len(matrix), mean, np.einsum("ij,ij->i", deviation, deviation), nonzero)

    @property
    def rms(self) -> Floats:
        """The root mean square, or 1 for a column of zeros."""
        rms = np.sqrt(self.mean**2 + self.squares / self.count)
        return np.where(rms > 0.0, rms, 1.0)

    @property
    def sd(self) -> Floats:
        """The SD, or the root mean square for a constant column, which makes it 1 for an intercept."""
        sd = np.sqrt(self.squares / max(self.count - 1, 1))
        return np.where(sd > 1e-14 * np.abs(self.mean), sd, self.rms)


@dataclass(frozen=True)
class Scales:
    """Moments of X, of each factor's columns, and of the four columns y, trials, offset and y - offset."""

    fixed: Moments
    factors: tuple[Moments, ...]
    response: Moments

    def __add__(self, other: "Scales") -> "Scales":
        factors = tuple(mine + theirs for mine, theirs in zip(self.factors, other.factors, strict=True))
        return Scales(self.fixed + other.fixed, factors, self.response + other.response)

    @classmethod
    def of(cls, design: Design) -> "Scales":
        """The scales of a design that has its response."""
        assert design.y is not None
        y = Moments.of(design.y[:, None])
        one, zero = (Moments(y.count, *np.array([[value], [0.0], [value * y.count]])) for value in (1.0, 0.0))
        parts = [y, one if design.trials is None else Moments.of(design.trials[:, None]), zero, y]
        if design.offset is not None:
            parts[2:] = Moments.of(design.offset[:, None]), Moments.of((design.y - design.offset)[:, None])
        response = Moments(y.count, *np.hstack([[part.mean, part.squares, part.nonzero] for part in parts]))
        return cls(Moments.of(design.X), tuple(Moments.of(factor.values) for factor in design.groupings), response)
