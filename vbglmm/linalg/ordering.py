"""An order of elimination that causes little fill, for unknowns that a prior ties to one another."""

import math

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Integers
from vbglmm.linalg.direct import cholmod

_CROWDED = 10.0  # times √nodes. As in AMD, a node with more neighbours goes last, since it would only slow the search


def elimination_order(graph: sparse.sparray) -> Integers:
    """The nodes of a symmetric graph in CHOLMOD's order where it is installed, and otherwise in SuperLU's."""
    size = graph.shape[0]
    pattern = sparse.csc_array(graph.astype(bool) + sparse.eye_array(size, dtype=bool), dtype=float)
    is_crowded = np.diff(pattern.indptr) > min(_CROWDED * math.sqrt(size), size - 1)
    rest = np.flatnonzero(~is_crowded)
    if len(rest) > 1:
        pattern = pattern[rest][:, rest] if is_crowded.any() else pattern
        matrix = sparse.csc_matrix((pattern.data, pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)))
        rest = rest[_by_superlu(matrix) if cholmod.obstacle() else cholmod.sparse_order(matrix)]
    return np.concatenate([rest, np.flatnonzero(is_crowded)])


def _by_superlu(matrix: sparse.csc_matrix) -> Integers:
    """SciPy gives its order only with a factorization, so this is an incomplete one that drops nearly everything."""
    from scipy.sparse.linalg import spilu  # slow to import, so not at the top

    matrix.setdiag(4.0 * matrix.shape[0])
    options = {"SymmetricMode": True}
    return np.argsort(
        spilu(matrix, 0.5, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).perm_c
    )
