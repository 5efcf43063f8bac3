"""A model's joint posterior, laid out for the compiled density."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.model import Model
from vbglmm.sampler.cost import Workload, should_freeze, should_integrate
from vbglmm.sampler.density import GRADIENT, POSITION, Density, Metric, Precision, Work, evaluate_states
from vbglmm.sampler.elimination import UNKNOWN
from vbglmm.sampler.likelihood import LogLikelihood
from vbglmm.sampler.settings import RoughDraws
from vbglmm.sampler.tape import VALUE, Recorder, evaluate
from vbglmm.sampler.triangle import Triangle
from vbglmm.sampler.unknowns import Unknowns

_THETA_PROBE = 0.125  # a step in θ that changes a curvature by far more than its rounding error, and yet is local
_QUADRATIC_PROBES = 3  # random ones. A likelihood that is not Gaussian all but surely fails the first
_WILD = 10.0  # nats a row below the best rough draw. Such a draw is up a wall, whose curvature would swamp the rest
_RIDGE = 0.01  # keeps a regression on θ finite where the draws hardly vary


class RowTerms(NamedTuple):
    """The log-likelihood at one draw, with each row's slope in η and its curvature, (n,) each."""

    value: float
    slope: Floats
    curvature: Floats


class Evaluated(NamedTuple):
    """n draws (n, d + size), with their positions and gradients, (n, dimension) each, and their log densities."""

    draws: Floats
    positions: Floats
    gradients: Floats
    values: Floats


