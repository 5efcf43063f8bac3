"""The no-U-turn sampler, with multinomial draws and a unit metric (Hoffman and Gelman, 2014; Betancourt, 2017).

A leapfrog of size h here kicks by tan(h / 2) and drifts by sin(h). It is as reversible as the usual one, and keeps
volume too, but is exact for a standard normal. Only the density's departure from that limits the step size.

A *step* of a trajectory is one leapfrog if that keeps the energy within a tolerance, and otherwise the fewest of
2, 4, 8, ... shorter ones that do. So a chain slows down at a wall or in a funnel's neck, and only there. The step
counts only if the way back would choose the same number. Steps are then one-to-one and keep volume, and the chain stays
exactly invariant. This follows WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, 2025). A *divergence* is a step that no
number of leapfrogs can take.

Where many walls are near at once, most steps would need refining, and would often fail that test. The gradient is steep
there, so a whole trajectory draws a *gear* g by its first gradient, and divides its step size by 3 ** g. Each point is
then weighted by its own chance of drawing that gear. This is Gibbs sampling of the gear and the position, and exact.

A trajectory grows one step at a time, without recursion. A stack holds its finished subtrees, each as its
first momentum, its last momentum and the sum of them all. The bottom one is the trajectory so far.
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import bare_kernel, called, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._jit.references import by_reference
from vbglmm._util.arrays import Floats, Integers
from vbglmm.sampler.density import Density, Work, log_density, write_draw
from vbglmm.sampler.metric import GRADIENT, POSITION

MAX_DEPTH = 10  # doublings of a trajectory, as in Stan
_LARGEST_EXPONENT = 700.0  # exp overflows soon after. Only a chain far from the typical set comes near it
_GEAR_RATIO = 3.0  # for each doubling of the steepness. Walls grow stiffer faster than the mean curvature shows
_SLOWEST_GEAR = 4  # a trajectory in it can still make half a turn within the greatest depth
_STEADYING = 20.0  # elements of size 1 that join a gradient's mean square, which is too noisy in few dimensions

STATISTICS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "tree_depth", "diverging", "refresh_rate")
_LOG_DENSITY, _ENERGY, _ACCEPTANCE, STEP_SIZE, GRADIENTS, _DEPTH, DIVERGED, _MOVED = range(len(STATISTICS))

# A *point* is three rows of a chain's state: a POSITION, its GRADIENT and a momentum. The state has these points in
# turn, and then the stack.
_MOMENTUM = 2
_POINT_ROWS = 3
_GROWING_END, _OTHER_END, _DEPARTURE, _ARRIVAL, _CANDIDATE, _CHOSEN, _STACK = range(0, 7 * _POINT_ROWS, _POINT_ROWS)
_FIRST, _LAST, _SUM = range(3)  # the rows of a subtree on the stack
_SUBTREE_ROWS = 3

_PLAIN, _REFINED, _IRREVERSIBLE, _DIVERGENT = range(4)  # how a step went
NEXT_STEP_SIZE, TIMES_TUNED, GRADIENTS_LEFT = range(3)  # the elements of `Steering.progress`


class Steering(NamedTuple):
    """What steers one chain, which writes to `progress` and `stream`.

    Attributes:
        target_accept: The acceptance rate to tune the step size to, or 0 to leave it alone.
        longest_step: The limit of that tuning.
        tolerance: The most that the energy may vary within a step.
        most_halvings: How often a step's leapfrogs may be halved before it is a divergence.
        most_doublings: How often a trajectory may be doubled, which is at most `MAX_DEPTH`.
        progress: The step size, the transitions that have tuned it, and the gradients left to the chain.
        stream: The state of the random numbers, (1,).
        stop: Not zero, (1,), once the chain should stop.
    """

    target_accept: float
    longest_step: float
    tolerance: float
    most_halvings: int
    most_doublings: int
    progress: Floats
    stream: Integers
    stop: Integers


def new_state(position: Floats) -> Floats:
    """A chain's working memory, at a position. Its rows are padded with zeros to whole lanes."""
    state = np.zeros((_STACK + _SUBTREE_ROWS * (MAX_DEPTH + 2), math.ceil(len(position) / LANES) * LANES))
    state[POSITION, : len(position)] = position
    return state


@subroutine
def _uniform(stream: Integers) -> float:
    """The next number of a SplitMix64 sequence."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream[0] ^ (stream[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@called
def _copy_point(state: Floats, source: int, target: int) -> None:
    for row in range(_POINT_ROWS):
        for k in range(0, state.shape[1], LANES):
            store(state, target + row, k, load(state, source + row, k))


@called
def _swap_rows(state: Floats, one: int, other: int) -> None:
    for k in range(0, state.shape[1], LANES):
        kept = load(state, one, k)
        store(state, one, k, load(state, other, k))
        store(state, other, k, kept)


@called
def _kick(state: Floats, amount: float) -> float:
    """Add a multiple of the gradient to the growing end's momentum, and return its kinetic energy."""
    squares = spread(0.0)
    for k in range(0, state.shape[1], LANES):
        momentum = load(state, _MOMENTUM, k) + amount * load(state, GRADIENT, k)
        store(state, _MOMENTUM, k, momentum)
        squares = squares + momentum * momentum
    return 0.5 * add_up(squares)


