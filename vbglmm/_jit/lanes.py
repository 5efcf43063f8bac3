"""Four floats handled as one value inside kernels.

A group has a dozen or so quadrature nodes. Loops that short are too short for LLVM's own vectoriser, whose checks and
remainders cost more than the work. Arithmetic on `Lanes` is SIMD by construction, on any processor, and mixes freely
with floats. Arrays read this way must be C-ordered and padded to a multiple of LANES.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from vbglmm._util.arrays import Floats

if TYPE_CHECKING:  # these are Numba's internals, so nothing that runs may depend on them
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

LANES = 4  # the floats in one AVX2 register
LLVM_LANES = ir.VectorType(ir.DoubleType(), LANES)
_LLVM_BITS = ir.VectorType(ir.IntType(64), LANES)  # the same lanes, read as integers


class Lanes(Protocol):
    """Four floats, as annotations name them. Such values exist only in compiled code."""

    def __add__(self, other: Lanes | float) -> Lanes: ...
    def __radd__(self, other: float) -> Lanes: ...
    def __sub__(self, other: Lanes | float) -> Lanes: ...
    def __rsub__(self, other: float) -> Lanes: ...
    def __mul__(self, other: Lanes | float) -> Lanes: ...
    def __rmul__(self, other: float) -> Lanes: ...
    def __truediv__(self, other: Lanes | float) -> Lanes: ...
    def __rtruediv__(self, other: float) -> Lanes: ...
    def __neg__(self) -> Lanes: ...


def spread(value: float) -> Lanes:
    """The same value in every lane."""
    raise NotImplementedError("only compiled code can call this")


def load(array: Floats, row: int, column: int) -> Lanes:
    """array[row, column : column + LANES]."""
    raise NotImplementedError("only compiled code can call this")


def store(array: Floats, row: int, column: int, value: Lanes | float) -> None:
    """array[row, column : column + LANES] = value."""
    raise NotImplementedError("only compiled code can call this")


def add_up(value: Lanes) -> float:
    """The sum of the lanes."""
    raise NotImplementedError("only compiled code can call this")


def if_above(value: Lanes, limit: Lanes | float, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """Lane by lane, `then if value > limit else otherwise`."""
    raise NotImplementedError("only compiled code can call this")


def square_root(value: Lanes) -> Lanes:
    """The square root of each lane."""
    raise NotImplementedError("only compiled code can call this")


def shift_bits(value: Lanes, left: int) -> Lanes:
    """The floats whose bits are those of `value`, shifted left, or right if `left` is negative."""
    raise NotImplementedError("only compiled code can call this")


def add_bits(value: Lanes, other: Lanes | float, sign: int) -> Lanes:
    """The floats whose bits, read as integers, are those of `value` plus `sign` times those of `other`."""
    raise NotImplementedError("only compiled code can call this")


class _LanesType(types.Type):
    """Numba's type for `Lanes`."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES_TYPE = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, LLVM_LANES))


class _Array(Protocol):
    """Numba's view of an array while it generates code."""

    data: ir.Value
    shape: ir.Value


# The kinds of argument that a function on lanes can take.
_VALUE = "lanes, or a float to spread"
_INTEGER = "an integer"
_MATRIX = "a 2-D array"


def _define(
    function: Callable[..., object], kinds: Sequence[str], result: types.Type, generate: Callable[..., ir.Value]
) -> None:
    """Teach Numba a function that takes these kinds of argument. `generate(builder, *arguments)` writes its code."""
    is_operator = function.__module__ != __name__

    # Numba reads this signature, and allows no *arguments in it.
    def result_type(first: object, second: object = None, third: object = None, fourth: object = None) -> object:
        given = [argument for argument in (first, second, third, fourth) if argument is not None]
        is_numbas_own = is_operator and LANES_TYPE not in given
        return None if is_numbas_own or len(given) != len(kinds) else result

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        arguments = []
        for kind, given, value in zip(kinds, signature.args, values, strict=True):
            if kind == _MATRIX:
                arguments.append(context.make_array(given)(context, builder, value))
            elif kind == _INTEGER:
                arguments.append(context.cast(builder, value, given, types.intp))
            elif given == LANES_TYPE:
                arguments.append(value)
            else:
                arguments.append(_repeat(builder, context.cast(builder, value, given, types.float64)))
        output = generate(builder, *arguments)
        return context.get_dummy_value() if result == types.none else output

    type_callable(function)(lambda context: result_type)
    if is_operator:
        for forms in {(_LanesType,) * len(kinds), (_LanesType, types.Float), (types.Float, _LanesType)}:
            lower_builtin(function, *forms)(lower)
    else:
        lower_builtin(function, *[types.Any] * len(kinds))(lower)


