"""Gaussian and Wishart factors of a variational posterior, and their recombination across pieces of the data."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count, check_positive
from vbglmm.errors import VbglmmError
from vbglmm.hybrid.roots import Matrix, factorize

Seed = int | np.random.Generator


def make_generator(seed: Seed) -> np.random.Generator:
    """A generator from a seed, or the generator that was given."""
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(check_count("seed", seed, 0))


def as_vector(name: str, value: Any, size: int | None = None) -> Floats:
    """A checked copy of a vector. A number is a vector of one."""
    try:
        vector = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise VbglmmError(f"{name} must be a vector of numbers, not {value!r}.") from None
    if vector.ndim != 1 or not len(vector) or size not in (None, len(vector)):
        raise VbglmmError(f"{name} must be a vector of {size or 'one or more'} numbers, not of shape {vector.shape}.")
    if not np.isfinite(vector).all():
        raise VbglmmError(f"{name} holds NaN or an infinity.")
    return vector


def as_symmetric(name: str, value: Any, size: int | None = None) -> Matrix:
    """A checked copy of a symmetric matrix, dense or sparse. A number is a 1 x 1 matrix."""
    try:
        is_sparse = sparse.issparse(value)
        matrix = sparse.csc_array(value, dtype=float) if is_sparse else np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise VbglmmError(f"{name} must be a matrix of numbers, not {value!r}.") from None
    size = size or max(matrix.shape[0], 1)
    if matrix.shape != (size, size):
        raise VbglmmError(f"{name} must have shape {(size, size)}, not {matrix.shape}.")
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise VbglmmError(f"{name} holds NaN or an infinity.")
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise VbglmmError(f"{name} is not symmetric. Give both triangles.")
    return 0.5 * (matrix + matrix.T)


def _as_positive_definite(name: str, value: Any, size: int | None = None) -> Matrix:
    matrix = as_symmetric(name, value, size)
    try:
        factorize(matrix)
    except ArithmeticError:
        raise VbglmmError(f"{name} is not positive definite.") from None
    return matrix


@dataclass(frozen=True, init=False, eq=False)
class Gaussian:
    """N(mean, precision⁻¹). The precision is a NumPy array or a SciPy sparse matrix, and a sparse one stays sparse."""

    mean: Floats
    precision: Matrix

    def __init__(self, mean: ArrayLike, precision: ArrayLike | sparse.sparray | sparse.spmatrix) -> None:
        object.__setattr__(self, "mean", as_vector("A Gaussian's mean", mean))
        object.__setattr__(
            self, "precision", _as_positive_definite("A Gaussian's precision", precision, len(self.mean))
        )

    @cached_property
    def covariance(self) -> Floats:
        """The whole covariance matrix, which is dense even when the precision is sparse."""
        return factorize(self.precision).solve(np.eye(len(self.mean)))

    @cached_property
    def selected_covariance(self) -> Matrix:
        """The covariances at the precision's stored entries, at about the cost of factoring it.

        In a sparse result the other entries are unknown, not zero.
        """
        return factorize(self.precision).selected_inverse()

    @property
    def sd(self) -> Floats:
        """The marginal SDs."""
        return np.asarray(np.sqrt(self.selected_covariance.diagonal()))

    def sample(self, n: int, seed: Seed = 0) -> Floats:
        """Draws, (n, size)."""
        normal = make_generator(seed).standard_normal((len(self.mean), check_count("n", n)))
        return self.mean + factorize(self.precision).sample(normal).T


@dataclass(frozen=True, init=False, eq=False)
class Wishart:
    """W(df, scale) for a u x u precision, with mean df · scale. For u = 1 it is Gamma(df / 2, rate 1 / (2 scale))."""

    df: float
    scale: Floats

    def __init__(self, df: float, scale: ArrayLike) -> None:
        object.__setattr__(self, "df", check_positive("A Wishart's df", df))
        object.__setattr__(self, "scale", _dense(_as_positive_definite("A Wishart's scale", scale)))
        if self.df <= len(self.scale) - 1:
            raise VbglmmError(f"A Wishart of size {len(self.scale)} needs df above {len(self.scale) - 1}, not {df!r}.")

    @property
    def mean(self) -> Floats:
        """E[Q], (u, u)."""
        return self.df * self.scale

    @property
    def sd(self) -> Floats:
        """The SD of each entry, (u, u)."""
        return np.asarray(np.sqrt(self.df * (self.scale**2 + np.outer(self.scale.diagonal(), self.scale.diagonal()))))

    def updated(self, count: float, squares: ArrayLike) -> "Wishart":
        """The conjugate update of this prior, for `count` vectors b ~ N(0, Q⁻¹) with Σ E[b bᵀ] = `squares`."""
        total = _inverse(self.scale) + _dense(as_symmetric("squares", squares, len(self.scale)))
        total = _as_positive_definite("The updated inverse scale", total)
        return Wishart(self.df + check_positive("count", count), _inverse(total))

    def sample(self, n: int, seed: Seed = 0) -> Floats:
        """Draws, (n, u, u)."""
        size = len(self.scale)
        return self._from_uniform(make_generator(seed).random((check_count("n", n), size * (size + 1) // 2)))

    def _from_uniform(self, uniform: Floats) -> Floats:
        """Bartlett's decomposition by inversion, from (n, u (u + 1) / 2) points of the unit cube."""
        size = len(self.scale)
        lower, (rows, columns) = np.zeros((len(uniform), size, size)), np.tril_indices(size, -1)
        lower[:, range(size), range(size)] = np.sqrt(special.chdtri(self.df - np.arange(size), uniform[:, :size]))
        lower[:, rows, columns] = special.ndtri(uniform[:, size:])
        root = np.linalg.cholesky(self.scale) @ lower
        return np.asarray(root @ root.transpose(0, 2, 1))


