"""The compiled part of a transport map, four points at a time. Arrays of points are (d, N), padded to whole lanes.

transport.py defines ε, z, m, s and g.
"""

from vbglmm._jit.compiling import at, bare_kernel, subroutine
from vbglmm._jit.lanes import LANES, Lanes, if_above, load, spread, square_root, store
from vbglmm._util.arrays import Floats
from vbglmm.families.special import exp, log

# Each margin g is tabulated at evenly spaced *knots* in z, from FIRST_SCORE to minus that.
FIRST_SCORE = -12.0  # beyond which even the widest normal of the base mixture hardly ever goes
STEP = 0.25  # between knots, over which g is taken to be straight
_HALVINGS = int(-2.0 * FIRST_SCORE / STEP).bit_length()  # that a bisection of the knots needs


@bare_kernel
def carry(
    coefficients: Floats, limits: Floats, mixture: Floats, points: Floats, is_forward: bool, work: Floats, out: Floats
) -> None:
    """Turn `points` from ε into z, or from z into ε, and put the log density of z in `out`, (1, N).

    `coefficients` are the `Transport`'s, `limits`, (d, 2), bound each s, and `mixture` is `BaseMixture.table`. `work`
    is (3d + 1, LANES): its first 2d + 1 rows hold the features, and the rest hold ε.
    """
    size = len(points)
    first_base_row = 1 + 2 * size
    for lane in range(0, points.shape[1], LANES):
        log_jacobian = spread(0.0)
        store(work, 0, 0, 1.0)
        for k in range(size):
            mean = spread(0.0)
            log_scale = spread(0.0)
            for feature in range(1 + 2 * k):
                mean += coefficients[at(k), 0, at(feature)] * load(work, feature, 0)
                log_scale += coefficients[at(k), 1, at(feature)] * load(work, feature, 0)
            log_scale = if_above(log_scale, limits[at(k), 0], log_scale, limits[at(k), 0])
            log_scale = if_above(log_scale, limits[at(k), 1], limits[at(k), 1], log_scale)
            log_jacobian -= log_scale
            scale = exp(log_scale)

            if is_forward:
                base = load(points, k, lane)
                score = mean + scale * base
                store(points, k, lane, score)
            else:
                score = load(points, k, lane)
                base = (score - mean) / scale
                store(points, k, lane, base)
            store(work, 1 + 2 * k, 0, score)
            store(work, 2 + 2 * k, 0, square_root(1.0 + score * score))
            store(work, first_base_row + k, 0, base)

        widest = _log_component(mixture, 0, work, first_base_row)
        ratios = spread(1.0)  # the sum of each normal over the widest, in which no term overflows
        for component in range(1, len(mixture)):
            ratios += exp(_log_component(mixture, component, work, first_base_row) - widest)
        store(out, 0, lane, log_jacobian + widest + log(ratios))


@subroutine
def _log_component(mixture: Floats, component: int, work: Floats, first_base_row: int) -> Lanes:
    """The log of one normal's term in the density of the ε that is in the last rows of `work`."""
    term = spread(mixture[at(component), 0])
    for k in range(len(work) - first_base_row):
        gap = load(work, first_base_row + k, 0) - mixture[at(component), at(2 + k)]
        term -= mixture[at(component), 1] * gap * gap
    return term


@bare_kernel
def look_up(margins: Floats, points: Floats, is_forward: bool, slopes: Floats) -> None:
    """Turn `points` from z into θ, or from θ into z, and multiply `slopes`, (N,), by each ∂θ/∂z.

    `margins`, (d, knots), tabulates each g, which runs straight on beyond its knots.
    """
    last = margins.shape[1] - 2  # the last knot at which a segment starts
    for k in range(len(points)):
        for point in range(points.shape[1]):
            given = points[at(k), at(point)]
            position = (given - FIRST_SCORE) / STEP  # among the knots, if a score is given
            knot = 0
            if is_forward:
                knot = int(min(position, last) if position > 0.0 else 0.0)
            else:
                for power in range(_HALVINGS - 1, -1, -1):
                    later = min(knot + (1 << power), last)
                    # A product in place of an `if` leaves the bisection no branch to mispredict.
                    knot += (later - knot) * (margins[at(k), at(later)] < given)
            low = margins[at(k), at(knot)]
            rise = margins[at(k), at(knot + 1)] - low
            if is_forward:
                points[at(k), at(point)] = low + (position - knot) * rise
            else:
                points[at(k), at(point)] = FIRST_SCORE + STEP * (knot + (given - low) / rise)
            slopes[at(point)] *= rise / STEP
