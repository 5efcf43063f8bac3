"""The peak of the population's posterior, and its curvature there."""

from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import ApproximationError
from vbglmm.inference.coupled.marginal import Evaluation, Marginal, Placement
from vbglmm.model.fixed import FixedEffects

_MOST_STEPS = 60
_HALVINGS = 12
_STEP = 1e-2  # in posterior SDs, for differences of the gradient
_FIRST_SCALE = 1e-2  # a guess at a posterior SD: of θ, and of β over its prior's
_LONGEST_STEP = 1.0  # of θ, and of β in its prior's SDs
_FLATTEST = 1e-6  # a curvature, over that of the last axes, at which a direction counts as flat
_NEAR_PEAK = 0.5  # in posterior SDs. A last step that is shorter leaves an error of about its square times the skew
_SLOW = 0.4  # a step that is longer than this share of the last calls for a new curvature
_SLACK = 1e-7  # nats a row, by which the error of the rule may hide a gain


class Peak(NamedTuple):
    """The normal with the mean `point` and the covariance root rootᵀ, and the log posterior's `value` there.

    `at` is an evaluation near it, with this `placement`. `slopes`, (G, u, k), are those of the effects' means along the
    columns of the root, and `moved` is the way from the evaluation to the point, in those columns.
    """

    point: Floats
    root: Floats
    value: float
    at: Evaluation
    placement: Placement
    slopes: Floats
    moved: Floats


def find_peak(
    marginal: Marginal, start: Floats, order: int, root: Floats | None = None, rough_order: int | None = None
) -> Peak:
    """Climb by Newton's method. A `root` of the covariance serves as the curvature for as long as it does well.

    Any new curvature may take a rule of a `rough_order`.
    """
    variance, fixed = marginal.parameters.variance, marginal.parameters.fixed
    limits = np.vstack(
        [fixed.prior_root @ np.eye(len(fixed.names), len(start)), np.eye(len(start))[len(fixed.names) :]]
    )
    is_stale = root is None
    if root is None:
        root = _FIRST_SCALE * np.linalg.inv(limits)
    point, placement = start, marginal.place(start, None)
    here = marginal.evaluate(point, placement, order)
    last_length = np.inf
    for _ in range(_MOST_STEPS):
        if not np.isfinite(here.value + here.gradient.sum()):
            break
        length = float(np.linalg.norm(here.gradient @ root))
        if is_stale or length < _NEAR_PEAK or length > _SLOW * last_length:
            rough = here if rough_order in (None, order) else marginal.evaluate(point, placement, rough_order or order)
            root, slopes, is_concave = _curvature(marginal, point, placement, rough_order or order, rough, root)
            moved = here.gradient @ root
            length, is_stale = float(np.linalg.norm(moved)), False
            if length < _NEAR_PEAK and is_concave:
                return Peak(point + root @ moved, root, here.value + length**2 / 2, here, placement, slopes, moved)

        step = root @ (here.gradient @ root)
        step /= max(np.abs(limits @ step / _reach(fixed, point)).max(), 1.0)
        for _ in range(_HALVINGS):
            trial = point + step
            trial[len(fixed.names) :] = np.clip(trial[len(fixed.names) :], *variance.limits)
            placed = marginal.place(trial, placement)
            there = marginal.evaluate(trial, placed, order)
            if there.value >= here.value - _SLACK * marginal.rows:
                break
            step /= 2.0
        else:
            break
        point, placement, here, last_length = trial, placed, there, length
    raise ApproximationError("The search found no peak of the posterior.")


def _reach(fixed: FixedEffects, point: Floats) -> Floats:
    """The longest step in each element. That of β may go all the way to the centre of a prior, however narrow."""
    reach = np.full(len(point), _LONGEST_STEP)
    reach[: len(fixed.names)] += np.abs(fixed.prior_root @ (point[: len(fixed.names)] - fixed.prior_centre))
    return reach


def _curvature(
    marginal: Marginal, point: Floats, placement: Placement, order: int, here: Evaluation, axes: Floats
) -> tuple[Floats, Floats, bool]:
    """A root from differences along the last one's `axes`, the `Peak.slopes`, and whether the density is concave.

    The nodes follow each group's peak. If they stayed, the curvature in an intercept would be the small difference of
    a rich group's information and the variance of its score, and the rule's error would swamp it.
    """
    origin = placement.centres - marginal.newton_steps(point, placement)
    near = []
    for nearby in point + _STEP * axes.T:
        followed = placement._replace(centres=origin + marginal.newton_steps(nearby, placement))
        near.append(marginal.evaluate(nearby, followed, order)[1:3])
    curvature = np.array([here.gradient - gradient for gradient, _ in near]) @ axes / _STEP
    if not np.isfinite(curvature).all():
        raise ApproximationError("The posterior cannot be computed near its peak.")
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    change = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))
    slopes = np.stack([means - here.means for _, means in near], axis=2) / _STEP
    return axes @ change, slopes @ change, bool(values.min() > _FLATTEST)