Kind = TypeVar("Kind", bound=Gaussian | Wishart)


def recombine(factors: Iterable[Kind], prior: Kind) -> Kind:
    """The posterior from all the data, given one factor from each of M pieces that were all fitted under `prior`.

    It is their product over prior^(M - 1), whose natural parameters are Σ λⱼ - (M - 1) λ₀. Leave a factor out to get
    the posterior without that piece.
    """
    factors = list(factors)
    if not isinstance(prior, Gaussian | Wishart) or not factors or any(type(one) is not type(prior) for one in factors):
        raise VbglmmError("recombine takes one or more factors and their prior, all Gaussian or all Wishart.")
    if any(factor.mean.shape != prior.mean.shape for factor in factors):
        raise VbglmmError(f"Every factor must have the size of the prior, {len(prior.mean)}.")
    terms: list[tuple[float, Any]] = [*((1.0, factor) for factor in factors), (1.0 - len(factors), prior)]
    try:
        return cast(Kind, _wishart_product(terms) if isinstance(prior, Wishart) else _gaussian_product(terms))
    except (ArithmeticError, VbglmmError):
        raise VbglmmError(
            "The recombined factor is not a distribution: the pieces' factors are wider than the prior. Check that "
            "each was fitted under this prior, or use fewer pieces."
        ) from None


def _gaussian_product(terms: list[tuple[float, Gaussian]]) -> Gaussian:
    """The product of factors, each raised to a power."""
    precision = reduce(operator.add, (power * factor.precision for power, factor in terms))
    origin = terms[0][1].mean  # differences from one mean keep their digits when the means are large
    pull = np.sum([power * (factor.precision @ (factor.mean - origin)) for power, factor in terms], axis=0)
    return Gaussian(origin + factorize(precision).solve(pull), precision)


def _wishart_product(terms: list[tuple[float, Wishart]]) -> Wishart:
    """As `_gaussian_product`, for powers that sum to 1."""
    inverse_scale = np.sum([power * _inverse(factor.scale) for power, factor in terms], axis=0)
    return Wishart(sum(power * factor.df for power, factor in terms), _inverse(inverse_scale))


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _inverse(matrix: Any) -> Floats:
    return factorize(matrix).solve(np.eye(len(matrix)))
