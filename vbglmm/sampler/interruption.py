"""Keeps the sampler off the calling thread, so that Ctrl-C is heard at once, even while a kernel is being compiled."""

from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import nullcontext
from contextvars import copy_context
from typing import TypeVar

import numpy as np

from vbglmm._jit.threads import serial, thread_count

Result = TypeVar("Result")

_PATIENCE = 0.05  # seconds. On Windows, Ctrl-C does not interrupt a wait


class StopSignal:
    """Tells every thread of a run to stop. Compiled code reads `flag` before each gradient."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int64)

    def set(self) -> None:
        self.flag[0] = 1

    def check(self) -> None:
        """Leave the task by an exception, if the signal is set."""
        if self.flag[0]:
            raise CancelledError


def run_interruptibly(task: Callable[[StopSignal], Result]) -> Result:
    """Run a task on its own thread. Any exception in the waiting thread signals the task to stop, and is passed on."""
    stop = StopSignal()
    is_serial = thread_count() == 1

    def run() -> Result:
        with serial() if is_serial else nullcontext():
            return task(stop)

    pool = ThreadPoolExecutor(1, thread_name_prefix="vbglmm-sampler")
    try:
        future = pool.submit(copy_context().run, run)  # the caller's context says where warnings go
        while not wait([future], _PATIENCE).done:
            pass
        return future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)
