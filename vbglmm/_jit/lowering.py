"""Short LLVM code for what kernels mostly do: read and write elements, do arithmetic, and loop over ranges.

Numba's general code for these copies each array and range through the stack, and looks each operator up afresh. LLVM
removes the copies, but writing, parsing and removing them is half of a compilation. The meaning here is Numba's own.
"""

import operator
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, lowering

_RANGES = (types.range_state32_type, types.range_state64_type)
_ITERATORS = (types.range_iter32_type, types.range_iter64_type)
_operators: dict[Any, tuple[Any, Any]] = {}


class ShortLowering(lowering.Lower):
    """Takes the common cases, and leaves every other to Numba."""

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        if self.context.enable_debuginfo:
            return super().alloca_lltype(name, lltype, datamodel)
        return cgutils.alloca_once(self.builder, lltype, name=name)  # Numba would also ask LLVM for its size

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del):
            model = self.context.data_model_manager[self.typeof(inst.value)]
            if not (self.context.enable_nrt and model.contains_nrt_meminfo()):
                return
        super().lower_inst(inst)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), self.typeof(value.name).dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        given = self.typeof(value_var.name)
        if not isinstance(given, types.Number) or (address := self._element(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        return self.builder.store(self._load(value_var, self.typeof(target_var.name).dtype), address)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        is_power = op in (operator.pow, operator.ipow)  # Numba has better code for a constant exponent
        if is_power or not all(isinstance(kind, types.Number) or kind.name == "Lanes" for kind in signature.args):
            return super().lower_binop(resty, expr, op)
        if (key := (op, signature.args)) not in _operators:
            function = self.context.typing_context.resolve_value_type(op)
            _operators[key] = function, function.get_call_type(self.context.typing_context, signature.args, {})
        operands = self._load(expr.lhs, signature.args[0]), self._load(expr.rhs, signature.args[1])
        result = self.context.get_function(*_operators[key])(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        is_range = getattr(self.typeof(expr.func.name), "typing_key", None) is range
        if not is_range or resty not in _RANGES or expr.vararg:
            return super().lower_call(resty, expr)
        given = [self._load(argument, resty.dtype) for argument in expr.args]
        start, stop, step = [given[0].type(0)] * (len(given) == 1) + given + [given[0].type(1)] * (len(given) < 3)
        value = cgutils.make_anonymous_struct(self.builder, [start, stop, step])
        value.bounds = start, stop, step  # so that a loop can see a constant step
        return value

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("getattr", "getiter", "iternext", "pair_first", "pair_second"):
            kind = self.typeof(expr.value.name)
            if expr.op == "getattr" and expr.attr == "shape" and type(kind) is types.Array:
                shape = self._field(self.loadvar(expr.value.name), kind, "shape")
                return self.context.cast(self.builder, shape, types.UniTuple(types.intp, kind.ndim), resty)
            if expr.op == "getiter" and kind in _RANGES and resty == kind.iterator_type:
                return self._start_range(self.loadvar(expr.value.name), kind)
            if expr.op == "iternext" and kind in _ITERATORS and resty == types.Pair(kind.yield_type, types.boolean):
                return self._advance_range(self.loadvar(expr.value.name), kind)
            if isinstance(kind, types.Pair) and isinstance(kind.first_type, types.Number):
                return self._field(self.loadvar(expr.value.name), kind, expr.op.removeprefix("pair_"))
        return super().lower_expr(resty, expr)

    def _load(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _field(self, value: Any, kind: Any, name: str) -> Any:
        return self.context.data_model_manager[kind].get(self.builder, value, name)

    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in a C-ordered array, or None if this is any other kind of indexing."""
        builder, kind, index_kind = self.builder, self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if (
            self.context.enable_boundscheck
            or type(kind) is not types.Array
            or not (kind.layout == "C" and kind.aligned and isinstance(kind.dtype, types.Integer | types.Float))
            or not (0 < len(kinds) == kind.ndim and all(isinstance(each, types.Integer) for each in kinds))
        ):
            return None
        value, places, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis, each in enumerate(kinds):
            place = builder.extract_value(places, axis) if is_tuple else places
            place = self.context.cast(builder, place, each, types.intp if each.signed else types.uintp)
            may_wrap = each.signed and getattr(each, "literal_value", -1) < 0
            length = builder.extract_value(self._field(value, kind, "shape"), axis) if axis or may_wrap else None
            if may_wrap:
                is_negative = builder.icmp_signed("<", place, place.type(0))
                place = builder.select(is_negative, builder.add(place, length), place)
            offset = builder.add(builder.mul(offset, length), place) if axis else place
        return builder.gep(self._field(value, kind, "data"), [offset])

    def _start_range(self, value: Any, kind: Any) -> Any:
        """Numba's iterator: the addresses of the next value and of the count that is left, with the stop and step."""
        builder = self.builder
        fields = (self._field(value, kind, name) for name in ("start", "stop", "step"))
        start, stop, step = getattr(value, "bounds", fields)
        is_unit = isinstance(step, llvm.Constant) and step.constant == 1
        count = builder.sub(stop, start) if is_unit else self._length(start, stop, step)
        following, left = (cgutils.alloca_once_value(builder, each) for each in (start, count))
        model = self.context.data_model_manager[kind.iterator_type]
        iterator = llvm.Constant(model.get_value_type(), llvm.Undefined)
        for name, field in {"iter": following, "stop": stop, "step": step, "count": left}.items():
            iterator = model.set(builder, iterator, field, name)
        return iterator

    def _length(self, start: Any, stop: Any, step: Any) -> Any:
        builder, zero, one = self.builder, step.type(0), step.type(1)
        if isinstance(step, llvm.Constant) and isinstance(step.constant, int) and step.constant > 0:
            return builder.sdiv(builder.add(builder.sub(stop, start), step.type(step.constant - 1)), step)
        with cgutils.if_unlikely(builder, builder.icmp_signed("==", step, zero)):
            self.return_exception(ValueError, ("range() arg 3 must not be zero",), loc=self.loc)
        rises = builder.icmp_signed(">", step, zero)
        distance = builder.select(rises, builder.sub(stop, start), builder.sub(start, stop))
        steps = builder.sdiv(builder.sub(distance, one), builder.select(rises, step, builder.neg(step)))
        return builder.select(builder.icmp_signed(">", distance, zero), builder.add(steps, one), zero)

    def _advance_range(self, iterator: Any, kind: Any) -> Any:
        builder = self.builder
        following, step, left = (self._field(iterator, kind, name) for name in ("iter", "step", "count"))
        value, count = builder.load(following), builder.load(left)
        is_valid = builder.icmp_signed(">", count, count.type(0))
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        builder.store(builder.add(value, step), following)
        return cgutils.make_anonymous_struct(builder, [value, is_valid])
