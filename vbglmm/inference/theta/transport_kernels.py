"""The compiled part of a transport map, four points at a time. Arrays of points are (d, N), padded to whole lanes."""

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES, if_above, load, spread, square_root, store
from vbglmm._util.arrays import Floats
from vbglmm.families.special import exp, log

FIRST_SCORE, STEP = -12.0, 0.25  # of the grid of z on which each margin is tabulated
_HALVINGS = int(-2.0 * FIRST_SCORE / STEP).bit_length()


@bare_kernel
def carry(
    coefficients: Floats, limits: Floats, mixture: Floats, points: Floats, is_forward: bool, work: Floats, out: Floats
) -> None:
    """Turn `points` from ε into z, or from z into ε, and put the log density of z in `out`, (1, N).

    `limits` (d, 2) bound each log scale. Each row of `mixture` is a normal: the log of its constant, half its
    precision, and its centre. The first is the widest. `work` has 3d + 1 rows of LANES.
    """
    size = len(points)
    for lane in range(0, points.shape[1], LANES):
        total = spread(0.0)
        store(work, 0, 0, 1.0)
        for k in range(size):
            mean = log_scale = spread(0.0)
            for feature in range(1 + 2 * k):
                mean += coefficients[at(k), 0, at(feature)] * load(work, feature, 0)
                log_scale += coefficients[at(k), 1, at(feature)] * load(work, feature, 0)
            log_scale = if_above(log_scale, limits[at(k), 0], log_scale, limits[at(k), 0])
            log_scale = if_above(log_scale, limits[at(k), 1], limits[at(k), 1], log_scale)
            given, scale, total = load(points, k, lane), exp(log_scale), total - log_scale
            score, base = (mean + scale * given, given) if is_forward else (given, (given - mean) / scale)
            store(points, k, lane, score if is_forward else base)
            store(work, 1 + 2 * k, 0, score)
            store(work, 2 + 2 * k, 0, square_root(1.0 + score * score))
            store(work, 1 + 2 * size + k, 0, base)
        widest = ratios = spread(0.0)  # relative to the widest normal, no term overflows
        for normal in range(len(mixture)):
            term = spread(mixture[at(normal), 0])
            for k in range(size):
                gap = load(work, 1 + 2 * size + k, 0) - mixture[at(normal), at(2 + k)]
                term -= mixture[at(normal), 1] * gap * gap
            widest = widest if normal else term
            ratios += exp(term - widest)
        store(out, 0, lane, total + widest + log(ratios))


@bare_kernel
def look_up(margins: Floats, points: Floats, is_forward: bool, slopes: Floats) -> None:
    """Turn `points` from z into θ, or from θ into z, and multiply `slopes`, (N,), by each ∂θ/∂z.

    A margin runs straight on beyond its grid.
    """
    last = margins.shape[1] - 2
    for k in range(len(points)):
        for point in range(points.shape[1]):
            given, cell = points[at(k), at(point)], 0
            place = (given - FIRST_SCORE) / STEP
            if is_forward:
                cell = int(min(place, last) if place > 0.0 else 0.0)
            else:
                for power in range(_HALVINGS - 1, -1, -1):  # a bisection with no branch to mispredict
                    later = min(cell + (1 << power), last)
                    cell += (later - cell) * (margins[at(k), at(later)] < given)
            low = margins[at(k), at(cell)]
            rise = margins[at(k), at(cell + 1)] - low
            forward, backward = low + (place - cell) * rise, FIRST_SCORE + STEP * (cell + (given - low) / rise)
            points[at(k), at(point)] = forward if is_forward else backward
            slopes[at(point)] *= rise / STEP
