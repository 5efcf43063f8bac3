"""A fit of a sample of the groups, from which the fit of them all needs few passes over the rows."""

import math
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.inference.conditional.base import Conditional
from vbglmm.inference.objective import LocalObjective
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.theta import find_mode

_LONGEST_PROBE = 0.1  # in θ, over which the gradient is nearly linear
_PROBE_TOLERANCE = 1e-5  # nats. Differences over such steps need more digits than values do
_MIN_CURVATURE = 10.0  # an SD of 0.3 in θ. A wider posterior is too far from Gaussian to be scaled up
_MIN_SLOPE_ERROR = 0.05  # what the differences miss. A sample of m levels adds about 2 / √m


@dataclass(frozen=True)
class Pilot:
    """Guesses for the whole data: the mode of θ, minus the Hessian there, and q(β) with its mean's slope in θ, (p, d).

    `slope_error` is how far off `beta_slope` may be, as a correlation. `curvature` is None if the sample is too weak.
    `cost` is that of `Conditional`, and `free` tells whether the lead effects are free-form. `jacobian` is that of
    `WarmStarts`.
    """

    theta: Floats
    curvature: Floats | None
    beta_mean: Floats
    beta_precision: Floats
    beta_slope: Floats
    slope_error: float
    cost: float
    free: bool
    jacobian: Floats | None = None


def run_pilot(conditional: Conditional, rows: int) -> Pilot:
    """Fit the conditional's rows, a sample of data that have `rows` rows."""
    variance, prior = conditional.parameters.variance, conditional.parameters.fixed.prior
    growth = rows / len(conditional.response.y)
    objective, theta = LocalObjective(conditional), variance.typical()
    traits = growth * conditional.cost, conditional.averaging == Averaging.FREE
    blind = Pilot(theta, None, prior.mean, prior.precision, np.zeros((len(prior.mean), len(theta))), 1.0, *traits)
    try:
        mode = find_mode(objective, theta, variance.is_logarithm)
    except VbglmmError:  # the whole data have the last word
        return blind
    centre = mode.point
    steps = np.minimum(mode.curvature.diagonal() ** -0.5, _LONGEST_PROBE)
    probes = objective.evaluate(centre.theta + np.concatenate([np.diag(steps), -np.diag(steps)]), _PROBE_TOLERANCE)
    if not all(point.converged for point in probes):
        return blind

    def slope(values: list[Floats], size: int) -> Floats:
        ahead, behind = np.reshape(values, (2, len(theta), size))
        return np.asarray((ahead - behind).T / (2.0 * steps))

    hessian = slope([point.gradient for point in probes], len(theta))
    curvature = -0.5 * (hessian + hessian.T)
    informative = np.linalg.eigvalsh(curvature).min(initial=math.inf) > _MIN_CURVATURE
    root = centre.beta_precision_root
    shapes = conditional.pattern.shapes
    return Pilot(
        centre.theta,
        variance.with_held_curvature(growth * curvature) if informative else None,
        centre.beta_mean,
        prior.precision + growth * (root @ root.T - prior.precision),
        slope([point.beta_mean for point in probes], len(prior.mean)),
        _MIN_SLOPE_ERROR + 2.0 / math.sqrt(min((levels for levels, _ in shapes), default=math.inf)),
        *traits,
        objective.starts.jacobian,
    )
