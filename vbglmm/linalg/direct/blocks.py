"""The solver that needs no library beyond SciPy."""

from scipy.linalg import lapack

from vbglmm._util.arrays import Floats
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.direct import kernels, supernodes
from vbglmm.linalg.direct.cholesky import (
    CholeskySolver,
    has_long_sparse_columns,
    lapack_start,
    pack_tail,
    tail_threads,
    unpack_tail,
)


class Blocks(CholeskySolver):
    """Eliminates the factors level by level, largest first, and gives the dense remainder to LAPACK."""

    def _eliminate(self, values: Floats) -> Floats:
        pattern, stop = self.pattern, lapack_start(self.pattern)
        if has_long_sparse_columns(pattern):
            starts = supernodes.supernode_starts(pattern, stop)
            is_positive = supernodes.eliminate(pattern.indptr, pattern.indices, values, starts)
        else:
            is_positive = kernels.eliminate(pattern.indptr, pattern.indices, values, stop)
        if not is_positive:
            raise NotPositiveDefiniteError
        if stop < pattern.size:
            with tail_threads(pattern):
                square, failed = lapack.dpotrf(unpack_tail(pattern, values, stop), lower=1, clean=0, overwrite_a=1)
            if failed:
                raise NotPositiveDefiniteError
            pack_tail(pattern, values, stop, square)
        return values
