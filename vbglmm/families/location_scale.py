"""What the families share in which the link of y is η plus scaled noise."""

import functools
from typing import Any, ClassVar

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Gradient, Response, Values
from vbglmm.families.kernels import RowLikelihood, skip
from vbglmm.families.noise import Noise


@functools.cache
def density_kernel(noise: Noise) -> RowKernel:
    """Its fields are the weight, 1 / scale and any shape. Its extras are the log of the scale, and the shape."""
    density = noise.density

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        weight, precision = read(rows, 0), read(rows, 1)
        z, scaled = -eta * precision, weight * precision
        value, slope, curvature, by_shape = density(z, skip(rows, 2))
        by_scale = -weight * z * slope
        return weight * value, -scaled * slope, scaled * precision * curvature, by_scale, weight * by_shape, spread(0.0)

    return kernel


class LocationScale(Family):
    """link(y) = η + scale z, where z has the distribution `noise`. The link is the identity or the log.

    The first parameter gives the scale, and any other is the noise's shape.
    """

    noise: ClassVar[Noise]

    def scale(self, auxiliary: Auxiliary) -> Any:
        return self.sigma(auxiliary)

    def precision(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(self.scale(auxiliary) ** -2.0)

    def theta_slopes(self, auxiliary: Auxiliary) -> tuple[Any, ...]:
        """The derivatives of the scale's log, and of any shape, each in its own element of θ."""
        return (1.0,)

    def mean_shift(self, auxiliary: Auxiliary) -> Values:
        """Under a log link, log E[y] - η."""
        return 0.0

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        return mean * np.exp(np.minimum(self.mean_shift(auxiliary), 50.0))  # any more, and its square may overflow

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        z = (self.predictor(response.y) - eta) / self.scale(auxiliary)
        return response.weight * (self.noise.log_kernel(z, *auxiliary[1:]) + self._log_constant(response, auxiliary))

    def _log_constant(self, response: Response, auxiliary: Auxiliary) -> Floats:
        jacobian = np.log(response.y) if self.link.is_logarithmic else np.zeros(response.y.shape)
        return np.asarray(self.noise.log_constant(*auxiliary[1:])[0] - np.log(self.scale(auxiliary)) - jacobian)

    def rows(self, response: Response, auxiliary: Auxiliary = ()) -> RowLikelihood:
        fields = np.broadcast_to(response.weight, response.y.shape), 1.0 / self.scale(auxiliary), *auxiliary[1:]
        shift = -self.predictor(response.y)
        return RowLikelihood.of(density_kernel(self.noise), *fields, shift=shift, extras=len(auxiliary))

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        return [own * slopes[:, place] for place, own in enumerate(self.theta_slopes(auxiliary), 1)]

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        weight = np.broadcast_to(response.weight, response.y.shape)
        pairs = zip(self.theta_slopes(auxiliary), (-1.0, *self.noise.log_constant(*auxiliary[1:])[1:]), strict=True)
        return weight * self._log_constant(response, auxiliary), [weight * (own * slope) for own, slope in pairs]

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        y, mean = (self.predictor(np.clip(each, *self.link.limits)) for each in (y, mean))
        return np.exp(self.noise.log_tail((y - mean) / self.scale(auxiliary), 1.0, *auxiliary[1:]))

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        linked = eta + self.scale(auxiliary) * self.noise.sample(generator, np.shape(eta), *auxiliary[1:])
        return np.clip(self.mean(self.link.bounded(linked)), *self.link.limits)

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(self.scale(auxiliary))

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """As a Gaussian's and a gamma's, they are not divided by the scale."""
        if kind == "pearson":
            return (response.y - mean) / (mean if self.link.is_logarithmic else 1.0) * np.sqrt(response.weight)
        scale, gap = self.scale(auxiliary), self.predictor(response.y) - self.predictor_at(mean, auxiliary)
        loss = np.maximum(-response.weight * self.noise.log_kernel(gap / scale, *auxiliary[1:]), 0.0)
        return np.asarray(scale * np.sign(gap) * np.sqrt(2.0 * loss))

    def predictor_at(self, expected: Floats, auxiliary: Auxiliary) -> Floats:
        """The η at which y has this expectation."""
        return self.predictor(expected) - self.mean_shift(auxiliary)
