"""The Matérn correlation, and what a field needs of its sites at one range.

A *place* is a group's number and then one to three coordinates. Sites in different groups are independent.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers

# Each site has this much variance to itself, as a share of the field's. That is an SD of a thousandth, which no data
# can see, and it leaves the algebra ten digits where sites are close and the field is smooth.
NUGGET = 1e-6
_POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1.0 / 3.0)}  # by smoothness


class Matern(NamedTuple):
    """The correlation (1 + `linear` h + `quadratic` h²) exp(-h), where h is `rate` times the distance."""

    rate: float
    linear: float
    quadratic: float

    @classmethod
    def of(cls, smoothness: float, log_range: float) -> "Matern":
        """The range is the distance at which the correlation has fallen to about 0.14, whatever the smoothness."""
        return cls(math.sqrt(8.0 * smoothness) * math.exp(-log_range), *_POLYNOMIALS[smoothness])

    def at(self, distances: Floats) -> Floats:
        scaled = self.rate * distances
        return np.asarray((1.0 + scaled * (self.linear + self.quadratic * scaled)) * np.exp(-scaled))


class Sites(ABC):
    """Distinct `places`, (n, 1 + dimensions). The first `leading` are those on which the rest may be conditioned."""

    def __init__(self, places: Floats, leading: int) -> None:
        self.places = places
        self.groups = places[:, 0].astype(np.int64)
        self.coordinates = np.ascontiguousarray(places[:, 1:])
        self.leading = leading

    @property
    @abstractmethod
    def links(self) -> tuple[Integers, Integers]:
        """The rows and the columns of the precision's lower triangle."""

    @abstractmethod
    def precision(self, matern: Matern) -> tuple[Floats, float]:
        """The precision's values at the `links`, and its log determinant."""

    @abstractmethod
    def colour(self, matern: Matern, normal: Floats) -> Floats:
        """Draws of the field, from standard normals (n, N).

        If the `leading` sites' normals are zero, so are their values, and the others are drawn given that.
        """

    @abstractmethod
    def nearest(self, places: Floats) -> Integers:
        """The sites from which each of some other places is predicted, (n, m), with -1 for none."""

    @abstractmethod
    def regress(self, matern: Matern, places: Floats, nearest: Integers) -> tuple[Floats, Floats]:
        """The coefficients of those places on their `nearest` sites, (n, m), and the variances that are left, (n,)."""
