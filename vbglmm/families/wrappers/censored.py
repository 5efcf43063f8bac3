"""Censoring, for any `LocationScale` family."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, if_above, spread
from vbglmm._util.arrays import Booleans, Floats
from vbglmm.families.base import Auxiliary, Response, Values
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps
from vbglmm.families.kernels import skip
from vbglmm.families.location_scale import LocationScale, density_kernel, density_steps
from vbglmm.families.noise import OPEN, Noise
from vbglmm.families.special import within
from vbglmm.families.support import BOUNDS, SURV
from vbglmm.families.wrappers.base import Wrapper


@functools.cache
def _kernel(noise: Noise) -> RowKernel:
    """Its fields are `density_kernel`'s, and then the two bounds, less the recorded value and over the scale."""
    density = density_kernel(noise)
    interval = noise.interval
    first_bound = 2 + noise.shape_fields

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        low, high = read(rows, first_bound), read(rows, first_bound + 1)
        exact = density(eta, rows)
        hidden = if_above(high, low, 1.0, 0.0)
        if add_up(hidden) == 0.0:
            return exact
        weight, precision = read(rows, 0), read(rows, 1)
        low, high = low - eta * precision, high - eta * precision
        value, by_low, by_high, curvature, by_shape = interval(low, high, skip(rows, 2))
        scaled = weight * precision
        return (
            if_above(hidden, 0.0, weight * value, exact[0]),
            if_above(hidden, 0.0, -scaled * (by_low + by_high), exact[1]),
            if_above(hidden, 0.0, scaled * precision * curvature, exact[2]),
            if_above(hidden, 0.0, -weight * (low * by_low + high * by_high), exact[3]),
            if_above(hidden, 0.0, weight * by_shape, exact[4]),
            spread(0.0),
        )

    return kernel


@functools.cache
def _steps(of_density: ParameterSteps, count: int) -> ParameterSteps:
    """The data are the bounds less the recorded value. Only an exact row has a constant, in `count` predictors."""
    prepare_density = of_density.prepare
    first_bound = of_density.fields

    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        shift, constant = prepare_density(data, predictors, fields, gradient)
        low, high = read(data, 0), read(data, 1)
        precision = read(fields, 1)
        write(fields, first_bound, within(low * precision, OPEN))
        write(fields, first_bound + 1, within(high * precision, OPEN))
        for predictor in range(count):
            write(gradient, predictor, if_above(high, low, 0.0, read(gradient, predictor)))
        return shift, if_above(high, low, 0.0, constant)

    return replace(of_density, prepare=prepare, fields=first_bound + 2)


@dataclass(frozen=True)
class Censored(Wrapper):
    """A row is known only to lie between its two `BOUNDS`, unless they are equal. Its y is a recorded value there.

    Weights multiply the log-likelihood. Means, samples and the distribution function are of y before censoring.
    """

    inner: LocationScale

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weights_are_precisions", False)
        object.__setattr__(self, "is_predicted_by_draws", self.inner.is_predicted_by_draws or self.is_location)

    @property
    def arguments(self) -> tuple[str, ...]:
        return (SURV,)

    def _bounds(self, response: Response) -> tuple[Floats, Floats, Booleans]:
        """On the scale of η, and which rows are exact."""
        bounds = response.columns[BOUNDS].T
        with np.errstate(divide="ignore"):
            low, high = self.predictor(np.maximum(bounds, 0.0) if self.link.is_logarithmic else bounds)
        return low, high, low == high

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (low, high, is_exact), scale = self._bounds(response), self.inner.scale(auxiliary)
        between = self.inner.noise.log_interval((low - eta) / scale, (high - eta) / scale, *auxiliary[1:])
        exact = self.inner.log_likelihood(replace(response, weights=None), eta, auxiliary)
        return response.weight * np.where(is_exact, exact, between)

    def compiled(self, response: Response) -> CompiledLikelihood:
        noise = self.inner.noise
        recorded = self.predictor(response.y)
        low, high = (bound - recorded for bound in self._bounds(response)[:2])
        constant = np.where(high > low, 0.0, self.inner.log_jacobian(response.y))
        steps = _steps(density_steps(noise, self.inner.scale_power), 1 + noise.shapes)
        return CompiledLikelihood(_kernel(noise), (low, high), -recorded, constant, steps=steps)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        of_tails = self.inner.noise.sharpness / float(np.min(self.inner.scale(auxiliary)))
        return max(self.inner.sharpness(auxiliary), of_tails)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        share = np.average(np.isfinite(response.columns[BOUNDS]).all(axis=1), weights=response.weights)
        return self.inner.information(response, auxiliary) * (0.2 + 0.8 * share)  # an open end says a little

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        return self.inner.overall_mean(mean, auxiliary)

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return self.inner.variance(mean, auxiliary)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        return self.inner.distribution(y, mean, auxiliary)

    def probability_range(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> tuple[Floats, Floats]:
        """The distribution function at each row's bounds."""
        low, high = (self.distribution(bound, self.mean(eta), auxiliary) for bound in response.columns[BOUNDS].T)
        return low, high

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        return self.inner.sample(generator, eta, auxiliary)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return self.inner.latent_variance(replace(response, weights=None), auxiliary)

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return self.inner.residual_scale(auxiliary)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """Only a deviance allows for censoring. A row with an open end is fitted perfectly by an infinite η."""
        exact = self.inner.residuals(response, mean, auxiliary, kind)
        if kind == "pearson":
            return exact
        (low, high, is_exact), eta = self._bounds(response), self.inner.predictor_at(mean, auxiliary)
        best = (low + high) / 2
        is_closed = np.isfinite(best)
        saturated = np.where(is_closed, self.log_likelihood(response, np.where(is_closed, best, eta), auxiliary), 0.0)
        loss = np.maximum(saturated - self.log_likelihood(response, eta, auxiliary), 0.0)
        return np.where(is_exact, exact, self.inner.scale(auxiliary) * np.sign(best - eta) * np.sqrt(2.0 * loss))
