"""The axes on which the sampler moves the coefficients of `zero=`, `hurdle=` and `dispersion=`.

A *cell* is a distinct row of such a formula's design. One that may have no extra zeros fits every very negative logit
equally well, so its logit has a peak beside a long plateau. So has the log scale of a cell that may have no noise. The
sampler's `warp` can even that out only along an axis, and θ's own axes mix all the cells. So where the cells are few,
the sampler's elements are the predictors of some of them.
"""

from collections.abc import Collection

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.model import Model
from vbglmm.priors.coefficients import Coefficients

_MOST_CELLS = 8  # for each coefficient. A design with more has a covariate, and then no one row stands for a plateau
_INDEPENDENT = 1e-8  # the least part of a row, relative to its length, that must lie outside the span of earlier ones


class CellAxes:
    """The linear map between θ and the sampler's elements. Each is whole, (N, d), and may hold a recorder's symbols.

    `is_cell`, (d,), marks the elements that it changes.
    """

    def __init__(self, model: Model, known: Collection[int]) -> None:
        """A block with an element that is `known` keeps its own axes."""
        self._to_cells: list[tuple[slice, Floats]] = []
        self.is_cell = np.zeros(len(model.parameters.variance.names), bool)
        for block, part in model.parameters.variance.family_blocks:
            has_known = any(part.start <= place < part.stop for place in known)
            if isinstance(block, Coefficients) and not has_known:
                cells = _spanning_cells(model.response.columns[block.argument][:, :-1])
                if cells is not None:
                    self.is_cell[part] = True
                    self._to_cells.append((part, block.pull_back(np.zeros(len(cells)), cells).T))
        self._from_cells = [(part, np.asarray(np.linalg.inv(matrix), float)) for part, matrix in self._to_cells]

    def pull_back(self, slopes: Floats) -> Floats:
        """Slopes in the sampler's elements, (N, d), from slopes in θ."""
        return _transformed(slopes, [(part, matrix.T) for part, matrix in self._from_cells])

    def to_cells(self, theta: Floats) -> Floats:
        return _transformed(theta, self._to_cells)

    def from_cells(self, elements: Floats) -> Floats:
        return _transformed(elements, self._from_cells)


def _transformed(values: Floats, maps: list[tuple[slice, Floats]]) -> Floats:
    result = values.copy()
    for part, matrix in maps:
        result[:, part] = values[:, part] @ matrix
    return result


def _spanning_cells(design: Floats) -> Floats | None:
    """p independent rows of a design, (n, p), or None if it has only one cell, or too many.

    The sparsest come first. Under treatment contrasts those are the reference cell and its neighbours.
    """
    width = design.shape[1]
    cells = np.unique(design, axis=0)
    if not 1 < len(cells) <= _MOST_CELLS * width:
        return None
    chosen = []
    span = np.empty((0, width))
    for cell in cells[np.argsort(np.count_nonzero(cells, axis=1), kind="stable")]:
        outside = cell - (span @ cell) @ span
        length = np.linalg.norm(outside)
        if length > _INDEPENDENT * np.linalg.norm(cell):
            chosen.append(cell)
            span = np.vstack([span, outside / length])
    return np.array(chosen) if len(chosen) == width else None
