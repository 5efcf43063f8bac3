"""Where the precision of α = (b, β) and its selected inverse are held."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats, Integers


def bordered(indptr: Integers, indices: Integers) -> tuple[Integers, Integers, Integers]:
    """A lower triangle with a full last row added: its `indptr` and `indices`, and the positions of the old entries."""
    size = len(indptr) - 1
    entries = len(indices) + size + 1
    inner = np.arange(len(indices)) + np.repeat(np.arange(size), np.diff(indptr))
    rows = np.full(entries, size)
    rows[inner] = indices
    return np.append(indptr + np.arange(size + 1), entries).astype(np.int64), rows, inner


@dataclass(frozen=True)
class Pattern:
    """A lower triangle in compressed columns, closed under elimination: it holds A, its root and A⁻¹ alike.

    A matrix is then just an array of values, one for each of `indices`. Rows are sorted within a column, so the
    diagonal comes first.

    The unknowns are the effects of the factors numbered in `order`, level by level, and then β. The first is the lead
    factor, whose levels are independent of one another given the rest. `shapes` has each factor's (levels, effects a
    level), in the formula's order. Columns from `tail` on are full.

    A model with related levels may lack a lead, and has `places`: the effect that would come k-th is unknown number
    places[k]. They leave the lead factor where it is, and a level's effects together.
    """

    indptr: Integers
    indices: Integers
    tail: int
    order: tuple[int, ...]
    shapes: tuple[tuple[int, int], ...]
    has_lead: bool = True
    places: Integers | None = None

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def entries(self) -> int:
        """The length of a matrix's values."""
        return len(self.indices)

    @cached_property
    def lead(self) -> int | None:
        """The number of the lead factor, if there is one."""
        return self.order[0] if self.order and self.has_lead else None

    @cached_property
    def lead_shape(self) -> tuple[int, int]:
        return (0, 0) if self.lead is None else self.shapes[self.lead]

    @cached_property
    def lead_size(self) -> int:
        """The number of unknowns of the lead factor. Those after it are called trailing."""
        return self.lead_shape[0] * self.lead_shape[1]

    @cached_property
    def sparse_work(self) -> float:
        """The squared lengths of the columns between the lead's and the tail, to which their cost is proportional."""
        lengths = np.diff(self.indptr[self.lead_size : self.tail + 1]).astype(float)
        return float(lengths @ lengths)

    @cached_property
    def spans(self) -> list[slice | Integers]:
        """Each factor's unknowns, in the formula's order."""
        return [run if self.places is None else self.places[run] for run in self._runs]

    def unknowns(self, number: int) -> Integers:
        """The numbers of a factor's unknowns, (levels, u)."""
        return np.arange(self.size)[self.spans[number]].reshape(self.shapes[number])

    @cached_property
    def _runs(self) -> list[slice]:
        spans, start = {}, 0
        for number in self.order:
            spans[number] = slice(start, start := start + self.shapes[number][0] * self.shapes[number][1])
        return [spans[number] for number in range(len(self.order))]

    @cached_property
    def fixed_span(self) -> slice:
        """The unknowns that are β."""
        return slice(sum(levels * width for levels, width in self.shapes), self.size)

    def locate(self, rows: Integers, columns: Integers) -> Integers:
        """Where some entries of the lower triangle are stored. They must be on the pattern."""
        from vbglmm.linalg.direct.kernels import locate_all  # keeps Numba out of `import vbglmm`

        return locate_all(self.indptr, self.indices, rows.astype(np.int64), columns.astype(np.int64))

    def _block_positions(self, span: slice | Integers, levels: int, width: int) -> Integers:
        """Where the diagonal blocks of some unknowns are stored: (levels, width, width), symmetric."""
        column = np.arange(width, dtype=self.indptr.dtype)
        row = column[:, None]
        first = self.indptr[span].reshape(levels, width)
        return first[:, np.minimum(row, column)] + np.abs(row - column)

    @cached_property
    def level_positions(self) -> list[Integers]:
        """Where each factor's diagonal blocks are stored, in the formula's order."""
        return [self._block_positions(span, *shape) for span, shape in zip(self.spans, self.shapes, strict=True)]

    @property
    def lead_positions(self) -> Integers:
        return self._block_positions(slice(0), 0, 0) if self.lead is None else self.level_positions[self.lead]

    @cached_property
    def fixed_positions(self) -> Integers:
        """Where the (p, p) block of β is stored."""
        return np.asarray(self._block_positions(self.fixed_span, 1, self.size - self.fixed_span.start)[0])

    def diagonal(self, values: Floats, start: int = 0) -> Floats:
        """A matrix's diagonal, from unknown `start` on."""
        return values.take(self.indptr[start:-1])

    def level_blocks(self, values: Floats, number: int) -> Floats:
        """A symmetric matrix's block for each level of factor `number`, (levels, u, u)."""
        return values[self.level_positions[number]]

    def fixed_block(self, values: Floats) -> Floats:
        """A symmetric matrix's block for β, (p, p)."""
        return values[self.fixed_positions]

    def plus_blocks(self, values: Floats, by_factor: Sequence[Floats | None], fixed: Floats) -> Floats:
        """A new matrix, with a symmetric (u, u) block added for every level of some factors, and a (p, p) one for β."""
        values = values.copy()
        # An entry off the diagonal is named twice, and NumPy then adds to it once.
        for positions, block in zip(self.level_positions, by_factor, strict=True):
            if block is not None:
                values[positions] += block
        values[self.fixed_positions] += fixed
        return values

    @classmethod
    def join(
        cls, pieces: Sequence["Pattern"], levels: Sequence[Sequence[Integers]]
    ) -> tuple["Pattern", list[Integers]]:
        """The pattern of pieces that meet only in β, and the numbers in it of each piece's unknowns.

        levels[k][f] numbers piece k's levels of factor f among all of them, in rising order. As β comes last, each
        column of the whole is a column of one piece.
        """
        order, fixed = pieces[0].order, pieces[0].size - pieces[0].fixed_span.start
        shapes = tuple((sum(len(own[f]) for own in levels), width) for f, (_, width) in enumerate(pieces[0].shapes))
        effects = sum(count * width for count, width in shapes)
        counts, unknowns = np.zeros(effects + fixed + 1, np.int64), []
        spans = cls(counts, np.empty(0, np.int32), effects, order, shapes)._runs
        for piece, own in zip(pieces, levels, strict=True):
            parts = (spans[f].start + own[f][:, None] * shapes[f][1] + np.arange(shapes[f][1]) for f in order)
            unknowns.append(np.concatenate([*(part.ravel() for part in parts), effects + np.arange(fixed)]))
            counts[unknowns[-1] + 1] = np.diff(piece.indptr)
        whole = cls(
            np.cumsum(counts).astype(np.int32),
            np.empty(counts.sum(), np.int32),
            effects,
            order,
            shapes,
            pieces[0].has_lead,
        )
        for piece, columns in zip(pieces, unknowns, strict=True):
            whole.indices[whole.positions_of(piece, columns)] = columns[piece.indices]
        return whole, unknowns

    def positions_of(self, piece: "Pattern", unknowns: Integers) -> Integers:
        """Where the entries of a piece are stored, after `join`."""
        shifts = self.indptr[unknowns] - piece.indptr[:-1]
        return np.asarray(np.repeat(shifts, np.diff(piece.indptr)) + np.arange(piece.entries))

    def state(self) -> tuple[dict[str, Any], dict[str, Integers]]:
        """What JSON can carry, and the arrays."""
        plain = {"tail": self.tail, "order": self.order, "shapes": self.shapes}
        plain |= {"has_lead": self.has_lead, "has_places": self.places is not None}
        arrays = {"indptr": self.indptr, "indices": self.indices}
        return plain, arrays if self.places is None else arrays | {"places": self.places}

    @classmethod
    def restore(cls, plain: Mapping[str, Any], read: Callable[[str, int, int | None], Integers], p: int) -> "Pattern":
        """The reverse of `state`. read(name, limit, length) gives an array of whole numbers below that limit."""
        shapes = tuple((int(levels), int(width)) for levels, width in plain["shapes"])
        size = p + sum(levels * width for levels, width in shapes)
        indices = read("indices", size, None)
        indptr = read("indptr", len(indices) + 1, size + 1)
        if indptr[-1] != len(indices) or not np.array_equal(indices[indptr[:-1]], np.arange(size)):
            raise ValueError("its sparse pattern lacks a diagonal")
        places = read("places", size - p, size - p) if plain.get("has_places") else None
        has_lead = bool(plain.get("has_lead", True))
        return cls(indptr, indices, int(plain["tail"]), tuple(plain["order"]), shapes, has_lead, places)
