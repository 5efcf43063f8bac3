"""The fixed point of the paper's Algorithm 2, without its Monte Carlo noise.

q(Q) always has ν₀ + m degrees of freedom, so only its mean is free. With q(α) optimised at that mean, the bound is

    L(Q) + Σ blocks (ν₀ log |Q| - tr(S₀⁻¹ Q)) / 2 + a constant,

and its gradient vanishes exactly where the Wishart update does not move. The update itself can take hundreds of rounds
to get there, so a quasi-Newton search climbs this function instead.
"""

from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.inference.conditional.base import Solution
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.theta.mode import update_curvature
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.options import MeanField
from vbglmm.paper.factorised import Alpha, Factorised, Marginals

_MAX_STEP = 0.7  # in θ. The prior has a mode of its own at a tiny variance, and a long step could jump to it


class _Trial(NamedTuple):
    solution: Solution
    value: float
    gradient: Floats


def _try(problem: Factorised, theta: Floats, near: _Trial | None, tolerance: float) -> _Trial:
    """The function above at θ, with its gradient in the covariance blocks' part of θ."""
    variance = problem.parameters.variance
    hyper = hyperparameters_at(variance, theta[None])[0]
    start = None if near is None else near.solution.quadratic
    solution = problem.conditional.solve(hyper, problem.parameters.fixed.prior, start, tolerance)
    problem.report()
    value, gradient = solution.value, solution.gradient.copy()
    for block, prior in zip(problem.blocks, problem.priors, strict=True):
        precision = hyper.precisions[block.factor][block.span, block.span]
        inverse_scale = np.linalg.inv(prior.scale)
        value += 0.5 * (prior.df * np.linalg.slogdet(precision)[1] - np.vdot(inverse_scale, precision))
        slopes = hyper.derivatives[block.factor][:, block.span, block.span]
        gradient += 0.5 * np.tensordot(slopes, prior.df * np.linalg.inv(precision) - inverse_scale)
    return _Trial(solution, float(value), gradient[: variance.auxiliary_span.start])


def solve_meanfield(problem: Factorised, settings: MeanField) -> tuple[Marginals, Alpha]:
    """Maximise the bound by BFGS, from a curvature that treats the levels as independent."""
    variance, inner = problem.parameters.variance, 0.01 * settings.tolerance
    theta = variance.typical()
    if settings.scale is not None:
        theta[variance.auxiliary_span] = variance.auxiliary[0].unconstrain(settings.scale)
    try:
        best = _try(problem, theta, None, 1e-2)
    except NotPositiveDefiniteError:
        raise VbglmmError("The fit could not start: the likelihood is not finite. Check the data's scale.") from None
    free, values, accuracy, length = len(best.gradient), [best.value], 1e-2, 1.0

    def guess() -> Floats:
        information = problem.conditional.information(best.solution.hyper, best.solution.marginals)
        return np.asarray(information[:free, :free] + 2.0 * np.eye(free))

    curvature, converged, rounds = guess(), False, 1
    while rounds < settings.rounds and length > 1e-6:
        step = np.asarray(np.linalg.solve(curvature, best.gradient))
        gain = 0.5 * float(step @ best.gradient)
        if converged := gain < settings.tolerance and accuracy <= inner:
            break
        longest, rounds = np.abs(step).max(initial=0.0), rounds + 1
        step *= length * _MAX_STEP / max(longest, _MAX_STEP)
        needed = max(min(1e-3 * gain, accuracy), inner) if gain > 1e3 * settings.tolerance else inner
        try:
            trial = _try(problem, theta + np.pad(step, (0, len(theta) - free)), best, needed)
        except NotPositiveDefiniteError:
            length /= 4.0
            continue
        # Near the top, quadrature error can hide a rise that the two gradients still show.
        rising = step @ (best.gradient + trial.gradient) >= 0.0 and trial.value > best.value - 0.1
        if not (trial.value > best.value or rising):
            best, accuracy, length = _try(problem, theta, best, needed), needed, length / 4.0
            continue
        change = best.gradient - trial.gradient
        theta, best, accuracy, length = trial.solution.hyper.theta, trial, needed, min(1.0, 2.0 * length)
        values.append(best.value)
        # After an overshoot, the same guess would send the search back and forth across the peak for ever.
        is_far = longest > _MAX_STEP and step @ trial.gradient > 0.0
        if longest > 0.0:
            curvature = guess() if is_far else update_curvature(curvature, step, change)

    alpha = Alpha(best.solution.mean, best.solution.factorization, best.solution.factorization.inverse())
    wisharts, problems = problem.update(alpha), []
    if not converged:
        problems.append(f"The bound was still rising after {rounds} rounds.")
    if not best.solution.converged:
        problems.append("The Gaussian approximation of the effects did not converge.")
    history = np.array(values) + (problem.bound(alpha, wisharts) - values[-1])
    diagnostics = {"method": "meanfield", "rounds": rounds, "sweeps": problem.conditional.sweeps}
    return Marginals(*problem.beta(alpha), wisharts, history, tuple(problems), (), diagnostics), alpha
