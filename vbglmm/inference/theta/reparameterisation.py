"""Coordinates in which the bound L is easy to interpolate.

As an SD falls to zero, its log runs to minus infinity and its correlations cease to matter, which makes long funnels in
θ. But L is a smooth function of the covariance matrix itself, right down to a singular one. So it is interpolated in
the log-Cholesky coordinates of Σ + κ Σ̂, where Σ̂ is the mode. Those are linear in a small Σ and logarithmic in a large.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Point
from vbglmm.model.variance import VarianceParameters

_REGULARISER = 0.3  # κ: a typical level's sampling variance, relative to Σ, where the posterior reaches zero at all
_STEEP = 1.0  # nats for each unit of θ: as steep as the prior's own fall towards a zero SD


class Reparameterisation:
    """The coordinates above, about a `mode` (d,), with a κ for each element. A dispersion is treated like an SD."""

    def __init__(self, variance: VarianceParameters, mode: Floats, regularisers: Floats | None = None) -> None:
        self._variance = variance
        self._mode = mode
        self._regularisers = np.full(len(mode), _REGULARISER) if regularisers is None else regularisers

    @cached_property
    def _joint(self) -> list[tuple[slice, Callable[[Floats], Floats]]]:
        """The covariances whose coordinates are not element by element."""
        parts = self._variance.parts
        maps = ((part, block.coordinate_map(self._mode[part], self._regularisers[part].min())) for block, part in parts)
        return [(part, own) for part, own in maps if own is not None]

    def resolving(self, points: list[Point]) -> "Reparameterisation":
        """Each κ is lowered to the smallest variance, relative to the mode's, at which L still falls steeply."""
        theta = np.array([point.theta for point in points])
        is_steep = np.array([point.gradient for point in points]) - differentiate(self.log_prior, theta) > _STEEP
        depths = np.where(is_steep & self._variance.is_logarithm, theta - self._mode, 0.0).min(axis=0)
        return Reparameterisation(self._variance, self._mode, np.minimum(self._regularisers, np.exp(2.0 * depths)))

    def coordinates(self, theta: Floats) -> Floats:
        """Map N values of θ, (N, d), to the stand-in's coordinates."""
        theta = np.clip(theta, *self._variance.limits)
        places = theta - self._mode
        places = np.where(self._variance.is_logarithm, 0.5 * np.log(self._regularisers + np.exp(2.0 * places)), places)
        for part, own in self._joint:
            places[:, part] = own(theta[:, part])
        return places

    def log_prior(self, theta: Floats) -> Floats:
        """The part of the log density that is known everywhere, (N,). It falls steeply beyond the limits of θ."""
        safe = np.clip(theta, *self._variance.limits)
        return np.asarray(self._variance.log_prior(safe) - 1e3 * np.abs(theta - safe).sum(axis=1))

    def reported(self, theta: Floats) -> Floats:
        """What must have steady intervals: the user's parameters, but a dispersion and not its unbounded inverse."""
        variance, safe = self._variance, np.clip(theta, *self._variance.limits)
        natural, own = variance.natural(safe), variance.auxiliary_span
        natural[:, own] = np.where(variance.is_logarithm[own], np.exp(np.minimum(safe[:, own], 300.0)), natural[:, own])
        natural[:, list(variance.known)] = safe[:, list(variance.known)]  # a constant has no interval
        return natural

    def roots(self, theta: Floats) -> list[Floats]:
        """Each factor's, as in `VarianceParameters`."""
        return self._variance.roots(np.clip(theta, *self._variance.limits))
