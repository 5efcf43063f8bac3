"""Covariance structures within a level, and precisions among levels, one to a file."""

from vbglmm.covariance.areas import Areas
from vbglmm.covariance.autoregressive import Series
from vbglmm.covariance.base import BlockColumns, Covariance
from vbglmm.covariance.compound import Compound
from vbglmm.covariance.field import Field
from vbglmm.covariance.isotropic import Isotropic
from vbglmm.covariance.known import KnownPrecision
from vbglmm.covariance.levels import Extensible, LevelPrecision
from vbglmm.covariance.memberships import Memberships
from vbglmm.covariance.unstructured import Unstructured

STRUCTURES: dict[str, type[Covariance]] = {
    Unstructured.kind: Unstructured,
    Compound.kind: Compound,
    Isotropic.kind: Isotropic,
}
LEVEL_PRECISIONS: dict[str, type[LevelPrecision]] = {
    Series.kind: Series,
    KnownPrecision.kind: KnownPrecision,
    Field.kind: Field,
    Areas.kind: Areas,
    Memberships.kind: Memberships,
}

__all__ = [
    "LEVEL_PRECISIONS",
    "STRUCTURES",
    "Areas",
    "BlockColumns",
    "Compound",
    "Covariance",
    "Extensible",
    "Field",
    "Isotropic",
    "KnownPrecision",
    "LevelPrecision",
    "Memberships",
    "Series",
    "Unstructured",
]
