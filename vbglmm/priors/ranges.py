"""The range of a correlation that falls with distance, in space or in time."""

import math
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import LogNormal, Positive
from vbglmm.priors.parameter import Parameter, Transform

_TYPICAL_SHARE = 0.25  # of the extent. The default prior then has 95% of its mass from a thirtieth to twice that
# How far the log of a range may go beyond the distances that the data have. Either way they can see no more change.
_BEYOND = 12.0


@dataclass(frozen=True)
class LogRange(Transform):
    """θ is the log of a range. The sites span an `extent`, and a typical one's nearest neighbour is `spacing` away."""

    extent: float = 1.0
    spacing: float = 1.0

    def constrain(self, theta: Floats) -> Floats:
        return np.exp(theta)

    def unconstrain(self, value: Floats) -> Floats:
        return np.log(value)

    def log_slope(self, theta: Floats) -> Floats:
        return theta

    def limits(self, start: float) -> tuple[float, float]:
        return min(math.log(self.spacing), start) - _BEYOND, max(math.log(self.extent), start) + _BEYOND

    def parameter(self, name: str, priors: Priors) -> Parameter:
        """The range of this name, with the default prior unless the `priors` name it."""
        typical = math.log(_TYPICAL_SHARE * self.extent)
        prior = named_prior(priors, name, Positive) or LogNormal(typical, 1.0)  # type: ignore[type-abstract]
        return Parameter(name, self, prior, typical)
