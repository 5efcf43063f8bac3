"""The operators, constants and row-by-row functions that a formula may use. Their arguments are named as in R."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, FormulaError
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import (
    CONTRAST_KINDS,
    Basis,
    Contrast,
    Labels,
    Value,
    constant_levels,
    cross,
    describe,
    factorize,
    label_text,
    labels,
    logical,
    match,
    numbers,
    recode,
    sort_text,
    text_levels,
    texts,
)
from vbglmm.formula.functions.dates import as_date, is_date

Function = Callable[..., Value]


def constant(value: Value, what: str) -> float:
    """An argument that must be one finite number."""
    if not isinstance(value, float | int) or not np.isfinite(value):
        raise FormulaError(f"{what} must be a number, not {describe(value)}.")
    return float(value)


def whole(value: Value, what: str, low: int, high: int) -> int:
    """An argument that must be a whole number in a range."""
    number = constant(value, what)
    if not number.is_integer() or not low <= number <= high:
        raise FormulaError(f"{what} must be a whole number from {low} to {high}, not {number:g}.")
    return int(number)


def vector(value: Value, what: str) -> list[float]:
    """An argument that must be some finite numbers."""
    return [constant(item, f"Each of {what}") for item in (value if isinstance(value, tuple) else (value,))]


def parameter_name(keyword: str) -> str:
    """The Python name of an argument that a formula names as R does."""
    return "labels_" if keyword == "labels" else keyword.replace(".", "_").lower()


def _operands(x: Value, y: Value) -> tuple[Floats, Floats]:
    """Two values as numbers. Beside a date, text is a date too."""
    if is_date(x) or is_date(y):
        x, y = (as_date(side) if _is_text(side) else side for side in (x, y))
    return numbers(x), numbers(y)


def _numeric(function: Callable[[Floats], Any]) -> Function:
    return lambda x: function(numbers(x))


def _binary(function: Callable[[Floats, Floats], Any]) -> Function:
    return lambda x, y: function(*_operands(x, y))


def _test(function: Callable[[Floats, Floats], Any]) -> Function:
    """A comparison of something undefined, such as log(-1), is undefined too, and not false."""

    def compare(x: Value, y: Value) -> Value:
        left, right = _operands(x, y)
        if np.isnan(left).any() or np.isnan(right).any():
            raise DataError("A value that is compared is not a number in some rows.")
        return _truth(function(left, right))

    return compare


def _truth(result: Any) -> Value:
    return logical(result) if np.ndim(result) else bool(result)


def _is_text(value: Value) -> bool:
    return isinstance(value, str) or (
        isinstance(value, Labels) and value.levels.dtype.kind == "O" and not is_date(value)
    )


def _equal(x: Value, y: Value) -> Value:
    if is_date(x) or is_date(y) or not (_is_text(x) or _is_text(y)):
        return _test(operator.eq)(x, y)
    if not isinstance(x, Labels | np.ndarray):
        x, y = y, x
    if not isinstance(y, Labels | np.ndarray | tuple):
        return _within(x, y)
    left, right = labels(x), labels(y)
    return logical(recode(left, match(left.levels, right.levels)) == right.codes)


def _within(x: Value, choices: Value) -> Value:
    if is_date(x) or is_date(choices):
        return _truth(np.isin(numbers(as_date(x)), vector(as_date(choices), "the dates")))
    factor = labels(x)
    return logical(recode(factor, match(factor.levels, constant_levels(choices).unique())) >= 0)


def negate(x: Value) -> Value:
    """Logical not."""
    return _test(operator.eq)(x, 0.0)


def _colon(x: Value, y: Value) -> Value:
    if isinstance(x, Labels | np.ndarray):
        return _interaction(x, y)
    start = whole(x, "The start of a range", -10_000, 10_000)
    return tuple(map(float, range(start, whole(y, "The end of a range", start, start + 1_000) + 1)))


def _interaction(first: Value, *others: Value, drop: Value = True) -> Value:
    return replace(cross([labels(value) for value in (first, *others)]), kind="factor")


def _factor(x: Value, levels: Value = None, labels_: Value = None, ordered: Value = False) -> Labels:
    factor = replace(labels(x), kind="factor")
    if levels is None:
        if labels_ is not None:
            raise FormulaError("labels= needs levels=, to say which value gets which label.")
        return factor
    chosen = constant_levels(levels)
    shown = chosen if labels_ is None else constant_levels(labels_)
    if len(shown) != len(chosen) or not (chosen.is_unique and shown.is_unique):
        raise FormulaError("The levels must be distinct, and so must the labels, one for each level.")
    factor = factor.used()
    positions = match(factor.levels, chosen)
    if (positions < 0).any():
        raise DataError(f"The data hold {listing(factor.levels[positions < 0])}, which levels= leaves out.")
    return replace(factor, codes=positions[factor.codes], levels=shown, arranged=True)


def _categorical(x: Value, contrasts: Value = None, levels: Value = None, base: Value = None) -> Value:
    if contrasts is None:
        contrasts = Contrast()
    if not isinstance(contrasts, Contrast):
        raise FormulaError(f"The contrasts must be one of {', '.join(_CONTRASTS)}, not {describe(contrasts)}.")
    if base is not None:
        raise FormulaError("Name the reference level with relevel(f, ref='b').")
    return replace(_factor(x, levels), contrast=contrasts)


def _treatment(base: Value = None, reference: Value = None) -> Value:
    return Contrast("treatment", reference if base is None else base)


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    chosen = numbers(negate(test)) == 0.0
    if all(isinstance(side, bool) or getattr(side, "kind", "") == "logical" for side in (yes, no)):
        return _truth(np.where(chosen, numbers(yes), numbers(no)) != 0.0)
    if not (_is_text(yes) or _is_text(no)):
        return np.where(chosen, numbers(yes), numbers(no))
    sides = [
        labels(side)
        if isinstance(side, Labels | np.ndarray)
        else Labels(np.zeros(1, np.int32), constant_levels(side), "text")
        for side in (yes, no)
    ]
    words = list({word for side in sides for word in texts(side.levels)})
    levels = text_levels(words)[sort_text(words)]
    codes = np.where(chosen, *(match(side.levels, levels)[side.codes] for side in sides))
    if not any(isinstance(value, Labels | np.ndarray) for value in (test, yes, no)):
        return str(levels[codes[0]])
    return Labels(codes, levels, "text")


def _paste(first: Value, *others: Value, sep: Value = " ") -> Value:
    """Each row's labels joined. As in R, two combinations that give one text are one level."""
    if not isinstance(sep, str):
        raise FormulaError(f"sep must be text, as in sep='_', not {describe(sep)}.")
    codes, words = np.zeros((), dtype=np.int32), np.array([""], dtype=object)
    for number, part in enumerate((first, *others)):
        lone = isinstance(part, str | float | int)
        own, levels = (0, [part]) if lone else ((factor := labels(part)).codes, factor.levels.tolist())
        ends = [sep * bool(number) + (str(end).upper() if isinstance(end, bool) else label_text(end)) for end in levels]
        codes, cells = factorize(np.atleast_1d(codes.astype(np.int64) * len(ends) + own))
        words = words[cells // len(ends)] + np.array(ends, dtype=object)[cells % len(ends)]
    if not any(isinstance(part, Labels | np.ndarray) for part in (first, *others)):
        return str(words[0])
    distinct = list(set(words))
    joined = text_levels(distinct)[sort_text(distinct)]
    return Labels(match(text_levels(words), joined)[codes], joined, "factor")


def _as_numeric(x: Value) -> Floats:
    if isinstance(x, Labels) and _is_text(x):
        x = x.used()
        try:
            return np.array(x.levels, dtype=float)[x.codes]
        except ValueError:
            pass  # numbers() explains which labels are in the way
    return numbers(x)


def _cut(x: Value, breaks: Value, labels_: Value = None, right: Value = True, include_lowest: Value = False) -> Value:
    listed = isinstance(breaks, tuple) and len(breaks) > 2 and all(isinstance(edge, float | int) for edge in breaks)
    edges = np.array(breaks if listed else (), dtype=float)
    if not listed or not (np.diff(edges) > 0).all():
        raise FormulaError("breaks must list three or more increasing edges, as in c(0, 10, Inf).")
    values, closed = numbers(x), bool(constant(right, "right"))
    codes = np.searchsorted(edges, np.atleast_1d(values), side="left" if closed else "right").astype(np.int32) - 1
    if constant(include_lowest, "include.lowest"):
        codes[values == edges[0 if closed else -1]] = 0 if closed else len(edges) - 2
    if (outside := (codes < 0) | (codes == len(edges) - 1)).any():
        raise DataError(f"The breaks leave out {listing(np.atleast_1d(values)[outside].tolist())}. Widen them.")
    names = [("({:.15g},{:.15g}]" if closed else "[{:.15g},{:.15g})").format(*pair) for pair in pairwise(edges)]
    levels = text_levels(names) if labels_ is None else constant_levels(labels_)
    if len(levels) != len(names) or not levels.is_unique or not values.ndim:
        raise FormulaError(f"Give a column, and one distinct label for each of the {len(names)} intervals.")
    return Labels(codes, levels, "factor", arranged=True)


def _dummy(f: Value, levelstokeep: Value) -> Value:
    columns = [numbers(_within(f, level)) for level in constant_levels(levelstokeep).tolist()]
    return columns[0] if len(columns) == 1 else _cbind(*columns)


def _cbind(first: Value, *others: Value) -> Value:
    columns = np.broadcast_arrays(*map(numbers, (first, *others)))
    if not columns[0].ndim:
        raise FormulaError("At least one argument must be a column.")
    return Basis(np.stack(columns, axis=1))


def _surv(*arguments: Value, **named: Value) -> Value:
    raise FormulaError("Surv() must be the whole response. Transform the time inside it, as in Surv(log(time), event).")


def combine(*items: Value) -> Value:
    """R's c(): constants as one vector."""
    flat = tuple(part for item in items for part in (item if isinstance(item, tuple) else (item,)))
    if not all(isinstance(item, str | float | int) for item in flat):
        raise FormulaError("A vector can hold only numbers and text. To join columns, use cbind().")
    return flat


def _log(x: Value, base: Value = None) -> Value:
    return np.log(numbers(x)) if base is None else np.log(numbers(x)) / np.log(numbers(base))


_CONTRASTS = {f"contr.{kind}": Contrast(kind) for kind in CONTRAST_KINDS}
_CONTRASTS |= {kind.title(): Contrast(kind) for kind in CONTRAST_KINDS if kind != "SAS"}

CONSTANTS: dict[str, Value] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    **dict.fromkeys(("pi", "np.pi"), np.pi),
    **dict.fromkeys(("Inf", "np.inf"), np.inf),
    "np.e": np.e,
    **_CONTRASTS,
}

