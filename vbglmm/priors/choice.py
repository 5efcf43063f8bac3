"""A user's choice of priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from vbglmm.errors import VbglmmError
from vbglmm.priors.distributions import LKJ, Distribution, Fixed, HalfNormal, Normal, Positive

_Kind = TypeVar("_Kind", bound=Distribution)
_EXAMPLES = {Normal: "Normal", LKJ: "LKJ", Positive: "HalfT, HalfNormal, LogNormal or Gamma"}


@dataclass(frozen=True, init=False)
class Priors:
    """The default priors, with some replaced by parameter name.

        Priors({"age": Normal(0, 0.1), "sd(Intercept|id)": HalfNormal(1), "cor(Intercept,age|id)": LKJ(2)})

    A prior is on the parameter as the summary reports it, so one named "Intercept" is on the value where every
    column is zero. The other fixed effects keep their default given the named ones. An LKJ prior covers the whole
    matrix that holds the named correlation.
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


def held_values(priors: Priors) -> dict[str, float]:
    """Those of the parameters that are `Fixed`, by name."""
    return {name: prior.value for name, prior in priors.overrides.items() if isinstance(prior, Fixed)}


def named_prior(priors: Priors, name: str, kind: type[_Kind]) -> _Kind | None:
    """The prior that the user gave a parameter, if any. It must be of this kind.

    One that is `Fixed` has none here: the model holds it, whatever its place in θ.
    """
    prior = priors.overrides.get(name)
    if isinstance(prior, Fixed) and kind is not Normal:
        return None
    if prior is not None and not isinstance(prior, kind):
        raise VbglmmError(f"The prior for {name!r} must be {_EXAMPLES[kind]}, not {prior!r}.")
    return prior
