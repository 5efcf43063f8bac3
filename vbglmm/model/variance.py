"""The variance parameters θ: their unconstrained scale, their prior, and their names.

θ holds each covariance block in turn, then the family's auxiliary parameters. A block of size u takes u log SDs, then
the inverse hyperbolic tangents of its u (u - 1) / 2 canonical partial correlations. Every function here takes a
batch of θ, of shape (N, d).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from vbglmm._util.arrays import Booleans, Floats
from vbglmm._util.matrices import invert_lower_batch, invert_upper
from vbglmm.priors.distributions import LKJ, Positive
from vbglmm.priors.parameter import FisherZ, IndependentPrior, Logarithm, Parameter

_VERY_FAR = 10.0  # a covariate's mean, in its SDs


def block_names(group: str, columns: tuple[str, ...]) -> tuple[str, ...]:
    """The names of a covariance block's SDs, then of its correlations."""
    correlations = (f"cor({one},{two}|{group})" for one, two in combinations(columns, 2))
    return (*(f"sd({column}|{group})" for column in columns), *correlations)


def _triangular(roots: Floats) -> Floats:
    """The lower Cholesky factor of each R Rᵀ, without forming the product, which would lose twice the digits."""
    rest, lower = roots.copy(), np.zeros_like(roots)
    for row in range(roots.shape[1]):  # by modified Gram-Schmidt, which the sampler's tape can record
        direction = rest[:, row] / np.sqrt((rest[:, row] ** 2).sum(axis=1, keepdims=True))
        lower[:, row:, row] = (rest[:, row:] @ direction[:, :, None])[:, :, 0]
        rest[:, row + 1 :] -= lower[:, row + 1 :, row, None] * direction[:, None]
    return lower