OPERATORS: dict[str, Function] = {
    "+": _binary(np.add),
    "-": _binary(np.subtract),
    "*": _binary(np.multiply),
    "/": _binary(np.divide),
    "^": _binary(np.power),
    "%%": _binary(np.mod),
    "%/%": _binary(np.floor_divide),
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _equal,
    "!=": lambda x, y: negate(_equal(x, y)),
    **dict.fromkeys(("&", "&&"), _test(np.logical_and)),
    **dict.fromkeys(("|", "||"), _test(np.logical_or)),
    "%in%": _within,
    ":": _colon,
}

_SHARED = "abs sqrt exp expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_NUMPY_NAMES = {
    "ceiling": "ceil",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    "atanh": "arctanh",
}
_NUMPY_NAMES |= {name: name for name in _SHARED.split()}

_ROW_BY_ROW = {own: _numeric(getattr(np, own)) for own in (*_NUMPY_NAMES.values(), "square", "cbrt", "exp2")}

# Names that share a function are spellings of one term.
FUNCTIONS: dict[str, Function] = {
    **{name: _ROW_BY_ROW[own] for name, own in _NUMPY_NAMES.items()},
    **{f"np.{own}": function for own, function in _ROW_BY_ROW.items()},
    **dict.fromkeys(("logit", "qlogis"), _numeric(special.logit)),
    **dict.fromkeys(("expit", "plogis"), _numeric(special.expit)),
    "qnorm": _numeric(special.ndtri),
    "pnorm": _numeric(special.ndtr),
    **dict.fromkeys(("log", "np.log"), _log),
    "np.power": OPERATORS["^"],
    **dict.fromkeys(
        ("round", "np.round"), lambda x, digits=0: np.round(numbers(x), whole(digits, "digits", -300, 300))
    ),
    **dict.fromkeys(("pmin", "np.minimum"), lambda x, *more: reduce(np.minimum, map(numbers, (x, *more)))),
    **dict.fromkeys(("pmax", "np.maximum"), lambda x, *more: reduce(np.maximum, map(numbers, (x, *more)))),
    "np.clip": lambda x, low, high: np.clip(numbers(x), numbers(low), numbers(high)),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered", "as.character"), _factor),
    **dict.fromkeys(("as.numeric", "as.double"), _as_numeric),
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": lambda x: negate(negate(x)),
    "as.Date": as_date,
    "paste": _paste,
    "paste0": lambda first, *others: _paste(first, *others, sep=""),
    "I": lambda x: x,
    "C": _categorical,
    "c": combine,
    "cbind": _cbind,
    "Surv": _surv,
    "cut": _cut,
    "droplevels": lambda x: _factor(x),
    "dummy": _dummy,
    "interaction": _interaction,
    "relevel": lambda x, ref: replace(_factor(x), first=ref),
    **{name: partial(Contrast, contrast.kind, None) for name, contrast in _CONTRASTS.items()},
    **dict.fromkeys(("contr.treatment", "Treatment"), _treatment),
}
