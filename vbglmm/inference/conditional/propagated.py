"""q(α | θ) by expectation propagation over the rows, with either solver for its Gaussian.

Each row's likelihood is replaced by a Gaussian site. At the fixed point, putting any one likelihood back changes
neither the mean nor the variance of its row's predictor. docs/developers/internals.md derives the value and its
gradient.
"""

import math
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import RowLikelihood, newton_curvatures
from vbglmm.inference.conditional.acceleration import aitken_length
from vbglmm.inference.conditional.base import Conditional, Solution
from vbglmm.inference.conditional.joint_mode import JointPoint, approach_mode
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.conditional.sites import SiteGaussian, SiteQuadratic, Sites, SiteSolver, SiteStep
from vbglmm.inference.conditional.tilted import TiltedMoments, tilt
from vbglmm.inference.sweep import Quadratic
from vbglmm.inference.sweep.records import Likelihood
from vbglmm.inference.sweep.rules import make_rules
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

_MAX_COLD_STEPS = 150  # a safeguard: a handful is usual
_MAX_WARM_STEPS = 30  # by then the start was too far away, and a fresh one is quicker
_SHORTEST_STEP = 0.05  # as a share of the sites' changes. The steps allowed could not add shorter ones up to much
_ROWS_AT_ONCE = 16_400  # few enough for the cache, and not a power of two, whose strides would collide there


@dataclass(frozen=True)
class SiteTarget:
    """What one solve approximates: the likelihood of the `rows` and the priors, at one θ, to `tolerance` nats."""

    rows: RowLikelihood
    hyper: Hyperparameters
    fixed: GaussianPrior
    tolerance: float


@dataclass(frozen=True)
class Match:
    """A Gaussian, and the rows' tilted densities under it."""

    gaussian: SiteGaussian
    tilted: TiltedMoments


