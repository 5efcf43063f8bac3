"""The summaries of the data that set the default priors. Those of two sets of rows add up to those of both."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from vbglmm._util.arrays import Booleans, Floats, Integers, totals_by
from vbglmm._util.matrices import triangular_root
from vbglmm.families.base import Family, ResponseSummary, Units
from vbglmm.families.support import CATEGORY
from vbglmm.formula import Design
from vbglmm.model.histogram import LogHistogram

_ROWS_AT_ONCE = 1 << 12  # a few columns of this length stay in the processor's cache
_MAX_DENSE_COLUMNS = 24  # beyond this, cross-products of a sparse matrix cost less than a dense QR decomposition
_RESOLVED = 1e-8  # a smaller share of a column's sum of squares cannot be trusted from cross-products


@dataclass(frozen=True)
class Moments:
    """Of k columns with `count` rows: their means, and how many values in each are not zero.

    `root`, with k columns, has rootᵀ root = their centred cross-products. It keeps the digits that those would lose
    on columns as alike as a calendar year and its cube.
    """

    count: int
    mean: Floats
    root: Floats
    nonzero: Floats

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share, gap = other.count / max(count, 1), other.mean - self.mean
        root = triangular_root(np.vstack([self.root, other.root, gap * math.sqrt(self.count * share)]))
        return Moments(count, self.mean + share * gap, root, self.nonzero + other.nonzero)

    @classmethod
    def of(cls, matrix: Floats | sparse.csr_array) -> "Moments":
        """The moments of an (n, k) matrix, a few rows at a time so that nothing of its size is allocated."""
        count, columns = matrix.shape
        if not isinstance(matrix, np.ndarray):
            if matrix.nnz < count * columns and columns > _MAX_DENSE_COLUMNS and count > _ROWS_AT_ONCE:
                return cls._of_sparse(matrix)
            if matrix.nnz == count * columns:
                matrix = matrix.data.reshape(count, columns)
        elif count and matrix.strides[0] == 0:  # one row, broadcast, as a lone intercept is
            return cls(count, np.array(matrix[0]), np.zeros((columns, columns)), (matrix[0] != 0.0) * float(count))
        counts, means, roots, nonzero = [], [], [], np.zeros(columns)
        for start in range(0, count, step := _ROWS_AT_ONCE * (8 if columns < 3 else 1)):
            part = matrix if count <= step else matrix[start : start + step]
            part = np.array(part, order="F") if isinstance(part, np.ndarray) else part.toarray(order="F")
            nonzero += (part != 0.0).sum(axis=0)
            counts.append(len(part))
            means.append(part.sum(axis=0) / len(part))
            part -= means[-1]
            roots.append(triangular_root(part))
        if len(counts) == 1:
            return cls(count, means[0], roots[0], nonzero)
        gaps = np.array(means) - means[0]
        shift = np.average(gaps, axis=0, weights=counts)
        root = triangular_root(np.vstack([*roots, (gaps - shift) * np.sqrt(counts)[:, None]]))
        return cls(count, means[0] + shift, root, nonzero)

    @classmethod
    def _of_sparse(cls, matrix: sparse.csr_array) -> "Moments":
        """Cross-products serve the columns that they resolve. The residuals of the others are formed row by row."""
        count, columns = matrix.shape
        mean, gram = totals_by(matrix.indices, matrix.data, columns) / count, (matrix.T @ matrix).toarray()
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        centred = (gram - count * np.outer(mean, mean)) / norms / norms[:, None]
        pivoted, pivots, rank, _ = linalg.lapack.dpstrf(centred, tol=_RESOLVED)
        resolved, rest = pivots[:rank] - 1, pivots[rank:] - 1
        rest = rest[gram.diagonal()[rest] > 0.0]
        root = np.zeros((rank + len(rest), columns))
        root[:rank, resolved] = upper = np.triu(pivoted[:rank, :rank]) * norms[resolved]
        others, residuals = matrix[:, resolved], matrix[:, rest].toarray() - mean[rest]
        for _ in range(2):  # the second projection removes the rounding error of the first
            products = others.T @ residuals - np.outer(mean[resolved], residuals.sum(axis=0))
            along = linalg.solve_triangular(upper, products, trans="T")
            slopes = linalg.solve_triangular(upper, along)
            residuals -= others @ slopes - mean[resolved] @ slopes
            root[:rank, rest] += along
        root[rank:, rest] = triangular_root(residuals - residuals.mean(axis=0))
        return cls(count, mean, root, totals_by(matrix.indices, matrix.data != 0.0, columns))

    def take(self, columns: Booleans | Integers) -> "Moments":
        """Those of some of the columns."""
        return Moments(self.count, self.mean[columns], triangular_root(self.root[:, columns]), self.nonzero[columns])

    @cached_property
    def squares(self) -> Floats:
        """Each column's sum of squared deviations."""
        return np.asarray(np.einsum("ij,ij->j", self.root, self.root))

    @cached_property
    def rms(self) -> Floats:
        """The root mean square, or 1 for a column of zeros."""
        rms = np.sqrt(self.mean**2 + self.squares / self.count)
        return np.where(rms > 0.0, rms, 1.0)

    @cached_property
    def sd(self) -> Floats:
        """The SD, or the root mean square for a constant column, which makes it 1 for an intercept."""
        sd = np.sqrt(self.squares / max(self.count - 1, 1))
        return np.where(sd > 1e-14 * np.abs(self.mean), sd, self.rms)

    @cached_property
    def coordinates(self) -> Floats:
        """The columns on an orthonormal basis whose first vector is the constant. Norms are root mean squares."""
        return np.vstack([self.mean, self.root / math.sqrt(self.count)])


