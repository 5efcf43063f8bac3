"""q(α | θ) for a response that is not Gaussian, by natural-gradient steps that must raise the bound."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import RowLikelihood, newton_curvatures
from vbglmm.inference.conditional.acceleration import Anderson
from vbglmm.inference.conditional.base import LOG_TWO_PI, Conditional, ExactConditional, Solution
from vbglmm.inference.conditional.line_search import backtrack, is_start_enough
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.conditional.propagated import PropagatedConditional
from vbglmm.inference.sweep import Averaging, Quadratic, Sweep
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.sweep.records import Likelihood, SparseGaussian
from vbglmm.inference.sweep.visit import OUTER_NODES
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

MAX_FREE_EFFECTS = 3  # a product rule over more effects a group costs too much
_MAX_ITERATIONS = 60  # a safeguard: a loop that is getting anywhere ends in a fraction of these
_MAX_JOINT_STEPS = 25  # a handful is usual, so by then they are falling off a ridge, and `_alternate` takes over
_ROWS_AT_ONCE = 4100  # few enough for the cache, and not a power of two, whose strides would collide there
_SHORTEST_STEP = 1e-4  # the iterations left could not add such steps up to anything
_QUADRATURE_ERROR = 2e-5  # of a value of the bound, relative to it: each group's error adds up with one sign
_SLOW_SHARE, _NEARLY_LINEAR = 0.02, 10.0  # extrapolation pays if a step leaves more of the gain, and fewer nats
_MAX_OFF_CENTRE, _MAX_MISFIT = 0.3, 0.15  # of a group's nodes, in its SDs and its log SD: its rule still integrates it
_MAX_START_STEP = 1e3  # in a lead effect. It is short in SDs only because the likelihood is flat there
_MIN_RELAXATION = 0.02  # Aitken's rule gives nearly zero when two steps are unrelated, which would stall it
_ROW_SECONDS, _NODE_SECONDS = 2e-7, 1.5e-8  # a sweep's cost for each row, and for each of that row's nodes
_TYPICAL_NODES, _TYPICAL_SWEEPS = 6, 3.0  # for each effect of a group, and for each warm solve
_POOR_START = 5.0  # nats a row. Kernels are measured from about their best value, and a fair start loses one or less


@dataclass(frozen=True)
class _State:
    """A Gaussian over α: its mean, the likelihood's part of its precision, and the whole precision factorised."""

    mean: Floats
    precision: Floats
    factorization: Factorization


@dataclass(frozen=True)
class _Visit:
    """A sweep at a state: the solution it gives, the state that it proposes, and how far away that is."""

    state: _State
    value: float
    solution: Solution
    proposal: _State
    residual: Floats
    distance: float
    mean_gain: float

    def improves_on(self, other: "_Visit") -> bool:
        """Near the optimum quadrature error can hide a rise in the bound, and then a shorter step is the evidence."""
        noise = 1.0 + _QUADRATURE_ERROR * abs(self.value)
        return self.value > other.value or (self.value > other.value - noise and self.distance < other.distance)


