"""Corrects the sample of θ for the effects that stay Gaussian, which would otherwise shrink their SDs.

The gap between L(θ) and the log evidence is found at a few points, interpolated, and added to the log density.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Floats
from vbglmm.inference.finish.cells import representatives, whitening_of
from vbglmm.inference.finish.collect import interpolate
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta import Exploration
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.model.variance import VarianceParameters
from vbglmm.policy import CORRECTIONS

_MAX_TILT = 0.5  # the SD of the change in the log weights, which costs a fifth of the sample's effective size


def correct_shrinkage(
    objective: Objective, variance: VarianceParameters, mode: Point, space: Reparameterisation, found: Exploration
) -> Exploration:
    """The exploration with its sample corrected, unless the gap at the `mode` is too small to move it."""
    if objective.exact or not (places := [place for own in variance.sd_places for place in own]):
        return found
    sample, (mean, covariance) = found.sample, found.sample.moments()
    sd = np.sqrt(covariance.diagonal())
    if not all(objective.gaps([mode], rough)[0] * sd[places].max() > CORRECTIONS.gap for rough in (True, False)):
        return found
    candidates = found.points or objective.describe(sample.theta[representatives(sample.weights, 8 * len(sd) + 8)])
    wanted = space.coordinates(sample.theta)
    points = _spread_out([mode, *candidates], space, wanted, sample.weights)
    gaps, known = objective.gaps(points), space.coordinates(np.array([point.theta for point in points]))
    if len(points) <= len(sd) or not np.isfinite(gaps).all():  # the exploration failed, and says so
        return found
    values = interpolate(known, gaps, wanted, sample.weights)
    sample = _tilted(sample, np.clip(values, 0.0, gaps.max() + 2.0 * np.ptp(gaps)))
    moves = np.abs(sample.weights @ sample.theta - mean) / sd
    moves[list(variance.known)] = 0.0
    return replace(found, sample=sample, sd_shrinkage=float(moves[places].max()))


def _spread_out(points: list[Point], space: Reparameterisation, sample: Floats, weights: Floats) -> list[Point]:
    """Up to 3d + 1 probable points that best fix a cubic along each axis of the sample, by a pivoted QR."""
    points = [point for point in points if math.isfinite(point.value)]
    places = space.coordinates(np.array([point.theta for point in points]))
    places = (places - weights @ sample) @ whitening_of(sample, weights)
    features = np.column_stack([np.ones(len(points)), places, places**2 / 2.0, places**3 / 6.0])
    nearness = np.exp(-0.25 * np.sum(places**2, axis=1) / math.sqrt(places.shape[1]))
    triangle, order = linalg.qr(features.T * nearness, mode="r", pivoting=True)
    return [points[k] for k in order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-6 * abs(triangle[0, 0]))]]


def _tilted(sample: Sample, gaps: Floats) -> Sample:
    """The sample of the density times exp(gaps).

    Weights alone cannot carry it far. The rest is a move by the covariance of θ with the gaps, which is exact for a
    Gaussian and a linear gap. So large a correction comes from many levels, and those make both true.
    """
    deviation = gaps - (mean := float(sample.weights @ gaps))
    spread = math.sqrt(sample.weights @ deviation**2)
    share = _MAX_TILT / max(spread, _MAX_TILT)
    weights = sample.weights * np.exp(share * deviation)
    theta = sample.theta + (1.0 - share) * (sample.weights * deviation) @ sample.theta
    gain = mean + math.log(weights.sum()) + 0.5 * (1.0 - share**2) * spread**2
    return Sample(theta, sample.log_density + gaps, weights / weights.sum(), sample.log_integral + gain)
