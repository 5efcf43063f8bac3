"""Fits the sampler's coordinates to draws: first the rough ones, and then the warm-up's own.

The metric is the map under which the draws, and the log density's gradients at them, both look standard normal.
For a Gaussian target that is exact however few the draws, and even if they are too narrow.
"""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.sampler.density import Density
from vbglmm.sampler.joint import Evaluated, JointPosterior
from vbglmm.sampler.metric import Features, Metric, features_at
from vbglmm.sampler.warp import fit_warp, no_warp, unwarp

_PRIOR_DRAWS = 2.0  # the weight, in draws, of the metric that is being replaced
_LEAST_SPREAD = 0.01  # of an element of θ. Draws that are all but alike say nothing of its scale
_HIGH = 0.84  # the quantile that is one SD above the middle
_FEATURE_RADIUS = 2.0  # SDs of an element of θ, over which its feature is about linear
_SMALLEST_EIGENVALUE = 1e-12  # relative to the largest. Anything less is rounding error


def plain_metric(joint: JointPosterior, centre: Floats, spread: Floats) -> Metric:
    """The metric that gives each element of θ a centre and a spread, and leaves z alone."""
    size = 0 if joint.is_marginal else joint.size
    return Metric(
        centre=centre,
        root=np.diag(spread),
        warp=no_warp(joint.count),
        features=Features(centre, np.ones(joint.count)),
        shift=np.zeros(size),
        slope=np.zeros((joint.count, size)),
        growth=np.zeros(joint.count),
        scale=np.ones(size),
    )


def first_metric(joint: JointPosterior) -> Metric:
    """The plain metric that standardises θ over the rough draws."""
    theta = joint.rough_draws[:, : joint.count]
    return plain_metric(joint, theta.mean(axis=0), np.maximum(theta.std(axis=0), _LEAST_SPREAD))


def adapt(joint: JointPosterior, draws: Floats, metric: Metric) -> Density | None:
    """The density in coordinates fitted to some draws, or None if it is finite at none of them."""
    metric = _reshaped(joint, metric, draws[:, : joint.count])
    target = joint.target(draws, metric)
    evaluated = joint.at_draws(target, draws)
    is_finite = np.isfinite(evaluated.values) & np.isfinite(np.sum(evaluated.gradients**2, axis=1))
    if not is_finite.any():
        return None
    try:
        refitted = _refit_metric(metric, Evaluated(*(each[is_finite] for each in evaluated)))
    except np.linalg.LinAlgError:  # the draws are so far apart that their covariance has lost all its digits
        return None
    return target._replace(metric=refitted)


def _reshaped(joint: JointPosterior, metric: Metric, theta: Floats) -> Metric:
    """The metric with a warp and features that suit some draws of θ, (N, d), and with no growth.

    With a radius of 1, the feature of a log SD is linear in the variance well below its middle. The middle is put
    high among the draws, since an SD has most of its effect there.
    """
    middle = np.where(joint.is_logarithm, np.quantile(theta, _HIGH, axis=0), np.median(theta, axis=0))
    radius = np.where(joint.is_logarithm, 1.0, np.maximum(_FEATURE_RADIUS * theta.std(axis=0), 1.0))
    warp = fit_warp(theta)
    unwarped, steepness = unwarp(warp, theta)
    _, old_steepness = unwarp(metric.warp, theta)
    return metric._replace(
        centre=unwarped.mean(axis=0),
        root=np.mean(old_steepness / steepness, axis=0)[:, None] * metric.root,
        warp=warp,
        features=Features(middle, radius),
        growth=np.zeros(joint.count),
    )


def _refit_metric(metric: Metric, evaluated: Evaluated) -> Metric:
    """Compose a metric that has no growth with the one that standardises some positions and gradients under it."""
    count = len(metric.centre)
    draws = len(evaluated.draws)
    prior = _PRIOR_DRAWS / draws
    mean = evaluated.positions.mean(axis=0)
    x, y = np.split(evaluated.positions - mean, [count], axis=1)
    x_gradient, y_gradient = np.split(evaluated.gradients - evaluated.gradients.mean(axis=0), [count], axis=1)

    theta = evaluated.draws[:, :count]
    features = features_at(metric.features, theta)
    steepness = (1.0 - (features / metric.features.radius) ** 2) * unwarp(metric.warp, theta)[1]  # of each, in its u
    mean_features = features.mean(axis=0)
    features = features - mean_features
    prior_root = steepness.mean(axis=0)[:, None] * metric.root
    regression = np.linalg.solve(features.T @ features / draws + prior * prior_root @ prior_root.T, features.T / draws)

    y_variance = np.sqrt((np.mean(y**2, axis=0) + prior) / (np.mean(y_gradient**2, axis=0) + prior))
    # One Newton step from y lands on its conditional mean, so this regression has little noise.
    slope = regression @ (y + y_variance * y_gradient)
    residuals = y - features @ slope
    squares = 1.0 + np.sum(residuals**2 / y_variance, axis=1)  # the 1 keeps its logarithm finite
    growth = regression @ (0.5 * np.log(squares / squares.mean()))

    # The new slope and growth move z with θ, and so change the gradient in x.
    of_log_growth = np.sum(residuals * y_gradient, axis=1) + y.shape[1]
    of_features = y_gradient @ slope.T + np.outer(of_log_growth, growth)
    x_gradient = x_gradient + (steepness * of_features) @ metric.root
    x_gradient -= x_gradient.mean(axis=0)
    ridge = prior * np.eye(count)
    root = _geometric_mean_root(x.T @ x / draws + ridge, x_gradient.T @ x_gradient / draws + ridge)
    return metric._replace(
        centre=metric.centre + metric.root @ mean[:count],
        root=metric.root @ root,
        shift=metric.shift + metric.scale * (mean[count:] - mean_features @ slope),
        slope=metric.slope + metric.scale * slope,
        growth=growth,
        scale=metric.scale * np.sqrt(y_variance) * np.exp(-mean_features @ growth),
    )


def _geometric_mean_root(covariance: Floats, information: Floats) -> Floats:
    """R such that M = R Rᵀ solves M information M = covariance."""
    lower = np.linalg.cholesky(covariance)
    values, vectors = np.linalg.eigh(lower.T @ information @ lower)
    values = np.maximum(values, _SMALLEST_EIGENVALUE * values.max(initial=0.0))
    return np.asarray(lower @ vectors * values**-0.25)
