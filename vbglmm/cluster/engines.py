"""Engines that run their tasks on a Dask scheduler. No task changes its inputs, so Dask may run any of them again."""

import gc
import operator
import os
import pickle
import shutil
import sys
import tempfile
import uuid
import warnings
import weakref
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import reduce
from typing import Any, cast

import cloudpickle
import dask
import dask.threaded
from dask.delayed import delayed

from vbglmm._jit.threads import serial
from vbglmm._util.native_threads import blas_threads
from vbglmm.errors import VbglmmError, VbglmmWarning, collected_warnings, warn
from vbglmm.pieces.engine import Engine, Handle, Task

_FAN_IN = 16  # of the tree that adds up the pieces' terms: shallow, with few inputs to hold at once
_MAX_REPEATED = 100_000  # bytes of a task that is sent with each call, which is far less than a piece
_FILTERED_BY_PANDAS = (DeprecationWarning, RuntimeWarning, UserWarning)


class Held:
    """A value whose true size Dask can see, so that it spills it in time and does not move it lightly.

    It also keeps Dask from looking inside a task's arguments, and carries the `warnings` of the task that made it.
    """

    def __init__(self, value: Any, caught: Iterable[tuple[str, type[VbglmmWarning]]] = ()) -> None:
        self.value, self.warnings = value, list(dict.fromkeys(caught))

    def __sizeof__(self) -> int:
        buffers: list[pickle.PickleBuffer] = []
        rest = cloudpickle.dumps(self.value, protocol=5, buffer_callback=buffers.append)
        return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


def release(value: Any) -> Any:
    """What a handle's value stands for."""
    return value.value if isinstance(value, Held) else value


def _deliver(results: Sequence[Held]) -> list[Any]:
    """The values of results that have come here. Each of their warnings is given once."""
    for warning in dict.fromkeys(warning for result in results for warning in result.warnings):
        warn(*warning)
    return [result.value for result in results]


def _run(task: Held, *arguments: Any) -> Held:
    with serial(), blas_threads(1), collected_warnings() as caught:  # Dask already has a task on each core
        return Held(pickle.loads(task.value)(*map(release, arguments)), caught)


def _part(whole: Held, number: int) -> Held:
    return Held(whole.value[number], whole.warnings)


def _warnings(result: Held) -> Held:
    return Held(None, result.warnings)


def _add(*terms: Held) -> Held:
    total = reduce(operator.add, (term.value for term in terms))
    return Held(total, (warning for term in terms for warning in term.warnings))


def _node(function: Task, *arguments: Any, name: str = "") -> Handle:
    key = f"vbglmm-{name or function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return delayed(function, name=key)(*arguments, dask_key_name=key)


class DaskEngine(Engine):
    """Builds graphs, which a subclass settles. A handle is anything that `dask.delayed` takes as an argument."""

    @abstractmethod
    def settle(self, kept: Sequence[Handle], wanted: Sequence[Handle] = ()) -> tuple[list[Handle], list[Any]]:
        """Compute some graphs: hold on to the values of `kept`, and bring those of `wanted` here."""

    @abstractmethod
    def abandon(self) -> None:
        """Stop all work and drop all values."""

    @abstractmethod
    def renewed(self) -> "DaskEngine":
        """An engine for further work, which can use this one's handles and be abandoned without losing them."""

    @property
    def loss(self) -> str | None:
        """Why its handles no longer stand for values, if they do not."""
        return None

    @contextmanager
    def guarded(self) -> Iterator["DaskEngine"]:
        """Leave nothing behind after an error or Ctrl-C, even while a traceback refers to the handles."""
        filters = list(warnings.filters)
        try:
            yield self
        except BaseException:
            self.abandon()
            raise
        finally:
            # pandas sets filters for a moment, and two tasks that overlap on this process's threads leave one behind.
            kept = (rule for rule in warnings.filters if rule in filters or rule[2] not in _FILTERED_BY_PANDAS)
            cast(list[Any], warnings.filters)[:] = list(kept)
        gc.collect()  # Dask's own reference cycles would keep finished steps' values for a while

    def lazily(self, task: Task, calls: Sequence[Sequence[Handle]]) -> list[Handle]:
        """A graph for each list of arguments."""
        name, shared = getattr(task, "func", task).__name__.strip("_<>"), Held(cloudpickle.dumps(task))
        # A large task is sent once. As an input, though, it draws the calls to its worker, away from their rows.
        if len(shared.value) > _MAX_REPEATED:
            shared = _node(_part, Held([shared.value]), 0, name="task")
        return [_node(_run, shared, *arguments, name=name) for arguments in calls]

    def part(self, whole: Handle, number: int) -> Handle:
        """A graph for one item of a task's result."""
        return _node(_part, whole, number)

    def bare(self, handle: Handle) -> Handle:
        """A graph for a handle's value, for use outside the engine."""
        return _node(release, handle)

    def put(self, values: Sequence[Any]) -> list[Handle]:
        # Unlike scattered data, what is in a graph outlives the worker that holds it.
        return self.settle([_node(_part, Held([value]), 0, name="put") for value in values])[0]

    def keep(self, task: Task, *columns: Sequence[Handle]) -> list[Handle]:
        results = self.lazily(task, list(zip(*columns, strict=True)))
        return self.settle(results, [_node(_warnings, result) for result in results])[0]

    def gather(self, task: Task, *columns: Sequence[Handle]) -> list[Any]:
        return self.settle([], self.lazily(task, list(zip(*columns, strict=True))))[1]

    def total(self, task: Task, *columns: Sequence[Handle]) -> tuple[list[Handle], Any]:
        pairs = self.lazily(task, list(zip(*columns, strict=True)))
        terms = [self.part(pair, 1) for pair in pairs]
        while len(terms) > 1:
            terms = [_node(_add, *terms[start : start + _FAN_IN]) for start in range(0, len(terms), _FAN_IN)]
        kept, [total] = self.settle([self.part(pair, 0) for pair in pairs], terms)
        return kept, total


