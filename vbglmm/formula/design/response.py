"""The response, the weights and the offset: their encoding, and whether they suit the family."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.families import Family, Response
from vbglmm.families.support import AS_COUNTS, BOUNDS, CATEGORY, Unordered, is_fractional, read_counts
from vbglmm.families.wrappers.several import RESPONSES, TRIALS, Several
from vbglmm.formula.data.text import explain_text, listing
from vbglmm.formula.data.values import Basis, texts
from vbglmm.formula.design.categories import learn_categories, read_categories
from vbglmm.formula.design.censoring import read_censored
from vbglmm.formula.design.covariates import Outline, code_rows, merge_levels
from vbglmm.formula.design.frame import Frame, MapPartitions, Summary
from vbglmm.formula.design.ordered import learn_levels, ordered_labels, scores_of
from vbglmm.formula.parse.binding import BoundFormula
from vbglmm.formula.syntax import Node, brief, column
from vbglmm.priors.block import elements_of


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a response is written: its `levels` if it is labels, failure or lowest first, and what weights mean.

    Several responses have one each, as its `parts`.
    """

    levels: pd.Index | None = None
    weights_are_trials: bool = False
    parts: tuple["Encoding", ...] = ()

    def read(self, frame: Frame) -> Response:
        """The observations, checked against the family's support."""
        node, family = frame.bound_formula.structure.response, frame.bound_formula.family
        name, weights = f"The response {brief(node.name)!r}", read_weights(frame)
        if not frame.count:
            return Response(
                np.zeros(0), columns={} if frame.bound_formula.survival is None else {BOUNDS: np.zeros((0, 2))}
            )
        if self.parts:
            return self._read_several(frame)
        if isinstance(family.support, Unordered) and self.levels is not None:
            return read_categories(frame, node, self.levels, weights)
        if (survival := frame.bound_formula.survival) is not None:
            return read_censored(frame, survival, weights)
        if family.support.is_ordered and self.levels is not None:
            codes = code_rows(frame, node, self.levels, ordered_labels(frame, node))
            return Response(scores_of(self.levels)[codes], None, weights, {CATEGORY: codes.astype(np.intp)})
        if isinstance(value := frame.variable(node), Basis):
            return Response(*_read_columns(frame, value), weights)
        y = np.array(frame.numbers(node) if self.levels is None else code_rows(frame, node, self.levels), dtype=float)
        y = family.support.read(y, name, family.name, frame.refuse)
        if family.support.has_trials:
            if weights is not None and self.weights_are_trials:
                return Response(*_read_proportions(frame, y, weights), None)
            frame.refuse((y != 0.0) & (y != 1.0), f"{name} is a proportion with no trials", y, AS_COUNTS)
        return Response(y, None, weights)

    def of_new_rows(self, frame: Frame) -> dict[str, Floats]:
        """For several responses, those that are Gaussian and the trials, as far as some new rows have them."""
        family = frame.bound_formula.family
        if not isinstance(family, Several):
            return {}
        responses, trials = np.full((2, frame.count, len(family.names)), np.nan)
        for number, name in enumerate(family.names):
            own = frame.bound_formula.of_predictor(name)
            trials[:, number] = _if_present(frame, own, trials_nodes(own)) if trials_nodes(own) else 1.0
            if family.is_gaussian:
                responses[:, number] = _if_present(frame, own, [own.structure.response])
        return {RESPONSES: responses, TRIALS: trials}

    def _read_several(self, frame: Frame) -> Response:
        responses = np.full((frame.count, len(self.parts)), np.nan)
        trials = np.ones(responses.shape)
        for number, name in enumerate(frame.bound_formula.family.predictor_names):
            own = frame.of_response(name)
            response = self.parts[number].read(own)
            responses[own.kept, number] = response.y
            trials[own.kept, number] = response.size
        return Response(np.zeros(frame.count), columns={RESPONSES: responses, TRIALS: trials})


def _if_present(frame: Frame, bound_formula: BoundFormula, nodes: Sequence[Node]) -> Floats:
    """The sum of some variables in each of a frame's rows, or NaN where its table does not have them."""
    values, names = np.full(frame.count, np.nan), bound_formula.columns_of(nodes)
    if set(names) <= set(frame.source.columns):
        own = Frame(bound_formula, frame.source[frame.kept], names, observed=False)
        values[own.kept] = add_up(own, nodes)
    return values


