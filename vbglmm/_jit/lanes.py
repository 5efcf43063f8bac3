"""Four floats handled as one value inside kernels.

A group has a dozen or so quadrature nodes. Loops that short are too short for LLVM's own vectoriser, whose checks and
remainders cost more than the work. Arithmetic on `Lanes` is SIMD by construction, on any processor, and mixes freely
with floats. Arrays read this way must be C-ordered and padded to a multiple of LANES.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from vbglmm._util.arrays import Floats

LANES = 4
_FLOATS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)


class Lanes(Protocol):
    """What annotations call the type. Values of it exist only in compiled code."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __rtruediv__(self, other: float) -> "Lanes": ...
    def __neg__(self) -> "Lanes": ...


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
    """Lane by lane."""
    raise NotImplementedError("only compiled code can call this")


def shift_bits(value: Lanes, left: int) -> Lanes:
    """The floats whose bits are those of `value`, shifted left, or right if `left` is negative."""
    raise NotImplementedError("only compiled code can call this")


def add_bits(value: Lanes, other: Lanes | float, sign: int) -> Lanes:
    """The floats whose bits, read as integers, are those of `value` plus `sign` times those of `other`."""
    raise NotImplementedError("only compiled code can call this")


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES))


def _define(function: Callable[..., Any], kinds: str, result: Any, generate: Callable[..., Any]) -> None:
    """Teach Numba a function. In `kinds`, v is lanes or a float to spread, i an integer, and a a 2-D array."""
    is_operator = function.__module__ != __name__

    def result_type(*arguments: Any) -> Any:
        given = [argument for argument in arguments if argument is not None]
        return result if len(given) == len(kinds) and (_lanes in given or not is_operator) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        converted = []
        for kind, given, value in zip(kinds, signature.args, values, strict=True):
            if kind == "a":
                converted.append(context.make_array(given)(context, builder, value))
            elif kind == "i":
                converted.append(context.cast(builder, value, given, types.intp))
            else:
                converted.append(
                    value if given == _lanes else _repeat(builder, context.cast(builder, value, given, types.float64))
                )
        output = generate(builder, *converted)
        return context.get_dummy_value() if result == types.none else output

    type_callable(function)(lambda context: lambda a, b=None, c=None, d=None: result_type(a, b, c, d))
    if is_operator:
        for forms in {(_LanesType,) * len(kinds), (_LanesType, types.Float), (types.Float, _LanesType)}:
            lower_builtin(function, *forms)(lower)
    else:
        lower_builtin(function, *[types.Any] * len(kinds))(lower)


def _address(builder: Any, array: Any, row: Any, column: Any) -> Any:
    length = builder.extract_value(array.shape, 1)
    return builder.bitcast(
        builder.gep(array.data, [builder.add(builder.mul(row, length), column)]), _FLOATS.as_pointer()
    )


def _add_up(builder: Any, value: Any) -> Any:
    one, two, three, four = (builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(LANES))
    return builder.fadd(builder.fadd(one, three), builder.fadd(two, four))


def _square_root(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(builder.module.declare_intrinsic(f"llvm.sqrt.v{LANES}f64", fnty=kind), [value])


def _shift_bits(builder: Any, value: Any, left: Any) -> Any:
    bits = builder.bitcast(value, _BITS)
    leftwards = builder.shl(bits, _repeat(builder, left))
    rightwards = builder.lshr(bits, _repeat(builder, builder.neg(left)))
    return builder.bitcast(builder.select(builder.icmp_signed("<", left, left.type(0)), rightwards, leftwards), _FLOATS)


def _add_bits(builder: Any, value: Any, other: Any, sign: Any) -> Any:
    addition = builder.mul(builder.bitcast(other, _BITS), _repeat(builder, sign))
    return builder.bitcast(builder.add(builder.bitcast(value, _BITS), addition), _FLOATS)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), "vv", _lanes, getattr(ir.IRBuilder, _instruction))
_define(operator.neg, "v", _lanes, ir.IRBuilder.fneg)
_define(spread, "v", _lanes, lambda builder, value: value)
_define(load, "aii", _lanes, lambda builder, *place: builder.load(_address(builder, *place), align=8))
_define(
    store, "aiiv", types.none, lambda builder, *parts: builder.store(parts[3], _address(builder, *parts[:3]), align=8)
)
_define(add_up, "v", types.float64, _add_up)
_define(
    if_above, "vvvv", _lanes, lambda builder, a, b, *choices: builder.select(builder.fcmp_ordered(">", a, b), *choices)
)
_define(square_root, "v", _lanes, _square_root)
_define(shift_bits, "vi", _lanes, _shift_bits)
_define(add_bits, "vvi", _lanes, _add_bits)
