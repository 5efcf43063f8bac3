"""The estimates that leave each fold out, found from the whole fit with no refit.

Units are independent given ψ = (β, θ), so the log posterior without fold f is the whole one, L, less that fold's
marginal log-likelihood ℓ_f. The estimate moves from ψ̂ to the ψ at which ∇L(ψ) - ∇ℓ_f(ψ) = ∇L(ψ̂). One pass over the
rows gives every ∇ℓ_f, so all folds take their quasi-Newton steps together. For a short move, L is the quadratic that
the fit's covariance gives. A longer one takes ∇L from a pass of its own.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.crossval.estimates import Estimate, LeftOut
from vbglmm.crossval.holdout import Measure
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.model import Parameters
from vbglmm.posterior import Posterior

_MIN_GROUPS, _GROUPS_A_PARAMETER = 25, 8  # with fewer, a log SD's posterior is far from Gaussian
_ROWS_A_COEFFICIENT = 20  # the relative error in the cost of leaving a fold out is about coefficients / rows
_MIN_KEPT = 0.3  # of an even share of the information, in any direction
_MAX_STEPS = 10  # by then a refit costs about as little
# A fold has settled when its last step changes its score by less than this times (1 + its move's squared length).
_SETTLED = 0.15
_QUADRATIC_ERROR = 0.15  # nats of a fold's score, far below its standard error
# An SD that doubles, or predictors that move by 1, change the curvature too much for the posterior to keep its shape.
_MAX_THETA_STEP, _MAX_THETA_MOVE, _MAX_PREDICTOR_MOVE = 0.4, 0.8, 1.0
_PROBE = 0.01  # a step in θ for differences: well above the error of the rough quadrature


class Measurer(Protocol):
    """Passes over all the rows, wherever they are. Both results are sums over `Holdout`s."""

    def measure(self, points: Floats, reference: Floats | None, wanted: Integers) -> Measure:
        """As `Holdout.measure`."""

    def gradients(self, points: Floats) -> Floats:
        """As `Holdout.gradients`."""


def leave_out(posterior: Posterior, rows: Measurer, count: int, factorised: bool = False) -> LeftOut:
    """Solve for each of `count` folds. `factorised` says that the posterior is by one of the paper's methods."""
    parameters, estimate = posterior.parameters, Estimate.of(posterior)
    columns, points = len(estimate.beta_slope), np.tile(estimate.point, (count, 1))
    first = rows.measure(points, None, np.arange(count))
    sizes = first.counts[:, 1:].sum(axis=1) if parameters.variance.blocks else first.counts[:, 0]
    share = sizes / sizes.sum()
    slope = first.gradient.sum(axis=0) + _prior_slopes(parameters, points[:1])[0]
    reasons, curved, bias = _too_few(parameters, first.counts), estimate, np.zeros_like(points)
    if factorised:
        # That q is too narrow to say how far its estimate moves, and its bias leaves a slope that every fold shares.
        curved, bias = _from_curvature(parameters, estimate, first, slope, rows), share[:, None] * slope
    try:
        beta_root, theta_root = np.linalg.cholesky(curved.beta_covariance), np.linalg.cholesky(curved.theta_covariance)
        # The two roots nearly agree. Working in shares keeps their difference out of the subtraction.
        root = np.linalg.cholesky(_inverse(first.information.sum(axis=0) + parameters.fixed.prior.precision))
    except np.linalg.LinAlgError:
        return LeftOut.evenly(estimate, points, dict.fromkeys(range(count), "the posterior has no clear peak"))
    lost, directions = np.linalg.eigh(root.T @ first.information @ root)
    spreads_lost = first.spread_information / np.maximum(first.spread_information.sum(axis=0), 1.0)
    for fold in np.flatnonzero(
        1.0 - np.hstack([lost, spreads_lost]).max(axis=1, initial=0.0) < _MIN_KEPT * (1.0 - share)
    ):
        reasons.setdefault(int(fold), "the fold holds most of what the data say about a parameter")

    # With ψ = ψ̂ + basis x, the whole posterior is a standard normal in x, and `widenings` are roots of the folds' own.
    basis = np.block([[beta_root, curved.beta_slope @ theta_root], [np.zeros((len(theta_root), columns)), theta_root]])
    widenings = np.eye(len(basis)) / np.sqrt(1.0 - share[:, None, None])
    stretched = directions / np.sqrt(np.maximum(1.0 - lost, 1e-6))[:, None, :]
    widenings[:, :columns, :columns] = stretched @ directions.transpose(0, 2, 1)
    search = _Search(parameters, rows, estimate.point, basis, slope, bias, reasons)
    points = search.run(first.gradient, widenings @ widenings)
    beta_widenings = beta_root @ widenings[:, :columns, :columns] @ np.linalg.inv(beta_root)
    return LeftOut(points, dict(sorted(reasons.items())), estimate, beta_widenings, (1.0 - share) ** -0.5)


