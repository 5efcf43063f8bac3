"""A table's usable rows, and the values of a formula's expressions on them."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError, FormulaError, VbglmmError
from vbglmm.families.wrappers.several import Several
from vbglmm.formula.data.columns import Column, read_column
from vbglmm.formula.data.partitioned import PartitionedColumn
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Basis, Labels, Value, describe, labels, numbers
from vbglmm.formula.functions.ave import apply_ave, learn_ave, summarise_groups
from vbglmm.formula.functions.rowwise import CONSTANTS, FUNCTIONS, OPERATORS, combine, negate, parameter_name
from vbglmm.formula.functions.transforms import TRANSFORMS
from vbglmm.formula.parse.binding import BoundFormula
from vbglmm.formula.syntax import Node, brief, column

Summary = TypeVar("Summary")

_LARGEST = 1e140  # sums of squares must not overflow
SHOWN_ROWS = 5
_signature = cache(inspect.signature)  # of the built-in functions only


def list_rows(shown: Sequence[str], count: int) -> str:
    """The first of `count` rows, for a message."""
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return f"row{'s' * (count > 1)} {', '.join(shown)}{more}"


class Frame:
    """The rows of `source` that have no missing value in the columns `required`, by default all of them.

    With `observed`, the rows are data to fit, and those with no weight or no trials go too: `weightless` counts them.
    `gaps` counts each column's missing values. Those in the columns `open_ended` are kept as NaN, since they are
    the open ends of a censored response. So are the gaps in the columns of `mm()`, if a row has any member at all.
    The columns of several responses are not read here. A row is kept if it has any of those responses.
    """

    def __init__(
        self,
        bound_formula: BoundFormula,
        source: pd.DataFrame,
        required: Iterable[str] | None = None,
        *,
        observed: bool = True,
        missing: str = "drop",
    ) -> None:
        self.bound_formula, self.source = bound_formula, source
        self.kept: Booleans = np.ones(len(source), dtype=bool)
        self.count = len(source)
        self.gaps: dict[str, int] = {}
        self.matrices: dict[object, sparse.csr_array] = {}
        self._columns: dict[str, Column] = {}
        self._values: dict[Node, Value] = {}
        self._of_responses: dict[str, Frame] = {}
        complete = self.kept.copy()
        given = dict(source.items())  # a label's first look-up in a new frame costs more than all of these
        self.open_ended = _open_ended(bound_formula) if observed else set()
        of_members = _only_of_members(bound_formula)
        of_responses = _only_of_responses(bound_formula)
        for name in given if required is None else required:
            if name in of_responses:
                absent = _no_responses(bound_formula, source)
            else:
                self._columns[name], absent = read_column(given[name], name)
            if absent is not None and name in of_members:
                if not isinstance(values := self._columns[name], Labels):
                    self._columns[name] = np.where(absent, np.nan, values)
                absent = _no_members(bound_formula, source, name)
            if absent is not None and name in self.open_ended:
                self._columns[name] = np.where(absent, np.nan, 0.0 if absent.all() else numbers(self._columns[name]))
                absent = _no_bounds(bound_formula, source)
            if absent is not None:
                if missing == "raise":
                    raise DataError(f"{name!r} is missing in {self.rows(absent)}. Fill them, or use missing='drop'.")
                self.gaps[name] = int(absent.sum())
                complete &= ~absent
        self._keep(complete)
        complete_rows = self.count
        if observed and self.count:
            self._keep(self._informative())
        self.weightless = complete_rows - self.count

    def _keep(self, rows: Booleans) -> None:
        if rows.all():
            return
        self.kept[self.kept.copy()] = rows
        self.count = int(rows.sum())
        self._values.clear()
        for name, values in self._columns.items():
            self._columns[name] = (
                replace(values, codes=values.codes[rows]) if isinstance(values, Labels) else values[rows]
            )

    def _informative(self) -> Booleans:
        rows = np.ones(self.count, dtype=bool)
        if self.bound_formula.weights is not None and not self.bound_formula.has_standard_errors:
            rows &= self.numbers(column(self.bound_formula.weights)) != 0.0
        response = self.bound_formula.structure.response
        support = self.bound_formula.family.support
        if (support.has_trials or support.has_levels) and response.calls("cbind"):
            counts = self.evaluate(response)
            rows &= counts.columns.any(axis=1) if isinstance(counts, Basis) else True
        return rows

    @property
    def names(self) -> list[str]:
        """Those of the columns that were read."""
        return list(self._columns)

    def of_response(self, name: str) -> "Frame":
        """Those of its rows that have one of several responses, as that response's own formula reads them."""
        if name not in self._of_responses:
            own = self.bound_formula.of_predictor(name)
            self._of_responses[name] = Frame(own, self.source[self.kept], own.columns)
        return self._of_responses[name]

    def rows(self, faulty: Booleans, values: Floats | None = None) -> str:
        """Some of the kept rows by their labels in the table's index, with their values, for a message."""
        return list_rows(self.first_rows(faulty, values), int(np.count_nonzero(faulty)))

    def first_rows(self, faulty: Booleans, values: Floats | None = None) -> list[str]:
        """The rows that `rows` shows, one by one."""
        places = np.flatnonzero(faulty)[:SHOWN_ROWS]
        shown = [brief(name) for name in self.source.index[np.flatnonzero(self.kept)[places]].tolist()]
        if values is not None:
            shown = [f"{name} ({values[place]:.12g})" for name, place in zip(shown, places, strict=True)]
        return shown

    def refuse(self, faulty: Booleans, problem: str, values: Floats | None = None, advice: str = "") -> None:
        """Raise an error that names the faulty rows, if there are any."""
        if faulty.any():
            raise DataError(f"{problem} in {self.rows(faulty, values)}. {advice}".rstrip())

    def variable(self, node: Node) -> Column | Basis:
        """An expression that must have a finite value in every row."""
        value = self.evaluate(node)
        if isinstance(value, Labels):
            return value
        name = repr(brief(node.name))
        if isinstance(value, Real) and node in self.bound_formula.structure.inputs:  # as 2 * pi is, in a curve
            value = np.full(self.count, float(value))
        if not isinstance(value, np.ndarray | Basis):
            raise FormulaError(f"{name} must have a value for each row, but it is the constant {describe(value)}.")
        array = value.columns if isinstance(value, Basis) else value
        if (
            array.dtype.kind == "f"
            and array.size
            and not -_LARGEST < float(array.min()) <= float(array.max()) < _LARGEST
        ):
            worst = np.abs(array, dtype=float).max(axis=1) if array.ndim == 2 else array.astype(float)
            advice = (
                "Correct or remove them."
                if node.kind == "name"
                else "Check for a log or a root of 0 or less, or a division by 0."
            )
            self.refuse(~np.isfinite(worst), f"{name} is infinite or undefined", worst, advice)
            self.refuse(np.abs(worst) >= _LARGEST, f"{name} is too large to be squared", worst)
        return value

    def numbers(self, node: Node) -> Floats:
        """A variable that must be one numeric column, (n,)."""
        if isinstance(value := self.evaluate(node), float | int) and np.isfinite(value):
            return np.full(self.count, float(value))
        if isinstance(value, Basis):
            raise FormulaError(f"{brief(node.name)!r} must be one column, and it is {describe(value)}.")
        return numbers(self.variable(node))

    def labels(self, node: Node) -> Labels:
        """A variable as a factor."""
        value = self.variable(node)
        if isinstance(value, Basis):
            raise FormulaError(f"{brief(node.name)!r} must be one column, and it is {describe(value)}.")
        return labels(value)

    def evaluate(self, node: Node) -> Value:
        """The value of any expression."""
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            if node.name in self.bound_formula.columns:
                return self._columns[node.name]
            return self.bound_formula.constants.get(node.name, CONSTANTS.get(node.name))  # type: ignore[no-any-return]
        if node.kind == "dot":
            raise FormulaError("The . stands for terms, and cannot be the response or be inside a function.")
        if node not in self._values:
            arguments = [self.evaluate(child) for child in node.children]
            value = _explained(node, partial(self._compute, node, arguments))
            if isinstance(value, np.generic | np.ndarray) and not value.ndim:
                value = value.item()
            self._values[node] = replace(value, name=value.name or node.name) if isinstance(value, Labels) else value
        return self._values[node]

    def _compute(self, node: Node, arguments: list[Value]) -> Value:
        name = str(node.value)
        if node.kind == "brackets":
            return arguments[0]
        if node.kind == "list":
            return combine(*arguments)
        if node.kind == "unary":
            return negate(arguments[0]) if name == "!" else OPERATORS[name](0.0, arguments[0])
        if node.kind == "chain":
            if len(arguments) > 2 and node.joins("<", "<=", ">", ">=", "==", "!="):
                raise FormulaError("Comparisons cannot be chained. Join them with &, as in a < x & x < b.")
            value = arguments[0]
            for operator, argument in zip(node.labels, arguments[1:], strict=True):
                value = OPERATORS[operator](value, argument)
            return value
        if name in self.bound_formula.functions:
            return self.call_users(node, arguments, self.count)
        if name in FUNCTIONS:
            return _call(FUNCTIONS[name], node, arguments)
        if node.text not in self.bound_formula.learned:
            raise FormulaError("This function cannot be used in the counts of a binomial response.")
        if name == "ave":
            return apply_ave(node, arguments, self.bound_formula.learned[node.text])
        return TRANSFORMS[name].apply(self.numbers(node.children[0]), **self.bound_formula.learned[node.text])

    def call_users(self, node: Node, arguments: Sequence[Value], count: int) -> Value:
        """Call a function from the context on copies, as plain arrays, of the first `count` rows of its arguments."""
        function = self.bound_formula.functions[str(node.value)]
        if function is None:
            raise FormulaError(
                f"Functions are not saved with a fit. Pass context={{{node.value!r}: ...}} when loading it."
            )
        pairs = [(key, _plain(value, count)) for key, value in zip(node.labels, arguments, strict=True)]
        try:
            result = function(
                *(value for key, value in pairs if not key), **{key: value for key, value in pairs if key}
            )
            shape = np.shape(result)
            if len(shape) == 2 and shape[0] == count and shape[1]:
                return Basis(np.asarray(result, dtype=float))
        except Exception as error:
            raise FormulaError(f"The function raised {type(error).__name__}: {error}") from error
        if shape != (count,):
            raise FormulaError(f"The function must return a value for each of {count:,} rows, not the shape {shape}.")
        value, absent = read_column(pd.Series(result), node.name)
        if absent is not None:
            self.refuse(absent, "The result is missing")
        return value


