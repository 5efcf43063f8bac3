"""The sampler's effective draws a second, beside those of Bambi with nutpie. Needs `pip install bambi nutpie`.

The figure is the smallest bulk effective sample size among the fixed effects, SDs and sigma, over the wall time. Each
package has its default warm-up, which is timed, and our time includes the fit. Compilation is not timed.
"""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import arviz
import bambi
import nutpie

import vbglmm

# The data's name: our formula, Bambi's if it differs, and the family.
MODELS = {
    "six_cities": ("wheeze ~ age + smoke + (1 | id)", None, "bernoulli"),
    "verbagg": ("r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", None, "bernoulli"),
    "grouseticks": ("TICKS ~ C(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", None, "poisson"),
    "sleepstudy": ("Reaction ~ Days + (Days || Subject)", "Reaction ~ Days + (Days | Subject)", "gaussian"),
}


def prepare(name: str, draws: int, chains: int, tune: int) -> dict[str, Callable[[], Any]]:
    """Each sampler, compiled and ready to run."""
    (formula, theirs, family), data = MODELS[name], vbglmm.datasets.load(name)
    model = bambi.Model(theirs or formula, data, family=family)
    model.build()
    free = [variable.name for variable in model.backend.model.free_RVs]
    compiled = nutpie.compile_pymc_model(model.backend.model, var_names=free)  # which stores no row's mean
    samplers = {
        "vbglmm": lambda: vbglmm.mcmc(
            formula,
            data,
            family,
            draws=draws,
            chains=chains,
            progress=False,
            log_likelihood=False,
            posterior_predictive=False,
        ),
        "bambi": lambda: nutpie.sample(compiled, draws=draws, tune=tune, chains=chains, seed=0, progress_bar=False),
    }
    samplers["vbglmm"]()
    return samplers


def race(name: str, samplers: dict[str, Callable[[], Any]]) -> None:
    rates = []
    for label, sampler in samplers.items():
        started = time.perf_counter()
        result = sampler()
        seconds, posterior = time.perf_counter() - started, result.posterior
        population = [each for each in posterior.data_vars if "|" not in each or each.endswith("_sigma")]
        size = min(float(each.min()) for each in arviz.ess(result, var_names=population).data_vars.values())
        rates.append(size / seconds)
        divergences = int(result.sample_stats["diverging"].sum())
        print(f"{name:12} {label:7} {seconds:6.2f} s, ESS {size:5.0f}, {rates[-1]:6.0f}/s, {divergences} divergences")
    print(f"{name:12} ratio   {rates[0] / rates[1]:6.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--tune", type=int, default=1000, help="Bambi's warm-up. nutpie's own default is 400")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    for name in arguments.models:
        race(name, prepare(name, arguments.draws, arguments.chains, arguments.tune))