@dataclass(frozen=True)
class _Search:
    """BFGS for all folds at once, on moves x from `start`, where ∇L is `slope`. Folds that fail join `reasons`."""

    parameters: Parameters
    rows: Measurer
    start: Floats
    basis: Floats
    slope: Floats
    bias: Floats
    reasons: dict[int, str]

    def run(self, gradients: Floats, inverse: Floats) -> Floats:
        """Each fold's ψ, given the folds' gradients at the start and rough inverses of their Hessians."""
        basis, columns, count = self.basis, len(self.parameters.fixed.names), len(gradients)
        moves, own = np.zeros_like(gradients), (gradients - self.bias) @ basis
        residual, steps = own.copy(), self._steps(inverse, own)
        active = np.array([fold not in self.reasons for fold in range(count)])
        exact = np.zeros(count, bool)
        for _ in range(_MAX_STEPS):
            moves[active] += steps[active]
            active &= self._allow(active & self._strays(moves), "the variances")
            if not active.any():
                break
            points = self.start + moves @ basis.T
            found = self.rows.measure(points, self.start[:columns], np.flatnonzero(active))
            own[active] = ((found.gradient - self.bias) @ basis)[active]
            row_move = found.displacement[:, 1] / np.maximum(found.displacement[:, 0], 1e-300)
            auxiliary = self.parameters.variance.auxiliary_values(self.start[None, columns:])[:, 0]
            row_move *= self.parameters.family.per_unit(auxiliary)
            active &= self._allow(active & ~(row_move < _MAX_PREDICTOR_MOVE), "the fixed effects")
            exact |= self._quadratic_error(moves, row_move) > _QUADRATIC_ERROR
            whole = moves.copy()
            if (chosen := active & exact).any():
                slopes = self.rows.gradients(points[chosen]) + _prior_slopes(self.parameters, points[chosen])
                whole[chosen] = (self.slope - slopes) @ basis
            for fold in np.flatnonzero(active):
                inverse[fold] = _updated(inverse[fold], steps[fold], whole[fold] + own[fold] - residual[fold])
            residual = whole + own
            steps = self._steps(inverse, residual)
            worth = np.linalg.norm(steps, axis=1) * np.linalg.norm(own, axis=1) / (1.0 + np.sum(moves**2, axis=1))
            settled = active & (worth < _SETTLED)
            moves[settled] += steps[settled]
            active &= ~settled
        self.reasons.update(
            dict.fromkeys(np.flatnonzero(active).tolist(), "the estimate without the fold did not settle")
        )
        return np.asarray(self.start + moves @ basis.T)

    def _steps(self, inverse: Floats, residual: Floats) -> Floats:
        """Newton steps, cut short where a flat stretch in θ would make them overshoot."""
        steps = -np.einsum("fij,fj->fi", inverse, residual)
        lengths = np.abs(steps @ self.basis[len(self.parameters.fixed.names) :].T).max(axis=1, initial=0.0)
        return np.asarray(steps / np.maximum(lengths / _MAX_THETA_STEP, 1.0)[:, None])

    def _strays(self, moves: Floats) -> Booleans:
        """Whether θ moves too far. An SD may fall further than it may rise: near zero, it hardly matters."""
        change = moves @ self.basis[len(self.parameters.fixed.names) :].T
        change = np.where(self.parameters.variance.is_logarithm & (change < 0.0), 0.5 * change, change)
        return np.asarray(~(np.abs(change) < _MAX_THETA_MOVE).all(axis=1))

    def _allow(self, too_far: Booleans, what: str) -> Booleans:
        """Record the folds that move too far for the posterior to keep its shape, and return the others."""
        self.reasons.update(
            dict.fromkeys(np.flatnonzero(too_far).tolist(), f"leaving the fold out moves {what} too far")
        )
        return ~too_far

    def _quadratic_error(self, moves: Floats, row_move: Floats) -> Floats:
        """Roughly the nats by which a quadratic L would put each fold's score wrong.

        A row's third derivative is at most about its curvature, so a move of x SDs that shifts the predictors by
        `row_move` is wrong by about x² row_move / 2. In a log SD, the third derivative is about four times the
        curvature.
        """
        theta_basis = self.basis[len(self.parameters.fixed.names) :]
        by_theta = np.abs(moves @ theta_basis.T) ** 3 / np.sum(theta_basis**2, axis=1)
        return np.asarray(0.5 * np.sum(moves**2, axis=1) * row_move + 2.0 * by_theta.sum(axis=1))


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update of an inverse Hessian, if the step found positive curvature."""
    if not (curvature := step @ change) > 0.0:
        return inverse
    image = inverse @ change
    crossed = np.outer(step, image)
    return np.asarray(
        inverse + ((1.0 + change @ image / curvature) * np.outer(step, step) - crossed - crossed.T) / curvature
    )


def _prior_slopes(parameters: Parameters, points: Floats) -> Floats:
    prior, (beta, theta) = parameters.fixed.prior, np.split(points, [len(parameters.fixed.names)], axis=1)
    by_theta = np.array([one.log_prior_slope for one in hyperparameters_at(parameters.variance, theta)])
    return np.hstack([(prior.mean - beta) @ prior.precision, by_theta])


def _too_few(parameters: Parameters, counts: Floats) -> dict[int, str]:
    """The folds without which the posterior rests on too few groups or rows to keep its shape."""
    variance, left = parameters.variance, counts.sum(axis=0) - counts
    few_rows = np.flatnonzero(left[:, 0] < _MIN_GROUPS + _ROWS_A_COEFFICIENT * len(parameters.fixed.names))
    reasons = dict.fromkeys(few_rows.tolist(), "there are few rows for each coefficient")
    for number, term in enumerate(variance.terms):
        least = max(_MIN_GROUPS, _GROUPS_A_PARAMETER * sum(len(block.names) for block in term.within))
        reasons |= dict.fromkeys(np.flatnonzero(left[:, 1 + number] < least).tolist(), f"{term.name!r} has few groups")
    return reasons


def _inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix whose rows may have any units."""
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    return np.asarray(np.linalg.pinv(0.5 * (matrix + matrix.T) / scale, hermitian=True) / scale)


def _from_curvature(
    parameters: Parameters, estimate: Estimate, first: Measure, slope: Floats, rows: Measurer
) -> Estimate:
    """The estimate with the covariance that L's own curvature gives, for the methods that take the scale as known."""
    columns, size = estimate.beta_slope.shape
    free = parameters.variance.auxiliary_span.start
    probes = estimate.point + _PROBE * np.eye(free, columns + size, columns)
    curvature = (slope - rows.gradients(probes) - _prior_slopes(parameters, probes)) / _PROBE if free else probes
    beta_covariance = _inverse(first.information.sum(axis=0) + parameters.fixed.prior.precision)
    beta_slope, theta_covariance = np.zeros((columns, size)), np.diag(estimate.theta_covariance.diagonal())
    beta_slope[:, :free] = -beta_covariance @ curvature[:, :columns].T
    marginal = curvature[:, columns : columns + free] + curvature[:, :columns] @ beta_slope[:, :free]
    theta_covariance[:free, :free] = _inverse(marginal)
    return Estimate(estimate.point, theta_covariance, beta_slope, beta_covariance)
