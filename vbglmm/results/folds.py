"""The units and folds that the models of one comparison share, and the check that they can be compared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError, suggestion
from vbglmm.families import Family
from vbglmm.families.support import BOUNDS, COUNTS
from vbglmm.families.wrappers.correlated import GROUP, RESIDUAL
from vbglmm.families.wrappers.several import RESPONSES, TRIALS, Several
from vbglmm.formula import Design
from vbglmm.model import Factor
from vbglmm.pieces.partition import assign, is_nested
from vbglmm.results.cases import likelihood_multipliers

Compared = TypeVar("Compared")

DEFAULT_FOLDS = 5  # each refit then has four fifths of the groups


@dataclass(frozen=True)
class Units:
    """The sets of rows that are held out together: each row's unit, and the units' labels, which carry their name."""

    codes: Integers
    labels: pd.Index


def check_comparable(models: Mapping[Any, Compared], difference: Callable[[Compared, Compared], str | None]) -> None:
    """Refuse models whose scores are not log probabilities of the same event. `difference` says why two are not."""
    names = list(models)
    for name in names[1:]:
        for other in names[: names.index(name)]:
            if (cause := difference(models[other], models[name])) is not None:
                raise VbglmmError(f"The models {other!r} and {name!r} cannot be compared: {cause}")


def design_difference(one: Design, two: Design) -> str | None:
    """Why two models in memory cannot be compared, if they cannot."""
    assert one.y is not None and two.y is not None
    families = one.specification.bound_formula.family, two.specification.bound_formula.family
    labels = one.index[one.kept], two.index[two.kept]
    renumbered = len(one.kept) != len(two.kept) or any(_is_default(design.index) for design in (one, two))
    same_rows = np.array_equal(one.kept, two.kept) or len(one.kept) != len(two.kept)
    if len(one.y) != len(two.y) or not same_rows or not (renumbered or labels[0].equals(labels[1])):
        return (
            f"they were fitted to different rows ({len(one.y):,} and {len(two.y):,} of them). Fit both to one table, "
            "after dropping the rows that either would leave out for missing values."
        )
    if not _have_same_responses(one, two):
        responses = one.specification.response, two.specification.response
        if responses[0] == responses[1]:
            return (
                f"their values of the response {responses[0]!r} differ. Fit both to the same rows, in the same order."
            )
        return f"their responses differ ({responses[0]!r} and {responses[1]!r})."
    if not np.array_equal(bounds_of(one), bounds_of(two)):
        return "their responses are censored in different ways."
    if (cause := family_difference(*families)) is not None:
        return cause
    is_binomial = all(family.support.has_trials for family in families)
    have_same_trials = _all_equal(one.trials, two.trials) or not is_binomial
    if not (have_same_trials and _have_same_trials_by_response(one, two)):
        return "their responses have different numbers of trials."
    if not _all_equal(likelihood_multipliers(one), likelihood_multipliers(two)):
        return "their weights multiply the rows' log-likelihoods by different amounts."
    return None


def _have_same_responses(one: Design, two: Design) -> bool:
    """Whether they agree in y, or in all of several responses, or in the counts of categories in any order."""
    if levels := [own.columns[COUNTS].shape[1] for own in (one, two) if COUNTS in own.columns]:
        first, second = (np.unique(_category_counts(own, levels[0]), axis=1) for own in (one, two))
    else:
        first, second = (own.columns.get(RESPONSES, own.response.y) for own in (one, two))
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=0.0, equal_nan=True))


def _have_same_trials_by_response(one: Design, two: Design) -> bool:
    """Whether each of several responses that is binomial in both models has the same trials. True for one response."""
    first, second = (own.specification.bound_formula.family for own in (one, two))
    if not (isinstance(first, Several) and isinstance(second, Several)):
        return True
    pairs = zip(first.families, second.families, strict=True)
    is_binomial = [all(family.support.has_trials for family in pair) for pair in pairs]
    return _all_equal(one.columns[TRIALS][:, is_binomial], two.columns[TRIALS][:, is_binomial])


def _category_counts(design: Design, levels: int) -> Floats:
    """Any response as each row's counts of categories, (n, K). It has no columns unless K is this many `levels`."""
    response = design.response
    if COUNTS in design.columns:
        return design.columns[COUNTS]
    if design.trials is not None:
        return np.column_stack([response.y, design.trials - response.y])
    values = np.unique(response.y)
    is_categorical = len(values) == levels and RESPONSES not in design.columns
    return np.equal.outer(response.y, values if is_categorical else []).astype(float)


def bounds_of(design: Design) -> Floats:
    """(n, 2): how far below and above its recorded value each row's response may be."""
    bounds, y = design.columns.get(BOUNDS), design.response.y
    return np.zeros((len(y), 2)) if bounds is None else bounds - y[:, None]


def family_difference(one: Family, two: Family) -> str | None:
    """Why two families' scores cannot be compared, if they cannot."""
    if isinstance(one, Several) and isinstance(two, Several):
        return next(filter(None, map(family_difference, one.families, two.families)), None)
    if one.support.has_zero_mass != two.support.has_zero_mass:
        with_mass = one if one.support.has_zero_mass else two
        cause = "a hurdle" if with_mass.has_zeros else f"the {with_mass.name} family"
        return f"one has {cause}, which gives each zero a probability, and the other does not."
    if one.support.has_one_mass != two.support.has_one_mass:
        return f"only one of the {one.name} and {two.name} families gives a response of 1 a probability."
    if one.support.is_discrete == two.support.is_discrete:
        return None
    return (
        f"the {one.name} and {two.name} families put the response on different scales. One gives probabilities of "
        "counts, and the other a density."
    )


