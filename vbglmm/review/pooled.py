"""Maximum likelihood for one predictor, without the random effects, and so with no prior to hold it back.

Everything here is in coordinates z that make the predictor's default prior standard normal.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper, weighted_gram
from vbglmm.families.kernels import newton_curvatures
from vbglmm.model import Model, Parameters
from vbglmm.review.predictors import Parts, Predictor

RowTerms = tuple[Floats, Floats, Floats]  # each row's value, its derivative, and minus its second derivative

FAR = 2.0  # prior SDs. Nearer than this, no widening raises the evidence by a nat
STEP = 1e-3  # in a predictor, for second differences of the log-likelihood, which keep about eight digits
_WEAK = 10.0  # the data's precision below which the prior narrows an interval by over 5%
_SATURATED = 1e-7  # a row with less curvature has a certain outcome, and bounds nothing
_PUSH, _LEAST_FALL = 5.0, 3.0  # standard errors, and nats. A normal likelihood would fall by 12, and one event's by 4
_REWEIGHTINGS = 12  # each about halves the distance to the least absolute values
_MAX_STEPS, _TOLERANCE = 50, 1e-9  # an outlier makes a plateau on which steps gain very little


class PooledRegression:
    """One predictor's regression, with the other parameters at their posterior means. `default` has its prior."""

    def __init__(self, predictor: Predictor, default: Parameters, rows: Parts) -> None:
        self._predictor = predictor
        self._rows = rows
        self._centre, prior_root = predictor.prior_in(default)
        self._root = invert_upper(prior_root)
        # Counts may have no extra zeros or no overdispersion. The likelihood is then flat beyond an estimate, which
        # chance may leave finite, and a wider prior would only spread the posterior over that plateau.
        self._may_level_off = predictor.block is not None and default.family.support.is_discrete

    def _sums(self, terms: Callable[[Model, Floats], RowTerms], z: Floats) -> tuple[float, Floats, Floats]:
        """A value, its gradient and minus its Hessian at z, from each row's as functions of the predictor."""
        sums = self._rows.total(partial(_add_up, self._predictor, terms, self._centre + self._root @ z))
        return float(sums[0, 0]), sums[0, 1:] @ self._root, self._root.T @ sums[1:, 1:] @ self._root

    def mean_curvature(self, z: Floats) -> Floats:
        """The `curvature` of a `Stretch`, at z."""
        terms = partial(_likelihood_terms, self._predictor, 0.0)
        sums = self._rows.total(partial(_add_up, self._predictor, terms, self._centre + self._root @ z))
        return np.asarray(sums[1:, 1:] / max(sums[1, 0], _SATURATED))

    def _maximum(self, start: Floats, basis: Floats, ridge: float) -> Floats:
        """The best start + basis @ t for the log-likelihood less ridge |t|² / 2, by Newton's method.

        Steps lengthen while they gain more than they promise, as they do on the way to saturation.
        """

        def expand(t: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, hessian = self._sums(partial(_likelihood_terms, self._predictor, 0.0), start + basis @ t)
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

    def _are_walled(self, estimate: Floats, errors: Floats) -> list[bool]:
        """Whether the likelihood falls well on both sides of the estimate, along each column of standard `errors`."""
        terms = partial(_likelihood_terms, self._predictor, 0.0)
        floor = self._sums(terms, estimate)[0] - _LEAST_FALL
        sides = ([estimate - _PUSH * error, estimate + _PUSH * error] for error in errors.T)
        return [not any(self._sums(terms, z)[0] > floor for z in pair) for pair in sides]

    def bounded_directions(self, mean: Floats) -> Floats:
        """(p, 1 + k): the estimate, then the standard errors that are large, less any part that separates outcomes.

        The likelihood rises for ever along a direction that moves only saturated rows, so widening there would run
        away. Such parts are set to leave η as small as they can, by least absolute values, and then moved no
        further than the outcomes demand.
        """
        estimate = self._maximum(mean, np.eye(len(mean)), 0.0)
        precisions, axes = np.linalg.eigh(
            self._sums(partial(_likelihood_terms, self._predictor, _SATURATED), estimate)[2]
        )
        bounded = precisions > 1e-13 * max(precisions[-1], 1.0)
        if self._may_level_off and np.linalg.norm(estimate) >= FAR:
            bounded[bounded] = self._are_walled(estimate, axes[:, bounded] / np.sqrt(precisions[bounded]))
        weak, separating = bounded & (precisions < _WEAK), axes[:, ~bounded]
        directions = np.column_stack([estimate, mean, axes[:, weak] / np.sqrt(precisions[weak])])
        directions -= separating @ (separating.T @ directions)
        # Random effects steepen the slopes. But a posterior mean on a plateau says only how wide the prior is.
        if not self._may_level_off and np.linalg.norm(directions[:, 1]) > np.linalg.norm(directions[:, 0]):
            directions[:, 0] = directions[:, 1]
        directions = np.delete(directions, 1, axis=1)
        if not separating.size or np.linalg.norm(directions[:, 0]) < FAR:
            return directions
        for _ in range(_REWEIGHTINGS):
            _, _, hessian = self._sums(_absolute_terms, directions[:, 0])
            along = separating.T @ hessian
            directions -= separating @ np.linalg.lstsq(along @ separating, along @ directions, rcond=1e-14)[0]
        directions[:, 0] = self._maximum(directions[:, 0], separating, 1.0)
        return directions


def _add_up(
    predictor: Predictor, terms: Callable[[Model, Floats], RowTerms], coefficients: Floats, model: Model
) -> Floats:
    """[[value, gradientᵀ], [·, -Hessian]] in the working coefficients. Entry (1, 0) is the rows' total curvature."""
    columns = predictor.columns(model)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        values, slopes, weights = terms(model, columns @ coefficients)
        sums = np.zeros((len(coefficients) + 1,) * 2)
        sums[0, 0], sums[0, 1:], sums[1:, 1:] = values.sum(), slopes @ columns, weighted_gram(columns, weights)
        sums[1, 0] = weights.sum()
    return sums


def _likelihood_terms(predictor: Predictor, least: float, model: Model, values: Floats) -> RowTerms:
    return expand_rows(partial(predictor.log_likelihood, model), values + predictor.offset(model), STEP, least)


def expand_rows(
    log_likelihood: Callable[[Floats], Floats], values: Floats, step: float, least: float = 0.0
) -> RowTerms:
    """Each row's log-likelihood at its own value, its derivative, and its curvature if that is above `least`."""
    behind, here, ahead = log_likelihood(values + step * np.arange(-1, 2)[:, None])
    curvatures = newton_curvatures(2.0 * here - behind - ahead)
    resolved = curvatures > np.maximum(least * step**2, 1e-15 * np.abs(here))
    return here, (ahead - behind) / (2.0 * step), resolved * curvatures / step**2


def _absolute_terms(model: Model, eta: Floats) -> RowTerms:
    """The weights that turn least squares into least absolute values."""
    return eta[:0], eta, 1.0 / np.hypot(1.0, eta)
