"""Posteriors of independent draws that no sampler made: those of a prior, of chosen values, or of several fits."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.findings import Finding
from vbglmm.model import Model, Parameters
from vbglmm.policy import BUDGETS
from vbglmm.posterior.base import Diagnostics, EffectMoments, Posterior
from vbglmm.posterior.draws import DrawsPosterior

PRIOR, POOLED = "prior", "pooled"  # their methods, in the diagnostics
DRAWS = 8000  # of an approximation, which put the end of a 95% interval within about a thirtieth of an SD
_WELL_KNOWN = 0.05  # the posterior SD of an element of θ, as from 400 rows
_EFFECTS_AT_ONCE = 1 << 22


def affordable_draws(count: int, effect_count: int) -> int:
    """How many of `count` draws can keep their effects, if a draw has so many."""
    return min(count, max(BUDGETS.effect_values // max(effect_count, 1), BUDGETS.fewest_joint_draws))


def as_draws(posterior: Posterior, model: Model, generator: np.random.Generator) -> DrawsPosterior:
    """The posterior of a `model` as draws, if it is not that already. β and the effects keep their exact means."""
    if isinstance(posterior, DrawsPosterior):
        return posterior
    count = affordable_draws(DRAWS, posterior.effect_count)
    # If the errors' parameters hardly vary, a typical row's precision serves every row, and saves the passes.
    variances = np.diag(posterior.theta_sample.moments()[1])[posterior.parameters.variance.auxiliary_span]
    joint = posterior.draw_joint(DRAWS, generator, model if (variances > _WELL_KNOWN**2).any() else None)
    step = max(_EFFECTS_AT_ONCE // max(posterior.effect_count, 1), 1)
    spans = (slice(start, min(start + step, count)) for start in range(0, count, step))
    effects = [np.concatenate(own) for own in zip(*map(joint.effects, spans), strict=True)]
    beta = joint.beta + (posterior.fixed_marginals().mean - joint.beta.mean(axis=0))
    arguments = posterior.parameters, beta, joint.theta, effects, posterior.diagnostics
    drawn = from_draws(*arguments, chains=4, moments=posterior.effect_moments(), findings=posterior.findings)
    return replace(drawn, log_evidence=posterior.log_evidence, history=posterior.history)


def from_draws(
    parameters: Parameters,
    beta: Floats,
    theta: Floats,
    effects: Sequence[Floats],
    diagnostics: Diagnostics,
    *,
    chains: int = 1,
    moments: Sequence[EffectMoments] | None = None,
    findings: Sequence[Finding] = (),
) -> DrawsPosterior:
    """The posterior of N draws of β and θ, of which the first M have their `effects`, (M, levels, u) for each factor.

    They are dealt out among the `chains`, whose number must divide N. The effects' `moments` are by default theirs.
    """
    count = len(beta)
    complete = len(effects[0]) // chains * chains if effects else count
    order = np.arange(count).reshape(-1, chains).T.ravel()
    is_complete = order < complete
    return DrawsPosterior(
        parameters=parameters,
        log_evidence=math.nan,
        history=np.empty(0),
        findings=tuple(findings),
        diagnostics={**diagnostics, "effective_size": count},
        beta=beta[order],
        theta=theta[order],
        chains=chains,
        complete=np.flatnonzero(is_complete),
        effects=tuple(draws[order[is_complete]] for draws in effects),
        moments=tuple(map(_moments_of, effects) if moments is None else moments),
        statistics={},
    )


def _moments_of(draws: Floats) -> EffectMoments:
    mean = draws.mean(axis=0)
    sd = draws.std(axis=0)
    scores = (draws - mean) / np.where(sd > 0.0, sd, 1.0)
    return EffectMoments(mean, sd, np.mean(scores * scores * scores, axis=0))