def _open_ended(bound_formula: BoundFormula) -> set[str]:
    """The columns that only the bounds of an interval read."""
    if bound_formula.survival is None:
        return set()
    structure = bound_formula.structure
    others = bound_formula.columns_of(
        (*structure.covariates, *structure.groups, *structure.other_offsets, *bound_formula.offsets)
    )
    return set(bound_formula.columns_of(bound_formula.survival.bounds)) - {*others, bound_formula.weights}


def _only_of_responses(bound_formula: BoundFormula) -> set[str]:
    """The columns that nothing reads but the responses, if there are several."""
    if not isinstance(bound_formula.family, Several):
        return set()
    structure = bound_formula.structure
    others = bound_formula.columns_of((*structure.covariates, *structure.groups, *structure.other_offsets))
    return set(bound_formula.columns_of(structure.responses)) - set(others)


def _no_responses(bound_formula: BoundFormula, source: pd.DataFrame) -> Booleans | None:
    """The rows in which each of several responses is missing, if there are any."""
    lacking = np.ones(len(source), dtype=bool)
    for response in bound_formula.structure.responses:
        gaps = (read_column(source[name], name)[1] for name in bound_formula.columns_of([response]))
        lacking &= np.any([absent for absent in gaps if absent is not None], axis=0)
    return lacking if lacking.any() else None


