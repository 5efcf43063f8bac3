"""The one way out: a fit that cannot vouch for itself is sampled by NUTS, as is any fit that asks to be."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from vbglmm.driver.approximate import Report
from vbglmm.errors import ApproximationError, VbglmmError
from vbglmm.findings import Finding, Severity, Subject, note, some_of
from vbglmm.model import Model, Parameters
from vbglmm.options import NUTS, Options, Structured
from vbglmm.pieces.store import RowStore
from vbglmm.policy import BUDGETS, CHAINS, ROUTES
from vbglmm.posterior import DrawsPosterior, EffectMoments, Posterior
from vbglmm.posterior.base import Diagnostics
from vbglmm.sampler.cost import seconds_per_gradient
from vbglmm.sampler.guide import rough_draws
from vbglmm.sampler.settings import Aim, Chains, Mixing, Plan

_STREAM = 1  # of random numbers, apart from that of `Fit.mcmc` with the same seed, which is then an independent check
_FEWEST_CORES = 2  # the real number is not used, so that results are the same on every machine
Approximation = TypeVar("Approximation", bound=Posterior)
_UNMIXED = "NUTS was tried in its place, and did not mix within the budget."
_NO_BUDGET = 'Try method="nuts", which has no budget.'
_OPENINGS = {
    Severity.NOTE: "The variational posterior may be a little off.",
    Severity.WARNING: "The variational posterior may be off.",
    Severity.FAILURE: "The variational posterior cannot be trusted.",
}


@dataclass(frozen=True)
class HandOver:
    """Whether the fit of some `rows` under these `options` may be sampled, and the sampling of it.

    If that `is_only_way` to fit them, it has a larger budget.
    """

    rows: RowStore
    options: Options
    report: Report
    is_only_way: bool = False

    @property
    def _is_asked_for(self) -> bool:
        return isinstance(self.options.method, NUTS)

    @property
    def _is_needed(self) -> bool:
        """Whether the approximation is of no use, or can be only where the data are very many."""
        model = self.rows.model
        return self.is_only_way or (model is not None and len(model.parameters.variance.names) > ROUTES.long_theta)

    @cached_property
    def _short_run_seconds(self) -> float:
        """The estimated cost of a short run."""
        if self.rows.model is None:
            return math.inf
        return BUDGETS.short_run_gradients * seconds_per_gradient(self.rows.model)

    @cached_property
    def _obstacle(self) -> str | None:
        """Why the fit is not to be sampled, in words that say what the user can do, or None if it may be."""
        method = self.options.method
        if self._is_asked_for:
            return None
        if self.rows.model is None:
            return 'To check it, fit some of the groups in memory, with method="nuts".'
        if not (isinstance(method, Structured) and method.fallback):
            return 'method="nuts" and fit.mcmc() are exact.'
        if self._short_run_seconds > (BUDGETS.only_way if self._is_needed else BUDGETS.longest_short_run):
            return (
                f'method="nuts" and fit.mcmc() are exact, but would take at least about {self._short_run_seconds:,.0f} '
                "s of computing."
            )
        return None

    @property
    def seconds(self) -> float | None:
        """The wait for a short run on the fewest cores that are usual, or None if there can be no hand-over."""
        return self._short_run_seconds / _FEWEST_CORES if self._obstacle is None else None

    def if_needed(self, approximation: Approximation) -> Approximation | DrawsPosterior:
        """The exact posterior if it is wanted and can be had, and otherwise the approximation, with advice."""
        reasons = [finding for finding in approximation.findings if finding.subject is Subject.APPROXIMATION]
        if self.options.is_paper_method or not (reasons or self._is_asked_for):
            return approximation
        if self._obstacle is not None:
            return _advised(approximation, self._obstacle)
        chains = self._sample(approximation.parameters, approximation)
        if not self._is_asked_for and _was_cut_short(chains.mixing):
            return _advised(approximation.with_findings(_unmixed(reasons)), _NO_BUDGET)
        posterior = _as_posterior(chains, approximation.parameters, approximation, self.options.solver)
        return self._with_reasons(posterior, [finding.message for finding in reasons])

    def after_error(self, parameters: Parameters, error: ApproximationError) -> DrawsPosterior:
        """The exact posterior of a model that has no approximation at all. If it cannot be had, the error stands."""
        if self._obstacle is not None:
            raise ApproximationError(f"{error} {self._obstacle}") if self.is_only_way else error
        try:
            chains = self._sample(parameters, None)
        except VbglmmError:
            raise error from None
        if not chains.mixing.draws:
            raise ApproximationError(f"{error} {_UNMIXED} {_NO_BUDGET}") if self.is_only_way else error
        return self._with_reasons(_as_posterior(chains, parameters, None, self.options.solver), [str(error)])

    def _with_reasons(self, posterior: DrawsPosterior, reasons: list[str]) -> DrawsPosterior:
        """With a note of why it was sampled, unless the user asked for that."""
        if self._is_asked_for:
            return posterior
        opening = "The posterior was sampled by NUTS, since the variational fit could not vouch for itself."
        opening = "The posterior was sampled by NUTS." if self.is_only_way else opening
        return posterior.with_findings(note(" ".join([opening, *reasons])))

    def _sample(self, parameters: Parameters, guide: Posterior | None) -> Chains:
        from vbglmm.sampler.run import sample_until_mixed  # few fits need its kernels, and all would wait for them

        assert self.rows.model is not None
        model = self.rows.model.under(parameters)
        start = None if guide is None else partial(rough_draws, guide)
        generator = np.random.default_rng([self.options.seed, _STREAM])
        return sample_until_mixed(model, start, self._plan(model), generator, lambda draws: self.report())

    def _plan(self, model: Model) -> Plan:
        method = self.options.method
        settings = method if isinstance(method, NUTS) else NUTS()
        effects = sum(factor.levels * factor.width for factor in model.factors)
        budget = BUDGETS.only_way if self._is_needed else max(BUDGETS.hand_over, self._short_run_seconds)
        budget = math.inf if self._is_asked_for else budget
        aim_seconds = BUDGETS.precision_if_asked_for if self._is_asked_for else BUDGETS.precision_after_hand_over
        return Plan(
            chains=settings.chains,
            warmup=settings.warmup,
            draws=settings.draws,
            target_accept=settings.target_accept,
            least_effective_size=CHAINS.least_effective_size,
            aim=Aim(CHAINS.aim, CHAINS.width_error, aim_seconds),
            most_seconds=budget,
            grace_seconds=BUDGETS.grace * budget,
            effect_values=max(BUDGETS.effect_values, BUDGETS.fewest_joint_draws * effects),
            # Longer chains are thinned by halves, which must leave the draws that were asked for.
            most_draws=max(BUDGETS.population_draws, 2 * settings.chains * settings.draws),
        )


def _advised(approximation: Approximation, advice: str) -> Approximation:
    """The approximation, with all that was found about it as one finding of the gravest severity, and the advice."""
    own = [finding for finding in approximation.findings if finding.subject is Subject.APPROXIMATION]
    others = [finding for finding in approximation.findings if finding.subject is not Subject.APPROXIMATION]
    severity = max((finding.severity for finding in own), key=list(Severity).index)
    sentences = [_OPENINGS[severity], *(finding.message for finding in own), advice]
    return replace(approximation, findings=(*others, Finding(Subject.APPROXIMATION, severity, " ".join(sentences))))


def _unmixed(reasons: list[Finding]) -> Finding:
    """The finding for chains that outran their budget.

    A posterior that troubles both methods is a hard one, so this is a step graver than the `reasons` for sampling it.
    """
    are_slight = all(finding.severity is Severity.NOTE for finding in reasons)
    severity = Severity.WARNING if are_slight else Severity.FAILURE
    return Finding(Subject.APPROXIMATION, severity, _UNMIXED)


def _was_cut_short(mixing: Mixing) -> bool:
    """Whether the budget ended a run before its draws were of any use."""
    return mixing.is_out_of_budget and (not mixing.draws or bool(mixing.unmixed))


def _chain_findings(chains: Chains) -> Iterator[Finding]:
    """Any divergence is a failure, and so are chains that have not mixed."""
    mixing = chains.mixing
    if mixing.divergences:
        yield Finding(
            Subject.CHAINS,
            Severity.FAILURE,
            f"The chains had {mixing.divergences:,} divergences even at a target_accept of {mixing.target_accept:.3g}, "
            "so they may have missed part of the posterior. Simplify the model, or give it firmer priors.",
        )
    if mixing.unmixed:
        figures = [
            f"{name} (R-hat {mixing.rhat[name]:.3f}, effective size {mixing.effective_size(name):.0f})"
            for name in mixing.unmixed
        ]
        advice = _NO_BUDGET if mixing.is_out_of_budget else "Simplify the model, or give it firmer priors."
        yield Finding(Subject.CHAINS, Severity.FAILURE, f"The chains have not mixed for {some_of(figures)}. {advice}")
    if len(chains.effect_draws) < min(mixing.draws, CHAINS.aim):
        yield Finding(
            Subject.CHAINS,
            Severity.NOTE,
            f"The random effects are so many that only {len(chains.effect_draws):,} draws of them were kept. Their "
            "means and SDs rest on all the draws, but predictions that use them rest on those few.",
        )


def _missed_peaks(chains: Chains, approximation: Posterior) -> Iterator[Finding]:
    """A failure if the approximation found separate peaks of θ, and the chains never went to one that matters.

    Chains that all keep to one peak agree with one another, so R-hat cannot show this.
    """
    if approximation.diagnostics.get("peaks", 1) == 1 or not chains.mixing.draws:
        return
    theta, weights = approximation.theta_sample
    is_beyond = (theta < chains.theta.min(axis=(0, 1))) | (theta > chains.theta.max(axis=(0, 1)))
    share = weights @ is_beyond.any(axis=1)
    if share > CHAINS.missed_share:
        yield Finding(
            Subject.CHAINS,
            Severity.FAILURE,
            "The chains did not cross to a separate peak of the posterior. Centre the random slopes' covariates, or "
            "use the default priors, which give one peak.",
        )


def _as_posterior(
    chains: Chains, parameters: Parameters, approximation: Posterior | None, solver: str
) -> DrawsPosterior:
    """The draws, with whatever the approximation before them found that still holds."""
    mixing = chains.mixing
    diagnostics: Diagnostics = {
        **({"solver": solver} if approximation is None else approximation.diagnostics),
        "method": "nuts",
        "effective_size": min(map(mixing.effective_size, mixing.rhat), default=mixing.draws),
        "rhat": max(mixing.rhat.values(), default=1.0),
        "divergences": mixing.divergences,
        "target_accept": mixing.target_accept,
        "gradients": mixing.gradients,
    }
    findings = list(_chain_findings(chains))
    if approximation is not None:
        still_holding = [finding for finding in approximation.findings if finding.subject is Subject.MODEL]
        findings = [*still_holding, *findings, *_missed_peaks(chains, approximation)]
    has_evidence = approximation is not None and approximation.converged and not mixing.started_alone
    return DrawsPosterior(
        parameters=parameters,
        log_evidence=approximation.log_evidence if approximation is not None and has_evidence else math.nan,
        history=np.empty(0) if approximation is None else approximation.history,
        findings=tuple(findings),
        diagnostics=diagnostics,
        beta=chains.beta.reshape(mixing.draws, chains.beta.shape[2]),
        theta=chains.theta.reshape(mixing.draws, chains.theta.shape[2]),
        chains=len(chains.beta),
        complete=chains.effect_draws,
        effects=tuple(chains.effects),
        moments=tuple(EffectMoments(*own) for own in chains.effect_moments),
        statistics={name: values.ravel() for name, values in chains.statistics.items()},
    )
