"""The moments of each row's *tilted* density: its predictor's Gaussian, with its site replaced by its likelihood."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import MAX_EXTRAS, terms
from vbglmm.families.special import exp
from vbglmm.inference.conditional.sites import SiteGaussian, Sites
from vbglmm.inference.sweep.records import Likelihood, Rules
from vbglmm.linalg.base import NotPositiveDefiniteError

_ROWS_A_TASK = 4096  # enough to repay a hand-over to a thread
_MAX_TASKS = 32  # enough to even out the threads' loads
_LONGEST_MOVE = 1.5  # of a row's mean in one update, in its SDs: nodes placed for one Gaussian see no further
_WIDEST_RATIO = 3.0  # likewise, the most by which its variance is multiplied or divided
_MIN_SD = 1e-5  # times the sharpness. Below it, rounding would hide the curvature
_ROWS_A_LOGARITHM = 64  # a logarithm for each row would be a tenth of the work

# The rows of the kernel's results.
_WEIGHT_CHANGE = 0
_SLOPE_CHANGE = 1
_THIRD = 2
_FOURTH = 3
_RESULT_ROWS = 4

# The rows of its scratch, which has a column for each node.
_MASS = 0  # the node's share of the integral, first as a logarithm
_DERIVATIVES = 1  # ℓ′, and after it the extras
_SCRATCH_ROWS = 2 + MAX_EXTRAS


@dataclass(frozen=True)
class TiltedMoments:
    """What the tilted densities of n rows say about a Gaussian. Here z is a row's predictor, standardised under it.

    Attributes:
        log_normaliser: Σ log E[likelihood / site] under the Gaussian, with each site 1 at its mean.
        weight_changes: What each site's weight must gain for the Gaussian to have the tilted variance, (n,).
        slope_changes: What its slope must gain for the Gaussian to have the tilted mean, (n,).
        hermite_moments: The tilted means of z³ - 3z and of z⁴ - 6z² + 3, (2, n). They are zero for a Gaussian.
        derivatives: The tilted means of ℓ′ and of the extras, (n, 1 + extras). It has no rows if there are no extras.
    """

    log_normaliser: float
    weight_changes: Floats
    slope_changes: Floats
    hermite_moments: Floats
    derivatives: Floats

    def renew(self, sites: Sites, length: float) -> Sites:
        """The sites after a share `length` of their changes."""
        weights = sites.weights + length * self.weight_changes
        return replace(sites, weights=weights, slopes=sites.slopes + length * self.slope_changes)


def tilt(gaussian: SiteGaussian, likelihood: Likelihood, rules: Rules) -> TiltedMoments:
    """Integrate every row's tilted density. Raises `NotPositiveDefiniteError` if any overflows."""
    sites = gaussian.sites
    count = len(sites.eta)
    results = np.empty((_RESULT_ROWS, count))
    derivatives = np.empty((count if likelihood.extras else 0, 1 + likelihood.extras))
    inputs = sites.eta, gaussian.row_variances, sites.weights, sites.slopes

    def integrate(span: tuple[int, int]) -> float:
        scratch = np.empty((_SCRATCH_ROWS, rules.effect_nodes.shape[1]))
        return _tilt_rows(likelihood, rules, *span, *inputs, results, derivatives, scratch)

    tasks = min(max(count // _ROWS_A_TASK, 1), _MAX_TASKS)
    bounds = [count * task // tasks for task in range(tasks + 1)]
    log_normaliser = sum(parallel_map(integrate, list(pairwise(bounds))))
    if not math.isfinite(log_normaliser):
        raise NotPositiveDefiniteError
    return TiltedMoments(log_normaliser, results[_WEIGHT_CHANGE], results[_SLOPE_CHANGE], results[_THIRD:], derivatives)


@bare_kernel
def _tilt_rows(
    likelihood: Likelihood,
    rules: Rules,
    first: int,
    last: int,
    means: Floats,
    variances: Floats,
    weights: Floats,
    slopes: Floats,
    results: Floats,
    derivatives: Floats,
    scratch: Floats,
) -> float:
    """Fill `results` and `derivatives` for the rows from `first` to `last`, and return their log normalisers' sum."""
    sharpness = likelihood.sharpness
    min_sd = _MIN_SD / sharpness if sharpness else 1e-150
    total = 0.0
    reciprocals = 1.0  # the product of 1 / normaliser over the rows whose logarithms are not yet in the total
    for row in range(first, last):
        sd = max(math.sqrt(variances[row]), min_sd)
        if not sd < np.inf:
            return np.nan
        count = rules.effect_counts[int(min(sd * sharpness / rules.step, len(rules.effect_counts) - 1))]
        count = (count + LANES - 1) // LANES * LANES
        centre = means[row] + likelihood.offset[row]
        fields = select(likelihood.data, row, 1)

        # The Gaussian over the site is exp(quadratic z² - linear z).
        linear = slopes[row] * sd
        quadratic = 0.5 * (weights[row] * sd * sd - 1.0)
        for node in range(0, count, LANES):
            z = load(rules.effect_nodes, count, node)
            found = terms(likelihood.address, centre + sd * z, fields)
            log_weight = load(rules.effect_log_weights, count, node)
            store(scratch, _MASS, node, found[0] + z * (quadratic * z - linear) + log_weight)
            if likelihood.extras:
                store(scratch, _DERIVATIVES, node, found[1])
                for extra in range(likelihood.extras):
                    store(scratch, _DERIVATIVES + 1 + extra, node, found[3 + extra])

        top = scratch[_MASS, 0]
        for node in range(1, count):
            top = max(top, scratch[_MASS, at(node)])
        masses = firsts = seconds = thirds = fourths = spread(0.0)
        for node in range(0, count, LANES):
            z = load(rules.effect_nodes, count, node)
            mass = exp(load(scratch, _MASS, node) - top)
            masses += mass
            firsts += mass * z
            seconds += mass * z * z
            thirds += mass * z * (z * z - 3.0)
            fourths += mass * (z * z * (z * z - 6.0) + 3.0)
            store(scratch, _MASS, node, mass)
        reciprocal = 1.0 / add_up(masses)
        total += top
        reciprocals *= reciprocal
        if row % _ROWS_A_LOGARITHM == 0:
            total -= math.log(reciprocals)
            reciprocals = 1.0

        move = reciprocal * add_up(firsts)
        variance_ratio = reciprocal * add_up(seconds) - move * move
        narrowing = 1.0 / min(max(variance_ratio, 1.0 / _WIDEST_RATIO), _WIDEST_RATIO)
        results[_WEIGHT_CHANGE, row] = (narrowing - 1.0) / (sd * sd)
        results[_SLOPE_CHANGE, row] = min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE) * narrowing / sd
        results[_THIRD, row] = reciprocal * add_up(thirds)
        results[_FOURTH, row] = reciprocal * add_up(fourths)
        if likelihood.extras:
            for column in range(1 + likelihood.extras):
                weighted = spread(0.0)
                for node in range(0, count, LANES):
                    weighted += load(scratch, _MASS, node) * load(scratch, _DERIVATIVES + column, node)
                derivatives[row, column] = reciprocal * add_up(weighted)
    return total - math.log(reciprocals)
