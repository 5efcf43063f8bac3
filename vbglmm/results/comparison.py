"""Cross-validated log predictive density scores, and the comparison of models by them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm._util.progress import reporter
from vbglmm.errors import ConvergenceWarning, VbglmmError, warn
from vbglmm.model.build import build_model
from vbglmm.results.folds import check_comparable, choose_folds, choose_units, design_difference
from vbglmm.results.state import FitState

if TYPE_CHECKING:
    from vbglmm.crossval.scores import Scores, Scoring

_MAX_NODES = 200


class LPDS(float):
    """A cross-validated score. As a number, it is the mean over the folds of their log predictive densities.

    by_group: each held-out group's `fold` and log predictive density, `lpds`.
    total: their sum.
    refitted: for each fold that was refitted, the reason.
    """

    by_group: pd.DataFrame
    total: float
    refitted: dict[Any, str]

    def __new__(cls, by_group: pd.DataFrame, refitted: dict[Any, str]) -> LPDS:
        total = float(by_group["lpds"].to_numpy().sum())
        score = super().__new__(cls, total / len(pd.unique(by_group["fold"].to_numpy())))
        score.by_group, score.total, score.refitted = by_group, total, refitted
        return score

    def __getnewargs__(self) -> tuple[pd.DataFrame, dict[Any, str]]:  # type: ignore[override]
        return self.by_group, self.refitted

    def __repr__(self) -> str:
        reasons = "; ".join(dict.fromkeys(self.refitted.values()))
        refits = f"{len(self.refitted)} refitted: {reasons}" if self.refitted else "no refits"
        return (
            f"<LPDS {self:.2f} a fold, total {self.total:.2f} (SE {self.se:.2f}), {len(self.by_fold)} folds, {refits}>"
        )

    @property
    def lpds(self) -> float:
        """The mean over the folds, as a plain number."""
        return float(self)

    @property
    def se(self) -> float:
        """The standard error of `total`. That of a difference between models is usually far smaller."""
        return _standard_error(self.by_group["lpds"].to_numpy())

    @property
    def by_fold(self) -> pd.Series:
        """Each fold's log predictive density."""
        return self.by_group["lpds"].groupby(self.by_group["fold"].to_numpy()).sum().rename_axis("fold")


def _standard_error(terms: Floats) -> float:
    """That of a sum of independent terms."""
    return float(np.sqrt(len(terms)) * terms.std(ddof=1))


def compare(
    fits: Mapping[Any, FitState] | Sequence[FitState],
    folds: Any = None,
    seed: int = 0,
    *,
    by: Any = None,
    refit: bool = False,
    average: bool = False,
    nodes: int | None = None,
) -> pd.DataFrame:
    """Compare fits of the same rows and response by how well they predict held-out groups, on the same folds.

    Args:
        fits: A dict of fits by name, or a list, whose fits are named by their formulas.
        folds: A number of folds, or a label for each row. The default is the fits' pieces, or else 5.
        seed: Fixes the folds, and the draws of `average`.
        by: The groups to hold out: a grouping factor's name, or a label for each row. By default, the outermost factor.
        refit: True refits without each fold. Otherwise only the folds for which the shortcut is not valid are refitted.
        average: True averages each group's likelihood over the posterior, instead of plugging in the posterior mean.
        nodes: Gauss-Hermite nodes for each effect. 1 is Laplace's method. The default suits the number to each group.

    Returns:
        A row for each fit, best first: `lpds`, the mean score of a fold; `total`, their sum; `diff`, the total less the
        best one; and `se_diff`, its standard error, paired by group. `attrs["refitted"]` says by name which folds were
        refitted and why, and `attrs["by"]` names the groups.

    Raises:
        VbglmmError: The fits differ in their rows or responses, or an argument cannot be used.
    """
    scores = score_fits(_named(fits), folds, by, refit, average, nodes, seed)
    names = sorted(scores, key=lambda name: -scores[name].total)
    best = scores[names[0]].by_group["lpds"]
    gaps = [scores[name].by_group["lpds"].to_numpy() - best.to_numpy() for name in names]
    columns = {
        "lpds": [scores[name].lpds for name in names],
        "total": [scores[name].total for name in names],
        "diff": [scores[name].total - scores[names[0]].total for name in names],
        "se_diff": [_standard_error(gap) for gap in gaps],
    }
    table = pd.DataFrame(columns, pd.Index(names, name="model", tupleize_cols=False))
    table.attrs = {"by": best.index.name, "refitted": {name: scores[name].refitted for name in names}}
    return table


