"""A model's joint posterior, laid out for the compiled density."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.model import Model
from vbglmm.sampler.axes import CellAxes
from vbglmm.sampler.correlated import CorrelatedRows
from vbglmm.sampler.cost import Workload, error_seconds, row_evaluations, should_freeze, should_integrate
from vbglmm.sampler.coupled import CoupledLikelihood
from vbglmm.sampler.density import Density, PriorRuns, Work, evaluate_states
from vbglmm.sampler.elimination import UNKNOWN
from vbglmm.sampler.latent import LatentScale
from vbglmm.sampler.likelihood import Likelihood, LogLikelihood
from vbglmm.sampler.metric import GRADIENT, POSITION, Metric
from vbglmm.sampler.quadratics import Quadratics, RowTerms, Scaling, fit_quadratics
from vbglmm.sampler.row_groups import group_rows, one_group, peak_curvatures
from vbglmm.sampler.settings import RoughDraws
from vbglmm.sampler.tape import Recorder, evaluate
from vbglmm.sampler.triangle import Triangle
from vbglmm.sampler.unknowns import Unknowns
from vbglmm.sampler.warp import unwarp
from vbglmm.sampler.whitening import Whitening

_THETA_PROBE = 0.125  # a step in θ that changes a curvature by far more than its rounding error, and yet is local
_QUADRATIC_PROBES = 3  # random ones. A likelihood that is not Gaussian all but surely fails the first
_WILD = 10.0  # nats a row below the best rough draw. Such a draw is up a wall, whose curvature would swamp the rest


class Evaluated(NamedTuple):
    """n draws (n, d + size), with their positions and gradients, (n, dimension) each, and their log densities."""

    draws: Floats
    positions: Floats
    gradients: Floats
    values: Floats


class JointPosterior:
    """Builds a `Density` about some rough draws, and evaluates it.

    The elements of θ that are `known` are left out: here θ means the `count` others, with any thresholds' widths
    relative to the latent scale, and on the `CellAxes`. α has `size` elements. `rough_draws` has the rough draws as
    (θ, α). If it `is_marginal`, the sampler integrates α out.
    """

    def __init__(self, model: Model, rough: RoughDraws, known: Mapping[int, float]) -> None:
        variance = model.parameters.variance
        self.model = model
        self._known = {**variance.known, **known}
        self._free = [place for place in range(len(variance.names)) if place not in self._known]
        self.count = len(self._free)
        self._latent = LatentScale(model, set(self._known))
        self._axes = CellAxes(model, self._known)
        self.is_logarithm = (variance.is_logarithm & ~self._axes.is_cell)[self._free]
        theta = self._axes.to_cells(self._latent.relative(self._with_known(rough.theta[:, self._free])))[:, self._free]
        self._centre = np.median(theta, axis=0)

        recorder = self._recorder = Recorder(self.count)
        relative = self._with_known(recorder.theta)
        symbols = self._axes.from_cells(self._latent.absolute(relative))
        self.unknowns = Unknowns(model, np.median(rough.beta, axis=0), symbols)
        self.size = self.unknowns.size
        self._coupled = None
        if model.parameters.predictors is not None:
            self._coupled = CoupledLikelihood(model, self.unknowns, recorder, symbols)
        self._likelihood: Likelihood = self._coupled or LogLikelihood(
            model, self.unknowns.columns, self.unknowns.offset, recorder, symbols
        )
        self._prior, theta_term = self.unknowns.prior(recorder)
        theta_term += self._latent.log_jacobian(relative)
        self._tape = recorder.tape()
        self.rough_draws = self._without_wild(np.hstack([theta, self.unknowns.join(rough.beta, rough.effects)]))
        whole_centre = self.whole_theta(self._centre[None])[0]
        self._groups = one_group(model, whole_centre, is_latent=self._latent.varies)
        self._powers = self._axes.pull_back(self._groups.powers)[0, self._free]

        correlated = None if model.errors is None else CorrelatedRows(model, self.unknowns, recorder, symbols)
        if correlated is None:
            by_rows = self.unknowns.gram(abs(self.unknowns.columns), np.ones(model.rows))
        else:
            by_rows = correlated.graph()
        prior = self._prior
        ties = sparse.csc_array((np.ones(len(prior.row)), (prior.row, prior.column)), (self.size + 1,) * 2)
        self._triangle = Triangle(by_rows + ties[:-1, :-1])
        self._live_ends = self._choose_live_ends()
        whole = self._workload(self._triangle.ends)
        self.workload = self._workload(self._live_ends)
        self._correlated_parts = None if correlated is None else correlated.parts(self._triangle)
        self.is_marginal = correlated is not None or (
            self._coupled is None and should_integrate(whole, self.workload) and self._is_quadratic()
        )
        if self.is_marginal:
            self._live_ends = self._triangle.ends
            self.workload = whole.without_rows()
        if correlated is not None:
            self.workload = self.workload._replace(error_seconds=error_seconds(model))
            theta_term += correlated.theta_term
        elif self.is_marginal:
            theta_term += model.rows / 2 * np.sum(self._powers * (recorder.theta[0] - self._centre))
        self._whitening = Whitening(self.unknowns, prior, self._triangle, self._live_ends)
        # Frozen updates take one weight, so all the rows must then share it, or else a pivot could turn negative.
        if not (self.is_marginal or self._whitening.has_frozen_updates or self._coupled):
            typical = next(self._row_terms(self.rough_draws.mean(axis=0)[None]))
            self._groups = group_rows(
                model, whole_centre, np.nan_to_num(typical.curvature), is_latent=self._latent.varies
            )
        self._groups = self._groups._replace(powers=self._axes.pull_back(self._groups.powers)[:, self._free])
        self._theta_term = recorder.column(theta_term)
        self._elimination = self._triangle.elimination(self._live_ends)

    def whole_theta(self, theta: Floats) -> Floats:
        """The model's own θ, with its known elements, from the sampler's, (N, count)."""
        return self._axes.from_cells(self._latent.absolute(self._with_known(theta)))

    def _with_known(self, theta: Floats) -> Floats:
        """θ, (N, count), with its known elements put back. If it holds symbols, they are symbols too."""
        whole = np.empty((len(theta), self.count + len(self._known)), theta.dtype)
        whole[:, self._free] = theta
        whole[:, list(self._known)] = list(self._known.values())
        if theta.dtype != object:
            return whole
        return (theta[0, 0].recorder if self.count else self._recorder).symbols(whole)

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

    def _workload(self, live_ends: Integers) -> Workload:
        listed_updates, panel_updates, panel_entries = self._triangle.count_updates(live_ends)
        return Workload(
            rows=row_evaluations(self.model),
            has_family_parameters=bool(self.model.parameters.variance.auxiliary),
            design_entries=self.unknowns.columns.nnz,
            unknowns=self.size,
            entries=len(self._triangle.indices),
            listed_updates=listed_updates,
            panel_updates=panel_updates,
            panel_entries=panel_entries,
        )

    def _choose_live_ends(self) -> Integers:
        """For each column, the position from which its updates are frozen. Those within a level always move with θ."""
        live_ends = self._triangle.ends.copy()
        for span, levels, width in self.unknowns.leading_terms():
            if not should_freeze(levels, self._workload(live_ends)):
                return live_ends
            live_ends[span] = self._triangle.pivots[span] + np.tile(np.arange(width, 0, -1), levels)
        fixed = self.unknowns.fixed
        if (live_ends < self._triangle.ends)[: fixed.start].all():  # then nothing that moves with θ reaches β's columns
            live_ends[fixed] = self._triangle.pivots[fixed] + 1
        return live_ends

    def new_work(self, target: Density) -> Work:
        vectors = np.zeros((4, self.size + 1))
        vectors[UNKNOWN, -1] = -1.0
        matrix = np.zeros((2, len(self._triangle.indices)))
        return Work(target.tape.registers.copy(), matrix, vectors, self._likelihood.new_work())

    def target(self, draws: Floats, metric: Metric) -> Density:
        """The density, with α whitened by the quadratics that best fit the rows' log-likelihoods over some draws."""
        recorder = self._recorder.branch()
        row_parts = self._correlated_parts
        if self._coupled is not None:
            row_parts = self._coupled.row_parts(draws, self._powers, self._tape, recorder, self._triangle)
            row_parts = self._whitening.frozen(row_parts, recorder, draws[:, : self.count].mean(axis=0))
        elif row_parts is None:
            quadratics = self._quadratics(draws, metric)
            row_parts = self._whitening.row_parts(quadratics, recorder, has_constant=self.is_marginal)
        parts = self._whitening.matrix(row_parts, recorder)
        return Density(
            dimension=self.count + len(metric.shift),
            is_marginal=self.is_marginal,
            metric=metric,
            tape=recorder.tape(),
            theta_term=self._theta_term,
            prior=PriorRuns.of(self._prior),
            parts=parts,
            elimination=self._elimination,
            rows=self._likelihood.rows,
        )

    def _quadratics(self, draws: Floats, metric: Metric) -> Quadratics:
        if self.is_marginal:
            draws = self._origin()
        theta, unknowns = np.split(draws, [self.count], axis=1)
        centre = theta.mean(axis=0)
        no_correction = np.zeros(self._groups.powers.T.shape)
        scaling = Scaling(self._groups, self._latent, self._with_known, centre, metric.features, no_correction)
        return fit_quadratics(
            scaling,
            theta,
            self._row_terms(draws),
            lambda shares: self.unknowns.offset + self.unknowns.columns @ (shares @ unknowns),
            peak_curvatures(self.model, self._groups, self.whole_theta(centre[None])[0]),
        )

    def at_draws(self, target: Density, draws: Floats) -> Evaluated:
        """Evaluate the density at some draws."""
        metric = target.metric
        positions = np.zeros((len(draws), target.dimension))
        unwarped, _ = unwarp(metric.warp, draws[:, : self.count])
        positions[:, : self.count] = np.linalg.solve(metric.root, (unwarped - metric.centre).T).T
        return self._evaluate(target, positions, np.ascontiguousarray(draws), from_draws=True)

    def at_positions(self, target: Density, positions: Floats) -> Evaluated:
        """Evaluate the density at some positions. If α is integrated out, the draws have its conditional mean."""
        return self._evaluate(target, positions, np.zeros((len(positions), self.count + self.size)), from_draws=False)

    def _evaluate(self, target: Density, positions: Floats, draws: Floats, *, from_draws: bool) -> Evaluated:
        states = np.zeros((len(draws), 2, target.dimension))
        states[:, POSITION] = positions
        values = np.empty(len(draws))
        evaluate_states(target, self.new_work(target), states, draws, from_draws, values)
        return Evaluated(draws, states[:, POSITION], states[:, GRADIENT], values)
