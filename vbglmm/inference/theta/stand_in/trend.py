"""The shape that L(θ) would have if each factor's levels were independent, which a regression takes as its trend.

If a factor's m levels each had an estimate of covariance S about its effect, L would be

    -(m log|Σ + S| + tr((Σ + S)⁻¹ B)) / 2,

with B the estimates' sum of squares. S and B are chosen so that this has L's gradient in Σ at the mode. It then has
nearly all of L's departure from a quadratic.

As a rule the levels' mean cannot be told from a fixed effect, and so keeps its prior. That takes one from m, and Σ / m
from each level's posterior covariance, which with few levels is most of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_lower_batch, triangular_root
from vbglmm.inference.objective import LevelMoments
from vbglmm.inference.theta.reparameterisation import Reparameterisation

_MIN_EXPLAINED = 1e-3  # of a variance. A direction of which the data explain less is treated as if they explained this
_MOST_FROM_THE_MEAN = 0.99  # of a level's posterior variance. More could leave it none of its own
_MAX_EXPLAINED = 1.0 - 1e-9  # so that S is positive definite
_DIAGONAL_INFLATION = 1.0 + 1e-12  # which keeps Σ + S so too where rounding would lose S beside a huge Σ


@dataclass(frozen=True)
class _FactorTrend:
    """The term of the factor with this `number`, whose m is `degrees_of_freedom`.

    `whitening`, (u, u), takes its effects to coordinates in which Σ + S is I at the mode. In those, S is
    `sampling_covariance` and B is R Rᵀ for R = `scatter_root`, both (u, u).
    """

    number: int
    degrees_of_freedom: float
    whitening: Floats
    sampling_covariance: Floats
    scatter_root: Floats

    @classmethod
    def of(cls, moments: LevelMoments, root: Floats) -> "_FactorTrend":
        """The term that matches the effects' `moments` at the mode, where Σ has this `root`, (u, u)."""
        # Where the mode's Σ is I and the effects' mean covariance V is diagonal, I + S is 1 / (1 - V).
        to_standard = np.linalg.inv(root)
        unexplained, axes = np.linalg.eigh(to_standard @ moments.covariance @ to_standard.T)
        levels = len(moments.means)
        lost_to_mean = float(np.clip(_MOST_FROM_THE_MEAN * levels * unexplained.min(), 0.0, min(levels - 1, 1)))
        degrees_of_freedom = levels - lost_to_mean
        unexplained = (levels * unexplained - lost_to_mean) / degrees_of_freedom
        explained = np.clip(1.0 - unexplained, _MIN_EXPLAINED, _MAX_EXPLAINED)
        to_axes = axes.T @ to_standard
        estimates = moments.means @ to_axes.T / np.sqrt(explained)
        return cls(
            number=moments.factor,
            degrees_of_freedom=degrees_of_freedom,
            whitening=np.sqrt(explained)[:, None] * to_axes,
            sampling_covariance=np.diag(1.0 - explained),
            scatter_root=triangular_root(estimates).T,
        )

    def inverse_roots(self, roots: Floats) -> Floats:
        """The inverse of the lower triangular root of Σ + S, (N, u, u), given N roots of Σ, (N, u, u)."""
        whitened = self.whitening @ roots
        totals = whitened @ whitened.transpose(0, 2, 1) + self.sampling_covariance
        diagonals = np.einsum("nii->ni", totals)  # a view
        diagonals *= _DIAGONAL_INFLATION
        return invert_lower_batch(np.asarray(np.linalg.cholesky(totals), float))


class IndependentLevels:
    """The trend above, summed over the factors whose `moments` at the `mode`, (d,), are given.

    A factor with related levels has none. Its effects' prior variance is not Σ, so S and B could be far off.
    """

    def __init__(self, space: Reparameterisation, mode: Floats, moments: Sequence[LevelMoments]) -> None:
        self._space = space
        roots = space.roots(mode[None])
        self._factors = [_FactorTrend.of(each, roots[each.factor][0]) for each in moments if each.are_independent]

    def __call__(self, theta: Floats) -> Floats:
        """The trend, (N,), at N values of θ, (N, d), up to a constant."""
        roots = self._space.roots(theta)
        total = np.zeros(len(theta))
        for factor in self._factors:
            inverses = factor.inverse_roots(roots[factor.number])
            total += factor.degrees_of_freedom * np.log(np.einsum("nii->ni", inverses)).sum(axis=1)
            total -= 0.5 * np.square(inverses @ factor.scatter_root).sum(axis=(1, 2))
        return total
