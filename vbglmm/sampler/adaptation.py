"""Fits the sampler's coordinates to draws: first the variational fit's, and then the warm-up's own.

The metric is the affine map under which the draws, and the log density's gradients at them, both look standard normal.
For a Gaussian target that is exact however few the draws, and even if they are too narrow.
"""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.sampler.density import GRADIENT, POSITION, Density, Metric, evaluate_draws
from vbglmm.sampler.joint import JointPosterior

_PRIOR_DRAWS = 2.0  # the weight, in draws, of the metric that is being replaced


def first_metric(joint: JointPosterior) -> Metric:
    """The one that standardises each element of θ over the first draws, and leaves z alone."""
    theta, size = joint.first_draws[:, : joint.count], 0 if joint.is_marginal else joint.size
    spread = np.where(np.ptp(theta, axis=0) > 0.0, theta.std(axis=0), 0.1)
    return Metric(theta.mean(axis=0), np.diag(spread), np.zeros(size), np.ones(size), np.zeros((joint.count, size)))


def evaluate(joint: JointPosterior, target: Density, draws: Floats) -> tuple[Floats, Floats, Floats]:
    """The positions, gradients and log densities of draws of (θ, α)."""
    states, values, metric = np.zeros((len(draws), 2, target.dimension)), np.empty(len(draws)), target.metric
    states[:, POSITION, : joint.count] = np.linalg.solve(metric.root, (draws[:, : joint.count] - metric.centre).T).T
    evaluate_draws(target, joint.new_work(), np.ascontiguousarray(draws), states, values)
    return states[:, POSITION], states[:, GRADIENT], values


def adapt(joint: JointPosterior, draws: Floats, metric: Metric) -> tuple[Density, Floats]:
    """The density in coordinates fitted to draws of (θ, α), and those draws at which it is finite."""
    target, count = joint.target(draws, metric), joint.count
    positions, gradients, values = evaluate(joint, target, draws)
    if not (usable := np.isfinite(values) & np.isfinite(gradients).all(axis=1)).any():
        message = "The sampler cannot start: the posterior density is not finite at any of the fit's draws."
        raise VbglmmError(message)
    positions, gradients, prior = positions[usable], gradients[usable], _PRIOR_DRAWS / usable.sum()
    mean, mean_gradient = positions.mean(axis=0), gradients.mean(axis=0)
    x, y = np.split(positions - mean, [count], axis=1)
    by_x, by_y = np.split(gradients - mean_gradient, [count], axis=1)

    variance = np.sqrt((np.mean(y**2, axis=0) + prior) / (np.mean(by_y**2, axis=0) + prior))
    covariance = x.T @ x / len(x) + prior * np.eye(count)
    # One Newton step from y lands on its conditional mean, so this regression has little noise.
    slope = np.linalg.solve(covariance, x.T @ (y + variance * by_y) / len(x))
    by_x = by_x + by_y @ slope.T
    root = _geometric_mean_root(covariance, by_x.T @ by_x / len(x) + prior * np.eye(count))
    adapted = Metric(
        metric.centre + metric.root @ mean[:count],
        metric.root @ root,
        metric.shift + metric.scale * mean[count:] + mean[:count] @ metric.slope,
        metric.scale * np.sqrt(variance),
        root.T @ (metric.slope + metric.scale * slope),
    )
    return target._replace(metric=adapted), draws[usable]


def _geometric_mean_root(covariance: Floats, information: Floats) -> Floats:
    """R such that M = R Rᵀ solves M information M = covariance."""
    lower = np.linalg.cholesky(covariance)
    values, vectors = np.linalg.eigh(lower.T @ information @ lower)
    return np.asarray(lower @ vectors * np.maximum(values, 1e-12 * values.max(initial=0.0)) ** -0.25)
