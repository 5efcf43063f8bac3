"""The no-U-turn sampler, with multinomial draws and a unit metric (Hoffman and Gelman, 2014; Betancourt, 2017).

A leapfrog step of size h here kicks by tan(h / 2) and drifts by sin(h). It is as reversible as the usual one, and keeps
volume too, but is exact for a standard normal. Only the density's departure from that limits the step size.

A trajectory grows one step at a time, without recursion. A stack holds its finished subtrees, each as its
first momentum, its last momentum and the sum of them all. The bottom one is the trajectory so far.
"""

import math
from typing import Any

import numpy as np

from vbglmm._jit.compiling import bare_kernel, called, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats, Integers
from vbglmm.sampler.density import GRADIENT, POSITION, Density, Work, log_density, record_draw

MAX_DEPTH = 10
# Three steps of the first size make just over half a turn, which is as far as a trajectory goes. Other likelihoods than
# the Gaussian can have exponential walls, which so long a step hits too seldom for the acceptance rate to show.
_LONGEST_STEP, _LONGEST_JOINT_STEP = 1.1, 0.55
_DIVERGENCE = 1000.0  # the error in the energy that ends a trajectory, as in Stan
STATISTICS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "tree_depth", "diverging", "refresh_rate")

# Rows of the state, after the growing end's POSITION and GRADIENT. The other end has three rows in the same order.
_MOMENTUM, _OTHER_END, _CANDIDATE, _CHOSEN, _STACK = 2, 3, 6, 7, 8
_FIRST, _LAST, _SUM = range(3)


