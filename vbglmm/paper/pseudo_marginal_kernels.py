"""Estimates each group's likelihood by importance sampling from its Laplace approximation."""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import kernel
from vbglmm._jit.lanes import LANES
from vbglmm._util.arrays import Floats, Integers
from vbglmm.inference.group_modes import LOADINGS, MODE, TRIAL, VECTORS, find_group_mode, load_group, log_integrand

_CLOSE = 0.01  # a Newton step's squared length, in SDs. A rough mode adds noise to the weights, but no bias


class Data(NamedTuple):
    """Row j has the kernel at `address` at eta[j] + loadings[j] · ξ, with the data fields[:, j].

    Group i has its own ξ ~ N(0, I), and at most `longest` rows, from starts[i] to starts[i + 1].
    """

    address: int
    fields: Floats
    eta: Floats
    loadings: Floats
    starts: Integers
    longest: int


@kernel
def weigh_samples(data: Data, noise: Floats, log_density: Floats) -> tuple[Floats, Floats, Floats]:
    """Importance samples ξ = mode + L⁻ᵀ noise, from (S, m, u) noise that has the (S, m) log density given.

    Returns each group's log estimate of ∫ p(y | ξ) exp(-ξᵀξ / 2) dξ less the family's constant, (m,), the samples,
    (S, m, u), and their weights up to a factor for each group, (S, m).
    """
    draws, groups, width = noise.shape
    estimates, samples, weights = np.empty(groups), np.empty(noise.shape), np.empty((draws, groups))
    rows = np.empty((LOADINGS + width, data.longest + LANES))
    vectors, root = np.empty((VECTORS, width)), np.empty((1, width, width))
    for group in range(groups):
        first, count = data.starts[group], data.starts[group + 1] - data.starts[group]
        load_group(data.eta, data.loadings, first, rows, count)
        peak, total = find_group_mode(data.address, data.fields, first, rows, count, vectors, root, _CLOSE), 0.0
        for draw in range(draws):
            for one in range(width):
                effect = vectors[MODE, one]
                for two in range(one, width):
                    effect += root[0, two, one] * noise[draw, group, two]
                samples[draw, group, one] = vectors[TRIAL, one] = effect
            value = log_integrand(data.address, data.fields, first, rows, count, vectors)
            weights[draw, group] = math.exp(value - peak - log_density[draw, group])
            total += weights[draw, group]
        for one in range(width):
            total *= root[0, one, one]
        estimates[group] = peak + math.log(total / draws)
    return estimates, samples, weights
