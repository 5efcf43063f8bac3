"""Array types used in annotations, and the array helpers that several layers need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger[Any]]
Booleans = NDArray[np.bool_]


def totals_by(index: Integers, values: NDArray[Any], size: int = 0) -> Floats:
    """The sum of `values` at each value of `index`, with at least `size` sums."""
    return np.asarray(np.bincount(index, values, size), dtype=float)


def for_kernel(array: Any, dtype: Any = None) -> NDArray[Any]:
    """The array, copied unless it is contiguous and writeable. Numba would compile again for any other kind."""
    return np.asarray(np.require(array, dtype, ["C", "W"]))


def softplus(values: Floats) -> Floats:
    """log(1 + exp(x)). `logaddexp` does not take the object arrays with which the sampler records functions of θ."""
    return np.log1p(np.exp(values)) if values.dtype == object else np.logaddexp(0.0, values)


def pair_keys(pairs: Floats) -> NDArray[np.complex128]:
    """One key for each row of an (n, 2) array. NumPy sorts and searches complex numbers by their real parts first."""
    return np.ascontiguousarray(pairs, dtype=float).view(np.complex128)[:, 0]
