"""The Gaussian family with known standard errors, as in meta-analysis."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Gradient, Response, Values
from vbglmm.families.distributions.gaussian import GaussianFamily
from vbglmm.priors.parameter import Parameter


@dataclass(frozen=True)
class KnownErrors(GaussianFamily):
    """It has no `sigma`. Its weights are 1 / se²."""

    @property
    def arguments(self) -> tuple[str, ...]:
        return ("se",)

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return ()

    def sigma(self, auxiliary: Auxiliary) -> Values:
        return np.ones(np.shape(auxiliary)[1:])

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        return []

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        return super().constant(response, auxiliary)[0], []
