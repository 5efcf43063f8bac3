"""Any covariance matrix, as in `(1 + x | g)`.

A block of size u takes u log SDs, then the inverse hyperbolic tangents of its u (u - 1) / 2 canonical partial
correlations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Self

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_lower_batch, invert_upper, triangular_root
from vbglmm.covariance.base import PRIOR_SCALE, TYPICAL_SD, BlockColumns, Covariance, sd_prior
from vbglmm.errors import VbglmmError
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import LKJ, HalfT, Positive
from vbglmm.priors.parameter import FisherZ, Logarithm, Parameter

_MIN_OWN_SHARE = 0.1  # a block is made orthonormal if a column has less of its mean square to itself
_FAR = 3.0  # in SDs. A covariate with such a mean ties its slope to the intercept (r = 0.95), so it is centred
_VERY_FAR = 10.0  # likewise. An ordinary slope then implies an intercept far out in its prior's tail


def _names(group: str, columns: tuple[str, ...]) -> tuple[str, ...]:
    """Of the SDs, then of the correlations."""
    correlations = (f"cor({earlier},{later}|{group})" for earlier, later in combinations(columns, 2))
    return (*(f"sd({column}|{group})" for column in columns), *correlations)


def _triangular(roots: Floats) -> Floats:
    """The lower triangular root of each R Rᵀ, without forming the product, which would lose twice the digits."""
    rest, lower = roots.copy(), np.zeros_like(roots)
    for row in range(roots.shape[1]):  # by modified Gram-Schmidt, which the sampler's tape can record
        direction = rest[:, row] / np.sqrt((rest[:, row] ** 2).sum(axis=1, keepdims=True))
        lower[:, row:, row] = (rest[:, row:] @ direction[:, :, None])[:, :, 0]
        rest[:, row + 1 :] -= lower[:, row + 1 :, row, None] * direction[:, None]
    return lower


def root_of_partials(sds: Floats, exponentials: Floats) -> Floats:
    """The lower triangular root of a covariance, (u, u, N). With θ last, every step runs over contiguous memory.

    It has these `sds`, (u, N), and `exponentials` has exp z for each canonical partial correlation tanh z, (pairs, N).
    """
    size, count = sds.shape
    root = np.zeros((size, size, count), exponentials.dtype)
    reciprocals = 1.0 / exponentials
    sums = exponentials + reciprocals
    tangents = (exponentials - reciprocals) / sums
    secants = 2.0 / sums
    remaining = sds.astype(exponentials.dtype)
    first = 0
    for column in range(size - 1):
        pairs = slice(first, first + size - column - 1)
        root[column + 1 :, column] = remaining[column + 1 :] * tangents[pairs]
        remaining[column + 1 :] *= secants[pairs]
        first = pairs.stop
    root.reshape(size * size, -1)[:: size + 1] = remaining
    return root


def describe_root(root: Floats) -> Floats:
    """The log SDs and then the z of `root_of_partials`, (N, k), from lower triangular roots (N, u, u)."""
    remaining = np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
    columns, rows = np.triu_indices(root.shape[1], 1)
    return np.hstack([np.log(remaining[:, :, 0]), np.arcsinh(root[:, rows, columns] / remaining[:, rows, columns + 1])])


@dataclass(frozen=True)
class Unstructured(Covariance):
    """Its prior is one of three kinds:

    - `sd_priors` and `correlation_prior` on the working covariance, whose columns are then `orthonormal`.
    - The same on the user's covariance. The working columns only centre the covariates that are far from zero.
    - Wishart(size + 1, wishart_tau I) on the inverse of the user's covariance, with the same working columns.

    θ describes the covariance that `sd_priors` are on, since they would be a narrow funnel in any other coordinates.
    Under a Wishart prior, which has no mass near a zero SD, it describes the working covariance.
    """

    kind = "unstructured"
    sd_priors: tuple[Positive, ...]
    correlation_prior: LKJ
    wishart_tau: float | None
    orthonormal: bool

    @classmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors) -> Self:
        place, size = (columns.factor, columns.group, columns.first, columns.names), len(columns.names)
        names, mean, sd = _names(columns.group, columns.names), columns.mean, columns.sd
        named = [name for name in names if name in priors.overrides]
        if size > 1 and not (priors.is_by_column or named):
            root = triangular_root(columns.coordinates)
            if (root.diagonal() ** 2 < _MIN_OWN_SHARE * columns.rms**2).any():
                typical, defaults = np.full(size, TYPICAL_SD * spread), (HalfT(3, PRIOR_SCALE * spread),) * size
                return cls(*place, invert_upper(root), typical, defaults, LKJ(), None, True)
        if priors.tau is not None and named:
            raise VbglmmError(f"The Wishart prior covers {named[0]!r}, so it cannot also have a prior of its own.")
        sd_priors = tuple(sd_prior(priors, name, spread / scale) for name, scale in zip(names, sd, strict=False))
        chosen = {prior for name in names[size:] if (prior := named_prior(priors, name, LKJ))}
        if len(chosen) > 1:
            raise VbglmmError(f"One LKJ prior covers all of {', '.join(names[size:])}, but several were given.")
        centred = (np.abs(mean) > _FAR * sd) & columns.has_intercept
        typical, to_user = TYPICAL_SD * spread / np.where(centred, sd, columns.rms), np.eye(size)
        to_user[0] -= np.where(centred, mean, 0.0)
        return cls(*place, to_user, typical, sd_priors, next(iter(chosen), LKJ()), priors.tau, False)

    @property
    def sd_places(self) -> list[int]:
        return list(range(self.size))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The correlations, as (earlier column, later column)."""
        return list(combinations(range(self.size), 2))

    @cached_property
    def centre(self) -> Floats:
        """What is taken from each column, in a block that is not orthonormal."""
        return np.eye(1, self.size)[0] - self.to_user[0]

    @cached_property
    def has_distant_priors(self) -> bool:
        """Whether θ describes a covariance other than the working one."""
        return self.wishart_tau is None and not self.orthonormal and bool(self.centre.any())

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        names = _names(self.group, self.columns)
        sds = (
            Parameter(name, Logarithm(), prior if self.wishart_tau is None else None, math.log(sd))
            for name, prior, sd in zip(names, self.sd_priors, self.typical_sd, strict=False)
        )
        return (*sds, *(Parameter(name, FisherZ(), None, 0.0) for name in names[self.size :]))

    @cached_property
    def start(self) -> Floats:
        """Uncorrelated working effects of `typical_sd`, or where the priors allow if they all but rule that out."""
        logs = np.array([parameter.start for parameter in self.parameters[: self.size]])
        return logs if self.size == 1 else self.unconstrain(np.diag(np.exp(2.0 * logs))[None])[0]

    @property
    def has_priors_as_reported(self) -> bool:
        return not self.orthonormal

    @property
    def may_have_peaks(self) -> bool:
        """Two slopes may be powers of one covariate, which makes a nearer zero as costly as a very distant one."""
        is_far = np.abs(self.centre) * self.typical_sd > _VERY_FAR * self.typical_sd[0]
        return self.has_distant_priors and bool(is_far.any() or self.size > 2)

    def second_start(self, mode: Floats) -> Floats:
        """Next to no variance in the slopes whose covariates are far from zero."""
        if not self.has_distant_priors:
            return mode
        sd = np.divide(self.typical_sd[0], np.abs(self.centre), self.typical_sd.copy(), where=self.centre != 0.0)
        return np.concatenate([np.log(sd), np.zeros(len(self.pairs))])

    def changes(self) -> list[Floats]:
        axes = np.eye(self.size)
        products = (np.outer(axes[earlier], axes[later]) for earlier, later in self.pairs)
        return [*super().changes(), *(product + product.T for product in products)]

    def coordinate_map(self, mode: Floats, regulariser: float) -> Callable[[Floats], Floats] | None:
        """The log-Cholesky coordinates of Σ + regulariser Σ̂, relative to the mode's Σ̂."""
        return partial(self._places, np.linalg.inv(self.root(mode[None])[0]), regulariser) if self.size > 1 else None

    def _places(self, whitening: Floats, regulariser: float, theta: Floats) -> Floats:
        root = whitening @ self.root(theta)
        matrix = root @ root.transpose(0, 2, 1)
        diagonal = np.einsum("nii->ni", matrix)
        diagonal += regulariser + 1e-12 * diagonal  # which rounding cannot lose
        lower = np.linalg.cholesky(matrix)
        scales, (columns, rows) = np.einsum("nii->ni", lower), np.array(self.pairs).T
        return np.hstack([np.log(scales), np.arcsinh(lower[:, rows, columns] / scales[:, rows])])

    def root(self, theta: Floats) -> Floats:
        root = self._described_root(theta)
        return _triangular((2.0 * np.eye(self.size) - self.to_user) @ root) if self.has_distant_priors else root

    def user_root(self, theta: Floats) -> Floats:
        root = self._described_root(theta)
        if self.wishart_tau is None and not self.orthonormal:
            return root
        return np.tensordot(self.to_user, root.transpose(1, 2, 0), 1).transpose(2, 0, 1)

    def _described_root(self, theta: Floats) -> Floats:
        if self.size == 1:
            return np.exp(theta)[:, :, None]
        elements = np.exp(theta.T)
        return root_of_partials(elements[: self.size], elements[self.size :]).transpose(2, 0, 1)

    def unconstrain(self, covariance: Floats) -> Floats:
        """This block's part of θ, from working covariances (N, size, size)."""
        root = np.linalg.cholesky(covariance)
        if self.has_distant_priors:
            root = _triangular(self.to_user @ root)
        return describe_root(np.asarray(root, float))

    def _from_user_root(self, root: Floats) -> Floats:
        """The inverse of `user_root`, for any root of the user's covariance, (N, size, size)."""
        is_described = self.wishart_tau is None and not self.orthonormal
        return describe_root(_triangular(root if is_described else invert_upper(self.to_user) @ root))

    def from_natural(self, natural: Floats) -> Floats:
        correlation = np.eye(self.size)
        for (earlier, later), value in zip(self.pairs, natural[self.size :], strict=True):
            correlation[earlier, later] = correlation[later, earlier] = value
        try:
            root = natural[: self.size, None] * np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            return np.append(np.log(natural[: self.size]), np.full(len(self.pairs), np.nan))
        return np.asarray(self._from_user_root(root[None])[0])

    def adopt(self, other: Covariance, theta: Floats) -> Floats:
        return self._from_user_root(other.user_root(theta))

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Under LKJ, the canonical partial correlations are independent, and each has a beta distribution."""
        if self.wishart_tau is not None:
            normal = math.sqrt(self.wishart_tau) * generator.standard_normal((count, self.size + 1, self.size))
            return self._from_user_root(np.linalg.inv(np.linalg.qr(normal, mode="r")))
        sds = [parameter.draw_prior(count, generator) for parameter in self.parameters[: self.size]]
        shapes = self.correlation_prior.shape - 1.0 + self._jacobian_powers
        shares = generator.beta(shapes, shapes, (count, len(shapes)))
        return np.column_stack([*sds, special.logit(shares) / 2])

    def natural(self, theta: Floats) -> Floats:
        if self.size == 1:
            return np.exp(theta)
        root = self.user_root(theta).transpose(1, 2, 0)
        products, (earlier, later) = np.einsum("ikn,jkn->ijn", root, root), np.array(self.pairs).T
        sd = np.sqrt(products.diagonal().T)
        return np.concatenate([sd, products[earlier, later] / (sd[earlier] * sd[later])]).T

    @cached_property
    def _jacobian_powers(self) -> Floats:
        """|∂R/∂θ|, for the correlation matrix R, is the product of these powers of 1 - tanh² θ."""
        return np.array([(self.size - column) / 2 for column, _ in self.pairs])

    def joint_log_prior(self, theta: Floats) -> Floats:
        size, log_complement = self.size, FisherZ().log_slope(theta[:, self.size :])
        jacobian, log_determinant = np.dot(log_complement, self._jacobian_powers), log_complement.sum(axis=1)
        if self.wishart_tau is None:
            return np.asarray(jacobian + self.correlation_prior._log_density(log_determinant, size))
        df, tau, log_sd = size + 1, self.wishart_tau, theta[:, :size].sum(axis=1)
        constant = size * math.log(2.0) - df * size / 2 * math.log(2.0 * tau) - special.multigammaln(df / 2, size)
        trace = np.sum((invert_lower_batch(self._described_root(theta)) @ invert_upper(self.to_user)) ** 2, axis=(1, 2))
        return np.asarray(jacobian + constant - df * (log_determinant + log_sd) - trace / (2.0 * tau))

    def prior_probabilities(self, natural: Floats) -> Floats:
        """For an orthonormal block, of its working effects. A Wishart has inverse gamma variances."""
        sds, correlations = natural[:, : self.size], natural[:, self.size :]
        below = [
            prior._distribution(sd) if self.wishart_tau is None else np.exp(-0.5 / (self.wishart_tau * sd**2))
            for prior, sd in zip(self.sd_priors, sds.T, strict=True)
        ]
        return np.column_stack([*below, self.correlation_prior._distribution(correlations, self.size)])

    def describe_priors(self) -> dict[str, str]:
        if self.wishart_tau is not None:
            return dict.fromkeys(self.names, f"precision ~ Wishart({self.size + 1}, {self.wishart_tau:.4g} I)")
        priors = [*self.sd_priors, *[self.correlation_prior] * len(self.pairs)]
        suffix = ", on orthonormal columns" * self.orthonormal
        return {name: f"{prior!r}{suffix}" for name, prior in zip(self.names, priors, strict=True)}
