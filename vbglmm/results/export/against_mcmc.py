"""The posterior beside that of a sampler."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, suggestion, warn
from vbglmm.formula import Specification, listing
from vbglmm.model import Parameters
from vbglmm.results.export.bambi_names import population_variables, storable

OWN_DRAWS = 40_000  # enough that the sampler's Monte Carlo error is the only one that shows
_BATCHES = 40  # enough to know an error to about a tenth, and few enough to outlast a chain's memory


def reference_draws(
    specification: Specification, parameters: Parameters, reference: Any, names: Mapping[str, Any] | None
) -> dict[str, Floats]:
    """A sampler's draws of each parameter that it has, under the fit's names and in the fit's order."""
    variables = _variables(reference)
    by_key = {_key(name): name for name in variables}
    found = _thresholds(parameters, variables)
    for variable in population_variables(specification, parameters):
        theirs = by_key.get(_key(variable.name))
        for position, label in zip(variable.positions, variable.labels or ("",), strict=True):
            name = parameters.names[position]
            if (
                theirs is not None
                and (draws := _element(variables[theirs], str(label) if variable.dimension else None)) is not None
            ) or (name in variables and (draws := _element(variables[name], None)) is not None):
                found[name] = draws
    for name, theirs in (names or {}).items():
        if name not in parameters.names:
            raise VbglmmError(
                f"The fit has no parameter {name!r}.{suggestion(name, parameters.names)} `names` maps the fit's names "
                "to the sampler's."
            )
        found[name] = _named(variables, theirs)
    if not found:
        raise VbglmmError(
            f"None of the sampler's variables ({listing(list(variables), 8)}) has the name of a parameter. Map them "
            f'with names=, as in {{{parameters.names[0]!r}: "beta[0]"}}.'
        )
    for name, draws in found.items():
        if len(draws) < 2 or not np.isfinite(draws).all():
            raise VbglmmError(f"The sampler's draws of {name!r} must be at least two, and all finite.")
    if absent := [name for name in parameters.names if name not in found]:
        warn(f"The sampler has no draws of {listing(absent, 8)}. If it has them under other names, pass names=.")
    in_order = (parameters.names[place] for place in parameters.order)
    return {name: found[name] for name in in_order if name in found}


def _thresholds(parameters: Parameters, variables: Mapping[str, Any]) -> dict[str, Floats]:
    """An ordinal model's thresholds from Bambi's one vector of them, which is numbered from 0.

    A vector of another length belongs to other levels, so none of it is used.
    """
    if parameters.thresholds is None or "threshold" not in variables:
        return {}
    vector, names = variables["threshold"], parameters.thresholds.names
    elements = (_element(vector, str(position)) for position in range(len(names) + 1))
    present = [draws for draws in elements if draws is not None]
    return dict(zip(names, present, strict=True)) if len(present) == len(names) else {}


def _key(name: str) -> str:
    """Packages differ in how they space an expression."""
    return storable(name).replace(" ", "")


def _variables(reference: Any) -> dict[str, Any]:
    if isinstance(reference, pd.DataFrame):
        return {str(name): column.to_numpy() for name, column in reference.items()}
    if hasattr(reference, "posterior"):
        reference = reference.posterior
    variables = getattr(reference, "data_vars", reference)
    if not isinstance(variables, Mapping):
        raise VbglmmError(
            f"Expected ArviZ data with a posterior, or a DataFrame or dict of draws, not a {type(reference).__name__}."
        )
    return {str(name): values for name, values in variables.items()}


def _element(values: Any, label: str | None) -> Floats | None:
    """The draws of a scalar, or of the element of a vector with this label, or failing that at this position."""
    if not hasattr(values, "dims"):
        values = np.asarray(values, dtype=float)
        if label is None:
            return values.ravel() if values.ndim == 1 else None
        return (
            values[..., int(label)].ravel()
            if label.isdigit() and values.ndim > 1 and int(label) < values.shape[-1]
            else None
        )
    own = [dimension for dimension in values.dims if dimension not in ("chain", "draw", "sample")]
    if label is None:
        return np.asarray(values, dtype=float).ravel() if all(values.sizes[each] == 1 for each in own) else None
    labels = [_key(str(each)) for each in values[own[0]].values] if len(own) == 1 else []
    return (
        np.asarray(values.isel({own[0]: labels.index(_key(label))}), dtype=float).ravel()
        if _key(label) in labels
        else None
    )


def _named(variables: Mapping[str, Any], theirs: Any) -> Floats:
    """Draws given as an array, or named as "sigma" or "beta[2]"."""
    if not isinstance(theirs, str):
        return np.asarray(theirs, dtype=float).ravel()
    name, _, label = (theirs, "", "") if theirs in variables else theirs.removesuffix("]").partition("[")
    if name not in variables:
        raise VbglmmError(f"The sampler has no variable {name!r}.{suggestion(name, variables)}")
    if (draws := _element(variables[name], label or None)) is None:
        raise VbglmmError(
            f'{theirs!r} is not one number a draw. Name an element, as in "{name}[0]", or give the draws as an array.'
        )
    return draws


def estimated(own: pd.DataFrame, reference: Mapping[str, Floats]) -> list[str]:
    """The sampler's parameters, less any that the model takes as known."""
    return [name for name, draws in reference.items() if np.ptp(draws) or not np.allclose(own[name], draws[0], 1e-9, 0)]


def shifts_and_widths(own: pd.DataFrame, reference: Mapping[str, Floats]) -> pd.DataFrame:
    """A width is half the central 68% interval: the SD of a normal posterior, but steady under heavy tails."""
    levels, names = special.ndtr([-1.0, 0.0, 1.0]), estimated(own, reference)
    low, median, high = np.quantile(own[names], levels, axis=0)
    their_low, their_median, their_high = np.transpose([np.quantile(reference[name], levels) for name in names])
    width, their_width = (high - low) / 2, (their_high - their_low) / 2
    if stuck := [name for name, each in zip(names, their_width, strict=True) if each == 0.0]:
        raise VbglmmError(f"The sampler's draws of {listing(stuck, 8)} do not vary.")
    columns = {"median": median, "mcmc_median": their_median, "width": width, "mcmc_width": their_width}
    columns |= {"shift": (median - their_median) / their_width, "width_ratio": width / their_width}
    errors = [np.hypot(_median_error(own[name].to_numpy()), _median_error(reference[name])) for name in names]
    return pd.DataFrame(columns | {"shift_error": errors / their_width}, names)


def _median_error(draws: Floats) -> float:
    """The Monte Carlo standard error of the median of draws in their order, chain after chain.

    It is that of the share of draws below the median, by batch means, over the density there.
    """
    left, median, right = np.quantile(draws, [0.4, 0.5, 0.6])
    length = max(len(draws) // _BATCHES, 1)
    shares = (draws[: len(draws) // length * length] <= median).reshape(-1, length).mean(axis=1)
    return float(shares.std(ddof=1) / np.sqrt(len(shares)) * (right - left) / 0.2)
