"""A Matérn field, as in `gp(x, y)` and `ou(t | g)`: a level for each site, with a correlation that falls with distance.

Its one parameter is the range. Everything that depends on that is found at the nodes of a `Table`, and interpolated.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.forecast import Forecast
from vbglmm.covariance.levels import Entries, Extensible, State
from vbglmm.covariance.matern.base import Matern, Sites
from vbglmm.covariance.matern.exact import ExactSites
from vbglmm.covariance.tabulated import Table, lagrange
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import Parameter
from vbglmm.priors.ranges import LogRange

_MOST_EXACT = 500  # sites in one group, or as many pairs in several. A factorisation then takes about 10 ms
_ROUGH_STENCIL = 4  # for draws and forecasts, which need only three digits
_SPACED_SITES = 2000  # enough for the median distance to a nearest neighbour


class Geometry:
    """A field's sorted `places`, its `smoothness`, and how many `neighbours` a site has where it is not exact.

    It keeps what is dear to compute, for all the choices of priors that a fit tries.
    """

    def __init__(self, places: Floats, smoothness: float, neighbours: int) -> None:
        self.places = places
        self.smoothness = smoothness
        self.neighbours = neighbours
        self.is_markov = smoothness == 0.5 and places.shape[1] == 2

    def __reduce__(self) -> tuple[type["Geometry"], tuple[Floats, float, int]]:
        """A copy computes its tables again, since they are large."""
        return type(self), (self.places, self.smoothness, self.neighbours)

    def sites_at(self, places: Floats, leading: int = 0) -> Sites:
        """The algebra that suits these places. The first `leading` are as in `Sites`."""
        from vbglmm.covariance.matern.vecchia import MarkovSites, VecchiaSites  # keeps Numba out of `import vbglmm`

        if self.is_markov and not leading:
            return MarkovSites(places)
        sizes = np.unique(places[:, 0], return_counts=True)[1]
        if sizes.max() > self.neighbours + 1 and sizes @ sizes <= _MOST_EXACT**2:
            return ExactSites(places, leading)
        return VecchiaSites(places, leading, min(self.neighbours, max(int(sizes.max()) - 1, 1)))

    @cached_property
    def sites(self) -> Sites:
        return self.sites_at(self.places)

    @cached_property
    def transform(self) -> LogRange:
        from vbglmm.covariance.matern.neighbours import extent_of, nearest_in_group  # slow to import

        _, groups, sizes = np.unique(self.places[:, 0], return_inverse=True, return_counts=True)
        some = self.places[sizes[groups] > 1]
        some = some[:: len(some) // _SPACED_SITES + 1]
        nearest = self.places[nearest_in_group(self.places, some, 2)[:, 1]]
        return LogRange(extent_of(self.places), float(np.median(np.linalg.norm(some - nearest, axis=1))))

    @cached_property
    def table(self) -> Table:
        return Table(self._precision, len(self.places), math.log(self.transform.extent))

    def _precision(self, log_range: float) -> tuple[Floats, float]:
        return self.sites.precision(Matern.of(self.smoothness, log_range))

    def rough_nodes(self, theta: Floats) -> tuple[list[Matern], Floats]:
        """The correlations at the K nodes near N values of θ, (N, 1), and the weights that interpolate, (K, N)."""
        numbers, mixing = lagrange(self.table.position(theta[:, 0]), _ROUGH_STENCIL)
        log_ranges = self.table.origin + self.table.spacing * numbers
        return [Matern.of(self.smoothness, each) for each in log_ranges.tolist()], mixing

    def colour(self, sites: Sites, theta: Floats, normal: Floats) -> Floats:
        """`Sites.colour`, with each column at its own θ."""
        values = np.zeros(normal.shape)
        for matern, weights in zip(*self.rough_nodes(theta), strict=True):
            if len(draws := np.flatnonzero(weights)):
                values[:, draws] += weights[draws] * sites.colour(matern, normal[:, draws])
        return values


@dataclass(frozen=True, eq=False)
class Field(Extensible):
    """Each entry of K is a weight. The sampler takes the `table` instead, since it cannot record an interpolation."""

    kind = "field"

    geometry: Geometry = field(repr=False)

    @classmethod
    def of(cls, places: Floats, smoothness: float, neighbours: int) -> Self:
        """The field with this `Geometry`."""
        return cls(Geometry(places, smoothness, neighbours))

    @property
    def levels(self) -> int:
        return len(self.geometry.places)

    @property
    def table(self) -> Table:
        return self.geometry.table

    @property
    def is_banded(self) -> bool:
        return self.geometry.is_markov or isinstance(self.geometry.sites, ExactSites)

    def named_parameters(self, term: str, priors: Priors) -> tuple[Parameter, ...]:
        return (self.geometry.transform.parameter(f"range({term})", priors),)

    def window(self, count: int) -> tuple[Integers, Self]:
        """The `count` sites in a box in the middle, and their own field. Groups are filled in turn."""
        places = self.geometry.places
        distances = np.abs(places[:, 1:] - np.median(places[:, 1:], axis=0)).max(axis=1)
        sites = np.sort(np.lexsort([distances, places[:, 0]])[:count])
        geometry = Geometry(places[sites], self.geometry.smoothness, self.geometry.neighbours)
        return sites, replace(self, geometry=geometry)

    @property
    def entries(self) -> Entries:
        row, column = self.geometry.sites.links
        return Entries(row, column, np.arange(len(row)), np.ones(len(row)))

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        return self.table.at(theta[:, 0])

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return self.geometry.colour(self.geometry.sites, theta, generator.standard_normal((self.levels, len(theta))))

    def draw_at(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        if np.array_equal(places, self.geometry.places):
            return self.draw(theta, generator)
        normal = generator.standard_normal((len(places), len(theta)))
        return self.geometry.colour(self.geometry.sites_at(places), theta, normal)

    def forecast(self, places: Floats, theta: Floats) -> Forecast:
        sites = self.geometry.sites
        nearest = sites.nearest(places)
        materns, mixing = self.geometry.rough_nodes(theta)
        coefficients, left = zip(*(sites.regress(matern, places, nearest) for matern in materns), strict=True)
        return Forecast(np.maximum(nearest, 0).T, np.array(coefficients).T, np.array(left).T, mixing)

    def innovations(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        """The field given that it is zero at the fitted sites which the forecast uses."""
        used: Integers = np.setdiff1d(self.geometry.sites.nearest(places), -1)
        sites = self.geometry.sites_at(np.vstack([self.geometry.places[used], places]), len(used))
        normal = np.zeros((len(used) + len(places), len(theta)))
        normal[len(used) :] = generator.standard_normal((len(places), len(theta)))
        return self.geometry.colour(sites, theta, normal)[len(used) :]

    def state(self) -> dict[str, NDArray[Any]]:
        geometry = self.geometry
        return {"places": geometry.places, "numbers": np.array([geometry.smoothness, geometry.neighbours])}

    @classmethod
    def restore(cls, state: State) -> Self:
        smoothness, neighbours = state["numbers"].tolist()
        return cls.of(state["places"], smoothness, int(neighbours))
