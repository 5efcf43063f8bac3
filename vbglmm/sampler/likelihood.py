"""The log-likelihood of the rows, and its gradient in the unknowns α and in θ.

A family with parameters of its own says in NumPy how its kernel's fields depend on them. The compiled density calls
back for that, so the sampler needs to know no family. Without such parameters it never leaves compiled code.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._jit.addresses import select
from vbglmm._jit.compiling import at, bare_kernel, called
from vbglmm._jit.lanes import LANES, add_up, load, spread, store
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.kernels import CURVATURE, ETA, EXTRAS, SLOPE, VALUE, terms
from vbglmm.model import Model
from vbglmm.sampler import tape
from vbglmm.sampler.elimination import UNKNOWN, UNKNOWN_ADJOINT

_DENSE = 0.2  # a column this full costs less with vector instructions than by index
_Callback = ctypes.CFUNCTYPE(ctypes.c_double)


class PackedRows(NamedTuple):
    """η = offset + Σₖ dense[k] α[dense_index[k]] + Σₖ slots[k] α[slot_index[k]], with the first two in whole lanes.

    The tape's values numbered `auxiliary` are the family's elements of θ. If there are none, its kernel is at
    `address` and reads `fields`, and `offset` includes its shift.
    """

    length: int
    offset: Floats
    dense: Floats
    dense_index: Integers
    slots: Floats
    slot_index: Integers
    auxiliary: Integers
    address: int
    fields: Floats


class RowWork(NamedTuple):
    """One chain's arrays. `call_family` returns the log-likelihood at the η in `by_row` and the θ in `auxiliary`.

    It fills in each row's slope and curvature, and replaces that θ with the gradient in it.
    """

    by_row: Floats
    auxiliary: Floats
    call_family: Any


class LogLikelihood:
    """That of a model's rows, whose predictor is offset + columns @ α. `auxiliary` is as in `PackedRows`."""

    def __init__(self, model: Model, columns: sparse.csr_array, offset: Floats, auxiliary: list[int]) -> None:
        self._model, (count, size) = model, columns.shape
        self.errors: list[Exception] = []  # those in a callback, which compiled code cannot pass on
        is_dense = np.bincount(columns.indices, minlength=size) > _DENSE * count
        dense = np.zeros((1 + is_dense.sum(), -(-count // LANES) * LANES))
        dense[0, :count], dense[1:, :count] = offset, columns[:, is_dense].T.toarray()
        rest = columns[:, ~is_dense]
        row = np.repeat(np.arange(count), np.diff(rest.indptr))
        slot = np.arange(rest.nnz) - rest.indptr[row]
        slots = np.zeros((slot.max(initial=-1) + 1, count))
        slot_index = np.zeros(slots.shape, np.int32)
        slots[slot, row], slot_index[slot, row] = rest.data, np.flatnonzero(~is_dense)[rest.indices]
        address, fields = -1, np.zeros((0, 0))
        if not auxiliary:
            rows = model.parameters.family.rows(model.response)
            address, fields = rows.address, np.pad(rows.data, ((0, 0), (0, -count % LANES)), "edge")
            dense[0, :count] += rows.shift
        places = np.array(auxiliary, np.int64)
        self.rows = PackedRows(
            count, dense[:1], dense[1:], np.flatnonzero(is_dense), slots, slot_index, places, address, fields
        )

    def new_work(self) -> RowWork:
        by_row, auxiliary = np.zeros((EXTRAS, self.rows.offset.size)), np.zeros(len(self.rows.auxiliary))
        used = by_row[:, : self.rows.length]

        def call_family() -> float:
            try:
                with np.errstate(all="ignore"):  # a NaN is a divergence
                    return self._ask_family(used, auxiliary)
            except Exception as error:
                self.errors.append(error)
                return np.nan

        return RowWork(by_row, auxiliary, _Callback(call_family))

    def _ask_family(self, by_row: Floats, theta: Floats) -> float:
        family, variance, response = (
            self._model.parameters.family,
            self._model.parameters.variance,
            self._model.response,
        )
        whole = np.zeros((1, len(variance.names)))
        whole[0, variance.auxiliary_span] = theta
        auxiliary = variance.auxiliary_values(whole)[:, 0]
        rows = family.rows(response, auxiliary)
        results = rows.at(by_row[ETA] + rows.shift)
        by_row[SLOPE], by_row[CURVATURE] = results[1], results[2]
        constant, gradient = family.constant(response, auxiliary)
        results[2] = results[1]  # puts the slope next to the extras
        gradient = np.add(gradient, family.chain(response, auxiliary, results[2:].T))
        theta[:] = variance.auxiliary_gradient(whole[0], gradient)
        return float(results[0].sum() + constant.sum())

    def at(self, work: RowWork, registers: Floats, unknowns: Floats) -> tuple[float, Floats]:
        """The log-likelihood at one α and the tape's θ, with each row's slope in η and its curvature, (2, n)."""
        vectors = np.zeros((4, len(unknowns)))
        vectors[UNKNOWN] = unknowns
        value = log_likelihood(self.rows, work, registers, vectors)
        return value, work.by_row[[SLOPE, CURVATURE], : self.rows.length]


@called
def _predict(rows: PackedRows, vectors: Floats, work: Floats) -> None:
    for j in range(0, work.shape[1], LANES):
        eta = load(rows.offset, 0, j)
        for k in range(len(rows.dense)):
            eta = eta + vectors[UNKNOWN, at(rows.dense_index[k])] * load(rows.dense, k, j)
        store(work, ETA, j, eta)
    for k in range(len(rows.slots)):
        for j in range(rows.length):
            work[ETA, j] += rows.slots[k, j] * vectors[UNKNOWN, at(rows.slot_index[k, j])]


@called
def _gather_gradient(rows: PackedRows, vectors: Floats, work: Floats) -> None:
    for k in range(vectors.shape[1]):
        vectors[UNKNOWN_ADJOINT, k] = 0.0
    for k in range(len(rows.dense)):
        total = spread(0.0)
        for j in range(0, work.shape[1], LANES):
            total = total + load(work, SLOPE, j) * load(rows.dense, k, j)
        vectors[UNKNOWN_ADJOINT, rows.dense_index[k]] = add_up(total)
    for k in range(len(rows.slots)):
        index, run = rows.slot_index[k, 0], 0.0
        for j in range(rows.length):  # sorted rows would each wait for the last one's store
            if rows.slot_index[k, j] != index:
                vectors[UNKNOWN_ADJOINT, at(index)] += run
                index, run = rows.slot_index[k, j], 0.0
            run += rows.slots[k, j] * work[SLOPE, j]
        vectors[UNKNOWN_ADJOINT, at(index)] += run


@called
def _evaluate(rows: PackedRows, work: Floats) -> float:
    """The kernel's sum. Its fields are padded, since whole lanes load faster than any number of rows does."""
    total = spread(0.0)
    for j in range(0, work.shape[1], LANES):
        results = terms(rows.address, load(work, ETA, j), select(rows.fields, j, LANES))
        store(work, VALUE, j, results[0])
        store(work, SLOPE, j, results[1])
        store(work, CURVATURE, j, results[2])
    for j in range(rows.length, work.shape[1]):
        work[VALUE, j] = work[SLOPE, j] = 0.0
    for j in range(0, work.shape[1], LANES):
        total = total + load(work, VALUE, j)
    return add_up(total)


@bare_kernel
def log_likelihood(rows: PackedRows, work: RowWork, registers: Floats, vectors: Floats) -> float:
    """Up to a constant, at the α in `vectors`, where its gradient is left. That in θ joins the tape's adjoints."""
    by_row = work.by_row
    _predict(rows, vectors, by_row)
    if len(rows.auxiliary):
        for k in range(len(rows.auxiliary)):
            work.auxiliary[k] = registers[tape.VALUE, rows.auxiliary[k]]
        value = work.call_family()
        for k in range(len(rows.auxiliary)):
            registers[tape.ADJOINT, rows.auxiliary[k]] += work.auxiliary[k]
    else:
        value = _evaluate(rows, by_row)
    _gather_gradient(rows, vectors, by_row)
    return float(value)
