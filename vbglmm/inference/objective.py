"""The log posterior of θ, L(θ) + log p(θ), as the thing that `structured` explores."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.inference.conditional.base import Conditional, Solution
from vbglmm.inference.conditional.exact import ExactConditional
from vbglmm.inference.conditional.gap import gaps
from vbglmm.inference.conditional.prior import Hyperparameters, each_hyperparameters, hyperparameters_at
from vbglmm.inference.conditional.starts import WarmStarts
from vbglmm.inference.sweep import Averaging, Quadratic
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError

TOLERANCE = 2e-3  # nats left in q(α | θ), which is a twentieth of an SD in its mean before the last step is taken
_KEPT_FLOATS = 25_000_000  # the room for the factorizations of earlier points, which is 200 MB
# The first points may each have all that room. They are the search for the mode and the probes around it, which are all
# that a large fit evaluates.
_FIRST_POINTS = 16
_CHUNK = 64  # points whose solutions are held at once, to bound their memory
_EXACT_STEP = 0.01  # in θ, for differences of exact gradients, which have only rounding error
_STEP = 0.1  # in θ, for differences of iterated gradients, whose change must exceed their error
_STEP_TOLERANCE = 2e-4  # nats left in q(α | θ) at either end of that step, which keeps the error small enough


@dataclass(frozen=True)
class ConditionalSummary:
    """What is kept of a `Solution` to describe the effects. `factorization` is None where there was no room for it."""

    mean: Floats
    marginals: list[Floats]
    factorization: Factorization | None
    lead_covariance: Floats | None = None
    lead_third: Floats | None = None
    correction: float = 0.0

    @classmethod
    def of(cls, solution: Solution) -> "ConditionalSummary":
        """Summarise a solution, with a copy of its factorization that leaves the caches behind."""
        factorization = solution.factorization
        return cls(
            mean=solution.mean,
            marginals=solution.marginals,
            factorization=factorization.restore(factorization.pattern, factorization.state()),
            lead_covariance=solution.lead_covariance,
            lead_third=solution.lead_third,
            correction=solution.correction,
        )


@dataclass(frozen=True)
class Point:
    """The objective at one θ. `value` is minus infinity where it failed, and then only `theta` means anything.

    `beta_mean` (p,) and `beta_precision_root` (p, p), which is lower triangular, give q(β | θ). `effects` gives all of
    q(α | θ), where the objective solved for it in this process. `curvature` (d, d) is minus the Hessian of the value,
    where the objective `has_hessians`.
    """

    theta: Floats
    value: float
    gradient: Floats
    converged: bool
    beta_mean: Floats
    beta_precision_root: Floats
    effects: ConditionalSummary | None = None
    curvature: Floats | None = None

    @classmethod
    def failed(cls, theta: Floats) -> "Point":
        """The point at a θ where the objective could not be computed."""
        return cls(theta, -math.inf, np.zeros(len(theta)), False, np.empty(0), np.empty((0, 0)))

    def known_effects(self) -> ConditionalSummary:
        """The `effects` of a point that must have them."""
        assert self.effects is not None, "this point failed, or its objective did not solve for the effects"
        return self.effects


@dataclass(frozen=True)
class LevelMoments:
    """The effects of one factor: their means (m, u), and their mean covariance (u, u).

    Its levels `are_independent` unless a matrix, a series or a map relates them.
    """

    factor: int
    means: Floats
    covariance: Floats
    are_independent: bool = True


class OutOfPatienceError(Exception):
    """An objective was asked for a value when it had already spent its `patience`."""


class Objective(ABC):
    """The log posterior of θ, as exploring θ needs it, whether the rows are in one place or in pieces."""

    # Roughly the seconds for each θ of `log_density`. It comes from sizes alone, so that no result depends on a clock.
    cost: float
    # The estimated seconds, in all, after which the fit is not worth going on with.
    patience = math.inf
    # Whether `evaluate` then raises `OutOfPatienceError`.
    _is_interruptible = False
    # Whether the values are free of quadrature error, so that their small differences can be trusted.
    exact = False
    # Whether the objective is cheap enough to be sampled itself. Only `describe` then gives the effects.
    batched = False
    # Whether `information` comes from the Hessian, and so is better than anything that a search could learn.
    has_hessians = False

    @property
    def is_out_of_patience(self) -> bool:
        return False

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let the end of the `patience` interrupt a block, which must be ready for the error."""
        self._is_interruptible = True
        try:
            yield
        finally:
            self._is_interruptible = False

    @abstractmethod
    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """The value and the gradient at each θ of a batch, (N, d), with q(α | θ) solved to `tolerance` nats."""

    @abstractmethod
    def information(self, point: Point) -> Floats:
        """Roughly minus the Hessian of L at a point, (d, d)."""

    def log_density(self, thetas: Floats) -> Floats:
        """The value alone at each θ of a batch, (N,)."""
        chunks = (self.evaluate(thetas[start : start + _CHUNK]) for start in range(0, len(thetas), _CHUNK))
        return np.array([point.value for chunk in chunks for point in chunk])

    def describe(self, thetas: Floats) -> list[Point]:
        """A point for each θ that has q(β | θ) and the effects, though perhaps no gradient."""
        return self.evaluate(thetas)

    def level_moments(self, point: Point) -> list[LevelMoments]:
        """The moments of the factors' effects at a point, or none if the point does not hold them.

        They only shape a first guess at L, so leaving them out costs evaluations and no accuracy.
        """
        return []

    def linear_response(self, point: Point) -> tuple[float, int] | None:
        """The nats that the lead effects' changes of shape add to a point's value, and the number of lead levels.

        None if the linear response is not in use.
        """
        return None

    def use_outer_quadrature(self) -> None:
        """Replace the linear response by the outer quadrature. Later values cannot be compared with earlier ones."""
        raise NotImplementedError

    def gaps(self, points: list[Point], rough: bool = False) -> Floats:
        """How far the effects that stay Gaussian leave each value below the truth. A `rough` answer errs upwards."""
        return np.zeros(len(points))


