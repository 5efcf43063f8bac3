"""The families of counts that cannot be zero, under glmmTMB's names."""

from dataclasses import dataclass, field

from vbglmm.families.base import Family
from vbglmm.families.distributions.nbinom1 import LinearNegativeBinomial
from vbglmm.families.distributions.negative_binomial import NegativeBinomial
from vbglmm.families.distributions.poisson import Poisson
from vbglmm.families.links import LOG
from vbglmm.families.wrappers.truncated import Truncated


@dataclass(frozen=True)
class TruncatedPoisson(Truncated):
    """A Poisson count, given that it is positive."""

    name = "truncated_poisson"
    inner: Family = field(default=Poisson(LOG))


@dataclass(frozen=True)
class TruncatedLinearNegativeBinomial(Truncated):
    """An nbinom1 count, given that it is positive."""

    name = "truncated_nbinom1"
    inner: Family = field(default=LinearNegativeBinomial(LOG))


@dataclass(frozen=True)
class TruncatedNegativeBinomial(Truncated):
    """A negative binomial count, given that it is positive."""

    name = "truncated_nbinom2"
    synonyms = ("truncatednegativebinomial", "truncatednegbinomial")
    inner: Family = field(default=NegativeBinomial(LOG))
