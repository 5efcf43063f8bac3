"""The response distributions. Their compiled log-likelihoods are in `kernels`."""

from vbglmm.errors import VbglmmError, check_choice
from vbglmm.families.base import Coefficients, Family, Form, Response
from vbglmm.families.continuous import Beta, Gamma, Gaussian
from vbglmm.families.discrete import Binomial, NegativeBinomial, Poisson

__all__ = ["Coefficients", "Family", "Form", "Response", "get_family"]

_FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "bernoulli": Binomial,
    "poisson": Poisson,
    "negativebinomial": NegativeBinomial,
    "gamma": Gamma,
    "beta": Beta,
}


def get_family(name: str, link: str | None = None) -> Family:
    """Look a family up by name, in any case since R writes `Gamma`. `link=None` gives its default link."""
    name = name.lower() if isinstance(name, str) else name
    if isinstance(name, str) and "(" in name:
        raise VbglmmError(f'Give the family and its link apart, as in family="binomial", link="probit", not {name!r}.')
    check_choice("family", name, _FAMILIES)
    family = _FAMILIES[name]
    if link is not None:
        check_choice(f"{name} link", link, family.links)
    return family(link or family.links[0])
