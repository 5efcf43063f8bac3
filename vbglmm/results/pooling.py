"""`pool`, which joins the fits of multiply imputed data.

The posterior given the observed data is the mean of the posteriors given each imputation. So equally many draws from
each fit are draws from it, and no rule for combining estimates is needed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import ConvergenceWarning, DataError, VbglmmError, warn
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.findings import Finding, Severity, some_of
from vbglmm.formula import Design, Specification, Table, sides, stack_designs
from vbglmm.policy import BUDGETS
from vbglmm.posterior import DrawsPosterior, EffectMoments, Posterior
from vbglmm.posterior.independent import POOLED, affordable_draws, from_draws
from vbglmm.results.fit import Fit
from vbglmm.results.intervals import make_generator
from vbglmm.results.row_values import remembered
from vbglmm.results.shared_draws import SharedDraws
from vbglmm.results.state import AbsentRows

_CHAINS = 4
_JOINT_DRAWS = 8000  # in all. Drawing the effects takes most of the time


def pool(fits: Iterable[Fit] | Mapping[Any, Fit], *, seed: int = 0) -> Fit:
    """Join the fits of one model to several imputations of one data set, as equally many draws from each.

    Args:
        fits: At least two, in a list or a dict. They may have been made by any methods.
        seed: Fixes the draws.

    Returns:
        A `Fit` whose rows are those of all the imputations, so that its means average over them too. It has converged
        only if every fit has.

    Raises:
        VbglmmError: The fits differ in their models, their priors, their groups or their numbers of rows.
    """
    listed = _checked(fits)
    for fit in listed:
        fit._require_whole("pool()")
    first = listed[0]
    posterior = _pooled([fit._posterior for fit in listed], make_generator(seed))
    rows: Design | AbsentRows
    if all(isinstance(fit._rows, Design) for fit in listed):
        rows = stack_designs([fit.design for fit in listed], "imputation")
    else:
        reason = "some of the fits that were pooled had none. Give newdata where that is possible."
        rows = AbsentRows(first._specification, len(listed) * first.nobs, len(listed) * first._rows.dropped, reason)
    pooled = Fit(design=rows, posterior=posterior, options=first._options, table=_stacked_tables(listed))
    if not pooled.converged:
        warn(f"Not all of the pooled fits converged. {' '.join(posterior.problems)}", ConvergenceWarning)
    return pooled


def _stacked_tables(fits: Sequence[Fit]) -> Any:
    """The fits' copies of their tables, end to end, or None if they cannot all be kept."""
    if any(fit._table is None for fit in fits):
        return None
    tables = [Table(fit._table) for fit in fits]
    names = [name for name in tables[0].names if all(name in table for table in tables)]
    try:
        parts = [table.select(names, {}) for table in tables]
    except DataError:  # a column that the model does not read may be repeated, or of another length
        return None
    return remembered(pd.concat(parts, ignore_index=True))


def _checked(fits: Any) -> list[Fit]:
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(given) if isinstance(given, Iterable) else []
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise VbglmmError(
            "pool() takes two fits or more, as in pool([vbglmm.fit(formula, one) for one in imputations])."
        )
    for number, fit in enumerate(listed, 1):
        fit._require_own_data("pool")
        for difference in _differences(listed[0], fit):
            raise VbglmmError(f"Fits 1 and {number} cannot be pooled: {difference}")
    return listed


def _differences(one: Fit, two: Fit) -> Iterator[str]:
    """The ways in which two fits are not of the same model, the plainest first."""
    ours, theirs = one._specification, two._specification
    if _terms_of(ours) != _terms_of(theirs):
        yield f"their formulas differ ({_described(ours)} and {_described(theirs)})."
    families = [fit._posterior.parameters.family for fit in (one, two)]
    if len({(own.name, own.link.name, own.arguments) for own in families}) > 1:
        yield f"their families differ ({one.family}, {one.link} and {two.family}, {two.link}), or their arguments do."
    if len({(own.bound_formula.weights, own.bound_formula.offset) for own in (ours, theirs)}) > 1:
        yield "their weights or their offsets differ."
    if one._options.priors != two._options.priors or _known_scale(one) != _known_scale(two):
        yield "their priors differ."
    if (one.nobs, one._rows.dropped) != (two.nobs, two._rows.dropped):
        yield f"they use different rows ({one.nobs:,} and {two.nobs:,}), so they are not imputations of one table."
    names = [fit._posterior.parameters.names for fit in (one, two)]
    if names[0] != names[1] or (ours.success, ours.successes) != (theirs.success, theirs.successes):
        odd = sorted(set(names[0]) ^ set(names[1])) or ["the order of levels"]
        yield f"their parameters differ, in {some_of(odd)}. Give every factor the same levels in every imputation."
    for own, other in zip(ours.groupings, theirs.groupings, strict=True):
        if own.columns != other.columns or not own.levels.equals(other.levels):
            yield f"the levels or the effects of {own.name!r} differ."
    for term, other_term in zip(*(fit._posterior.parameters.variance.terms for fit in (one, two)), strict=True):
        states = [own.among.state().values() if own.among else () for own in (term, other_term)]
        if not all(map(np.array_equal, *states)):
            yield f"the levels of {term.name!r} are related in different ways."
    for call, learned in ours.bound_formula.learned.items():
        if learned != theirs.bound_formula.learned.get(call):
            yield (
                f"{call} has learned other constants from each imputation, so its coefficients mean different things. "
                "Write the constants in the formula, as in I((x - 50) / 10) or ns(x, knots = , Boundary.knots = )."
            )
    if ours.bound_formula.constants != theirs.bound_formula.constants:
        yield "their formulas take different constants from context=."


