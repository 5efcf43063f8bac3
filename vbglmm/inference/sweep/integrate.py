"""Second part of a group's visit: the likelihood at its nodes, and each row's expected derivatives."""

import math

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import exponent_sign, newton_curvature, terms
from vbglmm.families.special import exp
from vbglmm.inference.sweep.records import (
    DEVIATIONS,
    EPSILON_VARIANCE,
    ETA,
    GRADIENT,
    INFORMATION,
    LOADINGS,
    LOG_DENSITY,
    NODE_EXTRAS,
    NODE_GRADIENT,
    NODE_INFORMATION,
    OUTER_LOADING,
    OUTER_NODE,
    POINT,
    WEIGHT,
    Likelihood,
    Rules,
    Scratch,
)


@subroutine
def _lognormal_shift(variance: float, tail: float) -> float:
    """log E exp(ε), which is var(ε) / 2, but without the part that comes from beyond `tail` SDs.

    That part belongs to the Gaussian and not to the posterior, and one row with an outlying covariate would let it set
    a coefficient's width. Shifting η also adds a surplus to the log-likelihood's linear term, which callers take off
    the value and its extra derivative.
    """
    return 0.5 * variance if variance < tail**2 else tail * (math.sqrt(variance) - 0.5 * tail)


@subroutine
def average_rows(
    first: int,
    count: int,
    epsilon_nodes: int,
    averaging: int,
    likelihood: Likelihood,
    rules: Rules,
    scratch: Scratch,
    slopes: Floats,
) -> float:
    """For a b with no nodes: fill GRADIENT, INFORMATION and `slopes`, and return Σ E ℓ."""
    described, sign, data = scratch.rows, exponent_sign(likelihood.address), likelihood.data
    value, surplus = spread(0.0), 0.0
    for place in range(count):
        row, variance = at(first + place), described[EPSILON_VARIANCE, place]
        shift = sign * _lognormal_shift(variance, rules.tail)
        centre, sd = described[ETA, place] + shift, 0.0 if sign else math.sqrt(variance)
        own_surplus = abs(shift) * data[0, row]
        surplus += own_surplus
        gradient = information = one = two = three = spread(0.0)
        for node in range(0, epsilon_nodes, LANES):
            eta, weight = centre + sd * load(rules.nodes, epsilon_nodes, node), load(rules.weights, epsilon_nodes, node)
            found = terms(likelihood.address, eta, select(data, row, 1))
            value, gradient = value + weight * found[0], gradient + weight * found[1]
            information, one = information + weight * found[2], one + weight * found[3]
            if likelihood.extras > 1:
                two, three = two + weight * found[4], three + weight * found[5]
        described[GRADIENT, place], curvature = add_up(gradient), add_up(information)
        described[INFORMATION, place] = newton_curvature(curvature) if averaging == POINT else curvature
        if likelihood.extras:
            slopes[row, 0], slopes[row, 1] = described[GRADIENT, place], add_up(one) - own_surplus
            for extra in range(2, likelihood.extras + 1):
                slopes[row, extra] = add_up(two if extra == 2 else three)
    return add_up(value) - surplus


