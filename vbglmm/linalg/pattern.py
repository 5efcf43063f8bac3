"""Where the precision of α = (b, β) and its Cholesky factor can be nonzero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Integers


@dataclass(frozen=True)
class Pattern:
    """A lower triangle in compressed columns, closed under elimination: it holds A, its factor L, and A⁻¹ alike.

    A matrix is then just an array of values, one for each of `indices`. Rows are sorted within a column, so the
    diagonal comes first.

    The unknowns are the effects of the factors numbered in `order`, level by level, and then β. The first is the lead
    factor, whose levels are independent of one another given the rest. `shapes` has each factor's (levels, effects a
    level), in the formula's order. Columns from `tail` on are full.
    """

    indptr: Integers
    indices: Integers
    tail: int
    order: tuple[int, ...]
    shapes: tuple[tuple[int, int], ...]

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def lead_shape(self) -> tuple[int, int]:
        return self.shapes[self.order[0]] if self.order else (0, 0)

    @property
    def lead_size(self) -> int:
        """The number of unknowns of the lead factor. Those after it are called trailing."""
        return self.lead_shape[0] * self.lead_shape[1]

    @cached_property
    def spans(self) -> list[slice]:
        """Each factor's unknowns, in the formula's order."""
        spans, start = {}, 0
        for number in self.order:
            spans[number] = slice(start, start := start + self.shapes[number][0] * self.shapes[number][1])
        return [spans[number] for number in range(len(self.order))]

    @cached_property
    def fixed_span(self) -> slice:
        """The unknowns that are β."""
        return slice(sum(levels * width for levels, width in self.shapes), self.size)

    def block_positions(self, start: int, levels: int, width: int) -> Integers:
        """Where the diagonal blocks from unknown `start` on are stored: (levels, width, width), symmetric."""
        row, column = np.indices((width, width), dtype=self.indptr.dtype)
        first = self.indptr[start : start + levels * width].reshape(levels, width)
        return first[:, np.minimum(row, column)] + np.abs(row - column)

    @cached_property
    def factor_positions(self) -> list[Integers]:
        """`block_positions` of each factor, in the formula's order."""
        return [self.block_positions(span.start, *shape) for span, shape in zip(self.spans, self.shapes, strict=True)]

    @cached_property
    def fixed_positions(self) -> Integers:
        """Where the (p, p) block of β is stored."""
        return np.asarray(self.block_positions(self.fixed_span.start, 1, self.size - self.fixed_span.start)[0])
