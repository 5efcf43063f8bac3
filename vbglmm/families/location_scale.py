"""What the families share in which the link of y is η plus scaled noise."""

import functools
from typing import Any, ClassVar

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain
from vbglmm.families.kernels import skip
from vbglmm.families.noise import Noise
from vbglmm.families.special import exp


@functools.cache
def density_kernel(noise: Noise) -> RowKernel:
    """Its fields are the weight, 1 / scale and those of any shape. Its extras are the scale's log and the shape."""
    density = noise.density

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        weight, precision = read(rows, 0), read(rows, 1)
        z, scaled = -eta * precision, weight * precision
        value, slope, curvature, by_shape = density(z, skip(rows, 2))
        by_scale = -weight * z * slope
        return weight * value, -scaled * slope, scaled * precision * curvature, by_scale, weight * by_shape, spread(0.0)

    return kernel


@functools.cache
def density_steps(noise: Noise, scale_power: float) -> ParameterSteps:
    """The steps for `density_kernel`, where the scale is the first parameter to the power `scale_power`."""
    prepare_noise = noise.prepare

    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        log_scale = scale_power * read(predictors, 0)
        write(fields, 0, spread(1.0))
        write(fields, 1, exp(-log_scale))
        write(gradient, 0, spread(-scale_power))
        log_constant = prepare_noise(skip(predictors, 1), skip(fields, 2), skip(gradient, 1))
        return spread(0.0), log_constant - log_scale

    chain = linear_chain((0.0, scale_power, 0.0), (0.0, 0.0, 1.0)) if noise.shapes else linear_chain((0.0, scale_power))
    return ParameterSteps(prepare, chain, fields=2 + noise.shape_fields, extras=1 + noise.shapes)


class LocationScale(Family):
    """link(y) = η + scale z, where z has the distribution `noise`. The link is the identity or the log.

    The scale is the first parameter to the power `scale_power`, and any other is the noise's shape.
    """

    noise: ClassVar[Noise]
    scale_power: ClassVar[float] = 1.0
    has_noise_by_mean = False

    def scale(self, auxiliary: Auxiliary) -> Any:
        return self.sigma(auxiliary) ** self.scale_power

    def precision(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(self.scale(auxiliary) ** -2.0)

    def mean_shift(self, auxiliary: Auxiliary) -> Values:
        """Under a log link, log E[y] - η."""
        return 0.0

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        return mean * np.exp(np.minimum(self.mean_shift(auxiliary), 50.0))  # any more, and its square may overflow

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        z = (self.predictor(response.y) - eta) / self.scale(auxiliary)
        return response.weight * (self.noise.log_kernel(z, *auxiliary[1:]) + self._log_constant(response, auxiliary))

    def _log_constant(self, response: Response, auxiliary: Auxiliary) -> Floats:
        log_scale = np.log(self.scale(auxiliary))
        return np.asarray(self.noise.log_constant(*auxiliary[1:]) - log_scale + self.log_jacobian(response.y))

    def log_jacobian(self, y: Floats) -> Values:
        """The log of the link's derivative, which turns a density of link(y) into one of y."""
        return -np.log(y) if self.link.is_logarithmic else 0.0

    def compiled(self, response: Response) -> CompiledLikelihood:
        return CompiledLikelihood(
            density_kernel(self.noise),
            shift=-self.predictor(response.y),
            constant=self.log_jacobian(response.y),
            steps=density_steps(self.noise, self.scale_power),
        )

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
