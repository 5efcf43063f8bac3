"""`mcmc`, the exact sampler against which the approximations can be checked."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from vbglmm._util.checks import check_count
from vbglmm.errors import (
    ApproximationError,
    ApproximationWarning,
    ConvergenceWarning,
    VbglmmError,
    check_choice,
    collected_warnings,
    warn,
)
from vbglmm.findings import Severity, Subject
from vbglmm.fitting import fit
from vbglmm.formula import is_lazy
from vbglmm.model.capabilities import Case, Technique, require
from vbglmm.options import Structured
from vbglmm.priors import Priors
from vbglmm.results.export.arviz_data import Contents
from vbglmm.results.export.exact_draws import exact_draws
from vbglmm.results.fit import Fit
from vbglmm.sampler.settings import TARGET_ACCEPT, Settings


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
    sampler: Literal["auto", "nuts", "pseudo_marginal"] = "auto",
    target_accept: float = TARGET_ACCEPT,
    samples: int | None = None,
    effects: bool | None = None,
    log_likelihood: bool | None = None,
    posterior_predictive: bool | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: bool | Literal["auto"] = "auto",
    seed: int = 0,
    **others: Any,
) -> Any:
    """Sample a model's exact posterior: `fit`, and then `Fit.mcmc`, whose arguments mean the same here.

    Args:
        thin: The steps between draws. The default is 1 for NUTS, and for the pseudo-marginal sampler twice the number
            of parameters, and at least 10.
        sampler: "nuts", or "pseudo_marginal" for the paper's Metropolis sampler, which takes one grouping factor.
            "auto" is NUTS unless `samples` is given.
        samples: The pseudo-marginal sampler's importance samples for each group. The default is 4.
        others: Any other arguments of `fit`.

    Returns:
        ArviZ data. What a summary would note of the model, such as a widened prior, is in `posterior.attrs["notes"]`.

    Warns:
        ConvergenceWarning: There were divergences, an R-hat above 1.05 or an effective sample size below 100.
    """
    check_choice("sampler", sampler, ("auto", "nuts", "pseudo_marginal"))
    settings = Settings(draws, chains, warmup, 1 if thin is None else thin, target_accept)
    contents = Contents(effects, log_likelihood, posterior_predictive)
    if samples is not None:
        check_count("samples", samples)
        if sampler == "nuts":
            raise VbglmmError('samples= is for sampler="pseudo_marginal". NUTS takes no importance samples.')
    if is_lazy(data):
        raise VbglmmError("mcmc needs the rows in memory, not a Dask DataFrame. Call .compute() on it, or on a sample.")
    reading = {"link": link, "weights": weights, "offset": offset, "missing": missing, "context": context}
    guide = _guide(formula, data, family, priors=priors, progress=False, seed=seed, **reading, **others)
    if sampler != "pseudo_marginal" and samples is None:
        return _with_notes(exact_draws(guide, settings, contents, progress, seed), guide)

    from vbglmm.paper.pseudo_marginal import sample  # brings in Numba, which `import vbglmm` should not wait for

    parameters = guide._posterior.parameters
    require(Technique.PSEUDO_MARGINAL, Case(parameters))
    settings = replace(settings, thin=thin or max(2 * len(parameters.names), 10))
    return _with_notes(exact_draws(guide, settings, contents, progress, seed, partial(sample, samples or 4)), guide)


def _guide(formula: str, data: Any, family: str, **arguments: Any) -> Fit:
    """A fit to start the chains from. It gives the warnings about the model, and none about its own accuracy."""
    is_method_given = "method" in arguments
    arguments.setdefault("method", Structured(fallback=False))
    with collected_warnings() as caught:
        try:
            guide = fit(formula, data, family, **arguments)
        except ApproximationError:
            if is_method_given:  # another method may have other default priors
                raise
            arguments.update(method="nuts", pieces=None, client=None)
            guide = fit(formula, data, family, **arguments)
    for message, category in caught:
        if category not in (ConvergenceWarning, ApproximationWarning):
            warn(message, category)
    for finding in guide._posterior.findings:
        if finding.subject is Subject.MODEL and finding.severity is Severity.FAILURE:
            warn(finding.message, ConvergenceWarning)
    return guide


def _with_notes(draws: Any, guide: Fit) -> Any:
    """ArviZ data, with all that the guide found about the model, a finding to a line."""
    notes = [finding.message for finding in guide._posterior.findings if finding.subject is Subject.MODEL]
    if notes:
        draws["posterior"].attrs["notes"] = "\n".join(notes)
    return draws
