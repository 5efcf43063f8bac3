"""A stand-in for log q(θ) when θ is too long to interpolate: the prior, a known trend, and a regression of the rest.

In standardised coordinates z, the rest is taken to be a quadratic plus two *curves* in each coordinate, √(1 + z²) and
asinh z, which let either tail depart from a parabola. It is fitted to the gradients, each of which gives d equations.
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Point
from vbglmm.inference.theta.importance import adapt, first_round
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.stand_in.base import GRADIENT_NOISE, FittedStandIn, Groundwork, unvisited_tails
from vbglmm.inference.theta.stand_in.trend import IndependentLevels
from vbglmm.policy import BUDGETS, ROUTES

_HESSIAN_RIDGE = 0.1  # a tenth of one point's worth, for any direction that the points do not span
_CURVE_RIDGE = 0.02  # about one point's worth, on the amounts of the curves
_POINTS_FOR_CURVES = 3  # for each element of θ. With no more, there is only enough to fit the quadratic
_BACKFITS = 2  # of the curves and the quadratic in turn. They are nearly orthogonal, so few are needed
_RADIUS = 1.5  # times the range of the points: how far the regression is believed
_FALL = 0.3  # nats an SD: beyond its radius the regression runs straight on, but downhill by at least this
_SECONDS_AN_ELEMENT = 1e-6  # for each element of each θ

_POINTS_A_ROUND = 2  # for each element of θ, which is twice what the quadratic needs
_ADAPTING = 12  # first rounds' worth of points that adapting the proposal to one regression may take
# A draw is typically d / 2 nats below the mode. One that is far deeper would only mislead the next round.
_DEEPEST = 15.0  # nats
_DEEPEST_AN_ELEMENT = 2.0  # and so many more for each element of θ


def fit_regression(groundwork: Groundwork, generator: np.random.Generator) -> FittedStandIn:
    """Fit a `TrendAndQuadratic` to the probes, and then in rounds to its own draws."""
    objective = groundwork.objective
    peak = groundwork.mode.point
    size = len(peak.theta)
    trend = IndependentLevels(groundwork.space, peak.theta, objective.level_moments(peak))
    probes = [point for point in groundwork.points if math.isfinite(point.value)]
    lowest_value = peak.value - _DEEPEST - _DEEPEST_AN_ELEMENT * size

    drawn: list[Point] = []
    proposal = groundwork.proposal
    error = math.inf
    for rounds_done in range(BUDGETS.regression_rounds + 1):
        # The probes lie along lines, and only get the rounds started.
        points = drawn if len(drawn) > _POINTS_A_ROUND * size else probes + drawn
        regression = TrendAndQuadratic(points, groundwork.space, trend)
        proposal, sample, _ = adapt(regression, proposal, _ADAPTING * first_round(size), generator)
        if error < ROUTES.stand_in_error or rounds_done == BUDGETS.regression_rounds:
            break
        thetas = _next_values(sample, drawn, generator)
        fresh = [point for point in objective.evaluate(thetas) if point.value > lowest_value]
        if len(fresh) < len(thetas) / 2:  # most of the regression's mass is where the posterior has none
            error = math.inf
            break
        misses = np.array([point.value for point in fresh]) - regression(np.array([point.theta for point in fresh]))
        share_too_deep = (len(thetas) - len(fresh)) / len(thetas)
        error = float(misses.std()) + share_too_deep
        drawn += fresh
    return FittedStandIn(regression, groundwork.space, drawn + probes, error, proposal, sample)


def _next_values(sample: Sample, drawn: list[Point], generator: np.random.Generator) -> Floats:
    """The values of θ, (n, d), at which to test a regression next, given its sample and the points `drawn` so far."""
    chosen, _ = sample.choose(_POINTS_A_ROUND * sample.theta.shape[1], generator)
    thetas = sample.theta[chosen]
    tried = np.vstack([thetas, *(point.theta for point in drawn)])
    return np.vstack([thetas, *unvisited_tails(sample, tried)])


class TrendAndQuadratic:
    """The prior and the `trend`, plus the function of the coordinates of `space` that best fits the rest."""

    def __init__(self, points: list[Point], space: Reparameterisation, trend: IndependentLevels) -> None:
        theta = np.array([point.theta for point in points])
        coordinates = space.coordinates(theta)
        self.cost = _SECONDS_AN_ELEMENT * theta.shape[1]
        self._space = space
        self._trend = trend
        self._centre = coordinates.mean(axis=0)
        self._spread = coordinates.std(axis=0) + 1e-12

        standardised = (coordinates - self._centre) / self._spread
        self._radius = _RADIUS * np.abs(standardised).max(axis=0)
        gradients = np.array([point.gradient for point in points])
        self._rest = _fit_rest(standardised, self._slopes_of_rest(theta, gradients))
        values = np.array([point.value for point in points])
        self._constant = float(np.median(values - self._log_density(theta, constant=0.0)))

    def __call__(self, theta: Floats) -> Floats:
        """The log density, (N,), at N values of θ, (N, d)."""
        return self._log_density(theta, self._constant)

    def _log_density(self, theta: Floats, constant: float) -> Floats:
        standardised = (self._space.coordinates(theta) - self._centre) / self._spread
        within_radius = np.clip(standardised, -self._radius, self._radius)
        rest, slopes = self._rest.at(within_radius)
        overshoot = standardised - within_radius
        beyond_radius = np.minimum(slopes * overshoot, -_FALL * np.abs(overshoot)).sum(axis=1)
        return np.asarray(constant + self._prior_and_trend(theta) + rest + beyond_radius)

    def _prior_and_trend(self, theta: Floats) -> Floats:
        return self._space.log_prior(theta) + self._trend(theta)

    def _slopes_of_rest(self, theta: Floats, gradients: Floats) -> Floats:
        """The gradient of the rest in z, (K, d), given that of the log density in θ, (K, d)."""
        jacobians = differentiate(self._space.coordinates, theta) / self._spread
        in_theta = gradients - differentiate(self._prior_and_trend, theta)
        # Where the coordinates hardly move with θ, a gradient in θ says little, and the ridge takes the slope to zero.
        grams = jacobians.transpose(0, 2, 1) @ jacobians + GRADIENT_NOISE**2 * np.eye(theta.shape[1])
        products = np.einsum("kij,ki->kj", jacobians, in_theta)
        return np.asarray(np.linalg.solve(grams, products[:, :, None])[:, :, 0], float)


class _Rest(NamedTuple):
    """slope · z + zᵀ hessian z / 2, plus these `amounts`, (2, d), of the two curves in each coordinate."""

    slope: Floats
    hessian: Floats
    amounts: Floats

    def at(self, standardised: Floats) -> tuple[Floats, Floats]:
        """The values, (N,), and the gradients, (N, d), at N values of z, (N, d)."""
        curves, curve_slopes = _curves(standardised)
        bent = standardised @ self.hessian
        quadratic = np.einsum("nk,nk->n", self.slope + 0.5 * bent, standardised)
        values = quadratic + np.einsum("ik,ink->n", self.amounts, curves)
        gradients = self.slope + bent + np.einsum("ik,ink->nk", self.amounts, curve_slopes)
        return values, gradients


def _curves(standardised: Floats) -> tuple[Floats, Floats]:
    """The two curves, (2, N, d), and their derivatives, (2, N, d), at N values of z."""
    radius = np.sqrt(1.0 + standardised**2)
    return np.array([radius, np.arcsinh(standardised)]), np.array([standardised / radius, 1.0 / radius])


def _fit_rest(standardised: Floats, slopes: Floats) -> _Rest:
    """The rest whose gradients are nearest to `slopes`, (K, d), at K values of z, (K, d)."""
    count, size = standardised.shape
    amounts = np.zeros((2, size))
    slope, hessian = _fit_quadratic(standardised, slopes)
    if count <= _POINTS_FOR_CURVES * size:
        return _Rest(slope, hessian, amounts)

    # The curves' derivatives are made orthogonal to 1 and to their own coordinate, which the quadratic can fit.
    _, curve_slopes = _curves(standardised)
    orthogonal = curve_slopes - curve_slopes.mean(axis=1, keepdims=True)
    orthogonal -= standardised * (orthogonal * standardised).mean(axis=1, keepdims=True)
    grams = np.einsum("ink,jnk->kij", orthogonal, orthogonal) + _CURVE_RIDGE * np.eye(2)
    without_curves = slopes
    for _ in range(_BACKFITS):
        products = np.einsum("ink,nk->ki", orthogonal, without_curves - standardised @ hessian)
        amounts += np.linalg.solve(grams, products[:, :, None])[:, :, 0].T
        without_curves = slopes - np.einsum("ik,ink->nk", amounts, curve_slopes)
        slope, hessian = _fit_quadratic(standardised, without_curves)
    return _Rest(slope, hessian, amounts)


def _fit_quadratic(standardised: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The g, (d,), and the symmetric H, (d, d), that bring g + Z H nearest to `slopes`, for a centred Z, (K, d).

    With M = Zᵀ(slopes - g), H solves the Lyapunov equation ZᵀZ H + H ZᵀZ = M + Mᵀ, which ZᵀZ's axes make diagonal.
    """
    slope = slopes.mean(axis=0)
    moments = standardised.T @ (slopes - slope)
    values, axes = np.linalg.eigh(standardised.T @ standardised + _HESSIAN_RIDGE * np.eye(len(slope)))
    on_axes = axes.T @ (moments + moments.T) @ axes / (values + values[:, None])
    return slope, axes @ on_axes @ axes.T
