"""Marginal posteriors of the fixed effects and the variance parameters, computed with no random draws."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from vbglmm._util.arrays import Floats, ordering, systematic_sample, totals_by
from vbglmm.inference.posterior import WARP_GRID, Posterior
from vbglmm.priors.thresholds import Thresholds

GRID_WEIGHTS = special.softmax(-0.5 * WARP_GRID**2)
_MAX_STEPS = 60
_THRESHOLD_POINTS = 8192  # of θ, which put the end of an interval within about a fiftieth of an SD


@dataclass(frozen=True)
class MarginalMixture:
    """n variables, each a mixture of K components with `weights` (K,), `centres` (K, n) and `spreads` (K, n).

    A component is centre + spread z for a standard normal z, or centre + spread warp(z) for a variable in `warps`.
    """

    weights: Floats
    centres: Floats
    spreads: Floats
    warps: dict[int, Floats]

    @cached_property
    def shape_moments(self) -> Floats:
        """E[warp(z)] and Var[warp(z)] for each variable, (2, n)."""
        moments = np.outer([0.0, 1.0], np.ones(self.centres.shape[1]))
        for column, warp in self.warps.items():
            mean = GRID_WEIGHTS @ warp
            moments[:, column] = mean, GRID_WEIGHTS @ (warp - mean) ** 2
        return moments

    @cached_property
    def component_means(self) -> Floats:
        return np.asarray(self.centres + self.spreads * self.shape_moments[0])

    @cached_property
    def mean(self) -> Floats:
        return self.weights @ self.component_means

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(
            self.weights @ (self.spreads**2 * self.shape_moments[1] + (self.component_means - self.mean) ** 2)
        )

    def distribution(self, values: Floats) -> tuple[Floats, Floats]:
        """The distribution function and the density at (m, n) values."""
        scores = (values[:, None] - self.centres) / self.spreads
        slopes = np.ones_like(scores) if self.warps else np.ones(())
        for column, warp in self.warps.items():
            scores[..., column] = np.interp(scores[..., column], warp, WARP_GRID)
            slopes[..., column] = np.interp(scores[..., column], WARP_GRID, np.gradient(warp, WARP_GRID))
        density = np.exp(-0.5 * scores**2) / (np.sqrt(2.0 * np.pi) * self.spreads * np.maximum(slopes, 1e-12))
        return self.weights @ special.ndtr(scores), self.weights @ density

    def quantiles(self, probabilities: Floats) -> Floats:
        """(len(probabilities), n), by Newton's method inside the bracket that Chebyshev's inequality gives."""
        target = probabilities[:, None]
        low, high = self.mean - self.sd / np.sqrt(target), self.mean + self.sd / np.sqrt(1.0 - target)
        values = self.mean + self.sd * special.ndtri(target)
        for _ in range(_MAX_STEPS):
            below, density = self.distribution(values)
            is_short = below < target
            low, high = np.where(is_short, values, low), np.where(is_short, high, values)
            step = (target - below) / np.maximum(density, 1e-12 / self.sd)
            values = values + step
            values = np.where((values >= low) & (values <= high), values, (low + high) / 2)
            if (np.abs(step) < 1e-5 * self.sd).all():
                break
        return np.asarray(values)

    def summary(self, tails: Floats) -> Floats:
        """(n, 4): mean, SD and the interval's ends."""
        return np.column_stack([self.mean, self.sd, self.quantiles(tails).T])


def _conditional_means(posterior: Posterior, rows: Floats) -> tuple[Floats, Floats, sparse.csc_array]:
    """For `rows` @ working β: the cells' weights (K,), how far each θ moves its cell's mean (n, N), and the (K, N)
    matrix that averages over each cell's θ."""
    population = posterior.population
    cell, count = population.cell, len(population.beta_mean)
    weights = totals_by(cell, population.weights, count)
    share = population.weights / np.maximum(weights, 1e-300)[cell]
    average = sparse.csc_array((share, cell, np.arange(len(cell) + 1)), shape=(count, len(cell)))
    shifts = (population.theta - population.support.theta.take(cell, axis=0)) @ (rows @ population.beta_slope).T
    return weights, shifts, average


def linear_mixture(posterior: Posterior, matrix: Floats, warps: dict[int, Floats]) -> MarginalMixture:
    """The posterior of `matrix` @ β. The values of θ that share a cell collapse into one component."""
    population, rows = posterior.population, matrix @ posterior.parameters.fixed.to_user
    weights, shifts, average = _conditional_means(posterior, rows)
    shift = average @ shifts
    roots = np.tensordot(population.beta_root, rows, (1, 1))  # one large product, and not many small ones
    variances = np.einsum("kji,kji->ki", roots, roots) + np.maximum(average @ shifts**2 - shift**2, 0.0)
    return MarginalMixture(weights, population.beta_mean @ rows.T + shift, np.sqrt(variances), warps)


