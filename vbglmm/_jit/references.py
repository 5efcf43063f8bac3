"""Passing a named tuple of arrays between kernels by address.

Numba passes such a tuple as hundreds of separate words, and copies them at every mention. The copies vanish in the end,
but generating and removing them is slow. Code that reads a record this way is also optimised for size: its
loops are short, so unrolling them would only slow down both the compiler and the code.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from vbglmm._jit import internals

Record = TypeVar("Record", bound=tuple[Any, ...])


def by_reference(record: Record) -> Record:
    """Something with the same fields, valid until the calling kernel returns. Only `bare_kernel`s may use it."""
    return record


class _Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(name=f"Reference({record})")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


def _define_fields() -> None:
    """Give a reference the fields of its record."""
    from numba.core.typing.templates import AttributeTemplate

    @infer_getattr
    class Fields(AttributeTemplate):
        key = _Reference

        def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
            return kind.record[kind.record.fields.index(name)] if name in kind.record.fields else None


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    builder.function.attributes.add("optsize")
    index = ir.IntType(32)
    return builder.load(builder.gep(address, [index(0), index(kind.record.fields.index(name))], inbounds=True))


def _take_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    with builder.goto_entry_block():
        address = builder.alloca(arguments[0].type)
    builder.store(arguments[0], address)
    return address


if internals.CAN_PASS_REFERENCES:
    _define_fields()
    type_callable(by_reference)(lambda context: lambda record: _Reference(record))
    lower_builtin(by_reference, types.BaseNamedTuple)(_take_address)
else:
    register_jitable(by_reference)  # its own body, which returns the record itself
