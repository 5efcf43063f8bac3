"""The response distributions. Their compiled log-likelihoods are in `kernels`."""

import re

from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.families.base import Coefficients, Family, Form, Response
from vbglmm.families.continuous import Beta, GammaFamily, GaussianFamily
from vbglmm.families.discrete import Binomial, NegativeBinomial, Poisson

__all__ = ["Coefficients", "Family", "Form", "Response", "get_family"]

_FAMILIES: dict[str, type[Family]] = {
    "gaussian": GaussianFamily,
    "binomial": Binomial,
    "bernoulli": Binomial,
    "poisson": Poisson,
    "negativebinomial": NegativeBinomial,
    "gamma": GammaFamily,
    "beta": Beta,
}

# The spellings of R, MASS, glmmTMB, mgcv, brms and statsmodels, in lower case and without dots, dashes or spaces.
_SYNONYMS = {
    "normal": "gaussian",
    **dict.fromkeys(("nbinom2", "nbinom", "negbinomial", "negbinom", "negbin", "nb", "nb2"), "negativebinomial"),
    **dict.fromkeys(("betafamily", "betar"), "beta"),
}
_NOT_BUILT = {
    **dict.fromkeys(
        ("quasipoisson", "nbinom1", "nbinom12", "nb1", "genpois", "compois", "compoisson"),
        " For overdispersed counts there is 'negativebinomial', whose variance is quadratic in the mean.",
    ),
    **dict.fromkeys(
        ("quasibinomial", "betabinomial"),
        " For overdispersion, use 'binomial' with a grouping factor that numbers the rows.",
    ),
    "lognormal": " Model log(y) with the 'gaussian' family.",
    **dict.fromkeys(("inversegaussian", "exponential", "weibull"), " For positive values there is 'gamma'."),
    **dict.fromkeys(("tweedie", "tw", "quasi", "ordbeta", "skewnormal", "bell", "geometric", "vonmises"), ""),
    **dict.fromkeys(("multinomial", "categorical", "cumulative", "student", "studentt", "tfamily", "t"), ""),
}
_MIXTURES = ("truncated", "zeroinflated", "zeroone", "hurdle", "zi")
_R_LINKS = ("identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2")
_CALL = re.compile(r"\s*(?:\w+::)?(?P<name>[^()]*?)\s*(?:\((?P<arguments>.*)\))?\s*", re.DOTALL)
_LINK = re.compile(r"""\s*(?:link\s*=\s*)?(["']?)(?P<link>[a-zA-Z]\w*|1/mu\^2)\1\s*""")


def get_family(name: str, link: str | None = None) -> Family:
    """Look a family up by name, or as R writes it: "binomial(link = 'probit')". `link=None` gives its default link."""
    call = _CALL.fullmatch(name) if isinstance(name, str) else None
    if call:
        name = _own_name(call["name"])
    check_choice("family", name, _FAMILIES)
    family = _FAMILIES[name]
    if call and call["arguments"] is not None:
        link = _link_in_call(name, call["arguments"], link)
    if link in _R_LINKS and link not in family.links:
        raise VbglmmError(f"vbglmm does not have the {name} link {link!r}. The choices are: {', '.join(family.links)}.")
    if link is not None:
        check_choice(f"{name} link", link, family.links)
    return family(link or family.links[0])


def _own_name(typed: str) -> str:
    """The name in `_FAMILIES` that a spelling stands for, or the spelling itself if it is unknown."""
    key = re.sub(r"[-._ ]", "", typed.lower())
    key = _SYNONYMS.get(key, key)
    if own := next((name for name in _FAMILIES if name.replace("_", "") == key), None):
        return own
    if key in _NOT_BUILT or key.startswith(_MIXTURES):
        raise VbglmmError(
            f"vbglmm does not have the family {typed!r}.{_NOT_BUILT.get(key, '')} Its families are: "
            f"{', '.join(_FAMILIES)}."
        )
    return typed


def _link_in_call(name: str, arguments: str, link: str | None) -> str | None:
    """The link of a family that is written as a call."""
    if not arguments.strip():
        if name == "gamma" and link is None:
            warn("In R, Gamma() has the inverse link, and here it has the log link. Write Gamma(link='log') to say so.")
        return link
    found = _LINK.fullmatch(arguments)
    if not found:
        raise VbglmmError(
            f"A family takes only its link, not {arguments!r}: any dispersion is estimated. Write family={name!r}."
        )
    if link not in (None, found["link"]):
        raise VbglmmError(f"The family has the link {found['link']!r}, and link= is {link!r}. Give only one.")
    return found["link"]
