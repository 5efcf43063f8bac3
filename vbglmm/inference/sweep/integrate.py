"""Second part of a group's visit: the likelihood at its nodes, and each row's expected derivatives."""

import math

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm.families.kernels import GAMMA, POISSON, terms
from vbglmm.families.special import exp
from vbglmm.inference.sweep.records import (
    BEND,
    BEND_NODE,
    CURVATURE,
    ETA,
    LOG_DENSITY,
    NODE_FIELDS,
    NODE_SCALE_SLOPE,
    NOISE,
    POINT,
    ROW_FIELDS,
    SLOPE,
    WEIGHT,
    Likelihood,
    Rules,
    Scratch,
)


@subroutine
def _lean(form: int) -> float:
    """For an exponential mean, E exp(±(η + ε)) = exp(±(η + lean var(ε))), so ε needs no nodes. Zero otherwise.

    Moving η that way also adds a var(ε) / 2 to the linear term of the log-likelihood, which the caller takes off.
    """
    return 0.5 if form == POISSON else -0.5 if form == GAMMA else 0.0


@subroutine
def average_rows(
    first: int, count: int, noises: int, mode: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> tuple[float, float]:
    """For a b with no nodes: fill SLOPE and CURVATURE, and return Σ E ℓ and its derivative in the log scale."""
    described, lean = scratch.rows, _lean(likelihood.form)
    value, scale_slope, excess = spread(0.0), spread(0.0), 0.0
    for place in range(count):
        a, b = likelihood.a[at(first + place)], likelihood.b[at(first + place)]
        noise = described[NOISE, place]
        centre, sd = described[ETA, place] + lean * noise, 0.0 if lean else math.sqrt(noise)
        excess += abs(lean) * a * noise
        slope = curvature = spread(0.0)
        for node in range(0, noises, LANES):
            eta, weight = centre + sd * load(rules.nodes, noises, node), load(rules.weights, noises, node)
            found = terms(likelihood.form, likelihood.scale, eta, spread(a), spread(b))
            value, slope, curvature = (
                value + weight * found[0],
                slope + weight * found[1],
                curvature + weight * found[2],
            )
            scale_slope += weight * found[3]
        described[SLOPE, place] = add_up(slope)
        # Newton's method needs a positive curvature, which a beta likelihood can lack far from its mode.
        described[CURVATURE, place] = abs(add_up(curvature)) if mode == POINT else add_up(curvature)
    return add_up(value) - excess, add_up(scale_slope) - excess


@subroutine
def evaluate_rows(
    first: int, count: int, total: int, noises: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> float:
    """Average each row over ε at each of `total` nodes: keep its ℓ′ and -ℓ″, and add its ℓ to LOG_DENSITY.

    Returns the part of Σ ℓ that is the same at every node and was left out.
    """
    nodes, described, width = scratch.nodes, scratch.rows, scratch.counts.shape[1]
    lean, excess = _lean(likelihood.form), 0.0
    for place in range(count):
        a, b = likelihood.a[at(first + place)], likelihood.b[at(first + place)]
        noise = described[NOISE, place]
        centre, sd = described[ETA, place] + lean * noise, math.sqrt(noise) if noises > 1 else 0.0
        excess += abs(lean) * a * noise
        for node in range(0, total, LANES):
            eta = centre + described[BEND, place] * load(nodes, BEND_NODE, node)
            for one in range(width):
                eta += described[ROW_FIELDS + one, place] * load(nodes, NODE_FIELDS + width + one, node)
            value, scale_slope = load(nodes, LOG_DENSITY, node), load(nodes, NODE_SCALE_SLOPE, node)
            slope = curvature = spread(0.0)
            for index in range(noises):
                weight, epsilon = rules.weights[at(noises), index], sd * rules.nodes[at(noises), index]
                found = terms(likelihood.form, likelihood.scale, eta + epsilon, spread(a), spread(b))
                value, slope, curvature = (
                    value + weight * found[0],
                    slope + weight * found[1],
                    curvature + weight * found[2],
                )
                scale_slope += weight * found[3]
            store(nodes, LOG_DENSITY, node, value)
            store(nodes, NODE_SCALE_SLOPE, node, scale_slope)
            store(scratch.derivatives, 0, place * total + node, slope)
            store(scratch.derivatives, 1, place * total + node, curvature)
    return -excess


@subroutine
def weigh(
    count: int, size: int, slices: int, noises: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> tuple[float, float]:
    """Fill WEIGHT, then each row's SLOPE and CURVATURE. Returns E_t log Σ exp(LOG_DENSITY), and E ∂ℓ/∂log(scale)."""
    nodes, total, bound, scale_slope = scratch.nodes, size * slices, 0.0, spread(0.0)
    for part in range(slices):
        top, mass = -1e300, spread(0.0)
        for node in range(part * size, (part + 1) * size):
            top = max(top, nodes[LOG_DENSITY, at(node)])
        for node in range(part * size, (part + 1) * size, LANES):
            weight = exp(load(nodes, LOG_DENSITY, node) - top)
            store(nodes, WEIGHT, node, weight)
            mass += weight
        share = rules.weights[slices, part] / add_up(mass)
        for node in range(part * size, (part + 1) * size, LANES):
            weight = share * load(nodes, WEIGHT, node)
            store(nodes, WEIGHT, node, weight)
            scale_slope += weight * load(nodes, NODE_SCALE_SLOPE, node)
        bound += rules.weights[slices, part] * (top + math.log(add_up(mass)))
    # An ε too small for nodes of its own still costs its second-order term.
    cost = 0.5 if noises == 1 and not _lean(likelihood.form) else 0.0
    for place in range(count):
        slope = curvature = spread(0.0)
        for node in range(0, total, LANES):
            slope += load(nodes, WEIGHT, node) * load(scratch.derivatives, 0, place * total + node)
            curvature += load(nodes, WEIGHT, node) * load(scratch.derivatives, 1, place * total + node)
        scratch.rows[SLOPE, place], scratch.rows[CURVATURE, place] = add_up(slope), add_up(curvature)
        bound -= cost * add_up(curvature) * scratch.rows[NOISE, place]
    return bound, add_up(scale_slope)
