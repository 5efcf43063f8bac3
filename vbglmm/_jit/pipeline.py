"""Numba's compiler, without the work that it repeats or throws away.

Left alone, it optimises each subroutine three times and turns it into machine code that nothing runs, and does all
that again inside each caller. Here a subroutine stays as LLVM code until its kernel is optimised.
"""

from types import CodeType
from typing import Any

from numba import _dynfunc, types  # type: ignore[attr-defined]
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from vbglmm._jit.lowering import ShortLowering

_signatures: dict[Any, Any] = {}


class _Kernel(codegen.JITCodeLibrary):
    """Optimised once. An earlier round lets Numba remove reference counts, so only code that has some gets it."""

    counts_references = False

    def add_ir_module(self, ir_module: Any) -> None:
        if ir_module.name == "wrapper":  # it only unpacks Python's arguments, and is often longer than the kernel
            for function in ir_module.functions:
                if function.blocks:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout
        if self.counts_references and ll_module.name != "wrapper":
            super()._optimize_functions(ll_module)

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)  # LLVM's older pass manager has no builder
        passes.run(self._final_module, *builder)


class _Fragment(_Kernel):
    """Only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "vbglmm_lowering"

    @property
    def lowering_class(self) -> type:
        return ShortLowering

    def run_pass(self, state: Any) -> bool:
        state.flags.no_compile = is_fragment = isinstance(state.library, _Fragment)
        super().run_pass(state)
        if is_fragment:
            # It has no address, and is only the key by which callers find the code.
            made = state.cr
            entry_point = _dynfunc.make_function(made.fndesc.lookup_module(), made.fndesc.qualname, "", 0, made.env, ())
            state.targetctx.insert_user_function(entry_point, state.cr.fndesc, [state.library])
            state.cr = state.cr._replace(cfunc=entry_point)
        return True


class _Typing:
    """A typing context that remembers the signatures of operators, casts and ranges."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
        function = getattr(func, "typing_key", func)
        is_operator = isinstance(func, str | types.NumberClass) or getattr(function, "__module__", "") == "_operator"
        if kws or not (is_operator or function in (range, len)):
            return self._context.resolve_function_type(func, args, kws)
        if _signatures.get(key := (func, tuple(args))) is None:
            _signatures[key] = self._context.resolve_function_type(func, args, kws)
        return _signatures[key]

    def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
        if _signatures.get(key := ("setitem", target, index, value)) is None:
            _signatures[key] = self._context.resolve_setitem(target, index, value)
        return _signatures[key]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Inference(typed_passes.NopythonTypeInference):
    _name = "vbglmm_type_inference"

    def run_pass(self, state: Any) -> bool:
        context = state.typingctx
        state.typingctx = _Typing(context)
        try:
            return bool(super().run_pass(state))
        finally:
            state.typingctx = context


class KernelCompiler(compiler.CompilerBase):
    """The `pipeline_class` of a kernel."""

    library: type[_Kernel] = _Kernel

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library.counts_references = state.flags.nrt
        changes = {typed_passes.NativeLowering: _Lowering, typed_passes.NopythonTypeInference: _Inference}
        skipped: list[type] = [typed_passes.NopythonRewrites]  # it fuses expressions on whole arrays
        if not state.flags.nrt:
            skipped.append(typed_passes.IRLegalization)  # it marks where each variable dies
        if not any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts):
            skipped.append(untyped_passes.InlineClosureLikes)
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [(changes.get(step, step), text) for step, text in manager.passes if step not in skipped]
        manager.finalize()
        return [manager]


class SubroutineCompiler(KernelCompiler):
    """The `pipeline_class` of a subroutine."""

    library = _Fragment
