"""Second part of a group's visit: the likelihood at its nodes, and each row's expected derivatives.

The group's rule has `rule_size` nodes for each of `outer_nodes` values of t, which makes `node_count` in all. At each
of those, a row is averaged over its own ε with `epsilon_nodes` more.
"""

import math

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import exponent_sign, newton_curvature, terms
from vbglmm.families.special import exp
from vbglmm.inference.sweep.records import (
    EPSILON_VARIANCE,
    ETA,
    FIRST_EXTRA,
    GRADIENT,
    INFORMATION,
    LOADINGS,
    LOG_DENSITY,
    NODE_GRADIENT,
    NODE_INFORMATION,
    OUTER_LOADING,
    OUTER_NODE,
    POINT,
    STANDARD_NODES,
    WEIGHT,
    Group,
    Likelihood,
    Rules,
    Scratch,
)


@subroutine
def _lognormal_shift(variance: float, tail: float) -> float:
    """log E exp(ε), which is var(ε) / 2, but without the part that comes from beyond `tail` SDs.

    That part belongs to the Gaussian and not to the posterior, and one row with an outlying covariate would let it set
    a coefficient's width. An exponential kernel is averaged over ε by shifting η this far. That also adds a *surplus*
    to its linear term, the shift times its first field, which callers take off the value and the first extra.
    """
    return 0.5 * variance if variance < tail * tail else tail * (math.sqrt(variance) - 0.5 * tail)


@subroutine
def average_rows(
    group: Group,
    epsilon_nodes: int,
    averaging: int,
    likelihood: Likelihood,
    rules: Rules,
    scratch: Scratch,
    slopes: Floats,
) -> float:
    """For a b with no nodes, so that ε is all of η's spread: fill GRADIENT, INFORMATION and `slopes`. Returns Σ E ℓ."""
    by_row = scratch.by_row
    data = likelihood.data
    sign = exponent_sign(likelihood.address)
    value = spread(0.0)
    total_surplus = 0.0
    for place in range(group.row_count):
        row = at(group.first_row + place)
        variance = by_row[EPSILON_VARIANCE, place]
        shift = sign * _lognormal_shift(variance, rules.tail)
        centre = by_row[ETA, place] + shift
        sd = 0.0 if sign else math.sqrt(variance)
        surplus = abs(shift) * data[0, row]
        total_surplus += surplus
        gradient = information = first_extra = second_extra = third_extra = spread(0.0)
        for node in range(0, epsilon_nodes, LANES):
            eta = centre + sd * load(rules.nodes, epsilon_nodes, node)
            weight = load(rules.weights, epsilon_nodes, node)
            found = terms(likelihood.address, eta, select(data, row, 1))
            value += weight * found[0]
            gradient += weight * found[1]
            information += weight * found[2]
            first_extra += weight * found[3]
            if likelihood.extras > 1:
                second_extra += weight * found[4]
                third_extra += weight * found[5]
        curvature = add_up(information)
        by_row[GRADIENT, place] = add_up(gradient)
        by_row[INFORMATION, place] = newton_curvature(curvature) if averaging == POINT else curvature
        if likelihood.extras > 0:
            slopes[row, 0] = by_row[GRADIENT, place]
            slopes[row, 1] = add_up(first_extra) - surplus
        if likelihood.extras > 1:
            slopes[row, 2] = add_up(second_extra)
        if likelihood.extras > 2:
            slopes[row, 3] = add_up(third_extra)
    return add_up(value) - total_surplus


