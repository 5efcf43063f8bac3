"""The moments of each row's tilted distribution: its predictor's Gaussian, with its site replaced by its likelihood."""

import math

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import bare_kernel
from vbglmm._jit.lanes import LANES, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import terms
from vbglmm.families.special import exp, log

CENTRE, SD, SITE_SLOPE, SITE_PRECISION = range(4)  # the rows of `given`, with the site's slope taken at the centre
LOG_NORMALISER, MEAN, VARIANCE, SLOPES = range(4)  # those of `found`. The last begins ℓ′ and its three extras
_REACH = 6.4  # in SDs. On a likelihood's flat side the tilted tail is the cavity's, which is the longer
_STEP, _STEP_IN_ETA = 0.8, 1.3  # in SDs, and over the sharpness: either leaves an error of about 10⁻⁵ in a row
_NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)
_MAX_NODES = 100  # on each side, which is enough for an SD of 20


@bare_kernel
def tilt(address: int, data: Floats, sharpness: float, first: int, last: int, given: Floats, found: Floats) -> None:
    """By the trapezoid rule, for the rows from `first` to `last`. The moments are in the Gaussian's SDs.

    The normaliser is E exp(ℓ - site), with the site taken as zero at the centre. Both arrays are in whole lanes.
    """
    for row in range(first, last, LANES):
        widest = 0.0
        for lane in range(LANES):
            widest = max(widest, given[SD, row + lane])
        nodes = _REACH * max(1.0 / _STEP, widest * sharpness / _STEP_IN_ETA)
        count = int(nodes + 0.999) if nodes < _MAX_NODES else _MAX_NODES
        fields, centre, sd = select(data, row, last - row), load(given, CENTRE, row), load(given, SD, row)
        slope, bend = load(given, SITE_SLOPE, row) * sd, 0.5 * (load(given, SITE_PRECISION, row) * sd * sd - 1.0)
        middle = terms(address, centre, fields)[0]
        total = mean = square = one = two = three = four = spread(0.0)
        for node in range(-count, count + 1):
            z = node * _REACH / count
            own = terms(address, centre + sd * z, fields)
            weight = exp(own[0] - middle + z * (bend * z - slope))
            total, mean, square = total + weight, mean + weight * z, square + weight * (z * z)
            one, two = one + weight * own[1], two + weight * own[3]
            three, four = three + weight * own[4], four + weight * own[5]
        share = 1.0 / total
        store(found, LOG_NORMALISER, row, middle + log(total * (_NORMAL_PEAK * _REACH / count)))
        store(found, MEAN, row, mean * share)
        store(found, VARIANCE, row, (square - mean * mean * share) * share)
        store(found, SLOPES, row, one * share)
        store(found, SLOPES + 1, row, two * share)
        store(found, SLOPES + 2, row, three * share)
        store(found, SLOPES + 3, row, four * share)
