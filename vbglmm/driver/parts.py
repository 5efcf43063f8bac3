"""The rows, or anything made from them, as the finishing checks see them: parts that stay where they are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from vbglmm.model import Parameters
from vbglmm.pieces.engine import Engine, Handle, Task
from vbglmm.pieces.store import RowStore


@dataclass(frozen=True)
class StoredParts:
    """`run` is an `Engine.total` that is bound to the parts, and `home` is the engine that keeps them."""

    run: Callable[[Task], tuple[list[Handle], Any]]
    home: Engine

    @classmethod
    def of(cls, rows: RowStore, parameters: Parameters) -> "StoredParts":
        """The model of each part of the rows, under these parameters."""
        return cls(lambda task: rows.total(task, parameters), rows.home)

    def total(self, task: Callable[[Any], Any]) -> Any:
        """The sum of a function over the parts."""
        return self.run(lambda part: (None, task(part)))[1]

    def map(self, task: Callable[[Any], Any]) -> "StoredParts":
        """A function of each part, left where the part is."""
        kept, _ = self.run(lambda part: (task(part), 0))
        return StoredParts(lambda further: self.home.total(further, kept), self.home)
