"""The log posterior of θ under the iterative solver, corrected for the loops of the graph."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import Solution
from vbglmm.inference.conditional.prior import Hyperparameters, hyperparameters_at
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.loops import Loops, measure_loops
from vbglmm.inference.iterative.skewness import Skewness
from vbglmm.inference.objective import TOLERANCE, ConditionalSummary, LocalObjective, Point
from vbglmm.inference.theta import Mode, find_mode
from vbglmm.linalg.base import lead_covariances
from vbglmm.linalg.indirect.iterative import Unfilled

_STEP = 1e-3  # in θ, for the slope of the rows' curvature
_LONGEST_STEP, _STEP_SDS = 0.05, 2.0  # for the slope of the pairs' term, which must show above the sites' own error
_NEAR, _MAX_ROUNDS = 0.03, 4  # in θ: after a longer move, the errors are measured again
_LOOPS_LEFT, _PAIRS_LEFT = 0.03, 0.1  # the share of each correction that it was found to leave


class IterativeObjective(LocalObjective):
    """The conditional's value, plus c + g · tanh(θ - θ₀) once `mode` has measured its error c and gradient g at θ₀.

    The error is nearly linear across the posterior. The tanh keeps it from swamping a prior in the tails.
    """

    conditional: IterativeConditional

    def __init__(self, conditional: IterativeConditional, report: Callable[[], None]) -> None:
        super().__init__(conditional, report)
        self.exact, size = conditional.parameters.family.is_quadratic, len(conditional.parameters.variance.names)
        self._origin, self._error = np.zeros((2, size))
        self._inflations: dict[int, Floats] = {}
        self._bearings = np.empty((conditional.graph.count, 0))
        self._skewness: Skewness | None = None
        self._last: Solution | None = None
        self.diagnostics: dict[str, float] = {}

    @property
    def floats_a_cell(self) -> int:
        pattern, count = self.conditional.pattern, self.conditional.graph.count
        return 2 * pattern.entries + pattern.size * (pattern.size - count + 4) + self._bearings.size

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        points, constant = [], self._skewness.value if self._skewness else 0.0
        for point in super().evaluate(thetas, tolerance):
            bend = np.tanh(point.theta - self._origin)
            value, gradient = constant + float(self._error @ bend), self._error * (1.0 - bend**2)
            points.append(replace(point, value=point.value + value, gradient=point.gradient + gradient))
        return points

    def _summarise(self, solution: Solution) -> ConditionalSummary:
        self._last, marginals, lead = solution, list(solution.marginals), self.conditional.pattern.order[0]
        covariances = self.conditional.beliefs.covariances(solution.hyper.precisions)
        widenings = self._skewness.widenings if self._skewness else {}
        for number, inflation in self._inflations.items():
            share = inflation - 1.0 + widenings.get(number, 0.0)
            marginals[number] = marginals[number] + share[:, None, None] * covariances[number]
        if self._skewness is None:
            return ConditionalSummary(solution.mean, marginals, None)
        residual = lead_covariances([solution.factorization])[0] * (1.0 + widenings[lead])[:, None, None]
        third = self._skewness.third * np.sqrt(np.einsum("lii->li", covariances[lead]))
        return ConditionalSummary(solution.mean, marginals, None, residual, third)

    def _solve(self, theta: Floats) -> tuple[Hyperparameters, Unfilled]:
        conditional = self.conditional
        if self._last is None or not np.array_equal(self._last.hyper.theta, theta):
            hyper, self._last = hyperparameters_at(conditional.parameters.variance, theta[None])[0], None
            self._last = conditional.solve(hyper, conditional.parameters.fixed.prior, None, TOLERANCE)
            self._report()
        assert isinstance(self._last.factorization, Unfilled)
        return self._last.hyper, self._last.factorization

    def refactorize(self, theta: Floats) -> Unfilled:
        hyper, factorization = self._solve(theta)
        covariances = self.conditional.beliefs.covariances(hyper.precisions)
        excess = [
            ((own - 1.0)[:, None] * np.einsum("lii->li", covariances[f])).ravel() for f, own in self._inflations.items()
        ]
        covariance = self.conditional.covariance(hyper)
        return replace(factorization, covariance=covariance, excess=np.concatenate(excess), bearings=self._bearings)

    def _measure_loops(self, mode: Mode, seed: int) -> Loops:
        conditional, theta, size = self.conditional, mode.point.theta, len(mode.point.theta)
        hyper, factorization = self._solve(theta)
        stencil = hyperparameters_at(conditional.parameters.variance, theta + _STEP * np.eye(size + 1, size, -1))
        logs, covariances = conditional.log_curvatures(stencil), conditional.beliefs.covariances(hyper.precisions)
        return measure_loops(factorization, covariances, hyper, (logs[1:] - logs[0]) / _STEP, mode.curvature, seed)

    def _measure_pairs(self, mode: Mode) -> tuple[Skewness | None, Floats]:
        """What the pairs of rows add, and its gradient by differences."""
        theta = mode.point.theta
        if self.exact:
            return None, np.zeros(len(theta))
        steps = np.minimum(_STEP_SDS * np.sqrt(mode.covariance.diagonal()), _LONGEST_STEP)
        centre = self.conditional.skewness(self._solve(theta)[0])
        values = np.array([self.conditional.skewness(self._solve(theta + step)[0]).value for step in np.diag(steps)])
        return centre, (values - centre.value) / steps

    def mode(self, seed: int) -> Mode:
        """Find the peak, measure the errors there, and find it again."""
        variance = self.conditional.parameters.variance
        mode = find_mode(self, variance.typical(), variance.is_logarithm)
        for _ in range(_MAX_ROUNDS):
            theta, covariance, sds = mode.point.theta, mode.covariance, np.sqrt(mode.covariance.diagonal())
            loops, (self._skewness, pairs) = self._measure_loops(mode, seed), self._measure_pairs(mode)
            move = np.abs(covariance @ (loops.gradient + pairs - self._error))
            self._origin, self._error, self._inflations = theta, loops.gradient + pairs, loops.inflations
            self._bearings = loops.bearings
            again = find_mode(self, theta, variance.is_logarithm, mode.curvature)
            mode = replace(again, history=mode.history + again.history[1:])
            if not (unsettled := move / sds * (move > np.maximum(_NEAR, 0.3 * sds))).any():
                break
        by_loops, by_pairs = np.abs(covariance @ loops.gradient) / sds, np.abs(covariance @ pairs) / sds
        error = np.linalg.norm([loops.errors, _LOOPS_LEFT * by_loops, _PAIRS_LEFT * by_pairs, unsettled], axis=0)
        figures = {"solver_error": error, "loop_correction": by_loops, "skewness_correction": by_pairs}
        self.diagnostics = {name: float(values.max(initial=0.0)) for name, values in figures.items()}
        return mode
