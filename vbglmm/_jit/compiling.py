"""How kernels are compiled."""

import gc
import sys
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import event

from vbglmm._jit import internals
from vbglmm._jit.caching import KernelCache
from vbglmm.errors import VbglmmError

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-adds are allowed: NaN keeps its meaning, and sums their order.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _omissions(*, allocates: bool, called_from_python: bool) -> dict[str, Any]:
    """The options that leave out needless reference counts and entry points, as far as this Numba takes them."""
    options = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not called_from_python, "_nrt": allocates}
    return {name: value for name, value in options.items() if internals.accepts_option(name)}


def kernel(function: Function, *, allocates: bool = True, called_from_python: bool = True) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, _refuse_to_interpret)
    omissions = _omissions(allocates=allocates, called_from_python=called_from_python)
    dispatcher = numba.njit(**_OPTIONS, **omissions)(function)
    if internals.CAN_STORE_KERNELS:
        dispatcher._cache = KernelCache(dispatcher)
    return cast(Function, dispatcher)


def _refuse_to_interpret(*arguments: Any, **keywords: Any) -> NoReturn:
    raise VbglmmError(
        "NUMBA_DISABLE_JIT is set, and vbglmm's kernels run only when compiled. "
        "Unset that environment variable, or set it to 0, and start Python again."
    )


def bare_kernel(function: Function) -> Function:
    """As `kernel`, for code that allocates nothing and so needs no reference counts."""
    return kernel(function, allocates=False)


def subroutine(function: Function) -> Function:
    """As `kernel`, for code that only kernels call and that allocates nothing. It is compiled into its callers.

    Leaving out the Python entry point shortens compilation, and leaving out reference counts speeds up the code.
    """
    return _inner(function, forceinline=True)


def called(function: Function) -> Function:
    """As `subroutine`, for code too long to be worth a copy in every caller."""
    return _inner(function)


def _inner(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    omissions = _omissions(allocates=False, called_from_python=False)
    dispatcher = numba.njit(**_OPTIONS, **omissions, **options)(function)
    if internals.CAN_IGNORE_LITERALS:
        _ignore_literals(dispatcher)
    return cast(Function, dispatcher)


def _ignore_literals(dispatcher: Any) -> None:
    """Have a subroutine compiled once for `int`, and not again for each constant that it is called with."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)


def _notice() -> str:
    if internals.CAN_STORE_KERNELS:
        return "vbglmm is compiling its kernels; later runs load them from disk."
    return f"vbglmm is compiling its kernels, as every run will. {internals.ADVICE}"


class _Compiling(event.Listener):
    """Says once a process why the first fit is slow. Pauses garbage collection, which is a fifth of compilation."""

    told, depth, was_collecting = False, 0, False

    def on_start(self, event: Any) -> None:
        if not self._is_ours(event):
            return
        if not self.told:
            self.told = True
            print(_notice(), file=sys.stderr, flush=True)
        if not self.depth:
            self.was_collecting = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, event: Any) -> None:
        if self._is_ours(event):
            self.depth -= 1
            if not self.depth and self.was_collecting:
                gc.enable()

    @staticmethod
    def _is_ours(event: Any) -> bool:
        return str(getattr(event.data["dispatcher"].py_func, "__module__", "")).startswith("vbglmm.")


event.register("numba:compile", _Compiling())

# Numba lets a signed index be negative, and that check keeps a loop from vectorising. An unsigned one has none.
at = cast(Callable[[Any], int], numba.uint64)
