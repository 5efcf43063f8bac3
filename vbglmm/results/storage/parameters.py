"""Priors and parameters as JSON."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from vbglmm.families import get_family
from vbglmm.model import Parameters
from vbglmm.model.fixed import FixedEffects
from vbglmm.model.variance import Block, Dispersion, VarianceParameters
from vbglmm.priors import LKJ, Gamma, HalfNormal, HalfT, LogNormal, Normal, Priors
from vbglmm.priors.distributions import Distribution

_DISTRIBUTIONS = {kind.__name__: kind for kind in (LKJ, Gamma, HalfNormal, HalfT, LogNormal, Normal)}


def _write_distribution(prior: Distribution) -> dict[str, Any]:
    """By its public name and arguments."""
    return {"name": type(prior).__name__, "arguments": asdict(prior)}


def _read_distribution(stored: Mapping[str, Any]) -> Any:
    return _DISTRIBUTIONS[stored["name"]](**stored["arguments"])


def write_priors(priors: Priors) -> dict[str, Any]:
    overrides = {name: _write_distribution(prior) for name, prior in priors.overrides.items()}
    return {"overrides": overrides, "wishart_tau": priors.tau}


def read_priors(stored: Mapping[str, Any]) -> Priors:
    overrides = {name: _read_distribution(prior) for name, prior in stored["overrides"].items()}
    return (
        Priors(overrides)
        if stored["wishart_tau"] is None
        else Priors.wishart(stored["wishart_tau"], overrides=overrides)
    )


def write_parameters(parameters: Parameters) -> dict[str, Any]:
    fixed, dispersion = parameters.fixed, parameters.variance.dispersion
    return {
        "family": parameters.family.name,
        "link": parameters.family.link,
        "fixed": {
            "names": fixed.names,
            "intercept": fixed.intercept,
            "centre": fixed.centre,
            "prior_mean": fixed.prior_mean,
            "prior_sd": fixed.prior_sd,
            "prior_origin": fixed.prior_origin,
        },
        "blocks": [
            {
                "factor": block.factor,
                "group": block.group,
                "first": block.first,
                "columns": block.columns,
                "centre": block.centre,
                "typical_sd": block.typical_sd,
                "sd_priors": [_write_distribution(prior) for prior in block.sd_priors],
                "correlation_prior": _write_distribution(block.correlation_prior),
                "wishart_tau": block.wishart_tau,
            }
            for block in parameters.variance.blocks
        ],
        "dispersion": dispersion
        and {
            "name": dispersion.name,
            "power": dispersion.power,
            "typical": dispersion.typical,
            "prior": _write_distribution(dispersion.prior),
            "prior_on_scale": dispersion.on_scale,
        },
    }


def read_parameters(stored: Mapping[str, Any]) -> Parameters:
    own, scale = stored["fixed"], stored["dispersion"]
    vectors = (np.array(own[key], dtype=float) for key in ("centre", "prior_mean", "prior_sd", "prior_origin"))
    blocks = tuple(
        Block(
            factor=block["factor"],
            group=block["group"],
            first=block["first"],
            columns=tuple(block["columns"]),
            centre=np.array(block["centre"], dtype=float),
            typical_sd=np.array(block["typical_sd"], dtype=float),
            sd_priors=tuple(map(_read_distribution, block["sd_priors"])),
            correlation_prior=_read_distribution(block["correlation_prior"]),
            wishart_tau=block["wishart_tau"],
        )
        for block in stored["blocks"]
    )
    dispersion = scale and Dispersion(
        scale["name"], scale["power"], scale["typical"], _read_distribution(scale["prior"]), scale["prior_on_scale"]
    )
    fixed = FixedEffects(tuple(own["names"]), own["intercept"], *vectors)
    return Parameters(get_family(stored["family"], stored["link"]), fixed, VarianceParameters(blocks, dispersion))