def _terms_of(specification: Specification) -> tuple[Any, ...]:
    """What a formula says, whatever its spacing."""
    structure = specification.bound_formula.structure
    parts = [structure, *(own for _, own in (*structure.others, *structure.parts))]
    terms = [[[node.name for node in term] for term in (*own.fixed, own.offsets)] for own in parts]
    bars = [(bar.name, bar.kind, bar.correlated, bar.effects, bar.settings) for bar in structure.bars]
    curve = sides(specification.formula)[1].text if NONLINEAR in specification.bound_formula.family.arguments else None
    return specification.response, terms, bars, structure.residual, curve


def _described(specification: Specification) -> str:
    bound_formula = specification.bound_formula
    arguments = {**bound_formula.formulas, "residual": bound_formula.residual, NONLINEAR: bound_formula.curve_formulas}
    others = (f"{argument}={own!r}" for argument, own in arguments.items() if own)
    return ", ".join([repr(specification.formula), *others])


def _known_scale(fit: Fit) -> float | None:
    """The scale that one of the paper's methods was given."""
    return getattr(fit._options.method, "scale", None)


def _pooled(posteriors: Sequence[Posterior], generator: np.random.Generator) -> DrawsPosterior:
    """Equally many draws from each, in the coordinates of the first. They are dealt out in turn."""
    first, size = posteriors[0], len(posteriors)
    count = _CHAINS * -(-BUDGETS.population_draws // (_CHAINS * size))
    complete = _CHAINS * -(-affordable_draws(_JOINT_DRAWS, first.effect_count) // (_CHAINS * size))
    for posterior in posteriors:
        if not posterior.has_effects_at_every_draw:
            complete = min(complete, int(posterior.distinct_joint_draws))
    beta = np.empty((count, size, len(first.parameters.fixed.names)))
    theta = np.empty((count, size, len(first.parameters.variance.names)))
    effects = [np.empty((min(complete, count), size, *shape)) for shape in first.effect_shapes]
    for number, posterior in enumerate(posteriors):
        shared = SharedDraws(posterior, count, int(generator.integers(2**32)))
        population = shared.population()
        beta[:, number] = population.beta
        theta[:, number] = first.parameters.variance.adopt(posterior.parameters.variance, population.theta)
        for batch in shared.batches(with_effects=True, most=complete) if effects else ():
            for whole, part in zip(effects, batch.effects, strict=True):
                whole[batch.span, number] = np.moveaxis(part, -1, 0)

    # Each chain gets whole rounds, so that R-hat does not mistake the imputations' differences for poor mixing.
    def in_turn(draws: Floats) -> Floats:
        rounds = draws[: len(draws) // _CHAINS * _CHAINS].reshape(len(draws) // _CHAINS, _CHAINS, *draws.shape[1:])
        return rounds.swapaxes(1, 2).reshape(len(rounds) * _CHAINS * size, *draws.shape[2:])

    return from_draws(
        first.parameters,
        in_turn(beta),
        in_turn(theta),
        list(map(in_turn, effects)),
        {"method": POOLED, "solver": first.diagnostics["solver"], "imputations": size},
        chains=_CHAINS,
        moments=list(map(_mixed_moments, zip(*(posterior.effect_moments() for posterior in posteriors), strict=True))),
        findings=list(_findings(posteriors)),
    )


def _mixed_moments(parts: Sequence[EffectMoments]) -> EffectMoments:
    """The moments of an equal mixture."""
    means, sds, skewness = (np.array(own) for own in zip(*((p.mean, p.sd, p.skewness) for p in parts), strict=True))
    gaps = means - means.mean(axis=0)
    sd = np.sqrt(np.mean(sds**2 + gaps**2, axis=0))
    third = np.mean(skewness * sds**3 + 3.0 * gaps * sds**2 + gaps**3, axis=0)
    return EffectMoments(means.mean(axis=0), sd, third / sd**3)


def _findings(posteriors: Sequence[Posterior]) -> Iterator[Finding]:
    """Each distinct finding of the fits, with the imputations that have it."""
    numbers: dict[Finding, list[str]] = {}
    for number, posterior in enumerate(posteriors, 1):
        for finding in posterior.findings:
            numbers.setdefault(finding, []).append(str(number))
    for finding, own in numbers.items():
        if len(own) == len(posteriors) and finding.severity is not Severity.FAILURE:
            yield finding
        else:
            yield Finding(finding.subject, finding.severity, f"In imputation {some_of(own)}: {finding.message}")
