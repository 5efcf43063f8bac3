"""Fits a Dask DataFrame: learn the columns, divide the groups, and run a method over the pieces."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import pandas as pd

from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.fit import DaskFit
from vbglmm.cluster.job import Job
from vbglmm.cluster.reading.division import Division, Groups
from vbglmm.cluster.reading.nesting import find_outermost
from vbglmm.cluster.reading.source import Source
from vbglmm.cluster.reading.totals import Totals, count_partition
from vbglmm.cluster.store import OnDask, occupied
from vbglmm.cluster.stored import Origin, StoredEffects
from vbglmm.driver.run import run
from vbglmm.errors import VbglmmError, check_choice, collected_warnings, warn
from vbglmm.families import Family
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.formula import Visits, check_groups, learn_specification, resolve, twin_warnings
from vbglmm.inference.iterative.graph import memory_needed
from vbglmm.model.build import parameter_maker
from vbglmm.model.capabilities import Case, Technique, require, require_plain, several_predictors
from vbglmm.options import Options
from vbglmm.pieces.partition import count_pieces, pieces_for_rows
from vbglmm.posterior import MixturePosterior
from vbglmm.results.state import AbsentRows

_NO_ROWS = "it was fitted on a Dask DataFrame. Give some rows as newdata where that is possible."


def fit_lazy(
    engine: DaskEngine,
    formula: str | Sequence[str],
    data: Any,
    family: Family | Sequence[Family],
    options: Options,
    report: Callable[[], None],
    *,
    weights: Any,
    offset: Any,
    missing: str,
    context: Mapping[str, Any] | None,
    **arguments: Any,
) -> DaskFit:
    """`vbglmm.fit` for a Dask DataFrame."""
    check_choice("value of missing", missing, ("drop", "raise"))
    if not all(name is None or isinstance(name, str) for name in (weights, offset, arguments.get("se"))):
        raise VbglmmError("With a Dask DataFrame, weights=, offset= and se= must be the names of columns.")
    bound_formula, _ = resolve(formula, data._meta, family, weights, offset, context, **arguments)
    if bound_formula.has_several_predictors:
        raise VbglmmError(several_predictors(Technique.DASK))
    source = Source(engine, data, bound_formula, missing)
    require_plain(Technique.DASK, source.bound_formula.structure.bars)
    if (term := source.bound_formula.structure.residual) is not None and not term.group:
        raise VbglmmError(f"A fit on Dask needs independent groups, and {term.name} is one series. Fit it in memory.")
    specification = learn_specification(source.bound_formula, source.map_partitions)
    counted, dropped = zip(*source.map_partitions(partial(count_partition, specification)), strict=True)
    totals = reduce(operator.add, (each for each in counted if each is not None))
    with collected_warnings() as later:  # those about the priors follow those about the data
        make = parameter_maker(specification, totals.scales, source.bound_formula.family)
        parameters = make(options.priors, None)
    outer, crossed = find_outermost(source, specification.dividers, totals.levels)
    entries = totals.entries + totals.rows * sum(len(matrix) for matrix in parameters.variance.to_user)
    require(Technique.DASK, Case(parameters, crossed, gigabytes=memory_needed(totals.rows, entries) / 1e9))
    division = Division(specification, outer, _count_pieces(options, totals, outer), options.seed, source.categories)
    report()

    numbers, frames, sizes = occupied(engine, division.divide(source))
    groups, tally = engine.total(partial(_read_groups, division), frames)
    levels = [int(sum(counts)) for counts in zip(*(each.levels for each in tally), strict=True)]
    visits = None if specification.residual is None else reduce(operator.add, (each.visits for each in tally))
    units = totals.rows if outer is None else [*levels, 0 if visits is None else visits.groups][outer]
    if isinstance(options.pieces, int):
        count_pieces(options.pieces, units)
    twins = [message for message in tally[0].twins if all(message in each.twins for each in tally)]
    specification = check_groups(specification, totals.rows, levels, twins, visits)
    if visits is not None:  # the priors of its correlations follow the spacing of the times, which is only now known
        make = replace(make, specification=specification)
        parameters = make(options.priors, None)
    for warning in later:
        warn(*warning)
    shapes = tuple((count, len(each.columns)) for count, each in zip(levels, specification.groupings, strict=True))
    job = Job(division, parameters, shapes, units, totals.extent, options)
    report()

    result = run(OnDask(engine, job, frames, sizes), job.parameters, options, report, make)
    posterior = result.posterior
    assert isinstance(posterior, MixturePosterior)  # rows on Dask are never sampled
    job = replace(job, parameters=posterior.parameters)
    rows = AbsentRows(specification, totals.rows, sum(dropped), _NO_ROWS)
    stored = StoredEffects(engine, division, shapes, numbers, groups, result.effects)
    return DaskFit(rows, posterior, options, stored, Origin(engine, data, job, totals.responses, totals.contents))


def _count_pieces(options: Options, totals: Totals, outer: int | None) -> int:
    most = totals.rows if outer is None else totals.levels[outer]
    if isinstance(options.pieces, int):
        return min(options.pieces, most)  # too many are refused once the groups have been counted exactly
    return min(pieces_for_rows(totals.rows, totals.entries / totals.rows, not options.is_paper_method), most)


@dataclass(frozen=True)
class _Tally:
    """A piece's levels by factor, its `twin_warnings`, and the `visits` of any groups of `residual=`."""

    levels: list[int]
    twins: list[str]
    visits: Any


def _read_groups(division: Division, rows: pd.DataFrame) -> tuple[Groups, list[_Tally]]:
    design = division.design(rows)
    groups = Groups.of(design)
    residual = division.specification.residual
    visits = None if residual is None else Visits.of(residual, design.columns[RESIDUAL])
    return groups, [_Tally([len(levels) for levels in groups.levels], twin_warnings(design.groupings), visits)]
