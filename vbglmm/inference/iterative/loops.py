"""Measures what belief propagation misses, from exact draws of the effects.

A level's variance is its variance given the other trailing levels, which is known, plus that of its mean given them.
Only the second, *explained* part comes from the draws, so that few are needed. The variances give the gradient in θ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.linalg.indirect.belief_propagation import invert_blocks
from vbglmm.linalg.indirect.iterative import Unfilled

_MIN_DRAWS, _MAX_DRAWS = 16, 512
_FREE, _AFFORDABLE = 1e7, 3e8  # draws times entries: a fraction of a second, and a few seconds
_AIM = 0.025  # posterior SDs
_SIGNIFICANT = 2.0  # standard errors. A smaller discrepancy is more likely the draws' than the messages'
_LOOPY = 0.02  # so much more variance, in this share of the levels, could show in a prediction's interval
_BEARINGS, _SMOOTHINGS, _ROUGH = 24, 2, 1e-6  # unrelated levels then have a cosine of about 0.2
_CHANCE = 1e-5  # of a level's estimate being taken whole although the messages were right


@dataclass(frozen=True)
class Loops:
    """What to add to the gradient in θ, the `errors` that this leaves in posterior SDs, and by large factor the
    ratio of each level's true covariance to that of belief propagation. `bearings` are as in `Unfilled`."""

    gradient: Floats
    errors: Floats
    inflations: dict[int, Floats]
    bearings: Floats


def measure_loops(
    factorization: Unfilled,
    covariances: dict[int, Floats],
    hyper: Hyperparameters,
    weight_slopes: Floats,
    curvature: Floats,
    seed: int,
) -> Loops:
    """`covariances` are belief propagation's, `weight_slopes` is ∂ log w / ∂θ, and `curvature` is q(θ)'s."""
    pattern, system = factorization.pattern, factorization.system
    numbers, trailing = pattern.order[: factorization.large], len(factorization.regression) - pattern.lead_size
    explained = [covariances[f] - own for f, own in zip(numbers, system.conditional_covariances(), strict=True)]
    precisions = [invert_blocks(covariances[number])[0] for number in numbers]
    # What a factor's Σ E[b bᵀ] adds to the gradient. The rows' share of the trace is the unknowns less the prior's.
    effects = [0.5 * (weight_slopes[:, None, None] * hyper.precisions[f] - hyper.derivatives[f]) for f in numbers]
    expected = sum(
        np.einsum("dij,ij->d", effect, own.sum(axis=0)) for effect, own in zip(effects, explained, strict=True)
    )
    covariance = np.linalg.inv(curvature)
    sds = np.sqrt(covariance.diagonal())

    def draw(batch: int) -> tuple[Floats, list[Floats]]:
        means = system.conditional_means(np.random.default_rng([seed, batch]).standard_normal((trailing, LANES)))
        own = [means[pattern.spans[number]].reshape(*pattern.shapes[number], LANES) for number in numbers]
        gradients = sum(
            np.einsum("dij,ijn->nd", e, np.einsum("lin,ljn->ijn", m, m)) for e, m in zip(effects, own, strict=True)
        )
        shares = [
            np.einsum("lij,lij->l", p, np.einsum("lin,ljn->lij", m, m)) for p, m in zip(precisions, own, strict=True)
        ]
        return (gradients - expected) @ covariance / sds, shares

    shifts, totals = np.empty((0, len(sds))), [np.zeros(len(each)) for each in precisions]
    while True:
        for first in range(len(shifts) // LANES, max(2 * len(shifts), _MIN_DRAWS) // LANES, _MIN_DRAWS // LANES):
            for found, shares in parallel_map(draw, range(first, first + _MIN_DRAWS // LANES)):
                shifts, totals = np.vstack([shifts, found]), [a + b for a, b in zip(totals, shares, strict=True)]
        count, shift, errors = len(shifts), shifts.mean(axis=0), shifts.std(axis=0, ddof=1) / np.sqrt(len(shifts))
        is_needed = (errors > _AIM).any() or (np.abs(shift) > _SIGNIFICANT * errors + 2.0 * _AIM).any()
        if count >= _MAX_DRAWS or 2 * count * pattern.entries > (_AFFORDABLE if is_needed else _FREE):
            break
    shift *= np.maximum(1.0 - (_SIGNIFICANT * errors) ** 2 / (shift**2 + 1e-300), 0.0)
    inflations = {}
    for number, precision, own, total in zip(numbers, precisions, explained, totals, strict=True):
        believed = np.einsum("lij,lij->l", precision, own)
        inflations[number] = 1.0 + _denoised(total / count, believed, count) / precision.shape[1]
    is_loopy = any(np.mean(each > 1.0 + _LOOPY) > _LOOPY for each in inflations.values())
    bearings = _bearings(factorization, hyper, seed) if is_loopy else factorization.bearings
    return Loops(curvature @ (shift * sds), errors, inflations, bearings)


def _bearings(factorization: Unfilled, hyper: Hyperparameters, seed: int) -> Floats:
    """Noise, multiplied a few times by A⁻¹Q. That leaves the directions which only the prior holds."""
    pattern, system, count = factorization.pattern, factorization.system, len(factorization.regression)
    numbers = pattern.order[: factorization.large]

    def smooth(batch: int) -> Floats:
        vectors = system.sample(np.random.default_rng([seed, batch]).standard_normal((count, LANES)))
        for _ in range(_SMOOTHINGS):
            parts = (
                hyper.precisions[f] @ vectors[pattern.spans[f]].reshape(*pattern.shapes[f], LANES) for f in numbers
            )
            pulls = np.concatenate([part.reshape(-1, LANES) for part in parts])
            targets = _ROUGH * np.sum(np.square(pulls / factorization.scales[:count, None]), axis=0)
            vectors = system.solve(pulls, np.zeros_like(pulls), targets)[0]
        return vectors

    bearings = np.hstack(parallel_map(smooth, range(_BEARINGS // LANES)))
    return np.asarray(bearings / np.linalg.norm(bearings, axis=1, keepdims=True).clip(1e-300))


def _denoised(measured: Floats, believed: Floats, draws: int) -> Floats:
    """Each level's true explained share less the `believed` one, given a `measured` one that errs like χ² / draws.

    The differences are shrunk towards their common trend by as much as noise accounts for, unless it cannot.
    """
    if not measured.sum() > 0.0:
        return -believed
    pooled = believed + measured * (1.0 - believed.sum() / measured.sum())
    surprise = measured - pooled
    kept = max(1.0 - 2.0 / (draws + 2.0) * float(measured @ measured) / float(surprise @ surprise + 1e-300), 0.0)
    low, high = special.chdtri(draws, [1.0 - _CHANCE, _CHANCE]) / draws
    is_clear = (measured < low * pooled) | (measured > high * pooled)
    return np.asarray(np.where(is_clear, measured, pooled + kept * surprise) - believed)
