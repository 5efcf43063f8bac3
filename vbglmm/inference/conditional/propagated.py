"""q(α | θ) by expectation propagation over the rows, for related levels under a response that is not Gaussian.

Related levels cannot be free-form, and the Gaussian that maximises the bound shrinks their SD badly where each has one
binary row. Matching each row's moments does not. docs/terms.md gives the value.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import RowLikelihood, newton_curvatures
from vbglmm.inference.conditional import tilted
from vbglmm.inference.conditional.acceleration import Anderson
from vbglmm.inference.conditional.base import LOG_TWO_PI, Conditional, Solution
from vbglmm.inference.conditional.line_search import backtrack
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.sweep import Quadratic
from vbglmm.inference.sweep.cross_products import cross_products
from vbglmm.inference.sweep.matrices import design_matrix
from vbglmm.linalg.base import Factorization, NotPositiveDefiniteError
from vbglmm.linalg.direct import row_variances
from vbglmm.model.fixed import GaussianPrior

_MAX_ITERATIONS = 60  # a safeguard: a loop that is getting anywhere ends in a fraction of these
_MAX_RESCALING = 10.0  # of a row's variance in one step. A larger change is beyond what its nodes can measure
_SLOW_SHARE = 0.05  # extrapolation pays for its factorization if a step leaves more of the gain than this
_ROWS_A_TASK = 1 << 12
_ROW_SECONDS, _TYPICAL_PASSES = 4e-7, 4.0  # of a pass, and for each warm solve


@dataclass(frozen=True)
class Sites(Quadratic):
    """The quadratic with its terms, (2, n): row j has exp(-terms[0, j] f² / 2 + terms[1, j] f), for f = η - offset."""

    terms: Floats


@dataclass(frozen=True)
class _Approximation:
    """The prior times some sites."""

    sites: Sites
    mean: Floats
    factorization: Factorization


class PropagatedConditional(Conditional):
    """Updates all the sites at once. Its value is the approximation to log p(y | θ), which is not a bound."""

    @property
    def cost(self) -> float:
        return _TYPICAL_PASSES * (super().cost + _ROW_SECONDS * len(self.layout.response.y))

    @cached_property
    def _columns(self) -> sparse.csr_array:
        return design_matrix(self.layout)

    def _gaussian(self, terms: Floats, hyper: Hyperparameters, fixed: GaussianPrior) -> _Approximation:
        precision = cross_products(self.layout, terms[0], terms[0], np.zeros(len(fixed.mean)))[0]
        sites = Sites(np.zeros(self.pattern.size), self._columns.T @ terms[1], precision, terms)
        factorization, mean, _ = self.newton_step(sites, hyper.precisions, fixed)
        return _Approximation(sites, mean, factorization)

    def solve(
        self, hyper: Hyperparameters, fixed: GaussianPrior, start: Quadratic | None, tolerance: float
    ) -> Solution:
        rows = self.parameters.family.rows(self.layout.response, hyper.auxiliary)
        if isinstance(start, Sites):
            try:
                first = self._gaussian(start.terms, hyper, fixed)
                if (solution := self._iterate(first, rows, hyper, fixed, tolerance)).converged:
                    return solution
            except NotPositiveDefiniteError:
                pass  # the start was too far away
        return self._iterate(self._laplace(rows, hyper, fixed), rows, hyper, fixed, tolerance)

    def _log_prior(self, alpha: Floats, hyper: Hyperparameters, fixed: GaussianPrior) -> float:
        """Without the effects' constants."""
        penalty = self.prior.penalty_gradient(alpha, hyper.precisions, None)
        return float(fixed.log_density(alpha[self.pattern.fixed_span])) - 0.5 * float(alpha @ penalty)

    def _laplace(self, rows: RowLikelihood, hyper: Hyperparameters, fixed: GaussianPrior) -> _Approximation:
        """Sites from the likelihood's expansion near the joint mode, found by damped Newton steps."""

        def expand(
            start: Floats, step: Floats | float = 0.0, length: float = 1.0
        ) -> tuple[float, tuple[Floats, Floats]]:
            alpha = start + length * step
            value, slope, curvature = rows.at((f := self._columns @ alpha) + self.layout.offset + rows.shift)[:3]
            terms = np.array([newton_curvatures(curvature), slope + newton_curvatures(curvature) * f])
            return float(value.sum()) + self._log_prior(alpha, hyper, fixed), (alpha, terms)

        best, (point, terms) = expand(
            np.concatenate([np.zeros(self.pattern.fixed_span.start), self.parameters.fixed.prior.mean])
        )
        for _ in range(_MAX_ITERATIONS):
            gaussian, before = self._gaussian(terms, hyper, fixed), best
            if (trial := backtrack(partial(expand, point, gaussian.mean - point), best)) is None:
                break
            best, (point, terms) = trial
            if best - before < 0.5 and np.allclose(point, gaussian.mean):
                break
        return gaussian

    def _tilt(
        self, gaussian: _Approximation, inverse: Floats, rows: RowLikelihood, sharpness: float
    ) -> tuple[Floats, Floats]:
        """What `tilted.tilt` finds, and the terms of the sites that match it. No site's precision may be negative."""
        precision, linear = gaussian.sites.terms
        count, mean = len(precision), self._columns @ gaussian.mean
        variance = np.maximum(row_variances.on_pattern(self.pattern, inverse, self._columns), 1e-12 / (precision + 1.0))
        padded = -(-count // LANES) * LANES
        given, found, sd = np.zeros((4, padded)), np.empty((tilted.SLOPES + 4, padded)), np.sqrt(variance)
        given[:, :count] = mean + self.layout.offset + rows.shift, sd, linear - precision * mean, precision
        arguments = rows.address, rows.data, sharpness
        parallel_map(
            lambda first: tilted.tilt(*arguments, first, min(first + _ROWS_A_TASK, count), given, found),
            range(0, count, _ROWS_A_TASK),
        )
        self.sweeps += 1
        found = found[:, :count]
        ratio = np.clip(found[tilted.VARIANCE], 1.0 / _MAX_RESCALING, _MAX_RESCALING)
        change = np.maximum((1.0 / ratio - 1.0) / variance, -precision)
        pull = found[tilted.MEAN] * sd * (1.0 / variance + change)
        return found, np.array([precision + change, linear + change * mean + pull])

    def _iterate(
        self,
        gaussian: _Approximation,
        rows: RowLikelihood,
        hyper: Hyperparameters,
        fixed: GaussianPrior,
        tolerance: float,
    ) -> Solution:
        sharpness = float(self.parameters.family.sharpness(hyper.auxiliary))
        history, length, before = Anderson(), 1.0, math.inf
        for iteration in range(_MAX_ITERATIONS, 0, -1):
            inverse = gaussian.factorization.inverse()
            found, terms = self._tilt(gaussian, inverse, rows, sharpness)
            proposal = self._gaussian(terms, hyper, fixed)
            step, widening = (
                proposal.mean - gaussian.mean,
                proposal.factorization.log_scales - gaussian.factorization.log_scales,
            )
            moved = np.sqrt(terms[0]) * (self._columns @ step)
            by_prior = step @ self.prior.penalty_gradient(step, hyper.precisions, None)
            by_prior += step[self.pattern.fixed_span] @ fixed.precision @ step[self.pattern.fixed_span]
            gain = 0.5 * float(moved @ moved + by_prior) + float(widening @ widening)
            if not math.isfinite(gain):
                raise NotPositiveDefiniteError
            if gain < tolerance or iteration == 1:
                break
            if gain > before:
                history.clear()
                length = max(length / 2.0, 0.1)
            damped = gaussian.sites.terms + length * (terms - gaussian.sites.terms)
            history.add(np.concatenate([moved, math.sqrt(2.0) * widening]), damped)
            if len(history) > 1 and gain > _SLOW_SHARE * before:
                (damped,) = history.extrapolate()
                damped[0] = np.maximum(damped[0], 0.0)
            elif length == 1.0:
                damped = terms
            gaussian, before = proposal if damped is terms else self._gaussian(damped, hyper, fixed), gain
        return self._solution(gaussian, inverse, found, rows, hyper, fixed, proposal, gain < tolerance)

    def _solution(
        self,
        gaussian: _Approximation,
        inverse: Floats,
        found: Floats,
        rows: RowLikelihood,
        hyper: Hyperparameters,
        fixed: GaussianPrior,
        proposal: _Approximation,
        converged: bool,
    ) -> Solution:
        """At a fixed point the value is stationary in the sites, so its gradient in θ has the bound's form."""
        pattern, family, response = self.pattern, self.parameters.family, self.layout.response
        constant, constant_gradient = family.constant(response, hyper.auxiliary)
        value = float(found[tilted.LOG_NORMALISER].sum() + constant.sum()) + self._log_prior(
            gaussian.mean, hyper, fixed
        )
        value += 0.5 * (len(fixed.mean) * LOG_TWO_PI - gaussian.factorization.log_determinant())
        value += 0.5 * sum(m * log for (m, _), log in zip(pattern.shapes, hyper.log_determinants, strict=True))
        marginals = [pattern.level_blocks(inverse, number) for number in range(len(pattern.shapes))]
        moments = [self.prior.second_moment(k, gaussian.mean, own, inverse) for k, own in enumerate(marginals)]
        slopes = found[tilted.SLOPES : tilted.SLOPES + 1 + rows.extras].T
        by_family = np.add(constant_gradient, family.chain(response, hyper.auxiliary, slopes))
        gradient = self.theta_gradient(hyper, moments, by_family)
        return Solution(
            hyper, value, gradient, proposal.mean, proposal.factorization, marginals, converged, proposal.sites
        )
