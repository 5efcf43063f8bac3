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
from vbglmm.linalg.indirect.iterative import IterativeFactorization

_MIN_DRAWS = 16  # enough for a standard error. Their number then doubles
_MAX_DRAWS = 512  # which leave a level's explained variance a noise of 6%
_FREE = 1e7  # draws times entries that take a fraction of a second, and are made whether or not they are needed
_AFFORDABLE = 3e8  # those that take a few seconds
_AIM = 0.025  # the standard error that is good enough, in posterior SDs of θ
_SIGNIFICANT = 2.0  # standard errors. A smaller discrepancy is more likely the draws' than the messages'
_LOOPY = 0.02  # so much more variance, in this share of the levels, could show in a prediction's interval
_DIRECTION_SIZE = 24  # the length of a loop direction. Unrelated levels then have a cosine of about 0.2
_SMOOTHINGS = 2  # products with A⁻¹Q, each of which shrinks whatever the data hold by the prior's share of it
_SMOOTHING_RESIDUAL = 1e-6  # squared, as a share of a right-hand side's own. Only cosines are wanted
_CHANCE = 1e-5  # of a level's estimate being taken whole although the messages were right


@dataclass(frozen=True)
class Loops:
    """What the graph's loops change.

    Attributes:
        gradient: What to add to the gradient in θ, (d,).
        errors: The standard errors that this leaves in θ, in posterior SDs, (d,).
        inflations: By large factor, the ratio of each level's true covariance to belief propagation's, (levels,).
        directions: `IterativeFactorization.loop_directions`.
    """

    gradient: Floats
    errors: Floats
    inflations: dict[int, Floats]
    directions: Floats


@dataclass(frozen=True)
class _LargeFactor:
    """One large factor under belief propagation.

    Attributes:
        number: Its place in the formula.
        precisions: Each level's, given the dense unknowns, (levels, u, u).
        explained: The explained part of each level's covariance, (levels, u, u).
        sensitivity: What each element of Σ E[b bᵀ] adds to the gradient in θ, (d, u, u).
    """

    number: int
    precisions: Floats
    explained: Floats
    sensitivity: Floats

    def gradient(self, second_moment: Floats) -> Floats:
        """What a Σ E[b bᵀ], (u, u, ...), adds to the gradient, (..., d)."""
        return np.asarray(np.einsum("dij,ij...->...d", self.sensitivity, second_moment))

    def shares(self, covariances: Floats) -> Floats:
        """Some part of each level's covariance, (levels, u, u), as a share of the whole, summed over its u effects."""
        return np.asarray(np.einsum("lij,lij->l", self.precisions, covariances))


def measure_loops(
    factorization: IterativeFactorization,
    covariances: dict[int, Floats],
    hyper: Hyperparameters,
    weight_slopes: Floats,
    curvature: Floats,
    seed: int,
) -> Loops:
    """Compare draws with belief propagation's `covariances`, which are by large factor.

    `weight_slopes` is ∂ log w / ∂θ for the sites' weights w, (d,), and `curvature` is that of q(θ), (d, d).
    """
    factors = []
    numbers = factorization.pattern.order[: factorization.large_factors]
    for number, given_others in zip(numbers, factorization.system.conditional_covariances(), strict=True):
        # The rows' share of tr(A A⁻¹) is the number of unknowns less the prior's, so the weights' slope acts through Q.
        sensitivity = 0.5 * (weight_slopes[:, None, None] * hyper.precisions[number] - hyper.derivatives[number])
        precisions, _ = invert_blocks(covariances[number])
        factors.append(_LargeFactor(number, precisions, covariances[number] - given_others, sensitivity))

    covariance = np.linalg.inv(curvature)
    sds = np.sqrt(covariance.diagonal())
    shifts, shares = _draw_until_settled(factorization, factors, covariance / sds, seed)
    shift, errors = _mean_and_error(shifts)
    shift *= np.maximum(1.0 - (_SIGNIFICANT * errors) ** 2 / (shift**2 + 1e-300), 0.0)

    inflations = {}
    for factor, measured in zip(factors, shares, strict=True):
        difference = _denoised(measured, factor.shares(factor.explained), len(shifts))
        inflations[factor.number] = 1.0 + difference / factor.precisions.shape[1]
    is_loopy = any(np.mean(each > 1.0 + _LOOPY) > _LOOPY for each in inflations.values())
    directions = _loop_directions(factorization, hyper, seed) if is_loopy else factorization.loop_directions
    return Loops(curvature @ (shift * sds), errors, inflations, directions)


