"""The default priors and the coordinates of the formulas `zero=`, `hurdle=` and `dispersion=`."""

from dataclasses import replace

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper, triangular_root
from vbglmm.families import Family
from vbglmm.families.wrappers.modelled import Modelled
from vbglmm.formula import Specification
from vbglmm.formula.design.layout import ColumnLayout
from vbglmm.model.fixed_priors import constant_in_span
from vbglmm.model.scales import Moments, Scales
from vbglmm.model.widening import Stretch, Widening
from vbglmm.priors.coefficients import Coefficients, widened
from vbglmm.priors.parameter import Logarithm, Parameter

_LOGIT_SD, _LOG_SCALE_SD = 2.5, 1.0  # in each orthonormal direction
_PRIOR_SHARE = 0.1  # of the prior's precision, added to the rows' mean curvature for directions that no row informs
_ROUNDING = 1e-7  # far above the error in a moment, and below one row in a million


def with_coefficients(
    family: Family, specification: Specification, scales: Scales, spread: float, widening: Widening
) -> Family:
    """The family with a block of coefficients for each of its formulas."""
    if not isinstance(family, Modelled):
        return family
    blocks = (
        _coefficients(argument, family.replaced(argument, spread), layout, scales.others[argument])
        for argument, layout in specification.others.items()
    )
    stretches = widening.predictors
    blocks = (_stretched(own, stretches[own.argument]) if own.argument in stretches else own for own in blocks)
    return replace(family, blocks=tuple(blocks))


def _stretched(block: Coefficients, stretch: Stretch) -> Coefficients:
    """The block under a wider prior, in which any level is normal like the rest.

    Orthonormal coefficients can then be in the thousands, and only the rows that are not saturated inform them. So θ
    is made orthonormal over those rows, which keeps its steps and its limits on the scale of the link. Its first
    elements still move one cell each.
    """
    assert stretch.curvature is not None
    root = widened(block.prior_root, stretch.directions)
    curvature = stretch.curvature + _PRIOR_SHARE * root.T @ root
    triangle = np.asarray(np.linalg.cholesky(block.from_theta.T @ curvature @ block.from_theta).T, float)
    basis = block.from_theta @ invert_upper(triangle)
    basis[:, : block.cells] = block.from_theta[:, : block.cells]
    return replace(block, prior_root=root, level=None, basis=basis, start=stretch.estimate, curvature=stretch.curvature)


def _coefficients(argument: str, parameter: Parameter, layout: ColumnLayout, moments: Moments) -> Coefficients:
    """Those that take a parameter's place: of its log, if it is a scale. `moments` ends with the formula's offset."""
    size, is_scale = len(layout.names), parameter.transform == Logarithm()
    names = tuple(f"{'log_' * is_scale}{parameter.name}({column})" for column in layout.names)
    coordinates = moments.coordinates[:, :size]
    root, constant = triangular_root(coordinates), constant_in_span(coordinates, None)
    to_user, (origin, mean) = invert_upper(root), np.zeros((2, size))
    if constant is not None:
        rotation, sign = np.linalg.qr((root @ constant)[:, None], mode="complete")
        to_user = to_user @ rotation * np.sign(sign[0, 0])
    sd, level = np.full(size, _LOG_SCALE_SD / abs(parameter.power) if is_scale else _LOGIT_SD), None
    if is_scale and constant is not None:
        level, origin = parameter, -moments.mean[size] * constant
        grid = parameter.typical + np.linspace(-20.0, 20.0, 401)
        weights = special.softmax(parameter.log_prior(grid))
        mean[0] = weights @ grid
        sd[0] = np.sqrt(weights @ (grid - mean[0]) ** 2)
    cells = _cells(coordinates, layout, constant)
    basis = None if len(cells) < 2 else _completed(cells @ coordinates @ to_user)
    prior = mean, np.diag(1.0 / sd), level
    return Coefficients(
        argument, names, moments.coordinates, origin, parameter.power * to_user, *prior, (), basis, len(cells)
    )


def _cells(coordinates: Floats, layout: ColumnLayout, constant: Floats | None) -> Floats:
    """The smallest sets of rows that factors and columns of 0 and 1 mark out, as indicators in `coordinates`.

    The posterior is far from Gaussian along just these: a cell with no extra zeros can have any very negative logit.
    """
    combinations = [np.eye(len(layout.names)), layout.cell_coefficients(), *([] if constant is None else [constant])]
    columns = (coordinates @ np.column_stack(combinations)).T
    shares = columns[:, 0]  # the first coordinate is the mean
    indicators = columns[np.isclose(np.square(columns).sum(axis=1), shares, rtol=_ROUNDING, atol=0.0)]
    cells, spanned = list[Floats](), np.empty((len(coordinates), 0))
    for indicator in indicators[np.argsort(indicators[:, 0], kind="stable")]:
        for cell in cells:
            if abs(cell @ indicator - cell[0]) < _ROUNDING * cell[0]:  # it lies within this one
                indicator = indicator - cell
        if np.linalg.norm(new := indicator - spanned @ (indicator @ spanned)) > _ROUNDING:
            cells.append(indicator)
            spanned = np.column_stack([spanned, new / np.linalg.norm(new)])
    return np.reshape(cells, (-1, len(coordinates)))


def _completed(vectors: Floats) -> Floats:
    """A square matrix whose first columns are these rows, and whose others are orthonormal and orthogonal to them."""
    return np.column_stack([vectors.T, np.linalg.qr(vectors.T, mode="complete")[0][:, len(vectors) :]])
