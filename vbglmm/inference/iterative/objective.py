"""The log posterior of θ under the iterative solver, corrected for the graph's loops and for pairs of rows."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import Solution
from vbglmm.inference.conditional.prior import Hyperparameters, hyperparameters_at
from vbglmm.inference.iterative.conditional import IterativeConditional
from vbglmm.inference.iterative.loops import Loops, measure_loops
from vbglmm.inference.iterative.pairs import PairCorrection
from vbglmm.inference.objective import TOLERANCE, ConditionalSummary, LocalObjective, Point
from vbglmm.inference.theta import Mode, find_mode
from vbglmm.linalg.base import lead_covariances
from vbglmm.linalg.indirect.iterative import IterativeFactorization
from vbglmm.policy import BUDGETS

_CURVATURE_STEP = 1e-3  # in θ, for the slope of the rows' curvature, which has no error of iteration
_PAIR_STEP_SDS = 2.0  # in posterior SDs, for the slope of the pair correction, which must show above the sites' error
_LONGEST_PAIR_STEP = 0.05  # in θ, over which that correction is linear
_NEAR = 0.03  # in θ. After a longer move of the mode, the corrections are measured again
_NEAR_SDS = 0.3  # but not after one of fewer posterior SDs than this
_MAX_ROUNDS = 4  # of measuring. One or two is usual, and whatever move is left counts as error
_LOOPS_LEFT = 0.03  # the share of the loop correction that comparisons with the exact solver found it to leave
_PAIRS_LEFT = 0.1  # the same, of the pair correction


class IterativeObjective(LocalObjective):
    """The conditional's value, plus c + g · tanh(θ - θ₀) once `mode` has measured its error c and gradient g at θ₀.

    The error is nearly linear across the posterior. The tanh keeps it from swamping a prior in the tails.
    """

    conditional: IterativeConditional

    def __init__(
        self, conditional: IterativeConditional, report: Callable[[], None], patience: float = math.inf
    ) -> None:
        super().__init__(conditional, report, patience=patience)
        self.exact = conditional.has_exact_sites
        self.diagnostics: dict[str, float] = {}
        size = len(conditional.parameters.variance.names)
        self._origin = np.zeros(size)
        self._error_slope = np.zeros(size)
        self._loops = Loops(np.zeros(size), np.zeros(size), {}, np.empty((conditional.graph.sparse_size, 0)))
        self._pairs: PairCorrection | None = None
        self._last: Solution | None = None

    @property
    def floats_a_cell(self) -> int:
        """Roughly the floats that `Effects` holds for each support point."""
        pattern = self.conditional.pattern
        return (
            2 * pattern.entries + pattern.size * (self.conditional.graph.dense_size + 4) + self._loops.directions.size
        )

    def evaluate(self, thetas: Floats, tolerance: float = TOLERANCE) -> list[Point]:
        constant = self._pairs.value if self._pairs else 0.0
        points = []
        for point in super().evaluate(thetas, tolerance):
            bend = np.tanh(point.theta - self._origin)
            error = constant + float(self._error_slope @ bend)
            slope = self._error_slope * (1.0 - bend**2)
            points.append(replace(point, value=point.value + error, gradient=point.gradient + slope))
        return points

    def _summarise(self, solution: Solution) -> ConditionalSummary:
        """The solution's moments, with the levels widened by the loops and the pairs, and skewed by the pairs.

        Its factorization takes one more pass of messages. That saves solving again, so it is kept while there is room.
        """
        self._last = solution
        covariances = self.conditional.level_covariances(solution.hyper)
        widenings = self._pairs.widenings if self._pairs else {}
        marginals = list(solution.marginals)
        for number, inflation in self._loops.inflations.items():
            share = inflation - 1.0 + widenings.get(number, 0.0)
            marginals[number] = marginals[number] + share[:, None, None] * covariances[number]
        has_room = self.evaluations * self.floats_a_cell <= BUDGETS.support_values
        are_loops_measured = bool(self._loops.inflations)
        factorization = self.refactorize(solution.hyper.theta) if has_room and are_loops_measured else None
        if self._pairs is None:
            return ConditionalSummary(solution.mean, marginals, factorization)
        lead = self.conditional.pattern.order[0]
        lead_covariance = lead_covariances([solution.factorization])[0] * (1.0 + widenings[lead])[:, None, None]
        lead_third = self._pairs.third * np.sqrt(np.einsum("lii->li", covariances[lead]))
        return ConditionalSummary(solution.mean, marginals, factorization, lead_covariance, lead_third)

    def _solve(self, theta: Floats) -> tuple[Hyperparameters, IterativeFactorization]:
        """Bring the conditional to θ, unless it is there already."""
        if self._last is None or not np.array_equal(self._last.hyper.theta, theta):
            parameters = self.conditional.parameters
            hyper = hyperparameters_at(parameters.variance, theta[None])[0]
            self._last = None  # so that a failure leaves no claim to be at the old θ
            self._last = self.conditional.solve(hyper, parameters.fixed.prior, None, TOLERANCE)
            self._report()
        assert isinstance(self._last.factorization, IterativeFactorization)
        return self._last.hyper, self._last.factorization

    def refactorize(self, theta: Floats) -> IterativeFactorization:
        hyper, factorization = self._solve(theta)
        covariances = self.conditional.level_covariances(hyper)
        loop_variances = [
            ((inflation - 1.0)[:, None] * np.einsum("lii->li", covariances[number])).ravel()
            for number, inflation in self._loops.inflations.items()
        ]
        return replace(
            factorization,
            covariance=self.conditional.covariance(hyper),
            loop_variances=np.concatenate(loop_variances),
            loop_directions=self._loops.directions,
        )

    def _measure_loops(self, mode: Mode, seed: int) -> Loops:
        theta = mode.point.theta
        hyper, factorization = self._solve(theta)
        stencil = np.vstack([theta, theta + _CURVATURE_STEP * np.eye(len(theta))])
        logs = self.conditional.log_curvatures(hyperparameters_at(self.conditional.parameters.variance, stencil))
        weight_slopes = (logs[1:] - logs[0]) / _CURVATURE_STEP
        covariances = self.conditional.level_covariances(hyper)
        return measure_loops(factorization, covariances, hyper, weight_slopes, mode.curvature, seed)

    def _pairs_at(self, theta: Floats) -> PairCorrection:
        hyper, _ = self._solve(theta)
        return self.conditional.pair_correction(hyper)

    def _measure_pairs(self, mode: Mode) -> tuple[PairCorrection | None, Floats]:
        """The pair correction at the mode, and its gradient by differences. Exact sites need none."""
        theta = mode.point.theta
        if self.exact:
            return None, np.zeros(len(theta))
        steps = np.minimum(_PAIR_STEP_SDS * np.sqrt(mode.covariance.diagonal()), _LONGEST_PAIR_STEP)
        centre = self._pairs_at(theta)
        values = np.array([self._pairs_at(theta + step).value for step in np.diag(steps)])
        return centre, (values - centre.value) / steps

    def mode(self, seed: int) -> Mode:
        """Find the peak, measure the errors there, and find it again. This fills in `diagnostics`."""
        variance = self.conditional.parameters.variance
        mode = find_mode(self, variance.typical(), variance.is_logarithm)
        for _ in range(_MAX_ROUNDS):
            covariance = mode.covariance
            sds = np.sqrt(covariance.diagonal())
            self._loops = self._measure_loops(mode, seed)
            self._pairs, pair_slope = self._measure_pairs(mode)
            slope = self._loops.gradient + pair_slope
            move = np.abs(covariance @ (slope - self._error_slope))
            self._origin = mode.point.theta
            self._error_slope = slope
            again = find_mode(self, mode.point.theta, variance.is_logarithm, mode.curvature)
            mode = replace(again, history=mode.history + again.history[1:])
            unsettled = np.where(move > np.maximum(_NEAR, _NEAR_SDS * sds), move / sds, 0.0)
            if self.is_out_of_patience or not unsettled.any():
                break
        by_loops = np.abs(covariance @ self._loops.gradient) / sds
        by_pairs = np.abs(covariance @ pair_slope) / sds
        error = np.linalg.norm([self._loops.errors, _LOOPS_LEFT * by_loops, _PAIRS_LEFT * by_pairs, unsettled], axis=0)
        figures = {"solver_error": error, "loop_correction": by_loops, "skewness_correction": by_pairs}
        self.diagnostics = {name: float(values.max(initial=0.0)) for name, values in figures.items()}
        return mode
