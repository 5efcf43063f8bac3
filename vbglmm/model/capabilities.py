"""What each special technique cannot do. A new kind of model adds a row to `_LIMITS` for those that do not know it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

from vbglmm.covariance import Unstructured
from vbglmm.errors import VbglmmError
from vbglmm.families.support import SURV
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.formula import Bar
from vbglmm.model import Parameters


class Technique(Enum):
    """A way of working that assumes more of a model than the default fit does, and how a message names it.

    The pilot and the shortcut are passed over where they do not apply. The others are refused.
    """

    PIECES = "A fit in pieces"
    DASK = "A fit on Dask"
    PILOT = "The pilot fit"
    PAPER = "A meanfield or stochastic fit"
    PSEUDO_MARGINAL = "The pseudo-marginal sampler"
    SHORTCUT = "The cross-validation shortcut"
    ITERATIVE = 'solver="iterative"'


_REMEDIES = {
    Technique.DASK: "Fit it in memory, on data.compute() or on a sample, and with no client=.",
    Technique.PAPER: 'Use method="structured".',
    Technique.PSEUDO_MARGINAL: 'Use sampler="nuts".',
    Technique.ITERATIVE: "Leave out solver=.",
}


@dataclass(frozen=True)
class Case:
    """A model. `crossed` names a factor and the groups that it is not nested in, and `scale` is a known one's value.

    `gigabytes` is about what a fit in memory would need.
    """

    parameters: Parameters
    crossed: tuple[str, str] | None = None
    scale: float | None = None
    gigabytes: float = 0.0


def _several_predictors(technique: Technique, case: Case) -> str | None:
    return None if case.parameters.predictors is None else several_predictors(technique)


def several_predictors(technique: Technique) -> str:
    """Why the technique cannot take a model with more than one η."""
    if technique is Technique.SHORTCUT:
        return "its rows have several predictors"
    remedy = _REMEDIES.get(technique, "Leave out pieces= and client= to fit the model whole.")
    return (
        f"{technique.value} cannot take several predictors: categories, several responses, nonlinear=, or random "
        f"effects in zero=, hurdle= or dispersion=. {remedy}"
    )


def _special_term(technique: Technique, case: Case) -> str | None:
    return _undividable(technique, [term.name for term in case.parameters.variance.terms if not term.can_lead])


def _undividable(technique: Technique, names: Sequence[str]) -> str | None:
    if not names:
        return None
    cause = f"the levels of {names[0]} are related"
    if names[0].startswith("s("):
        cause = f"all rows share the curve {names[0]}"
    elif names[0].startswith("mm("):
        cause = f"a row belongs to several levels of {names[0]}"
    if technique is Technique.SHORTCUT:
        return cause
    remedy = _REMEDIES.get(technique, "Leave out pieces= and client= to fit the model whole.")
    return f"{technique.value} needs independent groups, but {cause}. {remedy}"


def require_plain(technique: Technique, bars: Sequence[Bar]) -> None:
    """Refuse related levels and smooths from the formula alone, before any pass over the rows."""
    if (reason := _undividable(technique, [bar.name for bar in bars if not bar.is_plain])) is not None:
        raise VbglmmError(reason)


def _crossed_factors(technique: Technique, case: Case) -> str | None:
    if case.crossed is None:
        return None
    inner, outer = case.crossed
    if technique is Technique.SHORTCUT:
        return f"the groups of {inner!r} are not nested in {outer}"
    remedy = (
        "Fit it in memory, on data.compute() and with no client=. Crossed factors of any size fit there in time that "
        f"is linear in the rows, and these need about {max(case.gigabytes, 0.5):,.1f} GB."
        if technique is Technique.DASK
        else "Leave out pieces= and client= to fit the model whole."
    )
    return (
        f"{technique.value} needs one grouping factor, or nested ones, but {inner!r} is crossed with {outer!r}: some "
        f"of its groups have rows in several groups of {outer!r}. {remedy} If its labels are only reused in each "
        f"{outer!r}, write (1 | {outer}/{inner})."
    )


def _not_one_factor(technique: Technique, case: Case) -> str | None:
    names = [term.name for term in case.parameters.variance.terms]
    if len(names) == 1:
        return None
    listed = ", ".join(names) or "none"
    return f"{technique.value} needs exactly one grouping factor, and this formula has {listed}. NUTS takes any."


def _no_factor(technique: Technique, case: Case) -> str | None:
    if case.parameters.variance.terms:
        return None
    return f"{technique.value} needs a grouping factor, and this formula has none. Leave out solver=."


def _unknown_scale(technique: Technique, case: Case) -> str | None:
    family, names = case.parameters.family, [parameter.name for parameter in case.parameters.variance.auxiliary]
    if len(names) == (case.scale is not None):
        return None
    if len(names) > 1:
        return f'{technique.value} cannot estimate {", ".join(names)}. Use method="structured".'
    if not names:
        return f"The {family.name} family has no scale, so scale={case.scale!r} cannot be used."
    return (
        f"{technique.value} needs a family with a known scale, and the {family.name} family has {names[0]}. Use "
        'method="structured" to estimate it, or give its value, as in method=vbglmm.MeanField(scale=2.0).'
    )


def _wrapped_family(technique: Technique, case: Case) -> str | None:
    if not (arguments := case.parameters.family.arguments):
        return None
    listed = " or ".join("a Surv() response" if name == SURV else f"{name}=" for name in arguments)
    return f'{technique.value} cannot take {listed}. Use method="structured", or NUTS.'


def _correlated_errors(technique: Technique, case: Case) -> str | None:
    if RESIDUAL not in case.parameters.family.arguments:
        return None
    if technique is Technique.SHORTCUT:
        return "the errors of residual= are correlated"
    remedy = "Leave out solver=." if technique is Technique.ITERATIVE else 'Use method="structured", or NUTS.'
    return f"{technique.value} cannot take residual=. {remedy}"


def _other_family(technique: Technique, case: Case) -> str | None:
    if (family := case.parameters.family).suits_paper_methods:
        return None
    return (
        f'{technique.value} cannot take the {family.name} family{family.with_link}. Use method="structured", or NUTS.'
    )


def _held_parameter(technique: Technique, case: Case) -> str | None:
    fixed = case.parameters.fixed
    if not (held := [*(fixed.names[place] for place in fixed.held), *case.parameters.variance.held]):
        return None
    return f'{technique.value} cannot hold {", ".join(held)} at a Fixed value. Use method="structured", or NUTS.'


def _student_prior(technique: Technique, case: Case) -> str | None:
    fixed = case.parameters.fixed
    if not (names := ", ".join(fixed.names[place] for place in fixed.heavy_tailed)):
        return None
    if technique is Technique.SHORTCUT:
        return f"the prior of {names} is not normal"
    return f'{technique.value} cannot take a Student prior for {names}. Use method="structured", or NUTS.'


def _structured_covariance(technique: Technique, case: Case) -> str | None:
    others = (block for block in case.parameters.variance.blocks if not isinstance(block, Unstructured))
    if (block := next(others, None)) is None:
        return None
    return f"{technique.value} needs unstructured covariances, and that of {block.group!r} is {block.kind}."


def _prior_not_conjugate(technique: Technique, case: Case) -> str | None:
    blocks = case.parameters.variance.blocks
    if all(isinstance(block, Unstructured) and block.wishart_tau is not None for block in blocks):
        return None
    return (
        f"{technique.value} needs the conjugate prior: pass priors=Priors.wishart(), whose `overrides` can still set "
        'the priors of fixed effects, or use method="structured".'
    )


# Each test gives its reason in words, or None if the model is not of its kind.
_LIMITS: dict[Callable[[Technique, Case], str | None], set[Technique]] = {
    _several_predictors: set(Technique),
    _special_term: set(Technique),
    _correlated_errors: {Technique.PAPER, Technique.PSEUDO_MARGINAL, Technique.SHORTCUT, Technique.ITERATIVE},
    _crossed_factors: {Technique.PIECES, Technique.DASK, Technique.PILOT, Technique.SHORTCUT},
    _other_family: {Technique.PAPER, Technique.PSEUDO_MARGINAL},
    _not_one_factor: {Technique.PSEUDO_MARGINAL},
    _no_factor: {Technique.ITERATIVE},
    _wrapped_family: {Technique.PAPER, Technique.PSEUDO_MARGINAL},
    _held_parameter: {Technique.PAPER, Technique.PSEUDO_MARGINAL},
    _student_prior: {Technique.PAPER, Technique.PSEUDO_MARGINAL, Technique.SHORTCUT},
    _unknown_scale: {Technique.PAPER},
    _structured_covariance: {Technique.PAPER, Technique.PSEUDO_MARGINAL},
    _prior_not_conjugate: {Technique.PAPER},
}


def obstacle(technique: Technique, case: Case) -> str | None:
    """Why the technique cannot take the model, if it cannot."""
    reasons = (test(technique, case) for test, limited in _LIMITS.items() if technique in limited)
    return next(filter(None, reasons), None)


def require(technique: Technique, case: Case) -> None:
    """Refuse a model that the technique cannot take."""
    if (reason := obstacle(technique, case)) is not None:
        raise VbglmmError(reason)