@called
def _drift(state: Floats, amount: float) -> None:
    """Add a multiple of the momentum to the growing end's position."""
    for k in range(0, state.shape[1], LANES):
        store(state, POSITION, k, load(state, POSITION, k) + amount * load(state, _MOMENTUM, k))


@called
def _steepness(state: Floats, dimension: int) -> float:
    """The mean square of the growing end's gradient. It estimates the mean curvature, which is 1 in the bulk."""
    squares = spread(0.0)
    for k in range(0, state.shape[1], LANES):
        squares = squares + load(state, GRADIENT, k) * load(state, GRADIENT, k)
    return (add_up(squares) + _STEADYING) / (dimension + _STEADYING)


@called
def _chance_from(gear: int, steepness: float) -> float:
    """The chance of this gear or a slower one. It is a half at a steepness of 2 ** gear, and 3% at half of that."""
    if gear == 0:
        return 1.0
    if gear > _SLOWEST_GEAR:
        return 0.0
    ratio = (1 << gear) / steepness
    square = ratio * ratio
    return 1.0 / (1.0 + square * square * ratio)


@called
def _chance_of(gear: int, steepness: float) -> float:
    return _chance_from(gear, steepness) - _chance_from(gear + 1, steepness)


@called
def _draw_gear(stream: Integers, steepness: float) -> int:
    uniform = _uniform(stream)
    gear = 0
    while uniform < _chance_from(gear + 1, steepness):
        gear += 1
    return gear


@subroutine
def _must_stop(steering: Steering) -> bool:
    return bool(steering.stop[0] != 0 or steering.progress[GRADIENTS_LEFT] <= 0.0)


@called
def _leapfrogs(
    target: Density, work: Work, steering: Steering, state: Floats, energy: float, step: float, halvings: int
) -> float:
    """Move the growing end by a step of 2 ** halvings leapfrogs, and return its new energy.

    The result is NaN as soon as the energies on the way differ by more than the tolerance.
    """
    count = 1 << halvings
    kick = math.tan(0.5 * step / count)
    drift = math.sin(step / count)
    lowest = highest = energy
    for _ in range(count):
        if _must_stop(steering):
            return math.nan
        steering.progress[GRADIENTS_LEFT] -= 1.0
        _kick(state, kick)
        _drift(state, drift)
        value = log_density(target, work, state)
        energy = _kick(state, kick) - value
        if not highest - steering.tolerance < energy < lowest + steering.tolerance:
            return math.nan
        lowest = min(lowest, energy)
        highest = max(highest, energy)
    return energy


@called
def _step(
    target: Density, work: Work, steering: Steering, state: Floats, energy: float, step: float
) -> tuple[int, float]:
    """Move the growing end, which has this energy, by one step. Return how that went, and the new energy."""
    _copy_point(state, _GROWING_END, _DEPARTURE)
    halvings = 0
    new_energy = _leapfrogs(target, work, steering, state, energy, step, halvings)
    if not math.isnan(new_energy):
        return _PLAIN, new_energy
    while math.isnan(new_energy):
        if halvings == steering.most_halvings:
            return _DIVERGENT, new_energy
        halvings += 1
        _copy_point(state, _DEPARTURE, _GROWING_END)
        new_energy = _leapfrogs(target, work, steering, state, energy, step, halvings)
    _copy_point(state, _GROWING_END, _ARRIVAL)
    for fewer in range(halvings):
        if not math.isnan(_leapfrogs(target, work, steering, state, new_energy, -step, fewer)):
            return _IRREVERSIBLE, new_energy
        _copy_point(state, _ARRIVAL, _GROWING_END)
    return _REFINED, new_energy


@called
def _push(state: Floats, top: int) -> None:
    """Put the growing end on the stack, as a subtree of its own."""
    for row in range(_SUBTREE_ROWS):
        for k in range(0, state.shape[1], LANES):
            store(state, top + row, k, load(state, _MOMENTUM, k))


@called
def _merge(state: Floats, top: int) -> bool:
    """Join the top two subtrees. True if they turn back: as a whole, or either with the nearest step of the other."""
    below = top - _SUBTREE_ROWS
    whole_start = whole_end = early_start = early_end = late_start = late_end = spread(0.0)
    for k in range(0, state.shape[1], LANES):
        first = load(state, below + _FIRST, k)
        before_join = load(state, below + _LAST, k)
        after_join = load(state, top + _FIRST, k)
        last = load(state, top + _LAST, k)
        whole = load(state, below + _SUM, k) + load(state, top + _SUM, k)
        early = load(state, below + _SUM, k) + after_join
        late = before_join + load(state, top + _SUM, k)
        whole_start += whole * first
        whole_end += whole * last
        early_start += early * first
        early_end += early * after_join
        late_start += late * before_join
        late_end += late * last
        store(state, below + _LAST, k, last)
        store(state, below + _SUM, k, whole)
    at_starts = min(add_up(whole_start), add_up(early_start), add_up(late_start))
    at_ends = min(add_up(whole_end), add_up(early_end), add_up(late_end))
    return not min(at_starts, at_ends) > 0.0


