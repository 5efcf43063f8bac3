"""A normal family whose errors are correlated within groups, as `residual=` makes them."""

from abc import ABC
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, NormalRows, Response, Values
from vbglmm.families.predictors import LinearPredictor
from vbglmm.families.wrappers.base import ByRow
from vbglmm.priors.block import ParameterBlock, elements_of
from vbglmm.priors.parameter import Parameter

RESIDUAL = "residual"  # the argument of `fit`, and among a response's `columns` an (n, 3) array of the following
GROUP, TIME, ARM = range(3)  # numbers, of which a visit's is its position. Each is NaN where new rows do not say


class CorrelationBlock(ParameterBlock, ABC):
    """The parameters of the errors' correlation in one arm. `covariance/residuals/` has the kinds."""


@dataclass(frozen=True)
class Correlated(ByRow):
    """The outermost wrapper. Its methods describe each row by itself, and `model/errors.py` the rows together.

    Its parameters are the `sigmas`, one for each arm or for each visit of each arm, and then each arm's `correlations`.
    Under `dispersion=`, those of the inner family take the place of the sigmas. All are known once the rows are.
    """

    is_quadratic = True
    suits_paper_methods = False

    sigmas: tuple[Parameter, ...] = ()
    correlations: tuple[CorrelationBlock, ...] = ()

    @property
    def arguments(self) -> tuple[str, ...]:
        return *self.inner.arguments, RESIDUAL

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        return *(self.sigmas or self.inner.parameters(spread)), *self.correlations

    @cached_property
    def _correlation_count(self) -> int:
        return len(elements_of(self.correlations))

    def _of_scales(self, auxiliary: Auxiliary) -> Auxiliary:
        """The values of the parameters that are not correlations."""
        return auxiliary[: len(auxiliary) - self._correlation_count]

    def sigma_numbers(self, columns: Mapping[str, Floats]) -> Floats:
        """Which of the `sigmas` each row has, (n,). It is NaN for a new row that does not say."""
        own = columns[RESIDUAL]
        visits = len(self.sigmas) // len(self.correlations)
        return own[:, ARM] * visits + (own[:, TIME] if visits > 1 else 0.0)

    def at_rows(self, auxiliary: Auxiliary, columns: Mapping[str, Floats]) -> tuple[Family, Auxiliary]:
        if len(self.sigmas) <= 1 or RESIDUAL not in columns:
            return self.inner.at_rows(self._of_scales(auxiliary), columns)
        sigmas = np.asarray(self._of_scales(auxiliary))
        by_draw = np.append(sigmas, np.nan * sigmas[:1], axis=0).reshape(len(sigmas) + 1, -1).T
        numbers = np.nan_to_num(self.sigma_numbers(columns), nan=len(sigmas)).astype(np.intp)
        return self.inner, [by_draw[:, numbers].reshape(*sigmas.shape[1:-1], len(numbers))]

    def predictors(self, response: Response) -> list[LinearPredictor]:
        if not self.sigmas:
            return self.inner.predictors(response)
        codes = self.sigma_numbers(response.columns).astype(np.intp)
        return [LinearPredictor(0, np.eye(len(self.sigmas)), np.zeros(len(self.sigmas)), codes)]

    def normal_rows(self, response: Response) -> NormalRows:
        return self.plain.normal_rows(response)

    def precision(self, auxiliary: Auxiliary) -> Values:
        """That of a typical row."""
        scales = self._of_scales(auxiliary)
        return np.exp(-2.0 * np.mean(np.log(scales), axis=0)) if self.sigmas else self.inner.precision(scales)

    def sigma(self, auxiliary: Auxiliary) -> Values:
        """That of a typical row."""
        return self.precision(auxiliary) ** -0.5

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 0.0

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        """None of its own. It depends on the rows together, and their conditional adds it."""
        return 0.0

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """The mean over the rows."""
        if not self.sigmas:
            return self.inner.latent_variance(response, self._of_scales(auxiliary))
        numbers = self.sigma_numbers(response.columns).astype(np.intp)
        totals = np.bincount(numbers, np.ones(len(numbers)) / response.weight, len(self.sigmas))
        return np.asarray(totals / len(numbers) @ np.square(self._of_scales(auxiliary)))
