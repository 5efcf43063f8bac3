"""Rules for the mean of a function of several independent standard normals."""

import functools

import numpy as np

from vbglmm._util.arrays import Floats

_NEGLIGIBLE = 1e-7  # the weight of a corner of a grid that is left out


@functools.cache
def product_rule(dimensions: int, order: int) -> tuple[Floats, Floats]:
    """Gauss and Hermite's rule of this `order` along each axis: its points, (Q, dimensions), and weights, (Q,)."""
    nodes, of_nodes = np.polynomial.hermite_e.hermegauss(order)
    numbers = np.indices((order,) * dimensions).reshape(dimensions, order**dimensions).T
    weights = (of_nodes / of_nodes.sum())[numbers].prod(axis=1)
    is_kept = weights > _NEGLIGIBLE
    return np.ascontiguousarray(nodes[numbers[is_kept]]), weights[is_kept] / weights[is_kept].sum()
