"""How kernels are spread over threads, and how BLAS and OpenMP are kept from competing with them."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()


def thread_count() -> int:
    """Threads available to kernels here: NUMBA_NUM_THREADS, or 1 inside a task that already has a thread."""
    return 1 if getattr(_local, "serial", False) else int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, for callers that are themselves run in parallel."""
    before, _local.serial = getattr(_local, "serial", False), True
    try:
        yield
    finally:
        _local.serial = before


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits no threads, so it needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="vbglmm")


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function that releases the GIL to each item, on threads, and return the results in order.

    Numba's own thread pool is avoided: it is slow to compile, and unsafe under fork and under other threads.
    """
    threads = thread_count()
    if len(items) < 2 or threads < 2:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    queue = enumerate(items)

    def work() -> None:
        with serial():
            for position, item in queue:
                results[position] = function(item)

    pool = _pool(os.getpid(), threads - 1)  # the caller's context says where warnings go
    others = [pool.submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        for _ in queue:  # after an error or Ctrl-C, no further item starts
            pass
        others = [other for other in others if not other.cancel()]
        wait(others)
    for other in others:
        other.result()
    return [results[position] for position in range(len(items))]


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
        apply()
    try:
        yield
    finally:
        with _blas_lock:
            del _blas_requests[len(_blas_requests) - 1 - _blas_requests[::-1].index(count)]
            apply()
