"""Takes the skewness out of θ, element by element.

A log SD that may be nil has a long tail on one side and a wall on the other. No one unit suits both, so a chain would
crawl along the tail. The sampler moves u, where θ = u + tilt √(knee² + (u - corner)²). That is a hyperbola, whose
slope goes from 1 - tilt to 1 + tilt within about a knee of the corner.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats

# The warps that are tried. A finer grid would only fit the draws' noise.
_SLOPE_RATIOS = np.array([1 / 12, 1 / 6, 1 / 3, 1 / 1.7, 1.7, 3, 6, 12])
_CORNER_QUANTILES = (0.15, 0.35, 0.65, 0.85)
_KNEE_SHARES = (0.25, 0.6)  # of the central 68% interval. A sharper bend would call for shorter steps
_LEAST_GAIN = 6.0  # nats of the draws' likelihood. Normal draws seldom give so much by chance
_DRAWS_AN_ELEMENT = 4  # the fewest with which one element can be regressed on the others


class Warp(NamedTuple):
    """The hyperbolas of θ's elements, (d,) each. A tilt lies between -1 and 1, and with none u is θ."""

    tilt: Floats
    corner: Floats
    knee: Floats


def no_warp(count: int) -> Warp:
    return Warp(np.zeros(count), np.zeros(count), np.ones(count))


def unwarp(warp: Warp, theta: Floats) -> tuple[Floats, Floats]:
    """u, and θ's slope in it, both shaped like θ."""
    tilt, corner, knee = warp
    flatness = 1.0 - tilt**2
    distance = theta - corner
    along = (distance - tilt * np.sqrt(distance**2 + flatness * knee**2)) / flatness
    return corner + along, 1.0 + tilt * along / np.hypot(knee, along)


def fit_warp(theta: Floats) -> Warp:
    """The warp under which some draws, (N, d), are most likely as a sample of a joint normal.

    Each element is judged given the others, so that a straight ridge is not bent for the sake of its margins.
    """
    draws, count = theta.shape
    warp = no_warp(count)
    if draws < _DRAWS_AN_ELEMENT * (count + 1):
        return warp
    unwarped = theta.copy()
    for place, values in enumerate(theta.T):
        low, high = np.quantile(values, [0.16, 0.84])
        if not high > low:
            continue
        tilts = (_SLOPE_RATIOS - 1.0) / (_SLOPE_RATIOS + 1.0)
        grid = product(tilts, np.quantile(values, _CORNER_QUANTILES), (high - low) * np.array(_KNEE_SHARES))
        candidates = np.array([(0.0, 0.0, 1.0), *grid])
        trials, slopes = unwarp(Warp(*candidates.T), values[:, None])

        others = unwarped.copy()
        others[:, place] = 1.0  # an intercept takes the element's own place
        basis, _ = np.linalg.qr(others)
        residuals = trials - basis @ (basis.T @ trials)
        log_likelihoods = -0.5 * draws * np.log(np.sum(residuals**2, axis=0)) - np.log(slopes).sum(axis=0)
        best = np.argmax(log_likelihoods)
        if log_likelihoods[best] > log_likelihoods[0] + _LEAST_GAIN:
            warp.tilt[place], warp.corner[place], warp.knee[place] = candidates[best]
            unwarped[:, place] = trials[:, best]
    return warp
