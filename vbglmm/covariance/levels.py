"""What a precision among a term's levels must say. The term's whole precision is K ⊗ Q, with Q that within a level."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.forecast import Forecast
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import Parameter

State = Mapping[str, NDArray[Any]]


class Entries(NamedTuple):
    """A lower triangle that is linear in a few weights: (row, column) gains `amount` times weight number `source`."""

    row: Integers
    column: Integers
    source: Integers
    amount: Floats

    @classmethod
    def of(cls, matrices: list[sparse.sparray]) -> "Entries":
        """From a symmetric matrix for each weight."""
        lowers = [sparse.coo_array(sparse.tril(matrix)) for matrix in matrices]
        source = np.repeat(np.arange(len(lowers)), [lower.nnz for lower in lowers])
        row, column, amount = (
            np.concatenate(each) for each in zip(*((*own.coords, own.data) for own in lowers), strict=True)
        )
        return cls(row, column, source, amount)

    def matrix(self, weights: Floats, size: int) -> sparse.csr_array:
        """The whole symmetric matrix at these weights, (c,)."""
        return self._symmetric(self.amount * weights[self.source], size)

    def graph(self, size: int) -> sparse.csr_array:
        """Which rows and columns are joined, as a symmetric matrix."""
        return self._symmetric(np.ones(len(self.row), dtype=bool), size)

    def _symmetric(self, values: NDArray[Any], size: int) -> sparse.csr_array:
        """The matrix with a value for each entry, and for its mirror image."""
        is_off = self.row != self.column
        places = np.append(self.row, self.column[is_off]), np.append(self.column, self.row[is_off])
        return sparse.csr_array((np.append(values, values[is_off]), places), (size, size))

    def expand(self, unknowns: Integers) -> "Entries":
        """The entries of this matrix ⊗ Q, given the numbers of each level's effects, (levels, u).

        A `source` is a position in the flattened products of the weights and Q, (c, u, u).
        """
        width = unknowns.shape[1]
        parts = []
        for one, two in np.ndindex(width, width):
            kept = slice(None) if one >= two else self.row != self.column
            ends = unknowns[self.row[kept], one], unknowns[self.column[kept], two]
            source = (self.source[kept] * width + one) * width + two
            parts.append((np.maximum(*ends), np.minimum(*ends), source, self.amount[kept]))
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class LevelPrecision(ABC):
    """K = Σ weights[c] M[c], for constant sparse matrices M. The weights depend on its own `parameters`.

    Its `theta` is a batch of those elements of θ, (N, k). `kind` names it in a saved file. Draws are in units of the
    SD of a typical level.
    """

    kind: ClassVar[str]
    parameters: tuple[Parameter, ...] = field(default=(), kw_only=True)

    @property
    @abstractmethod
    def levels(self) -> int:
        """The size of K."""

    @property
    def hidden(self) -> int:
        """How many of the last levels only serve to make K sparse. Users never see them."""
        return 0

    @property
    def variance(self) -> float:
        """The diagonal of K⁻¹ for a typical row."""
        return 1.0

    def level_variances(self, theta: Floats) -> Floats:
        """The diagonal of K⁻¹ at the levels that users see, over its typical value, on average over `theta`."""
        return np.ones(self.levels - self.hidden)

    @property
    @abstractmethod
    def entries(self) -> Entries:
        """Those of every M, by level."""

    @abstractmethod
    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """The weights (N, c), and log det K (N,). The sampler records this on object arrays."""

    def named_parameters(self, term: str, priors: Priors) -> tuple[Parameter, ...]:
        """Its elements of θ in a term of this name. Each has a prior of its own."""
        return ()

    def with_priors(self, term: str, priors: Priors) -> Self:
        """With its `named_parameters`."""
        parameters = self.named_parameters(term, priors)
        return replace(self, parameters=parameters) if parameters else self

    @abstractmethod
    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        """A draw of all the levels from the prior at each θ, (levels, N)."""

    @abstractmethod
    def state(self) -> dict[str, NDArray[Any]]:
        """What is saved, besides the parameters."""

    @classmethod
    @abstractmethod
    def restore(cls, state: State) -> Self:
        """The reverse of `state`."""

    def graph(self) -> sparse.csr_array:
        """Which levels K joins, as a symmetric matrix."""
        return self.entries.graph(self.levels)

    @property
    def is_banded(self) -> bool:
        """Whether the levels are in an order that is already the best for elimination."""
        return False

    @property
    def ties(self) -> int:
        """About how many pairs of levels K joins."""
        return len(self.entries.row) - self.levels

    def patterns(self) -> list[sparse.csr_array] | None:
        """A matrix for each parameter of the term, if some combination of them may be like the rows' own noise.

        Among many related levels, the way in which their correlation falls off tells them from noise.
        """
        return None


class Extensible(LevelPrecision):
    """A precision whose levels are at *places*, and whose prior extends to any others.

    A place is a row of numbers, such as a group's number and a time. `GroupingSpecification.places` has the fitted
    ones.
    """

    @abstractmethod
    def forecast(self, places: Floats, theta: Floats) -> Forecast:
        """For each of some places that are not levels. They may repeat."""

    @abstractmethod
    def innovations(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        """Joint draws, (n, N), of what the `forecast` leaves at distinct places."""

    @abstractmethod
    def draw_at(self, places: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        """Joint draws from the prior, (n, N), at any distinct places."""
