"""The log-likelihood of the rows, and its gradient in the unknowns α and in θ.

It runs the family's compiled kernel and steps by their addresses. So the sampler needs to know no family, and never
leaves compiled code.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.coupled_rows import CoupledRows
from vbglmm.families.kernels import CURVATURE, ETA, EXTRAS, SLOPE, VALUE, terms
from vbglmm.families.prototypes import Prototypes
from vbglmm.model import Model
from vbglmm.model.coupled import family_coefficients
from vbglmm.sampler.coupled_rows import coupled_log_likelihood
from vbglmm.sampler.elimination import UNKNOWN, UNKNOWN_ADJOINT
from vbglmm.sampler.family_parameters import (
    PackedPrototypes,
    PrototypeWork,
    chain_rows,
    new_prototype_work,
    no_prototypes,
    pack_prototypes,
    prepare_rows,
)
from vbglmm.sampler.tape import Recorder, Symbols

_DENSE = 0.2  # a column this full costs less with vector instructions than by index


class PackedColumns(NamedTuple):
    """η = offset + Σₖ dense[k] α[dense_index[k]] + Σₖ slots[k] α[slot_index[k]], for n rows.

    `offset`, (1, ·), and `dense`, (·, ·), are padded to whole lanes. A row's other entries fill its first `slots`,
    (·, n), and any slots that it has to spare are zero.
    """

    offset: Floats
    dense: Floats
    dense_index: Integers
    slots: Floats
    slot_index: Integers


class PackedRows(NamedTuple):
    """All that the log-likelihood reads.

    Attributes:
        length: The number of rows.
        columns: The predictor η, plus the part of the kernel's shift that depends on no parameter.
        address: That of the family's kernel.
        constant: The sum of the terms that depend on neither η nor any parameter.
        auxiliary: Where the tape holds the family's elements of θ.
        prototypes: How the family's parameters enter. It is empty for a family that has none.
        places: If a row has several predictors, where each is among those of its likelihood. η then has them in turn.
    """

    length: int
    columns: PackedColumns
    address: int
    constant: float
    auxiliary: Integers
    prototypes: PackedPrototypes
    places: Integers


class RowWork(NamedTuple):
    """One chain's arrays. `by_row` has η and the kernel's outputs, as in `kernels.py`, and `fields` what it reads.

    Both are padded to whole lanes, which load faster than any number of rows does.
    """

    by_row: Floats
    fields: Floats
    prototypes: PrototypeWork
    coupled: CoupledRows


class Likelihood(ABC):
    """A model's log-likelihood, as compiled code reads it."""

    rows: PackedRows

    @abstractmethod
    def new_work(self) -> RowWork:
        """The arrays for one chain."""

    def at(self, work: RowWork, registers: Floats, unknowns: Floats) -> tuple[float, Floats]:
        """The log-likelihood at one α and the tape's θ, with each row's slope in η and its curvature, (2, n)."""
        vectors = np.zeros((4, len(unknowns)))
        vectors[UNKNOWN] = unknowns
        value = log_likelihood(self.rows, work, registers, vectors)
        return value, work.by_row[[SLOPE, CURVATURE], : self.rows.length]


class LogLikelihood(Likelihood):
    """The log-likelihood of a model's rows, whose predictor is offset + columns @ α.

    `theta`, (1, d), holds the symbols of the `recorder`, on which the family's coefficients are recorded.
    """

    def __init__(
        self, model: Model, columns: sparse.csr_array, offset: Floats, recorder: Recorder, theta: Symbols
    ) -> None:
        family, variance = model.parameters.family, model.parameters.variance
        of_family = theta[:, variance.auxiliary_span]
        auxiliary = np.array([recorder.column(element) for element in of_family[0]], np.intp)

        # The rows at any θ give the kernel, and fields for the spare lanes at which it is finite.
        typical = variance.auxiliary_values(variance.typical()[None])[:, 0]
        rows = family.rows(model.response, typical)
        self._fields = np.pad(rows.data, ((0, 0), (0, -model.rows % LANES)), "edge")
        self._extras = rows.extras

        arranged = family.arrange(model.response)
        if isinstance(arranged, Prototypes) and len(auxiliary):
            prototypes = pack_prototypes(arranged, [*map(recorder.column, family_coefficients(variance, theta)[0])])
            shift = arranged.shift
            constant = arranged.fixed_constant
        else:
            prototypes = no_prototypes()
            shift = rows.shift
            constant = float(family.constant(model.response)[0].sum())
        packed = pack_columns(columns, offset + shift)
        self.rows = PackedRows(model.rows, packed, rows.address, constant, auxiliary, prototypes, np.empty(0, np.int64))

    def new_work(self) -> RowWork:
        """Chains share their fields if nothing rewrites them."""
        by_row = np.zeros((EXTRAS + self._extras, self._fields.shape[1]))
        fields = self._fields.copy() if len(self.rows.auxiliary) else self._fields
        by_prototype = new_prototype_work(self.rows.prototypes, len(fields), self._extras)
        return RowWork(by_row, fields, by_prototype, CoupledRows.none())


