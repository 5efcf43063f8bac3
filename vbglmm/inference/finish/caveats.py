"""Says when the part of `structured` that stays Gaussian is likely to matter."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vbglmm.errors import warn
from vbglmm.inference.finish.shrinkage import ROUGHLY_CORRECTED
from vbglmm.inference.posterior import PopulationPosterior, Posterior
from vbglmm.inference.theta.peaks import SEPARATE_PEAKS
from vbglmm.model import Model

_HUGE = 20.0  # times the typical SD. A group's likelihood is then a step, far narrower than its nodes are apart
_UNRESOLVED = 2.5  # times the SD of a binary row's latent noise. Upper ends below that were within a sixth of NUTS's
_VAGUE = 0.8  # the largest SD of a row's fixed part. Against NUTS, fits were right up to 0.55, and off from 1
_ON_PLATEAU = 2.0  # the posterior SD of a cell's logit. A single zero among its rows would leave 1.3


def count_vague_rows(model: Model, population: PopulationPosterior) -> int:
    """The rows whose xᵀβ has a large posterior SD."""
    to_user = model.parameters.fixed.to_user
    covariance = to_user @ population.beta_moments()[1] @ to_user.T
    return int(np.count_nonzero(model.X.multiply(model.X @ covariance).sum(axis=1) > _VAGUE**2))


def add_plateau_note(posterior: Posterior) -> Posterior:
    """For a hurdle whose likelihood is flat at low means. A Gaussian follows that plateau only roughly."""
    note = (
        f"Without their zeros, {posterior.parameters.family.name} counts hardly tell one low mean from another, so "
        "the coefficients rest on their prior and are approximate. Use nbinom2 or zero=, or check fit.mcmc()."
    )
    warn(note)
    return replace(posterior, notes=(*posterior.notes, note))


def add_caveats(posterior: Posterior) -> Posterior:
    """Note whatever a reader of the estimates should know."""
    notes = [*_huge_sd_notes(posterior), *_unresolved_notes(posterior), *_entangled_notes(posterior)]
    for note in notes:
        warn(note)
    for note in posterior.notes:
        if note.endswith((SEPARATE_PEAKS, ROUGHLY_CORRECTED)):
            warn(note)
    return replace(posterior, notes=(*posterior.notes, *notes))


def _huge_sd_notes(posterior: Posterior) -> Iterator[str]:
    """Binary outcomes that hardly vary within groups put the SD where no quadrature rule can follow."""
    parameters, population = posterior.parameters, posterior.population
    support = parameters.family.support
    for block, part in parameters.variance.parts if support.has_trials or support.is_ordered else ():
        working = block.root((population.weights @ population.theta)[None, part])[0]
        if np.linalg.norm(working[0]) > _HUGE * block.typical_sd[0]:
            yield (
                f"{block.names[block.sd_places[0]]} is huge, as nearly every group has just one outcome. Its upper "
                "end is unreliable. If the outcome belongs to the group and not to its rows, keep one row a group."
            )


def _unresolved_notes(posterior: Posterior) -> Iterator[str]:
    """Binary rows with a level each tell its SD only through the related levels, and large SDs all look alike."""
    family, variance, population = posterior.parameters.family, posterior.parameters.variance, posterior.population
    if not (family.support.is_discrete and (noise := family.link.latent_variance) and variance.has_related_levels):
        return
    roots = variance.user_roots(population.representatives(200))
    for term, root in zip(variance.terms, roots, strict=True):
        if term.among is not None and np.quantile(root[:, 0, 0], 0.975) > _UNRESOLVED * noise**0.5:
            yield (
                f"The data hardly limit {term.within[0].names[0]} from above, and the fixed effects grow with it. Its "
                "upper end rests on its prior, and is approximate. Give it a prior of your own, or check fit.mcmc()."
            )


def _entangled_notes(posterior: Posterior) -> Iterator[str]:
    """Sections follow one cell's plateau at a time. Where cells share rows, either can do the other's work."""
    for block, part in posterior.parameters.variance.family_blocks if posterior.converged else ():
        cells = block.entangled
        if cells and posterior.population.theta_moments()[1].diagonal()[part][cells].max() > _ON_PLATEAU**2:
            yield (
                f"The data hardly limit some of {block.parameters[0].name} to {block.parameters[-1].name}, and the "
                "long ends of their intervals are approximate. Shorten that formula, or check fit.mcmc()."
            )
