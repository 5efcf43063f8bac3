"""From the mode of q(θ) to a sample of it.

The sampler, `sample_adaptively`, is given q(θ) itself where that is cheap, and otherwise a stand-in. A posterior so
narrow that it is Gaussian needs neither. One that no stand-in can follow is left to Markov chains, if there are any.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.importance import ALARM, Proposal, sample_adaptively
from vbglmm.inference.theta.markov import follow_chains
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.peaks import SEPARATE_PEAKS
from vbglmm.inference.theta.probes import probe
from vbglmm.inference.theta.profile import FIRM_SD, first_proposal
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.stand_in.correction import correct
from vbglmm.inference.theta.stand_in.refinement import MAX_ERROR, Refinement, refine
from vbglmm.inference.theta.stand_in.regression import regress
from vbglmm.inference.theta.transport import Transport

EXACT_ROUTE = "chains"
_UNFINISHED = "The search for the most probable variance parameters did not finish."
_IRREGULAR = "The posterior of the variance parameters has too irregular a shape for the time that a fit may take."
_ROUNDING = "Rounding error hides the posterior at some probable values of the variances."
# Lengths of θ: from which a regression is tried, from which it is tried first, and up to which an interpolant is.
_MIN_REGRESSED, _LONG, _MAX_INTERPOLATED = 6, 24, 36
_USABLE = 3.0  # the error in log density up to which a stand-in is a better guide than the mode's curvature
_MAX_POINTS = 400  # through which the effects are interpolated: their cost is cubic in this
# Estimated seconds that sampling may spend to reach its aim, and to avoid failing. With the interpolant's own limit
# on its points, these bound the cost of every fit.
_AIM_SECONDS, _LAST_SECONDS = 0.6, 40.0
_MAX_DRAWS = 1 << 18  # with more, a fit would be too large to keep
_MAX_SOLVED = 4000  # draws that each need their own iteration, whose cost far from the mode has no good estimate
_MIN_DRAWS = 500  # fewer could not even adapt the proposal
# Markov chains may take half of those last seconds. So many of their gradients cost as much as one θ does, and with
# under so many in all they would not get far past their warm-up.
_CHAIN_SECONDS, _GRADIENTS_A_SOLVE, _MIN_GRADIENTS = 20.0, 10, 30_000
_PROBE_FIRST = 3e-6  # seconds for a θ, above which it pays to see whether a few gradients are enough


@dataclass(frozen=True)
class Exploration:
    """A weighted sample of θ, and by element the standard error of its interval's ends, over that interval's width.

    Effects are interpolated between `points`, in the coordinates of `space`. With no points, the objective was sampled
    itself, and can be asked for the effects wherever they are wanted. `sd_shrinkage` is the most that a later
    correction moved a log SD, in posterior SDs.
    """

    sample: Sample
    errors: Floats
    route: str
    points: list[Point] = field(default_factory=list)
    space: Reparameterisation | None = None
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    sd_shrinkage: float = 0.0

    @property
    def diagnostics(self) -> dict[str, Any]:
        error = float(self.errors.max(initial=0.0))
        figures = {"theta_ess": self.sample.effective_size, "interval_error": error, "sd_shrinkage": self.sd_shrinkage}
        return {"theta_route": self.route, **figures}


# Ever longer chains of θ, (4, draws, d), from a rough exploration and within so many gradients of the joint density.
RunChains = Callable[[Exploration, float], Iterable[Floats]]


def explore(
    objective: Objective,
    modes: Sequence[Mode],
    space: Reparameterisation,
    generator: np.random.Generator,
    thorough: bool = False,
    run_chains: RunChains = lambda *_: (),
) -> Exploration:
    """Sample q(θ), given its peaks, largest first. `thorough` refuses the Gaussian shortcut."""
    mode, size = modes[0], len(modes[0].point.theta)
    if size == 0:
        sample = Sample(np.empty((1, 0)), np.array([mode.point.value]), np.ones(1), mode.point.value)
        return Exploration(sample, np.zeros(0), "none", [] if objective.batched else [mode.point], space)
    # A posterior that is all but improper can overflow anything. Each step checks its own result.
    with np.errstate(all="ignore"):
        if len(modes) > 1:
            peaks = Proposal.gaussian([each.point.theta for each in modes], [each.covariance for each in modes], True)
            return replace(_sample(objective, peaks, space, generator), notes=(SEPARATE_PEAKS,))
        covariance, points = mode.covariance, []
        if not objective.batched or (covariance.diagonal().max() < 2.0 * FIRM_SD**2 and objective.cost > _PROBE_FIRST):
            probed = probe(objective, mode, generator, thorough)
            covariance, points = probed.covariance, [] if objective.batched else probed.points
            if probed.sample is not None:  # unlike the sampler, it relies on the search
                problems = () if mode.converged else (_UNFINISHED,)
                return Exploration(probed.sample, np.zeros(size), "gaussian", points, space, problems)
        if objective.batched:
            return _sample(objective, first_proposal(objective, mode, covariance), space, generator)
        centre, sds = mode.point.theta, np.linalg.inv(covariance).diagonal() ** -0.5
        space, walked = space.with_sections(objective, mode.point, sds)
        shapes = {each.axis: each.margin(centre, sds[each.axis], space.log_prior) for each in space.sections}
        proposal, rough = Proposal(np.ones(1), [Transport.gaussian(centre, covariance, shapes)]), None
        points = points + walked * (size < _MIN_REGRESSED)
        for make in _stand_ins(objective, mode, bool(shapes)):
            with suppress(np.linalg.LinAlgError):
                found = make(objective, mode, space, points, covariance, proposal, generator)
                rough = _sample_stand_in(objective, found, generator)
                proposal = found.proposal if found.error < _USABLE else proposal
                if (not rough.problems and rough.errors.max() <= ALARM) or _budgets(objective.cost)[1] < _MIN_DRAWS:
                    return rough
        gradients = _GRADIENTS_A_SOLVE * _CHAIN_SECONDS / objective.cost
        chains = run_chains(rough, gradients) if rough and gradients > _MIN_GRADIENTS else ()
        if (sampled := follow_chains(chains, objective, space, generator)) is not None:
            return Exploration(sampled.sample, sampled.errors, EXACT_ROUTE)
        return _sample(objective, proposal, space, generator)


def _sample(
    objective: Objective, proposal: Proposal, space: Reparameterisation, generator: np.random.Generator
) -> Exploration:
    aim, last = _budgets(objective.cost)
    budgets = aim, last if objective.batched else min(last, _MAX_SOLVED)
    sampled = sample_adaptively(objective.log_density, proposal, space.reported, budgets, generator)
    return Exploration(sampled.sample, sampled.errors, "sampled")


def _budgets(cost: float, seconds: float = _AIM_SECONDS) -> tuple[int, int]:
    """Those of `sample_adaptively`, for a density of this cost."""
    return min(int(seconds / cost), _MAX_DRAWS), max(min(int(_LAST_SECONDS / cost), _MAX_DRAWS), 64)


def _stand_ins(objective: Objective, mode: Mode, has_sections: bool) -> list[Callable[..., Refinement]]:
    """The ways to make one, best first. A regression misses the long tails of a covariance from few levels."""
    size, shapes = len(mode.point.theta), [each.means.shape for each in objective.level_moments(mode.point)]
    if size < _MIN_REGRESSED:
        return [refine]
    if size > _MAX_INTERPOLATED:
        return [regress]
    has_many_levels = all(levels >= 4 * width + 12 for levels, width in shapes)
    return [regress, refine] if has_many_levels or has_sections or size >= _LONG else [refine, regress]


def _sample_stand_in(objective: Objective, found: Refinement, generator: np.random.Generator) -> Exploration:
    """Sample it, for up to as long as it took to make, and correct that sample if it is only roughly right."""
    space = found.space
    budgets = _budgets(found.interpolant.cost, max(_AIM_SECONDS, len(found.points) * objective.cost))
    sampled = sample_adaptively(found.interpolant, found.proposal, space.reported, budgets, generator, found.sample)
    result = Exploration(sampled.sample, sampled.errors, "interpolated", found.points, space)
    if found.error < MAX_ERROR:
        return result
    if (corrected := correct(objective, sampled.sample, _budgets(objective.cost)[1], generator)) is None:
        return replace(result, problems=(_IRREGULAR,))
    # An error of one posterior SD in a mean is about a quarter of an interval's width at its ends.
    errors, points = np.hypot(sampled.errors, corrected.error / 4.0), (found.points + corrected.points)[:_MAX_POINTS]
    return Exploration(corrected.sample, errors, "corrected", points, space, (_ROUNDING,) * (corrected.lost > 0.01))
