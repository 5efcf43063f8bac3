"""q(α | θ) by expectation propagation over the rows, with no Cholesky factor of the crossed effects."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters
from vbglmm.inference.conditional.propagated import Match, PropagatedConditional, SiteTarget
from vbglmm.inference.conditional.sites import Sites
from vbglmm.inference.iterative.graph import Graph
from vbglmm.inference.iterative.pairs import PairCorrection, sum_pairs
from vbglmm.inference.iterative.solver import IterativeSiteSolver, is_accurate
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.model import Parameters

_DIGITS = 6  # as in `make_rules`. A row's tilted density is nearly the Gaussian, so its errors are far below their aim
_SAMPLED_ROWS = 20_000  # which give the rows' total curvature to about 1%, and its slope in θ better than that
_CALL_SECONDS = 3e-3  # what Python adds to each Gaussian, however small the model
_TYPICAL_STEPS = 3.0  # in a warm solve


class IterativeConditional(PropagatedConditional):
    """Expectation propagation over a graph's rows. Each solve starts from the sites of the one before.

    A Gaussian response is its own site, so it needs no search for the mode and no renewal.
    """

    def __init__(self, parameters: Parameters, graph: Graph) -> None:
        self.graph = graph
        self.has_exact_sites = parameters.family.is_quadratic
        self.solver = IterativeSiteSolver(AlphaPrior(graph.pattern, parameters.variance), graph, self.has_exact_sites)
        super().__init__(parameters, self.solver, _DIGITS)

    @property
    def cost(self) -> float:
        return (_CALL_SECONDS + self.graph.step_cost) * (1.0 if self.has_exact_sites else _TYPICAL_STEPS)

    def level_covariances(self, hyper: Hyperparameters) -> dict[int, Floats]:
        """By large factor, each level's covariance given the dense unknowns at the last solution, (levels, u, u)."""
        return self.solver.beliefs.covariances(hyper.precisions)

    def covariance(self, hyper: Hyperparameters) -> Floats:
        """`IterativeFactorization.covariance` for the last solution, whose own factorization goes without it."""
        return self.solver.beliefs.inverse(self.latest.gaussian.sites.weights, hyper.precisions)

    def pair_correction(self, hyper: Hyperparameters) -> PairCorrection:
        """What the pairs of rows add to the last solution."""
        covariance = self.covariance(hyper)
        roots = self.solver.beliefs.node_roots(hyper.precisions)
        latest = self.latest
        return sum_pairs(self.graph, covariance, roots, latest.tilted.hermite_moments, latest.gaussian.row_variances)

    def log_curvatures(self, hypers: list[Hyperparameters]) -> Floats:
        """The log of the rows' total curvature at the last solution's predictors, under each of some θ."""
        eta = self.latest.gaussian.sites.eta + self.graph.offset
        sample = slice(None, None, len(eta) // _SAMPLED_ROWS + 1)
        response = self.response.take(sample)
        totals = []
        for hyper in hypers:
            rows = self.parameters.family.rows(response, hyper.auxiliary)
            totals.append(np.abs(rows.at(eta[sample] + rows.shift)[2]).sum())
        return np.log(totals)

    def _cold_sites(self, target: SiteTarget) -> Sites:
        if not self.has_exact_sites:
            return super()._cold_sites(target)
        point = self.prior_mean(target.fixed)
        return self._expand(point, self.solver.predictors(point), target).expansion

    def _propagate(self, sites: Sites, target: SiteTarget, max_steps: int) -> tuple[Match, bool]:
        if not self.has_exact_sites:
            return super()._propagate(sites, target, max_steps)
        gaussian = self._gaussian(self._expand(sites.point, sites.eta, target).expansion, target)
        while not is_accurate(gaussian, target.tolerance):
            before = gaussian.squared_length
            gaussian = self._gaussian(gaussian.sites, target)
            if not gaussian.squared_length < 0.1 * before:  # rounding error is all that is left
                raise NotPositiveDefiniteError
        return self._match(gaussian, target), True
