"""The coefficients of a formula for one of a family's parameters."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper, triangular_root
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.choice import Priors, coefficient_priors
from vbglmm.priors.distributions import Fixed, ForCoefficient, Normal, Student
from vbglmm.priors.parameter import Identity, Parameter, Shifted


@dataclass(frozen=True, eq=False)
class Coefficients(ParameterBlock):
    """γ = origin + to_user @ φ, with φ on orthonormal columns. The first is the constant, if that is spanned.

    A priori, prior_root (φ - prior_mean) is standard normal. But if there is a `level`, it is the first element of φ
    and has its own prior, of which the normal's first row is only the mean and the SD. `coordinates` has the columns,
    and then the offset, as in `Moments`. `argument` is the formula's name in `fit`.

    φ is basis @ θ, or with no `basis` θ itself.

    A widened prior is no guide to φ. The search then begins at `start`, where the rows have the `curvature` of a
    `Stretch`.

    The coefficients that are `named` have the priors `chosen`, for which the normal has a stand-in. One that is `Fixed`
    has an element of θ to itself, so that the model can hold it like any other.
    """

    kind = "coefficients"
    argument: str
    names: tuple[str, ...]
    coordinates: Floats
    origin: Floats
    to_user: Floats
    prior_mean: Floats
    prior_root: Floats
    level: Parameter | None
    named: tuple[str, ...] = ()
    basis: Floats | None = None
    start: Floats | None = None
    curvature: Floats | None = None
    chosen: tuple[ForCoefficient, ...] = ()

    @cached_property
    def from_theta(self) -> Floats:
        """The matrix that gives φ."""
        return np.eye(len(self.names)) if self.basis is None else self.basis

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        starts = self.prior_mean if self.level is None else np.append(self.level.start, self.prior_mean[1:])
        starts = starts if self.start is None else self.start
        pairs = zip(self.names, np.linalg.solve(self.from_theta, starts).tolist(), strict=True)
        parameters = [Parameter(name, Identity(), None, start) for name, start in pairs]
        if self.level is not None and self.basis is None:
            parameters[0] = replace(self.level, name=self.names[0])
        for place, prior in self._chosen():
            if isinstance(prior, Fixed):
                parameters[place] = replace(parameters[place], transform=Shifted(float(self.origin[place])))
        return tuple(parameters)

    def _chosen(self) -> Iterator[tuple[int, ForCoefficient]]:
        """Each prior that the user gave, after its coefficient's place. An old file has only normal ones, unlisted."""
        return zip(map(self.names.index, self.named), self.chosen, strict=False)

    @cached_property
    def gram(self) -> Floats:
        """The mean products of the columns that θ multiplies, over the rows that inform it."""
        basis = self.from_theta
        return basis.T @ basis if self.curvature is None else basis.T @ self.curvature @ basis

    def with_priors(self, priors: Priors) -> Self:
        """The others keep their default given those. A level that is involved gives up its own prior for the normal."""
        named = coefficient_priors(priors, self.names)
        if not named:
            return self
        rows = self.to_user[list(named)]
        normals = (prior._as_normal(float(np.linalg.norm(self.to_user[k]))) for k, prior in named.items())
        shifted = [Normal(own.mean - self.origin[k], own.sd) for k, own in zip(named, normals, strict=True)]
        mean, root = given(self.prior_mean, self.prior_root, rows, shifted)
        level = None if (np.abs(rows[:, 0]) > 1e-9 * np.linalg.norm(rows, axis=1)).any() else self.level
        held = [k for k, prior in named.items() if isinstance(prior, Fixed)]
        return replace(
            self,
            prior_mean=mean,
            prior_root=root,
            level=level,
            named=tuple(self.names[k] for k in named),
            chosen=tuple(named.values()),
            basis=self._basis_holding(held) if held else self.basis,
        )

    def _basis_holding(self, held: list[int]) -> Floats:
        """A basis in which θ at these places is those coefficients, less their origins, and the rest is orthonormal."""
        rows = self._theta_to_user[held]
        rotation = np.empty((len(self.names),) * 2)
        rotation[:, held] = np.linalg.pinv(rows)
        rotation[:, np.setdiff1d(range(len(rotation)), held)] = linalg.null_space(rows)
        return np.asarray(self.from_theta @ rotation)

    @cached_property
    def _theta_to_user(self) -> Floats:
        return self.to_user @ self.from_theta

    def natural(self, theta: Floats) -> Floats:
        return self.origin + theta @ self._theta_to_user.T

    def from_natural(self, natural: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self._theta_to_user, (natural - self.origin).T).T)

    def pull_back(self, theta: Floats, gradient: Floats) -> Floats:
        return gradient @ self._theta_to_user

    @cached_property
    def _scores(self) -> tuple[Floats, Floats, float]:
        """A and c, such that A θ - c is standard normal a priori, and the log of the density's constant."""
        first = self.level is not None
        root, constant = self.prior_root[first:], np.log(self.prior_root.diagonal()[first:] / math.sqrt(2.0 * math.pi))
        log_constant = constant.sum() + np.linalg.slogdet(self.from_theta)[1]
        for place, prior in self._chosen():
            if isinstance(prior, Fixed):  # its stand-in's density at the known value is no part of the prior
                log_constant += math.log(self._marginals[1][place] * math.sqrt(2.0 * math.pi))
        return root @ self.from_theta, root @ self.prior_mean, log_constant

    def log_prior(self, theta: Floats) -> Floats:
        matrix, centre, constant = self._scores
        scores = theta @ matrix.T - centre
        total = np.asarray(constant - 0.5 * (scores * scores).sum(axis=1))
        if self.level is not None and self.basis is not None:
            total = total + self.level.log_prior(theta @ self.basis[0])
        for place, prior in self._chosen():
            if isinstance(prior, Student):
                total = total + prior._log_ratio(self.natural(theta)[:, place])
        return total

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        scores = generator.standard_normal((count, len(self.names)))
        root = invert_upper(self.prior_root)
        if self.level is not None:
            scores[:, 0] = 0.0
        coefficients = self.origin + (self.prior_mean + scores @ root.T) @ self.to_user.T
        if self.level is not None:
            coefficients += np.outer(self.level.draw_prior(count, generator) - self.prior_mean[0], self.to_user[:, 0])
        return self.from_natural(redrawn(coefficients, self.to_user @ root, dict(self._chosen()), generator))

    @cached_property
    def _marginals(self) -> tuple[Floats, Floats]:
        """Each coefficient's prior mean and SD."""
        sds = np.linalg.norm(self.to_user @ invert_upper(self.prior_root), axis=1)
        return self.origin + self.to_user @ self.prior_mean, sds

    def prior_probabilities(self, natural: Floats) -> Floats:
        below = np.asarray(special.ndtr((natural - self._marginals[0]) / self._marginals[1]))
        for place, prior in self._chosen():
            if isinstance(prior, Student):
                below[:, place] = prior._distribution(natural[:, place])
        return below

    def describe_priors(self) -> dict[str, str]:
        words = {}
        for name, mean, sd, loading in zip(self.names, *self._marginals, self.to_user[:, 0], strict=True):
            words[name] = repr(Normal(mean * (abs(mean) > 1e-9 * sd), sd))
            if self.level is not None and abs(loading) > 1e-9:
                words[name] = f"{self.level.describe_prior()}, for {self.level.name} at the mean of every column"
            elif name not in self.named and len(self.names) > 1:
                words[name] += ", jointly with the others"
        return words | {self.names[place]: repr(prior) for place, prior in self._chosen()}

    def over_rows(self, coefficients: Floats) -> tuple[float, float]:
        """The mean and the SD of the predictor over the fitted rows."""
        mean, *rest = self.coordinates @ np.append(coefficients, 1.0)
        return float(mean), float(np.linalg.norm(rest))


