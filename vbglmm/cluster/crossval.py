"""Cross-validation of fits on Dask. The rows are read and divided again, and only a score for each group comes here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.progress import reporter
from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.job import Job
from vbglmm.cluster.reading.division import KEY, Division, Groups, all_levels
from vbglmm.cluster.reading.keys import Keys, level_keys
from vbglmm.cluster.reading.totals import checksum, response_table
from vbglmm.cluster.store import occupied, refit_frames
from vbglmm.cluster.stored import Origin
from vbglmm.crossval.estimates import Draws
from vbglmm.crossval.holdout import Holdout, Measure
from vbglmm.crossval.scores import Scoring, cross_validate, refitted_draws
from vbglmm.errors import VbglmmError
from vbglmm.formula import Table
from vbglmm.pieces.engine import Handle
from vbglmm.posterior import Posterior
from vbglmm.results.comparison import LPDS, labelled
from vbglmm.results.folds import check_comparable, deal, family_difference

_DIFFERENT = (
    "their rows, responses, trials or weights differ. Fit both to one Dask DataFrame, after dropping the rows that "
    "either would leave out for missing values."
)


@dataclass(frozen=True)
class _DaskUnits:
    """The groups that are held out. Each piece has `numbers` among the `labels`, in the order of the groups' keys."""

    labels: pd.Index
    numbers: list[Integers]


class _Holdouts:
    """`FoldedRows`, with one `Holdout` a piece."""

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


def score_on_dask(
    fits: Mapping[Any, tuple[Origin, Posterior]], folds: Any, by: Any, scoring: Scoring
) -> dict[Any, LPDS]:
    """Each fit's score, on the folds that the same rows would get in memory."""
    origins = {name: origin for name, (origin, _) in fits.items()}
    check_comparable(origins, _difference)
    if any(origin.job.division.specification.residual for origin in origins.values()):
        raise VbglmmError("Cross-validation on Dask cannot take residual=. Compare fits of some groups, in memory.")
    leader, reference = min(origins.items(), key=lambda item: _outer_levels(item[1]))
    division, results = reference.job.division, {}
    if not (by is None or (division.outer is not None and isinstance(by, str) and by == division.name)):
        raise VbglmmError(f"On a Dask DataFrame, by= must be left out: the groups of {division.name!r} are held out.")
    if not isinstance(folds, int | np.integer | None):
        raise VbglmmError("On a Dask DataFrame, folds= must be a number of folds.")
    extra = _dividing_columns(division, list(origins.values()))
    with reference.engine.renewed().guarded() as engine, reporter("auto") as report:
        _, frames, _ = occupied(engine, division.divide(reference.read(engine, extra)))
        units = _read_units(engine, division, frames)
        unit_folds, labels = deal(len(units.labels), folds, scoring.seed)
        piece_folds = engine.put([unit_folds[own].astype(np.int32) for own in units.numbers])
        for name, (origin, posterior) in fits.items():
            job = replace(origin.job, division=replace(origin.job.division, count=division.count))
            own = frames
            if origin is not reference:
                # A frame that lacks the units' columns is read from the other, whose rows `read` checks to be the same.
                data = origin.data if all(column in Table(origin.data._meta) for column in extra) else reference.data
                own = occupied(engine, division.divide(replace(origin, data=data).read(engine, extra)))[1]
                # Equal totals do not show that each unit has the same responses.
                pair = {leader: (division, frames), name: (job.division, own)}
                found = {key: engine.gather(partial(_checksum, rule), parts) for key, (rule, parts) in pair.items()}
                check_comparable(found, lambda one, two: None if one == two else _DIFFERENT)
            holdouts, levels = engine.total(partial(_hold_out, job, len(labels)), own, piece_folds)
            if levels.tolist() != [count for count, _ in job.shapes]:
                raise VbglmmError(
                    f"The groups of {name!r} are not nested in those of {division.name!r}, as Dask needs."
                )
            refit = partial(_refit, engine, job, own, piece_folds, scoring, report)
            rows = _Holdouts(engine, holdouts, report)
            scores = cross_validate(rows, len(labels), posterior, job.options, scoring, refit)
            values = np.empty(len(units.labels))
            values[np.concatenate(units.numbers)] = scores.values
            results[name] = labelled(name, replace(scores, values=values), units.labels, labels[unit_folds], labels)
    return results


def _outer_levels(origin: Origin) -> float:
    outer = origin.job.division.outer
    return np.inf if outer is None else origin.job.shapes[outer][0]


def _difference(one: Origin, two: Origin) -> str | None:
    families = one.job.parameters.family, two.job.parameters.family
    return _DIFFERENT if one.responses != two.responses else family_difference(*families)


def _dividing_columns(division: Division, origins: Sequence[Origin]) -> Sequence[str]:
    """What every model must read to put a row in the same unit, since the rows' order may change with each reading."""
    specification = division.specification
    if division.outer is not None:
        return specification.bound_formula.columns_of(specification.groupings[division.outer].variables)
    used = (name for origin in origins for name in origin.job.division.specification.bound_formula.columns)
    return [name for name in dict.fromkeys(used) if all(name in Table(origin.data._meta) for origin in origins)]


def _checksum(division: Division, rows: pd.DataFrame) -> int:
    return checksum(response_table(division.design(rows)).assign(unit=rows[KEY].to_numpy()))


def _read_units(engine: DaskEngine, division: Division, frames: Sequence[Handle]) -> _DaskUnits:
    if division.outer is None:
        keys: list[Keys] = engine.gather(lambda rows: np.unique(rows[KEY]), frames)
        ordered = np.sort(np.concatenate(keys))
        return _DaskUnits(
            pd.RangeIndex(len(ordered), name=division.name), [np.searchsorted(ordered, own) for own in keys]
        )
    outer = division.specification.groupings[division.outer]
    alone = replace(division.specification, groupings=(outer,))
    groups = engine.gather(lambda rows: Groups.of(replace(division, specification=alone).design(rows)), frames)
    [labels], numbers = all_levels(alone, groups)
    by_key = [own[np.argsort(level_keys(each.levels[0]))] for each, [own] in zip(groups, numbers, strict=True)]
    return _DaskUnits(labels.rename(outer.name), by_key)


def _units(rows: pd.DataFrame) -> Integers:
    return np.asarray(pd.factorize(rows[KEY].to_numpy(), sort=True)[0])


def _hold_out(job: Job, count: int, rows: pd.DataFrame, folds: Integers) -> tuple[Holdout, Integers]:
    """Also each factor's levels. Their sums are the fit's own only if every factor is nested in the units."""
    holdout = Holdout(job.model(rows), _units(rows), folds, count)
    return holdout, np.array([factor.levels * (not holdout.crossing) for factor in holdout.model.factors], np.int64)


def _refit(
    engine: DaskEngine,
    job: Job,
    frames: Sequence[Handle],
    folds: Sequence[Handle],
    scoring: Scoring,
    report: Callable[[], None],
    fold: int,
    generator: np.random.Generator,
) -> tuple[Draws, bool]:
    training = engine.keep(lambda rows, own: rows[own[_units(rows)] != fold], frames, folds)
    posterior = refit_frames(engine, job, training, report)
    return refitted_draws(posterior, scoring, generator), posterior.converged
