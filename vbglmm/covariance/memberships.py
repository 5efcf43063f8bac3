"""Rows that belong to several levels of one factor, as in `(1 | mm(a, b))`.

Each distinct *mixture* of members is a hidden level, which its prior ties to the weighted sum of those members. A row
then has one level, as under any other term, and the precision stays sparse. A place is k members' numbers and then
their k weights, whose squares add up to 1. A row's own values carry the length of its weights.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.forecast import Forecast
from vbglmm.covariance.levels import Entries, Extensible, State

# The variance of a mixture about its members' sum, over a member's. That is an SD of a thousandth, which no data can
# see, and elimination keeps ten digits.
_SLACK = 1e-6


def _split(places: Floats) -> tuple[Integers, Floats]:
    """The members' numbers and their weights, (n, k) each."""
    members, weights = np.split(places, 2, axis=1)
    return members.astype(np.int64), weights


def _weighted_sums(members: Integers, weights: Floats, size: int) -> sparse.csr_array:
    """The matrix, (n, size), that takes the effects of so many members to those of n mixtures."""
    starts = members.shape[1] * np.arange(len(members) + 1)
    matrix = sparse.csr_array((weights.flatten(), members.flatten(), starts), (len(members), size))
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class Memberships(Extensible):
    """So many independent `members`, and then the `mixtures` at these places."""

    kind = "memberships"

    members: int
    mixtures: Floats

    @property
    def levels(self) -> int:
        return self.members + len(self.mixtures)

    @property
    def hidden(self) -> int:
        return len(self.mixtures)

    @cached_property
    def _sums(self) -> sparse.csr_array:
        return _weighted_sums(*_split(self.mixtures), self.members)

    @cached_property
    def entries(self) -> Entries:
        slips = sparse.hstack([-self._sums, sparse.eye_array(self.hidden)])
        of_members = sparse.diags_array((np.arange(self.levels) < self.members).astype(float))
        return Entries.of([of_members + slips.T @ slips / _SLACK])

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.ones((len(theta), 1)), np.full(len(theta), -self.hidden * math.log(_SLACK))

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        values = generator.standard_normal((self.levels, len(theta)))
        values[self.members :] = self._sums @ values[: self.members] + math.sqrt(_SLACK) * values[self.members :]
        return values

    def forecast(self, places: Floats, theta: Floats) -> Forecast:
        members, weights = _split(places)
        is_known = members < self.members
        left = np.sum(weights**2, axis=1, where=~is_known)
        return Forecast((members * is_known).T, (weights * is_known).T[:, :, None], left[:, None])

    def innovations(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        members, weights = _split(places)
        return self.draw_at(np.hstack([members, weights * (members >= self.members)]), theta, generator)

    def draw_at(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        members, weights = _split(places)
        used, columns = np.unique(members, return_inverse=True)
        sums = _weighted_sums(columns.reshape(members.shape), weights, len(used))
        return np.asarray(sums @ generator.standard_normal((len(used), len(theta))))

    def state(self) -> dict[str, NDArray[Any]]:
        return {"members": np.array([self.members]), "mixtures": self.mixtures}

    @classmethod
    def restore(cls, state: State) -> Self:
        return cls(int(state["members"][0]), state["mixtures"])
