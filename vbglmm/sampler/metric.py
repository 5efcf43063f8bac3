"""The map from the sampler's position (x, y) to θ and to the whitened unknowns z.

    θ = warp(centre + root x)        z = shift + φᵀ slope + exp(φ · growth) scale y

So the slope and the growth take up what the whitening leaves of θ's bearing on the mean of z, and on its spread. The
*features* φ(θ) are like θ over the bulk of the posterior, and level off beyond it. So does whatever depends on a log
SD, once that SD is too small to matter.
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, called
from vbglmm._util.arrays import Floats
from vbglmm.sampler.elimination import STANDARD, UNKNOWN_ADJOINT, inner_product
from vbglmm.sampler.tape import ADJOINT, VALUE
from vbglmm.sampler.warp import Warp

POSITION, GRADIENT = range(2)  # the first rows of a chain's state


class Features(NamedTuple):
    """φ = radius tanh((θ - middle) / radius), with (d,) of each."""

    middle: Floats
    radius: Floats


class Metric(NamedTuple):
    """`centre` and `growth` are (d,), `root` is (d, d), `shift` and `scale` are (size,), and `slope` is (d, size)."""

    centre: Floats
    root: Floats
    warp: Warp
    features: Features
    shift: Floats
    slope: Floats
    growth: Floats
    scale: Floats


def features_at(features: Features, theta: Floats) -> Floats:
    """φ, (N, d), at θ (N, d), which may hold a recorder's symbols."""
    return np.asarray(features.radius * np.tanh((theta - features.middle) / features.radius))


@called
def _feature(features: Features, registers: Floats, place: int) -> float:
    radius = features.radius[place]
    return float(radius * math.tanh((registers[VALUE, place] - features.middle[place]) / radius))


@called
def _warp_at(metric: Metric, state: Floats, place: int) -> tuple[float, float, float]:
    """One element of θ at the state's position, with its first two derivatives in u."""
    tilt, corner, knee = metric.warp
    unwarped = metric.centre[place]
    for k in range(len(tilt)):
        unwarped += metric.root[place, k] * state[POSITION, k]
    along = unwarped - corner[place]
    radius = math.sqrt(knee[place] * knee[place] + along * along)
    sine = along / radius
    return unwarped + tilt[place] * radius, 1.0 + tilt[place] * sine, tilt[place] * (1.0 - sine * sine) / radius


@called
def log_growth(metric: Metric, registers: Floats) -> float:
    """φ · growth, at the θ in the registers."""
    total = 0.0
    for i in range(len(metric.growth)):
        if metric.growth[i]:
            total += metric.growth[i] * _feature(metric.features, registers, i)
    return total


@called
def apply_metric(metric: Metric, state: Floats, registers: Floats, vectors: Floats) -> float:
    """Compute θ and z from the position, and return the log Jacobian, less a constant."""
    count = len(metric.centre)
    size = len(metric.shift)
    jacobian = 1.0
    for i in range(count):
        registers[VALUE, i], steepness, _ = _warp_at(metric, state, i)
        jacobian *= steepness
    logarithm = log_growth(metric, registers)
    factor = math.exp(logarithm)
    for k in range(size):
        vectors[STANDARD, k] = metric.shift[k] + factor * metric.scale[k] * state[POSITION, at(count + k)]
    for i in range(count if size else 0):
        feature = _feature(metric.features, registers, i)
        for k in range(size):
            vectors[STANDARD, k] += metric.slope[i, k] * feature
    return math.log(jacobian) + size * logarithm


@called
def apply_metric_adjoint(metric: Metric, state: Floats, registers: Floats, vectors: Floats) -> None:
    """Compute the gradient in the position from the adjoints of θ and z, with that of the log Jacobian."""
    count = len(metric.centre)
    size = len(metric.shift)
    factor = math.exp(log_growth(metric, registers))
    for k in range(size):
        state[GRADIENT, at(count + k)] = factor * metric.scale[k] * vectors[UNKNOWN_ADJOINT, k]
    of_log_growth = size + inner_product(state[POSITION][count : count + size], state[GRADIENT][count : count + size])
    for i in range(count if size else 0):
        of_feature = metric.growth[i] * of_log_growth + inner_product(metric.slope[i], vectors[UNKNOWN_ADJOINT])
        level = _feature(metric.features, registers, i) / metric.features.radius[i]
        registers[ADJOINT, i] += (1.0 - level * level) * of_feature
    for k in range(count):
        state[GRADIENT, k] = 0.0
    for i in range(count):
        _, steepness, bend = _warp_at(metric, state, i)
        of_unwarped = steepness * registers[ADJOINT, i] + bend / steepness
        for k in range(count):
            state[GRADIENT, k] += metric.root[i, k] * of_unwarped