class OnCluster(DaskEngine):
    """Values stay in the workers' memory, or on their disks when Dask spills them, for as long as a handle lives."""

    def __init__(self, client: Any) -> None:
        self.client, self._generation = client, client.generation
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()

    def settle(self, kept: Sequence[Handle], wanted: Sequence[Handle] = ()) -> tuple[list[Handle], list[Any]]:
        from distributed import wait

        try:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
                futures = self.client.compute([*kept, *wanted], optimize_graph=False)
            self._futures.update(futures)
            results = self.client.gather(futures[len(kept) :])
            if not wanted:
                with self.client.as_current():
                    wait(futures)
                self.client.gather([future for future in futures if future.status == "error"][:1])
        except Exception as error:
            if self.loss is None and not isinstance(error, CancelledError):
                raise
            cause = self.loss or "cluster dropped them, as it does when it restarts or loses its client"
            raise VbglmmError(f"The pieces of this work are lost: the {cause}. Fit the model again.") from error
        return futures[: len(kept)], _deliver(results)

    def abandon(self) -> None:
        for future in list(self._futures):
            future.release()

    @property
    def loss(self) -> str | None:
        if self.client.status != "running":
            return "client that held them is closed"
        return "cluster that held them was restarted" if self.client.generation != self._generation else None

    def renewed(self) -> DaskEngine:
        return OnCluster(self.client) if self.client.status == "running" else make_engine(None)


def check_held(data: Any) -> None:
    """Refuse a Dask DataFrame that was persisted on a cluster which no longer has it."""
    if "distributed" not in sys.modules:
        return
    for future in sys.modules["distributed"].futures_of(data):
        if future.client.status != "running" or future.cancelled():
            cause = "the cluster has been restarted" if future.client.status == "running" else "its client is closed"
            raise VbglmmError(f"The Dask DataFrame was persisted, and {cause}. Load it and fit the model again.")


class _Folder:
    """A private folder, which goes when the last file in it does."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="vbglmm-", dir=dask.config.get("temporary-directory", None))
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class _File:
    """A value on disk, which goes when the last handle to it does."""

    def __init__(self, folder: _Folder) -> None:
        self._folder, self.path = folder, os.path.join(folder.path, uuid.uuid4().hex)
        weakref.finalize(self, _remove, self.path)

    def __fspath__(self) -> str:
        return self.path

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """A copy in another process must not delete the file."""
        return str, (self.path,)


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


def _write(value: Any, path: str) -> None:
    with open(path, "wb") as file:
        cloudpickle.dump(value, file, protocol=5)


def _read(path: "_File | str") -> Any:
    with open(path, "rb") as file:
        return pickle.load(file)


class OnDisk(DaskEngine):
    """Dask's local schedulers cannot spill, so values are kept in a private temporary folder, and not in memory."""

    def __init__(self) -> None:
        self._folder = _Folder()
        self._scheduler = dask.base.get_scheduler() or dask.threaded.get  # not a client that is made later

    def settle(self, kept: Sequence[Handle], wanted: Sequence[Handle] = ()) -> tuple[list[Handle], list[Any]]:
        files = [_File(self._folder) for _ in kept]
        writes = [_node(_write, value, file.path) for value, file in zip(kept, files, strict=True)]
        results = dask.compute(*writes, *wanted, optimize_graph=False, scheduler=self._scheduler)[len(kept) :]
        return [_node(_read, file) for file in files], _deliver(results)

    def abandon(self) -> None:
        self._folder.remove()

    def renewed(self) -> DaskEngine:
        return OnDisk()


def make_engine(client: Any) -> DaskEngine:
    """The engine for a client, or for the default scheduler, which is the last client made if there is one."""
    if client is None:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
        if not hasattr(client, "scheduler_info"):
            return OnDisk()
    if "distributed" not in sys.modules or not isinstance(client, sys.modules["distributed"].Client):
        raise VbglmmError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running" or client.asynchronous:
        raise VbglmmError(f"The client must be running and not asynchronous. Its status is {client.status!r}.")
    return OnCluster(client)
