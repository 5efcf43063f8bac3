"""What the decorators ask of Numba."""

import sys

import numpy as np
from numba.core.caching import NullCache

from vbglmm._jit.compiling import bare_kernel, kernel, subroutine


def test_a_subroutine_is_compiled_once_for_all_its_constants():
    @subroutine
    def shifted(x, by):
        return x + by

    caller = bare_kernel(lambda x: shifted(x, 1) * shifted(x, 2))
    caller._cache = NullCache()  # or a second run would compile nothing
    assert caller(3.0) == 20.0
    assert len(shifted.signatures) == 1


def test_a_kernel_frees_what_it_allocates_and_holds_nothing_else():
    @kernel
    def grow(given):
        for _ in range(3):
            larger = np.empty(len(given) + 1)
            for place in range(len(larger)):
                larger[place] = given[place - 1]
            given = larger
        return given

    given = np.arange(2.0)
    grow(given)
    before = sys.getrefcount(given)
    grown = grow(given)
    assert grown.tolist() == [1.0, 1.0, 1.0, 0.0, 1.0]
    assert (sys.getrefcount(given), grown.base.refcount) == (before, 1)