def read_weights(frame: Frame) -> Floats | None:
    """The `weights` argument, or the precisions that `se` gives."""
    if frame.bound_formula.weights is None or not frame.count:
        return None
    weights = frame.numbers(column(frame.bound_formula.weights)).copy()
    if frame.bound_formula.has_standard_errors:
        frame.refuse(weights <= 0.0, "The standard error is zero or negative", weights, "Correct or remove those rows.")
        frame.refuse(weights < 1e-140, "The standard error is too small to be squared", weights)
        return weights**-2.0
    frame.refuse(weights < 0.0, "The weights are negative", weights)
    return weights


def read_offset(frame: Frame) -> Floats | None:
    """The sum of the formula's offsets and the `offset` argument."""
    if not frame.bound_formula.offsets:
        return None
    return add_up(frame, frame.bound_formula.offsets)


def add_up(frame: Frame, nodes: Iterable[Node]) -> Floats:
    """The sum of some variables in each row."""
    return sum((frame.numbers(node) for node in nodes if frame.count), np.zeros(frame.count))


def trials_nodes(bound_formula: BoundFormula) -> tuple[Node, ...]:
    """What adds up to the trials of cbind(s, f). In cbind(s, n - s) that is n, so new data need no s."""
    return () if isinstance(bound_formula.family, Several) else trials_of(bound_formula.structure.response)


def trials_of(response: Node) -> tuple[Node, ...]:
    """`trials_nodes`, from the left side of a formula."""
    if not response.calls("cbind"):
        return ()
    if len(response.children) != 2:
        return response.children
    successes, failures = (child.bare for child in response.children)
    if failures.joins("-") and len(failures.children) == 2 and failures.children[1].bare == successes:
        return failures.children[:1]
    return successes, failures


def read_trials(frame: Frame, values: Floats) -> Floats:
    """Numbers of trials, checked."""
    return read_counts(frame.refuse, values, "The number of trials")


def _read_columns(frame: Frame, counts: Basis) -> tuple[Floats, Floats]:
    name = brief(frame.bound_formula.structure.response.name)
    if not frame.bound_formula.family.support.has_trials or counts.columns.shape[1] != 2:
        raise FormulaError(
            f"The response {name} has {counts.columns.shape[1]} columns. A response is one column, or "
            "cbind(successes, failures) with family='binomial', or counts with family='categorical'. For several "
            "responses, write mvbind()."
        )
    successes, failures = counts.columns.T
    successes = read_counts(frame.refuse, successes, f"In {name}, the number of successes")
    frame.refuse(
        np.rint(failures) < 0.0, f"In {name}, the successes exceed the trials, so the failures are negative", failures
    )
    return successes, successes + read_counts(frame.refuse, failures, f"In {name}, the number of failures")


def _read_proportions(frame: Frame, proportions: Floats, weights: Floats) -> tuple[Floats, Floats]:
    advice = "The weights of a binomial proportion are its numbers of trials."
    trials = read_counts(frame.refuse, weights, "The weight", advice)
    successes = proportions * trials
    slack = np.minimum(5.1e-4 * trials, 0.05) + 1e-7 * trials  # proportions saved to three decimals, or as float32
    problem = "The proportion times its weight is not a whole number of successes"
    frame.refuse(np.abs(successes - np.rint(successes)) > slack, problem, successes, advice)
    return np.rint(successes), trials


def of_response(map_partitions: MapPartitions, name: str) -> MapPartitions:
    """The same for the rows that have the response of this name."""

    def own(summarise: Callable[[Frame], Summary], /) -> list[Summary]:
        if not any(map_partitions(lambda frame: frame.of_response(name).count)):
            raise DataError(f"The response {brief(name)!r} is missing in every row that is used.")
        return map_partitions(lambda frame: summarise(frame.of_response(name)))

    return own


