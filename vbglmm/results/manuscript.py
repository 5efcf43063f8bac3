"""`table`, which sets models side by side for a manuscript."""

import html
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from vbglmm._util.checks import check_count
from vbglmm.errors import ConvergenceWarning, VbglmmError, suggestion, warn
from vbglmm.posterior.independent import PRIOR
from vbglmm.results.fit import Fit
from vbglmm.results.summary import format_number, variance_sections

_FIXED, _DATA = "Fixed effects", "Data"
_MOST_DECIMALS, _LARGEST_WRITTEN_OUT = 6, 1e7  # beyond these, a number is easier to read with an exponent
_LATEX = {
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
}
_MARKDOWN = re.compile(r"[\\`*_\[\]|~$#@^]")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


class _Row(NamedTuple):
    section: str
    label: str
    cells: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class ModelTable:
    """What `vbglmm.table` returns. Print it, let a notebook show it, or write it out. Every label stays plain text."""

    _names: tuple[str, ...]
    _rows: tuple[_Row, ...]
    _note: str

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, with a row for each section and label, and a column for each model."""
        index = pd.MultiIndex.from_tuples([(row.section, row.label) for row in self._rows])
        return pd.DataFrame([row.cells for row in self._rows], index, list(self._names))

    def _lines(self) -> Iterator[str | _Row]:
        """The rows, with each section's heading before its first."""
        for number, row in enumerate(self._rows):
            if not number or row.section != self._rows[number - 1].section:
                yield row.section
            yield row

    def to_latex(self) -> str:
        """A `tabular`, which needs the package booktabs."""

        def line(label: str, cells: Sequence[str]) -> str:
            return " & ".join([label, *cells]) + r" \\"

        width = len(self._names)
        lines = [rf"\begin{{tabular}}{{l{'c' * width}}}", r"\toprule", line("", [*map(_latex, self._names)])]
        for row in self._lines():
            if isinstance(row, str):
                lines += [r"\midrule", line(rf"\textit{{{row}}}", [""] * width)]
            else:
                lines.append(line(_latex(row.label), [re.sub(r"(?<![e\w])-", "$-$", cell) for cell in row.cells]))
        note = rf"\multicolumn{{{width + 1}}}{{l}}{{\footnotesize {_latex(self._note)}}} \\"
        return "\n".join([*lines, r"\bottomrule", note, r"\end{tabular}", ""])

    def to_html(self) -> str:
        """A `<table>`."""

        def line(tag: str, label: str, cells: Sequence[str]) -> str:
            rest = "".join(f'<{tag} style="text-align:right">{html.escape(cell)}</{tag}>' for cell in cells)
            return f'<tr><{tag} style="text-align:left">{label}</{tag}>{rest}</tr>'

        width = len(self._names)
        body = (
            line("td", f"<em>{row}</em>", [""] * width)
            if isinstance(row, str)
            else line("td", html.escape(row.label), row.cells)
            for row in self._lines()
        )
        note = (
            f'<tfoot><tr><td colspan="{width + 1}" style="text-align:left">{html.escape(self._note)}</td></tr></tfoot>'
        )
        # These classes keep a notebook from reading the text between two dollar signs as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return "\n".join(
            [
                opening,
                f"<thead>{line('th', '', self._names)}</thead>",
                "<tbody>",
                *body,
                "</tbody>",
                note,
                "</table>",
                "",
            ]
        )

    def to_markdown(self) -> str:
        """A table with pipes, as GitHub and Pandoc read it."""
        cells = self._padded(_markdown, "*{}*".format)
        rule = [":" + "-" * max(len(cells[0][0]) - 1, 2), *("-" * max(len(cell) - 1, 2) + ":" for cell in cells[0][1:])]
        lines = (f"| {' | '.join(row)} |" for row in (cells[0], rule, *cells[1:]))
        return "\n".join([*lines, "", _markdown(self._note), ""])

    def _padded(self, text: Callable[[str], str], heading: Callable[[str], str]) -> list[list[str]]:
        """The header and the lines as cells of equal width, with users' labels and the headings written these ways."""
        rows = [["", *map(text, self._names)]]
        for row in self._lines():
            rows.append(
                [heading(row), *[""] * len(self._names)] if isinstance(row, str) else [text(row.label), *row.cells]
            )
        first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
        return [[row[0].ljust(first), *map(str.rjust, row[1:], rest)] for row in rows]

    def __repr__(self) -> str:
        lines = ("  ".join(row).rstrip() for row in self._padded(" {}".format, "{}:".format))
        return "\n".join([*lines, "", self._note])

    def _repr_html_(self) -> str:
        return self.to_html()


def _latex(text: str) -> str:
    return "".join(_LATEX.get(symbol, symbol) for symbol in text).replace("--", "-{}-")


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text).translate(_ENTITIES)


def _one_line(label: object) -> str:
    return " ".join(str(label).split())