class PropagatedConditional(Conditional):
    """Expectation propagation, whose L(θ) is an estimate of log p(y | θ) and not a bound.

    `digits` sets the number of nodes for a row's tilted density, as in `make_rules`. A solve that is given no sites to
    start from takes those of the solve before it.
    """

    def __init__(self, parameters: Parameters, solver: SiteSolver, digits: int) -> None:
        super().__init__(parameters, solver.response, solver.prior)
        self._solver = solver
        self._rules = make_rules(1.0, digits)
        self._latest: Match | None = None

    @property
    def latest(self) -> Match:
        """Where the last solve ended."""
        assert self._latest is not None, "nothing has been solved yet"
        return self._latest

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        target = SiteTarget(self.parameters.family.rows(self.response, hyper.auxiliary), hyper, fixed, tolerance)
        with np.errstate(all="ignore"):  # a wild step may overflow, and is then refused
            sites = self._warm_sites(start)
            if sites is not None:
                try:
                    solution = self._solution(*self._propagate(sites, target, _MAX_WARM_STEPS), target)
                    if solution.converged:
                        return solution
                except NotPositiveDefiniteError:
                    pass  # the start was too far away
            self._solver.forget()
            try:
                return self._solution(*self._propagate(self._cold_sites(target), target, _MAX_COLD_STEPS), target)
            except NotPositiveDefiniteError:
                self._solver.forget()
                raise

    def _warm_sites(self, start: Quadratic | None) -> Sites | None:
        if isinstance(start, SiteQuadratic):
            return Sites(start.point, self._solver.predictors(start.point), start.weights, start.slopes)
        return None if self._latest is None else self._latest.gaussian.sites

    def _cold_sites(self, target: SiteTarget) -> Sites:
        """The likelihood's expansion near the joint mode of α, which is approached from the prior mean."""

        def solve(sites: Sites) -> SiteStep:
            self.sweeps += 1
            return self._solver.step(sites, target.hyper, target.fixed)

        def advance(sites: Sites, newton: SiteStep, length: float) -> JointPoint[Sites]:
            eta = sites.eta + length * (newton.sites.eta - sites.eta)
            return self._expand(sites.point + length * newton.step, eta, target)

        def is_safe_step(sites: Sites, newton: SiteStep) -> bool:
            """Whether every row moves by less than its own site's SD, within which its nodes can follow it."""
            return bool(np.max(sites.weights * (newton.sites.eta - sites.eta) ** 2) < 1.0)

        point = self.prior_mean(target.fixed)
        first = self._expand(point, self._solver.predictors(point), target)
        return approach_mode(first, solve, advance, is_safe_step)[0]

    def _expand(self, point: Floats, eta: Floats, target: SiteTarget) -> JointPoint[Sites]:
        """The log joint density at a `point` whose predictors are `eta`, and the sites of Newton's method there."""
        shifted = eta + self._solver.offset + target.rows.shift
        weights = np.empty(len(eta))
        slopes = np.empty(len(eta))

        def expand_rows(first: int) -> float:
            rows = slice(first, first + _ROWS_AT_ONCE)
            values, slopes[rows], curvatures = target.rows.at(shifted[rows], first)[:3]
            weights[rows] = newton_curvatures(curvatures)
            return float(values.sum())

        log_likelihood = sum(parallel_map(expand_rows, range(0, len(eta), _ROWS_AT_ONCE)))
        log_prior = self.prior.log_density(point, target.hyper.precisions, target.fixed)
        return JointPoint(log_likelihood + log_prior, Sites(point, eta, weights, slopes))

    def _gaussian(self, sites: Sites, target: SiteTarget) -> SiteGaussian:
        gaussian = self._solver.gaussian(sites, target.hyper, target.fixed, target.tolerance)
        self.sweeps += 1
        return gaussian

    def _match(self, gaussian: SiteGaussian, target: SiteTarget) -> Match:
        sharpness = self.parameters.family.sharpness(target.hyper.auxiliary)
        likelihood = Likelihood.of(target.rows, sharpness, self._solver.offset)
        return Match(gaussian, tilt(gaussian, likelihood, self._rules))

    def _propagate(self, sites: Sites, target: SiteTarget, max_steps: int) -> tuple[Match, bool]:
        """Renew all the sites at once until the Gaussian stops moving, and say whether it did.

        Each step makes a share of the sites' changes, which Aitken's rule chooses so as to damp any oscillation.
        """
        current = self._match(self._gaussian(sites, target), target)
        length = 1.0
        previous: tuple[float, Floats] | None = None  # the length and the residual of the step before
        for _ in range(max_steps):
            before = current.gaussian
            try:
                current = self._match(self._gaussian(current.tilted.renew(before.sites, length), target), target)
            except NotPositiveDefiniteError:
                if length <= _SHORTEST_STEP:
                    raise
                self._solver.forget()
                length = max(length / 4.0, _SHORTEST_STEP)
                previous = None
                continue
            after = current.gaussian
            widening = np.log(after.variances / before.variances) / math.sqrt(2.0)
            divergence = 0.5 * (after.squared_length + float(widening @ widening))  # roughly Kullback and Leibler's
            if divergence < target.tolerance * length**2:
                return current, True
            residual = np.concatenate([after.step / np.sqrt(after.variances), widening]) / length
            next_length = length if previous is None else aitken_length(*previous, residual, _SHORTEST_STEP)
            previous = length, residual
            length = next_length
        return current, False

    def _solution(self, match: Match, converged: bool, target: SiteTarget) -> Solution:
        """L = log ∫ prior × sites dα + Σ log E[likelihood / site], with its gradient. It keeps the match as `latest`.

        At a fixed point L is stationary in the sites, so its gradient in θ has the same form as the bound's.
        """
        self._latest = match
        family = self.parameters.family
        gaussian = match.gaussian
        hyper = target.hyper
        mean = gaussian.sites.point
        constant, constant_gradient = family.constant(self.response, hyper.auxiliary)
        log_likelihood = match.tilted.log_normaliser + float(constant.sum())
        value = self.log_evidence(log_likelihood, mean, gaussian.log_determinant, hyper, target.fixed)
        by_family = np.add(constant_gradient, family.chain(self.response, hyper.auxiliary, match.tilted.derivatives))
        moments = self.prior.second_moments(mean, gaussian.marginals, gaussian.inverse)
        gradient = self.theta_gradient(hyper, moments, by_family)
        return Solution(
            hyper, value, gradient, mean, gaussian.factorization, gaussian.marginals, converged, gaussian.quadratic
        )
