"""Vecchia's approximation: in some order, each site is conditioned on only a few near sites before it.

The site is then Σ coefficients × neighbours plus an independent innovation. With B the matrix that takes the field to
those innovations over their SDs, the precision is BᵀB, and its determinant is that of B's diagonal, squared.
"""

import math
from functools import cached_property

import numpy as np

from vbglmm._jit.compiling import bare_kernel
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.covariance.autoregressive import either_side
from vbglmm.covariance.matern.base import NUGGET, Matern, Sites
from vbglmm.covariance.matern.neighbours import coarse_to_fine, earlier_neighbours, nearest_at_every_scale

_SITES_A_TASK = 2000  # enough to repay a hand-over to a thread
_FOR_PREDICTION = 2  # times the neighbours of a fitted site. A new one joins no precision, so more cost little


class VecchiaSites(Sites):
    """Each site has up to `count` neighbours."""

    def __init__(self, places: Floats, leading: int, count: int) -> None:
        super().__init__(places, leading)
        self._count = count

    @cached_property
    def _arrangement(self) -> tuple[Integers, Integers]:
        """The order of the sites, and each one's neighbours, (n, m), with -1 for none after the others."""
        order = coarse_to_fine(self.places, self.leading)
        return order, earlier_neighbours(self.places, order, self._count)

    @cached_property
    def _links(self) -> tuple[Integers, Integers, Integers]:
        """The `links`, and the position among them of each pair that `_add_squares` visits."""
        size = len(self.places)
        members = np.column_stack([np.arange(size), self._arrangement[1]])
        later, earlier = np.tril_indices(members.shape[1])
        one, two = members[:, later], members[:, earlier]
        keys = (np.maximum(one, two) * size + np.minimum(one, two))[one >= 0]
        keys, positions = np.unique(keys, return_inverse=True)
        return keys // size, keys % size, positions.astype(np.int32)

    @property
    def links(self) -> tuple[Integers, Integers]:
        return self._links[:2]

    def precision(self, matern: Matern) -> tuple[Floats, float]:
        _, neighbours = self._arrangement
        row, _, positions = self._links
        coefficients, left = self.regress(matern, self.places, neighbours)
        values = np.zeros(len(row))
        _add_squares(neighbours, coefficients, left, positions, values)
        return values, -float(np.log(left).sum())

    def colour(self, matern: Matern, normal: Floats) -> Floats:
        order, neighbours = self._arrangement
        coefficients, left = self.regress(matern, self.places, neighbours)
        values = np.ascontiguousarray(np.sqrt(left)[:, None] * normal)
        _recurse(order, neighbours, coefficients, values)
        return values

    def nearest(self, places: Floats) -> Integers:
        return nearest_at_every_scale(self.places, self._arrangement[0], places, _FOR_PREDICTION * self._count)

    def regress(self, matern: Matern, places: Floats, nearest: Integers) -> tuple[Floats, Floats]:
        targets = for_kernel(places[:, 1:], float)
        nearest = for_kernel(nearest, np.int64)
        coefficients = np.zeros(nearest.shape)
        left = np.empty(len(places))

        def fill(start: int) -> None:
            own = slice(start, start + _SITES_A_TASK)
            root = np.empty((nearest.shape[1] + 1,) * 2)
            _regress(self.coordinates, targets[own], nearest[own], *matern, root, coefficients[own], left[own])

        parallel_map(fill, range(0, len(places), _SITES_A_TASK))
        return coefficients, left


class MarkovSites(VecchiaSites):
    """Sorted times under an exponential correlation, for which the time before is the only neighbour that matters."""

    def __init__(self, places: Floats) -> None:
        super().__init__(places, 0, 1)

    @cached_property
    def _arrangement(self) -> tuple[Integers, Integers]:
        order = np.lexsort(self.places.T[::-1])
        neighbours = np.full((len(order), 1), -1)
        follows = np.flatnonzero(np.diff(self.groups[order]) == 0)
        neighbours[order[follows + 1], 0] = order[follows]
        return order, neighbours

    def nearest(self, places: Floats) -> Integers:
        levels, gaps = either_side(self.places, places)
        return -np.sort(-np.where(gaps > 0.0, levels, -1).T, axis=1)


@bare_kernel
def _regress(
    coordinates: Floats,
    targets: Floats,
    neighbours: Integers,
    rate: float,
    linear: float,
    quadratic: float,
    root: Floats,
    coefficients: Floats,
    left: Floats,
) -> None:
    """Fill in each target's `coefficients` and the variance that is `left`. `root` is scratch, (m + 1, m + 1).

    They come from the last row of the Cholesky root of the correlations among its neighbours and then itself.
    """
    for target in range(len(targets)):
        count = 0
        while count < neighbours.shape[1] and neighbours[target, count] >= 0:
            count += 1
        variance = 1.0 + NUGGET
        for row in range(count + 1):
            variance = 1.0 + NUGGET
            for column in range(row):
                squares = 0.0
                for axis in range(coordinates.shape[1]):
                    own = targets[target, axis] if row == count else coordinates[neighbours[target, row], axis]
                    squares += (own - coordinates[neighbours[target, column], axis]) ** 2
                scaled = rate * math.sqrt(squares)
                root[row, column] = (1.0 + scaled * (linear + quadratic * scaled)) * math.exp(-scaled)
            for column in range(row):
                value = root[row, column]
                for earlier in range(column):
                    value -= root[row, earlier] * root[column, earlier]
                value *= root[column, column]
                root[row, column] = value
                variance -= value * value
            root[row, row] = 1.0 / math.sqrt(variance)  # the diagonal is kept as its reciprocal
        left[target] = variance
        for column in range(count - 1, -1, -1):
            value = root[count, column]
            for later in range(column + 1, count):
                value -= root[later, column] * coefficients[target, later]
            coefficients[target, column] = value * root[column, column]


@bare_kernel
def _add_squares(neighbours: Integers, coefficients: Floats, left: Floats, positions: Integers, values: Floats) -> None:
    """Add the outer product of each row of B to the `values` of the precision."""
    pair = 0
    for site in range(len(left)):
        for one in range(-1, neighbours.shape[1]):  # -1 stands for the site itself
            if one >= 0 and neighbours[site, one] < 0:
                break
            scaled = (1.0 if one < 0 else -coefficients[site, one]) / left[site]
            for two in range(-1, one + 1):
                values[positions[pair]] += scaled * (1.0 if two < 0 else -coefficients[site, two])
                pair += 1


@bare_kernel
def _recurse(order: Integers, neighbours: Integers, coefficients: Floats, values: Floats) -> None:
    """Turn the sites' innovations, (n, N), into their values, in place."""
    for site in order:
        for slot in range(neighbours.shape[1]):
            neighbour = neighbours[site, slot]
            if neighbour < 0:
                break
            for draw in range(values.shape[1]):
                values[site, draw] += coefficients[site, slot] * values[neighbour, draw]
