"""A progress line for fits that turn out to be slow."""

import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vbglmm.errors import VbglmmError

_PATIENCE, _REFRESH = 2.0, 0.25  # seconds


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
    if not is_wanted(progress):
        yield lambda: None
        return
    started, steps, done = time.monotonic(), [0], threading.Event()

    def report() -> None:
        steps[0] += 1

    def show() -> None:
        """On a thread of its own, since one step on large data can take longer than anyone would wait for a sign."""
        if progress is not True and done.wait(_PATIENCE):
            return
        from tqdm import tqdm

        # With no size given, tqdm draws nothing on a terminal that does not know its own.
        with tqdm(bar_format="Fitting: step {n} [{elapsed}]", leave=False, ncols=40, nrows=20) as line:
            line.start_t -= time.monotonic() - started
            while not done.is_set():
                line.n = steps[0]
                line.refresh()
                done.wait(_REFRESH)

    # The copied context tells a notebook which cell the line belongs to.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(show,), daemon=True)
    thread.start()
    try:
        yield report
    finally:
        done.set()
        thread.join()
