"""The order of a field's sites, and the near neighbours on which Vecchia's approximation conditions each."""

import numpy as np
from scipy.spatial import KDTree

from vbglmm._util.arrays import Floats, Integers, distinct_rows

_FINEST = 40  # halvings of a cell, after which floating point may not tell the sites in it apart
_THINNING = 4  # the sites at one scale over those at the next, which on a map are twice as far apart
_SEARCHED = 3  # times the neighbours that are wanted, of which at least half are then earlier sites


def coarse_to_fine(places: Floats, leading: int) -> Integers:
    """An order in which each site is far from the earlier ones, with the `leading` sites first.

    The early sites then carry the field's long waves, which near neighbours alone would miss (Guinness, 2018). On ever
    finer grids, each cell that has no site yet takes the one nearest its centre.
    """
    offsets = places[:, 1:] - places[:, 1:].min(axis=0)
    offsets /= offsets.max() * (1.0 + 1e-9) or 1.0
    is_later = np.arange(len(places)) >= leading
    rounds = np.full(len(places), _FINEST)
    unsettled = np.arange(len(places))  # the sites in cells that still have one to take
    for halvings in range(_FINEST):
        scaled = offsets[unsettled] * 2.0**halvings
        corners = np.floor(scaled)
        _, cells = distinct_rows(np.column_stack([is_later[unsettled], places[unsettled, 0], corners]))
        is_waiting = rounds[unsettled] == _FINEST
        from_centre = np.sum((scaled - corners - 0.5) ** 2, axis=1).round(9)
        order = np.lexsort([from_centre, is_waiting, cells])
        firsts = unsettled[order[np.unique(cells[order], return_index=True)[1]]]
        rounds[firsts] = np.minimum(rounds[firsts], halvings)
        unsettled = unsettled[np.bincount(cells, rounds[unsettled] == _FINEST)[cells] > 0]
        if not len(unsettled):
            break
    return np.lexsort([np.random.default_rng(0).random(len(places)), rounds, is_later])


def apart(places: Floats, reach: float) -> Floats:
    """Places as points whose groups are further from one another than `reach`."""
    return np.column_stack([2.0 * reach * places[:, 0], places[:, 1:]])


def extent_of(places: Floats) -> float:
    """The diagonal of the box that bounds the coordinates."""
    return float(np.linalg.norm(np.ptp(places[:, 1:], axis=0)))


def nearest_in_group(places: Floats, others: Floats, count: int) -> Integers:
    """For each of some `others`, so many of the nearest `places` in its group, (n, count), with -1 for none."""
    reach = extent_of(np.vstack([places, others])) or 1.0
    found = KDTree(apart(places, reach)).query(apart(others, reach), np.arange(1, count + 1), 0.0, 2, 1.5 * reach)[1]
    return np.where(found < len(places), found, -1)


def nearest_at_every_scale(places: Floats, order: Integers, others: Floats, count: int) -> Integers:
    """The `count` nearest sites to each of some `others`, and then the nearest among ever fewer early sites.

    Where sites come in clusters, the nearest may all be in one, and say nothing of the field on the other side. The
    early sites in the `order` are spread over them all. Each row has distinct sites first, and then -1.
    """
    ranks = _ranks_in_group(places, order)
    found = [nearest_in_group(places, others, count)]
    limit = int(ranks.max()) + 1
    while limit > count:
        limit //= _THINNING
        early = np.flatnonzero(ranks <= limit)
        own = nearest_in_group(places[early], others, count // 2)
        found.append(np.where(own < 0, -1, early[own]))
    falling = -np.sort(-np.hstack(found), axis=1)
    falling[:, 1:][falling[:, 1:] == falling[:, :-1]] = -1
    return -np.sort(-falling, axis=1)


def _ranks_in_group(places: Floats, order: Integers) -> Integers:
    """How many sites of its own group come before each site."""
    groups = places[:, 0]
    by_group = order[np.argsort(groups[order], kind="stable")]
    ranks = np.empty(len(places), np.int64)
    ranks[by_group] = np.arange(len(places)) - groups[by_group].searchsorted(groups[by_group])
    return ranks


def earlier_neighbours(places: Floats, order: Integers, count: int) -> Integers:
    """For each site, so many of the nearest in its group that come before it, (n, count), with -1 for none."""
    ranks = _ranks_in_group(places, order)
    neighbours = np.full((len(places), count), -1)
    start = 1
    while start <= ranks.max():  # the ranks up to twice as far are searched together
        candidates = np.flatnonzero(ranks < 2 * start)
        pending = candidates[ranks[candidates] >= start]
        searched = _SEARCHED * count
        while len(pending):
            found = nearest_in_group(places[candidates], places[pending], min(searched, 2 * start))
            is_earlier = (found >= 0) & (ranks[candidates[found]] < ranks[pending, None])
            slots = np.cumsum(is_earlier, axis=1) - 1
            rows, columns = np.nonzero(is_earlier & (slots < count))
            neighbours[pending[rows], slots[rows, columns]] = candidates[found[rows, columns]]
            pending = pending[slots[:, -1] + 1 < np.minimum(ranks[pending], count)]
            searched *= 2
        start *= 2
    return neighbours