class IteratedConditional(Conditional):
    """The lead effects are free-form if a level has few enough of them."""

    _latest: tuple[bytes, RowLikelihood, Likelihood, float, Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}  # it holds an address in this process

    def _first_averaging(self) -> Averaging:
        return Averaging.FREE if 1 <= self.pattern.lead_shape[1] <= MAX_FREE_EFFECTS else Averaging.GAUSSIAN

    @property
    def cost(self) -> float:
        nodes = _TYPICAL_NODES ** self.pattern.lead_shape[1] if self.averaging >= Averaging.FREE else 1
        nodes *= OUTER_NODES if self.averaging == Averaging.NESTED else 1
        return _TYPICAL_SWEEPS * (super().cost + len(self.layout.response.y) * (_ROW_SECONDS + _NODE_SECONDS * nodes))

    def likelihood(self, auxiliary: Floats) -> tuple[RowLikelihood, Likelihood, float, Floats]:
        """The family's rows at these parameters, the sweep's form of them, and the constant with its gradient."""
        if self._latest is None or self._latest[0] != auxiliary.tobytes():
            family, response = self.parameters.family, self.layout.response
            rows, (constant, gradient) = family.rows(response, auxiliary), family.constant(response, auxiliary)
            likelihood = self.sweeper.likelihood(rows, family.sharpness(auxiliary))
            self._latest = auxiliary.tobytes(), rows, likelihood, float(constant.sum()), np.array(gradient, float)
        return self._latest[1:]

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        if start is not None:
            try:
                factorization, step, _ = self.newton_step(start, hyper.precisions, fixed)
                state, span = _State(start.point + step, start.precision, factorization), self.pattern.fixed_span
                if (solution := self._iterate(state, hyper, fixed, tolerance)).converged:
                    return replace(solution, beta_moved=solution.mean[span] - state.mean[span])
            except NotPositiveDefiniteError:
                pass  # the start was too far away
        return self._iterate(self._near_mode(hyper, fixed), hyper, fixed, tolerance)

    def _near_mode(self, hyper: Hyperparameters, fixed: GaussianPrior) -> _State:
        """A state near the joint mode of α, by damped Newton steps from a weighted regression on the linked response.

        Where that regression extrapolates wildly, as with a long-tailed covariate or response, they start from the
        constant predictor instead.
        """
        family, pattern, precisions = self.parameters.family, self.pattern, hyper.precisions
        rows, likelihood, *_ = self.likelihood(hyper.auxiliary)
        eta = family.predictor(family.starting_mean(self.layout.response))
        weights = _curvatures(rows, eta - self.layout.offset + likelihood.offset)
        constant = np.concatenate([np.zeros(pattern.fixed_span.start), fixed.mean])
        regression, _ = self.least_squares(weights, eta, constant)

        def expand_at(start: Floats, step: Floats | float = 0.0, length: float = 1.0) -> tuple[float, Quadratic]:
            sweep = self.sweeper.at_point(likelihood, point := start + length * step)
            self.sweeps += 1
            value = sweep.value + float(fixed.log_density(point[pattern.fixed_span]))
            return value - 0.5 * float(point @ self.prior.penalty_gradient(point, precisions, None)), sweep.quadratic

        best, quadratic = expand_at(constant, self.newton_step(regression, precisions, fixed)[1])
        if not best > -_POOR_START * len(eta):
            best, quadratic = max(expand_at(constant), (best, quadratic), key=lambda pair: pair[0])
        per_unit = family.per_unit(hyper.auxiliary)
        for _ in range(_MAX_ITERATIONS):
            factorization, step, distance = self.newton_step(quadratic, precisions, fixed)
            is_near = is_start_enough(distance, pattern.size)
            if is_near and np.abs(step[: pattern.lead_size]).max(initial=0.0) * per_unit < _MAX_START_STEP:
                return _State(quadratic.point + step, quadratic.precision, factorization)
            if (trial := backtrack(partial(expand_at, quadratic.point, step), best)) is None:
                break
            best, quadratic = trial
        return _State(quadratic.point, quadratic.precision, factorization)

    def _iterate(self, state: _State, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> Solution:
        best = self._visit(state, hyper, fixed, tolerance)
        history, length, slow = Anderson(), 1.0, False
        for _ in range(_MAX_JOINT_STEPS):
            if best.solution.converged or length < _SHORTEST_STEP:
                break
            if length == 1.0:
                history.add(best.residual, best.proposal.mean, best.proposal.precision)
            extrapolated = slow and length == 1.0 and len(history) > 1
            try:
                state = best.proposal
                if extrapolated or length < 1.0:
                    mean, precision = history.extrapolate() if extrapolated else _between(best.state, state, length)
                    total = self.prior.precision(precision, hyper.precisions, fixed)
                    state = _State(mean, precision, self.solver.factorize(total))
                visit = self._visit(state, hyper, fixed, tolerance)
                better = visit.improves_on(best)
            except NotPositiveDefiniteError:
                better = False
            if better:
                slow = visit.distance > _SLOW_SHARE * best.distance and visit.distance < _NEARLY_LINEAR
                best, length = visit, min(1.0, 2.0 * length)
            else:
                history.clear()
                length = length if extrapolated else length / (2.0 if length == 1.0 else 4.0)
        return (best if best.solution.converged else self._alternate(best, hyper, fixed, tolerance)).solution

    def _alternate(self, visit: _Visit, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> _Visit:
        """The slow and sure iteration, for when only a vague prior bounds some coefficient.

        With all counts zero in a level, the bound has a long curved ridge on which mean + variance / 2 is constant.
        Moving both at once falls off it. Optimising the mean before each change of the covariance follows it.
        """
        best, length, before = self._best_mean(visit, hyper, fixed, tolerance), 0.5, None
        for _ in range(_MAX_ITERATIONS):
            if best.solution.converged or length < _SHORTEST_STEP:
                break
            widening = best.proposal.factorization.log_scales - best.state.factorization.log_scales
            if before is not None:  # Aitken's rule, since whole steps would alternate about the optimum
                change = widening - before
                length = min(
                    max(-length * float(before @ change) / float(change @ change + 1e-300), _MIN_RELAXATION), 1.0
                )
            try:
                precision = _between(best.state, best.proposal, length)[1]
                factorization = self.solver.factorize(self.prior.precision(precision, hyper.precisions, fixed))
                trial = self._visit(_State(best.proposal.mean, precision, factorization), hyper, fixed, tolerance)
                trial = self._best_mean(trial, hyper, fixed, tolerance)
            except NotPositiveDefiniteError:
                trial = best
            if trial is not best and trial.improves_on(best):
                best, before = trial, widening
            else:
                length, before = length / 4.0, None
        return best

    def _best_mean(self, best: _Visit, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> _Visit:
        """Newton's method on the mean alone, to a thousandth of the tolerance so that it cannot mask the covariance."""
        length = 1.0
        for _ in range(_MAX_ITERATIONS):
            if best.mean_gain < 1e-3 * tolerance or length < 1e-3:
                break
            state = replace(best.state, mean=_between(best.state, best.proposal, length)[0])
            trial = self._visit(state, hyper, fixed, tolerance)
            if trial.value > best.value or (trial.value > best.value - 1e-3 and trial.mean_gain < 0.5 * best.mean_gain):
                best, length = trial, 1.0
            else:
                length /= 4.0
        return best

    def _visit(self, state: _State, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> _Visit:
        pattern, precisions = self.pattern, hyper.precisions
        _, likelihood, constant, constant_gradient = self.likelihood(hyper.auxiliary)
        inverse = state.factorization.inverse()
        lead_precision = np.empty((0, 0)) if pattern.lead is None else precisions[pattern.lead]
        gaussian = SparseGaussian(state.mean, state.factorization.lead_roots, inverse)
        sweep = self.sweeper.run(self.averaging, likelihood, gaussian, np.ascontiguousarray(lead_precision))
        self.sweeps += 1
        value, marginals, moments = self._bound(state, inverse, sweep, hyper, fixed)
        if not math.isfinite(value):
            raise NotPositiveDefiniteError

        # A free-form effect adapts within the sweep, so its Gaussian need only put the nodes in about the right place.
        # Its own gradient is then just quadrature error, which no step would remove.
        free = pattern.lead_size if self.averaging >= Averaging.FREE else 0
        factorization, step, distance = self.newton_step(sweep.quadratic, precisions, fixed, free)
        proposal = _State(sweep.quadratic.point + step, sweep.quadratic.precision, factorization)
        widening = factorization.log_scales - state.factorization.log_scales
        residual = np.concatenate([step[free:] * factorization.scales[free:], math.sqrt(2.0) * widening[free:]])
        misplaced = max(sweep.largest_move / _MAX_OFF_CENTRE, np.abs(widening[:free]).max(initial=0.0) / _MAX_MISFIT)
        gain = 0.5 * distance + float(widening[free:] @ widening[free:])
        by_family = self.parameters.family.chain(self.layout.response, hyper.auxiliary, sweep.groups.slopes)
        solution = Solution(
            hyper,
            value + constant + 0.5 * distance,
            self.theta_gradient(hyper, moments, constant_gradient + np.asarray(by_family)),
            proposal.mean,
            factorization,
            marginals,
            gain < tolerance and misplaced < 1.0,
            sweep.quadratic,
        )
        if free:
            covariance, third = sweep.groups.covariance, sweep.groups.third
            solution = replace(solution, lead_covariance=covariance, lead_third=third, correction=sweep.correction)
        # Misplaced nodes count towards the distance only enough to break a tie.
        return _Visit(state, value, solution, proposal, residual, gain + 1e-3 * misplaced**2, 0.5 * distance)

    def _bound(
        self, state: _State, inverse: Floats, sweep: Sweep, hyper: Hyperparameters, fixed: GaussianPrior
    ) -> tuple[float, list[Floats], list[Floats]]:
        """The bound less the family's constant, and each factor's covariances and Σ E[b bᵀ].

        The sweep has integrated free-form effects against their prior. The other unknowns add E log p - E log q here.
        """
        pattern, span = self.pattern, self.pattern.fixed_span
        free = pattern.lead_size if self.averaging >= Averaging.FREE else 0
        value = sweep.value + sweep.correction + float(fixed.log_density(state.mean[span]))
        value -= 0.5 * float(np.vdot(fixed.precision, pattern.fixed_block(inverse)))
        value += 0.5 * (pattern.size - free + (pattern.size - span.start) * LOG_TWO_PI)
        value -= 0.5 * state.factorization.log_determinant(slice(free, None))
        marginals, moments = [], []
        for number, precision in enumerate(hyper.precisions):
            is_lead = number == pattern.lead
            marginals.append(sweep.groups.marginal if is_lead else self.pattern.level_blocks(inverse, number))
            moments.append(
                sweep.second_moment if is_lead else self.prior.second_moment(number, state.mean, marginals[-1], inverse)
            )
            value += 0.5 * pattern.shapes[number][0] * hyper.log_determinants[number]
            if not (is_lead and free):
                value -= 0.5 * float(np.vdot(precision, moments[-1]))
        return value, marginals, moments


def _between(start: _State, end: _State, length: float) -> list[Floats]:
    return [start.mean + length * (end.mean - start.mean), start.precision + length * (end.precision - start.precision)]


def _curvatures(rows: RowLikelihood, eta: Floats) -> Floats:
    """Each row's weight in a Newton step, at a shifted η."""
    starts = range(0, len(eta), _ROWS_AT_ONCE)
    return np.concatenate(
        [newton_curvatures(rows.at(eta[start : start + _ROWS_AT_ONCE], start)[2]) for start in starts]
    )


def make_conditional(
    parameters: Parameters, layout: Layout, solver: str, total_groups: int | None = None
) -> Conditional:
    """The conditional solver that suits the model."""
    approximate = PropagatedConditional if parameters.variance.has_related_levels else IteratedConditional
    kind = ExactConditional if parameters.family.is_quadratic else approximate
    return kind(parameters, layout, solver, total_groups)
