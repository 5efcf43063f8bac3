"""Covariance structures for the effects within a level, one to a file."""

from vbglmm.covariance.base import BlockColumns, Covariance
from vbglmm.covariance.unstructured import Unstructured

STRUCTURES: dict[str, type[Covariance]] = {structure.kind: structure for structure in (Unstructured,)}

__all__ = ["STRUCTURES", "BlockColumns", "Covariance", "Unstructured"]
