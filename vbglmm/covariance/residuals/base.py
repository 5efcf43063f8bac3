"""What a correlation among a group's errors must say.

`times` are (n, 2) arrays of a group's number and a time or a visit's position, in sorted order. Values at those times
are (n, N), with a column for each row of `theta`, which is a batch of the correlation's own part of θ, (N, k).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.levels import Entries
from vbglmm.families.wrappers.correlated import CorrelationBlock
from vbglmm.priors.bounded import Steps
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import Parameter
from vbglmm.priors.ranges import LogRange


class Schedule(NamedTuple):
    """When the rows were measured: the labels of their `visits`, or the `steps` or the `distances` of their times.

    `suffix` ends the names of one arm's parameters, inside their brackets.
    """

    visits: tuple[str, ...]
    steps: Steps
    distances: LogRange
    suffix: str


class Groups(ABC):
    """The errors at some `times`, each with a variance of 1."""

    def __init__(self, correlation: "Correlation", times: Floats) -> None:
        self.correlation = correlation
        self.times = times
        self.starts = np.flatnonzero(np.diff(times[:, 0], prepend=np.nan) != 0.0)
        self.sizes = np.diff(self.starts, append=len(times))

    @property
    @abstractmethod
    def entries(self) -> Entries:
        """Those of their precision. All the entries of one weight must be for errors with the same correlation."""

    @abstractmethod
    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """The precision's weights (N, c), and its log determinant (N,). The sampler records this on object arrays."""

    @abstractmethod
    def whiten(self, theta: Floats, values: Floats) -> Floats:
        """Each error less its regression on the earlier ones of its group, over the SD of that."""

    @abstractmethod
    def colour(self, theta: Floats, normal: Floats) -> Floats:
        """The inverse of `whiten`."""

    @abstractmethod
    def forecast(self, theta: Floats, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the error at each of m other times in these groups, given the `values`."""

    def places_of(self, others: Floats) -> Integers:
        """The position among the groups of each of some other times' own."""
        return np.searchsorted(self.times[self.starts, 0], others[:, 0])


def block_entries(members: Integers, sources: Integers) -> Entries:
    """For groups of one size, whose rows are `members`, (groups, size), with a source for each of a lower triangle."""
    later, earlier = np.tril_indices(members.shape[1])
    row = members[:, later].ravel()
    return Entries(row, members[:, earlier].ravel(), np.tile(sources, len(members)), np.ones(len(row)))


@dataclass(frozen=True, eq=False)
class Correlation(CorrelationBlock):
    """Each of its `elements` of θ has a prior of its own. By default they are reported one by one."""

    elements: tuple[Parameter, ...]

    @classmethod
    @abstractmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        """With the default priors, or those that `priors` name."""

    @abstractmethod
    def between(self, theta: Floats, first: Floats, second: Floats) -> Floats:
        """The correlation of a group's errors at each of m pairs of times, (m, N)."""

    @abstractmethod
    def arrange(self, times: Floats) -> Groups:
        """The errors at these times."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.elements

    def with_priors(self, priors: Priors) -> Self:
        return self

    def natural(self, theta: Floats) -> Floats:
        if theta.dtype == object:  # the sampler records it for a family's compiled steps, which read none of it
            return theta
        return np.column_stack(list(map(Parameter.natural, self.elements, theta.T)))

    def from_natural(self, natural: Floats) -> Floats:
        return np.column_stack(
            [one.transform.unconstrain(own) for one, own in zip(self.elements, natural.T, strict=True)]
        )

    def log_prior(self, theta: Floats) -> Floats:
        return np.zeros(len(theta))

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        return np.column_stack([one.draw_prior(count, generator) for one in self.elements])

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Those of the elements that the values stand for."""
        pairs = zip(self.elements, self.from_natural(natural).T, strict=True)
        return np.column_stack([one.prior_probability(one.natural(theta)) for one, theta in pairs])

    def describe_priors(self) -> dict[str, str]:
        return {one.name: one.describe_prior() for one in self.elements}

    def pull_back(self, theta: Floats, gradient: Floats) -> Floats:
        """No row by itself depends on a correlation."""
        return np.zeros(len(theta))
