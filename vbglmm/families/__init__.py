"""What a family provides, and how one is looked up by name."""

import functools
import importlib
import pkgutil
import re
from collections.abc import Sequence

from vbglmm.errors import VbglmmError, check_choice, warn
from vbglmm.families.base import FAMILIES, Family, Response
from vbglmm.families.wrappers.arguments import FORMULAS, with_arguments

__all__ = ["FORMULAS", "Family", "Response", "all_families", "get_families", "get_family", "with_arguments"]

# Other packages' families, with advice. A name here is passed over once a family has it.
_NOT_BUILT = {
    **dict.fromkeys(
        ("quasipoisson", "nbinom12", "genpois", "compois", "compoisson"),
        " For overdispersed counts there are 'nbinom1' and 'negativebinomial'.",
    ),
    "quasibinomial": " For overdispersion there is 'betabinomial'.",
    "exponential": " For positive values there are 'gamma' and 'weibull'.",
    **dict.fromkeys(("quasi", "skewnormal", "bell", "geometric", "vonmises"), ""),
}
_MIXTURES = ("truncated", "zeroinflated", "zeroone", "hurdle", "zi")
_R_LINKS = ("identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2")
# R's name and default link, for the families whose default here is the log.
_R_DEFAULTS = {"gamma": ("Gamma", "inverse"), "inverse_gaussian": ("inverse.gaussian", "1/mu^2")}
_CALL = re.compile(r"\s*(?:\w+::)?(?P<name>[^()]*?)\s*(?:\((?P<arguments>.*)\))?\s*", re.DOTALL)
_LINK = re.compile(r"""\s*(?:link\s*=\s*)?(["']?)(?P<link>[a-zA-Z]\w*|1/mu\^2)\1\s*""")


def all_families() -> dict[str, type[Family]]:
    """Every family, by each of its names."""
    _import_families()
    return dict(sorted(FAMILIES.items()))


@functools.cache
def _import_families() -> None:
    """This waits until a family is wanted, since their kernels import Numba."""
    for module in pkgutil.walk_packages(__path__, f"{__name__}."):
        importlib.import_module(module.name)


def get_family(name: str, link: str | None = None) -> Family:
    """Look a family up by name, or as R writes it: "binomial(link = 'probit')". `link=None` gives its default link."""
    call = _CALL.fullmatch(name) if isinstance(name, str) else None
    if call:
        name = _own_name(call["name"])
    check_choice("family", name, all_families())
    links = {own.name: own for own in FAMILIES[name].links}
    if call and call["arguments"] is not None:
        link = _link_in_call(name, call["arguments"], link)
    if link in _R_LINKS and link not in links:
        raise VbglmmError(f"vbglmm does not have the {name} link {link!r}. The choices are: {', '.join(links)}.")
    if link is not None:
        check_choice(f"{name} link", link, links)
    kind = FAMILIES[name]
    chosen = kind.links[0] if link is None else links[link]
    if kind.has_one_kernel and chosen != kind.links[0]:
        from vbglmm.families.wrappers.relinked import relinked  # brings in Numba

        return relinked(kind(kind.links[0]), chosen)
    return kind(chosen)


def get_families(names: str | Sequence[str], link: str | None = None) -> Family | list[Family]:
    """`get_family`, or for a list of names a list of families. Each of those names its own link."""
    if not isinstance(names, list | tuple):
        return get_family(names, link)  # type: ignore[arg-type]
    if link is not None:
        raise VbglmmError("""link= is for one family. In a list, write each as in "binomial(link = 'probit')".""")
    return [get_family(name) for name in names]


def _own_name(typed: str) -> str:
    """The name that a spelling stands for, or the spelling itself if it is unknown."""
    key = re.sub(r"[-._ ]", "", typed.lower())
    for name, family in all_families().items():
        if key == name.replace("_", "") or (key in family.synonyms and name == family.name):
            return name
    if key in _NOT_BUILT or key.startswith(_MIXTURES):
        advice = _NOT_BUILT.get(key, ' For extra zeros, add zero="~ 1" or hurdle="~ 1" to a plain family.')
        if key.startswith("truncated"):
            advice = " Only counts can be truncated, and only of their zeros."
        raise VbglmmError(
            f"vbglmm does not have the family {typed!r}.{advice} Its families are: {', '.join(all_families())}."
        )
    return typed


def _link_in_call(name: str, arguments: str, link: str | None) -> str | None:
    """The link of a family that is written as a call."""
    if not arguments.strip():
        if name in _R_DEFAULTS and link is None:
            in_r, default = _R_DEFAULTS[name]
            warn(
                f"In R, {in_r}() has the {default} link, and here it has the log link. Write {in_r}(link='log') to "
                "say so."
            )
        return link
    found = _LINK.fullmatch(arguments)
    if not found:
        raise VbglmmError(
            f"A family takes only its link, not {arguments!r}: any dispersion is estimated. Write family={name!r}."
        )
    if link not in (None, found["link"]):
        raise VbglmmError(f"The family has the link {found['link']!r}, and link= is {link!r}. Give only one.")
    return found["link"]
