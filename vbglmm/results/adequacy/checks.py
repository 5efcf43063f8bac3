"""Posterior predictive checks of dispersion, zeros, outliers, serial correlation, and the bases of smooths.

Each check is a sum T over the rows, given the random effects, whose distribution at the true values is known. Its
posterior mean varies less from one data set to the next than T does, by as much as the fit adapts to the data:

    Var E[T | y] = Var T - E Var[T | y].

The usual predictive p-value ignores that, and so loses its power where groups are small or a parameter can absorb the
fault. Here the posterior mean of T is judged by that smaller variance, which the draws estimate with no refit.

In a frequency table the sums are over the cases, at the cost of a sum over the rows.
"""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families import Family
from vbglmm.families.alternatives import Fault, what_to_try
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.results.adequacy.neighbours import Neighbours, along_smooths, basis_size
from vbglmm.results.adequacy.quantile_residuals import DrawnRows, drawn_rows
from vbglmm.results.cases import Cases

_LEVEL = 0.01  # for each check, so that the three together flag at most about 3% of right models
_OUTLYING = 0.002  # the share of a right model's rows that count as outliers
# On very many rows any fault is significant, even the approximation's own. Smaller ratios than these are let pass.
_NEGLIGIBLE, _NEGLIGIBLE_OUTLIERS = 1.05, 1.5
_NEGLIGIBLE_CORRELATION = 0.05  # of neighbours in time, which would change a standard error by about as much
_NEGLIGIBLE_MISFIT = 0.01  # the share of the residuals' variance that a smooth could still take up
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 4, 400
_NAMED_ROWS = 5
_NARROW = 1e-4  # a range of normal scores that is as good as a point, and over which a difference would lose its digits


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """What `Fit.check` returns. Print it, or let a notebook show it.

    `table` has a row for each check that applies, with `observed`, `expected`, `p` and `flagged`. `outliers` holds the
    two-sided tail probability of each row for which that is below 0.002, by the data's index and smallest first.
    """

    table: pd.DataFrame
    outliers: pd.Series
    _paragraphs: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether no check is flagged."""
        return not self.table["flagged"].any()

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in self._paragraphs)

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(text)}</p>" for text in self._paragraphs)


def of_responses(checks: dict[str, Checks], noun: str, are_draws: bool) -> Checks:
    """Those of several responses as one, with the response as the first level of each index."""
    table = pd.concat({name: own.table for name, own in checks.items()}, names=[noun])
    outliers = pd.concat({name: own.outliers for name, own in checks.items()}, names=[noun]).sort_values(kind="stable")
    paragraphs = (f"{name}. {text}" for name, own in checks.items() for text in own._paragraphs)
    return Checks(table, outliers, tuple(paragraphs))


class _Finding(NamedTuple):
    """One check. Its `fault` is None if there is none."""

    observed: float
    expected: float
    p: float
    fault: Fault | None
    evidence: str
    excuse: str = "off, but by too little to matter"  # for a small p with no fault


class _CheckSums:
    """By draw, the weighted sums that the checks need; and by row, the mean over the draws of its residual.

    The rows' `weights` add up to `size`, the effective number of independent terms, each of which stands for `unit` of
    the user's. Sampling weights are scaled down to that number. A frequency table's cases are independent already.
    `by_cell` has the sums of the normal scores, (draws, cells), for each of some arrangements of `neighbours`.
    """

    def __init__(
        self,
        posterior: Posterior,
        fitted: Design,
        cases: Cases,
        has_zeros: bool,
        neighbours: Sequence[Neighbours],
        generator: np.random.Generator,
    ) -> None:
        self.unit = 1.0 if cases.is_table else float(cases.weights @ cases.weights / cases.weights.sum())
        self.weights = weights = cases.weights / self.unit
        self.size = float(weights.sum())
        # What multiplies the variance of a row's term: w independent cases add w of it, and one of weight w adds w².
        self.variances = variances = weights if cases.is_table else weights**2
        count = int(np.clip(_CELLS // len(weights), _FEWEST_DRAWS, _MOST_DRAWS))
        self.squares, self.outliers, self.zeros, self.zeros_variance = np.zeros((4, count))
        self.residuals = np.zeros(len(weights))
        self.by_cell = [np.zeros((count, each.count)) for each in neighbours]
        for part in drawn_rows(posterior, fitted, cases.rows, count, generator):
            residuals, own = part.residuals(generator), weights[part.rows]
            self.residuals[part.rows] += residuals.sum(axis=0) / count
            if cases.is_table:
                squares, outliers = _sums_over_cases(part, own, generator)
            else:
                squares = special.ndtri(residuals) ** 2 @ own
                outliers = (_tails(residuals) < _OUTLYING) @ own
            self.squares[part.draws] += squares
            self.outliers[part.draws] += outliers
            if neighbours:
                scores = _scores_of_cases(part, own, generator) if cases.is_table else own * special.ndtri(residuals)
                for each, by_cell in zip(neighbours, self.by_cell, strict=True):
                    by_cell[part.draws] += [each.totals(of_draw, part.rows) for of_draw in scores]
            if has_zeros:
                chances = part.chances_of_zero()
                self.zeros[part.draws] += chances @ own
                self.zeros_variance[part.draws] += chances * (1.0 - chances) @ variances[part.rows]


def _sums_over_cases(part: DrawnRows, counts: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """By draw, the sum of squared normal scores and the number of outliers among `counts` cases in each row.

    The second is exact. The first is normal, with the exact mean and variance, which are all that a check reads.
    """
    low, high = part.residual_range()
    mean, variance = _moments_of_square(low, high)
    outliers = generator.binomial(counts.astype(np.int64), _chance_of_outlier(low, high))
    return generator.normal(mean @ counts, np.sqrt(variance @ counts)), outliers.sum(axis=1)


def _scores_of_cases(part: DrawnRows, counts: Floats, generator: np.random.Generator) -> Floats:
    """By draw and row, the sum of the normal scores of `counts` cases, as a normal with its exact mean and variance."""
    low, high = part.residual_range()
    scores = special.ndtri(np.stack([low, high]))
    is_wide = scores[1] - scores[0] > _NARROW
    fall = -np.diff(np.exp(-0.5 * scores**2), axis=0)[0] / np.sqrt(2.0 * np.pi)
    mean = np.where(is_wide, fall / np.where(is_wide, high - low, 1.0), scores[0])
    variance = np.maximum(_moments_of_square(low, high)[0] - mean**2, 0.0) * is_wide
    return np.asarray(generator.normal(counts * mean, np.sqrt(counts * variance)))


def _moments_of_square(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of z², for the normal score z of a number that is uniform from `low` to `high`.

    By parts, E z² = 1 - [z φ(z)] / (high - low), and E z⁴ = 3 E z² - [z³ φ(z)] / (high - low).
    """
    scores = special.ndtri(np.stack([low, high]))
    is_wide = scores[1] - scores[0] > _NARROW
    densities = np.exp(-0.5 * scores**2) / np.sqrt(2.0 * np.pi) / np.where(is_wide, high - low, 1.0)
    second = 1.0 - np.diff(scores * densities, axis=0)[0]
    fourth = 3.0 * second - np.diff(scores**3 * densities, axis=0)[0]
    variance = np.maximum(fourth - second**2, 0.0)
    return np.where(is_wide, second, scores[0] * scores[1]), np.where(is_wide, variance, 0.0)


