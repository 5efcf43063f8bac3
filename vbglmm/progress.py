"""A progress line for fits that turn out to be slow."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from vbglmm.errors import VbglmmError

_PATIENCE = 2.0  # seconds


def is_wanted(progress: object) -> bool:
    """Resolve a `progress` argument. "auto" means yes in a terminal or a notebook."""
    if isinstance(progress, bool):
        return progress
    if not (isinstance(progress, str) and progress == "auto"):
        raise VbglmmError(f'progress must be True, False or "auto", not {progress!r}.')
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def reporter(progress: object) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. The line appears at once for True, and after two seconds for "auto"."""
    wanted, started = is_wanted(progress), time.monotonic()
    line: Any = None
    steps = 0

    def report() -> None:
        nonlocal line, steps
        steps += 1
        if line is not None:
            line.update()
        elif wanted and (progress is True or time.monotonic() - started > _PATIENCE):
            from tqdm import tqdm

            line = tqdm(initial=steps, bar_format="Fitting: step {n} [{elapsed}]", leave=False)
            line.start_t -= time.monotonic() - started

    try:
        yield report
    finally:
        if line is not None:
            line.close()
