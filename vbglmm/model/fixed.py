"""The fixed effects: their names, their prior, and the coordinates in which inference handles them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats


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
class FixedEffects:
    """The p fixed effects.

    Working coordinates are the coefficients of X - centre. Only the intercept differs from the user's, and a covariate
    far from zero costs no digits. `centre` is zero for sparse columns, and everywhere when there is no intercept.

    The priors are independent N(prior_mean, prior_sd²), with the intercept's taken where the columns equal
    `prior_origin`.
    """

    names: tuple[str, ...]
    intercept: int | None
    centre: Floats
    prior_mean: Floats
    prior_sd: Floats
    prior_origin: Floats

    def moved(self, distance: Floats) -> Floats:
        """The (p, p) matrix from coefficients to those whose intercept is `distance` further along the columns."""
        matrix = np.eye(len(self.names))
        if self.intercept is not None:
            matrix[self.intercept] += distance
        return matrix

    @cached_property
    def to_user(self) -> Floats:
        """user β = to_user @ working β."""
        return self.moved(-self.centre)

    @cached_property
    def to_working(self) -> Floats:
        """working β = to_working @ user β."""
        return self.moved(self.centre)

    @cached_property
    def prior(self) -> GaussianPrior:
        """The prior in working coordinates."""
        root = self.moved(self.prior_origin - self.centre) / self.prior_sd[:, None]
        constant = -float(np.sum(np.log(self.prior_sd * np.sqrt(2.0 * np.pi))))
        return GaussianPrior(self.moved(self.centre - self.prior_origin) @ self.prior_mean, root.T @ root, constant)

    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        words = [f"Normal({mean:.4g}, {sd:.4g})" for mean, sd in zip(self.prior_mean, self.prior_sd, strict=True)]
        if self.intercept is not None and self.prior_origin.any():
            words[self.intercept] += " at the mean of every column"
        return dict(zip(self.names, words, strict=True))
