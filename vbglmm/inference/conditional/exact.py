"""q(α | θ) for a Gaussian response, where it and L(θ) are exact, and the rows are needed only once."""

import math
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import NormalRows
from vbglmm.inference.conditional.base import LOG_TWO_PI, Solution
from vbglmm.inference.conditional.factored import FactoredConditional
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.sweep import Quadratic
from vbglmm.model.fixed import GaussianPrior

_CANCELLED = 1e-4  # a sum of squares this far below its reference has lost four digits, and no more can be spared


class ExactConditional(FactoredConditional):
    """Keeps the log-likelihood's expansion at σ = 1 about one *reference* point, and rescales it for each θ."""

    _reference: tuple[Quadratic, float] | None = None  # the expansion, and the weighted sum of squares at its point

    @cached_property
    def _rows(self) -> NormalRows:
        return self.parameters.family.normal_rows(self.response)

    def _expand_at(self, point: Floats) -> tuple[Quadratic, float]:
        weights = self.response.weight * np.ones(len(self.response.y))
        sweep = self.least_squares(weights, self._rows.targets, point)
        return sweep.quadratic, -2.0 * sweep.value

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        pattern = self.pattern
        precisions = hyper.precisions
        variance = float(self.parameters.family.sigma(hyper.auxiliary)) ** 2
        if self._reference is None:
            self._reference = self._expand_at(self.prior_mean(self.parameters.fixed.prior))
        unit, reference_squares = self._reference
        quadratic = Quadratic(unit.point, unit.gradient / variance, unit.precision / variance)
        factorization, step, _ = self.newton_step(quadratic, precisions, fixed)
        mean = unit.point + step

        # The likelihood's gradient falls linearly along the step, and at its end it balances the prior's.
        penalty = self.prior.penalty_gradient(mean, precisions, fixed)
        squares = reference_squares - float(step @ (unit.gradient + variance * penalty))
        if squares < _CANCELLED * reference_squares:  # measure the residuals from here instead
            self._reference = self._expand_at(mean)
            squares = self._reference[1]
        count = self._rows.count
        log_likelihood = self._rows.constant - 0.5 * (count * (LOG_TWO_PI + math.log(variance)) + squares / variance)
        value = self.log_evidence(log_likelihood, mean, factorization.log_determinant(), hyper, fixed)

        inverse = factorization.inverse()
        marginals = [pattern.level_blocks(inverse, number) for number in range(len(precisions))]
        moments = self.prior.second_moments(mean, marginals, inverse)
        # The fit's degrees of freedom, tr(CᵀWC A⁻¹) / σ², are the number of unknowns less tr(P A⁻¹).
        effects = slice(pattern.fixed_span.start)
        freedom = pattern.size - float(np.vdot(fixed.precision, pattern.fixed_block(inverse)))
        freedom -= sum(float(np.vdot(Q, moment)) for Q, moment in zip(precisions, moments, strict=True))
        freedom += float(mean[effects] @ penalty[effects])
        by_log_sigma = squares / variance + freedom - count
        by_family = np.full(len(hyper.auxiliary), by_log_sigma)  # empty if σ is known
        return Solution(hyper, value, self.theta_gradient(hyper, moments, by_family), mean, factorization, marginals)
