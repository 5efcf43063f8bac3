"""Gaussian stand-ins for the rows' likelihoods, and what expectation propagation asks of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families import Response
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters
from vbglmm.inference.sweep import Quadratic
from vbglmm.linalg.base import Factorization
from vbglmm.model.fixed import GaussianPrior


@dataclass(frozen=True)
class Sites:
    """A *site* for each of n rows: the Gaussian function of its predictor η that stands for its likelihood.

    Row j has exp(slopes[j] (η - eta[j]) - weights[j] (η - eta[j])² / 2). The sites are centred on one value of α, their
    `point`, so that eta = C point. Predictors here leave out the offset.
    """

    point: Floats
    eta: Floats
    weights: Floats
    slopes: Floats

    def recentred(self, step: Floats, moves: Floats) -> "Sites":
        """The same sites, up to constants, about point + step. `moves` is C step."""
        return Sites(self.point + step, self.eta + moves, self.weights, self.slopes - self.weights * moves)


@dataclass(frozen=True)
class SiteQuadratic(Quadratic):
    """The log of the product of some sites, with their own `weights` and `slopes`, (n,), to start another solve."""

    weights: Floats
    slopes: Floats


@dataclass(frozen=True)
class SiteStep:
    """The mean of the Gaussian ∝ sites × prior, as the `step` to it from the sites' point.

    `squared_length` is the step's, in that Gaussian's SDs. The `sites` are the same ones, centred on the mean.
    """

    sites: Sites
    step: Floats
    squared_length: float


@dataclass(frozen=True)
class SiteGaussian(SiteStep):
    """The whole Gaussian ∝ sites × prior.

    Attributes:
        factorization: Its precision A.
        log_determinant: log |A|.
        row_variances: The variance of each row's predictor, (n,).
        marginals: By factor, each level's covariance, (levels, u, u).
        inverse: A⁻¹ on the pattern, which only related levels need.
        quadratic: A start for another θ, if the solver's sites are worth keeping for each.
    """

    factorization: Factorization
    log_determinant: float
    row_variances: Floats
    marginals: list[Floats]
    inverse: Floats | None = None
    quadratic: SiteQuadratic | None = None

    @cached_property
    def variances(self) -> Floats:
        """The marginal variance of each element of α."""
        pattern = self.factorization.pattern
        variances = np.empty(pattern.size)
        for span, marginal in zip(pattern.spans, self.marginals, strict=True):
            variances[span] = np.einsum("lii->li", marginal).ravel()
        variances[pattern.fixed_span] = np.sum(self.factorization.fixed_root() ** 2, axis=1)
        return variances


class SiteSolver(ABC):
    """Finds the Gaussian ∝ sites × prior for one set of rows, whose `response` and `offset` are in its own order.

    Its methods raise `NotPositiveDefiniteError` if there is no such Gaussian.
    """

    def __init__(self, prior: AlphaPrior, response: Response, offset: Floats | float) -> None:
        self.prior = prior
        self.pattern = prior.pattern
        self.response = response
        self.offset = offset

    @abstractmethod
    def predictors(self, alpha: Floats) -> Floats:
        """C α, (n,)."""

    @abstractmethod
    def step(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior) -> SiteStep:
        """The Gaussian's mean alone, as accurately as a Newton step needs it."""

    @abstractmethod
    def gaussian(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> SiteGaussian:
        """The whole Gaussian, with errors that are small beside `tolerance` nats."""

    @abstractmethod
    def forget(self) -> None:
        """Drop whatever is carried from one Gaussian to the next, which a failure may have spoilt."""
