"""Calling a row's log-likelihood through its address, so that one compiled caller serves every family.

The callee takes `Lanes` of η and some `Rows`, and returns `Terms`. It is compiled and cached on its own, when its
address is first asked for. An address holds only in the process that looked it up, so it must never be pickled.
The two steps that bring in a family's parameters, which `families/compiled.py` describes, are called in the same way.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any, NewType

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from vbglmm._jit import internals
from vbglmm._jit.compiling import kernel
from vbglmm._jit.fingerprint import fingerprint
from vbglmm._jit.lanes import _FLOATS, LANES, Lanes, _address, _lanes
from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError

Rows = NewType("Rows", tuple[int, int, int])  # an address, the distance between fields, and the last lane in use
Terms = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
RowKernel = Callable[[Lanes, Rows], Terms]
RowPreparation = Callable[[Rows, Rows, Rows, Rows], tuple[Lanes, Lanes]]
RowChain = Callable[[Rows, Rows, Lanes, Rows, Rows], None]

_ROWS, _TERMS = types.UniTuple(types.intp, 3), types.UniTuple(_lanes, 6)
KERNEL = _TERMS(_lanes, _ROWS)  # the signatures of the three kinds of callee
PREPARATION = types.UniTuple(_lanes, 2)(_ROWS, _ROWS, _ROWS, _ROWS)
CHAIN = types.none(_ROWS, _ROWS, _lanes, _ROWS, _ROWS)
_compiled: dict[RowKernel | RowPreparation | RowChain, tuple[int, Any]] = {}


def select(data: Floats, first: int, count: int) -> Rows:
    """A lane for each of `count` rows of data, (fields, n) in C order, from `first`. Spare lanes repeat the last."""
    raise NotImplementedError("only compiled code can call this")


def read(rows: Rows, field: int) -> Lanes:
    """One field of those rows."""
    raise NotImplementedError("only compiled code can call this")


def write(rows: Rows, field: int, value: Lanes) -> None:
    """Set one field of those rows, which must fill all the lanes."""
    raise NotImplementedError("only compiled code can call this")


def call(address: int, eta: Lanes, rows: Rows) -> Terms:
    """The result of the kernel at that address."""
    raise NotImplementedError("only compiled code can call this")


def call_preparation(address: int, data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The result of the `RowPreparation` at that address."""
    raise NotImplementedError("only compiled code can call this")


def call_chain(address: int, data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
    """Run the `RowChain` at that address."""
    raise NotImplementedError("only compiled code can call this")


def address_of(subroutine: Any, signature: Any = KERNEL) -> int:
    """Compile a `subroutine` with one of those signatures, or load it from disk, and say where it is."""
    if subroutine not in _compiled:
        source = getattr(subroutine, "py_func", subroutine)
        function = FunctionType(source.__code__, source.__globals__, closure=source.__closure__)
        function.__qualname__ += fingerprint(subroutine)[:16]  # kernels from one factory must not share a symbol
        dispatcher: Any = kernel(function, allocates=False, called_from_python=False)
        if not hasattr(dispatcher, "compile"):
            dispatcher()  # says that compilation is switched off
        dispatcher.compile(signature)
        try:
            result = dispatcher.overloads[signature.args]
            address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        except AttributeError as error:
            raise VbglmmError(f"A likelihood cannot be compiled. {internals.ADVICE}") from error
        _compiled.setdefault(subroutine, (address, result))
    return _compiled[subroutine][0]


@lower_builtin(select, types.Array, types.Integer, types.Integer)
def _select(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    first, count = (context.cast(builder, values[k], signature.args[k], types.intp) for k in (1, 2))
    address = builder.ptrtoint(_address(builder, array, first.type(0), first), first.type)
    length = builder.extract_value(array.shape, 1)
    return context.make_tuple(builder, _ROWS, [address, length, builder.sub(count, count.type(1))])


def _field_start(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A pointer to a field's first lane, for a function whose first arguments are the rows and the field."""
    address, length = (builder.extract_value(values[0], place) for place in range(2))
    offset = builder.mul(context.cast(builder, values[1], signature.args[1], types.intp), length)
    return builder.gep(builder.inttoptr(address, ir.DoubleType().as_pointer()), [offset])


@lower_builtin(read, _ROWS, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = _field_start(context, builder, signature, values)
    last = builder.extract_value(values[0], 2)
    lanes = ir.Constant(_FLOATS, ir.Undefined)
    for lane in range(LANES):
        place = builder.select(builder.icmp_signed("<", last, last.type(lane)), last, last.type(lane))
        lanes = builder.insert_element(lanes, builder.load(builder.gep(start, [place])), ir.IntType(32)(lane))
    return lanes


@lower_builtin(write, _ROWS, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = _field_start(context, builder, signature, values)
    builder.store(values[2], builder.bitcast(start, _FLOATS.as_pointer()), align=8)
    return context.get_dummy_value()


def _define_call(function: Callable[..., object], callee: Any) -> None:
    """Teach Numba a function whose first argument is the address of a callee with that signature."""

    @lower_builtin(function, types.Integer, *[types.Any] * len(callee.args))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(callee.return_type, callee.args)
        pointer = builder.inttoptr(values[0], kind.as_pointer())
        return convention.call_function(builder, pointer, callee.return_type, callee.args, values[1:])[1]


_define_call(call, KERNEL)
_define_call(call_preparation, PREPARATION)
_define_call(call_chain, CHAIN)
type_callable(select)(lambda context: lambda data, first, count: _ROWS if data.layout == "C" else None)
type_callable(read)(lambda context: lambda rows, field: _lanes)
type_callable(call)(lambda context: lambda address, eta, rows: _TERMS)
type_callable(write)(lambda context: lambda rows, field, value: types.none if value == _lanes else None)
type_callable(call_preparation)(lambda context: lambda address, a, b, c, d: PREPARATION.return_type)
type_callable(call_chain)(lambda context: lambda address, a, b, c, d, e: CHAIN.return_type)
