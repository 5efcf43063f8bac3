"""Splits the precision of a balanced design into small independent blocks, as an analysis of variance does into strata.

Independent levels have the same prior after any rotation among them, and so has β once its prior is whitened. Where the
design has symmetries, some rotations make the data's precision block diagonal. They are the eigenvectors of a generic
combination of products of its blocks (Murota, Kanno, Kojima and Kojima, 2010). A poor one only leaves larger blocks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm._util.matrices import invert_upper
from vbglmm.linalg.pattern import Pattern

_ROUNDING = 1e-10  # relative to a typical diagonal entry. Eigenvectors leave up to a tenth of this between blocks


@dataclass(frozen=True)
class Strata:
    """The rotated `matrix` and `border`, in the pattern's order, with the number of each unknown's block.

    β's prior precision is now the identity. Its log determinant was `log_determinant`.
    """

    matrix: Floats
    border: Floats
    blocks: Integers
    log_determinant: float


def strata_cost(pattern: Pattern) -> float:
    """Roughly the seconds that `find_strata` takes."""
    return 5e-4 + 1e-7 * pattern.size**2 + 4e-10 * pattern.size**3


def find_strata(pattern: Pattern, data: Floats, border: Floats, fixed_precision: Floats) -> Strata | None:
    """For a precision `data` on the pattern, and a vector. None if the design is plainly unbalanced."""
    size, fixed = pattern.size, pattern.fixed_span
    columns, matrix = np.repeat(np.arange(size), np.diff(pattern.indptr)), np.zeros((size + 1, size + 1))
    matrix[pattern.indices, columns] = matrix[columns, pattern.indices] = data
    matrix[size, :size] = matrix[:size, size] = border
    root = np.asarray(np.linalg.cholesky(fixed_precision), float)
    matrix = _rotated(matrix, fixed, invert_upper(root.T))
    spaces = sorted([*zip(pattern.spans, pattern.shapes, strict=True), (fixed, (len(root), 1))], key=lambda s: -s[1][0])
    generator, scales, weights = np.random.default_rng(0), np.ones(size + 1), np.zeros(size + 1)
    spaces = [(span, shape) for span, shape in spaces if shape[0]]
    for span, (levels, width) in spaces:
        scales[span] = np.tile(matrix.diagonal()[span].reshape(levels, width).mean(axis=0) + 1e-300, levels) ** 0.5
        weights[span] = np.tile(generator.uniform(1.0, 2.0, width), levels)
    matrix /= scales * scales[:, None]
    largest = max(range(len(pattern.shapes)), key=pattern.shapes.__getitem__)
    if not _has_like_levels(matrix[:-1, : fixed.start], pattern.spans[largest], pattern.shapes[largest]):
        return None
    for span, (levels, width) in spaces:
        rows = generator.uniform(1.0, 2.0, width) @ matrix[span].reshape(levels, width, -1)
        onward = rows * weights @ matrix  # reaches the spaces that this one touches only through another
        rows += onward * (np.linalg.norm(rows) / (np.linalg.norm(onward) + 1e-300))
        matrix = _rotated(matrix, span, lapack.dsyevd(rows * weights @ rows.T)[1])
        # Unequal weights from now on line up the later spaces' copies of a stratum with these.
        weights[span] = generator.uniform(1.0, 2.0, levels * width)
    is_linked = np.abs(matrix[:size, :size]) > _ROUNDING
    for number in range(len(pattern.shapes)):  # the prior links a level's effects
        unknowns = pattern.unknowns(number)
        is_linked[unknowns[:, :, None], unknowns[:, None]] = True
    matrix *= scales * scales[:, None]
    return Strata(
        matrix[:size, :size], matrix[size, :size], _components(is_linked), 2.0 * np.log(root.diagonal()).sum()
    )


def _rotated(matrix: Floats, span: slice | Integers, basis: Floats) -> Floats:
    """A symmetric matrix, with the levels of one space replaced by the columns of `basis`. It is changed in place."""
    if len(basis):
        for side in (matrix, matrix.T):
            side[span] = (basis.T @ side[span].reshape(len(basis), -1)).reshape(-1, len(matrix))
    return matrix


def _has_like_levels(on_effects: Floats, span: slice | Integers, shape: tuple[int, int]) -> bool:
    """Whether most levels of a factor overlap the others just as some other level does."""
    rows = on_effects[span].reshape(*shape, -1).sum(axis=1)
    overlaps = np.sort(np.square(rows @ rows.T).sum(axis=1))
    return bool(np.count_nonzero(np.diff(overlaps) > _ROUNDING * overlaps[1:]) < len(rows) / 3)


def _components(is_linked: Booleans) -> Integers:
    """For each vertex of a graph, the least vertex that it is connected to. SciPy's checks alone take longer."""
    labels = np.arange(len(is_linked), dtype=np.int32)
    while not np.array_equal(least := np.minimum(np.where(is_linked, labels, len(labels)).min(axis=1), labels), labels):
        labels = least[least]
    return labels