@subroutine
def evaluate_rows(
    first: int, count: int, total: int, epsilon_nodes: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> float:
    """Average each row over ε at each of `total` nodes: keep its derivatives, and add its ℓ to LOG_DENSITY.

    Returns the part of Σ ℓ that is the same at every node and was left out.
    """
    nodes, described, width = scratch.nodes, scratch.rows, scratch.counts.shape[1]
    address, extras = likelihood.address, likelihood.extras
    sign, surplus, standard = exponent_sign(address), 0.0, DEVIATIONS + width
    for place in range(count):
        row, variance = at(first + place), described[EPSILON_VARIANCE, place]
        shift = sign * _lognormal_shift(variance, rules.tail)
        centre, sd = described[ETA, place] + shift, math.sqrt(variance) if epsilon_nodes > 1 else 0.0
        rows, own_surplus = select(likelihood.data, row, 1), abs(shift) * likelihood.data[0, row]
        surplus += own_surplus
        for node in range(0, total, LANES):
            eta = centre + described[OUTER_LOADING, place] * load(nodes, OUTER_NODE, node)
            for i in range(width):
                eta += described[LOADINGS + i, place] * load(nodes, standard + i, node)
            value, one = load(nodes, LOG_DENSITY, node), spread(-own_surplus)
            gradient = information = two = three = spread(0.0)
            for index in range(epsilon_nodes):
                weight, epsilon = rules.weights[at(epsilon_nodes), index], sd * rules.nodes[at(epsilon_nodes), index]
                found = terms(address, eta + epsilon, rows)
                value, gradient = value + weight * found[0], gradient + weight * found[1]
                information, one = information + weight * found[2], one + weight * found[3]
                if extras > 1:
                    two, three = two + weight * found[4], three + weight * found[5]
            store(nodes, LOG_DENSITY, node, value)
            store(scratch.derivatives, NODE_GRADIENT, place * total + node, gradient)
            store(scratch.derivatives, NODE_INFORMATION, place * total + node, information)
            if extras:
                store(scratch.derivatives, NODE_EXTRAS, place * total + node, one)
            if extras > 1:
                store(scratch.derivatives, NODE_EXTRAS + 1, place * total + node, two)
                store(scratch.derivatives, NODE_EXTRAS + 2, place * total + node, three)
    return -surplus


@subroutine
def weigh(
    count: int, size: int, outer_nodes: int, epsilon_nodes: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> float:
    """Fill WEIGHT, GRADIENT and INFORMATION. Returns E_t log Σ exp(LOG_DENSITY)."""
    nodes, total, bound = scratch.nodes, size * outer_nodes, 0.0
    for outer in range(outer_nodes):
        top, mass = -1e300, spread(0.0)
        for node in range(outer * size, (outer + 1) * size):
            top = max(top, nodes[LOG_DENSITY, at(node)])
        for node in range(outer * size, (outer + 1) * size, LANES):
            weight = exp(load(nodes, LOG_DENSITY, node) - top)
            store(nodes, WEIGHT, node, weight)
            mass += weight
        share = rules.weights[outer_nodes, outer] / add_up(mass)
        for node in range(outer * size, (outer + 1) * size, LANES):
            store(nodes, WEIGHT, node, share * load(nodes, WEIGHT, node))
        bound += rules.weights[outer_nodes, outer] * (top + math.log(add_up(mass)))
    # An ε too small for nodes of its own still costs its second-order term.
    cost = 0.5 if epsilon_nodes == 1 and not exponent_sign(likelihood.address) else 0.0
    for place in range(count):
        gradient = information = spread(0.0)
        for node in range(0, total, LANES):
            gradient += load(nodes, WEIGHT, node) * load(scratch.derivatives, NODE_GRADIENT, place * total + node)
            information += load(nodes, WEIGHT, node) * load(scratch.derivatives, NODE_INFORMATION, place * total + node)
        scratch.rows[GRADIENT, place], scratch.rows[INFORMATION, place] = add_up(gradient), add_up(information)
        bound -= cost * add_up(information) * scratch.rows[EPSILON_VARIANCE, place]
    return bound


@subroutine
def keep_slopes(first: int, count: int, total: int, scratch: Scratch, slopes: Floats) -> None:
    """After `weigh`, write each row's E ℓ′ and expected extra derivatives."""
    for place in range(count):
        slopes[at(first + place), 0] = scratch.rows[GRADIENT, place]
        for extra in range(slopes.shape[1] - 1):
            mean = spread(0.0)
            for node in range(0, total, LANES):
                found = load(scratch.derivatives, NODE_EXTRAS + extra, place * total + node)
                mean += load(scratch.nodes, WEIGHT, node) * found
            slopes[at(first + place), 1 + extra] = add_up(mean)
