"""The solver that needs no library beyond SciPy."""

from scipy.linalg import lapack

from vbglmm._util.arrays import Floats
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.direct import kernels
from vbglmm.linalg.direct.cholesky import CholeskySolver, lapack_start, pack_tail, tail_threads, unpack_tail


class Blocks(CholeskySolver):
    """Eliminates the factors level by level, largest first, and gives the dense remainder to LAPACK."""

    def _eliminate(self, values: Floats) -> Floats:
        pattern, stop = self.pattern, lapack_start(self.pattern)
        if not kernels.eliminate(pattern.indptr, pattern.indices, values, stop):
            raise NotPositiveDefiniteError
        if stop < pattern.size:
            with tail_threads(pattern):
                square, failed = lapack.dpotrf(unpack_tail(pattern, values, stop), lower=1, clean=0, overwrite_a=1)
            if failed:
                raise NotPositiveDefiniteError
            pack_tail(pattern, values, stop, square)
        return values