def _chance_of_outlier(low: Floats, high: Floats) -> Floats:
    """The chance that a number which is uniform from `low` to `high` is in either outer tail."""
    inner_low, inner_high = np.clip([low, high], _OUTLYING / 2, 1.0 - _OUTLYING / 2)
    is_wide = high > low
    over_range = 1.0 - (inner_high - inner_low) / np.where(is_wide, high - low, 1.0)
    return np.where(is_wide, np.clip(over_range, 0.0, 1.0), _tails(low) < _OUTLYING)


def _tails(residuals: Floats) -> Floats:
    return 2.0 * np.minimum(residuals, 1.0 - residuals)


def _share_left(draws: Floats, variance: float) -> float:
    """Var E[T | y] / Var T, from draws of T. What they take away is cut by two of its standard errors."""
    taken = min(float(draws.var(ddof=1)) / variance, 1.0)
    return float(1.0 - taken / (1.0 + 2.0 * np.sqrt(2.0 / len(draws))))


def _count_tails(observed: float, mean: float, variance: float, draws: Floats) -> tuple[float, float]:
    """P(X ≤ x) and P(X ≥ x) for a binomial of that mean and variance. x undoes the fit's pull towards the mean."""
    mean, variance = max(mean, 1e-100), max(variance, 1e-100)
    chance = float(np.clip(1.0 - variance / mean, 1e-6, 1.0 - 1e-12))
    size = max(mean / chance, 1.0)
    x = float(np.clip(mean + (observed - mean) / np.sqrt(_share_left(draws, variance)), 0.0, size))
    chance = mean / size
    at_most = 1.0 if x >= size else special.betainc(size - x, x + 1.0, 1.0 - chance)
    return float(at_most), 1.0 if x <= 0.0 else float(special.betainc(x, size - x + 1.0, chance))


