"""A Gaussian q(α | θ) for the case in which only a vague prior bounds some coefficient.

With all counts zero in a level, the bound has a long curved ridge on which mean + variance / 2 is constant. Moving both
at once falls off it. Optimising the mean fully before each change of the covariance follows it.
"""

import contextlib
import math

import numpy as np

from vbglmm.arrays import Floats
from vbglmm.inference.conditional import Solution
from vbglmm.inference.iterated import IteratedConditional
from vbglmm.inference.prior import Variances
from vbglmm.inference.sweep import Mode, Sites
from vbglmm.inference.sweep.records import Gaussian
from vbglmm.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from vbglmm.model.fixed import GaussianPrior

_MOST_STEPS = 200
_MOST_WIDENING = 0.03  # in a log SD. A variance can be in the hundreds, and half its change goes into an exponent


class PatientConditional(IteratedConditional):
    """Turns to the slower iteration, for good, once the usual one has failed."""

    _stiff = False

    def solve(self, variances: Variances, fixed: GaussianPrior, start: Sites | None, tolerance: float) -> Solution:
        if not self._stiff or start is None:
            solution = super().solve(variances, fixed, start, tolerance)
            if solution.converged:
                return solution
            self._stiff, start = True, solution.sites
        assert start is not None
        with contextlib.suppress(NotPositiveDefiniteError):
            start = self._follow_ridge(
                variances, fixed, start, 1e-5 * tolerance
            )  # the usual one magnifies what is left
        return super().solve(variances, fixed, start, tolerance)

    def _follow_ridge(self, variances: Variances, fixed: GaussianPrior, start: Sites, tolerance: float) -> Sites:
        sites, precision, damping, before = start, start.precision, 0.5, None
        for _ in range(_MOST_STEPS):
            cholesky = self.solver.factor(self.prior.precision(precision, variances.precisions, fixed))
            sites = self._best_mean(sites.point, cholesky, variances, fixed, tolerance)
            widening = self.newton_step(sites, variances.precisions, fixed)[0].log_diagonal - cholesky.log_diagonal
            if widening @ widening < tolerance:
                break
            if before is not None:  # Aitken's rule, since whole steps would alternate about the optimum
                change = widening - before
                damping = float(np.clip(-damping * (before @ change) / (change @ change + 1e-300), 0.02, 1.0))
            before, damping = widening, min(damping, _MOST_WIDENING / max(-widening.min(), _MOST_WIDENING))
            precision = precision + damping * (sites.precision - precision)
        return sites

    def _best_mean(
        self, mean: Floats, cholesky: Cholesky, variances: Variances, fixed: GaussianPrior, tolerance: float
    ) -> Sites:
        """The sites at the best mean for a given covariance, by Newton's method with step halving."""
        likelihood, inverse, precisions = self.likelihood(variances.scale)[0], cholesky.inverse(), variances.precisions
        best, step, identity = -math.inf, np.zeros(len(mean)), np.eye(self.pattern.lead_shape[1])
        for attempt in range(_MOST_STEPS):
            trial = mean + step
            sweep = self.sweeper.run(Mode.GAUSSIAN, likelihood, Gaussian(trial, cholesky.values, inverse), identity)
            self.sweeps += 1
            value = sweep.value + float(fixed.log_density(trial[self.pattern.fixed_span]))
            value -= 0.5 * float(trial @ self.prior.pull(trial, precisions, None))
            if attempt and not value > best - 1e-6:
                step /= 2.0
                continue
            best, mean, sites = value, trial, sweep.sites
            _, step, distance = self.newton_step(sites, precisions, fixed)
            if distance < tolerance:
                break
        return sites
