"""Expectation propagation with an exact factorization, for related levels under a response that is not Gaussian.

Related levels cannot be free-form, and the Gaussian that maximises the bound shrinks their SD badly where each has one
binary row. Matching each row's moments does not.
"""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import CALL_SECONDS
from vbglmm.inference.conditional.pairs import estimate_pairs
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters, hyperparameters_at
from vbglmm.inference.conditional.propagated import PropagatedConditional
from vbglmm.inference.conditional.sites import SiteGaussian, SiteQuadratic, Sites, SiteSolver, SiteStep
from vbglmm.inference.sweep.cross_products import cross_products
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.sweep.matrices import design_matrix
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError
from vbglmm.linalg.direct import row_variances
from vbglmm.linalg.solvers import SOLVERS
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

_DIGITS = 10  # as in `make_rules`. A row that has a level to itself has a tilted density far from Gaussian
_ROW_SECONDS = 1.2e-6  # in one step of the sites, for a row whose tilted density needs many nodes
_TYPICAL_STEPS = 4.0  # in a warm solve
_PAIR_TOLERANCE = 0.01  # nats. The pair correction is small, and needs only two digits


class DirectSiteSolver(SiteSolver):
    """Combines sites by one of the exact `SOLVERS`."""

    def __init__(self, prior: AlphaPrior, layout: Layout, solver: str) -> None:
        super().__init__(prior, layout.response, layout.offset)
        self.design = design_matrix(layout)
        self._transposed_design = self.design.T
        self._layout = layout
        self._solver = SOLVERS[solver](layout.pattern)

    @property
    def cost(self) -> float:
        """Roughly the seconds that one Gaussian takes, with the rows' tilted densities."""
        return CALL_SECONDS + self._solver.cost + _ROW_SECONDS * len(self.response.y)

    def predictors(self, alpha: Floats) -> Floats:
        return np.asarray(self.design @ alpha)

    def step(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior) -> SiteStep:
        return self._solve(sites, hyper, fixed)[0]

    def gaussian(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> SiteGaussian:
        newton, factorization, quadratic = self._solve(sites, hyper, fixed)
        inverse = factorization.inverse()
        return SiteGaussian(
            newton.sites,
            newton.step,
            newton.squared_length,
            factorization,
            factorization.log_determinant(),
            row_variances=np.maximum(row_variances.on_pattern(self.pattern, inverse, self.design), 0.0),
            marginals=[self.pattern.level_blocks(inverse, number) for number in range(len(self.pattern.shapes))],
            inverse=inverse,
            quadratic=quadratic,
        )

    def forget(self) -> None:
        """An exact solver carries nothing over."""

    def _solve(
        self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior
    ) -> tuple[SiteStep, Factorization, SiteQuadratic]:
        """Factorise Cᵀ diag(weights) C + P, and solve for the gradient Cᵀ slopes - P (point - α₀)."""
        precision, _, _ = cross_products(self._layout, sites.weights, sites.eta, np.zeros(len(fixed.mean)))
        gradient = self._transposed_design @ sites.slopes
        factorization = self._solver.factorize(self.prior.precision(precision, hyper.precisions, fixed), resolved=True)
        penalty = self.prior.penalty_gradient(sites.point, hyper.precisions, fixed)
        step, squared_length = factorization.step(gradient - penalty)
        newton = SiteStep(sites.recentred(step, self.predictors(step)), step, squared_length)
        return newton, factorization, SiteQuadratic(sites.point, gradient, precision, sites.weights, sites.slopes)


class RelatedConditional(PropagatedConditional):
    """Expectation propagation over a layout's rows."""

    def __init__(self, parameters: Parameters, layout: Layout, solver: str) -> None:
        self.solver = DirectSiteSolver(AlphaPrior(layout.pattern, parameters.variance), layout, solver)
        super().__init__(parameters, self.solver, _DIGITS)

    @property
    def cost(self) -> float:
        return _TYPICAL_STEPS * self.solver.cost

    def pair_correction(self, theta: Floats) -> float:
        """What the pairs of rows add to L(θ), or NaN if q(α | θ) cannot be found there."""
        hyper = hyperparameters_at(self.parameters.variance, theta[None])[0]
        try:
            self.solve(hyper, self.parameters.fixed.prior, None, _PAIR_TOLERANCE)
        except NotPositiveDefiniteError:
            return math.nan
        return estimate_pairs(self.solver.design, self.latest.gaussian, self.latest.tilted.hermite_moments)
