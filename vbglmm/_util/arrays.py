"""Array types used in annotations, and the array helpers that several layers need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger[Any]]
Booleans = NDArray[np.bool_]

_ALL_BUT_SIGN = (1 << 63) - 1


def totals_by(index: Integers, values: NDArray[Any], size: int = 0) -> Floats:
    """The sum of `values` at each value of `index`, with at least `size` sums."""
    return np.asarray(np.bincount(index, values, size), dtype=float)


def for_kernel(array: Any, dtype: Any = None) -> NDArray[Any]:
    """The array, copied unless it is contiguous and writeable. Numba would compile again for any other kind."""
    return np.asarray(np.require(array, dtype, ["C", "W"]))


def softplus(values: Floats) -> Floats:
    """log(1 + exp(x)). The sampler records functions of θ on object arrays, which cannot be compared."""
    if values.dtype == object:
        return np.log1p(np.exp(values))
    return np.asarray(np.maximum(values, 0.0) + np.log1p(np.exp(-np.abs(values))))


def ordering(values: Floats) -> Integers:
    """`argsort` along the last axis in a third of the time, for values that differ within their first ten digits.

    Each value's last bits are replaced by its position, which a plain sort then carries along.
    """
    count = values.shape[-1]
    mask = (1 << count.bit_length()) - 1
    keys = np.array(values, order="C").view(np.int64)
    keys ^= (keys >> 63) & _ALL_BUT_SIGN  # as integers, negative floats run backwards
    keys &= ~mask
    keys |= np.arange(count)
    keys.sort()
    keys &= mask
    return keys


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """The quantiles of N values whose weights sum to 1. Half of each value's own weight counts as below it."""
    order = ordering(values)
    ordered = weights.take(order)
    return np.asarray(np.interp(probabilities, ordered.cumsum() - ordered / 2, values.take(order)))


def pair_keys(pairs: Floats) -> NDArray[np.complex128]:
    """One key for each row of an (n, 2) array. NumPy sorts and searches complex numbers by their real parts first."""
    return np.ascontiguousarray(pairs, dtype=float).view(np.complex128)[:, 0]


def distinct_rows(rows: NDArray[Any]) -> tuple[Integers, Integers]:
    """For an (n, k) array: the number of one row of each kind, with the kinds in sorted order, and each row's kind."""
    order = np.lexsort(rows.T[::-1])
    is_first = np.ones(len(rows), dtype=bool)
    is_first[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    kinds = np.empty(len(rows), np.int64)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds


def match_rows(wanted: NDArray[Any], known: NDArray[Any]) -> Integers:
    """The position of each wanted row among the distinct `known` rows, or -1."""
    first, kinds = distinct_rows(np.vstack([known, wanted]))
    positions = np.full(len(first), -1)
    positions[kinds[: len(known)]] = np.arange(len(known))
    return positions[kinds[len(known) :]]


def systematic_sample(weights: Floats, count: int) -> Integers:
    """`count` positions that stand for weights which sum to 1, at evenly spaced quantiles."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count)