class JointPosterior:
    """Builds a `Density` about some rough draws, and evaluates it.

    The elements of θ that are `known` are left out: here θ means the `count` others, and α has `size` elements.
    `rough_draws` has the rough draws as (θ, α). If it `is_marginal`, the sampler integrates α out.
    """

    def __init__(self, model: Model, rough: RoughDraws, known: Mapping[int, float]) -> None:
        variance = model.parameters.variance
        self.model = model
        self._known = {**variance.known, **known}
        self._free = [place for place in range(len(variance.names)) if place not in self._known]
        self.count = len(self._free)
        theta = rough.theta[:, self._free]
        self._centre = np.median(theta, axis=0)

        recorder = Recorder(self.count)
        symbols = recorder.symbols(self.whole_theta(recorder.theta))
        self.unknowns = Unknowns(model, np.median(rough.beta, axis=0), symbols)
        self.size = self.unknowns.size
        auxiliary = [recorder.column(each) for each in symbols[0, variance.auxiliary_span]]
        self._likelihood = LogLikelihood(model, self.unknowns.columns, self.unknowns.offset, recorder, symbols)
        prior, theta_term = self.unknowns.prior(recorder)
        self._tape = recorder.tape()
        self.rough_draws = self._without_wild(np.hstack([theta, self.unknowns.join(rough.beta, rough.effects)]))
        self._powers = self._weight_powers([place for place in auxiliary if place < self.count])

        design = abs(self.unknowns.columns)
        ties = sparse.csc_array((np.ones(len(prior.row)), (prior.row, prior.column)), (self.size + 1,) * 2)
        self._triangle = Triangle(design.T @ design + ties[:-1, :-1])
        self._reach = self._choose_reach()
        whole = self._workload(self._triangle.ends)
        self.workload = self._workload(self._reach)
        self.is_marginal = should_integrate(whole, self.workload) and self._is_quadratic()
        # Where updates are frozen, β's prior is weighted with the data, or else a pivot could turn negative.
        moving = int(np.sum(prior.column < self.unknowns.fixed.start))
        if self.is_marginal:
            self._reach = self._triangle.ends
            self.workload = whole.without_rows()
            moving = len(prior.row)
            theta_term += model.rows / 2 * np.sum(self._powers * (recorder.theta[0] - self._centre))
        self._theta_term = recorder.column(theta_term)
        self._tape = recorder.tape()
        self._precision = Precision(*prior, self._triangle.locate(prior.row, prior.column), moving)
        self._elimination = self._triangle.elimination(self._reach)

    def whole_theta(self, theta: Floats) -> Floats:
        """θ with its known elements put back, along the last axis."""
        whole = np.empty((*theta.shape[:-1], self.count + len(self._known)), theta.dtype)
        whole[..., self._free] = theta
        whole[..., list(self._known)] = list(self._known.values())
        return whole

    def _row_terms(self, draws: Floats) -> Iterator[RowTerms]:
        work = self._likelihood.new_work()
        for draw in draws:
            registers = evaluate(self._tape, draw[: self.count])
            value, (slope, curvature) = self._likelihood.at(work, registers, draw[self.count :])
            yield RowTerms(value, slope, curvature)

    def _without_wild(self, draws: Floats) -> Floats:
        values = np.nan_to_num([terms.value for terms in self._row_terms(draws)], nan=-np.inf)
        return draws[values >= values.max() - _WILD * (self.model.rows + 10)]

    def _origin(self) -> Floats:
        """The draw, (1, d + size), with the rough draws' median θ and β, and no effects."""
        return np.append(self._centre, np.zeros(self.size))[None]

    def _weight_powers(self, places: list[int]) -> Floats:
        """κ, such that the rows' curvature goes about as exp(κ · θ). For a Gaussian's log sigma it is -2.

        It is zero except at the `places` of the family's parameters.
        """
        draws = np.tile(self.rough_draws.mean(axis=0), (len(places) + 1, 1))
        draws[1 + np.arange(len(places)), places] += _THETA_PROBE
        totals = np.log([np.maximum(terms.curvature, 0.0).sum() for terms in self._row_terms(draws)])
        powers = np.zeros(self.count)
        powers[places] = np.nan_to_num((totals[1:] - totals[0]) / _THETA_PROBE, posinf=0.0, neginf=0.0)
        return powers.round(10)

    def _is_quadratic(self) -> bool:
        """Whether the log-likelihood is n κ · θ / 2 - exp(κ · θ) times a weighted sum of squares, to rounding error.

        The probes move θ and α whatever the rough draws do, since those may be all alike.
        """
        origin = next(self._row_terms(self._origin()))
        if not (origin.curvature > 0.0).all():
            return False
        residuals = origin.slope / origin.curvature
        origin_squares = residuals**2 @ origin.curvature
        tolerance = min(1e-7 + 1e-13 * origin_squares, 1e-3)
        information = self.unknowns.columns.power(2).T @ origin.curvature
        steps = np.append(np.full(self.count, _THETA_PROBE), np.where(information > 0.0, information, np.inf) ** -0.5)
        noise = np.random.default_rng(0).standard_normal((_QUADRATIC_PROBES, len(steps)))
        probes = self.rough_draws[0] + steps * noise
        for probe, terms in zip(probes, self._row_terms(probes), strict=True):
            log_weight = (probe[: self.count] - self._centre) @ self._powers
            curvature = np.exp(log_weight) * origin.curvature
            squares = (residuals - self.unknowns.columns @ probe[self.count :]) ** 2 @ curvature
            expected = origin.value + (origin_squares + self.model.rows * log_weight - squares) / 2
            if not (abs(terms.value - expected) < tolerance and np.allclose(terms.curvature, curvature, 1e-9, 0.0)):
                return False
        return True

    def _workload(self, reach: Integers) -> Workload:
        listed_updates, panel_updates, panel_entries = self._triangle.count_updates(reach)
        return Workload(
            rows=self.model.rows,
            has_family_parameters=bool(self.model.parameters.variance.auxiliary),
            design_entries=self.unknowns.columns.nnz,
            unknowns=self.size,
            entries=len(self._triangle.indices),
            listed_updates=listed_updates,
            panel_updates=panel_updates,
            panel_entries=panel_entries,
        )

    def _choose_reach(self) -> Integers:
        """For each column, the position from which its updates are frozen. Those within a level always move with θ."""
        reach = self._triangle.ends.copy()
        for span, levels, width in self.unknowns.leading_terms():
            if not should_freeze(levels, self._workload(reach)):
                return reach
            reach[span] = self._triangle.pivots[span] + np.tile(np.arange(width, 0, -1), levels)
        fixed = self.unknowns.fixed
        if (reach < self._triangle.ends)[: fixed.start].all():  # then nothing that moves with θ reaches β's columns
            reach[fixed] = self._triangle.pivots[fixed] + 1
        return reach

    def new_work(self) -> Work:
        vectors = np.zeros((4, self.size + 1))
        vectors[UNKNOWN, -1] = -1.0
        matrix = np.zeros((2, len(self._triangle.indices)))
        return Work(self._tape.registers.copy(), matrix, vectors, self._likelihood.new_work())

    def target(self, draws: Floats, metric: Metric) -> Density:
        """The density, with α whitened by the quadratic that best fits the log-likelihood over some draws."""
        if self.is_marginal:
            draws = self._origin()
        theta = draws[:, : self.count].mean(axis=0)
        data, powers = self._quadratic(draws)
        precision = self._precision
        prior = precision.coefficient * evaluate(self._tape, theta)[VALUE, precision.source]
        moving = precision.moving
        data += totals_by(precision.place[moving:], prior[moving:], len(data))
        typical = data + totals_by(precision.place[:moving], prior[:moving], len(data))
        self._triangle.add_frozen_updates(self._reach, typical, data)
        return Density(
            dimension=self.count + len(metric.shift),
            is_marginal=self.is_marginal,
            metric=metric,
            steps=self._tape.steps,
            theta_term=self._theta_term,
            powers=powers,
            log_weight=-float(powers @ theta),
            precision=precision,
            elimination=self._elimination,
            data=data,
            rows=self._likelihood.rows,
        )

    def _quadratic(self, draws: Floats) -> tuple[Floats, Floats]:
        """The likelihood's part of the matrix, from each row's mean slope and curvature, and its weight's powers."""
        slope = np.zeros(self.model.rows)
        curvature = np.zeros(self.model.rows)
        totals = np.zeros(len(draws))
        for number, terms in enumerate(self._row_terms(draws)):
            if np.isfinite(terms.slope).all() and np.isfinite(terms.curvature).all():
                slope += terms.slope / len(draws)
                curvature += terms.curvature / len(draws)
                totals[number] = np.maximum(terms.curvature, 0.0).sum()
        curvature = np.maximum(curvature, 0.0)

        columns = self.unknowns.columns
        gram = sparse.coo_array(sparse.tril(columns.T @ (columns * curvature[:, None])))
        mean_predictor = columns @ draws[:, self.count :].mean(axis=0)
        data = np.zeros(len(self._triangle.indices))
        data[self._triangle.locate(gram.row, gram.col)] = gram.data
        data[self._triangle.ends - 1] = columns.T @ (slope + curvature * mean_predictor)
        if self.is_marginal:
            data[-1] = np.sum(slope**2 / curvature)
        return data, self._regressed_powers(draws[totals > 0.0, : self.count], totals[totals > 0.0])

    def _regressed_powers(self, theta: Floats, totals: Floats) -> Floats:
        """The powers, corrected by a regression of the log of the rows' total curvature on θ.

        Larger SDs, for example, push binary rows to where they have less.
        """
        if len(theta) <= 2 * self.count:
            return self._powers
        theta = theta - theta.mean(axis=0)
        unexplained = np.log(totals) - theta @ self._powers
        gram = theta.T @ theta + _RIDGE * np.eye(self.count)
        return self._powers + np.linalg.solve(gram, theta.T @ (unexplained - unexplained.mean()))

    def at_draws(self, target: Density, draws: Floats) -> Evaluated:
        """Evaluate the density at some draws."""
        metric = target.metric
        positions = np.zeros((len(draws), target.dimension))
        positions[:, : self.count] = np.linalg.solve(metric.root, (draws[:, : self.count] - metric.centre).T).T
        return self._evaluate(target, positions, np.ascontiguousarray(draws), from_draws=True)

    def at_positions(self, target: Density, positions: Floats) -> Evaluated:
        """Evaluate the density at some positions. If α is integrated out, the draws have its conditional mean."""
        return self._evaluate(target, positions, np.zeros((len(positions), self.count + self.size)), from_draws=False)

    def _evaluate(self, target: Density, positions: Floats, draws: Floats, *, from_draws: bool) -> Evaluated:
        states = np.zeros((len(draws), 2, target.dimension))
        states[:, POSITION] = positions
        values = np.empty(len(draws))
        evaluate_states(target, self.new_work(), states, draws, from_draws, values)
        return Evaluated(draws, states[:, POSITION], states[:, GRADIENT], values)
