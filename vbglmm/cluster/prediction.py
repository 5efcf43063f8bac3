"""Predictions for rows in partitions, made where the rows or their groups' effects are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.reading.division import Division, Groups
from vbglmm.cluster.reading.shuffle import PIECE, shuffle
from vbglmm.cluster.stored import StoredEffects, piece_fit
from vbglmm.errors import VbglmmWarning, collected_warnings, warn
from vbglmm.pieces.engine import Handle
from vbglmm.posterior.effects import Effects
from vbglmm.results.fit import Fit
from vbglmm.results.intervals import COLUMNS
from vbglmm.results.predict.categories import levels_of, probability_columns

_PARTITION, _PLACE = "(partition)", "(place)"


@dataclass(frozen=True)
class Question:
    """The arguments of `Fit.predict`."""

    arguments: dict[str, Any]

    def ask(self, fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
        """Dask's columns have one level, so an ordinal level's probability is named as in "mean(3)"."""
        levels, names = levels_of(fit._specification), list(COLUMNS)
        if levels is not None and self.arguments["kind"] == "mean":
            names = [f"{name}({level})" for name, level in probability_columns(levels)]
        if not len(rows):
            return pd.DataFrame(np.empty((0, len(names))), rows.index, names)
        return fit.predict(rows, **self.arguments).set_axis(names, axis=1)


def as_frame(engine: DaskEngine, tables: Sequence[Handle]) -> Any:
    """A Dask DataFrame of tables that an engine keeps. It keeps them alive."""
    [meta] = engine.gather(lambda table: table.iloc[:0].copy(), tables[:1])
    return dd.from_delayed([engine.bare(table) for table in tables], meta=meta, verify_meta=False)


def _keep_and_warn(engine: DaskEngine, task: Callable[..., pd.DataFrame], *inputs: Sequence[Handle]) -> list[Handle]:
    """`engine.keep`, with one of each kind of the workers' warnings given here, where the user sees it."""
    with collected_warnings() as caught:
        answers = engine.keep(task, *inputs)
    # A warning with no class of its own is a kind by itself.
    by_kind = {message if category is VbglmmWarning else category: (message, category) for message, category in caught}
    for message, category in by_kind.values():
        warn(message + " Any counts are of one part of the rows." * (len(answers) > 1), category)
    return answers


def predict_in_place(engine: DaskEngine, fit: Fit, question: Question, parts: Sequence[Handle]) -> list[Handle]:
    """For a fit that has all the effects that the question needs."""
    return _keep_and_warn(engine, partial(question.ask, fit), parts)


def predict_by_piece(
    engine: DaskEngine, outline: Fit, stored: StoredEffects, question: Question, parts: Sequence[Handle]
) -> list[Handle]:
    """Send each row to the piece that has its group's effects, and its prediction back to its own place."""
    division = stored.division
    pieces = shuffle(engine, engine.keep(partial(_address, division), parts, range(len(parts))), division.count)
    # A piece with no groups gets only unseen ones, for which any piece's effects will do.
    places = {number: place for place, number in enumerate(stored.occupied)}
    chosen = [places.get(number, 0) for number in range(division.count)]
    groups, effects = ([handles[place] for place in chosen] for handles in (stored.groups, stored.effects))
    answers = _keep_and_warn(engine, partial(_answer, outline, question), pieces, groups, effects)
    del pieces
    return engine.keep(_restore, shuffle(engine, answers, len(parts)))


def _address(division: Division, rows: pd.DataFrame, number: int) -> pd.DataFrame:
    pieces = division.pieces_of(division.keys(rows))
    return rows.assign(**{PIECE: pieces, _PARTITION: np.int32(number), _PLACE: np.arange(len(rows))})


def _answer(outline: Fit, question: Question, rows: pd.DataFrame, groups: Groups, effects: Effects) -> pd.DataFrame:
    answer = question.ask(piece_fit(outline, groups, effects), rows)
    return answer.assign(**{PIECE: rows[_PARTITION].to_numpy(), _PLACE: rows[_PLACE].to_numpy()})


def _restore(answers: pd.DataFrame) -> pd.DataFrame:
    return answers.take(np.argsort(answers[_PLACE].to_numpy())).drop(columns=[PIECE, _PLACE], errors="ignore")
