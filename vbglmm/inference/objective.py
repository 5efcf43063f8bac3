"""The log posterior of θ, L(θ) + log p(θ), as the thing that `structured` explores."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.inference.conditional.base import Conditional, Solution
from vbglmm.inference.conditional.exact import ExactConditional
from vbglmm.inference.conditional.gap import gaps
from vbglmm.inference.conditional.prior import Hyperparameters, hyperparameters_at
from vbglmm.inference.conditional.starts import WarmStarts
from vbglmm.inference.sweep import Averaging
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError

TOLERANCE = 2e-3  # nats left in q(α | θ), which is a twentieth of an SD in its mean before the last step is taken
_KEPT_FLOATS = 25_000_000  # in factorizations, which is 200 MB
_EXACT_STEP, _STEP, _STEP_TOLERANCE = 0.01, 0.1, 2e-4  # in θ, and in nats: a gradient's change then exceeds its error
_CHUNK = 64  # points whose solutions are held at once
_ALWAYS_KEPT = 16  # the search for the mode and the probes around it, which are all that a large fit evaluates


@dataclass(frozen=True)
class Point:
    """One evaluation. `value` is minus infinity where it failed, and then only `theta` means anything.

    `beta_mean` (p,) and `beta_precision_root` (p, p), which is lower triangular, give q(β | θ).
    `detail` is whatever the objective needs later to describe the random effects.
    """

    theta: Floats
    value: float
    gradient: Floats
    converged: bool
    beta_mean: Floats
    beta_precision_root: Floats
    detail: Any

    @classmethod
    def failed(cls, theta: Floats) -> "Point":
        return cls(theta, -math.inf, np.zeros(len(theta)), False, np.empty(0), np.empty((0, 0)), None)


@dataclass(frozen=True)
class LevelMoments:
    """The effects of one factor whose levels are independent: their means (m, u), and their mean covariance (u, u)."""

    factor: int
    means: Floats
    covariance: Floats


class Objective(ABC):
    """What exploring θ needs, whether the rows are in one place or in pieces.

    `cost` is roughly the seconds for each θ of `log_density`, from sizes alone so that results never depend on a clock.
    `exact` values are free of quadrature error, so that their small differences can be trusted. A `batched` objective
    is cheap enough to be sampled itself, and only its `describe` gives the effects. Where it `has_hessians`,
    `information` is better than anything that a search could learn.
    """

    cost: float
    exact = batched = has_hessians = False

    @abstractmethod
    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """Values and gradients at a batch (N, d)."""

    @abstractmethod
    def information(self, point: Point) -> Floats:
        """Roughly minus the Hessian of L at a point."""

    def log_density(self, thetas: Floats) -> Floats:
        """The values alone, (N,)."""
        chunks = (self.evaluate(thetas[start : start + _CHUNK]) for start in range(0, len(thetas), _CHUNK))
        return np.array([point.value for chunk in chunks for point in chunk])

    def describe(self, thetas: Floats) -> list[Point]:
        """Points that have q(β | θ) and the effects, though perhaps no gradient."""
        return self.evaluate(thetas)

    def level_moments(self, point: Point) -> list[LevelMoments]:
        """Those that are at hand. They only shape a guess at L."""
        return []

    def linear_response(self, point: Point) -> tuple[float, int] | None:
        """What the lead effects' changes of shape add at a point, and their number of levels, if that is in use."""
        return None

    def use_outer_quadrature(self) -> None:
        """In place of the linear response, from now on. Later values cannot be compared with earlier ones."""
        raise NotImplementedError

    def gaps(self, points: list[Point], rough: bool = False) -> Floats:
        """How far the effects that stay Gaussian leave each value below the truth. A `rough` answer errs upwards."""
        return np.zeros(len(points))


def as_information(curvature: Floats, gradient: Floats, is_logarithm: Booleans) -> Floats:
    """Minus a Hessian, with the term that makes it Fisher's information for a single variance, made positive."""
    values, vectors = np.linalg.eigh(curvature - 2.0 * np.diag(gradient * is_logarithm))
    return np.asarray(vectors * np.abs(values) @ vectors.T)


@dataclass(frozen=True)
class ConditionalSummary:
    """What is kept of a `Solution`. `factorization` is None where there was no room for it."""

    mean: Floats
    marginals: list[Floats]
    factorization: Factorization | None
    lead_covariance: Floats | None = None
    lead_third: Floats | None = None
    correction: float = 0.0

    @classmethod
    def of(cls, solution: Solution) -> "ConditionalSummary":
        lead = solution.lead_covariance, solution.lead_third
        bare = solution.factorization.restore(
            solution.factorization.pattern, solution.factorization.state()
        )  # without its caches
        return cls(solution.mean, solution.marginals, bare, *lead, solution.correction)