def _named(fits: Any) -> dict[Any, FitState]:
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (isinstance(listed, list | tuple) and listed and all(isinstance(fit, FitState) for fit in listed)):
        raise VbglmmError('compare() takes fitted models, as in compare({"simple": fit_one, "full": fit_two}).')
    if isinstance(fits, Mapping):
        return dict(fits)
    names = [fit.formula for fit in listed]
    if len({(fit.family, fit.link) for fit in listed}) > 1:
        names = [f"{fit.formula}, {fit.family} ({fit.link})" for fit in listed]
    others = [_other_formulas(fit).items() for fit in listed]
    names = [", ".join([name, *map("=".join, own)]) for name, own in zip(names, others, strict=True)]
    numbered = (f"{name} [{k + 1}]" if names.count(name) > 1 else name for k, name in enumerate(names))
    return dict(zip(numbered, listed, strict=True))


def _other_formulas(fit: FitState) -> dict[str, str]:
    """Those of `zero=` and the like, and of a curve's parameters."""
    bound_formula = fit._rows.specification.bound_formula
    return {**bound_formula.curve_formulas, **bound_formula.formulas}


def score_fits(
    fits: dict[Any, FitState], folds: Any, by: Any, refit: bool, average: bool, nodes: int | None, seed: int
) -> dict[Any, LPDS]:
    """Each fit's score on shared folds. The arguments are as in `compare`."""
    from vbglmm.crossval.scores import Scoring  # keeps Numba out of `import vbglmm`

    for name, flag in (("refit", refit), ("average", average)):
        if not isinstance(flag, bool | np.bool_):
            raise VbglmmError(f"{name} must be True or False, not {flag!r}.")
    if nodes is not None and (nodes := check_count("nodes", nodes)) > _MAX_NODES:
        raise VbglmmError(f"nodes must be at most {_MAX_NODES}, not {nodes}.")
    scoring = Scoring(bool(refit), bool(average), nodes, check_count("seed", seed, 0))
    for name, fit in fits.items():
        fit._require_whole("Cross-validation")
        fit._require_own_data("Cross-validation")
        if not fit.converged:
            warn(f"The fit of {name!r} did not converge, so its score should not be reported.", ConvergenceWarning)
    # A fit on Dask brings its own way to score.
    score, *others = {getattr(fit, "_score", score_in_memory) for fit in fits.values()}
    if others:
        raise VbglmmError("A fit of a Dask DataFrame can be compared only with other fits of that Dask DataFrame.")
    return score(fits, folds, by, scoring)


def score_in_memory(fits: dict[Any, FitState], folds: Any, by: Any, scoring: Scoring) -> dict[Any, LPDS]:
    """`score_fits` for fits that hold their rows."""
    from vbglmm.crossval.holdout import Holdout
    from vbglmm.crossval.related import cross_validate_related
    from vbglmm.crossval.scores import cross_validate_holdout

    designs = {name: fit.design for name, fit in fits.items()}
    check_comparable(designs, design_difference)
    units, seed = choose_units(list(designs.values()), by), scoring.seed
    if folds is None and by is None and (pieces := _shared_pieces(list(fits.values()), len(units.labels))) is not None:
        folds, seed = pieces
    unit_folds, labels = choose_folds(list(designs.values()), units, folds, seed)
    results = {}
    with reporter("auto") as report:
        for name, fit in fits.items():
            model = build_model(designs[name], fit._posterior.parameters)
            if model.parameters.predictors is not None:
                from vbglmm.crossval.several import cross_validate_several  # few fits need its kernels

                scores = cross_validate_several(model, units.codes, unit_folds, fit._options, scoring, report)
            elif model.parameters.variance.has_related_levels or model.errors is not None:
                scores = cross_validate_related(model, units.codes, unit_folds, fit._options, scoring, report)
            else:
                holdout = Holdout(model, units.codes, unit_folds, len(labels))
                scores = cross_validate_holdout(holdout, fit._posterior, fit._options, scoring, report)
            results[name] = labelled(name, scores, units.labels, labels[unit_folds], labels)
    return results


def _shared_pieces(fits: list[FitState], units: int) -> tuple[int, int] | None:
    """The number of pieces and their seed, if every fit that was split was split alike."""
    splits = {(int(fit._posterior.diagnostics.get("pieces") or 1), fit._options.seed) for fit in fits}
    splits = {split for split in splits if 2 <= split[0] <= units}
    return splits.pop() if len(splits) == 1 else None


def labelled(name: Any, scores: Scores, units: pd.Index, unit_folds: pd.Index, folds: pd.Index) -> LPDS:
    """A model's scores under the labels of their units and folds, once they are checked."""
    if not (finite := np.isfinite(scores.values)).all():
        raise VbglmmError(
            f"Under {name!r}, the likelihood of the held-out group {units[~finite][:1].tolist()[0]!r} could not be "
            "integrated. Its rows lie extremely far from what the other groups predict."
        )
    names = folds.tolist()
    if scores.unconverged:
        left_out = ", ".join(repr(names[fold]) for fold in scores.unconverged)
        warn(f"The refits of {name!r} without these folds did not converge: {left_out}.", ConvergenceWarning)
    by_group = pd.DataFrame({"fold": unit_folds.to_numpy(), "lpds": scores.values}, units)
    return LPDS(by_group, {names[fold]: reason for fold, reason in scores.refitted.items()})