def _only_of_members(bound_formula: BoundFormula) -> set[str]:
    """The columns that only `mm()` reads."""
    structure = bound_formula.structure
    if not structure.memberships:
        return set()
    of_groups = (node for bar in structure.bars if bar.kind != "mm" for node in bar.group)
    nodes = (structure.response, *structure.covariates, *of_groups, *structure.other_offsets, *bound_formula.offsets)
    nodes += structure.residual_variables
    own = bound_formula.columns_of(node for bar in structure.memberships for node in bar.group)
    return set(own) - {*bound_formula.columns_of(nodes), bound_formula.weights}


def _no_members(bound_formula: BoundFormula, source: pd.DataFrame, name: str) -> Booleans | None:
    """The rows that have no member at all in some `mm()` of which this column is one, if there are any."""
    lacking = np.zeros(len(source), dtype=bool)
    for bar in bound_formula.structure.memberships:
        if column(name) in bar.labels:
            gaps = [read_column(source[node.name], node.name)[1] for node in bar.labels if node.name in source]
            if all(each is not None for each in gaps):
                lacking |= np.all(np.array(gaps), axis=0)
    return lacking if lacking.any() else None


def _no_bounds(bound_formula: BoundFormula, source: pd.DataFrame) -> Booleans | None:
    """The rows in which both bounds are missing, if there are any."""
    assert bound_formula.survival is not None
    low, high = (source[bound_formula.columns_of([node])].isna().any(axis=1) for node in bound_formula.survival.bounds)
    return both if (both := low.to_numpy() & high.to_numpy()).any() else None