class LocalObjective(Objective):
    """The objective for rows that are all in one layout. `report` is called after each evaluation.

    `jacobian` is a first guess at that of `WarmStarts`.
    """

    def __init__(
        self, conditional: Conditional, report: Callable[[], None] = lambda: None, jacobian: Floats | None = None
    ) -> None:
        self.conditional, self._report = conditional, report
        shape = len(conditional.parameters.fixed.names), len(conditional.parameters.variance.names)
        self.starts = WarmStarts(conditional.pattern, np.zeros(shape) if jacobian is None else jacobian)
        self.evaluations, self.exact = 0, isinstance(conditional, ExactConditional)
        self._latest: Hyperparameters | None = None
        self.cost = conditional.cost

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        conditional, pattern, points = self.conditional, self.conditional.pattern, []
        variance, prior = conditional.parameters.variance, conditional.parameters.fixed.prior
        safe = np.clip(thetas, *variance.limits)
        for hyper, is_safe in zip(hyperparameters_at(variance, safe), (safe == thetas).all(axis=1), strict=True):
            self.evaluations, self._latest = self.evaluations + 1, hyper
            try:
                if not is_safe:
                    raise NotPositiveDefiniteError
                solution = self.starts.solve(conditional, hyper, prior, hyper.theta, tolerance)
            except NotPositiveDefiniteError:
                points.append(Point.failed(hyper.theta))
                continue
            value, gradient = solution.value + hyper.log_prior, solution.gradient + hyper.log_prior_slope
            if not math.isfinite(value + gradient.sum()):
                points.append(Point.failed(hyper.theta))
                continue
            beta = solution.mean[pattern.fixed_span], solution.factorization.fixed_precision_root()
            points.append(Point(hyper.theta, value, gradient, solution.converged, *beta, self._summarise(solution)))
            self._report()
        return points

    def level_moments(self, point: Point) -> list[LevelMoments]:
        pattern, summary = self.conditional.pattern, point.detail
        return [
            LevelMoments(number, summary.mean[span].reshape(shape), summary.marginals[number].mean(axis=0))
            for number, (span, shape) in enumerate(zip(pattern.spans, pattern.shapes, strict=True))
        ]

    @property
    def sweeps(self) -> int:
        return self.conditional.sweeps

    def linear_response(self, point: Point) -> tuple[float, int] | None:
        is_free = self.conditional.averaging == Averaging.FREE
        return (point.detail.correction, self.conditional.pattern.lead_shape[0]) if is_free else None

    def use_outer_quadrature(self) -> None:
        self.conditional = self.conditional.with_averaging(Averaging.NESTED)
        self.cost = self.conditional.cost

    def gaps(self, points: list[Point], rough: bool = False) -> Floats:
        states = ((p.theta, p.detail.mean, p.detail.factorization or self.refactorize(p.theta)) for p in points)
        return np.zeros(len(points)) + gaps(self.conditional, states, rough)

    def _summarise(self, solution: Solution) -> ConditionalSummary:
        summary, floats = ConditionalSummary.of(solution), self.evaluations * len(solution.factorization.state())
        has_room = self.evaluations <= _ALWAYS_KEPT or floats <= _KEPT_FLOATS
        return summary if has_room else replace(summary, factorization=None)

    def refactorize(self, theta: Floats) -> Factorization:
        """The factorization at a θ whose summary had no room for it."""
        parameters = self.conditional.parameters
        hyper, start = hyperparameters_at(parameters.variance, theta[None])[0], self.starts.start(theta)
        return self.conditional.solve(hyper, parameters.fixed.prior, start, TOLERANCE).factorization

    def _observed_information(self, point: Point) -> Floats:
        """By differences of the gradient, since no simple formula holds for related levels."""
        conditional, size = self.conditional, len(point.theta)
        variance, prior = conditional.parameters.variance, conditional.parameters.fixed.prior
        step = _EXACT_STEP if self.exact else _STEP
        stencil = hyperparameters_at(variance, point.theta + step * np.eye(size + 1, size, -1))
        start, gradients = self.starts.start(point.theta), [point.gradient - stencil[0].log_prior_slope] * self.exact
        try:
            for hyper in stencil[self.exact :]:
                solution = conditional.solve(hyper, prior, start, _STEP_TOLERANCE)
                start = solution.quadratic if hyper is stencil[0] else start
                gradients.append(solution.gradient)
                self._report()
        except NotPositiveDefiniteError:
            return np.zeros((size, size))
        slopes = (gradients[0] - np.array(gradients[1:])) / step
        return as_information((slopes + slopes.T) / 2, gradients[0], variance.is_logarithm)

    def information(self, point: Point) -> Floats:
        if self.conditional.parameters.variance.has_related_levels:
            return self.conditional.parameters.variance.with_held_curvature(self._observed_information(point))
        hyper = self._latest
        if hyper is None or hyper.theta is not point.theta:
            hyper = hyperparameters_at(self.conditional.parameters.variance, point.theta[None])[0]
        information = self.conditional.information(hyper, point.detail.marginals)
        return self.conditional.parameters.variance.with_held_curvature(information)
