"""The variance parameters θ: their unconstrained scale, their prior, and their names.

θ holds each covariance block in turn, then the log of the family's dispersion if it has one. A block of size u takes u
log SDs, then the inverse hyperbolic tangents of its u (u - 1) / 2 canonical partial correlations. Every function here
takes a batch of θ, of shape (N, d).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.priors.distributions import LKJ, Positive

_VERY_FAR = 10.0  # a covariate's mean, in its SDs


def block_names(group: str, columns: tuple[str, ...]) -> tuple[str, ...]:
    """The names of a covariance block's SDs, then of its correlations."""
    correlations = (f"cor({one},{two}|{group})" for one, two in combinations(columns, 2))
    return (*(f"sd({column}|{group})" for column in columns), *correlations)


def _triangular(roots: Floats) -> Floats:
    """The lower Cholesky factor of each R Rᵀ, without forming the product, which would lose twice the digits."""
    upper = np.asarray(np.linalg.qr(roots.transpose(0, 2, 1), mode="r"))
    return np.asarray(upper.transpose(0, 2, 1) * np.sign(np.einsum("nii->ni", upper))[:, None, :])


def _allowed(start: float, log_prior: Callable[..., Floats]) -> float:
    """The nearest value to `start`, in steps of a half, at which a log prior is within 30 nats of its best."""
    grid = start + np.arange(-80, 81) / 2
    values = log_prior(grid)
    return float(np.clip(start, *grid[np.flatnonzero(values >= values.max() - 30.0)[[0, -1]]]))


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
    def start(self) -> Floats:
        """Its part of θ at `typical_sd`, or where the priors allow if they all but rule that out."""
        logs = np.log(self.typical_sd)
        for column, prior in enumerate(self.sd_priors if self.wishart_tau is None else ()):
            logs[column] = _allowed(logs[column], lambda x, prior=prior: prior._log_density(np.exp(x)) + x)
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
        root = np.zeros((len(theta), self.size, self.size))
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

    def log_prior(self, theta: Floats) -> Floats:
        """The prior density of this block's part of θ: that of Σ, times |∂Σ/∂θ|."""
        size = self.size
        if size == 1 and self.wishart_tau is None:
            return self.sd_priors[0]._log_density(np.exp(theta[:, 0])) + theta[:, 0]
        log_sd = theta[:, :size].sum(axis=1)
        log_complement = 2.0 * (math.log(2.0) - np.logaddexp(theta[:, size:], -theta[:, size:]))  # log(1 - tanh²)
        jacobian = (size + 1) * log_sd + log_complement @ np.array([(size - column) / 2 for column, _ in self.pairs])
        log_determinant = 2.0 * log_sd + log_complement.sum(axis=1)
        if self.wishart_tau is not None:
            df, tau = size + 1, self.wishart_tau
            constant = size * math.log(2.0) - df * size / 2 * math.log(2.0 * tau) - special.multigammaln(df / 2, size)
            trace = np.sum(np.linalg.inv(self.user_root(theta)) ** 2, axis=(1, 2))
            return np.asarray(jacobian + constant - (df + size + 1) / 2 * log_determinant - trace / (2.0 * tau))
        density = self.correlation_prior._log_density(log_complement.sum(axis=1), size)
        for column, prior in enumerate(self.sd_priors):
            density += prior._log_density(np.exp(theta[:, column]))
        return np.asarray(jacobian + density - size * log_sd)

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
class Dispersion:
    """The family's scale, dispersion ** power. The prior is on the scale if `on_scale`, and else on the dispersion."""

    name: str
    power: float
    typical: float
    prior: Positive
    on_scale: bool

    def log_prior(self, log_dispersion: Floats) -> Floats:
        power = self.power if self.on_scale else 1.0
        return self.prior._log_density(np.exp(power * log_dispersion)) + power * log_dispersion + math.log(abs(power))

    @cached_property
    def start(self) -> float:
        """The log of `typical`, moved as `Block.start` is."""
        return _allowed(math.log(self.typical), self.log_prior)

    def prior_probability(self, scale: Floats) -> Floats:
        """The prior distribution function of the scale."""
        if self.on_scale or self.power == 1.0:
            return self.prior._distribution(scale)
        return 1.0 - self.prior._distribution(scale ** (1.0 / self.power))

    def describe_prior(self) -> str:
        return repr(self.prior) if self.on_scale or self.power == 1.0 else f"1/sqrt({self.name}) ~ {self.prior!r}"


@dataclass(frozen=True)
class VarianceParameters:
    """All of θ. Lists by factor follow the formula's order of grouping factors."""

    blocks: tuple[Block, ...]
    dispersion: Dispersion | None

    @cached_property
    def names(self) -> tuple[str, ...]:
        scale = () if self.dispersion is None else (self.dispersion.name,)
        return (*(name for block in self.blocks for name in block.names), *scale)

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
        """Which elements of θ are logs of an SD or of the dispersion."""
        flags = np.ones(len(self.names), dtype=bool)
        for block, part in self.parts:
            flags[part.start + block.size : part.stop] = False
        return flags

    def typical(self) -> Floats:
        """A θ of the right order of magnitude, (d,), at which the working effects are uncorrelated."""
        scale = [] if self.dispersion is None else [self.dispersion.start]
        return np.concatenate([*(block.start for block in self.blocks), scale])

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
        centre = np.where(self.is_logarithm, self.typical(), 0.0)
        reach = np.where(self.is_logarithm, 60.0, 12.0 + np.abs(self.typical()))
        return centre - reach, centre + reach

    def _by_factor(self, matrices: list[Floats], batch: tuple[int, ...]) -> list[Floats]:
        joined = [np.zeros((*batch, width, width)) for width in self.widths]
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
        return np.ones(len(theta)) if self.dispersion is None else np.exp(self.dispersion.power * theta[:, -1])

    def natural(self, theta: Floats) -> Floats:
        """The parameters as users see them, (N, d), in the order of `names`."""
        scale = theta[:, :0] if self.dispersion is None else self.scale(theta)
        return np.column_stack([*(block.natural(theta[:, part]) for block, part in self.parts), scale])

    def log_prior(self, theta: Floats) -> Floats:
        """The normalised prior density of θ, (N,)."""
        total = np.zeros(len(theta)) if self.dispersion is None else self.dispersion.log_prior(theta[:, -1])
        for block, part in self.parts:
            total += block.log_prior(theta[:, part])
        return total

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Each parameter's prior distribution function, at values (N, d) like those of `natural`."""
        scale = natural[:, :0] if self.dispersion is None else self.dispersion.prior_probability(natural[:, -1])
        return np.column_stack([*(block.prior_probabilities(natural[:, part]) for block, part in self.parts), scale])

    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        words = {name: text for block in self.blocks for name, text in block.describe_priors().items()}
        return words if self.dispersion is None else {**words, self.dispersion.name: self.dispersion.describe_prior()}
