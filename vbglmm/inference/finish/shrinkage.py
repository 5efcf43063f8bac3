"""Corrects the sample of θ for the effects that stay Gaussian, which would otherwise shrink their SDs.

The *gap* between L(θ) and the log evidence is found at a few points, interpolated, and added to the log density.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Floats
from vbglmm.inference.finish.cells import representatives, whitening_of
from vbglmm.inference.finish.point_weights import interpolate
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta import Exploration
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.model.variance import VarianceParameters
from vbglmm.policy import CORRECTIONS

_CANDIDATES = 8  # times d + 1: the points that are solved if none has been, of which 3d + 1 are then chosen
_NEARNESS = 0.25  # a candidate counts for exp(-this r² / √d) at r SDs from the mean, so that probable ones are chosen
_NEGLIGIBLE_PIVOT = 1e-6  # over the first. Such a candidate adds nothing to those before it
_EXTRAPOLATION = 2.0  # times the range of the known gaps: how far above them an interpolated one may be
_MAX_TILT = 0.5  # the SD of the change in the log weights, which costs a fifth of the sample's effective size


def correct_shrinkage(
    objective: Objective, variance: VarianceParameters, mode: Point, space: Reparameterisation, found: Exploration
) -> Exploration:
    """The exploration with its sample corrected, unless the gap at the `mode` is too small to move it."""
    if objective.exact:
        return found
    log_sds = [place for of_factor in variance.sd_places for place in of_factor]
    if not log_sds:
        return found
    mean, covariance = found.sample.moments()
    posterior_sds = np.sqrt(covariance.diagonal())
    if not _is_worth_correcting(objective, mode, posterior_sds[log_sds].max()):
        return found
    gaps = _gaps_over_sample(objective, mode, space, found)
    if gaps is None:  # the exploration failed, and says so
        return found

    sample = _tilted(found.sample, gaps)
    moves = np.abs(sample.weights @ sample.theta - mean) / posterior_sds
    moves[list(variance.known)] = 0.0
    return replace(found, sample=sample, sd_shrinkage=float(moves[log_sds].max()))


def _is_worth_correcting(objective: Objective, mode: Point, widest_sd: float) -> bool:
    """Whether the gap could move a log SD that has this posterior SD. The rough gap is cheap, so it goes first."""
    return all(objective.gaps([mode], rough)[0] * widest_sd > CORRECTIONS.gap for rough in (True, False))


def _gaps_over_sample(
    objective: Objective, mode: Point, space: Reparameterisation, found: Exploration
) -> Floats | None:
    """The gap at each point of the sample, (N,), or None if it is known at too few points to interpolate."""
    sample = found.sample
    size = len(mode.theta)
    candidates = found.points
    if not candidates:
        candidates = objective.describe(sample.theta[representatives(sample.weights, _CANDIDATES * (size + 1))])
    wanted = space.coordinates(sample.theta)
    points = _spread_out([mode, *candidates], space, wanted, sample.weights)
    gaps = objective.gaps(points)
    if len(points) <= size or not np.isfinite(gaps).all():
        return None
    known = space.coordinates(np.array([point.theta for point in points]))
    interpolated = interpolate(known, gaps, wanted, sample.weights)
    return np.asarray(np.clip(interpolated, 0.0, gaps.max() + _EXTRAPOLATION * np.ptp(gaps)))


def _spread_out(candidates: list[Point], space: Reparameterisation, wanted: Floats, weights: Floats) -> list[Point]:
    """Up to 3d + 1 probable candidates that best fix a cubic along each axis of a sample, by a pivoted QR.

    The sample has these `wanted` coordinates, (N, d), and `weights`, (N,).
    """
    solved = [point for point in candidates if math.isfinite(point.value)]
    coordinates = space.coordinates(np.array([point.theta for point in solved]))
    scores = (coordinates - weights @ wanted) @ whitening_of(wanted, weights)
    features = np.column_stack([np.ones(len(solved)), scores, scores**2 / 2.0, scores**3 / 6.0])
    nearness = np.exp(-_NEARNESS * np.sum(scores**2, axis=1) / math.sqrt(scores.shape[1]))
    triangle, order = linalg.qr(features.T * nearness, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = np.count_nonzero(pivots > _NEGLIGIBLE_PIVOT * pivots[0])
    return [solved[k] for k in order[:rank]]


def _tilted(sample: Sample, gaps: Floats) -> Sample:
    """The sample of the density times exp(gaps), given the gap at each point, (N,).

    Weights alone cannot carry it far, so they take only a share of the gaps. The rest is a move by the covariance of θ
    with the gaps, which is exact for a Gaussian and a linear gap. So large a correction comes from many levels, and
    those make both true.
    """
    mean_gap = float(sample.weights @ gaps)
    deviations = gaps - mean_gap
    gap_sd = math.sqrt(sample.weights @ deviations**2)
    share = _MAX_TILT / max(gap_sd, _MAX_TILT)
    weights = sample.weights * np.exp(share * deviations)
    move = (1.0 - share) * (sample.weights * deviations) @ sample.theta
    log_gain = mean_gap + math.log(weights.sum()) + 0.5 * (1.0 - share**2) * gap_sd**2
    return Sample(
        theta=sample.theta + move,
        log_density=sample.log_density + gaps,
        weights=weights / weights.sum(),
        log_integral=sample.log_integral + log_gain,
    )
