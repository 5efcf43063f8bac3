"""A sampler's draws of a fit's exact posterior, checked and returned as ArviZ data."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.native_threads import blas_threads
from vbglmm._util.progress import is_wanted
from vbglmm.errors import ConvergenceWarning, VbglmmError, warn
from vbglmm.model.build import build_model
from vbglmm.results.export.arviz_data import MOST_VALUES, to_inference_data
from vbglmm.results.intervals import make_generator
from vbglmm.results.state import AbsentRows, FitState
from vbglmm.sampler.settings import Chains, Settings

_LARGEST_RHAT = 1.05
_LEAST_ESS = 100


def exact_draws(
    fit: FitState, settings: Settings, progress: object, seed: int, sampler: Callable[..., Chains] | None = None
) -> Any:
    """Run NUTS, or another `sampler` with the arguments of `chains.sample`."""
    from tqdm import tqdm

    from vbglmm.sampler.chains import sample  # brings in Numba, which `import vbglmm` should not wait for

    if isinstance(fit._rows, AbsentRows):
        raise VbglmmError(
            "mcmc needs the fitted rows in memory, and this fit was made on a Dask DataFrame or saved with rows=False. "
            "Fit the same model to the rows in memory, or to a sample of the groups, and check that fit."
        )
    design, shown, generator = fit.design, is_wanted(progress), make_generator(seed)
    parameters = fit._posterior.parameters
    model = build_model(design, parameters)
    variance, known = parameters.variance, dict(parameters.variance.known)
    if (scale := getattr(fit._options.method, "scale", None)) is not None:  # the paper's methods take it as known
        known[variance.auxiliary_span.start] = variance.auxiliary[0].unconstrain(scale)
    if known and sampler is not None:
        raise VbglmmError(f"Only NUTS can hold {variance.names[min(known)]} at a known value.")
    settings = replace(settings, known=known)
    if settings.effects is None:
        values = settings.chains * settings.draws * sum(factor.levels * factor.width for factor in model.factors)
        settings = replace(settings, effects=values <= MOST_VALUES)
        if not settings.effects:
            warn("mcmc() left out the draws of the random effects, for their size. Pass effects=True, or False.")

    total, lock = settings.warmup + settings.draws, threading.Lock()
    with blas_threads(1), tqdm(total=total, desc="Sampling", unit="draw", disable=not shown) as bar:
        made = [0.0]

        def report(draws: float) -> None:
            """The bar counts the draws of the average chain."""
            with lock:
                made[0] += draws / settings.chains
                bar.update(round(made[0]) - bar.n)

        found = (sampler or sample)(model, fit._posterior, settings, generator, report)
    theta = found.theta.reshape(settings.chains * settings.draws, -1)
    natural = parameters.variance.natural(theta).reshape(settings.chains, settings.draws, -1)
    _check_mixing(parameters.names, parameters.report(found.beta, natural))
    if divergences := int(np.sum(found.statistics.get("diverging", 0))):
        warn(
            f"{divergences:,} of {len(theta):,} draws had a divergence, so the chains may have missed part of the "
            f"posterior. Raise target_accept from {settings.target_accept:g} towards 1.",
            ConvergenceWarning,
        )
    groups, attrs = {"sample_stats": found.statistics}, {"method": "mcmc"}
    return to_inference_data(
        design.specification, parameters, found.beta, natural, found.effects, groups=groups, attrs=attrs
    )


def _check_mixing(names: tuple[str, ...], draws: Floats) -> None:
    import arviz  # slow to import, so not at the top

    poor, varies = [], np.ptp(draws, axis=(0, 1)) > 0.0
    with np.errstate(all="ignore"):  # a chain that never moved divides by zero
        for number in np.flatnonzero(varies | ~varies.any()):  # a known parameter has nothing to mix
            values = draws[:, :, number]
            rhat, ess = float(arviz.rhat(values)) if len(values) > 1 else 1.0, float(arviz.ess(values))
            if not (rhat <= _LARGEST_RHAT and ess >= _LEAST_ESS and varies[number]):
                poor.append(f"{names[number]} (R-hat {rhat:.2f}, effective sample size {ess:.0f})")
    if poor:
        warn(f"The chains have not mixed for {', '.join(poor[:5])}. Raise draws, thin or warmup.", ConvergenceWarning)