class PredictorScales(NamedTuple):
    """One of several predictors' spread s and centre c, and the moments of its X and of whole `factors`, by number.

    A search may `start` at some values of its coefficients.
    """

    spread: float
    centre: float
    fixed: Moments
    factors: Mapping[int, Moments]
    start: Floats | None = None


@dataclass(frozen=True)
class Scales:
    """Moments of X, of each factor's columns, and of y - offset, with the totals of y, the trials and the offset.

    `others` has those of the columns of `zero=` and the like. `categories` counts each ordinal level's rows.
    `errors` has the known standard errors, if there are any. Several `predictors` have their own, and a curve may have
    `other_peaks`, and leaves a share of the response's spread `unexplained`. Those do not add up.
    """

    fixed: Moments
    factors: tuple[Moments, ...]
    residual: Moments
    offset: Moments
    total: float
    trials: float
    others: dict[str, Moments]
    categories: Floats
    errors: LogHistogram | None
    predictors: Mapping[str, PredictorScales] = field(default_factory=dict)
    other_peaks: tuple[Floats, ...] = ()
    unexplained: float = 1.0

    @property
    def units(self) -> Units:
        """The response's, for a family that needs them."""
        return Units(self.total / self.trials, float(self.residual.sd[0]))

    def __add__(self, other: "Scales") -> "Scales":
        return Scales(
            self.fixed + other.fixed,
            tuple(mine + theirs for mine, theirs in zip(self.factors, other.factors, strict=True)),
            self.residual + other.residual,
            self.offset + other.offset,
            self.total + other.total,
            self.trials + other.trials,
            {argument: own + other.others[argument] for argument, own in self.others.items()},
            self.categories + other.categories,
            None if self.errors is None or other.errors is None else self.errors + other.errors,
        )

    @classmethod
    def of(cls, design: Design) -> "Scales":
        """The scales of a design that has its response."""
        assert design.y is not None
        y, offset, count = design.y, design.offset, len(design.y)
        no_offset = Moments(count, np.zeros(1), np.zeros((1, 1)), np.zeros(1))
        family = design.specification.bound_formula.family
        measured = family.measured(y) - (0.0 if offset is None or family.needs_units else offset)
        measured = measured[~np.isnan(measured)] if np.isnan(measured).any() else measured
        levels, categories = design.specification.encoding.levels, np.zeros(0)
        if CATEGORY in design.columns and levels is not None:
            categories = totals_by(design.columns[CATEGORY].astype(np.intp), np.ones(count), len(levels))
        errors = None
        if design.specification.bound_formula.has_standard_errors:
            errors = LogHistogram.of(np.broadcast_to(design.response.weight, count) ** -0.5)
        return cls(
            Moments.of(design.X),
            tuple(Moments.of(grouping.covariates) for grouping in design.groupings),
            Moments.of(measured[:, None]) if len(measured) else replace(no_offset, count=0),
            no_offset if offset is None else Moments.of(offset[:, None]),
            float(y.sum()),
            float(count if design.trials is None else design.trials.sum()),
            {argument: Moments.of(design.columns[argument]) for argument in design.specification.others},
            categories,
            errors,
        )


def response_scale(family: Family, scales: Scales) -> tuple[float, float]:
    """The spread s and the centre c of the response, on the scale of the link."""
    moments = scales.residual.mean[0], scales.residual.sd[0], scales.total / scales.trials, scales.offset.mean[0]
    spread, centre = family.link_scale(ResponseSummary(*map(float, moments)))
    if scales.errors is not None:  # estimates that agree by chance are no more precise than their standard errors
        spread = max(spread, scales.errors.median)
    return spread, centre
