"""The compiled integral over the effects of the innermost factor, one group at a time.

The effects ξ are whitened, as in `group_modes`.
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import called, kernel
from vbglmm._jit.lanes import LANES, add_up, if_above, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.crossval.rules import RuleTable
from vbglmm.families.kernels import MAX_EXTRAS, terms
from vbglmm.families.special import exp
from vbglmm.inference.group_modes import CENTRE, LOADINGS, MODE, VECTORS, find_group_mode, load_group

_MEANS = (2 + MAX_EXTRAS) * LANES  # a row of `sums` has its derivatives at some nodes, and from here their means


class Integral(NamedTuple):
    """By group: the log integral, and the posterior mean of ξ ξᵀ. By row: those of ℓ′, -ℓ″ and the extras."""

    value: Floats
    moment: Floats
    derivatives: Floats


@called
def _standardise(rows: Floats, count: int, root: Floats) -> float:
    """Turn the loadings on ξ into those on t, where ξ = mode + L⁻ᵀ t. Return the largest SD of a row's predictor."""
    largest = 0.0
    for row in range(count):
        variance = 0.0
        for one in range(root.shape[1] - 1, -1, -1):
            loading = 0.0
            for two in range(one + 1):
                loading += root[0, one, two] * rows[LOADINGS + two, row]
            rows[LOADINGS + one, row] = loading
            variance += loading * loading
        if variance > largest:
            largest = variance
    return math.sqrt(largest)


@kernel
def integrate_groups(
    address: int,
    data: Floats,
    starts: Integers,
    eta: Floats,
    loadings: Floats,
    rules: RuleTable,
    tolerance: float,
    longest: int,
    output: Integral,
) -> None:
    """Adaptive quadrature for each group i, which has at most `longest` rows, from starts[i] to starts[i + 1]."""
    width, table, kept = loadings.shape[1], rules.table, output.derivatives.shape[1]
    rows, sums = np.empty((LOADINGS + width, longest + LANES)), np.empty((longest, 2 * _MEANS))
    vectors, root = np.empty((VECTORS, width)), np.empty((1, width, width))
    effects, moments = np.empty((width, LANES)), np.empty((width * width, LANES))
    for group in range(len(starts) - 1):
        first, count = starts[group], starts[group + 1] - starts[group]
        load_group(eta, loadings, first, rows, count)
        for row in range(count):
            for place in range(0, kept * LANES, LANES):
                store(sums, row, _MEANS + place, 0.0)
        for pair in range(width * width):
            store(moments, pair, 0, 0.0)
        peak = find_group_mode(address, data, first, rows, count, vectors, root, tolerance)
        position = _standardise(rows, count, root) / rules.step
        rule = rules.choice[int(position) if position < len(rules.choice) else len(rules.choice) - 1]

        mass = spread(0.0)
        for node in range(rules.starts[rule], rules.starts[rule + 1], LANES):
            log_weight = spread(-peak)
            for one in range(width):
                effect = spread(vectors[MODE, one])
                for two in range(one, width):
                    effect += root[0, two, one] * load(table, two, node)
                store(effects, one, 0, effect)
                log_weight -= 0.5 * effect * effect
            for row in range(count):
                predictor = spread(rows[CENTRE, row])
                for one in range(width):
                    predictor += rows[LOADINGS + one, row] * load(table, one, node)
                found = terms(address, predictor, select(data, first + row, 1))
                log_weight += found[0]
                store(sums, row, 0, found[1])
                store(sums, row, LANES, found[2])
                store(sums, row, 2 * LANES, found[3])
                if kept > 3:
                    store(sums, row, 3 * LANES, found[4])
                    store(sums, row, 4 * LANES, found[5])
            log_weight += load(table, width, node)
            weight = if_above(log_weight, -250.0, exp(log_weight), 0.0)
            mass += weight
            for place in range(0, kept * LANES, LANES):
                for row in range(count):
                    store(sums, row, _MEANS + place, load(sums, row, _MEANS + place) + weight * load(sums, row, place))
            for one in range(width):
                for two in range(width):
                    product = weight * load(effects, one, 0) * load(effects, two, 0)
                    store(moments, one * width + two, 0, load(moments, one * width + two, 0) + product)

        volume = add_up(mass)
        share = 1.0 / volume
        for one in range(width):
            volume *= root[0, one, one]
            for two in range(width):
                output.moment[group, one, two] = share * add_up(load(moments, one * width + two, 0))
        output.value[group] = peak + math.log(volume)
        for row in range(count):
            for place in range(kept):
                output.derivatives[first + row, place] = share * add_up(load(sums, row, _MEANS + place * LANES))
