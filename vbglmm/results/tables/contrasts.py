"""Linear contrasts of the parameters, and the exponentials of the fixed effects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import VbglmmError, suggestion, warn
from vbglmm.families.wrappers.nonlinear import Nonlinear
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import ColumnLayout, Specification, listing, respell
from vbglmm.model import Parameters
from vbglmm.priors.coefficients import Coefficients
from vbglmm.results.linear import Linear
from vbglmm.results.means.estimates import Estimates
from vbglmm.results.predict.estimability import departs
from vbglmm.results.predict.retransformation import Retransformation, keeps_units
from vbglmm.results.shared_draws import SharedDraws


def _ratio_scale(specification: Specification) -> tuple[str, float]:
    """What the coefficients' ratios are called, and the k that makes exp(k β) one. An error says why there are none."""
    family, response = specification.bound_formula.family, specification.response
    if isinstance(family, Several | Nonlinear):
        advice = "Use part(name).ratios()." if isinstance(family, Several) else "Use marginal_differences(ratio=True)."
        raise VbglmmError(f"These coefficients are not all the logs of one kind of ratio. {advice}")
    name, link = dict(family.ratio_names).get(family.link), family.link
    if specification.part is not None and not specification.part.is_response:
        raise VbglmmError("ratios() needs the whole fit, and this is a part of it.")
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
    kept = [position for position in range(len(names)) if position not in specification.intercepts]
    with np.errstate(over="ignore"):
        values = np.exp(unit * ends[[0, 1, 2] if unit > 0 else [0, 2, 1]].T[kept])
    return caption, [names[position] for position in kept], values


def contrasts_of(specification: Specification, shared: SharedDraws, nobs: int, weights: Any) -> Estimates:
    """Weighted sums of the parameters, as users see them.

    A dropped column counts as a coefficient like the others, so that no result depends on which column was dropped.
    """
    parameters = shared.posterior.parameters
    layouts = _layouts(specification, parameters)
    fixed = layouts[0]
    dropped = [name for layout in layouts for name in layout.dropped_names]
    known = (*parameters.names, *dropped)
    labels, whole = _read(weights, known, fixed.names[parameters.shown], specification.fixed.names[parameters.shown])

    is_lost = np.zeros(len(whole), dtype=bool)
    for layout in layouts:
        is_lost |= layout.is_inestimable(pd.DataFrame(whole, columns=known))
    advice = f" A contrast may name the dropped columns: {listing(dropped)}."
    values = Linear.of_parameters(whole[:, : len(parameters.names)] @ parameters.report_matrix().T)
    departures = np.zeros((len(whole), 0))
    return Estimates(pd.Index(labels), values, departures, is_lost, shared, nobs, what="contrasts", advice=advice)


class _NamedLayout(NamedTuple):
    """One predictor's `layout`, with the `names` of the coefficients of all its columns, dropped or not."""

    layout: ColumnLayout
    names: tuple[str, ...]

    @property
    def dropped_names(self) -> list[str]:
        return [self.names[position] for position in self.layout.dropped]

    def is_inestimable(self, weights: pd.DataFrame) -> Booleans:
        """For each contrast, whether its `weights`, by name, depend on which columns were dropped."""
        own = weights.reindex(columns=self.names, fill_value=0.0).to_numpy()
        null_space = self.layout.null_space
        if null_space is not None:
            # Each departure is measured against the terms that make it up, since a contrast has no units of its own.
            return departs(own @ null_space / np.maximum(np.abs(own) @ abs(null_space), 1e-300))
        if self.layout.dropped:
            warn("This fit dropped columns, and its file does not say which contrasts are estimable. Fit it again.")
        return np.asarray(own[:, list(self.layout.dropped)].any(axis=1))


def _layouts(specification: Specification, parameters: Parameters) -> list[_NamedLayout]:
    """That of the fixed effects, and then those of the family's formulas."""
    layouts = [_NamedLayout(specification.fixed, ColumnLayout(specification.fixed.blocks).names)]
    for block, _ in parameters.variance.family_blocks:
        if isinstance(block, Coefficients):
            layout = specification.others[block.argument]
            prefix = block.names[0].partition("(")[0]
            layouts.append(
                _NamedLayout(layout, tuple(f"{prefix}({name})" for name in ColumnLayout(layout.blocks).names))
            )
    return layouts


def _read(
    weights: Any, names: tuple[str, ...], fixed: tuple[str, ...], kept: tuple[str, ...]
) -> tuple[list[Any], Floats]:
    """The contrasts' labels, and their weights on the `names`. An array's columns are `fixed` or `kept`."""
    if isinstance(weights, pd.DataFrame):
        contrasts = [(label, row.dropna().to_dict()) for label, row in weights.iterrows()]
    elif isinstance(weights, Mapping) and weights and all(isinstance(each, Mapping) for each in weights.values()):
        contrasts = list(weights.items())
    elif isinstance(weights, Mapping | pd.Series):
        contrasts = [(None, dict(weights))]
    else:
        matrix = np.atleast_2d(_numbers(weights))
        if matrix.ndim != 2 or matrix.shape[1] not in (len(kept), len(fixed)):
            raise VbglmmError(
                f"A contrast needs {len(kept)} weights, one for each fixed effect, not {matrix.shape[-1]}."
            )
        contrasts = [(None, dict(zip(kept if len(row) == len(kept) else fixed, row, strict=True))) for row in matrix]
    matrix, position = np.zeros((len(contrasts), len(names))), {name: number for number, name in enumerate(names)}
    for row, (_, contrast) in zip(matrix, contrasts, strict=True):
        named = [respell(name, names) for name in contrast]
        for name in named:
            if name not in position:
                raise VbglmmError(
                    f"The model has no fixed effect or other parameter {name!r}.{suggestion(name, names)}"
                )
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
