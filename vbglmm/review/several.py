"""Holds the posterior of a model with several predictors against its prior."""

from collections.abc import Iterator

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper
from vbglmm.families.wrappers.nonlinear import Nonlinear
from vbglmm.findings import Finding, caution, note, some_of
from vbglmm.posterior import Posterior

_FAR = 3.0  # prior SDs, beyond which the prior gives a value a chance of 0.3%
_LOOSE = 0.35  # a posterior SD over the prior's. A level with no events leaves about a half


def review_several(posterior: Posterior, other_peaks: tuple[Floats, ...]) -> Iterator[Finding]:
    """Findings on coefficients that the data hardly limit or push against their prior, and on a curve's other peaks."""
    fixed, marginals = posterior.parameters.fixed, posterior.fixed_marginals()
    names = np.array(fixed.names)
    has_default = ~np.isin(np.arange(len(names)), list(fixed.named))
    is_normal = ~np.isin(np.arange(len(names)), [*fixed.held, *fixed.heavy_tailed])
    is_far = np.abs(marginals.mean - fixed.prior_mean) > _FAR * fixed.prior_sd
    # An intercept's prior is where the covariates are at their means, as the working coefficients have it.
    working_sds = np.linalg.norm(invert_upper(fixed.prior_root), axis=1)
    is_far |= np.abs(fixed.columns.to_working @ marginals.mean - fixed.prior_centre) > _FAR * working_sds
    is_far &= is_normal
    if is_far.any():
        yield caution(
            f"The prior conflicts with the data for {some_of(names[is_far].tolist())}, whose estimates are over "
            f"{_FAR:g} prior SDs from its centre. Give those priors of your own, or check their centres and units."
        )
    is_loose = has_default & (marginals.sd > _LOOSE * fixed.prior_sd)
    if is_loose.any():
        yield caution(
            f"The data hardly limit {some_of(names[is_loose].tolist())}, as when a level has no events or a curve is "
            "not followed far enough. The default priors then shape their intervals, so give priors of your own."
        )
    if isinstance(family := posterior.parameters.family, Nonlinear):
        yield from _other_peaks(family, other_peaks)


def _other_peaks(family: Nonlinear, peaks: tuple[Floats, ...]) -> Iterator[Finding]:
    """Chains that all keep to one peak cannot show another. R's own curves have an agreed choice among theirs."""
    if not peaks:
        return
    values = ", ".join(f"{name} = {value:.3g}" for name, value in zip(family.curve.parameters, peaks[0], strict=True))
    message = (
        f"The pooled rows fit as well at {values}, as when two rates can swap. The results describe only one "
        "such peak. start= chooses which, and priors of your own can rule the others out."
    )
    yield note(message) if family.curve.shapes else caution(message)
