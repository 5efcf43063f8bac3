"""The estimates that leave each fold out, found from the whole fit with no refit.

Units are independent given ψ = (β, θ), so the posterior without fold f is the whole one divided by that fold's marginal
likelihood. Taking the whole as N(ψ̂, V), the estimate moves by the δ that solves V⁻¹ δ + ∇ℓ_f(ψ̂ + δ) = 0. One pass over
the rows gives every fold's gradient, so all folds take their quasi-Newton steps together.

The rows are reached only through a `Measurer`, so they may be anywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vbglmm.arrays import Booleans, Floats, Integers
from vbglmm.inference.posterior import Posterior
from vbglmm.inference.prior import expand
from vbglmm.model import Parameters
from vbglmm.validation.estimates import Estimate, draw_parameters
from vbglmm.validation.holdout import Draws, Measure

Measurer = Callable[[Floats, Floats | None, Integers], Measure]  # `Holdout.measure`, summed over all the rows

_LEAST_GROUPS, _GROUPS_A_PARAMETER = 25, 8
_LEAST_KEPT = 0.3  # of an even share of the information, in any direction
_MOST_STEPS = 8
_SETTLED = 0.02  # nats that one more step may be worth to a fold's score
_ERROR, _RELATIVE_ERROR = 0.2, 0.1  # nats of error allowed in a fold, and more for each nat that leaving it out costs
_LONGEST_THETA_STEP = 1.0
_PROBE = 0.01


@dataclass(frozen=True)
class LeftOut:
    """ψ without each fold, (M, p + d), and why a fold must be refitted instead, by fold.

    `widenings` (M, p, p) and `theta_widenings` (M,) stretch the whole posterior's deviations to those without the fold.
    """

    points: Floats
    reasons: dict[int, str]
    estimate: Estimate
    widenings: Floats
    theta_widenings: Floats

    def draws(self, posterior: Posterior, average: bool, seed: int) -> dict[int, Draws]:
        """By fold that needs no refit, its point alone, or draws from the posterior without it."""
        folds, columns = [f for f in range(len(self.points)) if f not in self.reasons], len(self.estimate.beta_slope)
        if not average:
            return {f: Draws(self.points[f, None, :columns], self.points[f, None, columns:]) for f in folds}
        centre = self.estimate.point
        beta, theta = draw_parameters(posterior, centre, np.random.default_rng(seed))
        deviation = theta - theta.mean(axis=0)
        explained = deviation @ self.estimate.beta_slope.T
        residual, stretches = beta - centre[:columns] - explained, self.theta_widenings
        return {
            f: Draws(
                self.points[f, :columns] + stretches[f] * explained + residual @ self.widenings[f].T,
                theta + (self.points[f] - centre)[columns:] + (stretches[f] - 1.0) * deviation,
            )
            for f in folds
        }


def from_pieces(posterior: Posterior, points: Floats) -> LeftOut:
    """For pieces that were recombined once, given the estimates from all pieces but each."""
    estimate, stretch = Estimate.of(posterior), np.full(len(points), np.sqrt(len(points) / (len(points) - 1)))
    return LeftOut(points, {}, estimate, stretch[:, None, None] * np.eye(len(estimate.beta_slope)), stretch)


def leave_out(posterior: Posterior, measure: Measurer, count: int) -> LeftOut:
    """Solve for each of `count` folds. For a fold with no reason against it, the last call of `measure` was at its point."""
    parameters, estimate = posterior.parameters, Estimate.of(posterior)
    columns, everything = len(estimate.beta_slope), np.arange(count)
    points = np.tile(estimate.point, (count, 1))
    first = measure(points, None, everything)
    share = first.counts[:, 1:].sum(axis=1) / max(first.counts[:, 1:].sum(), 1.0)
    share = share if parameters.variance.blocks else first.counts[:, 0] / first.counts[:, 0].sum()
    reasons, lean, curved = _too_few(parameters, first.counts), np.zeros_like(points), estimate
    if posterior.diagnostics["method"] != "structured" and len(reasons) < count:
        curved, slope = _unfactorised(parameters, estimate, first, measure)
        lean = share[:, None] * slope

    # In these coordinates, ψ = ψ̂ + basis x, the whole posterior is a standard normal.
    try:
        beta_root, theta_root = np.linalg.cholesky(curved.beta_covariance), np.linalg.cholesky(curved.theta_covariance)
    except np.linalg.LinAlgError:
        return replace(
            from_pieces(posterior, points), reasons=dict.fromkeys(range(count), "the posterior has no clear peak")
        )
    basis = np.block([[beta_root, curved.beta_slope @ theta_root], [np.zeros((len(theta_root), columns)), theta_root]])
    kept, directions = _kept_information(parameters, first.information)
    spreads = first.spread_information
    spreads_kept = 1.0 - spreads / np.maximum(spreads.sum(axis=0), 1.0)
    for fold in np.flatnonzero(np.hstack([kept, spreads_kept]).min(axis=1, initial=1.0) < _LEAST_KEPT * (1.0 - share)):
        reasons.setdefault(int(fold), "the fold holds most of what the data say about a parameter")
    kept = np.maximum(kept, 1e-6)
    inverse = np.zeros((count, len(basis), len(basis)))
    inverse[:, :columns, :columns] = directions / kept[:, None, :] @ directions.transpose(0, 2, 1)
    inverse[:, columns:, columns:] = np.eye(len(theta_root)) / (1.0 - share[:, None, None])

    active = np.array([fold not in reasons for fold in range(count)])
    moves, residual = np.zeros_like(points), (first.gradient - lean) @ basis
    step, gradient, bending = -np.einsum("fij,fj->fi", inverse, residual), residual.copy(), first.bending.copy()
    for _ in range(_MOST_STEPS):
        wild = active & ~(np.abs((moves + step) @ basis[columns:].T).max(axis=1, initial=0.0) < _LONGEST_THETA_STEP)
        reasons |= dict.fromkeys(np.flatnonzero(wild).tolist(), "leaving the fold out moves the variances too far")
        if not (active := active & ~wild).any():
            break
        moves[active] += step[active]
        points = estimate.point + moves @ basis.T
        found = measure(points, estimate.point[:columns], everything[active])
        gradient[active], bending[active] = ((found.gradient - lean) @ basis)[active], found.bending[active]
        change, residual = moves + gradient - residual, moves + gradient
        _update(inverse, step, change, active)
        step = -np.einsum("fij,fj->fi", inverse, residual)
        worth = np.linalg.norm(step, axis=1) * np.linalg.norm(gradient, axis=1)
        active &= ~(worth < _SETTLED * (1.0 + np.sum(moves**2, axis=1)))
    reasons |= dict.fromkeys(np.flatnonzero(active).tolist(), "the estimate without the fold did not settle")
    for fold in np.flatnonzero(_is_bent(parameters, moves, bending)):
        reasons.setdefault(int(fold), "leaving the fold out moves the fixed effects too far")

    widenings = (
        beta_root @ (directions / np.sqrt(kept)[:, None, :] @ directions.transpose(0, 2, 1)) @ np.linalg.inv(beta_root)
    )
    return LeftOut(points, dict(sorted(reasons.items())), estimate, widenings, (1.0 - share) ** -0.5)


def _too_few(parameters: Parameters, counts: Floats) -> dict[int, str]:
    """The folds without which θ rests on too few groups or rows for its posterior to be nearly Gaussian."""
    variance, left, reasons = parameters.variance, counts.sum(axis=0) - counts, {}
    for fold in np.flatnonzero(left[:, 0] < _LEAST_GROUPS + len(parameters.names)):
        reasons[int(fold)] = "there are few rows"
    for number in range(len(variance.widths)):
        blocks = [block for block in variance.blocks if block.factor == number]
        least = max(_LEAST_GROUPS, _GROUPS_A_PARAMETER * sum(len(block.names) for block in blocks))
        for fold in np.flatnonzero(left[:, 1 + number] < least):
            reasons[int(fold)] = f"{blocks[0].group!r} has few groups"
    return reasons


def _kept_information(parameters: Parameters, information: Floats) -> tuple[Floats, Floats]:
    """The shares of β's information that remain without each fold, (M, p), and their directions, (M, p, p).

    The directions are whitened by the lower root of the inverse of the whole information, which is close to that of β's
    covariance. Working in shares keeps the small difference between the two out of the subtraction.
    """
    root = np.linalg.cholesky(_inverse(information.sum(axis=0) + parameters.fixed.prior.precision))
    lost, directions = np.linalg.eigh(root.T @ information @ root)
    return 1.0 - lost, directions


def _inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix whose rows may have any units."""
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    return np.asarray(np.linalg.inv(0.5 * (matrix + matrix.T) / scale) / scale)


