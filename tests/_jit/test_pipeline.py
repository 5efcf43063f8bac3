"""Our shorter route through Numba, against Numba's own and against Python."""

import itertools
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache

from vbglmm._jit.compiling import at, bare_kernel, kernel, subroutine


def walk(start, stop, step, seen):
    count = 0
    for value in range(start, stop, step):
        seen[count], count = value, count + 1
    return count


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_ranges_are_pythons(kind):
    compiled, seen = bare_kernel(walk), np.empty(20, np.int64)
    for bounds in itertools.product([-7, -1, 0, 1, 6], [-6, -1, 0, 1, 7], [-20, -3, -1, 1, 2, 4, 20]):
        assert seen[: compiled(*map(kind, bounds), seen)].tolist() == list(range(*bounds))
    with pytest.raises(ValueError, match="must not be zero"):
        compiled(kind(0), kind(3), kind(0), seen)


def walk_known_steps(start, stop):
    total = 0
    for value in range(stop):
        total = 3 * total + value + 1
    for value in range(start, stop):
        total = 2 * total + value
    for value in range(start, stop, 4):
        total = 5 * total + value
    for value in range(stop, start, -2):
        total = 2 * total - value
    return total


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_ranges_with_constant_steps_are_pythons(kind):
    compiled = bare_kernel(walk_known_steps)
    for bounds in itertools.product(range(-6, 7), repeat=2):
        assert compiled(*map(kind, bounds)) == walk_known_steps(*bounds)


def shuffle(cube, places, small):
    total = 0.0
    for i in range(len(places)):
        j, k = places[i], places[-1 - i]
        cube[j, k, -1] = cube[k, at(i % 4), j] * 3 + i // 2 - j % 3
        cube[0, 1][k] += cube[-2, 2, 0] > 20
        small[at(i)] = cube[1, j, k] / 4
        total += small[j] * cube.shape[1] + (i << 2) + cube[j, 0, k] ** 2
    return total


@pytest.mark.parametrize(("values", "order"), [(np.float64, "C"), (np.float32, "C"), (np.int32, "C"), (np.int64, "F")])
def test_indexing_and_arithmetic_are_numbas(values, order):
    results = []
    for compile_it in (numba.njit, kernel):
        cube, small = np.arange(60).reshape(3, 4, 5).astype(values, order), np.zeros(6, np.int16)
        results.append((compile_it(shuffle)(cube, np.array([0, -1, 2, -3, 1, -2], np.int32), small), cube, small))
    np.testing.assert_equal(*results)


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
