"""Passing a named tuple of arrays between kernels by address.

Numba passes such a tuple as hundreds of separate words, and copies them at every mention. The copies vanish in the end,
but generating and removing them is slow. Code that reads a record this way is also optimised for size: its
loops are short, so unrolling them would only slow down both the compiler and the code.
"""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr_generic, models, register_model, type_callable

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


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return kind.record[kind.record.fields.index(name)] if name in kind.record.fields else None


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    builder.function.attributes.add("optsize")
    return builder.load(cgutils.gep_inbounds(builder, address, 0, kind.record.fields.index(name)))


@lower_builtin(by_reference, types.BaseNamedTuple)
def _take_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return cgutils.alloca_once_value(builder, arguments[0])


type_callable(by_reference)(lambda context: lambda record: _Reference(record))