def _draw_until_settled(
    factorization: IterativeFactorization, factors: list[_LargeFactor], to_shift: Floats, seed: int
) -> tuple[Floats, list[Floats]]:
    """Each draw's estimate of the shift in θ, (draws, d), and by factor the mean of each level's explained share.

    `to_shift`, (d, d), turns a change in the gradient into a shift in posterior SDs.
    """
    pattern = factorization.pattern
    system = factorization.system
    trailing_size = factorization.sparse_size - pattern.lead_size
    believed = sum(factor.gradient(factor.explained.sum(axis=0)) for factor in factors)

    def draw(batch: int) -> tuple[Floats, list[Floats]]:
        means = system.conditional_means(np.random.default_rng([seed, batch]).standard_normal((trailing_size, LANES)))
        gradients = np.zeros((LANES, len(to_shift)))
        shares = []
        for factor in factors:
            effects = means[pattern.spans[factor.number]].reshape(*pattern.shapes[factor.number], LANES)
            gradients += factor.gradient(np.einsum("lin,ljn->ijn", effects, effects))
            shares.append(factor.shares(np.einsum("lin,ljn->lij", effects, effects)))
        return (gradients - believed) @ to_shift, shares

    shifts = np.empty((0, len(to_shift)))
    totals = [np.zeros(len(factor.precisions)) for factor in factors]
    wanted = _MIN_DRAWS
    while True:
        while len(shifts) < wanted:  # a few at a time, since each batch has a number for every level
            batches = range(len(shifts) // LANES, (len(shifts) + _MIN_DRAWS) // LANES)
            for batch_shifts, shares in parallel_map(draw, batches):
                shifts = np.vstack([shifts, batch_shifts])
                totals = [total + share for total, share in zip(totals, shares, strict=True)]
        shift, errors = _mean_and_error(shifts)
        needs_more = (errors > _AIM).any() or (np.abs(shift) > _SIGNIFICANT * errors + 2.0 * _AIM).any()
        wanted *= 2
        if wanted > _MAX_DRAWS or wanted * pattern.entries > (_AFFORDABLE if needs_more else _FREE):
            return shifts, [total / len(shifts) for total in totals]


def _mean_and_error(draws: Floats) -> tuple[Floats, Floats]:
    """The mean of each column, and its standard error."""
    return draws.mean(axis=0), draws.std(axis=0, ddof=1) / np.sqrt(len(draws))


def _loop_directions(factorization: IterativeFactorization, hyper: Hyperparameters, seed: int) -> Floats:
    """Draws, multiplied a few times by A⁻¹Q, with each unknown's row scaled to length 1.

    The products leave the combinations of effects which only the prior holds.
    """
    pattern = factorization.pattern
    system = factorization.system
    size = factorization.sparse_size

    def times_prior(vectors: Floats) -> Floats:
        parts = []
        for number in pattern.order[: factorization.large_factors]:
            effects = vectors[pattern.spans[number]].reshape(*pattern.shapes[number], LANES)
            parts.append((hyper.precisions[number] @ effects).reshape(-1, LANES))
        return np.concatenate(parts)

    def smooth(batch: int) -> Floats:
        vectors = system.sample(np.random.default_rng([seed, batch]).standard_normal((size, LANES)))
        for _ in range(_SMOOTHINGS):
            vectors = factorization.solve_sparse(times_prior(vectors), _SMOOTHING_RESIDUAL)
        return vectors

    directions = np.hstack(parallel_map(smooth, range(_DIRECTION_SIZE // LANES)))
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300))


def _denoised(measured: Floats, believed: Floats, draws: int) -> Floats:
    """Each level's true explained share less the `believed` one, given a `measured` one that errs like χ² / draws.

    The differences are shrunk towards their common trend by as much as noise accounts for, unless it cannot.
    """
    if not measured.sum() > 0.0:
        return -believed
    trend = believed + measured * (1.0 - believed.sum() / measured.sum())
    surprise = measured - trend
    noise = 2.0 / (draws + 2.0) * float(measured @ measured)
    kept = max(1.0 - noise / float(surprise @ surprise + 1e-300), 0.0)
    low, high = special.chdtri(draws, [1.0 - _CHANCE, _CHANCE]) / draws
    is_clear = (measured < low * trend) | (measured > high * trend)
    return np.asarray(np.where(is_clear, measured, trend + kept * surprise) - believed)
