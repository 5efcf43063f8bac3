"""q(α | θ) for a normal response with correlated errors. It is exact, like that for independent ones."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import CALL_SECONDS, Solution
from vbglmm.inference.conditional.exact import ExactConditional
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.sweep import Quadratic
from vbglmm.inference.sweep.correlated import CorrelatedProducts
from vbglmm.model.fixed import GaussianPrior

_PRODUCT_SECONDS = 2e-9  # of one entry of the cross-products, for the matrix and then for its derivative
_WEIGHT_SECONDS = 3e-8  # of one weight of the errors' precision, at one θ


class CorrelatedConditional(ExactConditional):
    """The likelihood's expansion is a linear function of the weights of the errors' precision W."""

    @property
    def _products(self) -> CorrelatedProducts:
        assert self.layout.correlated is not None
        return self.layout.correlated

    @property
    def cost(self) -> float:
        by_weight = self._products.by_weight
        differences = 2 * len(self.parameters.variance.auxiliary) * by_weight.shape[1]
        return super().cost + CALL_SECONDS + _PRODUCT_SECONDS * by_weight.nnz + _WEIGHT_SECONDS * differences

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        products = self._products
        values, without_squares = (each[..., 0] for each in products.at(hyper.theta[None]))
        quadratic = Quadratic(products.point, values[products.border], values[products.inner])
        factorization, step, _ = self.newton_step(quadratic, hyper.precisions, fixed)
        mean = products.point + step
        # The likelihood's gradient falls linearly along the step, and at its end it balances the prior's.
        penalty = self.prior.penalty_gradient(mean, hyper.precisions, fixed)
        log_likelihood = float(without_squares - 0.5 * (values[-1] - step @ (quadratic.gradient + penalty)))
        value = self.log_evidence(log_likelihood, mean, factorization.log_determinant(), hyper, fixed)

        inverse = factorization.inverse()
        marginals = [self.pattern.level_blocks(inverse, number) for number in range(len(hyper.precisions))]
        moments = self.prior.second_moments(mean, marginals, inverse)
        span = self.parameters.variance.auxiliary_span
        gradient = self.theta_gradient(hyper, moments, np.zeros(span.stop - span.start))
        gradient[span] = self._gradient_of_errors(hyper.theta, step, inverse)
        return Solution(hyper, value, gradient, mean, factorization, marginals)

    def _gradient_of_errors(self, theta: Floats, step: Floats, inverse: Floats) -> Floats:
        """That of (log|W| - E[eᵀWe]) / 2 in the family's part of θ, with the errors e = r - C δ held under q."""
        products = self._products
        squares = products.expected_squares(step, inverse)

        def expected(batch: Floats) -> Floats:
            weights, log_determinant = products.errors.weights(batch)
            return np.column_stack([log_determinant, weights])

        return np.asarray(products.errors.in_own_part(expected, theta) @ np.append(0.5, -0.5 * squares))

    def information(self, hyper: Hyperparameters, marginals: list[Floats]) -> Floats:
        information = super().information(hyper, marginals)
        span = self.parameters.variance.auxiliary_span
        information[span, span] += self._products.errors.information(hyper.theta)
        return information
