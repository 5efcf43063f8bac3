"""A fit's summary, as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.native_threads import blas_threads
from vbglmm.covariance.residuals import Correlation
from vbglmm.errors import VbglmmError
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.families.wrappers.several import Several
from vbglmm.findings import Severity
from vbglmm.formula import Design
from vbglmm.model.variance import VarianceParameters
from vbglmm.posterior import DrawsPosterior, Posterior
from vbglmm.posterior.independent import POOLED, PRIOR
from vbglmm.priors.coefficients import Coefficients
from vbglmm.priors.thresholds import Thresholds
from vbglmm.results.cases import Cases
from vbglmm.results.intervals import table, tail_probabilities
from vbglmm.results.state import FitState
from vbglmm.results.tables.contrasts import ratios_of
from vbglmm.results.tables.variances import other_parameters

_WIDTH = 100
_MODELS = {
    "zero": "Zero inflation (logit)",
    "hurdle": "Hurdle (logit of a zero)",
    "dispersion": "Dispersion (log)",
    "ordered": "Thresholds",
}
_MADE_BY = {"nuts": "sampled by NUTS", PRIOR: "drawn from its PRIOR", POOLED: "pooled over imputations"}
_Cells = list[list[str]]


class Estimates(NamedTuple):
    """A row of `values` for each name. The last two columns are the ends of its interval."""

    names: Sequence[str]
    values: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `Fit.summary` returns. Print it, or let a notebook show it."""

    _variances: Estimates
    _fixed: Estimates
    _ratios: Estimates | None
    _title: str
    _facts: dict[str, str]
    _counts: str
    _ratio_name: str
    _prob: float
    _priors: dict[str, str]
    _problems: tuple[str, ...]
    _notes: tuple[str, ...]
    _captions: tuple[str, ...]

    @cached_property
    def varcorr(self) -> pd.DataFrame:
        """The table that `Fit.varcorr` returns."""
        return table(self._variances.values, pd.Index(self._variances.names))

    @cached_property
    def fixef(self) -> pd.DataFrame:
        """The table that `Fit.fixef` returns."""
        return table(self._fixed.values, pd.Index(self._fixed.names))

    @cached_property
    def ratios(self) -> pd.DataFrame | None:
        """The table that `Fit.ratios` returns, or None for a link that has none."""
        return None if self._ratios is None else ratio_table(*self._ratios)

    def _sections(self) -> Iterator[str | tuple[str, _Cells]]:
        """In lme4's order: paragraphs, and tables with their captions."""
        ends = [f"{50 * (1 + sign * self._prob):.6g}%" for sign in (-1, 1)]
        head, *rows = _cells(self._variances, ["mean", "sd", *ends])
        tables: dict[str, _Cells] = {}
        for caption, row in zip(self._captions, rows, strict=True):
            tables.setdefault(caption, [head]).append(row)
        yield from (each for each in tables.items() if each[0] not in _MODELS.values())
        yield self._counts
        if self._fixed.names:
            yield "Fixed effects", _cells(self._fixed, ["mean", "sd", *ends])
        yield from (each for each in tables.items() if each[0] in _MODELS.values())
        if self._ratios is not None and self._ratios.names:
            yield self._ratio_name, _cells(self._ratios, ["median", *ends])
        if self._priors:
            yield "Priors", [["", ""], *map(list, self._priors.items())]
        yield from (f"Note: {note}" for note in self._notes)

    @property
    def _alarms(self) -> list[str]:
        return [f"NOT CONVERGED: {problem}" for problem in self._problems]

    def __repr__(self) -> str:
        width = max(map(len, self._facts))
        parts = ["\n".join([self._title, *(f"{name:>{width}}: {fact}" for name, fact in self._facts.items())])]
        for section in (*self._alarms, *self._sections()):
            if isinstance(section, str):
                parts.append(textwrap.fill(section, _WIDTH, subsequent_indent="  ", break_long_words=False))
                continue
            caption, cells = section
            first, *rest = (max(map(len, column)) for column in zip(*cells, strict=True))
            align = str.rjust if cells[0][1] else str.ljust
            lines = ("  ".join([f" {row[0]:<{first}}", *map(align, row[1:], rest)]).rstrip() for row in cells)
            parts.append("\n".join([f"{caption}:", *filter(None, lines)]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        facts = "<br>".join(f"{name}: {_escape(fact)}" for name, fact in self._facts.items())
        parts = [f"<p><strong>{_escape(self._title)}</strong><br>{facts}</p>"]
        parts += [f'<p style="color:#c00"><strong>{_escape(alarm)}</strong></p>' for alarm in self._alarms]
        for section in self._sections():
            if isinstance(section, str):
                parts.append(f"<p>{_escape(section)}</p>")
                continue
            caption, (head, *body) = section
            header = "".join(f"<th>{cell}</th>" for cell in head[1:])
            rows = "".join(
                f'<tr><td style="text-align:left">{_escape(row[0])}</td>'
                + "".join(
                    f'<td style="text-align:{"right" if head[1] else "left"}">{_escape(cell)}</td>' for cell in row[1:]
                )
                + "</tr>"
                for row in body
            )
            title = f'<th style="text-align:left">{caption}</th>'
            parts.append(f"<table><thead><tr>{title}{header}</tr></thead><tbody>{rows}</tbody></table>")
        # These classes keep a notebook from reading the text between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@blas_threads(1)
def summarise_fit(fit: FitState, prob: float, with_priors: bool) -> Summary:
    """What `Fit.summary` returns."""
    posterior, specification, tails = fit._posterior, fit._specification, tail_probabilities(prob)
    mixture, shown = posterior.fixed_marginals(), posterior.parameters.shown
    ends, ratio_name, ratios = mixture.quantiles(np.append(0.5, tails)), "", None
    with suppress(VbglmmError):
        ratio_name, names, values = ratios_of(specification, ends)
        ratios = Estimates(names, values)
    success = "" if specification.success is None else f", success is {specification.success!r}"
    success += "".join(f", success in {name} is {label!r}" for name, label in specification.successes.items())
    family = posterior.parameters.family
    if isinstance(family.support, Unordered):
        success = f", against {specification.encoding.levels.tolist()[0]!r}"  # type: ignore[union-attr]
    facts = {
        "Family": f"{fit.family} ({fit.link}){success}",
        "Formula": fit.formula,
        **(specification.bound_formula.parts if NONLINEAR in family.arguments else {}),
        **{argument.capitalize(): own for argument, own in specification.bound_formula.formulas.items()},
        **({} if specification.residual is None else {"Residual": str(specification.bound_formula.residual)}),
        "Method": _method(posterior),
    }
    if math.isfinite(fit.log_evidence):
        source = " (variational estimate)" if posterior.diagnostics["method"] == "nuts" else ""
        facts["ELBO" if fit._options.is_paper_method else "Log evidence"] = f"{fit.log_evidence:.2f}{source}"
    counts = f"Number of obs: {fit.nobs:,}"
    if isinstance(fit._rows, Design) and (cases := Cases.of(fit._rows)).is_table:
        counts += f" rows of {cases.count // fit._copies:,} cases"
    if dropped := fit._rows.dropped // fit._copies:
        counts += f" ({dropped:,} {'row' if dropped == 1 else 'rows'} dropped)"
    if groups := "; ".join(f"{name}, {levels:,}" for name, levels in fit._group_counts().items()):
        counts += f", groups: {groups}"
    is_linear = family.is_gaussian if isinstance(family, Several) else family.plain.is_quadratic
    kind = "non" if NONLINEAR in family.arguments else "" if is_linear else "generalized "
    variances = Estimates(*other_parameters(posterior, tails))
    how = _MADE_BY.get(str(posterior.diagnostics["method"]), "fitted by variational inference")
    notes = dict.fromkeys(each.message for each in posterior.findings if each.severity is not Severity.FAILURE)
    return Summary(
        variances,
        Estimates(specification.fixed_names[shown], np.column_stack([mixture.mean, mixture.sd, *ends[1:]])[shown]),
        ratios,
        f"Bayesian {kind}linear {'mixed ' if groups else ''}model, {how}",
        facts,
        counts,
        ratio_name,
        prob,
        fit.priors if with_priors else {},
        tuple(posterior.problems),
        (*notes, *_unbounded_notes(variances), *specification.warnings),
        variance_sections(posterior.parameters.variance),
    )


def _method(posterior: Posterior) -> str:
    """The method, with its solver or its chains."""
    if isinstance(posterior, DrawsPosterior) and not posterior.statistics:
        source = f" from {count} imputations" if (count := posterior.diagnostics.get("imputations")) else ""
        return f"{posterior.diagnostics['method']}, {len(posterior.beta):,} draws{source}"
    if isinstance(posterior, DrawsPosterior):
        length = len(posterior.beta) // posterior.chains
        least = posterior.diagnostics["effective_size"]
        chains = "1 chain" if posterior.chains == 1 else f"{posterior.chains} chains"
        return f"nuts, {chains} of {length:,} draws, effective size at least {least:,.0f}"
    return "{method}, solver {solver}".format(**posterior.diagnostics)


def ratio_table(names: Sequence[str], values: Floats) -> pd.DataFrame:
    """What `Fit.ratios` returns."""
    return pd.DataFrame(values, list(names), ["median", "lower", "upper"])


def variance_sections(variance: VarianceParameters) -> tuple[str, ...]:
    """For each row of `varcorr`, the caption of its table."""
    captions = ["Random effects"] * len(variance.names)
    captions[variance.auxiliary_span] = ["Family parameters"] * len(variance.auxiliary)
    if any(isinstance(block, Correlation) for block, _ in variance.family_blocks):
        captions[variance.auxiliary_span] = ["Residuals"] * len(variance.auxiliary)
    for block, part in variance.family_blocks:
        if isinstance(block, Coefficients):
            captions[part] = [_MODELS[block.argument]] * len(block.names)
        elif isinstance(block, Thresholds):
            captions[part] = [_MODELS["ordered"]] * len(block.names)
    return tuple(captions)


def _unbounded_notes(variances: Estimates) -> list[str]:
    """A note if `alpha` or `kappa` has so long a tail that its mean and SD are accidents of the sample."""
    if (name := next((name for name in ("alpha", "kappa") if name in variances.names), None)) is None:
        return []
    mean, sd = variances.values[variances.names.index(name), :2]
    if sd <= 3.0 * mean:
        return []
    return [f"The data set no upper limit on {name}, so read only the lower end of its interval."]


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _cells(estimates: Estimates, header: list[str]) -> _Cells:
    """A table as text. Each row is rounded to what its interval's width supports, since rows differ in their units."""
    rows = [["", *header]]
    for name, values in zip(estimates.names, estimates.values.tolist(), strict=True):
        width = (values[-1] - values[-2]) / 4
        decimals = 2 - math.floor(math.log10(width)) if 0.0 < width < np.inf else 3
        tiny = 10.0**-decimals * (values[-2] > 0.0)  # a positive ratio or SD must not read as zero
        rows.append(
            [name, *(f"{value:.2g}" if 0.0 < value < tiny else format_number(value, decimals) for value in values)]
        )
    return rows


def format_number(value: float, decimals: int) -> str:
    """A number to so many decimals, with an exponent if that would be long."""
    if not math.isfinite(value) or value == 0.0:
        return f"{value:g}"
    magnitude = math.floor(math.log10(abs(value)))
    if -3 <= decimals <= 7 and abs(value) < 1e10:
        return f"{value:.{max(decimals, 0, min(1 - magnitude, decimals + 1))}f}"
    return f"{value:.{min(max(magnitude + decimals + 1, 3), 15)}g}"
