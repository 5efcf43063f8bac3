"""Whether the groups of `residual=` have the rows that its correlations need, and how those are spaced."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.families.wrappers.correlated import ARM, GROUP, TIME
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import texts
from vbglmm.formula.design.residual import ResidualSpecification

_DIGITS = 3  # of the gaps between continuous times, so that they can be counted


@dataclass(frozen=True)
class Visits:
    """A summary of some whole groups. Those of two sets of groups add up to that of both.

    `gaps` counts those between a group's consecutive times, which run from `first` to `last`. `together` has, for each
    arm and each pair of visits, the groups that have both, (arms, visits, visits). With no need of that, it has just
    the pairs of rows in each arm, (arms, 1, 1).
    """

    groups: int
    gaps: Counter[float]
    first: float
    last: float
    together: Floats

    def __add__(self, other: "Visits") -> "Visits":
        ends = min(self.first, other.first), max(self.last, other.last)
        return Visits(self.groups + other.groups, self.gaps + other.gaps, *ends, self.together + other.together)

    @classmethod
    def of(cls, residual: ResidualSpecification, where: Floats) -> "Visits":
        """From the rows' `RESIDUAL` columns."""
        where = where[np.lexsort([where[:, TIME], where[:, GROUP]])]
        follows = np.diff(where[:, GROUP]) == 0.0
        gaps = np.diff(where[:, TIME])[follows]
        if residual.term.kind == "ou":
            unit = 10.0 ** (np.floor(np.log10(gaps)) - _DIGITS)
            gaps = np.rint(gaps / unit) * unit
        arms = 1 if residual.arms is None else len(residual.arms)
        together = np.bincount(where[1:, ARM][follows].astype(np.intp), minlength=arms).astype(float)[:, None, None]
        groups = np.append(0, np.cumsum(~follows))
        if residual.term.kind in ("us", "toep") and residual.visits is not None:
            is_seen = np.zeros((arms, groups[-1] + 1, len(residual.visits)), np.float32)
            is_seen[where[:, ARM].astype(np.intp), groups, where[:, TIME].astype(np.intp)] = 1.0
            together = (is_seen.transpose(0, 2, 1) @ is_seen).astype(float)
        counts = Counter(dict(zip(*(each.tolist() for each in np.unique(gaps, return_counts=True)), strict=True)))
        return cls(int(groups[-1]) + 1, counts, float(where[:, TIME].min()), float(where[:, TIME].max()), together)

    def spacing(self, *, is_whole: bool) -> tuple[float, float, float]:
        """As in `ResidualSpecification`. Only whole times have a step."""
        gaps, counts = np.array(sorted(self.gaps.items())).T
        middle = np.searchsorted(np.cumsum(counts), [counts.sum() / 2, (counts.sum() + 1) / 2])
        step = float(np.gcd.reduce(gaps.astype(np.int64))) if is_whole else 1.0
        return step, float(gaps[middle].mean()), self.last - self.first


def check_visits(residual: ResidualSpecification, visits: Visits, warnings: list[str]) -> ResidualSpecification:
    """Refuse groups that cannot tell a correlation, and warn of any that they leave to the prior. Learn the spacing."""
    term = residual.term
    arms = [""] if residual.arms is None else [f" in the arm {arm!r}" for arm in texts(residual.arms)]
    for arm, together in zip(arms, visits.together, strict=True):
        if not (together if len(together) == 1 and term.kind not in ("us", "toep") else np.triu(together, 1)).any():
            raise DataError(
                f"No group of {term.name} has two rows{arm}, so its correlation cannot be told. Check that the group "
                "follows the bar."
            )
        if term.kind == "us":
            _check_pairs(residual, together, arm, warnings)
        elif term.kind == "toep" and (lags := [lag for lag in range(1, len(together)) if not together.trace(lag)]):
            warnings.append(
                f"In {term.name}, no two visits of a group are {listing(lags)} apart{arm}, so the prior sets that "
                "correlation."
            )
    if visits.groups == 1 and term.kind in ("us", "cs", "toep"):
        raise DataError(f"{term.name} has only one group, and needs several. For a single series, use ar1() or ou().")
    return replace(residual, spacing=visits.spacing(is_whole=term.kind != "ou"))


def _check_pairs(residual: ResidualSpecification, together: Floats, arm: str, warnings: list[str]) -> None:
    assert residual.visits is not None
    labels = texts(residual.visits)
    if absent := [label for label, count in zip(labels, together.diagonal(), strict=True) if not count]:
        warnings.append(f"In {residual.term.name}, no row{arm} is at {listing(absent)}, so the prior sets its sigma.")
    places = combinations(range(len(labels)), 2)
    pairs = [f"{labels[one]!r} and {labels[two]!r}" for one, two in places if not together[one, two]]
    if pairs:
        more = f"; and {len(pairs) - 3} more pairs" * (len(pairs) > 3)
        warnings.append(
            f"In {residual.term.name}, some visits are never seen together{arm}: {'; '.join(pairs[:3])}{more}. The "
            "data cannot identify their correlation, so the prior sets it. A structure such as ar1() or toep() would "
            "tie it to the others."
        )
