"""A fit of a sample of the groups, from which the fit of them all needs few passes over the rows."""

import math
from dataclasses import dataclass, replace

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
_MIN_SLOPE_ERROR = 0.05  # the error in the slope of β's mean that comes from taking differences
_SAMPLING_ERROR = 2.0  # over √m, the error that is added by having only a sample of m levels


@dataclass(frozen=True)
class Pilot:
    """What a fit of a sample of the groups foretells of the whole data."""

    theta: Floats  # the mode, (d,)
    curvature: Floats | None  # minus the Hessian at the mode, (d, d), or None if the sample is too weak to tell
    beta_mean: Floats  # of q(β) at the mode, (p,)
    beta_precision: Floats  # of q(β) at the mode, (p, p)
    beta_slope: Floats  # of β's mean in θ, (p, d)
    slope_error: float  # how far off `beta_slope` may be, as a correlation
    cost: float  # roughly the seconds that one θ will take
    free: bool  # whether the lead effects are free-form
    jacobian: Floats | None = None  # the slope that `WarmStarts` learned, (p, d)


def run_pilot(conditional: Conditional, rows: int) -> Pilot:
    """Fit the conditional's rows, which are a sample, and scale the result up to data that have `rows` rows."""
    variance = conditional.parameters.variance
    prior = conditional.parameters.fixed.prior
    growth = rows / len(conditional.response.y)
    # A sample that cannot be fitted is no error, since the whole data may be. The guesses are then the priors'.
    uninformed = Pilot(
        theta=variance.typical(),
        curvature=None,
        beta_mean=prior.mean,
        beta_precision=prior.precision,
        beta_slope=np.zeros((len(prior.mean), len(variance.names))),
        slope_error=1.0,
        cost=growth * conditional.cost,
        free=conditional.averaging == Averaging.FREE,
    )
    objective = LocalObjective(conditional)
    try:
        mode = find_mode(objective, uninformed.theta, variance.is_logarithm)
    except VbglmmError:
        return uninformed
    centre = mode.point
    steps = np.minimum(mode.curvature.diagonal() ** -0.5, _LONGEST_PROBE)
    probes = objective.evaluate(centre.theta + np.concatenate([np.diag(steps), -np.diag(steps)]), _PROBE_TOLERANCE)
    if not all(point.converged for point in probes):
        return uninformed

    def slope(values: list[Floats], size: int) -> Floats:
        """The slope in θ, (size, d), of a vector that is known at each probe, by central differences."""
        ahead, behind = np.reshape(values, (2, len(steps), size))
        return np.asarray((ahead - behind).T / (2.0 * steps))

    hessian = slope([point.gradient for point in probes], len(steps))
    curvature = -0.5 * (hessian + hessian.T)
    is_informative = np.linalg.eigvalsh(curvature).min(initial=math.inf) > _MIN_CURVATURE
    precision_from_rows = centre.beta_precision_root @ centre.beta_precision_root.T - prior.precision
    fewest_levels = min((levels for levels, _ in conditional.pattern.shapes), default=math.inf)
    return replace(
        uninformed,
        theta=centre.theta,
        curvature=variance.with_held_curvature(growth * curvature) if is_informative else None,
        beta_mean=centre.beta_mean,
        beta_precision=prior.precision + growth * precision_from_rows,
        beta_slope=slope([point.beta_mean for point in probes], len(prior.mean)),
        slope_error=_MIN_SLOPE_ERROR + _SAMPLING_ERROR / math.sqrt(fewest_levels),
        jacobian=objective.starts.jacobian,
    )
