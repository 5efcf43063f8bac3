"""The ends of the 95% intervals of some functions of θ: where in a sample they lie, and how well it fixes them."""

from typing import NamedTuple

import numpy as np

from vbglmm._jit.threads import map_columns
from vbglmm._util.arrays import Floats, Integers, ordering, totals_by, weighted_quantiles
from vbglmm.inference.theta.sample import Sample

BATCHES = 4  # in a set. Fewer would give too noisy an error, and more would each be too small to be evenly spread

_TAIL = 0.025  # the probability beyond each end of an interval
_SHORTEST_STRETCH = 0.4 * _TAIL  # of probability, from which the density at an end is read. It holds many points
_BRACKETS = np.array([0.015, 0.07, 0.93, 0.985])  # probabilities on either side of the lower end, and of the upper
_CENTRING = np.eye(BATCHES) - 1.0 / BATCHES  # takes from each batch the mean of its set


class Tails(NamedTuple):
    """The lower tails of k functions of θ, and then their upper tails.

    `centres`, (2k, d), are the mean θ in each. `sensitivities`, (2k,), are in proportion to how far an error in the
    tail's probability moves the interval's end, over the interval's width.
    """

    centres: Floats
    sensitivities: Floats


def find_tails(sample: Sample, values: Floats) -> Tails:
    """The tails of k functions that have these `values`, (N, k), at the sample's points."""
    quantiles = map_columns(lambda column: weighted_quantiles(column, sample.weights, _BRACKETS), values)
    outer_low, inner_low, inner_high, outer_high = np.array(quantiles).T

    is_in_tail = np.vstack([inner_low[:, None] >= values.T, inner_high[:, None] <= values.T])
    tail_weights = np.where(is_in_tail, sample.weights, 0.0)
    centres = tail_weights @ sample.theta / tail_weights.sum(axis=1)[:, None]
    sensitivities = np.array([inner_low - outer_low, outer_high - inner_high]) / (outer_high - outer_low + 1e-300)
    return Tails(centres, sensitivities.ravel())


def interval_errors(sample: Sample, values: Floats, batches: Integers) -> Floats:
    """The standard errors of both ends of k intervals, over their widths, (2, k), given the `values`, (N, k).

    `batches`, (N,), is each point's batch, in increasing order. They are numbered in sets of BATCHES that were drawn
    alike, so the scatter of a tail's weight within those sets gives the error of its probability.
    """
    count = (int(batches[-1]) // BATCHES + 1) * BATCHES
    expected = _TAIL * totals_by(batches, sample.weights, count)

    def errors_of(column: Floats) -> tuple[float, float]:
        order = ordering(column)
        weights = sample.weights.take(order)
        below = weights.cumsum() - weights / 2

        low, high = below.searchsorted([_TAIL, 1.0 - _TAIL]).tolist()
        tails = slice(low + 1), slice(max(high - 1, 0), None)
        excess = np.array([totals_by(batches.take(order[tail]), weights[tail], count) for tail in tails]) - expected
        scatter = np.square(excess.reshape(2, -1, BATCHES) @ _CENTRING).sum(axis=(1, 2))
        low_error, high_error = np.sqrt(scatter * (BATCHES / (BATCHES - 1))).tolist()
        return _errors_of_ends(column.take(order), below, low_error, high_error)

    return np.array(map_columns(errors_of, values)).T


def _errors_of_ends(values: Floats, below: Floats, low_error: float, high_error: float) -> tuple[float, float]:
    """Turn the errors of the two tails' probabilities into those of an interval's ends, over its width.

    `values`, (N,), are sorted, and `below`, (N,), is the probability below each.
    """
    low_stretch = max(low_error, _SHORTEST_STRETCH)
    high_stretch = max(high_error, _SHORTEST_STRETCH)
    about_low = [_TAIL - low_stretch, _TAIL, _TAIL + low_stretch]
    about_high = [1.0 - _TAIL - high_stretch, 1.0 - _TAIL, 1.0 - _TAIL + high_stretch]
    low, high = np.interp([about_low, about_high], below, values).tolist()
    twice_width = 2.0 * (high[1] - low[1]) + 1e-300  # twice, since each stretch runs both ways from its end
    return (
        (low[2] - low[0]) * low_error / low_stretch / twice_width,
        (high[2] - high[0]) * high_error / high_stretch / twice_width,
    )
