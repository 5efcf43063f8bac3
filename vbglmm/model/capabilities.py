"""What each special route cannot do. A new kind of model adds a row to `_LIMITS` for the routes that do not know it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

from vbglmm.covariance import Unstructured
from vbglmm.errors import VbglmmError
from vbglmm.families.support import SURV
from vbglmm.formula import Bar
from vbglmm.model import Parameters


class Route(Enum):
    """A way of working that assumes more of a model than the default fit does, and how a message names it.

    The pilot and the shortcut are passed over where they do not apply. The others are refused.
    """

    PIECES = "A fit in pieces"
    DASK = "A fit on Dask"
    PILOT = "The pilot fit"
    PAPER = "A meanfield or stochastic fit"
    SAMPLER = "The pseudo-marginal sampler"
    SHORTCUT = "The cross-validation shortcut"
    ITERATIVE = 'solver="iterative"'


@dataclass(frozen=True)
class Case:
    """A model. `crossed` names a factor and the groups that it is not nested in, and `scale` is a known one's value.

    `gigabytes` is about what a fit in memory would need.
    """

    parameters: Parameters
    crossed: tuple[str, str] | None = None
    scale: float | None = None
    gigabytes: float = 0.0


def _special_term(route: Route, case: Case) -> str | None:
    return _undividable(route, [term.name for term in case.parameters.variance.terms if not term.can_lead])


def _undividable(route: Route, names: Sequence[str]) -> str | None:
    if not names:
        return None
    cause = (
        f"all rows share the curve {names[0]}" if names[0].startswith("s(") else f"the levels of {names[0]} are related"
    )
    if route is Route.SHORTCUT:
        return cause
    remedy = {
        Route.DASK: "Fit it in memory, on data.compute() or on a sample, and with no client=.",
        Route.PAPER: 'Use method="structured".',
        Route.SAMPLER: 'Use sampler="nuts".',
        Route.ITERATIVE: "Leave out solver=.",
    }.get(route, "Leave out pieces= and client= to fit the model whole.")
    return f"{route.value} needs independent groups, but {cause}. {remedy}"


def require_plain(route: Route, bars: Sequence[Bar]) -> None:
    """Refuse related levels and smooths from the formula alone, before any pass over the rows."""
    if (reason := _undividable(route, [bar.name for bar in bars if not bar.is_plain])) is not None:
        raise VbglmmError(reason)


def _crossed_factors(route: Route, case: Case) -> str | None:
    if case.crossed is None:
        return None
    inner, outer = case.crossed
    if route is Route.SHORTCUT:
        return f"the groups of {inner!r} are not nested in {outer}"
    remedy = (
        "Fit it in memory, on data.compute() and with no client=. Crossed factors of any size fit there in time that "
        f"is linear in the rows, and these need about {max(case.gigabytes, 0.5):,.1f} GB."
        if route is Route.DASK
        else "Leave out pieces= and client= to fit the model whole."
    )
    return (
        f"{route.value} needs one grouping factor, or nested ones, but {inner!r} is crossed with {outer!r}: some of "
        f"its groups have rows in several groups of {outer!r}. {remedy} If its labels are only reused in each "
        f"{outer!r}, write (1 | {outer}/{inner})."
    )


def _not_one_factor(route: Route, case: Case) -> str | None:
    names = [term.name for term in case.parameters.variance.terms]
    if len(names) == 1:
        return None
    listed = ", ".join(names) or "none"
    return f"{route.value} needs exactly one grouping factor, and this formula has {listed}. NUTS takes any."


def _no_factor(route: Route, case: Case) -> str | None:
    if case.parameters.variance.terms:
        return None
    return f"{route.value} needs a grouping factor, and this formula has none. Leave out solver=."


def _unknown_scale(route: Route, case: Case) -> str | None:
    family, names = case.parameters.family, [parameter.name for parameter in case.parameters.variance.auxiliary]
    if len(names) == (case.scale is not None):
        return None
    if len(names) > 1:
        return f'{route.value} cannot estimate {", ".join(names)}. Use method="structured".'
    if not names:
        return f"The {family.name} family has no scale, so scale={case.scale!r} cannot be used."
    return (
        f"{route.value} needs a family with a known scale, and the {family.name} family has {names[0]}. Use "
        'method="structured" to estimate it, or give its value, as in method=vbglmm.MeanField(scale=2.0).'
    )


def _wrapped_family(route: Route, case: Case) -> str | None:
    if not (arguments := case.parameters.family.arguments):
        return None
    listed = " or ".join("a Surv() response" if name == SURV else f"{name}=" for name in arguments)
    return f'{route.value} cannot take {listed}. Use method="structured", or NUTS.'


def _other_family(route: Route, case: Case) -> str | None:
    if (family := case.parameters.family).suits_paper_methods:
        return None
    return f'{route.value} cannot take the {family.name} family. Use method="structured", or NUTS.'


def _held_parameter(route: Route, case: Case) -> str | None:
    if not (held := case.parameters.variance.held):
        return None
    return f'{route.value} cannot hold {", ".join(held)} at a Fixed value. Use method="structured", or NUTS.'


def _structured_covariance(route: Route, case: Case) -> str | None:
    others = (block for block in case.parameters.variance.blocks if not isinstance(block, Unstructured))
    if (block := next(others, None)) is None:
        return None
    return f"{route.value} needs unstructured covariances, and that of {block.group!r} is {block.kind}."


def _prior_not_conjugate(route: Route, case: Case) -> str | None:
    blocks = case.parameters.variance.blocks
    if all(isinstance(block, Unstructured) and block.wishart_tau is not None for block in blocks):
        return None
    return (
        f"{route.value} needs the conjugate prior: pass priors=Priors.wishart(), whose `overrides` can still set the "
        'priors of fixed effects, or use method="structured".'
    )


# Each test gives its reason in words, or None if the model is not of its kind.
_LIMITS: dict[Callable[[Route, Case], str | None], set[Route]] = {
    _special_term: set(Route),
    _crossed_factors: {Route.PIECES, Route.DASK, Route.PILOT, Route.SHORTCUT},
    _other_family: {Route.PAPER, Route.SAMPLER},
    _not_one_factor: {Route.SAMPLER},
    _no_factor: {Route.ITERATIVE},
    _wrapped_family: {Route.PAPER, Route.SAMPLER},
    _held_parameter: {Route.PAPER, Route.SAMPLER},
    _unknown_scale: {Route.PAPER},
    _structured_covariance: {Route.PAPER, Route.SAMPLER},
    _prior_not_conjugate: {Route.PAPER},
}


def obstacle(route: Route, case: Case) -> str | None:
    """Why the route cannot take the model, if it cannot."""
    return next(filter(None, (test(route, case) for test, routes in _LIMITS.items() if route in routes)), None)


def require(route: Route, case: Case) -> None:
    """Refuse a model that the route cannot take."""
    if (reason := obstacle(route, case)) is not None:
        raise VbglmmError(reason)
