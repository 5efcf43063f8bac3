"""CHOLMOD through scikit-sparse, whose versions 0.4 and 0.5 have different interfaces. The only home of either."""

import ctypes
import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Integers
from vbglmm.linalg.base import NotPositiveDefiniteError

Mode = Literal["simplicial", "supernodal"]
Ordering = Literal["natural", "default"]


class Analysis(ABC):
    """CHOLMOD's symbolic analysis of a symmetric pattern. It eliminates the unknowns in the sequence `order`."""

    order: Integers

    @abstractmethod
    def __init__(self, matrix: sparse.csc_matrix, mode: Mode, ordering: Ordering) -> None:
        """Analyse the pattern of the lower triangle of `matrix`."""

    def root(self, matrix: sparse.csc_matrix) -> sparse.csc_matrix:
        """The Cholesky root of a matrix with the analysed pattern. Raises `NotPositiveDefiniteError`.

        Every entry of the root's pattern is stored, even if it is zero. Supernodes may be padded with further zeros.
        """
        try:
            return self._root(matrix)
        except _library().CholmodNotPositiveDefiniteError:
            raise NotPositiveDefiniteError from None

    @abstractmethod
    def _root(self, matrix: sparse.csc_matrix) -> sparse.csc_matrix:
        """As `root`, but raising scikit-sparse's own errors."""


class _Version04(Analysis):
    def __init__(self, matrix: sparse.csc_matrix, mode: Mode, ordering: Ordering) -> None:
        self._factor = _library().analyze(matrix, mode=mode, ordering_method=ordering)
        self.order = np.array(self._factor.P())

    def _root(self, matrix: sparse.csc_matrix) -> sparse.csc_matrix:
        self._factor.cholesky_inplace(matrix)
        return self._factor.L()


class _Version05(Analysis):
    def __init__(self, matrix: sparse.csc_matrix, mode: Mode, ordering: Ordering) -> None:
        self._symbolic = _library().CholeskyFactor(matrix, lower=True, order=ordering, supernodal_mode=mode)
        self.order = self._symbolic.get_perm()

    def _root(self, matrix: sparse.csc_matrix) -> sparse.csc_matrix:
        # A factor loses its supernodes once it is read, and would be many times slower from then on.
        numeric = self._symbolic.copy()
        with _without_printing():
            numeric.factorize(matrix)
        root = numeric.factor.copy()  # `get_factor` and `L` would drop the stored zeros
        # In 0.5.0 a factor and its view keep each other alive for ever. This changes nothing, but forgets the view.
        numeric.change_factor("LL")
        return root


_printer_lock = threading.Lock()


@contextmanager
def _without_printing() -> Iterator[None]:
    """Keep CHOLMOD from printing that a matrix is not positive definite, which 0.5 has no option for.

    A search meets such matrices and steps back, so they are no news to the user. SuiteSparse has one printing function
    for the whole process, hence the lock.
    """
    configuration = _printer_configuration()
    if configuration is None:
        yield
        return
    with _printer_lock:
        printer = configuration.SuiteSparse_config_printf_func_get()
        configuration.SuiteSparse_config_printf_func_set(None)
        try:
            yield
        finally:
            configuration.SuiteSparse_config_printf_func_set(printer)


@functools.cache
def _printer_configuration() -> ctypes.CDLL | None:
    """SuiteSparse's accessors of its printing function, if they can be reached through the module that links them."""
    try:
        linked = ctypes.CDLL(_library().__file__)
        linked.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
        linked.SuiteSparse_config_printf_func_set.argtypes = [ctypes.c_void_p]
    except (OSError, AttributeError):
        return None
    return linked


def _library() -> Any:
    """The module `sksparse.cholmod`, which is optional and so is not imported at the top."""
    from sksparse import cholmod

    return cholmod


def find_adapter() -> type[Analysis] | None:
    """The class that suits the installed scikit-sparse, if either does. Raises whatever importing it raises."""
    library = _library()
    if hasattr(getattr(library, "Factor", None), "cholesky_inplace"):
        return _Version04
    needed = ("get_perm", "copy", "factorize", "factor", "change_factor")
    if all(hasattr(getattr(library, "CholeskyFactor", None), name) for name in needed):
        return _Version05
    return None


def analyse_pattern(matrix: sparse.csc_matrix, mode: Mode, ordering: Ordering) -> Analysis:
    """Analyse the lower triangle of `matrix`. Call it only where `find_adapter` finds one."""
    adapter = find_adapter()
    assert adapter is not None
    return adapter(matrix, mode, ordering)
