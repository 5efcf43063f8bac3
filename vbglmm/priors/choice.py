"""A user's choice of priors."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from vbglmm.errors import VbglmmError
from vbglmm.priors.distributions import LKJ, Beta, Distribution, Fixed, ForCoefficient, HalfNormal, Normal, Positive

_Kind = TypeVar("_Kind", bound=Distribution)
_EXAMPLES = {
    ForCoefficient: "Normal, Student or Fixed",
    Normal: "Normal",
    LKJ: "LKJ",
    Beta: "Beta",
    Positive: "HalfT, HalfNormal, LogNormal or Gamma",
}
FIXED_EFFECTS = "fixef"  # the class of the fixed effects but the intercept


@dataclass(frozen=True, init=False)
class Priors:
    """The default priors, with some replaced by parameter name.

        Priors({"age": Normal(0, 0.1), "sd(Intercept|id)": HalfNormal(1), "cor(Intercept,age|id)": LKJ(2)})

    A prior is on the parameter as the summary reports it, so one named "Intercept" is on the value where every
    column is zero. The other fixed effects keep their default given the named ones. An LKJ prior covers the whole
    matrix that holds the named correlation.

    A name may also be that of a class: "fixef" for the fixed effects but the intercept, or else the part of a name
    before its bracket, such as "sd", "cor" or "zero". A parameter's own name wins over its class.
    """

    overrides: Mapping[str, Distribution]
    tau: float | None
    is_by_column: bool

    def __init__(self, overrides: Mapping[str, Distribution] | None = None) -> None:
        if overrides is not None and not isinstance(overrides, Mapping):
            raise VbglmmError(f"Priors takes a dict from parameter names to distributions, not {overrides!r}.")
        for name, prior in (overrides or {}).items():
            if not isinstance(prior, Distribution):
                raise VbglmmError(
                    f"The prior for {name!r} is {prior!r}. Give a distribution from vbglmm.priors, like Normal(0, 1)."
                )
        object.__setattr__(self, "overrides", dict(overrides or {}))
        object.__setattr__(self, "tau", None)
        object.__setattr__(self, "is_by_column", False)

    @classmethod
    def by_column(cls, overrides: Mapping[str, Distribution] | None = None) -> "Priors":
        """An independent prior for each column, scaled by that column's SD. These were the defaults of 0.1.0.

        They depend on how the model is coded, and can overrule the data where columns are nearly collinear.
        """
        priors = cls(overrides)
        object.__setattr__(priors, "is_by_column", True)
        return priors

    @classmethod
    def wishart(cls, tau: float = 1000.0, *, overrides: Mapping[str, Distribution] | None = None) -> "Priors":
        """The priors of Nott, Tran, Kuk and Kohn: β ~ N(0, tau I), and Wishart(u + 1, tau I) for each u x u precision.

        They ignore the data's units. `overrides` may replace the priors of fixed effects and of the family's scale.
        """
        try:
            tau = HalfNormal(tau).scale
        except VbglmmError:
            raise VbglmmError(f"tau must be a positive, finite number, not {tau!r}.") from None
        priors = cls.by_column(overrides)
        object.__setattr__(priors, "tau", tau)
        return priors


def classes_of(slopes: Iterable[str], others: Iterable[str]) -> dict[str, list[str]]:
    """The members of each class, given the names of the fixed effects but the intercept, and of all the rest."""
    classes = {FIXED_EFFECTS: list(slopes)}
    for name in others:
        prefix, bracket, _ = name.partition("(")
        if bracket:
            classes.setdefault(prefix, []).append(name)
    return {name: members for name, members in classes.items() if members}


def with_members(priors: Priors, classes: Mapping[str, list[str]]) -> Priors:
    """The same priors, with each of these `classes` replaced by its members."""
    given = priors.overrides
    by_class = {member: prior for name, prior in given.items() for member in classes.get(name, ())}
    by_name = {name: prior for name, prior in given.items() if name not in classes}
    spelt_out = copy.copy(priors)
    object.__setattr__(spelt_out, "overrides", by_class | by_name)
    return spelt_out


def held_values(priors: Priors, fixed_names: Iterable[str]) -> dict[str, float]:
    """Those of the parameters in θ that are `Fixed`, by name."""
    in_beta = set(fixed_names)
    given = ((name, prior) for name, prior in priors.overrides.items() if name not in in_beta)
    return {name: prior.value for name, prior in given if isinstance(prior, Fixed)}


def coefficient_priors(priors: Priors, names: Iterable[str]) -> dict[int, ForCoefficient]:
    """The priors that the user gave any of some coefficients, by their places."""
    found = (named_prior(priors, name, ForCoefficient) for name in names)  # type: ignore[type-abstract]
    return {place: prior for place, prior in enumerate(found) if prior is not None}


def named_prior(priors: Priors, name: str, kind: type[_Kind]) -> _Kind | None:
    """The prior that the user gave a parameter, if any. It must be of this kind.

    A scale or a correlation that is `Fixed` has none here: the model holds it, whatever its place in θ.
    """
    prior = priors.overrides.get(name)
    if isinstance(prior, Fixed) and kind in (Positive, LKJ, Beta):
        return None
    if prior is not None and not isinstance(prior, kind):
        raise VbglmmError(f"The prior for {name!r} must be {_EXAMPLES[kind]}, not {prior!r}.")
    return prior