@dataclass(frozen=True)
class Block:
    """One covariance matrix: columns `first` to `first + size` of grouping factor number `factor`.

    Inference handles working effects, and user effect = to_user @ working effect. The prior is one of three kinds:

    - `sd_priors` and `correlation_prior` on the working covariance, whose columns are then `orthonormal`.
    - The same on the user's covariance. The working columns only centre the covariates that are far from zero.
    - Wishart(size + 1, wishart_tau I) on the inverse of the user's covariance, with the same working columns.

    θ describes the covariance that `sd_priors` are on, since they would be a narrow funnel in any other coordinates.
    Under a Wishart prior, which has no mass near a zero SD, it describes the working covariance.
    """

    factor: int
    group: str
    first: int
    columns: tuple[str, ...]
    to_user: Floats
    typical_sd: Floats
    sd_priors: tuple[Positive, ...]
    correlation_prior: LKJ
    wishart_tau: float | None
    orthonormal: bool

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def span(self) -> slice:
        """Its columns among those of its factor."""
        return slice(self.first, self.first + self.size)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The correlations, as (earlier column, later column)."""
        return list(combinations(range(self.size), 2))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return block_names(self.group, self.columns)

    @cached_property
    def centre(self) -> Floats:
        """What is taken from each column, in a block that is not orthonormal."""
        return np.eye(1, self.size)[0] - self.to_user[0]

    @cached_property
    def changes_basis(self) -> bool:
        """Whether θ describes a covariance other than the working one."""
        return self.wishart_tau is None and not self.orthonormal and bool(self.centre.any())

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its elements of θ. Those with no prior of their own are covered by `joint_log_prior`."""
        sds = (
            Parameter(name, Logarithm(), prior if self.wishart_tau is None else None, math.log(sd))
            for name, prior, sd in zip(self.names, self.sd_priors, self.typical_sd, strict=False)
        )
        return (*sds, *(Parameter(name, FisherZ(), None, 0.0) for name in self.names[self.size :]))

    @cached_property
    def start(self) -> Floats:
        """Its part of θ at `typical_sd`, or where the priors allow if they all but rule that out."""
        logs = np.array([parameter.start for parameter in self.parameters[: self.size]])
        return logs if self.size == 1 else self.unconstrain(np.diag(np.exp(2.0 * logs))[None])[0]

    @cached_property
    def far_slopes(self) -> list[int]:
        """The columns whose covariates are so far from zero that the prior on the intercept's SD bears on theirs."""
        is_far = np.abs(self.centre) * self.typical_sd > _VERY_FAR * self.typical_sd[0]
        return np.flatnonzero(is_far & self.changes_basis).tolist()

    def root(self, theta: Floats) -> Floats:
        """The lower Cholesky factor of the working covariance, (N, size, size), from this block's part of θ."""
        root = self._described_root(theta)
        return _triangular((2.0 * np.eye(self.size) - self.to_user) @ root) if self.changes_basis else root

    def user_root(self, theta: Floats) -> Floats:
        """R, (N, size, size), such that R Rᵀ is the user's covariance."""
        root = self._described_root(theta)
        return root if self.wishart_tau is None and not self.orthonormal else self.to_user @ root

    def _described_root(self, theta: Floats) -> Floats:
        if self.size == 1:
            return np.exp(theta)[:, :, None]
        root = np.zeros((len(theta), self.size, self.size), theta.dtype)
        remaining = np.exp(theta[:, : self.size])
        for position, (column, row) in enumerate(self.pairs, self.size):
            root[:, row, column] = remaining[:, row] * np.tanh(theta[:, position])
            remaining[:, row] /= np.cosh(theta[:, position])
        root.reshape(len(theta), -1)[:, :: self.size + 1] = remaining
        return root

    def unconstrain(self, covariance: Floats) -> Floats:
        """This block's part of θ, from working covariances (N, size, size)."""
        root = np.linalg.cholesky(covariance)
        if self.changes_basis:
            root = _triangular(self.to_user @ root)
        remaining = np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
        partial = [np.arcsinh(root[:, row, column] / remaining[:, row, column + 1]) for column, row in self.pairs]
        return np.column_stack([np.log(remaining[:, :, 0]), *partial])

    def natural(self, theta: Floats) -> Floats:
        """The user's SDs and correlations, in the order of `names`."""
        if self.size == 1:
            return np.exp(theta)
        root = self.user_root(theta)
        sd = np.sqrt(np.einsum("nij,nij->ni", root, root))
        root /= sd[:, :, None]
        return np.column_stack([sd, *(np.einsum("nj,nj->n", root[:, one], root[:, two]) for one, two in self.pairs)])

    @cached_property
    def _jacobian_powers(self) -> Floats:
        """|∂R/∂θ|, for the correlation matrix R, is the product of these powers of 1 - tanh² θ."""
        return np.array([(self.size - column) / 2 for column, _ in self.pairs])

    def joint_log_prior(self, theta: Floats) -> Floats:
        """The prior density of its elements of θ that have no prior of their own, with the Jacobian."""
        size, log_complement = self.size, FisherZ().log_slope(theta[:, self.size :])
        jacobian, log_determinant = np.dot(log_complement, self._jacobian_powers), log_complement.sum(axis=1)
        if self.wishart_tau is None:
            return np.asarray(jacobian + self.correlation_prior._log_density(log_determinant, size))
        df, tau, log_sd = size + 1, self.wishart_tau, theta[:, :size].sum(axis=1)
        constant = size * math.log(2.0) - df * size / 2 * math.log(2.0 * tau) - special.multigammaln(df / 2, size)
        trace = np.sum((invert_lower_batch(self._described_root(theta)) @ invert_upper(self.to_user)) ** 2, axis=(1, 2))
        return np.asarray(jacobian + constant - df * (log_determinant + log_sd) - trace / (2.0 * tau))

    def prior_probabilities(self, natural: Floats) -> Floats:
        """The prior distribution function of each SD and correlation, at values (N, k) like those of `natural`.

        For an orthonormal block they are of its working effects. A Wishart's variances are inverse gamma, and its
        correlations uniform.
        """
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


