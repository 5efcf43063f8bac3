"""What inference and prediction may ask about a Gaussian over α = (b, β) with a sparse precision A."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.pattern import Pattern


class NotPositiveDefiniteError(ArithmeticError):
    """A precision cannot be factorised. Inference catches this and takes a shorter step."""


class Factorization(ABC):
    """N(0, A⁻¹), with A held in whatever form its solver chose. `kind` names that form in a saved file."""

    kind: ClassVar[str]
    pattern: Pattern

    @property
    @abstractmethod
    def scales(self) -> Floats:
        """For each unknown, 1 / its SD given the later unknowns. Their squares multiply to det A."""

    @property
    @abstractmethod
    def log_scales(self) -> Floats:
        """The logs of `scales`."""

    def log_determinant(self, unknowns: slice = slice(None)) -> float:
        """log det of the precision of a run of unknowns, given those after it. By default, log det A."""
        return 2.0 * float(self.log_scales[unknowns].sum())

    @abstractmethod
    def step(self, gradient: Floats, start: int = 0) -> tuple[Floats, float]:
        """A⁻¹ gradient, and the squared length of its part from `start` on, under that part's marginal precision."""

    def solve(self, vector: Floats) -> Floats:
        """A⁻¹ vector."""
        return self.step(vector)[0]

    @abstractmethod
    def solve_given_fixed(self, matrix: Floats) -> Floats:
        """The effects' covariance given β, which is the inverse of their block of A, times a matrix (effects, n)."""

    @abstractmethod
    def sample(self, normal: Floats, given_fixed: bool = False) -> Floats:
        """Draws of N(0, A⁻¹), from standard normals of shape (size,) or (size, n).

        With `given_fixed`, β's rows are values of β, which stay, and the effects are drawn given them. A zero in place
        of a normal leaves that unknown at its mean given the later ones.
        """

    @abstractmethod
    def inverse(self) -> Floats:
        """The selected inverse: the entries of A⁻¹ on the pattern."""

    @abstractmethod
    def row_variances(self, rows: sparse.csr_array, inverse: Floats) -> Floats:
        """cᵀA⁻¹c for each row c, whether or not it lies on the pattern. `inverse` is the selected inverse."""

    @property
    @abstractmethod
    def lead_roots(self) -> Floats:
        """Values on the pattern, in which each lead level's diagonal block is the lower root of its block of A."""

    @abstractmethod
    def fixed_precision_root(self) -> Floats:
        """The lower triangular F, (p, p), with F Fᵀ the marginal precision of β."""

    @abstractmethod
    def fixed_root(self) -> Floats:
        """F⁻ᵀ, the root of the covariance of β that `sample` applies to β's normals."""

    @abstractmethod
    def with_fixed(self, precision_root: Floats) -> Self:
        """The same distribution of the effects given β, with another F."""

    @classmethod
    @abstractmethod
    def join(cls, pattern: Pattern, pieces: Sequence[Self], unknowns: Sequence[Integers]) -> Self:
        """One from pieces that meet only in β, and agree on it. The other arguments are those of `Pattern.join`."""

    @abstractmethod
    def state(self) -> Floats:
        """All that `restore` needs, as one vector whose length depends only on the pattern."""

    @classmethod
    @abstractmethod
    def restore(cls, pattern: Pattern, state: Floats) -> Self:
        """The reverse of `state`. Raises ValueError if the state does not suit the pattern."""


def lead_covariances(factorizations: Sequence[Factorization]) -> Floats:
    """Each lead level's covariance given the trailing unknowns, (K, levels, u, u), under K Gaussians on one pattern."""
    positions = factorizations[0].pattern.lead_positions
    blocks = np.array([each.lead_roots.take(positions) for each in factorizations])
    if blocks.shape[-1] <= 1:
        return 1.0 / np.square(blocks)
    inverses = invert_lower_batch(blocks.reshape(-1, *blocks.shape[2:])).transpose(1, 2, 0)
    return np.ascontiguousarray(np.einsum("kin,kjn->ijn", inverses, inverses).transpose(2, 0, 1)).reshape(blocks.shape)


class Solver(ABC):
    """Factorises any number of precisions that share a pattern. One solver serves one thread at a time."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def __reduce__(self) -> tuple[type["Solver"], tuple[Pattern]]:
        """A library's state cannot be pickled, so a copy starts again from the pattern."""
        return type(self), (self.pattern,)

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the seconds that a factorization and its selected inverse take, from sizes alone."""

    @abstractmethod
    def factorize(self, values: Floats, resolved: bool = False) -> Factorization:
        """From a precision's values on the pattern, which may be overwritten. Raises `NotPositiveDefiniteError`.

        If the result must be `resolved`, it also raises where rounding error would be most of a trailing scale.
        """
