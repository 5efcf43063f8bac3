"""A field at few sites, by dense algebra within each group."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.matern.base import NUGGET, Matern, Sites

_KEPT_FLOATS = 12_000_000  # in the roots that are kept for predictions, which come a few rows at a time: 100 MB


def _distances(first: Floats, second: Floats) -> Floats:
    """Between the rows of two arrays of coordinates. Differences keep their digits far from the origin."""
    return np.asarray(np.sqrt(np.sum((first[:, None] - second) ** 2, axis=2)))


class ExactSites(Sites):
    """Each site is conditioned on all the others of its group."""

    def __init__(self, places: Floats, leading: int) -> None:
        super().__init__(places, leading)
        order = np.argsort(self.groups, kind="stable")
        numbers, starts = np.unique(self.groups[order], return_index=True)
        self._members = dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=True))
        self._distances = {
            group: _distances(self.coordinates[members], self.coordinates[members])
            for group, members in self._members.items()
        }
        self._roots: dict[tuple[Matern, int], Floats] = {}

    def _root(self, matern: Matern, group: int) -> Floats:
        """The lower Cholesky root of a group's correlation matrix."""
        if (root := self._roots.get((matern, group))) is None:
            correlation = matern.at(self._distances[group])
            np.fill_diagonal(correlation, 1.0 + NUGGET)
            root = lapack.dpotrf(correlation, lower=1)[0]
            if (len(self._roots) + 1) * root.size < _KEPT_FLOATS:
                self._roots[matern, group] = root
        return np.asarray(root)

    @cached_property
    def _lowers(self) -> list[tuple[Integers, Integers]]:
        """By group, the positions in its own lower triangle."""
        return [np.tril_indices(len(members)) for members in self._members.values()]

    @cached_property
    def links(self) -> tuple[Integers, Integers]:
        pairs = zip(self._members.values(), self._lowers, strict=True)
        row, column = np.hstack([members[np.array(lower)] for members, lower in pairs])
        return row, column

    def precision(self, matern: Matern) -> tuple[Floats, float]:
        values = []
        log_determinant = 0.0
        for group, lower in zip(self._members, self._lowers, strict=True):
            root = self._root(matern, group)
            values.append(lapack.dpotri(root, lower=1)[0][lower])
            log_determinant -= 2.0 * float(np.log(root.diagonal()).sum())
        return np.concatenate(values), log_determinant

    def colour(self, matern: Matern, normal: Floats) -> Floats:
        values = np.empty_like(normal)
        for group, members in self._members.items():
            values[members] = self._root(matern, group) @ normal[members]
        return values

    def nearest(self, places: Floats) -> Integers:
        nearest = np.full((len(places), max(map(len, self._members.values()))), -1)
        for group in self._members.keys() & places[:, 0].tolist():
            nearest[places[:, 0] == group, : len(self._members[group])] = self._members[group]
        return nearest

    def regress(self, matern: Matern, places: Floats, nearest: Integers) -> tuple[Floats, Floats]:
        coefficients = np.zeros(nearest.shape)
        left = np.full(len(places), 1.0 + NUGGET)
        for group in self._members.keys() & places[:, 0].tolist():
            members = self._members[group]
            own = places[:, 0] == group
            correlations = matern.at(_distances(self.coordinates[members], places[own, 1:]))
            solved = lapack.dpotrs(self._root(matern, int(group)), correlations, lower=1)[0]
            coefficients[own, : len(members)] = solved.T
            left[own] -= np.einsum("mn,mn->n", solved, correlations)
        return coefficients, left
