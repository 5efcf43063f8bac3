"""The Gaussian prior of α = (b, β) at one value of θ."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.pattern import Pattern
from vbglmm.model.fixed import GaussianPrior
from vbglmm.model.variance import VarianceParameters

_STEP = 1e-6  # for central differences, whose rounding error is then 10⁻¹⁰ and whose truncation error is less


@dataclass(frozen=True)
class Hyperparameters:
    """θ and what it implies. By factor: the precision Q (u, u), its log determinant, and ∂Q/∂θ (d, u, u)."""

    theta: Floats
    auxiliary: Floats
    precisions: list[Floats]
    log_determinants: list[float]
    derivatives: list[Floats]
    log_determinant_slopes: list[Floats]
    log_prior: float
    log_prior_slope: Floats


def hyperparameters_at(variance: VarianceParameters, thetas: Floats) -> list[Hyperparameters]:
    """`Hyperparameters` for a batch (N, d). Derivatives are central differences, all taken in one vectorised call."""
    count, size = thetas.shape
    steps = _STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    stencil = (thetas[:, None, :] + steps).reshape(count * len(steps), size)

    def value_and_slope(values: Floats) -> tuple[Floats, Floats]:
        values = values.reshape(count, len(steps), *values.shape[1:])
        return values[:, 0], (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _STEP)

    precisions, determinants = [], []
    for root in variance.roots(stencil):
        inverse = invert_lower_batch(root)
        precisions.append(value_and_slope(inverse.transpose(0, 2, 1) @ inverse))
        determinants.append(value_and_slope(2.0 * np.log(np.einsum("nii->ni", inverse)).sum(axis=1)))
    log_prior, log_prior_slope = value_and_slope(variance.log_prior(stencil))
    auxiliary = variance.auxiliary_values(thetas).T
    return [
        Hyperparameters(
            thetas[k],
            auxiliary[k],
            [value[k] for value, _ in precisions],
            [float(value[k]) for value, _ in determinants],
            [slope[k] for _, slope in precisions],
            [slope[k] for _, slope in determinants],
            float(log_prior[k]),
            log_prior_slope[k],
        )
        for k in range(count)
    ]


class AlphaPrior:
    """Adds the prior of α to matrices and vectors on a pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._blocks = list(zip(pattern.spans, pattern.shapes, strict=True))

    def precision(self, likelihood: Floats, precisions: list[Floats], fixed: GaussianPrior) -> Floats:
        """A new array: a precision's values, plus the prior's."""
        return self.pattern.plus_blocks(likelihood, precisions, fixed.precision)

    def penalty_gradient(self, alpha: Floats, precisions: list[Floats], fixed: GaussianPrior | None) -> Floats:
        """The gradient of minus the log prior at α. With no `fixed`, β's part is left zero."""
        penalty, span = np.zeros(len(alpha)), self.pattern.fixed_span
        for (effects, shape), precision in zip(self._blocks, precisions, strict=True):
            penalty[effects] = np.dot(alpha[effects].reshape(shape), precision).ravel()
        if fixed is not None:
            penalty[span] = fixed.precision @ (alpha[span] - fixed.mean)
        return penalty

    def second_moment(self, number: int, mean: Floats, marginal: Floats) -> Floats:
        """Σ E[b bᵀ] over the levels of factor `number`."""
        span, shape = self._blocks[number]
        effects = mean[span].reshape(shape)
        return np.asarray(effects.T @ effects + marginal.sum(axis=0))