def new_state(position: Floats) -> Floats:
    """A chain's working memory, at a position. Its rows are padded with zeros."""
    state = np.zeros((_STACK + 3 * (MAX_DEPTH + 2), -(-len(position) // LANES) * LANES))
    state[POSITION, : len(position)] = position
    return state


@subroutine
def _uniform(stream: Integers) -> float:
    """The next number of a SplitMix64 sequence. NumPy seeds it afresh for each transition."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream[0] ^ (stream[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@called
def _copy(state: Floats, source: int, target: int) -> None:
    for k in range(0, state.shape[1], LANES):
        store(state, target, k, load(state, source, k))


@called
def _swap(state: Floats, one: int, other: int) -> None:
    for k in range(0, state.shape[1], LANES):
        kept = load(state, one, k)
        store(state, one, k, load(state, other, k))
        store(state, other, k, kept)


@called
def _kick_and_drift(state: Floats, step: float) -> None:
    kick, drift = math.tan(0.5 * step), math.sin(step)
    for k in range(0, state.shape[1], LANES):
        momentum = load(state, _MOMENTUM, k) + kick * load(state, GRADIENT, k)
        store(state, _MOMENTUM, k, momentum)
        store(state, POSITION, k, load(state, POSITION, k) + drift * momentum)


@called
def _kick_and_push(state: Floats, step: float, top: int) -> float:
    """Finish a step, put it on the stack as a subtree of its own, and return the kinetic energy."""
    squares, kick = spread(0.0), math.tan(0.5 * step)
    for k in range(0, state.shape[1], LANES):
        momentum = load(state, _MOMENTUM, k) + kick * load(state, GRADIENT, k)
        store(state, _MOMENTUM, k, momentum)
        for row in range(3):
            store(state, top + row, k, momentum)
        squares = squares + momentum * momentum
    return 0.5 * add_up(squares)


@called
def _merge(state: Floats, top: int) -> bool:
    """Join the top two subtrees. True if they turn back: as a whole, or either with the nearest step of the other."""
    below = top - 3
    a = b = c = d = e = f = spread(0.0)
    for k in range(0, state.shape[1], LANES):
        first, before = load(state, below + _FIRST, k), load(state, below + _LAST, k)
        after, last = load(state, top + _FIRST, k), load(state, top + _LAST, k)
        older, newer = load(state, below + _SUM, k), load(state, top + _SUM, k)
        whole, early, late = older + newer, older + after, before + newer
        a, b, c = a + whole * first, b + whole * last, c + early * first
        d, e, f = d + early * after, e + late * before, f + late * last
        store(state, below + _LAST, k, last)
        store(state, below + _SUM, k, whole)
    return not min(add_up(a), add_up(b), add_up(c), add_up(d), add_up(e), add_up(f)) > 0.0


@called
def _transition(
    target: Any, work: Any, state: Floats, value: float, step: float, stream: Integers, statistics: Floats
) -> None:
    """Move from the position, momentum and gradient in `state`, whose log density is `value`, to a new position."""
    start = energy = _kick_and_push(state, 0.0, _STACK) - value
    for row in range(3):
        _copy(state, row, _OTHER_END + row)
    _copy(state, POSITION, _CHOSEN)
    weight, accepted, steps, depth, moved, diverged, stopped = 1.0, 0.0, 0, 0, False, False, False
    while depth < MAX_DEPTH and not stopped:
        if _uniform(stream) < 0.5:  # grow the other end
            step = -step
            for row in range(3):
                _swap(state, row, _OTHER_END + row)
            _swap(state, _STACK + _FIRST, _STACK + _LAST)
        top, new_weight, new_energy, leaf = _STACK, 0.0, 0.0, 0
        while leaf < 1 << depth and not stopped:
            top, leaf, steps = top + 3, leaf + 1, steps + 1
            _kick_and_drift(state, step)
            value = log_density(target, work, state)
            error = _kick_and_push(state, step, top) - value - start
            if not abs(error) < _DIVERGENCE:
                diverged = stopped = True
                break
            share = math.exp(min(-error, 700.0))  # the cap only prevents overflow, far from the typical set
            accepted, new_weight = accepted + min(share, 1.0), new_weight + share
            if _uniform(stream) * new_weight <= share:
                _copy(state, POSITION, _CANDIDATE)
                new_energy = start + error
            finished = leaf
            while finished % 2 == 0 and not stopped:
                stopped, top, finished = _merge(state, top), top - 3, finished // 2
        if not stopped:
            if _uniform(stream) * weight < new_weight:  # favours the newer half, which is further from the start
                _copy(state, _CANDIDATE, _CHOSEN)
                energy, moved = new_energy, True
            weight, depth, stopped = weight + new_weight, depth + 1, _merge(state, top)
    _copy(state, _CHOSEN, POSITION)
    statistics[1], statistics[2], statistics[3], statistics[4] = energy, accepted / steps, abs(step), steps
    statistics[5], statistics[6], statistics[7] = depth, diverged, moved


@bare_kernel
def advance(
    target: Density, work: Work, state: Floats, tuning: Floats, normals: Floats, seeds: Integers, output: Floats
) -> None:
    """Make one transition for each row of `normals`, and write its `STATISTICS`, θ and α in that row of `output`.

    `normals` (n, d + size) gives the momenta, and then the z of unknowns that are integrated out. `tuning` holds the
    step size, the acceptance rate to tune it to or else 0, and the number of transitions that have tuned it.
    """
    model, memory = by_reference(target), by_reference(work)
    value = log_density(model, memory, state)
    for draw in range(len(normals)):
        for k in range(target.dimension):
            state[_MOMENTUM, k] = normals[draw, k]
        _transition(model, memory, state, value, tuning[0], seeds[draw:], output[draw])
        value = output[draw, 0] = log_density(model, memory, state)
        record_draw(model, memory, normals[draw], output[draw, len(STATISTICS) :])
        if tuning[1]:  # Robbins and Monro's rule, whose first few steps can shrink the step size tenfold
            tuning[2] += 1.0
            tuning[0] *= math.exp(2.0 * (output[draw, 2] - tuning[1]) * (tuning[2] + 2.0) ** -0.7)
            tuning[0] = min(tuning[0], _LONGEST_STEP if target.is_marginal else _LONGEST_JOINT_STEP)
