"""The Gaussian family with known standard errors, as in meta-analysis."""

from dataclasses import dataclass, replace

import numpy as np

from vbglmm.families.base import Auxiliary, Response, Values
from vbglmm.families.compiled import CompiledLikelihood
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

    def compiled(self, response: Response) -> CompiledLikelihood:
        return replace(super().compiled(response), data=(1.0,), steps=None)
