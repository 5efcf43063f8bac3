"""Finds the directions of β along which the posterior is skewed, from the likelihood's third differences.

A *direction* is a unit vector, (p,), in the coordinates that whiten β. Its *movement* is how far each row's η moves for
one SD along it, with the random effects following.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.model import Model, linear_predictor
from vbglmm.policy import CORRECTIONS
from vbglmm.posterior.effects import Effects

# Movements, in the units of η over which the family's likelihood changes its shape.
_WALL = 1.0  # one that is larger can reach a wall beyond the points of the third difference
_NEGLIGIBLE = 0.02  # a row that moves less adds under 10⁻⁵ of its third derivative

_VALUES_AT_ONCE = 1 << 21
_STENCIL = np.array([2.0, 1.0, -1.0, -2.0])  # in SDs along a direction
_THIRD_DIFFERENCE = np.array([0.5, -1.0, 1.0, -0.5])  # the weights on the values there

# The length of the part of a candidate that is orthogonal to the directions already chosen.
_NEARLY_NEW = 0.99  # above this the part is as skewed as the whole, and needs no second test
_NEARLY_COVERED = 0.05  # below this it is only noise


class CentralGaussian:
    """The Gaussian of α at the support point with the largest share: its `theta`, (d,), and its `mean`, (size,)."""

    def __init__(self, model: Model, effects: Effects) -> None:
        central = effects.central
        self.theta = effects.support.theta[central]
        self.mean = effects.mean[central]
        self._model = model
        self._factorization = effects.factorizations[central]
        self._user_root = model.parameters.fixed.to_user @ self._factorization.fixed_root()
        self._user_sds = np.sqrt(np.einsum("ij,ij->i", self._user_root, self._user_root))
        self._auxiliary = model.parameters.variance.auxiliary_values(self.theta[None])[:, 0]
        self._per_unit = model.parameters.family.per_unit(self._auxiliary)

    def functional(self, direction: Floats) -> Floats:
        """The a, (p,), such that a · β, less its mean, is the standard normal along a direction."""
        return self._factorization.fixed_precision_root() @ direction

    def loadings(self, directions: Floats) -> Floats:
        """The correlation, (p, W), of each of the user's coefficients with each of W directions, (W, p)."""
        return np.asarray(self._user_root @ directions.T / self._user_sds[:, None])

    def candidates(self) -> Floats:
        """A direction for each of the user's coefficients that is skewed, (W, p), most skewed first."""
        # A skewness is at most the largest movement, which is about a coefficient's SD times its column's extent.
        largest_movements = self._user_sds * _column_extents(self._model) * self._per_unit
        columns = np.flatnonzero(largest_movements > CORRECTIONS.skewness)
        directions = self._user_root[columns] / self._user_sds[columns, None]
        found = []
        for direction, movement in zip(directions, self._movements(directions), strict=True):
            skewness = self._skewness(movement)
            if skewness > _WALL:  # the wall faces some row's η, and not the coefficient
                row = int(np.abs(movement).argmax())
                direction = (self._model.X[[row]] @ self._user_root)[0]
            if skewness > CORRECTIONS.skewness and direction.any():
                found.append((skewness, direction / np.linalg.norm(direction)))
        found.sort(key=lambda candidate: -candidate[0])
        return np.reshape([direction for _, direction in found], (len(found), len(self._user_sds)))

    def skewed_directions(self, candidates: Floats, most: int) -> tuple[Floats, Floats]:
        """At `most` so many orthogonal directions that are skewed enough to trace, and the candidates that are left."""
        chosen = np.empty((0, candidates.shape[1]))
        for number, candidate in enumerate(candidates):
            new_part = candidate - (chosen @ candidate) @ chosen
            length = float(np.linalg.norm(new_part))
            if length <= _NEARLY_COVERED:
                continue
            direction = new_part[None] / length
            if length > _NEARLY_NEW or self._skewness(next(self._movements(direction))) > CORRECTIONS.skewness:
                if len(chosen) == most:
                    return chosen, candidates[number:]
                chosen = np.vstack([chosen, direction])
        return chosen, candidates[:0]

    def _movements(self, directions: Floats) -> Iterator[Floats]:
        """The movement of each row, (n,), along each of some directions."""
        step = max(_VALUES_AT_ONCE // max(self._model.rows, len(self.mean)), 1)
        for start in range(0, len(directions), step):
            some = directions[start : start + step]
            normal = np.zeros((len(self.mean), len(some)))
            normal[self._factorization.pattern.fixed_span] = some.T
            yield from self._predictor(self._factorization.sample(normal), offset=None).T

    def _skewness(self, movement: Floats) -> float:
        """The size of the log-likelihood's third difference along a movement, or of the movement if it is too large."""
        sizes = np.abs(movement) * self._per_unit
        largest = float(sizes.max())
        if largest > _WALL:
            return largest
        rows = np.flatnonzero(sizes > _NEGLIGIBLE)
        response = self._model.response.take(rows)
        eta = self._mean_predictor[rows] + np.outer(_STENCIL, movement[rows])
        values = self._model.parameters.family.log_likelihood(response, eta, self._auxiliary).sum(axis=1)
        return abs(float(values @ _THIRD_DIFFERENCE))

    @cached_property
    def _mean_predictor(self) -> Floats:
        """Each row's η at the mean, (n,)."""
        return self._predictor(self.mean[:, None], self._model.offset)[:, 0]

    def _predictor(self, alpha: Floats, offset: Floats | None) -> Floats:
        """Each row's η, (n, m), at m working values of α, (size, m)."""
        model = self._model
        pattern = self._factorization.pattern
        terms = (
            (factor.codes, factor.values, to_user @ alpha[span].reshape(factor.levels, factor.width, -1))
            for factor, span, to_user in zip(
                model.factors, pattern.spans, model.parameters.variance.to_user, strict=True
            )
        )
        beta = model.parameters.fixed.to_user @ alpha[pattern.fixed_span]
        return linear_predictor(model.X, beta, offset, terms)


def _column_extents(model: Model) -> Floats:
    """The furthest that each column of X lies from its centre, (p,)."""
    X = model.X
    centre = model.parameters.fixed.columns.centre
    has_unstored_zeros = X.nnz < X.shape[0] * X.shape[1]
    extent = np.abs(centre) if has_unstored_zeros else np.zeros(len(centre))
    np.maximum.at(extent, X.indices, np.abs(X.data - centre[X.indices]))
    return extent
