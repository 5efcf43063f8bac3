"""The coefficients of a formula for one of a family's parameters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper, triangular_root
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import Normal
from vbglmm.priors.parameter import Identity, Parameter


@dataclass(frozen=True, eq=False)
class Coefficients(ParameterBlock):
    """γ = origin + to_user @ φ, with φ on orthonormal columns. The first is the constant, if that is spanned.

    A priori, prior_root (φ - prior_mean) is standard normal. But if there is a `level`, it is the first element of φ
    and has its own prior, of which the normal's first row is only the mean and the SD. `coordinates` has the columns,
    and then the offset, as in `Moments`. `argument` is the formula's name in `fit`.

    φ is basis @ θ, or with no `basis` θ itself.

    A widened prior is no guide to φ. The search then begins at `start`, where the rows have the `curvature` of a
    `Stretch`.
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

    @cached_property
    def from_theta(self) -> Floats:
        """The matrix that gives φ."""
        return np.eye(len(self.names)) if self.basis is None else self.basis

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        starts = self.prior_mean if self.level is None else np.append(self.level.start, self.prior_mean[1:])
        starts = starts if self.start is None else self.start
        pairs = zip(self.names, np.linalg.solve(self.from_theta, starts).tolist(), strict=True)
        first, *others = (Parameter(name, Identity(), None, start) for name, start in pairs)
        return first if self.level is None or self.basis is not None else replace(self.level, name=first.name), *others

    @cached_property
    def gram(self) -> Floats:
        """The mean products of the columns that θ multiplies, over the rows that inform it."""
        basis = self.from_theta
        return basis.T @ basis if self.curvature is None else basis.T @ self.curvature @ basis

    def with_priors(self, priors: Priors) -> Self:
        """The others keep their default given those. A level that is involved gives up its own prior for the normal."""
        named = {k: prior for k, name in enumerate(self.names) if (prior := named_prior(priors, name, Normal))}
        if not named:
            return self
        rows = self.to_user[list(named)]
        shifted = [Normal(prior.mean - self.origin[k], prior.sd) for k, prior in named.items()]
        mean, root = given(self.prior_mean, self.prior_root, rows, shifted)
        level = None if (np.abs(rows[:, 0]) > 1e-9 * np.linalg.norm(rows, axis=1)).any() else self.level
        return replace(self, prior_mean=mean, prior_root=root, level=level, named=tuple(self.names[k] for k in named))

    @cached_property
    def _theta_to_user(self) -> Floats:
        return self.to_user @ self.from_theta

    def natural(self, theta: Floats) -> Floats:
        return self.origin + theta @ self._theta_to_user.T

    def pull_back(self, theta: Floats, gradient: Floats) -> Floats:
        return gradient @ self._theta_to_user

    @cached_property
    def _scores(self) -> tuple[Floats, Floats, float]:
        """A and c, such that A θ - c is standard normal a priori, and the log of the density's constant."""
        first = self.level is not None
        root, constant = self.prior_root[first:], np.log(self.prior_root.diagonal()[first:] / math.sqrt(2.0 * math.pi))
        return root @ self.from_theta, root @ self.prior_mean, constant.sum() + np.linalg.slogdet(self.from_theta)[1]

    def log_prior(self, theta: Floats) -> Floats:
        matrix, centre, constant = self._scores
        scores = theta @ matrix.T - centre
        total = np.asarray(constant - 0.5 * (scores * scores).sum(axis=1))
        return (
            total if self.level is None or self.basis is None else total + self.level.log_prior(theta @ self.basis[0])
        )

    @cached_property
    def _marginals(self) -> tuple[Floats, Floats]:
        """Each coefficient's prior mean and SD."""
        sds = np.linalg.norm(self.to_user @ invert_upper(self.prior_root), axis=1)
        return self.origin + self.to_user @ self.prior_mean, sds

    def prior_probabilities(self, natural: Floats) -> Floats:
        return np.asarray(special.ndtr((natural - self._marginals[0]) / self._marginals[1]))

    def describe_priors(self) -> dict[str, str]:
        words = {}
        for name, mean, sd, loading in zip(self.names, *self._marginals, self.to_user[:, 0], strict=True):
            words[name] = repr(Normal(mean * (abs(mean) > 1e-9 * sd), sd))
            if self.level is not None and abs(loading) > 1e-9:
                words[name] = f"{self.level.describe_prior()}, for {self.level.name} at the mean of every column"
            elif name not in self.named and len(self.names) > 1:
                words[name] += ", jointly with the others"
        return words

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


def widened(root: Floats, directions: Floats) -> Floats:
    """The triangular root of a precision, once the outer product of `directions`, (p, k), is added to its inverse."""
    axes, lengths, _ = np.linalg.svd(root @ directions)
    return triangular_root(axes.T @ root / np.hypot(1.0, np.pad(lengths, (0, len(root)))[: len(root), None]))
