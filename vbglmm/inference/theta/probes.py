"""A few gradients round the mode of q(θ): enough for its curvature, and for all of it when θ is well determined.

The probes lie along the *axes* of the peak, which are the columns of an A such that θ = mode + A x would make x a
standard normal if the search had the curvature right. All derivatives here are in x.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.quasi_random import normal_points
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.sample import Sample
from vbglmm.policy import ROUTES

_PROBE = 1.5  # in posterior SDs: far enough to show the skewness, and still within the bulk
_PAIRS = 4096  # of opposite points, in the sample of a Gaussian
_PAIRS_IN_ONE_DIMENSION = 1024  # where points are spread much more evenly

# Eigenvalues of the curvature in x, which would all be 1 if the search had it right.
_FLATTEST_GAUSSIAN = 0.2  # below this the probes were too near the mode to vouch for the tails
_SHARPEST_GAUSSIAN = 5.0  # above this they were too far out to vouch for the bulk
_FLATTEST_GUESS = 0.3  # so that a rough covariance never has an SD of twice the search's
_SHARPEST_GUESS = 30.0  # nor one under a sixth of it, as a probe that hit a wall would give

_FURTHEST_PEAK = 2.0  # in posterior SDs from the search's mode. The probes say little of one that is further away


@dataclass(frozen=True)
class Probed:
    """The mode and its probes, roughly the covariance of θ, (d, d), and a sample if q(θ) proved nearly Gaussian."""

    points: list[Point]
    covariance: Floats
    sample: Sample | None


class _Cubic(NamedTuple):
    """The expansion of log q about the search's mode, where it has this `value` and `slope`, (d,).

    `curvature`, (d, d), is minus the Hessian, and third[k, i], (d, d), is ∂³ log q / ∂xₖ ∂xₖ ∂xᵢ.
    """

    value: float
    slope: Floats
    curvature: Floats
    third: Floats


def probe(objective: Objective, mode: Mode, leverage: Floats, generator: np.random.Generator, thorough: bool) -> Probed:
    """Evaluate one point along each axis of the peak, and unless that settles it, one on the other side too.

    `leverage`, (d,), is how far a unit of each element of θ may move the parameters of any one row.
    """
    centre = mode.point
    axes = np.linalg.inv(np.linalg.cholesky(mode.curvature)).T
    axes /= np.maximum(np.abs(axes).max(axis=0), 1.0)  # no axis moves an element of θ by more than 1

    forward = objective.evaluate(centre.theta + _PROBE * axes.T)
    points = [centre, *forward]
    has_exact_values = objective.exact and all(point.converged for point in forward)
    cubic = _from_one_side(centre, forward, axes, has_exact_values)
    largest_sd = ROUTES.axis_skew_sd if has_exact_values else ROUTES.gaussian_sd
    if not thorough and _is_nearly_gaussian(cubic, points, axes, largest_sd / leverage):
        return Probed(points, axes @ axes.T, _sample_cubic(cubic, centre.theta, axes, generator))

    backward = objective.evaluate(centre.theta - _PROBE * axes.T)
    points += backward
    cubic = _from_both_sides(centre, forward, backward, axes)
    if not thorough and _is_nearly_gaussian(cubic, points, axes, ROUTES.corrected_gaussian_sd / leverage):
        return Probed(points, axes @ axes.T, _sample_cubic(cubic, centre.theta, axes, generator))

    values, vectors = np.linalg.eigh(cubic.curvature)
    values = np.clip(values, _FLATTEST_GUESS, _SHARPEST_GUESS)
    return Probed(points, axes @ (vectors / values) @ vectors.T @ axes.T, None)


def _from_one_side(centre: Point, forward: list[Point], axes: Floats, has_exact_values: bool) -> _Cubic:
    """The expansion by forward differences of gradients. Exact values add the third derivative along each axis."""
    slope = centre.gradient @ axes
    ahead = _slopes(forward, axes)
    curvature = _symmetric((slope - ahead) / _PROBE)
    if not has_exact_values:
        return _Cubic(centre.value, slope, curvature, np.zeros(axes.shape))
    # Along an axis, one cubic passes through the two values and the two slopes.
    rises = np.array([point.value for point in forward]) - centre.value
    third = np.diag(6.0 * (slope + ahead.diagonal()) / _PROBE**2 - 12.0 * rises / _PROBE**3)
    return _Cubic(centre.value, slope, curvature + third * _PROBE / 2, third)


def _from_both_sides(centre: Point, forward: list[Point], backward: list[Point], axes: Floats) -> _Cubic:
    """The expansion by central differences of gradients."""
    slope = centre.gradient @ axes
    ahead = _slopes(forward, axes)
    behind = _slopes(backward, axes)
    curvature = _symmetric((behind - ahead) / (2 * _PROBE))
    third = (ahead + behind - 2.0 * slope) / _PROBE**2
    return _Cubic(centre.value, slope, curvature, third)


def _slopes(probes: list[Point], axes: Floats) -> Floats:
    """The gradient in x at each of d probes, (d, d)."""
    return np.array([point.gradient for point in probes]) @ axes


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


def _is_nearly_gaussian(cubic: _Cubic, points: list[Point], axes: Floats, largest_sds: Floats) -> bool:
    """Whether the probes found a nearby peak of about the expected width, with little skew and no SD too large."""
    is_mildly_skewed = np.abs(cubic.third).max() < ROUTES.corrected_gaussian_skew
    if not (is_mildly_skewed and all(point.converged for point in points)):
        return False
    values = np.linalg.eigvalsh(cubic.curvature)
    if not (values[0] > _FLATTEST_GAUSSIAN and values[-1] < _SHARPEST_GAUSSIAN):
        return False
    covariance = np.linalg.inv(cubic.curvature)
    is_near = cubic.slope @ covariance @ cubic.slope < _FURTHEST_PEAK**2
    is_narrow = (np.diag(axes @ covariance @ axes.T) < largest_sds**2).all()
    return bool(is_near and is_narrow)


def _sample_cubic(cubic: _Cubic, origin: Floats, axes: Floats, generator: np.random.Generator) -> Sample:
    """A Gaussian sample of θ = origin + A x, with the first correction for skewness, as Cornish and Fisher's."""
    third = cubic.third
    covariance = np.linalg.inv(cubic.curvature)
    variances = np.diag(covariance)
    normal = _standardised_points(len(axes), generator)
    deviation = normal @ np.linalg.cholesky(covariance).T
    # A sum of the axes, such as one SD among correlated effects, owes much of its skewness to the mixed derivatives.
    mixed = 2.0 * deviation * (deviation @ (third - np.diag(third.diagonal())).T)
    skewed = deviation + variances * ((deviation**2 - variances) @ third + mixed) / 6.0
    mean = covariance @ (cubic.slope + 0.5 * variances @ third)
    theta = origin + (mean + skewed) @ axes.T

    top = cubic.value + 0.5 * float(cubic.slope @ covariance @ cubic.slope)
    log_density = top - 0.5 * np.sum(normal**2, axis=1)
    log_integral = top + 0.5 * float(np.linalg.slogdet(2.0 * math.pi * axes @ covariance @ axes.T)[1])
    return Sample(theta, log_density, np.full(len(theta), 1.0 / len(theta)), log_integral)


def _standardised_points(size: int, generator: np.random.Generator) -> Floats:
    """Evenly spread normal points, (N, size), whose mean is exactly zero and whose covariance is exactly I."""
    half = normal_points(_PAIRS_IN_ONE_DIMENSION if size == 1 else _PAIRS, size, generator)
    normal = np.vstack([half, -half])
    return np.asarray(normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T)
