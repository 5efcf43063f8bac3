"""From a formula and data to a design: first learn a specification, then apply it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from vbglmm.errors import DataError, FormulaError, check_choice, warn
from vbglmm.families import Family
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.families.wrappers.several import Several
from vbglmm.formula.checks.bars import check_inner_bars
from vbglmm.formula.checks.groups import check_counts, check_labels, twin_warnings
from vbglmm.formula.checks.visits import Visits, check_visits
from vbglmm.formula.checks.weights import weight_warnings
from vbglmm.formula.data.memory import require_memory
from vbglmm.formula.data.text import listing
from vbglmm.formula.design.categories import reference_warnings, with_levels
from vbglmm.formula.design.covariates import Outline, learn_variable
from vbglmm.formula.design.frame import Frame, MapPartitions, Summary, learn_transforms
from vbglmm.formula.design.groups import GroupingSpecification, merge_bars
from vbglmm.formula.design.layout import ColumnLayout, lay_out, side_by_side
from vbglmm.formula.design.rank import drop_redundant
from vbglmm.formula.design.residual import ResidualSpecification
from vbglmm.formula.design.response import learn_encoding, of_response
from vbglmm.formula.design.special import SmoothSpecification, specify
from vbglmm.formula.design.specification import Design, Specification
from vbglmm.formula.parse.binding import BoundFormula, resolve
from vbglmm.formula.syntax import brief

MAX_COLUMNS = 2000  # which take half a minute and 3 GB. The time grows as their cube, and the memory as the square
_MAX_ITERATED_COLUMNS = 1000  # in other families than the Gaussian, where a fit can take hundreds of factorizations
_MAX_OTHER_COLUMNS = 200  # each is an element of θ, and a fit takes several passes over the rows for each of those


def build_design(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: Family | str | Sequence[Family],
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    **arguments: Any,
) -> Design:
    """The design of a formula on one table, checked for the family. Further `arguments` are those of `resolve`."""
    check_choice("value of missing", missing, ("drop", "raise"))
    bound_formula, source = resolve(formula, data, family, weights, offset, context, **arguments)
    frame = Frame(bound_formula, source, missing=missing)
    specification = learn_specification(bound_formula, lambda summarise: [summarise(frame)])
    design = specification.apply(frame, groups="fresh", response=True)
    levels = [grouping.levels for grouping in design.groupings]
    plain = [rows for rows, own in zip(design.groupings, specification.groupings, strict=True) if own.is_plain]
    counts, twins = [len(own) for own in levels], twin_warnings(plain)
    visits = None
    if specification.residual is not None:
        residual = specification.residual.with_groups(frame)
        specification = replace(specification, residual=residual)
        visits = Visits.of(residual, design.columns[RESIDUAL])
    specification = check_groups(specification, frame.count, counts, twins, visits)
    groupings = (replace(each, levels=own) for each, own in zip(specification.groupings, levels, strict=True))
    return replace(design, specification=replace(specification, groupings=tuple(groupings)))


def check_groups(
    specification: Specification, rows: int, counts: Sequence[int], twins: Sequence[str], visits: Visits | None
) -> Specification:
    """Make the checks that need each factor's groups counted, and those of `residual=`, whose groups have `visits`.

    Give all the warnings about the data, and record them.
    """
    bound_formula, warnings = specification.bound_formula, [*specification.warnings, *twins]
    for grouping, count in zip(specification.groupings, counts, strict=True):
        matrix = bound_formula.matrices.get(grouping.bars[0].matrix)
        if grouping.is_plain or (matrix is not None and matrix.precision.nnz == count):  # which relates no two levels
            check_counts(bound_formula.family, grouping.bars, grouping, count, rows)
    if specification.residual is not None and visits is not None:
        specification = replace(specification, residual=check_visits(specification.residual, visits, warnings))
    for message in warnings:
        warn(message)
    return replace(specification, warnings=tuple(warnings))


def learn_specification(bound_formula: BoundFormula, parts: MapPartitions) -> Specification:
    """Learn everything but the groups' levels, which may be too many to gather, from data in any number of parts.

    `bound_formula.learned` is filled on the way, so `parts` must make its frames from it as it is at each call. The
    warnings are recorded in the specification, and not given.
    """
    structure = bound_formula.structure
    warnings = list(structure.warnings)
    rows = _count_rows(parts, warnings)

    def map_partitions(summarise: Callable[[Frame], Summary]) -> list[Summary]:
        return [
            summary for found in parts(lambda frame: [summarise(frame)] if frame.count else []) for summary in found
        ]

    # Spellings that merge later may leave any of them in use, so each is learned.
    covariates = bound_formula.as_spelt.covariates
    is_several = isinstance(bound_formula.family, Several)
    nodes = (
        *(() if is_several else structure.responses),
        *covariates,
        *structure.offsets,
        *structure.other_offsets,
        *structure.groups,
    )
    nodes += structure.residual_variables
    check_inner_bars(nodes, map_partitions)
    warnings += learn_transforms(bound_formula, nodes, map_partitions)
    for name, own in structure.parts if is_several else ():
        warnings += learn_transforms(bound_formula, [own.response], of_response(map_partitions, name))
    encoding = learn_encoding(bound_formula, map_partitions, warnings)
    warnings += reference_warnings(bound_formula, encoding.levels)
    bound_formula = with_levels(bound_formula, encoding.levels)
    warnings += check_labels(map_partitions, structure, rows)
    warnings += weight_warnings(bound_formula, encoding, map_partitions)
    outlines = zip(*map_partitions(lambda frame: [Outline.of(frame, node) for node in covariates]), strict=True)
    variables = {
        node: learn_variable(node, own, rows, warnings) for node, own in zip(covariates, outlines, strict=True)
    }
    is_factor = {node.name: own.levels is not None for node, own in variables.items() if node.kind == "name"}
    bound_formula = replace(bound_formula, is_factor=is_factor)  # only now can factor(f) be seen to spell f
    structure = bound_formula.structure
    variables = {node: variables[node] for node in structure.covariates}
    of_predictors = [lay_out(own.fixed, variables).within(name) for name, own in structure.parts or [("", structure)]]
    _check_columns(side_by_side(of_predictors), bound_formula.family)

    def full_rank(layout: ColumnLayout, what: str) -> ColumnLayout:
        """On the rows that its predictor has."""
        is_partial = is_several and layout.blocks
        own_rows = of_response(map_partitions, layout.blocks[0].predictor) if is_partial else map_partitions
        return _full_rank(layout, own_rows, what, warnings)

    groupings: list[GroupingSpecification] = []
    for grouping in map(specify, merge_bars(structure.bars, variables, rows)):
        if isinstance(grouping, SmoothSpecification):  # its prior, not its rank, identifies it
            groupings += grouping.for_each_level(variables)
            continue
        if not grouping.is_plain:
            (grouping,) = map_partitions(partial(grouping.learn, warnings=warnings))
        layouts = tuple(full_rank(layout, f"effects of {grouping.name!r}") for layout in grouping.layouts)
        groupings.append(replace(grouping, layouts=layouts).with_tags_joined())
        if not groupings[-1].columns:
            raise DataError(f"Every effect of {grouping.name!r} is zero in all rows. Remove its term.")
    fixed = side_by_side([full_rank(layout, "fixed effects") for layout in of_predictors])
    for name in {name for name, _ in structure.parts}.difference(fixed.predictors):
        raise FormulaError(f"The predictor {name!r} has no fixed effect, and each of several needs one.")
    if not fixed.names and not groupings:
        raise DataError("Every column of the model is zero in all rows, so there is nothing to estimate.")
    others = {}
    for argument, own in structure.others:
        _check_columns(layout := lay_out(own.fixed, variables), bound_formula.family)
        others[argument] = _full_rank(layout, map_partitions, f"formula {argument}=", warnings)
        if not 0 < len(others[argument].names) <= _MAX_OTHER_COLUMNS:
            raise FormulaError(
                f"{argument}= has {len(others[argument].names):,} columns that are not zero, and takes from 1 to "
                f"{_MAX_OTHER_COLUMNS}."
            )
    residual = structure.residual and ResidualSpecification.learn(structure.residual, map_partitions, warnings)
    learned, distinct = tuple(variables.values()), tuple(dict.fromkeys(warnings))
    return Specification(bound_formula, encoding, learned, fixed, tuple(groupings), distinct, others, residual)


def _count_rows(parts: MapPartitions, warnings: list[str]) -> int:
    counts, totals, weightless, gaps = zip(
        *parts(lambda frame: (frame.count, len(frame.kept), frame.weightless, Counter(frame.gaps))), strict=True
    )
    if not sum(totals):
        raise DataError("The data have no rows.")
    if sum(weightless):
        warnings.append(
            f"Rows with zero weight or no trials say nothing, and were dropped: {sum(weightless):,} of them."
        )
    if not sum(counts):
        causes = [f"{name!r} is missing in {count:,}" for name, count in sum(gaps, Counter()).most_common(5)]
        causes += [f"{sum(weightless):,} have zero weight or no trials"] * bool(sum(weightless))
        raise DataError(f"No rows are left of {sum(totals):,}: {', '.join(causes)}.")
    return int(sum(counts))


def _check_columns(layout: ColumnLayout, family: Family) -> None:
    limit = MAX_COLUMNS if family.is_quadratic else _MAX_ITERATED_COLUMNS
    if layout.size > limit:
        largest = max(layout.blocks, key=lambda block: block.size)
        raise FormulaError(
            f"The fixed effects have {layout.size:,} columns, and the limit is {limit:,} for this response. The term "
            f"{brief(largest.term)} has {largest.size:,}. A factor with many levels belongs after a bar, as in (1 | g)."
        )
    require_memory(40 * layout.size**2, f"The covariance of {layout.size:,} fixed effects")
    if repeated := [name for name, count in Counter(layout.names).items() if count > 1]:
        raise FormulaError(
            f"Two of the model's columns would both be named {listing(repeated)}. Rename one in the data."
        )


def _full_rank(layout: ColumnLayout, map_partitions: MapPartitions, what: str, warnings: list[str]) -> ColumnLayout:
    reduced = drop_redundant(layout, map_partitions)
    if reduced.dropped:
        names = listing((layout.names[position] for position in reduced.dropped), 20)
        warnings.append(
            f"Dropped {names} from the {what}: each is zero in every row, or a combination of earlier columns."
        )
    return reduced
