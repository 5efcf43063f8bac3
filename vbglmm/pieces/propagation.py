"""Expectation propagation on β: the update of one piece's site at some values of θ, as pure functions of its rows.

Given θ, pieces meet only in β. Each one's likelihood, with its own effects integrated out, is nearly a Gaussian
function of β: its site. A piece is solved with its cavity, the prior times the other pieces' sites, standing in for the
prior, and its new site is its posterior over that cavity. Once no site changes, every piece has the whole data's q(β),
and the equations that hold are those of the unsplit fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Values
from vbglmm.inference.conditional.base import LOG_TWO_PI, Conditional, Solution
from vbglmm.inference.conditional.gap import gaps
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.objective import ConditionalSummary
from vbglmm.inference.sweep import Averaging, Quadratic
from vbglmm.inference.sweep.layout import Layout
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior


@dataclass(frozen=True)
class Setting:
    """What every piece is told of the whole: the number of lead levels, and whether they need the outer quadrature."""

    parameters: Parameters
    solver: str
    groups: int
    outer_quadrature: bool = False

    def conditional(self, layout: Layout) -> Conditional:
        conditional = make_conditional(self.parameters, layout, self.solver, self.groups)
        return conditional.with_averaging(Averaging.NESTED) if self.outer_quadrature else conditional


@dataclass(frozen=True)
class Request:
    """One θ to solve at, with β expected near `centre`.

    `parent` locates an earlier solution, as (round, place in its batch). The sites are taken the fraction `damping` of
    the way from those that it was given to those that it found, and `beta` is the q(β) that they make. With no parent,
    `beta` is the cavity.
    """

    hyper: Hyperparameters
    centre: Floats
    beta: GaussianPrior
    parent: tuple[int, int] | None = None
    damping: float = 1.0


@dataclass(frozen=True)
class SiteState:
    """What a piece keeps of one θ: the gradient at `centre` and the curvature of two log sites.

    Row 0 of `slopes` (2, p) and `curvatures` (2, p, p) is the site that it was given, and row 1 the one it found.
    """

    centre: Floats
    slopes: Floats
    curvatures: Floats
    quadratic: Quadratic | None
    summary: ConditionalSummary


@dataclass(frozen=True)
class SiteSums:
    """Sums over pieces, for N values of θ.

    With x = β - centre, the log sites add up to value + slopeᵀx - xᵀ curvature x / 2. Piece k took its `gradient` in θ
    with β at its own mean xₖ: `moment` is Σ curvatureₖ xₖ, and `scatter` is Σ xₖᵀ curvatureₖ xₖ. `information` is as in
    `Conditional`, `correction` as in `Sweep`, and the rest are counts.
    """

    value: Floats
    slope: Floats
    curvature: Floats
    gradient: Floats
    moment: Floats
    scatter: Floats
    information: Floats
    correction: Floats
    unconverged: Floats
    failed: Floats
    sweeps: Floats

    @classmethod
    def zeros(cls, count: int, p: int, d: int) -> Self:
        shapes = [(), (p,), (p, p), (d,), (p,), (), (d, d), (), (), (), ()]
        return cls(*(np.zeros((count, *shape)) for shape in shapes))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def solve_piece(
    setting: Setting,
    requests: Sequence[Request],
    tolerance: float,
    layout: Layout,
    *earlier: Sequence[SiteState | None],
) -> tuple[list[SiteState | None], SiteSums]:
    """Solve one piece at each θ. `earlier` holds its own results from the rounds that the requests' parents are in."""
    conditional, parameters = setting.conditional(layout), setting.parameters
    site_sums = SiteSums.zeros(len(requests), len(parameters.fixed.names), len(parameters.variance.names))
    kept: list[SiteState | None] = []
    for place, request in enumerate(requests):
        parent = None if request.parent is None else earlier[request.parent[0]][request.parent[1]]
        cavity, before = _cavity(request, parent), conditional.sweeps
        try:
            solution = conditional.solve(request.hyper, cavity, parent.quadratic if parent else None, tolerance)
            kept.append(_record(conditional, solution, cavity, request, site_sums, place))
        except NotPositiveDefiniteError:
            kept.append(None)
            site_sums.failed[place] = 1.0
        site_sums.sweeps[place] = conditional.sweeps - before
    return kept, site_sums


def piece_gaps(
    setting: Setting,
    places: Sequence[tuple[Floats, int, int]],
    rough: bool,
    layout: Layout,
    *rounds: Sequence[SiteState],
) -> tuple[None, Values]:
    """One piece's `gaps`. Each of `places` is a θ, its round, and its place in that round's batch."""
    summaries = ((theta, rounds[number][place].summary) for theta, number, place in places)
    states = ((theta, own.mean, own.factorization) for theta, own in summaries if own.factorization is not None)
    return None, gaps(setting.conditional(layout), states, rough)


def _cavity(request: Request, parent: SiteState | None) -> GaussianPrior:
    """The parent's q(β) over this piece's site, moved to where β is now expected."""
    whole = request.beta
    if parent is None:
        return GaussianPrior(request.centre, whole.precision, 0.0)
    shares = np.array([1.0 - request.damping, request.damping])
    curvature = np.tensordot(shares, parent.curvatures, 1)
    precision = whole.precision - curvature
    try:
        np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:  # far from the answer, the other pieces' sites can curve the wrong way
        precision = whole.precision
    own_slope = shares @ parent.slopes - curvature @ (whole.mean - parent.centre)
    return GaussianPrior(request.centre - np.linalg.solve(precision, own_slope), precision, 0.0)


def _record(
    conditional: Conditional,
    solution: Solution,
    cavity: GaussianPrior,
    request: Request,
    site_sums: SiteSums,
    place: int,
) -> SiteState:
    """Write the site t for which cavity × t = exp(bound) × the piece's q(β)."""
    if not math.isfinite(solution.value + solution.gradient.sum()):
        raise NotPositiveDefiniteError
    pattern, centre = conditional.pattern, request.centre
    root = solution.factorization.fixed_precision_root()
    precision, moved = root @ root.T, solution.mean[pattern.fixed_span] - centre
    curvatures = np.array([request.beta.precision, precision]) - cavity.precision
    slopes = np.array([0.0 * moved, precision @ moved]) - cavity.precision @ (cavity.mean - centre)
    curvature, slope = curvatures[1], slopes[1]
    log_density = np.log(root.diagonal()).sum() - 0.5 * (len(moved) * LOG_TWO_PI + moved @ precision @ moved)
    site_sums.value[place] = solution.value + log_density - cavity.log_density(centre)
    site_sums.slope[place], site_sums.curvature[place], site_sums.gradient[place] = slope, curvature, solution.gradient
    site_sums.moment[place], site_sums.scatter[place] = curvature @ moved, moved @ curvature @ moved
    site_sums.information[place] = conditional.information(solution.hyper, solution.marginals)
    site_sums.correction[place], site_sums.unconverged[place] = solution.correction, not solution.converged
    return SiteState(centre, slopes, curvatures, solution.quadratic, ConditionalSummary.of(solution))
