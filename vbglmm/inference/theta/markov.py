"""A sample of θ from Markov chains, for a posterior that no stand-in can follow."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective
from vbglmm.inference.theta.importance import ALARM, Proposal, Sampled
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import BATCHES, Sample
from vbglmm.inference.theta.transport import Transport

_EVIDENCE_DRAWS = 128  # enough for the log evidence to within about a nat, which is all that a fit asks of it
# Chains that have yet to find a small, distant lump understate their error, so they stop only well below the alarm.
# Well above it, they would need many times the draws that any budget allows.
_STEADY, _HOPELESS = 0.6 * ALARM, 3.0 * ALARM


def follow_chains(
    growing: Iterable[Floats], objective: Objective, space: Reparameterisation, generator: np.random.Generator
) -> Sampled | None:
    """Take ever longer chains, (BATCHES, draws, d), until their intervals are steady. None if there are none.

    Chains give no evidence, so that comes from a proposal that is fitted to them.
    """
    sample = None
    for number, chains in enumerate(growing):
        theta, draws = chains.reshape(-1, chains.shape[2]), chains.shape[1]
        sample = Sample(theta, np.zeros(len(theta)), np.full(len(theta), 1.0 / len(theta)), 0.0)
        # Each set of batches is one stretch of all the chains, so chains that disagree give a large error.
        batches = (np.arange(draws) * BATCHES // draws * BATCHES + np.arange(BATCHES)[:, None]).ravel()
        errors = sample.interval_errors(space.reported(theta), batches).max(axis=0)
        if number and not _STEADY < errors.max() < _HOPELESS:
            break
    if sample is None:
        return None
    proposal = Proposal(np.ones(1), [Transport.fitted(sample.theta, sample.weights)])
    evidence = proposal.sample(objective.log_density, _EVIDENCE_DRAWS, generator).log_integral
    return Sampled(replace(sample, log_integral=evidence), errors)
