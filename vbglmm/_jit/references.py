"""Passing a named tuple of arrays between kernels by address.

Numba passes such a tuple as hundreds of separate words, and copies them at every mention. The copies vanish in the end,
but generating and removing them is slow. Code that reads a record this way is also optimised for size: its
loops are short, so unrolling them would only slow down both the compiler and the code.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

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

if TYPE_CHECKING:  # these are Numba's internals, so nothing that runs may depend on them
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Signature

Record = TypeVar("Record", bound=tuple[object, ...])


def by_reference(record: Record) -> Record:
    """A reference with the record's fields, valid until the calling kernel returns. Only `bare_kernel`s may use it."""
    return record


def optimise_for_size() -> None:
    """Keep the calling function's loops from being unrolled or vectorised, as reading through a reference does."""


class _Reference(types.Type):
    """Numba's type for a reference to one type of named tuple."""

    def __init__(self, record: types.NamedTuple) -> None:
        self.record = record
        super().__init__(name=f"Reference({record})")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    """In machine code, a reference is a pointer to its record."""

    def __init__(self, manager: DataModelManager, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


def _define_fields() -> None:
    """Give a reference the fields of its record."""
    from numba.core.typing.templates import AttributeTemplate

    @infer_getattr
    class Fields(AttributeTemplate):
        key = _Reference

        def generic_resolve(self, kind: _Reference, name: str) -> types.Type | None:  # type: ignore[override]
            return kind.record[kind.record.fields.index(name)] if name in kind.record.fields else None


@lower_getattr_generic(_Reference)
def _load_field(
    context: BaseContext, builder: ir.IRBuilder, kind: _Reference, address: ir.Value, name: str
) -> ir.Value:
    """Generate the code that reads one field through a reference."""
    builder.function.attributes.add("optsize")
    index = ir.IntType(32)
    field = kind.record.fields.index(name)
    return builder.load(builder.gep(address, [index(0), index(field)], inbounds=True))


def _take_address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Generate the code of `by_reference`, which puts the record on the calling kernel's stack."""
    with builder.goto_entry_block():
        address = builder.alloca(arguments[0].type)
    builder.store(arguments[0], address)
    return address


@lower_builtin(optimise_for_size)
def _optimise_for_size(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Generate the code of `optimise_for_size`, which is only a mark on its caller."""
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


type_callable(optimise_for_size)(lambda context: lambda: types.none)
if internals.CAN_PASS_REFERENCES:
    _define_fields()
    type_callable(by_reference)(lambda context: lambda record: _Reference(record))
    lower_builtin(by_reference, types.BaseNamedTuple)(_take_address)
else:
    register_jitable(by_reference)  # its own body, which returns the record itself
