"""The log posterior of θ, L(θ) + log p(θ), as the thing that `structured` explores."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import Conditional, ExactConditional, Solution
from vbglmm.inference.conditional.prior import Variances, expand
from vbglmm.inference.conditional.starts import WarmStarts
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError

TOLERANCE = 2e-3  # nats left in q(α | θ), which is a twentieth of an SD in its mean before the last step is taken
_KEPT_FLOATS = 25_000_000  # in factorizations, which is 200 MB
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


class Objective(Protocol):
    """What exploring θ needs, whether the rows are in one place or in pieces."""

    @property
    def cost(self) -> float:
        """Roughly the seconds that an evaluation takes, from sizes alone so that results never depend on a clock."""

    @property
    def exact(self) -> bool:
        """Whether values are free of quadrature error, so that their small differences can be trusted."""

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        """Evaluate a batch (N, d)."""

    def information(self, point: Point) -> Floats:
        """Roughly minus the Hessian of L at a point."""


@dataclass(frozen=True)
class Snapshot:
    """What is kept of a `Solution`. `factorization` is None where there was no room for it."""

    mean: Floats
    marginals: list[Floats]
    factorization: Factorization | None
    lead_covariance: Floats | None
    lead_third: Floats | None
    correction: float

    @classmethod
    def of(cls, solution: Solution) -> "Snapshot":
        lead = solution.lead_covariance, solution.lead_third
        bare = solution.factorization.restore(
            solution.factorization.pattern, solution.factorization.state()
        )  # without its caches
        return cls(solution.mean, solution.marginals, bare, *lead, solution.correction)


class LocalObjective:
    """The objective for rows that are all in one layout. `report` is called after each evaluation."""

    def __init__(self, conditional: Conditional, report: Callable[[], None] = lambda: None) -> None:
        self.conditional, self._report = conditional, report
        shape = len(conditional.parameters.fixed.names), len(conditional.parameters.variance.names)
        self.starts = WarmStarts(conditional.pattern, np.zeros(shape))
        self.evaluations, self.exact = 0, isinstance(conditional, ExactConditional)
        self._latest: Variances | None = None

    @property
    def cost(self) -> float:
        return self.conditional.cost

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        conditional, pattern, points = self.conditional, self.conditional.pattern, []
        variance = conditional.parameters.variance
        safe = np.clip(thetas, *variance.limits)
        for variances, is_safe in zip(expand(variance, safe), (safe == thetas).all(axis=1), strict=True):
            self.evaluations, self._latest = self.evaluations + 1, variances
            try:
                if not is_safe:
                    raise NotPositiveDefiniteError
                start = self.starts.nearest(variances.theta)
                solution = conditional.solve(variances, conditional.parameters.fixed.prior, start, tolerance)
            except NotPositiveDefiniteError:
                points.append(Point.failed(variances.theta))
                continue
            self.starts.add(solution, variances.theta)
            value, gradient = solution.value + variances.log_prior, solution.gradient + variances.log_prior_slope
            if not math.isfinite(value + gradient.sum()):
                points.append(Point.failed(variances.theta))
                continue
            beta = solution.mean[pattern.fixed_span], solution.factorization.fixed_precision_root()
            points.append(Point(variances.theta, value, gradient, solution.converged, *beta, self._snapshot(solution)))
            self._report()
        return points

    def _snapshot(self, solution: Solution) -> Snapshot:
        snapshot, floats = Snapshot.of(solution), self.evaluations * len(solution.factorization.state())
        has_room = self.evaluations <= _ALWAYS_KEPT or floats <= _KEPT_FLOATS
        return snapshot if has_room else replace(snapshot, factorization=None)

    def refactorize(self, theta: Floats) -> Factorization:
        """The factorization at a θ whose snapshot had no room for it."""
        parameters = self.conditional.parameters
        variances, start = expand(parameters.variance, theta[None])[0], self.starts.nearest(theta)
        return self.conditional.solve(variances, parameters.fixed.prior, start, TOLERANCE).factorization

    def information(self, point: Point) -> Floats:
        variances = self._latest
        if variances is None or variances.theta is not point.theta:
            variances = expand(self.conditional.parameters.variance, point.theta[None])[0]
        return self.conditional.information(variances, point.detail.marginals)
