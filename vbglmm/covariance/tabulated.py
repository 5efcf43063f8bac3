"""A precision that is dear to compute, but smooth in its one parameter, and so is interpolated from a table.

The table's *nodes* are evenly spaced in θ, and each is computed when it is first needed. A polynomial through the
nearest nodes gives the precision at any θ. That is linear in the nodes' matrices, so each quadratic form is
interpolated like a single number, and the cancellation in an ill-conditioned precision does no harm.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers

STENCIL = 6  # the nodes that each polynomial passes through
# The spacing of the nodes for so many levels. The log determinant then errs by under 0.01, and since its error goes as
# the levels times the spacing to the power of the stencil, that fixes the spacing for more levels.
_SPACING, _LEVELS = 0.2, 300
_KEPT_FLOATS = 40_000_000  # in the nodes that are kept: 320 MB
_FEWEST_KEPT = 2 * STENCIL


class Node(NamedTuple):
    """A precision's `values` over the geometric mean of its eigenvalues, whose log is `log_scale`.

    What is left of it then changes slowly with θ, and is easier to interpolate.
    """

    values: Floats
    log_scale: float


def lagrange(positions: Floats, stencil: int = STENCIL) -> tuple[Integers, Floats]:
    """The whole numbers that are near some positions, (K,), and the weights that interpolate from those, (K, N)."""
    offsets = np.arange(1 - stencil // 2, 1 + stencil // 2)
    near = np.floor(positions).astype(np.int64) + offsets[:, None]
    weights = np.ones(near.shape)
    for number, offset in enumerate(offsets):
        others = offsets != offset
        weights[number] = np.prod((positions - near[others]) / (offset - offsets[others, None]), axis=0)
    nodes, places = np.unique(near, return_inverse=True)
    mixing = np.zeros((len(nodes), len(positions)))
    mixing[places.reshape(near.shape), np.arange(len(positions))] = weights
    return nodes, mixing


class Table:
    """Of a precision among so many `levels`. Node k is at θ = `origin` + k × `spacing`.

    `compute` gives its values and its log determinant at one θ.
    """

    def __init__(self, compute: Callable[[float], tuple[Floats, float]], levels: int, origin: float) -> None:
        self._compute = compute
        self.levels = levels
        self.origin = origin
        self.spacing = _SPACING * min(_LEVELS / levels, 1.0) ** (1.0 / STENCIL)
        self._kept: dict[int, Node] = {}
        self._lock = threading.Lock()

    def position(self, theta: Floats) -> Floats:
        """Where some values of θ lie among the nodes."""
        return (theta - self.origin) / self.spacing

    def node(self, number: int) -> Node:
        with self._lock:
            node = self._kept.pop(number, None)
        if node is None:
            values, log_determinant = self._compute(self.origin + number * self.spacing)
            log_scale = log_determinant / self.levels
            node = Node(values * np.exp(-log_scale), log_scale)
        with self._lock:
            self._kept[number] = node  # last, so that the first is the one longest out of use
            if len(self._kept) > max(_KEPT_FLOATS // len(node.values), _FEWEST_KEPT):
                del self._kept[next(iter(self._kept))]
        return node

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """The precision's values, (N, entries), and its log determinant, (N,), at N values of θ."""
        numbers, mixing = lagrange(self.position(theta))
        values, log_scales = zip(*map(self.node, numbers.tolist()), strict=True)
        log_scale = np.array(log_scales) @ mixing
        return (mixing * np.exp(log_scale)).T @ np.array(values), self.levels * log_scale
