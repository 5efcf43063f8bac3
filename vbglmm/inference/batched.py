"""The exact log posterior of θ for a small model with a Gaussian response, at thousands of values in one call.

The rows matter only through C = [Z X] and the residuals r about the prior mean. With P the prior precision of α,
A = CᵀWC + σ² P, and S = rᵀWr - rᵀWC A⁻¹ CᵀWr,

    2 log p(y | θ) = log|W| + log|P| - n log 2π - (n - size) log σ² - log|A| - S / σ².
"""

import math
from collections.abc import Callable

import numpy as np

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

_MAX_SECONDS = 1.5e-4  # for one θ. Beyond this, interpolating between a few gradients is much quicker
_NUMPY_SECONDS = 1.5e-7  # for each element of θ, to draw it, weigh it and form its precision
_DRAWS = 450  # times the squared length of θ: about what sampling takes on documented models
_STEP = 2e-3  # for differences in θ: long enough for second ones to survive the rounding error below
_MAX_SIGNAL = 1e8  # rᵀWr / σ², at which S has lost eight of its digits


def is_batchable(parameters: Parameters, layout: Layout) -> bool:
    """Whether `BatchedObjective` is the quickest way to fit a model."""
    return parameters.family.is_quadratic and batch_cost(layout.pattern) < _MAX_SECONDS


class BatchedObjective(Objective):
    """An `Objective` whose gradients and Hessians are differences, since a stencil costs hardly more than one θ.

    Separate peaks lie on ridges too thin for differences. There another objective gives the `derivatives`.
    """

    exact = batched = True
    sweeps = 1

    def __init__(
        self, parameters: Parameters, layout: Layout, report: Callable[[], None], derivatives: Objective | None = None
    ) -> None:
        self._derivatives, self.has_hessians = derivatives, derivatives is None
        self._family = parameters.family
        self._variance, self._pattern, self._report = parameters.variance, layout.pattern, report
        prior, response = parameters.fixed.prior, layout.response
        self._origin = np.concatenate([np.zeros(self._pattern.fixed_span.start), prior.mean])
        weights, rows = response.weight * np.ones(len(response.y)), parameters.family.normal_rows(response)
        precision, gradient, self._squares = cross_products(layout, weights, rows.targets, prior.mean)
        related = related_entries(self._pattern, self._variance)
        self._batch = BorderedBatch(
            self._pattern, precision, np.append(gradient, self._squares), prior.precision, related
        )
        self._freedom, size = rows.count - self._pattern.size, len(self._variance.names)
        self._quickest = self._batch.quickest(_DRAWS * max(size**2, 5))
        self._constant = rows.constant + 0.5 * (len(prior.mean) - rows.count) * LOG_TWO_PI
        self._constant += prior.constant
        self._pairs = np.triu_indices(size, 1)
        axes = _STEP * np.eye(size)
        steps = np.vstack([axes, axes[self._pairs[0]] + axes[self._pairs[1]]])
        self._stencil = np.vstack([np.zeros((1, size)), steps, -steps])
        self.cost, self.evaluations = self._quickest.cost + _NUMPY_SECONDS * size, 0

    def mode(self) -> Mode | None:
        """None if the model fits so nearly exactly that the cross-products keep too few digits there."""
        try:
            mode = find_mode(self, self._variance.typical(), self._variance.is_logarithm)
        except VbglmmError:
            return None
        sigma = self._family.sigma(self._variance.auxiliary_values(mode.point.theta[None])[:, 0])
        return mode if self._squares < _MAX_SIGNAL * sigma**2 else None

    def _prepare(self, thetas: Floats) -> tuple[Floats, list[Floats], Floats]:
        """σ² (N,), each factor's σ² Q as (entries, N), and the terms of the log density that need no factorization."""
        safe = np.minimum(np.maximum(thetas, self._variance.limits[0]), self._variance.limits[1])
        variance = self._family.sigma(self._variance.auxiliary_values(safe)) ** 2
        known = self._constant + self._variance.log_prior(safe) - 0.5 * self._freedom * np.log(variance)
        precisions, determinants = self._variance.precisions(safe)
        precisions = [each.reshape(len(each), -1).T * variance for each in precisions]
        known += 0.5 * np.array([levels for levels, _ in self._pattern.shapes]) @ determinants
        self.evaluations += len(thetas)
        self._report()
        return variance, precisions, np.where((safe == thetas).all(axis=1), known, -np.inf)

    def log_density(self, thetas: Floats) -> Floats:
        variance, precisions, known = self._prepare(thetas)
        log_determinants, squares = self._quickest.determinants(variance, precisions)
        return np.asarray(np.fmax(known - 0.5 * (log_determinants + squares / variance), -np.inf))

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """The points have no effects. Their `detail` is minus the Hessian."""
        if self._derivatives is not None:
            return self._derivatives.evaluate(thetas, tolerance)
        size, points = thetas.shape[1], []
        stencils = (thetas[:, None] + self._stencil).reshape(len(thetas) * len(self._stencil), size)
        for theta, values in zip(thetas, self.log_density(stencils).reshape(len(thetas), -1), strict=True):
            if not math.isfinite(values.sum()):
                points.append(Point.failed(theta))
                continue
            ahead, behind = (values[1:] - values[0]).reshape(2, -1)
            (own, both), (one, two) = np.split(-(ahead + behind), [size]), self._pairs
            curvature = np.diag(own)
            curvature[one, two] = curvature[two, one] = (both - own[one] - own[two]) / 2
            gradient, no_beta = (ahead - behind)[:size] / (2.0 * _STEP), (np.empty(0), np.empty((0, 0)))
            points.append(Point(theta, float(values[0]), gradient, True, *no_beta, curvature / _STEP**2))
        return points

    def information(self, point: Point) -> Floats:
        if self._derivatives is not None:
            return self._derivatives.information(point)
        return as_information(point.detail, point.gradient, self._variance.is_logarithm)

    def describe(self, thetas: Floats) -> list[Point]:
        pattern, (variance, precisions, known) = self._pattern, self._prepare(thetas)
        (log_determinants, squares), solved = self._batch.solve(variance, precisions)
        values, means = known - 0.5 * (log_determinants + squares / variance), self._origin + solved.means
        points = []
        for k, (theta, value) in enumerate(zip(thetas, values.tolist(), strict=True)):
            summary = ConditionalSummary(means[k], [own[k] for own in solved.marginals], solved.factorizations[k])
            beta = means[k, pattern.fixed_span], solved.fixed_precision_roots[k]
            is_valid = math.isfinite(value)
            points.append(Point(theta, value, theta[:0], True, *beta, summary) if is_valid else Point.failed(theta))
        return points
