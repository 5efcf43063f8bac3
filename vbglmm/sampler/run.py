"""The sampler's entry point: it warms the chains up, and then retunes and extends them until they have mixed."""

import math
from functools import partial

import numpy as np

from vbglmm._util.native_threads import blas_threads
from vbglmm.model import Model
from vbglmm.policy import CHAINS
from vbglmm.sampler.beginning import begin
from vbglmm.sampler.chains import FEWEST_GRADIENTS, ChainSet
from vbglmm.sampler.cost import seconds_per_gradient
from vbglmm.sampler.heavy_tails import ScaleMixture
from vbglmm.sampler.interruption import StopSignal, run_interruptibly
from vbglmm.sampler.kept import KeptDraws
from vbglmm.sampler.mixing import Diagnosis, diagnose_parameters
from vbglmm.sampler.settings import HIGHEST_TARGET_ACCEPT, Chains, Mixing, Plan, Report, Start

__all__ = ["sample_until_mixed", "seconds_per_gradient"]

_REFIT_SHARES = (0.15, 0.4, 0.75)  # of the warm-up, after which the coordinates are fitted again
_SHORTEST_STAGE = 5  # transitions. Fewer would fit the coordinates to little but the starting points
_SETTLED_STAGES = 2  # the last ones, before which a transition already costs about what it will in the end
_STAGES_ALONE = (20, 30, 50, 100)  # transitions before the usual warm-up, for chains that start from the model alone

_SIZE_FOR_RHAT = 1000.0  # the effective size at which R-hat is reliably under its limit
_MOST_TRANSITIONS_PER_DRAW = 250.0  # for each effective draw. Slower chains are stuck, and not worth even a free budget
_SPARE = 1.2  # times the length that should just suffice, so that one extension is usually the last
_LEAST_GROWTH = 1.3  # of the chains in one extension. Less could hardly change the diagnostics
_MOST_GROWTH = 4.0  # the diagnostics of short chains are too noisy to plan further
_HOPELESS = 2.0  # times the budget. A forecast can be wrong by nearly this much
_SIZE_FOR_FORECAST = 100.0  # a smaller effective size may rest on one excursion, and says little of longer chains
_TRIAL_GROWTH = 3.0  # such chains go on for as long as the budget would let them grow this much
_FEWEST_USEFUL = 250  # transitions a chain. Four shorter ones seldom have an R-hat under its limit
_NEARLY_MIXED = 0.35  # of the least effective size. Chains that are stuck apart have far less

_MOST_RETUNINGS = 3  # they take the default target_accept to 0.994. What still diverges then is no matter of step size
_REJECTIONS_LEFT = 1 / 3  # the share of the rejection rate that a retuning leaves
_STEP_LEFT = 0.6  # the most of the step size that it leaves. The rejection rate goes about as the step's square


def sample_until_mixed(
    model: Model, start: Start | None, plan: Plan, generator: np.random.Generator, report: Report = lambda draws: None
) -> Chains:
    """Sample a model's exact posterior by NUTS. The result's `mixing` says whether its draws can be trusted.

    Args:
        model: The model, with its rows in memory.
        start: Makes rough draws, which only set the first coordinates. With None, or if they are far from the
            posterior, the chains start from the model alone.
        plan: How long to run, and how much to keep. A run that is given up during its warm-up has no draws.
        generator: Fixes the draws, whatever the number of threads.
        report: Is told of every few draws, from any thread. The calling thread only waits, so it hears Ctrl-C at once.
    """
    mixture = ScaleMixture(model)
    start = None if start is None else partial(mixture.start, start)
    with blas_threads(1):
        chains = run_interruptibly(partial(_sample, mixture.model(), start, mixture.plan(plan), generator, report))
    return mixture.without_scales(chains)


def _sample(
    model: Model, start: Start | None, plan: Plan, generator: np.random.Generator, report: Report, stop: StopSignal
) -> Chains:
    with np.errstate(all="ignore"):  # wild draws overflow, and are then dropped for not being finite
        beginning = begin(model, start, plan, generator, stop)
        gradients = plan.most_seconds / beginning.joint.workload.seconds
        supervisor = _Supervisor(ChainSet(beginning, gradients, generator, report, stop), plan, beginning.is_alone)
        supervisor.sample()
        return supervisor.result()


