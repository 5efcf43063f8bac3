"""The posterior of α = (b, β) at one value of θ, and the bound L(θ) that it attains."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families import kernels
from vbglmm.families.base import Gradient
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters
from vbglmm.inference.sweep import Averaging, Quadratic, Sweeper
from vbglmm.inference.sweep.layout import Layout
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.solvers import SOLVERS
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

LOG_TWO_PI = math.log(2.0 * math.pi)
_CANCELLED = 1e-4  # a sum of squares this far below its reference has lost four digits, and no more can be spared
_CALL_SECONDS = 4e-4  # what Python adds to each solve, however small the model


@dataclass(frozen=True)
class Solution:
    """The optimised q(α | θ).

    `value` is L(θ), the bound on log p(y | θ), and `gradient` its derivative in θ. `marginals` are each factor's
    covariances by level. The lead effects' `lead_covariance` and `lead_third` are as in `GroupResults`, and None when
    they are Gaussian. `quadratic` starts the iteration at a nearby θ. `correction` is as in `Sweep`. `beta_moved` is
    how far β ended from where a warm start first put it.
    """

    hyper: Hyperparameters
    value: float
    gradient: Floats
    mean: Floats
    factorization: Factorization
    marginals: list[Floats]
    converged: bool = True
    quadratic: Quadratic | None = None
    lead_covariance: Floats | None = None
    lead_third: Floats | None = None
    correction: float = 0.0
    beta_moved: Floats | None = None


class Conditional(ABC):
    """Solves for q(α | θ) on one layout, at any θ and under any Gaussian prior for β.

    `averaging` says how the lead effects are treated. `total_groups` and `digits` are as in `Sweeper`.
    """

    def __init__(
        self,
        parameters: Parameters,
        layout: Layout,
        solver: str,
        total_groups: int | None = None,
        digits: int | None = None,
    ) -> None:
        self.parameters, self.layout, self.pattern = parameters, layout, layout.pattern
        self.solver = SOLVERS[solver](layout.pattern)
        self.sweeper = Sweeper(layout, total_groups, digits)
        self.prior = AlphaPrior(layout.pattern, parameters.variance)
        self.averaging, self.sweeps = self._first_averaging(), 0

    def _first_averaging(self) -> Averaging:
        return Averaging.GAUSSIAN

    def with_averaging(self, averaging: Averaging) -> Self:
        """A successor, which takes over the solver and the sweeper, and goes on counting the sweeps."""
        successor = copy.copy(self)
        successor.averaging = averaging
        return successor

    @property
    def cost(self) -> float:
        """Roughly the seconds that a warm solve takes."""
        return _CALL_SECONDS + self.solver.cost

    @abstractmethod
    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        """Iterate from `start` until a step gains under about `tolerance` nats. Raises `NotPositiveDefiniteError`."""

    def newton_step(
        self, quadratic: Quadratic, precisions: list[Floats], fixed: GaussianPrior, start: int = 0
    ) -> tuple[Factorization, Floats, float]:
        """The Gaussian ∝ exp(quadratic) prior: its factorization, the step from `point` to its mean, its length².

        The length is in that Gaussian's SDs, and counts only the unknowns from `start` on.
        """
        factorization = self.solver.factorize(
            self.prior.precision(quadratic.precision, precisions, fixed), resolved=True
        )
        gradient = quadratic.gradient - self.prior.penalty_gradient(quadratic.point, precisions, fixed)
        return factorization, *factorization.step(gradient, start)

    def least_squares(self, weights: Floats, targets: Floats, point: Floats) -> tuple[Quadratic, float]:
        """The quadratic of -Σ weights (η - targets)² / 2, and its value at `point`."""
        likelihood = self.sweeper.likelihood(kernels.RowLikelihood.of(kernels.quadratic, weights, shift=-targets), 0.0)
        sweep = self.sweeper.at_point(likelihood, point)
        self.sweeps += 1
        return sweep.quadratic, sweep.value

    def theta_gradient(self, hyper: Hyperparameters, second_moments: list[Floats], by_family: Gradient) -> Floats:
        """∂L/∂θ. At the optimum q is held fixed, so it is Σ (m ∂log|Q| - tr(∂Q Σ E[b bᵀ])) / 2, and the family's."""
        gradient = np.zeros(len(hyper.theta))
        for number, moment in enumerate(second_moments):
            gradient += 0.5 * self.pattern.shapes[number][0] * hyper.log_determinant_slopes[number]
            gradient -= 0.5 * hyper.derivatives[number].reshape(len(gradient), -1) @ moment.ravel()
        variance = self.parameters.variance
        gradient[variance.auxiliary_span] += variance.auxiliary_gradient(hyper.theta, np.asarray(by_family))
        return gradient

    def information(self, hyper: Hyperparameters, marginals: list[Floats]) -> Floats:
        """Roughly -∂²L/∂θ²: the Fisher information if the levels were independent and Gaussian.

        For a level with posterior covariance V it is tr(K ∂Q K ∂Q) / 2, with K = Q⁻¹ - V.
        """
        information = np.zeros((len(hyper.theta),) * 2)
        for number, marginal in enumerate(marginals):
            levels, width = self.pattern.shapes[number]
            explained = (np.linalg.inv(hyper.precisions[number]) - marginal).reshape(levels, -1)
            if levels == 1:  # a smooth, whose width to the fourth power would be too many products
                each = explained.reshape(width, width) @ hyper.derivatives[number]
                information += 0.5 * np.einsum("aij,bji->ab", each, each)
                continue
            products = (explained.T @ explained).reshape((width,) * 4).transpose(1, 2, 3, 0).reshape(width**2, -1)
            derivative = hyper.derivatives[number].reshape(len(information), -1)
            information += 0.5 * derivative @ products @ derivative.T
        span = self.parameters.variance.auxiliary_span
        own = self.parameters.family.information(self.layout.response, hyper.auxiliary)
        information[span, span] += own if np.ndim(own) == 2 else own * np.eye(span.stop - span.start)
        return information


