"""The compiled integral over the effects of the innermost factor, one group at a time.

Effects are whitened: row j has the predictor eta[j] + loadings[j] · ξ, with ξ ~ N(0, I).
"""

import math
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import called, kernel
from vbglmm._jit.lanes import LANES, Lanes, add_up, if_above, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.crossval.rules import RuleTable
from vbglmm.families.kernels import Terms, terms
from vbglmm.families.special import exp
from vbglmm.inference.sweep.small import gram, inverse_root

_MAX_STEPS = 500  # far out under a log link, Newton's method gains only one unit of η a step
# The rows of a group's own copy of its data. Its loadings follow them.
_ETA, _A, _B, _CENTRE, _SLOPE, _CURVATURE, _LOADINGS = range(7)
_MODE, _TRIAL, _GRADIENT, _STEP = range(4)


class Integral(NamedTuple):
    """By group: the log integral, and the posterior means of ∂ℓ/∂log(scale) and of ξ ξᵀ. By row: of ℓ′ and -ℓ″."""

    value: Floats
    scale_slope: Floats
    moment: Floats
    slope: Floats
    curvature: Floats


@called
def _terms(form: int, scale: float, eta: Lanes, a: Lanes, b: Lanes) -> Terms:
    return terms(form, scale, eta, a, b)


@called
def _try(form: int, scale: float, rows: Floats, count: int, vectors: Floats) -> float:
    """The log integrand at the trial point. Leaves each row's predictor, slope and curvature there."""
    total = spread(0.0)
    for row in range(0, count, LANES):
        eta = load(rows, _ETA, row)
        for one in range(vectors.shape[1]):
            eta += load(rows, _LOADINGS + one, row) * vectors[_TRIAL, one]
        value, slope, curvature, _ = _terms(form, scale, eta, load(rows, _A, row), load(rows, _B, row))
        total += value
        store(rows, _CENTRE, row, eta)
        store(rows, _SLOPE, row, slope)
        store(rows, _CURVATURE, row, curvature)
    result = add_up(total)
    for one in range(vectors.shape[1]):
        result -= 0.5 * vectors[_TRIAL, one] ** 2
    return result


@called
def _newton_step(rows: Floats, count: int, vectors: Floats, root: Floats) -> float:
    """Leave the step, and L⁻¹ for the precision L Lᵀ. Return the step's squared length in SDs."""
    width = vectors.shape[1]
    for attempt in range(2):  # a beta likelihood can be convex, and then those rows are given no curvature
        for one in range(width):
            gradient = -vectors[_MODE, one]
            for row in range(count):
                gradient += rows[_SLOPE, row] * rows[_LOADINGS + one, row]
            vectors[_GRADIENT, one] = gradient
            for two in range(one + 1):
                total = 1.0 if one == two else 0.0
                for row in range(count):
                    if attempt == 0 or rows[_CURVATURE, row] > 0.0:
                        total += rows[_CURVATURE, row] * rows[_LOADINGS + one, row] * rows[_LOADINGS + two, row]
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
    form: int, scale: float, rows: Floats, count: int, vectors: Floats, root: Floats, tolerance: float
) -> float:
    """Newton's method with step halving. Returns the log integrand at the mode, or NaN if there is none to find."""
    for one in range(vectors.shape[1]):
        vectors[_TRIAL, one] = 0.0
    best, fraction = -math.inf, 1.0
    for _ in range(_MAX_STEPS):
        value = _try(form, scale, rows, count, vectors)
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
    form: int,
    scale: float,
    starts: Integers,
    eta: Floats,
    a: Floats,
    b: Floats,
    loadings: Floats,
    rules: RuleTable,
    tolerance: float,
    longest: int,
    output: Integral,
) -> None:
    """Adaptive quadrature for each group i, which has at most `longest` rows, from starts[i] to starts[i + 1]."""
    width, table = loadings.shape[1], rules.table
    rows, sums = np.empty((_LOADINGS + width, longest + LANES)), np.empty((longest, 4 * LANES))
    vectors, root = np.empty((4, width)), np.empty((1, width, width))
    effects, moments = np.empty((width, LANES)), np.empty((width * width, LANES))
    for group in range(len(starts) - 1):
        first, count = starts[group], starts[group + 1] - starts[group]
        for field in range(_LOADINGS + width):  # the lanes past the last row have no likelihood
            store(rows, field, count, 0.0)
        for row in range(count):
            rows[_ETA, row], rows[_A, row], rows[_B, row] = eta[first + row], a[first + row], b[first + row]
            for one in range(width):
                rows[_LOADINGS + one, row] = loadings[first + row, one]
            store(sums, row, 2 * LANES, 0.0)
            store(sums, row, 3 * LANES, 0.0)
        for pair in range(width * width):
            store(moments, pair, 0, 0.0)
        peak = _find_mode(form, scale, rows, count, vectors, root, tolerance)
        position = _standardise(rows, count, root) / rules.step
        rule = rules.choice[int(position) if position < len(rules.choice) else len(rules.choice) - 1]

        mass = scale_slope = spread(0.0)
        for node in range(rules.starts[rule], rules.starts[rule + 1], LANES):
            log_weight, scale_total = spread(-peak), spread(0.0)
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
                value, slope, curvature, by_scale = terms(
                    form, scale, predictor, spread(rows[_A, row]), spread(rows[_B, row])
                )
                log_weight, scale_total = log_weight + value, scale_total + by_scale
                store(sums, row, 0, slope)
                store(sums, row, LANES, curvature)
            log_weight += load(table, width, node)
            weight = if_above(log_weight, -250.0, exp(log_weight), 0.0)
            mass, scale_slope = mass + weight, scale_slope + weight * scale_total
            for row in range(count):
                store(sums, row, 2 * LANES, load(sums, row, 2 * LANES) + weight * load(sums, row, 0))
                store(sums, row, 3 * LANES, load(sums, row, 3 * LANES) + weight * load(sums, row, LANES))
            for one in range(width):
                for two in range(width):
                    product = weight * load(effects, one, 0) * load(effects, two, 0)
                    store(moments, one * width + two, 0, load(moments, one * width + two, 0) + product)

        volume = add_up(mass)
        share = 1.0 / volume
        output.scale_slope[group] = share * add_up(scale_slope)
        for one in range(width):
            volume *= root[0, one, one]
            for two in range(width):
                output.moment[group, one, two] = share * add_up(load(moments, one * width + two, 0))
        output.value[group] = peak + math.log(volume)
        for row in range(count):
            output.slope[first + row] = share * add_up(load(sums, row, 2 * LANES))
            output.curvature[first + row] = share * add_up(load(sums, row, 3 * LANES))
