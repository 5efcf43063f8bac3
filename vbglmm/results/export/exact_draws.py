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
from vbglmm.results.export.arviz_data import Contents, RowGroups, exported_cases, reported_draws, to_inference_data
from vbglmm.results.intervals import make_generator
from vbglmm.results.state import AbsentRows, FitState
from vbglmm.sampler.settings import Chains, Settings

_LARGEST_RHAT = 1.05
_LEAST_ESS = 100
_CELLS_AT_ONCE = 1 << 20  # of η, so that the likelihood's temporary arrays stay small beside the result


def exact_draws(
    fit: FitState,
    settings: Settings,
    contents: Contents,
    progress: object,
    seed: int,
    sampler: Callable[..., Chains] | None = None,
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
    count = settings.chains * settings.draws
    effect_count = sum(factor.levels * factor.width for factor in model.factors)
    # The arrays by row are computed from the effects, so they take the memory of those too, until they are done.
    cases = exported_cases(design, "mcmc")
    row_values = 0 if cases is None else count * max(cases.count, effect_count)
    contents = contents.within_limits("mcmc", count * effect_count, row_values)
    settings = replace(settings, known=known, effects=bool(contents.effects) or contents.needs_rows)

    total, lock = settings.warmup + settings.draws, threading.Lock()
    with blas_threads(1), tqdm(total=total, desc="Sampling", unit="draw", disable=not shown) as bar:
        made = [0.0]

        def report(draws: float) -> None:
            """The bar counts the draws of the average chain."""
            with lock:
                made[0] += draws / settings.chains
                bar.update(round(made[0]) - bar.n)

        found = (sampler or sample)(model, fit._posterior, settings, generator, report)
    _check_mixing(parameters.names, reported_draws(parameters, found.beta, found.theta))
    if divergences := int(np.sum(found.statistics.get("diverging", 0))):
        warn(
            f"{divergences:,} of {count:,} draws had a divergence, so the chains may have missed part of the "
            f"posterior. Raise target_accept from {settings.target_accept:g} towards 1.",
            ConvergenceWarning,
        )
    by_row = None if cases is None else RowGroups(fit._posterior, cases, contents, found.theta, generator)
    if by_row is not None and contents.needs_rows:
        _fill_rows(by_row, found)
    effects = found.effects if contents.effects and found.effects is not None else []
    return to_inference_data(
        design.specification, parameters, found.beta, found.theta, effects, by_row, "mcmc", found.statistics
    )


def _fill_rows(by_row: RowGroups, found: Chains) -> None:
    """Give `by_row` the fitted rows' η at each of the sampler's draws."""
    rows = by_row.rows
    count = found.beta.shape[0] * found.beta.shape[1]
    beta, *effects = (draws.reshape(count, *draws.shape[2:]) for draws in (found.beta, *(found.effects or ())))
    step = max(_CELLS_AT_ONCE // len(rows), 1)
    for start in range(0, count, step):
        span = slice(start, start + step)
        by_level = [np.ascontiguousarray(np.moveaxis(draws[span], 0, -1)) for draws in effects]
        by_row.fill(span, rows.predictor(beta[span].T, by_level).T)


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
