"""The default priors and the coordinates of the formulas `zero=`, `hurdle=` and `dispersion=`."""

from dataclasses import replace

import numpy as np
from scipy import special

from vbglmm._util.matrices import invert_upper, triangular_root
from vbglmm.families import Family
from vbglmm.families.wrappers.correlated import Correlated
from vbglmm.families.wrappers.modelled import Modelled
from vbglmm.families.wrappers.nonlinear import Nonlinear
from vbglmm.formula import Specification
from vbglmm.formula.design.layout import ColumnLayout
from vbglmm.model.fixed_priors import constant_in_span
from vbglmm.model.scales import Moments, Scales
from vbglmm.model.widening import Stretch, Widening
from vbglmm.priors.coefficients import Coefficients, widened
from vbglmm.priors.parameter import Logarithm, Parameter

_LOGIT_SD, _LOG_SCALE_SD = 2.5, 1.0  # in each orthonormal direction
_PRIOR_SHARE = 0.1  # of the prior's precision, added to the rows' mean curvature for directions that no row informs


def with_coefficients(
    family: Family, specification: Specification, scales: Scales, spread: float, widening: Widening
) -> Family:
    """The family with a block of coefficients for each of its formulas."""
    if isinstance(family, Correlated | Nonlinear):
        return replace(family, inner=with_coefficients(family.inner, specification, scales, spread, widening))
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
    is made orthonormal over those rows, which keeps its steps and its limits on the scale of the link.
    """
    assert stretch.curvature is not None
    root = widened(block.prior_root, stretch.directions)
    curvature = stretch.curvature + _PRIOR_SHARE * root.T @ root
    basis = invert_upper(np.asarray(np.linalg.cholesky(curvature).T, float))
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
    return Coefficients(
        argument, names, moments.coordinates, origin, parameter.power * to_user, mean, np.diag(1.0 / sd), level
    )