def as_information(curvature: Floats, gradient: Floats, is_logarithm: Booleans) -> Floats:
    """Turn minus a Hessian in θ, (d, d), into a positive matrix that can scale a search's steps.

    For a single log SD, taking away twice the gradient gives Fisher's information. Any eigenvalue that is still
    negative changes its sign.
    """
    values, vectors = np.linalg.eigh(curvature - 2.0 * np.diag(gradient * is_logarithm))
    return np.asarray(vectors * np.abs(values) @ vectors.T)


class LocalObjective(Objective):
    """The objective for rows that are all in one layout. `report` is called after each evaluation.

    `jacobian`, (p, d), is a first guess at the slope in θ that `WarmStarts` learns for β's mean.
    """

    def __init__(
        self,
        conditional: Conditional,
        report: Callable[[], None] = lambda: None,
        jacobian: Floats | None = None,
        patience: float = math.inf,
    ) -> None:
        self.conditional = conditional
        self.patience = patience
        self.cost = conditional.cost
        self.exact = isinstance(conditional, ExactConditional)
        self.evaluations = 0
        self._report = report
        self._variance = conditional.parameters.variance
        self._fixed_prior = conditional.parameters.fixed.prior
        self._latest: Hyperparameters | None = None
        if jacobian is None:
            jacobian = np.zeros((len(conditional.parameters.fixed.names), len(self._variance.names)))
        self.starts = WarmStarts(conditional.pattern, jacobian)

    @property
    def sweeps(self) -> int:
        """The number of passes over the rows so far."""
        return self.conditional.sweeps

    @property
    def is_out_of_patience(self) -> bool:
        return self.conditional.spent > self.patience

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        clipped = np.clip(thetas, *self._variance.limits)
        are_within_limits = (clipped == thetas).all(axis=1)
        points = []
        for hyper, is_within_limits in zip(
            each_hyperparameters(self._variance, clipped), are_within_limits, strict=True
        ):
            if self._is_interruptible and self.is_out_of_patience:
                raise OutOfPatienceError
            self.evaluations += 1
            self._latest = hyper
            points.append(self._point_at(hyper, tolerance) if is_within_limits else Point.failed(hyper.theta))
        return points

    def _point_at(self, hyper: Hyperparameters, tolerance: float) -> Point:
        """Solve for q(α | θ) from the nearest earlier solution, and add the prior of θ to its bound."""
        try:
            solution = self.starts.solve(self.conditional, hyper, self._fixed_prior, hyper.theta, tolerance)
        except NotPositiveDefiniteError:
            return Point.failed(hyper.theta)
        value = solution.value + hyper.log_prior
        gradient = solution.gradient + hyper.log_prior_slope
        if not math.isfinite(value + gradient.sum()):
            return Point.failed(hyper.theta)
        point = Point(
            theta=hyper.theta,
            value=value,
            gradient=gradient,
            converged=solution.converged,
            beta_mean=solution.mean[self.conditional.pattern.fixed_span],
            beta_precision_root=solution.factorization.fixed_precision_root(),
            effects=self._summarise(solution),
        )
        self._report()
        return point

    def _summarise(self, solution: Solution) -> ConditionalSummary:
        """Summarise a solution, and keep its factorization while there is room."""
        summary = ConditionalSummary.of(solution)
        counted = 1 if self.evaluations <= _FIRST_POINTS else self.evaluations
        has_room = counted * len(solution.factorization.state()) <= _KEPT_FLOATS
        return summary if has_room else replace(summary, factorization=None)

    def refactorize(self, theta: Floats) -> Factorization:
        """The factorization at a θ whose summary had no room for it."""
        hyper = hyperparameters_at(self._variance, theta[None])[0]
        return self.conditional.solve(hyper, self._fixed_prior, self.starts.start(theta), TOLERANCE).factorization

    def level_moments(self, point: Point) -> list[LevelMoments]:
        pattern = self.conditional.pattern
        effects = point.known_effects()
        return [
            LevelMoments(
                factor=number,
                means=effects.mean[span].reshape(shape),
                covariance=effects.marginals[number].mean(axis=0),
                are_independent=self._variance.terms[number].among is None,
            )
            for number, (span, shape) in enumerate(zip(pattern.spans, pattern.shapes, strict=True))
        ]

    def linear_response(self, point: Point) -> tuple[float, int] | None:
        if self.conditional.averaging != Averaging.FREE:
            return None
        return point.known_effects().correction, self.conditional.pattern.lead_shape[0]

    def use_outer_quadrature(self) -> None:
        self.conditional = self.conditional.with_averaging(Averaging.NESTED)
        self.cost = self.conditional.cost

    def gaps(self, points: list[Point], rough: bool = False) -> Floats:
        def state_at(point: Point) -> tuple[Floats, Floats, Factorization]:
            effects = point.known_effects()
            return point.theta, effects.mean, effects.factorization or self.refactorize(point.theta)

        # The states are made one at a time, since there may be no room for all their factorizations.
        return np.zeros(len(points)) + gaps(self.conditional, map(state_at, points), rough)

    def information(self, point: Point) -> Floats:
        if self._variance.has_related_levels:
            return self._variance.with_held_curvature(self._observed_information(point))
        hyper = self._latest
        if hyper is None or hyper.theta is not point.theta:
            hyper = hyperparameters_at(self._variance, point.theta[None])[0]
        information = self.conditional.information(hyper, point.known_effects().marginals)
        return self._variance.with_held_curvature(information)

    def _observed_information(self, point: Point) -> Floats:
        """The information by forward differences of L's gradient, since no simple formula holds for related levels."""
        size = len(point.theta)
        step = _EXACT_STEP if self.exact else _STEP
        offsets = np.vstack([np.zeros(size), step * np.eye(size)])
        neighbours = each_hyperparameters(self._variance, point.theta + offsets)
        centre = next(neighbours)
        start = self.starts.start(point.theta)

        def solve(hyper: Hyperparameters, start: Quadratic | None) -> Solution:
            solution = self.conditional.solve(hyper, self._fixed_prior, start, _STEP_TOLERANCE)
            self._report()
            return solution

        try:
            if self.exact:
                gradient = point.gradient - centre.log_prior_slope
            else:  # the point itself was solved too loosely to be one end of a difference
                solution = solve(centre, start)
                gradient = solution.gradient
                start = solution.quadratic
            gradients_ahead = np.array([solve(hyper, start).gradient for hyper in neighbours])
        except NotPositiveDefiniteError:
            return np.zeros((size, size))
        slopes = (gradient - gradients_ahead) / step
        return as_information((slopes + slopes.T) / 2, gradient, self._variance.is_logarithm)