@dataclass(frozen=True)
class VarianceParameters:
    """All of θ. Lists by factor follow the formula's order of grouping factors."""

    blocks: tuple[Block, ...]
    auxiliary: tuple[Parameter, ...]

    @cached_property
    def elements(self) -> tuple[Parameter, ...]:
        return (*(parameter for block in self.blocks for parameter in block.parameters), *self.auxiliary)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.elements)

    @cached_property
    def auxiliary_span(self) -> slice:
        """The family's part of θ."""
        return slice(len(self.names) - len(self.auxiliary), len(self.names))

    @cached_property
    def parts(self) -> list[tuple[Block, slice]]:
        """Each block with its part of θ."""
        ends = np.cumsum([len(block.names) for block in self.blocks]).tolist()
        return [(block, slice(end - len(block.names), end)) for block, end in zip(self.blocks, ends, strict=True)]

    @cached_property
    def widths(self) -> list[int]:
        """The number of effects a level, by factor."""
        return list({block.factor: block.span.stop for block in self.blocks}.values())

    @cached_property
    def is_logarithm(self) -> Booleans:
        """Which elements of θ are logs of an SD or of a dispersion."""
        return np.array([parameter.transform == Logarithm() for parameter in self.elements], dtype=bool)

    def typical(self) -> Floats:
        """A θ of the right order of magnitude, (d,), at which the working effects are uncorrelated."""
        return np.concatenate([*(block.start for block in self.blocks), [one.start for one in self.auxiliary]])

    def without_far_slopes(self, theta: Floats) -> Floats:
        """θ with next to no variance in the slopes whose covariates are far from zero."""
        other = theta.copy()
        for block, part in self.parts:
            if block.changes_basis:
                sd = np.where(
                    block.centre != 0.0,
                    block.typical_sd[0] / np.maximum(np.abs(block.centre), 1e-300),
                    block.typical_sd,
                )
                other[part] = np.concatenate([np.log(sd), np.zeros(len(block.pairs))])
        return other

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The box outside which floating point cannot tell a covariance from a singular or an infinite one."""
        ends = [one.transform.limits(start) for one, start in zip(self.elements, self.typical(), strict=True)]
        lower, upper = np.reshape(ends, (-1, 2)).T
        return lower, upper

    def _by_factor(self, matrices: list[Floats], batch: tuple[int, ...]) -> list[Floats]:
        if len(matrices) == len(self.widths):
            return matrices
        joined = [np.zeros((*batch, width, width), matrices[0].dtype) for width in self.widths]
        for block, matrix in zip(self.blocks, matrices, strict=True):
            joined[block.factor][..., block.span, block.span] = matrix
        return joined

    @cached_property
    def to_user(self) -> list[Floats]:
        """By factor, the (u, u) matrix from working effects to the user's."""
        return self._by_factor([block.to_user for block in self.blocks], ())

    def roots(self, theta: Floats) -> list[Floats]:
        """By factor, the lower Cholesky factor of the working covariance, (N, u, u)."""
        return self._by_factor([block.root(theta[:, part]) for block, part in self.parts], (len(theta),))

    def user_roots(self, theta: Floats) -> list[Floats]:
        """By factor, R of shape (N, u, u) such that R Rᵀ is the covariance of the user's effects."""
        return self._by_factor([block.user_root(theta[:, part]) for block, part in self.parts], (len(theta),))

    def scale(self, theta: Floats) -> Floats:
        """`sigma`, `alpha` or `kappa`, (N,). Ones for a family with none."""
        return self.auxiliary_values(theta)[0] if self.auxiliary else np.ones(len(theta))

    def auxiliary_values(self, theta: Floats) -> Floats:
        """The family's k parameters as its methods take them, (k, N)."""
        values = [one.natural(column) for one, column in zip(self.auxiliary, theta.T[self.auxiliary_span], strict=True)]
        return np.array(values).reshape(len(values), len(theta))

    def natural(self, theta: Floats) -> Floats:
        """The parameters as users see them, (N, d), in the order of `names`."""
        return np.hstack(
            [*(block.natural(theta[:, part]) for block, part in self.parts), self.auxiliary_values(theta).T]
        )

    @cached_property
    def _priors(self) -> tuple[IndependentPrior, list[tuple[Block, slice]]]:
        joint = [(block, part) for block, part in self.parts if any(one.prior is None for one in block.parameters)]
        return IndependentPrior(self.elements), joint

    def log_prior(self, theta: Floats) -> Floats:
        """The normalised prior density of θ, (N,)."""
        independent, joint = self._priors
        total = independent.log_density(theta)
        for block, part in joint:
            total += block.joint_log_prior(theta[:, part])
        return total

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Each parameter's prior distribution function, at values (N, d) like those of `natural`."""
        blocks = (block.prior_probabilities(natural[:, part]) for block, part in self.parts)
        own = map(Parameter.prior_probability, self.auxiliary, natural.T[self.auxiliary_span])
        return np.column_stack([natural[:, :0], *blocks, *own])

    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        words = {name: text for block in self.blocks for name, text in block.describe_priors().items()}
        return words | {parameter.name: parameter.describe_prior() for parameter in self.auxiliary}
