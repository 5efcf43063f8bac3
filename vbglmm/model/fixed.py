"""The fixed effects: their names, their prior, and the coordinates in which inference handles them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import Matrix, invert_upper, triangular_root
from vbglmm.model.scales import Moments
from vbglmm.priors import Fixed, Student
from vbglmm.priors.coefficients import redrawn
from vbglmm.priors.distributions import ForCoefficient

_MIN_SHARE = 1e-7  # of a column's mean square. A smaller residual would leave a factorisation too few digits
_SMALL = 20_000  # entries that cost less to expand than sparse indexing does
_DENSE = 0.75  # a column with a smaller share of nonzero values is not centred, so that it stays sparse


@dataclass(frozen=True)
class GaussianPrior:
    """log p(β) = constant - (β - mean)ᵀ precision (β - mean) / 2, in working coordinates."""

    mean: Floats
    precision: Floats
    constant: float

    def log_density(self, beta: Floats) -> Floats:
        """For β of shape (..., p)."""
        deviation = beta - self.mean
        return np.asarray(self.constant - 0.5 * np.sum((deviation @ self.precision) * deviation, axis=-1))


@dataclass(frozen=True)
class WorkingColumns:
    """The columns X @ basis - centre, whose coefficients are the working β. They lose no digits to a distant origin.

    `centre` is zero for sparse columns, and everywhere when there is no intercept. `basis` is None unless some column
    is nearly a combination of earlier ones, as the cube of a calendar year is. It then puts that column's residual in
    its place.
    """

    intercept: int | None
    centre: Floats
    basis: Floats | None = None

    @classmethod
    def of(cls, columns: Moments, intercept: int | None) -> "WorkingColumns":
        centre = np.zeros(len(columns.mean))
        if intercept is not None:
            centre = np.where(columns.nonzero > _DENSE * columns.count, columns.mean, 0.0)
            centre[intercept] = 0.0
        root = triangular_root(columns.coordinates)
        mean_squares = (columns.mean - centre) ** 2 + columns.squares / columns.count
        if not (alike := root.diagonal() ** 2 < _MIN_SHARE * mean_squares).any():
            return cls(intercept, centre)
        basis = np.where(alike, invert_upper(root) * root.diagonal(), np.eye(len(centre)))
        return cls(intercept, np.where(alike, 0.0, centre), basis)

    def uncentred(self, X: sparse.csr_array) -> sparse.csr_array:
        """X @ basis."""
        return X if self.basis is None else sparse.csr_array(X @ sparse.csr_array(self.basis)).sorted_indices()

    def matrix(self, X: sparse.csr_array, rows: Integers | slice = slice(None)) -> Matrix:
        """Some rows of the columns themselves, dense unless they are mostly zeros."""
        if X.shape[0] * X.shape[1] < _SMALL:
            return np.asarray(self.uncentred(X).toarray()[rows] - self.centre)
        X = self.uncentred(X[rows])
        if 4 * X.nnz >= X.shape[0] * X.shape[1]:
            return np.asarray(X.toarray() - self.centre)
        return sparse.csr_array(X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(self.centre[None]))

    def moved(self, distance: Floats) -> Floats:
        """The (p, p) matrix from coefficients to those whose intercept is `distance` further along the columns."""
        matrix = np.eye(len(self.centre))
        if self.intercept is not None:
            matrix[self.intercept] += distance
        return matrix

    @cached_property
    def to_user(self) -> Floats:
        """user β = to_user @ working β."""
        return self.moved(-self.centre) if self.basis is None else self.basis @ self.moved(-self.centre)

    @cached_property
    def to_working(self) -> Floats:
        """working β = to_working @ user β."""
        return self.moved(self.centre) if self.basis is None else self.moved(self.centre) @ invert_upper(self.basis)


@dataclass(frozen=True)
class FixedEffects:
    """The p fixed effects. A priori, prior_root (working β - prior_centre) is standard normal.

    `prior_root` is upper triangular, and `prior_texts` has each coefficient's prior in words. For the coefficients
    whose `named` priors, by place, are `Student` or `Fixed`, that normal is only a stand-in. If a search should not
    begin at the prior's centre, it has a working β to `start` from, which is not saved.
    """

    names: tuple[str, ...]
    columns: WorkingColumns
    prior_centre: Floats
    prior_root: Floats
    prior_texts: tuple[str, ...]
    named: Mapping[int, ForCoefficient] = field(default_factory=dict)
    start: Floats | None = None

    @property
    def to_user(self) -> Floats:
        return self.columns.to_user

    @property
    def to_working(self) -> Floats:
        return self.columns.to_working

    @cached_property
    def prior(self) -> GaussianPrior:
        """The prior in working coordinates."""
        constant = float(np.log(self.prior_root.diagonal() / math.sqrt(2.0 * math.pi)).sum())
        return GaussianPrior(self.prior_centre, self.prior_root.T @ self.prior_root, constant)

    @cached_property
    def prior_mean(self) -> Floats:
        """Of each of the user's coefficients."""
        return self.to_user @ self.prior_centre

    @cached_property
    def prior_sd(self) -> Floats:
        """Of each of the user's coefficients."""
        return np.asarray(np.linalg.norm(self.to_user @ invert_upper(self.prior_root), axis=1))

    @cached_property
    def held(self) -> dict[int, float]:
        """The values of the coefficients that are `Fixed`, by place. Their stand-ins are too narrow to matter."""
        return {place: prior.value for place, prior in self.named.items() if isinstance(prior, Fixed)}

    @cached_property
    def heavy_tailed(self) -> dict[int, Student]:
        """The priors that are `Student`, by place."""
        return {place: prior for place, prior in self.named.items() if isinstance(prior, Student)}

    def hold(self, beta: Floats) -> Floats:
        """The user's β, (..., p), with the held coefficients at exactly their values."""
        if self.held:
            beta = beta.copy()
            beta[..., list(self.held)] = list(self.held.values())
        return beta

    def log_prior(self, beta: Floats) -> Floats:
        """The prior density of the user's β, (..., p), with no stand-ins."""
        scores = (beta @ self.to_working.T - self.prior_centre) @ self.prior_root.T
        total = self.prior.constant - 0.5 * np.sum(scores**2, axis=-1)
        for place, prior in self.named.items():
            values = beta[..., place]
            total += prior._log_density(values) - prior._as_normal(self.prior_sd[place])._log_density(values)
        return np.asarray(total)

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of the user's β from its prior, (count, p)."""
        root = self.to_user @ invert_upper(self.prior_root)
        draws = self.prior_mean + generator.standard_normal((count, len(root))) @ root.T
        return redrawn(draws, root, self.named, generator)
