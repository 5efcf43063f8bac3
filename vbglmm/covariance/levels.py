"""What a precision among a term's levels must say. The term's whole precision is K ⊗ Q, with Q that within a level."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers


class Entries(NamedTuple):
    """A lower triangle that is linear in a few weights: (row, column) gains `amount` times weight number `source`."""

    row: Integers
    column: Integers
    source: Integers
    amount: Floats


class LevelPrecision(ABC):
    """K = Σ weights[c] M[c], for constant sparse matrices M. Its `theta` is a batch of the term's part of θ, (N, k).

    `kind` names it in a saved file. `variance` is the diagonal of K⁻¹ for a typical row.
    """

    kind: ClassVar[str]
    variance: float

    @property
    @abstractmethod
    def levels(self) -> int:
        """The size of K."""

    @property
    @abstractmethod
    def entries(self) -> Entries:
        """Those of every M, by level."""

    @abstractmethod
    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """The weights (N, c), and log det K (N,). The sampler records this on object arrays."""

    @abstractmethod
    def state(self) -> dict[str, NDArray[Any]]:
        """What is saved."""

    @classmethod
    @abstractmethod
    def restore(cls, state: Mapping[str, NDArray[Any]]) -> Self:
        """The reverse of `state`."""

    def graph(self) -> sparse.csr_array:
        """Which levels K joins, as a symmetric matrix."""
        row, column = self.entries[:2]
        lower = sparse.csr_array((np.ones(len(row), dtype=bool), (row, column)), (self.levels,) * 2)
        return sparse.csr_array(lower + lower.T)

    def patterns(self) -> list[sparse.csr_array] | None:
        """A matrix for each parameter, whose combinations give every K⁻¹, if the levels are too few to be unlike noise.

        Among more related levels, the way in which their correlation falls off tells them from noise.
        """
        row, column = self.entries[:2]
        return [sparse.csr_array(sparse.identity(self.levels))] if np.array_equal(row, column) else None

    def matrices(self) -> list[sparse.coo_array]:
        """Every M, with both of its triangles."""
        (row, column, source, amount), matrices = self.entries, []
        for own in (source == number for number in range(source.max() + 1)):
            lower = sparse.csr_array((amount[own], (row[own], column[own])), (self.levels,) * 2)
            matrices.append(sparse.coo_array(lower + sparse.tril(lower, -1).T))
        return matrices

    def expand(self, unknowns: Integers) -> Entries:
        """The entries of K ⊗ Q, given the numbers of each level's effects, (levels, u).

        A `source` is a position in the flattened products of the weights and Q, (c, u, u).
        """
        (row, column, source, amount), width, parts = self.entries, unknowns.shape[1], []
        for one, two in np.ndindex(width, width):
            kept = slice(None) if one >= two else row != column
            ends = unknowns[row[kept], one], unknowns[column[kept], two]
            parts.append(
                (np.maximum(*ends), np.minimum(*ends), (source[kept] * width + one) * width + two, amount[kept])
            )
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))
