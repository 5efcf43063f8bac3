"""Posterior predictive checks of dispersion, zeros and outliers.

Each check is a sum T over the rows, given the random effects, whose distribution at the true values is known. Its
posterior mean varies less from one data set to the next than T does, by as much as the fit adapts to the data:

    Var E[T | y] = Var T - E Var[T | y].

The usual predictive p-value ignores that, and so loses its power where groups are small or a parameter can absorb the
fault. Here the posterior mean of T is judged by that smaller variance, which the draws estimate with no refit.
"""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.alternatives import what_to_try
from vbglmm.formula import Design
from vbglmm.inference.posterior import Posterior
from vbglmm.results.adequacy.quantile_residuals import drawn_rows

_LEVEL = 0.01  # for each check, so that the three together flag at most about 3% of right models
_OUTLYING = 0.002  # the share of a right model's rows that count as outliers
# On very many rows any fault is significant, even the approximation's own. Smaller ratios than these are let pass.
_NEGLIGIBLE, _NEGLIGIBLE_OUTLIERS = 1.05, 1.5
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 4, 400
_NAMED_ROWS = 5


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


class _Finding(NamedTuple):
    """One check. Its `fault` is empty if there is none."""

    observed: float
    expected: float
    p: float
    fault: str
    evidence: str
    excuse: str = "off, but by too little to matter"  # for a small p with no fault


class _CheckSums:
    """By draw, the weighted sums that the checks need; and by row, the mean over the draws of its residual."""

    def __init__(
        self, posterior: Posterior, design: Design, weights: Floats, has_zeros: bool, generator: np.random.Generator
    ) -> None:
        count = int(np.clip(_CELLS // len(weights), _FEWEST_DRAWS, _MOST_DRAWS))
        self.squares, self.outliers, self.zeros, self.zeros_variance = np.zeros((4, count))
        self.residuals = np.zeros(len(weights))
        for part in drawn_rows(posterior, design, count, generator):
            residuals, own = part.residuals(generator), weights[part.rows]
            self.residuals[part.rows] += residuals.sum(axis=0) / count
            self.squares[part.draws] += special.ndtri(residuals) ** 2 @ own
            self.outliers[part.draws] += (_tails(residuals) < _OUTLYING) @ own
            if has_zeros:
                chances = part.chances_of_zero()
                self.zeros[part.draws] += chances @ own
                self.zeros_variance[part.draws] += chances * (1.0 - chances) @ own**2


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


def _fault(p: float, ratio: float, too_low: str, too_high: str) -> str:
    if p >= _LEVEL or 1.0 / _NEGLIGIBLE < ratio < _NEGLIGIBLE:
        return ""
    return too_high if ratio > 1.0 else too_low


def _dispersion(sums: _CheckSums, size: float) -> _Finding:
    """The mean square of the residuals' normal scores, against a scaled chi-square."""
    ratio, shape = float(sums.squares.mean()) / size, size / 2.0 / _share_left(sums.squares, 2.0 * size)
    p = 2.0 * float(min(special.gammainc(shape, shape * ratio), special.gammaincc(shape, shape * ratio)))
    evidence = f"The residuals have {ratio:.2f} times the variance that the model expects"
    return _Finding(ratio, 1.0, p, _fault(p, ratio, "too little spread", "too much spread"), evidence)


def _zeros(sums: _CheckSums, observed: float, size: float, unit: float) -> _Finding:
    """The number of zeros. One of the `size` effective rows stands for `unit` of the user's."""
    expected = float(sums.zeros.mean())
    p = min(2.0 * min(_count_tails(observed, expected, float(sums.zeros_variance.mean()), sums.zeros)), 1.0)
    odds_ratio = observed * (size - expected) / max(expected * (size - observed), 1e-100)
    observed, expected = unit * observed, unit * expected
    evidence = f"The data have {observed:,.0f}, and the model expects {expected:,.1f}"
    return _Finding(observed, expected, p, _fault(p, odds_ratio, "too few zeros", "too many zeros"), evidence)


def _outliers(sums: _CheckSums, worst: pd.Series, size: float, unit: float) -> _Finding:
    """Two tests, each at half the level: of the number of outliers, and of the farthest, by Bonferroni's bound."""
    observed, expected = float(sums.outliers.mean()), _OUTLYING * size
    of_number = _count_tails(observed, expected, expected * (1.0 - _OUTLYING), sums.outliers)[1]
    of_farthest = float(_tails(sums.residuals).min()) * max(len(sums.residuals), unit * size)
    is_many = of_number < _LEVEL / 2 and observed > _NEGLIGIBLE_OUTLIERS * expected
    fault = "heavy tails" if is_many else "an extreme row" if of_farthest < _LEVEL / 2 else ""
    observed, expected = unit * observed, unit * expected
    evidence = (
        f"On average {observed:,.1f} rows are in the outer {_OUTLYING:.1%}, and the model expects {expected:,.1f}"
    )
    if fault and len(worst):
        evidence += f". The farthest, by the data's index: {', '.join(map(str, worst.index[:_NAMED_ROWS]))}"
    return _Finding(observed, expected, min(2.0 * min(of_number, of_farthest), 1.0), fault, evidence)


def _in_words(name: str, finding: _Finding) -> str:
    verdict = finding.fault.upper() or ("fine" if finding.p >= _LEVEL else finding.excuse)
    p = "p < 0.001" if finding.p < 0.001 else f"p = {finding.p:.{3 if finding.p < 0.1 else 2}f}"
    return f"{name.capitalize()}: {verdict} ({p}). {finding.evidence}."


def check(posterior: Posterior, design: Design, generator: np.random.Generator) -> Checks:
    """Run every check that applies to the family."""
    family, response = posterior.parameters.family, design.response
    # Scaled to sum to the effective number of rows, which is right for sampling weights and cautious for frequencies.
    weights = np.ones(len(response.y)) * (1.0 if family.weights_are_precisions else response.weight)
    unit = float(weights @ weights / weights.sum())
    weights, size = weights / unit, float(weights.sum()) / unit
    is_binary = family.support.has_trials and bool(np.all(response.size <= 1.0))
    has_zeros = family.support.counts_from_zero and not is_binary
    sums = _CheckSums(posterior, design, weights, has_zeros, generator)
    tails = pd.Series(_tails(sums.residuals), design.index[design.kept], name="p")
    worst = tails[tails < _OUTLYING].sort_values(kind="stable")

    findings = {} if is_binary else {"dispersion": _dispersion(sums, size)}
    if has_zeros:
        findings["zeros"] = _zeros(sums, float(weights @ (response.y == 0.0)), size, unit)
    findings["outliers"] = _outliers(sums, worst, size, unit)
    if findings["outliers"].fault and not is_binary and findings["dispersion"].fault == "too little spread":
        # They inflate a fitted scale, and the other rows then look too close to their means.
        findings["dispersion"] = findings["dispersion"]._replace(fault="", excuse="distorted by the outliers")

    paragraphs = ["The fit did not converge, so these checks may mislead."] * (not posterior.converged)
    paragraphs += ["Dispersion and zeros: not checked, since a binary row's mean settles both."] * is_binary
    paragraphs += [_in_words(name, finding) for name, finding in findings.items()]
    if faults := [finding.fault for finding in findings.values() if finding.fault]:
        paragraphs.append(f"Next: {what_to_try(family, faults, has_any_zero=not response.y.all())}")
    rows = [(one.observed, one.expected, one.p, bool(one.fault)) for one in findings.values()]
    table = pd.DataFrame(rows, list(findings), ["observed", "expected", "p", "flagged"])
    return Checks(table, worst, tuple(paragraphs))