def _is_default(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _all_equal(one: Any, two: Any) -> bool:
    return bool(np.all((1.0 if one is None else one) == (1.0 if two is None else two)))


def choose_units(designs: list[Design], by: Any) -> Units:
    """The groups that `by` names or labels. By default, the outermost factor of any model, or else single rows.

    Of several outermost factors, which cross, the one with the most groups is taken.
    """
    pairs = (pair for one in designs for pair in zip(one.specification.groupings, one.groupings, strict=True))
    named = [(own.name, Units(*own.units(rows.codes))) for own, rows in pairs if not own.is_smooth]
    named += [units for design in designs if (units := _error_groups(design)) is not None]
    named.sort(key=lambda pair: pair[0])
    if isinstance(by, str) and by in dict(named):
        return next(units for name, units in named if name == by)
    if by is not None:
        return Units(*_read_labels(designs, by, "by"))
    factors = [Factor(units.codes, np.empty((0, 0)), len(units.labels)) for _, units in named]
    outer = [
        units
        for (_, units), own in zip(named, factors, strict=True)
        if not any(other.levels < own.levels and is_nested(own, other) for other in factors)
    ]
    return max(outer, key=lambda units: len(units.labels)) if outer else _single_rows(designs)


def _error_groups(design: Design) -> tuple[str, Units] | None:
    """The groups of `residual=`, with their name."""
    if (residual := design.specification.residual) is None:
        return None
    assert residual.groups is not None
    name = residual.grouping.name or "series"
    return name, Units(design.columns[RESIDUAL][:, GROUP].astype(np.intp), residual.groups.rename(name))


def _single_rows(designs: list[Design]) -> Units:
    """Rows have no labels that would survive a shuffle, so they are numbered in the order of their contents."""
    key = np.zeros(designs[0].X.shape[0])
    for design in sorted(designs, key=lambda one: one.specification.formula):
        key += design.X @ np.sqrt(np.pi + np.arange(design.X.shape[1]))
        for multiple, column in enumerate((design.y, design.trials, design.weights, design.offset), 1):
            key += 0.0 if column is None else np.exp(1.0 / multiple) * column
    order = np.argsort(key, kind="stable")
    codes = np.empty_like(order)
    codes[order] = np.arange(len(order))
    return Units(codes, designs[0].index[designs[0].kept][order])


def _read_labels(designs: list[Design], labels: Any, argument: str) -> tuple[Integers, pd.Index]:
    """Codes and sorted labels, from a column that a model uses or from a label for each row."""
    design, name = designs[0], getattr(labels, "name", None) or argument
    if isinstance(labels, str):
        known = {column: one for one in designs for column in one.source.columns}
        if labels not in known:
            factors = [grouping.name for one in designs for grouping in one.groupings]
            raise VbglmmError(
                f"{argument}={labels!r} names no column that the formulas use.{suggestion(labels, [*factors, *known])} "
                f"A fit keeps only those, so pass any other column itself, as in {argument}=data[{labels!r}]."
            )
        design, name, labels = known[labels], labels, known[labels].source[labels]
    reordered = isinstance(labels, pd.Series) and not labels.index.equals(design.index) and labels.index.is_unique
    if reordered and len(labels) == len(design.index) and labels.index.isin(design.index).all():
        labels = labels.reindex(design.index)
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.shape not in ((len(design.kept),), (design.X.shape[0],)):
        raise VbglmmError(
            f"{argument}= needs one label for each of the data's {len(design.kept):,} rows, not an array of shape "
            f"{values.shape}."
        )
    try:
        codes, levels = pd.factorize(values[design.kept] if len(values) == len(design.kept) else values, sort=True)
    except TypeError:
        raise VbglmmError(f"The labels in {argument}= must be of one kind, such as numbers or text.") from None
    if (codes < 0).any():
        raise VbglmmError(f"{argument}= has no label for {np.count_nonzero(codes < 0):,} of the fitted rows.")
    return codes, pd.Index(levels, name=name)


def deal(units: int, folds: Any, seed: int) -> tuple[Integers, pd.Index]:
    """Each unit's fold, at random, and the folds' labels."""
    count = min(DEFAULT_FOLDS, units) if folds is None else check_count("folds", folds, 2)
    if units < max(count, 2):
        raise VbglmmError(f"There are too few groups to hold out: {units:,}, for {max(count, 2):,} folds.")
    return assign(units, count, seed), pd.RangeIndex(count, name="fold")


def choose_folds(designs: list[Design], units: Units, folds: Any, seed: int) -> tuple[Integers, pd.Index]:
    """Each unit's fold and the folds' labels, from a number of folds or from a label for each row."""
    if folds is None or isinstance(folds, Number):
        return deal(len(units.labels), folds, seed)
    codes, labels = _read_labels(designs, folds, "folds")
    by_unit = np.empty(len(units.labels), codes.dtype)
    by_unit[units.codes] = codes
    if len(split := units.codes[by_unit[units.codes] != codes]):
        raise VbglmmError(
            f"folds= must keep each group of {units.labels.name!r} whole, but {units.labels[split[:1]].tolist()[0]!r} "
            "has rows in several folds. To hold out other groups, give them as by=."
        )
    if len(labels) < 2:
        raise VbglmmError("folds= puts every row in one fold, which leaves none to fit.")
    return by_unit, labels.rename("fold")
