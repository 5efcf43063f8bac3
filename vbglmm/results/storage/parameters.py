"""Priors and parameters as JSON."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from vbglmm.covariance import LEVEL_PRECISIONS, STRUCTURES
from vbglmm.families import get_family, with_arguments
from vbglmm.families.base import Units
from vbglmm.formula import Specification
from vbglmm.model import Parameters
from vbglmm.model.fixed import FixedEffects, WorkingColumns
from vbglmm.model.variance import RandomTerm, VarianceParameters
from vbglmm.priors import LKJ, Beta, Fixed, Gamma, HalfNormal, HalfT, LogNormal, Normal, Priors, Student
from vbglmm.priors.block import BLOCKS, ParameterBlock
from vbglmm.priors.bounded import BoundedParameter
from vbglmm.priors.distributions import Distribution
from vbglmm.priors.drift import DriftingScale
from vbglmm.priors.parameter import Parameter, Transform
from vbglmm.results.storage.archive import Archive

_KINDS = LKJ, Beta, Fixed, Gamma, HalfNormal, HalfT, LogNormal, Normal, Student
_DISTRIBUTIONS = {kind.__name__: kind for kind in _KINDS}


def _write_distribution(prior: Distribution) -> dict[str, Any]:
    """By its public name and arguments."""
    return {"name": type(prior).__name__, "arguments": asdict(prior)}


def read_distribution(stored: Mapping[str, Any]) -> Any:
    return _DISTRIBUTIONS[stored["name"]](**stored["arguments"])


def write_priors(priors: Priors) -> dict[str, Any]:
    overrides = {name: _write_distribution(prior) for name, prior in priors.overrides.items()}
    return {"overrides": overrides, "wishart_tau": priors.tau, "by_column": priors.is_by_column}


def read_priors(stored: Mapping[str, Any]) -> Priors:
    overrides = {name: read_distribution(prior) for name, prior in stored["overrides"].items()}
    if stored["wishart_tau"] is not None:
        return Priors.wishart(stored["wishart_tau"], overrides=overrides)
    return Priors.by_column(overrides) if stored["by_column"] else Priors(overrides)


def write_parameters(archive: Archive, parameters: Parameters) -> dict[str, Any]:
    return {
        "family": parameters.family.name,
        "link": parameters.family.link.name,
        "arguments": parameters.family.arguments,
        **({"units": list(parameters.family.units)} if parameters.family.needs_units else {}),
        "fixed": write_fixed(archive, parameters.fixed),
        "terms": [_write_term(archive, term) for term in parameters.variance.terms],
        "auxiliary": _write_owned(parameters.variance.of_family),
        "held": dict(parameters.variance.held),
    }


def _write_owned(value: Any) -> Any:
    """A family's parameters, or any field of one of its blocks."""
    if isinstance(value, ParameterBlock):
        return {"block": value.kind} | {own.name: _write_owned(getattr(value, own.name)) for own in fields(value)}
    if isinstance(value, Parameter):
        return write_parameter(value)
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape}
    if isinstance(value, tuple):
        return list(map(_write_owned, value))
    return _write_distribution(value) if isinstance(value, Distribution) else value


