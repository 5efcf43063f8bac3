"""From terms to the columns of a model matrix: which there are, and what they are called."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, combinations, count, product

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import FormulaError
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.parse.terms import prefixed
from vbglmm.formula.syntax import Node, Product, brief

_MAX_FACTORS = 10


@dataclass(frozen=True)
class ColumnBlock:
    """Columns that are every product of one column from each variable, the first variable changing fastest.

    Each variable comes with whether it is reduced: a factor coded by contrasts, not by a column a level. The
    columns belong to the `predictor` of that name.
    """

    term: str
    parts: tuple[tuple[Covariate, bool], ...]
    predictor: str = ""

    @property
    def size(self) -> int:
        """The number of columns."""
        return math.prod(variable.size(reduced) for variable, reduced in self.parts)

    def names(self) -> list[str]:
        """The columns' names."""
        products = _products([part.names(reduced) for part, reduced in self.parts])
        return [prefixed(self.predictor, ":".join(each) or "Intercept") for each in products]

    def fields(self) -> list[str]:
        """Each column's levels, without the variables' names."""
        fields = _products([part.fields(reduced) for part, reduced in self.parts])
        return [", ".join(filter(None, each)) for each in fields]

    def at(self, levels: Mapping[Covariate, Integers], count: int) -> Floats:
        """The columns of a block of factors alone, in `count` rows that have these levels."""
        columns = np.ones((count, 1))
        for variable, reduced in self.parts:
            places, values = variable.coding(reduced)
            if values is None:
                values = (places == np.arange(variable.size(reduced))).astype(float)
            columns = (values[levels[variable], :, None] * columns[:, None]).reshape(count, -1)
        return columns


@dataclass(frozen=True)
class Term:
    """A term's columns in its matrix. `labels` gives each one's levels ("b", "b, v") or its number in a basis."""

    columns: tuple[int, ...]
    categorical: bool
    labels: tuple[str, ...]


@dataclass(frozen=True)
class ColumnLayout:
    """The columns of the blocks side by side, less the `dropped` ones.

    `null_space`, (size, dropped), has for each dropped column the combination of columns that is zero in the fitted
    rows. It is None if none was dropped, or if a saved fit does not say.
    """

    blocks: tuple[ColumnBlock, ...]
    dropped: tuple[int, ...] = ()
    null_space: sparse.csr_array | None = field(default=None, compare=False, repr=False)

    @property
    def size(self) -> int:
        """The number of columns before any is dropped."""
        return sum(block.size for block in self.blocks)

    @cached_property
    def kept(self) -> list[int]:
        """The positions of the columns that stay."""
        return sorted(set(range(self.size)) - set(self.dropped))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the columns that stay."""
        every = [name for block in self.blocks for name in block.names()]
        return tuple(every[position] for position in self.kept)

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The name of the predictor of each column that stays."""
        every = [block.predictor for block in self.blocks for _ in range(block.size)]
        return tuple(every[position] for position in self.kept)

    def within(self, predictor: str) -> "ColumnLayout":
        """The same columns, in the predictor of this name."""
        return replace(self, blocks=tuple(replace(block, predictor=predictor) for block in self.blocks))

    def of_predictor(self, predictor: str) -> "ColumnLayout":
        """Those of its columns that one predictor has."""
        is_own = np.repeat([block.predictor == predictor for block in self.blocks], [own.size for own in self.blocks])
        blocks = tuple(block for block in self.blocks if block.predictor == predictor)
        own_dropped = [number for number, position in enumerate(self.dropped) if is_own[position]]
        if not own_dropped or self.null_space is None:
            return ColumnLayout(blocks)
        dropped = tuple(int(is_own[: self.dropped[number]].sum()) for number in own_dropped)
        return ColumnLayout(blocks, dropped, self.null_space[np.flatnonzero(is_own)][:, own_dropped])


def side_by_side(layouts: Sequence[ColumnLayout]) -> ColumnLayout:
    """One layout with the columns of them all."""
    if len(layouts) == 1:
        return layouts[0]
    blocks = tuple(block for layout in layouts for block in layout.blocks)
    starts = accumulate((layout.size for layout in layouts), initial=0)
    dropped = tuple(start + own for start, layout in zip(starts, layouts, strict=False) for own in layout.dropped)
    if not dropped:
        return ColumnLayout(blocks)
    spaces = [sparse.csr_array((own.size, 0)) if own.null_space is None else own.null_space for own in layouts]
    return ColumnLayout(blocks, dropped, sparse.csr_array(sparse.block_diag(spaces, format="csr")))


def terms_of(layouts: Sequence[ColumnLayout]) -> dict[str, Term]:
    """The terms that have columns, by name, in the matrix that has the layouts side by side."""
    columns: dict[str, list[tuple[int, bool, str]]] = {}
    positions = count()
    for layout in layouts:
        every = [(block, label) for block in layout.blocks for label in block.fields()]
        for block, label in (every[kept] for kept in layout.kept):
            categorical = any(variable.levels is not None for variable, _ in block.parts)
            name = prefixed(block.predictor, block.term)
            columns.setdefault(name, []).append((next(positions), categorical, label))
    return {
        name: Term(tuple(each[0] for each in own), any(each[1] for each in own), tuple(each[2] for each in own))
        for name, own in columns.items()
    }


def _products(choices: Sequence[Sequence[str]]) -> Iterator[tuple[str, ...]]:
    return (each[::-1] for each in product(*reversed(choices)))


def lay_out(terms: Sequence[Product], variables: Mapping[Node, Covariate]) -> ColumnLayout:
    """Code each term by the columns that earlier terms do not already span, as formulaic does.

    A term spans one piece for each subset of its factors, with those factors reduced and the others left out. The
    pieces that are new are kept. Two that differ only by a reduced factor merge into one where that factor is full.
    """
    blocks, spanned = [], set()
    for term in terms:
        name = ":".join(node.name for node in term) or "Intercept"
        factors = [node for node in term if variables[node].levels is not None]
        if len(factors) > _MAX_FACTORS:
            raise FormulaError(f"The term {brief(name)} crosses more than {_MAX_FACTORS} factors, which is too many.")
        numeric = frozenset(term).difference(factors)
        pieces: list[dict[Node, bool]] = []
        for subset in (each for size in range(len(factors) + 1) for each in combinations(factors, size)):
            if (key := numeric.union(subset)) not in spanned:
                spanned.add(key)
                _absorb(pieces, {node: node in subset for node in term if node in key})
        for piece in pieces:
            blocks.append(ColumnBlock(name, tuple((variables[node], reduced) for node, reduced in piece.items())))
    return ColumnLayout(tuple(blocks))


def _absorb(pieces: list[dict[Node, bool]], new: dict[Node, bool]) -> None:
    for old in pieces:
        if len(old) == len(new) - 1 and old.items() <= new.items():
            (extra,) = new.keys() - old.keys()
            if new[extra]:
                pieces.remove(old)
                _absorb(pieces, {**new, extra: False})
                return
    pieces.append(new)