class _Supervisor:
    """The decisions of one run: when to retune, when to extend, and when to give up."""

    def __init__(self, chains: ChainSet, plan: Plan, is_alone: bool) -> None:
        self._chains = chains
        self._plan = plan
        self._is_alone = is_alone
        self._least_transitions = plan.draws * plan.thin
        self._fewest_transitions = min(self._least_transitions, _FEWEST_USEFUL)
        self._target_accept = plan.target_accept
        self._retunings = 0
        self._is_out_of_budget = False
        self._kept = KeptDraws(chains.joint, plan, chains.latest)
        self._diagnoses = self._diagnose()

    def sample(self) -> None:
        """Run until the chains have mixed, or there is no hope that they will."""
        stages = [*(_STAGES_ALONE if self._is_alone else ()), *_stages(self._plan.warmup)]
        self._start_afresh(stages, self._target_accept)
        self._go_on()
        if self._is_out_of_budget and self._plan.grace_seconds and self._is_nearly_mixed():
            self._chains.allow(self._plan.grace_seconds / self._chains.joint.workload.seconds)
            self._is_out_of_budget = False
            self._go_on()

    def _go_on(self) -> None:
        """Retune and extend the chains, for as long as there is a reason and a budget to."""
        while not self._is_out_of_budget:
            if self._kept.divergences:
                if not self._can_retune():
                    return
                self._retune()
            elif self._plan.least_effective_size and self._unmixed():
                self._extend_to_mix()
            elif not self._extend_towards_aim():
                return

    def _start_afresh(self, stages: list[int], target_accept: float) -> None:
        """Warm up, and then replace any kept draws by new ones."""
        if not self._warm_up(stages, target_accept):
            self._is_out_of_budget = True
            return
        self._target_accept = target_accept
        self._kept = KeptDraws(self._chains.joint, self._plan, self._chains.latest)
        self._make_first_draws()

    def _make_first_draws(self) -> None:
        """Make the least draws, or as many as the budget allows. If they need most of it, see halfway how they fare."""
        affordable = max(self._chains.transitions_left, self._fewest_transitions)
        planned = int(min(self._least_transitions, affordable))
        halfway = planned // 2
        if self._plan.least_effective_size and planned > affordable / 2 and halfway >= self._fewest_transitions:
            self._lengthen_to(halfway)
            if self._is_out_of_budget or self._is_hopeless(affordable / halfway):
                self._is_out_of_budget = True
                return
        self._lengthen_to(planned)

    def _warm_up(self, stages: list[int], target_accept: float) -> bool:
        """Make the stages of a warm-up. False as soon as the budget clearly cannot cover them and a few draws."""
        chains = self._chains
        for number, count in enumerate(stages):
            stages_left = len(stages) - number
            affordable = chains.transitions_left
            if stages_left > _SETTLED_STAGES:
                # Better coordinates may yet make transitions cheaper, so expect a cost between theirs and the least.
                affordable *= math.sqrt(chains.gradients_per_transition / FEWEST_GRADIENTS)
            if sum(stages[number:]) + self._fewest_transitions > _HOPELESS * affordable:
                return False
            if not chains.tune(count, target_accept, refits=stages_left > 1):
                return False
        return True

    def _lengthen_to(self, transitions: int) -> None:
        kept = self._kept
        counts = kept.reserve(transitions)
        self._is_out_of_budget = not self._chains.sample(counts, self._plan.thin, kept.receive)
        self._diagnoses = self._diagnose()

    def _diagnose(self) -> dict[str, Diagnosis]:
        return diagnose_parameters(self._chains.joint.model.parameters, self._kept.beta(), self._kept.theta())

    def _can_retune(self) -> bool:
        """Whether a fresh start is allowed. If only the budget forbids it, that is recorded."""
        chains = self._chains
        if self._retunings == _MOST_RETUNINGS:
            return False
        transitions = (self._plan.warmup + self._least_transitions) / _STEP_LEFT
        fewest = (self._plan.warmup + self._fewest_transitions) / _STEP_LEFT
        seconds = transitions * self._plan.chains * chains.gradients_per_transition * chains.joint.workload.seconds
        self._is_out_of_budget = fewest > chains.transitions_left or seconds > self._plan.most_retuning_seconds
        return not self._is_out_of_budget

    def _retune(self) -> None:
        self._retunings += 1
        self._chains.step_size *= _STEP_LEFT
        self._chains.longest_step = self._chains.step_size
        target_accept = min(1.0 - _REJECTIONS_LEFT * (1.0 - self._target_accept), HIGHEST_TARGET_ACCEPT)
        self._start_afresh(_stages(self._plan.warmup), target_accept)

    def _shortfall(self, diagnosis: Diagnosis) -> float:
        """How many times as long the chains should be for a parameter to mix. R-hat's excess falls as they grow."""
        size = diagnosis.effective_size
        by_size = self._plan.least_effective_size / size if size > 0.0 else math.inf
        by_rhat = (diagnosis.rhat - 1.0) / (CHAINS.largest_rhat - 1.0)
        return math.inf if math.isnan(by_rhat) else max(by_size, by_rhat)

    def _unmixed(self) -> list[str]:
        return [name for name, diagnosis in self._diagnoses.items() if not self._shortfall(diagnosis) <= 1.0]

    def _is_nearly_mixed(self) -> bool:
        least = _NEARLY_MIXED * self._plan.least_effective_size
        return not self._kept.divergences and all(each.effective_size >= least for each in self._diagnoses.values())

    def _largest_shortfall(self) -> float:
        return max(map(self._shortfall, self._diagnoses.values()), default=0.0)

    def _is_hopeless(self, most_growth: float) -> bool:
        """Whether the chains would clearly be of no use even if they grew so many times as long."""
        size = min((diagnosis.effective_size for diagnosis in self._diagnoses.values()), default=math.inf)
        if 0.0 < size < _SIZE_FOR_FORECAST and most_growth > _TRIAL_GROWTH:
            return False
        return self._largest_shortfall() > _HOPELESS * most_growth

    def _extend_to_mix(self) -> None:
        shortfall = self._largest_shortfall()
        most_growth = self._most_growth(self._chains.transitions_left)
        if self._is_hopeless(most_growth) or most_growth < min(shortfall, _LEAST_GROWTH):
            self._is_out_of_budget = True
        else:
            self._grow(shortfall, most_growth)

    def _extend_towards_aim(self) -> bool:
        """Make chains that have mixed longer, unless they are precise enough already or that would cost too much."""
        aim = self._plan.aim
        chains = self._chains
        shortfall = 0.0
        for diagnosis in self._diagnoses.values():
            if diagnosis.effective_size > 0.0:
                by_width = (diagnosis.width_error / aim.width_error) ** 2
                shortfall = max(shortfall, aim.effective_size / diagnosis.effective_size, by_width)
        gradients_left = aim.seconds / chains.joint.workload.seconds - chains.gradients_used
        affordable = gradients_left / (self._plan.chains * chains.gradients_per_transition)
        if shortfall <= 1.0 or (most_growth := self._most_growth(affordable)) < _LEAST_GROWTH:
            return False
        self._grow(shortfall, most_growth)
        return True

    def _most_growth(self, affordable: float) -> float:
        """How many times as long the chains may become, if each can afford so many more transitions."""
        plan = self._plan
        made = self._kept.transitions
        size = max(plan.least_effective_size, plan.aim.effective_size, _SIZE_FOR_RHAT)
        return min(made + affordable, _MOST_TRANSITIONS_PER_DRAW * size / plan.chains) / made

    def _grow(self, shortfall: float, most_growth: float) -> None:
        growth = min(max(_SPARE * shortfall, _LEAST_GROWTH), _MOST_GROWTH, most_growth)
        self._lengthen_to(math.ceil(growth * self._kept.transitions))

    def result(self) -> Chains:
        kept = self._kept
        beta = kept.beta()
        mixing = Mixing(
            rhat={name: each.rhat for name, each in self._diagnoses.items()},
            bulk_effective_size={name: each.bulk_effective_size for name, each in self._diagnoses.items()},
            tail_effective_size={name: each.tail_effective_size for name, each in self._diagnoses.items()},
            divergences=kept.divergences,
            draws=beta.shape[0] * beta.shape[1],
            target_accept=self._target_accept,
            gradients=self._chains.gradients_used,
            unmixed=self._unmixed(),
            is_out_of_budget=self._is_out_of_budget,
            started_alone=self._is_alone,
        )
        return Chains(
            beta=beta,
            theta=kept.theta(),
            effects=kept.effects(),
            effect_draws=kept.effect_draws(),
            effect_moments=kept.effect_moments(),
            statistics=kept.statistics(),
            mixing=mixing,
        )


def _stages(warmup: int) -> list[int]:
    """The lengths of a warm-up's stages. The coordinates are fitted again after each but the last."""
    stages: list[int] = []
    for share in _REFIT_SHARES:
        if (count := int(share * warmup) - sum(stages)) >= _SHORTEST_STAGE:
            stages.append(count)
    return [*stages, warmup - sum(stages)] if warmup else []
