"""Kernels that estimate each group's likelihood by importance sampling from its Laplace approximation."""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, kernel, subroutine
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.kernels import CURVATURE, ETA, EXTRAS, SLOPE, VALUE, evaluate, newton_curvature

_TILE = 520  # rows that stay in the cache. Not a power of two, whose strides would collide there
_MAX_STEPS = 50  # a rough mode makes the importance weights noisier, but leaves them unbiased
_CLOSE = 0.01  # a Newton step's squared length, in SDs, after which the next would be negligible


class Data(NamedTuple):
    """Row j has the kernel at `address` at eta[j] + values[j] · b[codes[j]], with the data fields[:, j]."""

    address: int
    fields: Floats
    eta: Floats
    codes: Integers
    values: Floats


@subroutine
def _evaluate_tile(data: Data, effects: Floats, start: int, work: Floats) -> int:
    count = min(_TILE, len(data.eta) - start)
    for k in range(count):
        row = at(start + k)
        eta = data.eta[row]
        for one in range(effects.shape[1]):
            eta += data.values[row, one] * effects[at(data.codes[row]), one]
        work[ETA, k] = eta
    evaluate(data.address, data.fields, start, count, work)
    return count


@subroutine
def _factor(matrices: Floats, group: int) -> None:
    """Overwrite a group's lower triangle with its Cholesky factor."""
    for one in range(matrices.shape[1]):
        for two in range(one + 1):
            total = matrices[group, one, two]
            for earlier in range(two):
                total -= matrices[group, one, earlier] * matrices[group, two, earlier]
            matrices[group, one, two] = math.sqrt(total) if one == two else total / matrices[group, two, two]


@subroutine
def _back_substitute(roots: Floats, vectors: Floats, group: int) -> None:
    """Overwrite a group's vector x with L⁻ᵀ x."""
    for one in range(roots.shape[1] - 1, -1, -1):
        total = vectors[group, one]
        for later in range(one + 1, roots.shape[1]):
            total -= roots[group, later, one] * vectors[group, later]
        vectors[group, one] = total / roots[group, one, one]


@subroutine
def _log_prior(precision: Floats, effects: Floats, group: int) -> float:
    total = 0.0
    for one in range(len(precision)):
        for two in range(len(precision)):
            total -= 0.5 * effects[group, one] * precision[one, two] * effects[group, two]
    return total


@kernel
def find_modes(data: Data, precision: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Each group's mode (m, u) and the Cholesky factor of its curvature (m, u, u), by damped Newton steps."""
    groups, width = start.shape
    modes, steps, roots = start.copy(), np.zeros((groups, width)), np.empty((groups, width, width))
    best, value, slopes = np.full(groups, -np.inf), np.empty(groups), np.empty((groups, width))
    work = np.empty((EXTRAS, _TILE))
    for _ in range(_MAX_STEPS):
        for group in range(groups):
            value[group] = _log_prior(precision, modes, group)
            for one in range(width):
                slopes[group, one] = 0.0
                for two in range(width):
                    slopes[group, one] -= precision[one, two] * modes[group, two]
                    roots[group, one, two] = precision[one, two]
        for first in range(0, len(data.eta), _TILE):
            for k in range(_evaluate_tile(data, modes, first, work)):
                row = at(first + k)
                group = at(data.codes[row])
                value[group] += work[VALUE, k]
                for one in range(width):
                    slopes[group, one] += work[SLOPE, k] * data.values[row, one]
                    for two in range(one + 1):
                        roots[group, one, two] += (
                            newton_curvature(work[CURVATURE, k]) * data.values[row, one] * data.values[row, two]
                        )
        finished = True
        for group in range(groups):
            _factor(roots, group)
            if not value[group] > best[group] - _CLOSE:
                finished = False
                for one in range(width):
                    steps[group, one] *= 0.25
                    modes[group, one] -= 3.0 * steps[group, one]
                continue
            best[group], length = value[group], 0.0
            for one in range(width):
                total = slopes[group, one]
                for earlier in range(one):
                    total -= roots[group, one, earlier] * steps[group, earlier]
                steps[group, one] = total / roots[group, one, one]
                length += steps[group, one] ** 2
            _back_substitute(roots, steps, group)
            for one in range(width):
                modes[group, one] += steps[group, one]
            finished &= length < _CLOSE
        if finished:
            break
    return modes, roots


@kernel
def weigh_samples(
    data: Data, precision: Floats, modes: Floats, roots: Floats, noise: Floats, log_density: Floats
) -> tuple[Floats, Floats, Floats]:
    """Importance samples b = mode + L⁻ᵀ noise, from (S, m, u) noise that has the (S, m) log density given.

    Returns each group's log estimate of ∫ p(y | b) exp(-bᵀQb / 2) db less the family's constant, (m,), the samples,
    (S, m, u), and their weights up to a factor for each group, (S, m).
    """
    count, groups, width = noise.shape
    samples, weights, work = noise.copy(), np.empty((count, groups)), np.empty((EXTRAS, _TILE))
    for sample in range(count):
        effects = samples[sample]
        for group in range(groups):
            _back_substitute(roots, effects, group)
            for one in range(width):
                effects[group, one] += modes[group, one]
            weights[sample, group] = _log_prior(precision, effects, group) - log_density[sample, group]
        for first in range(0, len(data.eta), _TILE):
            for k in range(_evaluate_tile(data, effects, first, work)):
                weights[sample, at(data.codes[at(first + k)])] += work[VALUE, k]
    estimates = np.empty(groups)
    for group in range(groups):
        largest, total = -np.inf, 0.0
        for sample in range(count):
            largest = max(largest, weights[sample, group])
        for sample in range(count):
            weights[sample, group] = math.exp(weights[sample, group] - largest)
            total += weights[sample, group]
        for one in range(width):
            total /= roots[group, one, one]
        estimates[group] = largest + math.log(total / count)
    return estimates, samples, weights
