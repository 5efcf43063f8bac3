"""Cross-validation of fits on Dask. The rows are read and divided again, and only a score for each group comes here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.progress import reporter
from vbglmm.cluster.division import KEY, Division, Groups, all_levels
from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.job import Job
from vbglmm.cluster.keys import Keys, level_keys
from vbglmm.cluster.store import occupied, refit_frames
from vbglmm.cluster.stored import Origin
from vbglmm.crossval.estimates import Draws
from vbglmm.crossval.holdout import Holdout, Measure
from vbglmm.crossval.scores import Scores, Scoring, refitted_draws
from vbglmm.crossval.shortcut import leave_out
from vbglmm.errors import VbglmmError, collected_warnings
from vbglmm.inference.posterior import Posterior
from vbglmm.pieces.engine import Handle
from vbglmm.results.comparison import LPDS, labelled
from vbglmm.results.folds import deal, family_difference


@dataclass(frozen=True)
class _Units:
    """The groups that are held out. Each piece has `numbers` among the `labels`, in the order of the groups' keys."""

    labels: pd.Index
    numbers: list[Integers]


class _Holdouts:
    """A `Measurer` over one `Holdout` a piece."""

    def __init__(self, engine: DaskEngine, holdouts: Sequence[Handle], report: Callable[[], None]) -> None:
        self._engine, self._holdouts, self._report = engine, holdouts, report

    def _sum(self, task: Callable[[Holdout], Any]) -> Any:
        self._report()
        return self._engine.total(lambda holdout: (None, task(holdout)), self._holdouts)[1]

    def measure(self, points: Floats, reference: Floats | None, wanted: Integers) -> Measure:
        found: Measure = self._sum(lambda holdout: holdout.measure(points, reference, wanted))
        return found

    def gradients(self, points: Floats) -> Floats:
        return np.asarray(self._sum(lambda holdout: holdout.gradients(points)))

    def score(self, draws: dict[int, Draws], nodes: int | None) -> Floats:
        """Each piece's scores, end to end."""
        return np.concatenate(self._engine.gather(lambda holdout: holdout.score(draws, nodes), self._holdouts))


def score_apart(fits: Mapping[Any, tuple[Origin, Posterior]], folds: Any, by: Any, scoring: Scoring) -> dict[Any, LPDS]:
    """Each fit's score, on the folds that the same rows would get in memory."""
    origins = {name: origin for name, (origin, _) in fits.items()}
    _check_comparable(origins)
    reference = min(origins.values(), key=_outer_levels)
    division, results = reference.job.division, {}
    if not (by is None or (division.outer is not None and isinstance(by, str) and by == division.name)):
        raise VbglmmError(f"On a Dask DataFrame, by= must be left out: the groups of {division.name!r} are held out.")
    if not isinstance(folds, int | np.integer | None):
        raise VbglmmError("On a Dask DataFrame, folds= must be a number of folds.")
    with reference.engine.renewed().guarded() as engine, reporter("auto") as report:
        source = reference.read(engine)
        keys = engine.keep(division.keys, source.parts, range(len(source.parts)))
        _, frames, _ = occupied(engine, division.divide(source, keys))
        units = _read_units(engine, division, frames)
        unit_folds, labels = deal(len(units.labels), folds, scoring.seed)
        piece_folds = engine.put([unit_folds[own].astype(np.int32) for own in units.numbers])
        for name, (origin, posterior) in fits.items():
            job = replace(origin.job, division=replace(division, specification=origin.job.division.specification))
            own = frames if origin is reference else occupied(engine, job.division.divide(origin.read(engine), keys))[1]
            holdouts, levels = engine.total(partial(_hold_out, job, len(labels)), own, piece_folds)
            if levels.tolist() != [count for count, _ in job.shapes]:
                raise VbglmmError(
                    f"The groups of {name!r} are not nested in those of {division.name!r}, as Dask needs."
                )
            refit = partial(_refit, engine, job, own, piece_folds, report)
            scores = _cross_validate(_Holdouts(engine, holdouts, report), posterior, len(labels), scoring, refit)
            values = np.empty(len(units.labels))
            values[np.concatenate(units.numbers)] = scores.values
            results[name] = labelled(name, replace(scores, values=values), units.labels, labels[unit_folds], labels)
    return results


def _outer_levels(origin: Origin) -> float:
    outer = origin.job.division.outer
    return np.inf if outer is None else origin.job.shapes[outer][0]


def _check_comparable(origins: Mapping[Any, Origin]) -> None:
    (first, one), *others = origins.items()
    for name, two in others:
        cause = family_difference(one.job.parameters.family.name, two.job.parameters.family.name)
        if one.responses != two.responses:
            cause = (
                "their rows, responses, trials or weights differ. Fit both to one Dask DataFrame, after dropping the "
                "rows that either would leave out for missing values."
            )
        if cause is not None:
            raise VbglmmError(f"The models {first!r} and {name!r} cannot be compared: {cause}")


def _read_units(engine: DaskEngine, division: Division, frames: Sequence[Handle]) -> _Units:
    if division.outer is None:
        keys: list[Keys] = engine.gather(lambda rows: np.unique(rows[KEY]), frames)
        ordered = np.sort(np.concatenate(keys))
        return _Units(pd.RangeIndex(len(ordered), name=division.name), [np.searchsorted(ordered, own) for own in keys])
    outer = division.specification.groupings[division.outer]
    alone = replace(division.specification, groupings=(outer,))
    groups = engine.gather(lambda rows: Groups.of(replace(division, specification=alone).design(rows)), frames)
    [labels], numbers = all_levels(alone, groups)
    by_key = [own[np.argsort(level_keys(each.levels[0]))] for each, [own] in zip(groups, numbers, strict=True)]
    return _Units(labels.rename(outer.name), by_key)


def _units(rows: pd.DataFrame) -> Integers:
    return np.asarray(pd.factorize(rows[KEY].to_numpy(), sort=True)[0])


def _hold_out(job: Job, count: int, rows: pd.DataFrame, folds: Integers) -> tuple[Holdout, Integers]:
    """Also each factor's levels. Their sums are the fit's own only if every factor is nested in the units."""
    holdout = Holdout(job.model(rows), _units(rows), folds, count)
    return holdout, np.array([factor.levels * (not holdout.crossing) for factor in holdout.model.factors], np.int64)


def _cross_validate(
    rows: _Holdouts, posterior: Posterior, count: int, scoring: Scoring, refit: Callable[[int], Posterior]
) -> Scores:
    draws: dict[int, Draws] = {}
    reasons, unconverged = dict.fromkeys(range(count), "refit=True"), []
    if not scoring.refit:
        left = leave_out(posterior, rows, count)
        draws, reasons = left.draws(posterior, scoring.average, scoring.seed), left.reasons
    for fold in reasons:
        without = refit(fold)
        draws[fold] = refitted_draws(without, scoring, np.random.default_rng([scoring.seed, fold]))
        unconverged += [] if without.converged else [fold]
    return Scores(rows.score(draws, scoring.nodes), reasons, unconverged)


def _refit(
    engine: DaskEngine,
    job: Job,
    frames: Sequence[Handle],
    folds: Sequence[Handle],
    report: Callable[[], None],
    fold: int,
) -> Posterior:
    training = engine.keep(lambda rows, own: rows[own[_units(rows)] != fold], frames, folds)
    with collected_warnings():  # the whole fit has given them
        return refit_frames(engine, job, training, report)
