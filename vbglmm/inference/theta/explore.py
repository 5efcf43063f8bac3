"""From the mode of q(θ) to a sample of it, by the cheapest route that proves accurate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vbglmm.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.hamiltonian import run_chain
from vbglmm.inference.theta.importance import Sample, normal_points
from vbglmm.inference.theta.mixture import Mixture, sample_adaptively
from vbglmm.inference.theta.mode import Summit
from vbglmm.inference.theta.ridges import walk_down
from vbglmm.inference.theta.surrogate import ERROR_LIMIT, refine

_PROBE = 1.5  # in posterior SDs
_GAUSSIAN_SD = 0.02  # the skewness of a log SD is a few times its own SD, so below this it moves nothing
_CUBIC_SD = 0.04  # below this only the skewness along each axis matters
_NEARLY_GAUSSIAN_SD, _NEARLY_GAUSSIAN_SKEW = 0.1, 0.3
_MOST_INTERPOLATED = 8
_LEAST_EFFECTIVE_SIZE = 200
_SAMPLING_SECONDS = 4.0  # what sampling may spend on more than its least number of draws


@dataclass(frozen=True)
class Exploration:
    """A weighted sample of θ, and the evaluated points. Unless `interpolated`, the sample is those points."""

    sample: Sample
    points: list[Point]
    interpolated: bool
    problems: list[str]
    diagnostics: dict[str, Any]


def explore(
    objective: Objective, summit: Summit, generator: np.random.Generator, thorough: bool = False
) -> Exploration:
    """Sample q(θ). `thorough` refuses the Gaussian shortcuts, however well θ is determined."""
    centre, size = summit.point, len(summit.point.theta)
    if size == 0:
        sample = Sample(np.empty((1, 0)), np.array([centre.value]), np.ones(1), centre.value)
        return _finish(summit, sample, [centre], "none")
    axes = np.linalg.inv(np.linalg.cholesky(summit.curvature)).T
    axes /= np.maximum(np.abs(axes).max(axis=0), 1.0)
    forward = objective.evaluate(centre.theta + _PROBE * axes.T)
    points = [centre, *forward]
    # In the coordinates of `axes`, minus the Hessian would be the identity if the search had it right.
    slope, ahead = centre.gradient @ axes, np.array([point.gradient for point in forward]) @ axes
    curvature = _symmetric((slope - ahead) / _PROBE)
    third, limit = np.zeros((size, size)), _GAUSSIAN_SD
    if objective.exact and all(point.converged for point in forward):  # a cubic through two values and two slopes
        rises = np.array([point.value for point in forward]) - centre.value
        third, limit = np.diag(6.0 * (slope + ahead.diagonal()) / _PROBE**2 - 12.0 * rises / _PROBE**3), _CUBIC_SD
        curvature += third * _PROBE / 2
    mild = np.abs(third).max() < _NEARLY_GAUSSIAN_SKEW
    if not thorough and mild and _is_narrow(points, axes, curvature, slope, limit):
        return _finish(summit, _gaussian(centre, axes, curvature, third, generator), points, "gaussian")

    backward = objective.evaluate(centre.theta - _PROBE * axes.T)
    points += backward
    behind = np.array([point.gradient for point in backward]) @ axes
    curvature, third = _symmetric((behind - ahead) / (2 * _PROBE)), (ahead + behind - 2.0 * slope) / _PROBE**2
    mild = np.abs(third).max() < _NEARLY_GAUSSIAN_SKEW
    if not thorough and mild and _is_narrow(points, axes, curvature, slope, _NEARLY_GAUSSIAN_SD):
        return _finish(summit, _gaussian(centre, axes, curvature, third, generator), points, "gaussian")

    values, vectors = np.linalg.eigh(curvature)
    covariance = axes @ (vectors / np.clip(values, 0.3, 30.0)) @ vectors.T @ axes.T
    if size <= _MOST_INTERPOLATED:
        ridges = [centre]
        for index in np.flatnonzero(summit.is_logarithm).tolist() if size > 1 else ():
            ridges += walk_down(objective, centre, covariance, index)
        points += ridges[1:]
        found = refine(objective, points, centre.theta, covariance, generator)
        if found.error < ERROR_LIMIT and found.sample.effective_size > 5 * _LEAST_EFFECTIVE_SIZE:
            return _finish(summit, found.sample, found.points, "interpolated", theta_error=found.error)
        landmarks = Mixture.around(ridges, covariance)
        if (weighed := _by_importance(objective, summit, found.sample, landmarks, generator)) is not None:
            return weighed
    return _by_chain(objective, summit, covariance, generator)


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


def _is_narrow(points: list[Point], axes: Floats, curvature: Floats, slope: Floats, limit: float) -> bool:
    """Whether the probes found a peak near the centre, about as wide as was expected, with no SD above `limit`."""
    values = np.linalg.eigvalsh(curvature)
    if not (all(point.converged for point in points) and values[0] > 0.2 and values[-1] < 5.0):
        return False
    covariance = np.linalg.inv(curvature)
    return bool(slope @ covariance @ slope < 4.0 and np.diag(axes @ covariance @ axes.T).max() < limit**2)


def _gaussian(centre: Point, axes: Floats, curvature: Floats, third: Floats, generator: np.random.Generator) -> Sample:
    """A Gaussian, with the first correction for skewness. third[k, i] is ∂³ log q / ∂k ∂k ∂i along the axes."""
    covariance, size = np.linalg.inv(curvature), len(axes)
    slope, variances = centre.gradient @ axes, np.diag(covariance)
    half = normal_points(2048 << min(size - 1, 2), size, generator)
    normal = np.vstack([half, -half]) if size > 1 else normal_points(4096, 1, generator)
    normal = normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T
    deviation = normal @ np.linalg.cholesky(covariance).T
    skewed = deviation + np.diag(third) * variances * (deviation**2 - variances) / 6.0
    theta = centre.theta + (covariance @ (slope + 0.5 * variances @ third) + skewed) @ axes.T
    top = centre.value + 0.5 * float(slope @ covariance @ slope)
    log_integral = top + 0.5 * float(np.linalg.slogdet(2.0 * math.pi * axes @ covariance @ axes.T)[1])
    return Sample(theta, top - 0.5 * np.sum(normal**2, axis=1), np.full(len(theta), 1.0 / len(theta)), log_integral)


def _by_importance(
    objective: Objective, summit: Summit, rough: Sample, landmarks: Mixture, generator: np.random.Generator
) -> Exploration | None:
    """Sample adaptively, from an interpolant that is only roughly right and from `landmarks`. None if that fails."""
    wanted = min(max(_SAMPLING_SECONDS / (5.0 * objective.cost), 2 * _LEAST_EFFECTIVE_SIZE), 1200)
    thinned = rough.weights[::5] + 1e-300
    first = Mixture.fitted(rough.theta[::5], thinned / thinned.sum(), generator)
    found = sample_adaptively(objective, first.joined(landmarks, 0.4), wanted, _LEAST_EFFECTIVE_SIZE, generator)
    return None if found is None else _finish(summit, *found, "importance")


def _by_chain(objective: Objective, summit: Summit, covariance: Floats, generator: np.random.Generator) -> Exploration:
    wanted = min(max(_SAMPLING_SECONDS / (8.0 * objective.cost), 2 * _LEAST_EFFECTIVE_SIZE), 2000)
    chain = run_chain(objective, summit.point, covariance, wanted, generator)
    starts = [k for k, point in enumerate(chain.points) if k == 0 or point is not chain.points[k - 1]]
    points, weights = [chain.points[k] for k in starts], np.diff([*starts, len(chain.points)]) / len(chain.points)
    theta, values = np.array([point.theta for point in points]), np.array([point.value for point in points])
    sample = Sample(theta, values, weights, 0.0)
    sample = Sample(theta, values, weights, _log_integral(sample))
    found = _finish(summit, sample, points, "chain", theta_ess=chain.effective_size, theta_r_hat=chain.r_hat)
    if chain.effective_size < _LEAST_EFFECTIVE_SIZE or chain.r_hat > 1.05:
        found.problems.append(
            f"The Markov chain on the variance parameters mixed poorly (effective size {chain.effective_size:.0f}, "
            f"R-hat {chain.r_hat:.2f}). The data may not support so many of them."
        )
    return found


def _log_integral(sample: Sample) -> float:
    """Gelfand and Dey's estimate from posterior draws, with a Gaussian cut off at their median distance."""
    mean, covariance = sample.moments()
    covariance = covariance + 1e-12 * np.eye(len(mean))
    squares = np.einsum("ij,ji->i", sample.theta - mean, np.linalg.solve(covariance, (sample.theta - mean).T))
    radius = float(np.median(squares))
    log_ratios = -0.5 * (squares + np.linalg.slogdet(2.0 * math.pi * covariance)[1]) - sample.log_density
    inside = squares <= radius
    mass = max(float(special.gammainc(len(mean) / 2, radius / 2)), 1e-300)
    return math.log(mass) - float(special.logsumexp(log_ratios[inside], b=sample.weights[inside]))


def _finish(summit: Summit, sample: Sample, points: list[Point], route: str, **figures: float) -> Exploration:
    problems = []
    # The interpolant and the chain find their own way to the mass. A Gaussian relies on the search.
    if not summit.converged and route == "gaussian":
        problems.append("The search for the most probable variance parameters did not finish.")
    diagnostics = {"theta_route": route, "theta_points": len(points), "theta_ess": sample.effective_size, **figures}
    return Exploration(sample, points, route not in ("importance", "chain"), problems, diagnostics)
