"""A stand-in for log q(θ) when θ is too long to interpolate: a known trend, and a quadratic fitted to what is left.

If a factor's m levels were independent, each with an estimate of covariance S about its effect, L would be

    -(m log|Σ + S| + tr((Σ + S)⁻¹ B)) / 2,

with B the estimates' sum of squares. S and B are chosen so that this has L's gradient in Σ at the mode. It then has
nearly all of L's departure from a quadratic, and each gradient gives d equations for the rest.
"""

from collections.abc import Sequence

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm._util.matrices import invert_lower_batch, triangular_root
from vbglmm.inference.objective import LevelMoments, Objective, Point
from vbglmm.inference.theta.importance import Proposal, adapt, first_round
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.stand_in.refinement import MAX_ERROR, Refinement, unvisited_tails

_MIN_EXPLAINED = 1e-3  # of a variance. A direction of which the data explain less is treated as if they explained this
_GRADIENT_NOISE = 0.02  # in θ, as for the interpolant
_RIDGE = 0.02  # about one point's worth, on the coefficients of those shapes
_FALL = 0.3  # nats an SD: beyond its reach the fit runs straight on, but downhill by at least this
_REACH = 1.5  # times the range of the points: how far the quadratic is believed
_DEPTH = 15.0  # nats
_ROUNDS, _POINTS_A_ROUND = 3, 2  # the second is for each element of θ
_ADAPTING = 12  # first rounds' worth of points that adapting the proposal to one regression may take


class IndependentLevels:
    """The trend above, summed over the factors whose `moments` at the `mode` are given."""

    def __init__(self, space: Reparameterisation, mode: Floats, moments: Sequence[LevelMoments]) -> None:
        self._roots, self._factors = space.roots, []
        for own in moments:
            root = space.roots(mode[None])[own.factor][0]
            # Where the mode's Σ is I and the mean covariance V is diagonal, I + S is 1 / (1 - V).
            whitening = np.linalg.inv(root)
            unexplained, axes = np.linalg.eigh(whitening @ own.covariance @ whitening.T)
            explained = np.clip(1.0 - unexplained, _MIN_EXPLAINED, 1.0 - 1e-9)
            whitening = axes.T @ whitening
            estimates = own.means @ whitening.T / np.sqrt(explained)
            scatter_root = triangular_root(estimates).T
            scaled = np.sqrt(explained)[:, None] * whitening
            self._factors.append((own.factor, len(own.means), scaled, np.diag(1.0 - explained), scatter_root))

    def __call__(self, theta: Floats) -> Floats:
        total, roots = np.zeros(len(theta)), self._roots(theta)
        for factor, levels, whitening, sampling, scatter_root in self._factors:
            root = whitening @ roots[factor]
            matrix = root @ root.transpose(0, 2, 1) + sampling
            np.einsum("nii->ni", matrix)[:] *= 1.0 + 1e-12  # which rounding cannot lose
            inverse = invert_lower_batch(np.asarray(np.linalg.cholesky(matrix), float))
            total += levels * np.log(np.einsum("nii->ni", inverse)).sum(axis=1)
            total -= 0.5 * np.square(inverse @ scatter_root).sum(axis=(1, 2))
        return total


