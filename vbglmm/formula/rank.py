"""Finding the columns of a model matrix that add nothing to those before them, whatever their units and origins.

Cross-products settle most matrices in one pass. They lose half the digits, though, so they cannot tell x = 10⁹ + noise
from a constant. A doubtful column is therefore replaced by its residual from the earlier ones, computed row by row, and
the cross-products are taken again.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.formula.frame import Frame
from vbglmm.formula.layout import Layout
from vbglmm.formula.matrix import dense, model_matrix, slices
from vbglmm.formula.survey import Survey
from vbglmm.formula.text import listing

_RESOLVED = 1e-8  # a smaller share of a column's sum of squares cannot be trusted from cross-products
_TOLERANCE = 1e-7  # lme4's, but relative to the column's spread and not to its distance from zero
_ROUNDING = 16 * np.finfo(float).eps
_PASSES = 8


def drop_redundant(layout: Layout, survey: Survey) -> Layout:
    """The layout without each column that is zero, or is a combination of earlier columns."""
    if all(not block.parts for block in layout.blocks):
        return layout
    gram = np.sum(survey(lambda frame: _cross_products(model_matrix(frame, layout))), axis=0)
    norms = np.sqrt(np.diag(gram))
    if not np.isfinite(norms).all():
        raise DataError(f"{listing(np.array(layout.names)[~np.isfinite(norms)].tolist())} is too large to be squared.")
    active = np.flatnonzero(norms > 0.0).tolist()
    if not _is_well_conditioned(gram[np.ix_(active, active)] / norms[active] / norms[active, None]):
        active = _sift(layout, survey, gram, active)
    return replace(layout, dropped=tuple(np.setdiff1d(np.arange(layout.size), active).tolist()))


def _cross_products(matrix: sparse.csr_array) -> Floats:
    rows, size = matrix.shape
    with np.errstate(over="ignore", invalid="ignore"):
        if matrix.nnz == rows * size or rows * size < 1 << 18:
            return dense(matrix).T @ dense(matrix)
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


def _sift(layout: Layout, survey: Survey, original: Floats, active: list[int]) -> list[int]:
    """The columns to keep. Column j of X @ basis is X's own less a combination of earlier ones."""
    norms, basis, gram = np.sqrt(np.diag(original)), np.eye(layout.size), original
    spreads = norms * _relative_spreads(layout, survey)
    changed: list[int] = []
    for _ in range(_PASSES):
        floors = np.maximum(_TOLERANCE * spreads, _ROUNDING * (norms @ np.abs(basis)))
        accepted, doubtful = _eliminate(gram, active, floors, basis)
        if not doubtful:
            break
        active, changed = sorted(accepted + doubtful), sorted({*changed, *doubtful})
        parts = survey(partial(_residual_products, layout=layout, combinations=basis[:, changed]))
        gram = original.copy()
        gram[:, changed] = sum(part[0] for part in parts)
        gram[changed, :] = gram[:, changed].T
        gram[np.ix_(changed, changed)] = sum(part[1] for part in parts)
    return accepted


def _eliminate(gram: Floats, active: list[int], floors: Floats, basis: Floats) -> tuple[list[int], list[int]]:
    """Sort columns into accepted and doubtful, leave out the redundant, and update `basis` for the doubtful.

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
        if min(rest + noise, gram[position, position]) <= floors[position] ** 2:
            continue
        if rest > max(_RESOLVED * gram[position, position], 100 * noise):
            whiten[count, : count + 1] = np.append(-slopes, 1.0) / np.sqrt(rest)
            accepted.append(position)
        else:
            basis[:, position] -= basis[:, accepted] @ slopes
            doubtful.append(position)
    return accepted, doubtful


def _relative_spreads(layout: Layout, survey: Survey) -> Floats:
    """For each column, roughly the share of its norm that would remain if its numeric variables were centred."""
    numeric = list(dict.fromkeys(part for block in layout.blocks for part, _ in block.parts if part.levels is None))
    ranges = np.array(survey(lambda frame: [np.quantile(part.read(frame), [0, 1]) for part in numeric]))
    shares = {}
    for position, part in enumerate(numeric):
        low, high = ranges[:, position].min(), ranges[:, position].max()
        shares[part] = min((high - low) / max(abs(low), abs(high), 1e-300), 1.0)
    products = [math.prod(shares.get(part, 1.0) for part, _ in block.parts) for block in layout.blocks]
    return np.repeat(products, [block.size for block in layout.blocks])


def _residual_products(frame: Frame, layout: Layout, combinations: Floats) -> tuple[Floats, Floats]:
    """XᵀR and RᵀR for R = X @ combinations."""
    matrix, count = model_matrix(frame, layout), combinations.shape[1]
    mixed, own = np.zeros(combinations.shape), np.zeros((count, count))
    for run in slices(frame.count, count):
        part = matrix[run]
        residuals = part @ combinations
        mixed += part.T @ residuals
        own += residuals.T @ residuals
    return mixed, own
