"""The exact log posterior of θ for a small model with a Gaussian response, at thousands of values in one call.

The rows matter only through C = [Z X] and the residuals r about the prior mean. With P the prior precision of α,
A = CᵀWC + σ² P, and S = rᵀWr - rᵀWC A⁻¹ CᵀWr,

    2 log p(y | θ) = log|W| + log|P| - n log 2π - (n - size) log σ² - log|A| - S / σ².

With correlated errors, W is their whole precision, which depends on θ, and σ is 1.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vbglmm._jit.threads import map_rows
from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.inference.conditional.base import LOG_TWO_PI
from vbglmm.inference.conditional.prior import related_entries
from vbglmm.inference.objective import TOLERANCE, ConditionalSummary, Objective, Point, as_information
from vbglmm.inference.sweep.cross_products import cross_products
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.theta import Mode, find_mode
from vbglmm.linalg.direct.batched import BorderedBatch, batch_cost
from vbglmm.model import Parameters
from vbglmm.policy import ROUTES

_NUMPY_SECONDS = 1.5e-7  # for each element of θ, to draw it, weigh it and form its precision
_WEIGHT_SECONDS = 2e-8  # for each weight of a precision among levels or among errors
_PRODUCT_SECONDS = 1e-9  # for each multiplication in the cross-products of correlated rows
_SECONDS_AT_ONCE = 0.01  # of those, so that their arrays stay in the cache
_DRAWS = 450  # times the squared length of θ: about what sampling takes on documented models
_MIN_SQUARED_LENGTH = 5  # a shorter θ takes no fewer draws
_STEP = 2e-3  # for differences in θ: long enough that second differences survive the rounding error at _MAX_SIGNAL
_MAX_SIGNAL = 1e8  # rᵀWr / σ², at which S has lost eight of its digits
_LOST_SIGNAL = 1e13  # and nearly all. σ is then hundreds of times below any mode's, and that θ is left out


def is_batchable(parameters: Parameters, layout: Layout) -> bool:
    """Whether `BatchedObjective` is the quickest way to fit a model."""
    if not parameters.family.is_quadratic or (seconds := batch_cost(layout.pattern)) > ROUTES.batched_seconds:
        return False
    return seconds + _coefficient_seconds(parameters, layout) < ROUTES.batched_seconds


def _coefficient_seconds(parameters: Parameters, layout: Layout) -> float:
    """What one θ takes to give the matrix its coefficients, where related levels or correlated errors have many."""
    variance = parameters.variance
    seconds = _WEIGHT_SECONDS * variance.weight_count
    if (products := layout.correlated) is not None:
        seconds += _WEIGHT_SECONDS * products.errors.weight_count + _PRODUCT_SECONDS * products.multiplications
    return seconds


class _Prepared(NamedTuple):
    """The parts of the log density at N values of θ that need no factorization."""

    noise_variance: Floats  # σ², (N,)
    precisions: list[Floats]  # each factor's σ² Q, flattened, (entries, N), and then any correlated rows' products
    known_terms: Floats  # all but those in A and S, (N,). Minus infinity where θ is beyond its limits

    def log_density(self, log_determinants: Floats, squares: Floats) -> Floats:
        """Complete the log density with log|A| and S, each (N,)."""
        return self.known_terms - 0.5 * (log_determinants + squares / self.noise_variance)


class _Stencil:
    """The offsets in θ from which central differences give a gradient and a Hessian.

    They are zero, then a step forwards along each axis and along each pair of axes, and then the same steps backwards.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._first, self._second = np.triu_indices(size, 1)
        axes = _STEP * np.eye(size)
        steps = np.vstack([axes, axes[self._first] + axes[self._second]])
        self.offsets = np.vstack([np.zeros((1, size)), steps, -steps])

    def derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        """The gradient, (d,), and minus the Hessian, (d, d), of a function that has these values at the offsets."""
        ahead, behind = (values[1:] - values[0]).reshape(2, -1)
        gradient = (ahead - behind)[: self._size] / (2.0 * _STEP)
        along_axes, along_pairs = np.split(-(ahead + behind), [self._size])
        mixed = (along_pairs - along_axes[self._first] - along_axes[self._second]) / 2
        curvature = np.diag(along_axes)
        curvature[self._first, self._second] = mixed
        curvature[self._second, self._first] = mixed
        return gradient, curvature / _STEP**2


