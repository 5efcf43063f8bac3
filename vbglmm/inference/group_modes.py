"""The mode of one group's effects given all else, in compiled code, for the integrals that are centred on it.

Effects are whitened: row j has the predictor eta[j] + loadings[j] · ξ, with ξ ~ N(0, I). The functions work in
`rows`, (LOADINGS + u, the most rows + LANES), `vectors`, (VECTORS, u), and `root`, (1, u, u).
"""

import math

from vbglmm._jit.addresses import Rows, Terms, select
from vbglmm._jit.compiling import called, subroutine
from vbglmm._jit.lanes import LANES, Lanes, load, store
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import newton_curvature, terms
from vbglmm.inference.sweep.small import gram, inverse_root

_MAX_STEPS = 500  # far out under a log link, Newton's method gains only one unit of η a step
# The rows of a group's own copy of its data, which its loadings follow, and those of its vectors.
_ETA, _VALUE, CENTRE, _SLOPE, _CURVATURE, LOADINGS = range(6)
MODE, TRIAL, _GRADIENT, _STEP, VECTORS = range(5)


@subroutine
def load_group(eta: Floats, loadings: Floats, first: int, rows: Floats, count: int) -> None:
    """Copy `count` rows, from the `first` on."""
    for field in range(len(rows)):  # the lanes past the last row are not used
        store(rows, field, count, 0.0)
    for row in range(count):
        rows[_ETA, row] = eta[first + row]
        for one in range(loadings.shape[1]):
            rows[LOADINGS + one, row] = loadings[first + row, one]


@called
def _terms(address: int, eta: Lanes, rows: Rows) -> Terms:
    return terms(address, eta, rows)


@called
def log_integrand(address: int, data: Floats, first: int, rows: Floats, count: int, vectors: Floats) -> float:
    """The log integrand at the trial point. Leaves each row's predictor, slope and curvature there."""
    for row in range(0, count, LANES):
        eta = load(rows, _ETA, row)
        for one in range(vectors.shape[1]):
            eta += load(rows, LOADINGS + one, row) * vectors[TRIAL, one]
        value, slope, curvature, _, _, _ = _terms(address, eta, select(data, first + row, count - row))
        store(rows, _VALUE, row, value)
        store(rows, CENTRE, row, eta)
        store(rows, _SLOPE, row, slope)
        store(rows, _CURVATURE, row, curvature)
    result = 0.0
    for row in range(count):
        result += rows[_VALUE, row]
    for one in range(vectors.shape[1]):
        result -= 0.5 * vectors[TRIAL, one] ** 2
    return result


@called
def _newton_step(rows: Floats, count: int, vectors: Floats, root: Floats) -> float:
    """Leave the step, and L⁻¹ for the precision L Lᵀ. Return the step's squared length in SDs."""
    width = vectors.shape[1]
    for attempt in range(2):  # the true curvature is best, if it is positive in all
        for one in range(width):
            gradient = -vectors[MODE, one]
            for row in range(count):
                gradient += rows[_SLOPE, row] * rows[LOADINGS + one, row]
            vectors[_GRADIENT, one] = gradient
            for two in range(one + 1):
                total = 1.0 if one == two else 0.0
                for row in range(count):
                    curvature = newton_curvature(rows[_CURVATURE, row]) if attempt else rows[_CURVATURE, row]
                    total += curvature * rows[LOADINGS + one, row] * rows[LOADINGS + two, row]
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
def find_group_mode(
    address: int, data: Floats, first: int, rows: Floats, count: int, vectors: Floats, root: Floats, tolerance: float
) -> float:
    """Newton's method with step halving. Returns the log integrand at the mode, or NaN if there is none to find."""
    for one in range(vectors.shape[1]):
        vectors[TRIAL, one] = 0.0
    best, fraction = -math.inf, 1.0
    for _ in range(_MAX_STEPS):
        value = log_integrand(address, data, first, rows, count, vectors)
        if value >= best - 1e-12 * abs(best):
            for one in range(vectors.shape[1]):
                vectors[MODE, one] = vectors[TRIAL, one]
            best, fraction = value, 1.0
            if _newton_step(rows, count, vectors, root) < tolerance:
                return best
        else:
            fraction *= 0.5
        for one in range(vectors.shape[1]):
            vectors[TRIAL, one] = vectors[MODE, one] + fraction * vectors[_STEP, one]
    return math.nan