def _fault(p: float, ratio: float, too_low: Fault, too_high: Fault) -> Fault | None:
    if p >= _LEVEL or 1.0 / _NEGLIGIBLE < ratio < _NEGLIGIBLE:
        return None
    return too_high if ratio > 1.0 else too_low


def _dispersion(sums: _CheckSums) -> _Finding:
    """The mean square of the residuals' normal scores, against a scaled chi-square."""
    size = sums.size
    ratio, shape = float(sums.squares.mean()) / size, size / 2.0 / _share_left(sums.squares, 2.0 * size)
    p = 2.0 * float(min(special.gammainc(shape, shape * ratio), special.gammaincc(shape, shape * ratio)))
    evidence = f"The residuals have {ratio:.2f} times the variance that the model expects"
    return _Finding(ratio, 1.0, p, _fault(p, ratio, Fault.TOO_LITTLE_SPREAD, Fault.TOO_MUCH_SPREAD), evidence)


def _zeros(sums: _CheckSums, y: Floats) -> _Finding:
    """The number of zeros in the response `y`."""
    observed = float(sums.weights @ (y == 0.0))
    expected = float(sums.zeros.mean())
    p = min(2.0 * min(_count_tails(observed, expected, float(sums.zeros_variance.mean()), sums.zeros)), 1.0)
    odds_ratio = observed * (sums.size - expected) / max(expected * (sums.size - observed), 1e-100)
    observed, expected = sums.unit * observed, sums.unit * expected
    evidence = f"The data have {observed:,.0f}, and the model expects {expected:,.1f}"
    return _Finding(observed, expected, p, _fault(p, odds_ratio, Fault.TOO_FEW_ZEROS, Fault.TOO_MANY_ZEROS), evidence)


def _outliers(sums: _CheckSums, worst: pd.Series, counted: str) -> _Finding:
    """Two tests, each at half the level: of the number of outliers, and of the farthest, by Bonferroni's bound."""
    observed, expected = float(sums.outliers.mean()), _OUTLYING * sums.size
    of_number = _count_tails(observed, expected, expected * (1.0 - _OUTLYING), sums.outliers)[1]
    of_farthest = float(_tails(sums.residuals).min()) * max(len(sums.residuals), sums.unit * sums.size)
    is_many = of_number < _LEVEL / 2 and observed > _NEGLIGIBLE_OUTLIERS * expected
    fault = Fault.HEAVY_TAILS if is_many else Fault.EXTREME_ROW if of_farthest < _LEVEL / 2 else None
    observed, expected = sums.unit * observed, sums.unit * expected
    evidence = (
        f"On average {observed:,.1f} {counted} are in the outer {_OUTLYING:.1%}, and the model expects {expected:,.1f}"
    )
    if fault and len(worst):
        evidence += f". The farthest, by the data's index: {', '.join(map(str, worst.index[:_NAMED_ROWS]))}"
    return _Finding(observed, expected, min(2.0 * min(of_number, of_farthest), 1.0), fault, evidence)


def _likeness(sums: _CheckSums, neighbours: Neighbours, by_cell: Floats) -> tuple[float, float]:
    """The correlation of neighbouring cells, and its normal score under a right model.

    The scores are divided by their own variance, so that too much or too little spread is no correlation.
    """
    scores = by_cell / np.sqrt(neighbours.totals(sums.variances))
    products = neighbours.products(scores) / np.mean(scores**2, axis=1)
    sd = np.sqrt(neighbours.pairs * _share_left(products, neighbours.pairs))
    return float(products.mean()) / neighbours.pairs, float(products.mean() / sd)


def _serial(sums: _CheckSums, neighbours: Neighbours, by_cell: Floats) -> _Finding:
    """The correlation of neighbours in time."""
    correlation, score = _likeness(sums, neighbours, by_cell)
    p = 2.0 * float(special.ndtr(-abs(score)))
    fault = Fault.SERIAL_CORRELATION if p < _LEVEL and abs(correlation) > _NEGLIGIBLE_CORRELATION else None
    evidence = f"Residuals that are neighbours {neighbours.subject} have a correlation of {correlation:.2f}"
    return _Finding(correlation, 0.0, p, fault, evidence)


