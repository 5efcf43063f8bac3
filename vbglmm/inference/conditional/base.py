"""What every way of finding q(α | θ) returns, and the formulas that they all share."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families import Response
from vbglmm.families.base import Gradient
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters
from vbglmm.inference.sweep import Averaging, Quadratic
from vbglmm.linalg.base import Factorization
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior

LOG_TWO_PI = math.log(2.0 * math.pi)
CALL_SECONDS = 4e-4  # what Python adds to each factorization, however small the model

TYPICAL_SWEEPS = 3.0  # in a warm solve


@dataclass(frozen=True)
class Solution:
    """The optimised q(α | θ).

    Attributes:
        hyper: θ, and what it implies.
        value: L(θ), which stands for log p(y | θ).
        gradient: ∂L/∂θ, (d,).
        mean: The mean of α.
        factorization: The precision of α.
        marginals: By factor, each level's covariance, (levels, u, u).
        converged: Whether the iteration reached its tolerance.
        quadratic: The likelihood's expansion, from which to start the iteration at a nearby θ.
        lead_covariance: `GroupResults.covariance`, or None if the lead effects are Gaussian.
        lead_third: `GroupResults.third`, or None likewise.
        correction: The part of `value` that is the linear-response correction.
        beta_moved: How far β ended from where a warm start first put it.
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
    """Solves for q(α | θ) on one set of rows, at any θ and under any Gaussian prior for β.

    `response` is in the order in which the rows are held. `averaging` says how the lead effects are treated, and
    `sweeps` counts the passes over the rows.
    """

    def __init__(self, parameters: Parameters, response: Response, prior: AlphaPrior) -> None:
        self.parameters = parameters
        self.response = response
        self.prior = prior
        self.pattern = prior.pattern
        self.averaging = Averaging.GAUSSIAN
        self.sweeps = 0

    def with_averaging(self, averaging: Averaging) -> Self:
        """A successor that treats the lead effects otherwise. It takes over the solver and the count of sweeps."""
        successor = copy.copy(self)
        successor.averaging = averaging
        return successor

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the seconds that a warm solve takes."""

    @property
    def spent(self) -> float:
        """Roughly the seconds that all its solves have taken, from a count of their work."""
        return self.sweeps * self.cost / TYPICAL_SWEEPS

    @abstractmethod
    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        """Iterate from `start` until a step gains under about `tolerance` nats. Raises `NotPositiveDefiniteError`."""

    def prior_mean(self, fixed: GaussianPrior) -> Floats:
        """The prior mean of α: no random effects, and the mean of `fixed` for β."""
        return np.concatenate([np.zeros(self.pattern.fixed_span.start), fixed.mean])

    def log_evidence(
        self, log_likelihood: float, mean: Floats, log_determinant: float, hyper: Hyperparameters, fixed: GaussianPrior
    ) -> float:
        """log ∫ exp(f(α)) p(α | θ) dα, for a quadratic f that is `log_likelihood` at the integrand's `mean`.

        The integrand is a Gaussian, and `log_determinant` is that of its precision A. The effects' factors of 2π cancel
        those of their prior, which leaves f + log p(mean) + (p log 2π + Σ levels × log |Q| - log |A|) / 2.
        """
        by_factor = zip(self.pattern.shapes, hyper.log_determinants, strict=True)
        of_prior = sum(levels * each for (levels, _), each in by_factor)
        log_volume = 0.5 * (len(fixed.mean) * LOG_TWO_PI + of_prior - log_determinant)
        return log_likelihood + self.prior.log_density(mean, hyper.precisions, fixed) + log_volume

    def theta_gradient(self, hyper: Hyperparameters, second_moments: list[Floats], by_family: Gradient) -> Floats:
        """∂L/∂θ, given each factor's S = Σ E[b bᵀ] and the likelihood's gradient in the family's parameters.

        L is stationary in q, which can therefore be held fixed. A factor then adds (levels × ∂log|Q| - tr(∂Q S)) / 2.
        """
        gradient = np.zeros(len(hyper.theta))
        for number, moment in enumerate(second_moments):
            gradient += 0.5 * self.pattern.shapes[number][0] * hyper.log_determinant_slopes[number]
            gradient -= 0.5 * hyper.derivatives[number].reshape(len(gradient), -1) @ moment.ravel()
        variance = self.parameters.variance
        gradient[variance.auxiliary_span] += variance.auxiliary_gradient(hyper.theta, np.asarray(by_family))
        return gradient

    def information(self, hyper: Hyperparameters, marginals: list[Floats]) -> Floats:
        """Roughly -∂²L/∂θ², (d, d): the Fisher information if the levels were independent and Gaussian.

        For a level with posterior covariance V it is tr(K ∂Q K ∂Q) / 2, with K = Q⁻¹ - V.
        """
        size = len(hyper.theta)
        information = np.zeros((size, size))
        for number, marginal in enumerate(marginals):
            levels, width = self.pattern.shapes[number]
            explained = (np.linalg.inv(hyper.precisions[number]) - marginal).reshape(levels, -1)
            if levels == 1:  # a smooth, whose width to the fourth power would be too many products
                by_parameter = explained.reshape(width, width) @ hyper.derivatives[number]
                information += 0.5 * np.einsum("aij,bji->ab", by_parameter, by_parameter)
            else:  # sum Kᵢⱼ Kₖₗ over the levels first, and arrange it as a matrix in (j, k) and (l, i)
                summed = (explained.T @ explained).reshape(width, width, width, width)
                products = summed.transpose(1, 2, 3, 0).reshape(width**2, -1)
                derivative = hyper.derivatives[number].reshape(size, -1)
                information += 0.5 * derivative @ products @ derivative.T
        span = self.parameters.variance.auxiliary_span
        of_family = self.parameters.family.information(self.response, hyper.auxiliary)
        information[span, span] += of_family if np.ndim(of_family) == 2 else of_family * np.eye(span.stop - span.start)
        return information
