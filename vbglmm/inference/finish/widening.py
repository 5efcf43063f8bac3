"""Finds the directions in which the default prior of β is too narrow for the data.

A skewed covariate, such as doses from 0.1 to 1,000, needs a predictor whose SD is in the hundreds, and a fit under the
default may not even lean that way. So the directions come from maximum likelihood without the random effects, which
has no prior to hold it back. Everything here is in coordinates z that make the default prior standard normal.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper, weighted_gram
from vbglmm.families.kernels import newton_curvatures
from vbglmm.inference.posterior import Posterior
from vbglmm.model import Model
from vbglmm.model.fixed import FixedEffects

Total = Callable[[Callable[[Model], Floats]], Floats]  # adds up a function of the rows, wherever they are

WIDENED = (
    "The default prior of the fixed effects was widened, since the data need a linear predictor that varies far more "
    "than it allows. A skewed covariate is the usual cause."
)
_WIDENING = 5.0  # the widened prior's SD along a direction, over the distance that the data ask for
_FAR = 2.0  # prior SDs. Nearer than this, no widening raises the evidence by a nat
_LOOSE, _LEANING = 0.03, 0.5  # a posterior variance in which the prior has a say, and a mean that strains against it
_WEAK = 10.0  # the data's precision below which the prior narrows an interval by over 5%
_SATURATED = 1e-7  # a row with less curvature has a certain outcome, and bounds nothing
_STEP = 1e-3  # in η, for second differences of the log-likelihood, which keep about eight digits
_REWEIGHTINGS = 12  # each about halves the distance to the least absolute values
_MAX_STEPS, _TOLERANCE = 50, 1e-9  # an outlier makes a plateau on which steps gain very little


def propose_widening(posterior: Posterior, default: FixedEffects, total: Total) -> Floats | None:
    """W, (p, k), whose outer product should be tried as an addition to the `default` prior's covariance."""
    mean, covariance = posterior.population.beta_moments()
    mean = default.prior_root @ (mean - default.prior_centre)
    covariance = default.prior_root @ covariance @ default.prior_root.T
    if np.linalg.norm(mean) < _LEANING:
        return None
    variances, axes = np.linalg.eigh(covariance)
    if np.linalg.norm(mean) < _FAR and np.linalg.norm(mean @ axes[:, variances > _LOOSE]) < _LEANING:
        return None
    directions = mean[:, None]
    if not posterior.parameters.family.is_location:
        directions = _Regression(posterior, default, total).bounded_directions(mean)
    if np.linalg.norm(directions[:, 0]) < _FAR:
        return None
    return np.asarray(_WIDENING * invert_upper(default.prior_root) @ directions)


class _Regression:
    """The model without its random effects, at the posterior's typical θ."""

    def __init__(self, posterior: Posterior, default: FixedEffects, total: Total) -> None:
        self._centre, self._root, self._total = default.prior_centre, invert_upper(default.prior_root), total
        self._auxiliary = posterior.parameters.variance.auxiliary_values(posterior.population.theta_moments()[0][None])[
            :, 0
        ]

    def _sums(self, terms: Callable[..., Any], z: Floats) -> tuple[float, Floats, Floats]:
        """A value, its gradient and minus its Hessian at z, from each row's as functions of η."""
        sums = self._total(partial(_add_up, terms, self._centre + self._root @ z))
        return float(sums[0, 0]), sums[0, 1:] @ self._root, self._root.T @ sums[1:, 1:] @ self._root

    def _maximum(self, start: Floats, basis: Floats, ridge: float) -> Floats:
        """The best start + basis @ t for the log-likelihood less ridge |t|² / 2, by Newton's method.

        Steps lengthen while they gain more than they promise, as they do on the way to saturation.
        """

        def expand(t: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, hessian = self._sums(partial(_likelihood_terms, self._auxiliary, 0.0), start + basis @ t)
            hessian = basis.T @ hessian @ basis + ridge * np.eye(len(t))
            return value - 0.5 * ridge * float(t @ t), gradient @ basis - ridge * t, hessian

        t, length = np.zeros(basis.shape[1]), 1.0
        value, gradient, hessian = expand(t)
        for _ in range(_MAX_STEPS if np.isfinite(hessian).all() else 0):
            step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
            if not (promised := 0.5 * float(step @ gradient)) > _TOLERANCE or length < 1e-6:
                break
            trial = expand(t + length * step)
            if trial[0] > value and np.isfinite(trial[2]).all():
                t, length = t + length * step, 2.0 * length if trial[0] - value > 1.1 * promised else 1.0
                value, gradient, hessian = trial
            else:
                length = min(length / 4.0, 1.0)
        return np.asarray(start + basis @ t)

    def bounded_directions(self, mean: Floats) -> Floats:
        """(p, 1 + k): the estimate, then the standard errors that are large, less any part that separates outcomes.

        The likelihood rises for ever along a direction that moves only saturated rows, so widening there would run
        away. Such parts are set to leave η as small as they can, by least absolute values, and then moved no
        further than the outcomes demand.
        """
        estimate = self._maximum(mean, np.eye(len(mean)), 0.0)
        precisions, axes = np.linalg.eigh(
            self._sums(partial(_likelihood_terms, self._auxiliary, _SATURATED), estimate)[2]
        )
        bounded = precisions > 1e-13 * max(precisions[-1], 1.0)
        weak, separating = bounded & (precisions < _WEAK), axes[:, ~bounded]
        directions = np.column_stack([estimate, mean, axes[:, weak] / np.sqrt(precisions[weak])])
        directions -= separating @ (separating.T @ directions)
        if np.linalg.norm(directions[:, 1]) > np.linalg.norm(directions[:, 0]):  # random effects steepen the slopes
            directions[:, 0] = directions[:, 1]
        directions = np.delete(directions, 1, axis=1)
        if not separating.size or np.linalg.norm(directions[:, 0]) < _FAR:
            return directions
        for _ in range(_REWEIGHTINGS):
            _, _, hessian = self._sums(_absolute_terms, directions[:, 0])
            along = separating.T @ hessian
            directions -= separating @ np.linalg.lstsq(along @ separating, along @ directions, rcond=1e-14)[0]
        directions[:, 0] = self._maximum(directions[:, 0], separating, 1.0)
        return directions


def _add_up(terms: Callable[..., Any], beta: Floats, model: Model) -> Floats:
    """[[value, gradientᵀ], [0, -Hessian]] in the working β."""
    columns = model.parameters.fixed.columns.matrix(model.X)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        values, slopes, weights = terms(model, columns @ beta)
        sums = np.zeros((len(beta) + 1,) * 2)
        sums[0, 0], sums[0, 1:], sums[1:, 1:] = values.sum(), slopes @ columns, weighted_gram(columns, weights)
    return sums


def _likelihood_terms(auxiliary: Floats, least: float, model: Model, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's log-likelihood, its derivative, and its curvature if that is above `least`."""
    eta = eta + _STEP * np.arange(-1, 2)[:, None] + (0.0 if model.offset is None else model.offset)
    behind, here, ahead = model.parameters.family.log_likelihood(model.response, eta, auxiliary)
    curvatures = newton_curvatures(2.0 * here - behind - ahead)
    resolved = curvatures > np.maximum(least * _STEP**2, 1e-15 * np.abs(here))
    return here, (ahead - behind) / (2.0 * _STEP), resolved * curvatures / _STEP**2


def _absolute_terms(model: Model, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The weights that turn least squares into least absolute values."""
    return eta[:0], eta, 1.0 / np.hypot(1.0, eta)