@subroutine
def evaluate_rows(
    group: Group,
    node_count: int,
    epsilon_nodes: int,
    likelihood: Likelihood,
    rules: Rules,
    scratch: Scratch,
) -> float:
    """Average each row over ε at each node: keep its derivatives, and add its ℓ to LOG_DENSITY.

    Returns the part of Σ ℓ that is the same at every node and was left out.
    """
    by_node = scratch.by_node
    by_row = scratch.by_row
    address = likelihood.address
    extras = likelihood.extras
    sign = exponent_sign(address)
    total_surplus = 0.0
    for place in range(group.row_count):
        row = at(group.first_row + place)
        fields = select(likelihood.data, row, 1)
        variance = by_row[EPSILON_VARIANCE, place]
        shift = sign * _lognormal_shift(variance, rules.tail)
        centre = by_row[ETA, place] + shift
        sd = math.sqrt(variance) if epsilon_nodes > 1 else 0.0
        surplus = abs(shift) * likelihood.data[0, row]
        total_surplus += surplus
        for node in range(0, node_count, LANES):
            eta = centre + by_row[OUTER_LOADING, place] * load(by_node, OUTER_NODE, node)
            for i in range(group.width):
                eta += by_row[LOADINGS + i, place] * load(by_node, STANDARD_NODES + i, node)
            value = load(by_node, LOG_DENSITY, node)
            first_extra = spread(-surplus)
            gradient = information = second_extra = third_extra = spread(0.0)
            for index in range(epsilon_nodes):
                weight = rules.weights[at(epsilon_nodes), index]
                epsilon = sd * rules.nodes[at(epsilon_nodes), index]
                found = terms(address, eta + epsilon, fields)
                value += weight * found[0]
                gradient += weight * found[1]
                information += weight * found[2]
                first_extra += weight * found[3]
                if extras > 1:
                    second_extra += weight * found[4]
                    third_extra += weight * found[5]
            store(by_node, LOG_DENSITY, node, value)
            column = place * node_count + node
            store(scratch.derivatives, NODE_GRADIENT, column, gradient)
            store(scratch.derivatives, NODE_INFORMATION, column, information)
            if extras:
                store(scratch.derivatives, FIRST_EXTRA, column, first_extra)
            if extras > 1:
                store(scratch.derivatives, FIRST_EXTRA + 1, column, second_extra)
                store(scratch.derivatives, FIRST_EXTRA + 2, column, third_extra)
    return -total_surplus


@subroutine
def weigh(
    group: Group,
    rule_size: int,
    outer_nodes: int,
    epsilon_nodes: int,
    likelihood: Likelihood,
    rules: Rules,
    scratch: Scratch,
) -> float:
    """Fill WEIGHT, GRADIENT and INFORMATION. Returns E_t log Σ exp(LOG_DENSITY), summed over each t's own nodes."""
    by_node = scratch.by_node
    node_count = rule_size * outer_nodes
    bound = 0.0
    for outer in range(outer_nodes):
        start = outer * rule_size
        stop = start + rule_size
        top = -1e300
        for node in range(start, stop):
            top = max(top, by_node[LOG_DENSITY, at(node)])
        mass = spread(0.0)
        for node in range(start, stop, LANES):
            weight = exp(load(by_node, LOG_DENSITY, node) - top)
            store(by_node, WEIGHT, node, weight)
            mass += weight
        share = rules.weights[outer_nodes, outer] / add_up(mass)
        for node in range(start, stop, LANES):
            store(by_node, WEIGHT, node, share * load(by_node, WEIGHT, node))
        bound += rules.weights[outer_nodes, outer] * (top + math.log(add_up(mass)))

    # An ε too small for nodes of its own still costs its second-order term, E[-ℓ″] var(ε) / 2.
    second_order = 0.5 if epsilon_nodes == 1 and not exponent_sign(likelihood.address) else 0.0
    for place in range(group.row_count):
        gradient = information = spread(0.0)
        for node in range(0, node_count, LANES):
            weight = load(by_node, WEIGHT, node)
            gradient += weight * load(scratch.derivatives, NODE_GRADIENT, place * node_count + node)
            information += weight * load(scratch.derivatives, NODE_INFORMATION, place * node_count + node)
        scratch.by_row[GRADIENT, place] = add_up(gradient)
        scratch.by_row[INFORMATION, place] = add_up(information)
        bound -= second_order * add_up(information) * scratch.by_row[EPSILON_VARIANCE, place]
    return bound


@subroutine
def keep_slopes(group: Group, node_count: int, scratch: Scratch, slopes: Floats) -> None:
    """After `weigh`, write each row's E ℓ′ and expected extras to `slopes`."""
    for place in range(group.row_count):
        slopes[at(group.first_row + place), 0] = scratch.by_row[GRADIENT, place]
        for extra in range(slopes.shape[1] - 1):
            mean = spread(0.0)
            for node in range(0, node_count, LANES):
                derivative = load(scratch.derivatives, FIRST_EXTRA + extra, place * node_count + node)
                mean += load(scratch.by_node, WEIGHT, node) * derivative
            slopes[at(group.first_row + place), 1 + extra] = add_up(mean)
