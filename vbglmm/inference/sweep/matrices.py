"""A layout's rows as SciPy matrices, for code outside the sweep."""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.inference.sweep.layout import Layout


def groups_of(layout: Layout) -> Integers:
    """Each row's group."""
    return np.repeat(np.arange(len(layout.rows.group_start) - 1), np.diff(layout.rows.group_start))


def on_lead(layout: Layout, values: Floats) -> sparse.csr_array:
    """Rows that have these (n, u) values on their own group's effects, and nothing else."""
    count, width = values.shape
    columns = (groups_of(layout)[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), columns, width * np.arange(count + 1)), (count, layout.pattern.size))


def design_matrix(layout: Layout) -> sparse.csr_array:
    """The design C = [Z X], (n, size), in the layout's order."""
    rows = layout.rows
    lead = on_lead(layout, rows.lead)
    first_members = np.repeat(rows.member_start[groups_of(layout)], np.diff(rows.row_start))  # by entry
    members = rows.members[first_members + rows.local]
    trailing = sparse.csr_array((rows.value, layout.pattern.lead_size + members, rows.row_start), lead.shape)
    return sparse.csr_array(lead + trailing)