class MapPartitions(Protocol):
    """Calls a function on the frame of each part of the data, and returns the results in the parts' order.

    All that a specification knows about its data comes this way, as small summaries. One table is one part.
    """

    def __call__(self, summarise: Callable[[Frame], Summary], /) -> list[Summary]: ...


def learn_transforms(bound_formula: BoundFormula, nodes: Iterable[Node], map_partitions: MapPartitions) -> list[str]:
    """Fill `bound_formula.learned`, inner calls first, and return warnings about the user's own functions."""
    warnings = []
    for node in dict.fromkeys(part for whole in nodes for part in whole.walk() if part.kind == "call"):
        if node.value in bound_formula.functions:
            if not all(map_partitions(partial(_works_by_row, node=node))):
                warnings.append(
                    f"{brief(node.text)} gives a row a value that depends on the other rows, so predictions "
                    "for new data will be wrong. Compute it as a column, or use scale(), mean() or ave()."
                )
        elif node.value == "ave":
            parts = map_partitions(partial(_summarise_groups, node=node))
            bound_formula.learned[node.text] = _explained(node, partial(learn_ave, node, parts))
        elif node.value in TRANSFORMS:
            if not node.children or node.labels[0] not in ("", "x"):
                raise FormulaError(f"In {brief(node.text)}: The first argument must be the variable.")
            sample = PartitionedColumn(map_partitions, partial(Frame.numbers, node=node.children[0]))
            options = map_partitions(partial(_options, node=node))[0]
            learn = partial(_call, TRANSFORMS[str(node.value)].learn, node, [sample, *options])
            bound_formula.learned[node.text] = _explained(node, learn)
    return warnings


def _summarise_groups(frame: Frame, node: Node) -> Any:
    return _explained(node, partial(summarise_groups, node, [frame.evaluate(child) for child in node.children]))


def _options(frame: Frame, node: Node) -> list[Value]:
    options = [frame.evaluate(child) for child in node.children[1:]]
    if any(isinstance(option, np.ndarray | Labels | Basis) for option in options):
        extreme = str(node.value).removeprefix("np.")
        advice = f" To compare columns row by row, use p{extreme}()." if extreme in ("min", "max") else ""
        raise FormulaError(f"In {brief(node.text)}: Only the first argument can be a column.{advice}")
    return options


def _works_by_row(frame: Frame, node: Node) -> bool:
    """Whether a user's function gives the first rows the same values without the rest."""
    count = min((frame.count + 1) // 2, 37)
    whole = _plain(frame.evaluate(node), count)
    try:
        part = _plain(frame.call_users(node, [frame.evaluate(child) for child in node.children], count), count)
    except VbglmmError:
        return False
    numeric = whole.dtype.kind == part.dtype.kind == "f" and whole.shape == part.shape
    return bool(np.allclose(whole, part, rtol=1e-9, atol=0.0) if numeric else np.array_equal(whole, part))


def _plain(value: Value, count: int) -> Any:
    if isinstance(value, Labels):
        return value.levels.to_numpy()[value.codes[:count]]
    if isinstance(value, Basis | np.ndarray):
        return np.array((value.columns if isinstance(value, Basis) else value)[:count], dtype=float)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _explained(node: Node, compute: Callable[[], Any]) -> Any:
    """Compute a node's value, and say which expression an error is about."""
    try:
        with np.errstate(all="ignore"):
            return compute()
    except (DataError, FormulaError) as error:
        raise type(error)(f"In {brief(node.text)}: {error}") from error.__cause__


def _call(function: Callable[..., Any], node: Node, arguments: Sequence[Any]) -> Any:
    positional = [value for key, value in zip(node.labels, arguments, strict=True) if not key]
    keywords = {parameter_name(key): value for key, value in zip(node.labels, arguments, strict=True) if key}
    signature = _signature(function)
    try:
        signature.bind(*positional, **keywords)
    except TypeError as error:
        known = listing((name.strip("_").replace("_", ".") for name in signature.parameters), 10)
        raise FormulaError(
            f"The arguments do not fit: {error}. Those of {node.value}() are {known or 'none'}."
        ) from None
    if len(positional) + len(keywords) < len(arguments):
        raise FormulaError("An argument is given twice.")
    return function(*positional, **keywords)
