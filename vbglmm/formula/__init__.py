"""From a formula and a table to a frozen specification and the model's matrices."""

from vbglmm.formula.build import build_design
from vbglmm.formula.groups import Grouping
from vbglmm.formula.rank import ESTIMABLE
from vbglmm.formula.specification import Design, Specification
from vbglmm.formula.spelling import respell

__all__ = ["ESTIMABLE", "Design", "Grouping", "Specification", "build_design", "respell"]