def given(mean: Floats, root: Floats, rows: Floats, priors: list[Normal]) -> tuple[Floats, Floats]:
    """Give rows @ β these independent priors, and keep the distribution of the rest of β given that."""
    count, covariance_root = len(rows), invert_upper(root)
    basis, triangle = np.linalg.qr((rows @ covariance_root).T, mode="complete")
    gaps = np.array([prior.mean for prior in priors]) - rows @ mean
    mean = mean + covariance_root @ basis[:, :count] @ (gaps @ invert_upper(triangle[:count]))
    own = rows / np.array([[prior.sd] for prior in priors])
    return mean, triangular_root(np.vstack([own, basis[:, count:].T @ root]))


def redrawn(
    draws: Floats, root: Floats, priors: Mapping[int, ForCoefficient], generator: np.random.Generator
) -> Floats:
    """Turn draws of coefficients, (n, p), from the normal with the covariance root rootᵀ into draws from their prior.

    Those with one of these `priors`, by place, are drawn from it, and the others follow by their regression.
    """
    for place, prior in priors.items():
        if isinstance(prior, Student):
            values = prior.mean + prior.scale * generator.standard_t(prior.df, len(draws))
        elif isinstance(prior, Fixed):
            values = np.full(len(draws), prior.value)
        else:
            continue
        slopes = root @ root[place] / (root[place] @ root[place])
        slopes[list(priors)] = 0.0  # they are independent of one another, but for rounding
        draws = draws + np.outer(values - draws[:, place], slopes)
        draws[:, place] = values
    return draws


def widened(root: Floats, directions: Floats) -> Floats:
    """The triangular root of a precision, once the outer product of `directions`, (p, k), is added to its inverse."""
    axes, lengths, _ = np.linalg.svd(root @ directions)
    return triangular_root(axes.T @ root / np.hypot(1.0, np.pad(lengths, (0, len(root)))[: len(root), None]))
