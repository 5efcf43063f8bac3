"""Coordinates in which the bound L is easy to interpolate.

As an SD falls to zero, its log runs to minus infinity and its correlations cease to matter, which makes long funnels in
θ. But L is a smooth function of the covariance matrix itself, right down to a singular one. So it is interpolated in
the log-Cholesky coordinates of Σ + κ Σ̂, where Σ̂ is the mode. Those are linear in a small Σ and logarithmic in a large.
"""

import numpy as np

from vbglmm.arrays import Floats
from vbglmm.model.variance import VarianceParameters

_CUSHION = 0.3  # κ
_STEP = 1e-5


class Chart:
    """θ itself, and no prior to set apart from the log density."""

    def places(self, theta: Floats) -> Floats:
        """The coordinates, (N, d), of θ, (N, d)."""
        return theta

    def log_prior(self, theta: Floats) -> Floats:
        """The part of the log density that is known everywhere, (N,)."""
        return np.zeros(len(theta))

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """∂places[j] / ∂θ[i] as (N, i, j), and the gradient of `log_prior`, (N, d)."""
        count, size = theta.shape
        stencil = (theta[:, None] + _STEP * np.vstack([np.eye(size), -np.eye(size)])).reshape(-1, size)
        values = np.column_stack([self.places(stencil), self.log_prior(stencil)]).reshape(count, 2, size, size + 1)
        slopes = (values[:, 0] - values[:, 1]) / (2.0 * _STEP)
        return slopes[..., :size], slopes[..., size]


class CovarianceChart(Chart):
    """The coordinates above, about a `mode` (d,). The dispersion is treated like an SD."""

    def __init__(self, variance: VarianceParameters, mode: Floats) -> None:
        self._variance, self._mode = variance, mode
        self._whitenings = [np.linalg.inv(block.root(mode[None, part])[0]) for block, part in variance.parts]

    def places(self, theta: Floats) -> Floats:
        theta = np.clip(theta, *self._variance.limits)
        places = 0.5 * np.log(_CUSHION + np.exp(2.0 * (theta - self._mode)))
        for (block, part), whitening in zip(self._variance.parts, self._whitenings, strict=True):
            if block.size > 1:
                root = whitening @ block.root(theta[:, part])
                matrix = root @ root.transpose(0, 2, 1)
                diagonal = np.einsum("nii->ni", matrix)
                diagonal += _CUSHION + 1e-12 * diagonal  # which rounding cannot lose, however large the variance
                factor = np.linalg.cholesky(matrix)
                scales, (columns, rows) = np.einsum("nii->ni", factor), np.array(block.pairs).T
                places[:, part] = np.hstack([np.log(scales), np.arcsinh(factor[:, rows, columns] / scales[:, rows])])
        return places

    def log_prior(self, theta: Floats) -> Floats:
        safe = np.clip(theta, *self._variance.limits)
        return np.asarray(self._variance.log_prior(safe) - 1e3 * np.abs(theta - safe).sum(axis=1))
