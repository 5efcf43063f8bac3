"""Draws of the smooths' coefficients alone, for a fit whose other effects are too many to draw for their sake.

At a support point, the coefficients given β are Gaussian with the other effects integrated out. That small, dense
Gaussian is carried to each draw's θ by the formula of `transfer.py`. The variances of the other effects stay those of
the support point, which moves the curves little, since there are then so many levels to tell them.
"""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.model import Parameters
from vbglmm.posterior.effects import Effects

_FEWEST_OTHERS = 1000  # effects, below which it is as quick to draw them all
_MOST_COEFFICIENTS = 150  # since each draw factorises their precision
_FLOATS_AT_ONCE = 1 << 20


def smooths_of(parameters: Parameters) -> list[int]:
    """The numbers of the factors that are smooths."""
    return [number for number, term in enumerate(parameters.variance.terms) if term.is_smooth]


def is_quicker_alone(effects: Effects, parameters: Parameters) -> bool:
    """Whether `draw_curves` is quicker than drawing every effect."""
    count = sum(effects.pattern.shapes[number][1] for number in smooths_of(parameters))
    return 0 < count <= _MOST_COEFFICIENTS and effects.pattern.fixed_span.start - count >= _FEWEST_OTHERS


def draw_curves(
    effects: Effects, parameters: Parameters, beta: Floats, theta: Floats, generator: np.random.Generator
) -> list[Floats]:
    """By factor, the user's effects at n draws of working β and of θ: (n, 1, k) for a smooth, and else no levels."""
    pattern, variance = effects.pattern, parameters.variance
    smooths = smooths_of(parameters)
    unknowns = np.concatenate([pattern.unknowns(number)[0] for number in smooths])
    size = len(unknowns)
    axes = np.zeros((pattern.fixed_span.start, size))
    axes[unknowns, np.arange(size)] = 1.0

    nearest = effects.support.nearest(theta)
    drawn = np.empty((len(theta), size))
    for k in np.unique(nearest).tolist():
        precision = np.linalg.inv(effects.factorizations[k].solve_given_fixed(axes)[unknowns])
        own_beta = effects.mean[k, pattern.fixed_span]
        slopes = effects.mean_given(k, own_beta + np.eye(len(own_beta)))[unknowns] - effects.mean[k, unknowns, None]
        prior, scale = _priors_and_scales(parameters, effects.support.theta[k, None])
        in_cell = np.flatnonzero(nearest == k)
        for draws in np.array_split(in_cell, len(in_cell) * size**2 // _FLOATS_AT_ONCE + 1):
            priors, scales = _priors_and_scales(parameters, theta[draws])
            ratios = scales / scale
            change = priors / ratios - prior
            root = np.linalg.cholesky(precision + change[:, :, None] * np.eye(size))
            mean = effects.mean[k, unknowns] + (beta[draws] - own_beta) @ slopes.T
            whitened = generator.standard_normal(mean.shape) / np.sqrt(ratios)
            whitened -= np.linalg.solve(root, (change * mean)[:, :, None])[:, :, 0]
            drawn[draws] = mean + np.linalg.solve(root.transpose(0, 2, 1), whitened[:, :, None])[:, :, 0]

    by_factor = [np.empty((len(theta), 0, width)) for _, width in pattern.shapes]
    ends = np.cumsum([pattern.shapes[number][1] for number in smooths])
    for number, own in zip(smooths, np.split(drawn, ends[:-1], axis=1), strict=True):
        by_factor[number] = own[:, None] @ variance.to_user[number].T
    return by_factor


def _priors_and_scales(parameters: Parameters, theta: Floats) -> tuple[Floats, Floats]:
    """At n values of θ: each coefficient's prior precision, (n, size), and the family's `precision`, (n, 1)."""
    variance = parameters.variance
    held = variance.hold(theta)
    smooths = smooths_of(parameters)
    roots = (block.root(held[:, part]) for block, part in variance.parts if block.factor in smooths)
    priors = np.hstack([np.einsum("nkk->nk", root) ** -2.0 for root in roots])
    scales = parameters.family.precision(variance.auxiliary_values(theta)) * np.ones(len(theta))
    return priors, scales[:, None]
