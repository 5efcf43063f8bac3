"""Fits a transport map to a weighted sample: each margin by its quantiles, and then the scores by regressions.

transport.py defines z, m, s and g. A margin g is a sum of four *shapes* of z: a constant, z itself, and two smooth
terms that stretch the upper and the lower tail into exponential ones.
"""

import math

import numpy as np
from scipy import linalg, special

from vbglmm._jit.threads import map_columns
from vbglmm._util.arrays import Floats, weighted_quantiles
from vbglmm.inference.theta.transport_kernels import FIRST_SCORE, STEP, look_up

_EFFECTIVE_POINTS = 12  # for each element of θ, that a fit needs
_EFFECTIVE_POINTS_A_PAIR = 0.5  # of elements, which for a long θ is more, since each pair has its coefficients
_LARGEST_EFFECTIVE_SHARE = 0.25  # of the points, which is the most that evening their weights aims for
_EVENING_POWER = 0.8  # to which the weights are raised each time. It is near 1, so as not to overshoot

_SCORES = np.array([-2.4, -1.8, -1.0, 0.0, 1.0, 1.8, 2.4])  # at which g is fitted, to just beyond a 95% interval
_LEVELS = special.ndtr(_SCORES)
_LEAST_WIDTH = 1e-9  # in θ, so that g rises even if one point has all the weight
_LEAST_SHAPES = np.array([0.3, 0.0, 0.0])  # of z and of either tail, over the margin's width. They keep g rising
_WIDENING = 0.1  # this gave the steadiest intervals over seeds, on documented models with two to seven elements of θ
_WIDENING_DELAY = 4.0  # it is divided by √(d + this), since the efficiency that it costs grows with d

_LARGEST_SCORE = 4.0  # in a regression, so that one stray point cannot decide it
_RIDGE = 1e-6  # on the features' second moments, in case two are collinear
_SCORING_STEPS = 2  # for s. A proposal need not be the best one
_LARGEST_SQUARE = 16.0  # of a standardised residual in those steps, which is four SDs


def _shapes(scores: Floats) -> Floats:
    """The four shapes, (4, n), at n scores."""
    radius = np.sqrt(scores**2 + 1.0)
    upper_tail = (radius + scores) ** 2 / 4
    lower_tail = -((radius - scores) ** 2) / 4
    return np.array([np.ones(len(scores)), scores, upper_tail, lower_tail])


SHAPES_AT_KNOTS = _shapes(np.arange(FIRST_SCORE, STEP - FIRST_SCORE, STEP))
_SHAPES_FROM_QUANTILES = np.linalg.pinv(_shapes(_SCORES))  # least squares


def fit_transport(theta: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The `margins` and the `coefficients` of a `Transport`, from points, (N, d), and their weights, (N,)."""
    size = theta.shape[1]
    weights = _evened(weights, max(_EFFECTIVE_POINTS * (size + 1), _EFFECTIVE_POINTS_A_PAIR * size**2))
    elements = np.ascontiguousarray(theta.T)
    amounts, widths = _fit_margins(elements, weights)

    scores = elements.copy()
    look_up(amounts @ SHAPES_AT_KNOTS, scores, False, np.ones(len(weights)))
    coefficients = _regress_scores(scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE), weights)

    # Widening each margin after the fit leaves the dependence as it is, and puts more points where intervals end.
    amounts[:, 1:] += _WIDENING * widths / math.sqrt(size + _WIDENING_DELAY)
    return amounts @ SHAPES_AT_KNOTS, coefficients


def _evened(weights: Floats, effective_size: float) -> Floats:
    """A power of the weights that has this effective size. It stands for a density part way from the proposal."""
    least = min(effective_size, _LARGEST_EFFECTIVE_SHARE * np.count_nonzero(weights))
    while 1.0 / (weights @ weights) < least:
        weights = weights**_EVENING_POWER
        weights /= weights.sum()
    return weights


def _fit_margins(elements: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The amount of each shape in each margin, (d, 4), and roughly each margin's SD, (d, 1). `elements` is (d, N)."""
    quantiles = np.array(map_columns(lambda element: weighted_quantiles(element, weights, _LEVELS), elements.T))
    widths = np.maximum(quantiles[:, _SCORES == 1.0] - quantiles[:, _SCORES == -1.0], _LEAST_WIDTH) / 2
    amounts = quantiles @ _SHAPES_FROM_QUANTILES
    amounts[:, 1:] = np.maximum(amounts[:, 1:], widths * _LEAST_SHAPES)
    return amounts, widths


def _regress_scores(scores: Floats, weights: Floats) -> Floats:
    """The coefficients of each m and s, (d, 2, 1 + 2d), from the points' `scores`, (d, N)."""
    size, count = scores.shape
    width = 1 + 2 * size
    effective_size = 1.0 / float(weights @ weights)
    features = np.ones((width, count))
    features[1::2] = scores
    features[2::2] = np.sqrt(1.0 + scores * scores)
    is_earlier = np.arange(width) < 1 + 2 * np.arange(size)[:, None]  # (d, width): the features that a score may use

    # On features made orthonormal in order, every regression is a row of one Cholesky factor.
    root = np.linalg.cholesky(features * weights @ features.T + _RIDGE * np.eye(width))
    whitening = linalg.lapack.dtrtri(root, lower=1)[0]
    orthonormal = whitening @ features
    unexplained = root.diagonal()[1::2, None] ** 2
    for_means = _shrunk(root[1::2] * is_earlier, unexplained / effective_size)

    # Fisher scoring fits each s to the squared residuals, starting from a constant.
    squares = np.square(features[1::2] - for_means @ orthonormal)
    for_log_scales = 0.5 * np.log(squares @ weights)[:, None] * np.eye(1, width)
    for _ in range(_SCORING_STEPS):
        excess = np.minimum(squares * np.exp(-2.0 * (for_log_scales @ orthonormal)), _LARGEST_SQUARE) - 1.0
        for_log_scales += 0.5 * is_earlier * (excess * weights @ orthonormal.T)
    for_log_scales = _shrunk(for_log_scales, 0.5 / effective_size)
    return np.asarray(np.stack([for_means, for_log_scales], axis=1) @ whitening)


def _shrunk(coefficients: Floats, variance: Floats | float) -> Floats:
    """Coefficients, (d, width), shrunk by their sampling variance. The constants stay as they are.

    One that is within √2 standard errors of zero is noise, and becomes zero.
    """
    shrunk = coefficients * np.maximum(1.0 - 2.0 * variance / (coefficients**2 + 1e-300), 0.0)
    shrunk[:, 0] = coefficients[:, 0]
    return np.asarray(shrunk)