class TrendAndQuadratic:
    """The prior and the `trend`, plus the function of `space`'s coordinates that best fits the rest."""

    def __init__(self, points: list[Point], space: Reparameterisation, trend: IndependentLevels) -> None:
        self._space, self._trend = space, trend
        theta = np.array([point.theta for point in points])
        size, places = theta.shape[1], space.coordinates(theta)
        self.cost = 1e-6 * size  # seconds for each θ
        self._centre, self._spread = places.mean(axis=0), places.std(axis=0) + 1e-12
        places = (places - self._centre) / self._spread
        self._reach = _REACH * np.abs(places).max(axis=0)
        jacobians = differentiate(space.coordinates, theta) / self._spread
        gradients = np.array([point.gradient for point in points]) - differentiate(self._known, theta)
        # Where the coordinates hardly move with θ, a gradient in θ says little about the slope.
        normal = jacobians.transpose(0, 2, 1) @ jacobians + _GRADIENT_NOISE**2 * np.eye(size)
        slopes = np.linalg.solve(normal, np.einsum("kij,ki->kj", jacobians, gradients)[:, :, None])[:, :, 0]
        values, axes = np.linalg.eigh(places.T @ places + 0.1 * np.eye(size))
        # Each coordinate also gets a curve of its own, on shapes made orthogonal to 1 and to that coordinate.
        self._curves, shapes = np.zeros((2, size)), _shapes(places)[1]
        rest = shapes - shapes.mean(axis=1, keepdims=True)
        rest -= places * (rest * places).mean(axis=1, keepdims=True)
        gram = np.einsum("ink,jnk->kij", rest, rest) + _RIDGE * np.eye(2)
        for remaining in (2, 1, 0) if len(points) > 3 * size else (0,):  # backfitting, once there are enough points
            left = slopes - np.einsum("ik,ink->nk", self._curves, shapes)
            # The symmetric H that makes places @ H nearest to those solves a Lyapunov equation.
            self._slope, moments = left.mean(axis=0), places.T @ (left - left.mean(axis=0))
            self._hessian = axes @ (axes.T @ (moments + moments.T) @ axes / (values + values[:, None])) @ axes.T
            if remaining:
                products = np.einsum("ink,nk->ki", rest, left - places @ self._hessian)
                self._curves += np.linalg.solve(gram, products[:, :, None])[:, :, 0].T
        self._level = 0.0
        self._level = float(np.median(np.array([point.value for point in points]) - self(theta)))

    def _known(self, theta: Floats) -> Floats:
        return self._space.log_prior(theta) + self._trend(theta)

    def __call__(self, theta: Floats) -> Floats:
        """The log density at (N, d) points."""
        places = (self._space.coordinates(theta) - self._centre) / self._spread
        near = np.clip(places, -self._reach, self._reach)
        (shapes, derivatives), bent = _shapes(near), near @ self._hessian
        fitted = np.einsum("nk,nk->n", self._slope + 0.5 * bent, near) + np.einsum("ik,ink->n", self._curves, shapes)
        slopes = self._slope + bent + np.einsum("ik,ink->nk", self._curves, derivatives)
        beyond = np.minimum(slopes * (places - near), -_FALL * np.abs(places - near)).sum(axis=1)
        return np.asarray(self._level + self._known(theta) + fitted + beyond)


def _shapes(places: Floats) -> tuple[Floats, Floats]:
    """√(1 + z²) and asinh z, (2, N, d), which let either tail depart from a parabola, and their derivatives."""
    radius = np.sqrt(1.0 + places**2)
    return np.array([radius, np.arcsinh(places)]), np.array([places / radius, 1.0 / radius])


def regress(
    objective: Objective,
    mode: Mode,
    space: Reparameterisation,
    points: list[Point],
    covariance: Floats,
    proposal: Proposal,
    generator: np.random.Generator,
) -> Refinement:
    """Fit a `TrendAndQuadratic` to `points`, and then in rounds to its own draws."""
    size, error, drawn = len(covariance), np.inf, list[Point]()
    trend = IndependentLevels(space, mode.point.theta, objective.level_moments(mode.point))
    points = [point for point in points if np.isfinite(point.value)]
    for remaining in range(_ROUNDS, -1, -1):
        # The first points lie along lines, and only get the rounds started.
        regression = TrendAndQuadratic(drawn if len(drawn) > 2 * size else points + drawn, space, trend)
        proposal, sample, _ = adapt(regression, proposal, _ADAPTING * first_round(size), generator)
        if error < MAX_ERROR or not remaining:
            break
        theta = sample.theta[sample.choose(_POINTS_A_ROUND * size, generator)[0]]
        theta = np.vstack([theta, *unvisited_tails(sample, np.vstack([theta, *(point.theta for point in drawn)]))])
        # Draws are typically size / 2 below the mode. One that is far deeper would only mislead the next round.
        fresh = [point for point in objective.evaluate(theta) if point.value > mode.point.value - _DEPTH - 2.0 * size]
        if len(fresh) < len(theta) / 2:
            error = np.inf
            break
        gaps = np.array([point.value for point in fresh]) - regression(np.array([point.theta for point in fresh]))
        error, drawn = float(gaps.std()) + (len(theta) - len(fresh)) / len(theta), drawn + fresh
    return Refinement(regression, space, drawn + points, error, proposal, sample)
