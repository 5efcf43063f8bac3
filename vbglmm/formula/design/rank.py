"""Finding the columns of a model matrix that add nothing to those before them, whatever their units and origins.

Cross-products settle most matrices in one pass. They lose half the digits, though, so they cannot tell x = 10⁹ + noise
from a constant. A doubtful column is therefore replaced by its residual from the earlier ones, computed row by row, and
the cross-products are taken again.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy import linalg, sparse

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.formula.data.text import listing
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.layout import ColumnLayout
from vbglmm.formula.design.matrix import all_columns, dense, model_matrix, slices

ESTIMABLE = 1e-6  # the largest departure that is put down to rounding
_RESOLVED = 1e-8  # a smaller share of a column's sum of squares cannot be trusted from cross-products
_TOLERANCE = 1e-7  # lme4's, but relative to the column's spread and not to its distance from zero
_ROUNDING = 16 * np.finfo(float).eps
_PASSES = 8


def drop_redundant(layout: ColumnLayout, map_partitions: MapPartitions) -> ColumnLayout:
    """The layout without each column that is zero, or is a combination of earlier columns."""
    if all(not block.parts for block in layout.blocks):
        return layout
    gram = np.sum(map_partitions(lambda frame: _cross_products(model_matrix(frame, layout))), axis=0)
    norms = np.sqrt(np.diag(gram))
    if not np.isfinite(norms).all():
        raise DataError(f"{listing(np.array(layout.names)[~np.isfinite(norms)].tolist())} is too large to be squared.")
    active = np.flatnonzero(norms > 0.0).tolist()
    independent = _is_well_conditioned(gram[np.ix_(active, active)] / norms[active] / norms[active, None])
    if independent and len(active) == layout.size:
        return layout
    ranges, basis = _ranges(layout, map_partitions), np.eye(layout.size)
    if not independent:
        shares = {part: min(np.ptp(ends) / max(np.abs(ends).max(), 1e-300), 1.0) for part, ends in ranges.items()}
        active = _sift(layout, map_partitions, gram, active, norms * _by_column(layout, shares), basis)
    dropped = np.setdiff1d(np.arange(layout.size), active).tolist()
    if not dropped:
        return layout
    combinations = basis[:, dropped]
    combinations[np.abs(combinations) * norms[:, None] < _ROUNDING * norms[dropped]] = 0.0  # keeps them sparse
    layout = replace(layout, dropped=tuple(dropped))
    return replace(layout, null_space=_scale_null_space(layout, map_partitions, ranges, sparse.csr_array(combinations)))


def recover_null_space(layout: ColumnLayout, frame: Frame) -> ColumnLayout:
    """A saved layout that lacks its null space, with that found again from the fitted rows."""
    if not layout.dropped or layout.null_space is not None:
        return layout
    found = drop_redundant(ColumnLayout(layout.blocks), lambda summarise: [summarise(frame)])
    return found if found.dropped == layout.dropped else layout


def _cross_products(matrix: sparse.csr_array) -> Floats:
    rows, size = matrix.shape
    with np.errstate(over="ignore", invalid="ignore"):
        if matrix.nnz == rows * size or rows * size < 1 << 18:
            array = dense(matrix)
            return array.T @ array
        total = np.zeros((size, size))
        mostly_zero = 12 * matrix.nnz < rows * size
        for run in slices(rows, 1 if mostly_zero else size // 8):
            part = matrix[run] if mostly_zero else matrix[run].toarray()
            total += (part.T @ part).toarray() if mostly_zero else part.T @ part
    return total


def _is_well_conditioned(correlation: Floats) -> bool:
    """Whether each column has a resolved part outside the span of all the others."""
    if not len(correlation):
        return True
    factor, failed = linalg.lapack.dpotrf(correlation, lower=True)
    return not failed and bool(np.diag(linalg.lapack.dpotri(factor, lower=True)[0]).max() < 1.0 / _RESOLVED)


def _sift(
    layout: ColumnLayout,
    map_partitions: MapPartitions,
    original: Floats,
    active: list[int],
    spreads: Floats,
    basis: Floats,
) -> list[int]:
    """The columns to keep. `spreads` are roughly the norms that they would have if their variables were centred.

    `basis` starts as the identity. Column j of X @ basis becomes X's own less a combination of earlier ones.
    """
    norms, gram = np.sqrt(np.diag(original)), original
    changed: list[int] = []
    for _ in range(_PASSES):
        floors = np.maximum(_TOLERANCE * spreads, _ROUNDING * (norms @ np.abs(basis)))
        accepted, doubtful = _eliminate(gram, active, floors, basis)
        if not doubtful:
            break
        active, changed = sorted(accepted + doubtful), sorted({*changed, *doubtful})
        parts = map_partitions(partial(_residual_products, layout=layout, combinations=basis[:, changed]))
        gram = original.copy()
        gram[:, changed] = sum(part[0] for part in parts)
        gram[changed, :] = gram[:, changed].T
        gram[np.ix_(changed, changed)] = sum(part[1] for part in parts)
    return accepted


def _eliminate(gram: Floats, active: list[int], floors: Floats, basis: Floats) -> tuple[list[int], list[int]]:
    """Sort columns into accepted and doubtful, leave out the redundant, and update `basis` for all but the first.

    Row k of `whiten` combines the accepted columns into the k-th of an orthonormal set.
    """
    accepted: list[int] = []
    doubtful: list[int] = []
    whiten, norms = np.zeros((len(active), len(active))), np.sqrt(np.diag(gram))
    for position in active:
        count = len(accepted)
        along = whiten[:count, :count] @ gram[position, accepted]
        slopes = along @ whiten[:count, :count]
        rest = max(gram[position, position] - along @ along, 0.0)
        noise = 1e-13 * (norms[position] + np.abs(slopes) @ norms[accepted]) ** 2
        redundant = min(rest + noise, gram[position, position]) <= floors[position] ** 2
        if not redundant and rest > max(_RESOLVED * gram[position, position], 100 * noise):
            whiten[count, : count + 1] = np.append(-slopes, 1.0) / np.sqrt(rest)
            accepted.append(position)
        else:
            basis[:, position] -= basis[:, accepted] @ slopes
            doubtful += [position] * (not redundant)
    return accepted, doubtful


def _ranges(layout: ColumnLayout, map_partitions: MapPartitions) -> dict[Covariate, Floats]:
    """The least and the greatest value of each column of each numeric variable, (2, columns)."""
    numeric = list(dict.fromkeys(part for block in layout.blocks for part, _ in block.parts if part.levels is None))
    found = map_partitions(lambda frame: [[(own := part.read(frame)).min(axis=0), own.max(axis=0)] for part in numeric])
    return {
        part: np.array([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))])
        for part, ends in zip(numeric, zip(*found, strict=True), strict=True)
    }


def _by_column(layout: ColumnLayout, values: Mapping[Covariate, Floats | float]) -> Floats:
    """For each column, the product of its variables' values. A factor counts as 1."""
    blocks = (
        [np.broadcast_to(values.get(part, 1.0), part.size(reduced)) for part, reduced in reversed(block.parts)]
        for block in layout.blocks
    )
    return np.concatenate([np.ravel(reduce(np.multiply.outer, parts, np.ones(1))) for parts in blocks])


