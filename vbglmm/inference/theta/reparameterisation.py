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
from vbglmm.policy import ROUTES
from vbglmm.priors.coefficients import Coefficients

_REGULARISER = 0.3  # κ: a typical level's sampling variance, relative to Σ, where the posterior reaches zero at all
_WALL = 1e3  # nats for each unit of θ beyond its limits, which leaves a point there no weight
_LARGEST_LOG = 300.0  # of a reported dispersion, so that its square is still finite


class Reparameterisation:
    """The coordinates above, about a `mode`, (d,). `regularisers`, (d,), are the κ of each element.

    A dispersion is treated like an SD.
    """

    def __init__(self, variance: VarianceParameters, mode: Floats, regularisers: Floats | None = None) -> None:
        self._variance = variance
        self._mode = mode
        self._regularisers = np.full(len(mode), _REGULARISER) if regularisers is None else regularisers

    @cached_property
    def _block_maps(self) -> list[tuple[slice, Callable[[Floats], Floats]]]:
        """For each covariance whose coordinates are not element by element, its part of θ and its map to them."""
        maps = []
        for block, part in self._variance.parts:
            to_coordinates = block.coordinate_map(self._mode[part], self._regularisers[part].min())
            if to_coordinates is not None:
                maps.append((part, to_coordinates))
        return maps

    @cached_property
    def leverage(self) -> Floats:
        """How far a unit of each element of θ may move the parameters of any one row, (d,)."""
        leverage = np.ones(len(self._mode))
        for block, part in self._variance.family_blocks:
            if isinstance(block, Coefficients) and len(block.names) > 1:
                leverage[part] = ROUTES.extreme_row
        return leverage

    def resolving(self, points: list[Point], steep: float) -> "Reparameterisation":
        """Coordinates that stay logarithmic as far down as L still has a slope of `steep` at any of some points.

        Each κ is lowered to the smallest such variance, over the mode's.
        """
        theta = np.array([point.theta for point in points])
        bound_slopes = np.array([point.gradient for point in points]) - differentiate(self.log_prior, theta)
        is_steep = (bound_slopes > steep) & self._variance.is_logarithm
        lowest = np.where(is_steep, theta - self._mode, 0.0).min(axis=0)
        return Reparameterisation(self._variance, self._mode, np.minimum(self._regularisers, np.exp(2.0 * lowest)))

    def coordinates(self, theta: Floats) -> Floats:
        """Map N values of θ, (N, d), to the stand-in's coordinates."""
        clipped = np.clip(theta, *self._variance.limits)
        offsets = clipped - self._mode
        regularised = 0.5 * np.log(self._regularisers + np.exp(2.0 * offsets))
        coordinates = np.where(self._variance.is_logarithm, regularised, offsets)
        for part, to_coordinates in self._block_maps:
            coordinates[:, part] = to_coordinates(clipped[:, part])
        return coordinates

    def log_prior(self, theta: Floats) -> Floats:
        """log p(θ), (N,), at N values of θ, (N, d). It falls steeply beyond the limits of θ."""
        clipped = np.clip(theta, *self._variance.limits)
        return np.asarray(self._variance.log_prior(clipped) - _WALL * np.abs(theta - clipped).sum(axis=1))

    def reported(self, theta: Floats) -> Floats:
        """The quantities that must have steady intervals, (N, d), at N values of θ, (N, d).

        They are the user's parameters, except that a dispersion takes the place of its unbounded inverse.
        """
        variance = self._variance
        clipped = np.clip(theta, *variance.limits)
        reported = variance.natural(clipped)
        of_family = variance.auxiliary_span
        dispersions = np.exp(np.minimum(clipped[:, of_family], _LARGEST_LOG))
        reported[:, of_family] = np.where(variance.is_logarithm[of_family], dispersions, reported[:, of_family])
        held = list(variance.known)
        reported[:, held] = clipped[:, held]  # the user's parameter is a constant, which has no interval
        return reported

    def roots(self, theta: Floats) -> list[Floats]:
        """The root of each factor's covariance Σ, (N, u, u), at N values of θ, (N, d)."""
        return self._variance.roots(np.clip(theta, *self._variance.limits))
