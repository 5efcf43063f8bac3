"""What the decorators ask of Numba."""

import sys

import numpy as np
import pytest
from numba.core.caching import NullCache

from vbglmm._jit.compiling import bare_kernel, kernel, subroutine
from vbglmm._jit.references import optimise_for_size
from vbglmm._util.stack import with_stack_room


def test_a_subroutine_is_compiled_once_for_all_its_constants():
    @subroutine
    def shifted(x, by):
        return x + by

    caller = bare_kernel(lambda x: shifted(x, 1) * shifted(x, 2))
    caller._cache = NullCache()  # or a second run would compile nothing
    assert caller(3.0) == 20.0
    assert len(shifted.signatures) == 1


def test_a_branch_behind_an_argument_of_none_is_not_compiled():
    """The smaller form of the sweep relies on this."""

    @subroutine
    def doubled(x):
        return 2.0 * x

    caller = bare_kernel(lambda x, rare: doubled(x) if rare is not None and x > 0.0 else x)
    caller._cache = NullCache()
    assert caller(3.0, None) == 3.0
    assert not doubled.signatures
    assert caller(3.0, True) == 6.0


def test_a_function_can_ask_to_be_optimised_for_size():
    @bare_kernel
    def halved(x):
        optimise_for_size()
        return 0.5 * x

    halved._cache = NullCache()
    assert halved(3.0) == 1.5
    assert "optsize" in halved.inspect_llvm(halved.signatures[0])


def test_calls_with_stack_room_map_no_memory_at_any_depth():
    resource = pytest.importorskip("resource")

    def faults_at(depth):
        if depth:
            return faults_at(depth - 1)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(500):
            (lambda: None)()
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    assert max(with_stack_room(faults_at)(depth) for depth in range(600)) < 250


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
