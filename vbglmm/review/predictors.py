"""A model's linear predictors, seen alike: η's fixed part, and those of `zero=`, `hurdle=` and `dispersion=`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import Matrix
from vbglmm.model import Model, Parameters
from vbglmm.model.widening import FIXED
from vbglmm.posterior import Posterior
from vbglmm.priors.coefficients import Coefficients


class Parts(Protocol):
    """Something for each part of the rows, wherever those are. At first it is the part's `Model`."""

    def total(self, task: Callable[[Any], Any]) -> Any:
        """The sum of a function over the parts."""

    def map(self, task: Callable[[Any], Any]) -> "Parts":
        """A function of each part, left where the part is."""


@dataclass(frozen=True)
class PosteriorMoments:
    """The posterior means and covariances of the working β and of θ. They are all that the checks read of a fit."""

    parameters: Parameters
    beta: Floats
    beta_covariance: Floats
    theta: Floats
    theta_covariance: Floats

    @classmethod
    def of(cls, posterior: Posterior) -> "PosteriorMoments":
        return cls(posterior.parameters, *posterior.working_beta_moments(), *posterior.theta_sample.moments())

    @classmethod
    def at(cls, parameters: Parameters, theta: Floats) -> "PosteriorMoments":
        """A point mass at θ, and at the centre of β's prior."""
        beta = parameters.fixed.prior_centre
        return cls(parameters, beta, np.zeros((len(beta),) * 2), theta, np.zeros((len(theta),) * 2))

    @cached_property
    def auxiliary(self) -> Floats:
        """The family's parameters at the mean of θ."""
        return self.parameters.variance.auxiliary_values(self.theta[None])[:, 0]

    @cached_property
    def predictors(self) -> dict[str, "Predictor"]:
        """Those that have any columns, by argument or `FIXED`."""
        found: dict[str, Predictor] = {}
        if len(self.beta):
            found[FIXED] = Predictor(self, FIXED, self.beta, self.beta_covariance)
        for block, part in self.parameters.variance.family_blocks:
            if isinstance(block, Coefficients):
                covariance = block.from_theta @ self.theta_covariance[part, part] @ block.from_theta.T
                found[block.argument] = Predictor(self, block.argument, block.from_theta @ self.theta[part], covariance)
        return found

    def fixed_part(self, model: Model) -> Floats:
        """Each row's η at the mean of β, with its offset and without its random effects."""
        eta = self.parameters.fixed.columns.matrix(model.X) @ self.beta
        return np.asarray(eta if model.offset is None else eta + model.offset)


@dataclass(frozen=True)
class Predictor:
    """Its value is `columns` @ working coefficients + `offset`. Those have this posterior `mean` and `covariance`."""

    moments: PosteriorMoments
    argument: str
    mean: Floats
    covariance: Floats

    @cached_property
    def block(self) -> Coefficients | None:
        """Its part of θ, or None for η."""
        return _block_of(self.moments.parameters, self.argument)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the user's coefficients."""
        return (self.block or self.moments.parameters.fixed).names

    @property
    def to_user(self) -> Floats:
        """The matrix from a change in the working coefficients to that in the user's."""
        return (self.block or self.moments.parameters.fixed).to_user

    def prior_in(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Under those parameters' prior, root (working coefficients - centre) is standard normal: (centre, root)."""
        if (block := _block_of(parameters, self.argument)) is None:
            return parameters.fixed.prior_centre, parameters.fixed.prior_root
        return block.prior_mean, block.prior_root

    def standardised(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """The posterior mean and covariance, in coordinates that make those parameters' prior standard normal."""
        centre, root = self.prior_in(parameters)
        return root @ (self.mean - centre), root @ self.covariance @ root.T

    def user_columns(self, model: Model) -> Matrix:
        """Its columns as the formula gives them, (n, p)."""
        return model.X if self.block is None else model.response.columns[self.argument][:, :-1]

    def columns(self, model: Model) -> Matrix:
        """Its working columns, (n, p)."""
        if self.block is None:
            return self.moments.parameters.fixed.columns.matrix(model.X)
        return self.user_columns(model) @ self.block.to_user

    def offset(self, model: Model) -> Floats | float:
        """Its value where the working coefficients are zero."""
        if self.block is None:
            return 0.0 if model.offset is None else model.offset
        return model.response.columns[self.argument] @ np.append(self.block.origin, 1.0)

    def log_likelihood(self, model: Model, values: Floats, eta: Floats | None = None) -> Floats:
        """Each row's, (k, n), at k `values` of this predictor, with everything else at its posterior mean.

        If this is not η's predictor, the rows have that `eta`, or by default their fixed part.
        """
        family, response, auxiliary = self.moments.parameters.family, model.response, self.moments.auxiliary
        if self.block is None:
            return family.log_likelihood(response, values, auxiliary)
        eta = self.moments.fixed_part(model) if eta is None else eta
        matrix, results = np.zeros_like(response.columns[self.argument]), []
        for value in values:
            matrix[:, -1] = value  # with columns of zeros, the offset is the whole predictor
            moved = replace(response, columns={**response.columns, self.argument: matrix})
            results.append(family.log_likelihood(moved, eta, auxiliary))
        return np.array(results)


def _block_of(parameters: Parameters, argument: str) -> Coefficients | None:
    blocks = (each for each in parameters.variance.of_family if isinstance(each, Coefficients))
    return next((block for block in blocks if block.argument == argument), None)
