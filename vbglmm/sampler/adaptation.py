"""Fits the sampler's coordinates to draws: first the rough ones, and then the warm-up's own.

The metric is the affine map under which the draws, and the log density's gradients at them, both look standard normal.
For a Gaussian target that is exact however few the draws, and even if they are too narrow.
"""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.sampler.density import Density, Metric
from vbglmm.sampler.joint import JointPosterior

_PRIOR_DRAWS = 2.0  # the weight, in draws, of the metric that is being replaced
_LEAST_SPREAD = 0.01  # of an element of θ. Draws that are all but alike say nothing of its scale
_SMALLEST_EIGENVALUE = 1e-12  # relative to the largest. Anything less is rounding error


def plain_metric(joint: JointPosterior, centre: Floats, spread: Floats) -> Metric:
    """The metric that gives each element of θ a centre and a spread, and leaves z alone."""
    size = 0 if joint.is_marginal else joint.size
    return Metric(centre, np.diag(spread), np.zeros(size), np.ones(size), np.zeros((joint.count, size)))


def first_metric(joint: JointPosterior) -> Metric:
    """The plain metric that standardises θ over the rough draws."""
    theta = joint.rough_draws[:, : joint.count]
    return plain_metric(joint, theta.mean(axis=0), np.maximum(theta.std(axis=0), _LEAST_SPREAD))


def adapt(joint: JointPosterior, draws: Floats, metric: Metric) -> Density | None:
    """The density in coordinates fitted to some draws, or None if it is finite at none of them."""
    target = joint.target(draws, metric)
    evaluated = joint.at_draws(target, draws)
    is_finite = np.isfinite(evaluated.values) & np.isfinite(np.sum(evaluated.gradients**2, axis=1))
    if not is_finite.any():
        return None
    try:
        refitted = _refit_metric(metric, evaluated.positions[is_finite], evaluated.gradients[is_finite])
    except np.linalg.LinAlgError:  # the draws are so far apart that their covariance has lost all its digits
        return None
    return target._replace(metric=refitted)


def _refit_metric(metric: Metric, positions: Floats, gradients: Floats) -> Metric:
    """Compose a metric with the one that standardises some positions and gradients in its own coordinates."""
    count = len(metric.centre)
    draws = len(positions)
    prior = _PRIOR_DRAWS / draws
    mean = positions.mean(axis=0)
    x, y = np.split(positions - mean, [count], axis=1)
    x_gradient, y_gradient = np.split(gradients - gradients.mean(axis=0), [count], axis=1)

    y_variance = np.sqrt((np.mean(y**2, axis=0) + prior) / (np.mean(y_gradient**2, axis=0) + prior))
    x_covariance = x.T @ x / draws + prior * np.eye(count)
    # One Newton step from y lands on its conditional mean, so this regression has little noise.
    slope = np.linalg.solve(x_covariance, x.T @ (y + y_variance * y_gradient) / draws)
    along_slope = x_gradient + y_gradient @ slope.T
    root = _geometric_mean_root(x_covariance, along_slope.T @ along_slope / draws + prior * np.eye(count))
    return Metric(
        centre=metric.centre + metric.root @ mean[:count],
        root=metric.root @ root,
        shift=metric.shift + metric.scale * mean[count:] + mean[:count] @ metric.slope,
        scale=metric.scale * np.sqrt(y_variance),
        slope=root.T @ (metric.slope + metric.scale * slope),
    )


def _geometric_mean_root(covariance: Floats, information: Floats) -> Floats:
    """R such that M = R Rᵀ solves M information M = covariance."""
    lower = np.linalg.cholesky(covariance)
    values, vectors = np.linalg.eigh(lower.T @ information @ lower)
    values = np.maximum(values, _SMALLEST_EIGENVALUE * values.max(initial=0.0))
    return np.asarray(lower @ vectors * values**-0.25)