def table(
    fits: Mapping[Any, Fit] | Sequence[Fit] | Fit,
    prob: float = 0.95,
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
) -> ModelTable:
    """Set models side by side: each parameter's posterior mean and interval, and the numbers of rows and of groups.

    Args:
        fits: A dict of fits by name, or a list, whose fits are numbered.
        prob: The probability of the equal-tailed intervals.
        labels: What to call some of the parameters or grouping factors, by name.
        digits: The decimals of every estimate. By default, each row has those that its narrowest interval supports.

    Returns:
        A table with `to_latex`, `to_html`, `to_markdown` and `to_frame`.
    """
    named = _named(fits)
    digits = None if digits is None else check_count("digits", digits, 0)
    columns = [dict(_estimates(fit, prob)) for fit in named.values()]
    keys = list(dict.fromkeys(key for column in columns for key in column))
    sections = list(dict.fromkeys([_FIXED, *(section for section, _ in keys)]))
    keys.sort(key=lambda key: sections.index(key[0]))
    factors = list(dict.fromkeys(name for fit in named.values() for name in fit._group_counts()))
    shown = _checked_labels(labels, [*(name for _, name in keys), *factors])

    rows = [_Row(key[0], shown[key[1]], _cells([column.get(key) for column in columns], digits)) for key in keys]
    rows.append(_Row(_DATA, "Observations", tuple(f"{fit.nobs:,}" for fit in named.values())))
    for factor in factors:
        counts = (fit._group_counts().get(factor) for fit in named.values())
        rows.append(_Row(_DATA, f"Groups: {shown[factor]}", tuple("" if own is None else f"{own:,}" for own in counts)))
    rows.append(_Row(_DATA, "Family", tuple(f"{fit.family.replace('_', ' ')} ({fit.link})" for fit in named.values())))
    note = f"Posterior means, with {100 * prob:g}% intervals."
    for name, fit in named.items():
        if fit.diagnostics["method"] == PRIOR:
            note += f" {name} is a PRIOR."
        if not fit.converged:
            warn(f"The fit of {name!r} did not converge, so its estimates should not be reported.", ConvergenceWarning)
            note += f" {name} did NOT CONVERGE."
    return ModelTable(tuple(named), tuple(rows), note)


def _named(fits: Any) -> dict[str, Fit]:
    listed = list(fits.values()) if isinstance(fits, Mapping) else [fits] if isinstance(fits, Fit) else fits
    if not (isinstance(listed, list | tuple) and listed and all(isinstance(fit, Fit) for fit in listed)):
        raise VbglmmError('table() takes fitted models, as in table({"simple": fit_one, "full": fit_two}).')
    names = list(map(_one_line, fits)) if isinstance(fits, Mapping) else [f"({k + 1})" for k in range(len(listed))]
    if len(set(names)) < len(names):
        raise VbglmmError("Two of the models' names read the same. Give each its own.")
    return dict(zip(names, listed, strict=True))


def _estimates(fit: Fit, prob: float) -> Iterator[tuple[tuple[str, str], list[float]]]:
    """Each parameter's section and name, with its mean and the ends of its interval."""
    fixed, others = fit.fixef(prob), fit.varcorr(prob)
    sections = [*[_FIXED] * len(fixed), *variance_sections(fit._parameters.variance)]
    values = [
        *fixed[["mean", "lower", "upper"]].to_numpy().tolist(),
        *others[["mean", "lower", "upper"]].to_numpy().tolist(),
    ]
    yield from zip(zip(sections, [*fixed.index, *others.index], strict=True), values, strict=True)


def _checked_labels(labels: Mapping[str, str] | None, names: list[str]) -> dict[str, str]:
    """What each name is shown as."""
    if labels is not None and not isinstance(labels, Mapping):
        raise VbglmmError('labels must be a dict from names to text, as in {"age": "Age, in years"}.')
    for name in labels or {}:
        if name not in names:
            raise VbglmmError(f"labels names {name!r}, which no model has.{suggestion(name, names)}")
    return {name: _one_line((labels or {}).get(name, name)) for name in names}


def _cells(estimates: list[list[float] | None], digits: int | None) -> tuple[str, ...]:
    """One parameter in each model. A held one has no interval."""
    widths = [own[2] - own[1] for own in estimates if own is not None and 0.0 < own[2] - own[1] < math.inf]
    decimals = 2 - math.floor(math.log10(min(widths))) if widths else 2

    def number(value: float) -> str:
        if digits is None and not (decimals <= _MOST_DECIMALS and abs(value) < _LARGEST_WRITTEN_OUT):
            return format_number(value, decimals)
        return f"{value:z.{max(decimals, 0) if digits is None else digits}f}"

    def cell(mean: float, lower: float, upper: float) -> str:
        return f"{mean:g} (fixed)" if lower == upper else f"{number(mean)} [{number(lower)}, {number(upper)}]"

    return tuple("" if own is None else cell(*own) for own in estimates)
