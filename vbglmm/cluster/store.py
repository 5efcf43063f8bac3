"""The rows of a Dask DataFrame, as the driver sees them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.job import Job
from vbglmm.cluster.skew import correct_skew_on_dask
from vbglmm.driver.run import run
from vbglmm.model import Parameters
from vbglmm.pieces.engine import Handle, Task
from vbglmm.pieces.partition import count_pieces, partition
from vbglmm.pieces.store import RowStore
from vbglmm.pieces.structured import Pieces
from vbglmm.policy import Effort
from vbglmm.posterior import MixturePosterior, Posterior


def occupied(engine: DaskEngine, frames: Sequence[Handle]) -> tuple[list[int], list[Handle], list[int]]:
    """The numbers, the handles and the lengths of the frames that have rows."""
    sizes = engine.gather(len, frames)
    numbers = np.flatnonzero(sizes).tolist()
    return numbers, [frames[k] for k in numbers], [sizes[k] for k in numbers]


class OnDask(RowStore):
    """Frames that hold whole groups, none of them empty. Their random effects stay beside them."""

    home: DaskEngine

    def __init__(self, engine: DaskEngine, job: Job, frames: Sequence[Handle], sizes: Sequence[int]) -> None:
        self.home, self._job, self._frames, self._sizes = engine, job, frames, sizes
        # The paper's own pieces are far too small for a task each, so each frame is divided again.
        self._subdivided = job.options.pieces == "auto" and job.options.is_paper_method
        groups = min((levels for levels, _ in job.shapes), default=sum(sizes))
        self.is_whole = len(frames) == 1 and not (self._subdivided and count_pieces("auto", groups) > 1)

    def total(self, task: Task, parameters: Parameters, *columns: Sequence[Handle]) -> tuple[list[Handle], Any]:
        job = replace(self._job, parameters=parameters)
        return self.home.total(lambda rows, *rest: task(job.model(rows), *rest), self._frames, *columns)

    def each_piece(self, task: Task, parameters: Parameters, report: Callable[[], None]) -> list[Any]:
        job, subdivided = replace(self._job, parameters=parameters), self._subdivided

        def fit_frame(rows: pd.DataFrame, number: int) -> list[Any]:
            model = job.model(rows)
            parts = partition(model, "auto" if subdivided else 1, job.options.seed)
            return [task(model.take(own)[0], number + k * job.division.count) for k, own in enumerate(parts)]

        return [each for some in self.home.gather(fit_frame, self._frames, range(len(self._frames))) for each in some]

    def lay_out(self, parameters: Parameters) -> Pieces:
        layouts = self.home.keep(replace(self._job, parameters=parameters).lay_out, self._frames)
        return Pieces(self.home, layouts, layouts[int(np.argmax(self._sizes))], sum(self._sizes), self._job.shapes)

    def correct_skew(
        self, posterior: MixturePosterior, solver: str, effort: Effort, report: Callable[[], None]
    ) -> MixturePosterior:
        job = replace(self._job, parameters=posterior.parameters, options=replace(self._job.options, solver=solver))
        return correct_skew_on_dask(self.home, job, self._frames, posterior)


def refit_frames(engine: DaskEngine, job: Job, frames: Sequence[Handle], report: Callable[[], None]) -> Posterior:
    """A job's posterior on other frames, of which some may be empty."""
    rows = OnDask(engine, job, *occupied(engine, frames)[1:])
    return run(rows, job.parameters, job.options, report).posterior
