"""Where the pieces are kept and their tasks run."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from vbglmm._jit.threads import parallel_map

Handle = Any  # stands for a value that the engine keeps, and is given back to it as a task's argument
Task = Callable[..., Any]


class Engine(ABC):
    """Maps a pure function over columns of handles, as the built-in `map` does, with one task for each piece."""

    @abstractmethod
    def put(self, values: Sequence[Any]) -> list[Handle]:
        """Hand over values that were made here."""

    @abstractmethod
    def keep(self, task: Task, *columns: Sequence[Handle]) -> list[Handle]:
        """Leave the results where they are made."""

    @abstractmethod
    def gather(self, task: Task, *columns: Sequence[Handle]) -> list[Any]:
        """Bring the results here, in the pieces' order."""

    @abstractmethod
    def total(self, task: Task, *columns: Sequence[Handle]) -> tuple[list[Handle], Any]:
        """For a task that returns a pair: keep the first parts, and bring the sum of the second parts here."""

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        """Bring kept values here."""
        return self.gather(lambda value: value, handles)

    def within_tasks(self, report: Callable[[], None]) -> Callable[[], None]:
        """What a task may call to show progress. One that runs in another process has nobody to tell."""
        return lambda: None


class Threads(Engine):
    """Runs the tasks on this process's threads. A handle is the value itself."""

    def within_tasks(self, report: Callable[[], None]) -> Callable[[], None]:
        return report

    def put(self, values: Sequence[Any]) -> list[Handle]:
        return list(values)

    def keep(self, task: Task, *columns: Sequence[Handle]) -> list[Handle]:
        return parallel_map(lambda arguments: task(*arguments), list(zip(*columns, strict=True)))

    def gather(self, task: Task, *columns: Sequence[Handle]) -> list[Any]:
        return self.keep(task, *columns)

    def total(self, task: Task, *columns: Sequence[Handle]) -> tuple[list[Handle], Any]:
        kept, terms = zip(*self.keep(task, *columns), strict=True)
        return list(kept), reduce(operator.add, terms)
