"""One pass over the rows, which integrates each group's effects by a rule of Q nodes.

The rows are sorted by group, and taken in *blocks* of whole groups that stay in the cache while every node visits them.
"""

import math
from typing import NamedTuple

from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.lanes import LANES, load, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.coupled_rows import CoupledRows, copy_line, evaluate_rows


class Groups(NamedTuple):
    """G groups of the n rows, with u effects each.

    Attributes:
        starts: Each group's first row, and then n.
        codes: Each row's group.
        values: The working columns, (u, n).
        places: The predictor that each effect adds to, (u,).
        data: Those of the likelihood, (·, n or more).
        registers: Those of any curve, (·, n or more).
    """

    starts: Integers
    codes: Integers
    values: Floats
    places: Integers
    data: Floats
    registers: Floats


class Nodes(NamedTuple):
    """Group g's effects at node q are `centres`[g] + `roots`[g] @ `points`[q], and have the prior `precision`."""

    centres: Floats
    roots: Floats
    points: Floats
    log_weights: Floats
    precision: Floats


class Integrals(NamedTuple):
    """What a pass writes. Means are over each group's posterior.

    Attributes:
        logarithms: Of each group's Σ weight × exp(log-likelihood - bᵀ precision b / 2), (G,).
        means: Of the effects, (G, u).
        products: The means of their products, (G, u, u).
        scores: The mean gradient of the log-likelihood in them, (G, u).
        gradient: The mean gradient in each row's predictors, (P, n).
    """

    logarithms: Floats
    means: Floats
    products: Floats
    scores: Floats
    gradient: Floats


class BlockWork(NamedTuple):
    """One thread's arrays, for blocks of up to m rows and so of up to m groups.

    Attributes:
        base: The predictors with no effects, (P, m).
        effects: Each group's at each node, (Q, u, m).
        weights: The log of each group's integrand at each node, and then its share of the integral, (Q, m).
        gradients: The rows' at each node, (Q P, m).
        by_row: Those shares at one node, by row, (1, m).
    """

    base: Floats
    effects: Floats
    weights: Floats
    gradients: Floats
    by_row: Floats


@called
def _copy_block(source: Floats, first: int, count: int, width: int, target: Floats) -> None:
    """Copy `count` columns from `first` on. The last fills the spare lanes."""
    for line in range(len(source)):
        for row in range(width):
            target[line, row] = source[line, at(first + min(row, count - 1))]


@called
def _place_node(nodes: Nodes, node: int, first: int, last: int, work: BlockWork) -> None:
    """Write the effects of some groups at a node, and start their log integrands with the weight and the prior."""
    centres, roots, points, log_weights, precision = nodes
    effects = work.effects[node]
    for group in range(first, last):
        own = at(group - first)
        square = 0.0
        for one in range(len(precision)):
            effect = centres[at(group), one]
            for two in range(len(precision)):
                effect += roots[at(group), one, two] * points[node, two]
            effects[one, own] = effect
            square += precision[one, one] * effect * effect
            for two in range(one):
                square += 2.0 * precision[one, two] * effect * effects[two, own]
        work.weights[node, own] = log_weights[node] - 0.5 * square


@called
def _visit_node(
    groups: Groups, node: int, first: int, last: int, width: int, rows: CoupledRows, work: BlockWork
) -> None:
    """Add the rows' log-likelihood at a node to their groups' log integrands, and keep its gradient."""
    starts, codes, values, places = groups.starts, groups.codes, groups.values, groups.places
    predictors, effects = rows.predictors, work.effects[node]
    start = starts[first]
    for place in range(len(predictors)):
        copy_line(work.base, place, predictors, place, width)
    for effect in range(len(places)):
        place = at(places[effect])
        for row in range(starts[last] - start):
            own = at(codes[at(start + row)] - first)
            predictors[place, at(row)] += values[effect, at(start + row)] * effects[effect, own]

    evaluate_rows(rows, width)
    for group in range(first, last):
        total = 0.0
        for row in range(starts[group] - start, starts[group + 1] - start):
            total += rows.values[0, at(row)]
        work.weights[node, at(group - first)] += total
    for place in range(len(predictors)):
        copy_line(rows.gradient, place, work.gradients, node * len(predictors) + place, width)


@called
def _weigh_nodes(first: int, last: int, work: BlockWork, integrals: Integrals) -> None:
    """Turn each group's log integrands into shares, and write its integral and its moments."""
    weights, effects = work.weights, work.effects
    for group in range(first, last):
        own = at(group - first)
        largest = -math.inf
        for node in range(len(weights)):
            largest = max(largest, weights[node, own])
        total = 0.0
        for node in range(len(weights)):
            weights[node, own] = math.exp(weights[node, own] - largest)
            total += weights[node, own]
        integrals.logarithms[group] = largest + math.log(total)
        for node in range(len(weights)):
            weights[node, own] /= total
            for one in range(effects.shape[1]):
                weighted = weights[node, own] * effects[node, one, own]
                integrals.means[at(group), one] += weighted
                for two in range(effects.shape[1]):
                    integrals.products[at(group), one, two] += weighted * effects[node, two, own]


@called
def _average_gradients(
    groups: Groups, first: int, last: int, width: int, work: BlockWork, integrals: Integrals
) -> None:
    """Average the rows' gradients over the nodes, in the place of their `base`, and add up each group's scores."""
    starts, codes, average = groups.starts, groups.codes, work.base
    start = starts[first]
    count = starts[last] - start
    for place in range(len(average)):
        for lane in range(0, width, LANES):
            store(average, place, lane, 0.0)
    for node in range(len(work.weights)):
        for row in range(count):
            work.by_row[0, at(row)] = work.weights[node, at(codes[at(start + row)] - first)]
        for place in range(len(average)):
            for lane in range(0, width, LANES):
                term = load(work.by_row, 0, lane) * load(work.gradients, node * len(average) + place, lane)
                store(average, place, lane, load(average, place, lane) + term)
    for place in range(len(average)):
        for row in range(count):
            integrals.gradient[place, at(start + row)] = average[place, at(row)]
    for effect in range(len(groups.places)):
        for row in range(count):
            score = groups.values[effect, at(start + row)] * average[at(groups.places[effect]), at(row)]
            integrals.scores[at(codes[at(start + row)]), effect] += score


@bare_kernel
def integrate_blocks(
    groups: Groups,
    bounds: Integers,
    predictors: Floats,
    nodes: Nodes,
    rows: CoupledRows,
    work: BlockWork,
    integrals: Integrals,
) -> None:
    """Add to the `integrals` of the blocks between these `bounds`, which number groups. `predictors` lack effects."""
    for block in range(len(bounds) - 1):
        first, last = bounds[block], bounds[block + 1]
        start = groups.starts[first]
        count = groups.starts[last] - start
        width = (count + LANES - 1) // LANES * LANES
        _copy_block(groups.data, start, count, width, rows.data)
        _copy_block(groups.registers, start, count, width, rows.registers)
        _copy_block(predictors, start, count, width, work.base)
        for node in range(len(nodes.points)):
            _place_node(nodes, node, first, last, work)
            _visit_node(groups, node, first, last, width, rows, work)
        _weigh_nodes(first, last, work, integrals)
        _average_gradients(groups, first, last, width, work, integrals)
