"""From the mode of q(θ) to a sample of it.

There are three ways. A posterior so narrow that it is Gaussian needs only a few *probes* round its mode. Otherwise
it is sampled by importance: directly where each θ is cheap, and through a *stand-in* where it is not. `policy.ROUTES`
has the limits between them.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.findings import Finding, caution, failure
from vbglmm.inference.objective import LevelMoments, Objective, OutOfPatienceError, Point
from vbglmm.inference.theta.importance import Allowance, sample_adaptively
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.probes import probe
from vbglmm.inference.theta.profile import first_proposal
from vbglmm.inference.theta.proposal import Proposal
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.stand_in.base import FittedStandIn, Groundwork
from vbglmm.inference.theta.stand_in.correction import correct
from vbglmm.inference.theta.stand_in.refinement import fit_interpolant
from vbglmm.inference.theta.stand_in.regression import fit_regression
from vbglmm.policy import BUDGETS, DOUBTS, ROUTES, Effort
from vbglmm.posterior.base import Diagnostics

_UNFINISHED = failure("The search for the most probable variance parameters did not finish.")
_IRREGULAR = failure("The posterior of the variance parameters has too irregular a shape to approximate.")
_TOO_DEAR = failure("The approximation was given up, as it had already cost more than sampling would.")
_TOO_LONG = failure("The variance parameters are too many to approximate from so little data.")
_ROUNDING = failure("Rounding error hides the posterior at some probable values of the variances.")
_SEPARATE_PEAKS = caution(
    "The variance parameters have separate peaks, so their means say little. The data want slopes that vary, and the "
    "priors resist what that implies where the slopes' covariates are 0. The default priors do not."
)
_UNWEIGHED_PEAKS = failure("The approximation cannot weigh one peak of the variance parameters against another.")

_MAX_LOST = 0.01  # the share of a sample at which the objective may fail, which is too little to move an estimate
_ROUGH_DRAWS = 128  # round a peak, which is enough to start chains from
_INTERVAL_SDS = 4.0  # about the width of a 95% interval, in posterior SDs
# The nats by which a sample's integral may fall short of Laplace's. In 189 sound fits it did so by 0.4 at most.
_SHORTFALL = 2.0
_SHORTFALL_AN_ELEMENT = 0.35  # of θ, which allows for a curvature that is half the truth


class ThetaRoute(Enum):
    """How a sample of θ was made. Its value is `diagnostics["theta_route"]`."""

    NONE = "none"
    GAUSSIAN = "gaussian"
    SAMPLED = "sampled"
    INTERPOLATED = "interpolated"
    CORRECTED = "corrected"


@dataclass(frozen=True)
class Exploration:
    """A weighted sample of θ, and by element the standard error of its interval's ends, over that interval's width.

    Effects are interpolated between `points`, in the coordinates of `space`. With no points, the objective was sampled
    itself, and can be asked for the effects wherever they are wanted. `sd_shrinkage` is the most that a later
    correction moved a log SD, in posterior SDs. `stand_in_error` is in log density, before any correction.
    `peaks` counts those of θ that have any mass.
    """

    sample: Sample
    errors: Floats
    route: ThetaRoute
    points: list[Point] = field(default_factory=list)
    space: Reparameterisation | None = None
    findings: tuple[Finding, ...] = ()
    sd_shrinkage: float = 0.0
    stand_in_error: float = 0.0
    peaks: int = 1

    @property
    def diagnostics(self) -> Diagnostics:
        return {
            "theta_route": self.route.value,
            "theta_ess": self.sample.effective_size,
            "interval_error": float(self.errors.max(initial=0.0)),
            "sd_shrinkage": self.sd_shrinkage,
            "stand_in_error": self.stand_in_error,
            "peaks": self.peaks,
        }

    @property
    def is_sound(self) -> bool:
        return not self.findings and bool(self.errors.max(initial=0.0) <= DOUBTS.interval_error)


def explore(objective: Objective, peaks: Sequence[Mode], space: Reparameterisation, effort: Effort) -> Exploration:
    """Sample q(θ), given its peaks, largest first."""
    explorer = _Explorer(objective, peaks[0], space, effort, np.random.default_rng(effort.seed))
    # A posterior that is all but improper can overflow anything. Each step checks its own result.
    with np.errstate(all="ignore"):
        if not len(peaks[0].point.theta):
            return explorer.without_parameters()
        if objective.is_out_of_patience:
            return explorer.from_the_mode_alone()
        if len(peaks) > 1:
            return explorer.round_each_peak(peaks)
        try:
            with objective.interruptible():
                return explorer.round_one_peak()
        except OutOfPatienceError:
            return explorer.from_the_mode_alone()


@dataclass(frozen=True)
class _Explorer:
    """One exploration of an objective from its `mode`, with a method for each route."""

    objective: Objective
    mode: Mode
    space: Reparameterisation
    effort: Effort
    generator: np.random.Generator

    def without_parameters(self) -> Exploration:
        """For a model whose θ is empty."""
        point = self.mode.point
        sample = Sample(np.empty((1, 0)), np.array([point.value]), np.ones(1), point.value)
        return Exploration(sample, np.zeros(0), ThetaRoute.NONE, self._kept([point]), self.space)

    def round_each_peak(self, peaks: Sequence[Mode]) -> Exploration:
        """A rough sample that has each peak in proportion to its mass, which serves only to start chains."""
        proposal = Proposal.gaussian([peak.point.theta for peak in peaks], [peak.covariance for peak in peaks])
        sample = proposal.sample(self.objective.log_density, _ROUGH_DRAWS * len(peaks), self.generator)
        errors = np.zeros(sample.theta.shape[1])
        findings = _SEPARATE_PEAKS, _UNWEIGHED_PEAKS
        return Exploration(sample.flattened(), errors, ThetaRoute.SAMPLED, findings=findings, peaks=len(peaks))

    def round_one_peak(self) -> Exploration:
        """By the first route that applies: the Gaussian, direct sampling, or a stand-in."""
        covariance = self.mode.covariance
        points: list[Point] = []
        if self._may_be_gaussian():
            probed = probe(self.objective, self.mode, self.space.leverage, self.generator, self.effort.thorough)
            covariance = probed.covariance
            points = self._kept(probed.points)
            if probed.sample is not None:
                findings = () if self.mode.converged else (_UNFINISHED,)  # the other routes do not rely on the search
                errors = np.zeros(len(covariance))
                return Exploration(probed.sample, errors, ThetaRoute.GAUSSIAN, points, self.space, findings)
        if self._is_too_long:
            return self.from_the_mode_alone(_TOO_LONG)
        if self.objective.batched:
            return self._sample_directly(first_proposal(self.objective, self.mode, covariance))
        return self._through_stand_ins(points, covariance)

    def from_the_mode_alone(self, reason: Finding = _TOO_DEAR) -> Exploration:
        """Laplace's approximation, which serves only to start chains."""
        point = self.mode.point
        size = len(point.theta)
        normal = self.generator.standard_normal((_ROUGH_DRAWS, size))
        root = np.linalg.cholesky(np.linalg.inv(self._firm_curvature))
        log_density = point.value - 0.5 * np.sum(normal**2, axis=1)
        log_integral = self.mode.log_mass + 0.5 * size * math.log(2.0 * math.pi)
        sample = Sample(
            point.theta + normal @ root.T, log_density, np.full(_ROUGH_DRAWS, 1 / _ROUGH_DRAWS), log_integral
        )
        return Exploration(sample, np.zeros(size), ThetaRoute.GAUSSIAN, self._kept([point]), self.space, (reason,))

    @property
    def _firm_curvature(self) -> Floats:
        """The mode's curvature plus I, (d, d). Where it is flat, it says nothing of how far the posterior reaches."""
        return self.mode.curvature + np.eye(len(self.mode.curvature))

    def _kept(self, points: list[Point]) -> list[Point]:
        """The points between which to interpolate the effects. A batched objective can give those anywhere."""
        return [] if self.objective.batched else points

    @property
    def _is_too_long(self) -> bool:
        """Whether θ has too many elements to be worth weighing by importance."""
        longest = ROUTES.most_weighed if self.effort.sampling_seconds is None else ROUTES.long_theta
        return len(self.mode.point.theta) > longest

    def _may_be_gaussian(self) -> bool:
        """Whether to probe. A stand-in needs the probes in any case."""
        if self._is_too_long:
            return bool(self.mode.covariance.diagonal().max() < 2.0 * ROUTES.corrected_gaussian_sd**2)
        if not self.objective.batched:
            return True
        is_narrow = self.mode.covariance.diagonal().max() < 2.0 * ROUTES.firm_sd**2
        return bool(is_narrow and self.objective.cost > ROUTES.probing_seconds)

    def _allowance(self, cost: float, polishing: float = BUDGETS.polishing) -> Allowance:
        """How many values of a density may be spent, if each costs so many seconds."""
        last_resort = self.effort.allowance(BUDGETS.last_resort)
        return Allowance(
            to_aim=min(int(polishing / cost), BUDGETS.most_theta_draws),
            to_avoid_failing=max(min(int(last_resort / cost), BUDGETS.most_theta_draws), BUDGETS.fewest_theta_draws),
        )

    def _sample_directly(self, proposal: Proposal) -> Exploration:
        """Importance sampling of the objective itself."""
        polishing = BUDGETS.polishing * max(proposal.size / BUDGETS.elements_polished, 1.0)
        allowance = self._allowance(self.objective.cost, polishing)
        if not self.objective.batched:
            allowance = allowance._replace(to_avoid_failing=min(allowance.to_avoid_failing, BUDGETS.most_solved_draws))
        sampled = sample_adaptively(
            self.objective.log_density, proposal, self.space.reported, allowance, self.generator
        )
        return Exploration(sampled.sample, sampled.errors, ThetaRoute.SAMPLED)

    def _through_stand_ins(self, points: list[Point], covariance: Floats) -> Exploration:
        """Try each stand-in, and then the objective itself. If NUTS can take over, it does so after the first."""
        proposal = Proposal.gaussian([self.mode.point.theta], [covariance])
        is_too_dear = self._allowance(self.objective.cost).to_avoid_failing < ROUTES.least_direct_draws
        for fit_stand_in in self._stand_ins():
            groundwork = Groundwork(self.objective, self.mode, self.space, points, covariance, proposal)
            with suppress(np.linalg.LinAlgError):
                fitted = fit_stand_in(groundwork, self.generator)
                found = self._sample_stand_in(fitted)
                if found.is_sound or is_too_dear or self.effort.sampling_seconds is not None:
                    return found
                is_dropped = found.route is ThetaRoute.GAUSSIAN
                if not is_dropped and found.stand_in_error < ROUTES.guiding_error:
                    proposal = fitted.proposal
        return self._sample_directly(proposal)

    def _stand_ins(self) -> list[Callable[[Groundwork, np.random.Generator], FittedStandIn]]:
        """The ways to fit a stand-in, best first."""
        size = len(self.mode.point.theta)
        if size < ROUTES.least_regressed:
            return [fit_interpolant]
        if size > ROUTES.most_interpolated:
            return [fit_regression]
        follows_trend = all(map(_follows_trend, self.objective.level_moments(self.mode.point)))
        if follows_trend or size >= ROUTES.regression_first:
            return [fit_regression, fit_interpolant]
        return [fit_interpolant, fit_regression]

    def _sample_stand_in(self, fitted: FittedStandIn) -> Exploration:
        """Sample a stand-in, for up to as long as it took to fit, and correct the sample if it is only rough."""
        polishing = max(BUDGETS.polishing, len(fitted.points) * self.objective.cost)
        allowance = self._allowance(fitted.stand_in.cost, polishing)
        sampled = sample_adaptively(
            fitted.stand_in, fitted.proposal, fitted.space.reported, allowance, self.generator, fitted.sample
        )
        found = Exploration(sampled.sample, sampled.errors, ThetaRoute.INTERPOLATED, fitted.points, fitted.space)
        found = replace(found, stand_in_error=fitted.error_over(sampled.sample, self.objective))
        if not found.stand_in_error < ROUTES.stand_in_error:
            found = self._corrected(found)
        return self.from_the_mode_alone(_IRREGULAR) if self._is_astray(found) else found

    def _is_astray(self, found: Exploration) -> bool:
        """Whether a stand-in's sample is so far from the posterior that even Laplace's approximation is better.

        A correction sees only the sample, so it cannot tell that the peak lies elsewhere. The integral can: it then
        falls far short of the mass round the mode.
        """
        if found.findings and not found.stand_in_error < ROUTES.guiding_error:
            return True
        size = len(self.mode.point.theta)
        log_determinant = np.linalg.slogdet(self._firm_curvature)[1]
        round_the_mode = self.mode.point.value + 0.5 * (size * math.log(2.0 * math.pi) - log_determinant)
        return not found.sample.log_integral > round_the_mode - _SHORTFALL - _SHORTFALL_AN_ELEMENT * size

    def _corrected(self, rough: Exploration) -> Exploration:
        """A stand-in's sample, reweighted by the objective at some of its draws."""
        affordable = self._allowance(self.objective.cost).to_avoid_failing
        corrected = correct(self.objective, rough.sample, affordable, self.generator)
        if corrected is None:
            return replace(rough, findings=(_IRREGULAR,))
        return replace(
            rough,
            sample=corrected.sample,
            errors=np.hypot(rough.errors, corrected.error / _INTERVAL_SDS),
            route=ThetaRoute.CORRECTED,
            points=(rough.points + corrected.points)[: BUDGETS.most_interpolated_points],
            findings=(_ROUNDING,) if corrected.lost > _MAX_LOST else (),
        )


def _follows_trend(moments: LevelMoments) -> bool:
    """Whether a factor has so many independent levels that the regression's trend has the shape of its variances."""
    levels, width = moments.means.shape
    return moments.are_independent and levels >= ROUTES.levels_an_effect * width + ROUTES.spare_levels
