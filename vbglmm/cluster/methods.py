"""Runs a method over pieces whose rows an engine keeps."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from vbglmm.cluster.division import Division
from vbglmm.cluster.engines import DaskEngine
from vbglmm.errors import VbglmmWarning, warn
from vbglmm.inference import paper
from vbglmm.inference.factorised import Factors
from vbglmm.inference.layout import Layout, arrange, factor_order
from vbglmm.inference.paper_settings import MeanField, Stochastic
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.methods import infer
from vbglmm.model import Model, Parameters
from vbglmm.model.build import build_model
from vbglmm.options import Options, Structured
from vbglmm.pieces import recombine
from vbglmm.pieces.engine import Handle
from vbglmm.pieces.partition import partition
from vbglmm.pieces.structured import Pieces, fit_pieces
from vbglmm.pieces.terms import Setting


@dataclass(frozen=True)
class Job:
    """What every task of one fit is told. `shapes` is as in `Pattern`, for all the groups."""

    division: Division
    parameters: Parameters
    shapes: tuple[tuple[int, int], ...]
    options: Options
    solver: str

    @property
    def setting(self) -> Setting:
        return Setting(self.parameters, self.solver, max(self.shapes, default=(0, 0))[0])

    def model(self, rows: pd.DataFrame) -> Model:
        return build_model(self.division.design(rows), self.parameters)

    def lay_out(self, rows: pd.DataFrame) -> Layout:
        return arrange(self.model(rows), factor_order(self.shapes))

    def fit_whole(self, rows: pd.DataFrame) -> tuple[Effects, tuple[Posterior, list[str]]]:
        """The only piece's posterior, and the warnings that the user would not see from a worker."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", VbglmmWarning)
            posterior = infer(self.model(rows), replace(self.options, pieces=self._pieces_a_task))
        return posterior.effects, (posterior, [str(each.message) for each in caught if each.category is VbglmmWarning])

    @property
    def _pieces_a_task(self) -> Literal[1, "auto"]:
        """The paper's own pieces are far too small for a task each."""
        return "auto" if self.options.pieces == "auto" and not isinstance(self.options.method, Structured) else 1

    def fit_once(self, settings: MeanField | Stochastic, rows: pd.DataFrame, number: int) -> list[Factors]:
        model, seed = self.model(rows), self.options.seed
        return [
            recombine.fit_piece(model.take(own)[0], settings, self.solver, seed, number + k * self.division.count)
            for k, own in enumerate(partition(model, self._pieces_a_task, seed))
        ]


def occupied(engine: DaskEngine, frames: Sequence[Handle]) -> tuple[list[int], list[Handle], list[int]]:
    """The numbers, the handles and the lengths of the frames that have rows."""
    sizes = engine.gather(len, frames)
    numbers = np.flatnonzero(sizes).tolist()
    return numbers, [frames[k] for k in numbers], [sizes[k] for k in numbers]


def infer_apart(
    engine: DaskEngine, job: Job, frames: Sequence[Handle], sizes: Sequence[int], report: Callable[[], None]
) -> tuple[Posterior, list[Handle]]:
    """The posterior, with the effects of the first piece only, and every piece's `Effects`. No frame may be empty."""
    method = job.options.method
    if len(frames) == 1:
        effects, (posterior, messages) = engine.total(job.fit_whole, frames)
        for message in messages:
            warn(message)
        return posterior, effects
    if not isinstance(method, Structured):
        return _recombine(engine, job, method, frames)
    layouts = engine.keep(job.lay_out, frames)
    pieces = Pieces(engine, layouts, layouts[int(np.argmax(sizes))], sum(sizes))
    complete, effects = fit_pieces(pieces, job.setting, method.thorough, job.options.seed, report)
    return complete(*engine.fetch(effects[:1])), effects


def _recombine(
    engine: DaskEngine, job: Job, settings: MeanField | Stochastic, frames: Sequence[Handle]
) -> tuple[Posterior, list[Handle]]:
    parameters, scale, solver = job.parameters, settings.scale, job.solver
    fitted = engine.gather(partial(job.fit_once, settings), frames, range(len(frames)))
    factors = recombine.recombine_pieces(parameters, [piece for pieces in fitted for piece in pieces], scale)
    del factors.diagnostics["without_piece"]  # it is read as if the groups had been divided in memory
    blend = paper.sample_theta(parameters, factors, scale)

    def condition(rows: pd.DataFrame) -> tuple[Effects, float]:
        return recombine.condition_piece(job.model(rows), factors, blend, scale, solver)

    effects, bound = engine.total(condition, frames)
    bounded, [first] = recombine.with_bound(parameters, factors, [bound]), engine.fetch(effects[:1])
    posterior = paper.make_posterior(parameters, bounded, blend, first, solver)
    note = recombine.RECOMBINED.format(count=factors.diagnostics["pieces"])
    return replace(posterior, notes=(*posterior.notes, note)), effects
