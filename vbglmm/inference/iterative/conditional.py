"""q(α | θ) by expectation propagation over the rows, with no Cholesky factor of the crossed effects."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from scipy import linalg

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import RowLikelihood, newton_curvatures
from vbglmm.inference.conditional.base import LOG_TWO_PI, Conditional, Solution
from vbglmm.inference.conditional.line_search import backtrack, is_start_enough
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters
from vbglmm.inference.iterative import rows as passes
from vbglmm.inference.iterative.graph import Graph
from vbglmm.inference.iterative.skewness import Skewness, expand_pairs
from vbglmm.inference.sweep import Averaging, Quadratic
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.sweep.records import Likelihood
from vbglmm.inference.sweep.rules import make_rules
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.indirect.belief_propagation import BeliefPropagation
from vbglmm.linalg.indirect.cells import add_rows
from vbglmm.linalg.indirect.conjugate_gradients import ReducedSystem, eliminate_lead, in_lanes
from vbglmm.linalg.indirect.iterative import Unfilled
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

_MAX_STEPS, _MAX_NEWTON_STEPS = 150, 60  # safeguards: a handful of each is usual
_MAX_WARM_STEPS = 30  # by then the start was too far away, and a fresh one is quicker
_MIN_DAMPING = 0.05
_DIGITS = 6  # as in `make_rules`. The integrand is nearly the Gaussian itself, so its errors are far below their aim
_ROWS_A_TASK, _MAX_TASKS = 20_000, 32
_ROWS_AT_ONCE = 16_400  # few enough for the cache, and not a power of two, whose strides would collide there
_COLUMN_RESIDUAL = 1e-8  # squared, as a share of the dense unknown's precision given the others
_SETTLED = 1e-3  # of the tolerance: what each inner iteration may leave
_SHARE = 0.01  # of the first pass's change. While the sites still move, messages need be no better
_CALL_SECONDS, _TYPICAL_STEPS = 3e-3, 3.0


@dataclass(frozen=True)
class _RowSites:
    """The sites, at the predictors `eta` of α's `mean`, which leave out the offset.

    `regression` is as in `Unfilled`, and `precisions` are the dense unknowns' own. Both start the next solve.
    """

    mean: Floats
    eta: Floats
    weights: Floats
    slopes: Floats
    regression: Floats
    precisions: Floats | None = None


@dataclass(frozen=True)
class _Update:
    """What some sites give, with the `state` moved to its mean. `length` is that step's, in squared SDs."""

    state: _RowSites
    factorization: Unfilled
    step: Floats
    length: float
    log_determinant: float
    variances: Floats