class ExactConditional(Conditional):
    """A Gaussian response, for which q(α | θ) and L(θ) are exact, and the rows are needed only once."""

    _reference: tuple[Quadratic, float] | None = None

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        pattern, response, precisions = self.pattern, self.layout.response, hyper.precisions
        variance = float(self.parameters.family.sigma(hyper.auxiliary)) ** 2
        if self._reference is None:
            self._weights = response.weight * np.ones(len(response.y))
            self._rows = self.parameters.family.normal_rows(response)
            point = np.concatenate([np.zeros(pattern.fixed_span.start), self.parameters.fixed.prior.mean])
            self._reference = self.least_squares(self._weights, self._rows.targets, point)
        (unit, unit_value), count = self._reference, self._rows.count
        quadratic = Quadratic(unit.point, unit.gradient / variance, unit.precision / variance)
        factorization, step, _ = self.newton_step(quadratic, precisions, fixed)
        mean = unit.point + step
        penalty = self.prior.penalty_gradient(mean, precisions, fixed)
        # The likelihood's gradient falls linearly along the step, and at its end it balances the prior's.
        squares = -2.0 * unit_value - float(step @ (unit.gradient + variance * penalty))
        if squares < -2.0 * _CANCELLED * unit_value:  # measure the residuals from here instead
            self._reference = self.least_squares(self._weights, self._rows.targets, mean)
            squares = -2.0 * self._reference[1]

        inverse, effects = factorization.inverse(), pattern.fixed_span.start
        marginals = [self.pattern.level_blocks(inverse, number) for number in range(len(precisions))]
        moments = [self.prior.second_moment(number, mean, own, inverse) for number, own in enumerate(marginals)]
        value = self._rows.constant - 0.5 * (count * (LOG_TWO_PI + math.log(variance)) + squares / variance)
        value += float(fixed.log_density(mean[effects:])) - 0.5 * float(mean[:effects] @ penalty[:effects])
        value += 0.5 * ((pattern.size - effects) * LOG_TWO_PI - factorization.log_determinant())
        value += 0.5 * sum(m * log for (m, _), log in zip(pattern.shapes, hyper.log_determinants, strict=True))
        # tr(CᵀWC A⁻¹) / σ² is the number of unknowns less tr(P A⁻¹).
        freedom = pattern.size - float(np.vdot(fixed.precision, pattern.fixed_block(inverse)))
        freedom -= sum(float(np.vdot(Q, moment)) for Q, moment in zip(precisions, moments, strict=True))
        freedom += float(mean[:effects] @ penalty[:effects])
        gradient = self.theta_gradient(hyper, moments, [squares / variance + freedom - count] * len(hyper.auxiliary))
        return Solution(hyper, value, gradient, mean, factorization, marginals)
