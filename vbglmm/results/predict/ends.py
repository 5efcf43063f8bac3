"""The ends of the interval of a function of several normal scores, from its values at the nodes of a `Rule`.

The function need not rise along the first score, t: an inner level's probability has a peak. So its distribution is
written as a mixture. A standard normal t is a sum of narrow normals on a grid. Within each, the function is nearly
straight in t, and the other scores add a variance and a skewness. Splines carry those from the nodes to the grid.
"""

import functools
import math

import numpy as np
from scipy import special

from vbglmm._jit.compiling import at, bare_kernel, subroutine
from vbglmm._jit.lanes import LANES, Lanes, add_up, if_above, load, spread, square_root, store
from vbglmm._util.arrays import Floats
from vbglmm.families.special import exp, log, within
from vbglmm.posterior.marginals import skewed
from vbglmm.results.predict.quadrature import Rule

# Three moments give the ends to about 0.02 SDs, with no mixture, while the function's bend along t and its other scores
# are under these shares of its variance.
_STRAIGHT = 0.005
_MOSTLY_FIRST = 0.1
_WIDEST = 0.2  # SD of the narrow normals. At a peak, it blurs an end by a few hundredths of an SD
_SD_A_SPACING = 0.2  # of the nodes, which are closer where the function bends more sharply
_STEP = 1.5  # of the grid, in those SDs, at which their sum ripples by only 3 parts in 10,000
_MARGIN = 1.7  # of the grid beyond an end's score, which leaves out a 200th of that tail or less
_MOST_SKEW = 0.3  # that the other scores may add. In simulations, the ends were then within about 0.1 SDs
_HALF_WIDTH = math.sqrt(3.0)  # of a uniform distribution whose SD is 1
_HALVINGS = 10  # of a first bracket, which leave under a hundredth of an SD
_MAX_STEPS = 40  # of the search for an end, which at worst halves its bracket
_TOLERANCE = 0.1  # in the logit of a tail's probability. One more of Newton's steps follows
# The logit of the normal distribution function is nearly x (a + b x²). This errs by 0.002 SDs at the ends of a 95%
# interval, and by 0.05 at those of a 99.9% one.
_LINEAR, _CUBIC = 1.5976, 0.070566


def interval_ends(values: Floats, rule: Rule, tails: Floats) -> Floats:
    """The quantiles at two `tails`, (2, n), of a function that has these `values`, (J, R, n), at a rule's nodes.

    They are NaN where the other scores skew it too much for three moments.
    """
    means = rule.other_weights @ values
    deviations = values - means[:, None]
    squares = deviations * deviations
    variances = rule.other_weights @ squares
    thirds = rule.other_weights @ (squares * deviations)

    weights = rule.first_weights
    mean = weights @ means
    offsets = means - mean
    along_first = weights @ (offsets * offsets)
    variance = along_first + weights @ variances + 1e-200
    per_cube = variance**-1.5
    skewness = weights @ (offsets * (offsets * offsets + 3.0 * variances) + thirds) * per_cube
    ends = mean + np.sqrt(variance) * skewed(special.ndtri(tails)[:, None], skewness)

    is_bent = along_first - np.square((weights * rule.first) @ offsets) > _STRAIGHT * variance
    is_bent |= weights @ variances > _MOSTLY_FIRST * variance
    if is_bent.any():
        ends[:, is_bent] = _ends_of_mixture(np.array([means, variances, thirds])[:, :, is_bent], rule, tails)
    return np.where(np.abs(weights @ thirds) * per_cube > _MOST_SKEW, np.nan, ends)


