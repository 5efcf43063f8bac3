"""Coordinates in which the bound L is easy to interpolate.

As an SD falls to zero, its log runs to minus infinity and its correlations cease to matter, which makes long funnels in
θ. But L is a smooth function of the covariance matrix itself, right down to a singular one. So it is interpolated in
the log-Cholesky coordinates of Σ + κ Σ̂, where Σ̂ is the mode. Those are linear in a small Σ and logarithmic in a large.
"""

from collections.abc import Callable

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Point
from vbglmm.model.variance import VarianceParameters

_CUSHION = 0.3  # κ
_STEEP = 1.0  # nats for each unit of θ


class Chart:
    """θ itself, and no prior to set apart from the log density."""

    def places(self, theta: Floats) -> Floats:
        """The coordinates, (N, d), of θ, (N, d)."""
        return theta

    def log_prior(self, theta: Floats) -> Floats:
        """The part of the log density that is known everywhere, (N,)."""
        return np.zeros(len(theta))

    def resolving(self, points: list[Point]) -> "Chart":
        """A chart that does not squeeze any steep fall of L that these points show."""
        return self


class CovarianceChart(Chart):
    """The coordinates above, about a `mode` (d,). The dispersion is treated like an SD. `tilt` joins the prior."""

    def __init__(
        self,
        variance: VarianceParameters,
        mode: Floats,
        cushions: Floats | None = None,
        tilt: Callable[[Floats], Floats] = lambda theta: np.zeros(len(theta)),
    ) -> None:
        self._variance, self._mode, self._tilt = variance, mode, tilt
        self._cushions = np.full(len(mode), _CUSHION) if cushions is None else cushions
        charts = ((part, block.chart(mode[part], self._cushions[part].min())) for block, part in variance.parts)
        self._charts = [(part, chart) for part, chart in charts if chart is not None]

    def resolving(self, points: list[Point]) -> Chart:
        """Each κ is lowered to the smallest variance, relative to the mode's, at which L still falls steeply."""
        theta = np.array([point.theta for point in points])
        is_steep = np.array([point.gradient for point in points]) - differentiate(self.log_prior, theta) > _STEEP
        depths = np.where(is_steep & self._variance.is_logarithm, theta - self._mode, 0.0).min(axis=0)
        return CovarianceChart(self._variance, self._mode, np.minimum(self._cushions, np.exp(2.0 * depths)), self._tilt)

    def places(self, theta: Floats) -> Floats:
        theta = np.clip(theta, *self._variance.limits)
        places = theta - self._mode
        places = np.where(self._variance.is_logarithm, 0.5 * np.log(self._cushions + np.exp(2.0 * places)), places)
        for part, chart in self._charts:
            places[:, part] = chart(theta[:, part])
        return places

    def log_prior(self, theta: Floats) -> Floats:
        safe = np.clip(theta, *self._variance.limits)
        return np.asarray(self._variance.log_prior(safe) + self._tilt(safe) - 1e3 * np.abs(theta - safe).sum(axis=1))
