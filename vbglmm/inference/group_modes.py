"""The mode of one group's effects given all else, in compiled code, for the integrals that are centred on it.

Effects are whitened: row j has the predictor eta[j] + loadings[j] · ξ, with ξ ~ N(0, I) of length u. The group has
`count` rows, from the `first` on, whose likelihood is the kernel at `address` with the fields `data`. The caller
allocates three scratch arrays: `rows`, (LOADINGS + u, the most rows + LANES), `vectors`, (VECTORS, u), and `root`,
(1, u, u).
"""

import math

from vbglmm._jit.addresses import Rows, Terms, select
from vbglmm._jit.compiling import called, subroutine
from vbglmm._jit.lanes import LANES, Lanes, load, store
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import newton_curvature, terms
from vbglmm.inference.sweep.small import gram, inverse_root

_MAX_STEPS = 500  # far out under a log link, Newton's method gains only one unit of η a step
_ROUNDING = 1e-12  # a step may lose this share of the log integrand, and still count as no worse

# The fields of `rows`.
_ETA = 0  # the predictor at ξ = 0
_VALUE = 1  # ℓ at the trial point
CENTRE = 2  # the predictor there, which in the end is the mode
_SLOPE = 3  # ℓ′ there
_CURVATURE = 4  # -ℓ″ there
LOADINGS = 5  # the first of u

# The rows of `vectors`.
MODE = 0  # the best ξ so far
TRIAL = 1  # the ξ to evaluate
_GRADIENT = 2  # of the log integrand, at the best ξ
_STEP = 3  # Newton's, from there
VECTORS = 4


@subroutine
def load_group(eta: Floats, loadings: Floats, first: int, rows: Floats, count: int) -> None:
    """Copy the group's predictors and loadings into `rows`."""
    for field in range(len(rows)):  # the lanes past the last row are not used
        store(rows, field, count, 0.0)
    for row in range(count):
        rows[_ETA, row] = eta[first + row]
        for i in range(loadings.shape[1]):
            rows[LOADINGS + i, row] = loadings[first + row, i]


@called
def _terms(address: int, eta: Lanes, fields: Rows) -> Terms:
    """`terms`, compiled once and not into its caller."""
    return terms(address, eta, fields)


@called
def log_integrand(address: int, data: Floats, first: int, rows: Floats, count: int, vectors: Floats) -> float:
    """Σ ℓ - ξᵀξ / 2 at ξ = TRIAL. It leaves each row's predictor, slope and curvature there in `rows`."""
    for row in range(0, count, LANES):
        eta = load(rows, _ETA, row)
        for i in range(vectors.shape[1]):
            eta += load(rows, LOADINGS + i, row) * vectors[TRIAL, i]
        value, slope, curvature, _, _, _ = _terms(address, eta, select(data, first + row, count - row))
        store(rows, _VALUE, row, value)
        store(rows, CENTRE, row, eta)
        store(rows, _SLOPE, row, slope)
        store(rows, _CURVATURE, row, curvature)
    result = 0.0
    for row in range(count):
        result += rows[_VALUE, row]
    for i in range(vectors.shape[1]):
        result -= 0.5 * vectors[TRIAL, i] ** 2
    return result


@called
def _newton_step(rows: Floats, count: int, vectors: Floats, root: Floats) -> float:
    """Fill _STEP, and `root` with L⁻¹ for the precision L Lᵀ of ξ. Returns the step's squared length in SDs."""
    width = vectors.shape[1]
    for attempt in range(2):  # with the true curvatures, or with their sizes if those give no definite precision
        for i in range(width):
            gradient = -vectors[MODE, i]
            for row in range(count):
                gradient += rows[_SLOPE, row] * rows[LOADINGS + i, row]
            vectors[_GRADIENT, i] = gradient
            for j in range(i + 1):
                total = 1.0 if i == j else 0.0
                for row in range(count):
                    curvature = newton_curvature(rows[_CURVATURE, row]) if attempt else rows[_CURVATURE, row]
                    total += curvature * rows[LOADINGS + i, row] * rows[LOADINGS + j, row]
                root[0, i, j] = total
        if inverse_root(root, 0, width):
            break
    length = 0.0
    for i in range(width):
        step = 0.0
        for j in range(width):
            step += gram(root, 0, width, i, j) * vectors[_GRADIENT, j]
        vectors[_STEP, i] = step
        length += step * vectors[_GRADIENT, i]
    return length


@called
def find_group_mode(
    address: int, data: Floats, first: int, rows: Floats, count: int, vectors: Floats, root: Floats, tolerance: float
) -> float:
    """Fill MODE and `root` by Newton's method with step halving, until a step's squared SDs are below `tolerance`.

    Returns the log integrand at the mode, or NaN if there is none to find.
    """
    for i in range(vectors.shape[1]):
        vectors[TRIAL, i] = 0.0
    best = -math.inf
    fraction = 1.0
    for _ in range(_MAX_STEPS):
        value = log_integrand(address, data, first, rows, count, vectors)
        if value >= best - _ROUNDING * abs(best):
            for i in range(vectors.shape[1]):
                vectors[MODE, i] = vectors[TRIAL, i]
            best = value
            fraction = 1.0
            if _newton_step(rows, count, vectors, root) < tolerance:
                return best
        else:
            fraction *= 0.5
        for i in range(vectors.shape[1]):
            vectors[TRIAL, i] = vectors[MODE, i] + fraction * vectors[_STEP, i]
    return math.nan
