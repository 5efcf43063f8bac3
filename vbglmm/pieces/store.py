"""A model's rows, divided into pieces and ready to be fitted under any parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm.inference.finish.skew import correct_skew
from vbglmm.inference.sweep.layout import arrange, factor_order
from vbglmm.model import Model, Parameters
from vbglmm.options import Options
from vbglmm.pieces.engine import Engine, Handle, Task, Threads
from vbglmm.pieces.partition import partition, pieces_for_model, units
from vbglmm.pieces.structured import Pieces
from vbglmm.policy import Effort
from vbglmm.posterior import MixturePosterior

_PILOT_GROUPS = 500  # which find each log SD to within about 0.1


class RowStore(ABC):
    """All that a method may ask of the rows.

    `home` keeps the random effects of a finished fit, in one part or several. `is_whole` says that there is one piece.
    `model` has all the rows, if they are in memory.
    """

    home: Engine
    is_whole: bool
    model: Model | None = None

    @abstractmethod
    def total(self, task: Task, parameters: Parameters, *columns: Sequence[Handle]) -> tuple[list[Handle], Any]:
        """`home.total`, with the model of each of its parts as the task's first argument."""

    @abstractmethod
    def each_piece(self, task: Task, parameters: Parameters, report: Callable[[], None]) -> list[Any]:
        """The results of task(model, number) on every piece."""

    @abstractmethod
    def lay_out(self, parameters: Parameters) -> Pieces:
        """The pieces, arranged for the structured method."""

    @abstractmethod
    def correct_skew(
        self, posterior: MixturePosterior, solver: str, effort: Effort, report: Callable[[], None]
    ) -> MixturePosterior:
        """The same posterior, with warps for any skewed directions of β."""


class InMemory(RowStore):
    """The rows of one model. With an `engine`, they are divided whatever the options say, and the pieces go there."""

    def __init__(self, model: Model, options: Options, engine: Engine | None = None) -> None:
        count = options.pieces
        exact = not options.is_paper_method
        if (count is None and engine is not None) or (count == "auto" and exact):
            count = pieces_for_model(model, exact)
        self.model = self._model = model
        self._parts = [] if count is None else partition(model, count, options.seed)
        self.home, self.is_whole = Threads(), len(self._parts) < 2
        self._engine = engine or self.home

    def total(self, task: Task, parameters: Parameters, *columns: Sequence[Handle]) -> tuple[list[Handle], Any]:
        return self.home.total(task, [self._model.under(parameters)], *columns)

    def each_piece(self, task: Task, parameters: Parameters, report: Callable[[], None]) -> list[Any]:
        model, engine, report = (
            self._model.under(parameters),
            self._engine,
            self._engine.within_tasks(report),
        )

        def run(piece: Model, number: int) -> Any:
            report()
            return task(piece, number)

        return engine.gather(run, engine.put([model.take(rows)[0] for rows in self._parts]), range(len(self._parts)))

    def lay_out(self, parameters: Parameters) -> Pieces:
        model, engine, parts = self._model.under(parameters), self._engine, self._parts
        shapes = tuple((factor.levels, factor.width) for factor in model.factors)
        sampled = min(math.ceil(_PILOT_GROUPS * len(parts) / units(model)[1]), len(parts) // 2)
        chosen = [*parts, np.concatenate(parts[:sampled])] if sampled > 1 else parts
        models, levels = zip(*parallel_map(model.take, chosen), strict=True)
        layouts = engine.keep(partial(arrange, order=factor_order(parameters, shapes)), engine.put(models))
        return Pieces(engine, layouts[: len(parts)], layouts[-1], model.rows, shapes, levels[: len(parts)])

    def correct_skew(
        self, posterior: MixturePosterior, solver: str, effort: Effort, report: Callable[[], None]
    ) -> MixturePosterior:
        return correct_skew(self._model.under(posterior.parameters), posterior, solver, effort, report)