def learn_encoding(bound_formula: BoundFormula, map_partitions: MapPartitions, warnings: list[str]) -> Encoding:
    """Decide how the response is written, and check it."""
    node = bound_formula.structure.response
    if isinstance(bound_formula.family, Several):
        names = bound_formula.family.names
        parts = (
            learn_encoding(bound_formula.of_predictor(own), of_response(map_partitions, own), warnings) for own in names
        )
        return Encoding(parts=tuple(parts))
    if isinstance(bound_formula.family.support, Unordered):
        return Encoding(learn_categories(node, map_partitions, warnings))
    if bound_formula.family.support.is_ordered:
        return Encoding(learn_levels(node, map_partitions, warnings))
    if bound_formula.survival is not None:
        _check_limits(node, np.any(map_partitions(_limits), axis=0))
    outlines = [Outline()] if bound_formula.survival else map_partitions(lambda frame: Outline.of(frame, node))
    factor, levels, as_trials = merge_levels(node, outlines), None, False
    if bound_formula.family.support.has_trials and outlines[0].width is None:
        if factor is not None:
            levels = factor.levels
            _check_two_levels(node, levels)
        if bound_formula.weights is not None:
            # On 0 and 1, trials and multipliers give one likelihood, so weights that are not whole can be the latter.
            found = np.any(map_partitions(lambda frame: _fractions(frame, numeric=levels is None)), axis=0)
            as_trials = bool(found[0] or not found[1])
    encoding = Encoding(levels, as_trials)
    _check_trials(bound_formula.family, encoding, map_partitions)
    ranges = np.array(map_partitions(lambda frame: _ranges(frame, encoding)))
    for what, low, high in zip(
        ("", " less the offset"), ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0), strict=True
    ):
        if high - low <= 4e-16 * abs(high):
            raise DataError(
                f"The response {brief(node.name)!r}{what} is constant ({low:g}), so there is nothing to model."
            )
    return encoding


def _check_trials(family: Family, encoding: Encoding, map_partitions: MapPartitions) -> None:
    """One trial tells only its own probability."""

    def most(frame: Frame) -> float:
        trials = encoding.read(frame).trials
        return 1.0 if trials is None else float(trials.max())

    if family.support.has_trials and (own := elements_of(family.parameters(1.0))) and max(map_partitions(most)) < 2.0:
        raise DataError(
            f"Every row has one trial, which says nothing about {own[0].name!r}. Use the plain binomial family, or add "
            "up the trials that belong together, as cbind(successes, failures)."
        )


def _limits(frame: Frame) -> Booleans:
    """Whether any row of a censored response has a lower bound, and whether any has an upper one."""
    return np.asarray(np.isfinite(Encoding().read(frame).columns[BOUNDS]).any(axis=0))


def _check_limits(node: Node, has_limit: Booleans) -> None:
    if not has_limit.all():
        raise DataError(
            f"Every row of {brief(node.name)} is censored on the {'right' if has_limit[0] else 'left'}, so the data "
            "set no limit on that side. Check which value marks an event."
        )


def _check_two_levels(node: Node, levels: pd.Index) -> None:
    name = f"The response {brief(node.name)!r}"
    if len(levels) == 1:
        raise DataError(f"{name} is constant ({listing(levels)}), so there is nothing to model.")
    if len(levels) > 2:
        if levels.dtype.kind == "O" and sum(word.strip()[:1].isdigit() for word in levels) > len(levels) / 2:
            raise DataError(explain_text(node.name, levels))
        raise DataError(
            f"{name} has {len(levels):,} levels ({listing(levels)}), and a binomial needs two. Correct any "
            f"slips, or say which is the success, as in I({brief(node.text)} == {texts(levels)[-1]!r}). For levels "
            "that have an order there is family='ordinal', and for others 'categorical'."
        )


def _fractions(frame: Frame, *, numeric: bool) -> tuple[bool, bool]:
    """Whether any response, and whether any weight, is not whole."""
    weights = read_weights(frame)
    assert weights is not None
    return numeric and bool(is_fractional(frame.numbers(frame.bound_formula.structure.response)).any()), bool(
        is_fractional(weights).any()
    )


def _ranges(frame: Frame, encoding: Encoding) -> list[tuple[float, float]]:
    """The range of the response, and that of one in the units of η less its offset."""
    response = encoding.read(frame)
    y, observed = response.y, response.y / response.size
    offset = read_offset(frame) if frame.bound_formula.family.is_location else None
    return [(values.min(), values.max()) for values in (observed, observed if offset is None else y - offset)]