def fixed_mixture(posterior: Posterior) -> MarginalMixture:
    """The posterior of each fixed effect."""
    population = posterior.population
    warps = dict(zip(population.warped.tolist(), population.warps, strict=True))
    return linear_mixture(posterior, np.eye(len(posterior.parameters.fixed.names)), warps)


def linear_covariance(posterior: Posterior, rows: Floats) -> Floats:
    """The covariance of `rows` @ working β, before any warp."""
    population = posterior.population
    weights, shifts, _ = _conditional_means(posterior, rows)
    means = shifts + (population.beta_mean @ rows.T)[population.cell]
    means -= population.weights @ means
    roots = (rows @ population.beta_root) * np.sqrt(weights)[:, None, None]
    return np.asarray(np.tensordot(roots, roots, axes=([0, 2], [0, 2])) + (means.T * population.weights) @ means)


def fixed_covariance(posterior: Posterior) -> Floats:
    """Cov(β), (p, p). Warping a standard normal z whose covariance with β is c adds (Var[warp(z)] - 1) c cᵀ."""
    population, to_user = posterior.population, posterior.parameters.fixed.to_user
    covariance = linear_covariance(posterior, to_user)
    shares = totals_by(population.cell, population.weights, len(population.beta_root))
    for direction, warp in zip(population.directions, population.direction_warps, strict=True):
        axes = direction @ population.beta_root
        loadings = (
            np.einsum("kij,kj->ki", population.beta_root, axes / np.linalg.norm(axes, axis=1)[:, None]) @ to_user.T
        )
        covariance += (GRID_WEIGHTS @ (warp - GRID_WEIGHTS @ warp) ** 2 - 1.0) * (loadings.T * shares) @ loadings
    scale = fixed_mixture(posterior).sd / np.sqrt(covariance.diagonal())
    return np.asarray((covariance + covariance.T) / 2 * np.outer(scale, scale))


def variance_summary(posterior: Posterior, tails: Floats) -> Floats:
    """(d, 4): mean, SD and interval of each variance parameter, from the weighted sample of θ."""
    weights = posterior.population.weights
    natural = np.ascontiguousarray(posterior.parameters.variance.natural(posterior.population.theta).T)
    summary = np.empty((len(natural), 4))
    for row, values in zip(summary, natural, strict=True):
        order = ordering(values)
        ordered, mean = weights.take(order), (weights * values).sum()  # a dot product would wake BLAS's threads
        row[:2] = mean, math.sqrt((weights * (values - mean) ** 2).sum())
        row[2:] = np.interp(tails, ordered.cumsum() - 0.5 * ordered, values.take(order))
    return summary


def _threshold_summary(posterior: Posterior, thresholds: Thresholds, tails: Floats) -> Floats:
    """Given θ, minus each threshold is the hidden intercept plus a constant. So each point of θ is a component."""
    population, row = posterior.population, posterior.parameters.fixed.to_user[0]
    chosen, weights = np.arange(len(population.weights)), population.weights
    if len(chosen) > _THRESHOLD_POINTS:
        chosen = systematic_sample(weights, _THRESHOLD_POINTS)
        weights = np.full(len(chosen), 1.0 / len(chosen))
    theta, cell = population.theta[chosen], population.cell[chosen]
    intercept = (population.beta_mean @ row)[cell] + (theta - population.support.theta[cell]) @ (
        row @ population.beta_slope
    )
    centres = -thresholds.reported(intercept, posterior.parameters.variance.auxiliary_values(theta).T)
    spreads = np.broadcast_to(np.linalg.norm(row @ population.beta_root, axis=1)[cell, None], centres.shape)
    warps = {k: warp for warp in population.warps[population.warped == 0] for k in range(centres.shape[1])}
    return MarginalMixture(weights, centres, spreads, warps).summary(1.0 - tails) * [-1.0, 1.0, -1.0, -1.0]


def other_parameters(posterior: Posterior, tails: Floats) -> tuple[tuple[str, ...], Floats]:
    """The names and summaries of all that users see besides the fixed effects."""
    parameters, summary = posterior.parameters, variance_summary(posterior, tails)
    places = parameters.order[len(parameters.fixed.names[parameters.shown]) :]
    if (thresholds := parameters.thresholds) is not None:
        own = _threshold_summary(posterior, thresholds, tails)
        summary = np.vstack([summary[: len(summary) - len(thresholds.parameters)], own])
    return tuple(parameters.names[place] for place in places), summary


def typical_auxiliary(posterior: Posterior) -> Floats:
    """The family's parameters at the posterior mean of θ."""
    return posterior.parameters.variance.auxiliary_values(posterior.population.theta_moments()[0][None])[:, 0]
