"""The arguments of `fit` that turn a family into another."""

from collections.abc import Collection, Iterable

from vbglmm.errors import VbglmmError
from vbglmm.families.base import Family
from vbglmm.families.support import SURV
from vbglmm.families.wrappers.correlated import RESIDUAL, Correlated, CorrelationBlock
from vbglmm.families.wrappers.modelled import DISPERSION, Modelled
from vbglmm.priors.block import elements_of
from vbglmm.priors.coefficients import Coefficients
from vbglmm.priors.parameter import Logarithm, Parameter

FORMULAS = (DISPERSION, "zero", "hurdle")  # the arguments that are formulas, in the order of their coefficients


def with_arguments(family: Family, arguments: Collection[str], owned: Iterable[object] = ()) -> Family:
    """The family as it is with the arguments of these names, which become its `arguments`.

    `owned` is its part of θ, if that is known already.
    """
    from vbglmm.families.wrappers.known_errors import (
        KnownErrors,  # brings in Numba, which `import vbglmm` should not wait for
    )

    if family.links[0].is_linear and not family.link.is_linear:
        _check_additive(family, arguments)
    if "hurdle" in arguments and family.is_truncated:  # a hurdle truncates the counts by itself
        family = family.plain
    if "se" in arguments:
        if not (family.is_quadratic and family.is_location):
            raise VbglmmError(f"se= needs the gaussian family, and this one is {family.name}.")
        family = KnownErrors(family.link)
    if SURV in arguments:
        family = _censored(family)
    if DISPERSION in arguments:
        _check_scale(family)
    family = _with_zeros(family, arguments)
    owned = tuple(owned)
    if formulas := tuple(name for name in FORMULAS if name in arguments):
        blocks = tuple(each for each in owned if isinstance(each, Coefficients))
        family = Modelled(family.link, family, formulas, blocks)
    return _correlated(family, owned) if RESIDUAL in arguments else family


def _check_additive(family: Family, arguments: Collection[str]) -> None:
    """Refuse the arguments that need noise which is added to η, for a Gaussian with another link."""
    for name, words in (("se", "se="), (RESIDUAL, "residual="), (SURV, "A Surv() response")):
        if name in arguments:
            raise VbglmmError(
                f"{words} needs the {family.name} family's identity link, and this one is {family.link.name}."
            )


def _correlated(family: Family, owned: tuple[object, ...]) -> Family:
    if not family.plain.is_quadratic:
        raise VbglmmError(
            f"residual= needs the gaussian or the lognormal family, and this one is {family.name}. Put the structure "
            "in the formula instead, as in + ar1(time | id) or + us(0 + visit | id)."
        )
    for name in set(family.arguments) - {DISPERSION}:
        raise VbglmmError(f"residual= cannot be combined with {'a Surv() response' if name == SURV else name + '='}.")
    sigmas = tuple(each for each in owned if isinstance(each, Parameter))
    return Correlated(family.link, family, sigmas, tuple(each for each in owned if isinstance(each, CorrelationBlock)))


def has_scale(family: Family) -> bool:
    """Whether its first parameter is one that `dispersion=` can model."""
    return any(first.transform == Logarithm() for first in elements_of(family.parameters(1.0))[:1])


def _censored(family: Family) -> Family:
    from vbglmm.families.location_scale import LocationScale
    from vbglmm.families.wrappers.censored import Censored

    if "se" in family.arguments:
        raise VbglmmError("A Surv() response cannot have se=.")
    if not isinstance(family, LocationScale):
        raise VbglmmError(
            f"A Surv() response needs the weibull, lognormal, gaussian or student family, not {family.name}."
        )
    return Censored(family.link, family)


def _check_scale(family: Family) -> None:
    if "se" in family.arguments:
        raise VbglmmError("Give se= or dispersion=, not both: known standard errors leave no sigma to model.")
    if has_scale(family):
        return
    advice = ""
    if family.is_truncated:
        advice = " Use 'truncated_nbinom2' or 'truncated_nbinom1'."
    elif family.support.counts_from_zero:
        advice = " Use 'betabinomial'." if family.support.has_trials else " Use 'negativebinomial' or 'nbinom1'."
    raise VbglmmError(f"dispersion= needs a family with a scale, and the {family.name} family has none.{advice}")


def _with_zeros(family: Family, arguments: Collection[str]) -> Family:
    from vbglmm.families.wrappers.zeros import CountHurdle, Hurdle, Inflated

    support = family.support
    if "zero" in arguments and "hurdle" in arguments:
        raise VbglmmError("Give zero= or hurdle=, not both: a hurdle already sets the probability of every zero.")
    if support.has_zero_mass and (given := {"zero", "hurdle"}.intersection(arguments)):
        raise VbglmmError(
            f"The {family.name} family gives zeros a probability of its own, so it does not take {given.pop()}=. To "
            "model them apart from the other values, use hurdle= with the gamma or the beta family."
        )
    if "zero" in arguments:
        if not support.counts_from_zero:
            advice = " It has no zeros of its own, so use hurdle=." * (support.excludes_zero and not family.arguments)
            raise VbglmmError(f"zero= needs a family of counts from 0, and this one is {family.name}.{advice}")
        return Inflated(family.link, family)
    if "hurdle" not in arguments:
        return family
    if support.counts_from_zero and not support.has_trials:
        return CountHurdle(family.link, family)
    if support.excludes_zero and not family.arguments:
        return Hurdle(family.link, family)
    raise VbglmmError(
        f"hurdle= needs a family of counts with no upper limit, or of positive values, and this one is {family.name}"
        f"{''.join(f' with {name}' for name in family.arguments)}.{' Use zero=.' * support.has_trials}"
    )