def _repeat(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """A vector that has one scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    in_first_lane = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    sources = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
    return builder.shuffle_vector(in_first_lane, empty, sources)


def lanes_pointer(builder: ir.IRBuilder, array: _Array, row: ir.Value, column: ir.Value) -> ir.Value:
    """A pointer to the lanes that begin at array[row, column], in a C-ordered array."""
    row_length = builder.extract_value(array.shape, 1)
    offset = builder.add(builder.mul(row, row_length), column)
    return builder.bitcast(builder.gep(array.data, [offset]), LLVM_LANES.as_pointer())


# Each of these writes the code of the public function of the same name.


def _load(builder: ir.IRBuilder, array: _Array, row: ir.Value, column: ir.Value) -> ir.Value:
    return builder.load(lanes_pointer(builder, array, row, column), align=8)


def _store(builder: ir.IRBuilder, array: _Array, row: ir.Value, column: ir.Value, value: ir.Value) -> ir.Value:
    return builder.store(value, lanes_pointer(builder, array, row, column), align=8)


def _add_up(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    one, two, three, four = (builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(LANES))
    return builder.fadd(builder.fadd(one, three), builder.fadd(two, four))


def _if_above(builder: ir.IRBuilder, value: ir.Value, limit: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", value, limit), then, otherwise)


def _square_root(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    function_type = ir.FunctionType(LLVM_LANES, [LLVM_LANES])
    function = builder.module.declare_intrinsic(f"llvm.sqrt.v{LANES}f64", fnty=function_type)
    return builder.call(function, [value])


def _shift_bits(builder: ir.IRBuilder, value: ir.Value, left: ir.Value) -> ir.Value:
    bits = builder.bitcast(value, _LLVM_BITS)
    leftwards = builder.shl(bits, _repeat(builder, left))
    rightwards = builder.lshr(bits, _repeat(builder, builder.neg(left)))
    is_negative = builder.icmp_signed("<", left, left.type(0))
    return builder.bitcast(builder.select(is_negative, rightwards, leftwards), LLVM_LANES)


def _add_bits(builder: ir.IRBuilder, value: ir.Value, other: ir.Value, sign: ir.Value) -> ir.Value:
    addition = builder.mul(builder.bitcast(other, _LLVM_BITS), _repeat(builder, sign))
    total = builder.add(builder.bitcast(value, _LLVM_BITS), addition)
    return builder.bitcast(total, LLVM_LANES)


for _operator, _in_place, _instruction in [
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
]:
    _define(_operator, [_VALUE, _VALUE], LANES_TYPE, _instruction)
    _define(_in_place, [_VALUE, _VALUE], LANES_TYPE, _instruction)
_define(operator.neg, [_VALUE], LANES_TYPE, ir.IRBuilder.fneg)
_define(spread, [_VALUE], LANES_TYPE, lambda builder, value: value)
_define(load, [_MATRIX, _INTEGER, _INTEGER], LANES_TYPE, _load)
_define(store, [_MATRIX, _INTEGER, _INTEGER, _VALUE], types.none, _store)
_define(add_up, [_VALUE], types.float64, _add_up)
_define(if_above, [_VALUE, _VALUE, _VALUE, _VALUE], LANES_TYPE, _if_above)
_define(square_root, [_VALUE], LANES_TYPE, _square_root)
_define(shift_bits, [_VALUE, _INTEGER], LANES_TYPE, _shift_bits)
_define(add_bits, [_VALUE, _VALUE, _INTEGER], LANES_TYPE, _add_bits)
