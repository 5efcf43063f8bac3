"""Calling a row's log-likelihood through its address, so that one compiled caller serves every family.

The callee takes `Lanes` of η and some `Rows`, and returns `Terms`. It is compiled and cached on its own, when its
address is first asked for. An address holds only in the process that looked it up, so it must never be pickled.
The two steps that bring in a family's parameters, which `families/compiled.py` describes, are called in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, Any, NewType

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from vbglmm._jit import internals
from vbglmm._jit.compiling import kernel
from vbglmm._jit.fingerprint import fingerprint
from vbglmm._jit.lanes import LANES, LANES_TYPE, LLVM_LANES, Lanes, lanes_pointer
from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError

if TYPE_CHECKING:  # these are Numba's internals, so nothing that runs may depend on them
    from numba.core.base import BaseContext
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUContext
    from numba.core.typing import Signature

Rows = NewType("Rows", tuple[int, int, int])  # an address, the distance between fields, and the last lane in use
Terms = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
RowKernel = Callable[[Lanes, Rows], Terms]
RowPreparation = Callable[[Rows, Rows, Rows, Rows], tuple[Lanes, Lanes]]
RowChain = Callable[[Rows, Rows, Lanes, Rows, Rows], None]
Callee = RowKernel | RowPreparation | RowChain

_ROWS = types.UniTuple(types.intp, 3)  # Numba's type for `Rows`
_TERMS = types.UniTuple(LANES_TYPE, 6)  # Numba's type for `Terms`
KERNEL = _TERMS(LANES_TYPE, _ROWS)  # Numba's signatures for the three kinds of `Callee`
PREPARATION = types.UniTuple(LANES_TYPE, 2)(_ROWS, _ROWS, _ROWS, _ROWS)
CHAIN = types.none(_ROWS, _ROWS, LANES_TYPE, _ROWS, _ROWS)
# Each callee's address, with the result of its compilation, which keeps the code at that address alive.
_compiled: dict[Callee, tuple[int, CompileResult]] = {}


def select(data: Floats, first: int, count: int) -> Rows:
    """A lane for each of `count` rows of data, (fields, n) in C order, from `first`. Spare lanes repeat the last."""
    raise NotImplementedError("only compiled code can call this")


def read(rows: Rows, field: int) -> Lanes:
    """One field of the selected rows, with a row in each lane."""
    raise NotImplementedError("only compiled code can call this")


def write(rows: Rows, field: int, value: Lanes) -> None:
    """Set one field of the selected rows, which must fill all the lanes."""
    raise NotImplementedError("only compiled code can call this")


def call(address: int, eta: Lanes, rows: Rows) -> Terms:
    """Call the `RowKernel` whose code is at an address from `address_of`."""
    raise NotImplementedError("only compiled code can call this")


def call_preparation(address: int, data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """Call the `RowPreparation` whose code is at an address from `address_of`."""
    raise NotImplementedError("only compiled code can call this")


def call_chain(address: int, data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
    """Call the `RowChain` whose code is at an address from `address_of`."""
    raise NotImplementedError("only compiled code can call this")


def address_of(subroutine: Callee, signature: Signature = KERNEL) -> int:
    """Compile a `subroutine` with the signature of its kind, or load it from disk, and say where it is."""
    if subroutine not in _compiled:
        _compiled.setdefault(subroutine, _compile(subroutine, signature))  # another thread may have got there first
    address, _ = _compiled[subroutine]
    return address


def _compile(subroutine: Callee, signature: Signature) -> tuple[int, CompileResult]:
    """Compile a copy of a subroutine as a kernel, which has code of its own and is cached."""
    source = getattr(subroutine, "py_func", subroutine)
    function = FunctionType(source.__code__, source.__globals__, closure=source.__closure__)
    function.__qualname__ += fingerprint(subroutine)[:16]  # kernels from one factory must not share a symbol
    # A dispatcher's `overloads` and their libraries are internals, which declare no types.
    dispatcher: Any = kernel(function, allocates=False, called_from_python=False)
    if not hasattr(dispatcher, "compile"):
        dispatcher()  # raises the error that says that compilation is switched off
    dispatcher.compile(signature)
    try:
        result = dispatcher.overloads[signature.args]
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    except AttributeError as error:
        raise VbglmmError(f"A likelihood cannot be compiled. {internals.ADVICE}") from error
    return address, result


@lower_builtin(select, types.Array, types.Integer, types.Integer)
def _select(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    """Generate the code of `select`."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    first = context.cast(builder, values[1], signature.args[1], types.intp)
    count = context.cast(builder, values[2], signature.args[2], types.intp)
    address = builder.ptrtoint(lanes_pointer(builder, array, first.type(0), first), first.type)
    stride = builder.extract_value(array.shape, 1)
    last_lane = builder.sub(count, count.type(1))
    return context.make_tuple(builder, _ROWS, [address, stride, last_lane])


def _field_start(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    """A pointer to a field's first lane, for a function whose first arguments are the rows and the field."""
    address, stride = (builder.extract_value(values[0], place) for place in range(2))
    field = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.inttoptr(address, ir.DoubleType().as_pointer()), [builder.mul(field, stride)])


@lower_builtin(read, _ROWS, types.Integer)
def _read(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    """Generate the code of `read`."""
    start = _field_start(context, builder, signature, values)
    last_lane = builder.extract_value(values[0], 2)
    lanes = ir.Constant(LLVM_LANES, ir.Undefined)
    for number in range(LANES):
        lane = last_lane.type(number)
        is_spare = builder.icmp_signed("<", last_lane, lane)
        value = builder.load(builder.gep(start, [builder.select(is_spare, last_lane, lane)]))
        lanes = builder.insert_element(lanes, value, ir.IntType(32)(number))
    return lanes


@lower_builtin(write, _ROWS, types.Integer, types.Any)
def _write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    """Generate the code of `write`."""
    start = _field_start(context, builder, signature, values)
    builder.store(values[2], builder.bitcast(start, LLVM_LANES.as_pointer()), align=8)
    return context.get_dummy_value()


def _define_call(function: Callable[..., object], callee: Signature) -> None:
    """Generate the code of a function whose first argument is the address of a callee with that signature."""

    @lower_builtin(function, types.Integer, *[types.Any] * len(callee.args))
    def lower(context: CPUContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]) -> ir.Value:
        address, *arguments = values
        function_type = context.call_conv.get_function_type(callee.return_type, callee.args)
        pointer = builder.inttoptr(address, function_type.as_pointer())
        _status, result = context.call_conv.call_function(builder, pointer, callee.return_type, callee.args, arguments)
        return result


_define_call(call, KERNEL)
_define_call(call_preparation, PREPARATION)
_define_call(call_chain, CHAIN)
type_callable(select)(lambda context: lambda data, first, count: _ROWS if data.layout == "C" else None)
type_callable(read)(lambda context: lambda rows, field: LANES_TYPE)
type_callable(call)(lambda context: lambda address, eta, rows: _TERMS)
type_callable(write)(lambda context: lambda rows, field, value: types.none if value == LANES_TYPE else None)
type_callable(call_preparation)(
    lambda context: lambda address, data, predictors, fields, gradient: PREPARATION.return_type
)
type_callable(call_chain)(lambda context: lambda address, data, predictors, slope, extras, gradient: types.none)
