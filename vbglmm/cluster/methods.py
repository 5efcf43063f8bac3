"""Runs a method over pieces whose rows an engine keeps."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.job import Job
from vbglmm.cluster.skew import correct_skew_apart
from vbglmm.errors import warn
from vbglmm.inference import paper
from vbglmm.inference.caveats import add_caveats, shrinkage
from vbglmm.inference.iterated import MOST_FREE_EFFECTS
from vbglmm.inference.paper_settings import MeanField, Stochastic
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.options import Structured
from vbglmm.pieces import recombine
from vbglmm.pieces.engine import Handle
from vbglmm.pieces.structured import Pieces, fit_pieces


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
    del layouts, pieces
    posterior = correct_skew_apart(engine, job, frames, complete(*engine.fetch(effects[:1])))
    population, shifts = posterior.population, Counter[str]()
    if len(job.shapes) > 1 or any(width > MOST_FREE_EFFECTS for _, width in job.shapes):
        _, shifts = engine.total(lambda rows, own: (None, shrinkage(job.model(rows), population, own)), frames, effects)
    return add_caveats(posterior, shifts), effects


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
