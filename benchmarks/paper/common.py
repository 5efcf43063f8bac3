"""Timed fits under the paper's priors."""

import time
from typing import Any

import pandas as pd

import vbglmm

SD = "sd(Intercept|id)"


def fit(
    formula: str, data: pd.DataFrame, family: str, method: str, pieces: Any = "auto", seed: int = 0
) -> tuple[vbglmm.Fit, float]:
    """A fit and its CPU seconds. The blocks solver is the paper's, and has the least overhead on small pieces."""
    started = time.process_time()
    options = {"priors": vbglmm.Priors.wishart(), "solver": "blocks", "progress": False}
    result = vbglmm.fit(formula, data, family, method=method, pieces=pieces, seed=seed, **options)
    return result, time.process_time() - started


def sample(formula: str, data: pd.DataFrame, family: str, draws: int, chains: int = 4) -> tuple[Any, float]:
    """The MCMC posterior, with the variational names, and its CPU seconds."""
    started = time.process_time()
    options = {"draws": draws, "warmup": draws // 5, "chains": chains, "effects": False, "progress": False}
    options |= {"log_likelihood": False, "posterior_predictive": False}
    posterior = vbglmm.mcmc(
        formula, data, family, priors=vbglmm.Priors.wishart(), sampler="pseudo_marginal", **options
    ).posterior
    named = {SD if name == "1|id_sigma" else name: values.to_numpy() for name, values in posterior.data_vars.items()}
    return named, time.process_time() - started