def _update(inverse: Floats, step: Floats, change: Floats, active: Booleans) -> None:
    """The BFGS update of each active fold's inverse Hessian, where the step found positive curvature."""
    for fold in np.flatnonzero(active):
        if (curvature := step[fold] @ change[fold]) > 0.0:
            projection = np.eye(step.shape[1]) - np.outer(step[fold], change[fold]) / curvature
            inverse[fold] = projection @ inverse[fold] @ projection.T + np.outer(step[fold], step[fold]) / curvature


def _is_bent(parameters: Parameters, moves: Floats, bending: Floats) -> Booleans:
    """Whether a move takes the likelihood too far from a quadratic in β.

    A row's third derivative is at most about its curvature, so a move that costs c nats and shifts the predictors by e is
    wrong by at most about c e / 2.
    """
    cost, reach = np.sum(moves**2, axis=1), bending[:, 1] / np.maximum(bending[:, 0], 1e-300)
    return np.asarray((0.5 * cost * reach > _ERROR + _RELATIVE_ERROR * cost) & (parameters.family.name != "gaussian"))


def _unfactorised(
    parameters: Parameters, estimate: Estimate, first: Measure, measure: Measurer
) -> tuple[Estimate, Floats]:
    """For q(β, b) q(Q): the covariance that the log posterior's own curvature gives, and its slope at the estimate.

    That q is too narrow to say how far its estimate moves, and its bias leaves a slope that every fold shares.
    """
    variance, prior, columns = parameters.variance, parameters.fixed.prior, len(estimate.beta_slope)
    size, count = len(variance.names), len(first.gradient)
    free = size - (variance.dispersion is not None)  # these methods take the scale as known
    points = (
        estimate.point + _PROBE * np.eye(free + 1, columns + size, columns - 1) * (np.arange(free + 1) > 0)[:, None]
    )
    probes = [measure(np.tile(point, (count, 1)), point[:columns], np.arange(count)) for point in points[1:]]
    slopes = np.array([found.gradient.sum(axis=0) for found in (first, *probes)])
    slopes[:, :columns] -= prior.precision @ (estimate.point[:columns] - prior.mean)
    slopes[:, columns:] += [one.log_prior_slope for one in expand(variance, points[:, columns:])]
    curvature = (slopes[0] - slopes[1:]) / _PROBE
    beta_covariance = _inverse(first.information.sum(axis=0) + prior.precision)
    beta_slope, theta_covariance = np.zeros((columns, size)), np.diag(estimate.theta_covariance.diagonal())
    beta_slope[:, :free] = -beta_covariance @ curvature[:, :columns].T
    marginal = curvature[:, columns : columns + free] + curvature[:, :columns] @ beta_slope[:, :free]
    theta_covariance[:free, :free] = _inverse(marginal)
    return Estimate(estimate.point, theta_covariance, beta_slope, beta_covariance), slopes[0]