def _scale_null_space(
    layout: ColumnLayout,
    map_partitions: MapPartitions,
    ranges: Mapping[Covariate, Floats],
    combinations: sparse.csr_array,
) -> sparse.csr_array:
    """The combinations in units of each dropped column's range, so that neither units nor origins matter.

    A unit is widened where rounding, or a fitted row's own residual, would come within a tenth of `ESTIMABLE`.
    """
    sizes = {part: np.abs(ends).max(axis=0) for part, ends in ranges.items()}
    widths = {
        part: np.where(high > low, high - low, np.where(low == 0.0, 1.0, np.minimum(np.abs(low), 1.0)))
        for part, (low, high) in ranges.items()
    }
    residuals = map_partitions(
        lambda frame: abs(all_columns(frame, layout) @ combinations).max(axis=0).toarray().ravel()
    )
    noise = np.maximum(np.max(residuals, axis=0), _ROUNDING * (_by_column(layout, sizes) @ abs(combinations)))
    units = np.maximum(_by_column(layout, widths)[list(layout.dropped)], 10 * noise / ESTIMABLE)
    return sparse.csr_array(combinations.multiply(1.0 / units))


def _residual_products(frame: Frame, layout: ColumnLayout, combinations: Floats) -> tuple[Floats, Floats]:
    """XᵀR and RᵀR for R = X @ combinations."""
    matrix, count = model_matrix(frame, layout), combinations.shape[1]
    mixed, own = np.zeros(combinations.shape), np.zeros((count, count))
    for run in slices(frame.count, count):
        part = matrix[run]
        residuals = part @ combinations
        mixed += part.T @ residuals
        own += residuals.T @ residuals
    return mixed, own