class IterativeConditional(Conditional):
    """Starts each solve from the last one's sites. L is expectation propagation's estimate of log p(y | θ)."""

    def __init__(self, parameters: Parameters, graph: Graph) -> None:
        self.parameters, self.graph, self.pattern, self.response = parameters, graph, graph.pattern, graph.response
        self.layout = cast(Layout, graph)  # the inherited methods that serve here read only its response
        self.prior, self.averaging, self.sweeps = AlphaPrior(graph.pattern, parameters.variance), Averaging.GAUSSIAN, 0
        self.beliefs = BeliefPropagation(graph.pattern, graph.cells, graph.chains)
        self._state: _RowSites | None = None
        tasks = min(max(len(graph.response.y) // _ROWS_A_TASK, 1), _MAX_TASKS)
        bounds = np.searchsorted(graph.cells.starts, np.linspace(0, len(graph.response.y), tasks + 1))
        self._tasks = list(pairwise(bounds.tolist()))

    @property
    def cost(self) -> float:
        return (_CALL_SECONDS + self.graph.step_cost) * (1.0 if self.parameters.family.is_quadratic else _TYPICAL_STEPS)

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        family, last = self.parameters.family, self._state
        rows = family.rows(self.response, hyper.auxiliary)
        for state in [last, None] if last is not None else [None]:
            is_cold = state is None
            try:
                with np.errstate(all="ignore"):  # a wild step may overflow, and is then refused
                    if state is None:
                        self.beliefs.forget()
                        state = self._near_mode(rows, hyper, fixed)
                    elif family.is_quadratic:
                        state = self._expanded(rows, state)[1]
                    steps = _MAX_STEPS if is_cold else _MAX_WARM_STEPS
                    solution = self._propagate(state, rows, hyper, fixed, tolerance, steps)
                if solution.converged or is_cold:
                    return solution
            except NotPositiveDefiniteError:
                self.beliefs.forget()
        raise NotPositiveDefiniteError

    def covariance(self, hyper: Hyperparameters) -> Floats:
        """`Unfilled.covariance` for the last solution, which goes without it."""
        assert self._state is not None
        return self.beliefs.inverse(self._state.weights, hyper.precisions)

    def skewness(self, hyper: Hyperparameters) -> Skewness:
        """That of the last solution."""
        return expand_pairs(
            self.graph, self.covariance(hyper), self.beliefs.node_roots(hyper.precisions), *self._shapes
        )

    def log_curvatures(self, hypers: list[Hyperparameters]) -> Floats:
        """The log of the rows' total curvature at the last solution's predictors, under each of some θ."""
        assert self._state is not None
        every = slice(None, None, len(self._state.eta) // _ROWS_A_TASK + 1)
        eta, response = (self._state.eta + self.graph.offset)[every], self.response.take(every)
        rows = (self.parameters.family.rows(response, hyper.auxiliary) for hyper in hypers)
        return np.log([np.abs(each.at(eta + each.shift)[2]).sum() for each in rows])

    def _expanded(self, rows: RowLikelihood, state: _RowSites) -> tuple[float, _RowSites]:
        """The log-likelihood at the state's mean, and the sites that Newton's method would take there."""
        shifted, (slopes, weights) = state.eta + self.graph.offset + rows.shift, np.empty((2, len(state.eta)))

        def expand(first: int) -> float:
            own = slice(first, first + _ROWS_AT_ONCE)
            values, slopes[own], curvatures, *_ = rows.at(shifted[own], first)
            weights[own] = newton_curvatures(curvatures)
            return float(values.sum())

        value = sum(parallel_map(expand, range(0, len(shifted), _ROWS_AT_ONCE)))
        return value, replace(state, weights=weights, slopes=slopes)

    def _log_prior(self, mean: Floats, hyper: Hyperparameters, fixed: GaussianPrior) -> float:
        """Without the constant of the random effects."""
        penalty = self.prior.penalty_gradient(mean, hyper.precisions, None)
        return float(fixed.log_density(mean[self.pattern.fixed_span])) - 0.5 * float(mean @ penalty)

    def _near_mode(self, rows: RowLikelihood, hyper: Hyperparameters, fixed: GaussianPrior) -> _RowSites:
        """Sites from near the joint mode of α, by damped Newton steps from a constant predictor."""
        pattern, count = self.pattern, self.graph.count
        mean = np.concatenate([np.zeros(pattern.fixed_span.start), fixed.mean])
        eta = self._project(mean, np.empty((pattern.size, 0)), np.zeros(len(self.response.y)))
        best, state = self._expanded(rows, _RowSites(mean, eta, eta, eta, np.zeros((count, pattern.size - count))))
        best += self._log_prior(mean, hyper, fixed)

        def expand(start: _RowSites, end: _Update, length: float) -> tuple[float, _RowSites]:
            mean, eta = start.mean + length * end.step, start.eta + length * (end.state.eta - start.eta)
            value, trial = self._expanded(rows, replace(end.state, mean=mean, eta=eta))
            return value + self._log_prior(mean, hyper, fixed), trial

        for _ in range(0 if self.parameters.family.is_quadratic else _MAX_NEWTON_STEPS):
            found = self._gaussian(state, hyper, fixed, 1.0, None)
            is_in_reach = np.max(state.weights * (found.state.eta - state.eta) ** 2) < 1.0  # of each row's nodes
            if is_in_reach and is_start_enough(found.length, pattern.size):
                break
            if (trial := backtrack(partial(expand, state, found), best)) is None:
                break
            best, state = trial
        return state

    def _project(self, step: Floats, loadings: Floats, variances: Floats) -> Floats:
        """C @ step. The squares of C @ loadings are added to `variances`."""
        graph, moves = self.graph, np.empty(len(variances))
        columns = np.zeros((len(step), 1 + -(-loadings.shape[1] // LANES) * LANES))
        columns[:, 0], columns[:, 1 : 1 + loadings.shape[1]] = step, loadings
        arrays = graph.count, columns, moves, variances
        parallel_map(lambda cells: passes.project(graph.cells, graph.dense, cells[0], cells[1], *arrays), self._tasks)
        return moves

    def _assemble(self, state: _RowSites, hyper: Hyperparameters, fixed: GaussianPrior) -> tuple[Floats, Floats]:
        """The sparse unknowns' values, as in `Unfilled`, and the border of `add_border`, both with the prior."""
        graph, pattern, count = self.graph, self.pattern, self.graph.count
        values = self.prior.precision(np.zeros(pattern.entries), hyper.precisions, fixed)
        border = np.zeros((pattern.size, 1 + pattern.size - count))
        border[:, 0] = -self.prior.penalty_gradient(state.mean, hyper.precisions, fixed)
        small = (np.kron(np.eye(pattern.shapes[f][0]), hyper.precisions[f]) for f in pattern.order[graph.large :])
        border[count:, 1:] = linalg.block_diag(*small, fixed.precision)

        def sparse_part() -> None:
            add_rows(pattern, graph.cells, state.weights, values)
            eliminate_lead(pattern, values)

        _together(
            sparse_part, partial(passes.add_border, graph.cells, graph.dense, state.weights, state.slopes, border)
        )
        return values, border

    def _gaussian(
        self, state: _RowSites, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float, share: float | None
    ) -> _Update:
        """The Gaussian ∝ sites × prior. `share` is as in `settle`, and with None only the mean is found."""
        graph, count, lead = self.graph, self.graph.count, self.pattern.lead_size
        values, border = self._assemble(state, hyper, fixed)
        system = ReducedSystem(self.pattern, values, graph.large).prepared()
        solved, residuals = (
            np.column_stack([np.zeros(count), state.regression]),
            np.empty((count - lead, border.shape[1])),
        )
        cross, corner = border[:count, 1:], border[count:, 1:]
        precisions = 1e-2 * corner.diagonal() if state.precisions is None else state.precisions

        def solve(first: int) -> None:
            targets = np.append(_SETTLED * tolerance, _COLUMN_RESIDUAL * precisions)[None]
            found = system.solve(in_lanes(border[:count], first), in_lanes(solved, first), in_lanes(targets, first))
            for whole, part in zip((solved, residuals), found, strict=True):
                whole[:, first : first + LANES] = part[:, : whole.shape[1] - first]

        def settle() -> tuple[float, Floats]:
            if share is None:
                return math.nan, np.zeros(len(state.eta))
            return self.beliefs.settle(state.weights, hyper.precisions, _SETTLED * tolerance, share)

        solves = [partial(solve, first) for first in range(0, border.shape[1], LANES)]
        log_determinant, variances = _together(settle, *solves)[0]
        while True:
            regression = solved[:, 1:]
            # With the residuals, the Schur complement's error is second order in the regression's.
            schur = corner - cross.T @ regression - regression[lead:].T @ residuals[:, 1:]
            if not np.isfinite(schur).all() or (len(schur) and linalg.lapack.dpotrf(schur + schur.T)[1]):
                raise NotPositiveDefiniteError
            root = np.asarray(np.linalg.cholesky((schur + schur.T) / 2), float)
            if (root.diagonal() ** 2 > 0.1 * precisions).all():
                break
            precisions = root.diagonal() ** 2
            _together(*solves)
        unmeasured = np.empty(0), np.zeros(count), np.empty((count, 0))
        factorization = Unfilled(self.pattern, graph.large, values, regression, root, *unmeasured)
        step = factorization.loadings @ (border[:, 0] @ factorization.loadings)
        step[:count] += solved[:, 0]
        moves = self._project(step, factorization.loadings, variances)
        slopes, self.sweeps = state.slopes - state.weights * moves, self.sweeps + 1
        state = _RowSites(state.mean + step, state.eta + moves, state.weights, slopes, regression, root.diagonal() ** 2)
        log_determinant += 2.0 * float(np.log(root.diagonal()).sum())
        return _Update(state, factorization, step, float(step @ border[:, 0]), log_determinant, variances)

    def _marginals(self, factorization: Unfilled, hyper: Hyperparameters) -> list[Floats]:
        given_dense, marginals = self.beliefs.covariances(hyper.precisions), []
        for number, (span, shape) in enumerate(zip(self.pattern.spans, self.pattern.shapes, strict=True)):
            loadings = factorization.loadings[span].reshape(*shape, len(factorization.root))
            marginals.append(np.einsum("lik,ljk->lij", loadings, loadings) + given_dense.get(number, 0.0))
        return marginals

    def _match(self, found: _Update, likelihood: Likelihood) -> tuple[float, Floats, Floats]:
        """The three results of `match_moments`."""
        state, starts, rules = found.state, self.graph.cells.starts, make_rules(1.0, _DIGITS)
        changes = np.empty((4, len(state.eta)))
        derivatives = np.empty((len(state.eta) if likelihood.extras else 0, 1 + likelihood.extras))
        arrays = state.eta, found.variances, state.weights, state.slopes, changes, derivatives

        def match(cells: tuple[int, int]) -> float:
            work = np.empty((passes.WORK_ROWS, rules.effect_nodes.shape[1]))
            return passes.match_moments(likelihood, rules, int(starts[cells[0]]), int(starts[cells[1]]), *arrays, work)

        if not math.isfinite(value := sum(parallel_map(match, self._tasks))):
            raise NotPositiveDefiniteError
        return value, changes, derivatives

    def _propagate(
        self,
        state: _RowSites,
        rows: RowLikelihood,
        hyper: Hyperparameters,
        fixed: GaussianPrior,
        tolerance: float,
        steps: int,
    ) -> Solution:
        """Renew all the sites at once until the Gaussian stops moving. Aitken's rule damps any oscillation."""
        family, pattern = self.parameters.family, self.pattern
        offset = np.add(self.graph.offset, rows.shift, out=np.empty(len(state.eta)))
        likelihood = Likelihood(rows.address, rows.data, rows.extras, float(family.sharpness(hyper.auxiliary)), offset)
        found = self._gaussian(state, hyper, fixed, tolerance, 0.0 if family.is_quadratic else _SHARE)
        # Exact sites leave only the error of the regression, which is in proportion to the step.
        while family.is_quadratic and 10.0 * _COLUMN_RESIDUAL * found.length > _SETTLED * tolerance:
            before, found = found.length, self._gaussian(found.state, hyper, fixed, tolerance, 0.0)
            if not found.length < 0.1 * before:
                raise NotPositiveDefiniteError
        marginals, (value, changes, derivatives) = (
            self._marginals(found.factorization, hyper),
            self._match(found, likelihood),
        )
        converged, damping, previous = family.is_quadratic, 1.0, None
        for _ in range(steps):
            if converged:
                break
            state, earlier = found.state, _variances(marginals, found.factorization)
            state = replace(
                state, weights=state.weights + damping * changes[0], slopes=state.slopes + damping * changes[1]
            )
            try:
                trial = self._gaussian(state, hyper, fixed, tolerance, _SHARE)
                marginals, (value, changes, derivatives) = (
                    self._marginals(trial.factorization, hyper),
                    self._match(trial, likelihood),
                )
            except NotPositiveDefiniteError:
                if damping <= _MIN_DAMPING:
                    raise
                self.beliefs.forget()
                damping, previous = max(damping / 4.0, _MIN_DAMPING), None
                continue
            found, after = trial, _variances(marginals, trial.factorization)
            widening = np.log(after / earlier) / math.sqrt(2.0)
            converged = 0.5 * (found.length + float(widening @ widening)) < tolerance * damping**2
            step = np.concatenate([*(found.step[span] for span in pattern.spans), found.step[pattern.fixed_span]])
            residual, used = np.concatenate([step / np.sqrt(after), widening]) / damping, damping
            if previous is not None:
                change = residual - previous[0]
                damping = min(
                    max(-previous[1] * float(previous[0] @ change) / float(change @ change + 1e-300), _MIN_DAMPING), 1.0
                )
            previous = residual, used

        self._state, self._shapes, mean = found.state, (changes[2:], found.variances), found.state.mean
        constant, by_family = family.constant(self.response, hyper.auxiliary)
        by_family = np.array(by_family, float) + np.asarray(family.chain(self.response, hyper.auxiliary, derivatives))
        value += float(constant.sum()) + self._log_prior(mean, hyper, fixed)
        value += 0.5 * (len(fixed.mean) * LOG_TWO_PI - found.log_determinant)
        value += 0.5 * sum(m * log for (m, _), log in zip(pattern.shapes, hyper.log_determinants, strict=True))
        moments = [self.prior.second_moment(number, mean, own, np.empty(0)) for number, own in enumerate(marginals)]
        gradient = self.theta_gradient(hyper, moments, by_family)
        return Solution(hyper, value, gradient, mean, found.factorization, marginals, converged)


def _variances(marginals: list[Floats], factorization: Unfilled) -> Floats:
    """Of each factor's effects, and then of β."""
    fixed = factorization.loadings[factorization.pattern.fixed_span]
    return np.concatenate([*(np.einsum("lii->li", each).ravel() for each in marginals), np.sum(fixed**2, axis=1)])


def _together(*tasks: Callable[[], Any]) -> list[Any]:
    return parallel_map(lambda task: task(), tasks)
