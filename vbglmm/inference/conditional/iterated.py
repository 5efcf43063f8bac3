"""q(α | θ) for a response that is not Gaussian, by natural-gradient steps that must raise the bound."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import RowLikelihood, newton_curvatures
from vbglmm.inference.conditional.acceleration import Anderson, aitken_length
from vbglmm.inference.conditional.base import LOG_TWO_PI, TYPICAL_SWEEPS, Conditional, Solution
from vbglmm.inference.conditional.correlated import CorrelatedConditional
from vbglmm.inference.conditional.exact import ExactConditional
from vbglmm.inference.conditional.factored import FactoredConditional, FactoredStep
from vbglmm.inference.conditional.joint_mode import JointPoint, approach_mode
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.conditional.related import RelatedConditional
from vbglmm.inference.sweep import Averaging, Quadratic, Sweep
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.sweep.records import MAX_FREE_EFFECTS, Likelihood, SparseGaussian
from vbglmm.inference.sweep.visit import OUTER_NODES
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

# The start.
_ROWS_AT_ONCE = 4100  # few enough for the cache, and not a power of two, whose strides would collide there
_POOR_START = 5.0  # nats a row. Kernels are measured from about their best value, and a fair start loses one or less
_MAX_START_STEP = 1e3  # in a lead effect. It is short in SDs only because the likelihood is flat there

# The steps in the mean and the covariance together.
_MAX_JOINT_STEPS = 25  # a handful is usual, so by then they are falling off a ridge, and `_alternate` takes over
_SHORTEST_STEP = 1e-4  # the iterations left could not add such steps up to anything
_QUADRATURE_ERROR = 2e-5  # of a value of the bound, relative to it: each group's error adds up with one sign
_SLOW_SHARE = 0.02  # extrapolation pays for its factorization if a step leaves more of the distance than this
_NEARLY_LINEAR = 10.0  # nats from the optimum, within which the iteration is linear enough to extrapolate
_MAX_OFF_CENTRE = 0.3  # of a group's nodes, in its SDs: its rule still integrates it
_MAX_MISFIT = 0.15  # likewise, of the nodes' spread, in the log of its SD
_TIE_BREAK = 1e-3  # the weight of misplaced nodes in a distance, where they should only break a tie

# The steps in each by turns.
_MAX_ITERATIONS = 60  # a safeguard: a loop that is getting anywhere ends in a fraction of these
_MIN_RELAXATION = 0.02  # Aitken's rule gives nearly zero when two steps are unrelated, which would stall it
_MEAN_TOLERANCE = 1e-3  # as a share of the tolerance, so that the mean's error cannot mask the covariance's
_SHORTEST_MEAN_STEP = 1e-3  # a Newton step that must be cut further is lost in quadrature error
_MEAN_NOISE = 1e-3  # nats that such a step may seem to lose, if it halves what is left to gain

# The estimate of a solve's cost.
_ROW_SECONDS = 2e-7  # in a sweep
_NODE_SECONDS = 1.5e-8  # for each node of each row
_TYPICAL_NODES = 6  # for each effect of a group


class FamilyRows(NamedTuple):
    """A family at one value of its parameters: its rows, the sweep's form of them, and its part that is free of η."""

    rows: RowLikelihood
    likelihood: Likelihood
    constant: float
    constant_gradient: Floats


@dataclass(frozen=True)
class _State:
    """A Gaussian over α: its mean, the likelihood's part of its precision, and the whole precision factorised."""

    mean: Floats
    precision: Floats
    factorization: Factorization


@dataclass(frozen=True)
class _Evaluation:
    """What one sweep at a `state` found.

    Attributes:
        bound: The bound at the state, without the family's constant.
        solution: What to return if the iteration stops here.
        proposal: The state after a whole step.
        residual: That step in well-scaled coordinates: the means in SDs, and the log SDs.
        distance: Roughly the nats that the whole step would gain.
        mean_gain: The part of that which the mean's step gains.
    """

    state: _State
    bound: float
    solution: Solution
    proposal: _State
    residual: Floats
    distance: float
    mean_gain: float

    def improves_on(self, other: "_Evaluation") -> bool:
        """Near the optimum quadrature error can hide a rise in the bound, and then a shorter step is the evidence."""
        noise = 1.0 + _QUADRATURE_ERROR * abs(self.bound)
        return self.bound > other.bound or (self.bound > other.bound - noise and self.distance < other.distance)

    def mean_after(self, length: float) -> Floats:
        """The mean after a share `length` of the step."""
        return self.state.mean + length * (self.proposal.mean - self.state.mean)

    def precision_after(self, length: float) -> Floats:
        """The likelihood's part of the precision after a share `length` of the step."""
        return self.state.precision + length * (self.proposal.precision - self.state.precision)


