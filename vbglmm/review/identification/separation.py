"""Coefficients that the likelihood would send to infinity, in any predictor of any family."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.families.support import CATEGORY
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.formula import Specification
from vbglmm.model import Model
from vbglmm.model.widening import FIXED
from vbglmm.priors.thresholds import THRESHOLD_SD, Thresholds
from vbglmm.review.identification.cone import Limits, Sides, orthonormal_basis, unlimited_directions
from vbglmm.review.identification.evidence import Rows, explain_separation
from vbglmm.review.identification.findings import Cause, Unidentified
from vbglmm.review.identification.vanishing import has_vanished, modelled_scale
from vbglmm.review.predictors import Parts, PosteriorMoments, Predictor

# A share of the prior's variance. Against a wall w logits from the prior's centre, the posterior keeps about
# 1 / (1 + w) of it, and w is under 30 for any number of rows. Where n binary rows hold it, it keeps about 1 / n.
_LOOSE = 0.015
_FAR = 15.0  # on the scale of a link, where a row's likelihood has all but reached its limit
_ROUNDING = 1e-9  # in a log-likelihood
_INVOLVED = 1e-6  # the least share of a coefficient's scale that counts as lying in some directions


def separated_coefficients(
    moments: PosteriorMoments, rows: Parts, specification: Specification, spread: float
) -> Iterator[Unidentified]:
    """A finding for each predictor that has such coefficients."""
    parameters = moments.parameters
    if parameters.family.is_quadratic:  # every row's likelihood falls on both sides
        return
    for predictor in moments.predictors.values():
        if not _is_loose(predictor, spread):
            continue
        sided = rows.map(partial(_read_rows, predictor, spread))
        limits = sided.map(lambda part: part.limits)
        basis = orthonormal_basis(limits)
        if not (directions := unlimited_directions(limits, basis)).size:
            continue
        names, (along, everywhere) = _reported(predictor, directions, basis)
        is_involved = np.linalg.norm(along, axis=1) > _INVOLVED * np.linalg.norm(everywhere, axis=1)
        is_exact = predictor.argument == DISPERSION and sided.total(lambda part: int(part.is_exact.sum())) > 0
        layout = specification.fixed if predictor.argument == FIXED else specification.others[predictor.argument]
        yield Unidentified(
            tuple(name for name, involved in zip(names, is_involved, strict=True) if involved),
            Cause.NO_VARIANCE if is_exact else Cause.SEPARATION,
            explain_separation(predictor, layout, sided, is_involved, is_exact),
        )


def _is_loose(predictor: Predictor, spread: float) -> bool:
    """Whether in some direction the posterior keeps enough of the prior's variance to be worth a look at the rows."""
    moments, least = predictor.moments, _LOOSE
    if predictor.argument == DISPERSION:  # a scale that falls into rounding error leaves any posterior there
        return True
    if (thresholds := moments.parameters.thresholds) is not None and thresholds.parameters:
        widths = moments.theta_covariance.diagonal()[moments.parameters.variance.auxiliary_span]
        if widths.max() > least * THRESHOLD_SD**2:  # it may be their prior that holds β
            return True
    if predictor.argument == FIXED:  # a sharper likelihood is a steeper wall
        least /= max(moments.parameters.family.sharpness(moments.auxiliary) * spread, 1.0)
    _, covariance = predictor.standardised(moments.parameters)
    return bool(np.linalg.norm(covariance) > least and np.linalg.eigvalsh(covariance)[-1] > least)


def open_sides(predictor: Predictor, spread: float, model: Model) -> Sides:
    """Whether each row's likelihood is as high at either extreme of the predictor as it is near its own outcome."""
    family = model.parameters.family
    own = family.predictor(family.starting_mean(model.response))
    if predictor.argument == FIXED:
        values = own + _FAR * max(spread, 0.0 if family.is_location else 1.0) * np.arange(-1, 2)[:, None]
    else:
        values = predictor.columns(model) @ predictor.mean + predictor.offset(model)
        values = values * (predictor.argument == DISPERSION) + _FAR * np.arange(-1, 2)[:, None]
    with np.errstate(all="ignore"):
        below, here, above = predictor.log_likelihood(model, values, own)
    return Sides(below >= here - _ROUNDING, above >= here - _ROUNDING)


def _read_rows(predictor: Predictor, spread: float, model: Model) -> Rows:
    sides, is_exact = open_sides(predictor, spread, model), np.zeros(model.rows, dtype=bool)
    if predictor.argument == DISPERSION:
        # At its own outcome any row would do without noise. Only the fit shows whether η can get there.
        is_exact = has_vanished(predictor, spread, model)
        grows_with_noise = modelled_scale(model.parameters, spread).power > 0.0
        can_grow = (sides.rises if grows_with_noise else sides.falls) & ~is_exact
        can_shrink = (sides.falls & sides.rises) | is_exact
        sides = Sides(can_shrink, can_grow) if grows_with_noise else Sides(can_grow, can_shrink)
    thresholds = model.parameters.thresholds
    if thresholds is None:
        limits = Limits.of(predictor.columns(model), sides)
    else:
        limits = _ordinal_limits(predictor, thresholds, model)
    return Rows(predictor.user_columns(model), model.response.y, sides, is_exact, limits)


def _ordinal_limits(predictor: Predictor, thresholds: Thresholds, model: Model) -> Limits:
    """In β and the widths, which can grow with it. η must move as far as the threshold below, and no further than
    the one above.
    """
    codes = model.response.columns[CATEGORY].astype(np.intp)
    columns = sparse.csr_array(predictor.columns(model))
    has_lower, has_upper = codes > 0, codes < len(thresholds.names)
    over_lower = sparse.hstack([columns[has_lower], -thresholds.from_widths[codes[has_lower] - 1]])
    under_upper = sparse.hstack([-columns[has_upper], thresholds.from_widths[codes[has_upper]]])
    signed = sparse.csr_array(sparse.vstack([over_lower, under_upper]))
    is_one_sided = np.ones(signed.shape[0], dtype=bool)
    return Limits(signed, ~is_one_sided, is_one_sided)


def _reported(predictor: Predictor, *bases: Floats) -> tuple[tuple[str, ...], list[Floats]]:
    """The names of the parameters that users see, and how far each direction of each basis moves them, (names, k)."""
    count, thresholds = len(predictor.names), predictor.moments.parameters.thresholds
    moves = [predictor.to_user @ basis[:count] for basis in bases]
    if thresholds is None:
        return predictor.names, moves
    # The first threshold takes the hidden intercept's place, so that the others keep theirs.
    cuts = [thresholds.reported(move[0], basis[count:].T).T for move, basis in zip(moves, bases, strict=True)]
    names = thresholds.names[0], *predictor.names[1:], *thresholds.names[1:]
    return names, [np.vstack([cut[:1], move[1:], cut[1:]]) for cut, move in zip(cuts, moves, strict=True)]
