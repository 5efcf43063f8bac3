"""The prior of a scale whose units depend on another parameter, as a Tweedie's phi does on its power."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.priors.parameter import Parameter


@dataclass(frozen=True)
class DriftingScale(Parameter):
    """A scale that has the units of m^(2 - p), where p is the parameter named `exponent` and `log_unit` is log m.

    Its default `prior` is that at p = 1.5. At any other p it is the prior of the scale times m^(p - 1.5), so that the
    joint prior of the two is the same in any units. A prior that the user names is on the scale itself.
    """

    exponent: str = ""
    log_unit: float = 0.0

    def drift(self, exponent: Floats) -> Floats:
        """How far the prior of its θ has moved at these values of p."""
        return (1.5 - exponent) * (self.log_unit / self.power)

    def describe_prior(self) -> str:
        words = super().describe_prior()
        if self.prior_on_power:
            return words
        return f"{words}, with the scale times {np.exp(self.log_unit / self.power):.4g}^(1.5 - {self.exponent})"


class Drift:
    """The shear of θ, (N, d), after which its elements are independent a priori. Its Jacobian is 1.

    `known` has the θ of the `parameters` that are held, by place.
    """

    def __init__(self, parameters: Sequence[Parameter], known: Mapping[int, float]) -> None:
        names = [parameter.name for parameter in parameters]
        self._parameters = parameters
        self._known = known
        self._scales = [
            (place, scale, names.index(scale.exponent))
            for place, scale in enumerate(parameters)
            if isinstance(scale, DriftingScale) and not scale.prior_on_power
        ]

    def removed(self, theta: Floats) -> Floats:
        """θ as the elements' own priors take it. The sampler records it."""
        return self._moved(theta, -1.0)

    def added(self, theta: Floats) -> Floats:
        """θ from draws of the elements' own priors."""
        return self._moved(theta, 1.0)

    def _moved(self, theta: Floats, sign: float) -> Floats:
        moved = theta.copy() if self._scales else theta
        for place, scale, source in self._scales:
            of_exponent = np.array([self._known[source]]) if source in self._known else theta[:, source]
            moved[:, place] += sign * scale.drift(self._parameters[source].natural(of_exponent))
        return moved
