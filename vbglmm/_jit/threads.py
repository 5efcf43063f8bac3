"""How kernels are spread over threads."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from vbglmm._util.arrays import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")
Scalar = TypeVar("Scalar", bound=np.generic)

_VALUES_A_PART = 1 << 14  # enough that NumPy spends most of its time without the GIL

_local = threading.local()


def thread_count() -> int:
    """Threads available to kernels here: NUMBA_NUM_THREADS, or 1 inside a task that already has a thread."""
    return 1 if getattr(_local, "serial", False) else _allowed_threads()


@functools.cache
def _allowed_threads() -> int:
    """NUMBA_NUM_THREADS, or else this process's cores. Numba is not asked, as a saved fit's tables need not load it."""
    wanted = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if wanted.isdecimal():
        return max(int(wanted), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, for callers that are themselves run in parallel."""
    was_serial = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = was_serial


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """The pool of threads for one process. A forked child inherits no threads, so it needs its own."""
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
        """Take items from the queue, which all the threads share, until it is empty."""
        with serial():
            for position, item in queue:
                results[position] = function(item)

    pool = _pool(os.getpid(), threads - 1)
    # The calling thread works too. The others run in copies of its context, which says where warnings go.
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


def map_rows(function: Callable[[Floats], NDArray[Scalar]], rows: Floats) -> NDArray[Scalar]:
    """A function of each row of an (N, d) array, applied to parts that stay in the cache, on threads."""
    parts = rows.size // _VALUES_A_PART
    if parts < 2:
        return function(rows)
    return np.concatenate(parallel_map(function, np.array_split(rows, parts + parts % 2)))


def map_columns(function: Callable[..., Result], rows: Floats, *settings: Iterable[object]) -> list[Result]:
    """A function of each column of an (N, d) array, on threads if the columns are long. Each is given contiguous.

    As in `map`, each of the `settings` has a further argument for every column.
    """
    calls = list(zip(np.ascontiguousarray(rows.T), *settings, strict=True))
    if len(rows) < _VALUES_A_PART:
        return [function(*arguments) for arguments in calls]
    return parallel_map(lambda arguments: function(*arguments), calls)
