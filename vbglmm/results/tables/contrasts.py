"""Linear contrasts of the fixed effects, and their exponentials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, suggestion, warn
from vbglmm.formula import ColumnLayout, Specification, listing, respell
from vbglmm.posterior import Posterior
from vbglmm.results.intervals import table
from vbglmm.results.predict.estimability import departs, warn_inestimable
from vbglmm.results.predict.retransformation import Retransformation, keeps_units


def _ratio_scale(specification: Specification) -> tuple[str, float]:
    """What the coefficients' ratios are called, and the k that makes exp(k β) one. An error says why there are none."""
    family, response = specification.bound_formula.family, specification.response
    name, link = dict(family.ratio_names).get(family.link), family.link
    if name is not None and (not link.is_logarithmic or keeps_units(specification)):
        return name, 1.0
    if (name is None and keeps_units(specification)) or not (link.is_linear or link.is_logarithmic):
        raise VbglmmError(f"Under the {link.name} link, a coefficient is not the log of a ratio.")
    back = Retransformation.of(specification, None)
    if name is not None:
        return f"{name} of {response}" if back.steps[0].shift else name, 1.0
    if back.log_unit is None:
        raise VbglmmError(
            f"With the response {response}, a coefficient is not the log of a ratio. For ratios on the original scale, "
            "use marginal_differences(ratio=True)."
        )
    return "Ratios of geometric means", back.log_unit


def ratios_of(specification: Specification, ends: Floats) -> tuple[str, list[str], Floats]:
    """The ratios' caption, names and values, from each coefficient's median, lower and upper end, (3, p).

    The intercept is not a ratio, so it is left out.
    """
    (caption, unit), names = _ratio_scale(specification), specification.fixed_names
    kept = [position for position in range(len(names)) if position != specification.intercept]
    with np.errstate(over="ignore"):
        values = np.exp(unit * ends[[0, 1, 2] if unit > 0 else [0, 2, 1]].T[kept])
    return caption, [names[position] for position in kept], values


def contrast_table(posterior: Posterior, layout: ColumnLayout, weights: Any, tails: Floats) -> pd.DataFrame:
    """Summaries of weighted sums of the fixed effects, with the probability that each is above zero.

    A dropped column counts as an effect like the others, so that no result depends on which column was dropped.
    """
    names = ColumnLayout(layout.blocks).names
    shown = posterior.parameters.shown
    labels, whole = _read(weights, names[shown], layout.names[shown])
    whole = np.pad(whole, ((0, 0), (shown.start, 0)))
    lost, values = np.zeros(len(whole), dtype=bool), np.full((len(whole), 5), np.nan)
    if layout.null_space is not None:
        # Each departure is measured against the terms that make it up, since a contrast has no units of its own.
        lost = departs(whole @ layout.null_space / np.maximum(np.abs(whole) @ abs(layout.null_space), 1e-300))
    elif layout.dropped:
        lost = np.asarray(whole[:, list(layout.dropped)].any(axis=1))
        warn("This fit dropped columns, and its file does not say which contrasts are estimable. Fit the model again.")
    dropped = listing([names[position] for position in layout.dropped])
    warn_inestimable(int(lost.sum()), len(lost), "contrasts", f" A contrast may name the dropped columns: {dropped}.")
    if not lost.all():
        values[~lost] = posterior.contrast_summary(whole[~lost][:, layout.kept], tails)
    return table(values[:, :4], pd.Index(labels)).assign(p_positive=values[:, 4])


def _read(weights: Any, names: tuple[str, ...], kept: tuple[str, ...]) -> tuple[list[Any], Floats]:
    if isinstance(weights, pd.DataFrame):
        contrasts = [(label, row.dropna().to_dict()) for label, row in weights.iterrows()]
    elif isinstance(weights, Mapping) and weights and all(isinstance(each, Mapping) for each in weights.values()):
        contrasts = list(weights.items())
    elif isinstance(weights, Mapping | pd.Series):
        contrasts = [(None, dict(weights))]
    else:
        matrix = np.atleast_2d(_numbers(weights))
        if matrix.ndim != 2 or matrix.shape[1] not in (len(kept), len(names)):
            raise VbglmmError(
                f"A contrast needs {len(kept)} weights, one for each fixed effect, not {matrix.shape[-1]}."
            )
        contrasts = [(None, dict(zip(kept if len(row) == len(kept) else names, row, strict=True))) for row in matrix]
    matrix, position = np.zeros((len(contrasts), len(names))), {name: number for number, name in enumerate(names)}
    for row, (_, contrast) in zip(matrix, contrasts, strict=True):
        named = [respell(name, names) for name in contrast]
        for name in named:
            if name not in position:
                raise VbglmmError(f"The model has no fixed effect {name!r}.{suggestion(name, names)}")
        values = _numbers(list(contrast.values()))
        if values.ndim != 1 or not values.any():
            raise VbglmmError("A contrast needs one weight for each name, and not all of them zero.")
        np.add.at(row, [position[name] for name in named], values)
    return [
        _spell(row, names) if label is None else label for row, (label, _) in zip(matrix, contrasts, strict=True)
    ], matrix


def _numbers(values: Any) -> Floats:
    try:
        if np.isfinite(numbers := np.asarray(values, dtype=float)).all():
            return numbers
    except (TypeError, ValueError):
        pass
    raise VbglmmError(f'A contrast is finite weights by name, as in {{"f[T.c]": 1, "f[T.b]": -1}}, not {values!r}.')


def _spell(row: Floats, names: tuple[str, ...]) -> str:
    """As in "f[T.c] - 2 f[T.b]"."""
    order = sorted(np.flatnonzero(row), key=lambda position: row[position] < 0.0)
    terms = (
        f"{'-' if row[at] < 0 else '+'} {'' if abs(row[at]) == 1 else f'{abs(row[at]):g} '}{names[at]}" for at in order
    )
    return " ".join(terms).removeprefix("+ ")