@called
def _turn_round(state: Floats) -> None:
    """Make the trajectory's other end the growing one."""
    for row in range(_POINT_ROWS):
        _swap_rows(state, _GROWING_END + row, _OTHER_END + row)
    _swap_rows(state, _STACK + _FIRST, _STACK + _LAST)


@called
def _transition(
    target: Density, work: Work, steering: Steering, state: Floats, value: float, statistics: Floats
) -> None:
    """Move from the growing end, whose log density is `value`, to a new position, and write the `STATISTICS`."""
    steepness = _steepness(state, target.dimension)
    gear = _draw_gear(steering.stream, steepness)
    first_chance = _chance_of(gear, steepness)
    step = steering.progress[NEXT_STEP_SIZE] / _GEAR_RATIO**gear
    gradients_before = steering.progress[GRADIENTS_LEFT]
    first_energy = _kick(state, 0.0) - value
    energy = other_energy = candidate_energy = chosen_energy = first_energy
    _copy_point(state, _GROWING_END, _OTHER_END)
    _copy_point(state, _GROWING_END, _CHOSEN)
    _push(state, _STACK)
    weight = 1.0  # the sum over the trajectory of exp(-energy) times the gear's chance, relative to the first point's
    acceptance = 0.0
    steps = depth = 0
    outcome = _PLAIN
    has_moved = has_ended = False
    while depth < steering.most_doublings and not has_ended:
        if _uniform(steering.stream) < 0.5:
            _turn_round(state)
            energy, other_energy = other_energy, energy
            step = -step
        top = _STACK
        new_weight = 0.0
        new_steps = 0
        while new_steps < 1 << depth and not has_ended:
            outcome, energy = _step(target, work, steering, state, energy, step)
            steps += 1
            new_steps += 1
            if outcome >= _IRREVERSIBLE:
                has_ended = True
                break
            share = math.exp(min(first_energy - energy, _LARGEST_EXPONENT))
            if outcome == _PLAIN:  # a refined step counts as rejected, or else tuning would lengthen steps for ever
                acceptance += min(share, 1.0)
            share *= _chance_of(gear, _steepness(state, target.dimension)) / first_chance
            new_weight += share
            if _uniform(steering.stream) * new_weight <= share:
                _copy_point(state, _GROWING_END, _CANDIDATE)
                candidate_energy = energy
            top += _SUBTREE_ROWS
            _push(state, top)
            points = 2  # in the subtree that the next merger would make
            while new_steps % points == 0 and not has_ended:
                has_ended = _merge(state, top)
                top -= _SUBTREE_ROWS
                points *= 2
        if not has_ended:
            if _uniform(steering.stream) * weight < new_weight:  # favours the newer half, which is further away
                _copy_point(state, _CANDIDATE, _CHOSEN)
                chosen_energy = candidate_energy
                has_moved = True
            weight += new_weight
            depth += 1
            has_ended = _merge(state, top)
    _copy_point(state, _CHOSEN, _GROWING_END)
    statistics[_LOG_DENSITY] = _kick(state, 0.0) - chosen_energy
    statistics[_ENERGY] = chosen_energy
    statistics[_ACCEPTANCE] = acceptance / steps
    statistics[STEP_SIZE] = steering.progress[NEXT_STEP_SIZE]
    statistics[GRADIENTS] = gradients_before - steering.progress[GRADIENTS_LEFT]
    statistics[_DEPTH] = depth
    statistics[DIVERGED] = outcome == _DIVERGENT
    statistics[_MOVED] = has_moved


@subroutine
def _tune(steering: Steering, acceptance: float) -> None:
    """Robbins and Monro's rule, whose first few moves can shrink the step size tenfold."""
    progress = steering.progress
    progress[TIMES_TUNED] += 1.0
    gain = 2.0 * (progress[TIMES_TUNED] + 2.0) ** -0.7
    step_size = progress[NEXT_STEP_SIZE] * math.exp(gain * (acceptance - steering.target_accept))
    progress[NEXT_STEP_SIZE] = min(step_size, steering.longest_step)


@bare_kernel
def advance(target: Density, work: Work, steering: Steering, state: Floats, normals: Floats, output: Floats) -> int:
    """Make one transition for each row of `normals`, and write its `STATISTICS` and its draw in that row of `output`.

    `normals` (n, d + size) gives the momenta, and then the z of unknowns that are integrated out. The result is the
    number of transitions made, which is fewer if the chain was stopped or ran out of gradients.
    """
    density = by_reference(target)
    memory = by_reference(work)
    controls = by_reference(steering)
    value = log_density(density, memory, state)
    for number in range(len(normals)):
        for k in range(target.dimension):
            state[_MOMENTUM, k] = normals[number, k]
        _transition(density, memory, controls, state, value, output[number])
        if _must_stop(controls):
            return number
        value = output[number, _LOG_DENSITY]
        write_draw(density, memory, state, normals[number], output[number, len(STATISTICS) :])
        if steering.target_accept:
            _tune(controls, output[number, _ACCEPTANCE])
    return len(normals)
