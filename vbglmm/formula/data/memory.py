"""Refusing an array that cannot fit, before it is allocated."""

import contextlib
import os
from functools import cache
from pathlib import Path

from vbglmm.errors import DataError


@cache
def _installed() -> float:
    """The bytes of memory in the machine or its container. Where neither can be read, a generous guess."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=64e9)


def require_memory(size: float, what: str) -> None:
    """Raise an error if `size` bytes are more than there is."""
    if size > _installed():
        raise DataError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and there is {_installed() / 1e9:,.1f} GB. Use "
            "fewer columns or rows."
        )
