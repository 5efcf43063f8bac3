"""Room on Python's stack, for the deep calls that Numba's compiler makes.

CPython keeps its frames in chunks of 16 kB, and gives a chunk back to the system as soon as its first frame returns.
A loop whose calls just cross a chunk's end therefore maps and unmaps memory at each one. Whether the compiler's
busiest loops do so depends on how deep their caller is, and it can double the time that compiling takes.
See https://github.com/python/cpython/issues/142183.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A chunk's size is a power of two. So a frame of just over 256 kB gets one of 512 kB, and leaves half for its callees,
# which is about as many frames as the recursion limit allows. Pages that are never touched cost nothing.
_FRAME_WORDS = 2**15


def with_stack_room(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function, and all that it calls on its thread, run in one large chunk. It costs some 20 µs a call."""

    def in_large_frame(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(*arguments, **keywords)

    in_large_frame.__code__ = in_large_frame.__code__.replace(co_stacksize=_FRAME_WORDS)
    return functools.update_wrapper(in_large_frame, function)
