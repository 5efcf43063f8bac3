"""The groups of ArviZ data that are about the prior."""

from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.model import Parameters


def log_priors(parameters: Parameters, beta: Floats, theta: Floats) -> dict[str, Floats]:
    """The log prior densities, (chains, draws), of the rows of `fixef()` and of `varcorr()`, as those report them.

    Each is of all its parameters together, since their priors may be joint. The random effects' own distribution is
    part of the model, and so is left out.
    """
    chains, draws, width = theta.shape
    densities = {}
    if parameters.fixed.names:
        densities["fixef"] = parameters.fixed.log_prior(beta)
    if width:
        densities["varcorr"] = parameters.variance.natural_log_prior(theta.reshape(-1, width)).reshape(chains, draws)
    return densities


def add_prior_groups(data: Any, of_prior: Any, densities: dict[str, Floats]) -> None:
    """Add to ArviZ `data` the draws in `of_prior`, which are the prior's as a posterior, and the log `densities`."""
    import xarray  # slow to import, so not at the top

    coordinates = {name: np.asarray(data["posterior"][name]) for name in ("chain", "draw")}
    variables = {name: (("chain", "draw"), values) for name, values in densities.items()}
    groups = {"prior": of_prior["posterior"], "log_prior": xarray.Dataset(variables, coordinates)}
    if "posterior_predictive" in of_prior:
        groups["prior_predictive"] = of_prior["posterior_predictive"]
    if hasattr(data, "add_groups"):  # as under ArviZ 0.x
        data.add_groups(groups)
    else:
        for name, group in groups.items():
            data[name] = group
