"""Covariance structures within a level, and precisions among levels, one to a file."""

from vbglmm.covariance.autoregressive import Autoregressive, Series
from vbglmm.covariance.base import BlockColumns, Covariance
from vbglmm.covariance.compound import Compound
from vbglmm.covariance.isotropic import Isotropic
from vbglmm.covariance.known import KnownPrecision
from vbglmm.covariance.levels import LevelPrecision
from vbglmm.covariance.unstructured import Unstructured

STRUCTURES: dict[str, type[Covariance]] = {
    Unstructured.kind: Unstructured,
    Compound.kind: Compound,
    Isotropic.kind: Isotropic,
    Autoregressive.kind: Autoregressive,
}
LEVEL_PRECISIONS: dict[str, type[LevelPrecision]] = {Series.kind: Series, KnownPrecision.kind: KnownPrecision}

__all__ = [
    "LEVEL_PRECISIONS",
    "STRUCTURES",
    "Autoregressive",
    "BlockColumns",
    "Compound",
    "Covariance",
    "Isotropic",
    "KnownPrecision",
    "LevelPrecision",
    "Series",
    "Unstructured",
]
