"""`mcmc`, the exact sampler against which the approximations can be checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm._util.progress import is_wanted
from vbglmm.capabilities import Case, Route, require
from vbglmm.errors import ConvergenceWarning, VbglmmError, warn
from vbglmm.families import get_family
from vbglmm.formula import build_design
from vbglmm.model.build import build_model, parameter_maker
from vbglmm.model.scales import Scales
from vbglmm.options import Options
from vbglmm.priors import Priors
from vbglmm.results.export.arviz_data import MOST_VALUES, to_inference_data

_MAX_RHAT = 1.05  # the usual limit for short chains
_MIN_ESS = 100  # at which a mean's Monte Carlo error is a tenth of the SD


def mcmc(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    priors: Priors | None = None,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 200,
    thin: int | None = None,
    samples: int = 4,
    effects: bool | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: bool | Literal["auto"] = "auto",
    seed: int = 0,
) -> Any:
    """Sample the exact posterior of a model with one grouping factor, by pseudo-marginal Metropolis.

    The result is ArviZ data under the names of `Fit.to_arviz`. Arguments shared with `fit` mean the same, and the
    default priors are those of its default method.

    Args:
        draws: The draws kept from each chain.
        chains: The number of chains.
        warmup: The draws discarded first, while the proposal adapts.
        thin: The Metropolis steps between draws. The default is twice the number of parameters, and at least 10.
        samples: The importance samples for each group.
        effects: Whether to keep draws of the random effects. By default they are kept unless they exceed 256 MB.

    Warns:
        ConvergenceWarning: A parameter has an R-hat above 1.05 or an effective sample size below 100.
    """
    from tqdm import tqdm

    from vbglmm._jit.threads import blas_threads  # brings in Numba, which `import vbglmm` should not wait for
    from vbglmm.methods import infer
    from vbglmm.paper.pseudo_marginal import Lengths, sample

    distribution, shown = get_family(family, link), is_wanted(progress)
    options = Options.checked(priors, "structured", "blocks", None, seed)
    if not isinstance(effects, bool | None):
        raise VbglmmError(f"effects must be True, False or None, not {effects!r}.")
    design = build_design(
        formula, data, family=distribution, weights=weights, offset=offset, missing=missing, context=context
    )
    make = parameter_maker(design.specification, Scales.of(design), distribution)
    parameters = make(options.priors, None)
    require(Route.SAMPLER, Case(parameters))
    lengths = Lengths(
        chains=check_count("chains", chains),
        draws=check_count("draws", draws, 4),
        warmup=check_count("warmup", warmup, 0),
        thin=max(2 * len(parameters.names), 10) if thin is None else check_count("thin", thin),
        samples=check_count("samples", samples),
    )
    model, generator = build_model(design, parameters), np.random.default_rng(seed)
    if effects is None:
        effects = chains * draws * model.factors[0].levels * model.factors[0].width <= MOST_VALUES
        if not effects:
            warn("mcmc() left out the draws of the random effects, for their size. Pass effects=True, or False.")

    approximation = infer(model, options, make=make)
    model = replace(model, parameters=approximation.parameters)  # with any widening of the default prior
    guess = approximation.draw_population(max(1000, 20 * len(parameters.names)), generator)
    with blas_threads(1), tqdm(total=warmup + draws, desc="Sampling", unit="draw", disable=not shown) as bar:
        found = sample(model, guess, lengths, effects, generator, bar.update)
    natural = parameters.variance.natural(found.theta.reshape(chains * draws, -1)).reshape(found.theta.shape)
    result = to_inference_data(
        design.specification,
        parameters,
        found.beta,
        natural,
        None if found.effects is None else [found.effects],
        groups={"sample_stats": {"acceptance_rate": found.acceptance, "refresh_rate": found.refreshed}},
        attrs={"method": "mcmc"},
    )
    _check_mixing(parameters.names, np.concatenate([found.beta, natural], axis=2))
    return result


def _check_mixing(names: tuple[str, ...], draws: Floats) -> None:
    import arviz

    poor = []
    with np.errstate(all="ignore"):  # a chain that never moved divides by zero
        for name, values in zip(names, np.moveaxis(draws, 2, 0), strict=True):
            rhat, ess = float(arviz.rhat(values)) if len(values) > 1 else 1.0, float(arviz.ess(values))
            if not (rhat <= _MAX_RHAT and ess >= _MIN_ESS):
                poor.append(f"{name} (R-hat {rhat:.2f}, effective sample size {ess:.0f})")
    if poor:
        warn(f"The chains have not mixed for {', '.join(poor[:5])}. Raise draws, thin or warmup.", ConvergenceWarning)