def pack_columns(columns: sparse.csr_array, offset: Floats) -> PackedColumns:
    count, size = columns.shape
    padding = (0, 0), (0, -count % LANES)
    is_dense = np.bincount(columns.indices, minlength=size) > _DENSE * count
    dense = np.ascontiguousarray(np.pad(columns[:, is_dense].T.toarray(), padding))

    rest = columns[:, ~is_dense]
    row = np.repeat(np.arange(count), np.diff(rest.indptr))
    slot = np.arange(rest.nnz) - rest.indptr[row]
    slots = np.zeros((slot.max(initial=-1) + 1, count))
    slots[slot, row] = rest.data
    slot_index = np.zeros(slots.shape, np.int32)
    slot_index[slot, row] = np.flatnonzero(~is_dense)[rest.indices]
    return PackedColumns(np.pad(offset[None], padding), dense, np.flatnonzero(is_dense), slots, slot_index)


@called
def _predict(columns: PackedColumns, vectors: Floats, by_row: Floats) -> None:
    """Fill in each row's η."""
    offset, dense, dense_index, slots, slot_index = columns
    for first in range(0, by_row.shape[1], LANES):
        eta = load(offset, 0, first)
        for column in range(len(dense)):
            eta += vectors[UNKNOWN, at(dense_index[column])] * load(dense, column, first)
        store(by_row, ETA, first, eta)
    for slot in range(len(slots)):
        for row in range(slots.shape[1]):
            by_row[ETA, row] += slots[slot, row] * vectors[UNKNOWN, at(slot_index[slot, row])]


@called
def _gather_gradient(columns: PackedColumns, vectors: Floats, by_row: Floats) -> None:
    """Fill in the gradient in α, from each row's slope in η."""
    _, dense, dense_index, slots, slot_index = columns
    for unknown in range(vectors.shape[1]):
        vectors[UNKNOWN_ADJOINT, unknown] = 0.0
    for column in range(len(dense)):
        total = spread(0.0)
        for first in range(0, by_row.shape[1], LANES):
            total += load(by_row, SLOPE, first) * load(dense, column, first)
        vectors[UNKNOWN_ADJOINT, dense_index[column]] = add_up(total)
    for slot in range(len(slots)):
        # A run of rows with one unknown is summed apart, or else each row would wait for the last one's store.
        index = slot_index[slot, 0]
        run = 0.0
        for row in range(slots.shape[1]):
            if slot_index[slot, row] != index:
                vectors[UNKNOWN_ADJOINT, at(index)] += run
                index = slot_index[slot, row]
                run = 0.0
            run += slots[slot, row] * by_row[SLOPE, row]
        vectors[UNKNOWN_ADJOINT, at(index)] += run


@called
def _evaluate(address: int, length: int, fields: Floats, by_row: Floats) -> float:
    """Fill in the kernel's outputs, and return the sum of its values over the first `length` rows."""
    for first in range(0, by_row.shape[1], LANES):
        results = terms(address, load(by_row, ETA, first), select(fields, first, LANES))
        store(by_row, VALUE, first, results[0])
        store(by_row, SLOPE, first, results[1])
        store(by_row, CURVATURE, first, results[2])
        for line in range(EXTRAS, len(by_row)):
            store(by_row, line, first, results[line - VALUE])
    for spare in range(length, by_row.shape[1]):
        by_row[VALUE, spare] = 0.0
        by_row[SLOPE, spare] = 0.0
    total = spread(0.0)
    for first in range(0, by_row.shape[1], LANES):
        total += load(by_row, VALUE, first)
    return add_up(total)


@bare_kernel
def log_likelihood(rows: PackedRows, work: RowWork, registers: Floats, vectors: Floats) -> float:
    """The log-likelihood at the α in `vectors`, where its gradient is left. That in θ joins the tape's adjoints."""
    length, columns, address, value, auxiliary, prototypes, places = rows
    by_row, fields, by_prototype, coupled = work
    _predict(columns, vectors, by_row)
    if len(places):
        value += coupled_log_likelihood(length, places, prototypes, coupled, registers, by_row)
    elif len(auxiliary):
        value += prepare_rows(prototypes, by_prototype, registers, by_row, fields)
        value += _evaluate(address, length, fields, by_row)
        chain_rows(prototypes, by_prototype, registers, by_row)
    else:
        value += _evaluate(address, length, fields, by_row)
    _gather_gradient(columns, vectors, by_row)
    return value
