"""A few gradients round the mode of q(θ): enough for its curvature, and for all of it when θ is well determined."""

import math
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import normal_points
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.sample import Sample
from vbglmm.policy import ROUTES

_PROBE = 1.5  # in posterior SDs


@dataclass(frozen=True)
class Probed:
    """The mode and its probes, roughly the covariance of θ, and a sample if q(θ) proved nearly Gaussian."""

    points: list[Point]
    covariance: Floats
    sample: Sample | None


def probe(objective: Objective, mode: Mode, generator: np.random.Generator, thorough: bool) -> Probed:
    """Evaluate one point along each axis of the peak, and unless that settles it, one on the other side too."""
    centre, size = mode.point, len(mode.point.theta)
    axes = np.linalg.inv(np.linalg.cholesky(mode.curvature)).T
    axes /= np.maximum(np.abs(axes).max(axis=0), 1.0)
    forward = objective.evaluate(centre.theta + _PROBE * axes.T)
    points = [centre, *forward]
    # In the coordinates of `axes`, minus the Hessian would be the identity if the search had it right.
    slope, ahead = centre.gradient @ axes, np.array([point.gradient for point in forward]) @ axes
    curvature = _symmetric((slope - ahead) / _PROBE)
    third, limit = np.zeros((size, size)), ROUTES.gaussian_sd
    if objective.exact and all(point.converged for point in forward):  # a cubic through two values and two slopes
        rises = np.array([point.value for point in forward]) - centre.value
        third, limit = (
            np.diag(6.0 * (slope + ahead.diagonal()) / _PROBE**2 - 12.0 * rises / _PROBE**3),
            ROUTES.axis_skew_sd,
        )
        curvature += third * _PROBE / 2
    mild = np.abs(third).max() < ROUTES.corrected_gaussian_skew
    if not thorough and mild and _is_narrow(points, axes, curvature, slope, limit):
        return Probed(points, axes @ axes.T, _gaussian(centre, axes, curvature, third, generator))

    backward = objective.evaluate(centre.theta - _PROBE * axes.T)
    points += backward
    behind = np.array([point.gradient for point in backward]) @ axes
    curvature, third = _symmetric((behind - ahead) / (2 * _PROBE)), (ahead + behind - 2.0 * slope) / _PROBE**2
    mild = np.abs(third).max() < ROUTES.corrected_gaussian_skew
    if not thorough and mild and _is_narrow(points, axes, curvature, slope, ROUTES.corrected_gaussian_sd):
        return Probed(points, axes @ axes.T, _gaussian(centre, axes, curvature, third, generator))

    values, vectors = np.linalg.eigh(curvature)
    return Probed(points, axes @ (vectors / np.clip(values, 0.3, 30.0)) @ vectors.T @ axes.T, None)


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
    half = normal_points(1024 if size == 1 else 4096, size, generator)
    normal = np.vstack([half, -half])
    normal = normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T
    deviation = normal @ np.linalg.cholesky(covariance).T
    # A sum of the axes, such as one SD among correlated effects, owes much of its skewness to the mixed derivatives.
    mixed = 2.0 * deviation * (deviation @ (third - np.diag(third.diagonal())).T)
    skewed = deviation + variances * ((deviation**2 - variances) @ third + mixed) / 6.0
    theta = centre.theta + (covariance @ (slope + 0.5 * variances @ third) + skewed) @ axes.T
    top = centre.value + 0.5 * float(slope @ covariance @ slope)
    log_integral = top + 0.5 * float(np.linalg.slogdet(2.0 * math.pi * axes @ covariance @ axes.T)[1])
    return Sample(theta, top - 0.5 * np.sum(normal**2, axis=1), np.full(len(theta), 1.0 / len(theta)), log_integral)