def _ends_of_mixture(given_first: Floats, rule: Rule, tails: Floats) -> Floats:
    """The same, (2, n), from the function's mean, variance and third moment given each first node, (3, J, n)."""
    count = given_first.shape[2]
    padded = np.zeros((*given_first.shape[:2], -(-count // LANES) * LANES))
    padded[:, :, :count] = given_first
    means, variances, thirds = padded
    weights, carry, smooth, slope = _grid(tuple(rule.first.tolist()), float(tails[0]))
    ends = np.empty((2, padded.shape[2]))
    _find_ends(weights, smooth @ means, slope @ means, carry @ variances, carry @ thirds, tails, ends)
    return ends[:, :count]


@functools.lru_cache(maxsize=32)
def _grid(nodes: tuple[float, ...], tail: float) -> tuple[Floats, Floats, Floats, Floats]:
    """The weights of M narrow normals that cover a `tail`, and three matrices, (M, J), for values at some nodes.

    They give a spline's value at each normal's centre, its mean over that normal, and its change over one SD.
    """
    from scipy.interpolate import CubicSpline  # slow to import, so not at the top

    sd = min(_WIDEST, _SD_A_SPACING * float(np.diff(nodes).min()))
    half = math.ceil((_MARGIN - special.ndtri(tail)) / (_STEP * sd))
    centres = _STEP * sd * np.arange(-half, half + 1)
    weights = special.softmax(-0.5 * centres**2 / (1.0 - sd**2))
    spline = CubicSpline(nodes, np.eye(len(nodes)))
    values = spline(centres)
    return weights, values, values + 0.5 * sd**2 * spline(centres, 2), sd * spline(centres, 1)


@bare_kernel
def _find_ends(
    weights: Floats,
    centres: Floats,
    changes: Floats,
    variances: Floats,
    thirds: Floats,
    tails: Floats,
    ends: Floats,
) -> None:
    """Write the quantiles of each column's mixture in `ends`, (2, n), at two `tails`.

    The four matrices are (M, n). A component has the variance `changes`² + `variances`. Those two and `thirds` are
    overwritten.
    """
    for lane in range(0, centres.shape[1], LANES):
        mean = spread(0.0)
        for component in range(len(weights)):
            mean += weights[at(component)] * load(centres, component, lane)
        total = spread(1e-200)
        for component in range(len(weights)):
            change = load(changes, component, lane)
            rest = load(variances, component, lane)
            variance = change * change + if_above(rest, 0.0, rest, 0.0)
            store(variances, component, lane, variance)
            offset = load(centres, component, lane) - mean
            total += weights[at(component)] * (variance + offset * offset)
        for component in range(len(weights)):
            per_sd = 1.0 / square_root(load(variances, component, lane) + 1e-6 * total)
            skewness = within(load(thirds, component, lane) * per_sd * per_sd * per_sd, 1.0)
            store(changes, component, lane, per_sd)
            store(thirds, component, lane, skewness / 6.0)

        sd = square_root(total)
        for end in range(2):
            # By Chebyshev's inequality, the quantile is within this bracket.
            tail = tails[at(end)]
            low = mean - sd / math.sqrt(tail)
            high = mean + sd / math.sqrt(1.0 - tail)
            point = _rough_end(weights, centres, changes, lane, tail, low, high)
            is_open = spread(1.0)  # a row that has arrived stays, so that it does not depend on the others
            for _ in range(_MAX_STEPS):
                below, density = _distribution(weights, centres, changes, thirds, lane, point)
                odds_against = 1.0 - below + 1e-15
                excess = log((below + 1e-15) / odds_against) - math.log(tail / (1.0 - tail))
                low = if_above(excess, 0.0, low, point)
                high = if_above(excess, 0.0, point, high)
                newton = point - excess * (below + 1e-15) * odds_against / (density + 1e-300)
                is_far = if_above(excess * excess, _TOLERANCE**2, 1.0, 0.0)
                instead = if_above(is_far, 0.5, 0.5 * (low + high), point)
                following = if_above((newton - low) * (high - newton), 0.0, newton, instead)
                point = if_above(is_open, 0.5, following, point)
                is_open *= is_far
                if add_up(is_open) == 0.0:
                    break
            store(ends, end, lane, point)


@subroutine
def _rough_end(
    weights: Floats, centres: Floats, per_sd: Floats, lane: int, tail: float, low: Lanes, high: Lanes
) -> Lanes:
    """By bisection, the quantile if each component were uniform. That costs a fifteenth as much for each step."""
    for _ in range(_HALVINGS):
        point = 0.5 * (low + high)
        below = spread(0.0)
        for component in range(len(weights)):
            score = (point - load(centres, component, lane)) * load(per_sd, component, lane)
            below += weights[at(component)] * within(score, _HALF_WIDTH)
        low = if_above(below, (2.0 * tail - 1.0) * _HALF_WIDTH, low, point)
        high = if_above(below, (2.0 * tail - 1.0) * _HALF_WIDTH, point, high)
    return 0.5 * (low + high)


@subroutine
def _distribution(
    weights: Floats, centres: Floats, per_sd: Floats, bends: Floats, lane: int, point: Lanes
) -> tuple[Lanes, Lanes]:
    """The mixture's distribution function at a point, and roughly its density.

    A component is z + bend (z² - 1), as in `skewed`.
    """
    below = spread(0.0)
    density = spread(0.0)
    for component in range(len(weights)):
        bend = load(bends, component, lane)
        scale = load(per_sd, component, lane) * (1.0 + bend * bend)
        level = (point - load(centres, component, lane)) * scale + bend
        discriminant = 1.0 + 4.0 * bend * level
        slope = square_root(if_above(discriminant, 0.01, discriminant, 0.01))
        score = within(2.0 * level / (1.0 + slope), 8.0)
        square = score * score
        chance = 1.0 / (1.0 + exp(-score * (_LINEAR + _CUBIC * square)))
        share = weights[at(component)] * chance
        below += share
        density += share * (1.0 - chance) * (_LINEAR + 3.0 * _CUBIC * square) * scale
    return below, density