class BatchedObjective(Objective):
    """An `Objective` whose gradients and Hessians are differences, since a stencil costs hardly more than one θ.

    Separate peaks lie on ridges too thin for differences. There another objective gives the `derivatives`.
    """

    exact = True
    batched = True
    sweeps = 1  # the rows are read once, for their cross-products

    def __init__(
        self, parameters: Parameters, layout: Layout, report: Callable[[], None], derivatives: Objective | None = None
    ) -> None:
        self.has_hessians = derivatives is None
        self.evaluations = 0
        self._derivatives = derivatives
        self._report = report
        self._family = parameters.family
        self._variance = parameters.variance
        self._pattern = layout.pattern

        prior = parameters.fixed.prior
        rows = parameters.family.normal_rows(layout.response)
        self._origin = np.concatenate([np.zeros(self._pattern.fixed_span.start), prior.mean])  # of α
        self._constant = 0.5 * len(prior.mean) * LOG_TWO_PI + prior.constant
        self._degrees_of_freedom = rows.count - self._pattern.size
        self._correlated = layout.correlated
        related = related_entries(self._pattern, self._variance)

        if self._correlated is None:
            self._constant += rows.constant - 0.5 * rows.count * LOG_TWO_PI
            weights = layout.response.weight * np.ones(len(layout.response.y))
            precision, gradient, self._total_squares = cross_products(layout, weights, rows.targets, prior.mean)
        else:  # only the prior's part is constant, and it is expanded about the point of the rows' part
            offset = prior.mean - self._correlated.point[self._pattern.fixed_span]
            self._origin = self._correlated.point
            precision, gradient = np.zeros(self._pattern.entries), np.zeros(self._pattern.size)
            gradient[self._pattern.fixed_span] = prior.precision @ offset
            self._total_squares = float(offset @ prior.precision @ offset)
        border = np.append(gradient, self._total_squares)
        self._batch = BorderedBatch(self._pattern, precision, border, prior.precision, related)
        if self._correlated is not None:
            self._batch.let_data_vary()

        size = len(self._variance.names)
        self._stencil = _Stencil(size)
        self._quickest = self._batch.quickest(_DRAWS * max(size**2, _MIN_SQUARED_LENGTH))
        for_coefficients = _coefficient_seconds(parameters, layout)
        self.cost = self._quickest.cost + _NUMPY_SECONDS * size + for_coefficients
        self._at_once = int(_SECONDS_AT_ONCE / for_coefficients) if for_coefficients else sys.maxsize

    def mode(self) -> Mode | None:
        """The mode of θ, or None if the model fits so nearly exactly that the cross-products keep too few digits."""
        try:
            mode = find_mode(self, self._variance.typical(), self._variance.is_logarithm)
        except VbglmmError:
            return None
        if self._correlated is not None:
            return mode if self._correlated.at(mode.point.theta[None])[0][-1, 0] < _MAX_SIGNAL else None
        sigma = self._family.sigma(self._variance.auxiliary_values(mode.point.theta[None])[:, 0])
        return mode if self._total_squares < _MAX_SIGNAL * sigma**2 else None

    def _prepare(self, thetas: Floats) -> _Prepared:
        """Begin the evaluation of a batch, (N, d)."""
        lower, upper = self._variance.limits
        clipped = np.minimum(np.maximum(thetas, lower), upper)
        precisions, log_determinants = self._variance.precisions(clipped)
        level_counts = np.array([levels for levels, _ in self._pattern.shapes])
        known_terms = self._constant + self._variance.log_prior(clipped)
        known_terms += 0.5 * level_counts @ log_determinants

        of_rows = []
        if self._correlated is None:
            noise_variance = self._family.sigma(self._variance.auxiliary_values(clipped)) ** 2
            known_terms -= 0.5 * self._degrees_of_freedom * np.log(noise_variance)
            signal = self._total_squares / noise_variance
        else:
            noise_variance = np.ones(len(thetas))
            products, without_squares = self._correlated.at(clipped)
            of_rows.append(products)
            known_terms += without_squares
            signal = np.abs(products[-1])

        return _Prepared(
            noise_variance=noise_variance,
            precisions=[precision.reshape(len(precision), -1).T * noise_variance for precision in precisions] + of_rows,
            known_terms=np.where((clipped == thetas).all(axis=1) & (signal < _LOST_SIGNAL), known_terms, -np.inf),
        )

    def log_density(self, thetas: Floats) -> Floats:
        parts = np.array_split(thetas, len(thetas) // self._at_once + 1) if len(thetas) > self._at_once else [thetas]
        values = []
        for part in parts:
            values.append(map_rows(self._log_density, part))
            self.evaluations += len(part)
            self._report()
        return values[0] if len(values) == 1 else np.concatenate(values)

    def _log_density(self, thetas: Floats) -> Floats:
        prepared = self._prepare(thetas)
        log_determinants, squares = self._quickest.determinants(prepared.noise_variance, prepared.precisions)
        values = prepared.log_density(log_determinants, squares)
        return np.asarray(np.fmax(values, -np.inf))  # a failed factorization's NaN becomes minus infinity

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """A point for each θ, which has its `curvature`, but neither q(β | θ) nor the effects."""
        if self._derivatives is not None:
            return self._derivatives.evaluate(thetas, tolerance)
        count, size = thetas.shape
        offsets = self._stencil.offsets
        around = (thetas[:, None] + offsets).reshape(count * len(offsets), size)
        points = []
        for theta, values in zip(thetas, self.log_density(around).reshape(count, -1), strict=True):
            if not math.isfinite(values.sum()):
                points.append(Point.failed(theta))
                continue
            gradient, curvature = self._stencil.derivatives(values)
            point = Point(
                theta=theta,
                value=float(values[0]),
                gradient=gradient,
                converged=True,
                beta_mean=np.empty(0),
                beta_precision_root=np.empty((0, 0)),
                curvature=curvature,
            )
            points.append(point)
        return points

    def information(self, point: Point) -> Floats:
        if self._derivatives is not None:
            return self._derivatives.information(point)
        assert point.curvature is not None, "the point must be one that `evaluate` found"
        return as_information(point.curvature, point.gradient, self._variance.is_logarithm)

    def describe(self, thetas: Floats) -> list[Point]:
        self.evaluations += len(thetas)
        prepared = self._prepare(thetas)
        solved = self._batch.solve(prepared.noise_variance, prepared.precisions)
        values = prepared.log_density(solved.log_determinants, solved.last_pivots)
        means = self._origin + solved.means
        points = []
        for number, (theta, value) in enumerate(zip(thetas, values.tolist(), strict=True)):
            if not math.isfinite(value):
                points.append(Point.failed(theta))
                continue
            marginals = [of_factor[number] for of_factor in solved.marginals]
            point = Point(
                theta=theta,
                value=value,
                gradient=np.empty(0),
                converged=True,
                beta_mean=means[number, self._pattern.fixed_span],
                beta_precision_root=solved.fixed_precision_roots[number],
                effects=ConditionalSummary(means[number], marginals, solved.factorizations[number]),
            )
            points.append(point)
        return points