def _basis(sums: _CheckSums, neighbours: Neighbours, by_cell: Floats, size: int) -> _Finding:
    """Whether the residuals follow a curve that a smooth's basis of this `size` cannot. Only likeness shows that."""
    correlation, score = _likeness(sums, neighbours, by_cell)
    p = min(2.0 * float(special.ndtr(-score)), 1.0)
    rows_a_cell = float(neighbours.totals(sums.weights).mean())
    is_material = correlation > _NEGLIGIBLE_MISFIT * rows_a_cell * (1.0 - correlation)
    evidence = f"With k = {size}, neighbouring stretches of residuals have a correlation of {correlation:.2f}"
    return _Finding(correlation, 0.0, p, Fault.SMALL_BASIS if p < _LEVEL and is_material else None, evidence)


def _next_step(family: Family, findings: dict[str, _Finding], has_any_zero: bool) -> str:
    """One step. A missing curve or series also trips the checks of the family, so it comes first."""
    faults = [finding.fault for finding in findings.values() if finding.fault]
    if Fault.SMALL_BASIS in faults:
        return (
            "Double k in that smooth, and check again. If its covariate is time and that does not help, the residuals "
            "may be serially correlated."
        )
    if Fault.SERIAL_CORRELATION in faults:
        if RESIDUAL in family.arguments:
            return "Give residual= a freer structure, or add a random slope or a smooth in time, and check again."
        series = 'residual="ar1(time | group)"' if family.plain.is_quadratic else "ar1(time | group)"
        return f"Add a series, as in {series}, or a random slope or a smooth in time, and check again."
    return what_to_try(family, faults, has_any_zero=has_any_zero)


def _in_words(name: str, finding: _Finding) -> str:
    verdict = "fine" if finding.p >= _LEVEL else finding.excuse
    if finding.fault:
        verdict = finding.fault.value.upper()
    p = "p < 0.001" if finding.p < 0.001 else f"p = {finding.p:.{3 if finding.p < 0.1 else 2}f}"
    return f"{name[:1].upper()}{name[1:]}: {verdict} ({p}). {finding.evidence}."


def check(posterior: Posterior, design: Design, in_time: Neighbours | None, generator: np.random.Generator) -> Checks:
    """Run every check that applies to the model, and that of serial correlation if the rows are given `in_time`."""
    cases = Cases.of(design)
    family, response = posterior.parameters.family, cases.rows.response
    counts_events = family.support.has_trials or isinstance(family.support, Unordered)
    is_binary = counts_events and bool(np.all(response.size <= 1.0))
    is_amount = family.plain.support.has_zero_mass and not family.support.has_one_mass  # no parameter fits its zeros
    has_zeros = (family.support.counts_from_zero and not is_binary) or is_amount
    smooths = list(along_smooths(design))
    neighbours = [*(own for _, own in smooths), *([] if in_time is None else [in_time])]
    sums = _CheckSums(posterior, design, cases, has_zeros, neighbours, generator)
    tails = pd.Series(_tails(sums.residuals), design.index[design.kept], name="p")
    worst = tails[tails < _OUTLYING].sort_values(kind="stable")

    findings = {} if is_binary else {"dispersion": _dispersion(sums)}
    if has_zeros:
        findings["zeros"] = _zeros(sums, response.y)
    findings["outliers"] = _outliers(sums, worst, "cases" if cases.is_table else "rows")
    if findings["outliers"].fault and not is_binary and findings["dispersion"].fault == Fault.TOO_LITTLE_SPREAD:
        # They inflate a fitted scale, and the other rows then look too close to their means.
        findings["dispersion"] = findings["dispersion"]._replace(fault=None, excuse="distorted by the outliers")
    if in_time is not None:
        findings["serial"] = _serial(sums, in_time, sums.by_cell[-1])
    for (smooth, along), by_cell in zip(smooths, sums.by_cell, strict=False):
        findings[f"basis of {smooth.name}"] = _basis(sums, along, by_cell, basis_size(smooth))

    paragraphs = ["The fit did not converge, so these checks may mislead."] * (not posterior.converged)
    paragraphs += ["Dispersion and zeros: not checked, since a binary row's mean settles both."] * is_binary
    paragraphs += [_in_words(name, finding) for name, finding in findings.items()]
    if any(finding.fault for finding in findings.values()):
        paragraphs.append(f"Next: {_next_step(family, findings, not response.y.all())}")
    rows = [(one.observed, one.expected, one.p, bool(one.fault)) for one in findings.values()]
    table = pd.DataFrame(rows, list(findings), ["observed", "expected", "p", "flagged"])
    return Checks(table, worst, tuple(paragraphs))
