"""The posterior as named arrays, whose shapes are checked when they are read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vbglmm.inference.posterior import WARP_GRID, EffectMoments, Effects, PopulationPosterior, Posterior, SupportPoints
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Parameters
from vbglmm.results.storage.archive import Archive


def write_posterior(archive: Archive, posterior: Posterior) -> dict[str, Any]:
    population, effects, pattern = posterior.population, posterior.effects, posterior.effects.pattern
    plain, pattern_arrays = pattern.state()
    states = [each.state() for each in effects.factorizations]
    arrays = {
        "history": posterior.history,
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
    for number, moments in enumerate(effects.moments):
        arrays[f"effects/moments_{number}"] = np.stack([moments.mean, moments.sd, moments.skewness])
    for name, values in arrays.items():
        archive.put(name, values)
    without = posterior.without_piece
    return {
        "elbo": posterior.elbo,
        "problems": posterior.problems,
        "notes": posterior.notes,
        "diagnostics": posterior.diagnostics | ({} if without is None else {"without_piece": without.tolist()}),
        "pattern": plain,
        "factorization": effects.factorizations[0].kind,
    }


def read_posterior(archive: Archive, stored: Mapping[str, Any], parameters: Parameters) -> Posterior:
    p, d = len(parameters.fixed.names), len(parameters.variance.names)
    diagnostics = dict(stored["diagnostics"])
    without = diagnostics.pop("without_piece", None)
    return Posterior(
        parameters=parameters,
        population=_read_population(archive, p, d),
        effects=_read_effects(archive, stored, p, d),
        elbo=float(stored["elbo"]),
        history=archive.get("history", None),
        problems=tuple(stored["problems"]),
        notes=tuple(stored["notes"]),
        diagnostics=diagnostics,
        without_piece=None if without is None else np.array(without, dtype=float),
    )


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
    moments = (archive.get(f"effects/moments_{number}", 3, *shape) for number, shape in enumerate(pattern.shapes))
    return Effects(
        pattern=pattern,
        support=support,
        weights=archive.get("effects/weights", count),
        mean=archive.get("effects/mean", count, pattern.size),
        slope=archive.get("effects/slope", pattern.size, d),
        factorizations=tuple(kind.restore(pattern, row) for row in archive.get("effects/factorizations", count, None)),
        lead_covariance=archive.get("effects/lead_covariance", count, levels, width, width),
        lead_skew=archive.get("effects/lead_skew", count, levels, width),
        moments=tuple(EffectMoments(*each) for each in moments),
    )