class IteratedConditional(FactoredConditional):
    """Maximises the bound, with the lead effects free-form if a level has few enough of them."""

    def __init__(
        self,
        parameters: Parameters,
        layout: Layout,
        solver: str,
        total_groups: int | None = None,
        digits: int | None = None,
    ) -> None:
        super().__init__(parameters, layout, solver, total_groups, digits)
        if 1 <= self.pattern.lead_shape[1] <= MAX_FREE_EFFECTS:
            self.averaging = Averaging.FREE
        self._latest: tuple[bytes, FamilyRows] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}  # it holds an address in this process

    @property
    def free_size(self) -> int:
        """The number of unknowns that are free-form. They come first in α."""
        return self.pattern.lead_size if self.averaging >= Averaging.FREE else 0

    @property
    def cost(self) -> float:
        nodes = _TYPICAL_NODES ** self.pattern.lead_shape[1] if self.averaging >= Averaging.FREE else 1
        if self.averaging == Averaging.NESTED:
            nodes *= OUTER_NODES
        return TYPICAL_SWEEPS * (super().cost + len(self.response.y) * (_ROW_SECONDS + _NODE_SECONDS * nodes))

    @property
    def spent(self) -> float:
        """A hard model may need a hundred times the typical nodes, so those are counted."""
        without_nodes = self.sweeps * (super().cost + len(self.response.y) * _ROW_SECONDS)
        return without_nodes + self.sweeper.evaluations * _NODE_SECONDS

    def likelihood(self, auxiliary: Floats) -> FamilyRows:
        """The family at these values of its parameters. The latest is kept, since a solve asks at every sweep."""
        key = auxiliary.tobytes()
        if self._latest is None or self._latest[0] != key:
            family = self.parameters.family
            rows = family.rows(self.response, auxiliary)
            likelihood = self.sweeper.likelihood(rows, family.sharpness(auxiliary))
            constant, gradient = family.constant(self.response, auxiliary)
            self._latest = key, FamilyRows(rows, likelihood, float(constant.sum()), np.array(gradient, float))
        return self._latest[1]

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        if start is not None:
            try:
                factorization, step, _ = self.newton_step(start, hyper.precisions, fixed)
                state = _State(start.point + step, start.precision, factorization)
                solution = self._iterate(state, hyper, fixed, tolerance)
                if solution.converged:
                    beta = self.pattern.fixed_span
                    return replace(solution, beta_moved=solution.mean[beta] - state.mean[beta])
            except NotPositiveDefiniteError:
                pass  # the start was too far away
        return self._iterate(self._cold_state(hyper, fixed), hyper, fixed, tolerance)

    def _cold_state(self, hyper: Hyperparameters, fixed: GaussianPrior) -> _State:
        """A state near the joint mode of α, which is approached from a weighted regression on the linked response.

        Where that regression extrapolates wildly, as with a long-tailed covariate or response, the approach is from the
        prior mean instead.
        """
        family = self.parameters.family
        rows, likelihood, _, _ = self.likelihood(hyper.auxiliary)

        def expand(point: Floats) -> JointPoint[Quadratic]:
            sweep = self.sweeper.at_point(likelihood, point)
            self.sweeps += 1
            return JointPoint(sweep.value + self.prior.log_density(point, hyper.precisions, fixed), sweep.quadratic)

        def solve(quadratic: Quadratic) -> FactoredStep:
            return self.newton_step(quadratic, hyper.precisions, fixed)

        def advance(quadratic: Quadratic, newton: FactoredStep, length: float) -> JointPoint[Quadratic]:
            return expand(quadratic.point + length * newton.step)

        def is_safe_step(quadratic: Quadratic, newton: FactoredStep) -> bool:
            longest = np.abs(newton.step[: self.pattern.lead_size]).max(initial=0.0)
            return bool(longest * family.per_unit(hyper.auxiliary) < _MAX_START_STEP)

        linked = family.predictor(family.starting_mean(self.response))
        weights = _newton_weights(rows, linked - self.layout.offset + likelihood.offset)
        prior_mean = self.prior_mean(fixed)
        regression = self.least_squares(weights, linked, prior_mean).quadratic
        first = expand(prior_mean + solve(regression).step)
        if not first.log_density > -_POOR_START * len(linked):
            first = max(expand(prior_mean), first, key=lambda trial: trial.log_density)
        quadratic, newton, is_safe = approach_mode(first, solve, advance, is_safe_step)
        mean = quadratic.point + newton.step if is_safe else quadratic.point
        return _State(mean, quadratic.precision, newton.factorization)

    def _state(self, mean: Floats, precision: Floats, hyper: Hyperparameters, fixed: GaussianPrior) -> _State:
        """The state with this mean, and this part of its precision from the likelihood."""
        return _State(mean, precision, self.solver.factorize(self.prior.precision(precision, hyper.precisions, fixed)))

    def _iterate(self, state: _State, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> Solution:
        """Step in the mean and the covariance together. Shorten a step that fails, and extrapolate slow ones."""
        best = self._evaluate(state, hyper, fixed, tolerance)
        history = Anderson()
        length = 1.0
        is_slow = False
        for _ in range(_MAX_JOINT_STEPS):
            if best.solution.converged or length < _SHORTEST_STEP:
                break
            if length == 1.0:
                history.add(best.residual, best.proposal.mean, best.proposal.precision)
            is_extrapolated = is_slow and length == 1.0 and len(history) > 1
            try:
                if is_extrapolated:
                    mean, precision = history.extrapolate()
                    state = self._state(mean, precision, hyper, fixed)
                elif length < 1.0:
                    state = self._state(best.mean_after(length), best.precision_after(length), hyper, fixed)
                else:
                    state = best.proposal
                trial = self._evaluate(state, hyper, fixed, tolerance)
            except NotPositiveDefiniteError:
                trial = None
            if trial is not None and trial.improves_on(best):
                is_slow = _SLOW_SHARE * best.distance < trial.distance < _NEARLY_LINEAR
                best = trial
                length = min(1.0, 2.0 * length)
            else:
                history.clear()
                if not is_extrapolated:  # otherwise the plain step has yet to be tried
                    length /= 2.0 if length == 1.0 else 4.0
        if not best.solution.converged:
            best = self._alternate(best, hyper, fixed, tolerance)
        return best.solution

    def _alternate(
        self, start: _Evaluation, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float
    ) -> _Evaluation:
        """The slow and sure iteration, for when only a vague prior bounds some coefficient.

        With all counts zero in a level, the bound has a long curved ridge on which mean + variance / 2 is constant.
        Moving both at once falls off it. Optimising the mean before each change of the covariance follows it.
        """
        best = self._optimise_mean(start, hyper, fixed, tolerance)
        length = 0.5
        before: Floats | None = None  # the narrowing that the last step proposed, if that step was taken
        for _ in range(_MAX_ITERATIONS):
            if best.solution.converged or length < _SHORTEST_STEP:
                break
            narrowing = best.proposal.factorization.log_scales - best.state.factorization.log_scales
            if before is not None:  # whole steps would alternate about the optimum
                length = aitken_length(length, before, narrowing, _MIN_RELAXATION)
            try:
                state = self._state(best.proposal.mean, best.precision_after(length), hyper, fixed)
                trial = self._optimise_mean(self._evaluate(state, hyper, fixed, tolerance), hyper, fixed, tolerance)
            except NotPositiveDefiniteError:
                trial = None
            if trial is not None and trial.improves_on(best):
                best = trial
                before = narrowing
            else:
                length /= 4.0
                before = None
        return best

    def _optimise_mean(
        self, best: _Evaluation, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float
    ) -> _Evaluation:
        """Newton's method on the mean alone, with the covariance held."""
        length = 1.0
        for _ in range(_MAX_ITERATIONS):
            if best.mean_gain < _MEAN_TOLERANCE * tolerance or length < _SHORTEST_MEAN_STEP:
                break
            trial = self._evaluate(replace(best.state, mean=best.mean_after(length)), hyper, fixed, tolerance)
            is_nearer = trial.bound > best.bound - _MEAN_NOISE and trial.mean_gain < 0.5 * best.mean_gain
            if trial.bound > best.bound or is_nearer:
                best = trial
                length = 1.0
            else:
                length /= 4.0
        return best

    def _evaluate(self, state: _State, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> _Evaluation:
        """Sweep the rows under a state, and find the step that they propose."""
        lead = self.pattern.lead
        family_rows = self.likelihood(hyper.auxiliary)
        inverse = state.factorization.inverse()
        lead_precision = np.empty((0, 0)) if lead is None else np.ascontiguousarray(hyper.precisions[lead])
        gaussian = SparseGaussian(state.mean, state.factorization.lead_roots, inverse)
        sweep = self.sweeper.run(self.averaging, family_rows.likelihood, gaussian, lead_precision)
        self.sweeps += 1
        marginals, moments = self._factor_moments(state, inverse, sweep)
        bound = self._bound(state, inverse, sweep, moments, hyper, fixed)
        if not math.isfinite(bound):
            raise NotPositiveDefiniteError

        # A free-form effect adapts within the sweep, so its Gaussian need only put the nodes in about the right place.
        # Its own gradient is then just quadrature error, which no step would remove.
        free = self.free_size
        factorization, step, squared_length = self.newton_step(sweep.quadratic, hyper.precisions, fixed, free)
        proposal = _State(sweep.quadratic.point + step, sweep.quadratic.precision, factorization)
        narrowing = factorization.log_scales - state.factorization.log_scales
        residual = np.concatenate([step[free:] * factorization.scales[free:], math.sqrt(2.0) * narrowing[free:]])
        misplaced = max(sweep.largest_move / _MAX_OFF_CENTRE, np.abs(narrowing[:free]).max(initial=0.0) / _MAX_MISFIT)
        mean_gain = 0.5 * squared_length
        gain = mean_gain + float(narrowing[free:] @ narrowing[free:])

        by_rows = self.parameters.family.chain(self.response, hyper.auxiliary, sweep.groups.slopes)
        solution = Solution(
            hyper,
            value=bound + family_rows.constant + mean_gain,
            gradient=self.theta_gradient(hyper, moments, family_rows.constant_gradient + np.asarray(by_rows)),
            mean=proposal.mean,
            factorization=factorization,
            marginals=marginals,
            converged=gain < tolerance and misplaced < 1.0,
            quadratic=sweep.quadratic,
            lead_covariance=sweep.groups.covariance if free else None,
            lead_third=sweep.groups.third if free else None,
            correction=sweep.correction,
        )
        return _Evaluation(state, bound, solution, proposal, residual, gain + _TIE_BREAK * misplaced**2, mean_gain)

    def _factor_moments(self, state: _State, inverse: Floats, sweep: Sweep) -> tuple[list[Floats], list[Floats]]:
        """By factor, each level's covariance, and Σ E[b bᵀ] over the levels. The lead factor's come from the sweep."""
        marginals = []
        moments = []
        for number in range(len(self.pattern.shapes)):
            if number == self.pattern.lead:
                marginals.append(sweep.groups.marginal)
                moments.append(sweep.second_moment)
            else:
                marginals.append(self.pattern.level_blocks(inverse, number))
                moments.append(self.prior.second_moment(number, state.mean, marginals[-1], inverse))
        return marginals, moments

    def _bound(
        self,
        state: _State,
        inverse: Floats,
        sweep: Sweep,
        moments: list[Floats],
        hyper: Hyperparameters,
        fixed: GaussianPrior,
    ) -> float:
        """The bound, without the family's constant.

        The sweep has integrated free-form effects against their prior. The other unknowns add E log p - E log q here.
        """
        pattern = self.pattern
        free = self.free_size
        bound = sweep.value + sweep.correction + float(fixed.log_density(state.mean[pattern.fixed_span]))
        bound -= 0.5 * float(np.vdot(fixed.precision, pattern.fixed_block(inverse)))
        bound += 0.5 * (pattern.size - free + len(fixed.mean) * LOG_TWO_PI)
        bound -= 0.5 * state.factorization.log_determinant(slice(free, None))
        for number, moment in enumerate(moments):
            bound += 0.5 * pattern.shapes[number][0] * hyper.log_determinants[number]
            if not (free and number == pattern.lead):
                bound -= 0.5 * float(np.vdot(hyper.precisions[number], moment))
        return bound


def _newton_weights(rows: RowLikelihood, shifted: Floats) -> Floats:
    """Each row's weight in a Newton step, at predictors that include the family's shift."""
    firsts = range(0, len(shifted), _ROWS_AT_ONCE)
    curvatures = (rows.at(shifted[first : first + _ROWS_AT_ONCE], first)[2] for first in firsts)
    return np.concatenate([newton_curvatures(each) for each in curvatures])


def make_conditional(
    parameters: Parameters, layout: Layout, solver: str, total_groups: int | None = None
) -> Conditional:
    """The conditional that suits the model, under the exact `solver` of that name."""
    if layout.correlated is not None:
        return CorrelatedConditional(parameters, layout, solver, total_groups)
    if parameters.family.is_quadratic:
        return ExactConditional(parameters, layout, solver, total_groups)
    if parameters.variance.has_related_levels:
        return RelatedConditional(parameters, layout, solver)
    return IteratedConditional(parameters, layout, solver, total_groups)
