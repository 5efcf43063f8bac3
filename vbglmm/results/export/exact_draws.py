"""A sampler's draws of a fit's exact posterior, checked and returned as ArviZ data."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from vbglmm._util.native_threads import blas_threads
from vbglmm._util.progress import is_wanted
from vbglmm.errors import ConvergenceWarning, VbglmmError, warn
from vbglmm.families import Family
from vbglmm.model import Model, Parameters
from vbglmm.model.build import build_model
from vbglmm.model.stacked import for_inference
from vbglmm.posterior import Posterior
from vbglmm.results.export.arviz_data import Contents, RowGroups, exported_cases, to_inference_data
from vbglmm.results.intervals import make_generator
from vbglmm.results.state import AbsentRows, FitState
from vbglmm.sampler.guide import rough_draws
from vbglmm.sampler.mixing import diagnose_parameters
from vbglmm.sampler.settings import PlainChains, Plan, Report, Settings

Sampler = Callable[[Model, Posterior, Settings, np.random.Generator, Report], PlainChains]

_LARGEST_RHAT = 1.05  # above this, the chains disagree by a third of an SD
_LEAST_EFFECTIVE_SIZE = 100  # below this, a mean's Monte Carlo error exceeds a tenth of an SD
_MOST_NAMED = 5  # parameters in a warning
_MOST_RETUNING_SECONDS = 30.0  # of one core. A user who would wait longer should choose to
_CELLS_AT_ONCE = 1 << 20  # of η, so that the likelihood's temporary arrays stay small beside the result


def _nuts(
    model: Model, posterior: Posterior, settings: Settings, generator: np.random.Generator, report: Report
) -> PlainChains:
    """Make exactly the draws that the settings ask for, and keep them all."""
    from vbglmm.sampler.run import sample_until_mixed  # brings in Numba, which `import vbglmm` should not wait for

    plan = Plan(
        chains=settings.chains,
        warmup=settings.warmup,
        draws=settings.draws,
        thin=settings.thin,
        target_accept=settings.target_accept,
        most_retuning_seconds=_MOST_RETUNING_SECONDS,
        effect_values=math.inf if settings.effects else 0,
        most_draws=settings.chains * settings.draws,
        known=settings.known,
    )
    chains = sample_until_mixed(model, partial(rough_draws, posterior), plan, generator, report)
    effects = None
    if settings.effects:
        effects = [draws.reshape(settings.chains, settings.draws, *draws.shape[1:]) for draws in chains.effects]
    return PlainChains(chains.beta, chains.theta, effects, chains.statistics, chains.mixing.target_accept)


def exact_draws(
    fit: FitState, settings: Settings, contents: Contents, progress: object, seed: int, sampler: Sampler = _nuts
) -> Any:
    """Sample a fit's model, and return an `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x."""
    if isinstance(fit._rows, AbsentRows):
        raise VbglmmError(
            "mcmc needs the fitted rows in memory, and this fit was made on a Dask DataFrame or saved with rows=False. "
            "Fit the same model to the rows in memory, or to a sample of the groups, and check that fit."
        )
    design = fit.design
    is_shown = is_wanted(progress)
    generator = make_generator(seed)
    parameters = fit._posterior.parameters
    model = build_model(design, parameters)
    known = _known_theta(fit)
    if known and sampler is not _nuts:
        raise VbglmmError(f"Only NUTS can hold {parameters.variance.names[min(known)]} at a known value.")
    count = settings.chains * settings.draws
    effect_count = sum(factor.levels * factor.width for factor in model.factors)
    # The arrays by row are computed from the effects, so they take the memory of those too, until they are done.
    cases = exported_cases(design, "mcmc")
    row_values = 0 if cases is None else count * max(cases.count, effect_count)
    contents = contents.within_limits("mcmc", count * effect_count, row_values)
    settings = replace(settings, known=known, effects=bool(contents.effects) or contents.needs_rows)

    with blas_threads(1), _progress_bar(settings, is_shown) as report:
        found = sampler(for_inference(model), fit._posterior, settings, generator, report)
    _warn_if_unmixed(parameters, found)
    _warn_of_divergences(found)
    by_row = None if cases is None else RowGroups(fit._posterior, cases, contents, found.theta, generator)
    if by_row is not None and contents.needs_rows:
        _fill_rows(by_row, found, parameters.family)
    effects = found.effects if contents.effects and found.effects is not None else []
    return to_inference_data(
        design.specification, parameters, found.beta, found.theta, effects, by_row, "mcmc", found.statistics
    )


def _known_theta(fit: FitState) -> dict[int, float]:
    """The elements of θ that a fit holds at known values, by position."""
    variance = fit._posterior.parameters.variance
    known = dict(variance.known)
    if (scale := getattr(fit._options.method, "scale", None)) is not None:  # the paper's methods take it as known
        known[variance.auxiliary_span.start] = variance.auxiliary[0].unconstrain(scale)
    return known


@contextmanager
def _progress_bar(settings: Settings, is_shown: bool) -> Iterator[Report]:
    """A bar that counts the draws of the average chain. It grows if the sampler needs more than were planned."""
    from tqdm import tqdm

    planned = settings.warmup + settings.draws
    lock = threading.Lock()
    made = 0.0
    with tqdm(total=planned, desc="Sampling", unit="draw", disable=not is_shown) as bar:

        def report(draws: float) -> None:
            nonlocal made
            with lock:
                made += draws / settings.chains
                if round(made) > bar.total:
                    bar.total += planned
                bar.update(round(made) - bar.n)

        yield report
        bar.total = bar.n


def _fill_rows(by_row: RowGroups, found: PlainChains, family: Family) -> None:
    """Give `by_row` the fitted rows' η at each of the sampler's draws."""
    rows = by_row.rows
    count = found.beta.shape[0] * found.beta.shape[1]
    beta, *effects = (draws.reshape(count, *draws.shape[2:]) for draws in (found.beta, *(found.effects or ())))
    step = max(_CELLS_AT_ONCE // len(rows), 1)
    for start in range(0, count, step):
        span = slice(start, start + step)
        by_level = [np.ascontiguousarray(np.moveaxis(draws[span], 0, -1)) for draws in effects]
        eta, columns = rows.combined(family, methodcaller("predictor", beta[span].T, by_level))
        by_row.fill(span, eta.T, columns)


def _warn_if_unmixed(parameters: Parameters, found: PlainChains) -> None:
    poor = [
        f"{name} (R-hat {each.rhat:.2f}, effective sample size {each.bulk_effective_size:.0f})"
        for name, each in diagnose_parameters(parameters, found.beta, found.theta).items()
        if not (each.rhat <= _LARGEST_RHAT and each.bulk_effective_size >= _LEAST_EFFECTIVE_SIZE)
    ]
    if poor:
        listed = ", ".join(poor[:_MOST_NAMED])
        warn(f"The chains have not mixed for {listed}. Raise draws, thin or warmup.", ConvergenceWarning)


def _warn_of_divergences(found: PlainChains) -> None:
    diverging = found.statistics.get("diverging")
    if diverging is not None and diverging.any():
        warn(
            f"{diverging.sum():,} of {diverging.size:,} draws had a divergence, so the chains may have missed part of "
            f"the posterior. Raise target_accept from {found.target_accept:.3g} towards 1.",
            ConvergenceWarning,
        )
