"""Rules for the mean of a function of several independent standard normals."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, Integers

_NEGLIGIBLE = 1e-7  # the weight of a corner of a grid that is left out
_SD_LIMITS = np.array([0.25, 0.7, 1.4, 2.5, 5.0])
_NODE_COUNTS = (4, 7, 14, 32, 100, 250)  # about four digits for a logistic curve, up to each limit of the SD


@functools.cache
def product_rule(dimensions: int, order: int) -> tuple[Floats, Floats]:
    """Gauss and Hermite's rule of this `order` along each axis: its points, (Q, dimensions), and weights, (Q,)."""
    nodes, of_nodes = np.polynomial.hermite_e.hermegauss(order)
    numbers = np.indices((order,) * dimensions).reshape(dimensions, order**dimensions).T
    weights = (of_nodes / of_nodes.sum())[numbers].prod(axis=1)
    is_kept = weights > _NEGLIGIBLE
    return np.ascontiguousarray(nodes[numbers[is_kept]]), weights[is_kept] / weights[is_kept].sum()


def hermite_band(sd: Floats) -> Integers:
    """The number of the `hermite_rule` that a logistic curve needs, in a normal with each of these SDs."""
    return np.searchsorted(_SD_LIMITS, sd)


@functools.cache
def hermite_rule(band: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the one-dimensional rule of this number."""
    nodes, weights = special.roots_hermitenorm(_NODE_COUNTS[band])
    is_kept = (weights > 1e-60) | (len(nodes) < 50)
    return nodes[is_kept], weights[is_kept] / weights.sum()


def hermite_rules(sd: Floats) -> Iterator[tuple[Integers, Floats, Floats]]:
    """Split rows by their SD, and give each set of rows the nodes and weights that it needs."""
    bands = hermite_band(sd)
    for band in np.flatnonzero(np.bincount(bands)).tolist():
        yield np.flatnonzero(bands == band), *hermite_rule(band)
