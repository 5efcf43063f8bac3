"""The decorators that compile kernels and their subroutines."""

import gc
import sys
from collections.abc import Callable
from typing import NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core import config, event
from numba.core.dispatcher import Dispatcher

from vbglmm._jit import internals
from vbglmm._jit.caching import KernelCache
from vbglmm.errors import VbglmmError

# The decorators return a Numba dispatcher, but declare the function's own type, so that its callers are still checked.
Function = TypeVar("Function", bound=Callable[..., object])


def _dispatcher(
    function: Callable[..., object], *, allocates: bool, called_from_python: bool, inlined: bool
) -> Dispatcher:
    """A function that Numba will compile on first use, without reference counts or entry points that nothing needs."""
    omissions = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not called_from_python, "_nrt": allocates}
    options = {name: value for name, value in omissions.items() if internals.accepts_option(name)}
    if inlined:
        options["forceinline"] = True
    return numba.njit(  # type: ignore[call-overload]
        function,
        nogil=True,
        error_model="numpy",  # a division by zero gives an infinity or NaN, and needs no check
        fastmath={"contract"},  # only fused multiply-adds: NaN keeps its meaning, and sums their order
        **options,
    )


def kernel(function: Function, *, allocates: bool = True, called_from_python: bool = True) -> Function:
    """Make a function a kernel, which is compiled on first use, is cached on disk, and releases the GIL."""
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, _refuse_to_interpret)
    dispatcher = _dispatcher(function, allocates=allocates, called_from_python=called_from_python, inlined=False)
    if internals.CAN_STORE_KERNELS:
        dispatcher._cache = KernelCache(dispatcher)  # type: ignore[attr-defined]
    return cast(Function, dispatcher)


def _refuse_to_interpret(*arguments: object, **keywords: object) -> NoReturn:
    """Stand in for a kernel where compilation is switched off."""
    raise VbglmmError(
        "NUMBA_DISABLE_JIT is set, and vbglmm's kernels run only when compiled. "
        "Unset that environment variable, or set it to 0, and start Python again."
    )


def bare_kernel(function: Function) -> Function:
    """Make a kernel of a function that allocates nothing, and so needs no reference counts."""
    return kernel(function, allocates=False)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing, inline in each of its callers.

    Leaving out the Python entry point shortens compilation, and leaving out reference counts speeds up the code.
    """
    return _subroutine(function, inlined=True)


def called(function: Function) -> Function:
    """Make a subroutine of a function that is too long to be worth a copy at every call."""
    return _subroutine(function, inlined=False)


def _subroutine(function: Function, *, inlined: bool) -> Function:
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    dispatcher = _dispatcher(function, allocates=False, called_from_python=False, inlined=inlined)
    if internals.CAN_IGNORE_LITERALS:
        _ignore_literals(dispatcher)
    return cast(Function, dispatcher)


def _ignore_literals(dispatcher: Dispatcher) -> None:
    """Have a subroutine compiled once for `int`, and not again for each constant that it is called with."""
    template_for = dispatcher.get_call_template

    def template_without_literals(arguments: tuple[numba.types.Type, ...], keywords: dict[str, object]) -> object:
        return template_for(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = template_without_literals  # type: ignore[method-assign, assignment]


def _notice() -> str:
    """What the user is told when a process first compiles."""
    if internals.CAN_STORE_KERNELS:
        return "vbglmm is compiling its kernels; later runs load them from disk."
    return f"vbglmm is compiling its kernels, as every run will. {internals.ADVICE}"


class _CompilationListener(event.Listener):
    """Says once a process why the first fit is slow. Pauses garbage collection, which is a fifth of compilation."""

    def __init__(self) -> None:
        self._has_told_user = False
        self._depth = 0  # a kernel's compilation contains those of its subroutines
        self._was_collecting = False

    def on_start(self, compilation: event.Event) -> None:
        if not _is_ours(compilation):
            return
        if not self._has_told_user:
            self._has_told_user = True
            print(_notice(), file=sys.stderr, flush=True)
        if self._depth == 0:
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, compilation: event.Event) -> None:
        if not _is_ours(compilation):
            return
        self._depth -= 1
        if self._depth == 0 and self._was_collecting:
            gc.enable()


def _is_ours(compilation: event.Event) -> bool:
    """Whether the function being compiled is this package's. The listener hears of every other user of Numba too."""
    function = compilation.data["dispatcher"].py_func
    return str(getattr(function, "__module__", "")).startswith("vbglmm.")


event.register("numba:compile", _CompilationListener())

# Makes an index unsigned. Numba lets a signed index be negative, and that check keeps a loop from vectorising.
at = cast(Callable[[float | np.integer], int], numba.uint64)

# Makes an index 64 bits wide, so that a subroutine is not compiled a second time for 32-bit ones.
wide = cast(Callable[[int | np.integer], int], numba.int64)
