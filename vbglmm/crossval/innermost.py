"""The compiled integral over the effects of the innermost factor, one group at a time.

Effects are whitened: row j has the predictor eta[j] + loadings[j] · ξ, with ξ ~ N(0, I).
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.addresses import Rows, Terms, select
from vbglmm._jit.compiling import called, kernel
from vbglmm._jit.lanes import LANES, Lanes, add_up, if_above, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.crossval.rules import RuleTable
from vbglmm.families.kernels import MAX_EXTRAS, newton_curvature, terms
from vbglmm.families.special import exp
from vbglmm.inference.sweep.small import gram, inverse_root

_MAX_STEPS = 500  # far out under a log link, Newton's method gains only one unit of η a step
# The rows of a group's own copy of its data. Its loadings follow them.
_ETA, _VALUE, _CENTRE, _SLOPE, _CURVATURE, _LOADINGS = range(6)
_MODE, _TRIAL, _GRADIENT, _STEP = range(4)
_MEANS = (2 + MAX_EXTRAS) * LANES  # a row of `sums` has its derivatives at some nodes, and from here their means


class Integral(NamedTuple):
    """By group: the log integral, and the posterior mean of ξ ξᵀ. By row: those of ℓ′, -ℓ″ and the extras."""

    value: Floats
    moment: Floats
    derivatives: Floats


@called
def _terms(address: int, eta: Lanes, rows: Rows) -> Terms:
    return terms(address, eta, rows)


@called
def _try(address: int, data: Floats, first: int, rows: Floats, count: int, vectors: Floats) -> float:
    """The log integrand at the trial point. Leaves each row's predictor, slope and curvature there."""
    for row in range(0, count, LANES):
        eta = load(rows, _ETA, row)
        for one in range(vectors.shape[1]):
            eta += load(rows, _LOADINGS + one, row) * vectors[_TRIAL, one]
        value, slope, curvature, _, _, _ = _terms(address, eta, select(data, first + row, count - row))
        store(rows, _VALUE, row, value)
        store(rows, _CENTRE, row, eta)
        store(rows, _SLOPE, row, slope)
        store(rows, _CURVATURE, row, curvature)
    result = 0.0
    for row in range(count):
        result += rows[_VALUE, row]
    for one in range(vectors.shape[1]):
        result -= 0.5 * vectors[_TRIAL, one] ** 2
    return result


@called
def _newton_step(rows: Floats, count: int, vectors: Floats, root: Floats) -> float:
    """Leave the step, and L⁻¹ for the precision L Lᵀ. Return the step's squared length in SDs."""
    width = vectors.shape[1]
    for attempt in range(2):  # the true curvature is best, if it is positive in all
        for one in range(width):
            gradient = -vectors[_MODE, one]
            for row in range(count):
                gradient += rows[_SLOPE, row] * rows[_LOADINGS + one, row]
            vectors[_GRADIENT, one] = gradient
            for two in range(one + 1):
                total = 1.0 if one == two else 0.0
                for row in range(count):
                    curvature = newton_curvature(rows[_CURVATURE, row]) if attempt else rows[_CURVATURE, row]
                    total += curvature * rows[_LOADINGS + one, row] * rows[_LOADINGS + two, row]
                root[0, one, two] = total
        if inverse_root(root, 0):
            break
    length = 0.0
    for one in range(width):
        step = 0.0
        for two in range(width):
            step += gram(root, 0, one, two) * vectors[_GRADIENT, two]
        vectors[_STEP, one] = step
        length += step * vectors[_GRADIENT, one]
    return length


@called
def _find_mode(
    address: int, data: Floats, first: int, rows: Floats, count: int, vectors: Floats, root: Floats, tolerance: float
) -> float:
    """Newton's method with step halving. Returns the log integrand at the mode, or NaN if there is none to find."""
    for one in range(vectors.shape[1]):
        vectors[_TRIAL, one] = 0.0
    best, fraction = -math.inf, 1.0
    for _ in range(_MAX_STEPS):
        value = _try(address, data, first, rows, count, vectors)
        if value >= best - 1e-12 * abs(best):
            for one in range(vectors.shape[1]):
                vectors[_MODE, one] = vectors[_TRIAL, one]
            best, fraction = value, 1.0
            if _newton_step(rows, count, vectors, root) < tolerance:
                return best
        else:
            fraction *= 0.5
        for one in range(vectors.shape[1]):
            vectors[_TRIAL, one] = vectors[_MODE, one] + fraction * vectors[_STEP, one]
    return math.nan


@called
def _standardise(rows: Floats, count: int, root: Floats) -> float:
    """Turn the loadings on ξ into those on t, where ξ = mode + L⁻ᵀ t. Return the largest SD of a row's predictor."""
    largest = 0.0
    for row in range(count):
        variance = 0.0
        for one in range(root.shape[1] - 1, -1, -1):
            loading = 0.0
            for two in range(one + 1):
                loading += root[0, one, two] * rows[_LOADINGS + two, row]
            rows[_LOADINGS + one, row] = loading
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
    rows, sums = np.empty((_LOADINGS + width, longest + LANES)), np.empty((longest, 2 * _MEANS))
    vectors, root = np.empty((4, width)), np.empty((1, width, width))
    effects, moments = np.empty((width, LANES)), np.empty((width * width, LANES))
    for group in range(len(starts) - 1):
        first, count = starts[group], starts[group + 1] - starts[group]
        for field in range(_LOADINGS + width):  # the lanes past the last row are not used
            store(rows, field, count, 0.0)
        for row in range(count):
            rows[_ETA, row] = eta[first + row]
            for one in range(width):
                rows[_LOADINGS + one, row] = loadings[first + row, one]
            for place in range(0, kept * LANES, LANES):
                store(sums, row, _MEANS + place, 0.0)
        for pair in range(width * width):
            store(moments, pair, 0, 0.0)
        peak = _find_mode(address, data, first, rows, count, vectors, root, tolerance)
        position = _standardise(rows, count, root) / rules.step
        rule = rules.choice[int(position) if position < len(rules.choice) else len(rules.choice) - 1]

        mass = spread(0.0)
        for node in range(rules.starts[rule], rules.starts[rule + 1], LANES):
            log_weight = spread(-peak)
            for one in range(width):
                effect = spread(vectors[_MODE, one])
                for two in range(one, width):
                    effect += root[0, two, one] * load(table, two, node)
                store(effects, one, 0, effect)
                log_weight -= 0.5 * effect * effect
            for row in range(count):
                predictor = spread(rows[_CENTRE, row])
                for one in range(width):
                    predictor += rows[_LOADINGS + one, row] * load(table, one, node)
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
