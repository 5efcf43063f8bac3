"""Limits on the threads of BLAS and OpenMP, which would otherwise compete with the kernels' own."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries(interface: str, cholmod_is_loaded: bool) -> list[Any]:
    """Finding the libraries takes milliseconds, so it is repeated only when CHOLMOD may have brought its own."""
    return list(ThreadpoolController().select(user_api=interface).lib_controllers)


@contextmanager
def without_openmp() -> Iterator[None]:
    """Make CHOLMOD's OpenMP loops serial. Each asks for four threads, however short it is and however few the cores."""
    runtimes = [one.dynlib for one in _libraries("openmp", True) if hasattr(one.dynlib, "omp_set_max_active_levels")]
    before = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    try:
        for runtime in runtimes:
            runtime.omp_set_max_active_levels(0)
        yield
    finally:
        for runtime, levels in zip(runtimes, before, strict=True):
            runtime.omp_set_max_active_levels(levels)


_blas_lock = threading.Lock()
_blas_requests: list[int] = []
_blas_before: list[tuple[Any, int]] = []


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let BLAS use at most `count` threads, and never more than the user allowed it.

    Idle BLAS threads spin, and take the cores from the kernels' threads. The setting is global, so fits that overlap
    share it, and the last to finish restores it.
    """

    def apply() -> None:
        for library, before in _blas_before:
            library.set_num_threads(min([before, *_blas_requests[-1:]]))

    with _blas_lock:
        if not _blas_requests:
            _blas_before[:] = [(one, one.num_threads) for one in _libraries("blas", "sksparse.cholmod" in sys.modules)]
        _blas_requests.append(count)
        if _blas_requests[-2:-1] != [count]:
            apply()
    try:
        yield
    finally:
        with _blas_lock:
            del _blas_requests[len(_blas_requests) - 1 - _blas_requests[::-1].index(count)]
            if _blas_requests[-1:] != [count]:
                apply()