def _read_owned(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return tuple(map(_read_owned, stored)) if isinstance(stored, list) else stored
    if "block" in stored:
        return BLOCKS[stored["block"]](**{key: _read_owned(value) for key, value in stored.items() if key != "block"})
    if "array" in stored:
        return np.reshape(stored["array"], stored["shape"])
    return _read_parameter(stored) if "transform" in stored else read_distribution(stored)


def write_parameter(parameter: Parameter) -> dict[str, Any]:
    prior = parameter.prior and _write_distribution(parameter.prior)
    transform = {"transform": type(parameter.transform).__name__, "transform_fields": asdict(parameter.transform)}
    return asdict(parameter) | transform | {"prior": prior}


def _read_parameter(stored: Mapping[str, Any]) -> Parameter:
    transforms: dict[str, Any] = {kind.__name__: kind for kind in Transform.__subclasses__()}
    prior = stored["prior"] and read_distribution(stored["prior"])
    own = dict(stored)
    own |= {"transform": transforms[stored["transform"]](**own.pop("transform_fields", {})), "prior": prior}
    if "log_unit" in own:
        return DriftingScale(**own)
    return BoundedParameter(**{**own, "shapes": tuple(own["shapes"])}) if "shapes" in own else Parameter(**own)


def _write_term(archive: Archive, term: RandomTerm) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(plain, value))
        return _write_distribution(value) if isinstance(value, Distribution) else value

    within = [
        {"kind": block.kind} | {key: plain(value) for key, value in block.state().items()} for block in term.within
    ]
    if term.among is None:
        return {"name": term.name, "within": within}
    arrays = {key: archive.put(f"among/{term.within[0].factor}_{key}", own) for key, own in term.among.state().items()}
    among = {"kind": term.among.kind, "arrays": arrays, "parameters": _write_owned(term.among.parameters)}
    return {"name": term.name, "within": within, "among": among}


def _read_term(archive: Archive, stored: Mapping[str, Any]) -> RandomTerm:
    def rich(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rich, value))
        return read_distribution(value) if isinstance(value, dict) else value

    states = ({key: rich(value) for key, value in block.items()} for block in stored["within"])
    within = tuple(STRUCTURES[state.pop("kind")].restore(state) for state in states)
    if (among := stored.get("among")) is None:
        return RandomTerm(stored["name"], within)
    bare = LEVEL_PRECISIONS[among["kind"]].restore({key: archive.get(own) for key, own in among["arrays"].items()})
    return RandomTerm(stored["name"], within, replace(bare, parameters=_read_owned(among["parameters"])))


def write_fixed(archive: Archive, fixed: FixedEffects) -> dict[str, Any]:
    return {
        "names": fixed.names,
        "intercept": fixed.columns.intercept,
        "centre": archive.put("fixed/centre", fixed.columns.centre),
        "basis": archive.put("fixed/basis", fixed.columns.basis),
        "prior_centre": archive.put("fixed/prior_centre", fixed.prior_centre),
        "prior_root": archive.put("fixed/prior_root", fixed.prior_root),
        "prior_texts": fixed.prior_texts,
        "named": {fixed.names[place]: _write_distribution(prior) for place, prior in fixed.named.items()},
    }


def _read_fixed(archive: Archive, stored: Mapping[str, Any]) -> FixedEffects:
    size = len(stored["names"])
    centre, prior_centre = (archive.get(stored[key], size) for key in ("centre", "prior_centre"))
    basis, prior_root = (archive.get(stored[key], size, size) for key in ("basis", "prior_root"))
    columns = WorkingColumns(stored["intercept"], centre, basis)
    names = tuple(stored["names"])
    named = {names.index(name): read_distribution(prior) for name, prior in stored.get("named", {}).items()}
    return FixedEffects(names, columns, prior_centre, prior_root, tuple(stored["prior_texts"]), named)


def read_parameters(archive: Archive, stored: Mapping[str, Any], specification: Specification) -> Parameters:
    """With several predictors, it is the `specification` that says what the family is."""
    terms = tuple(_read_term(archive, term) for term in stored["terms"])
    family = specification.bound_formula.family
    if specification.predictors is None:
        family = get_family(stored["family"], stored["link"])  # first, as a family may define a kind of block
    owned = _read_owned(stored["auxiliary"])
    if specification.predictors is None:
        family = with_arguments(family, stored["arguments"], owned)
    family = family.in_units(Units(*stored.get("units", ())))
    fixed = _read_fixed(archive, stored["fixed"])
    return Parameters(
        family.bound_to(owned), fixed, VarianceParameters(terms, owned, stored["held"]), specification.predictors
    )
