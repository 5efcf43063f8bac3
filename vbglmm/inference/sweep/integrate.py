"""Second part of a group's visit: the likelihood at its nodes, and each row's expected derivatives."""

import math

from vbglmm._jit.compiling import at, subroutine
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm.families.kernels import GAMMA, POISSON, terms
from vbglmm.families.special import exp
from vbglmm.inference.sweep.records import (
    DEVIATIONS,
    EPSILON_VARIANCE,
    ETA,
    GRADIENT,
    INFORMATION,
    LOADINGS,
    LOG_DENSITY,
    NODE_GRADIENT,
    NODE_INFORMATION,
    NODE_SCALE_GRADIENT,
    OUTER_LOADING,
    OUTER_NODE,
    POINT,
    WEIGHT,
    Likelihood,
    Rules,
    Scratch,
)

_TAIL = 4.0  # SDs of ε, beyond which lie three draws in 100,000


@subroutine
def _exponent_sign(form: int) -> float:
    """The sign of η in an exponential mean, whose average over ε needs no nodes. Zero for any other form."""
    return 1.0 if form == POISSON else -1.0 if form == GAMMA else 0.0


@subroutine
def _lognormal_shift(variance: float) -> float:
    """log E exp(ε), which is var(ε) / 2, but without the part that comes from beyond _TAIL SDs.

    That part belongs to the Gaussian and not to the posterior, and one row with an outlying covariate would let it set
    a coefficient's width. Shifting η also adds a surplus to the log-likelihood's linear term, which callers take off.
    """
    return 0.5 * variance if variance < _TAIL**2 else _TAIL * (math.sqrt(variance) - 0.5 * _TAIL)


@subroutine
def average_rows(
    first: int, count: int, epsilon_nodes: int, averaging: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> tuple[float, float]:
    """For a b with no nodes: fill GRADIENT and INFORMATION, and return Σ E ℓ and its derivative in the log scale."""
    described, sign = scratch.rows, _exponent_sign(likelihood.form)
    value, scale_gradient, surplus = spread(0.0), spread(0.0), 0.0
    for place in range(count):
        a, b = likelihood.a[at(first + place)], likelihood.b[at(first + place)]
        variance = described[EPSILON_VARIANCE, place]
        shift = sign * _lognormal_shift(variance)
        centre, sd = described[ETA, place] + shift, 0.0 if sign else math.sqrt(variance)
        surplus += abs(shift) * a
        gradient = information = spread(0.0)
        for node in range(0, epsilon_nodes, LANES):
            eta, weight = centre + sd * load(rules.nodes, epsilon_nodes, node), load(rules.weights, epsilon_nodes, node)
            found = terms(likelihood.form, likelihood.scale, eta, spread(a), spread(b))
            value, gradient, information = (
                value + weight * found[0],
                gradient + weight * found[1],
                information + weight * found[2],
            )
            scale_gradient += weight * found[3]
        described[GRADIENT, place] = add_up(gradient)
        # Newton's method needs a positive -ℓ″, which a beta likelihood can lack far from its mode.
        described[INFORMATION, place] = abs(add_up(information)) if averaging == POINT else add_up(information)
    return add_up(value) - surplus, add_up(scale_gradient) - surplus


@subroutine
def evaluate_rows(
    first: int, count: int, total: int, epsilon_nodes: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> float:
    """Average each row over ε at each of `total` nodes: keep its ℓ′ and -ℓ″, and add its ℓ to LOG_DENSITY.

    Returns the part of Σ ℓ that is the same at every node and was left out.
    """
    nodes, described, width = scratch.nodes, scratch.rows, scratch.counts.shape[1]
    sign, surplus, standard = _exponent_sign(likelihood.form), 0.0, DEVIATIONS + width
    for place in range(count):
        a, b = likelihood.a[at(first + place)], likelihood.b[at(first + place)]
        variance = described[EPSILON_VARIANCE, place]
        shift = sign * _lognormal_shift(variance)
        centre, sd = described[ETA, place] + shift, math.sqrt(variance) if epsilon_nodes > 1 else 0.0
        surplus += abs(shift) * a
        for node in range(0, total, LANES):
            eta = centre + described[OUTER_LOADING, place] * load(nodes, OUTER_NODE, node)
            for i in range(width):
                eta += described[LOADINGS + i, place] * load(nodes, standard + i, node)
            value, scale_gradient = load(nodes, LOG_DENSITY, node), load(nodes, NODE_SCALE_GRADIENT, node)
            gradient = information = spread(0.0)
            for index in range(epsilon_nodes):
                weight, epsilon = rules.weights[at(epsilon_nodes), index], sd * rules.nodes[at(epsilon_nodes), index]
                found = terms(likelihood.form, likelihood.scale, eta + epsilon, spread(a), spread(b))
                value, gradient, information = (
                    value + weight * found[0],
                    gradient + weight * found[1],
                    information + weight * found[2],
                )
                scale_gradient += weight * found[3]
            store(nodes, LOG_DENSITY, node, value)
            store(nodes, NODE_SCALE_GRADIENT, node, scale_gradient)
            store(scratch.derivatives, NODE_GRADIENT, place * total + node, gradient)
            store(scratch.derivatives, NODE_INFORMATION, place * total + node, information)
    return -surplus


@subroutine
def weigh(
    count: int, size: int, outer_nodes: int, epsilon_nodes: int, likelihood: Likelihood, rules: Rules, scratch: Scratch
) -> tuple[float, float]:
    """Fill WEIGHT, GRADIENT and INFORMATION. Returns E_t log Σ exp(LOG_DENSITY), and E ∂ℓ/∂log(scale)."""
    nodes, total, bound, scale_gradient = scratch.nodes, size * outer_nodes, 0.0, spread(0.0)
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
            weight = share * load(nodes, WEIGHT, node)
            store(nodes, WEIGHT, node, weight)
            scale_gradient += weight * load(nodes, NODE_SCALE_GRADIENT, node)
        bound += rules.weights[outer_nodes, outer] * (top + math.log(add_up(mass)))
    # An ε too small for nodes of its own still costs its second-order term.
    cost = 0.5 if epsilon_nodes == 1 and not _exponent_sign(likelihood.form) else 0.0
    for place in range(count):
        gradient = information = spread(0.0)
        for node in range(0, total, LANES):
            gradient += load(nodes, WEIGHT, node) * load(scratch.derivatives, NODE_GRADIENT, place * total + node)
            information += load(nodes, WEIGHT, node) * load(scratch.derivatives, NODE_INFORMATION, place * total + node)
        scratch.rows[GRADIENT, place], scratch.rows[INFORMATION, place] = add_up(gradient), add_up(information)
        bound -= cost * add_up(information) * scratch.rows[EPSILON_VARIANCE, place]
    return bound, add_up(scale_gradient)
