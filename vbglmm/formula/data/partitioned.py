"""Statistics and orders of levels for a column that is in several parts, from small summaries of each."""

import heapq
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from vbglmm._util.arrays import Floats

Summary = TypeVar("Summary")


def merge_orders(orders: Iterable[Sequence[Hashable]], preferred: Sequence[Hashable]) -> list[int]:
    """Positions in `preferred`, which has every label, in an order that agrees with each part's own.

    `preferred` settles what the parts leave open, and everything if they contradict one another.
    """
    position = {label: place for place, label in enumerate(preferred)}
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(preferred)), ()))
    for order in dict.fromkeys(map(tuple, orders)):
        for earlier, later in pairwise(position[label] for label in order if label in position):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return list(range(len(preferred)))
    ready: list[int] = []
    merged = []
    while sorter.is_active():
        for place in sorter.get_ready():
            heapq.heappush(ready, place)
        merged.append(heapq.heappop(ready))
        sorter.done(merged[-1])
    return merged


@dataclass(frozen=True)
class PartitionedColumn:
    """One numeric variable, which `values` reads from each part. A statistic takes one or two passes."""

    map_partitions: Callable[[Callable[[Any], Any]], list[Any]]
    values: Callable[[Any], Floats]

    def each(self, summarise: Callable[[Floats], Summary]) -> list[Summary]:
        """A summary of the variable in each part that has values."""
        values = self.values
        found = self.map_partitions(lambda frame: [summarise(own)] if len(own := values(frame)) else [])
        return [summary for part in found for summary in part]

    def total(self, summarise: Callable[[Floats], Sequence[float]]) -> Floats:
        """Sums over the parts."""
        return np.asarray(np.sum(self.each(summarise), axis=0))

    @cached_property
    def _outline(self) -> Floats:
        return np.array(self.each(lambda x: (len(x), x.sum(), x.min(), x.max())))

    @property
    def count(self) -> int:
        """The number of rows."""
        return int(self._outline[:, 0].sum())

    @property
    def mean(self) -> float:
        """The mean."""
        return float(self._outline[:, 1].sum() / self.count)

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return float(self._outline[:, 2].min()), float(self._outline[:, 3].max())

    def spread(self, centre: float, ddof: float = 1.0) -> float:
        """The root of the squared deviations from `centre` over count - ddof: the SD, about the mean."""
        return float(np.sqrt(self.total(lambda x: [np.sum((x - centre) ** 2)])[0] / max(self.count - ddof, 1)))

    def quantiles(self, shares: Sequence[float]) -> list[float]:
        """Interpolated quantiles, as in R. Each lies between the parts' own, so only the values there are gathered."""
        ends = np.array(self.each(lambda x: [np.quantile(x, shares, method=side) for side in ("lower", "higher")]))
        brackets = list(zip(ends[:, 0].min(axis=0), ends[:, 1].max(axis=0), strict=True))
        parts = self.each(
            lambda x: [
                (np.sum(x < low), *np.unique(x[(x >= low) & (x <= high)], return_counts=True)) for low, high in brackets
            ]
        )
        quantiles = []
        for share, found in zip(shares, zip(*parts, strict=True), strict=True):
            below, values, counts = (np.hstack(column) for column in zip(*found, strict=True))
            order, rank = np.argsort(values), share * (self.count - 1)
            places = np.searchsorted(below.sum() + np.cumsum(counts[order]), [np.floor(rank), np.ceil(rank)], "right")
            low, high = values[order][np.minimum(places, len(values) - 1)]
            quantiles.append(float(low + (rank % 1) * (high - low)))
        return quantiles
