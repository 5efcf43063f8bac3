"""From a formula and a table to a frozen specification and the model's matrices.

Each part imports only from those before it: `syntax`, `data`, `functions`, `parse`, `design`, `checks`, `build`.
The rest of the package imports from here.
"""

from vbglmm.formula.build import MAX_COLUMNS, build_design, check_groups, learn_specification
from vbglmm.formula.checks.groups import twin_warnings
from vbglmm.formula.checks.visits import Visits
from vbglmm.formula.data.columns import from_arrow
from vbglmm.formula.data.partitioned import merge_orders
from vbglmm.formula.data.pedigree import pedigree
from vbglmm.formula.data.relatedness import Relatedness
from vbglmm.formula.data.table import COPY_ON_WRITE, Table, is_lazy
from vbglmm.formula.data.text import listing
from vbglmm.formula.data.values import Labels, cross, match, texts
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.frame import SHOWN_ROWS, Frame, list_rows
from vbglmm.formula.design.groups import Grouping, GroupingSpecification
from vbglmm.formula.design.layout import ColumnBlock, ColumnLayout, Term
from vbglmm.formula.design.members import MembershipSpecification
from vbglmm.formula.design.ordered import scores_of
from vbglmm.formula.design.parts import part_design, part_factors, part_specification
from vbglmm.formula.design.predictors import OFFSETS, Predictors
from vbglmm.formula.design.rank import ESTIMABLE
from vbglmm.formula.design.residual import ResidualSpecification
from vbglmm.formula.design.response import Encoding, trials_nodes, trials_of
from vbglmm.formula.design.rows import drop_rows, stack_designs, take_rows
from vbglmm.formula.design.sites import FieldSpecification, SeriesSpecification
from vbglmm.formula.design.special import MapSpecification, RelatedSpecification, SmoothSpecification
from vbglmm.formula.design.specification import Design, GroupChoice, Specification
from vbglmm.formula.parse.binding import BoundFormula, resolve
from vbglmm.formula.parse.spelling import respell
from vbglmm.formula.parse.terms import Bar, prefixed, read_formula, sides
from vbglmm.formula.syntax import Node, brief

__all__ = [
    "COPY_ON_WRITE",
    "ESTIMABLE",
    "MAX_COLUMNS",
    "OFFSETS",
    "SHOWN_ROWS",
    "Bar",
    "BoundFormula",
    "ColumnBlock",
    "ColumnLayout",
    "Covariate",
    "Design",
    "Encoding",
    "FieldSpecification",
    "Frame",
    "GroupChoice",
    "Grouping",
    "GroupingSpecification",
    "Labels",
    "MapSpecification",
    "MembershipSpecification",
    "Node",
    "Predictors",
    "RelatedSpecification",
    "Relatedness",
    "ResidualSpecification",
    "SeriesSpecification",
    "SmoothSpecification",
    "Specification",
    "Table",
    "Term",
    "Visits",
    "brief",
    "build_design",
    "check_groups",
    "cross",
    "drop_rows",
    "from_arrow",
    "is_lazy",
    "learn_specification",
    "list_rows",
    "listing",
    "match",
    "merge_orders",
    "part_design",
    "part_factors",
    "part_specification",
    "pedigree",
    "prefixed",
    "read_formula",
    "resolve",
    "respell",
    "scores_of",
    "sides",
    "stack_designs",
    "take_rows",
    "texts",
    "trials_nodes",
    "trials_of",
    "twin_warnings",
]
