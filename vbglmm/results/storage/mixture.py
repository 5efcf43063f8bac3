"""The parts of a variational posterior as named arrays, whose shapes are checked when they are read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vbglmm.linalg.pattern import Pattern
from vbglmm.posterior import EffectMoments, MixturePosterior
from vbglmm.posterior.effects import Effects
from vbglmm.posterior.marginals import WARP_GRID
from vbglmm.posterior.population import PopulationPosterior
from vbglmm.posterior.support import SupportPoints
from vbglmm.results.storage.archive import Archive


def write_mixture(archive: Archive, posterior: MixturePosterior) -> dict[str, Any]:
    """Put its arrays in the archive, and return its part of the header."""
    population, effects, pattern = posterior.population, posterior.effects, posterior.effects.pattern
    plain, pattern_arrays = pattern.state()
    states = [each.state() for each in effects.factorizations]
    arrays = {
        "population/theta": population.theta,
        "population/weights": population.weights,
        "population/anchor": population.cell,
        "population/anchor_theta": population.support.theta,
        "population/anchor_whitening": population.support.whitening,
        "population/beta_mean": population.beta_mean,
        "population/beta_slope": population.beta_slope,
        "population/beta_root": population.beta_root,
        "population/directions": population.directions,
        "population/direction_warps": population.direction_warps,
        "population/warped": population.warped,
        "population/warps": population.warps,
        **{f"effects/{name}": values for name, values in pattern_arrays.items()},
        "effects/anchor_theta": effects.support.theta,
        "effects/anchor_whitening": effects.support.whitening,
        "effects/weights": effects.weights,
        "effects/mean": effects.mean,
        "effects/slope": effects.slope,
        "effects/factorizations": np.stack(states) if len(states) > 1 else states[0][None],  # one may be huge
        "effects/lead_covariance": effects.lead_covariance,
        "effects/lead_skew": effects.lead_skew,
    }
    for name, values in arrays.items():
        archive.put(name, values)
    write_moments(archive, effects.moments)
    return {
        "pattern": plain,
        "factorization": effects.factorizations[0].kind,
        "is_factorised": posterior.is_factorised,
        "without_piece": archive.put("without_piece", posterior.without_piece),
    }


def read_mixture(archive: Archive, stored: Mapping[str, Any], p: int, d: int) -> dict[str, Any]:
    """The fields that a `MixturePosterior` has of its own, for p fixed effects and a θ of length d."""
    return {
        "population": _read_population(archive, p, d),
        "effects": _read_effects(archive, stored, p, d),
        "is_factorised": bool(stored["is_factorised"]),
        "without_piece": archive.get(stored["without_piece"], None, p + d),
    }


def write_moments(archive: Archive, moments: Sequence[EffectMoments]) -> None:
    """Those of each factor's effects, which either kind of posterior has."""
    for number, own in enumerate(moments):
        archive.put(f"effects/moments_{number}", np.stack([own.mean, own.sd, own.skewness]))


def read_moments(archive: Archive, shapes: Sequence[tuple[int, int]]) -> tuple[EffectMoments, ...]:
    """The reverse of `write_moments`, for factors with these levels and effects a level."""
    stacks = (archive.get(f"effects/moments_{number}", 3, *shape) for number, shape in enumerate(shapes))
    return tuple(EffectMoments(*stack) for stack in stacks)


def _read_support(archive: Archive, part: str, d: int) -> SupportPoints:
    return SupportPoints(archive.get(f"{part}/anchor_theta", None, d), archive.get(f"{part}/anchor_whitening", d, d))


def _read_population(archive: Archive, p: int, d: int) -> PopulationPosterior:
    theta, support = archive.get("population/theta", None, d), _read_support(archive, "population", d)
    count, warped = len(support.theta), archive.codes("population/warped", 0, p, None)
    return PopulationPosterior(
        theta=theta,
        weights=archive.get("population/weights", len(theta)),
        cell=archive.codes("population/anchor", 0, count, len(theta)),
        support=support,
        beta_mean=archive.get("population/beta_mean", count, p),
        beta_slope=archive.get("population/beta_slope", p, d),
        beta_root=archive.get("population/beta_root", count, p, p),
        directions=(directions := archive.get("population/directions", None, p)),
        direction_warps=archive.get("population/direction_warps", len(directions), len(WARP_GRID)),
        warped=warped,
        warps=archive.get("population/warps", len(warped), len(WARP_GRID)),
    )


def _read_effects(archive: Archive, stored: Mapping[str, Any], p: int, d: int) -> Effects:
    from vbglmm.linalg.solvers import FACTORIZATIONS  # keeps Numba out of `import vbglmm`

    pattern = Pattern.restore(stored["pattern"], lambda name, *sizes: archive.codes(f"effects/{name}", 0, *sizes), p)
    kind = FACTORIZATIONS[stored["factorization"]]
    support, (levels, width) = _read_support(archive, "effects", d), pattern.lead_shape
    count = len(support.theta)
    return Effects(
        pattern=pattern,
        support=support,
        weights=archive.get("effects/weights", count),
        mean=archive.get("effects/mean", count, pattern.size),
        slope=archive.get("effects/slope", pattern.size, d),
        factorizations=tuple(kind.restore(pattern, row) for row in archive.get("effects/factorizations", count, None)),
        lead_covariance=archive.get("effects/lead_covariance", count, levels, width, width),
        lead_skew=archive.get("effects/lead_skew", count, levels, width),
        moments=read_moments(archive, pattern.shapes),
    )
